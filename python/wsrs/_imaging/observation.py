"""Holds the selected, weighted samples in memory, with all that is known about their image."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wsrs import ImageGeometry, Plan
from wsrs._files.fits_image import Beam, ImageFacts
from wsrs._imaging.beam import Spacings, fit_beam, with_spacings
from wsrs._imaging.blocks import Block, Fate, Tally, read_blocks
from wsrs._imaging.layout import Coverage, check_request, choose_geometry, cube_bytes, image_bytes
from wsrs._imaging.memory import ROW_BYTES, Budget
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_angle
from wsrs._imaging.refusals import OVERFLOW
from wsrs._imaging.selection import Selection
from wsrs._imaging.stokes import stokes_axis
from wsrs._imaging.weighting import Density, WeightSums, apply_weights, drop_beyond_nyquist

#: Is told the name of a stage and the fraction of it that is done.
Progress = Callable[[str, float], None]


def no_progress(stage: str, fraction: float) -> None:
    pass


@dataclass(eq=False)
class Plane:
    """The samples of one output frequency. `pol` is an index into `options.pols`."""

    index: int
    blocks: Sequence[Block]
    sums: WeightSums
    geometry: ImageGeometry
    options: Options
    #: The bytes that the plan may use, if there is a budget.
    max_memory: float | None = None

    @cached_property
    def plan(self) -> Plan:
        """Takes and returns lists of arrays, one for each block."""
        return Plan.from_blocks(
            [(block.uvw, block.freq) for block in self.blocks],
            self.geometry,
            epsilon=self.options.epsilon,
            dtype=self.options.dtype,
            flags=[block.dead_row_flags() for block in self.blocks],
            max_memory=self.max_memory,
            threads=self.options.threads,
        )

    def vis(self, pol: int) -> list[np.ndarray]:
        return [block.vis[pol] for block in self.blocks]

    def weights(self, pol: int) -> list[np.ndarray]:
        return [block.weights[pol] for block in self.blocks]

    def dirty(self, pol: int) -> np.ndarray:
        """In Jy/beam."""
        return self._normalised(self.plan.dirty(self.vis(pol), self.weights(pol)), pol)

    def psf(self, pol: int) -> np.ndarray:
        """The dirty image of one jansky in the central pixel."""
        geometry = self.geometry
        if geometry.l0 == geometry.m0 == 0:
            weights = [weights.astype(self.options.dtype) for weights in self.weights(pol)]
            return self._normalised(self.plan.dirty(weights), pol)
        source = np.zeros(geometry.shape, np.finfo(self.options.dtype).dtype)
        source[geometry.ny // 2, geometry.nx // 2] = 1
        # The budget has room for these visibilities; one call would not repay `normal`'s memory.
        return self._normalised(self.plan.dirty(self.plan.predict(source), self.weights(pol)), pol)

    def beam(self, pol: int) -> Beam | None:
        return fit_beam(self.spacings(pol), self.options.threads)

    def spacings(self, pol: int) -> Spacings:
        return with_spacings(Spacings(), self.blocks, pol, self.geometry)

    def normal(self, image: np.ndarray, pol: int) -> np.ndarray:
        """The dirty image of a model's visibilities, not normalised."""
        return self.plan.normal(image, self.weights(pol))

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of `function(part, *arguments)` over the plane's parts, of which this has one."""
        return function(self, *arguments)

    @property
    def layers(self) -> int:
        return self.plan.layers

    def release(self) -> None:
        """Free the plan, which is made again if it is needed."""
        vars(self).pop("plan", None)

    def _normalised(self, image: np.ndarray, pol: int) -> np.ndarray:
        return normalised(image, self.sums.weight[pol])


def normalised(image: np.ndarray, weight: float) -> np.ndarray:
    """Divides in place by the summed weight."""
    with np.errstate(all="ignore"):
        image /= weight
    if not (np.isfinite(image.min()) and np.isfinite(image.max())):
        raise ValueError(f"the visibilities are so large that {OVERFLOW}; scale them down")
    return image


@dataclass(frozen=True, eq=False)
class Observation:
    selection: Selection
    geometry: ImageGeometry
    #: Only those that have data. A polarisation has none where its `sums.weight` is zero.
    planes: Sequence[Plane]
    tally: Tally


def bytes_per_sample(options: Options, *, psf: bool) -> float:
    """A value and a weight for each polarisation, a value for making the PSF, and a flag."""
    return (1.5 * len(options.pols) + psf) * options.dtype.itemsize + 1


def loaded_bytes(selection: Selection, *, psf: bool = False) -> float:
    """What `load` holds."""
    options = selection.options
    sample = bytes_per_sample(options, psf=psf)
    return sum(
        source.samples * sample + source.rows * options.channels_out * ROW_BYTES
        for source in selection.sources
    )


