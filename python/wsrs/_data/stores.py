"""A store yields the samples of some planes, from memory, from scratch or from the files.

It does no imaging. It holds only some rows of the selection, if workers share them.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from copy import copy
from enum import Enum
from functools import partial
from itertools import chain

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.overlap import batched, overlap_ahead
from wsrs._data.reader import Read, Reader
from wsrs._data.samples import Detail, SampleCounts, Samples, added, representative_rows
from wsrs._data.scratch import Scratch
from wsrs._data.selection import MOST_READERS, PlaneKey, Selection, Span, scattered_spans
from wsrs._data.weights import Weighting, WeightSums
from wsrs._lanes import Lanes
from wsrs._operator.threads import threads_for
from wsrs._progress import report, reporting, within

#: Bytes for each row: its coordinates and baseline, a plan's copy of them, and the least that it
#: adds to the plan's index.
ROW_BYTES = 104
#: Samples that are worth a call of the reader, if they are of many bands; and rows.
_LEAST_SAMPLES, _LEAST_ROWS = 1 << 19, 1 << 13

Keys = Sequence[PlaneKey]
Batches = Generator[list[Samples], None, None]
_Use = Callable[[list[Samples]], object]


class Storage(Enum):
    MEMORY = "memory"
    #: Each band comes back whole, to be held.
    SCRATCH = "scratch"
    #: Streamed from scratch, in order of angle in the uv plane.
    WEDGES = "wedges"
    FILES = "files"


def batch_samples(room: float, each: float, samples: float) -> int:
    """How many of `samples`, of `each` bytes, to grid at once, if two batches take part of `room`.

    Larger batches cost less for each sample. But reading overlaps gridding only if there are
    several, and the gridder must transform its tiles every 256, of which each may be 3/4 full.
    """
    return int(min(room / 8 / each, max(1 << 22, samples / 180)))


class SampleStore(ABC):
    #: Whether batches come in order of their angle in the uv plane.
    is_by_angle = False

    def __init__(self, selection: Selection, keys: Keys) -> None:
        self.selection, self.keys = selection, keys
        #: Both for the planes that have any rows. The files tell them only as they are read.
        self.counts: dict[PlaneKey, SampleCounts] = {}
        self.sums: dict[PlaneKey, WeightSums] = {}

    @abstractmethod
    def batches(self, keys: Keys, size: int, detail: Detail) -> Batches:
        """Of about `size` rows times channels, and the same on every call."""

    @abstractmethod
    def size(self, keys: Keys) -> tuple[float, float]:
        """About how many rows there are, and how many rows times channels."""

    def coverage(self, keys: Keys, size: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """A few `(uvw, freq)` from all over the samples, for a stream to plan by."""
        return []

    def band(self, keys: Keys) -> "SampleStore":
        """Hands over the planes of one interval and band, for their group to change."""
        own = copy(self)
        own.keys, own.sums = keys, {}
        own.counts = {key: self.counts[key] for key in keys if key in self.counts}
        return own

    def weigh(self, weighting: Weighting, room: float) -> None:
        """From now on, the samples have their imaging weights."""
        self.visit(self.keys, room, Detail.VALUES, partial(self._weigh_batch, weighting))

    def sample_bytes(self, keys: Keys, makes_values: bool = False) -> float:
        """With its part of its row."""
        rows, samples = self.size(keys)
        each = self.selection.sample_bytes(len({key.pol for key in keys}), makes_values)
        return each + ROW_BYTES * min(1.0, rows / max(samples, 1))

    def batch_size(self, keys: Keys, room: float, makes_values: bool = False) -> tuple[int, float]:
        """The rows times channels to take at once, and their bytes."""
        each = self.sample_bytes(keys, makes_values)
        # Scratch costs little to read, so tiles are a better use of memory than large batches.
        size = batch_samples(room / (1 + self.is_by_angle), each, self.size(keys)[1])
        return size, size * each

    def visit(self, keys: Keys, room: float, detail: Detail, use: _Use) -> None:
        self.feed(self.batches(keys, self.batch_size(keys, room)[0], detail), keys, use)

    def feed(self, batches: Batches, keys: Keys, use: _Use, is_slow: bool = False) -> None:
        """Gives `use` each batch while the next is being read, and reports the progress. If it
        `is_slow`, its own reports count too.
        """
        done, total = 0.0, max(1.0, self.size(keys)[1])

        def use_and_report(batch: list[Samples]) -> None:
            nonlocal done
            later = min(1.0, done + sum(each.size for each in batch) / total)
            # In any case, so that a long transform can be cancelled.
            with reporting(within(done, later if is_slow else done)):
                use(batch)
            report(done := later)

        report(0.0)
        if isinstance(self, MemoryStore):
            deque(map(use_and_report, batches), 0)
        else:
            overlap_ahead(batches, use_and_report)

    def _weigh_batch(self, weighting: Weighting, batch: list[Samples]) -> None:
        for samples in batch:
            self.sums = added(self.sums, weighting.apply(samples))


class MemoryStore(SampleStore):
    def __init__(self, selection: Selection, keys: Keys, held: Iterable[Samples] = ()) -> None:
        super().__init__(selection, keys)
        self._held = defaultdict[tuple[int, int], list[Samples]](list)
        self.add(held)

    def add(self, batch: Iterable[Samples]) -> None:
        for samples in batch:
            self._held[samples.keys[0].coordinates].append(samples)

    def held(self, keys: Keys) -> list[Samples]:
        """Those of their intervals and bands, with every polarisation."""
        return [each for c in sorted({key.coordinates for key in keys}) for each in self._held[c]]

    def batches(self, keys: Keys, size: int, detail: Detail) -> Batches:
        wanted = set(keys)
        return ([own] for each in self.held(keys) if (own := each.only(wanted)).keys)

    def size(self, keys: Keys) -> tuple[float, float]:
        held = self.held(keys)
        return sum(len(each.uvw) for each in held), sum(each.size for each in held)

    def band(self, keys: Keys) -> SampleStore:
        own = MemoryStore(self.selection, keys, self._held.pop(keys[0].coordinates, ()))
        own.counts = super().band(keys).counts
        return own


class ScratchStore(SampleStore):
    def __init__(self, selection: Selection, keys: Keys, is_sorted: bool) -> None:
        super().__init__(selection, keys)
        self._scratch, self.is_by_angle = Scratch(selection, is_sorted), is_sorted
        self.add = self._scratch.add

    def batches(self, keys: Keys, size: int, detail: Detail) -> Batches:
        wanted = set(keys)
        for windows in self._scratch.batches(wanted, size):
            yield [self._scratch.read(parts, wanted, detail) for parts in windows]

    def size(self, keys: Keys) -> tuple[float, float]:
        segments = self._scratch.segments(set(keys))
        return sum(s.rows for s in segments), sum(s.rows * len(s.freq) for s in segments)

    def coverage(self, keys: Keys, size: int) -> list[tuple[np.ndarray, np.ndarray]]:
        return self._scratch.coverage(keys)

    def band(self, keys: Keys) -> SampleStore:
        own = super().band(keys)
        if self.is_by_angle:
            return own
        held = MemoryStore(self.selection, keys, chain(*self.batches(keys, 1 << 22, Detail.VALUES)))
        held.counts = own.counts
        return held

    def weigh(self, weighting: Weighting, room: float) -> None:
        detail = Detail.VALUES if weighting.changes_values else Detail.WEIGHTS
        for parts in chain(*self._scratch.batches(self.keys, self.batch_size(self.keys, room)[0])):
            self._weigh_batch(weighting, [samples := self._scratch.read(parts, self.keys, detail)])
            if weighting.changes_weights or weighting.changes_values:
                self._scratch.rewrite(parts, samples)
            report(0.0)  # so that it can be cancelled


class FileStore(SampleStore):
    """With a `geometry`, samples beyond its Nyquist limit are dropped."""

    def __init__(
        self, selection: Selection, keys: Keys, spans: list[Span], geometry: ImageGeometry | None
    ) -> None:
        super().__init__(selection, keys)
        self._spans, self._geometry = spans, geometry
        self._weighting: Weighting | None = None
        every = selection.spans({key.interval for key in keys})
        self._share = sum(len(rows) for _, rows in spans) / max(1, sum(len(r) for _, r in every))

    def read(
        self, keys: Keys, size: int, detail: Detail, ahead: float = 0
    ) -> Generator[Samples, None, None]:
        """From chunks of `size` rows times channels, with so many more read `ahead`."""
        counts, self.sums = defaultdict[PlaneKey, SampleCounts](SampleCounts.total), {}
        with closing(self._chunks(keys, size, detail, ahead)) as chunks:
            for found in chunks:
                for key, own in found.counts:
                    counts[key] += own
                while found.samples:
                    yield found.samples.pop(0)
        self.counts = dict(counts)

    def _chunks(
        self, keys: Keys, size: int, detail: Detail, ahead: float
    ) -> Generator[Read, None, None]:
        selection, threads = self.selection, threads_for(self.selection.settings.threads)
        datasets = {number: selection.inputs[number].dataset for number, _ in self._spans}
        parts = [
            (number, part)
            for number, rows in self._spans
            for part in datasets[number].spans(rows, datasets[number].chunk_rows(size))
        ]
        reader = Reader(selection, keys, self._geometry)
        count = int(min(threads, MOST_READERS, len(parts), ahead / size))
        if count < 2 or not all(dataset.is_seekable for dataset in datasets.values()):
            for span in self._spans:
                yield from reader.read(*span, size, detail is Detail.VALUES)
            return

        def read(part: Span) -> list[Read]:
            return list(reader.read(*part, size, detail is Detail.VALUES))

        with closing(Lanes(count, threads, reports=False).each(read, parts, count + 1)) as results:
            for found in results:
                yield from found

    def batches(self, keys: Keys, size: int, detail: Detail) -> Batches:
        # The samples that close a batch may overshoot by their own size.
        read = self.read(keys, min(size // 4, 1 << 22), detail, ahead=size // 2)
        return batched(read, lambda samples: samples.size, size * 3 // 4)

    def feed(self, batches: Batches, keys: Keys, use: _Use, is_slow: bool = False) -> None:
        def weigh_and_use(batch: list[Samples]) -> None:
            if self._weighting is not None:  # here, as the reading thread is the slower one
                self._weigh_batch(self._weighting, batch)
            use(batch)

        super().feed(batches, keys, weigh_and_use, is_slow)

    def size(self, keys: Keys) -> tuple[float, float]:
        intervals, bands = zip(*{key.coordinates for key in keys}, strict=True)
        rows, samples = self.selection.sizes[intervals, bands].sum(axis=0) * self._share
        return rows, samples

    def coverage(self, keys: Keys, size: int) -> list[tuple[np.ndarray, np.ndarray]]:
        some = FileStore(self.selection, keys, scattered_spans(self._spans), self._geometry)
        read = some.read(keys, size // 4, Detail.WEIGHTS)
        return [(representative_rows(each.uvw[each.live_rows()]), each.freq) for each in read]

    def weigh(self, weighting: Weighting, room: float) -> None:
        self._weighting = weighting


def read_store(
    selection: Selection,
    spans: list[Span],
    keys: Keys,
    geometry: ImageGeometry | None,
    storage: Storage,
    room: float,
) -> SampleStore:
    """Unless they are to stay in the files, the samples are read now, once."""
    files = FileStore(selection, keys, spans, geometry)
    if storage is Storage.FILES:
        return files
    store: MemoryStore | ScratchStore
    if storage is Storage.MEMORY:
        store, done, total = MemoryStore(selection, keys), 0, max(1.0, files.size(keys)[1])
        size = max(each.dataset.chunk_samples for each in selection.inputs)
        with closing(files.read(keys, size, Detail.VALUES, math.inf)) as read:
            for samples in read:
                store.add([samples])
                report(min(1.0, (done := done + samples.size) / total))
    else:
        store = ScratchStore(selection, keys, is_sorted=storage is Storage.WEDGES)
        # A chunk's bands share its rows, and its samples are held twice while they are dealt out.
        each = 2 * selection.sample_bytes(len(selection.settings.pols))
        channels = max(len(window.freq) for window in selection.windows)
        each += ROW_BYTES / channels
        size = batch_samples(room, each, files.size(keys)[1])
        if storage is Storage.SCRATCH:
            size = min(size, max(_LEAST_SAMPLES, _LEAST_ROWS * channels))
        read = files.read(keys, size, Detail.VALUES, ahead=room / 4 / each)
        files.feed(batched(read, lambda samples: samples.size, size * 3 // 4), keys, store.add)
    store.counts = files.counts
    return store
