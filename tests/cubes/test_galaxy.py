"""The example's one command makes a true cube of a galaxy, from two topocentric tracks."""

import re
from contextlib import chdir

import numpy as np
import pytest
from astropy.io import fits

import galaxy
from galaxy import line_cube
from wsrs._cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    line_cube.main(folder := tmp_path_factory.mktemp("galaxy") / "example")
    return folder


def errors(path):
    """The velocity's in channels, the flux's as a fraction, and the profile's over its peak."""
    velocities, fluxes = line_cube.spectrum(path)
    velocity, flux = line_cube.line(velocities, fluxes)
    step = velocities[1] - velocities[0]
    true = galaxy.cloud_spectra(np.append(velocities, velocities[-1] + step) - step / 2).sum(axis=0)
    return (
        abs(velocity - galaxy.VELOCITY) / galaxy.CHANNEL_KMS,
        abs(flux / galaxy.LINE_FLUX - 1),
        np.abs(fluxes - true).max() / true.max(),
    )


def cube_without(option, folder, more=""):
    command = re.sub(rf"(--png|{option}|-o) \S+", "", line_cube.COMMAND)
    with chdir(folder):
        assert main(f"{command} {more} -o control --overwrite --threads 1".split()) == 0
    return folder / "control-image.fits"


def test_one_command_gives_the_velocity_the_flux_and_the_profile(folder):
    velocity, flux, profile = errors(folder / "galaxy-image.fits")
    assert velocity < 0.1
    assert flux < 0.05
    assert profile < 0.05


def test_the_header_says_what_the_velocities_and_fluxes_mean(folder):
    header = fits.getheader(folder / "galaxy-image.fits")
    assert (header["SPECSYS"], header["RESTFRQ"]) == ("LSRK", pytest.approx(1420405752, abs=1))
    assert abs(header["CDELT3"]) == pytest.approx(galaxy.CHANNEL_HZ, rel=2e-4)
    assert "BMAJ" in header
    assert "CASAMBM" not in header
    assert [header[f"OBSGEO-{axis}"] for axis in "XYZ"] == pytest.approx(galaxy.SITE, abs=100)


def test_without_the_frame_the_line_is_moved_and_smeared(folder):
    velocity, _, profile = errors(cube_without("--frame", folder))
    assert velocity > 1
    assert profile > 0.3


def test_without_the_subtraction_the_fluxes_are_wrong(folder):
    """A few planes show it."""
    cube = cube_without("--continuum-channels", folder, "--channels 1990km/s:2010km/s")
    assert errors(cube)[2] > 1
