"""Turns chunks of correlations into samples of the chosen polarisations, and drops bad ones.

For large files this is the slowest step of imaging. It works on pieces that stay in cache, and
looks for bad values one by one only in a piece whose sum shows that it has some.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.pointings import extra_paths, rotation_to, turned
from wsrs._data.samples import (
    LABELS,
    DropReason,
    Extent,
    SampleCounts,
    Samples,
    fringes,
    has_sane_uvw,
)
from wsrs._data.selection import Channels, Input, PlaneKey, Selection
from wsrs._files.dataset import SPEED_OF_LIGHT, Chunk, Piece, piece_slices
from wsrs._operator.blocks import baseline_numbers
from wsrs._settings.imaging import Settings
from wsrs._settings.stokes import Combination
from wsrs._settings.units import Length


class Reader:
    """Reads the samples of some images, with the files' weights, and counts them."""

    def __init__(
        self, selection: Selection, keys: Collection[PlaneKey], geometry: ImageGeometry | None
    ) -> None:
        """With a `geometry`, samples beyond its Nyquist limit are dropped."""
        self._selection, self._keys, self._geometry = selection, set(keys), geometry
        self.intervals = {key.interval for key in keys}
        self.bands, self.pols = {key.band for key in keys}, {key.pol for key in keys}
        #: Those of the selection, with only the channels and polarisations that are needed.
        self.inputs = [selection.narrowed(each, self.bands, self.pols) for each in selection.inputs]
        self.counts: dict[PlaneKey, SampleCounts] = defaultdict(SampleCounts.total)
        #: The inputs in which a value other than zero has been seen.
        self._have_values: set[int] = set()

    def read(self, number: int, rows: range, size: int, with_values: bool) -> Iterator[Samples]:
        """From `rows` of one input, at most `size` samples at once."""
        selection, each = self._selection, self.inputs[number]
        for interval, chunk in selection.chunks(each, rows, size):
            if interval in self.intervals:
                times = chunk.times() if each.dataset.has_times else np.full(len(chunk.uvw), np.nan)
                labels = np.empty(len(times), LABELS) if selection.has_labels else None
                if labels is not None:
                    labels["input"], labels["antennas"], labels["time"] = (
                        number,
                        chunk.antennas,
                        times,
                    )
                for samples, widths in self._by_band(interval, chunk, each, with_values):
                    if selection.settings.uv_range is not None:
                        self._limit_uv(samples, *selection.settings.uv_range)
                    if selection.settings.rules.uvw_metres not in (None, (0, np.inf)):
                        self._limit_uvw(samples, *selection.settings.rules.uvw_metres or ())
                    self._note_extent(number, chunk.window, samples.only(self._keys), times, widths)
                    if self._geometry is not None:
                        self._drop_beyond_nyquist(samples, self._geometry)
                    if (wanted := samples.only(self._keys)).keys:
                        yield replace(wanted, labels=labels)

    def _drop_beyond_nyquist(self, samples: Samples, geometry: ImageGeometry) -> None:
        """Drop the samples that the pixels are too large for."""
        u, v = np.abs(samples.uvw[:, 0] * geometry.dl), np.abs(samples.uvw[:, 1] * geometry.dm)
        self._drop_outside(samples, np.maximum(u, v), 0, 0.5, DropReason.BEYOND_NYQUIST)

    def _by_band(
        self, interval: int, chunk: Chunk, of: Input, with_values: bool
    ) -> Iterator[tuple[Samples, np.ndarray]]:
        """With their channels' widths."""
        channels, lost = of.windows[chunk.window], ~has_sane_uvw(chunk.uvw)
        column = of.column if with_values else None
        whole = _convert(chunk, lost, channels, column, self._selection.settings)
        uvw = np.where(lost[:, None], 0.0, chunk.uvw)
        if (rotation := rotation_to(self.inputs[0], of)) is not None:
            _rephase(whole[0], extra_paths(uvw, rotation), channels.freq)
            uvw = turned(uvw, rotation)
        bands = self._selection.bands.band_of(channels.freq)
        baselines = baseline_numbers(chunk.antennas)
        autocorrelated_rows = int(np.count_nonzero(chunk.is_autocorrelation))
        for band in np.unique(bands).tolist():
            chosen = np.flatnonzero(bands == band)
            vis, weights, not_finite = (
                each if len(chosen) == len(bands) else each.take(chosen, axis=-1) for each in whole
            )
            keys = tuple(PlaneKey(interval, band, pol) for pol in channels.combinations)
            for key, own_weights, bad in zip(keys, weights, not_finite, strict=True):
                dropped = Counter({DropReason.AUTOCORRELATION: autocorrelated_rows * len(chosen)})
                dropped[DropReason.NOT_FINITE] = int(bad.sum())
                kept = int(np.count_nonzero(own_weights > 0))
                dropped[DropReason.FLAGGED] = own_weights.size - kept - dropped.total()
                self._count(key, SampleCounts(own_weights.size, dropped))
            yield (
                Samples(keys, uvw, channels.freq[chosen], vis, weights, baselines),
                channels.widths[chosen],
            )

    def _note_extent(
        self, number: int, window: int, samples: Samples, times: np.ndarray, widths: np.ndarray
    ) -> None:
        rows = samples.live_rows()
        if not rows.any():
            return
        with np.errstate(over="ignore"):
            used = np.einsum("prc->c", samples.weights) > 0
        is_unknown = number not in self._have_values and len(samples.vis)
        if is_unknown and samples.vis.any(where=samples.weights > 0):
            self._have_values.add(number)
        extent = Extent(
            float(np.fmin.reduce(times[rows], initial=np.inf)),
            float(np.fmax.reduce(times[rows], initial=-np.inf)),
            float((samples.freq - widths / 2)[used].min()),
            float((samples.freq + widths / 2)[used].max()),
            frozenset([window]),
            number in self._have_values,
            bool(samples.uvw.any(where=rows[:, None])),
        )
        self._count(samples.keys[0], SampleCounts(0, Counter(), {number: extent}))

    def _limit_uv(self, samples: Samples, low: Length, high: Length) -> None:
        metres, reason = np.hypot(*samples.uvw[:, :2].T), DropReason.OUTSIDE_UV_RANGE
        outside = (low.in_metres & (metres < low.value)) | (high.in_metres & (metres > high.value))
        self._drop_rows(samples, outside)
        limits = 0 if low.in_metres else low.value, np.inf if high.in_metres else high.value
        self._drop_outside(samples, metres, *limits, reason)

    def _limit_uvw(self, samples: Samples, low: float, high: float) -> None:
        metres = np.sqrt(np.einsum("ra,ra->r", samples.uvw, samples.uvw))
        self._drop_rows(samples, (metres < low) | (metres > high))

    def _drop_rows(self, samples: Samples, outside: np.ndarray) -> None:
        self._count_dropped(samples, samples.weights[:, outside] > 0, DropReason.OUTSIDE_UV_RANGE)
        samples.weights[:, outside] = 0

    def _drop_outside(
        self, samples: Samples, metres: np.ndarray, low: float, high: float, reason: DropReason
    ) -> None:
        """Drop samples whose row's length in `metres` is not `low` to `high` wavelengths."""
        per_metre = samples.freq / SPEED_OF_LIGHT
        rows = np.flatnonzero((metres * per_metre.min() < low) | (metres * per_metre.max() > high))
        for part in piece_slices(len(rows), len(per_metre)):
            wavelengths = metres[rows[part], None] * per_metre
            weights = samples.weights[:, rows[part]]
            outside = ((wavelengths < low) | (wavelengths > high)) & (weights > 0)
            self._count_dropped(samples, outside, reason)
            samples.weights[:, rows[part]] = np.where(outside, 0, weights)

    def _count_dropped(self, samples: Samples, dropped: np.ndarray, reason: DropReason) -> None:
        for key, own in zip(samples.keys, dropped, strict=True):
            self._count(key, SampleCounts(0, Counter({reason: int(np.count_nonzero(own))})))

    def _count(self, key: PlaneKey, counts: SampleCounts) -> None:
        if key in self._keys:
            self.counts[key] += counts


