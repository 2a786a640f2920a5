"""The imager's executor on a cluster: each worker has a partition, and reads its own rows."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from distributed import Client, Future

from wsrs._files.temporary import free_bytes
from wsrs._imaging.budget import Budget
from wsrs._imaging.coordinates import Coordinates
from wsrs._imaging.degridding import (
    BandModel,
    Predicted,
    Target,
    degrid_targets,
    predicted_bytes,
    read_targets,
)
from wsrs._imaging.executor import Executor
from wsrs._imaging.options import Options
from wsrs._imaging.partition import Partition
from wsrs._imaging.selection import Selection, Span, all_rows
from wsrs.distributed._spans import divide
from wsrs.distributed._watch import Watch, watched
from wsrs.distributed._workers import Workers, own_threads


class DaskExecutor(Executor):
    def __init__(self, client: Client) -> None:
        self._workers, self._watch = Workers.of(client), Watch(client)
        self.workers = len(self._workers.addresses)
        self._partitions: list[Future] = []

    def worker_budget(self, options: Options) -> Budget:
        if options.memory is not None and options.memory <= self._workers.available:
            return Budget(options.memory, True)
        return Budget(self._workers.available if options.memory else self._workers.budget, False)

    def free_disk(self, options: Options) -> int:
        asked = [self._workers.submit(n, free_bytes, options.temp_dir) for n in range(self.workers)]
        self._watch.begin(len(asked))
        return min(map(self._watch.result, asked))

    def start(self, kind: type[Partition], selection: Selection) -> None:
        self._maker = self._workers.send(_Maker(kind, selection, self._workers.sharing_cores))
        divided = divide(selection.inputs, self.workers)
        self._partitions = [self._make(number, spans) for number, spans in enumerate(divided)]

    def stop(self) -> None:
        self._partitions = []

    def share(self, value: Any) -> Future:
        return self._workers.send(value)

    def total(self, method: str, *arguments: Any) -> Any:
        workers, labels = self._workers, self._watch.begin(len(self._partitions))
        sent = [each if isinstance(each, Future) else workers.send(each) for each in arguments]
        results = [
            workers.submit(number, _call, partition, method, label, *sent)
            for number, (partition, label) in enumerate(zip(self._partitions, labels, strict=True))
        ]
        total = workers.sum(results)
        del results  # or they would go on after a Ctrl-C had cancelled their sum
        return self._watch.result(total)

    def predictions(
        self, coordinates: Coordinates, model: BandModel, room: float, room_here: float
    ) -> Iterator[Predicted]:
        # Only one process can write a column, and a worker that had the table open would stop its
        # draft. So the coordinates go from here and the results come back, in parts that fit.
        workers, sent, selection = self._workers, self._workers.send(model), coordinates.selection
        size = predicted_bytes(selection, all_rows(selection), model.band, model.pols)
        rounds = math.ceil(4 * size / min(room, room_here) / self.workers)
        waiting = deque(enumerate(divide(selection.inputs, max(1, rounds) * self.workers)))
        labels, running = self._watch.begin(len(waiting)), deque[Future]()
        room -= size / len(waiting)
        while waiting or running:
            while waiting and len(running) < self.workers:
                number, spans = waiting.popleft()
                targets = read_targets(coordinates, spans, model)
                task = _Degridding(targets, selection.options, room, workers.sharing_cores)
                running.append(
                    workers.submit(
                        number, _Degridding.run, workers.send(task), labels[number], sent
                    )
                )
            yield from self._watch.result(running.popleft())

    def _make(self, number: int, spans: Sequence[Span]) -> Future:
        return self._workers.submit(number, _Maker.make, self._maker, _Spans(spans))


@dataclass(frozen=True)
class _Spans:
    """Keeps Dask from searching them for tasks."""

    spans: Sequence[Span]


@dataclass(frozen=True, eq=False)
class _Maker:
    kind: type[Partition]
    selection: Selection
    sharing_cores: int

    def make(self, rows: _Spans) -> Partition:
        """Runs on a worker."""
        selection = self.selection
        for path in {selection.paths[number] for number, _ in rows.spans}:
            if not path.exists():
                raise FileNotFoundError(
                    f"a Dask worker cannot find {path}; every worker must see it at that path"
                )
        options = _on_this_worker(selection.options, self.sharing_cores)
        return self.kind(replace(selection, options=options), rows.spans)


def _call(partition: Partition, method: str, label: str, *arguments: Any) -> Any:
    with watched(label):
        return getattr(partition, method)(*arguments)


@dataclass(frozen=True, eq=False)
class _Degridding:
    targets: Sequence[Target]
    options: Options
    room: float
    sharing_cores: int

    def run(self, label: str, model: BandModel) -> list[Predicted]:
        options = _on_this_worker(self.options, self.sharing_cores)
        with watched(label):
            return list(degrid_targets(self.targets, model, options, self.room))


def _on_this_worker(options: Options, sharing_cores: int) -> Options:
    return replace(options, threads=options.threads or own_threads(sharing_cores))
