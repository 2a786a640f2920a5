"""The Hessian and complex images, against the exact sum."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve
from scipy.sparse.linalg import cg

import wsrs
from exact_sum import (
    PRECISIONS,
    ROUNDING,
    Problem,
    directions,
    fringes,
    norm,
    random_problem,
    real_type,
    relative_error,
    small_problem,
)
from strategies import accuracies, drivers, problems, seeded


class InBlocks:
    """A problem's rows in one or two blocks, with some samples flagged and some without weight."""

    def __init__(self, problem, blocks, ignored_share, **options):
        rng = np.random.default_rng(problem.seed)
        self.flags, weightless = rng.random((2, *problem.vis.shape)) < ignored_share
        self.weights = np.where(weightless, 0, problem.weights * ~self.flags)
        self.split = lambda array: np.array_split(array, blocks)
        uvw = problem.uvw.copy()
        uvw[self.flags.reshape(len(uvw), -1).all(axis=1)] = np.nan
        pairs = [(rows, problem.freq) for rows in self.split(uvw)]
        flags = self.split(self.flags)
        self.plan = wsrs.Plan.from_blocks(pairs, problem.geometry, flags=flags, **options)
        self.given_weights = self.split(np.where(self.flags, np.nan, self.weights))


shapes = st.integers(1, 2), st.sampled_from([0, 0.3])


@seeded
@given(problems(), accuracies, drivers, *shapes)
def test_layers_hold_to_the_exact_sum(problem, accuracy, fft, blocks, ignored_share):
    dtype, epsilon = accuracy[0], max(accuracy[1], 1e-11)
    case = InBlocks(problem, blocks, ignored_share, dtype=dtype, epsilon=epsilon, fft=fft)
    hessian = case.plan.hessian(case.given_weights, method="layers")
    assert hessian.method == "layers"
    # A sum of few terms can cancel by chance, so its error is measured by a typical sum.
    typical = norm(case.weights) * np.sqrt(problem.sky.sum() / 2)
    tolerance = max(epsilon, 4 * problem.phase_rounding)
    images = [problem.image, *problem.corner_sources()]
    results = hessian(np.array(images, real_type(dtype)))
    assert results.dtype == real_type(dtype)
    assert not results[:, ~problem.sky].any()
    for image, result in zip(images, results, strict=True):
        exact = problem.dirty(problem.predict(image), case.weights)
        scale = max(norm(exact), typical * norm(image[problem.sky]))
        assert norm(result - exact) <= tolerance * scale
        assert norm(result - case.plan.normal(image, case.given_weights)) <= 2 * tolerance * scale
    asymmetry = np.vdot(images[0], results[1]) - np.vdot(images[1], results[0])
    scale = max(norm(results[1]), typical) * norm(images[0][problem.sky])
    assert abs(asymmetry) <= ROUNDING[dtype] * scale


@seeded
@given(problems(), accuracies, drivers, *shapes)
def test_complex_images_hold_to_the_exact_sum(problem, accuracy, fft, blocks, ignored_share):
    dtype, epsilon = accuracy
    case = InBlocks(problem, blocks, ignored_share, dtype=dtype, epsilon=epsilon, fft=fft)
    tolerance, pixels = max(epsilon, problem.phase_rounding), problem.sky.sum()

    image = (problem.image + 1j * problem.image[::-1, ::-1] / 2).astype(dtype)
    predicted, exact = np.concatenate(case.plan.predict(image)), problem.predict(image)
    scale = max(norm(exact), norm(image[problem.sky]) * np.sqrt(exact.size))
    assert norm(predicted - exact * ~case.flags) <= tolerance * scale

    vis = case.split(np.where(case.weights == 0, np.inf, problem.vis).astype(dtype))
    adjoint, weighted = case.plan.adjoint(vis, case.given_weights), problem.vis * case.weights
    exact = np.zeros(image.shape, complex)
    exact[problem.sky] = problem.matrix.conj().T @ weighted.ravel()
    assert adjoint.dtype == dtype
    assert norm(adjoint - exact) <= tolerance * max(norm(exact), norm(weighted) * np.sqrt(pixels))
    np.testing.assert_array_equal(adjoint.real, case.plan.dirty(vis, case.given_weights))


def test_complex_images_may_be_stacked_masked_or_given_once():
    problem = small_problem()
    cube = np.ma.array([1j * problem.image, (2 + 1j) * problem.image])
    cube[1, 3, 4] = np.ma.masked
    exact = np.array([problem.predict(image) for image in cube.filled(0)])
    for sums in wsrs, wsrs.direct:
        predicted = sums.predict(problem.uvw, problem.freq, cube, problem.geometry)
        assert relative_error(predicted, exact) < 1e-5
    cube[0, 2, 5] = complex(0, np.inf)
    with pytest.raises(ValueError, match=r"image\[0, 2, 5\]"):
        problem.plan().predict(cube)


