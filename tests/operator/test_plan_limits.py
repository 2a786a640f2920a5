"""Absurd requests are refused, and large arrays are not copied."""

import subprocess
import sys

import numpy as np
import pytest

import wsrs
from exact_sum import DRIVERS, PRECISIONS, random_problem, real_type, small_problem
from peak_memory import peak_growth

TOO_MUCH = (MemoryError, ValueError)
MEGABYTE = 2**20


@pytest.fixture
def problem():
    return small_problem()


@pytest.mark.parametrize("size", [3 * 10**6, 2**31, 2**40, 2**70])
def test_an_image_larger_than_memory_is_refused_with_the_figure(problem, size):
    with pytest.raises(TOO_MUCH, match=r"\d"):
        wsrs.dirty(
            problem.uvw, problem.freq, problem.vis, wsrs.ImageGeometry(size, size, 1e-9, 1e-9)
        )


@pytest.mark.parametrize("factor", [1e9, 1e18, 1e290])
def test_mistaken_units_are_refused_with_the_likely_cause(problem, factor):
    with pytest.raises(TOO_MUCH, match=r"(?s)(?=.*\d).*(unit|metres|Hz)"):
        wsrs.Plan(problem.uvw * factor, problem.freq, problem.geometry)


def test_a_memory_limit_that_cannot_be_met_is_refused(problem):
    with pytest.raises(MemoryError, match="max_memory"):
        problem.plan(max_memory=100)


@pytest.mark.parametrize(
    "parameters",
    [
        lambda: wsrs.Parameters(width=4, crop=1e-9),
        lambda: wsrs.Parameters(width=4, crop=(0.25, 0.25, 1e-300)),
        lambda: wsrs.Parameters.original(width=4, crop=0.25, layers=10**15),
    ],
)
def test_parameters_that_ask_too_much_are_refused(problem, parameters):
    with pytest.raises(TOO_MUCH, match=r"\d"):
        problem.plan(parameters=parameters())


@pytest.mark.parametrize("extreme", [5e-324, 1e-300, 1e-30, 1e30, 1e300, 1.7e308])
@pytest.mark.parametrize("name", ["u", "v", "w", "freq", "dl", "dm", "l0"])
def test_extreme_coordinates_give_finite_values_or_an_error(problem, name, extreme):
    """A Rust panic arrives as a BaseException, which is not caught here."""
    uvw, freq = problem.uvw, problem.freq.copy()
    fields = {"nx": 21, "ny": 16, "dl": 0.01, "dm": 0.01}
    if name in "uvw":
        uvw[3, "uvw".index(name)] = extreme
    elif name == "freq":
        freq[1] = extreme
    else:
        fields[name] = extreme
    try:
        plan = wsrs.Plan(uvw, freq, wsrs.ImageGeometry(**fields))
        image, vis = plan.dirty(problem.vis), plan.predict(problem.image)
    except TOO_MUCH:
        return
    # No sum can exceed the sum of its terms' sizes.
    assert abs(image).max() <= 1.001 * abs(problem.vis).sum()
    assert abs(vis).max() <= 1.001 * abs(problem.image).sum()


def test_far_more_threads_than_cores(problem):
    expected = problem.plan(threads=1, epsilon=1e-10).dirty(problem.vis)
    image = problem.plan(threads=100, epsilon=1e-10).dirty(problem.vis)
    np.testing.assert_allclose(image, expected, atol=1e-7)


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_visibilities_and_weights_are_not_copied(dtype, fft):
    small = small_problem(rows=36 * 1024 // np.dtype(real_type(dtype)).itemsize, nyquist=0.1)
    plan = wsrs.Plan(
        small.uvw, np.linspace(1e9, 1.01e9, 1024), small.geometry, dtype=dtype, fft=fft, epsilon=0.1
    )
    vis = np.ones((len(small.uvw), 1024), dtype)
    weights = np.ones(vis.shape, real_type(dtype))
    # Above 32 MB, the allocator cannot hide a copy in memory that it already holds.
    assert peak_growth(weights.copy) > 0.9 * weights.nbytes
    assert peak_growth(lambda: plan.dirty(vis, weights)) < 0.5 * weights.nbytes
    assert peak_growth(lambda: plan.predict(small.image, out=vis)) < 0.5 * weights.nbytes
    assert peak_growth(lambda: plan.normal(small.image, weights)) < 0.5 * weights.nbytes


@pytest.mark.parametrize("fft", DRIVERS)
def test_images_are_not_copied(fft):
    geometry = wsrs.ImageGeometry(2200, 2200, 1e-5, 1e-5)
    small = random_problem(wsrs.ImageGeometry(8, 8, 1e-5, 1e-5), w_turns=0, nyquist=0.01)
    plan = wsrs.Plan(small.uvw, small.freq, geometry, fft=fft, epsilon=0.1, threads=2)
    image = np.ones(geometry.shape)
    assert peak_growth(lambda: plan.predict(image)) < 0.7 * image.nbytes
    assert peak_growth(lambda: plan.dirty(small.vis, out=image)) < 0.7 * image.nbytes


def test_import_needs_only_numpy_and_pyfftw():
    script = """
import sys
import wsrs
for sums in wsrs, wsrs.direct:
    image = sums.dirty([[1, 2, 3]], None, [1], wsrs.ImageGeometry(1, 1, 0.1, 0.1))
    assert abs(image[0, 0] - 1) < 1e-5
others = {"astropy", "casacore", "dask", "jax", "matplotlib", "scipy", "torch", "tqdm"}
assert not others & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("imports", ["wsrs, pyfftw", "pyfftw, wsrs"])
def test_a_program_may_use_pyfftw_too(imports):
    script = f"""
import {imports}
assert pyfftw.pyfftw.FFTW is pyfftw.FFTW is wsrs._operator.fftw.FFTW
assert pyfftw.interfaces.numpy_fft.fft([1, 1])[0] == 2
image = wsrs.dirty([[1, 2, 3]], None, [1], wsrs.ImageGeometry(1, 1, 0.1, 0.1))
assert abs(image[0, 0] - 1) < 1e-5
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_huge_value_is_quoted_briefly(problem):
    with pytest.raises(ValueError, match=r"\de\d\d\d") as refusal:
        wsrs.Plan(problem.uvw * [1e300, 1, 0], problem.freq, problem.geometry)
    assert len(str(refusal.value)) < 200


@pytest.mark.parametrize("fft", DRIVERS)
def test_an_overflow_in_normal_blames_the_image(problem, fft):
    plan = problem.plan(epsilon=1e-2, dtype=np.complex64, fft=fft)
    image = np.zeros(problem.geometry.shape, np.float32)
    image[8, 10] = 1e37
    with pytest.raises(ValueError, match="values in image"):
        plan.normal(image)


def test_a_tight_memory_limit_uses_fewer_threads(problem):
    """benchmarks/max_memory.py measures the memory itself."""
    tight, ample = (problem.plan(threads=24, max_memory=limit) for limit in (4e6, 1e9))
    assert 4 <= tight._core.threads < 8
    assert ample._core.threads == 24
