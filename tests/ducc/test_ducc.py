import inspect
import re
import tracemalloc
from importlib import import_module

import numpy as np
import pytest

from exact_sum import PRECISIONS, SPEED_OF_LIGHT, fringes, real_type, relative_error
from wsrs import ducc

FUNCTIONS = ["dirty2ms", "dirty2vis", "ms2dirty", "vis2dirty"]


@pytest.fixture(scope="module")
def wgridder():
    return pytest.importorskip("ducc0").wgridder


class Case:
    """Random data, and a random choice of the arguments that both directions take."""

    def __init__(self, seed, shape=None, samples=None, **fixed):
        rng = self.rng = np.random.default_rng(seed)
        self.dtype = fixed.pop("dtype", PRECISIONS[rng.integers(2)])
        real = real_type(self.dtype)
        self.shape = shape or tuple(2 * rng.integers(16, 24, 2))
        samples = samples or (rng.integers(20, 50), rng.integers(1, 5))
        pixsize = rng.choice([1e-4, 0.05, 0.5]) * rng.uniform(0.5, 1, 2) / self.shape
        freq = np.sort(rng.uniform(1e9, 1.4e9, samples[1]))
        reach = [*(0.5 / pixsize), min(0.5 / pixsize[0], 40)]
        self.required = {
            "uvw": rng.uniform(-1, 1, (samples[0], 3)) * reach * SPEED_OF_LIGHT / freq[-1],
            "freq": freq,
            "pixsize_x": pixsize[0],
            "pixsize_y": pixsize[1],
            "epsilon": 10 ** rng.uniform(-5 if real is np.float32 else -12, -2),
        }
        flips = ["flip_u", "flip_v", "flip_w", "divide_by_n", "allow_nshift"]
        optional = {name: bool(rng.integers(2)) for name in flips} | {
            "wgt": (rng.uniform(0.5, 2, samples) * (rng.random(samples) < 0.9)).astype(real),
            "mask": rng.choice(np.array([0, 1, 1, 200], np.uint8), samples),
            "do_wgridding": rng.random() < 0.9,
            "center_x": rng.uniform(-0.6, 0.6) * pixsize[0] * self.shape[0],
            "center_y": rng.uniform(-0.6, 0.6) * pixsize[1] * self.shape[1],
            "nthreads": rng.integers(3),
            "sigma_min": 1.2,
            "sigma_max": 2.5,
        }
        chosen = {name: value for name, value in optional.items() if rng.random() < 0.7}
        self.arguments = self.required | chosen | fixed
        self.epsilon = self.arguments["epsilon"]
        self.vis = (rng.standard_normal((*samples, 2)) @ [1, 1j]).astype(self.dtype)
        self.image = rng.standard_normal(self.shape).astype(real)

    def vis2dirty(self, module, **changes):
        sizes = {"npix_x": self.shape[0], "npix_y": self.shape[1]}
        return module.vis2dirty(**({"vis": self.vis} | sizes | self.arguments | changes))

    def dirty2vis(self, module, **changes):
        return module.dirty2vis(**({"dirty": self.image} | self.arguments | changes))

    def matrix(self):
        """`dirty2vis` as (samples, pixels), as ducc0's docstrings describe it."""
        given = self.arguments.get
        signs = [-1 if given(f"flip_{axis}") else 1 for axis in "uvw"]
        l, m = np.meshgrid(
            *(
                sign * given(f"center_{axis}", 0)
                + (np.arange(n) - n // 2) * given(f"pixsize_{axis}")
                for axis, n, sign in zip("xy", self.shape, signs, strict=False)
            ),
            indexing="ij",
        )
        wide = given("do_wgridding", False)
        matrix = fringes(given("uvw") * signs * [1, 1, -int(wide)], given("freq"), l, m)
        n2 = (1 - l * l - m * m).ravel()
        if wide:
            matrix *= n2 > 0
        if wide and given("divide_by_n", True):
            matrix /= np.sqrt(abs(n2))
        return matrix * np.reshape(given("wgt", 1) * (given("mask", 1) != 0), (-1, 1))

    def assert_exact(self):
        matrix = self.matrix()
        dirty = (self.vis.ravel() @ matrix.conj()).real.reshape(self.shape)
        assert relative_error(self.vis2dirty(ducc), dirty) <= self.epsilon
        vis = (matrix @ self.image.ravel()).reshape(self.vis.shape)
        assert relative_error(self.dirty2vis(ducc), vis) <= self.epsilon


def assert_same(ours, theirs, epsilon):
    assert type(ours) is np.ndarray
    assert (ours.dtype, ours.strides) == (theirs.dtype, theirs.strides)
    assert relative_error(ours, theirs) <= 2 * epsilon


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_defaults_are_those_of_ducc0(wgridder, name):
    signature = getattr(wgridder, name).__doc__.partition("\n")[0]
    theirs = re.findall(r"(\w+): [^,=]+?(?: = ([^,)]+))?[,)]", signature)
    ours = inspect.signature(getattr(ducc, name)).parameters
    assert list(ours) == [argument for argument, _ in theirs]
    for argument, default in theirs:
        assert not default or repr(ours[argument].default) == default
        assert (ours[argument].kind is inspect.Parameter.KEYWORD_ONLY) == ("(*," in signature)


@pytest.mark.parametrize("seed", range(60))
def test_random_arguments_agree_with_ducc0(wgridder, seed):
    case = Case(seed)
    accumulation = {"double_precision_accumulation": seed % 3 == 0}
    theirs = case.vis2dirty(wgridder, **accumulation)
    assert_same(case.vis2dirty(ducc, **accumulation), theirs, case.epsilon)
    assert_same(case.dirty2vis(ducc), case.dirty2vis(wgridder), case.epsilon)


@pytest.mark.parametrize("seed", range(8))
def test_the_older_functions_take_positional_arguments(wgridder, seed):
    case = Case(seed)
    uvw, freq, *pixsizes, epsilon = case.required.values()
    wgt, mask = case.arguments.get("wgt"), case.arguments.get("mask")
    rest = (*pixsizes, 0, 0, epsilon, seed % 4 > 0, 2, 0, mask)
    arguments = (uvw, freq, case.vis, wgt, *case.shape, *rest)
    assert_same(ducc.ms2dirty(*arguments), wgridder.ms2dirty(*arguments), epsilon)
    arguments = (uvw, freq, case.image, wgt, *rest)
    assert_same(ducc.dirty2ms(*arguments), wgridder.dirty2ms(*arguments), epsilon)


@pytest.mark.parametrize(
    ("dtype", "epsilon"),
    [(np.complex64, 1e-2), (np.complex64, 1e-5), (np.complex128, 1e-6), (np.complex128, 2e-13)],
)
def test_epsilon_holds_for_one_visibility_on_four_pixels(dtype, epsilon):
    for seed in range(25):
        Case(seed, (2, 2), (1, 1), dtype=dtype, epsilon=epsilon, wgt=1.5, mask=1).assert_exact()


@pytest.mark.parametrize("seed", range(6))
def test_epsilon_holds_at_its_least_and_for_odd_sizes(seed):
    Case(seed, (33, 20 + seed), dtype=np.complex128, epsilon=2e-13).assert_exact()


def beyond_the_horizon(seed, **fixed):
    case = Case(seed, (32, 34), pixsize_x=0.07, pixsize_y=0.09, **fixed)
    case.arguments["uvw"] = case.rng.uniform(-1, 1, (len(case.vis), 3))
    return case


@pytest.mark.parametrize("seed", range(4))
def test_pixels_beyond_the_horizon_are_zero_and_ignored(seed):
    case = beyond_the_horizon(seed, do_wgridding=True)
    case.assert_exact()
    outside = ~case.matrix().any(axis=0).reshape(case.shape)
    assert outside.sum() > 300
    assert not case.vis2dirty(ducc)[outside].any()
    spoilt = np.where(outside, np.nan, case.image)
    np.testing.assert_array_equal(case.dirty2vis(ducc, dirty=spoilt), case.dirty2vis(ducc))


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_sky_has_no_horizon(wgridder, seed):
    case = beyond_the_horizon(seed, do_wgridding=False)
    assert_same(case.vis2dirty(ducc), case.vis2dirty(wgridder), case.epsilon)
    assert_same(case.dirty2vis(ducc), case.dirty2vis(wgridder), case.epsilon)


@pytest.mark.parametrize("order", "CF")
def test_output_arrays_are_overwritten_and_returned(order):
    case = Case(1, do_wgridding=True, divide_by_n=True, wgt=2.0)
    image, vis = (np.full_like(each, np.nan, order=order) for each in (case.image, case.vis))
    assert case.vis2dirty(ducc, dirty=image, npix_x=0, npix_y=0) is image
    np.testing.assert_array_equal(image, case.vis2dirty(ducc))
    model = case.image.copy()
    assert case.dirty2vis(ducc, vis=vis) is vis
    np.testing.assert_array_equal(case.image, model)
    np.testing.assert_array_equal(vis, case.dirty2vis(ducc))


def test_masked_and_weightless_samples_may_hold_anything():
    case = Case(2, do_wgridding=True)
    mask, wgt = np.ones(case.vis.shape, np.uint8), np.ones(case.vis.shape, case.image.dtype)
    mask[0], wgt[1] = 0, 0
    case.arguments |= {"mask": mask, "wgt": wgt}
    dirty, vis = case.vis2dirty(ducc), case.dirty2vis(ducc)
    case.arguments["uvw"][:2] = case.vis[:2] = wgt[0] = np.nan
    np.testing.assert_array_equal(case.vis2dirty(ducc), dirty)
    np.testing.assert_array_equal(case.dirty2vis(ducc), vis)


def test_no_rows_give_an_empty_image():
    case = Case(3, uvw=np.zeros((0, 3)), wgt=None, mask=None)
    assert not case.vis2dirty(ducc, vis=case.vis[:0]).any()
    assert case.dirty2vis(ducc).shape == case.vis[:0].shape


def test_a_loose_epsilon_is_accepted_and_verbosity_prints(capsys):
    Case(4, epsilon=0.5, verbosity=1).assert_exact()
    assert "layers" in capsys.readouterr().out


def test_visibilities_are_not_copied():
    case = Case(5, (32, 32), (500, 256), dtype=np.complex128, do_wgridding=True, epsilon=1e-2)
    case.arguments |= {"wgt": np.ones(case.vis.shape), "mask": (case.vis.real > 0).view(np.uint8)}
    tracemalloc.start()
    try:
        case.vis2dirty(ducc)
        case.dirty2vis(ducc, vis=case.vis)
        assert tracemalloc.get_traced_memory()[1] < case.vis.nbytes / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pixsize_x": -1e-3}, "pixsize_x is -0.001"),
        ({"center_y": np.nan}, "center_y is nan"),
        ({"nthreads": -1}, "nthreads is -1"),
        ({"epsilon": 1e-15}, "epsilon"),
        ({"mask": np.ones((1, 99), np.uint8)}, r"mask has shape \(1, 99\)"),
        ({"wgt": np.inf, "mask": None}, "wgt is not finite for row 0, channel 0"),
        ({"uvw": np.zeros((3, 2))}, r"uvw has shape \(3, 2\)"),
        ({"uvw": [[np.nan, 0, 0]], "wgt": None, "mask": None}, "uvw is not finite for row 0"),
        ({"dirty": np.zeros(32)}, r"dirty has shape \(32,\)"),
    ],
)
def test_errors_use_the_callers_names(changes, message):
    case = Case(6)
    for call in (case.vis2dirty, case.dirty2vis):
        with pytest.raises(ValueError, match=message):
            call(ducc, **changes)


def test_several_correlations_and_unmasked_nan_are_refused():
    case = Case(7, wgt=None, mask=None)
    with pytest.raises(ValueError, match="give one correlation"):
        case.vis2dirty(ducc, vis=case.vis[None])
    case.vis[3, 0] = np.nan
    with pytest.raises(ValueError, match=r"vis\[3, 0\] is \(nan"):
        case.vis2dirty(ducc)


@pytest.mark.parametrize("name", ["dirty2vis", "vis2dirty"])
def test_the_experimental_module_has_the_same_functions(name):
    assert getattr(import_module("wsrs.ducc.experimental"), name) is getattr(ducc, name)
