"""The Doppler factors that take each window to the planes' frame, at the times of its rows."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wsrs._data.inputs import Input
from wsrs._data.intervals import Intervals
from wsrs._data.row_spectra import Doppler
from wsrs._files.doppler import TOPOCENTRIC, doppler_factors
from wsrs._files.sky import Direction
from wsrs._flags import OptionError, flag
from wsrs._settings.imaging import Settings
from wsrs._settings.spectrum import OWN_FRAME

#: Seconds between the factors that are computed. A line between them errs by 3 cm/s.
_STEP = 300


class Shifts(NamedTuple):
    #: Of the planes, or empty if it is not known.
    frame: str
    #: By the input's place and the window's key, for those that are in another.
    dopplers: Mapping[tuple[int, int], Doppler]


def frame_of(inputs: Sequence[Input], settings: Settings) -> str:
    """The one that is asked for; or the first that any window states, or else empty."""
    if settings.frame not in (None, OWN_FRAME):
        return settings.frame
    frames = (each.dataset.windows[key].frame for each in inputs for key in each.windows)
    return next(filter(None, frames), "")


def shifts_of(inputs: Sequence[Input], intervals: Intervals, settings: Settings) -> Shifts:
    """It reads the rows' times if it must."""
    frame, dopplers = frame_of(inputs, settings), {}
    centre = Direction(*settings.center) if settings.center else None
    for number, each in enumerate(inputs if settings.frame else ()):
        frames = {k: f for k in each.windows if (f := each.dataset.windows[k].frame) != frame}
        times, site = _times(each, intervals) if frames else {}, each.dataset.site
        for key, own in frames.items():
            when = times.get(key, np.array([np.nan]))
            factors = doppler_factors(own, frame, centre or inputs[0].field.centre, when, site)
            if factors is None:
                raise _cannot_convert(each, own, frame, np.isfinite(when).all())
            is_fixed = not np.ptp(factors)
            dopplers[number, key] = (
                Doppler.constant(factors[0]) if is_fixed else Doppler(when, factors)
            )
        if site is None and frames and TOPOCENTRIC in (frame, *frames.values()):
            warnings.warn(
                f"the antennas of {each.dataset.path.name} lie at no one place on the ground, so "
                "the Earth's spin, of up to 0.47 km/s, is left out of the Doppler shift",
                stacklevel=2,
            )
    return Shifts(frame, dopplers)


def _times(of: Input, intervals: Intervals) -> dict[int, np.ndarray]:
    """By window: the first and the last of its selected rows, and steps around the rest."""
    stamps = defaultdict[int, list[np.ndarray]](list)
    for whole in of.chunks() if of.dataset.has_times else ():
        for _, chunk in intervals.split(of.dataset.path, whole):
            times = chunk.times()
            stamps[chunk.window].append(np.unique(times[np.diff(times, prepend=np.inf) != 0]))
    found = {}
    for key, parts in stamps.items():
        if (times := (times := np.concatenate(parts))[np.isfinite(times)]).size:
            steps = np.unique(times // _STEP)
            around = np.union1d(steps, steps + 1) * _STEP
            found[key] = np.unique(around.clip(times.min(), times.max()))
    return found


def _cannot_convert(of: Input, old: str, new: str, has_times: bool) -> OptionError:
    name, remedy = of.dataset.path.name, f"leave out {flag.frame}, and the planes keep its frame"
    problem = f"the frequencies of {name} are in {old}, whose motion is not known"
    if not old:
        problem = f"{name} does not say which frame its frequencies are in"
        remedy = f"set that in the file (MEAS_FREQ_REF, or SPECSYS), or leave out {flag.frame}"
    elif not has_times and doppler_factors(old, new, of.field.centre, np.zeros(1), None):
        problem = f"{name} gives no times, which the shift from {old} depends on"
    return OptionError("frame", f"{new or OWN_FRAME} cannot be reached: {problem}; {remedy}")
