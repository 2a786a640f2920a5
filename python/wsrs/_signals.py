"""Ctrl-C, a batch system's SIGTERM and a lost terminal's SIGHUP all stop a command in order."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


class Stopped(KeyboardInterrupt):
    """By a signal other than Ctrl-C's."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


def stopping_in_order() -> AbstractContextManager[None]:
    def stop(number: int) -> None:
        raise KeyboardInterrupt if number == signal.SIGINT else Stopped(number)

    return _handled_by(stop)


@contextmanager
def signals_put_off(*, unless_repeated: bool = False) -> Iterator[None]:
    """They arrive at the end. With `unless_repeated`, a second Ctrl-C arrives at once."""
    received: list[int] = []

    def note(number: int) -> None:
        if unless_repeated and number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    try:
        with _handled_by(note):
            yield
    finally:
        for number in received:
            signal.raise_signal(number)


@contextmanager
def _handled_by(handler: Callable[[int], None]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # which alone handles signals
            for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
                if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                    old = signal.signal(number, lambda number, _: handler(number))
                    stack.callback(signal.signal, number, old or signal.SIG_DFL)
        yield
