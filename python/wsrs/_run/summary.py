"""The lines that tell a user how an image was made."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from wsrs import ImageGeometry, _core
from wsrs._data.pixels import needs_coverage
from wsrs._data.pointings import rotation_to
from wsrs._data.samples import SampleCounts
from wsrs._data.selection import WHOLE_BAND
from wsrs._data.stores import Storage
from wsrs._files.sky import Beam, Direction
from wsrs._imaging.sums import Kind
from wsrs._operator.arrays import flat
from wsrs._operator.geometry import cosines_at
from wsrs._operator.threads import THREAD_SHARE, threads_for
from wsrs._progress import Lines, setting
from wsrs._run.job import Job
from wsrs._run.plan import RunPlan
from wsrs._run.planes import Plane, column_of, describe_weights, used_band
from wsrs._settings.imaging import Settings
from wsrs._settings.units import format_angle, format_bytes, format_frequency, format_time

#: The measured noise is compared with the expected one if they are further apart than this.
_FAR_APART = 2


def summarise_setup(job: Job, planes: Sequence[Plane]) -> Lines:
    """What was read and what was chosen, which all intervals share."""
    selection, settings, geometry, lines = job.selection, job.settings, job.geometry, Lines()
    for each in selection.inputs:
        numbers = sorted({each.dataset.windows[key].number for key in each.windows})
        what = f"{column_of(each, settings)}, field {each.field.number} ({each.field.name}), "
        what += f"window{'s' * (len(numbers) > 1)} {','.join(map(str, numbers))}"
        what += ", with I as the sum of the hands" * each.dataset.sums_hands
        if rotation_to(selection.inputs[0], each) is not None:
            what += ", turned to the first's centre"
        lines.append(("input", f"{each.dataset.path.name}: {what if numbers else 'no row chosen'}"))
    low, high = map(format_frequency, used_band(settings, planes) or selection.bands.edges[[0, -1]])
    count = f" in {settings.channels_out} planes" * (settings.channels_out > 1)
    chosen = " and ".join(name for name in ("size", "scale") if getattr(settings, name) is None)
    pixels = f"{geometry.nx} x {geometry.ny} pixels of {format_angle(geometry.dm)}"
    centre = selection.phase_centre.at_cosines(geometry.l0, geometry.m0)
    with setting(THREAD_SHARE, None):  # the run's, and not this lane's
        threads = describe_threads(settings, job.plan.worker_budget is not None)
    lanes = zip(job.plan.lanes, ("groups", "images"), strict=True)
    at_once = " of ".join(f"{each.count} {name}" for each, name in lanes if each.count > 1)
    return [
        *lines,
        ("band", f"{low} to {high}{count}"),
        *selection.summary,
        ("image", pixels + f" ({chosen} chosen from the data)" * bool(chosen)),
        ("centre", f"{centre} ({centre.frame})"),
        *_summarise_directions(job),
        ("weights", describe_weights(settings)),
        ("layers", f"{max(plane.layers for plane in planes)}, for epsilon {settings.epsilon:g}"),
        ("threads", threads + f", for {at_once} at once" * bool(at_once)),
    ]


def _summarise_directions(job: Job) -> Lines:
    lines = job.directions.summary() if job.directions else []
    lines += job.beams.summary() if job.beams else []
    if job.directions and job.directions.files.coupling.leaks:
        lines.append(("note", "these gains let polarisations that are not imaged leak in"))
    if job.cells and job.plan.solver:
        lines.append(("note", "each cell's PSF is written, and minor cycles use the central one"))
    return lines


def describe_threads(settings: Settings, has_workers: bool) -> str:
    if not has_workers:
        return str(threads_for(settings.threads))
    return f"{settings.threads} on each worker" if settings.threads else "each worker's own default"


def summarise_memory(plan: RunPlan, passes: int, workers: str) -> Lines:
    """Nothing if this process simply held the samples. `workers` says what any workers took."""
    where = f"within {format_bytes(plan.gridding_budget.bytes)}"
    where = f"on {workers}, each {where}" if workers else where
    text = f"held {where}"
    if not plan.holds_samples:
        passes += needs_coverage(plan.selection.settings)
        text = f"streamed {where}, in {passes} pass{'es' * (passes > 1)} over the data"
    text += f", with {format_bytes(plan.scratch_bytes)} of scratch" * bool(plan.scratch_bytes)
    return [("memory", text)] * bool(workers or plan.storage is not Storage.MEMORY)


def summarise_samples(job: Job, planes: Sequence[Plane]) -> Lines:
    """Of some planes of one interval."""
    lines, limits, interval = Lines(), job.selection.intervals.limits, planes[0].key.interval
    if limits is not None:
        label = f"time {interval}" if len(limits) > 1 else "time range"
        lines.append((label, " to ".join(map(format_time, limits[interval]))))
    counts = SampleCounts.total(plane.counts for plane in planes)
    causes = "; ".join(f"{count:,} {why}" for count, why in counts.causes)
    totals = f"{counts.used:,} used, {counts.read - counts.used:,} dropped"
    lines.append(("samples", totals + f" ({causes})" * bool(causes)))
    if job.has_gains and Kind.DIRTY in job.kinds:
        lines.append(describe_gains(sum(plane.without_gain for plane in planes)))
    is_common = any(plane.unsmoothed_beam for plane in planes)
    which = ", in the first plane" * (len({plane.key.band for plane in planes if plane.beam}) > 1)
    return lines + [("beam", text + which) for text in describe_beam(planes) if not is_common]


def describe_beam(planes: Sequence[Plane]) -> list[str]:
    """Of the first that has one."""
    beams = [plane.beam for plane in sorted(planes, key=lambda p: p.key.pol) if plane.beam][:1]
    return list(map(format_beam, beams))


def format_beam(beam: Beam) -> str:
    widths = f"{format_angle(beam.major)} x {format_angle(beam.minor)}"
    return f"{widths} at {math.degrees(beam.angle):.1f} deg"


def summarise_images(job: Job, planes: Sequence[Plane], wholes: Sequence[Plane] = ()) -> Lines:
    """Of one interval, and any means of its bands: the common beam, the peaks and the noise."""
    is_common, is_solved = any(p.unsmoothed_beam for p in planes), job.plan.solver is not None
    lines = [("beam", f"{b}, common to all planes") for b in describe_beam(planes) if is_common]
    if is_solved:
        lines += _summarise_peak(job, "peak", wholes or planes)
    for pol, name in enumerate(job.settings.pols):
        own, mean = ([p for p in some if p.peak and p.key.pol == pol] for some in (planes, wholes))
        if not is_solved:
            lines += _summarise_peak(job, f"peak {name}", own)
        labelled = (f"noise {name}", own), (f"MFS {name}", mean)
        lines += [(label, _describe_noise(job, some)) for label, some in labelled if some]
        if own and not is_solved:
            lines.append((f"thermal {name}", _describe_expected_noise(own)))
    return lines


def _summarise_peak(job: Job, label: str, planes: Sequence[Plane]) -> Lines:
    peaks = [(plane.peak, plane.key.band) for plane in planes if plane.peak]
    if not peaks:
        return []
    peak, band = max(peaks, key=lambda each: abs(each[0][0]))
    where = f", in plane {band}" * (len(job.selection.bands) > 1 and band != WHOLE_BAND)
    return [(label, describe_peak(peak, job.geometry, job.selection.phase_centre) + where)]


def _describe_noise(job: Job, planes: Sequence[Plane]) -> str:
    """With each plane's peak over its own noise."""
    text = f"{_spread([plane.measured_noise for plane in planes])} Jy/beam measured"
    if job.plan.solver is not None:
        text += " in the mean residual" if planes[0].key.band == WHOLE_BAND else " in the residual"
    else:
        text += " in the bands' mean" * (planes[0].key.band == WHOLE_BAND) + ", sidelobes included"
    ratios = [abs(p.peak[0]) / p.measured_noise for p in planes if p.peak and p.measured_noise]
    return f"{text}; dynamic range {_spread(ratios)}" if ratios else text


