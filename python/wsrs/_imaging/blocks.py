"""Turns chunks of correlations into blocks of the chosen polarisations, ready for a plan.

This is the only pass over the raw data, and for large files the slowest step of imaging. It
works on pieces that stay in cache, and looks for bad values one by one only in a piece whose
sum shows that it has some.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from wsrs._files.dataset import SPEED_OF_LIGHT, Chunk, Piece, piece_slices
from wsrs._imaging.quantities import Length
from wsrs._imaging.selection import Channels, Selection, Source
from wsrs._imaging.stokes import Recipe

#: Metres. Longer than any baseline in the solar system, and safe to square.
_LONGEST_BASELINE = 1e15
_TELLING_ROWS = 256


class Fate(Enum):
    """What became of a sample: one row, channel and chosen polarisation."""

    READ = "read"
    AUTOCORRELATION = "autocorrelations"
    FLAGGED = "flagged or with weight <= 0"
    NOT_FINITE = "not finite"
    OUTSIDE_UV_RANGE = "outside --uv-range"
    BEYOND_NYQUIST = "beyond the pixel size's Nyquist limit"


Tally = Counter[Fate]


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that share their channels and their output plane. Every value is finite."""

    plane: int
    #: (rows, 3) in metres.
    uvw: np.ndarray
    freq: np.ndarray
    #: (pols, rows, channels).
    vis: np.ndarray
    #: Like `vis`, and zero for samples that are dropped.
    weights: np.ndarray

    def live_rows(self) -> np.ndarray:
        """Which rows have any weight."""
        with np.errstate(over="ignore"):
            return np.asarray((np.einsum("prc->r", self.weights)) > 0)

    def dead_row_flags(self) -> np.ndarray | None:
        """For a plan: they keep dropped rows, whose coordinates may be wild, out of its range."""
        live = self.live_rows()
        return None if live.all() else ~live[:, None]

    def parts(self) -> list[slice]:
        """Runs of rows that fit in cache."""
        return piece_slices(len(self.uvw), 4 * len(self.freq))

    def drop_outside(self, metres: np.ndarray, low: float, high: float) -> int:
        """Drop samples whose row's length in `metres` is not `low` to `high` wavelengths."""
        per_metre = self.freq / SPEED_OF_LIGHT
        rows = np.flatnonzero((metres * per_metre.min() < low) | (metres * per_metre.max() > high))
        dropped = 0
        for part in piece_slices(len(rows), len(per_metre)):
            wavelengths = metres[rows[part], None] * per_metre
            weights = self.weights[:, rows[part]]
            outside = ((wavelengths < low) | (wavelengths > high)) & (weights > 0)
            dropped += int(np.count_nonzero(outside))
            self.weights[:, rows[part]] = np.where(outside, 0, weights)
        return dropped


def has_sane_uvw(uvw: np.ndarray) -> np.ndarray:
    return np.asarray((np.abs(uvw) < _LONGEST_BASELINE).all(axis=1))


def telling_rows(uvw: np.ndarray) -> np.ndarray:
    """A few hundred rows at most, among them those that reach furthest along each axis."""
    if len(uvw) <= _TELLING_ROWS:
        return uvw
    chosen = np.random.default_rng(0).integers(len(uvw), size=_TELLING_ROWS)
    return uvw[np.r_[chosen, np.abs(uvw).argmax(axis=0)]]


def read_blocks(
    selection: Selection,
    source: Source,
    tally: Tally,
    rows: range | None = None,
    *,
    samples: int = 1 << 22,
    with_data: bool = True,
) -> Iterator[Block]:
    """The selected samples in `rows` of one file, with the file's weights. Adds to `tally`.

    Without the data, the blocks' `vis` has no polarisations.
    """
    options, column = selection.options, source.column if with_data else None
    for chunk in source.dataset.chunks(rows, samples=samples):
        if chunk.field == source.field.number and chunk.window in source.windows:
            block = _convert(chunk, source.windows[chunk.window], column, options.dtype, tally)
            if options.uv_range is not None:
                tally[Fate.OUTSIDE_UV_RANGE] += _limit_uv(block, *options.uv_range)
            yield from _split(block, selection.band.plane_of(block.freq))


