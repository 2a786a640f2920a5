"""The passes over files that are too large to hold: survey, density and gridding.

Each is a function of some spans of rows, whose result can be pickled and added to that of other
spans, so a pass may be shared between processes. Each reports to `wsrs._progress`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.dataset import SPEED_OF_LIGHT, scattered_runs
from wsrs._imaging.beam import Spacings, with_spacings
from wsrs._imaging.blocks import Block, Fate, Tally, read_blocks, telling_rows
from wsrs._imaging.layout import Coverage, image_bytes
from wsrs._imaging.memory import ROW_BYTES, Budget, batch_samples
from wsrs._imaging.observation import bytes_per_sample
from wsrs._imaging.pipeline import batched, overlap
from wsrs._imaging.selection import Selection, Source
from wsrs._imaging.weighting import Density, WeightSums, apply_weights, drop_beyond_nyquist
from wsrs._operator.blocks import Weights, read_block
from wsrs._operator.chunked import Summation
from wsrs._operator.stream import Stream
from wsrs._progress import report, reporting, within

Span = tuple[Source, range]
Result = TypeVar("Result", Coverage, Density, "Gridded")

#: Of the gridding pass's progress; the rest is for the last transforms.
_READING_SHARE = 0.85


@dataclass(frozen=True, eq=False)
class Scope:
    """What a pass is to read."""

    selection: Selection
    planes: range
    #: Samples beyond its Nyquist limit are dropped. None in the survey that chooses it.
    geometry: ImageGeometry | None = None
    #: The bytes of the budget that are kept for images and densities.
    held: float = 0.0

    def room(self) -> float:
        return Budget.of(self.selection.options.memory).bytes - self.held


@dataclass(eq=False)
class Findings(Generic[Result]):
    """A pass's result for each plane that has rows."""

    planes: dict[int, Result] = field(default_factory=dict)
    tally: Tally = field(default_factory=Tally)

    def __add__(self, other: "Findings[Result]") -> "Findings[Result]":
        both = {k: self.planes[k] + other.planes[k] for k in self.planes.keys() & other.planes}
        return Findings(self.planes | other.planes | both, self.tally + other.tally)


@dataclass(eq=False)
class Gridded:
    """Sums over one plane's samples."""

    #: Not normalised: for each kind in turn, an image of each polarisation.
    images: list[np.ndarray]
    sums: WeightSums
    spacings: list[Spacings]
    layers: int = 0

    def __add__(self, other: "Gridded") -> "Gridded":
        return Gridded(
            [a + b for a, b in zip(self.images, other.images, strict=True)],
            self.sums + other.sums,
            [a + b for a, b in zip(self.spacings, other.spacings, strict=True)],
            self.layers + other.layers,
        )


def survey(spans: Sequence[Span], scope: Scope) -> Findings[Coverage]:
    found = Findings[Coverage]()

    def add(batch: list[Block]) -> None:
        for block in batch:
            coverage = found.planes.setdefault(block.plane, Coverage())
            coverage.add(block.uvw[block.live_rows()], block.freq)

    _Reader(spans, scope).feed(add, found.tally, with_data=False)
    return found


def count_density(spans: Sequence[Span], scope: Scope, with_data: bool) -> Findings[Density]:
    """Without the data it is quicker, but counts samples whose value is not finite."""
    found, pols = Findings[Density](), len(scope.selection.options.pols)

    def add(batch: list[Block]) -> None:
        assert scope.geometry is not None
        for block in batch:
            if block.plane not in found.planes:
                found.planes[block.plane] = Density(scope.geometry, pols)
            found.planes[block.plane].add(block)

    _Reader(spans, scope).feed(add, found.tally, with_data=with_data)
    return found


def grid(
    spans: Sequence[Span], scope: Scope, densities: Mapping[int, Density], kinds: Sequence[int]
) -> Findings[Gridded]:
    """A kind is 0 for the dirty image and 1 for the PSF."""
    selection, geometry, options = scope.selection, scope.geometry, scope.selection.options
    assert geometry is not None
    reader, found, pols = _Reader(spans, scope, 1 in kinds), Findings[Gridded](), len(options.pols)
    coverages = reader.glimpse()
    # The planes take turns to be transformed, so one spare image serves them all.
    spare = image_bytes(options, geometry.shape)
    share = (reader.room - 2 * reader.batch_bytes - spare) / len(scope.planes)
    work: dict[int, tuple[Stream, Summation]] = {}

    def begin(plane: int) -> None:
        stream = Stream(
            geometry,
            coverage=coverages.get(plane),
            samples=reader.samples / len(scope.planes),
            epsilon=options.epsilon,
            dtype=options.dtype,
            threads=options.threads,
            max_memory=share + spare,
        )
        images = [np.zeros(geometry.shape, stream.real) for _ in range(pols * len(kinds))]
        found.planes[plane] = Gridded(images, WeightSums.zeros(pols), [Spacings()] * pols)
        work[plane] = stream, Summation(stream, images)

    def add(batch: list[Block]) -> None:
        for plane, blocks in _by_plane(batch).items():
            if plane not in work:
                begin(plane)
            gridded, frequency = found.planes[plane], selection.band.frequencies[plane]
            for block in blocks:
                gridded.sums += apply_weights(block, options, densities.get(plane), frequency)
            for pol in range(pols):
                gridded.spacings[pol] = with_spacings(gridded.spacings[pol], blocks, pol, geometry)
            coordinates = [read_block(b.uvw, b.freq, b.dead_row_flags())[1] for b in blocks]
            work[plane][1].add(coordinates, partial(_samples, blocks, geometry, kinds))

    with reporting(within(0, _READING_SHARE)):
        reader.feed(add, found.tally, with_data=True)
    marks = pairwise(np.linspace(_READING_SHARE, 1, len(work) + 1).tolist())
    for (plane, (stream, summation)), part in zip(work.items(), marks, strict=True):
        with reporting(within(*part)):
            summation.finish()
        found.planes[plane].layers = stream.layers
    return found