def crowded_problem():
    """Far more samples than pixels."""
    geometry = wsrs.ImageGeometry(nx=45, ny=38, dl=-2e-3, dm=2e-3, l0=0.3)
    return random_problem(geometry, rows=100_000, w_turns=10)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_many_samples_get_layers_whose_bits_do_not_depend_on_threads(dtype):
    problem = crowded_problem()
    _, weights, image = problem.data(dtype)
    plans = [problem.plan(dtype=dtype, threads=threads) for threads in (1, 3)]
    first, second = (plan.hessian(weights) for plan in plans)
    assert (first.method, first.nbytes > 0) == ("layers", True)
    assert f"{first.layers} layers" in repr(first)
    assert relative_error(first(image), plans[0].normal(image, weights)) <= 2e-5
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(second, [image] * 6):
            np.testing.assert_array_equal(result, first(image))


@pytest.mark.parametrize(
    ("reason", "options", "leading", "error"),
    [
        ("max_memory", {"max_memory": 16e6}, (), MemoryError),
        ("epsilon", {"epsilon": 1e-13}, (), ValueError),
        ("leading axes", {}, (2,), ValueError),
    ],
)
def test_it_calls_normal_where_layers_cannot_serve(reason, options, leading, error):
    problem = crowded_problem()
    plan, weights = problem.plan(**options), np.ones((*leading, 1, 3))
    hessian, image = plan.hessian(weights), problem.image * np.ones((*leading, 1, 1))
    assert (hessian.method, hessian.layers, hessian.nbytes) == ("normal", 0, 0)
    assert reason in repr(hessian)
    np.testing.assert_array_equal(hessian(image), plan.normal(image, weights))
    assert hessian.as_linear_operator().shape == (image.size, image.size)
    with pytest.raises(error, match=f"{reason}.*use 'auto'"):
        plan.hessian(weights, method="layers")


def test_it_calls_normal_where_that_is_quicker():
    problem = random_problem(wsrs.ImageGeometry(900, 900, 5e-4, 5e-4), w_turns=20)
    assert "no quicker" in repr(problem.plan().hessian())


def test_the_approximation_is_a_convolution_with_the_flat_psf():
    problem = random_problem(wsrs.ImageGeometry(21, 16, -0.011, 0.013), w_turns=1)
    hessian = problem.plan(epsilon=1e-9).hessian(problem.weights, method="psf")
    lags = wsrs.ImageGeometry(41, 31, -0.011, 0.013)
    waves = fringes(problem.uvw * [1, 1, 0], problem.freq, *directions(lags))
    psf = (problem.weights.ravel() @ waves).real.reshape(lags.shape)
    assert (hessian.method, hessian.layers) == ("psf", 1)
    assert relative_error(hessian(problem.image), fftconvolve(problem.image, psf, "same")) < 1e-9


def test_conjugate_gradients_recover_a_sky():
    problem = small_problem(rows=2000)
    plan = problem.plan(epsilon=1e-9)
    operator = plan.hessian(problem.weights, method="layers").as_linear_operator()
    dirty = problem.dirty(problem.predict(problem.image), problem.weights).ravel()
    found, failed = cg(operator, dirty, rtol=1e-9)
    assert not failed
    assert relative_error(found, problem.image.ravel()) < 1e-6
    np.testing.assert_array_equal(operator.T @ (1j * found), 1j * (operator @ found))


def test_no_rows_give_a_zero_hessian():
    problem = Problem(np.zeros((0, 3)), None, small_problem().geometry)
    assert not problem.plan().hessian(method="layers")(problem.image).any()


@pytest.mark.parametrize("method", ["layers", "normal"])
def test_bad_arguments_are_named(method):
    problem = small_problem()
    plan = problem.plan(dtype=np.complex64, epsilon=1e-6)
    with pytest.raises(ValueError, match="method is 'fast'; use"):
        plan.hessian(method="fast")
    with pytest.raises(ValueError, match=r"weights\[:, None\]"):
        plan.hessian(problem.weights[:, 0], method=method)
    hessian = plan.hessian(method=method)
    with pytest.raises(ValueError, match=r"must end in \(16, 21\)"):
        hessian(problem.image.T)
    with pytest.raises(TypeError, match="real numbers"):
        hessian(1j * problem.image)
    with pytest.raises(ValueError, match="scale them down"):
        hessian(1e37 * problem.image)
    with pytest.raises(TypeError, match="make it again"):
        pickle.dumps(hessian)
    problem.image[3, 7] = problem.weights[5, 1] = np.nan
    with pytest.raises(ValueError, match=r"image\[3, 7\] is nan"):
        hessian(problem.image)
    with pytest.raises(ValueError, match=r"weights\[5, 1\] is nan"):
        plan.hessian(problem.weights, method=method)(np.ones((16, 21)))
