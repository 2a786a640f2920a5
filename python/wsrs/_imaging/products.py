"""Assembles finished images into cubes, and says what their headers hold."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsrs._files.dataset import DAY, date_from_mjd
from wsrs._files.fits_image import Beam, ImageFacts, beyond_horizon
from wsrs._files.output import PathLike
from wsrs._imaging.boxed_beam import wsclean_beam
from wsrs._imaging.extent import Extent
from wsrs._imaging.imager import Imager
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_angle
from wsrs._imaging.selection import ImageKey, Input
from wsrs._imaging.stokes import stokes_axis
from wsrs._imaging.weights import WeightSums


def place_of(key: ImageKey, options: Options) -> tuple[int, int]:
    """In a cube: along the STOKES axis, which may have gaps, and along the FREQ axis."""
    return stokes_axis(options.pols).index(options.pols[key.pol]), key.band


class Cube:
    """One product, of all intervals. An image takes no memory until it is put."""

    def __init__(self, imager: Imager, bands: int) -> None:
        self._options, self._geometry = imager.selection.options, imager.geometry
        self._pager = imager.pager
        planes = len(imager.selection.intervals), len(stokes_axis(self._options.pols)), bands
        self._pixels = imager.pager.zeros(planes + imager.geometry.shape, self._options.real)
        self._is_put = np.zeros(planes, bool)

    def __getitem__(self, key: ImageKey) -> np.ndarray:
        return self._pixels[key.interval, *place_of(key, self._options)]

    def __setitem__(self, key: ImageKey, pixels: np.ndarray) -> None:
        self[key][...] = pixels
        self._is_put[key.interval, *place_of(key, self._options)] = True

    def finish(self) -> np.ndarray:
        """(intervals, polarisations, bands, ny, nx), with NaN where there is no sky or no image."""
        outside = beyond_horizon(self._geometry)
        for place in np.ndindex(self._is_put.shape):
            if not self._is_put[place]:
                self._pixels[place] = np.nan
            elif outside is not None:
                np.copyto(self._pixels[place], np.nan, where=outside)
            self._pager.page_out()
        return self._pixels


def bands_together(imager: Imager) -> dict[ImageKey, list[ImageKey]]:
    """By `ImageKey.whole_band`, the images that have any weight."""
    together = defaultdict(list)
    for key in sorted(imager.sums):
        together[key.whole_band].append(key)
    return together


def mean_over_bands(imager: Imager, cube: Cube, wholes: Iterable[ImageKey] | None = None) -> Cube:
    """By the bands' weights, for all intervals and polarisations unless `wholes` names some."""
    means, together = Cube(imager, 1), bands_together(imager)
    for whole in together if wholes is None else wholes:
        total = sum(imager.sums[key].weight for key in together[whole])
        mean = np.zeros(imager.geometry.shape, imager.selection.options.real)
        for key in together[whole]:
            mean += cube[key] * (imager.sums[key].weight / total)
            imager.pager.page_out()
        means[whole] = mean
    return means


def share_psfs(imager: Imager, psfs: Cube) -> None:
    """Fill in those that the imager left to another polarisation."""
    for key in imager.sums:
        if (source := imager.psf_key(key)) != key:
            psfs[key] = psfs[source]
            imager.pager.page_out()


def fitted_beams(
    imager: Imager, psfs: Cube | None, is_whole_band: bool = False
) -> dict[ImageKey, Beam]:
    """Of every image that has any weight. As in WSClean, its conventions fit none without PSFs."""
    options = imager.selection.options
    lobes = imager.whole_band_beams if is_whole_band else imager.beams
    if options.wsclean is None:
        return lobes
    sums = whole_band_sums(imager) if is_whole_band else imager.sums
    first: dict[tuple[int, int], Beam | None] = {}
    for key in sorted(sums):
        if key.coordinates not in first:
            psf = None if psfs is None else psfs[key]
            first[key.coordinates] = wsclean_beam(
                psf, lobes.get(key), imager.geometry, sums[key].longest, options
            )
    return {key: beam for key in sums if (beam := first[key.coordinates])}


def whole_band_sums(imager: Imager) -> dict[ImageKey, WeightSums]:
    return {
        whole: sum((imager.sums[key] for key in keys), WeightSums())
        for whole, keys in bands_together(imager).items()
    }


def _cards(
    imager: Imager, interval: int, is_whole_band: bool
) -> dict[tuple[int, int], dict[str, float | str]]:
    """What WSClean's headers say of each plane's samples."""
    options, used = imager.selection.options, defaultdict[ImageKey, int](int)
    for key, counts in imager.counts.items():
        used[key.whole_band if is_whole_band else key] += counts.used
    every = whole_band_sums(imager) if is_whole_band else imager.sums
    cards: dict[tuple[int, int], dict[str, float | str]] = {}
    for key in imager.selection.keys if options.wsclean else ():
        if key.interval == interval and not (is_whole_band and key.band):
            sums = every.get(key, WeightSums())
            cards[place_of(key, options)] = {
                "WSCDATAC": imager.selection.inputs[0].column,
                "WSCNWLAY": float(imager.layers),
                "WSCNVIS": float(used[key]),
                "WSCENVIS": sums.weight / (sums.heaviest or 1),
                "WSCVWSUM": sums.natural,
                "WSCIMGWG": sums.weight,
                "WSCNORMF": sums.weight,
            }
    return cards


