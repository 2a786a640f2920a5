"""The partitions that hold only a batch of samples at a time: from the files, or from scratch."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial

import numpy as np

from wsrs._files.temporary import ScratchFile, page_out
from wsrs._imaging.beam import with_spacings
from wsrs._imaging.budget import ROW_BYTES, batch_samples, sample_bytes
from wsrs._imaging.options import Options
from wsrs._imaging.overlap import batched, overlap_ahead
from wsrs._imaging.partition import (
    Counts,
    Gridded,
    KeepingPartition,
    Partition,
    Setup,
    Totals,
    Use,
)
from wsrs._imaging.psf import Kind, values_of, weights_of
from wsrs._imaging.reader import Reader
from wsrs._imaging.samples import Samples, telling_rows
from wsrs._imaging.scratch import Scratch
from wsrs._imaging.selection import ImageKey, Selection, Span, scattered_spans
from wsrs._imaging.weights import Weighting
from wsrs._operator.blocks import Coordinates, Weights, read_block
from wsrs._operator.chunked import LabelledChunk, Prediction, Summation
from wsrs._operator.stream import Stream
from wsrs._progress import report, reporting, step, within

Coverage = list[tuple[np.ndarray, np.ndarray]]

#: Of a gridding pass's progress; the rest is for the last transforms.
_READING_FRACTION = 0.85
#: Seconds in `normal`, with the scratch files in the system's cache.
_FOR_A_SAMPLE_ON_DISK = 1e-8


class FilePartition(Partition):
    """Reads the files in every call, and makes several images side by side."""

    def images(
        self, setup: Setup, weighting: Weighting, keys: Sequence[ImageKey], kinds: Sequence[Kind]
    ) -> Totals[Gridded]:
        reader, options = Reader(self.selection, keys, setup.geometry), self.selection.options
        total, each = self._size(reader, len(reader.pols), Kind.PSF in kinds)
        size = batch_samples(setup.room, each, total)
        coverages = self._coverages(Reader(self.selection, keys, setup.geometry), size)
        together = defaultdict(list)
        for key in keys:
            together[key.coordinates].append(key)
        # The bands take turns to be transformed, so one spare image serves them all.
        spare = options.image_bytes(setup.pixels.shape)
        tiles = setup.room - 2 * size * each - spare * (1 + len(keys) * len(kinds))
        gridders: dict[tuple[int, int], _Gridder] = {}

        def add(batch: list[Samples]) -> None:
            for coordinates, some in _by_coordinates(batch).items():
                if coordinates not in gridders:
                    own = together[coordinates]
                    room = spare + tiles * len(own) / len(keys)
                    count = total / len(together)
                    stream = _stream(setup, options, room, coverages[coordinates], count)
                    gridders[coordinates] = _Gridder(stream, own, kinds)
                gridder = gridders[coordinates]
                for samples in some:
                    for key, sums in zip(samples.keys, weighting.apply(samples), strict=True):
                        gridder.results[key].sums += sums
                gridder.add(some)

        with reporting(within(0, _READING_FRACTION)):
            _feed(self._batches(reader, size, with_values=True), add, total)
        found = Totals[Gridded](counts=dict(reader.counts))
        with reporting(within(_READING_FRACTION, 1)):
            for number, gridder in enumerate(gridders.values()):
                with step(number, len(gridders)):
                    found.values |= gridder.finish()
        return found

    def _visit(
        self, setup: Setup, keys: Sequence[ImageKey], use: Use, *, with_values: bool
    ) -> Counts:
        reader = Reader(self.selection, keys, setup.geometry)
        total, each = self._size(reader, len(reader.pols), False)
        size = batch_samples(setup.room, each, total)
        _feed(self._batches(reader, size, with_values), use, total)
        return dict(reader.counts)

    def _batches(
        self, reader: Reader, size: int, with_values: bool
    ) -> Generator[list[Samples], None, None]:
        # The samples that close a batch may overshoot by their own size.
        read = self._read(reader, min(size // 4, 1 << 22), with_values)
        return batched(read, lambda samples: samples.size, size * 3 // 4)

    def _coverages(self, reader: Reader, size: int) -> dict[tuple[int, int], Coverage]:
        """For each interval and band, a few rows from all over the files."""
        coverages = defaultdict(list)
        for number, rows in scattered_spans(self.spans):
            for samples in reader.read(number, rows, size // 4, with_values=False):
                pair = telling_rows(samples.uvw[samples.live_rows()]), samples.freq
                coverages[samples.keys[0].coordinates].append(pair)
        return coverages


class ScratchPartition(KeepingPartition):
    """Keeps the selected samples in a scratch file, and gives each image all the room in turn."""

    def __init__(self, selection: Selection, spans: Sequence[Span]) -> None:
        super().__init__(selection, spans)
        self._kept: Scratch | None = None
        self._predicted: ScratchFile | None = None

    @property
    def _scratch(self) -> Scratch:
        assert self._kept is not None, "every call loads first"
        return self._kept

    def _keep(self, setup: Setup, reader: Reader) -> None:
        scratch = Scratch(self.selection.options)
        total, each = self._size(reader, len(reader.pols), False)
        read = self._read(reader, batch_samples(setup.room, each, total), with_values=True)
        _feed(([samples] for samples in read), lambda batch: scratch.add(*batch), total)
        self._kept = scratch

    def _visit(
        self, setup: Setup, keys: Sequence[ImageKey], use: Use, *, with_values: bool
    ) -> Counts:
        self.load(setup)
        stored = self._scratch.as_stored(keys, self._batch(setup, keys)[0], values=with_values)
        total = sum(each.rows * len(each.freq) for each in self._scratch.segments(keys))
        _feed(([samples] for _, samples in stored), use, total)
        return {}

    def _for_changing(self, setup: Setup, weighting: Weighting) -> Iterator[Samples]:
        keys, values = weighting.keys, weighting.changes_values
        size, _ = self._batch(setup, keys)
        for rows, samples in self._scratch.as_stored(keys, size, values=values):
            yield samples
            if weighting.changes_weights or values:
                self._scratch.rewrite(rows, samples, values=values)

    def _image(self, setup: Setup, key: ImageKey, kind: Kind) -> Gridded:
        size, stream = self._batch_and_stream(setup, key)
        gridder = _Gridder(stream, [key], [kind])
        batches = self._scratch.by_wedge(key, size, values=kind is Kind.DIRTY)
        return self._grid(gridder, batches, key)

    def _normal(self, setup: Setup, key: ImageKey, model: np.ndarray) -> np.ndarray:
        # Degridding and gridding take turns, with the visibilities on disk in between. Side by
        # side, each would have half the tiles, and be several times slower.
        scratch, (size, stream) = self._scratch, self._batch_and_stream(setup, key)
        self._predicted = file = self._predicted or ScratchFile(self.selection.options.temp_dir)

        def coordinates() -> Iterator[list[Coordinates]]:
            for batch in scratch.by_wedge(key, size, weights=False, values=False):
                yield [read_block(each.uvw, each.freq, None)[1] for each in batch]

        behind, offset = (LabelledChunk(each, None) for each in coordinates()), 0
        with step(0, 2):
            run = Prediction(stream, model).run_and_report(coordinates(), behind, scratch.size(key))
            for vis in (vis for _, predicted in run for vis in predicted):
                file.write(offset, vis)
                offset += vis.nbytes

        page_out(model)

        def with_predictions() -> Generator[list[Samples], None, None]:
            offset = 0
            for batch in scratch.by_wedge(key, size, values=False):
                for place, each in enumerate(batch):
                    vis = np.empty(each.weights.shape, stream.dtype)
                    file.read(offset, vis)
                    batch[place] = Samples(each.keys, each.uvw, each.freq, vis, each.weights)
                    offset += vis.nbytes
                yield batch

        with step(1, 2):
            gridder = _Gridder(stream, [key], [Kind.DIRTY], with_spacings=False)
            return self._grid(gridder, with_predictions(), key).images[Kind.DIRTY]

    def _normal_seconds(self, setup: Setup, key: ImageKey) -> float:
        gridding = self._batch_and_stream(setup, key)[1].estimated_seconds()
        return 2 * gridding + _FOR_A_SAMPLE_ON_DISK * self._scratch.size(key)

    def _grid(
        self, gridder: "_Gridder", batches: Generator[list[Samples], None, None], key: ImageKey
    ) -> Gridded:
        with reporting(within(0, _READING_FRACTION)):
            _feed(batches, gridder.add, self._scratch.size(key))
        with reporting(within(_READING_FRACTION, 1)):
            return gridder.finish()[key]

    def _batch(self, setup: Setup, keys: Sequence[ImageKey]) -> tuple[int, float]:
        """The samples to read at once, and their bytes."""
        segments = self._scratch.segments(keys)
        total = max(1, sum(each.rows * len(each.freq) for each in segments))
        each = sample_bytes(self.selection.options, len({key.pol for key in keys}), False)
        each += ROW_BYTES * sum(segment.rows for segment in segments) / total
        # Reading costs little here, so tiles are a better use of memory than large batches.
        size = batch_samples(setup.room / 2, each, total)
        return size, size * each

    def _batch_and_stream(self, setup: Setup, key: ImageKey) -> tuple[int, Stream]:
        options, (size, batch_bytes) = self.selection.options, self._batch(setup, [key])
        room = setup.room - 2 * batch_bytes - options.image_bytes(setup.pixels.shape)
        coverage, total = self._scratch.coverage(key), self._scratch.size(key)
        return size, _stream(setup, options, room, coverage, total, by_angle=size)


class _Gridder:
    """Adds batches into the images of one interval and band."""

    def __init__(
        self,
        stream: Stream,
        keys: Sequence[ImageKey],
        kinds: Sequence[Kind],
        with_spacings: bool = True,
    ) -> None:
        self._stream, self._with_spacings = stream, with_spacings and Kind.DIRTY in kinds
        blank = partial(np.zeros, stream.geometry.shape, stream.real)
        self.results = {key: Gridded({kind: blank() for kind in kinds}) for key in keys}
        self._planes = [(key, kind) for key in keys for kind in kinds]
        images = [self.results[key].images[kind] for key, kind in self._planes]
        self._summation = Summation(stream, images)

    def add(self, batch: list[Samples]) -> None:
        geometry = self._stream.geometry
        for key, result in self.results.items() if self._with_spacings else ():
            result.spacings = with_spacings(result.spacings, batch, key, geometry)

        def samples_of(plane: int) -> tuple[list[np.ndarray], list[Weights]]:
            key, kind = self._planes[plane]
            weights = [Weights(each.ravel(), True, True) for each in weights_of(batch, key)]
            return [each.ravel() for each in values_of(batch, key, kind, geometry)], weights

        coordinates = [read_block(each.uvw, each.freq, each.dead_row_flags())[1] for each in batch]
        self._summation.add(coordinates, samples_of)

    def finish(self) -> dict[ImageKey, Gridded]:
        self._summation.finish()
        for result in self.results.values():
            result.layers = self._stream.layers
        return self.results


def _stream(
    setup: Setup,
    options: Options,
    room: float,
    coverage: Coverage,
    samples: float,
    by_angle: int = 0,
) -> Stream:
    return Stream(
        setup.pixels,
        coverage=coverage,
        samples=samples,
        by_angle=by_angle,
        max_memory=room,
        **options.for_gridder,
    )


def _by_coordinates(batch: list[Samples]) -> dict[tuple[int, int], list[Samples]]:
    groups = defaultdict(list)
    for samples in batch:
        groups[samples.keys[0].coordinates].append(samples)
    return groups


def _feed(
    batches: Generator[list[Samples], None, None],
    use: Callable[[list[Samples]], None],
    total: float,
) -> None:
    """Gives `use` each batch while the next is being read. There are about `total` samples."""
    done = 0.0

    def use_and_report(batch: list[Samples]) -> None:
        nonlocal done
        with reporting(within(done, done)):  # so that a long transform can be cancelled
            use(batch)
        report(done := min(1.0, done + sum(each.size for each in batch) / total))

    report(0.0)
    overlap_ahead(batches, use_and_report)
