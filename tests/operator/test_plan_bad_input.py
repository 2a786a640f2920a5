"""Bad values are ignored where they have no say, and named where they do."""

import re

import numpy as np
import pytest

import wsrs
import wsrs.direct
from exact_sum import DRIVERS, PRECISIONS, random_problem, relative_error, small_problem

NOT_FINITE = [np.nan, np.inf, -np.inf]
REFUSED = (ValueError, TypeError)


@pytest.fixture(params=[wsrs, wsrs.direct], ids=["gridded", "direct"])
def sums(request):
    return request.param


@pytest.fixture
def problem():
    return small_problem()


def dirty(sums, problem, **options):
    options.setdefault("weights", problem.weights)
    return sums.dirty(problem.uvw, problem.freq, problem.vis, problem.geometry, **options)


def predict(sums, problem, **options):
    return sums.predict(problem.uvw, problem.freq, problem.image, problem.geometry, **options)


def naming(argument, *index):
    return rf"{argument}.*\b" + r",\s*".join(map(str, index)) + r"\b"


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("bad", [*NOT_FINITE, 1e30])
@pytest.mark.parametrize("how", ["flag", "zero weight", "minus zero weight"])
def test_ignored_samples_may_hold_anything(sums, problem, how, bad, dtype):
    ignored = np.zeros(problem.vis.shape, bool)
    ignored[7] = ignored[20, 1] = ignored[-1, -1] = True
    expected = problem.dirty(problem.vis, problem.weights * ~ignored)
    problem.vis[ignored] = bad
    if how == "flag" or not np.isfinite(bad):  # a plan must reach every finite, unflagged uvw
        problem.uvw[7] = bad
    problem.weights[ignored] = {"flag": bad, "zero weight": 0.0, "minus zero weight": -0.0}[how]
    image = dirty(sums, problem, dtype=dtype, flags=ignored if how == "flag" else None)
    assert relative_error(image, expected) <= 1e-5


def test_predict_gives_zero_under_flags(sums, problem):
    flags = np.zeros(problem.vis.shape, bool)
    flags[7] = flags[20, 1] = True
    expected = problem.predict(problem.image) * ~flags
    problem.uvw[7] = np.nan
    vis = predict(sums, problem, flags=flags)
    assert not vis[flags].any()
    assert relative_error(vis, expected) <= 1e-5


def test_everything_flagged(sums, problem):
    problem.uvw[:] = problem.vis[:] = np.nan
    assert not dirty(sums, problem, flags=True).any()
    assert not predict(sums, problem, flags=True).any()


def test_pixels_below_the_horizon_may_hold_anything(sums):
    problem = random_problem(wsrs.ImageGeometry(16, 16, -0.125, 0.125))
    assert not problem.sky[8, 0]  # exactly on the horizon
    expected = problem.predict(problem.image)
    problem.image[~problem.sky] = np.nan
    assert relative_error(predict(sums, problem), expected) <= 1e-5


@pytest.mark.parametrize("bad", NOT_FINITE)
@pytest.mark.parametrize(
    ("name", "index"), [("vis", (41, 2)), ("weights", (41, 2)), ("uvw", (41,)), ("freq", (2,))]
)
def test_dirty_names_a_value_that_is_not_finite(sums, problem, name, index, bad):
    spoiled = getattr(problem, name).copy()
    spoiled[index] = bad
    setattr(problem, name, spoiled)
    with pytest.raises(ValueError, match=naming(name, *index)):
        dirty(sums, problem)


@pytest.mark.parametrize("bad", NOT_FINITE)
@pytest.mark.parametrize(("name", "index"), [("image", (13, 19)), ("uvw", (41, 1))])
def test_predict_names_a_value_that_is_not_finite(sums, problem, name, index, bad):
    getattr(problem, name)[index] = bad
    with pytest.raises(ValueError, match=naming(name, *index[: 2 if name == "image" else 1])):
        predict(sums, problem)


def test_the_index_is_the_callers_own(sums, problem):
    """With a leading axis, channels out of order, and only the imaginary part bad."""
    problem.freq = problem.freq[[2, 0, 1]]
    problem.vis = np.stack([problem.vis] * 4)
    problem.vis[3, 41, 0] = complex(1, np.nan)
    with pytest.raises(ValueError, match=naming("vis", 3, 41, 0)):
        dirty(sums, problem)


@pytest.mark.parametrize("fft", DRIVERS)
def test_a_plan_survives_a_refused_call(problem, fft):
    plan = problem.plan(fft=fft)
    image, vis = plan.dirty(problem.vis), plan.predict(problem.image)
    with pytest.raises(ValueError, match="vis"):
        plan.dirty(np.where(problem.weights > 2.4, np.nan, problem.vis))
    np.testing.assert_array_equal(plan.dirty(problem.vis), image)
    with pytest.raises(ValueError, match="image"):
        plan.predict(np.where(problem.image > 2, np.nan, problem.image))
    np.testing.assert_array_equal(plan.predict(problem.image), vis)


