import pickle

import numpy as np
import pytest

from wsrs import LeastMisfitKernel


def test_error_bounds_match_an_independent_solver(shared):
    table = np.loadtxt(shared / "data/least_misfit_error.csv", delimiter=",", skiprows=1)
    bounds = [LeastMisfitKernel(int(width), crop).error_bound for width, crop, _ in table]
    np.testing.assert_allclose(bounds, table[:, 2], rtol=0.1)


def test_the_papers_kernel():
    assert LeastMisfitKernel(7, 0.25).error_bound == pytest.approx(1.2e-7, rel=0.03)


@pytest.mark.parametrize(("width", "crop"), [(1, 0.2), (4, 0.45), (7, 0.25), (14, 0.375)])
def test_errors_follow_from_the_weights_and_the_correction(width, crop):
    kernel = LeastMisfitKernel(width, crop)
    nodes, node_weights = np.polynomial.legendre.leggauss(60)
    offsets, x = nodes / 2, nodes * crop
    taps = np.array([kernel.weights(offset) for offset in offsets])
    distances = np.arange(width) - (width - 1) / 2 - offsets[:, None]
    response = (taps * np.exp(2j * np.pi * x[:, None, None] * distances)).sum(axis=-1)
    map_error = abs(1 - kernel.correction(x)[:, None] * response) ** 2 @ node_weights / 2
    np.testing.assert_allclose(kernel.map_error(x), map_error, rtol=0.01)
    assert kernel.error_bound == pytest.approx(np.sqrt(map_error @ node_weights / 2), rel=0.01)


def test_results_take_the_shape_of_the_argument():
    kernel, points = LeastMisfitKernel(5, 0.3), np.linspace(-0.3, 0.3, 6).reshape(2, 3).T
    assert kernel.correction(0) == 1
    assert kernel.weights(points).shape == (3, 2, 5)
    for method in (kernel.weights, kernel.correction, kernel.map_error):
        np.testing.assert_array_equal(method(points)[2, 0], method(points[2, 0]))


def test_a_kernel_pickles():
    kernel = LeastMisfitKernel(5, 0.3)
    twin = pickle.loads(pickle.dumps(kernel))
    np.testing.assert_array_equal(twin.weights(0.1), kernel.weights(0.1))


@pytest.mark.parametrize(
    ("width", "crop", "name"),
    [
        (0, 0.25, "width"),
        (17, 0.25, "width"),
        (-1, 0.25, "width"),
        (7, 0, "crop"),
        (7, 0.5, "crop"),
    ],
)
def test_a_wrong_width_or_crop_is_named(width, crop, name):
    with pytest.raises(ValueError, match=name):
        LeastMisfitKernel(width, crop)


@pytest.mark.parametrize("offset", [0.6, np.nan])
def test_an_offset_outside_the_cell_is_refused(offset):
    with pytest.raises(ValueError, match="offset"):
        LeastMisfitKernel(7, 0.25).weights(offset)
