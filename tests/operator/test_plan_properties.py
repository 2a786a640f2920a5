"""The promises, on problems that Hypothesis makes up."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import wsrs
from exact_sum import (
    PRECISIONS,
    ROUNDING,
    assert_accurate,
    assert_adjoint,
    norm,
)
from strategies import accuracies, drivers, problems, seeded


def triples(values):
    return values | st.tuples(values, values, values)


parameters = st.builds(
    wsrs.Parameters,
    width=triples(st.integers(1, 16)),
    crop=triples(st.floats(0.1, 0.3)),
    z_offset=st.booleans(),
    facets=st.just((1, 1)) | st.tuples(st.integers(1, 5), st.integers(1, 5)),
)


@seeded
@given(problems(), accuracies, drivers, st.integers(1, 3))
def test_chosen_parameters_keep_the_promises(problem, accuracy, fft, threads):
    dtype, epsilon = accuracy
    plan = problem.plan(dtype=dtype, epsilon=epsilon, fft=fft, threads=threads)
    assert_accurate(problem, plan, epsilon)
    assert_adjoint(problem, plan)


@seeded
@given(problems(), parameters, st.sampled_from(PRECISIONS), drivers)
def test_given_parameters_keep_their_error_bound(problem, parameters, dtype, fft):
    plan = problem.plan(dtype=dtype, parameters=parameters, fft=fft)
    assert_accurate(problem, plan, plan.error_bound)
    assert_adjoint(problem, plan)


@seeded
@given(problems(), parameters, st.sampled_from(PRECISIONS), drivers, st.integers(1, 3))
def test_normal_is_both_sums_in_turn(problem, parameters, dtype, fft, threads):
    _, weights, image = problem.data(dtype)
    plan = problem.plan(dtype=dtype, parameters=parameters, fft=fft, threads=threads)
    normal = plan.normal(image, weights)
    # Each sum may err by its bound, on terms that could all add up.
    scale = norm(image[problem.sky]) * norm(weights) * np.sqrt(weights.size * problem.sky.sum())
    bound = max(plan.error_bound, problem.phase_rounding)
    assert norm(normal - problem.dirty(problem.predict(image), weights)) <= 3 * bound * scale
    apart = plan.dirty(plan.predict(image), weights)
    typical = norm(image[problem.sky]) * norm(weights)
    assert norm(normal - apart) <= ROUNDING[dtype] * max(norm(apart), typical)


@seeded
@given(problems(), st.floats(0, 1), st.floats(0, 1), drivers)
def test_ignored_samples_have_no_effect(problem, flagged_share, weightless_share, fft):
    rng = np.random.default_rng(problem.seed)
    flags = rng.random(problem.vis.shape) < flagged_share
    weightless = rng.random(problem.vis.shape) < weightless_share
    uvw = problem.uvw.copy()
    uvw[flags.reshape(len(uvw), -1).all(axis=1)] = np.nan
    plan = wsrs.Plan(uvw, problem.freq, problem.geometry, epsilon=1e-8, flags=flags, fft=fft)

    vis = np.where(flags | weightless, np.nan, problem.vis)
    weights = np.where(flags, np.inf, np.where(weightless, 0, problem.weights))
    kept = problem.vis * problem.weights * ~(flags | weightless)
    error = norm(plan.dirty(vis, weights) - problem.dirty(kept))
    assert error <= 1e-8 * norm(kept) * np.sqrt(problem.image.size)

    predicted = plan.predict(problem.image)
    assert not predicted[flags].any()
    error = norm((predicted - problem.predict(problem.image))[~flags])
    assert error <= 1e-8 * norm(problem.image) * np.sqrt(vis.size)
