"""Turns chunks of correlations into samples of the chosen polarisations, and drops bad ones."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wsrs import ImageGeometry, _core
from wsrs._data.bands import channel_edges
from wsrs._data.inputs import Channels
from wsrs._data.pointings import extra_paths, rotation_to, turned
from wsrs._data.row_spectra import fields_of
from wsrs._data.samples import (
    DropReason,
    Extent,
    SampleCounts,
    Samples,
    fringes,
    has_sane_uvw,
    labels_of,
)
from wsrs._data.selection import PlaneKey, Selection
from wsrs._files.dataset import SPEED_OF_LIGHT, Chunk, piece_slices
from wsrs._operator.arrays import flat
from wsrs._operator.blocks import baseline_numbers

#: A row's faults, as `rust/wsrs-imaging/src/samples/stokes.rs` knows them.
_UNWANTED, _UVW_NOT_FINITE, _OUTSIDE_UV_RANGE = np.uint8(1), np.uint8(2), np.uint8(4)
#: What a converter's tally counts, after the samples that are used.
_TALLIED = (
    DropReason.NOT_FINITE,
    DropReason.OUTSIDE_UV_RANGE,
    DropReason.NO_CONTINUUM,
    DropReason.BEYOND_NYQUIST,
)


class _Dealt(NamedTuple):
    """A window's chosen channels, band after band."""

    channels: Channels
    #: Each band's frequencies.
    bands: dict[int, np.ndarray]


@dataclass
class Read:
    """What a chunk gave."""

    samples: list[Samples] = field(default_factory=list)
    counts: list[tuple[PlaneKey, SampleCounts]] = field(default_factory=list)


