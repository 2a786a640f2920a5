"""Fan beams, and PSFs that no Gaussian fits, through every command and the array functions."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.optimize import least_squares

import wsrs
from simulated_files import PIXEL, PIXELS, SPEED_OF_LIGHT, simulate, write_uvfits
from wsclean_runs import ours
from wsrs import imaging
from wsrs._cli import main
from wsrs._imaging import beam as beam_module
from wsrs.reconstruct import clean, maximum_entropy

pytestmark = pytest.mark.filterwarnings("error:the PSF")
GEOMETRY = wsrs.ImageGeometry(nx=64, ny=64, dl=-PIXEL, dm=PIXEL)
CARDS = ("BMAJ", "BMIN", "BPA")


def east_west(degrees, swing, reach=0.15):
    """In wavelengths: 12 evenly spaced baselines, which turn by ±`swing` radians in 11 steps.

    The ridge of the PSF lies at `degrees` east of north. `reach` is in cycles a pixel.
    """
    lengths = np.arange(1, 13) / 12 * reach / PIXEL
    turns = np.linspace(-swing, swing, 11)[:, None] - np.radians(degrees)
    u, v = (lengths * np.cos(turns)).ravel(), (lengths * np.sin(turns)).ravel()
    return np.column_stack([u, v, 0 * u])


def half_power_width(uvw, degrees):
    """Of the exact PSF, along a position angle."""
    rates = uvw[:, :2] @ [np.sin(np.radians(degrees)), np.cos(np.radians(degrees))]
    offsets = np.linspace(0, 1, 2000) / np.sqrt(np.mean(rates**2))
    return 2 * offsets[np.argmax(np.cos(2 * np.pi * np.outer(offsets, rates)).mean(axis=1) < 0.5)]


def lobe_widths(uvw, degrees):
    """Of the Gaussian at that angle that best fits the exact PSF's lobe above 35%."""
    angles = np.radians([degrees, degrees + 90])
    units = np.array([half_power_width(uvw, degrees + turn) for turn in (0, 90)])
    rates = uvw[:, :2] @ np.array([np.sin(angles), np.cos(angles)]) * units
    places = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1).T
    psf = np.cos(2 * np.pi * places @ rates.T).mean(axis=1)
    places, psf = places[psf > 0.35], psf[psf > 0.35]
    return units * least_squares(lambda w: 16 ** -((places / w) ** 2).sum(axis=1) - psf, [1, 1]).x


def assert_true_shape(beam, uvw, degrees, widths=None):
    """`beam` is in radians."""
    widths = widths or lobe_widths(uvw, degrees)
    assert beam[:2] == pytest.approx(widths, rel=0.03)
    assert abs(np.sin(beam[2] - np.radians(degrees))) < 0.05 * widths[1] / widths[0]


def beam_in(header):
    return tuple(np.radians([header[key] for key in CARDS]))


def observe(path, uvw, channels=1):
    """Each half of the time has all of `uvw`, at a wavelength of 1 m."""
    band = (SPEED_OF_LIGHT, SPEED_OF_LIGHT * 1.001, channels)
    simulation = simulate(bands=[band], antennas=12, times=4, flagged=0)
    simulation.uvw = np.resize(uvw, simulation.uvw.shape)
    simulation.windows[0].weights[...] = 1
    simulation.windows[0].data[...] = [1, 0, 0, 1]
    return write_uvfits(path, simulation, bitpix=-64)


def from_wsclean(uvw, folder):
    run = ours(folder, "-weight natural -make-psf", observe(folder / "obs.uvfits", uvw))
    return beam_in(run.header("image"))


def from_image(uvw, folder):
    return beam_in(imaging.image(observe(folder / "obs.uvfits", uvw), **PIXELS).header)


def from_reconstruct(uvw, folder):
    path = observe(folder / "obs.uvfits", uvw)
    imaging.reconstruct(path, output=folder / "r", threshold=0.5, **PIXELS)
    return beam_in(fits.getheader(folder / "r-image.fits"))


def from_clean(uvw, folder):
    return clean(wsrs.Plan(uvw, None, GEOMETRY), np.ones(len(uvw), complex), threshold=0.5).beam


def from_maximum_entropy(uvw, folder):
    plan = wsrs.Plan(uvw, None, GEOMETRY)
    return maximum_entropy(plan, np.ones(len(uvw), complex), noise=1, max_cycles=1).beam


WAYS = [from_wsclean, from_image, from_reconstruct, from_clean, from_maximum_entropy]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("degrees", "swing", "reach"),
    [
        (-29, 0.3, 0.15),
        (61, 0.1, 0.15),  # longer than WSClean's box
        (0, 0.01, 0.15),  # longer than the image
        (90, 0.003, 0.15),
        (1, 0.002, 0.1),
        (45, 0.05, 0.49),  # a pixel wide
    ],
)
def test_a_fan_beam_has_its_true_shape(way, degrees, swing, reach, tmp_path):
    uvw = east_west(degrees, swing, reach)
    assert_true_shape(way(uvw, tmp_path), uvw, degrees)