def test_bad_uvw_matters_only_to_calls_that_use_it(problem):
    problem.weights[41] = 0
    expected = problem.dirty(problem.predict(problem.image), problem.weights)
    problem.uvw[41, 2] = np.nan
    plan = problem.plan(epsilon=1e-7)
    assert relative_error(plan.normal(problem.image, problem.weights), expected) <= 1e-6
    for call in (lambda: plan.dirty(problem.vis), lambda: plan.normal(problem.image)):
        with pytest.raises(ValueError, match=naming("uvw", 41)):
            call()


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_value_too_large_for_single_precision_is_refused(problem):
    problem.vis[41, 2] = 1e300
    with pytest.raises(ValueError, match=naming("vis", 41, 2)):
        problem.plan(dtype=np.complex64).dirty(problem.vis)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("uvw", np.zeros((3, 60))),
        ("uvw", np.zeros(180)),
        ("uvw", np.ones((60, 3)) * 1j),
        ("uvw", None),
        ("freq", np.ones((3, 3))),
        ("freq", [1e9, -1e9, 1e9]),
        ("freq", [1e9, 0, 1e9]),
        ("freq", ["L", "S", "C"]),
        ("vis", np.zeros((3, 60))),
        ("vis", np.zeros((60, 3, 4))),
        ("vis", np.zeros(60)),
        ("vis", "DATA"),
        ("weights", np.ones(60)),
        ("weights", np.ones((2, 60, 3))),
        ("weights", np.ones((60, 3)) * 1j),
        ("geometry", (16, 21)),
    ],
)
def test_a_wrong_shape_or_type_is_named(sums, problem, name, value):
    setattr(problem, name, value)
    with pytest.raises(REFUSED, match=name):
        dirty(sums, problem)


@pytest.mark.parametrize("image", [np.ones((21, 16)), np.ones(336), np.full((16, 21), "1")])
def test_a_wrong_image_is_named(sums, problem, image):
    problem.image = image
    with pytest.raises(REFUSED, match="image"):
        predict(sums, problem)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("flags", np.zeros(60, bool)),
        ("dtype", np.float32),
        ("dtype", "double precision"),
        ("threads", 0),
        ("threads", -1),
        ("threads", 1.5),
        ("fft", "mkl"),
        ("max_memory", -1),
        ("max_memory", np.nan),
        ("parameters", (7, 0.25)),
        ("epsilon", "small"),
    ],
)
def test_a_wrong_option_is_named(problem, name, value):
    with pytest.raises(REFUSED, match=name):
        problem.plan(**{name: value})


@pytest.mark.parametrize(("dtype", "lowest"), [(np.complex64, 6), (np.complex128, 13)])
def test_epsilon_outside_the_range_is_refused_with_the_range(problem, dtype, lowest):
    for epsilon in [0.9 * 10.0**-lowest, 0.11, 0, -1e-5, np.nan, np.inf]:
        with pytest.raises(ValueError, match="epsilon") as refusal:
            problem.plan(dtype=dtype, epsilon=epsilon)
        assert re.search(rf"1e-0?{lowest}\b", str(refusal.value))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("nx", 0),
        ("ny", -4),
        ("nx", 2.5),
        ("dl", 0.0),
        ("dm", np.nan),
        ("dl", np.inf),
        ("l0", np.nan),
        ("m0", "north"),
    ],
)
def test_a_wrong_geometry_is_named(name, value):
    with pytest.raises(REFUSED, match=name):
        wsrs.ImageGeometry(**{"nx": 8, "ny": 8, "dl": 0.01, "dm": 0.01, name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("width", 0),
        ("width", 17),
        ("width", -1),
        ("width", 6.5),
        ("width", (7, 7)),
        ("width", (7, 7, 99)),
        ("crop", 0.0),
        ("crop", 0.46),
        ("crop", np.nan),
        ("crop", (0.25, -0.25, 0.25)),
    ],
)
def test_wrong_parameters_are_named(problem, name, value):
    with pytest.raises(REFUSED, match=name):
        problem.plan(parameters=wsrs.Parameters(**{"width": 7, "crop": 0.25, name: value}))


def test_an_unknown_vector_level_is_named(problem, monkeypatch):
    monkeypatch.setenv("WSRS_SIMD", "mmx")
    with pytest.raises(ValueError, match="WSRS_SIMD"):
        problem.plan()


def test_options_are_keyword_only(sums, problem):
    with pytest.raises(TypeError):
        wsrs.Plan(problem.uvw, problem.freq, problem.geometry, 1e-5)
    with pytest.raises(TypeError):
        sums.dirty(problem.uvw, problem.freq, problem.vis, problem.geometry, problem.weights)
