"""CLEAN's passes over images, against NumPy's and SciPy's sums."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import fftconvolve

from wsrs import _core
from wsrs._files.temporary import Pager
from wsrs._imaging.beam import FWHM_PER_SIGMA
from wsrs.reconstruct import _pixels
from wsrs.reconstruct._clean import smoothed
from wsrs.reconstruct._clean.candidates import Planes, Search
from wsrs.reconstruct._clean.scales import Scale
from wsrs.reconstruct._clean.smoothed import Smoother, Taken
from wsrs.reconstruct._convolution import add_blurred, add_by_transforms, fast_length
from wsrs.reconstruct._noise import local_rms, robust_rms

#: Odd sides, several tasks, and rows that end in part of a run.
SHAPE = 301, 523
SCALES = [Scale(0), Scale(7, 1.5), Scale(26, 2.5), Scale(100, 4)]


def noise(*shape, dtype=np.float32, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(dtype)


def psf(width):
    y, x = (np.arange(n) - n // 2 for n in SHAPE)
    radius = np.hypot(y[:, None], x + 0.3 * y[:, None])
    return (np.exp(-((radius / width) ** 2)) + 0.01 * np.sinc(radius / 9)).astype(np.float32)


def convolved(image, centred):
    top, left = (n // 2 for n in centred.shape)
    return fftconvolve(image, centred.astype(float))[top:, left:][: len(image), : image.shape[1]]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_and_extremes_are_the_same_on_any_threads(dtype):
    a, b = noise(2, *SHAPE, dtype=dtype)
    assert (
        _pixels.dot(a, b, 1) == _pixels.dot(a, b, 3) == pytest.approx((a.astype(float) * b).sum())
    )
    assert _pixels.statistics(a, 1) == _pixels.statistics(a, 3)
    assert _pixels.statistics(a, 3) == pytest.approx(
        (a.min(), a.max(), a.sum(dtype=float), (a > 0.5).sum())
    )
    np.testing.assert_array_equal(_pixels.nonzero(a * (b > 3), 3), np.flatnonzero(b > 3))
    total = _pixels.add_up([(2, a), (-3, b)], np.zeros(SHAPE, np.float32), Pager(), 3)
    np.testing.assert_allclose(total, 2 * a - 3 * b, atol=1e-5)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float64, 1e-12)])
@pytest.mark.parametrize("sides", [(1, 1), (9, 5), (401, 31)])
def test_patches_and_transforms_both_convolve(dtype, error, sides):
    (model, start), patch = noise(2, *SHAPE, dtype=dtype), noise(*sides, dtype=dtype)
    model *= model > 3
    model[::300, ::522] = 1
    by_patches, by_transforms, places = start.copy(), start.copy(), np.flatnonzero(model)
    add_blurred(by_patches, places, model.flat[places], patch, 3)
    add_by_transforms(by_transforms, model, patch, 3)
    for image in by_patches, by_transforms:
        np.testing.assert_allclose(image, start + convolved(model.astype(float), patch), atol=error)


def test_fast_lengths_are_the_least_with_small_factors():
    smooth = np.unique([2**a * 3**b * 5**c for a, b, c in np.ndindex(12, 8, 6)])
    for least in range(1, 1500, 7):
        assert fast_length(least, 4) == 4 * smooth[4 * smooth >= least][0]


@pytest.mark.parametrize(("shape", "step"), [(SHAPE, 1), ((1101, 1030), 2)])
def test_the_robust_rms_is_that_of_the_sky(shape, step):
    a, b = noise(2, *shape)
    sky = b < 1
    values = (2 * a.astype(float) + b)[::step, ::step][sky[::step, ::step]]
    expected = 1.4826 * np.median(np.abs(values - np.median(values)))
    assert robust_rms([(2, a), (1, b)], sky, 3) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("window", [12.4, 15])
def test_the_local_rms_is_scipys(window):
    block, (ny, nx) = 7, SHAPE
    image = noise(*SHAPE) * np.linspace(1, 3, nx, dtype=np.float32)
    image[100, 200] = -40
    sky = np.add.outer(np.arange(ny), np.arange(nx)) > 30
    image *= sky
    allowed = noise(*SHAPE, seed=1) > 0

    def by_block(operation, pixels):
        rows = operation.reduceat(pixels.astype(float), np.arange(0, ny, block))
        return operation.reduceat(rows, np.arange(0, nx, block), axis=1)

    sums, counts = (
        ndimage.gaussian_filter(by_block(np.add, x), window / FWHM_PER_SIGMA, mode="constant")
        for x in (image**2, sky)
    )
    holes = ndimage.minimum_filter(by_block(np.minimum, image), round(window))
    coarse = np.maximum(np.sqrt(sums / counts), -0.3 * holes)
    places = (np.indices(SHAPE) + 0.5) / block - 0.5
    expected = ndimage.map_coordinates(coarse, places, order=1, mode="nearest")

    blocks, factors = np.empty((len(sums), 3, sums.shape[1]), np.float32), np.empty_like(image)
    planes = Planes([image.ravel()], 1, None, nx)
    _core.Peaks([1], [1], False, False, 3).sum_blocks(planes, sky.ravel(), block, blocks.ravel())
    rms = local_rms(blocks, window, True, 3).ravel(), block
    lowest = _core.Passes(3).local_factors(rms, sky.ravel(), allowed.ravel(), (factors.ravel(), nx))
    assert lowest == pytest.approx(expected[sky].min(), rel=1e-4)
    np.testing.assert_allclose(factors, allowed * lowest / expected, rtol=1e-4)


@pytest.mark.parametrize("squares", [False, True])
@pytest.mark.parametrize(("step", "is_mask"), [(1, True), (2, False)])
def test_the_brightest_pixels_are_selected(squares, step, is_mask):
    values = noise(2, 2, *SHAPE)[..., ::step, ::step]
    factors = np.abs(noise(*SHAPE, seed=1))
    factors = factors > 0.5 if is_mask else factors
    over_bands = np.einsum("b,bpyx->pyx", [0.3, 0.7], (2 * values) ** (1 + squares)) ** (
        2 - squares
    )
    scores = np.sqrt(over_bands[0] + 0.5 * over_bands[1]) * factors[::step, ::step]
    peaks = _core.Peaks([0.3, 0.7], [1, 0.5], squares, False, 3)
    planes = Planes(list(values.reshape(4, -1)), 2, factors.ravel(), SHAPE[1], step)
    tops = peaks.scan(planes)
    assert tops.max() == pytest.approx(scores.max(), rel=1e-5)
    level, places = peaks.select(planes, tops, 0.1, 100, 1000)
    assert 400 < len(places) <= 1000
    np.testing.assert_array_equal(places, np.flatnonzero(scores > level))
    assert peaks.select(planes, tops, 0.1, 2, 1000)[0] == 2


def test_each_scale_smooths_on_its_lattice():
    image = noise(*SHAPE)
    found = Smoother([psf(2)], SCALES, Pager(), 3).smooth([image], 2, SCALES[1:])
    for scale in SCALES[1:]:
        expected = convolved(2 * image, scale.kernel)[:: scale.step, :: scale.step]
        np.testing.assert_allclose(found[scale][0], expected, atol=0.02 * np.abs(expected).max())


@pytest.mark.parametrize("source", SCALES, ids=lambda scale: str(scale.width))
@pytest.mark.parametrize("by_transforms", [False, True])
def test_every_scales_candidates_lose_a_component(source, by_transforms, monkeypatch):
    monkeypatch.setattr(smoothed, "KEPT_PSFS", 1)
    if by_transforms:
        monkeypatch.setattr("wsrs.reconstruct._clean.candidates._TRANSFORM_COST", 0)
    psfs, fluxes, model = [psf(2), psf(3)], np.float32([[1, 2, 3, 4]]), np.zeros(SHAPE)
    model[144, 272] = 1
    blurred = convolved(model, source.kernel)
    images = [flux * convolved(blurred, psfs[plane // 2]) for plane, flux in enumerate(fluxes[0])]
    planes = Planes([image.astype(np.float32).ravel() for image in images], 1, None, SHAPE[1])
    peaks = _core.Peaks([0.5, 0.5], [1, 1], False, False, 3)
    smoother = Smoother(psfs, SCALES, Pager(), 3)
    search = Search(peaks, smoother, SCALES, planes, False, 3, None, Pager(), 3)
    first = search.begin(peaks.scan(planes), 0.9, 0)
    search.subtract(Taken(source, np.int32([144]), np.int32([272]), fluxes / 4))
    for scale in SCALES:
        own = search.candidates(scale, np.inf, dict.fromkeys(SCALES, np.inf))
        assert own.peak == pytest.approx(max(0.75 * first[scale], own.level), rel=0.02)
        for values, image in zip(own.values, images, strict=True):
            expected = 0.75 * convolved(image, scale.kernel)
            # The widest scale's PSF for narrow ones has only every other pixel.
            error = (0.02 if 100 in (source.width, scale.width) else 0.01) * expected.max()
            np.testing.assert_allclose(values, expected[own.rows, own.columns], atol=error)
    np.testing.assert_array_equal(planes.values[0], images[0].astype(np.float32).ravel())


WITHOUT_SCIPY = """
import sys, numpy as np, wsrs, wsrs.reconstruct
rng = np.random.default_rng(0)
plan = wsrs.Plan(rng.normal(size=(999, 3)) * 500, None, wsrs.ImageGeometry(64, 64, 1e-4, 1e-4))
result = wsrs.reconstruct.clean(plan, np.ones(999, complex), multiscale=True, local_rms=True)
result.restored()
sys.exit(not result.iterations or "scipy" in sys.modules)
"""


def test_clean_does_not_wait_for_scipy_to_load():
    subprocess.run([sys.executable, "-c", WITHOUT_SCIPY], check=True)
