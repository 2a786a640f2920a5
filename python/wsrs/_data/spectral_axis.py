"""Lays the planes along frequency in their frame, and says how each window's channels reach them.

Channels are dealt whole to the planes, unless a frame or a width asks for more than that can give.
Then they are resampled, row by row, onto channels that divide each plane equally.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from wsrs._data.bands import (
    Bands,
    channel_edges,
    channel_spacings,
    counted_bands,
    equal_bands,
    is_within,
    spaced_bands,
)
from wsrs._data.continuum import continuum_of
from wsrs._data.frame_shifts import Shifts, shifts_of
from wsrs._data.inputs import Channels, Input
from wsrs._data.intervals import Intervals
from wsrs._data.row_spectra import Doppler, RowSpectra
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.doppler import TOPOCENTRIC
from wsrs._flags import OptionError, flag
from wsrs._progress import Lines
from wsrs._settings.imaging import EVERY_CHANNEL, MAX_IMAGES, Settings
from wsrs._settings.spectrum import ChannelList, format_velocity
from wsrs._settings.units import format_few, format_frequency

#: Of a plane: a drift or a gap that is too small to matter.
_SLIGHT = 0.02
#: Channels whose widths are within this ratio may share planes.
_LIKE_WIDTHS = 1.1
#: There may be so many planes for each channel, or these few in any case.
_PLANES_TO_A_CHANNEL, _FEW_PLANES = 4, 64


class SpectralAxis(NamedTuple):
    #: With the number of planes, and any rest frequency that velocities are reckoned from.
    settings: Settings
    inputs: list[Input]
    bands: Bands
    summary: Lines


@dataclass(frozen=True, eq=False)
class _Window:
    """Of one input."""

    of: Input
    key: int
    channels: Channels
    doppler: Doppler

    @cached_property
    def every_frequency(self) -> np.ndarray:
        return self.of.dataset.frequencies(self.of.field, self.key)

    @cached_property
    def spacings(self) -> np.ndarray:
        """Of all its channels."""
        return channel_spacings(self.every_frequency, self.of.dataset.windows[self.key].widths)

    @cached_property
    def freq(self) -> np.ndarray:
        """Of the chosen channels in the planes' frame, in the middle of their drift."""
        return self.channels.freq * self.doppler.middle

    @cached_property
    def swept(self) -> np.ndarray:
        """(channels, 2), rising: all that each of them covers in that frame, at some time."""
        own = self.channels.take(np.argsort(self.channels.freq))
        return np.asarray(channel_edges(own.freq, self.spacings[own.numbers]) * self.doppler.limits)

    def take(self, chosen: np.ndarray) -> "_Window":
        return replace(self, channels=self.channels.take(chosen))


def lay_spectral_axis(
    inputs: Sequence[Input], intervals: Intervals, settings: Settings
) -> SpectralAxis:
    if (option := _option_with_velocity(settings)) and not settings.rest_frequency:
        settings = replace(settings, rest_frequency=_only_rest_frequency(inputs, option))
    shifts = shifts_of(inputs, intervals, settings)
    windows = [
        _Window(each, key, channels, shifts.dopplers.get((number, key), Doppler.constant()))
        for number, each in enumerate(inputs)
        for key, channels in each.windows.items()
    ]
    ranges = _in_hertz(settings.channels, settings)
    grid = _grid(windows, ranges, settings) if settings.frame or settings.plane_width else None
    if ranges.size and grid is None:
        chosen = [each.take(is_within(each.freq, ranges)) for each in windows]
        windows = _require_channels(chosen, windows, settings)
    bands = _dealt_bands(windows, settings) if grid is None else grid[0]
    settings, made = replace(settings, channels_out=len(bands)), list[tuple[_Window, Channels]]()
    for each in windows:
        channels = replace(each.channels, doppler=each.doppler.middle)
        if grid is not None:
            channels, each = _resampled(each, *grid)
        if channels.freq.size:
            made.append((each, _with_continuum(each, channels, settings)))
    _require_channels([each for each, _ in made], windows, settings)
    if option and shifts.frame == TOPOCENTRIC and not settings.frame:
        problem = "velocities are the telescope's own, which change by up to 60 km/s in a year"
        warnings.warn(f"{problem}; add {flag.frame} LSRK or BARY", stacklevel=2)
    laid = []
    for of in inputs:
        own = [(each, channels) for each, channels in made if each.of is of]
        stored = {w.key: replace(w.channels, doppler=w.doppler.middle) for w, _ in own if grid}
        laid.append(replace(of.with_windows({w.key: c for w, c in own}), stored=stored))
    return SpectralAxis(settings, laid, bands, _summary(shifts, bands, settings, grid is not None))


def _option_with_velocity(settings: Settings) -> str:
    lists = {name: getattr(settings, name) for name in ("channels", "continuum_channels")}
    given = [(name, start) for name, own in lists.items() if own for start, _ in own.ranges]
    given.append(("plane_width", settings.plane_width))
    return next((name for name, each in given if each and each.is_velocity), "")