@np.errstate(all="ignore")
def _convert(
    chunk: Chunk, channels: Channels, column: str | None, dtype: np.dtype, tally: Tally
) -> Block:
    shape = (len(channels.recipes), len(chunk.uvw), len(channels.freq))
    vis = np.empty(shape if column else (0, *shape[1:]), dtype)
    weights = np.empty(shape, np.finfo(dtype).dtype)
    span = slice(int(channels.numbers[0]), int(channels.numbers[-1]) + 1)
    picked = slice(None) if span.stop - span.start == shape[2] else channels.numbers - span.start
    unwanted = chunk.is_autocorrelation | chunk.is_flagged
    lost = ~has_sane_uvw(chunk.uvw)
    not_finite = kept = 0
    for piece in chunk.pieces(column, span):
        rows = piece.rows
        for pol, recipe in enumerate(channels.recipes):
            # An axis of one polarisation, or of none without the data.
            piece_vis, piece_weights = vis[pol : pol + 1, rows], weights[pol, rows]
            if recipe is None:
                piece_vis[...] = piece_weights[...] = 0
                continue
            _combine_weights(piece, picked, recipe, piece_weights)
            piece_weights[unwanted[rows]] = 0
            if piece.data is not None:
                _combine_values(piece.data, picked, recipe, piece_vis[0])
            total = np.einsum("prc->", piece_vis.view(weights.dtype))
            if not np.isfinite(total + np.einsum("rc->", piece_weights)) or lost[rows].any():
                bad = ~(np.isfinite(piece_vis).all(axis=0) & np.isfinite(piece_weights))
                bad |= lost[rows, None]
                not_finite += int(np.count_nonzero(piece_weights[bad]))
                piece_vis[:, bad] = piece_weights[bad] = 0
            kept += int(np.count_nonzero(piece_weights > 0))

    per_row = shape[2] * sum(recipe is not None for recipe in channels.recipes)
    autocorrelations = int(chunk.is_autocorrelation.sum()) * per_row
    tally[Fate.READ] += shape[1] * per_row
    tally[Fate.AUTOCORRELATION] += autocorrelations
    tally[Fate.NOT_FINITE] += not_finite
    tally[Fate.FLAGGED] += shape[1] * per_row - autocorrelations - not_finite - kept
    return Block(0, np.where(lost[:, None], 0.0, chunk.uvw), channels.freq, vis, weights)


def _combine_values(
    data: np.ndarray, picked: slice | np.ndarray, recipe: Recipe, vis: np.ndarray
) -> None:
    first = data[:, picked, recipe.first]
    if recipe.second is None:
        vis[...] = first
    else:
        second = data[:, picked, recipe.second]
        (np.add if recipe.sign > 0 else np.subtract)(first, second, out=vis, dtype=vis.dtype)
        if recipe.factor.imag:
            vis *= recipe.factor
        else:  # several times quicker than a complex product
            parts = vis.view(vis.real.dtype)
            parts *= recipe.factor.real


def _combine_weights(
    piece: Piece, picked: slice | np.ndarray, recipe: Recipe, weights: np.ndarray
) -> None:
    """The weight is 0 under a flag, and NaN if a hand's is not finite."""
    hands = [recipe.first] if recipe.second is None else [recipe.first, recipe.second]
    weighted = picked if piece.weights.shape[1] > 1 else slice(None)
    stored = [piece.weights[:, weighted, hand].astype(weights.dtype) for hand in hands]
    if recipe.second is None:
        weights[...] = stored[0]
        flagged = stored[0] <= 0
    else:
        # 4 / (1/w₁ + 1/w₂), in a form that cannot overflow and gives NaN for an infinite weight.
        low, high = np.minimum(*stored), np.maximum(*stored)
        flagged = (stored[0] <= 0) | (stored[1] <= 0)
        np.multiply(4 * low, high / (low + high), out=weights)
    if piece.flags is not None:
        for hand in hands:
            flagged = flagged | piece.flags[:, picked, hand]
    if flagged.any():
        # Clearing the bits has no branch to mispredict, and works on NaN too.
        bits = weights.view(f"i{weights.itemsize}")
        bits &= flagged.view(np.int8) - np.int8(1)


def _limit_uv(block: Block, low: Length, high: Length) -> int:
    metres = np.hypot(block.uvw[:, 0], block.uvw[:, 1])
    outside = (low.in_metres & (metres < low.value)) | (high.in_metres & (metres > high.value))
    dropped = int(np.count_nonzero(block.weights[:, outside]))
    block.weights[:, outside] = 0
    return dropped + block.drop_outside(
        metres, 0 if low.in_metres else low.value, np.inf if high.in_metres else high.value
    )


def _split(block: Block, planes: np.ndarray) -> Iterator[Block]:
    if (planes == planes[0]).all():
        yield replace(block, plane=int(planes[0]))
        return
    for plane in np.unique(planes):
        channels = np.flatnonzero(planes == plane)
        vis, weights = (array.take(channels, axis=2) for array in (block.vis, block.weights))
        yield Block(int(plane), block.uvw, block.freq[channels], vis, weights)
