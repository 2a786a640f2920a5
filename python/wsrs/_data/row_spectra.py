"""Subtracts each row's continuum and resamples its channels, as the row is read.

A resampled channel has one frequency F in the planes' frame, and F / D(t) at the telescope, where
D is the Doppler factor. So dividing a row's uvw by D keeps every fringe, and all rows can share F.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wsrs import _core
from wsrs._data.bands import channel_edges
from wsrs._files.dataset import Chunk, Piece
from wsrs._operator.arrays import flat, flat_flags


class Doppler(NamedTuple):
    """What takes a window's frequencies to the planes' frame, at some times around its rows'."""

    times: np.ndarray
    factors: np.ndarray

    @classmethod
    def constant(cls, factor: float = 1.0) -> "Doppler":
        return cls(np.zeros(1), np.array([factor]))

    @property
    def limits(self) -> np.ndarray:
        return np.array([self.factors.min(), self.factors.max()])

    @property
    def middle(self) -> float:
        return float(self.limits.mean())

    def at(self, times: np.ndarray) -> np.ndarray:
        """NaN for a time that is, unless the factor is constant."""
        if len(self.times) == 1:
            return np.full(len(times), self.factors[0])
        return np.asarray(np.interp(times, self.times, self.factors))


@dataclass(frozen=True, eq=False)
class Continuum:
    terms: int
    #: (ranges, 2) of line-free frequencies, apart from each other; and whether they are in the
    #: planes' frame, and not in the window's.
    ranges: np.ndarray
    moves: bool
    #: The window's channels that ever lie in them.
    numbers: np.ndarray
    #: For each of its channels, the polynomial's variable.
    x: np.ndarray
    #: A row is dropped if its fit's variance at any of these x is over so many times a sample's.
    probes: tuple[float, ...]
    most_variance: float


@dataclass(frozen=True, eq=False)
class RowSpectra:
    """Of one window."""

    #: Of all its channels, in its own frame; and the numbers of those that are chosen.
    freq: np.ndarray
    chosen: np.ndarray
    widths: np.ndarray
    #: To the frame of the channels that it gives.
    doppler: Doppler
    continuum: Continuum | None = None

    @cached_property
    def edges(self) -> np.ndarray:
        return channel_edges(self.freq, self.widths)

    def pieces(
        self,
        chunk: Chunk,
        dopplers: np.ndarray,
        columns: tuple[str | None, str | None],
        targets: np.ndarray,
        correlations: Sequence[int],
        dtype: np.dtype,
    ) -> Iterator[Piece]:
        """As `Chunk.pieces`, with only these correlations, and channels with the edges `targets`,
        which `dopplers` takes each row's to. `columns` are the one read and any that is subtracted.
        """
        dopplers = np.nan_to_num(dopplers, nan=self.doppler.middle)
        numbers = self._needed(targets, dopplers)
        span, real = slice(int(numbers.min()), int(numbers.max()) + 1), np.finfo(dtype).dtype
        sources = numbers - span.start, *self.edges[numbers].T, np.isin(numbers, self.chosen)
        fit: tuple[object, ...] | None = None
        if (own := self.continuum) is not None:
            fit = (own.terms, (self.freq[numbers].tolist(), own.x[numbers].tolist()))
            fit += ((own.ranges.tolist(), own.moves), (own.probes, own.most_variance))
        resampler = _core.Resampler(
            list(zip(*(each.tolist() for each in sources), strict=True)),
            targets.tolist(),
            list(correlations),
            fit,
        )
        for piece in chunk.pieces(columns[0], span, columns[1]):
            shape = len(piece.weights), len(targets), len(correlations)
            data = np.empty(shape if columns[0] else 0, dtype)
            weights, unfitted = np.empty(shape, real), np.empty(shape[::2], bool)
            resampler.resample(
                fields_of(piece, span.stop - span.start, dtype),
                dopplers[piece.rows],
                [data.ravel(), weights.ravel(), unfitted.ravel()],
            )
            yield Piece(piece.rows, data if columns[0] else None, weights, None, unfitted=unfitted)

    def _needed(self, targets: np.ndarray, dopplers: np.ndarray) -> np.ndarray:
        """The channels that the targets or the fit may draw on, in rising order of frequency."""
        low, high = targets.min() / dopplers.max(), targets.max() / dopplers.min()
        lower, upper = self.edges[self.chosen].T
        numbers = self.chosen[(upper > low) & (lower < high)]
        if self.continuum is not None:
            numbers = np.union1d(numbers, self.continuum.numbers)
        return numbers[np.argsort(self.freq[numbers])] if numbers.size else self.chosen[:1]


def fields_of(piece: Piece, channels: int, dtype: np.dtype) -> "_core._Piece":
    """As the extension takes a piece."""
    return (
        piece.rows.start,
        (len(piece.weights), channels, piece.weights.shape[2]),
        None if piece.data is None else flat(piece.data, dtype),
        flat(piece.weights, np.finfo(dtype).dtype),
        None if piece.flags is None else flat_flags(piece.flags),
        None if piece.unfitted is None else piece.unfitted.ravel(),
    )
