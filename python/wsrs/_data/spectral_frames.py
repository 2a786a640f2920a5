"""Keeps spectral frames from mixing unnoticed: between windows, and over time."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from wsrs._data.inputs import Input
from wsrs._data.samples import Extent
from wsrs._data.selection import Selection
from wsrs._files.doppler import TOPOCENTRIC, doppler_factors
from wsrs._flags import flag
from wsrs._settings.units import format_frequency

#: The fraction of a plane by which a line may be misplaced, or smeared.
_HARMLESS = 0.25
#: Of a frequency: the most by which frames near the Sun differ, or one changes in a year.
_LARGEST_SHIFT = 2.1e-4
_MOMENTS = 25


def check_frames(selection: Selection) -> None:
    """Refuse a cube whose windows' frames would misplace a line."""
    if selection.settings.frame:  # which converts them all
        return
    frames = {frame: each for each in reversed(selection.inputs) for frame in _frames_of(each)}
    first = selection.spectral_frame
    for frame, each in frames.items():
        if frame == first:
            continue
        both = f"{frames[first].dataset.path.name} has {first} frequencies and "
        both += f"{each.dataset.path.name} has {frame}"
        if len(selection.bands) > 1:
            factors = factors_between(frame, first, each, *time_span(each))
            shift = (
                np.inf if factors is None else np.abs(factors - 1).max() * selection.bands.edges[-1]
            )
            if shift > _HARMLESS * abs(selection.bands.axis[1]):
                size = f", which differ by {format_frequency(shift)}" if shift < np.inf else ""
                raise ValueError(f"{both}{size}; make a cube of each, or {_regrid(selection)}")
        warnings.warn(f"{both}; all are taken as {first}", stacklevel=2)


def warn_of_drift(selection: Selection, extents: Mapping[int, Extent]) -> None:
    """The Earth's motion moves a line through topocentric channels."""
    bands = selection.bands
    tolerance = _HARMLESS * abs(bands.axis[1]) / bands.edges[-1]
    frame = selection.spectral_frame
    if len(bands) == 1 or frame not in (TOPOCENTRIC, "GEOCENTR") or tolerance > _LARGEST_SHIFT:
        return
    spans = ((selection.inputs[number], own.first, own.last) for number, own in extents.items())
    found = [f for span in spans if (f := factors_between(frame, "LSRK", *span)) is not None]
    if found and (drift := np.ptp(found)) > tolerance:
        warnings.warn(
            f"the planes are {frame}, and a line that is fixed in LSRK drifts by "
            f"{format_frequency(drift * bands.edges[-1])} in these data; {_regrid(selection)}",
            stacklevel=2,
        )


def _regrid(selection: Selection) -> str:
    if selection.settings.rules.counts_channels:  # WSClean has no such option
        return "convert the data to one frame, as CASA's mstransform(regridms=True) does"
    return f"give {flag.frame} LSRK"


def _frames_of(each: Input) -> Iterator[str]:
    return filter(None, dict.fromkeys(each.dataset.windows[key].frame for key in each.windows))


def time_span(of: Input) -> tuple[float, float]:
    first, last = np.inf, -np.inf
    for chunk in of.chunks() if of.dataset.has_times else ():
        times = chunk.times()
        first, last = np.fmin.reduce(times, initial=first), np.fmax.reduce(times, initial=last)
    return first, last


def factors_between(old: str, new: str, of: Input, first: float, last: float) -> np.ndarray | None:
    with np.errstate(invalid="ignore"):
        times = np.linspace(first, last, _MOMENTS)
    return doppler_factors(old, new, of.field.centre, times, of.dataset.site)
