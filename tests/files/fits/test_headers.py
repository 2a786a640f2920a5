"""Headers say what the data say, as CASA reads it, and empty results name their cause."""

import os
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from simulated_files import (
    PIXELS,
    START_MJD,
    add_sources,
    open_table,
    simulate,
    write_measurement_set,
    write_uvfits,
)
from wsrs import _core, imaging
from wsrs._operator.request import read_request


@pytest.fixture
def path(tmp_path):
    return write_measurement_set(tmp_path / "obs.ms", simulate())


def header_of(files, **options):
    return imaging.image(files, **PIXELS, **options).header


@pytest.mark.parametrize(
    ("code", "frame"),
    [(0, "SOURCE"), (1, "LSRK"), (2, "LSRD"), (3, "BARYCENT"), (4, "GEOCENTR"), (64, None)],
)
def test_a_measurement_sets_spectral_frame_is_carried_over(path, code, frame):
    with open_table(path, "SPECTRAL_WINDOW") as windows:
        windows.putcell("MEAS_FREQ_REF", 0, code)
    assert header_of(path).get("SPECSYS") == frame


LINE = {"RESTFREQ": 150e6, "ALTRPIX": 1.0, "VELREF": 257}


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({}, "TOPOCENT"),
        ({"SPECSYS": "LSRK"}, "LSRK"),
        ({"SPECSYS": "bary"}, "BARYCENT"),
        ({"CTYPE4": "FREQ-HEL"}, "BARYCENT"),
        ({"VELREF": 259}, "TOPOCENT"),
        (LINE | {"ALTRVAL": 299792458 / 15}, "LSRK"),
        (LINE | {"ALTRVAL": 299792458 / 15 + 12e3}, "TOPOCENT"),
    ],
)
def test_a_uvfits_files_frame_and_line_are_carried_over(tmp_path, cards, frame):
    header = header_of(write_uvfits(tmp_path / "obs.uvfits", simulate(), cards=cards))
    assert (header["SPECSYS"], header.get("RESTFRQ")) == (frame, cards.get("RESTFREQ"))


def test_the_rest_frequency_is_that_of_the_chosen_field_and_window(tmp_path):
    fields, bands = (("a", 60, 40), ("b", 60, 40)), ((140e6, 146e6, 4), (160e6, 166e6, 4))
    path = write_measurement_set(tmp_path / "obs.ms", simulate(fields=fields, bands=bands))
    add_sources(path, [(0, 0, [141e6]), (0, 1, [161e6, 1e9]), (1, 0, []), (1, -1, [150e6])])
    found = [header_of(path, field=f, spw=w)["RESTFRQ"] for f in (0, 1) for w in (0, 1)]
    assert found == [141e6, 161e6, 150e6, 150e6]


@pytest.mark.parametrize("write", [write_measurement_set, write_uvfits])
def test_dates_object_and_band_are_those_of_the_samples_used(tmp_path, write):
    simulation = simulate(fields=(("calibrator", 10, 40), ("target", 60, 40)))
    (window,), hours = simulation.windows, (simulation.mjd - START_MJD) * 24
    window.flags[(hours < 2) | (hours > 7)] = window.flags[:, 0] = True
    header = header_of(write(tmp_path / "obs", simulation), field="target")
    times = (np.array([header["MJD-OBS"], header["MJD-END"]]) - START_MJD) * 24
    np.testing.assert_allclose(times, [24 / 7, 40 / 7], atol=1e-5)
    assert header["DATE-OBS"].startswith("2023-02-25T03:25:4")
    assert (header["OBJECT"], header["CRVAL3"], header["CDELT3"]) == ("target", 144e6, 6e6)
    WCS(header)  # warns of any card that it must mend


def test_a_file_that_gives_nothing_is_named_and_leaves_no_trace(path, tmp_path):
    other = simulate(fields=(("other", 60, 40),), bands=((100e6, 106e6, 4),), flagged=1)
    empty = write_measurement_set(tmp_path / "empty.ms", replace(other, mjd=other.mjd - 9))
    with pytest.warns(UserWarning, match="empty.ms gives no sample: FLAG flags every sample"):
        both = header_of([empty, path])
    alone = header_of(path)
    assert all(both[key] == alone[key] for key in ("OBJECT", "DATE-OBS", "CRVAL3", "CDELT3"))


def test_atomic_times_become_utc(path, tmp_path):
    with open_table(path) as table:
        table.putcolkeyword("TIME", "MEASINFO", {"type": "epoch", "Ref": "TAI"})
    uvfits = write_uvfits(tmp_path / "obs.uvfits", simulate())
    cards = fits.Header({"EXTNAME": "AIPS AN", "TIMSYS": "IAT", "IATUTC": 37.0})
    fits.append(uvfits, np.zeros(1, [("NOSTA", "i4")]), cards, verify=False)
    for file in path, uvfits:
        assert header_of(file)["DATE-OBS"] == "2023-02-24T23:59:23.000"


