"""Threads, pickling, forks and Ctrl-C."""

import copy
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import wsrs
from exact_sum import DRIVERS, PRECISIONS, random_problem, small_problem
from wsrs import _progress

pytestmark = [
    pytest.mark.parametrize("fft", DRIVERS),
    pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning"),
]


@pytest.fixture(scope="module")
def problem():
    """Enough work for every thread, with a crowded centre as real arrays have."""
    problem = random_problem(wsrs.ImageGeometry(150, 131, -2e-3, 2e-3, 0.01, 0.0), rows=30_000)
    problem.uvw[2000:] /= 100
    return problem


def both_ways(plan, problem):
    vis, weights, image = problem.data(plan.dtype)
    return plan.dirty(vis, weights).tobytes(), plan.predict(image).tobytes()


def holds_in_a_fork(check):
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(not check()))
    child.start()
    child.join(30)
    child.kill()
    return child.exitcode == 0


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_same_bits_for_any_number_of_threads(problem, dtype, fft):
    options = {"dtype": dtype, "fft": fft, "parameters": wsrs.Parameters(width=6, crop=0.3)}
    results = {both_ways(problem.plan(threads=n, **options), problem) for n in (1, 2, 3, 7, None)}
    assert len(results) == 1


def test_same_bits_for_any_number_of_threads_under_a_memory_limit(fft):
    problem = random_problem(wsrs.ImageGeometry(400, 400, -1e-3, 1e-3), rows=5000)
    options = {"fft": fft, "parameters": wsrs.Parameters(width=6, crop=0.3), "max_memory": 2**24}
    assert len({both_ways(problem.plan(threads=n, **options), problem) for n in (1, 2, 4)}) == 1


def test_threads_share_a_plan(problem, fft):
    plan = problem.plan(fft=fft, threads=2)
    calls = [(plan.dirty, problem.vis * scale) for scale in (1, 3, 5)]
    calls += [(plan.predict, problem.image * scale) for scale in (1, 3, 5)]
    expected = [call(data) for call, data in calls]
    with ThreadPoolExecutor(len(calls)) as pool:
        futures = [pool.submit(call, data) for call, data in calls]
    for future, result in zip(futures, expected, strict=True):
        np.testing.assert_array_equal(future.result(), result)


@pytest.mark.parametrize(
    "duplicate", [lambda plan: pickle.loads(pickle.dumps(plan)), copy.deepcopy]
)
@pytest.mark.parametrize(
    "options",
    [
        {"epsilon": 1e-3, "dtype": np.complex64, "threads": 1},
        {"parameters": wsrs.Parameters(width=(4, 5, 6), crop=0.3, z_offset=False)},
        {"flags": [False, True, False], "max_memory": 2**26},
    ],
)
def test_a_pickled_plan_gives_the_same_bits(options, duplicate, fft):
    problem = small_problem()
    plan = problem.plan(fft=fft, **options)
    expected = both_ways(plan, problem)
    problem.uvw[:] = 0  # the caller's arrays are theirs to reuse
    twin = duplicate(plan)
    assert both_ways(twin, problem) == expected
    assert (twin.parameters, twin.error_bound) == (plan.parameters, plan.error_bound)


def test_a_pickled_plan_keeps_its_blocks(fft):
    problem = small_problem()
    plan = wsrs.Plan.from_blocks([(problem.uvw, problem.freq)], problem.geometry, fft=fft)
    (vis,) = pickle.loads(pickle.dumps(plan)).predict(problem.image)
    np.testing.assert_array_equal(vis, plan.predict(problem.image)[0])


def test_a_child_forked_after_threads_were_used(problem, fft):
    plan = problem.plan(fft=fft, threads=2)
    expected = both_ways(plan, problem)
    assert holds_in_a_fork(lambda: both_ways(plan, problem) == expected)
    assert holds_in_a_fork(lambda: both_ways(problem.plan(fft=fft, threads=2), problem) == expected)
    assert both_ways(plan, problem) == expected


def test_a_child_forked_after_normal(problem, fft):
    plan = problem.plan(fft=fft, threads=2, parameters=wsrs.Parameters(4, facets=(2, 2)))
    expected = plan.normal(problem.image)
    assert holds_in_a_fork(lambda: np.array_equal(plan.normal(problem.image), expected))


def test_a_child_forked_while_another_thread_is_in_a_call(problem, fft):
    plan = problem.plan(fft=fft, threads=2)
    expected = both_ways(plan, problem)
    finished = threading.Event()

    def keep_busy():
        while not finished.is_set():
            both_ways(plan, problem)
            both_ways(problem.plan(fft=fft, threads=2), problem)

    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(keep_busy)
        try:
            for _ in range(4):
                assert holds_in_a_fork(lambda: both_ways(plan, problem) == expected)
        finally:
            finished.set()
    busy.result()


