"""Smooths a finished cube's planes to a common beam.

The writer keeps the planes as they were made until it closes the cube. So a run that is killed
here goes on from those, and smooths nothing twice.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from wsrs._data.selection import WHOLE_BAND, PlaneKey
from wsrs._files.sky import Beam
from wsrs._flags import flag
from wsrs._imaging.common_beam import kernel_widths, patch_reach, smallest_holding, smoothing_patch
from wsrs._progress import say
from wsrs._run.job import Job
from wsrs._run.planes import SMOOTHED, Plane, smoothed_among
from wsrs._run.summary import format_beam
from wsrs._settings.units import format_few, format_frequency
from wsrs.reconstruct._convolution import add_by_transforms

_Read = Callable[[PlaneKey, str, np.ndarray], object]
_Put = Callable[[Plane, str, np.ndarray], None]

#: A beam is unusual if either width is so many times the median for its frequency. Such planes
#: are named if they raise the common beam's area by the second factor.
_UNUSUAL_WIDTH, _COSTLY_AREA = 1.15, 1.3
_MOST_NAMED = 8


def smooth_to_common_beam(job: Job, planes: Sequence[Plane], read: _Read, put: _Put) -> None:
    """All the planes of one cube."""
    beams = {plane: plane.beam for plane in planes if plane.beam}
    if not beams:
        return
    common = _common_beam(job, beams)
    widths = kernel_widths(list(beams.values()), common, job.geometry).max(axis=0)
    if (2 * widths > job.geometry.shape).any():
        problem = f"a common beam of {format_beam(common)} is too large for the image"
        remedy = f"give a larger {flag.size}, or ask for a smaller beam"
        return _warn(job, planes, f"{problem}, so the planes keep their own; {remedy}")
    if set(beams.values()) != {common}:
        say(("smoothing", f"{len(beams)} plane{'s' * (len(beams) > 1)} to a common beam"))
        lanes = job.plan.lanes_to_smooth(patch_reach(widths))
        lanes.map(partial(_smooth, job, common, read, put), beams)
    for plane, own in beams.items():
        plane.beam, plane.unsmoothed_beam = common, own


def _common_beam(job: Job, beams: dict[Plane, Beam]) -> Beam:
    solver, common = job.plan.solver, smallest_holding(own := list(beams.values()))
    if solver and solver.beam:
        common = smallest_holding([solver.beam, *own])
        if common == solver.beam:
            return common
        problem = f"{flag.beam} does not hold every plane's beam, and smoothing cannot sharpen"
        _warn(job, list(beams), f"{problem}, so the common beam is {format_beam(common)}")
    _warn_of_unusual(job, beams)
    if solver and solver.circular_beam:
        return Beam(width := max(beam.major for beam in own), width, 0.0)
    return common


def _warn_of_unusual(job: Job, beams: dict[Plane, Beam]) -> None:
    own, bands = np.array(list(beams.values())), np.array([plane.key.band for plane in beams])
    widths = own[:, :2] * job.selection.bands.frequencies[bands, None]
    is_unusual = (widths > _UNUSUAL_WIDTH * np.median(widths, axis=0)).any(axis=1)
    if not is_unusual.any() or is_unusual.all() or WHOLE_BAND in bands:
        return
    of_all, of_rest = (
        smallest_holding([Beam(*beam) for beam in some]) for some in (own, own[~is_unusual])
    )
    if (ratio := math.prod(of_all[:2]) / math.prod(of_rest[:2])) > _COSTLY_AREA:
        numbers = np.unique(bands[is_unusual])
        named = f"plane{'s' * (len(numbers) > 1)} {format_few(numbers, _MOST_NAMED)}"
        named += f" ({format_frequency(job.selection.bands.frequencies[numbers[0]])}"
        named += " is the first)" if len(numbers) > 1 else ")"
        problem = f"the common beam has {ratio:.2g} times the area that it would without {named}"
        remedy = f"flag the rest of those channels, or leave them out of {flag.channels}"
        _warn(job, list(beams), f"{problem}, perhaps mostly flagged; {remedy}")


def _warn(job: Job, planes: Sequence[Plane], text: str) -> None:
    interval, band, _ = planes[0].key
    where = [f"interval {interval}"] * (len(job.selection.intervals) > 1)
    where += ["the bands' mean"] * (band == WHOLE_BAND)
    warnings.warn(": ".join([*where, text]), stacklevel=1)


def _smooth(job: Job, common: Beam, read: _Read, put: _Put, plane: Plane) -> None:
    assert plane.beam is not None
    geometry, real, patch = job.geometry, job.settings.real, None
    if plane.beam != common:
        # Less the image itself, to which the convolution is added.
        patch = smoothing_patch(plane.beam, common, geometry)
        patch[len(patch) // 2, patch.shape[1] // 2] -= 1
        patch = patch.astype(real)
    pixels = np.empty(geometry.shape, real)
    for name in smoothed_among(job.products):
        if name == "image":  # which follows the residual
            read(plane.key, "model", model := np.empty_like(pixels))
            pixels = job.restored(Plane(plane.key, beam=common), model, pixels)
        else:
            read(plane.key, name, pixels)
            if patch is not None:
                # Such pixels are beyond the horizon, or in no facet that has a gain.
                is_empty = job.outside if job.directions is None else pixels == 0
                add_by_transforms(pixels, pixels, patch, job.settings.threads)
                if is_empty is not None:
                    pixels[is_empty] = 0
        put(plane, SMOOTHED + name, pixels)
