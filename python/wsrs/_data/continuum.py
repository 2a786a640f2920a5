"""Finds a window's line-free channels, and checks that they fix a continuum."""

import warnings

import numpy as np
from numpy.polynomial.polynomial import polyvander

from wsrs._data.bands import is_within
from wsrs._data.row_spectra import Continuum, Doppler
from wsrs._flags import flag
from wsrs._settings.imaging import Settings
from wsrs._settings.units import is_among

#: A fit is loose if its variance, in any channel that is imaged, is this many times a sample's.
#: A row is dropped if its flags make its fit so many times looser than the unflagged one.
_LOOSE = 10


def continuum_of(
    where: str,
    channels: tuple[np.ndarray, np.ndarray],
    imaged: np.ndarray,
    doppler: Doppler,
    ranges: np.ndarray,
    settings: Settings,
) -> Continuum:
    """`channels` has all the window's frequencies and widths, and `imaged` some numbers.

    `ranges` are those of `settings.continuum_channels`, if it has any, in the planes' frame.
    """
    assert settings.continuum_channels is not None
    (freq, widths), terms, moves = channels, settings.continuum_terms, bool(ranges.size)
    if not moves:
        free = is_among(np.arange(len(freq)), settings.continuum_channels.runs)
        ranges = _runs_of(freq, widths, free)
    each = [is_within(freq * factor, ranges) for factor in (doppler.limits if moves else [1.0])]
    if (count := min(map(np.count_nonzero, each))) < terms:
        remedy = "name more line-free channels" + f", or lower {flag.continuum_terms}" * bool(count)
        raise ValueError(
            f"{flag.continuum_channels} leaves {count} of the {len(freq)} channels of {where} to "
            f"fit {terms} term{'s' * (terms > 1)}; {remedy}"
        )
    swept = ranges / doppler.limits[::-1] if moves else ranges
    numbers = np.flatnonzero(is_within(freq, swept))
    low, high = freq[numbers].min(), freq[numbers].max()
    x = (2 * freq - low - high) / ((high - low) or 1)
    probes = np.linspace(x[imaged].min(), x[imaged].max(), 2 * terms - 1)
    variance = max(_variance(x[free], probes, terms) for free in each)
    if variance > _LOOSE:
        warnings.warn(
            f"the continuum of {where} is so loosely fixed that it has {variance**0.5:.1f} times "
            f"a channel's noise; give {flag.continuum_channels} on both sides of the line, "
            f"or lower {flag.continuum_terms}",
            stacklevel=2,
        )
    return Continuum(terms, ranges, moves, numbers, x, tuple(probes), _LOOSE * max(1, variance))


def _runs_of(freq: np.ndarray, widths: np.ndarray, free: np.ndarray) -> np.ndarray:
    """(ranges, 2) that hold the centres of the free channels, and of no others."""
    order = np.argsort(freq)
    ends = np.flatnonzero(np.diff(free[order], prepend=False, append=False)).reshape(-1, 2)
    outer = order[ends - np.arange(2)]
    return np.asarray(freq[outer] + widths[outer] * [-0.25, 0.25])


def _variance(x: np.ndarray, probes: np.ndarray, terms: int) -> float:
    """The largest of a polynomial that is fitted to samples of unit variance."""
    inverse = np.linalg.pinv(polyvander(x, terms - 1))
    return float(np.square(polyvander(probes, terms - 1) @ inverse).sum(axis=1).max())
