"""Keeps files moving while the gridder works, with a bounded amount in flight."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import TypeVar

from wsrs._lanes import Threads

Item = TypeVar("Item")


def batched(
    items: Generator[Item, None, None], size_of: Callable[[Item], int], enough: int
) -> Generator[list[Item], None, None]:
    """Lists of items, each closed as soon as their sizes add up to `enough`."""
    batch, size = [], 0
    with closing(items):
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
    with closing(items), closing(Threads(1, "reading")) as reader:
        item = next(items, None)
        while item is not None:
            coming = reader.submit(lambda: next(items, None))
            use(item)
            del item
            item = coming.result()


def overlap_behind(items: Iterator[Item], use: Callable[[Item], None]) -> None:
    """Makes each item in this thread while another uses the last. Two exist at most."""
    with closing(Threads(1, "writing")) as writer:
        using = None
        for item in items:
            if using is not None:
                using.result()
            using = writer.submit(use, item)
            del item
        if using is not None:
            using.result()