def _describe_expected_noise(planes: Sequence[Plane]) -> str:
    noises = np.concatenate(list(map(_noises, planes)))
    low, high = (f"{limit(noises, default=0):.3g}" for limit in (min, max))
    text = f"{low if low == high else f'{low} to {high}'} Jy/beam expected"
    if any(plane.unsmoothed_beam not in (None, plane.beam) for plane in planes):
        text += " before smoothing"
    text += ", if weights are 1/variance"
    measured = _median([plane.measured_noise for plane in planes])
    ratio = measured / _median(noises) if noises.any() else 1
    if not 1 / _FAR_APART < ratio < _FAR_APART:
        text += f"; the image has {_figure(ratio)} times that"
    return text


def _spread(values: Sequence[float]) -> str:
    middle, low, high = (_figure(of(values)) for of in (_median, min, max))
    return middle if low == high else f"median {middle} ({low} to {high})"


def _median(values: Iterable[float]) -> float:
    """NumPy's and the standard library's each take 10 ms to import."""
    rising = sorted(values)
    return (rising[len(rising) // 2] + rising[(len(rising) - 1) // 2]) / 2


def _figure(value: float) -> str:
    """To three digits, with no exponent from 1000 to a million."""
    return f"{float(f'{value:.3g}'):g}"


def _noises(plane: Plane) -> np.ndarray:
    """In true flux: for each facet that has any gain."""
    responses = np.ones(1) if plane.responses is None else plane.responses
    return np.asarray(plane.sums.noise / responses[responses > 0])


def describe_gains(without_gain: int) -> tuple[str, str]:
    return "gains", f"in any one facet, at most {without_gain:,} samples have no gain"


def find_peak(image: np.ndarray, threads: int | None = 1) -> tuple[float, int, int]:
    """The value furthest from zero, its row and its column."""
    place = _core.peak_pixel(flat(image, image.dtype), threads_for(threads))
    row, column = divmod(place, image.shape[1])
    return float(image[row, column]), row, column


def describe_peak(peak: tuple[float, int, int], geometry: ImageGeometry, centre: Direction) -> str:
    value, row, column = peak
    return f"{value:.5g} Jy/beam at {centre.at_cosines(*cosines_at(geometry, row, column))}"
