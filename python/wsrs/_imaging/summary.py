"""The lines that tell a user how an image was made, each as (label, text)."""

import math

import numpy as np

from wsrs._files.fits_image import ImageFacts
from wsrs._imaging.imager import Imager
from wsrs._imaging.pointings import rotation_to
from wsrs._imaging.products import describe_column, describe_weights, used_band
from wsrs._imaging.quantities import format_angle, format_frequency, format_time
from wsrs._imaging.samples import SampleCounts
from wsrs._imaging.selection import Selection

Lines = list[tuple[str, str]]


def summarise_setup(imager: Imager) -> Lines:
    """What was read and what was chosen, which all intervals share."""
    selection, geometry = imager.selection, imager.geometry
    options, edges = selection.options, used_band(imager, None) or selection.bands.edges[[0, -1]]
    lines = _summarise_inputs(selection)
    planes = f" in {options.channels_out} planes" if options.channels_out > 1 else ""
    lines.append(("band", f"{format_frequency(edges[0])} to {format_frequency(edges[-1])}{planes}"))
    chosen = " and ".join(name for name in ("size", "scale") if getattr(options, name) is None)
    pixels = f"{geometry.nx} x {geometry.ny} pixels of {format_angle(geometry.dm)}"
    lines.append(("image", pixels + (f" ({chosen} chosen from the data)" if chosen else "")))
    centre = selection.phase_centre.at_cosines(geometry.l0, geometry.m0)
    lines.append(("centre", f"{centre} ({centre.frame})"))
    lines.append(("weights", describe_weights(options)))
    lines.append(("layers", f"{imager.layers}, for epsilon {options.epsilon:g}"))
    lines.append(("threads", imager.threads_summary))
    if imager.memory_summary:
        lines.append(("memory", imager.memory_summary))
    return lines


def summarise_interval(imager: Imager, interval: int, facts: ImageFacts) -> Lines:
    lines, intervals = [], imager.selection.intervals
    if intervals.limits is not None:
        label = f"time {interval}" if len(intervals) > 1 else "time range"
        lines.append((label, " to ".join(map(format_time, intervals.limits[interval]))))
    counts = SampleCounts.total(c for key, c in imager.counts.items() if key.interval == interval)
    causes = "; ".join(f"{count:,} {why}" for count, why in counts.causes)
    totals = f"{counts.used:,} used, {counts.read - counts.used:,} dropped"
    lines.append(("samples", totals + (f" ({causes})" if causes else "")))
    if (beam := facts.beam) is not None:
        widths = f"{format_angle(beam.major)} x {format_angle(beam.minor)}"
        lines.append(("beam", f"{widths} at {math.degrees(beam.angle):.1f} deg"))
    return lines


def _summarise_inputs(selection: Selection) -> Lines:
    lines = []
    for each in selection.inputs:
        numbers = sorted({each.dataset.windows[key].number for key in each.windows})
        field = f"field {each.field.number} ({each.field.name})"
        windows = f"window{'s' * (len(numbers) > 1)} {','.join(map(str, numbers))}"
        what = f"{describe_column(each, selection.options)}, {field}, {windows}"
        what += ", with I as the sum of the hands" * each.dataset.sums_hands
        what += ", turned to the first's centre" * (
            rotation_to(selection.inputs[0], each) is not None
        )
        lines.append(("input", f"{each.dataset.path.name}: {what if numbers else 'no row chosen'}"))
    return lines


def describe_peak(cube: np.ndarray, facts: ImageFacts) -> str:
    """The value and the position of the pixel furthest from zero."""
    rows = cube.reshape(-1, cube.shape[-1])
    highs, lows = np.fmax.reduce(rows, axis=1), np.fmin.reduce(rows, axis=1)
    extremes = highs if np.nanmax(highs) >= -np.nanmin(lows) else lows
    line = int(np.nanargmax(np.abs(extremes)))
    peak = extremes[line]
    row, column = line % cube.shape[-2], np.argmax(rows[line] == peak)
    geometry = facts.geometry
    position = facts.phase_centre.at_cosines(
        geometry.l0 + (int(column) - geometry.nx // 2) * geometry.dl,
        geometry.m0 + (int(row) - geometry.ny // 2) * geometry.dm,
    )
    return f"{peak:.5g} {facts.unit} at {position}"
