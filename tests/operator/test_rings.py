"""Rings and averaged channels keep every promise of the plain method.

The planner takes them only for large problems, so most tests here ask for them by name.
"""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import wsrs
from exact_sum import (
    DRIVERS,
    SPEED_OF_LIGHT,
    Problem,
    assert_accurate,
    assert_adjoint,
    directions,
    fringes,
    random_problem,
    relative_error,
)
from ring_plans import (
    FIELD,
    FINE,
    Large,
    accuracies,
    assert_promises_kept,
    bands,
    in_rings,
    rings_of,
    with_core,
)
from strategies import drivers, fields, powers_of_ten, seeded
from wsrs import _core
from wsrs._operator.blocks import read_block
from wsrs._operator.parameters import from_fields
from wsrs._operator.request import read_request

STEPS = range(9)
MIXED = [(0, False), (2, True), (4, False), (6, True)]
ACCURACIES = [(np.complex64, 1e-2), (np.complex64, 1e-5), (np.complex128, 1e-11)]


def ringed_plan(problem, rings=MIXED, dtype=np.complex128, epsilon=1e-8, facets=None, **options):
    blocks = [(problem.uvw, problem.freq)]
    parameters = in_rings(blocks, problem.geometry, rings, facets, dtype=dtype, epsilon=epsilon)
    assert rings_of(parameters)
    return problem.plan(parameters=parameters, dtype=dtype, **options)


@pytest.fixture(scope="module")
def problem():
    return with_core()


@pytest.mark.parametrize(("dtype", "epsilon"), ACCURACIES)
@pytest.mark.parametrize("level", _core.simd_levels())
@pytest.mark.parametrize("fft", DRIVERS)
def test_rings_keep_epsilon(problem, dtype, epsilon, level, fft, monkeypatch):
    monkeypatch.setenv("WSRS_SIMD", level)
    plan = ringed_plan(problem, MIXED, dtype, epsilon, fft=fft)
    assert rings_of(plan.parameters) == MIXED
    assert plan.error_bound <= epsilon
    assert_accurate(problem, plan, epsilon)
    assert_adjoint(problem, plan)


@pytest.mark.parametrize(("dtype", "epsilon"), ACCURACIES)
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(("averaged", "facets"), [(False, None), (True, None), (False, (3, 2))])
def test_the_bound_holds_for_every_sample_at_one_pixel(step, averaged, facets, dtype, epsilon):
    """Rows along u, v and w alone, in small steps of length, come close to every ring's limit."""
    geometry = wsrs.ImageGeometry(nx=150, ny=140, dl=-2e-4, dm=2e-4, l0=0.2, m0=0.05)
    lengths = np.geomspace(2e-3, 0.45, 80)[:, None, None] / 2e-4 * SPEED_OF_LIGHT / FINE[-1]
    uvw = (lengths * [[1, 0, 0], [0, -1, 0], [0, 0, 4], [0.7, 1, -1]]).reshape(-1, 3)
    problem = Problem(uvw, FINE, geometry)
    plan = ringed_plan(problem, [(step, averaged)], dtype, epsilon, facets)
    assert (step, averaged) in rings_of(plan.parameters)
    assert facets or plan.error_bound <= epsilon
    l, m = directions(geometry)
    seams = [(69, 49), (70, 50), (71, 100), (68, 101)]
    for pixel in [(0, 0), (0, 149), (139, 0), (139, 149), (1, 2), *seams]:
        image = np.zeros(geometry.shape)
        image[pixel] = 1
        exact = fringes(uvw, FINE, l[pixel], m[pixel]).reshape(problem.vis.shape)
        assert abs(plan.predict(image) - exact).max() <= plan.error_bound + problem.phase_rounding


@st.composite
def problems(draw):
    geometry, pixel = draw(fields(24, 300))
    problem = with_core(
        geometry,
        rows=draw(st.integers(1, 20)),
        freq=draw(bands()),
        w_turns=draw(st.just(0.0) | powers_of_ten(-3, 1.3)),
        nyquist=draw(powers_of_ten(-1, 0.5)),
        seed=draw(st.integers(0, 999)),
    )
    if draw(st.booleans()):  # a flat array, away from the zenith
        problem.uvw[:, 2] = problem.uvw[:, :2] @ [0.4, -0.3] * min(1, 300 * pixel)
    return problem


ring_lists = st.dictionaries(st.sampled_from(STEPS), st.booleans(), min_size=1, max_size=3)


@seeded
@given(problems(), ring_lists, accuracies, drivers, st.sampled_from([0, 0.1, 0.9]))
def test_any_rings_keep_the_promises(problem, rings, accuracy, fft, flagged_fraction):
    dtype, epsilon = accuracy
    blocks, rings = [(problem.uvw, problem.freq)], list(rings.items())
    parameters = in_rings(blocks, problem.geometry, rings, dtype=dtype, epsilon=epsilon)
    assume(parameters is not None)
    assert_promises_kept(problem, parameters, accuracy, fft, flagged_fraction)


@pytest.mark.parametrize("facets", [(1, 1), (4, 4)])
def test_channels_are_averaged_out_to_the_horizon(facets):
    problem = with_core(wsrs.ImageGeometry(32, 30, -0.1, 0.1), freq=np.linspace(1e9, 1.02e9, 40))
    plan = ringed_plan(problem, [(0, True), (2, True)], facets=facets)
    assert rings_of(plan.parameters) == [(0, True)]
    plan.dirty(problem.vis)  # leaves its nodes in the workspace
    assert_accurate(problem, plan, plan.error_bound)
    assert_adjoint(problem, plan)


