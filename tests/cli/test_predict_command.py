"""`wsrs predict`, against the direct sum over pixels that astropy's WCS places."""

import numpy as np
import pytest
from astropy.io import fits

from file_reference import relative_error
from fits_models import column, contents, fringes, write_model
from simulated_files import (
    CIRCULAR,
    LINEAR,
    correlate,
    open_table,
    simulate,
    write_measurement_set,
    write_uvfits,
)
from wsrs import imaging
from wsrs._cli import main


@pytest.fixture(scope="module")
def simulation():
    return simulate()


@pytest.fixture
def path(simulation, tmp_path):
    return write_measurement_set(tmp_path / "obs.ms", simulation)


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CRPIX1": -30.3, "CRPIX2": 55.5, "CDELT1": 0.02, "CDELT2": -0.07},
        {"CRVAL1": 64.0, "CRVAL2": 37.0},
        {"CROTA2": 25.0, "CDELT2": 0.03},
        {"LONPOLE": 140.0},
        {
            "CDELT1": None,
            "CDELT2": None,
            "CD1_1": 0.03,
            "CD1_2": 0.04,
            "CD2_1": 0.04,
            "CD2_2": -0.03,
        },
        {"CTYPE1": "DEC--SIN", "CRVAL1": 40.0, "CTYPE2": "RA---SIN", "CRVAL2": 60.0},
        {"CUNIT1": "arcmin", "CRVAL1": 3600.0, "CDELT1": -3.0},
        {"RADESYS": "ICRS", "EQUINOX": None, "PV2_1": 0.0, "BUNIT": "JY/PIXEL"},
    ],
    ids=str,
)
def test_pixels_are_placed_by_the_models_own_wcs(path, simulation, tmp_path, cards):
    model = write_model(tmp_path / "model.fits", **cards)
    imaging.predict(model, path)
    assert relative_error(column(path), fringes(model, simulation)[..., None] * [1, 0, 0, 1]) < 2e-5


@pytest.mark.parametrize("cards", [{}, {"LONPOLE": 180.0}])
def test_a_model_at_the_pole(tmp_path, cards):
    simulation = simulate(fields=[("pole", 60, 90)], correlations=["XX"])
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    model = write_model(tmp_path / "model.fits", CRVAL2=90.0, **cards)
    imaging.predict(model, path)
    assert relative_error(column(path)[..., 0], fringes(model, simulation)) < 2e-5


@pytest.mark.parametrize("correlations", [LINEAR, CIRCULAR])
def test_a_polarised_cube_into_interleaved_windows(tmp_path, correlations):
    simulation = simulate(bands=[(140e6, 146e6, 4), (170e6, 150e6, 3)], correlations=correlations)
    path = write_measurement_set(tmp_path / "obs.ms", simulation, interleaved=True)
    stokes, spectrum = np.array([1, 0.3, -0.2, 0.1]), np.array([1, 2, 3])
    axes = {"CTYPE3": "FREQ", "CRVAL3": 138.0, "CDELT3": 14.0, "CRPIX3": 1, "CUNIT3": "MHz"}
    axes |= {"CTYPE4": "STOKES", "CRVAL4": 1, "CDELT4": 1, "CRPIX4": 1}
    model = write_model(tmp_path / "model.fits", np.outer(stokes, spectrum), **axes)
    imaging.predict(model, path)
    shares = [correlate(stokes, name) for name in correlations]
    for key, planes in enumerate([[0, 0, 0, 1], [2, 2, 1]]):
        expected = (fringes(model, simulation, key) * spectrum[planes])[..., None] * shares
        assert relative_error(column(path, key=key), expected) < 2e-5


def test_other_fields_keep_their_values(tmp_path):
    simulation = simulate(fields=[("a", 60, 40), ("b", 60.5, 41)], correlations=["XX"])
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    model = write_model(tmp_path / "model.fits")
    expected = np.zeros((len(simulation.uvw), 4), complex)
    for number, name in enumerate("ab"):
        imaging.predict(model, path, field=name, overwrite=True)
        rows = simulation.field == number
        expected[rows] = fringes(model, simulation, field=number)[rows]
        assert relative_error(column(path)[..., 0], expected) < 2e-5


def test_blank_pixels_count_as_zero_and_lost_rows_get_zero(path, simulation, tmp_path):
    model = write_model(tmp_path / "model.fits", BUNIT="mJy/pixel")
    with fits.open(model, mode="update") as units:
        units[0].data[5, 5] = np.nan
    with open_table(path) as table:
        table.putcell("UVW", 2, np.full(3, np.nan))
    with pytest.warns(UserWarning, match="count as zero"):
        imaging.predict(model, path)
    expected = fringes(model, simulation) / 1000
    expected[2] = 0
    assert relative_error(column(path)[..., 0], expected) < 2e-5


def test_refusals_leave_the_table_as_it_was(path, simulation, tmp_path, capfd):
    before, model = contents(path), tmp_path / "model.fits"
    uvfits = write_uvfits(tmp_path / "obs.uvfits", simulation)
    axis = {"CRVAL3": -1.0, "CDELT3": -1.0, "CRPIX3": 1}
    for cards, arguments, cause in [
        ({"BUNIT": "Jy/beam"}, [], "must be in Jy/pixel"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, [], "'RA---TAN'"),
        ({"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"}, [], "'GLON-SIN'"),
        ({"PV2_2": 1.2}, [], "slanted"),
        ({"PC1_2": 0.3}, [], "skewed"),
        ({"RADESYS": "FK4", "EQUINOX": 1950.0}, [], "frame FK4 1950"),
        ({"EQUINOX": 1975.0}, [], "frame FK5 1975"),
        ({"CRVAL2": -60.0}, [], "less than 90deg"),
        ({"CDELT1": None}, [], "CDELT1 is missing"),
        ({"CDELT1": 0.0}, [], "WCS"),
        ({"factors": [1, 1], "CTYPE3": "STOKES", **axis}, [], "RR LL, which adds nothing"),
        ({"factors": [1, 1], "CTYPE3": "TIME", **axis}, [], "axis 3 is 'TIME'"),
        ({"factors": 1e39}, [], "is infinite"),
        ({}, ["--column", "DATA"], "use --overwrite"),
        ({}, ["--column", "UVW", "--overwrite"], "does not hold visibilities"),
        ({}, ["--column", "A; DROP"], "cannot name a column"),
        ({}, ["--field", "9"], "--field: 0 (target)"),
    ]:
        assert main(["predict", str(write_model(model, **cards)), str(path), *arguments]) == 1
        said = capfd.readouterr().err
        assert cause in said
        assert said.count("\n") == 1
    for files, cause in [
        ((path, model), "model first"),
        ((uvfits, path), "holds visibilities"),
        ((model, uvfits), "convert it to a Measurement Set"),
    ]:
        assert main(["predict", *map(str, files)]) == 1
        assert cause in capfd.readouterr().err
    assert contents(path) == before
