"""Accuracy against the exact sum, and adjointness."""

import numpy as np
import pytest

import wsrs
from exact_sum import (
    DRIVERS,
    PRECISIONS,
    ROUNDING,
    SPEED_OF_LIGHT,
    Problem,
    assert_accurate,
    assert_adjoint,
    directions,
    fringes,
    random_problem,
    relative_error,
    small_problem,
)
from wsrs import ImageGeometry, _core

SWEEP = [(np.complex64, 10.0**-digits) for digits in range(1, 7)] + [
    (np.complex128, 10.0**-digits) for digits in range(1, 14)
]
EXTREMES = [
    (np.complex64, 1e-2),
    (np.complex64, 1e-6),
    (np.complex128, 1e-7),
    (np.complex128, 1e-13),
]

FIELDS = {
    "one pixel": ImageGeometry(1, 1, 1e-3, 1e-3),
    "one pixel off-centre": ImageGeometry(1, 1, 0.05, 0.05, 0.3, -0.4),
    "one row": ImageGeometry(37, 1, 0.01, 0.01),
    "one column": ImageGeometry(1, 38, 0.01, -0.01),
    "two by three": ImageGeometry(2, 3, -0.1, 0.1),
    "odd": ImageGeometry(31, 17, 0.01, 0.02),
    "both steps negative": ImageGeometry(20, 27, -0.01, -0.007, -0.1, 0.2),
    "microarcseconds": ImageGeometry(24, 24, -1e-11, 1e-11),
    "unequal pixels": ImageGeometry(24, 24, 1e-6, 0.03),
    "far off-centre": ImageGeometry(24, 20, -0.004, 0.004, 0.6, -0.55),
    "120 degrees": ImageGeometry(30, 30, -0.04, 0.04),
    "hemisphere": ImageGeometry(32, 32, -1 / 16, 1 / 16),
    "beyond the hemisphere": ImageGeometry(29, 33, -0.11, 0.09),
    "cut by the horizon": ImageGeometry(24, 24, 0.01, 0.01, 0.7, 0.68),
    "centre below the horizon": ImageGeometry(24, 24, 0.02, 0.02, -1.1, 0.0),
}


def check(problem, dtype, epsilon, **options):
    plan = problem.plan(dtype=dtype, epsilon=epsilon, **options)
    assert_accurate(problem, plan, epsilon)
    assert_adjoint(problem, plan)
    return plan


@pytest.fixture(scope="module")
def problem():
    problem = small_problem(rows=150)
    assert problem.phase_rounding < 1e-13  # so the sweeps are held to epsilon itself
    return problem


def test_convention_on_a_case_worked_by_hand():
    geometry = ImageGeometry(nx=5, ny=4, dl=-0.24, dm=0.36)
    image = np.zeros((4, 5))
    image[3, 0] = 2  # l = 0.48, m = 0.36, n = 0.8
    uvw = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1]])
    expected = 2 * np.exp(-2j * np.pi * np.array([0.48, 0.36, -0.2]))
    np.testing.assert_allclose(wsrs.predict(uvw, None, image, geometry), expected, rtol=1e-5)
    in_metres = wsrs.predict(uvw / 2, [2 * SPEED_OF_LIGHT], image, geometry)
    np.testing.assert_allclose(in_metres[:, 0], expected, rtol=1e-5)
    assert wsrs.dirty(uvw, None, expected, geometry)[3, 0] == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("level", _core.simd_levels())
@pytest.mark.parametrize(("dtype", "epsilon"), SWEEP)
def test_every_epsilon_at_every_vector_level(problem, dtype, epsilon, level, monkeypatch):
    monkeypatch.setenv("WSRS_SIMD", level)
    assert check(problem, dtype, epsilon).error_bound <= epsilon


@pytest.mark.parametrize(("dtype", "epsilon"), SWEEP)
def test_every_epsilon_with_the_native_driver(problem, dtype, epsilon):
    check(problem, dtype, epsilon, fft="native")


@pytest.mark.parametrize(("dtype", "epsilon"), EXTREMES)
@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("field", FIELDS)
def test_fields(field, fft, dtype, epsilon):
    check(random_problem(FIELDS[field], rows=30), dtype, epsilon, fft=fft)


def on_cell_boundaries(uvw):
    """Multiples of 1/240 of the uv range are cell centres and edges for many grid sizes."""
    step = [1 / (240 * 0.011), 1 / (240 * 0.013), 1.0]
    return np.rint(uvw / step) * step


