"""A partition is some rows of the selection. What it gives is not normalised, so that it adds.

A partition is a description, and whatever it keeps can be made again from that. So each call
brings all that it depends on, and any process can take over from one that has died.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from wsrs import ImageGeometry
from wsrs._imaging.beam import Spacings
from wsrs._imaging.budget import ROW_BYTES, sample_bytes
from wsrs._imaging.grids import WeightGrid
from wsrs._imaging.layer_psfs import NormalCost, PsfGridder, PsfRequest
from wsrs._imaging.pixels import Coverage
from wsrs._imaging.psf import Kind
from wsrs._imaging.reader import Reader
from wsrs._imaging.samples import SampleCounts, Samples
from wsrs._imaging.selection import ImageKey, Selection, Span, selected_in
from wsrs._imaging.weights import DataSums, Weighting, WeightSums, add_to_densities
from wsrs._progress import report, reporting, within

T = TypeVar("T")
Counts = Mapping[ImageKey, SampleCounts]
Use = Callable[[list[Samples]], None]


@dataclass(frozen=True)
class Setup:
    #: The bytes that the call may use, with its results but without any samples that are held.
    room: float
    #: Samples beyond its Nyquist limit are dropped. None in the survey that chooses it.
    geometry: ImageGeometry | None = None

    @property
    def pixels(self) -> ImageGeometry:
        assert self.geometry is not None, "only a survey comes before the pixels are chosen"
        return self.geometry


@dataclass(eq=False)
class Totals(Generic[T]):
    """A result for each image that has any rows, and the counts of any samples that were read."""

    values: dict[ImageKey, T] = field(default_factory=dict)
    counts: Counts = field(default_factory=dict)

    def __add__(self, other: "Totals[T]") -> "Totals[T]":
        return Totals(_merged(self.values, other.values), _merged(self.counts, other.counts))


def _merged(a: Mapping[ImageKey, Any], b: Mapping[ImageKey, Any]) -> dict[ImageKey, Any]:
    return {**a, **b, **{key: a[key] + b[key] for key in a.keys() & b.keys()}}


@dataclass(eq=False)
class Gridded:
    """Sums over one image's samples."""

    images: dict[Kind, np.ndarray]
    sums: WeightSums = field(default_factory=WeightSums)
    #: Gathered with only one kind of image.
    spacings: Spacings = field(default_factory=Spacings)
    layers: int = 0

    def __add__(self, other: "Gridded") -> "Gridded":
        return Gridded(
            {kind: image + other.images[kind] for kind, image in self.images.items()},
            self.sums + other.sums,
            self.spacings + other.spacings,
            self.layers + other.layers,
        )


class Partition(ABC):
    def __init__(self, selection: Selection, spans: Sequence[Span]) -> None:
        self.selection, self.spans = selection, spans

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.selection, self.spans)

    def __sizeof__(self) -> int:
        # What it would cost to read them again. Dask then sends the work to the samples.
        return 1 << 24

    def coverage(self, setup: Setup) -> Totals[Coverage]:
        """Each interval and band is counted once, under any of its keys."""
        found = Totals[Coverage]()

        def add(batch: list[Samples]) -> None:
            for samples in batch:
                coverage = found.values.setdefault(samples.keys[0], Coverage())
                coverage.add(samples.uvw[samples.live_rows()], samples.freq)

        found.counts = self._visit(setup, self.selection.keys, add, with_values=False)
        return found

    def density(
        self, setup: Setup, keys: Sequence[ImageKey], grid: WeightGrid, with_values: bool
    ) -> Totals[np.ndarray]:
        """Without the values it is quicker, but may count samples whose value is not finite."""
        found = Totals[np.ndarray]()

        def add(batch: list[Samples]) -> None:
            for samples in batch:
                add_to_densities(found.values, samples, grid)

        found.counts = self._visit(setup, keys, add, with_values=with_values)
        return found

    @abstractmethod
    def images(
        self, setup: Setup, weighting: Weighting, keys: Sequence[ImageKey], kinds: Sequence[Kind]
    ) -> Totals[Gridded]:
        """Dirty images or PSFs."""

    @abstractmethod
    def _visit(
        self, setup: Setup, keys: Sequence[ImageKey], use: Use, *, with_values: bool
    ) -> Counts:
        """Gives `use` all the samples of `keys`, a batch at a time, and reports its progress."""

    def _read(self, reader: Reader, size: int, with_values: bool) -> Iterator[Samples]:
        for number, rows in self.spans:
            yield from reader.read(number, rows, size, with_values)

    def _size(self, reader: Reader, pols: int, makes_values: bool) -> tuple[float, float]:
        """About how many rows times channels `reader` will give, and the bytes for each."""
        rows, samples = selected_in(reader.inputs, self.spans)
        each = sample_bytes(self.selection.options, pols, makes_values)
        each += ROW_BYTES * min(1.0, rows * len(reader.bands) / max(samples, 1))
        return max(1.0, samples * len(reader.intervals) / len(self.selection.intervals)), each


