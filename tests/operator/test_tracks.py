"""Averaging in time keeps every promise of the plain method, whatever is wrong with the tracks.

The planner takes it only for large problems, so most tests here ask for it by name.
"""

import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import wsrs
from exact_sum import (
    DRIVERS,
    Problem,
    assert_accurate,
    assert_adjoint,
    directions,
    fringes,
    relative_error,
)
from peak_memory import peak_growth
from ring_plans import accuracies, assert_promises_kept, bands, in_rings
from strategies import drivers, fields, powers_of_ten, seeded
from tracks import DEFECTS, ORDERS, Tracks
from wsrs import _core
from wsrs._operator.blocks import read_block
from wsrs._operator.stream import Stream

SMALL = wsrs.ImageGeometry(nx=15, ny=12, dl=-0.002, dm=0.0017, l0=0.01, m0=-0.004)
WIDE = wsrs.ImageGeometry(nx=900, ny=800, dl=-2e-5, dm=2e-5)
ONE, SOME = np.array([1.4e9]), np.linspace(1.0e9, 1.02e9, 21)
ACCURACIES = [(np.complex64, 1e-2), (np.complex64, 1e-5), (np.complex128, 1e-10)]


def parameters_for(problem, dtype, epsilon, rings=((0, False),), **options):
    blocks, accuracy = [(problem.uvw, problem.freq)], {"dtype": dtype, "epsilon": epsilon}
    return in_rings(blocks, problem.geometry, list(rings), tracks=True, **accuracy, **options)


def averaged_plan(problem, dtype=np.complex128, epsilon=1e-5, baselines=None, **options):
    parameters = parameters_for(problem, dtype, epsilon, baselines=baselines)
    return problem.plan(parameters=parameters, dtype=dtype, baselines=baselines, **options)


def kept(plan, problem):
    return plan._core.gridded_samples / problem.vis.size


@pytest.mark.parametrize(("dtype", "epsilon"), ACCURACIES)
@pytest.mark.parametrize("level", _core.simd_levels())
@pytest.mark.parametrize("freq", [ONE, SOME], ids=["one", "some"])
def test_averaged_tracks_keep_epsilon(dtype, epsilon, level, freq, monkeypatch):
    monkeypatch.setenv("WSRS_SIMD", level)
    defects = ("lost", "redundant", "jitter" * (epsilon > 1e-6))
    problem, _ = Tracks(3, 70, step=2e-3, defects=defects).problem(SMALL, freq)
    plan = averaged_plan(problem, dtype, epsilon)
    assert kept(plan, problem) < (0.3 if epsilon > 1e-6 else 0.5)
    assert_promises_kept(problem, plan.parameters, (dtype, epsilon), "fftw", 0.1)


@pytest.mark.parametrize(("dtype", "epsilon"), ACCURACIES)
@pytest.mark.parametrize("freq", [ONE, SOME], ids=["one", "some"])
@pytest.mark.parametrize(("step", "declination"), [(1e-4, -0.7), (6e-4, 0.02), (2e-3, 1.3)])
@pytest.mark.parametrize(
    "defects",
    [(), ("jitter",), ("single", "late", "wrong", "lost")],
    ids=["whole", "uneven", "bad"],
)
def test_the_bound_holds_for_every_sample_at_one_pixel(
    dtype, epsilon, freq, step, declination, defects
):
    """The longer baselines turn nearly as far as a segment may, or too far to be averaged."""
    problem, _ = Tracks(40, 300, step, 0.9, declination, defects=defects).problem(WIDE, freq)
    plan = averaged_plan(problem, dtype, epsilon)
    assert plan.error_bound <= epsilon
    is_too_noisy = ("jitter" in defects and epsilon < 1e-6) or (
        "single" in defects and epsilon < 1e-3
    )
    assert is_too_noisy or kept(plan, problem) < (0.5 if epsilon > 1e-6 else 0.7)
    l, m = directions(WIDE)
    for pixel in [(0, 0), (0, 899), (799, 0), (300, 897)]:
        image = np.zeros(WIDE.shape, plan.dtype.char.lower())
        image[pixel] = 1
        exact = fringes(problem.uvw, freq, l[pixel], m[pixel]).reshape(problem.vis.shape)
        assert abs(plan.predict(image) - exact).max() <= plan.error_bound + 1e-12


