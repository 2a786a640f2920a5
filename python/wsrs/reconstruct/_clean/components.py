"""The components that CLEAN has found, as images and as a source list."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.source_list import SourceList
from wsrs.reconstruct._clean.scales import Scale
from wsrs.reconstruct._clean.spectra import Spectra
from wsrs.reconstruct._equations import Pixels, Place
from wsrs.reconstruct._restore import add_blurred


@dataclass(frozen=True, eq=False)
class Components:
    """They never change, so a cycle can be thrown away."""

    spectra: Spectra
    #: Rising indices into the flat image, and fluxes of shape (places, polarisations, groups).
    by_scale: Mapping[Scale, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def places(self, scale: Scale) -> np.ndarray:
        return self.by_scale[scale][0] if scale in self.by_scale else np.empty(0, np.intp)

    def adding(
        self, scale: Scale, places: np.ndarray, fluxes: np.ndarray
    ) -> tuple["Components", np.ndarray]:
        """Also gives the fluxes that were really added, once the spectra were constrained."""
        old_places, old_fluxes = self.by_scale.get(scale, (places[:0], fluxes[:0]))
        merged = np.union1d(old_places, places)
        totals = np.zeros((len(merged), *fluxes.shape[1:]))
        totals[np.searchsorted(merged, old_places)] = old_fluxes
        own = np.searchsorted(merged, places)
        before = totals[own]
        totals[own] = self.spectra.constrained(before + fluxes)
        more = Components(self.spectra, {**self.by_scale, scale: (merged, totals)})
        return more, totals[own] - before

    def draw(self, image: Pixels, place: Place) -> None:
        """Add them to the model of one band and polarisation."""
        band, pol = place
        for scale, (places, fluxes) in self.by_scale.items():
            add_blurred(image, places, self.spectra.in_bands(fluxes[:, pol])[:, band], scale.kernel)

    def draw_at(self, image: Pixels, frequency: float, pol: int) -> None:
        """The same, by their fitted spectra, for a band that has no data."""
        for scale, (places, fluxes) in self.by_scale.items():
            add_blurred(image, places, self.spectra.at(fluxes[:, pol], frequency), scale.kernel)

    def with_points(self, models: list[Pixels]) -> "Components":
        """With every non-zero pixel of the bands' models, for one polarisation."""
        if not models:
            return self
        places = np.flatnonzero(np.any([model != 0 for model in models], axis=0))
        fluxes = np.array([model.flat[places] for model in models]).T @ self.spectra.averaging.T
        return self.adding(Scale(0), places, fluxes[:, None])[0]

    def listed(self, geometry: ImageGeometry) -> SourceList:
        """Of the first polarisation."""
        spectra, parts = self.spectra, []
        for scale, (places, fluxes) in self.by_scale.items():
            rows, columns = np.divmod(places, geometry.nx)
            l = geometry.l0 + (columns - geometry.nx // 2) * geometry.dl
            m = geometry.m0 + (rows - geometry.ny // 2) * geometry.dm
            widths = np.full(len(places), scale.fwhm * abs(geometry.dm))
            parts.append((l, m, widths, spectra.fit(fluxes[:, 0])))
        if not parts:
            return SourceList.empty(spectra.reference)
        l, m, widths, terms = map(np.concatenate, zip(*parts, strict=True))
        return SourceList(l, m, widths, terms, spectra.reference, spectra.is_logarithmic)
