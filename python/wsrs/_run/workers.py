"""Starts a cluster, and gives its workers whole groups where there are many."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from wsrs._data.selection import PlaneKey
from wsrs._imaging.executor import Executor
from wsrs._progress import LOGGER, logging_to, report
from wsrs._run.collector import Collector
from wsrs._run.group import make_group
from wsrs._run.job import Job
from wsrs._run.journal import Journal
from wsrs._run.plan import Group, RunPlan
from wsrs._run.planes import Plane
from wsrs._settings.imaging import Settings

#: With so many groups for each worker, few stand idle at the end.
_GROUPS_EACH = 4
_TELLERS: dict[str, Any] = {"log": LOGGER.log, "warn": warnings.warn}


@contextmanager
def executor_for(settings: Settings) -> Iterator[Executor]:
    """A cluster that is started here is stopped at the end."""
    if (workers := settings.workers) is None and settings.scheduler is None:
        yield Executor()
        return
    from wsrs.distributed._connect import local_client, remote_client
    from wsrs.distributed._executor import DaskExecutor

    with local_client(workers) if workers else remote_client(str(settings.scheduler)) as client:
        yield DaskExecutor(client)


def plan_for_whole_groups(job: Job, products: int) -> RunPlan | None:
    """That of each worker, if it is better for them to take whole groups than to share the rows."""
    plan, settings = job.plan, job.settings
    shares_weights = settings.bands_share_weights and not settings.joins_bands
    if plan.worker_budget is None or len(groups := plan.groups) < _GROUPS_EACH * plan.workers:
        return None
    # A group's images are held until they are fetched, and twice while they travel.
    images = 2 * products * len(job.planes(*groups[0]))
    own = replace(
        plan, budget=plan.worker_budget, worker_budget=None, workers=1, kept_images=images
    )
    fits_here = (images + plan.kept_images) * plan.image_bytes < plan.budget.bytes
    is_roomy = own.holds_samples and not own.pages_images and fits_here
    return own if is_roomy and not (shares_weights or job.start) else None


def make_on_workers(job: Job, executor: Any, groups: Sequence[Group], collector: Collector) -> None:
    """Each takes some neighbouring groups at a time, whose samples it reads once."""
    count = -(-len(groups) // (_GROUPS_EACH * executor.workers))
    runs = (groups[first : first + count] for first in range(0, len(groups), count or 1))
    passes = [some for run in runs for some in job.plan.passes(run)]
    shared = job, set(collector.finished)
    for done, made in enumerate(executor.each(shared, passes, _read, _make), start=1):
        for name, *arguments in made.calls:
            (_TELLERS.get(name) or getattr(collector, name))(*arguments)
        report(done / len(groups))


class _Recording(logging.Handler):
    """A sink that lists its calls, with the log's lines and the warnings among them."""

    def __init__(self, finished: set[PlaneKey]) -> None:
        super().__init__()
        self.journal, self.finished, self.calls = Journal(), finished, list[tuple[Any, ...]]()

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> None:
        self.calls.append(("put", plane, product, pixels))

    def announce(self, *arguments: Any) -> None:
        self.calls.append(("announce", *arguments))

    def finish(self, planes: Sequence[Plane]) -> None:
        self.calls.append(("finish", planes))

    def emit(self, record: logging.LogRecord) -> None:
        self.calls.append(("log", record.levelno, "%s", record.getMessage()))


def _read(shared: tuple[Job, Any], groups: Sequence[Group], adapt: Any) -> tuple[Any, ...]:
    job, finished = shared
    job = replace(job, plan=replace(job.plan, selection=adapt(job.selection)))
    return job, job.read(Executor(), groups), finished


def _make(read: tuple[Any, ...], group: Group) -> SimpleNamespace:
    (job, stores, _), sink = read, _Recording(read[2])
    with logging_to(sink), warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: sink.calls.append(("warn", message))
        make_group(job, group, Executor(), stores, None, sink)
    return SimpleNamespace(calls=sink.calls)  # Dask would send a list's items, and planes, apart
