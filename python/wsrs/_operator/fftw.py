"""The passes of a layer's transform, as pyFFTW plans on strips of a few lines.

Every thread has a single-threaded plan and buffers of its own. FFTW's own threads are never used:
they hang in a forked child.

A job executes the plans through pyFFTW's Cython interface, once its declarations and a known
transform have been checked. If a check fails, each strip takes the GIL, and gives the same bits.
"""

import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

import numpy as np

from wsrs import _core
from wsrs._operator.arrays import Array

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
    return import_module(_NAME)


_module = _load()
FFTW, empty_aligned = _module.FFTW, _module.empty_aligned

# Whether it is in double precision, whether it is inverse, length, lines and stride.
StripShape = tuple[bool, bool, int, int, int]

# The buffers of plans that no thread is using are kept up to this size, or one for each thread.
_IDLE_BYTES = 8 << 20

# What `rust/wsrs-python/src/pyfftw.rs` assumes of pyFFTW, as `_declarations` gives it.
_ASSUMED = [
    "ctypedef struct fftw_exe:",
    "fftw_generic_execute _fftw_execute",
    "void* _plan",
    "void* _input_pointer",
    "void* _output_pointer",
    "cdef class FFTW:",
    "cpdef update_arrays(self,",
    "cdef _update_arrays(self,",
    "cpdef execute(self)",
    "cdef fftw_exe get_fftw_exe(self)",
]


def _declarations(pxd: str) -> list[str]:
    """The fields of `fftw_exe`, and then the C methods of `FFTW`, in their order."""

    def block(heading: str) -> list[str]:
        found = re.search(rf"^{heading}\n(?: .*\n|\n)*", re.sub("#.*", "", pxd), re.MULTILINE)
        return re.findall(r"\S(?:.*\S)?", found[0]) if found else []

    members = block("cdef class FFTW:")
    methods = [line for line in members if re.match(r"cp?def .*\(", line)]
    return block("ctypedef struct fftw_exe:") + members[:1] + methods


@cache
def _execute_in_nogil() -> object | None:
    """pyFFTW's capsule of that name, if it is safe to use. Without it, each strip takes the GIL."""
    try:
        folder = os.path.dirname(_module.__file__ or "")
        with open(os.path.join(folder, "pyfftw.pxd"), encoding="utf-8") as pxd:
            declared = _declarations(pxd.read())
        capsule = _module.__pyx_capi__["execute_in_nogil"]
    except (AttributeError, LookupError, OSError, ValueError):
        return None
    if declared[: len(_ASSUMED)] != _ASSUMED:
        return None
    plan, source, target = _make_plan((True, False, 4, 1, 4), capsule)
    source[:], target[:] = [1, 2, 3, 4], 0
    plan.execute()
    return capsule if target.tolist() == [10, -2 + 2j, -2, -2 - 2j] else None


def _make_plan(shape: StripShape, capsule: object | None) -> tuple[_core.Strips, Array, Array]:
    """A plan, and its flat input and output."""
    double, inverse, length, lines, stride = shape
    dtype = np.complex128 if double else np.complex64
    source, target = (empty_aligned((lines, stride), dtype, n=64) for _ in range(2))
    # Measuring would gain under 8% of a call, cost much, and let the bits vary between plans.
    fft = FFTW(
        source[:, :length],
        target[:, :length],
        direction="FFTW_BACKWARD" if inverse else "FFTW_FORWARD",
        flags=["FFTW_ESTIMATE"],
        threads=1,
    )
    source, target = source.reshape(-1), target.reshape(-1)
    return _core.Strips(shape, fft, source, target, capsule), source, target


class _PlanCache:
    """A process's plans. Every job is offered them all, and claims the idle ones that it needs."""

    def __init__(self) -> None:
        # FFTW's planner is not thread-safe, so plans are made and dropped under this lock.
        self.lock = threading.RLock()
        self.plans: list[_core.Strips] = []
        self._bytes = 0

    def add(self, shape: StripShape) -> None:
        self.plans.append(_make_plan(shape, _execute_in_nogil())[0])
        self._bytes += self.plans[-1].nbytes

    def trim(self, keep: int) -> None:
        """Drops the plans that have been idle for longest."""
        if self._bytes <= _IDLE_BYTES:
            return
        idle = {since: plan for plan in self.plans if (since := plan.idle_since) is not None}
        excess = sum(plan.nbytes for plan in idle.values()) - _IDLE_BYTES
        for since in sorted(idle)[:-keep]:
            if excess > 0:
                self.plans.remove(idle[since])
                excess -= idle[since].nbytes
                self._bytes -= idle[since].nbytes


@contextmanager
def lending_plans(
    threads: int,
) -> Iterator[tuple[list[_core.Strips], Callable[[StripShape, int], None]]]:
    """The plans for one job, and a function that adds so many of a shape to them."""
    kept, plans = _cache, _cache.plans.copy()

    def make_more(shape: StripShape, count: int) -> None:
        with kept.lock:
            for _ in range(count):
                kept.add(shape)
            # Those that other jobs have made since are welcome too.
            plans.extend(set(kept.plans).difference(plans))

    try:
        yield plans, make_more
    finally:
        with kept.lock:
            plans.clear()
            kept.trim(keep=2 * threads)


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