def _only_rest_frequency(inputs: Sequence[Input], option: str) -> float:
    if len(found := sorted({hertz for each in inputs for hertz in each.rest_frequencies})) == 1:
        return found[0]
    some = f"several, {format_few(map(format_frequency, found), 4)}" if found else "none"
    raise OptionError(
        option,
        f"has a velocity, which needs a rest frequency, and the data name {some}; "
        f"add {flag.rest_frequency}, as in HI or 115.2712018GHz",
    )


def _in_hertz(channels: ChannelList | None, settings: Settings) -> np.ndarray:
    """(ranges, 2), rising and apart."""
    ranges, rest = list[list[float]](), settings.rest_frequency or 0
    given = channels.ranges if channels else ()
    for low, high in sorted(sorted(end.hertz(rest) for end in ends) for ends in given):
        if ranges and low <= ranges[-1][1]:
            low, high = ranges[-1][0], max(high, ranges.pop()[1])
        ranges.append([low, high])
    # A channel at either end is in, however its frequency is rounded.
    return np.reshape(ranges, (-1, 2)) * [1 - 1e-12, 1 + 1e-12]


def _require_channels(
    chosen: Sequence[_Window], windows: Sequence[_Window], settings: Settings
) -> list[_Window]:
    if kept := [each for each in chosen if each.channels.freq.size]:
        return kept
    freq, rest = np.concatenate([each.freq for each in windows]), settings.rest_frequency
    found = f"{format_frequency(freq.min())} to {format_frequency(freq.max())}"
    if rest:
        found += f", or {format_velocity(freq.max(), rest)} to {format_velocity(freq.min(), rest)}"
    option, remedy = "plane_width", f"narrow it, or centre the planes by a range of {flag.channels}"
    if settings.channels and settings.channels.ranges:
        option, remedy = "channels", "give a range among those that is at least a plane wide"
    problem = f"fits no plane in the data, which have {found}{' km/s' * bool(rest)}"
    raise OptionError(option, f"{problem}; {remedy}")


def _channel_step(windows: Sequence[_Window]) -> float:
    """The width of planes that have a channel each."""
    own = [channel_spacings(each.freq, each.channels.widths).min() for each in windows]
    if max(own) > _LIKE_WIDTHS * min(own):
        found = " to ".join(map(format_frequency, (min(own), max(own))))
        remedy = f"choose windows with {flag.spw}, or give {flag.plane_width}"
        problem = f"all needs channels of one width, and these have {found}"
        raise OptionError("channels_out", f"{problem}; {remedy}")
    return float(max(own))


def _checked_count(count: float, windows: Sequence[_Window], settings: Settings) -> int:
    channels = sum(len(each.freq) for each in windows)
    if count <= min(MAX_IMAGES, max(_FEW_PLANES, _PLANES_TO_A_CHANNEL * channels)):
        return max(1, round(count))
    problem = f"makes {count:,.0f} planes of {channels:,} channels"
    if settings.plane_width:
        raise OptionError("plane_width", f"{problem}; widen it, or narrow {flag.channels}")
    if settings.channels_out != EVERY_CHANNEL:
        raise OptionError("channels_out", f"{problem}; ask for fewer, or for all")
    remedy = f"make a cube of each window, with {flag.spw}"
    raise OptionError("channels_out", f"all {problem}, most of them in the gaps; {remedy}")


def _dealt_bands(windows: Sequence[_Window], settings: Settings) -> Bands:
    freq, count = np.concatenate([each.freq for each in windows]), settings.channels_out
    widths = np.concatenate([each.channels.widths * each.doppler.middle for each in windows])
    if settings.rules.counts_channels:
        count = len(np.unique(freq)) if count == EVERY_CHANNEL else count
        return counted_bands(freq, widths, count, settings.rules)
    if count == EVERY_CHANNEL:
        gaps = np.diff(np.unique(freq))  # for files of one channel each, which may lie apart
        step = max(_channel_step(windows), gaps.min() if gaps.size else 0)
        count = _checked_count(np.ptp(freq) / step + 1, windows, settings)
        widths = np.full_like(freq, step)
    return equal_bands(freq, widths, count)


