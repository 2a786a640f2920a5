"""The pyFFTW driver keeps clear of the GIL, and is still right where it cannot."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

import wsrs
from exact_sum import PRECISIONS, random_problem
from fftw_hooks import execute_through
from wsrs import _core, streaming
from wsrs._operator import fftw
from wsrs._operator.blocks import Weights
from wsrs._operator.driver import drive

PXD = Path(fftw._module.__file__).with_name("pyfftw.pxd")
CAPSULE = fftw._module.__pyx_capi__["execute_in_nogil"]


@pytest.fixture(scope="module")
def problem():
    """Its passes have two shapes, and are long enough for two threads."""
    return random_problem(wsrs.ImageGeometry(150, 70, -2e-3, 2e-3), rows=500)


def every_call(problem, dtype=np.complex128, threads=2):
    plan = problem.plan(dtype=dtype, threads=threads)
    vis, weights, image = problem.data(plan.dtype)
    stream = streaming.Accumulator(problem.geometry, dtype=dtype, threads=threads)
    stream.add(problem.uvw, problem.freq, vis, weights)
    results = plan.dirty(vis, weights), plan.predict(image), plan.normal(image), stream.image()
    return [result.tobytes() for result in results]


def returns_to_python(plan, problem):
    """How often a `dirty` leaves native code."""
    job = Mock(wraps=plan._core.dirty_job())
    image = np.empty(plan.geometry.shape).ravel()
    arrays = {"grid": ([problem.vis.ravel()], [Weights()]), "correct_image": (image,)}
    drive(lambda: job, arrays, plan._core.threads, Mock())
    return job.run.call_count


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("threads", [1, 2])
def test_strips_need_no_gil_and_have_the_same_bits_with_it(problem, dtype, threads, monkeypatch):
    executions = []
    execute_through(monkeypatch, lambda: executions.append(1), with_gil=False)
    expected = every_call(problem, dtype, threads)
    assert not executions
    execute_through(monkeypatch, lambda: executions.append(1))
    assert every_call(problem, dtype, threads) == expected
    assert len(executions) > 100


@pytest.mark.parametrize("threads", [1, 2])
def test_a_job_returns_to_python_only_for_plans(problem, threads, monkeypatch):
    monkeypatch.setattr(fftw, "_cache", fftw._PlanCache())
    plan = problem.plan(threads=threads, parameters=wsrs.Parameters(facets=(2, 1)))
    assert plan.layers > 10
    assert 1 < returns_to_python(plan, problem) <= 1 + len(fftw._cache.plans) <= 1 + 2 * threads
    assert returns_to_python(plan, problem) == 1


def test_calls_that_overlap_have_their_own_plans_and_threads(problem, monkeypatch):
    plan = problem.plan(threads=1)
    expected, meeting, met = plan.dirty(problem.vis), threading.Barrier(2, timeout=30), []
    execute_through(monkeypatch, lambda: met or met.append(meeting.wait()))
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(plan.dirty, [problem.vis] * 2))
    assert sorted(met) == [0, 1]
    np.testing.assert_array_equal(results, [expected] * 2)


def test_a_failed_transform_leaves_the_plans_usable(problem, monkeypatch):
    plan = problem.plan(threads=2)
    expected, faults = plan.dirty(problem.vis), [None] * 5 + [ZeroDivisionError]
    execute_through(monkeypatch, hook := Mock(side_effect=faults + [None] * 10**4))
    with pytest.raises(ZeroDivisionError):
        plan.dirty(problem.vis)
    hook.side_effect = None
    np.testing.assert_array_equal(plan.dirty(problem.vis), expected)


def test_only_the_latest_idle_plans_are_kept(problem, monkeypatch):
    monkeypatch.setattr(fftw, "_cache", fftw._PlanCache())
    monkeypatch.setattr(fftw, "_IDLE_BYTES", 0)
    plan = problem.plan(threads=1, parameters=wsrs.Parameters())
    plan.normal(problem.image)
    assert len(fftw._cache.plans) == 2
    assert returns_to_python(plan, problem) == 1
    assert fftw._cache._bytes == sum(each.nbytes for each in fftw._cache.plans)


@pytest.mark.parametrize(
    ("old", "new", "is_usable"),
    [
        ("cpdef execute(self)", "cpdef execute(self)  # a comment\n", True),
        ("cpdef execute(self)", "cpdef execute(self)\n    cdef int another(self)", False),
        ("    void* _plan\n", "    int flags\n    void* _plan\n", False),
        ("    void* _output_pointer\n", "    void* _output_pointer\n    int flags\n", False),
        ("class FFTW:", "class FFTW(Base):", False),
        ("get_fftw_exe(self)", "get_fftw_exe(self, int flags)", False),
        (None, None, False),
    ],
)
def test_another_layout_of_pyfftw_is_not_trusted(old, new, is_usable, tmp_path, monkeypatch):
    if old is not None:
        (tmp_path / PXD.name).write_text(PXD.read_text().replace(old, new))
    capsules = {"execute_in_nogil": CAPSULE}
    module = SimpleNamespace(__file__=str(tmp_path / "pyfftw.so"), __pyx_capi__=capsules)
    monkeypatch.setattr(fftw, "_module", module)
    assert (fftw._execute_in_nogil.__wrapped__() is not None) == is_usable


def test_a_wrong_answer_is_not_trusted(monkeypatch):
    def backwards(*arrays, direction, make=fftw.FFTW, **options):
        return make(*arrays, direction="FFTW_BACKWARD", **options)

    monkeypatch.setattr(fftw, "FFTW", backwards)
    assert fftw._execute_in_nogil.__wrapped__() is None


def test_a_strange_capsule_or_other_arrays_are_not_trusted():
    shape, (source, target, other) = (True, False, 4, 1, 4), np.zeros((3, 4), complex)
    fft = fftw.FFTW(source, target, flags=["FFTW_ESTIMATE"])
    assert not _core.Strips(shape, fft, source, target, CAPSULE).needs_gil
    assert _core.Strips(shape, fft, source, other, CAPSULE).needs_gil
    for capsule in fftw.FFTW.__pyx_vtable__, "text":
        assert _core.Strips(shape, fft, source, target, capsule).needs_gil


def test_plans_that_need_the_gil_while_python_shuts_down():
    program = """
import os, numpy as np, wsrs
wsrs._operator.fftw._execute_in_nogil = lambda: None
uvw, geometry = np.random.rand(50, 3) * 500, wsrs.ImageGeometry(256, 256, 1e-3, 1e-3)
plan, vis = wsrs.Plan(uvw, None, geometry, threads=2), np.ones(50)
class Last:
    def __del__(self, plan=plan, vis=vis, write=os.write):
        write(1, b"%.0f" % plan.dirty(vis)[128, 128])
plan.dirty(vis)
last = Last()
last.cycle = last
del last
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, b"50", b"")