def test_a_cubes_beams_are_in_casas_table_with_none_blank(tmp_path):
    simulation = simulate(bands=((100e6, 160e6, 4),))
    simulation.windows[0].flags[:, 0] = True
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    image = imaging.image(path, channels_out=4, pol="IQV", **PIXELS)
    image.write(tmp_path / "cube.fits")
    header, beams = fits.getheader(tmp_path / "cube.fits"), fits.getdata(tmp_path / "cube.fits", 1)
    assert header["CASAMBM"] is True
    assert not {"BMAJ", "BMIN", "BPA"} & set(header)
    assert "RESTFRQ" not in header
    majors = beams["BMAJ"].reshape(4, 4)
    np.testing.assert_allclose(majors[:, 1:] * [120, 140, 160], majors[0, 1] * 120, rtol=0.05)
    np.testing.assert_array_equal(majors[:, 0], majors[:, 1])
    assert image.header["BMAJ"] * 3600 == pytest.approx(majors[0, 0])


def test_polarisations_have_a_table_only_if_their_beams_differ(tmp_path):
    simulation = simulate(flagged=0)
    for has_table in False, True:
        simulation.windows[0].flags[np.hypot(*simulation.uvw.T[:2]) > 300, :, 0] = has_table
        path = write_uvfits(tmp_path / "obs.uvfits", simulation)
        imaging.image(path, pol="XX,YY", **PIXELS).write(tmp_path / "a.fits", overwrite=True)
        with fits.open(tmp_path / "a.fits") as file:
            assert ("BEAMS" in file, "BMAJ" in file[0].header) == (has_table, not has_table)


@pytest.mark.parametrize(
    ("column", "hands", "value", "cause"),
    [
        ("WEIGHT_SPECTRUM", ..., 0, "WEIGHT_SPECTRUM is zero or less throughout; fill that column"),
        ("WEIGHT_SPECTRUM", (..., 3), 0, "WEIGHT_SPECTRUM is zero .* for YY; try --pol XX"),
        ("WEIGHT", ..., -1, "; WEIGHT is zero or less throughout$"),
        ("FLAG", ..., True, "FLAG flags every sample$"),
        ("FLAG", (..., 0), True, "FLAG flags every sample for XX; try --pol YY"),
        ("FLAG_ROW", ..., True, "FLAG_ROW is set in every row"),
    ],
)
def test_an_empty_result_names_the_column(tmp_path, column, hands, value, cause):
    without = [0] * (column == "WEIGHT")
    path = write_measurement_set(tmp_path / "obs.ms", simulate(), without_spectrum=without)
    with open_table(path) as table:
        values = table.getcol(column)
        values[hands] = value
        table.putcol(column, values)
    for options in {}, PIXELS:
        with pytest.raises(ValueError, match=cause):
            imaging.image(path, **options)


@pytest.mark.filterwarnings("ignore:the PSF has no closed main lobe")
@pytest.mark.parametrize(
    ("column", "cause"), [("DATA", "DATA of obs.ms is"), ("UVW", "uvw of obs")]
)
def test_a_column_of_zeros_is_named(path, column, cause):
    with open_table(path) as table:
        table.putcol(column, 0 * table.getcol(column))
    with pytest.warns(UserWarning, match=f"{cause}.* all zero"):
        header_of(path)


def test_hands_in_separate_windows_are_named(tmp_path):
    simulation = simulate(bands=[(140e6, 146e6, 4)] * 2, correlations=("RR",))
    simulation.windows[1].correlations = ("LL",)
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    with pytest.raises(ValueError, match=r"RR and LL in separate windows.*--pol RR,LL"):
        header_of(path)
    with pytest.warns(UserWarning, match="is left out of"):
        assert np.isfinite(imaging.image(path, pol="RR,LL", **PIXELS).data).all()


@pytest.mark.parametrize(
    ("rayon", "omp", "threads"),
    [("3", "5", 3), ("", "5,2", 5), ("0", " 1 ", 1), ("many", "-2", None), ("", "", None)],
)
def test_the_environment_sets_the_default_threads(path, monkeypatch, rayon, omp, threads):
    monkeypatch.setenv("RAYON_NUM_THREADS", rayon)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    threads, image = threads or _core.available_threads(), imaging.image(path, **PIXELS)
    assert f"threads    {threads}\n" in str(image)
    assert read_request(image.geometry).threads == threads
    assert "threads    7\n" in str(imaging.image(path, threads=7, **PIXELS))


def test_local_workers_take_the_clients_threads_and_leave_them_alone(monkeypatch):
    pytest.importorskip("distributed.core")
    from wsrs.distributed._connect import local_client
    from wsrs.distributed._workers import own_threads

    monkeypatch.delenv("RAYON_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    with local_client(1) as client:
        assert client.submit(own_threads, 1).result() == 5
    assert os.environ["OMP_NUM_THREADS"] == "5"
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as Dask sets it
    assert own_threads(1) == _core.available_threads()