COVERAGES = {
    "w is zero": lambda uvw: uvw * [1, 1, 0],
    "w is minus zero": lambda uvw: abs(uvw) * [1, -1, -0.0],
    "w is tiny": lambda uvw: uvw * [1, 1, 1e-300],
    "w is constant": lambda uvw: uvw * [1, 1, 0] + [0, 0, -500],
    "w is positive": abs,
    "w is negative": lambda uvw: -abs(uvw),
    "w is far from zero": lambda uvw: uvw + np.array([0, 0, 5000]),
    "w is in two clumps": lambda uvw: uvw + np.outer(np.arange(len(uvw)) % 2, [0, 0, 3e4]),
    "one outlier in w": lambda uvw: np.vstack([uvw, [1, 2, -1e5]]),
    "only w": lambda uvw: uvw * [0, 0, 1],
    "autocorrelations": np.zeros_like,
    "one row": lambda uvw: uvw[:1],
    "one row repeated": lambda uvw: np.tile(uvw[:1], (40, 1)),
    "conjugate pairs": lambda uvw: np.vstack([uvw, -uvw]),
    "short baselines": lambda uvw: uvw / 300,
    "on the Nyquist limit": lambda uvw: np.sign(uvw) * [0.5 / 0.011, 0.5 / 0.013, 30],
    "on cell boundaries": on_cell_boundaries,
    "beyond the Nyquist limit": lambda uvw: uvw * [7.3, 2.1, 1],
    "far beyond the Nyquist limit": lambda uvw: uvw * [1e6, 1e5, 1],
}


@pytest.mark.parametrize(("dtype", "epsilon"), EXTREMES)
@pytest.mark.parametrize("coverage", COVERAGES)
def test_coverages(coverage, dtype, epsilon):
    base = small_problem(freq=None)
    check(Problem(COVERAGES[coverage](base.uvw), None, base.geometry), dtype, epsilon)


BANDS = {
    "ascending": np.linspace(1e9, 2e9, 67),
    "descending": np.linspace(2e9, 1e9, 67),
    "shuffled": np.random.default_rng(3).permutation(np.linspace(1e9, 2e9, 67)),
    "repeated": np.repeat([1.5e9, 1e9, 1.5e9], 11),
    "uneven": np.geomspace(1e6, 2e9, 40),
    "almost even": np.linspace(1e9, 1.1e9, 50) + np.random.default_rng(4).uniform(0, 1, 50),
    "narrow": 1e9 + np.arange(300.0),
}


@pytest.mark.parametrize(("dtype", "epsilon"), [(np.complex64, 1e-4), (np.complex128, 1e-12)])
@pytest.mark.parametrize("band", BANDS)
def test_frequencies_in_any_order(band, dtype, epsilon):
    check(small_problem(rows=9, freq=BANDS[band], nyquist=2.5), dtype, epsilon)


def test_more_channels_than_sixteen_bits_count():
    freq = np.linspace(1e9, 1.001e9, 70_000)
    check(random_problem(FIELDS["two by three"], rows=2, freq=freq), np.complex128, 1e-9)


def check_sparsely(problem, plan, epsilon):
    """As `assert_accurate`, on a sample of pixels and of rows, for sums too large to do whole."""
    rng = np.random.default_rng(5)
    vis, weights, image = problem.data(plan.dtype)
    visible = np.flatnonzero(problem.sky)
    pixels = np.r_[visible[0], rng.choice(visible[1:-1], 200, replace=False), visible[-1]]
    rows = rng.permutation(len(vis))[:150]
    l, m = (cosine.flat[pixels] for cosine in directions(problem.geometry))
    matrix = fringes(problem.uvw[rows], problem.freq, l, m)
    tolerance = max(epsilon, problem.phase_rounding)

    sparse_vis = np.zeros_like(vis)
    sparse_vis[rows] = vis[rows]
    expected = (np.conj(problem.vis * problem.weights)[rows].ravel() @ matrix).real
    assert relative_error(plan.dirty(sparse_vis, weights).flat[pixels], expected) <= tolerance
    for chosen in (slice(0, 1), slice(-1, None), slice(None)):
        sparse_image = np.zeros_like(image)
        sparse_image.flat[pixels[chosen]] = image.flat[pixels[chosen]]
        expected = matrix[:, chosen] @ problem.image.flat[pixels[chosen]]
        assert relative_error(plan.predict(sparse_image)[rows].ravel(), expected) <= tolerance
    assert_adjoint(problem, plan)


