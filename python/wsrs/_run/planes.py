"""What is known of a plane beside its pixels, and what that makes of a header."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.inputs import Input
from wsrs._data.samples import Extent, SampleCounts
from wsrs._data.selection import WHOLE_BAND, PlaneKey, Selection
from wsrs._data.weights import WeightSums
from wsrs._files.dataset import DAY, date_from_mjd
from wsrs._files.fits.image import ImageFacts
from wsrs._files.sky import Beam
from wsrs._files.source_list import SourceList
from wsrs._mean_beam.exposure import Exposure
from wsrs._settings.imaging import Settings
from wsrs._settings.stokes import stokes_axis
from wsrs._settings.units import format_angle

PRODUCTS = ("dirty", "psf", "model", "residual", "image")
#: Those are in true flux. After this word they are times each facet's response, as CLEAN sees them.
APPARENT = "apparent "
#: The responses, as an image.
RESPONSE = "response"
#: After this word they are corrected for the primary beam. That is a product too, and so are the
#: elements of its Mueller matrix, with their numbers after its name.
CORRECTED, BEAM = "corrected ", "beam"
#: After this word they have the common beam, and will take the place of those without it.
SMOOTHED = "smoothed "
#: These are only written: the uv grid's weights, and the residual after one major cycle.
WEIGHTS, FIRST_RESIDUAL = "weights", "first-residual"


def is_of_beam(product: str) -> bool:
    """Those are made last, from the others."""
    return product.startswith((CORRECTED, BEAM))


def smoothed_among(products: Sequence[str]) -> list[str]:
    """By a common beam. A reconstruction's dirty images and PSFs stay as the solver saw them."""
    names = ("residual", "image") if "image" in products else ("dirty", "psf")
    return [name for name in names if name in products]


def cell_product(number: int) -> str:
    """The PSF of one cell of a grid."""
    return f"psf {number}"


@dataclass(eq=False)
class Plane:
    key: PlaneKey
    #: Its extents are those of all the polarisations of its band.
    counts: SampleCounts = field(default_factory=SampleCounts.total)
    sums: WeightSums = field(default_factory=WeightSums)
    layers: int = 0
    #: Of a whole band: the mean of its bands' frequencies, by their weights.
    frequency: float = 0.0
    beam: Beam | None = None
    #: Its own, once that is the common one.
    unsmoothed_beam: Beam | None = None
    #: Of the restored or else the dirty image: the value furthest from zero, its row and column.
    peak: tuple[float, int, int] | None = None
    #: The robust RMS of the residual, or else of the dirty image.
    measured_noise: float = math.nan
    #: If it was solved: why that ended, and after how many major cycles and minor iterations.
    ending: str = ""
    converged: bool = True
    has_failed: bool = False
    cycles: int = 0
    iterations: int = 0
    sources: SourceList | None = None
    apparent_sources: SourceList | None = None
    corrected_sources: SourceList | None = None
    #: For its band, in the first plane: the weights of the primary beam's mean.
    exposure: Exposure | None = None
    #: Of each facet, if they have gains.
    responses: np.ndarray | None = None
    #: For its band, in the first plane: the most samples that have no gain in any one facet.
    without_gain: int = 0
    #: Of each product that a writer has.
    checksums: dict[str, int] = field(default_factory=dict)

    @property
    def is_blank(self) -> bool:
        return not self.sums.weight


def place_of(key: PlaneKey, settings: Settings) -> tuple[int, int]:
    """In a cube: along the STOKES axis, which may have gaps, and along the FREQ axis."""
    return stokes_axis(settings.pols).index(settings.pols[key.pol]), max(key.band, 0)


def extents_of(planes: Iterable[Plane]) -> dict[int, Extent]:
    """In order, of the inputs that gave any sample."""
    return dict(sorted(SampleCounts.total(plane.counts for plane in planes).extents.items()))


def used_band(settings: Settings, planes: Iterable[Plane]) -> tuple[float, float] | None:
    """The edges of a single plane's samples, unless the plane's frequency is already fixed."""
    if settings.channels_out > 1 or settings.spectral_index or settings.rules.counts_channels:
        return None
    extent = sum(extents_of(planes).values(), Extent())
    return (extent.low, extent.high) if extent.low < extent.high else None


