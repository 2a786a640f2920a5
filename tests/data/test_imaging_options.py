"""What each option of `wsrs image` does to the image, its header and the summary."""

import inspect
import os
import sys
import termios
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.image import imread

from file_reference import (
    SPEED_OF_LIGHT,
    Samples,
    error_against_direct_sum,
    relative_error,
    simulated_samples,
    tables,
)
from simulated_files import (
    CIRCULAR,
    LINEAR,
    PIXEL,
    SCALE,
    SOURCES,
    open_table,
    simulate,
    write_measurement_set,
    write_uvfits,
)
from wsrs import imaging
from wsrs._cli import build_parser, main

BANDS = ((140e6, 146e6, 4), (178e6, 172e6, 4))
PIXELS = {"size": 64, "scale": SCALE}


@pytest.fixture(scope="module")
def simulation():
    return simulate(bands=BANDS)


@pytest.fixture(scope="module")
def path(simulation, tmp_path_factory):
    return write_measurement_set(tmp_path_factory.mktemp("options") / "obs.ms", simulation)


@pytest.fixture(scope="module")
def samples(simulation):
    return simulated_samples(simulation)


def assert_equals_sum(image, samples, plane=0, centre=(60, 40), tolerance=2e-5):
    pixels = image.data[0, plane]
    assert error_against_direct_sum(pixels, image.header, samples, centre) < tolerance


def test_with_no_options_it_finds_the_source_and_says_what_it_chose(path, tmp_path, capsys):
    assert main(["image", str(path), "-o", str(tmp_path / "out.fits")]) == 0
    said = capsys.readouterr()
    pixels, header = fits.getdata(tmp_path / "out.fits", header=True)
    assert pixels.max() == pytest.approx(3, rel=0.1)
    assert 3 < header["BMIN"] / header["CDELT2"] < 8
    size, scale = imaging.info(path).suggestions[0]
    assert f"{size} x {size} pixels of {scale} (size and scale chosen from the data)" in said.out
    labels = {line.split()[0] for line in said.out.splitlines()}
    assert labels >= {"samples", "layers", "peak", "noise", "beam", "wrote", "time"}
    assert said.err == ""


def test_the_header(path, tmp_path):
    imaging.image(path, size=(63, 40), scale=2 * u.arcmin).write(tmp_path / "out.fits")
    with fits.open(tmp_path / "out.fits") as units:
        units.verify("exception")
        header = units[0].header
    expected = {
        **{"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CTYPE3": "FREQ", "CTYPE4": "STOKES"},
        **{"NAXIS1": 63, "NAXIS2": 40, "CRPIX1": 32, "CRPIX2": 21, "CRVAL1": 60, "CRVAL2": 40},
        **{"CDELT1": -2 / 60, "CDELT2": 2 / 60, "CRVAL3": 159e6, "CDELT3": 40e6, "CRVAL4": 1},
        **{"LONPOLE": 180, "RADESYS": "FK5", "EQUINOX": 2000, "BUNIT": "Jy/beam"},
        **{"DATE-OBS": "2023-02-25T00:00:00.000", "TELESCOP": "SIMULATED", "OBJECT": "target"},
    }
    assert {key: header[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("centre", "wanted"),
    [
        ((60, 40), ("04h03m", "+39d10m")),
        ((60, 40), ("04:03:00", "39.10.00")),
        ((60, 40), (60.75, 39 + 1 / 6)),
        ((0.1, -0.2), ("359.5deg", "-00:40:00")),
        ((123, 90), None),
        ((123, 90), (10, 89.5)),
        ((200, -90), (10, -89.5)),
    ],
)
def test_centres(tmp_path, centre, wanted):
    simulation = simulate(fields=[("target", *centre)])
    path = write_uvfits(tmp_path / "obs.uvfits", simulation)
    image = imaging.image(path, size=(47, 64), scale=SCALE, center=wanted, psf=True)
    assert_equals_sum(image, simulated_samples(simulation), centre=centre)
    expected = {60: (60.75, 39 + 1 / 6), 0.1: (359.5, -2 / 3)}.get(centre[0], wanted or centre)
    pixel = WCS(image.header).celestial.wcs_world2pix(*expected, 0)
    assert np.ravel(pixel) == pytest.approx([23, 32], abs=1e-6)
    assert image.psf.max() == image.psf[0, 0, 32, 23] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("correlations", [LINEAR, CIRCULAR])
def test_stokes_parameters(tmp_path, correlations):
    simulation = simulate(correlations=correlations, sources=SOURCES[:1], noise=0)
    path = write_uvfits(tmp_path / "obs.uvfits", simulation)
    east, north, stokes = SOURCES[0]
    image = imaging.image(path, pol="IQUV", **PIXELS)
    assert image.data[:, 0, 32 + north, 32 - east] == pytest.approx(stokes, abs=1e-4)
    for pol, codes in [("V,I", [1, 4]), (["Q", "V"], [2, 4]), ("iuv", [1, 2, 3, 4])]:
        image = imaging.image(path, pol=pol, **PIXELS)
        axis = WCS(image.header).sub([4]).wcs_pix2world(np.arange(len(image.data)), 0)[0]
        assert axis.tolist() == codes
        expected = [np.nan if (pol, code) == ("iuv", 2) else stokes[code - 1] for code in codes]
        found = image.data[:, 0, 32 + north, 32 - east]
        assert found == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_corrected_data_is_preferred(tmp_path, simulation, samples):
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    with open_table(path) as table:
        table.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, 2, valuetype="dcomplex"))
        table.putcol("CORRECTED_DATA", 2 * table.getcol("DATA"))
    assert_equals_sum(imaging.image(path, **PIXELS), samples._replace(vis=2 * samples.vis))
    assert_equals_sum(imaging.image(path, column="DATA", **PIXELS), samples)