class KeepingPartition(Partition):
    """Reads the files once, and weights each image's samples once, in place."""

    def __init__(self, selection: Selection, spans: Sequence[Span]) -> None:
        super().__init__(selection, spans)
        self._reader: Reader | None = None
        self._sums: dict[ImageKey, WeightSums] = {}

    def load(self, setup: Setup) -> Totals[None]:
        """Any other call does this first, if it must."""
        if self._reader is None:
            reader = Reader(self.selection, self.selection.keys, setup.geometry)
            self._keep(setup, reader)
            self._reader = reader
        return Totals(counts=dict(self._reader.counts))

    def images(
        self, setup: Setup, weighting: Weighting, keys: Sequence[ImageKey], kinds: Sequence[Kind]
    ) -> Totals[Gridded]:
        self.weigh(setup, weighting)
        (key,), (kind,) = keys, kinds
        if not self._sums[key].weight:
            return Totals()
        gridded = self._image(setup, key, kind)
        gridded.sums = self._sums[key]
        return Totals({key: gridded})

    def normal(
        self, setup: Setup, weighting: Weighting, key: ImageKey, model: np.ndarray
    ) -> np.ndarray | float:
        """The dirty image of a model's visibilities, which a major cycle takes from the data's."""
        self.weigh(setup, weighting)
        return self._normal(setup, key, model) if self._sums[key].weight else 0.0

    def normal_cost(self, setup: Setup, weighting: Weighting, key: ImageKey) -> NormalCost:
        self.weigh(setup, weighting)
        if not self._sums[key].weight:
            return NormalCost()
        costs = [NormalCost(self._normal_seconds(setup, key))]
        self._visit(
            setup, [key], lambda batch: costs.extend(map(NormalCost.of, batch)), with_values=False
        )
        return sum(costs, NormalCost())

    def layer_psfs(
        self, setup: Setup, weighting: Weighting, key: ImageKey, request: PsfRequest
    ) -> np.ndarray | float:
        """The PSFs of some layers of a Hessian."""
        self.weigh(setup, weighting)
        if not self._sums[key].weight:
            return 0.0
        self._drop_plans()
        gridder = PsfGridder(request, self.selection.options)
        with reporting(within(0, 1 / 2)):
            self._visit(replace(setup, room=request.room), [key], gridder.add, with_values=False)
        with reporting(within(1 / 2, 1)):
            return gridder.finish()

    def data_sums(self, setup: Setup, weighting: Weighting, key: ImageKey) -> DataSums:
        self.weigh(setup, weighting)
        sums: list[DataSums] = []

        def add(batch: list[Samples]) -> None:
            sums.extend(DataSums.of(each.vis[0], each.weights[0]) for each in batch)

        self._visit(setup, [key], add, with_values=True)
        return sum(sums, DataSums())

    def weigh(self, setup: Setup, weighting: Weighting) -> Totals[None]:
        """Any call that takes a weighting does this first, if it must."""
        if weighting.keys[0] in self._sums:
            return Totals()
        self.load(setup)
        sums = dict.fromkeys(weighting.keys, WeightSums())
        for samples in self._for_changing(setup, weighting):
            for key, more in zip(samples.keys, weighting.apply(samples), strict=True):
                sums[key] += more
            report(0.0)  # so that it can be cancelled
        self._sums |= sums
        return Totals()

    def _drop_plans(self) -> None:
        """Frees what is kept only for speed."""

    @abstractmethod
    def _normal_seconds(self, setup: Setup, key: ImageKey) -> float: ...

    @abstractmethod
    def _keep(self, setup: Setup, reader: Reader) -> None: ...

    @abstractmethod
    def _for_changing(self, setup: Setup, weighting: Weighting) -> Iterator[Samples]:
        """Those of `weighting.keys`. What it changes in each is kept."""

    @abstractmethod
    def _image(self, setup: Setup, key: ImageKey, kind: Kind) -> Gridded: ...

    @abstractmethod
    def _normal(self, setup: Setup, key: ImageKey, model: np.ndarray) -> np.ndarray: ...
