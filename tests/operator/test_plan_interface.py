"""Blocks, outputs, the normal operator, explicit parameters and what a plan reports."""

import numpy as np
import pytest

import wsrs
from exact_sum import (
    DRIVERS,
    PRECISIONS,
    ROUNDING,
    assert_accurate,
    assert_adjoint,
    random_problem,
    relative_error,
    small_problem,
)
from wsrs import Parameters, _progress


@pytest.fixture
def problem():
    return small_problem()


@pytest.fixture
def windows():
    return [
        small_problem(rows=40, freq=np.linspace(2e9, 1.5e9, 5), seed=1),
        small_problem(rows=0, seed=2),
        small_problem(rows=25, freq=None, w_turns=9, seed=3),
        small_problem(rows=7, freq=np.linspace(1e8, 2e8, 33), seed=4),
    ]


def plan_for(windows, **options):
    blocks = [(window.uvw, window.freq) for window in windows]
    return wsrs.Plan.from_blocks(blocks, windows[0].geometry, **options)


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_blocks_of_unequal_shape(windows, dtype, fft):
    flags = [window.weights > 2 for window in windows]
    plan = plan_for(windows, dtype=dtype, fft=fft, flags=flags)
    image = plan.dirty([w.vis for w in windows], [w.weights for w in windows])
    expected = sum(w.dirty(w.vis, w.weights * ~f) for w, f in zip(windows, flags, strict=True))
    assert relative_error(image, expected) <= 1e-5

    predicted = plan.predict(windows[0].image)
    assert isinstance(predicted, list)
    assert [vis.shape for vis in predicted] == [window.vis.shape for window in windows]
    for window, flagged, vis in zip(windows, flags, predicted, strict=True):
        if vis.size:
            assert relative_error(vis, window.predict(windows[0].image) * ~flagged) <= 1e-5


def test_blocks_with_leading_axes_and_outputs(windows):
    plan = plan_for(windows)
    images = np.stack([windows[0].image, windows[1].image])
    out = [np.full((2, *window.vis.shape), np.nan, complex) for window in windows]
    returned = plan.predict(images, out=out)
    assert all(given is taken for given, taken in zip(out, returned, strict=True))
    assert relative_error(out[2][1], windows[2].predict(images[1])) <= 1e-5
    expected = sum(window.dirty(vis[1]) for window, vis in zip(windows, out, strict=True))
    assert relative_error(plan.dirty(out)[1], expected) <= 1e-5
    assert relative_error(plan.normal(images)[1], expected) <= 1e-5


def test_mistakes_in_blocks_are_named(windows):
    plan, vis = plan_for(windows), [window.vis for window in windows]
    with pytest.raises(ValueError, match="vis"):
        plan.dirty(vis[:-1])
    with pytest.raises(ValueError, match="weights"):
        plan.dirty(vis, [window.weights for window in windows[:-1]])
    with pytest.raises(ValueError, match="vis"):
        plan.dirty([np.stack([vis[0]] * 2), *vis[1:]])
    with pytest.raises(ValueError, match="flags"):
        plan_for(windows, flags=[False])
    vis[3][5, 21] = np.nan
    with pytest.raises(ValueError, match=r"(?=.*\b3\b).*vis.*\b5, 21\b"):
        plan.dirty(vis)


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_outputs_are_overwritten_everywhere(dtype, fft):
    problem = random_problem(wsrs.ImageGeometry(20, 18, -0.1, 0.1))
    vis, weights, image = problem.data(dtype)
    plan = problem.plan(dtype=dtype, fft=fft, flags=weights > 2)
    image_out, vis_out = np.full_like(image, np.nan), np.full_like(vis, np.nan)
    assert plan.dirty(vis, weights, out=image_out) is image_out
    assert plan.predict(image, out=vis_out) is vis_out
    np.testing.assert_array_equal(image_out, plan.dirty(vis, weights))
    np.testing.assert_array_equal(vis_out, plan.predict(image))


def test_outputs_may_be_views(problem):
    plan = problem.plan()
    cube, table = np.zeros((*problem.image.shape, 2)), np.zeros((60, 3, 4), complex)
    plan.dirty(problem.vis, out=cube[..., 1])
    plan.predict(problem.image, out=table[::-1, :, 3])
    np.testing.assert_array_equal(cube[..., 1], plan.dirty(problem.vis))
    np.testing.assert_array_equal(table[::-1, :, 3], plan.predict(problem.image))
    assert not cube[..., 0].any()
    assert not table[..., :3].any()


@pytest.mark.parametrize(
    "out",
    [
        np.zeros((21, 16)),
        np.zeros((16, 21), int),
        np.broadcast_to(0.0, (16, 21)),
        [[0.0] * 21] * 16,
    ],
    ids=["shape", "type", "read-only", "list"],
)
def test_a_wrong_output_is_named(problem, out):
    with pytest.raises((ValueError, TypeError), match="out"):
        problem.plan().dirty(problem.vis, out=out)


