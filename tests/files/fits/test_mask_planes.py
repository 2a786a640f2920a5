"""A mask cube's planes go to the bands and polarisations that its header names."""

import itertools
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import PIXEL, PIXELS, SIZE, SPEED_OF_LIGHT, simulate, write_uvfits
from wsrs import ImageGeometry, imaging
from wsrs._files.fits.image import ImageFacts
from wsrs._files.fits.mask import read_mask
from wsrs._files.sky import Direction

BANDS, REST = 140e6 + 2e6 * np.arange(4), 150e6
FACTS = ImageFacts(
    ImageGeometry(6, 5, -PIXEL, PIXEL),
    Direction(*np.radians([60, 40])),
    frequency=BANDS[0],
    frequency_step=2e6,
    plane_frequencies=BANDS.tolist(),
)
#: As (I and Q, bands, y, x), with no two planes alike.
ALLOWED = np.random.default_rng(0).random((2, 4, 5, 6)) < 0.5


def write(path, allowed=ALLOWED, order=range(4), spectrum=None, stokes=(1, 1), tables=(), **cards):
    """`order` has the axes to store, from the fastest: 0 for x, then y, spectrum and STOKES."""
    ny, nx = allowed.shape[2:]
    axes = [
        ("RA---SIN", 60, -np.degrees(PIXEL), nx // 2 + 1),
        ("DEC--SIN", 40, np.degrees(PIXEL), ny // 2 + 1),
        (*(spectrum or ("FREQ", BANDS[0], 2e6)), 1),
        ("STOKES", *stokes, 1),
    ]
    header = fits.Header(cards)
    for number, axis in enumerate(order, start=1):
        for key, value in zip(("CTYPE", "CRVAL", "CDELT", "CRPIX"), axes[axis], strict=True):
            header[f"{key}{number}"] = value
    unit = fits.PrimaryHDU(allowed.T.transpose(order).T.astype("f4"), header)
    fits.HDUList([unit, *tables]).writeto(path, overwrite=True)
    return path


def placed(path, facts=FACTS, pols=("I", "Q")):
    mask = read_mask(path)
    mask.check_pixels(facts)
    return pixels_of(mask.on_pols(pols).on_bands(facts))


def pixels_of(mask):
    planes = [mask.plane(*place) for place in np.ndindex(mask.planes.shape)]
    return np.reshape(planes, mask.planes.shape + mask.shape)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mask.fits"


def velocities(kind, freq):
    return SPEED_OF_LIGHT * (1 - freq / REST if kind == "VRAD" else REST / freq - 1)


@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize("kind", ["FREQ", "VRAD", "VOPT", "WAVE"])
def test_any_spectral_axis_either_way(path, kind, turn):
    freq = BANDS[::turn]
    values = {"FREQ": freq, "WAVE": SPEED_OF_LIGHT / freq}.get(kind, velocities(kind, freq))
    axis = kind, values[0], (values[-1] - values[0]) / 3
    write(path, ALLOWED[:, ::turn], spectrum=axis, RESTFRQ=REST)
    np.testing.assert_array_equal(placed(path), ALLOWED)


def test_any_order_of_axes(path):
    for order in itertools.permutations(range(4)):
        write(path, ALLOWED[::-1, ::-1], order, ("FREQ", BANDS[-1], -2e6), stokes=(2, -1))
        np.testing.assert_array_equal(placed(path), ALLOWED)


def test_a_mask_may_have_more_planes_or_wider_ones(path):
    one = replace(FACTS, frequency=BANDS[2], plane_frequencies=[BANDS[2]])
    np.testing.assert_array_equal(placed(write(path), one, ("Q",)), ALLOWED[1:, 2:3])
    write(path, ALLOWED[:, :2], spectrum=("FREQ", 145e6, -4e6))
    np.testing.assert_array_equal(placed(path), ALLOWED[:, [1, 1, 0, 0]])


@pytest.mark.parametrize("has_table", [False, True])
def test_bands_with_a_gap_and_a_header_that_is_turned_over(path, has_table):
    freq = [140e6, 141e6, 169e6, 170e6]
    facts = replace(FACTS, frequency_step=10e6, plane_frequencies=freq)
    table = fits.BinTableHDU.from_columns(
        [fits.Column("FREQ", "D", array=freq)], name="FREQUENCIES"
    )
    write(path, ALLOWED[:, ::-1], spectrum=("FREQ", 170e6, -10e6), tables=[table] * has_table)
    np.testing.assert_array_equal(placed(path, facts), ALLOWED)


def test_another_spectral_frame_is_converted(path):
    """The Sun moves at 20 km/s through the LSRK, so this field's lines are two planes higher."""
    apex, step = Direction(*np.radians([270.95954, 30.00467])), 140e6 * 10e3 / SPEED_OF_LIGHT
    freq = (140e6 + step * np.arange(2, 4)).tolist()
    facts = replace(FACTS, phase_centre=apex, frequency=freq[0], frequency_step=step)
    facts = replace(
        facts, plane_frequencies=freq, spectral_frame="BARYCENT", start=datetime(2020, 1, 1)
    )
    write(path, spectrum=("FREQ", 140e6, step), SPECSYS="LSRK")
    np.testing.assert_array_equal(pixels_of(read_mask(path).on_bands(facts)), ALLOWED[:, :2])


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"spectrum": ("FREQ", 142e6, 2e6)}, r"142 to 148 MHz\) do not cover .* 140 to 146 MHz"),
        ({"spectrum": ("FREQ", 139.5e6, 1e6), "allowed": ALLOWED.repeat(2, 1)}, "are finer than"),
        ({"spectrum": ("VRAD", 0, 1e3)}, "WCS cannot be used"),
        ({"stokes": (-5, -1)}, "has planes for XX,YY and none for I"),
    ],
)
def test_planes_that_cannot_be_placed_are_refused(path, settings, problem):
    with pytest.raises(ValueError, match=rf"mask\.fits.*{problem}"):
        placed(write(path, **settings))


def test_one_plane_serves_all_whatever_it_is_called(path):
    write(path, ALLOWED[:1, :1], spectrum=("FREQ", 1e9, 1), stokes=(4, 1))
    np.testing.assert_array_equal(placed(path), ALLOWED[:1, :1])


def test_a_reconstruction_puts_flux_only_in_the_plane_that_is_allowed(path):
    source = (0, 0, (2.0, 1.0, 0.0, 0.0))
    data = write_uvfits(path.with_name("obs.uvfits"), simulate(sources=[source], antennas=6))
    allowed = np.zeros((2, 4, SIZE, SIZE), bool)
    allowed[0, 0] = True  # Q in the highest band
    write(path, allowed, (0, 1, 3, 2), ("FREQ", BANDS[-1], -2e6), stokes=(2, -1))
    options = {"channels_out": 4, "pol": "IQ", "threshold": 0.01, "output": path.with_name("out")}
    imaging.reconstruct(data, mask=path, **options, **PIXELS)
    flux = fits.getdata(path.with_name("out-model.fits")).sum(axis=(2, 3))
    np.testing.assert_allclose(flux, [[0, 0, 0, 0], [0, 0, 0, 1]], atol=0.05)
