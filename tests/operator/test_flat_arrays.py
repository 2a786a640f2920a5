"""A flat array, imaged in the axes of its plane and warped back, keeps every promise."""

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
    relative_error,
)
from ring_plans import (
    FINE,
    Large,
    accuracies,
    assert_promises_kept,
    bands,
    in_rings,
    rings_of,
    with_core,
)
from strategies import drivers, powers_of_ten, seeded
from wsrs import _core, streaming
from wsrs._operator.parameters import to_fields

FIELD = wsrs.ImageGeometry(nx=45, ny=34, dl=-0.002, dm=0.0017, l0=0.03, m0=-0.01)
WHOLE = [(0, False)]
ACCURACIES = [(np.complex64, 1e-2), (np.complex64, 1e-5), (np.complex128, 1e-10)]


def is_warped(parameters):
    return to_fields(parameters)[-2] > 0


def tilt(problem, slopes=(0.4, -0.3)):
    """Puts the rows about a plane, with their w for its thickness."""
    problem.uvw[:, 2] += problem.uvw[:, :2] @ slopes
    return problem


def flat_plan(problem, rings=WHOLE, dtype=np.complex128, epsilon=1e-8, facets=None, **options):
    blocks, accuracy = [(problem.uvw, problem.freq)], {"dtype": dtype, "epsilon": epsilon}
    parameters = in_rings(blocks, problem.geometry, rings, facets, flat=True, **accuracy)
    plan = problem.plan(parameters=parameters, dtype=dtype, **options)
    assert is_warped(plan.parameters), "no warp keeps the accuracy"
    return plan


@pytest.mark.parametrize(("dtype", "epsilon"), ACCURACIES)
@pytest.mark.parametrize("level", _core.simd_levels())
@pytest.mark.parametrize("fft", DRIVERS)
def test_warped_rings_keep_epsilon(dtype, epsilon, level, fft, monkeypatch):
    monkeypatch.setenv("WSRS_SIMD", level)
    problem, rings = tilt(with_core(FIELD, w_turns=0.1)), [(0, False), (2, True), (5, False)]
    plan = flat_plan(problem, rings, dtype, epsilon, fft=fft)
    assert rings_of(plan.parameters)[-2:] == rings[1:]
    assert plan.error_bound <= epsilon
    assert_accurate(problem, plan, epsilon)
    assert_adjoint(problem, plan)


@pytest.mark.parametrize(("dtype", "epsilon"), ACCURACIES)
@pytest.mark.parametrize("slopes", [(0.02, 0.0), (0.5, -0.6), (-0.7, 0.1)])
@pytest.mark.parametrize("facets", [None, (3, 2), (1, 4)])
@pytest.mark.parametrize("rings", [WHOLE, [(0, True)], [(1, False)]])
def test_the_bound_holds_for_every_sample_at_one_pixel(rings, facets, slopes, dtype, epsilon):
    """Rows in every direction, out to the filter's limit; and pixels all across the image."""
    geometry = wsrs.ImageGeometry(nx=150, ny=140, dl=-2e-3, dm=2e-3, l0=-0.05, m0=0.05)
    uv = (np.linspace(0.1, 1, 12)[:, None] * np.exp(1j * np.arange(16) * np.pi / 8)).ravel()
    thickness = 0.02 * np.cos(np.arange(uv.size))
    uvw = np.column_stack([uv.real, uv.imag, thickness]) * 250 * SPEED_OF_LIGHT / FINE[-1]
    problem = tilt(Problem(uvw, FINE[::3], geometry), slopes)
    plan = flat_plan(problem, rings, dtype, epsilon, facets)
    assert facets or plan.error_bound <= epsilon
    l, m = directions(geometry)
    for pixel in [(0, 0), (0, 149), (139, 0), (139, 149), *((k, k + 3) for k in range(1, 139, 7))]:
        image = np.zeros(geometry.shape)
        image[pixel] = 1
        exact = fringes(problem.uvw, problem.freq, l[pixel], m[pixel]).reshape(problem.vis.shape)
        assert abs(plan.predict(image) - exact).max() <= plan.error_bound


