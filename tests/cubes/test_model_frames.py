"""A model in LSRK reaches the right channels of topocentric tracks that lie months apart."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from facet_files import fringes, sky_wcs
from fits_models import column
from simulated_files import PIXELS, SIZE, START_MJD, simulate, write_measurement_set
from wsrs import imaging

FIRST, WIDTH, CHANNELS, X, Y = 150e6, 2e3, 48, 25, 40
#: By the days since `START_MJD`: what takes the site's frequencies to LSRK, as astropy gives it.
TO_LSRK = {0: 1.000111231, 180: 0.999924297}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def line(lsrk):
    return 2 * np.exp(-0.5 * (((lsrk - FIRST) / WIDTH - 24) / 3) ** 2)


def track(path, days, later=0):
    """With the line's visibilities. Its last time step may be so many days `later`."""
    band = FIRST, FIRST + (CHANNELS - 1) * WIDTH, CHANNELS
    simulation = simulate(bands=[band], correlations=["XX", "YY"], sources=(), times=4, flagged=0)
    (window,), hours = simulation.windows, simulation.mjd - START_MJD
    vis = fringes(simulation.uvw, window.freq, X, Y) * line(window.freq * TO_LSRK[days])[:, None]
    window.data += vis
    mjd = START_MJD + days + hours / 1000 + later * (hours == hours.max())
    return write_measurement_set(path, replace(simulation, mjd=mjd)), vis


def write_cube(path, planes, fluxes):
    cube, header = np.zeros((len(planes), SIZE, SIZE)), sky_wcs().to_header()
    cube[:, Y, X] = fluxes
    header.update(WCSAXES=3, CTYPE3="FREQ", CRVAL3=planes[0], CRPIX3=1, BUNIT="Jy/pixel")
    header.update(CDELT3=planes[1] - planes[0], SPECSYS="LSRK")
    fits.writeto(path, cube, header)
    return path


@pytest.fixture
def tracks(tmp_path):
    return dict(track(tmp_path / f"{days}.ms", days) for days in TO_LSRK)


def test_each_track_has_its_own_shift(tmp_path, tracks):
    planes = FIRST + WIDTH * np.arange(CHANNELS)
    imaging.predict(write_cube(tmp_path / "line.fits", planes, np.arange(CHANNELS)), tracks)
    for path, factor in zip(tracks, TO_LSRK.values(), strict=True):
        nearest = np.abs(planes[:, None] * factor - planes).argmin(axis=1)
        assert np.abs(np.abs(column(path)[:, :, 0]) - nearest).max() < 0.01
    # A fitted spectrum is read between the planes.
    cube = write_cube(tmp_path / "slope.fits", planes[::12], 20 + np.arange(0, CHANNELS, 12))
    imaging.predict(cube, tracks, spectral_terms=2, overwrite=True)
    for path, factor in zip(tracks, TO_LSRK.values(), strict=True):
        expected = 20 + (planes * factor - FIRST) / WIDTH
        assert np.abs(np.abs(column(path)[:, :, 0]) - expected).max() < 0.01


def test_a_run_in_lsrk_writes_the_line_where_each_track_has_it(tracks):
    options = PIXELS | {"frame": "LSRK", "plane_width": "2kHz", "threshold": "5mJy"}
    with pytest.warns(UserWarning, match=r"nearest plane's model, which moves a line by \d+ Hz"):
        imaging.reconstruct(
            tracks, channels="150.024MHz:150.072MHz", model_column="MODEL_DATA", **options
        )
    for path, vis in tracks.items():
        # The nearest plane is up to half a channel away, where the line changes by 0.2 Jy.
        assert np.abs(column(path) - vis).max() < 0.22


def test_one_file_of_two_tracks_is_refused(tmp_path):
    path, _ = track(tmp_path / "both.ms", 0, later=180)
    planes = FIRST + WIDTH * np.arange(CHANNELS)
    with pytest.raises(ValueError, match=r"shift between them changes .* a file of its own"):
        imaging.predict(write_cube(tmp_path / "line.fits", planes, 1), path)
    with pytest.raises(ValueError, match=r"model.column cannot follow .* a file of its own"):
        imaging.reconstruct(
            path, frame="LSRK", channels_out="all", model_column="MODEL_DATA", **PIXELS
        )