def _by_plane(blocks: list[Block]) -> dict[int, list[Block]]:
    planes = defaultdict(list)
    for block in blocks:
        planes[block.plane].append(block)
    return planes


def _samples(
    blocks: list[Block], geometry: ImageGeometry, kinds: Sequence[int], image: int
) -> tuple[list[np.ndarray], list[Weights]]:
    turn, pol = divmod(image, len(blocks[0].weights))
    vis = [_central_source(block, geometry) if kinds[turn] else block.vis[pol] for block in blocks]
    weights = [Weights(block.weights[pol].reshape(-1), True, True) for block in blocks]
    return [each.reshape(-1) for each in vis], weights


def _central_source(block: Block, geometry: ImageGeometry) -> np.ndarray:
    """The visibilities of one jansky in the central pixel."""
    vis = np.ones_like(block.vis[0])
    if radius2 := geometry.l0**2 + geometry.m0**2:
        direction = np.array([geometry.l0, geometry.m0, -radius2 / (1 + math.sqrt(1 - radius2))])
        delays = np.einsum("ra,a", block.uvw, direction / -SPEED_OF_LIGHT)
        for rows in block.parts():
            turns = np.outer(delays[rows], block.freq)
            phases = (math.tau * (turns - np.rint(turns))).astype(block.weights.dtype)
            vis.real[rows], vis.imag[rows] = np.cos(phases), np.sin(phases)
    return vis


class _Reader:
    """Reads the channels of a scope's planes, in batches that fit its room."""

    def __init__(self, spans: Sequence[Span], scope: Scope, psf: bool = False) -> None:
        self._scope, options = scope, scope.selection.options
        narrowed = ((scope.selection.narrowed(source, scope.planes), r) for source, r in spans)
        self._spans = [(source, rows) for source, rows in narrowed if source.windows and rows]
        shares = [(source, len(rows) / source.dataset.rows) for source, rows in self._spans]
        self.samples = max(1.0, sum(source.samples * share for source, share in shares))
        rows = sum(source.rows * share for source, share in shares) * len(scope.planes)
        sample_bytes = bytes_per_sample(options, psf=psf) + ROW_BYTES * rows / self.samples
        self.room = scope.room()
        self._batch = batch_samples(self.room, sample_bytes, self.samples)
        self.batch_bytes = self._batch * sample_bytes

    def feed(self, use: Callable[[list[Block]], None], tally: Tally, *, with_data: bool) -> None:
        """Gives `use` each batch, while the next is being read."""
        total = self.samples * len(self._scope.selection.options.pols)
        done = 0.0

        def use_and_report(batch: list[Block]) -> None:
            nonlocal done
            read = min(1.0, tally[Fate.READ] / total)
            with reporting(within(done, done)):  # so that a long transform can be cancelled
                use(batch)
            report(done := read)

        report(0.0)
        blocks = self._blocks(self._spans, tally, with_data)
        # The block that closes a batch may overshoot by its own size.
        overlap(batched(blocks, lambda b: b.weights[0].size, self._batch * 3 // 4), use_and_report)

    def glimpse(self) -> dict[int, list[tuple[np.ndarray, np.ndarray]]]:
        """For each plane, a few `(uvw, freq)` from all over the files."""
        everything = sum(len(rows) for _, rows in self._spans)
        spans = [(s, run) for s, rows in self._spans for run in scattered_runs(rows, everything)]
        coverages = defaultdict(list)
        for block in self._blocks(spans, Tally(), with_data=False):
            coverages[block.plane].append((telling_rows(block.uvw[block.live_rows()]), block.freq))
        return coverages

    def _blocks(self, spans: Sequence[Span], tally: Tally, with_data: bool) -> Iterator[Block]:
        scope, size = self._scope, min(self._batch // 4, 1 << 22)
        for source, rows in spans:
            for block in read_blocks(
                scope.selection, source, tally, rows, samples=size, with_data=with_data
            ):
                if scope.geometry is not None:
                    tally[Fate.BEYOND_NYQUIST] += drop_beyond_nyquist(block, scope.geometry)
                yield block
