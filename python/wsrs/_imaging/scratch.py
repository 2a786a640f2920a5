"""Keeps samples on disk, in an order that lets the gridder work in little memory.

In a file's order, every batch crosses the whole uv plane, and so needs tiles everywhere. Here
each run of rows is sorted by its angle in that plane. Read back wedge by wedge, the samples need
only one wedge's tiles at a time.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wsrs._files.temporary import ScratchFile
from wsrs._imaging.options import Options
from wsrs._imaging.samples import Samples, telling_rows
from wsrs._imaging.selection import ImageKey

_WEDGES = 64
_UVW_BYTES = 24
#: Enough sets of telling rows to show the coverage.
_TELLING_SETS = 32


@dataclass(frozen=True, eq=False)
class Segment:
    """One `Samples` in the file: uvw, then each key's weights, then each key's values."""

    keys: tuple[ImageKey, ...]
    freq: np.ndarray
    offset: int
    #: The first row of each wedge, and then the number of rows.
    starts: np.ndarray
    telling_uvw: np.ndarray

    @property
    def rows(self) -> int:
        return int(self.starts[-1])


Rows = tuple[Segment, int, int]


class Scratch:
    def __init__(self, options: Options) -> None:
        self._file, self._size = ScratchFile(options.temp_dir), 0
        self._real, self._complex = options.real, options.dtype
        self._segments: dict[tuple[int, int], list[Segment]] = defaultdict(list)
        self._frequencies: dict[bytes, np.ndarray] = {}

    def add(self, samples: Samples) -> None:
        """Rows without weight are left out."""
        live = np.flatnonzero(samples.live_rows())
        if not live.size:
            return
        # A sample and its Hermitian twin share their tiles, so angles count modulo π.
        angles = np.arctan2(samples.uvw[live, 1], samples.uvw[live, 0])
        wedges = (np.floor(angles * (_WEDGES / math.pi)) % _WEDGES).astype(np.uint8)
        order = live[np.argsort(wedges, kind="stable")]
        uvw = samples.uvw[order]
        segment = Segment(
            samples.keys,
            self._frequencies.setdefault(samples.freq.tobytes(), samples.freq),
            self._size,
            np.r_[0, np.cumsum(np.bincount(wedges, minlength=_WEDGES))],
            telling_rows(uvw),
        )
        self._append(uvw)
        for array in *samples.weights, *samples.vis:
            for rows in samples.pieces():
                self._append(array.take(order[rows], axis=0))
        self._segments[samples.keys[0].coordinates].append(segment)

    def segments(self, keys: Collection[ImageKey]) -> list[Segment]:
        nearby = (self._segments.get(c, []) for c in sorted({key.coordinates for key in keys}))
        return [each for some in nearby for each in some if not set(each.keys).isdisjoint(keys)]

    def size(self, key: ImageKey) -> int:
        """In samples."""
        return sum(segment.rows * len(segment.freq) for segment in self.segments([key]))

    def coverage(self, key: ImageKey) -> list[tuple[np.ndarray, np.ndarray]]:
        """A few `(uvw, freq)` that show the extent of one image's samples."""
        pairs = []
        for same in _by_window([(each, 0, each.rows) for each in self.segments([key])]):
            sets = min(len(same), _TELLING_SETS)
            for first in range(sets):
                uvw = np.concatenate([segment.telling_uvw for segment, *_ in same[first::sets]])
                pairs.append((telling_rows(uvw), same[0][0].freq))
        return pairs

    def as_stored(
        self, keys: Collection[ImageKey], size: int, *, values: bool
    ) -> Generator[tuple[Rows, Samples], None, None]:
        """About `size` samples at a time, with the place to `rewrite` them in."""
        for segment in self.segments(keys):
            own = [key for key in segment.keys if key in keys]
            for rows in _cut(segment, 0, segment.rows, size):
                yield rows, self._read([rows], own, weights=True, values=values)

    def rewrite(self, rows: Rows, samples: Samples, *, values: bool) -> None:
        for place, key in enumerate(samples.keys):
            self._file.write(self._offset(rows, key, is_values=False), samples.weights[place])
            if values:
                self._file.write(self._offset(rows, key, is_values=True), samples.vis[place])

    def by_wedge(
        self, key: ImageKey, size: int, *, weights: bool = True, values: bool = True
    ) -> Generator[list[Samples], None, None]:
        """Batches of one image's samples, of at most about `size`, the same on every call."""
        for batch in self._batches(self.segments([key]), size):
            yield [
                self._read(same, [key], weights=weights, values=values)
                for same in _by_window(batch)
            ]

    def _batches(self, segments: Sequence[Segment], size: int) -> Iterator[list[Rows]]:
        ends = sum((each.starts * len(each.freq) for each in segments), np.zeros(_WEDGES + 1, int))
        first = 0
        while first < _WEDGES:
            stop = max(first + 1, int(np.searchsorted(ends, ends[first] + size, "right")) - 1)
            batch: list[Rows] = []
            total = 0
            for segment in segments:
                for rows in _cut(segment, segment.starts[first], segment.starts[stop], size):
                    count = (rows[2] - rows[1]) * len(segment.freq)
                    if batch and total + count > size:
                        yield batch
                        batch, total = [], 0
                    batch.append(rows)
                    total += count
            if batch:
                yield batch
            first = stop

    def _read(
        self, parts: Sequence[Rows], keys: Sequence[ImageKey], *, weights: bool, values: bool
    ) -> Samples:
        """Rows of one window, joined."""
        freq, count = parts[0][0].freq, sum(stop - first for _, first, stop in parts)
        samples = Samples(
            tuple(keys),
            np.empty((count, 3)),
            freq,
            np.empty((len(keys) * values, count, len(freq)), self._complex),
            np.empty((len(keys) * weights, count, len(freq)), self._real),
        )
        done = 0
        for rows in parts:
            segment, first, stop = rows
            place = slice(done, done := done + stop - first)
            self._file.read(segment.offset + first * _UVW_BYTES, samples.uvw[place])
            for is_values, arrays in (False, samples.weights), (True, samples.vis):
                for key, array in zip(keys, arrays, strict=False):
                    self._file.read(self._offset(rows, key, is_values=is_values), array[place])
        return samples

    def _offset(self, rows: Rows, key: ImageKey, *, is_values: bool) -> int:
        segment, first, _ = rows
        row = segment.keys.index(key) * segment.rows + first
        if is_values:  # which follow all the weights, and are twice their size
            row = len(segment.keys) * segment.rows + 2 * row
        row_bytes = len(segment.freq) * self._real.itemsize
        return segment.offset + segment.rows * _UVW_BYTES + row * row_bytes

    def _append(self, array: np.ndarray) -> None:
        self._file.write(self._size, array)
        self._size += array.nbytes


def _cut(segment: Segment, first: int, stop: int, size: int) -> list[Rows]:
    step = max(1, size // len(segment.freq))
    return [(segment, row, min(row + step, stop)) for row in range(first, stop, step)]


def _by_window(parts: Sequence[Rows]) -> list[list[Rows]]:
    windows = defaultdict(list)
    for rows in parts:
        windows[id(rows[0].freq)].append(rows)
    return list(windows.values())
