"""Runs pieces of work side by side, each in a *lane*: a Python thread with a share of the cores.

What the pieces do `in_turn`, such as logging and adding to a sum, happens as if they had run one
after another. So neither results nor logs depend on the number of lanes.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, wait
from contextlib import closing, nullcontext, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from wsrs._operator.threads import THREAD_SHARE, starting_threads, threads_for
from wsrs._progress import Action, apart, report, step, turn_taker
from wsrs._signals import signals_put_off

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Seconds between reports of progress, at each of which the work can be cancelled.
_PATIENCE = 0.05


class Cancelled(KeyboardInterrupt):
    """In a lane, because the work beside it has failed or the user has stopped the run."""


class Threads:
    """Up to `count` of them, which make calls in the caller's context. Close it.

    A `ThreadPoolExecutor` would refuse a program's thread that outlives its main thread.
    """

    def __init__(self, count: int, purpose: str) -> None:
        self._count, self._purpose = count, purpose
        self._started, self._calls = list[threading.Thread](), SimpleQueue[Any]()

    def submit(self, function: Callable[..., Result], *arguments: object) -> Future[Result]:
        if len(self._started) < self._count:
            # A signal must wait while a thread starts, or that would not be joined.
            with signals_put_off(), starting_threads(self._purpose):
                # A daemon, or a close that was itself interrupted would keep the program alive.
                thread = threading.Thread(None, self._serve, f"wsrs {self._purpose}", daemon=True)
                thread.start()
                self._started.append(thread)
        self._calls.put((future := Future[Result](), copy_context().run, function, *arguments))
        return future

    def close(self) -> None:
        """Waits for all the calls."""
        for _ in self._started:
            self._calls.put(None)
        for thread in self._started:
            thread.join()

    def _serve(self) -> None:
        while call := self._calls.get():
            try:
                call[0].set_result(call[1](*call[2:]))
            except BaseException as error:
                call[0].set_exception(error)
            del call


@dataclass(frozen=True)
class Lanes:
    """So many lanes share `threads`. One lane is the calling thread itself."""

    count: int = 1
    threads: int | None = None
    #: If not, the caller tells the progress, and it is not cancelled while it waits.
    reports: bool = True

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with closing(self.each(work, items)) as results:
            return list(results)

    def each(
        self, work: Callable[[Item], Result], items: Iterable[Item], most: int | None = None
    ) -> Generator[Result, None, None]:
        """The results in order, of which at `most` so many are being made or waiting.

        The first failure cancels the rest, at their next report of progress. No lane outlives
        the generator, so close it.
        """
        items, threads = list(items), threads_for(self.threads)
        if (count := min(self.count, threads, len(items))) > 1:
            running = _Running(work, items, report if self.reports else lambda _: None)
            yield from running.results(count, threads // count, most or len(items))
            return
        for number, item in enumerate(items):
            with step(number, len(items)) if self.reports else nullcontext():
                result = [work(item)]
            yield result.pop()


class _Running(Generic[Item, Result]):
    def __init__(
        self, work: Callable[[Item], Result], items: list[Item], tell: Callable[[float], None]
    ) -> None:
        self._work, self._items, self._tell = work, items, tell
        self._fractions = [0.0] * len(items)
        self._failures: list[BaseException] = []
        #: The item whose turn it is, and what the later ones have put off.
        self._current, self._put_off = 0, defaultdict[int, deque[Action]](deque)
        self._lock, self._in_own_turn = threading.Lock(), turn_taker()

    def results(self, lanes: int, share: int, most: int) -> Generator[Result, None, None]:
        pool, begun = Threads(lanes, "working side by side"), deque[Future[Result]]()
        try:
            for number in range(count := len(self._items)):
                for ahead in range(number + len(begun), min(number + most, count)):
                    begun.append(pool.submit(self._one, ahead, share))
                self._give_turn(number)
                while not (self._failures or wait([begun[0]], _PATIENCE).done):
                    self._tell(sum(self._fractions) / count)
                if self._failures:
                    raise self._failures[0]
                yield begun.popleft().result()
        finally:
            self._failures.append(Cancelled())
            with signals_put_off(unless_repeated=True):
                pool.close()
                for number in sorted(self._put_off):
                    with suppress(Exception):  # the first failure is the one to tell
                        self._give_turn(number)
            # Their frames hold the work's arrays.
            self._failures.clear()
            begun.clear()

    def _one(self, number: int, share: int) -> Result:
        THREAD_SHARE.set(share)
        apart(partial(self._observe, number), partial(self._take_turn, number))
        try:
            report(0.0)
            result = self._work(self._items[number])
        except BaseException as error:
            self._failures.append(error)
            raise
        self._fractions[number] = 1.0
        return result

    def _observe(self, number: int, fraction: float) -> None:
        if self._failures:
            raise Cancelled
        self._fractions[number] = max(fraction, self._fractions[number])

    def _take_turn(self, number: int, action: Action) -> None:
        with self._lock:
            if number != self._current:
                return self._put_off[number].append(action)
        self._in_own_turn(action)

    def _give_turn(self, number: int) -> None:
        while True:
            with self._lock:
                if not self._put_off[number]:
                    self._current = number
                    del self._put_off[number]
                    return
            self._in_own_turn(self._put_off[number].popleft())