@st.composite
def problems(draw):
    geometry, _ = draw(fields(9, 30))
    tracks = Tracks(
        baselines=draw(st.integers(1, 4)),
        dumps=draw(st.sampled_from([1, 9, 30, 61, 120, 270])),
        step=draw(powers_of_ten(-4.5, -1.5)),
        reach=draw(powers_of_ten(-1, 1)),
        declination=draw(st.sampled_from([0, 0.4, -1, np.pi / 2])),
        order=draw(st.sampled_from(ORDERS)),
        defects=tuple(draw(st.lists(st.sampled_from(DEFECTS), unique=True))),
        seed=draw(st.integers(0, 999)),
    )
    freq = draw(bands().filter(lambda freq: len(freq) * tracks.dumps < 12_000))
    problem, labels = tracks.problem(geometry, freq)
    assume(len(labels))
    return problem, draw(st.sampled_from([None, labels, labels[::-1] // 2]))


@seeded
@given(
    problems(),
    st.lists(st.integers(0, 8), min_size=1, max_size=3),
    st.booleans(),
    accuracies,
    drivers,
    st.sampled_from([0, 0.1, 0.9]),
)
def test_any_tracks_keep_the_promises(labelled, steps, flat, accuracy, fft, flagged_fraction):
    (problem, labels), rings = labelled, [(step, False) for step in steps]
    parameters = parameters_for(problem, *accuracy, rings, flat=flat, baselines=labels)
    assume(parameters is not None)
    assert_promises_kept(problem, parameters, accuracy, fft, flagged_fraction, baselines=labels)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("defect", [None, *DEFECTS])
def test_defects_cost_little_of_the_gain(order, defect):
    problem, labels = Tracks(20, 400, order=order, defects=(defect,)).problem(SMALL, ONE)
    plan = averaged_plan(problem, epsilon=1e-4, baselines=labels if order == "shuffled" else None)
    # Nights that are shuffled together have no even steps.
    assert kept(plan, problem) < 0.15 or (order, defect) == ("shuffled", "two_nights")
    assert relative_error(plan.predict(problem.image), problem.predict(problem.image)) < 1e-4


@pytest.mark.parametrize("fft", DRIVERS)
def test_tracks_run_on_through_blocks_of_the_same_frequencies(fft):
    """As the imager gives them: a block for each window of every few dumps."""
    uvw, _ = Tracks(4, 90).rows(SMALL, SOME)
    windows = [Problem(uvw, freq, SMALL, seed) for seed, freq in enumerate([SOME[::-1], ONE])]
    pieces = [(each, slice(row, row + 10)) for row in range(0, 360, 10) for each in windows]
    blocks = [(uvw[rows], each.freq) for each, rows in pieces]
    parameters = in_rings(blocks, SMALL, [(0, False)], tracks=True, epsilon=1e-7)
    plan = wsrs.Plan.from_blocks(blocks, SMALL, parameters=parameters, fft=fft)
    assert plan._core.gridded_samples < 0.05 * 360 * 22
    weights = [each.weights[rows, :1] for each, rows in pieces]
    dirty = plan.dirty([each.vis[rows] for each, rows in pieces], weights)
    assert relative_error(dirty, sum(w.dirty(w.vis, w.weights[:, :1]) for w in windows)) < 1e-7
    for (each, rows), vis in zip(pieces, plan.predict(windows[0].image), strict=True):
        assert relative_error(vis, each.predict(windows[0].image)[rows]) < 1e-7


def test_an_east_west_array_is_both_flat_and_averaged():
    hour = 6e-4 * np.arange(200)[:, None] + 0.3
    u, y = np.cos(hour) * [3, 17, 40], np.sin(hour) * [3, 17, 40]
    problem = Problem(np.stack([u, 0.8 * y, -0.6 * y], -1).reshape(-1, 3), SOME[:5], SMALL)
    parameters = parameters_for(problem, np.complex128, 1e-7, flat=True)
    plan = problem.plan(parameters=parameters)
    assert plan.parameters._warp_taps
    assert kept(plan, problem) < 0.1
    assert_accurate(problem, plan, 1e-7)
    assert_adjoint(problem, plan)


@pytest.mark.parametrize("freq", [ONE, SOME], ids=["one", "some"])
def test_values_that_are_not_finite_are_named_unless_they_are_ignored(freq):
    problem, _ = Tracks().problem(SMALL, freq)
    parameters = averaged_plan(problem).parameters
    (vis, weights, image), flags = problem.data(np.complex128), np.zeros(problem.vis.shape, bool)
    uvw, flags[7], weights[33] = problem.uvw.copy(), True, 0
    exact = problem.dirty(vis, weights * ~flags)
    uvw[7], vis[33] = np.nan, np.inf
    plan = wsrs.Plan(uvw, freq, SMALL, parameters=parameters, flags=flags)
    assert relative_error(plan.dirty(vis, weights), exact) < 1e-5
    assert not plan.predict(image, out=np.full_like(vis, np.nan))[7].any()
    with pytest.raises(ValueError, match=r"vis\[33, 0\] is \(inf"):
        plan.dirty(vis)
    weights[40, 0] = np.nan
    with pytest.raises(ValueError, match=r"weights\[40, 0\] is nan"):
        plan.normal(image, weights)
    weights[40, 0], image[2, 3] = 1, np.inf
    with pytest.raises(ValueError, match=r"image\[2, 3\] is inf"):
        plan.predict(image)
    weights[40] = problem.weights[40]
    assert relative_error(plan.dirty(vis, weights), exact) < 1e-5


@pytest.mark.parametrize("baselines", [np.zeros(499, int), np.zeros(500), np.zeros((500, 3), int)])
def test_labels_of_the_wrong_form_are_refused(baselines):
    with pytest.raises(ValueError, match=r"baselines has shape .* for each of 500 rows"):
        Tracks().problem(SMALL, ONE)[0].plan(baselines=baselines)


class Large:
    """Whole tracks, which the planner averages unasked."""

    geometry, freq = wsrs.ImageGeometry(300, 260, -2e-5, 2e-5), np.linspace(1.0e9, 1.01e9, 8)
    pixels = ([0, 259, 130, 3], [0, 299, 151, 280])

    def __init__(self, **options):
        self.uvw, self.labels = Tracks(400, 800, **options).rows(self.geometry, self.freq)
        rng = np.random.default_rng(0)
        self.vis = rng.standard_normal((len(self.uvw), 16), np.float32).view(np.complex64)
        self.vis[np.arange(len(self.uvw)) % 97 != 0] = 0
        self.image = np.zeros(self.geometry.shape, np.float32)
        self.image[self.pixels] = [1, -2, 3, 0.5]
        l, m = directions(self.geometry)
        self.exact = fringes(self.uvw[::97], self.freq, l[self.pixels], m[self.pixels])

    def plan(self, **options):
        options = {"dtype": np.complex64, "epsilon": 1e-4} | options
        return wsrs.Plan(self.uvw, self.freq, self.geometry, **options)

    def assert_accurate(self, dirty, predicted):
        assert relative_error(predicted[::97].ravel(), self.exact @ self.image[self.pixels]) < 1e-4
        expected = (self.vis[::97].conj().ravel() @ self.exact).real
        assert relative_error(dirty[self.pixels], expected) < 1e-4


@pytest.fixture(scope="module")
def large():
    return Large(defects=("gaps", "lost", "wrong", "autos"))


def test_the_planner_averages_and_its_plan_can_be_repeated_on_any_threads(large):
    plan = large.plan(threads=1)
    assert plan._core.gridded_samples < 0.1 * large.vis.size
    dirty, predicted = plan.dirty(large.vis), plan.predict(large.image)
    large.assert_accurate(dirty, predicted)
    assert relative_error(plan.normal(large.image), plan.dirty(predicted)) < 1e-5
    repeated = large.plan(parameters=pickle.loads(pickle.dumps(plan.parameters)), threads=3)
    assert (repeated.parameters, repeated.error_bound) == (
        plan.parameters,
        pytest.approx(plan.error_bound, 0.05),
    )
    for other in large.plan(threads=5), repeated:
        np.testing.assert_array_equal(other.dirty(large.vis), dirty)
        np.testing.assert_array_equal(other.predict(large.image), predicted)


def test_shuffled_rows_are_averaged_only_with_labels_which_a_pickle_keeps():
    large = Large(order="shuffled")
    assert not large.plan().parameters._tracks
    antennas = np.column_stack(np.divmod(large.labels, 30))
    plan = pickle.loads(pickle.dumps(large.plan(baselines=antennas)))
    assert plan._core.gridded_samples < 0.05 * large.vis.size
    large.assert_accurate(plan.dirty(large.vis), plan.predict(large.image))


@pytest.mark.parametrize("megabytes", [24, 32, 45])
def test_tracks_keep_within_max_memory(large, megabytes):
    image, plans = np.ones_like(large.image), []

    def plan_and_run():
        plans.append(large.plan(threads=2, max_memory=megabytes * 1e6))
        plans[0].dirty(large.vis, out=image)

    assert peak_growth(plan_and_run) < megabytes * 1e6
    large.assert_accurate(image, plans[0].predict(large.image))


def test_a_stream_averages_each_chunk(large):
    """The last chunk has too few dumps to gain."""
    cuts, options = [130_000, len(large.uvw) - 900], {"epsilon": 1e-4, "dtype": np.complex64}
    chunks = [(uvw, large.freq) for uvw in np.split(large.uvw, cuts)]
    stream, coordinates = Stream(large.geometry, **options), [read_block(*chunks[0], None)[1]]
    assert stream.begin_with(coordinates, 1).gridded_samples < 0.1 * 130_000 * 8
    with_vis = [(*chunk, vis) for chunk, vis in zip(chunks, np.split(large.vis, cuts), strict=True)]
    dirty = wsrs.streaming.dirty(with_vis, large.geometry, **options)
    predicted = wsrs.streaming.predict(chunks, large.image, large.geometry, **options)
    large.assert_accurate(dirty, np.concatenate(list(predicted)))