def test_an_output_that_overlaps_the_input_is_right_or_refused(problem):
    plan = problem.plan()
    expected = plan.dirty(problem.vis)
    out = problem.vis.view(float).ravel()[: expected.size].reshape(expected.shape)
    try:
        plan.dirty(problem.vis, out=out)
    except ValueError as refusal:
        assert "out" in str(refusal)  # noqa: PT017
    else:
        np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_normal_is_dirty_of_predict(problem, dtype, fft):
    _, weights, image = problem.data(dtype)
    plan = problem.plan(dtype=dtype, fft=fft, flags=weights > 2, epsilon=1e-3)
    for given in (None, weights, weights[0]):
        expected = plan.dirty(plan.predict(image), given)
        assert relative_error(plan.normal(image, given), expected) <= ROUNDING[dtype]


@pytest.mark.parametrize("fft", DRIVERS)
def test_calls_leave_nothing_behind(problem, fft):
    plan = problem.plan(fft=fft)
    image, vis = plan.dirty(problem.vis), plan.predict(problem.image)
    kept_image, kept_vis = image.copy(), vis.copy()
    plan.normal(1e200 * problem.image)
    assert not plan.dirty(0 * problem.vis).any()
    assert not plan.predict(0 * problem.image).any()
    for result in (image, plan.dirty(problem.vis)):
        np.testing.assert_array_equal(result, kept_image)
    for result in (vis, plan.predict(problem.image)):
        np.testing.assert_array_equal(result, kept_vis)


def test_a_plan_does_not_depend_on_the_arrays_it_was_made_from(problem):
    freq, flags = problem.freq.copy(), problem.weights > 2
    expected = problem.dirty(problem.vis, ~flags)
    plan = wsrs.Plan(problem.uvw, freq, problem.geometry, flags=flags)
    problem.uvw *= 1000
    freq *= 2
    flags[:] = False
    assert relative_error(plan.dirty(problem.vis), expected) <= 1e-5


def test_what_a_plan_reports(problem):
    plan = problem.plan()
    assert (plan.geometry, plan.dtype, plan.epsilon) == (problem.geometry, np.complex128, 1e-5)
    assert 0 < plan.error_bound <= 1e-5
    assert plan.layers > 1
    plan.dirty(problem.vis)
    assert min(plan.timings.values()) >= 0
    assert sum(plan.timings.values()) > 0


def test_reported_parameters_can_be_given_back(problem):
    again = problem.plan(parameters=problem.plan(epsilon=1e-9).parameters)
    assert_accurate(problem, again, 1e-9)


@pytest.mark.parametrize("fft", DRIVERS)
def test_progress_rises_to_one(problem, fft):
    plan = problem.plan(fft=fft)
    for call, data in [
        (plan.dirty, np.stack([problem.vis] * 2)),
        (plan.predict, problem.image),
        (plan.normal, problem.image),
    ]:
        fractions = []
        with _progress.reporting(fractions.append):
            call(data)
        assert fractions == sorted(fractions)
        assert fractions[0] >= 0
        assert fractions[-1] == pytest.approx(1)


def test_the_papers_parameters_give_the_papers_accuracy(problem):
    plan = problem.plan(parameters=Parameters(width=7, crop=0.25))
    # Each of three axes adds about 𝓔 = 1.2e-7, in quadrature.
    assert 2e-8 < relative_error(plan.dirty(problem.vis), problem.dirty(problem.vis)) < 4e-7


def test_the_z_offset_halves_the_layers():
    problem = random_problem(wsrs.ImageGeometry(24, 24, 0.02, 0.02), rows=600, w_turns=30)
    with_offset, without = (
        problem.plan(parameters=Parameters(width=5, crop=0.25, z_offset=z_offset))
        for z_offset in (True, False)
    )
    # 30 turns across |z| ≤ 0.25 or across half of it, and up to a width of layers more.
    assert 58 <= with_offset.layers <= 66
    assert 116 <= without.layers <= 126
    for plan in (with_offset, without):
        assert_accurate(problem, plan, 2e-4)


@pytest.mark.parametrize("axis", range(3))
def test_triples_are_in_x_y_z_order(axis):
    """A coarse kernel is exact at the centre of its own axis, up to one factor for all samples."""
    problem = random_problem(wsrs.ImageGeometry(17, 17, 0.02, 0.02), freq=None)
    problem.uvw[:, axis] = 0
    width = [12, 12, 12]
    width[axis] = 2
    plan = problem.plan(parameters=Parameters(width=tuple(width), crop=0.25))
    source = next(problem.corner_sources())
    ratio = plan.predict(source) / problem.predict(source)
    assert abs(ratio).std() < 1e-9


@pytest.mark.parametrize("fft", DRIVERS)
def test_original_w_stacking_improves_in_proportion_to_its_layers(problem, fft):
    errors = []
    for layers in (47, 470):
        parameters = Parameters.original(width=7, crop=0.25, layers=layers)
        plan = problem.plan(parameters=parameters, fft=fft)
        assert_adjoint(problem, plan)
        errors.append(relative_error(plan.dirty(problem.vis), problem.dirty(problem.vis)))
        assert errors[-1] <= plan.error_bound
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.3)