def describe(selection: Selection, geometry: ImageGeometry, planes: Sequence[Plane]) -> ImageFacts:
    """The cube of one interval, as far as some of its planes tell; or of the whole band's means."""
    settings, bands, extents = selection.settings, selection.bands, extents_of(planes)
    whole, limits = sum(extents.values(), Extent()), selection.intervals.limits
    used = [selection.inputs[number] for number in extents] or selection.inputs
    start, end = (date_from_mjd(seconds / DAY) for seconds in (whole.first, whole.last))
    if start is None and limits is not None:
        start = date_from_mjd(limits[planes[0].key.interval, 0] / DAY)
    axis, is_mean = bands.axis, planes[0].key.band == WHOLE_BAND
    if band := (bands.edges[0], bands.edges[-1]) if is_mean else used_band(settings, planes):
        axis = float(band[0] + band[1]) / 2, float(band[1] - band[0])
    if is_mean and not settings.rules.always_whole_band and any(p.sums.weight for p in planes):
        weights = [plane.sums.weight for plane in planes]
        axis = float(np.average([plane.frequency for plane in planes], weights=weights)), axis[1]
    lines = [
        hz
        for number, extent in extents.items()
        for key, hz in selection.inputs[number].field.rest_frequencies.items()
        if key in extent.windows
    ]
    names = list(dict.fromkeys(each.field.name for each in used if each.field.name))
    history = [
        *(
            f"Input: {i.dataset.path.name}, column {column_of(i, settings)}"
            for i in selection.inputs
        ),
        f"Weights: {describe_weights(settings)}",
        *(f"Directions: {path.name}" for path in settings.direction_files),
        f"Epsilon: {settings.epsilon:g}",
        *settings.history,
        *dict.fromkeys(f"Reconstruction: {plane.ending}" for plane in planes if plane.ending),
    ]
    return ImageFacts(
        geometry=geometry,
        phase_centre=selection.phase_centre,
        frequency=axis[0],
        frequency_step=axis[1],
        pols=stokes_axis(settings.pols),
        beams={place_of(plane.key, settings): plane.beam for plane in planes if plane.beam},
        has_common_beam=any(plane.unsmoothed_beam for plane in planes),
        telescope=used[0].dataset.telescope,
        target=", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more",
        start=start or min(filter(None, (each.dataset.start for each in used)), default=None),
        end=end,
        spectral_frame=selection.spectral_frame,
        rest_frequency=settings.rest_frequency
        or min(lines, key=lambda hz: abs(2 * hz - whole.low - whole.high), default=None),
        site=used[0].dataset.site,
        plane_frequencies=() if is_mean else bands.frequencies,
        is_deconvolved=any(plane.ending for plane in planes),
        history=history,
    )


def unsmoothed_facts(
    facts: ImageFacts, planes: Sequence[Plane], settings: Settings, products: Sequence[str]
) -> dict[str, ImageFacts]:
    """For the products in which a common beam has left each plane its own."""
    own = {place_of(p.key, settings): p.unsmoothed_beam for p in planes if p.unsmoothed_beam}
    names = {"dirty", "psf"}.difference(smoothed_among(products)) if own else ()
    return dict.fromkeys(names, replace(facts, beams=own, has_common_beam=False))


def stored_name(product: str, planes: Iterable[Plane]) -> str:
    """Under which a writer has the final pixels."""
    return SMOOTHED * any(SMOOTHED + product in plane.checksums for plane in planes) + product


def facts_of(product: str, facts: ImageFacts) -> ImageFacts:
    """With its unit."""
    if product.startswith(BEAM):
        return replace(facts, unit="", beams={})
    return facts.for_model() if product.endswith("model") else facts


def column_of(of: Input, settings: Settings) -> str:
    return of.column if settings.subtract is None else f"{of.column} minus {settings.subtract}"


def describe_weights(settings: Settings) -> str:
    parts = [settings.weight]
    if settings.weight == "briggs":
        parts.append(f"robust {settings.robust or 0:g}")
    if settings.taper is not None:
        parts.append(f"taper {format_angle(settings.taper)}")
    if settings.spectral_index:
        parts.append(f"spectral index {settings.spectral_index:g}")
    return ", ".join(parts)
