"""The imager's executor on a cluster. Each worker reads its own rows, or takes whole groups."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from distributed import Client, Future

from wsrs._data.inputs import Input
from wsrs._data.selection import Selection, Span
from wsrs._data.stores import Keys, read_store
from wsrs._data.targets import TargetStore
from wsrs._files.temporary import free_bytes
from wsrs._imaging.budget import Budget
from wsrs._imaging.executor import Executor, Handle, Model, predicted_bytes
from wsrs._imaging.sums import Predicted
from wsrs._settings.imaging import Settings
from wsrs.distributed._watch import Watch, watched
from wsrs.distributed._workers import Workers, own_threads

#: Into so many pieces for each worker are files cut, if the wanted rows may lie together anywhere.
_STRIPES = 16


class DaskExecutor(Executor):
    """A handle is a list of futures, each of a `_Recipe`."""

    def __init__(self, client: Client) -> None:
        self._workers, self._watch = Workers.of(client), Watch(client)
        self.workers = len(self._workers.addresses)

    def worker_budget(self, settings: Settings) -> Budget:
        if settings.memory is not None and settings.memory <= self._workers.available:
            return Budget(settings.memory, True)
        return Budget(self._workers.available if settings.memory else self._workers.budget, False)

    def free_disk(self, settings: Settings) -> int:
        asked = [
            self._workers.submit(n, free_bytes, settings.temp_dir) for n in range(self.workers)
        ]
        self._watch.begin(len(asked))
        return min(map(self._watch.result, asked))

    def read(self, selection: Selection, keys: Keys, *how: Any) -> Handle:
        spans = selection.spans({key.interval for key in keys})
        parts = map(self._workers.send, divide(selection.inputs, spans, self.workers) or [[]])
        shared, rest = self._workers.send(selection), self._workers.send((keys, *how))
        read = partial(_read, cores=self._workers.sharing_cores)
        return [self._make(n, read, shared, part, rest) for n, part in enumerate(parts)]

    def derive(self, function: Callable[..., Any], handle: Handle, *arguments: Any) -> Handle:
        sent = [*map(self._workers.send, arguments)]
        return [self._make(n, function, each, *sent) for n, each in enumerate(handle)]

    def total(self, function: Callable[..., Any], handle: Handle, *arguments: Any) -> Any:
        workers, labels = self._workers, self._watch.begin(len(handle))
        sent = [*map(workers.send, arguments)]
        calls = enumerate(zip(labels, handle, strict=True))
        results = [
            workers.submit(n, _call, label, function, own, *sent) for n, (label, own) in calls
        ]
        total = workers.sum(results)
        del results  # or they would go on after a Ctrl-C had cancelled their sum
        return self._watch.result(total)

    def predictions(
        self, targets: TargetStore, keys: Keys, model: Model, room: float, room_here: float
    ) -> Iterator[Predicted]:
        # Only one process can write a column, and a worker that had the table open would stop its
        # draft. So the coordinates go from here and the results come back, in parts that fit.
        workers, selection, size = self._workers, targets.selection, predicted_bytes(targets, keys)
        rounds, sent = (
            math.ceil(4 * size / min(room, room_here) / self.workers),
            workers.send(model),
        )
        spans = selection.spans([keys[0].interval])
        waiting = deque(enumerate(divide(selection.inputs, spans, max(1, rounds) * self.workers)))
        labels, running = self._watch.begin(len(waiting)), deque[Future]()
        room -= size / max(1, len(waiting))
        while waiting or running:
            while waiting and len(running) < self.workers:
                number, part = waiting.popleft()
                own = workers.send((targets.held(keys, part), targets.geometry, room))
                how = labels[number], _predict, own, sent, workers.sharing_cores
                running.append(workers.submit(number, _call, *how))
            yield from self._watch.result(running.popleft())

    def each(
        self, shared: Any, runs: Sequence[Sequence[Any]], begin: Callable[..., Any], work: Any
    ) -> Iterator[Any]:
        """In any order, `work(begun, item)` for every item. A free worker takes the next run, and
        gets `begun` from `begin(shared, run, adapt)`, where `adapt` fits a selection to it.
        """
        workers, waiting, sent = self._workers, deque(runs), self._workers.send(shared)
        adapt, running = partial(_on_this_worker, cores=workers.sharing_cores), dict[Future, Any]()

        def go_on(number: int, begun: Future | None, items: Sequence[Any]) -> None:
            if not items and waiting:
                items = waiting.popleft()
                begun = self._make(number, begin, sent, workers.send(items), workers.send(adapt))
            if items:
                future = workers.submit(number, _call, "", work, begun, workers.send(items[0]))
                running[future] = number, begun, items[1:]

        for number in range(self.workers):
            go_on(number, None, ())
        try:
            while running:
                done = self._watch.first_of(list(running))
                go_on(*running.pop(done))
                yield self._watch.result(done)
        finally:
            for future in running:
                future.cancel()

    def _make(self, number: int, function: Callable[..., Any], *arguments: Future) -> Future:
        return self._workers.submit(number, _Recipe, self._workers.send(function), *arguments)


class _Recipe:
    """What a worker keeps. It travels as the call that makes it, so any worker can take over."""

    def __init__(self, *call: Any) -> None:
        self._call = call

    @cached_property
    def value(self) -> Any:
        function, *arguments = map(_value_of, self._call)
        return function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recipe, self._call

    def __sizeof__(self) -> int:
        # What it would cost to read the samples again. Dask then sends the work to them.
        return 1 << 24


def _value_of(argument: Any) -> Any:
    return argument.value if isinstance(argument, _Recipe) else argument


def _call(label: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with watched(label):
        return function(*map(_value_of, arguments))


def _read(selection: Selection, spans: list[Span], rest: tuple[Any, ...], cores: int) -> Any:
    return read_store(_on_this_worker(selection, cores, spans), spans, *rest)


def _predict(own: tuple[Any, ...], model: Model, cores: int) -> list[Predicted]:
    store, geometry, room = own
    store.selection = _on_this_worker(store.selection, cores, [])
    return list(model.predict(store, geometry, store.keys, room))


def _on_this_worker(selection: Selection, cores: int, spans: Any = None) -> Selection:
    """`cores` workers share its cores. It reads the `spans`, or else any rows."""
    for path in selection.paths if spans is None else {selection.paths[n] for n, _ in spans}:
        if not path.exists():
            problem = f"a Dask worker cannot find {path}"
            raise FileNotFoundError(f"{problem}; every worker must see it at that path")
    threads = selection.settings.threads or own_threads(cores)
    return replace(selection, settings=replace(selection.settings, threads=threads))


def divide(inputs: Sequence[Input], spans: Sequence[Span], workers: int) -> list[list[Span]]:
    """At most `workers` parts of about as many samples, which together hold each row once."""
    # Neighbouring rows occupy the fewest tiles and layers, so stripes are only for uneven files.
    is_even = all(i.rows in (0, sum(i.dataset.contents.values())) for i in inputs)
    pieces, before = workers * (1 if is_even else _STRIPES), 0
    sizes = [-(-inputs[n].samples * len(rows) // inputs[n].dataset.rows) for n, rows in spans]
    total = max(1, sum(sizes))
    parts: list[list[Span]] = [[] for _ in range(workers)]
    for (number, rows), samples in zip(spans, sizes, strict=True):
        ends = (edge * pieces // total for edge in (before, before + samples))
        for piece in range(next(ends), next(ends) + 1) if samples else ():
            start, stop = (
                max(0, (edge * total // pieces - before) * len(rows) // samples)
                for edge in (piece, piece + 1)
            )
            if rows[start:stop]:
                parts[piece % workers].append((number, rows[start:stop]))
        before += samples
    return [part for part in parts if part]