# The balance of gridding against transforms decides the kernels, and whether the image is split.
SHAPES_OF_WORK = {
    "few samples, large image": (ImageGeometry(600, 500, -5e-4, 5e-4), 40, 2),
    "few samples, many layers": (ImageGeometry(200, 180, -4e-3, 4e-3, 0.1, 0.0), 100, 150),
    "few samples, whole sky": (ImageGeometry(201, 201, -0.01, 0.01), 100, 40),
    "many samples, small image": (ImageGeometry(40, 48, -5e-3, 5e-3), 40_000, 4),
    "many of both": (ImageGeometry(384, 300, -1e-3, 1e-3), 10_000, 8),
}


@pytest.mark.parametrize(
    ("dtype", "epsilon", "fft"),
    [
        (np.complex64, 1e-2, "native"),
        (np.complex64, 1e-4, "fftw"),
        (np.complex64, 1e-6, "native"),
        (np.complex128, 1e-8, "native"),
        (np.complex128, 1e-12, "fftw"),
    ],
)
@pytest.mark.parametrize("work", SHAPES_OF_WORK)
def test_shapes_of_work(work, dtype, epsilon, fft):
    geometry, rows, w_turns = SHAPES_OF_WORK[work]
    problem = random_problem(geometry, rows=rows, w_turns=w_turns)
    check_sparsely(problem, problem.plan(dtype=dtype, epsilon=epsilon, fft=fft), epsilon)


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("megabytes", [8, 24])
def test_accuracy_survives_a_memory_limit(megabytes, fft):
    problem = random_problem(ImageGeometry(512, 400, -1e-3, 1e-3, 0.02, 0.0), rows=5000, w_turns=5)
    plan = problem.plan(epsilon=1e-7, fft=fft, max_memory=megabytes * 2**20)
    check_sparsely(problem, plan, 1e-7)


@pytest.mark.parametrize("epsilon", [1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize(("nx", "ny"), [(8192, 32), (32, 8192)])
def test_corner_source_on_a_long_thin_image_in_single_precision(nx, ny, epsilon):
    problem = random_problem(ImageGeometry(nx, ny, -3e-5, 3e-5), rows=200)
    check_sparsely(problem, problem.plan(dtype=np.complex64, epsilon=epsilon), epsilon)


@pytest.mark.parametrize(
    ("rows", "channels", "epsilon"),
    [(10_000, 1000, 1e-5), (1_000_000, 1, 1e-6), (2, 500_000, 1e-4)],
)
def test_millions_of_equal_samples_in_one_cell_in_single_precision(rows, channels, epsilon):
    one = small_problem(rows=1, freq=np.array([1e9]))
    uvw, freq = np.repeat(one.uvw, rows, axis=0), np.repeat(one.freq, channels)
    vis = np.full((rows, channels), one.vis.item(), np.complex64)
    image = wsrs.dirty(uvw, freq, vis, one.geometry, epsilon=epsilon)
    assert image.dtype == np.float32
    assert relative_error(image, vis.size * one.dirty(one.vis)) <= epsilon


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.complex64, 1e-25), (np.complex64, 1e25), (np.complex128, 1e-140), (np.complex128, 1e140)],
)
def test_units_of_the_data_do_not_matter(problem, dtype, scale):
    vis, _, image = problem.data(dtype)
    plan = problem.plan(dtype=dtype, epsilon=1e-4)
    assert relative_error(plan.dirty(vis * scale) / scale, problem.dirty(vis)) <= 1e-4
    assert relative_error(plan.predict(image * scale) / scale, problem.predict(image)) <= 1e-4


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("level", _core.simd_levels())
@pytest.mark.parametrize("width", range(1, 17))
def test_every_width_is_adjoint_and_within_its_bound(problem, width, level, dtype, monkeypatch):
    monkeypatch.setenv("WSRS_SIMD", level)
    plan = problem.plan(dtype=dtype, parameters=wsrs.Parameters(width=width, crop=0.25))
    assert_adjoint(problem, plan)
    assert_accurate(problem, plan, plan.error_bound)
    # The bound is no use unless it is near the kernel's own error.
    kernel_error = wsrs.LeastMisfitKernel(width, 0.25).error_bound
    assert plan.error_bound <= 50 * kernel_error + ROUNDING[dtype]


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("field", ["odd", "far off-centre", "hemisphere"])
def test_drivers_agree_to_rounding(field, dtype):
    problem = random_problem(FIELDS[field])
    vis, weights, image = problem.data(dtype)
    coarse = wsrs.Parameters(width=4, crop=0.25)
    fftw, native = (problem.plan(dtype=dtype, parameters=coarse, fft=fft) for fft in DRIVERS)
    assert relative_error(native.dirty(vis, weights), fftw.dirty(vis, weights)) <= ROUNDING[dtype]
    assert relative_error(native.predict(image), fftw.predict(image)) <= ROUNDING[dtype]


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("crop", [0.375, 0.45])
def test_every_small_size_with_little_padding(crop, axis):
    """The strips of rows at the image's two ends may then meet in the transform."""
    for size in range(1, 57):
        geometry = ImageGeometry(*np.roll([size, 3], axis), 1e-3, 1e-3)
        problem = random_problem(geometry, rows=10, w_turns=0.1)
        plan = problem.plan(parameters=wsrs.Parameters(8, crop), threads=1)
        assert_accurate(problem, plan, plan.error_bound)
        assert_adjoint(problem, plan)