@pytest.mark.parametrize("shape", [(60, 50), (60, 1), (50,), ()])
@pytest.mark.parametrize("order", [1, -1])
def test_weights_of_every_shape_and_masks(shape, order):
    problem, rng = with_core(freq=FINE[::order]), np.random.default_rng(0)
    weights, masked = rng.integers(0, 3, shape) + (shape == ()), rng.random((60, 50)) < 0.2
    vis = np.where(weights == 0, np.nan, problem.vis)
    plan = ringed_plan(problem)
    assert relative_error(plan.dirty(vis, weights), problem.dirty(problem.vis, weights)) < 1e-8
    dirty = plan.dirty(np.ma.masked_array(np.where(masked, np.nan, vis), masked), weights)
    assert relative_error(dirty, problem.dirty(problem.vis, weights * ~masked)) < 1e-8
    normal = problem.dirty(problem.predict(problem.image), weights)
    assert relative_error(plan.normal(problem.image, weights), normal) < 2e-8


def test_blocks_of_unequal_bands_share_the_rings():
    frequencies = [FINE, np.array([1.4e9]), np.linspace(2e9, 1.5e9, 600)]
    problems = [with_core(rows=20, freq=freq, seed=len(freq)) for freq in frequencies]
    blocks = [(each.uvw, each.freq) for each in problems] + [(np.zeros((0, 3)), FINE)]
    parameters = in_rings(blocks, FIELD, MIXED, epsilon=1e-8)
    plan = wsrs.Plan.from_blocks(blocks, FIELD, parameters=parameters)
    dirty = plan.dirty([each.vis for each in problems] + [np.zeros((0, 50))])
    assert relative_error(dirty, sum(each.dirty(each.vis) for each in problems)) < 1e-8
    for each, predicted in zip(problems, plan.predict(problems[0].image), strict=False):
        assert relative_error(predicted, each.predict(problems[0].image)) < 1e-8


@pytest.mark.parametrize("rings", [[(0, True)], [(1, False), (5, True)]])
def test_a_bad_value_is_named_in_the_callers_terms(rings):
    problem = with_core(nyquist=0.3, w_turns=0.3)
    plan, (vis, weights, image) = ringed_plan(problem, rings), problem.data(np.complex128)
    vis[41, 7] = image[30, 44] = weights[3, 49] = np.nan
    with pytest.raises(ValueError, match=r"vis\[41, 7\]"):
        plan.dirty(vis)
    with pytest.raises(ValueError, match=r"weights\[3, 49\]"):
        plan.normal(problem.image, weights)
    with pytest.raises(ValueError, match=r"image\[30, 44\]"):
        plan.predict(image)
    assert_accurate(problem, plan, 1e-8)


def test_rings_serve_other_rows_and_other_images(problem):
    parameters = ringed_plan(with_core(nyquist=0.2, w_turns=0.5), [(1, True)]).parameters
    assert rings_of(parameters) == [(1, True)]
    hemisphere = with_core(wsrs.ImageGeometry(20, 20, 0.1, 0.1))
    for other in [problem, hemisphere]:
        plan = other.plan(parameters=parameters)
        assert_accurate(other, plan, plan.error_bound)
    nothing = wsrs.Plan(np.zeros((0, 3)), FINE, FIELD, parameters=parameters)
    assert not nothing.dirty(np.zeros((0, 50))).any()


@pytest.fixture(scope="module")
def large():
    return Large()


@pytest.mark.parametrize("fft", DRIVERS)
def test_chosen_rings_are_accurate_and_repeat_bit_for_bit(large, fft):
    plan = large.plan(epsilon=1e-4, fft=fft, threads=2)
    rings = rings_of(plan.parameters)
    assert len(rings) > 1
    assert any(averaged for _, averaged in rings)
    assert plan.error_bound <= 1e-4
    large.assert_accurate(plan, 1e-4)
    dirty, predicted = plan.dirty(large.vis), plan.predict(large.image)
    parameters = pickle.loads(pickle.dumps(plan.parameters))
    for threads in [1, 5]:
        again = large.plan(parameters=parameters, fft=fft, threads=threads)
        assert rings_of(again.parameters) == rings
        assert np.array_equal(again.dirty(large.vis), dirty)
        assert np.array_equal(again.predict(large.image), predicted)


def test_parameters_that_a_user_writes_or_changes_are_the_plain_method(large):
    chosen = large.plan(epsilon=1e-3).parameters
    written = wsrs.Parameters(**dataclasses.asdict(chosen))
    assert rings_of(chosen)
    assert written != chosen
    assert dataclasses.replace(chosen) == written
    plan = large.plan(parameters=written)
    assert not rings_of(plan.parameters)
    large.assert_accurate(plan, 1e-3)


@pytest.mark.parametrize("megabytes", [25, 60])
def test_rings_keep_within_max_memory(large, megabytes):
    plan = large.plan_within(megabytes)
    assert megabytes < 60 or rings_of(plan.parameters)


@pytest.mark.parametrize(("dtype", "epsilon"), ACCURACIES)
@pytest.mark.parametrize("w_turns", [1e-7, 2.0, 80.0])
def test_pruning_keeps_the_quickest_plain_method(dtype, epsilon, w_turns):
    problem = random_problem(wsrs.ImageGeometry(900, 700, 1e-4, 1e-4), rows=2000, w_turns=w_turns)
    _, coordinates = read_block(problem.uvw, problem.freq, None)
    request = read_request(problem.geometry, epsilon=epsilon, dtype=dtype)
    rated = [
        (seconds * (1 if from_fields(fields).facets == (1, 1) else 1.08), from_fields(fields))
        for fields, seconds in _core.Plan.alternatives([coordinates], request)
    ]
    chosen = dataclasses.replace(problem.plan(epsilon=epsilon, dtype=dtype).parameters)
    assert chosen == min(rated, key=lambda each: each[0])[1]
