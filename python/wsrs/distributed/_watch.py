"""Waits for long tasks: their progress comes to the client, and its Ctrl-C goes to them."""

import logging
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from distributed import Client, Future, KilledWorker, get_worker

from wsrs._flags import flag
from wsrs._progress import report, reporting
from wsrs.distributed._workers import one_at_a_time

_TOPIC = "wsrs-progress"
_REPORT_SECONDS, _POLL_SECONDS = 0.5, 0.002


class Watch:
    """The client's end. It follows one set of tasks at a time."""

    def __init__(self, client: Client) -> None:
        self._fractions: dict[str, float] = {}
        client.subscribe_topic(_TOPIC, self._hear)
        # It stays, since such a task is reported only when it is collected.
        logging.getLogger("asyncio").addFilter(_is_not_an_abandoned_fetch)
        logging.getLogger("tornado.application").addFilter(_is_not_an_early_stop)

    def begin(self, tasks: int) -> list[str]:
        """A label for each task to give to `watched`."""
        self._fractions = {uuid.uuid4().hex: 0.0 for _ in range(tasks)}
        return list(self._fractions)

    def result(self, future: Future) -> Any:
        """Reports to `wsrs._progress` meanwhile, and restates Dask's failures for the user."""
        try:
            while not _is_done(future):
                report(sum(self._fractions.values()) / max(1, len(self._fractions)))
            return future.result()
        except KeyboardInterrupt:
            future.cancel()
            raise
        except KilledWorker as error:
            raise ConnectionError(
                f"{error.allowed_failures + 1} Dask workers died in turn on the same rows; "
                f"if they ran out of memory, give a smaller {flag.memory} or use more machines"
            ) from None
        except CancelledError:
            raise ConnectionError("the Dask scheduler stopped or cancelled the work") from None

    def first_of(self, futures: list[Future]) -> Future:
        """Once one is done, or has failed."""
        while not (done := [future for future in futures if future.done()]):
            time.sleep(_POLL_SECONDS)  # Dask's own `wait` works only for its default client
        return done[0]

    def _hear(self, event: tuple[float, tuple[str, float]]) -> None:
        _, (label, fraction) = event
        fractions = self._fractions
        if label in fractions:  # other clients may share the cluster
            fractions[label] = fraction


def _is_not_an_abandoned_fetch(record: logging.LogRecord) -> bool:
    """A stop during `Future.result` orphans a task of Dask's, which then fails harmlessly."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


def _is_not_an_early_stop(record: logging.LogRecord) -> bool:
    """If a stop comes before Dask's loop has taken up a call, Dask fails to cancel that call."""
    return "sync.<locals>.cancel" not in record.getMessage()


def _is_done(future: Future) -> bool:
    """It polls, since Dask warns of an unawaited coroutine if its own timed wait is stopped."""
    due = time.monotonic() + _REPORT_SECONDS
    while not future.done() and time.monotonic() < due:
        time.sleep(_POLL_SECONDS)
    return future.done()


@contextmanager
def watched(label: str) -> Iterator[None]:
    """The worker's end, around a task's work."""
    worker, due = get_worker(), time.monotonic() + _REPORT_SECONDS
    task = worker.state.tasks[worker.get_current_task()]

    def observe(fraction: float) -> None:
        nonlocal due
        # Dask cannot stop a running task, which might keep the worker busy for hours.
        if task.state == "cancelled":
            raise CancelledError
        if time.monotonic() >= due:
            worker.log_event(_TOPIC, (label, float(fraction)))  # Dask refuses NumPy's floats
            due = time.monotonic() + _REPORT_SECONDS

    with one_at_a_time(), reporting(observe):
        yield
    worker.log_event(_TOPIC, (label, 1.0))
