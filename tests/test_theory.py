import numpy as np
import pytest

import wsrs
from exact_sum import SPEED_OF_LIGHT, Problem, relative_error
from wsrs import theory

OFFSETS = (np.arange(4000) + 0.5) / 4000 - 0.5


def test_map_error_is_what_gridding_does_to_each_pixel():
    """Samples along u alone, at every offset, with far better kernels in v and w."""
    geometry = wsrs.ImageGeometry(nx=32, ny=1, dl=1e-3, dm=1e-3)
    uvw = np.outer(3 + (np.arange(200) + 0.5) / 200, [1 / (64 * geometry.dl), 0, 0])
    problem = Problem(uvw, None, geometry)
    plan = problem.plan(parameters=wsrs.Parameters(width=(4, 12, 12), crop=0.25))
    sources = np.eye(32).reshape(32, 1, 32)
    measured = np.mean(abs(plan.predict(sources) - problem.matrix.T) ** 2, axis=1)
    x = (np.arange(32) - 16) / 64
    np.testing.assert_allclose(measured, theory.map_error(x, 4, 0.25), rtol=0.01)


@pytest.mark.parametrize(("width", "crop"), [(1, 1e-4), (2, 0.01), (3, 0.2), (7, 0.25), (9, 0.4)])
def test_error_bound_is_the_rms_of_the_map_error(width, crop):
    rms = np.sqrt(theory.map_error(2 * crop * OFFSETS, width, crop).mean())
    assert theory.error_bound(width, crop) == pytest.approx(rms, rel=0.01)


@pytest.mark.parametrize("z", [0, 1e-9, 1e-4, 0.01, 0.0101, -0.2, 0.5])
def test_top_hat_map_error_follows_its_definition(z):
    misfit = 1 - np.exp(-2j * np.pi * OFFSETS * z) / np.sinc(z)
    assert theory.top_hat_map_error(z) == pytest.approx(np.mean(abs(misfit) ** 2), rel=1e-6, abs=0)


@pytest.mark.parametrize("crop", [1e-10, 1e-3, 0.05])
def test_top_hat_error_bound_falls_only_as_the_crop(crop):
    assert theory.top_hat_error_bound(crop) == pytest.approx(np.pi / 3 * crop, rel=0.01, abs=0)
    assert theory.top_hat_error_bound(0.4) > theory.error_bound(1, 0.4)


def test_top_hat_map_error_is_what_the_original_method_does():
    geometry = wsrs.ImageGeometry(nx=8, ny=8, dl=0.05, dm=0.05)
    problem = Problem(np.outer(np.linspace(0, 100, 2001), [0, 0, 1]), None, geometry)
    z = theory.non_planarity(problem.uvw, None, geometry) / 40
    corner = next(problem.corner_sources())
    vis = problem.plan(parameters=wsrs.Parameters.original(layers=40)).predict(corner)
    error = relative_error(vis, problem.predict(corner))
    assert error**2 == pytest.approx(theory.top_hat_map_error(z), rel=0.01)


def test_layer_counts_are_those_of_the_papers_table():
    turns = 7.4
    assert theory.original_layers(turns) == 47
    assert [theory.improved_layers(turns, width) for width in (3, 4, 7)] == [18, 19, 22]
    assert theory.improved_layers(turns, z_offset=False) == 37
    assert theory.improved_layers(turns, 3, 0.2) == 22
    assert theory.improved_layers(turns, 4, 0.33) == 16


def test_non_planarity_reflects_w_and_stops_at_the_horizon():
    uvw, freq = np.array([[9.0, 9, -30], [1, 2, 10]]), SPEED_OF_LIGHT * np.array([2, 1])
    assert theory.non_planarity(uvw, freq, wsrs.ImageGeometry(3, 1, 0.6, 1)) == pytest.approx(10)
    hemisphere = wsrs.ImageGeometry(8, 8, 0.3, 0.3)
    assert theory.non_planarity(uvw, freq, hemisphere) == pytest.approx(50)
    assert theory.non_planarity(np.ma.masked_equal(uvw, 9), freq, hemisphere) == pytest.approx(10)
    assert theory.non_planarity(uvw[:0], freq, hemisphere) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.top_hat_map_error(0.6), "z is 0.6"),
        (lambda: theory.top_hat_error_bound(-1), "crop is -1"),
        (lambda: theory.original_layers(np.nan), "non_planarity is nan"),
        (lambda: theory.improved_layers(1, crop=0), "crop is 0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