@pytest.fixture
def ctrl_c_raises():
    """A process started in the background inherits an ignored SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("ctrl_c_raises")
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("direction", ["dirty", "predict", "normal"])
def test_a_call_after_ctrl_c_stopped_the_last(direction, threads, fft):
    # Hundreds of layers, so that the call lasts through many checks for signals.
    problem = random_problem(wsrs.ImageGeometry(256, 256, -2e-3, 2e-3), rows=3000, w_turns=120)
    parameters = wsrs.Parameters(facets=(2, 3) if direction == "normal" else (1, 1))
    call = getattr(problem.plan(fft=fft, threads=threads, parameters=parameters), direction)
    data = problem.vis if direction == "dirty" else problem.image
    expected = call(data)
    fractions = []

    def press_ctrl_c_once_under_way(fraction):
        fractions.append(fraction)
        if fraction > 0:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), _progress.reporting(press_ctrl_c_once_under_way):
        call(data)
    assert max(fractions) < 1
    np.testing.assert_array_equal(call(data), expected)


@pytest.fixture(scope="module")
def one_layer_of_heavy_gridding():
    geometry = wsrs.ImageGeometry(32, 32, 1e-3, 1e-3)
    return random_problem(geometry, rows=3000, freq=np.linspace(1e9, 2e9, 500), w_turns=1e-3)


@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_from_outside_stops_a_long_call(one_layer_of_heavy_gridding, fft):
    problem = one_layer_of_heavy_gridding
    plan = problem.plan(fft=fft, threads=2)
    expected = plan.dirty(problem.vis)
    press = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))

    def work_until_stopped():
        press.start()
        for _ in range(1000):
            plan.dirty(problem.vis)

    with pytest.raises(KeyboardInterrupt):
        work_until_stopped()
    np.testing.assert_array_equal(plan.dirty(problem.vis), expected)


def test_other_threads_run_during_a_call(one_layer_of_heavy_gridding, fft):
    problem = one_layer_of_heavy_gridding
    plan = problem.plan(fft=fft, threads=1, epsilon=1e-12)
    ticks = [time.process_time()]  # unlike the wall clock, it stands still while we are not run
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(plan.dirty, problem.vis)
        while not call.done():
            time.sleep(0.001)
            ticks.append(time.process_time())
    assert call.result().any()
    assert np.diff(ticks).max() < 0.5 * (ticks[-1] - ticks[0])


def test_a_call_after_the_main_thread_has_ended(fft):
    program = f"""
import atexit, numpy as np, wsrs
uvw, geometry = np.random.rand(50, 3) * 500, wsrs.ImageGeometry(64, 64, 1e-3, 1e-3)
def peak():
    print(round(wsrs.dirty(uvw, None, np.ones(50), geometry, threads=2, fft={fft!r})[32, 32]))
atexit.register(peak)
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.stdout, ended.stderr) == ("50\n", "")


def test_a_call_while_python_shuts_down(fft):
    """It is long enough that the calling thread stops waiting many times, to check for signals."""
    program = f"""
import os, numpy as np, wsrs
uvw = np.random.default_rng(1).random((200_000, 3)) * 500
geometry = wsrs.ImageGeometry(256, 256, 1e-3, 1e-3)
class Last:
    def __init__(self):
        self.plan = wsrs.Plan(uvw, None, geometry, epsilon=1e-11, threads=2, fft={fft!r})
        self.vis, self.write = np.ones(len(uvw)), os.write
        self.plan.dirty(self.vis)
        self.cycle = self
    def __del__(self):
        self.write(1, b"%.0f" % self.plan.dirty(self.vis)[128, 128])
Last()
"""
    ended = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=60
    )
    assert (ended.stdout, ended.stderr) == ("200000", "")


def test_python_may_end_during_a_daemons_call(fft):
    program = f"""
import threading, time, numpy as np, wsrs
uvw, geometry = np.random.rand(50, 3) * 500, wsrs.ImageGeometry(512, 512, 1e-3, 1e-3)
plan = wsrs.Plan(uvw, None, geometry, threads=2, fft={fft!r})
def work():
    while True:
        plan.dirty(np.ones(50))
class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.1)  # Python is shutting down by now, and the call's threads ask for the GIL
time.slow = Slow()
for _ in range(3):
    threading.Thread(target=work, daemon=True).start()
time.sleep(0.1)
"""
    ended = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=60
    )
    assert (ended.returncode, ended.stderr) == (0, "")