class Reader:
    """Reads the samples of some planes, with the files' weights. Threads may share it."""

    def __init__(
        self, selection: Selection, keys: Collection[PlaneKey], geometry: ImageGeometry | None
    ) -> None:
        """With a `geometry`, samples beyond its Nyquist limit are dropped."""
        self._selection, self._settings, self._keys = selection, selection.settings, set(keys)
        self._pixel = (geometry.dl, geometry.dm) if geometry else (0.0, 0.0)
        self._intervals = {key.interval for key in keys}
        bands, pols = {key.band for key in keys}, {key.pol for key in keys}
        #: Those of the selection, with only the channels and polarisations that are needed.
        self._inputs = [selection.narrowed(each, bands, pols) for each in selection.inputs]
        self._windows = [{k: self._deal(c) for k, c in i.windows.items()} for i in self._inputs]

    def read(self, number: int, rows: range, size: int, with_values: bool) -> Iterator[Read]:
        """From `rows` of one input, in chunks of at most `size` samples."""
        for interval, chunk in self._selection.chunks(self._inputs[number], rows, size):
            if interval in self._intervals:
                yield self._by_band(number, interval, chunk, with_values)

    def _deal(self, channels: Channels) -> _Dealt:
        bands = channels.among(self._selection.bands)
        channels = channels.take(order := np.argsort(bands, kind="stable"))
        numbers, starts = np.unique(bands[order], return_index=True)
        parts = np.split(channels.freq, starts[1:])
        return _Dealt(channels, dict(zip(numbers.tolist(), parts, strict=True)))

    def _by_band(self, number: int, interval: int, chunk: Chunk, with_values: bool) -> Read:
        of, dealt, rows = self._inputs[number], self._windows[number][chunk.window], len(chunk.uvw)
        times = chunk.times() if of.dataset.has_times else np.full(rows, np.nan)
        uvw, paths, labels, dopplers = chunk.uvw, None, None, np.ones(1)
        if (spectra := dealt.channels.spectra) is not None:
            uvw = uvw / (dopplers := spectra.doppler.at(times))[:, None]
        if (lost := ~has_sane_uvw(uvw)).any():
            uvw = np.where(lost[:, None], 0.0, uvw)
        if (rotation := rotation_to(self._inputs[0], of)) is not None:
            paths, uvw = extra_paths(uvw, rotation), turned(uvw, rotation)
        if self._selection.has_labels:
            labels = labels_of(number, chunk, times)
        faults = _UNWANTED * (chunk.is_autocorrelation | chunk.is_flagged) + _UVW_NOT_FINITE * lost
        faults += _OUTSIDE_UV_RANGE * self._are_outside(uvw := np.ascontiguousarray(uvw), dopplers)
        facts = [uvw.ravel(), flat(times, np.dtype(float)), faults]
        column = of.column if with_values else None
        hands = list(
            map(of.dataset.windows[chunk.window].correlations.index, self._selection.hands)
        )
        vis, weights, tallies = self._convert(chunk, facts, dopplers, dealt, column, hands)

        baselines, pols = baseline_numbers(chunk.antennas), dealt.channels.combinations
        autocorrelated, end, found = int(np.count_nonzero(chunk.is_autocorrelation)), 0, Read()
        for band, freq in dealt.bands.items():
            keys = tuple(PlaneKey(interval, band, pol) for pol in pols)
            for key, (counts, (first, last, low, high), has) in zip(keys, tallies, strict=False):
                used, dropped = _used_and_dropped(
                    counts, rows * len(freq), autocorrelated * len(freq)
                )
                extents = {number: Extent(first, last, low, high, frozenset([chunk.window]), *has)}
                if key in self._keys:
                    has_extent = used or dropped[DropReason.BEYOND_NYQUIST]
                    counted = SampleCounts(rows * len(freq), dropped, extents if has_extent else {})
                    found.counts.append((key, counted))
            start, end = end, end + rows * len(freq)
            own_vis, own_weights = (
                each[planes * start : planes * end].reshape(-1, rows, len(freq))
                for each, planes in ((vis, len(hands or pols)), (weights, len(pols)))
            )
            if paths is not None:
                _rephase(own_vis, paths, freq)
            samples = Samples(keys, uvw, freq, own_vis, own_weights, baselines, labels, bool(hands))
            if (wanted := samples.only(self._keys)).keys:
                found.samples.append(wanted)
        return found

    def _are_outside(self, uvw: np.ndarray, dopplers: np.ndarray) -> np.ndarray:
        """Of the limits that are in metres."""
        outside = np.zeros(len(uvw), bool)
        if self._settings.uv_range is not None:
            (low, high), metres = self._settings.uv_range, np.hypot(*uvw[:, :2].T) * dopplers
            outside |= low.in_metres & (metres < low.value)
            outside |= high.in_metres & (metres > high.value)
        if (limits := self._settings.rules.uvw_metres) and limits != (0, np.inf):
            metres = np.sqrt(np.einsum("ra,ra->r", uvw, uvw)) * dopplers
            outside |= (metres < limits[0]) | (metres > limits[1])
        return outside

    @np.errstate(all="ignore")
    def _convert(
        self,
        chunk: Chunk,
        facts: list[np.ndarray],
        dopplers: np.ndarray,
        dealt: _Dealt,
        column: str | None,
        hands: list[int],
    ) -> tuple[np.ndarray, np.ndarray, Iterator[tuple[list[int], list[float], list[bool]]]]:
        """The values and weights, band after band, and the tally of each band's polarisations."""
        settings, channels, wavelengths = self._settings, dealt.channels, (0.0, np.inf)
        minus = settings.subtract
        if settings.uv_range is not None:
            low, high = settings.uv_range
            wavelengths = (
                0 if low.in_metres else low.value,
                np.inf if high.in_metres else high.value,
            )
        freq, combinations = channels.freq, list(channels.combinations.values())
        edges = channel_edges(freq, channels.widths)
        if channels.spectra is None:
            span = slice(int(channels.numbers.min()), int(channels.numbers.max()) + 1)
            places, pieces = channels.numbers - span.start, chunk.pieces(column, span, minus)
        else:  # its pieces have only these channels, and only the correlations that are needed
            needed = sorted({*hands, *(hand for each in combinations for hand in each.hands)})
            combinations = [each.among(needed) for each in combinations]
            places, hands = np.arange(len(freq)), list(map(needed.index, hands))
            pieces = channels.spectra.pieces(
                chunk, dopplers, (column, minus), edges, needed, settings.dtype
            )
        columns = places, freq / SPEED_OF_LIGHT, *(edges * channels.doppler).T
        converter = _core.Converter(
            [(*each[:3], (each.factor.real, each.factor.imag)) for each in combinations],
            hands,
            list(zip(*(each.tolist() for each in columns), strict=True)),
            list(map(len, dealt.bands.values())),
            settings.rules.weight_of_lighter_hand,
            wavelengths,
            self._pixel,
        )
        size, pols, real = len(chunk.uvw) * len(freq), len(channels.combinations), settings.real
        values = size * (len(hands) or pols) if column else 0
        out = [np.empty(values, settings.dtype), np.empty(size * pols, real)]
        for piece in pieces:
            converter.convert(facts, fields_of(piece, int(places.max()) + 1, settings.dtype), out)
        return out[0], out[1], iter(converter.tallies)


def _used_and_dropped(
    tally: list[int], read: int, autocorrelations: int
) -> tuple[int, Counter[DropReason]]:
    dropped = Counter(dict(zip(_TALLIED, tally[1:], strict=True)))
    dropped[DropReason.AUTOCORRELATION] = autocorrelations
    dropped[DropReason.FLAGGED] = read - sum(tally) - autocorrelations
    return tally[0], +dropped


@np.errstate(all="ignore")
def _rephase(vis: np.ndarray, paths: np.ndarray, freq: np.ndarray) -> None:
    """(pols, rows, channels), in place."""
    for rows in piece_slices(len(paths), 4 * len(freq)) if len(vis) else ():
        vis[:, rows] *= fringes(paths[rows], freq, np.empty_like(vis[0, rows]))
