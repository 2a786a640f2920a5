"""`normal`: fused into one sweep on dense data with one facet, and otherwise both sums in turn."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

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
from wsrs._operator.blocks import Weights
from wsrs._operator.driver import drive


def faceted(facets=(3, 2), width=7, **others):
    return wsrs.Parameters(width, facets=facets, **others)


def is_fused(plan, blocks=1):
    """Whether `normal` visits the slabs as seldom as `dirty` does, and not twice as often."""
    image = np.zeros(plan.geometry.shape, np.finfo(plan.dtype).dtype)
    vis, weights = plan.predict(image), [Weights()] * blocks
    vis = [each.ravel() for each in (vis if blocks > 1 else [vis])]
    arrays = {"grid": (vis, weights), "regrid": (weights,)}
    arrays |= {"correct_model": (image.flatten(),), "correct_image": (image.flatten(),)}
    visits = []
    for job in plan._core.normal_job(), plan._core.dirty_job():
        job.take_records()
        drive(Mock(return_value=job), arrays, plan._core.threads, Mock())
        visits.append([name for name, *_ in job.take_records()].count("gridding"))
    return visits[0] == visits[1] > 0


def assert_is_dirty_of_predict(plan, image, weights=None):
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
    """Slabs of many nearly empty tiles, and central tiles that are very full."""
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


def test_calls_at_the_same_time_do_not_disturb_each_other():
    problems = [small_problem(), hemisphere(), small_problem(w_turns=20)]
    plans = [problem.plan(parameters=faceted()) for problem in problems]
    calls = list(zip(plans, (problem.image for problem in problems), strict=True)) * 8
    expected = [plan.dirty(plan.predict(image)) for plan, image in calls]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda call: call[0].normal(call[1]), calls))
    assert max(map(relative_error, results, expected)) <= 1e-12


@pytest.mark.parametrize("fft", DRIVERS)
def test_within_a_tight_limit_it_gives_the_same_image(fft):
    """The indexes do not all fit, so some are made again in each direction."""
    problem = random_problem(wsrs.ImageGeometry(512, 512, -1e-3, 1e-3), rows=40_000)
    options = {"parameters": faceted((4, 4)), "fft": fft}
    ample, tight = problem.plan(**options), problem.plan(max_memory=18e6, **options)
    assert relative_error(tight.normal(problem.image), ample.normal(problem.image)) <= 1e-12
    assert tight.timings["index"] > 0 == ample.timings["index"]


def dense(freq, seed=0):
    """Its visibilities outweigh the layers of a small kernel on these few pixels."""
    geometry = wsrs.ImageGeometry(nx=9, ny=6, dl=-0.03, dm=0.04, l0=0.05, m0=-0.02)
    return random_problem(geometry, rows=20_000 // len(freq), freq=freq, nyquist=1.5, seed=seed)


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(
    "freq",
    [np.array([1e9]), np.linspace(2e9, 1e9, 19), np.array([1.2e9, 2e9, 1e9, 1.2e9, 1.7e9])],
    ids=["one channel", "descending", "shuffled"],
)
def test_fused_it_is_the_exact_sum_with_the_same_bits_on_any_threads(freq, dtype, fft):
    problem = dense(freq)
    _, weights, image = problem.data(dtype)
    flags = weights > 2.2
    parameters = wsrs.Parameters(7 if dtype is np.complex64 else 11)
    options = {"parameters": parameters, "flags": flags, "dtype": dtype, "fft": fft}
    plan, other = (problem.plan(threads=threads, **options) for threads in (1, 5))
    assert is_fused(plan)
    normal = plan.normal(image, np.where(flags, np.nan, weights))
    expected = problem.dirty(problem.predict(image), weights * ~flags)
    assert relative_error(normal, expected) <= 2 * plan.error_bound < 1e-4
    assert normal.tobytes() == other.normal(image, weights).tobytes()


@pytest.mark.parametrize("fft", DRIVERS)
def test_fused_it_takes_every_kind_of_weights_and_names_a_bad_one(fft):
    problems = [dense(np.linspace(1e9, 2e9, 12), seed) for seed in range(3)]
    full, image = problems[0].weights, problems[0].image
    weights = [full[:, :1], full[0], np.ma.masked_less(full, 1)]
    blocks = [(problem.uvw, problem.freq) for problem in problems]
    plan = wsrs.Plan.from_blocks(blocks, problems[0].geometry, parameters=faceted((1, 1)), fft=fft)
    assert is_fused(plan, blocks=3)
    spoilt = full.copy()
    spoilt[41, 2] = np.inf
    with pytest.raises(ValueError, match=r"weights\[1\]\[41, 2\]"):
        plan.normal(image, [None, spoilt, None])
    assert_is_dirty_of_predict(plan, image, weights)


def test_sparse_data_and_facets_are_not_fused():
    assert not is_fused(small_problem().plan(parameters=faceted((1, 1))))
    assert not is_fused(dense(np.array([1e9])).plan(parameters=faceted((1, 2))))


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it reads Linux's /proc")
@pytest.mark.parametrize("facets", [1, 4])
def test_it_takes_and_keeps_no_more_memory_than_the_two_calls(facets):
    """Each in a process of its own, which has no freed memory to use again."""
    script = """
import sys, numpy as np, wsrs
def status(field):
    return int(open("/proc/self/status").read().split(field)[1].split()[0])
uvw = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * [500, 500, 20]
geometry, image = wsrs.ImageGeometry(512, 512, 1e-3, 1e-3), np.ones((512, 512))
parameters = wsrs.Parameters(facets=(int(sys.argv[1]),) * 2)
before = status("VmRSS:")
plan = wsrs.Plan(uvw, None, geometry, parameters=parameters, threads=2)
result = eval(sys.argv[2])
print(status("VmHWM:") - before, status("VmRSS:") - before)
"""
    normal, apart = (
        subprocess.check_output([sys.executable, "-c", script, str(facets), call]).split()
        for call in ("plan.normal(image)", "plan.dirty(plan.predict(image))")
    )
    assert np.all(np.array(normal, int) <= 1.25 * np.array(apart, int))