def _grid(
    windows: Sequence[_Window], ranges: np.ndarray, settings: Settings
) -> tuple[Bands, np.ndarray] | None:
    """Planes of exactly equal width, and the ranges that are to be filled; unless whole channels
    serve as well.
    """
    near = [each for each in windows if not ranges.size or _meets(each.swept, ranges)]
    near = _require_channels(near, windows, settings)
    low, high = min(w.swept[0, 0] for w in near), max(w.swept[-1, 1] for w in near)
    ranges = ranges if ranges.size else np.array([[-np.inf, np.inf]])
    least, most, rest = ranges[0, 0], ranges[-1, 1], settings.rest_frequency or 0
    if settings.channels_out != EVERY_CHANNEL:
        low, high = max(low, least), min(high, most)
        step = (high - low) / settings.channels_out
        if np.ptp([each.doppler.limits for each in near]) * high < _SLIGHT * step:
            return None
        count = _checked_count(settings.channels_out, near, settings)
        return spaced_bands(low + step / 2, step, count), ranges
    if (width := settings.plane_width) is None:
        step, anchor = _channel_step(near), near[0].freq[0]
    else:
        step, anchor = width.width(rest), rest if width.is_velocity else low + width.value / 2
        given = settings.channels.ranges[0] if settings.channels and np.ptp(ranges) < np.inf else ()
        if given:  # the planes are then those that were asked for, whatever the data cover
            anchor, low, high = given[0].hertz(rest), -np.inf, np.inf
    # A plane's centre lies in the ranges, and its edges within the data.
    inset = step * (0.5 - _SLIGHT)
    limits = (np.array([max(low + inset, least), min(high - inset, most)]) - anchor) / step
    count = _checked_count(limits[1] - limits[0], near, settings)
    first, count = math.ceil(limits[0]), math.floor(limits[1]) - math.ceil(limits[0]) + 1
    if count < 1:
        _require_channels([], windows, settings)
    bands = spaced_bands(anchor + first * step, step, count)
    centres = bands.frequencies[is_within(bands.frequencies, ranges)]
    return bands, channel_edges(centres, step)


def _meets(swept: np.ndarray, ranges: np.ndarray) -> bool:
    return bool(((ranges[:, 0] < swept[-1, 1]) & (ranges[:, 1] > swept[0, 0])).any())


def _resampled(window: _Window, bands: Bands, ranges: np.ndarray) -> tuple[Channels, _Window]:
    """Channels of about its own width; and the window with only those of its own that lie there."""
    swept, step, own = window.swept, bands.axis[1], window.channels
    parts = max(1, round(step / np.median(window.spacings) / window.doppler.middle))
    width, origin = step / parts, bands.edges[0]
    first, stop = np.clip((swept[[0, -1], [0, 1]] - origin) / width, 0, parts * len(bands))
    freq = origin + (np.arange(math.floor(first), math.ceil(stop)) + 0.5) * width
    freq = freq[is_within(freq, swept) & is_within(freq, ranges)]
    order = np.argsort(window.freq)
    nearest = np.rint(np.interp(freq, window.freq[order], np.arange(len(order)))).astype(int)
    new = Channels(own.numbers[order[nearest]], freq, np.full(len(freq), width), own.combinations)
    is_inside = is_within(window.freq, ranges) & is_within(window.freq, bands.edges[None, [0, -1]])
    return replace(new, spectra=_spectra(window, window.doppler)), window.take(is_inside)


def _spectra(window: _Window, doppler: Doppler) -> RowSpectra:
    freq, numbers = window.every_frequency, window.channels.numbers
    return RowSpectra(freq, numbers, window.spacings, doppler)


def _with_continuum(window: _Window, channels: Channels, settings: Settings) -> Channels:
    if settings.continuum_channels is None:
        return channels
    if channels.spectra is None:  # each channel is then its own source, and no other's
        spectra = _spectra(window, Doppler.constant())
        channels = replace(channels, spectra=spectra, widths=spectra.widths[channels.numbers])
    spectra, dataset = cast(RowSpectra, channels.spectra), window.of.dataset
    continuum = continuum_of(
        f"window {dataset.windows[window.key].number} of {dataset.path.name}",
        (spectra.freq, spectra.widths),
        channels.numbers,
        spectra.doppler,
        _in_hertz(settings.continuum_channels, settings) / channels.doppler,
        settings,
    )
    return replace(channels, spectra=replace(spectra, continuum=continuum))


def _summary(shifts: Shifts, bands: Bands, settings: Settings, is_resampled: bool) -> Lines:
    lines, rest = Lines(), settings.rest_frequency
    if shifts.dopplers:
        limits = np.array([each.limits for each in shifts.dopplers.values()])
        low, high = ((f(limits) - 1) * SPEED_OF_LIGHT / 1e3 for f in (np.min, np.max))
        how = "resampled" if is_resampled else "shifted"
        lines.append(
            ("frame", f"{shifts.frame}; channels are {how} by {low:.2f} to {high:.2f} km/s")
        )
    if rest and len(bands) > 1:
        high, low = (format_velocity(hertz, rest) for hertz in bands.frequencies[[0, -1]])
        text = f"{high} to {low} km/s, by {-bands.axis[1] / rest * SPEED_OF_LIGHT / 1e3:.4g}"
        frame = ", ".join(filter(None, ("radio", shifts.frame)))
        lines.append(("velocity", f"{text} ({frame}), for a line at {rest / 1e6:.10g} MHz"))
    if settings.continuum_channels is not None:
        terms = f"{settings.continuum_terms} term{'s' * (settings.continuum_terms > 1)}"
        lines.append(("continuum", f"{terms}, fitted to each row and subtracted"))
    return lines
