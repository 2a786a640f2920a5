"""Matches the frequencies of a model's planes to the channels of the data."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wsrs._data.inputs import Input
from wsrs._data.plane_warnings import COARSE
from wsrs._data.selection import Selection
from wsrs._data.spectral_frames import factors_between, time_span
from wsrs._files.fits.model import Model
from wsrs._flags import OptionError, flag
from wsrs._progress import say
from wsrs._settings.units import format_frequency

#: Of a plane. The middle of the drift is used, so a channel is out by half as much at most.
_MOST_DRIFT = 0.5
#: Of a plane or a channel, whichever is wider.
_SLIGHT_OFFSET = 0.1
_DRIFT_REMEDY = "use wider planes, or give each track or part of one as a file of its own"
#: A model is of another band beyond this ratio of frequencies.
_SAME_BAND = 1.1


def in_frame_of(model: Model, selection: Selection, is_smooth: bool) -> Selection:
    """Each window has the factor that takes it to the model's frame, at its own input's times."""
    own, name = model.spectral_frame, model.header.path.name
    if not own or (len(model.frequencies) < 2 and not is_smooth):
        return selection
    highest, lines = model.frequencies.max(), dict[str, None]()
    spacing = np.inf if is_smooth else np.abs(np.diff(model.frequencies)).min()

    def doppler(of: Input, frame: str) -> float:
        if frame in (own, ""):
            return 1.0
        both = f"{name} has {own} frequencies and {of.dataset.path.name} has {frame}"
        if (factors := factors_between(own, frame, of, *time_span(of))) is None:
            raise ValueError(f"{both}, and wsrs cannot convert them; make the model in {frame}")
        if (drift := np.ptp(factors) * highest) > _MOST_DRIFT * spacing:
            raise ValueError(
                f"{both}, and the shift between them changes by {format_frequency(drift)} in that "
                f"file, which is too much for its planes; {_DRIFT_REMEDY}"
            )
        factor = float(factors.min() + factors.max()) / 2
        shift = f"{'up' if factor > 1 else 'down'} by {format_frequency(abs(factor - 1) * highest)}"
        place = f" for {of.dataset.path.name}" * (len(set(selection.paths)) > 1)
        lines[f"the model's {own} frequencies move {shift} in {frame}{place}"] = None
        return 1 / factor

    inputs = []
    for of in selection.inputs:
        frames = {k: of.dataset.windows[k].frame or selection.spectral_frame for k in of.windows}
        found = {frame: doppler(of, frame) for frame in dict.fromkeys(frames.values())}
        windows = {k: replace(c, doppler=found[frames[k]]) for k, c in of.windows.items()}
        inputs.append(replace(of, windows=windows))
    say(*(("frame", line) for line in lines))
    return replace(selection, inputs=inputs)


def check_drift(selection: Selection, keyword: str) -> None:
    """Imaging follows the Doppler shift row by row, but a file's channel gets one plane's model."""
    bands = selection.bands
    for of in selection.inputs if len(bands) > 1 else ():
        for spectra in filter(None, (each.spectra for each in of.windows.values())):
            drift = np.ptp(spectra.doppler.limits) * bands.frequencies[-1]
            if drift > _MOST_DRIFT * abs(bands.axis[1]):
                problem = f"cannot follow the channels of {of.dataset.path.name}, which drift by "
                problem += f"{format_frequency(drift)} in {selection.spectral_frame}"
                raise OptionError(keyword, f"{problem}; {_DRIFT_REMEDY}")
        for own in (own for own in of.stored.values() if own.freq.size):
            offset = abs(np.mean(own.freq * own.doppler - bands.frequencies[own.among(bands)]))
            if offset > _SLIGHT_OFFSET * max(abs(bands.axis[1]), own.widths.mean()):
                warnings.warn(
                    f"each channel of {of.dataset.path.name} gets its nearest plane's model, which "
                    f"moves a line by {format_frequency(round(offset))}; "
                    f"{flag.channels_out} all, on that file alone, would not",
                    stacklevel=2,
                )


def warn_of_fine_planes(model: Model, selection: Selection) -> None:
    """For channels that each take their nearest plane."""
    steps, widest = (
        np.abs(np.diff(model.frequencies)),
        max(w.widths.max() for w in selection.windows),
    )
    if steps.size and (ratio := widest / np.median(steps)) > COARSE:
        warnings.warn(
            f"a channel of {selection.names} spans {ratio:.2g} planes of {model.header.path.name} "
            "and takes only the nearest, so a narrow line's flux is not kept; "
            "give a model whose planes are as wide as the channels",
            stacklevel=2,
        )


def warn_of_other_frame(model: Model, selection: Selection) -> None:
    """For planes that are taken in order."""
    frames = {each.dataset.windows[key].frame for each in selection.inputs for key in each.windows}
    own, others = model.spectral_frame, sorted(frames - {model.spectral_frame, ""})
    if own and others and len(selection.bands) > 1:
        both = f"has {own} frequencies and {selection.names} has {' and '.join(others)}"
        problem = f"{model.header.path.name} {both}; the planes are taken in order all the same"
        warnings.warn(problem, stacklevel=2)


def warn_of_other_band(models: Sequence[Model], freq: np.ndarray, is_smooth: bool = False) -> None:
    """`freq` has the channels that take their values from these models, in their frame."""
    edges = [edge for each in models if each.band and each.band[1] > 1 for edge in each.band]
    if not (edges and freq.size):
        return
    low, high, planes = min(edges), max(edges), len({f for m in models for f in m.frequencies})
    if planes > 1:
        step = (high - low) / planes
        count = np.count_nonzero((freq < low - step) | (freq > high + step))
    else:  # one plane is meant to stand for a whole band
        count = freq.size * (freq.min() > high * _SAME_BAND or freq.max() < low / _SAME_BAND)
    if count:
        name = models[0].header.path.name + " with the rest" * (len(models) > 1)
        taken = "an extrapolated spectrum" if is_smooth else "its nearest plane"
        warnings.warn(
            f"{name} covers {format_frequency(low)} to {format_frequency(high)}; "
            f"{count} of the {freq.size} channels, which run from {format_frequency(freq.min())} "
            f"to {format_frequency(freq.max())}, lie beyond it and take {taken}",
            stacklevel=2,
        )