@pytest.mark.parametrize(
    ("options", "megahertz"),
    [
        ({"spw": "1"}, [178, 176, 174, 172]),
        ({"channels": "1:3"}, [142, 144, 176, 174]),
        ({"spw": [0], "channels": "0,2:"}, [140, 144, 146]),
        ({"spw": "0:2", "channels": 3}, [146, 172]),
    ],
)
def test_windows_and_channels(path, samples, options, megahertz):
    chosen = samples.where(np.isin(samples.freq.round(), np.array(megahertz) * 1e6))
    assert_equals_sum(imaging.image(path, **PIXELS, **options), chosen)


def test_uv_range(path, samples):
    wavelengths = np.hypot(*samples.uvw.T[:2])
    metres = wavelengths * SPEED_OF_LIGHT / samples.freq
    for limits, kept in [
        ((50, "0.2klambda"), (wavelengths >= 50) & (wavelengths <= 200)),
        (("100m", "inf"), metres >= 100),
        ((50, 0.3 * u.km), (wavelengths >= 50) & (metres <= 300)),
    ]:
        image = imaging.image(path, uv_range=limits, **PIXELS)
        assert_equals_sum(image, samples.where(kept))
        assert f"{kept.sum():,} used" in str(image)


def test_samples_beyond_the_nyquist_limit_are_dropped_and_counted(path, samples):
    beyond = (np.abs(samples.uvw[:, :2]) > 0.5 / (5 * PIXEL)).any(axis=1).sum()
    with pytest.warns(UserWarning, match=f"dropped {beyond:,} samples beyond"):
        assert_equals_sum(imaging.image(path, size=64, scale="10amin"), samples)