def test_arrays_give_a_beam_that_is_narrower_than_a_pixel():
    uvw = east_west(20, 0.05, reach=3)
    assert_true_shape(from_clean(uvw, None), uvw, 20)


def test_the_beam_of_arrays_counts_only_the_samples_in_use():
    wanted, other = east_west(20, 0.05), east_west(-50, 0.5)
    uvw, third = np.r_[other, wanted], np.arange(2 * len(other))[:, None] // (len(other) // 3)
    blocks = [(uvw / 2, [2 * SPEED_OF_LIGHT]), (wanted, None)]
    plan = wsrs.Plan.from_blocks(blocks, GEOMETRY, flags=[third == 0, None])
    vis = [np.ma.array(np.ones(third.shape, complex), mask=third == 1), np.ones(len(wanted)) + 0j]
    result = clean(plan, vis, weights=[1.0 * (third != 2), None], threshold=0.5)
    assert_true_shape(result.beam, wanted, 20)


def test_a_redundant_arrays_repeats_are_all_counted(monkeypatch):
    monkeypatch.setattr(beam_module, "_MOST_POINTS", 500)
    uvw = east_west(90, 0.05)
    assert_true_shape(from_clean(np.tile(uvw, (200, 1)), None), uvw, 90)


@pytest.mark.parametrize("way", WAYS[1:])
@pytest.mark.parametrize("degrees", [0, 33, 90])
def test_an_endless_ridge_keeps_its_width_and_is_named(way, degrees, tmp_path):
    uvw = east_west(degrees, 0)
    with pytest.warns(UserWarning, match="the length of the image's diagonal"):
        beam = way(uvw, tmp_path)
    assert_true_shape(
        beam, uvw, degrees, (64 * np.sqrt(2) * PIXEL, half_power_width(uvw, degrees + 90))
    )


@pytest.mark.parametrize("way", WAYS[1:])
def test_a_flat_psf_has_a_beam_of_one_pixel_and_is_named(way, tmp_path):
    with pytest.warns(UserWarning, match="one pixel wide|all zero") as caught:
        beam = way(np.zeros((10, 3)), tmp_path)
    assert any("one pixel wide" in str(warning.message) for warning in caught)
    assert beam == pytest.approx((PIXEL, PIXEL, 0))


def test_a_ripple_on_a_plateau_has_its_curvature_and_is_named():
    uvw = np.zeros((200, 3))
    uvw[0, 0], uvw[1, 1] = 300, 200
    with pytest.warns(UserWarning, match="curvature at its peak"):
        beam = from_clean(uvw, None)
    widths = np.sqrt(8 * np.log(2) * 200) / (2 * np.pi * np.array([200, 300]))
    assert beam == pytest.approx((*widths, 0))


@pytest.mark.parametrize("options", ["-make-psf", "-niter 1", "-niter 1 -circular-beam"])
def test_wsclean_names_a_beam_that_is_no_fit_unless_one_is_given(options, tmp_path, capsys):
    path = observe(tmp_path / "obs.uvfits", east_west(33, 0))
    ours(tmp_path, options, path)
    assert "the length of the image's diagonal" in capsys.readouterr().err
    ours(tmp_path, f"{options} -beam-size 600", path)
    assert "beam" not in capsys.readouterr().err


@pytest.mark.parametrize("options", ["-make-psf", "-niter 1", "-niter 1 -join-channels"])
def test_every_one_of_wscleans_files_has_the_beam(options, tmp_path):
    uvw = east_west(-29, 0.02)
    path = observe(tmp_path / "obs.uvfits", uvw, channels=2)
    run = ours(
        tmp_path, f"{options} -weight natural -channels-out 2 -intervals-out 2 -pol IQ", path
    )
    assert "t0001-MFS-Q-image.fits" in run.names
    for name in run.names:
        assert_true_shape(beam_in(run.header(name.removesuffix(".fits"))), uvw, -29)


def test_every_plane_of_a_reconstruction_has_the_beam(tmp_path):
    uvw = east_west(-29, 0.02)
    path = observe(tmp_path / "obs.uvfits", uvw, channels=2)
    line = f"reconstruct {path} -o {tmp_path}/r --size 64 --scale 2amin --threshold 0.5"
    planes = "--channels-out 2 --join-channels --intervals-out 2 --pol IQ"
    assert main(f"{line} {planes}".split()) == 0
    for interval in "t0000", "t0001":
        table = fits.getdata(tmp_path / f"r-{interval}-image.fits", "BEAMS")
        beams = np.radians([table[key] for key in CARDS]).T / [3600, 3600, 1]
        whole = beam_in(fits.getheader(tmp_path / f"r-{interval}-mfs-image.fits"))
        assert len(beams) == 4
        for beam in (*beams, whole):
            assert_true_shape(tuple(beam), uvw, -29)


def test_the_theoretical_beam_needs_no_psf(tmp_path):
    run = ours(tmp_path, "-theoretic-beam", observe(tmp_path / "obs.uvfits", east_west(10, 0.3)))
    assert beam_in(run.header("image")) == pytest.approx((PIXEL / 0.15, PIXEL / 0.15, 0))
