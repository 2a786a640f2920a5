"""Matches the frequencies of a model's planes to the channels of the data."""

import warnings
from collections.abc import Iterator

import numpy as np

from wsrs._data.selection import Input, Selection
from wsrs._data.spectral_frames import factors_between, time_span
from wsrs._files.fits.model import Model
from wsrs._progress import say
from wsrs._settings.units import format_frequency

#: The fraction of a plane by which a line may be misplaced.
_HARMLESS = 0.25
#: A model is of another band beyond this ratio of frequencies.
_SAME_BAND = 1.1
_REGRID = "CASA's mstransform(regridms=True) converts data"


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
    found: list[float] = []
    for frame, each in pairs:
        factors = (
            np.ones(1) if frame == own else factors_between(own, frame, each, *time_span(each))
        )
        if factors is None:
            raise ValueError(f"{both}, and wsrs cannot convert them; make the model in {others}")
        found.extend(factors)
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
