import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import wsrs
from exact_sum import PRECISIONS, ROUNDING, random_problem, relative_error, small_problem


def parts(*blocks):
    return np.concatenate([vis.ravel() for vis in blocks]).view(float)


def two_blocks(**options):
    first, second = small_problem(), small_problem(rows=17, freq=None, seed=1)
    blocks = [(first.uvw, first.freq), (second.uvw, second.freq)]
    return first, second, wsrs.Plan.from_blocks(blocks, first.geometry, **options)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_the_operator_is_the_exact_sum_in_real_numbers(dtype):
    first, second, plan = two_blocks(dtype=dtype)
    operator = plan.as_linear_operator()
    assert operator.shape == (2 * (180 + 17), 21 * 16)
    assert operator.dtype == np.finfo(dtype).dtype
    forward, backward = operator @ first.image.ravel(), operator.T @ parts(first.vis, second.vis)
    assert forward.dtype == backward.dtype == operator.dtype
    expected = parts(first.predict(first.image), second.predict(first.image))
    assert relative_error(forward, expected) < 1e-5
    expected = first.dirty(first.vis) + second.dirty(second.vis)
    assert relative_error(backward, expected.ravel()) < 1e-5


def test_the_operator_takes_columns_and_complex_vectors():
    operator = small_problem().plan().as_linear_operator()
    for side in (operator, operator.H):
        columns = np.random.default_rng(0).standard_normal((side.shape[1], 2))
        expected = np.column_stack([side @ column.copy() for column in columns.T])
        np.testing.assert_array_equal(side @ columns, expected)
        np.testing.assert_array_equal(side @ (columns @ [1, 1j]), expected @ [1, 1j])


def test_flags_with_leading_axes_give_the_operator_those_axes():
    problem = small_problem()
    flags = np.random.default_rng(0).random((2, *problem.vis.shape)) < 0.3
    plan = problem.plan(flags=flags)
    images = np.stack([problem.image, -2 * problem.image])
    expected = np.where(flags, 0, [problem.predict(image) for image in images])
    assert relative_error(plan.as_linear_operator() @ images.ravel(), parts(expected)) < 1e-5
    assert wsrs.dot_test(plan) < 1e-12


def test_lsqr_recovers_a_small_sky():
    problem = random_problem(wsrs.ImageGeometry(12, 10, -0.02, 0.02), rows=150)
    operator = problem.plan(epsilon=1e-9).as_linear_operator()
    found = lsqr(operator, parts(problem.predict(problem.image)), atol=1e-9, btol=1e-9)[0]
    assert relative_error(found, problem.image.ravel()) < 1e-7


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_dot_test_measures_rounding_alone(dtype):
    options = {"dtype": dtype, "epsilon": 0.1}
    for plan in (small_problem().plan(**options), two_blocks(**options)[2]):
        assert 0 < max(wsrs.dot_test(plan, seed=seed) for seed in range(3)) <= ROUNDING[dtype]


def test_dot_test_finds_a_wrong_adjoint():
    class Conjugating(wsrs.Plan):
        def dirty(self, vis):
            return super().dirty(vis.conj())

    problem = small_problem()
    assert wsrs.dot_test(Conjugating(problem.uvw, problem.freq, problem.geometry)) > 1e-3


def test_dot_test_of_nothing_is_zero():
    problem = small_problem()
    assert wsrs.dot_test(problem.plan(flags=True)) == 0
    assert wsrs.dot_test(wsrs.Plan.from_blocks([], problem.geometry)) == 0
