"""Deals channels into output bands: the planes of a cube, or of a model."""

from dataclasses import dataclass

import numpy as np

from wsrs._flags import flag
from wsrs._settings.conventions import Rules
from wsrs._settings.units import format_frequency


@dataclass(frozen=True, eq=False)
class Bands:
    """In rising order of frequency."""

    edges: np.ndarray
    #: The centre of the channels in each band, or of the band itself if it has none.
    frequencies: np.ndarray
    #: The FITS axis: its first value and its step.
    axis: tuple[float, float]
    #: From the lower edge of each band's channels to their upper edge, if they are counted.
    widths: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.frequencies)

    def band_of(self, freq: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], freq, side="right")


def nearest_bands(frequencies: np.ndarray) -> Bands:
    """Each channel goes to the nearest of `frequencies`, which rise."""
    edges = np.r_[0, (frequencies[:-1] + frequencies[1:]) / 2, np.inf]
    return Bands(edges, frequencies, (float(frequencies[0]), np.nan))


def spaced_bands(first: float, step: float, count: int) -> Bands:
    """From the first one's centre."""
    centres = first + step * np.arange(count)
    return Bands(first + step * (np.arange(count + 1) - 0.5), centres, (float(first), float(step)))


def channel_spacings(freq: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """From each channel to its nearest neighbour. Files' widths may be wrong, so only a lone
    channel's is used.
    """
    distinct, places = np.unique(freq, return_inverse=True)
    if len(distinct) == 1:
        return np.maximum(widths, 1.0)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return np.asarray(np.minimum(gaps[:-1], gaps[1:])[places])


def channel_edges(freq: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    """(channels, 2): the lower and the upper."""
    return np.asarray(freq[:, None] + np.multiply.outer(widths, [-0.5, 0.5]))


def is_within(freq: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Of (ranges, 2), whose lower and upper ends both rise."""
    if not len(ranges):
        return np.zeros(len(freq), bool)
    last = np.searchsorted(ranges[:, 0], freq, side="right") - 1
    return np.asarray((last >= 0) & (freq <= ranges[last, 1]))


def equal_bands(freq: np.ndarray, widths: np.ndarray, count: int) -> Bands:
    """Equal parts of the range of frequency that the channels span."""
    lower, upper = freq - widths / 2, freq + widths / 2
    edges = np.linspace(lower.min(), max(upper.max(), lower.min() + 1), count + 1)
    step = float(edges[1] - edges[0])
    centres = (edges[:-1] + edges[1:]) / 2
    axis = (float(centres[0]), step)

    band = Bands(edges, centres, axis).band_of(freq)
    low, high = _extents(band, lower, upper, count)
    used = np.unique(band)
    true = (low[used] + high[used]) / 2
    # Where the bands' true frequencies lie on a line, as two always do, that line is the axis.
    slope = float((true[-1] - true[0]) / (used[-1] - used[0])) if len(used) > 1 else step
    line = true[0] + (np.arange(count) - used[0]) * slope
    if slope > 0 and np.abs(line[used] - true).max() < 1e-6 * step:
        centres, axis = line, (float(line[0]), slope)
    centres[used] = true
    return Bands(edges, centres, axis)


def counted_bands(freq: np.ndarray, widths: np.ndarray, count: int, rules: Rules) -> Bands:
    """Equal numbers of the distinct channels, unless the rules say where to divide them."""
    distinct = np.unique(freq)
    if count > len(distinct):
        raise ValueError(
            f"{flag.channels_out} {count} is more than the {len(distinct)} channels; ask for fewer"
        )
    lower, upper = freq - widths / 2, freq + widths / 2
    edges = np.r_[lower.min(), _first_channels(distinct, count, rules)[1:], upper.max()]
    low, high = _extents(np.searchsorted(edges[1:-1], freq, side="right"), lower, upper, count)
    centres = (low + high) / 2
    step = (centres[-1] - centres[0]) / (count - 1) if count > 1 else high[0] - low[0]
    return Bands(edges, centres, (float(centres[0]), float(step) or 1.0), tuple(high - low))


def _first_channels(freq: np.ndarray, count: int, rules: Rules) -> np.ndarray:
    """The lowest of the rising `freq` in each band.

    The division frequencies cut them into parts, which get equal numbers of bands.
    """
    cuts, firsts = np.sort(rules.channel_division_frequencies), []
    given = f"{flag.channel_division_frequencies} {','.join(f'{cut:g}' for cut in cuts)}"
    parts = np.split(freq, np.searchsorted(freq, cuts))
    if not all(map(len, parts)):
        raise ValueError(
            f"{given} leaves a band with no channel; give frequencies in Hz that lie between the "
            f"channels, which run from {format_frequency(freq[0])} to {format_frequency(freq[-1])}"
        )
    if count < len(parts):
        raise ValueError(
            f"{given} makes {len(parts)} bands, and {flag.channels_out} is {count}; "
            f"ask for at least {len(parts)}"
        )
    shares = np.diff(np.arange(len(parts) + 1) * count // len(parts))
    for part, bands in zip(parts, shares, strict=True):
        if bands > len(part):
            raise ValueError(
                f"{given} leaves {len(part)} of the channels for {bands} of the {count} bands, "
                f"from {format_frequency(part[0])}; move it, or lower {flag.channels_out}"
            )
        starts = np.arange(bands) * len(part) // bands
        if rules.gap_channel_division:  # of equal gaps, WSClean takes the highest
            starts[1:] = 1 + np.sort(np.argsort(np.diff(part), kind="stable")[::-1][: bands - 1])
        firsts.append(part[starts])
    return np.concatenate(firsts)


def _extents(
    band: np.ndarray, lower: np.ndarray, upper: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, band, lower)
    np.maximum.at(high, band, upper)
    return low, high
