"""The components that CLEAN has found, as images and as a source list."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.source_list import SourceList
from wsrs._operator.geometry import cosines_at
from wsrs.reconstruct._clean.scales import Scale
from wsrs.reconstruct._clean.spectra import Spectra
from wsrs.reconstruct._convolution import add_blurred
from wsrs.reconstruct._equations import JoinedEquations, Place
from wsrs.reconstruct._noise import is_everywhere
from wsrs.reconstruct._pixels import Pixels, flat, nonzero, passes, union

#: For each scale, rising indices into the flat image, and one plane's fluxes there.
Sparse = dict[Scale, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Components:
    """They never change, so a cycle can be thrown away."""

    spectra: Spectra
    #: Rising indices into the flat image, and fluxes of shape (places, polarisations, groups).
    by_scale: Mapping[Scale, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    #: For drawing them.
    threads: int | None = None

    def places(self, scale: Scale) -> np.ndarray:
        return self.by_scale[scale][0] if scale in self.by_scale else np.empty(0, np.intp)

    def adding(
        self, scale: Scale, places: np.ndarray, fluxes: np.ndarray
    ) -> tuple["Components", np.ndarray]:
        """Also gives the fluxes that were really added, once the spectra were constrained."""
        old_places, old_fluxes = self.by_scale.get(scale, (places[:0], fluxes[:0]))
        merged = union(old_places, places)
        totals = np.zeros((len(merged), *fluxes.shape[1:]))
        totals[np.searchsorted(merged, old_places)] = old_fluxes
        own = np.searchsorted(merged, places)
        before = totals[own]
        totals[own] = self.spectra.constrained(before + fluxes)
        more = replace(self, by_scale={**self.by_scale, scale: (merged, totals)})
        return more, totals[own] - before

    def in_plane(self, place: Place) -> Sparse:
        band, pol = place
        return {
            scale: (places, self.spectra.in_bands(fluxes[:, pol])[:, band])
            for scale, (places, fluxes) in self.by_scale.items()
        }

    def draw_at(self, image: Pixels, frequency: float, pol: int) -> None:
        """Adds them to an image by their fitted spectra, for a band that has no data."""
        for scale, (places, fluxes) in self.by_scale.items():
            fitted = self.spectra.at(fluxes[:, pol], frequency)
            add_blurred(image, places, fitted, scale.kernel, self.threads)

    def with_points(self, models: list[Pixels]) -> "Components":
        """With every non-zero pixel of the bands' models, for one polarisation."""
        if not models:
            return self
        places = union(*(nonzero(model, self.threads) for model in models))
        fluxes = np.array([model.flat[places] for model in models]).T @ self.spectra.averaging.T
        return self.adding(Scale(0), places, fluxes[:, None])[0]

    def scaled(self, factors_at: Callable[[np.ndarray], np.ndarray]) -> "Components":
        """Times the (places, bands) factors at their places."""
        spectra = self.spectra
        by_scale = {
            scale: (at, spectra.in_bands(fluxes) * factors_at(at)[:, None] @ spectra.averaging.T)
            for scale, (at, fluxes) in self.by_scale.items()
        }
        return replace(self, by_scale=by_scale)

    def listed(self, geometry: ImageGeometry) -> SourceList:
        """Of the first polarisation."""
        spectra, parts = self.spectra, []
        for scale, (places, fluxes) in self.by_scale.items():
            l, m = cosines_at(geometry, *np.divmod(places, geometry.nx))
            widths = np.full(len(places), scale.fwhm * abs(geometry.dm))
            parts.append((l, m, widths, spectra.fit(fluxes[:, 0])))
        if not parts:
            return SourceList.empty(spectra.reference)
        l, m, widths, terms = map(np.concatenate, zip(*parts, strict=True))
        return SourceList(l, m, widths, terms, spectra.reference, spectra.is_logarithmic)


def difference(later: Sparse, earlier: Sparse) -> Sparse:
    """`later` has every place that `earlier` has."""
    steps = {}
    for scale, (places, fluxes) in later.items():
        old_places, old_fluxes = earlier.get(scale, (places[:0], fluxes[:0]))
        step = fluxes.copy()
        step[np.searchsorted(places, old_places)] -= old_fluxes
        steps[scale] = places[step != 0], step[step != 0]
    return steps


def are_points(components: Sparse) -> bool:
    return not any(scale.width for scale in components)


@dataclass(frozen=True, eq=False)
class Models(Mapping[Place, Pixels]):
    """Each look-up draws a new image."""

    components: Components
    equations: JoinedEquations
    is_non_negative: bool

    def __getitem__(self, place: Place) -> Pixels:
        dirty = self.equations.planes[place].dirty
        image = self.equations.pager.zeros(dirty.shape, dirty.dtype)
        self.draw(image, self.components.in_plane(place), self.is_non_negative)
        return image

    def __iter__(self) -> Iterator[Place]:
        return iter(self.equations.planes)

    def __len__(self) -> int:
        return len(self.equations.planes)

    def draw(self, blank: Pixels, components: Sparse, is_non_negative: bool) -> None:
        threads, sky = self.components.threads, self.equations.sky
        for scale, (places, fluxes) in components.items():
            add_blurred(blank, places, fluxes, scale.kernel, threads)
        # Extended components may cross the horizon, and transforms leave rounding of either sign.
        if not are_points(components) and (is_non_negative or not is_everywhere(sky)):
            allowed = None if is_everywhere(sky) else sky.ravel()
            passes(threads).confine(flat(blank), allowed, 0 if is_non_negative else -np.inf)

    def erase(self, image: Pixels, components: Sparse) -> None:
        """Makes blank an image on which they were drawn."""
        if are_points(components):
            for places, _ in components.values():
                flat(image)[places] = 0
        else:
            passes(self.components.threads).clear(flat(image))
