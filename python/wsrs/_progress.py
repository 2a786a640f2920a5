"""Lets a command watch the work beneath it without widening any interface.

Work reports the fraction of itself that is done. Whoever starts it may name it as a stage, and a
listener hears both. Lines of text go to the logger `wsrs`, at the level INFO.
"""

import logging
import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

T = TypeVar("T")
#: Of a log or a summary. Each is a label and its text.
Lines = list[tuple[str, str]]
Action = Callable[[], object]

LOGGER = logging.getLogger("wsrs")

_observer: ContextVar[Callable[[float], None] | None] = ContextVar("observer", default=None)
_listener: ContextVar[Callable[[str, float], None] | None] = ContextVar("listener", default=None)
_turn_taker: ContextVar[Callable[[Action], object]] = ContextVar("turn", default=operator.call)


class FailedFit(UserWarning):
    """The outputs are written, so that they can be looked at, but a command must not succeed."""


def reporting(observer: Callable[[float], None]) -> AbstractContextManager[None]:
    """Tell `observer` the finished fraction of each plan call that this thread makes."""
    return setting(_observer, observer)


def report(fraction: float) -> None:
    observer = _observer.get()
    if observer is not None:
        observer(fraction)


def within(start: float, stop: float) -> Callable[[float], None]:
    """An observer for the part of the present work that lies between two fractions."""
    observer = _observer.get() or (lambda _: None)
    return lambda fraction: observer(start + fraction * (stop - start))


def step(number: int, count: int) -> AbstractContextManager[None]:
    """One of `count` equal parts of the present work, counted from 0."""
    return reporting(within(number / count, (number + 1) / count))


def listening(listener: Callable[[str, float], None]) -> AbstractContextManager[None]:
    """Tell `listener` the name of each stage that this thread begins, and its finished fraction."""
    return setting(_listener, listener)


def apart(observer: Callable[[float], None], take_turn: Callable[[Action], object]) -> None:
    """For work beside other work. It reports only to `observer`, whatever stages it begins."""
    _listener.set(None)
    _observer.set(observer)
    _turn_taker.set(take_turn)


def in_turn(function: Callable[..., object], *arguments: object) -> None:
    """Calls it now, or else once the earlier work that runs beside this has ended."""
    _turn_taker.get()(partial(function, *arguments))


def turn_taker() -> Callable[[Action], object]:
    return _turn_taker.get()


@contextmanager
def stage(name: str) -> Iterator[None]:
    listener = _listener.get()
    with setting(_observer, _observer.get() if listener is None else partial(listener, name)):
        report(0.0)
        yield


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    level = LOGGER.level
    LOGGER.setLevel(handler.level or logging.INFO)
    LOGGER.addHandler(handler)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def format_lines(lines: Lines) -> str:
    return "\n".join(f"{label:<10} {text}" for label, text in lines)


def say(*lines: tuple[str, str]) -> None:
    if lines:
        in_turn(LOGGER.info, "%s", format_lines(list(lines)))


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
