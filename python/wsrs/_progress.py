"""Lets the layers above a plan watch its progress without widening its interface."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_observer: ContextVar[Callable[[float], None] | None] = ContextVar("observer", default=None)


@contextmanager
def reporting(observer: Callable[[float], None]) -> Iterator[None]:
    """Tell `observer` the finished fraction of each plan call that this thread makes."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def report(fraction: float) -> None:
    observer = _observer.get()
    if observer is not None:
        observer(fraction)


def within(start: float, stop: float) -> Callable[[float], None]:
    """An observer for the part of the present work that lies between two fractions."""
    observer = _observer.get() or (lambda _: None)
    return lambda fraction: observer(start + fraction * (stop - start))
