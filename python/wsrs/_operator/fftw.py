"""The passes of a layer's transform, as pyFFTW plans on strips of a few lines.

Every thread has a single-threaded plan and buffers of its own. FFTW's own threads are never used:
they hang in a forked child.
"""

import math
import os
import sys
import threading
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, PathFinder
from importlib.util import find_spec, module_from_spec
from itertools import chain
from types import ModuleType

import numpy as np

from wsrs import _core

_NAME = "pyfftw.pyfftw"


def _load() -> ModuleType:
    """pyFFTW's compiled module alone. Its package imports SciPy and Dask, which takes a second."""
    package = None if "pyfftw" in sys.modules else find_spec("pyfftw")
    spec = package and PathFinder.find_spec(_NAME, package.submodule_search_locations)
    if spec and isinstance(spec.loader, ExtensionFileLoader):
        try:
            module = module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
        except ImportError:
            pass  # some builds need the package to find their libraries
        finally:
            # A later `import pyfftw` then takes its usual course, and gets this same module.
            sys.modules.pop(_NAME, None)
    return import_module("pyfftw")


_module = _load()
FFTW, empty_aligned = _module.FFTW, _module.empty_aligned

# Whether it is in double precision, whether it is inverse, length, lines and stride.
StripShape = tuple[bool, bool, int, int, int]

# The buffers of plans that no thread is using are kept up to this size, or one for each thread.
_IDLE_BYTES = 8 << 20
# Each thread that joins a pass holds up the others for as long as it takes to transform this much.
_BYTES_TO_JOIN = 24 << 10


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
        # Measuring would gain little, cost much, and let the result's bits vary between plans.
        fft = FFTW(
            source[:, :length],
            target[:, :length],
            direction="FFTW_BACKWARD" if inverse else "FFTW_FORWARD",
            flags=["FFTW_ESTIMATE"],
            threads=1,
        )
        self.strips = _core.Strips(source.reshape(-1), target.reshape(-1), fft.execute, double)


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

    def take_back(self, plans: dict[StripShape, list[_StripPlan]], keep: int) -> None:
        with self.lock:
            self._idle.extend(chain(*plans.values()))
            plans.clear()
            while len(self._idle) > keep and sum(plan.bytes for plan in self._idle) > _IDLE_BYTES:
                del self._idle[0]


class Transforms:
    """Does one job's transforms, with a plan for each thread. Close it to give those back."""

    def __init__(self, job: _core.Job, threads: int) -> None:
        self._job, self._threads, self._cache = job, threads, _cache
        self._plans: dict[StripShape, list[_StripPlan]] = {}

    def do(self, shape: StripShape, strips: int) -> None:
        """Does the transform that is due."""
        wanted = min(self._threads, threads_worth_waking(shape, strips))
        plans = self._plans.setdefault(shape, [])
        while len(plans) < wanted:
            plans.append(self._cache.lend(shape))
        self._job.transform([plan.strips for plan in plans[:wanted]])

    def close(self) -> None:
        self._cache.take_back(self._plans, keep=2 * self._threads)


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
