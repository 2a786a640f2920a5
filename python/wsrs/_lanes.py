"""Runs pieces of work side by side, each in a *lane*: a Python thread with a share of the cores."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from contextvars import copy_context
from dataclasses import dataclass
from typing import Generic, TypeVar

from wsrs._operator.threads import THREAD_SHARE, starting_threads, threads_for
from wsrs._progress import apart, report, step
from wsrs._signals import signals_put_off

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Seconds between reports of progress, at each of which the work can be cancelled.
_PATIENCE = 0.05


class Cancelled(KeyboardInterrupt):
    """In a lane, because the work beside it has failed or the user has stopped the run."""


@dataclass(frozen=True)
class Lanes:
    """So many lanes share `threads`. One lane is the calling thread itself."""

    count: int = 1
    threads: int | None = None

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
            yield from _Running(work, items).results(count, threads // count, most or len(items))
            return
        for number, item in enumerate(items):
            with step(number, len(items)):
                result = work(item)
            yield result
            del result


class _Running(Generic[Item, Result]):
    def __init__(self, work: Callable[[Item], Result], items: list[Item]) -> None:
        self._work, self._items = work, items
        self._fractions = [0.0] * len(items)
        self._failures: list[BaseException] = []

    def results(self, lanes: int, share: int, most: int) -> Generator[Result, None, None]:
        pool, begun = ThreadPoolExecutor(lanes, "wsrs-lane"), deque[Future[Result]]()
        try:
            for number in range(len(self._items)):
                # A signal must wait while a thread starts, or that would not be joined.
                with signals_put_off(), starting_threads("working side by side"):
                    for ahead in range(number + len(begun), min(number + most, len(self._items))):
                        begun.append(pool.submit(copy_context().run, self._one, ahead, share))
                while not (self._failures or wait([begun[0]], _PATIENCE, FIRST_COMPLETED).done):
                    report(sum(self._fractions) / len(self._items))
                if self._failures:
                    raise self._failures[0]
                yield begun.popleft().result()
        finally:
            self._failures.append(Cancelled())
            with signals_put_off(unless_repeated=True):
                pool.shutdown(cancel_futures=True)
            self._failures.clear()  # whose frames hold the work's arrays

    def _one(self, number: int, share: int) -> Result:
        def observe(fraction: float) -> None:
            if self._failures:
                raise Cancelled
            self._fractions[number] = max(fraction, self._fractions[number])

        THREAD_SHARE.set(share)
        apart(observe)
        try:
            report(0.0)
            result = self._work(self._items[number])
        except BaseException as error:
            self._failures.append(error)
            raise
        self._fractions[number] = 1.0
        return result
