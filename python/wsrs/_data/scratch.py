"""Keeps samples on disk, in an order that lets the gridder work in little memory.

In a file's order, every batch crosses the whole uv plane, and so needs tiles everywhere. Here
each run of rows is sorted by its angle in that plane. Read back wedge by wedge, the samples need
only one wedge's tiles at a time. Samples that will be held in memory are not sorted.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import reduce
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from wsrs._data.samples import LABELS, Detail, Samples, representative_rows
from wsrs._data.selection import PlaneKey, Selection
from wsrs._files.temporary import ScratchFile

_WEDGES = 64
#: Enough sets of representative rows to show the coverage.
_COVERAGE_SETS = 32


class Segment(NamedTuple):
    """One `Samples` in the file."""

    keys: tuple[PlaneKey, ...]
    freq: np.ndarray
    rows: int
    #: Where its uvw, baselines and any labels begin; and its weights, key by key, then its values.
    uvw_offset: int
    offset: int
    #: The first row of each wedge, and then the number of rows.
    starts: np.ndarray
    #: If it is sorted, some rows that show its extent.
    some_uvw: np.ndarray


#: A segment's rows from the first number to the second.
Part = tuple[Segment, int, int]


class Scratch:
    def __init__(self, selection: Selection, is_sorted: bool) -> None:
        self._file, self._size = ScratchFile(selection.settings.temp_dir), 0
        self._settings, self._has_labels = selection.settings, selection.has_labels
        self.is_sorted, self._hands = is_sorted, len(selection.hands)
        self._segments: dict[tuple[int, int], list[Segment]] = defaultdict(list)
        self._frequencies: dict[bytes, np.ndarray] = {}

    def add(self, batch: Iterable[Samples]) -> None:
        for _, bands in groupby(batch, lambda samples: id(samples.uvw)):
            self._add_rows(list(bands))

    def _add_rows(self, bands: Sequence[Samples]) -> None:
        """They share their rows, which are written once."""
        uvw, labels, uvw_offset, some = bands[0].uvw, bands[0].labels, self._size, np.empty(0)
        order, starts = np.arange(len(uvw)), np.array([0, len(uvw)])
        if self.is_sorted:  # and then rows without weight are left out
            live = np.flatnonzero(reduce(np.logical_or, map(Samples.live_rows, bands)))
            # A sample and its Hermitian twin share their tiles, so angles count modulo π.
            angles = np.arctan2(uvw[live, 1], uvw[live, 0])
            wedges = (np.floor(angles * (_WEDGES / math.pi)) % _WEDGES).astype(np.uint8)
            order = live[np.argsort(wedges, kind="stable")]
            uvw, starts = uvw[order], np.r_[0, np.cumsum(np.bincount(wedges, minlength=_WEDGES))]
            some = representative_rows(uvw)
        self._append(uvw)
        for column in bands[0].baselines, labels:
            if column is not None:
                self._append(column[order])
        for samples in bands if order.size else ():
            freq = self._frequencies.setdefault(samples.freq.tobytes(), samples.freq)
            segment = Segment(samples.keys, freq, len(uvw), uvw_offset, self._size, starts, some)
            self._segments[samples.keys[0].coordinates].append(segment)
            for array, rows in product((*samples.weights, *samples.vis), samples.pieces()):
                self._append(array.take(order[rows], axis=0) if self.is_sorted else array[rows])

    def segments(self, keys: Collection[PlaneKey]) -> list[Segment]:
        nearby = (self._segments.get(c, []) for c in sorted({key.coordinates for key in keys}))
        return [each for some in nearby for each in some if not set(each.keys).isdisjoint(keys)]

    def coverage(self, keys: Collection[PlaneKey]) -> list[tuple[np.ndarray, np.ndarray]]:
        """A few `(uvw, freq)` that show the extent of some sorted samples."""
        pairs = []
        for same in _by_window([(each, 0, each.rows) for each in self.segments(keys)]):
            sets = min(len(same), _COVERAGE_SETS)
            for first in range(sets):
                uvw = np.concatenate([segment.some_uvw for segment, *_ in same[first::sets]])
                pairs.append((representative_rows(uvw), same[0][0].freq))
        return pairs

    def batches(self, keys: Collection[PlaneKey], size: int) -> Iterator[list[list[Part]]]:
        """Wedge by wedge, at most about `size` samples at a time, and within that by window."""
        segments = self.segments(keys)
        ends = np.sum([each.starts * len(each.freq) for each in segments] or [[0]], axis=0)
        first = 0
        while first < len(ends) - 1:
            stop = max(first + 1, int(np.searchsorted(ends, ends[first] + size, "right")) - 1)
            batch: list[Part] = []
            total = 0
            for segment in segments:
                step, end = max(1, size // len(segment.freq)), segment.starts[stop]
                for row in range(segment.starts[first], end, step):
                    count = (min(row + step, end) - row) * len(segment.freq)
                    if batch and total + count > size:
                        yield _by_window(batch)
                        batch, total = [], 0
                    batch.append((segment, row, min(row + step, end)))
                    total += count
            if batch:
                yield _by_window(batch)
            first = stop

    def read(self, parts: Sequence[Part], keys: Collection[PlaneKey], detail: Detail) -> Samples:
        """Rows of one window, joined."""
        own, freq = tuple(key for key in parts[0][0].keys if key in keys), parts[0][0].freq
        shape = sum(stop - first for _, first, stop in parts), len(freq)
        values = (self._hands or len(own)) * (detail >= Detail.VALUES)
        samples = Samples(
            own,
            np.empty((shape[0], 3)),
            freq,
            np.empty((values, *shape), self._settings.dtype),
            np.empty((len(own) * (detail >= Detail.WEIGHTS), *shape), self._settings.real),
            np.empty(shape[0], np.uint32),
            np.empty(shape[0], LABELS) if self._has_labels else None,
            bool(self._hands),
        )
        for offset, array in self._places(parts, samples, with_rows=True):
            self._file.read(offset, array)
        return samples

    def rewrite(self, parts: Sequence[Part], samples: Samples) -> None:
        """The weights and any values, where `read` found them."""
        for offset, array in self._places(parts, samples, with_rows=False):
            self._file.write(offset, array)

    def _places(
        self, parts: Sequence[Part], samples: Samples, with_rows: bool
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each offset in the file, and the part of `samples` that belongs there."""
        done, row_bytes = 0, len(samples.freq) * self._settings.real.itemsize
        for segment, first, stop in parts:
            rows = slice(done, done := done + stop - first)
            if with_rows:
                start = segment.uvw_offset
                for column in samples.uvw, samples.baselines, samples.labels:
                    if column is not None:
                        yield start + column.strides[0] * first, column[rows]
                        start += column.strides[0] * segment.rows
            planes = [segment.keys.index(key) for key in samples.keys]
            for plane, weights in zip(planes, samples.weights, strict=False):
                yield segment.offset + (plane * segment.rows + first) * row_bytes, weights[rows]
            # They follow all the weights, and are twice their size.
            for plane, vis in zip(range(self._hands) or planes, samples.vis, strict=False):
                row = len(segment.keys) * segment.rows + 2 * (plane * segment.rows + first)
                yield segment.offset + row * row_bytes, vis[rows]

    def _append(self, array: np.ndarray) -> None:
        self._file.write(self._size, array)
        self._size += array.nbytes


def _by_window(parts: Sequence[Part]) -> list[list[Part]]:
    windows = defaultdict(list)
    for part in parts:
        windows[id(part[0].freq), part[0].keys].append(part)
    return list(windows.values())