@st.composite
def problems(draw):
    pixel = draw(powers_of_ten(-6, -1.7))
    dl, dm = (pixel * draw(st.sampled_from([1, -1, 0.37, -0.81])) for _ in "lm")
    l0, m0 = (draw(st.integers(-40, 40)) / 100 * min(1, 300 * pixel) for _ in "lm")
    problem = with_core(
        wsrs.ImageGeometry(draw(st.integers(1, 24)), draw(st.integers(1, 24)), dl, dm, l0, m0),
        rows=draw(st.integers(1, 20)),
        freq=draw(bands()),
        nyquist=draw(powers_of_ten(-1, 0.5)),
        seed=draw(st.integers(0, 999)),
    )
    thickness = draw(st.just(0.0) | powers_of_ten(-4, -0.5))
    problem.uvw[:, 2] = thickness * problem.uvw[::-1, 0]
    if draw(st.integers(0, 4)) == 0:  # the antennas are in a line
        problem.uvw[:, 1] = 0.7 * problem.uvw[:, 0]
    return tilt(problem, [draw(st.integers(-12, 12)) / 10 for _ in "uv"])


ring_lists = st.dictionaries(st.integers(0, 8), st.booleans(), min_size=1, max_size=2)


@seeded
@given(problems(), ring_lists, accuracies, drivers, st.sampled_from([0, 0.1, 0.9]))
def test_any_flat_array_keeps_the_promises(problem, rings, accuracy, fft, flagged_fraction):
    (dtype, epsilon), blocks = accuracy, [(problem.uvw, problem.freq)]
    options = {"flat": True, "dtype": dtype, "epsilon": epsilon}
    parameters = in_rings(blocks, problem.geometry, list(rings.items()), **options)
    assume(parameters is not None)
    assert is_warped(parameters)
    assert_promises_kept(problem, parameters, accuracy, fft, flagged_fraction)


@pytest.mark.parametrize(
    ("geometry", "slopes"),
    [
        (wsrs.ImageGeometry(20, 20, 0.1, 0.1), (0.1, 0.1)),  # the whole sky
        (wsrs.ImageGeometry(20, 20, 0.02, 0.02), (8.0, 0.0)),  # across the array's horizon
        (wsrs.ImageGeometry(20, 20, 0.002, 0.002, l0=0.8), (3.0, 0.0)),  # behind its plane
    ],
)
def test_an_image_that_would_fold_is_not_warped(geometry, slopes):
    problem = tilt(with_core(geometry, w_turns=0.1), slopes)
    assert in_rings([(problem.uvw, FINE)], geometry, WHOLE, flat=True) is None
    plan = problem.plan(parameters=flat_plan(tilt(with_core(FIELD, w_turns=0.1))).parameters)
    assert not is_warped(plan.parameters)
    assert_accurate(problem, plan, plan.error_bound)


def test_the_parameters_serve_the_next_snapshot_and_no_rows():
    parameters = flat_plan(tilt(with_core(FIELD, w_turns=0.1))).parameters
    later = tilt(with_core(FIELD, w_turns=0.1, nyquist=1.4), (-0.2, 0.1))
    plan = later.plan(parameters=parameters)
    assert is_warped(plan.parameters)
    assert_accurate(later, plan, 1e-8)
    nothing = wsrs.Plan(np.zeros((0, 3)), FINE, FIELD, parameters=parameters)
    assert not nothing.dirty(np.zeros((0, 50))).any()


