"""One pass of a layer's transform, as pyFFTW plans on strips of a few lines.

Every thread has a single-threaded plan and buffers of its own. FFTW's own threads are never used:
they hang in a forked child.
"""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyfftw

from wsrs import _core

# Whether it is in double precision, whether it is inverse, length, lines and stride.
StripShape = tuple[bool, bool, int, int, int]

# The buffers of plans that no thread is using are kept up to this size, or one for each thread.
_IDLE_BYTES = 8 << 20


class _StripPlan:
    def __init__(self, shape: StripShape) -> None:
        double, inverse, length, lines, stride = shape
        dtype = np.complex128 if double else np.complex64
        source, target = (pyfftw.empty_aligned((lines, stride), dtype, n=64) for _ in range(2))
        self.shape, self.bytes = shape, source.nbytes + target.nbytes
        self._strips = _core.Strips(source.reshape(-1), target.reshape(-1), double)
        # Measuring would gain little, cost much, and let the result's bits vary between plans.
        self._fft = pyfftw.FFTW(
            source[:, :length],
            target[:, :length],
            direction="FFTW_BACKWARD" if inverse else "FFTW_FORWARD",
            flags=["FFTW_ESTIMATE"],
            threads=1,
        )

    def work(self, job: _core.Job) -> None:
        exchange, execute = self._strips.exchange, self._fft.execute
        while exchange(job):
            execute()


class _Workshop:
    """A process's helper threads and idle plans."""

    def __init__(self) -> None:
        # FFTW's planner is not thread-safe, so plans are made and dropped under this lock.
        self.lock = threading.RLock()
        self.idle: list[_StripPlan] = []
        self.helpers = ThreadPoolExecutor(max(128, os.cpu_count() or 1), "wsrs-fftw")

    def work(self, job: _core.Job, shape: StripShape) -> None:
        with self.lock:
            suitable = (plan for plan in reversed(self.idle) if plan.shape == shape)
            if (plan := next(suitable, None)) is None:
                plan = _StripPlan(shape)
            else:
                self.idle.remove(plan)
        try:
            plan.work(job)
        finally:
            with self.lock:
                self.idle.append(plan)
                del plan, suitable
                self._trim(keep=2 * job.threads)

    def _trim(self, keep: int) -> None:
        while len(self.idle) > keep and sum(plan.bytes for plan in self.idle) > _IDLE_BYTES:
            del self.idle[0]


def transform(job: _core.Job, shape: StripShape, strips: int) -> None:
    """Does the transform that is due. If this raises, closing the job stops the helpers."""
    workshop = _workshop
    shares = []
    try:
        for _ in range(min(job.threads, strips) - 1):
            shares.append(workshop.helpers.submit(workshop.work, job, shape))
    except RuntimeError as error:
        # Once the main thread has ended Python lends no helpers, so this thread does it all.
        if "shutdown" not in str(error):
            raise
    workshop.work(job, shape)
    for share in shares:
        if not share.cancel():
            share.result()


def _start_afresh() -> None:
    global _workshop
    _workshop = _Workshop()


_workshop = _Workshop()
if hasattr(os, "register_at_fork"):
    # A child must not inherit a planner that is in use, nor wait for threads that it lacks.
    os.register_at_fork(
        before=lambda: _workshop.lock.acquire(),
        after_in_parent=lambda: _workshop.lock.release(),
        after_in_child=_start_afresh,
    )