#: u and v in cells of the uv grid, and the weight. The first three share a cell or its twin
#: (S = 8), the fourth is alone (S = 2), and the fifth is its own twin at the centre (S = 6).
HAND_CASE = np.array([(3.1, 2, 1), (2.8, 2.3, 3), (-3, -1.9, 4), (-5, 1, 2), (0.2, -0.3, 3)])


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"weight": "uniform"}, [1 / 8, 3 / 8, 4 / 8, 1, 1 / 2]),
        # ΣS = 2·8 + 2·2 + 6 = 26 and ΣS² = 2·64 + 2·4 + 36 = 172, so f² = 25·26/172 = 325/86.
        ({"weight": "briggs"}, [86 / 2686, 258 / 2686, 344 / 2686, 172 / 736, 258 / 2036]),
        # f² = 13/344.
        (
            {"weight": "briggs", "robust": 1},
            [344 / 448, 1032 / 448, 1376 / 448, 688 / 370, 1032 / 422],
        ),
    ],
)
def test_weights_worked_out_by_hand(tmp_path, options, weights):
    simulation = simulate(
        bands=[(SPEED_OF_LIGHT, SPEED_OF_LIGHT, 1)], correlations=["XX"], antennas=2, times=5
    )
    simulation.uvw[:, :2] = HAND_CASE[:, :2] / (PIXEL * np.array([32, 21]))
    window = simulation.windows[0]
    window.weights[:, 0, 0], window.flags[:] = HAND_CASE[:, 2], False
    path = write_uvfits(tmp_path / "obs.uvfits", simulation)
    image = imaging.image(path, size=(32, 21), scale=SCALE, pol="XX", **options)
    weights = np.array(weights)
    assert_equals_sum(image, Samples(simulation.uvw, weights, window.data[:, 0, 0], weights))
    noise = np.sqrt((weights**2 / HAND_CASE[:, 2]).sum()) / weights.sum()
    assert image.noise[0, 0] == pytest.approx(noise, rel=1e-5)


def test_a_taper_weights_by_the_transform_of_its_gaussian(path, samples):
    sigma = 10 * PIXEL / np.sqrt(8 * np.log(2))
    taper = np.exp(-2 * (np.pi * sigma) ** 2 * (samples.uvw[:, :2] ** 2).sum(axis=1))
    image = imaging.image(path, taper="20amin", **PIXELS)
    assert_equals_sum(image, samples._replace(weights=samples.weights * taper))


@pytest.mark.parametrize("weight", ["natural", "uniform"])
def test_the_expected_noise_is_the_noise(tmp_path, weight):
    path = write_uvfits(tmp_path / "obs.uvfits", simulate(sources=(), noise=2, times=30))
    image = imaging.image(path, size=256, scale="4amin", weight=weight)
    assert image.data.std() == pytest.approx(image.noise[0, 0], rel=0.05)


def test_a_cube_has_true_frequencies_and_blank_gaps(path, samples, tmp_path):
    image = imaging.image(path, channels_out=5, psf=True, **PIXELS)
    image.write(tmp_path / "cube.fits", psf=tmp_path / "psf.fits")
    axis = WCS(image.header).sub([3]).wcs_pix2world(np.arange(5), 0)[0]
    assert axis == pytest.approx([143e6, 151e6, 159e6, 167e6, 175e6])
    assert np.isnan(image.data[0, 1:4]).all()
    assert_equals_sum(image, samples.where(samples.freq < 150e6), plane=0)
    assert_equals_sum(image, samples.where(samples.freq > 150e6), plane=4)
    beams = fits.getdata(tmp_path / "psf.fits", "BEAMS")["BMAJ"]
    assert beams[0] / beams[4] == pytest.approx(175 / 143, rel=0.03)

    # Halves of the band are centred on 149 and 169 MHz, but their channels are not.
    halves = imaging.image(path, channels_out=2, **PIXELS).header
    assert (halves["CRVAL3"], halves["CDELT3"]) == pytest.approx((143e6, 32e6))


def test_a_spectral_index_gives_the_flux_at_the_images_frequency(tmp_path):
    simulation = simulate(bands=BANDS, sources=[(0, 0, (2, 0, 0, 0))], noise=0)
    for window in simulation.windows:
        window.data *= (window.freq[:, None] / 159e6) ** -0.8
    path = write_uvfits(tmp_path / "obs.uvfits", simulation)
    image = imaging.image(path, spectral_index=-0.8, **PIXELS)
    assert image.data.max() == pytest.approx(2, rel=2e-5)