def warn_of_blanks(imager: Imager) -> None:
    selection = imager.selection
    blank = "NaN" if selection.options.wsclean is None else "blank"
    made = {(key.interval, key.pol) for key in imager.sums}
    for pol, name in enumerate(selection.options.pols):
        empty = [n for n in range(len(selection.intervals)) if (n, pol) not in made]
        if empty:
            when = f" in interval {', '.join(map(str, empty))}" * (len(selection.intervals) > 1)
            warnings.warn(
                f"no sample is left for {name}{when}, so its image is {blank}", stacklevel=2
            )


def interval_mark(interval: int, intervals: int) -> str:
    """As WSClean marks its files: -t0001, or nothing if there is one interval."""
    return f"-t{interval:04d}" if intervals > 1 else ""


def interval_path(path: PathLike, interval: int, intervals: int) -> PathLike:
    """sky.fits becomes sky-t0001.fits."""
    if intervals == 1:
        return path
    path = Path(path)
    is_packed = path.suffix.lower() in (".gz", ".bz2", ".xz")
    suffix = "".join(path.suffixes[-1 - is_packed :])
    return path.with_name(
        path.name.removesuffix(suffix) + interval_mark(interval, intervals) + suffix
    )


def used_band(imager: Imager, interval: int | None) -> tuple[float, float] | None:
    """The edges of a single plane's samples, unless the plane's frequency is already fixed."""
    options, extent = imager.selection.options, sum(imager.extents(interval).values(), Extent())
    is_fixed = options.channels_out > 1 or options.spectral_index or options.wsclean is not None
    return None if is_fixed or not extent.low < extent.high else (extent.low, extent.high)


def describe(imager: Imager, interval: int, beams: Mapping[ImageKey, Beam]) -> ImageFacts:
    selection, extents = imager.selection, imager.extents(interval)
    options, whole = selection.options, sum(extents.values(), Extent())
    used = [selection.inputs[number] for number in extents] or selection.inputs
    start, end = (date_from_mjd(seconds / DAY) for seconds in (whole.first, whole.last))
    if start is None and selection.intervals.limits is not None:
        start = date_from_mjd(selection.intervals.limits[interval, 0] / DAY)
    start = start or min(filter(None, (each.dataset.start for each in used)), default=None)
    axis = selection.bands.axis
    if (band := used_band(imager, interval)) is not None:
        axis = (band[0] + band[1]) / 2, band[1] - band[0]
    lines = [
        hz
        for number, extent in extents.items()
        for key, hz in selection.inputs[number].field.rest_frequencies.items()
        if key in extent.windows
    ]
    middle = (whole.low + whole.high) / 2
    inputs = [
        f"Input: {each.dataset.path.name}, column {describe_column(each, options)}"
        for each in selection.inputs
    ]
    return ImageFacts(
        geometry=imager.geometry,
        phase_centre=selection.phase_centre,
        frequency=axis[0],
        frequency_step=axis[1],
        pols=stokes_axis(options.pols),
        beams={place_of(k, options): beam for k, beam in beams.items() if k.interval == interval},
        telescope=used[0].dataset.telescope,
        target=_target(used),
        start=start,
        end=end,
        spectral_frame=selection.spectral_frame,
        rest_frequency=min(lines, key=lambda hz: abs(hz - middle), default=None),
        plane_frequencies=selection.bands.frequencies.tolist(),
        history=[*inputs, f"Weights: {describe_weights(options)}", f"Epsilon: {options.epsilon:g}"],
        plane_widths=selection.bands.widths,
        cards=_cards(imager, interval, is_whole_band=False),
    )


def _target(inputs: Sequence[Input]) -> str:
    names = list(dict.fromkeys(each.field.name for each in inputs if each.field.name))
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more"


def describe_whole_band(
    imager: Imager, interval: int, beams: Mapping[ImageKey, Beam]
) -> ImageFacts:
    """Of the bands' mean. Its frequency is their mean by the same weights, or WSClean's middle."""
    bands, keys = imager.selection.bands, [key for key in imager.sums if key.interval == interval]
    weights = [imager.sums[key].weight for key in keys]
    frequencies = bands.frequencies[[key.band for key in keys]]
    is_weighted = bool(keys) and imager.selection.options.wsclean is None
    middle = (bands.edges[0] + bands.edges[-1]) / 2
    return replace(
        describe(imager, interval, beams),
        frequency=float(np.average(frequencies, weights=weights) if is_weighted else middle),
        frequency_step=float(bands.edges[-1] - bands.edges[0]),
        plane_frequencies=(),
        plane_widths=(),
        cards=_cards(imager, interval, is_whole_band=True),
    )


def describe_column(of: Input, options: Options) -> str:
    return of.column if options.subtract is None else f"{of.column} minus {options.subtract}"


def describe_weights(options: Options) -> str:
    parts = [options.weight]
    if options.weight == "briggs":
        parts.append(f"robust {options.robust:g}")
    if options.taper is not None:
        parts.append(f"taper {format_angle(options.taper)}")
    if options.spectral_index:
        parts.append(f"spectral index {options.spectral_index:g}")
    return ", ".join(parts)