def load(
    selection: Selection, progress: Progress = no_progress, *, psf: bool = False
) -> Observation:
    """Read and weight everything that is selected. `psf` leaves room for a cube of PSFs too."""
    options = selection.options
    check_request(selection, psf=psf)
    budget, loaded = Budget.of(options.memory), loaded_bytes(selection, psf=psf)
    budget.require(loaded, f"holding {selection.names}", "select fewer samples")
    tally = Tally()
    blocks = list(_read_all(selection, tally, progress))
    require_samples(selection, tally)
    coverage = Coverage()
    if options.scale is None or options.size is None:
        for block in blocks:
            coverage.add(block.uvw[block.live_rows()], block.freq)
    geometry = choose_geometry(selection, coverage, psf=psf)
    images = cube_bytes(options, geometry.shape, psf=psf) + image_bytes(options, geometry.shape)
    room = budget.bytes - loaded - images if budget.is_chosen else None
    by_plane: dict[int, list[Block]] = {}
    for block in blocks:
        tally[Fate.BEYOND_NYQUIST] += drop_beyond_nyquist(block, geometry)
        by_plane.setdefault(block.plane, []).append(block)
    require_samples(selection, tally)

    planes = []
    for done, index in enumerate(sorted(by_plane)):
        progress("weighting", done / len(by_plane))
        sums = _weigh(by_plane[index], selection, geometry)
        if sums.weight.any():
            planes.append(Plane(index, by_plane[index], sums, geometry, options, room))
    if not planes:
        raise no_weight_left(selection)
    warn_of_losses(tally)
    return Observation(selection, geometry, planes, tally)


def _read_all(selection: Selection, tally: Tally, progress: Progress) -> Iterator[Block]:
    total = sum(source.samples for source in selection.sources) * len(selection.options.pols)
    progress("reading", 0.0)
    for source in selection.sources:
        for block in read_blocks(selection, source, tally, samples=source.dataset.chunk_samples):
            progress("reading", tally[Fate.READ] / total)
            yield block


def _weigh(blocks: Sequence[Block], selection: Selection, geometry: ImageGeometry) -> WeightSums:
    options = selection.options
    density = None
    if options.weight != "natural":
        density = Density(geometry, len(options.pols))
        for block in blocks:
            density.add(block)
        density.finish(options)
    frequency = selection.band.frequencies[blocks[0].plane]
    sums = (apply_weights(block, options, density, frequency) for block in blocks)
    return sum(sums, WeightSums.zeros(len(options.pols)))


def losses(tally: Tally) -> dict[Fate, int]:
    return {fate: tally[fate] for fate in Fate if fate is not Fate.READ and tally[fate]}


def samples_used(tally: Tally) -> int:
    return tally[Fate.READ] - sum(losses(tally).values())


def require_samples(selection: Selection, tally: Tally) -> None:
    if not samples_used(tally):
        causes = ", ".join(f"{n:,} are {fate.value}" for fate, n in losses(tally).items())
        remedy = "; use a smaller --scale" if tally[Fate.BEYOND_NYQUIST] else ""
        raise ValueError(
            f"nothing to image in {selection.names}: of {tally[Fate.READ]:,} samples, "
            f"{causes}{remedy}"
        )


def no_weight_left(selection: Selection) -> ValueError:
    taper = selection.options.taper
    remedy = "" if taper is None else f"; try a --taper below {format_angle(taper)}"
    return ValueError(f"no weight is left in {selection.names}{remedy}")


def warn_of_losses(tally: Tally) -> None:
    for fate, advice in (
        (Fate.NOT_FINITE, "their value, weight or uvw is NaN or infinite, yet they are unflagged"),
        (Fate.BEYOND_NYQUIST, "a smaller --scale would keep them"),
    ):
        if tally[fate]:
            warnings.warn(f"dropped {tally[fate]:,} samples {fate.value}: {advice}", stacklevel=2)


def describe(
    selection: Selection, geometry: ImageGeometry, beams: dict[tuple[int, int], Beam]
) -> ImageFacts:
    """The header's facts. `beams` is keyed by (place on the STOKES axis, plane)."""
    options, first = selection.options, selection.sources[0]
    starts = [source.dataset.start for source in selection.sources if source.dataset.start]
    inputs = [f"Input: {s.dataset.path.name}, column {s.column}" for s in selection.sources]
    return ImageFacts(
        geometry=geometry,
        phase_centre=selection.phase_centre,
        frequency=selection.band.axis[0],
        frequency_step=selection.band.axis[1],
        pols=stokes_axis(options.pols),
        beams=beams,
        telescope=first.dataset.telescope,
        target=first.field.name,
        start=min(starts, default=None),
        plane_frequencies=selection.band.frequencies.tolist(),
        history=[*inputs, f"Weights: {describe_weights(options)}", f"Epsilon: {options.epsilon:g}"],
    )


def describe_weights(options: Options) -> str:
    parts = [options.weight]
    if options.weight == "briggs":
        parts.append(f"robust {options.robust:g}")
    if options.taper is not None:
        parts.append(f"taper {format_angle(options.taper)}")
    if options.spectral_index:
        parts.append(f"spectral index {options.spectral_index:g}")
    return ", ".join(parts)