def test_the_bound_counts_each_facets_rounding_of_a_single_precision_prediction():
    problem = random_problem(ImageGeometry(24, 24, 0.01, 0.01), rows=100)
    parameters = wsrs.Parameters(width=8, crop=0.125, facets=(12, 12))
    plan = problem.plan(dtype=np.complex64, epsilon=1e-6, parameters=parameters)
    assert_accurate(problem, plan, plan.error_bound)


@pytest.mark.parametrize("freq", [[1e9], np.linspace(1e9, 1.2e9, 5)])
@pytest.mark.parametrize("w_width", [8, 9])
def test_rows_either_side_of_half_a_layer(freq, w_width):
    """With an even width, the rows below it are reflected by their v, and the rest by their w."""
    for w_turns in 0.1, 0.3, 0.9:
        problem = small_problem(rows=400, freq=np.array(freq), w_turns=w_turns)
        plan = problem.plan(parameters=wsrs.Parameters(width=(9, 9, w_width), facets=(2, 1)))
        assert_accurate(problem, plan, 1e-6)


@pytest.mark.parametrize("level", _core.simd_levels())
@pytest.mark.parametrize("flagged_share", [0, 0.05, 0.6])
@pytest.mark.parametrize(
    ("rows", "channels"), [(64, 1), (2300, 1), (129, 2), (65, 9), (63, 128), (66, 261)]
)
def test_runs_across_sets_of_rows(rows, channels, flagged_share, level, monkeypatch):
    """Rows are cut 64 at a time, into runs of up to 128 channels, with flags in bytes."""
    monkeypatch.setenv("WSRS_SIMD", level)
    geometry = ImageGeometry(nx=7, ny=6, dl=-0.03, dm=0.04, l0=0.05, m0=-0.02)
    problem = random_problem(geometry, rows=rows, freq=np.linspace(2e9, 1e9, channels))
    problem.uvw[::3] *= 1e-3  # whole bands in one tile
    problem.uvw[1::3, :2] *= 9  # round the grid, and back to the same tile
    flags = np.random.default_rng(rows).random(problem.vis.shape) < flagged_share
    plan = problem.plan(flags=flags, parameters=wsrs.Parameters(width=10, facets=(1, 2)))
    weights, predicted = problem.weights * ~flags, problem.predict(problem.image) * ~flags
    dirty = plan.dirty(np.where(flags, np.nan, problem.vis), problem.weights)
    assert relative_error(dirty, problem.dirty(problem.vis, weights)) < 1e-8
    assert relative_error(plan.predict(problem.image), predicted) < 1e-8
    normal = plan.normal(problem.image, problem.weights)
    assert relative_error(normal, problem.dirty(predicted, weights)) < 1e-8


@pytest.mark.parametrize("freq", [[1e9], [1e9, 1.1e9]])
def test_rows_that_are_not_finite_among_many(freq):
    """Rows are checked in pieces of 8,192, and a piece that is all finite is passed at once."""
    problem = random_problem(FIELDS["two by three"], rows=26_000, freq=np.array(freq))
    broken = [8191, 16_384, 25_999]
    problem.weights[broken] = 0
    expected = problem.dirty(problem.vis, problem.weights)
    problem.uvw[broken, [0, 1, 2]] = np.nan, np.inf, -np.inf
    plan = problem.plan(epsilon=1e-9)
    assert relative_error(plan.dirty(problem.vis, problem.weights), expected) < 1e-9
    for row in broken:
        weights = problem.weights.copy()
        weights[row] = 1
        with pytest.raises(ValueError, match=rf"uvw\[{row},"):
            plan.dirty(problem.vis, weights)
