"""Keeps spectral frames from mixing unnoticed: between windows, over time, and with a model."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from wsrs._data.samples import Extent
from wsrs._data.selection import Input, Selection
from wsrs._files.doppler import TOPOCENTRIC, doppler_factors
from wsrs._files.fits.model import Model
from wsrs._progress import say
from wsrs._settings.units import format_frequency

#: The fraction of a plane by which a line may be misplaced, or smeared.
_HARMLESS = 0.25
#: Of a frequency: the most by which frames near the Sun differ, or one changes in a year.
_LARGEST_SHIFT = 2.1e-4
#: A model is of another band beyond this ratio of frequencies.
_SAME_BAND = 1.1
_MOMENTS = 25
_REGRID = "CASA's mstransform(regridms=True) converts data"


def check_frames(selection: Selection) -> None:
    """Refuse a cube whose windows' frames would misplace a line."""
    frames = {frame: each for each in reversed(selection.inputs) for frame in _frames_of(each)}
    first = selection.spectral_frame
    for frame, each in frames.items():
        if frame == first:
            continue
        both = f"{frames[first].dataset.path.name} has {first} frequencies and "
        both += f"{each.dataset.path.name} has {frame}"
        if len(selection.bands) > 1:
            factors = _factors(frame, first, each, *_time_span(each))
            shift = (
                np.inf if factors is None else np.abs(factors - 1).max() * selection.bands.edges[-1]
            )
            if shift > _HARMLESS * abs(selection.bands.axis[1]):
                size = f", which differ by {format_frequency(shift)}" if shift < np.inf else ""
                raise ValueError(f"{both}{size}; make a cube of each, or of one frame: {_REGRID}")
        warnings.warn(f"{both}; all are taken as {first}", stacklevel=2)


def warn_of_drift(selection: Selection, extents: Mapping[int, Extent]) -> None:
    """The Earth's motion moves a line through topocentric channels."""
    bands = selection.bands
    tolerance = _HARMLESS * abs(bands.axis[1]) / bands.edges[-1]
    if len(bands) == 1 or selection.spectral_frame != TOPOCENTRIC or tolerance > _LARGEST_SHIFT:
        return
    spans = ((selection.inputs[number], own.first, own.last) for number, own in extents.items())
    found = [f for span in spans if (f := _factors(TOPOCENTRIC, "LSRK", *span)) is not None]
    if found and (drift := np.ptp(found)) > tolerance:
        warnings.warn(
            f"the planes are {TOPOCENTRIC}, and a line that is fixed in LSRK drifts by "
            f"{format_frequency(drift * bands.edges[-1])} in these data; {_REGRID}",
            stacklevel=2,
        )


def model_factor(model: Model, selection: Selection, is_in_order: bool) -> float:
    """What takes the frequencies of a model's planes to the frame of the data."""
    own, name = model.spectral_frame, model.header.path.name
    pairs = [(frame, each) for each in selection.inputs for frame in _frames_of(each)]
    others = " and ".join(sorted({frame for frame, _ in pairs} - {own}))
    if (
        not (own and others)
        or (len(selection.bands) if is_in_order else len(model.frequencies)) < 2
    ):
        return 1.0
    both = f"{name} has {own} frequencies and {selection.names} has {others}"
    if is_in_order:
        warnings.warn(f"{both}; the planes are taken in order all the same", stacklevel=2)
        return 1.0
    found = []
    for frame, each in pairs:
        factors = (
            np.ones(_MOMENTS) if frame == own else _factors(own, frame, each, *_time_span(each))
        )
        if factors is None:
            raise ValueError(f"{both}, and wsrs cannot convert them; make the model in {others}")
        found.append(factors)
    highest, spacing = model.frequencies.max(), np.abs(np.diff(model.frequencies)).min()
    # The middle of the range is used, so a channel is out by half of it at most.
    if (drift := np.ptp(found) * highest) > 2 * _HARMLESS * spacing:
        raise ValueError(
            f"{both}, and the shift between them changes by {format_frequency(drift)} in these "
            f"data, which is too much for its planes; {_REGRID}"
        )
    factor = float(np.min(found) + np.max(found)) / 2
    shift = f"{'up' if factor > 1 else 'down'} by {format_frequency(abs(factor - 1) * highest)}"
    say(("frame", f"the model's {own} frequencies move {shift} in {others}"))
    return factor


def warn_of_other_band(model: Model, freq: np.ndarray, factor: float) -> None:
    """`freq` has the channels that take their values from this model."""
    if model.band is None or model.band[1] <= 1 or not freq.size:
        return
    low, high = (edge * factor for edge in model.band)
    if len(model.frequencies) > 1:
        step = (high - low) / len(model.frequencies)
        count = np.count_nonzero((freq < low - step) | (freq > high + step))
    else:  # one plane is meant to stand for a whole band
        count = freq.size * (freq.min() > high * _SAME_BAND or freq.max() < low / _SAME_BAND)
    if count:
        warnings.warn(
            f"{model.header.path.name} covers {format_frequency(low)} to {format_frequency(high)}; "
            f"{count} of the {freq.size} channels, which run from {format_frequency(freq.min())} "
            f"to {format_frequency(freq.max())}, lie beyond it and take its nearest plane",
            stacklevel=2,
        )


def _frames_of(each: Input) -> Iterator[str]:
    return filter(None, dict.fromkeys(each.dataset.windows[key].frame for key in each.windows))


def _time_span(of: Input) -> tuple[float, float]:
    first, last = np.inf, -np.inf
    for chunk in of.chunks() if of.dataset.has_times else ():
        times = chunk.times()
        first, last = np.fmin.reduce(times, initial=first), np.fmax.reduce(times, initial=last)
    return first, last


def _factors(old: str, new: str, of: Input, first: float, last: float) -> np.ndarray | None:
    with np.errstate(invalid="ignore"):
        times = np.linspace(first, last, _MOMENTS)
    return doppler_factors(old, new, of.field.centre, times, of.dataset.site)
