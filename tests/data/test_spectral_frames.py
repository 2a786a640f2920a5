"""Spectral frames and bands never mix silently: between files, over time, or with a model."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from casacore import images

from line_reference import SITE, astropys_factor
from simulated_files import (
    PIXELS,
    SIZE,
    SPEED_OF_LIGHT,
    START_MJD,
    open_table,
    simulate,
    write_measurement_set,
)
from wsclean_runs import column
from wsrs import imaging
from wsrs._files.doppler import doppler_factors
from wsrs._files.sky import B1950, Direction

FIRST, WIDTH, CHANNELS = 150e6, 2e3, 32


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("LSRK", "lsrk"), ("LSRD", "lsrd"), ("BARYCENT", "icrs"), ("HELIOCEN", "hcrs")],
)
def test_doppler_factors_are_astropys(ours, theirs):
    for mjd, ra, dec in (60000.1, 60, 40), (55000.7, 250, -20), (58123.4, 170, 5):
        old = SkyCoord(ra, dec, unit="deg").fk4
        for place in Direction(*np.radians([ra, dec])), Direction(old.ra.rad, old.dec.rad, B1950):
            (factor,) = doppler_factors("TOPOCENT", ours, place, np.array([mjd * 86400]), SITE)
            assert abs(factor - astropys_factor(theirs, mjd, ra, dec)) * SPEED_OF_LIGHT < 10


def line_data(path, frame=5, days=0.0, width=WIDTH):
    simulation = simulate(bands=((FIRST, FIRST + (CHANNELS - 1) * width, CHANNELS),), times=2)
    mjd = START_MJD + days + (simulation.mjd - START_MJD) / 1000
    write_measurement_set(path, replace(simulation, mjd=mjd))
    with open_table(path, "SPECTRAL_WINDOW") as windows:
        windows.putcell("MEAS_FREQ_REF", 0, frame)
    return path


def line_model(path, data, plane=16, **cards):
    image = imaging.image(data, channels_out=CHANNELS, **PIXELS)
    pixels, header = np.zeros_like(image.data), image.header
    pixels[0, plane, SIZE // 2, SIZE // 2] = 2
    header.update(BUNIT="Jy/pixel", **cards)
    fits.writeto(path, pixels, header, overwrite=True)
    return path


def channels_of_the_line(path):
    return np.flatnonzero(np.abs(column(path)[0, :, 0]) > 1).tolist()


def test_files_in_two_frames_make_no_fine_cube(tmp_path):
    files = line_data(tmp_path / "a.ms"), line_data(tmp_path / "b.ms", frame=1)
    both = "a.ms has TOPOCENT frequencies and b.ms has LSRK"
    with pytest.raises(ValueError, match=f"{both}, which differ by .* kHz"):
        imaging.image(files, channels_out=CHANNELS, **PIXELS)
    with pytest.warns(UserWarning, match=f"{both}; all are taken as TOPOCENT"):
        imaging.image(files, **PIXELS)
    coarse = [line_data(tmp_path / f"{frame}.ms", frame, width=1e6) for frame in (5, 1, 0)]
    with pytest.warns(UserWarning, match="all are taken as"):
        imaging.image(coarse[:2], channels_out=4, **PIXELS)
    with pytest.raises(ValueError, match="has SOURCE"):
        imaging.image(coarse[::2], channels_out=4, **PIXELS)


def test_a_topocentric_cube_over_months_is_warned_of(tmp_path):
    for frame in 5, 1:
        files = [line_data(tmp_path / f"{frame}-{days}.ms", frame, days) for days in (0, 90)]
        if frame == 5:
            with pytest.warns(UserWarning, match="drifts by"):
                imaging.image(files, channels_out=CHANNELS, **PIXELS)
        else:
            imaging.image(files, channels_out=CHANNELS, **PIXELS)


@pytest.mark.parametrize("form", ["FREQ", "VRAD", "VOPT", "VELO-LSR", "casa"])
def test_a_line_in_another_frame_is_predicted_into_its_channel(tmp_path, form, caplog):
    path, rest, cards = line_data(tmp_path / "obs.ms"), FIRST + 5 * WIDTH, {"SPECSYS": "LSRK"}
    if form.startswith("V"):  # over so narrow a band, the radio and optical velocities agree
        cards |= {"CTYPE3": form, "CUNIT3": "m/s", "RESTFRQ": rest, "CRPIX3": 6.0, "CRVAL3": 0.0}
        cards["CDELT3"] = -SPEED_OF_LIGHT * WIDTH / rest
    model = line_model(tmp_path / "model.fits", path, **cards)
    if form == "VELO-LSR":
        fits.delval(model, "SPECSYS")
        fits.setval(model, "VELREF", value=257)
    if form == "casa":
        images.image(str(model)).saveas(str(model := tmp_path / "casa.model"))
    with caplog.at_level(logging.INFO, "wsrs"), pytest.warns(UserWarning, match="lie beyond it"):
        imaging.predict(model, path)
    topocentric = (FIRST + 16 * WIDTH) / astropys_factor("lsrk", START_MJD)
    assert channels_of_the_line(path) == [round((topocentric - FIRST) / WIDTH)] != [16]
    assert "LSRK frequencies move" in caplog.text


def test_a_model_in_the_datas_frame_or_in_none_is_not_moved(tmp_path):
    path = line_data(tmp_path / "obs.ms", frame=1)
    for cards in {}, {"SPECSYS": ""}, {"SPECSYS": "TOPOCENT", "ORIGIN": "WSClean"}:
        imaging.predict(line_model(tmp_path / "model.fits", path, **cards), path, overwrite=True)
        assert channels_of_the_line(path) == [16]
    model = line_model(tmp_path / "model.fits", path, SPECSYS="CMBDIPOL")
    with pytest.raises(ValueError, match=r"CMBDIPOL .* LSRK, and wsrs cannot convert"):
        imaging.predict(model, path, overwrite=True)


@pytest.mark.parametrize("planes", [1, 4])
def test_a_model_of_another_band_is_warned_of(tmp_path, planes):
    path = write_measurement_set(tmp_path / "obs.ms", simulate())
    image = imaging.image(path, channels_out=planes, **PIXELS)
    header = image.header
    header.update(BUNIT="Jy/pixel", CRVAL3=1.4e9)
    fits.writeto(tmp_path / "model.fits", image.data, header)
    with pytest.warns(UserWarning, match=r"covers 1\.39.* GHz .* 4 of the 4 channels"):
        imaging.predict(tmp_path / "model.fits", path)