def test_the_psf_and_its_beam(tmp_path):
    """Gaussian coverage has a Gaussian PSF: here 20′ by 10′, at 30° east of north."""
    simulation = simulate(bands=[(SPEED_OF_LIGHT,) * 2 + (1,)], times=1, antennas=27, flagged=0)
    along, across = (np.mgrid[-13:14, 0:13].reshape(2, -1) + np.array([[0], [0.5]])) * 0.3
    sigmas = np.sqrt(8 * np.log(2)) / (2 * np.pi * PIXEL * np.array([10, 5]))
    sin, cos = 0.5, np.sqrt(0.75)
    axes = np.array([[sin, cos, 0], [cos, -sin, 0]])
    simulation.uvw = (np.column_stack([along, across]) * sigmas) @ axes
    simulation.windows[0].weights[:] = np.exp(-(along**2 + across**2) / 2)[:, None, None]
    path = write_uvfits(tmp_path / "obs.uvfits", simulation)
    image = imaging.image(path, size=64, scale="1amin", psf=True)
    image.write(tmp_path / "out.fits", psf=tmp_path / "psf.fits")
    for name in ("out.fits", "psf.fits"):
        pixels, header = fits.getdata(tmp_path / name, header=True)
        beam = [header["BMAJ"] * 60, header["BMIN"] * 60, header["BPA"]]
        assert beam == pytest.approx([20, 10, 30], rel=0.01)
    samples = simulated_samples(simulation)
    ones = samples._replace(vis=np.ones_like(samples.vis))
    assert error_against_direct_sum(pixels[0, 0], header, ones, (60, 40)) < 2e-5


def test_a_small_epsilon_gives_double_precision(tmp_path, simulation, samples):
    path = write_uvfits(tmp_path / "obs.uvfits", simulation, bitpix=-64)
    image = imaging.image(path, epsilon=1e-10, threads=1, **PIXELS)
    assert image.data.dtype == np.float64
    assert_equals_sum(image, samples, tolerance=1e-9)


def test_the_command_and_the_function_are_one(path, tmp_path, capsys):
    flags = "--size 48 33 --scale 2amin --center 04:01:00 +39:50:00 --pol IV --spw 1 --channels 1: "
    flags += "--uv-range 20 1km --weight briggs --robust -0.5 --taper 5amin --channels-out 2 -q"
    outputs = ["-o", f"{tmp_path}/a.fits", "--psf", f"{tmp_path}/p.fits", "--png", f"{tmp_path}/p"]
    assert main(["image", str(path), *outputs, *flags.split()]) == 0
    printed, warned = capsys.readouterr()
    assert (printed, warned.count("\n")) == ("", 2)  # of the rest frequency, and of uneven planes
    image = imaging.image(
        path,
        **{"size": (48, 33), "scale": SCALE, "center": ("04:01:00", "+39:50:00"), "pol": "IV"},
        **{"spw": 1, "channels": [1, 2, 3], "uv_range": (20, "1km"), "weight": "briggs"},
        **{"robust": -0.5, "taper": "5amin", "channels_out": 2, "psf": True},
    )
    assert relative_error(fits.getdata(tmp_path / "a.fits"), image.data) < 1e-6
    assert relative_error(fits.getdata(tmp_path / "p.fits"), image.psf) < 1e-6
    assert len(np.unique(imread(tmp_path / "p", format="png")[..., 0])) > 100
    options = vars(build_parser().parse_args(["image", "in", "-o", "out"]))
    assert options.keys() >= inspect.signature(imaging.image).parameters.keys() - {"conventions"}


def test_a_progress_bar_is_shown_on_a_terminal(path, tmp_path, monkeypatch):
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    os.set_blocking(screen, False)
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        assert main(["image", str(path), "-o", f"{tmp_path}/a.fits", "--size", "32"]) == 0
        shown = os.read(screen, 1 << 16)
    os.close(screen)
    assert b"gridding" in shown


def test_info(path, simulation, capsys):
    info = imaging.info(path)
    assert (info.fields, info.correlations, info.columns) == ({0: "target"}, LINEAR, ("DATA",))
    assert info.windows[1] == pytest.approx(simulation.windows[1].freq)
    assert info.flagged == pytest.approx(np.mean([w.flags for w in simulation.windows]))
    assert main(["info", str(path)]) == 0
    said = capsys.readouterr().out
    longest = np.hypot(*simulation.uvw.T[:2]).max() * 178e6 / SPEED_OF_LIGHT
    assert f"to {longest:.0f} wavelengths" in said
    assert "4 channels of 2 MHz, 178 MHz to 172 MHz (TOPOCENT); XX XY YX YY" in said
    flat = replace(simulation, uvw=simulation.uvw * [1, 1, 1e-4])
    assert "w-term   matters" in said
    assert "does not matter" in str(imaging.info(write_uvfits(path.with_name("flat"), flat)))