@pytest.mark.parametrize("rings", [WHOLE, [(2, True)]])
def test_a_bad_value_is_named_in_the_callers_terms(rings):
    problem = tilt(with_core(FIELD, w_turns=0.1))
    plan, (vis, _, image) = flat_plan(problem, rings), problem.data(np.complex128)
    vis[41, 7] = image[30, 44] = np.nan
    with pytest.raises(ValueError, match=r"vis\[41, 7\]"):
        plan.dirty(vis)
    with pytest.raises(ValueError, match=r"image\[30, 44\]"):
        plan.predict(image)
    assert_accurate(problem, plan, 1e-8)
    problem.uvw[5, 2] = np.inf
    with pytest.raises(ValueError, match=r"uvw\[5, 2\]"):
        flat_plan(problem, rings).predict(problem.image)


class Snapshot(Large):
    """A wide field, far from the zenith: the planner takes the plane unasked."""

    geometry = wsrs.ImageGeometry(1200, 1000, -3e-4, 3e-4)

    def __init__(self):
        super().__init__()
        self.uvw *= [0.3, 0.3, 0.003]
        tilt(self)


@pytest.fixture(scope="module")
def snapshot():
    return Snapshot()


@pytest.mark.parametrize("fft", DRIVERS)
def test_a_chosen_plane_is_accurate_and_repeats_bit_for_bit(snapshot, fft):
    plan = snapshot.plan(epsilon=1e-4, fft=fft, threads=2)
    assert is_warped(plan.parameters)
    assert plan.error_bound <= 1e-4
    snapshot.assert_accurate(plan, 1e-4)
    dirty, predicted = plan.dirty(snapshot.vis), plan.predict(snapshot.image)
    repeats = [snapshot.plan(parameters=plan.parameters, fft=fft, threads=n) for n in (1, 5)]
    for again in [*repeats, pickle.loads(pickle.dumps(plan))]:
        assert again.parameters == plan.parameters
        assert np.array_equal(again.dirty(snapshot.vis), dirty)
        assert np.array_equal(again.predict(snapshot.image), predicted)

    plain = snapshot.plan(parameters=dataclasses.replace(plan.parameters), fft=fft)
    assert not is_warped(plain.parameters)
    assert plain.layers > plan.layers
    snapshot.assert_accurate(plain, 1e-4)


@pytest.mark.parametrize("megabytes", [20, 70])
def test_a_plane_keeps_within_max_memory(snapshot, megabytes):
    plan = snapshot.plan_within(megabytes)
    assert megabytes < 70 or is_warped(plan.parameters)


@pytest.mark.parametrize("fft", DRIVERS)
def test_a_stream_takes_the_plane_that_its_coverage_shows(snapshot, fft):
    uvw, freq, geometry = snapshot.uvw[::2].copy(), snapshot.freq, snapshot.geometry
    options = {"dtype": np.complex64, "epsilon": 1e-4, "fft": fft, "samples": 3e6}
    covered = {"coverage": [(uvw.copy(), freq)], **options}
    # Later chunks are too long for the warped pixels, or leave the plane.
    uvw[6000:8000] *= 1.2
    uvw[8000:, 2] *= -1
    chunks = [slice(start, start + 2000) for start in range(0, 10_000, 2000)]
    (l, m), pixels = directions(geometry), ([0, 999, 500, 3], [0, 1199, 601, 1100])
    exact, vis = fringes(uvw, freq, l[pixels], m[pixels]), snapshot.vis[::2].copy()

    for each, expected in [(covered, True), (options, False)]:
        accumulator, warps = streaming.Accumulator(geometry, **each), []
        for rows in chunks:
            accumulator.add(uvw[rows], freq, vis[rows])
            warps.append(accumulator._stream._core.parameter_fields[-2] > 0)
        assert warps[:3] == [expected] * 3
        dirty = (vis.conj().ravel() @ exact).real
        assert relative_error(accumulator.image()[pixels], dirty) < 1e-4

    model = np.zeros_like(snapshot.image)
    model[pixels] = snapshot.image[pixels]
    predicted = streaming.predict([(uvw[k], freq) for k in chunks], model, geometry, **covered)
    assert relative_error(np.concatenate(list(predicted)).ravel(), exact @ model[pixels]) < 1e-4
