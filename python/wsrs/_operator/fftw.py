"""The passes of a layer's transform, as pyFFTW plans on strips of a few lines.

Every thread has a single-threaded plan and buffers of its own. FFTW's own threads are never used:
they hang in a forked child.
"""

import math
import os
import threading
from queue import SimpleQueue

import numpy as np

from wsrs import _core
from wsrs._operator.pyfftw_core import FFTW, empty_aligned

# Whether it is in double precision, whether it is inverse, length, lines and stride.
StripShape = tuple[bool, bool, int, int, int]

# The buffers of plans that no thread is using are kept up to this size, or one for each thread.
_IDLE_BYTES = 8 << 20
# Each thread that joins a pass holds up the others for as long as it takes to transform this much.
_BYTES_TO_JOIN = 64 << 10


def threads_worth_waking(shape: StripShape, strips: int) -> int:
    """The n that makes a pass shortest, if it takes work / n, and n times the cost of joining."""
    double, _, length, lines, _ = shape
    work = strips * lines * length * (16 if double else 8)
    return min(strips, 1 + math.isqrt(work // _BYTES_TO_JOIN))


class _StripPlan:
    def __init__(self, shape: StripShape) -> None:
        double, inverse, length, lines, stride = shape
        dtype = np.complex128 if double else np.complex64
        source, target = (empty_aligned((lines, stride), dtype, n=64) for _ in range(2))
        self.shape, self.bytes = shape, source.nbytes + target.nbytes
        self._strips = _core.Strips(source.reshape(-1), target.reshape(-1), double)
        # Measuring would gain little, cost much, and let the result's bits vary between plans.
        self._fft = FFTW(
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


class _PlanCache:
    """A process's idle plans."""

    def __init__(self) -> None:
        # FFTW's planner is not thread-safe, so plans are made and dropped under this lock.
        self.lock = threading.RLock()
        self._idle: list[_StripPlan] = []

    def lend(self, shape: StripShape) -> _StripPlan:
        with self.lock:
            for number in reversed(range(len(self._idle))):
                if self._idle[number].shape == shape:
                    return self._idle.pop(number)
            return _StripPlan(shape)

    def take_back(self, plans: dict[StripShape, _StripPlan], keep: int) -> None:
        with self.lock:
            self._idle.extend(plans.values())
            plans.clear()
            while len(self._idle) > keep and sum(plan.bytes for plan in self._idle) > _IDLE_BYTES:
                del self._idle[0]


class FftThreads:
    """The threads that do one job's transforms. Close the job first: that stops their work.

    They stay for the whole job and talk through queues, since a pass can be as short as a
    millisecond, and a future for each thread and pass would hold the GIL for much of that.
    """

    def __init__(self, job: _core.Job) -> None:
        self._job, self._threads, self._cache = job, job.threads, _cache
        self._plans: dict[StripShape, _StripPlan] = {}
        self._helpers: list[threading.Thread] = []
        self._orders: SimpleQueue[StripShape | None] = SimpleQueue()
        self._outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def transform(self, shape: StripShape, strips: int) -> None:
        """Does the transform that is due."""
        wanted = threads_worth_waking(shape, strips)
        while len(self._helpers) < min(self._threads, wanted) - 1:
            self._start_helper()
        orders = range(min(len(self._helpers), wanted - 1))
        for _ in orders:
            self._orders.put(shape)
        self._work(self._plans, shape)
        for _ in orders:
            if (error := self._outcomes.get()) is not None:
                raise error

    def close(self) -> None:
        self._orders.put(None)
        self._cache.take_back(self._plans, keep=2 * self._threads)
        for helper in self._helpers:
            helper.join()

    def _start_helper(self) -> None:
        helper = threading.Thread(target=self._help, name="wsrs-fftw", daemon=True)
        try:
            helper.start()
            self._helpers.append(helper)
        except RuntimeError:
            # Python starts no threads while it shuts down, so those already there do it all.
            self._threads = len(self._helpers) + 1

    def _help(self) -> None:
        plans: dict[StripShape, _StripPlan] = {}
        while (shape := self._orders.get()) is not None:
            try:
                self._work(plans, shape)
                self._outcomes.put(None)
            except BaseException as error:
                self._outcomes.put(error)
        self._orders.put(None)  # for the next helper
        self._cache.take_back(plans, keep=2 * self._threads)

    def _work(self, plans: dict[StripShape, _StripPlan], shape: StripShape) -> None:
        if shape not in plans:
            plans[shape] = self._cache.lend(shape)
        plans[shape].work(self._job)


def _start_afresh() -> None:
    global _cache
    _cache = _PlanCache()


_cache = _PlanCache()
if hasattr(os, "register_at_fork"):
    # A child must not inherit a planner that is in use.
    os.register_at_fork(
        before=lambda: _cache.lock.acquire(),
        after_in_parent=lambda: _cache.lock.release(),
        after_in_child=_start_afresh,
    )
