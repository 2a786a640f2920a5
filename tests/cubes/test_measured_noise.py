"""Summaries and results give each plane's measured noise, dynamic range and beam."""

import re

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import PIXELS, SCALE, SIZE, simulate, write_measurement_set
from wsrs import imaging
from wsrs._cli import main
from wsrs.reconstruct._noise import sampled_rms

pytestmark = pytest.mark.filterwarnings("ignore:.*(rest frequency|in plane 2|stopped above)")


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    simulation = simulate(bands=((130e6, 160e6, 4),), noise=0.1)
    simulation.windows[0].flags[:, 2] = True
    return write_measurement_set(tmp_path_factory.mktemp("noise") / "obs.ms", simulation)


def robust(cube):
    middle = np.median(cube, axis=(-2, -1), keepdims=True)
    return np.median(np.abs(cube - middle), axis=(-2, -1)) / 0.67449


def figures(text, label):
    line = re.search(rf"^{label} +(.*)", text, re.MULTILINE)[1]
    return [float(each) for each in re.findall(r"(?<![\w/])\d[\d.e+-]*(?![\d/])", line)]


def spread(values):
    return [np.nanmedian(values), np.nanmin(values), np.nanmax(values)]


def test_a_sample_ignores_sources_and_pixels_without_sky():
    image = np.random.default_rng(0).normal(0, 2, (900, 1100)).astype(np.float32)
    image[::37, ::41] = 1e6
    assert sampled_rms(image, None) == pytest.approx(2, rel=0.03)
    outside = np.zeros(image.shape, bool)
    image[:50], outside[:50], image[100:], image[:, 100:] = 50, True, 0, 0
    assert sampled_rms(image, outside) == pytest.approx(2, rel=0.05)
    assert sampled_rms(0 * image, None) == 0


def test_a_dirty_images_noise_includes_its_sidelobes(ms):
    image = imaging.image(ms, **PIXELS)
    (noise,), peak, text = robust(image.data)[0], image.data.max(), str(image)
    assert image.measured_noise == pytest.approx(np.array([[noise]]), rel=1e-4)
    assert figures(text, "noise I") == pytest.approx([noise, peak / noise], rel=0.01)
    assert "sidelobes included" in text
    expected = image.noise[0, 0]
    assert figures(text, "thermal I") == pytest.approx([expected, noise / expected], rel=0.01)
    assert image.frequencies == pytest.approx([image.header["CRVAL3"]])


def test_a_cube_has_each_planes_noise_beam_and_frequency(ms, tmp_path):
    options = {"channels_out": 4, "pol": "IV", "join_channels": True, "max_cycles": 3}
    found = imaging.reconstruct(ms, **PIXELS, **options, output=tmp_path / "a")
    noise = robust(found.residual)
    np.testing.assert_allclose(found.measured_noise, noise, rtol=1e-4)
    np.testing.assert_allclose(found.mfs.measured_noise, robust(found.mfs.residual), rtol=1e-4)
    for pol, name in enumerate("IV"):
        ranges = np.abs(found.image[pol]).max(axis=(1, 2)) / noise[pol]
        expected = spread(noise[pol]) + spread(ranges)
        assert figures(str(found), f"noise {name}") == pytest.approx(expected, rel=0.01)

    table = fits.getdata(tmp_path / "a-image.fits", "BEAMS")
    beams = np.c_[table["BMAJ"] / 3600, table["BMIN"] / 3600, table["BPA"]].reshape(2, 4, 3)
    beams[:, 2] = np.nan
    np.testing.assert_allclose(found.beams, beams, rtol=1e-6)
    assert found.mfs.beams.shape == (2, 1, 3)
    assert found.frequencies == pytest.approx([130e6, 140e6, 150e6, 160e6])
    assert found.mfs.frequencies == pytest.approx([found.mfs.header["CRVAL3"]])
    dirty = imaging.image(ms, **PIXELS, channels_out=4, pol="IV")
    np.testing.assert_allclose(found.noise, dirty.noise, rtol=1e-6)


def test_wsclean_tells_the_residuals_noise(ms, tmp_path, capsys):
    line = f"wsclean -size {SIZE} {SIZE} -scale {SCALE} -niter 50 -no-update-model-required"
    assert main([*line.split(), "-name", str(tmp_path / "a"), str(ms)]) == 0
    noise = robust(fits.getdata(tmp_path / "a-residual.fits")).item()
    expected = noise, fits.getdata(tmp_path / "a-image.fits").max() / noise
    assert figures(capsys.readouterr().out, "noise I") == pytest.approx(expected, rel=0.01)