@np.errstate(all="ignore")
def _rephase(vis: np.ndarray, paths: np.ndarray, freq: np.ndarray) -> None:
    """(pols, rows, channels), in place."""
    for rows in piece_slices(len(paths), 4 * len(freq)) if len(vis) else ():
        vis[:, rows] *= fringes(paths[rows], freq, np.empty_like(vis[0, rows]))


@np.errstate(all="ignore")
def _convert(
    chunk: Chunk, lost: np.ndarray, channels: Channels, column: str | None, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values and weights of shape (pols, rows, channels), and (pols, channels) counts of the
    unflagged samples that were not finite.
    """
    shape = (len(channels.combinations), len(chunk.uvw), len(channels.freq))
    vis = np.empty(shape if column else (0, *shape[1:]), settings.dtype)
    weights, not_finite = np.empty(shape, settings.real), np.zeros(shape[::2], np.int64)
    span = slice(int(channels.numbers[0]), int(channels.numbers[-1]) + 1)
    picked = slice(None) if span.stop - span.start == shape[2] else channels.numbers - span.start
    unwanted = chunk.is_autocorrelation | chunk.is_flagged
    for piece in chunk.pieces(column, span, settings.subtract):
        rows = piece.rows
        for pol, combination in enumerate(channels.combinations.values()):
            # An axis of one polarisation, or of none without the values.
            piece_vis, piece_weights = vis[pol : pol + 1, rows], weights[pol, rows]
            _combine_weights(piece, picked, combination, piece_weights, settings)
            piece_weights[unwanted[rows]] = 0
            if piece.data is not None:
                _combine_values(piece.data, picked, combination, piece_vis[0])
            total = np.einsum("prc->", piece_vis.view(weights.dtype))
            if not np.isfinite(total + np.einsum("rc->", piece_weights)) or lost[rows].any():
                bad = ~(np.isfinite(piece_vis).all(axis=0) & np.isfinite(piece_weights))
                bad |= lost[rows, None]
                not_finite[pol] += np.count_nonzero(bad & (piece_weights != 0), axis=0)
                piece_vis[:, bad] = piece_weights[bad] = 0
    return vis, weights, not_finite


def _combine_values(
    data: np.ndarray, picked: slice | np.ndarray, combination: Combination, vis: np.ndarray
) -> None:
    first = data[:, picked, combination.first]
    if combination.second is None:
        vis[...] = first
    else:
        second = data[:, picked, combination.second]
        (np.add if combination.sign > 0 else np.subtract)(first, second, out=vis, dtype=vis.dtype)
        if combination.factor.imag:
            vis *= combination.factor
        else:  # several times quicker than a complex product
            parts = vis.view(vis.real.dtype)
            parts *= combination.factor.real


def _combine_weights(
    piece: Piece,
    picked: slice | np.ndarray,
    combination: Combination,
    weights: np.ndarray,
    settings: Settings,
) -> None:
    """The weight is 0 under a flag, and NaN if a hand's is not finite."""
    hands = combination.hands
    weighted = picked if piece.weights.shape[1] > 1 else slice(None)
    stored = [piece.weights[:, weighted, hand].astype(weights.dtype) for hand in hands]
    if combination.second is None:
        weights[...] = stored[0]
        flagged = stored[0] <= 0
    else:
        # 4 / (1/w₁ + 1/w₂), in a form that cannot overflow and gives NaN for an infinite weight.
        low, high = np.minimum(*stored), np.maximum(*stored)
        flagged = (stored[0] <= 0) | (stored[1] <= 0)
        # The 4 is 1 where the hands are summed, and not averaged.
        gain = abs(combination.factor) ** -2
        total = high if settings.rules.weight_of_lighter_hand else low + high
        np.multiply(gain * low, high / total, out=weights)
    if piece.flags is not None:
        for hand in hands:
            flagged = flagged | piece.flags[:, picked, hand]
    if flagged.any():
        # Clearing the bits has no branch to mispredict, and works on NaN too.
        bits = weights.view(f"i{weights.itemsize}")
        bits &= flagged.view(np.int8) - np.int8(1)
