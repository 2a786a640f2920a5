"""Ctrl-C, a batch system's SIGTERM and a lost terminal's SIGHUP all stop a command in order."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


class Stopped(KeyboardInterrupt):
    """By a signal other than Ctrl-C's."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


@contextmanager
def stopping_in_order() -> Iterator[None]:
    def stop(number: int) -> None:
        raise KeyboardInterrupt if number == signal.SIGINT else Stopped(number)

    # Python discards what a finaliser raises, so a signal that lands in one is sent again.
    def send_again(lost: "sys.UnraisableHookArgs") -> None:
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            return report(lost)
        to_this_thread = threading.get_ident(), getattr(lost.exc_value, "number", signal.SIGINT)
        timer = threading.Timer(0.2, signal.pthread_kill, to_this_thread)
        stack.callback(timer.cancel)
        timer.start()

    with _handled_by(stop), ExitStack() as stack:
        report, sys.unraisablehook = sys.unraisablehook, send_again
        stack.callback(setattr, sys, "unraisablehook", report)
        yield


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
