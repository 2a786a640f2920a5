"""`normal` as one sweep, in which all facets advance through w together."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import wsrs
from exact_sum import (
    DRIVERS,
    PRECISIONS,
    ROUNDING,
    random_problem,
    relative_error,
    small_problem,
)


def faceted(facets=(3, 2), width=7, **others):
    return wsrs.Parameters(width, facets=facets, **others)


def sweeps(plan):
    return plan._core.normal_job() is not None


def assert_is_dirty_of_predict(plan, image, weights=None):
    assert sweeps(plan)
    expected = plan.dirty(plan.predict(image), weights)
    assert relative_error(plan.normal(image, weights), expected) <= ROUNDING[plan.dtype.type]


def hemisphere():
    """Its corner facets have no sky."""
    return random_problem(wsrs.ImageGeometry(40, 40, 0.055, -0.055), w_turns=4)


def far_from_the_plane():
    problem = small_problem(w_turns=1)
    problem.uvw[:, 2] += 30 * problem.uvw[:, 2].max()
    return problem


def with_gaps_in_w():
    problem = small_problem(w_turns=0.3)
    problem.uvw[::3, 2] += 2000 * problem.uvw[:, 2].max()
    return problem


PROBLEMS = {
    "small": small_problem,
    "flat": lambda: small_problem(w_turns=0),
    "deep": lambda: small_problem(w_turns=80),
    "wrapping": lambda: small_problem(nyquist=7),
    "one sample": lambda: small_problem(rows=1, freq=None),
    "descending": lambda: small_problem(freq=np.linspace(2e9, 1e9, 19)),
    "shuffled": lambda: small_problem(freq=np.array([1.2e9, 2e9, 1e9, 1.2e9, 1.7e9])),
    "hemisphere": hemisphere,
    "far from the plane": far_from_the_plane,
    "gaps in w": with_gaps_in_w,
}


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("facets", [(1, 1), (1, 2), (6, 5)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_the_exact_sum(name, facets, dtype, fft):
    problem = PROBLEMS[name]()
    _, weights, image = problem.data(dtype)
    parameters = faceted(facets, 7 if dtype is np.complex64 else 11)
    plan = problem.plan(parameters=parameters, dtype=dtype, fft=fft)
    assert sweeps(plan)
    assert plan.error_bound < (1e-4 if dtype is np.complex64 else 1e-8)
    expected = problem.dirty(problem.predict(image), weights)
    assert relative_error(plan.normal(image, weights), expected) <= 2 * plan.error_bound


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(
    "parameters",
    [
        faceted(width=1),
        faceted(width=(3, 5, 2)),
        faceted(width=16),
        faceted(z_offset=False),
        faceted(z_offset=False, stacking="nearest"),
        faceted(z_offset=False, stacking="nearest", layers=1),
        faceted((21, 16), 4),
    ],
)
def test_it_makes_the_same_approximation_as_the_two_calls(parameters, dtype):
    problem = small_problem()
    _, weights, image = problem.data(dtype)
    assert_is_dirty_of_predict(problem.plan(parameters=parameters, dtype=dtype), image, weights)


@pytest.mark.parametrize("fft", DRIVERS)
def test_blocks_with_flags_and_every_kind_of_weights(fft):
    problems = [small_problem(seed=seed) for seed in range(4)] + [small_problem(freq=None)]
    flags = [problem.weights > 2.2 for problem in problems]
    full = problems[0].weights
    weights = [
        np.where(flags[0], np.nan, full),
        full[:, :1],
        full[0],
        np.ma.masked_less(full, 1),
        np.where(problems[4].weights < 1, 0, problems[4].weights),
    ]
    blocks = [(problem.uvw, problem.freq) for problem in problems]
    options = {"flags": flags, "parameters": faceted(width=11), "fft": fft}
    plan = wsrs.Plan.from_blocks(blocks, problems[0].geometry, **options)
    image = problems[0].image
    expected = sum(
        problem.dirty(problem.predict(image), np.where(flagged, 0, np.ma.filled(given, 0)))
        for problem, flagged, given in zip(problems, flags, weights, strict=True)
    )
    assert sweeps(plan)
    assert relative_error(plan.normal(image, weights), expected) < 1e-8


@pytest.mark.parametrize("fft", DRIVERS)
def test_no_samples_or_no_sky_give_zeros(fft):
    problem, options = small_problem(), {"parameters": faceted(), "fft": fft}
    beyond = wsrs.ImageGeometry(21, 16, 1e-3, 1e-3, 0.9, 0.9)
    for plan in (
        problem.plan(flags=True, **options),
        wsrs.Plan(np.empty((0, 3)), problem.freq, problem.geometry, **options),
        wsrs.Plan(problem.uvw, problem.freq, beyond, **options),
    ):
        np.testing.assert_array_equal(plan.normal(problem.image), np.zeros((16, 21)))


@pytest.mark.parametrize("fft", DRIVERS)
def test_bad_values_are_named_and_leave_the_plan_usable(fft):
    problem = small_problem()
    _, weights, image = problem.data(np.complex64)
    plan = problem.plan(parameters=faceted(width=4), dtype=np.complex64, fft=fft)
    expected = plan.normal(image, weights)
    spoilt = weights.copy()
    spoilt[41, 2] = np.inf
    with pytest.raises(ValueError, match=r"weights.*41"):
        plan.normal(image, spoilt)
    with pytest.raises(ValueError, match="image"):
        plan.normal(np.where(image > 2, np.nan, image))
    with pytest.raises(ValueError, match="values in image"):
        plan.normal(np.full_like(image, 1e37))
    np.testing.assert_array_equal(plan.normal(image, weights), expected)


@pytest.fixture(scope="module")
def large():
    """Slabs of many nearly empty tiles, and central tiles that overfill a parcel."""
    geometry = wsrs.ImageGeometry(700, 610, -5e-4, 5e-4, 0.1, -0.05)
    problem = random_problem(geometry, rows=40_000, w_turns=6)
    problem.uvw[15_000:] /= 300
    return problem


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("facets", [(1, 1), (3, 2)])
def test_same_bits_for_any_number_of_threads(large, facets, dtype, fft):
    _, weights, image = large.data(dtype)
    options = {"parameters": faceted(facets, 6, crop=0.3), "dtype": dtype, "fft": fft}
    plans = [large.plan(threads=threads, **options) for threads in (1, 2, 7)]
    assert len({plan.normal(image, weights).tobytes() for plan in plans}) == 1
    assert_is_dirty_of_predict(plans[1], image, weights)


def test_plans_that_borrow_the_same_memory_do_not_disturb_each_other():
    problems = [small_problem(), hemisphere(), small_problem(w_turns=20)]
    plans = [problem.plan(parameters=faceted()) for problem in problems]
    calls = list(zip(plans, (problem.image for problem in problems), strict=True)) * 8
    expected = [plan.dirty(plan.predict(image)) for plan, image in calls]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda call: call[0].normal(call[1]), calls))
    assert max(map(relative_error, results, expected)) <= 1e-12


@pytest.mark.parametrize("fft", DRIVERS)
def test_without_room_for_the_sweep_it_gives_the_same_image(fft):
    problem = random_problem(wsrs.ImageGeometry(512, 512, -1e-3, 1e-3), rows=4000)
    options = {"parameters": faceted((4, 4)), "fft": fft}
    ample, tight = problem.plan(**options), problem.plan(max_memory=30e6, **options)
    assert (sweeps(ample), sweeps(tight)) == (True, False)
    assert relative_error(tight.normal(problem.image), ample.normal(problem.image)) <= 1e-12


@pytest.mark.skipif(not Path("/proc/self/smaps_rollup").exists(), reason="it reads Linux's /proc")
def test_the_sweeps_memory_is_shared_offered_back_and_freed():
    """In a process of its own, where no other plan has memory to lend."""
    script = """
import numpy as np, wsrs
def show():
    sizes = dict(line.split()[:2] for line in open("/proc/self/smaps_rollup"))
    print(sizes["Rss:"], sizes["LazyFree:"])
uvw = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * [500, 500, 20]
geometry, image = wsrs.ImageGeometry(512, 512, 1e-3, 1e-3), np.ones((512, 512))
parameters = wsrs.Parameters(facets=(4, 4))
plans = [wsrs.Plan(uvw, None, geometry, parameters=parameters, threads=2) for _ in range(2)]
show()
for k in range(2):
    plans[k].normal(image)
    show()
del plans
show()
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    resident, offered = np.array(output.split(), int).reshape(4, 2).T
    first, second, freed = np.diff(resident)
    assert offered[1] > 0.7 * first
    assert second < 0.3 * first
    assert -freed > 0.7 * first
