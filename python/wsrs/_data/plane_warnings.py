"""Warns, before the work, of what would make a cube's planes mislead."""

import warnings

import numpy as np

from wsrs._data.bands import channel_spacings
from wsrs._data.inputs import Channels, Input
from wsrs._data.selection import Selection
from wsrs._flags import flag
from wsrs._settings.units import format_few, format_frequency

#: Planes are even if their widths are within this ratio, and full if they hold this part of theirs.
_EVEN, _FULL = 1.02, 0.9
#: A channel is coarse if it is wider than so many planes.
COARSE = 1.5
#: Channels by which a line may move, while the same numbers still name its free ones.
_SLIGHT_MOVE = 2


def warn_of_planes(selection: Selection) -> None:
    """WSClean's planes are separate files, and joined ones are no line's."""
    settings, inputs = selection.settings, selection.inputs
    _warn_of_moving_line(selection)
    if len(selection.bands) == 1 or settings.rules.counts_channels or settings.joins_bands:
        return
    if not (settings.rest_frequency or any(each.rest_frequencies for each in inputs)):
        problem = "the data name no rest frequency, so the cube has no RESTFRQ and no velocities"
        _warn(problem, f"for a line, add {flag.rest_frequency}")
    held = _held_widths(selection)
    if any(each.stored for each in inputs):
        _warn_of_resampled(selection, held / selection.bands.axis[1])
    elif held.max() > _EVEN * (least := held[held > 0].min()):
        _warn(
            f"the planes hold from {format_frequency(least)} to {format_frequency(held.max())} of "
            "channels, so the frequency axis is only roughly right",
            f"choose a {flag.channels_out} that divides them, or give {flag.plane_width}",
        )


def _warn_of_resampled(selection: Selection, parts: np.ndarray) -> None:
    """`parts` is how much of each plane the channels fill."""
    if (short := np.flatnonzero((parts > 0) & (parts < _FULL))).size:
        planes = f"plane{'s' * (len(short) > 1)} {format_few(short, 8)}"
        _warn(
            f"the channels fill as little as {parts[short].min():.0%} of {planes}, "
            "so a line's flux there is wrong",
            f"keep {flag.channels} within the data",
        )
    for of in selection.inputs:
        for key, own in of.windows.items():
            assert own.spectra is not None
            if (ratio := np.median(own.spectra.widths) / selection.bands.axis[1]) > COARSE:
                _warn(
                    f"each channel in window {of.dataset.windows[key].number} of "
                    f"{of.dataset.path.name} spans {ratio:.2g} planes, which share its signal "
                    "and its noise",
                    f"use wider planes, or leave it out with {flag.spw}",
                )


def _warn_of_moving_line(selection: Selection) -> None:
    free = selection.settings.continuum_channels
    spectra = [each.spectra for each in selection.windows if each.spectra]
    if free and free.runs and spectra:
        shift = np.ptp([each.doppler.limits for each in spectra])
        if (move := shift * max(np.median(s.freq / s.widths) for s in spectra)) > _SLIGHT_MOVE:
            _warn(
                f"{flag.continuum_channels} names the same channels at all times, though a line "
                f"moves by {move:.0f} of them",
                "give ranges of velocity or frequency, unless those are always free",
            )


def _held_widths(selection: Selection) -> np.ndarray:
    """In Hz, of each plane. What several windows cover counts once."""
    windows = [(of, key, own) for of in selection.inputs for key, own in of.windows.items()]
    freq = np.concatenate([own.freq * own.doppler for *_, own in windows])
    half = np.concatenate([_widths(*each) for each in windows]) / 2
    order = np.argsort(freq - half)
    lower, upper = (freq - half)[order], (freq + half)[order]
    new = upper - np.maximum(lower, np.r_[-np.inf, np.maximum.accumulate(upper)[:-1]])
    return np.bincount(selection.bands.band_of(freq[order]), new.clip(0), len(selection.bands))


def _widths(of: Input, key: int, channels: Channels) -> np.ndarray:
    if of.stored:  # then they are resampled, and have their true widths
        return channels.widths
    window = of.dataset.windows[key]
    return np.asarray(channel_spacings(window.freq, window.widths)[channels.numbers])


def _warn(problem: str, remedy: str) -> None:
    warnings.warn(f"{problem}; {remedy}", stacklevel=3)
