"""Keeps files moving while the gridder works, with a bounded amount in flight.

Signals wait while a thread starts. It would otherwise not be joined, and would go on using a table
that is being closed.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import copy_context
from typing import TypeVar

from wsrs._operator.threads import starting_threads
from wsrs._signals import signals_put_off

Item = TypeVar("Item")


def batched(
    items: Iterable[Item], size_of: Callable[[Item], int], enough: int
) -> Generator[list[Item], None, None]:
    """Lists of items, each closed as soon as their sizes add up to `enough`."""
    batch, size = [], 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        del item
        if size >= enough:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def overlap_ahead(items: Generator[Item, None, None], use: Callable[[Item], None]) -> None:
    """Uses each item in this thread while another makes the next. Two exist at most."""
    with closing(items), ThreadPoolExecutor(1, "wsrs-read") as reader:
        item = next(items, None)
        while item is not None:
            with signals_put_off(), starting_threads("reading"):
                coming = reader.submit(copy_context().run, lambda: next(items, None))
            use(item)
            del item
            item = coming.result()


def overlap_behind(items: Iterator[Item], use: Callable[[Item], None]) -> None:
    """Makes each item in this thread while another uses the last. Two exist at most."""
    with ThreadPoolExecutor(1, "wsrs-write") as writer:
        using = None
        for item in items:
            if using is not None:
                using.result()
            with signals_put_off(), starting_threads("writing"):
                using = writer.submit(copy_context().run, use, item)
            del item
        if using is not None:
            using.result()
