"""Real observations, against the direct sum, against known answers and against WSClean."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from file_reference import (
    error_against_direct_sum,
    measurement_set_samples,
    real_file,
    relative_error,
    tables,
    uvfits_samples,
)
from simulated_files import open_table, simulate, write_measurement_set
from wsclean_runs import run_wsclean
from wsrs import imaging
from wsrs._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:dropped .* Nyquist")

MWA, AAVS3 = "mwa_1133866760_unflagged.uvfits", "aavs3_allsky_sun_galaxy.uvfits"
#: The name, scale, field, column and a correlation of each Measurement Set that has data.
MEASUREMENT_SETS = [
    ("vla_j1008_ka.ms", "0.6asec", 0, "DATA", "RR"),
    ("vla_2spw_tiny.ms", "10asec", 1, "DATA", "LL"),
    ("alma_2field_2spw.ms", "0.04asec", 1, "DATA", "XX"),
    ("lofar_3c48.ms", "6asec", 0, "CORRECTED_DATA", "XX"),
    ("lofar_3c48_dysco.ms", "6asec", 0, "DATA", "YY"),
]


def run(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (MWA, {"size": (301, 256), "scale": "4amin"}),
        (MWA, {"size": (95, 128), "scale": "1amin", "center": ("01h20m27s", "-15d20m35s")}),
        (AAVS3, {"size": 255, "scale": "0.45deg"}),
        ("vlba_m87_mojave_2if.uvfits", {"size": (128, 97), "scale": "0.3mas"}),
        ("eht_m87_2017.uvfits", {"size": 65, "scale": "4uas"}),
        ("paper_miriad_xy_only.uvfits", {"size": 200, "scale": "0.4deg", "pol": "XY"}),
    ],
)
def test_uvfits_gives_the_direct_sum(shared, tmp_path, name, options):
    path = real_file(shared, name, tmp_path)
    imaging.image(path, **options).write(tmp_path / "out.fits")
    pixels, header = fits.getdata(tmp_path / "out.fits", header=True)
    samples, centre = uvfits_samples(path, options.get("pol", "I"))
    assert error_against_direct_sum(pixels[0, 0], header, samples, centre, 60) < 1e-4
    assert header["BMAJ"] >= header["BMIN"] > 0


@pytest.mark.parametrize(("name", "scale", "field", "column", "_"), MEASUREMENT_SETS)
def test_measurement_set_gives_the_direct_sum(shared, tmp_path, name, scale, field, column, _):
    path = real_file(shared, name, tmp_path)
    image = imaging.image(path, size=(131, 96), scale=scale, field=field)
    samples, centre = measurement_set_samples(path, "I", field, column)
    assert error_against_direct_sum(image.data[0, 0], image.header, samples, centre, 60) < 1e-4


def assert_peaks(path, peaks):
    pixels, header = fits.getdata(path, header=True)
    image, wcs = pixels[0, 0].copy(), WCS(header, fix=False).celestial
    for value, *position in peaks:
        y, x = np.unravel_index(np.nanargmax(image), image.shape)
        assert image[y, x] == pytest.approx(value, rel=5e-4)
        assert np.ravel(wcs.wcs_pix2world(x, y, 0)) == pytest.approx(position, abs=5e-3)
        # Each source stands on a halo from the array's dense core.
        image[y - 40 : y + 40, x - 40 : x + 40] = 0


def test_mwa_sources_are_in_their_places(shared, tmp_path):
    output = tmp_path / "mwa.fits"
    run("image", real_file(shared, MWA, tmp_path), "-o", output, "--size", 2048, "--scale", "1amin")
    peaks = [(16.61, 20.113, -15.343), (16.57, 17.060, -16.080)]
    assert_peaks(output, peaks)
    pixels, header = fits.getdata(output, header=True)
    x, y = np.rint(WCS(header, fix=False).celestial.wcs_world2pix(19.212, -20.874, 0)).astype(int)
    around = pixels[0, 0, y - 40 : y + 41, x - 40 : x + 41]
    assert around.max() == around[40, 40] == pytest.approx(11.01, abs=0.005)


def test_the_sun_is_in_its_place_and_the_ground_is_blank(shared, tmp_path):
    output, path = tmp_path / "sky.fits", real_file(shared, AAVS3, tmp_path)
    run("image", path, "-o", output, "--size", 256, "--scale", "0.45deg", "--png", tmp_path / "p")
    assert_peaks(output, [(1.524e7, 229.88, -18.08)])
    l = (np.arange(256) - 128) * np.radians(0.45)
    assert (np.isnan(fits.getdata(output)[0, 0]) == (l**2 + l[:, None] ** 2 >= 1)).all()


def test_info_on_real_files(shared, tmp_path):
    lofar = imaging.info(real_file(shared, "lofar_3c48.ms", tmp_path))
    assert (lofar.telescope, lofar.columns) == ("LOFAR", ("DATA", "CORRECTED_DATA"))
    assert lofar.flagged == pytest.approx(0.31, abs=0.005)
    meerkat = imaging.info(real_file(shared, "meerkat_cdfs_allflagged.ms", tmp_path))
    assert (meerkat.flagged, meerkat.suggestions) == (1, {})
    assert "w-term   matters" in str(imaging.info(real_file(shared, MWA, tmp_path)))
    vlba = imaging.info(real_file(shared, "vlba_m87_mojave_2if.uvfits", tmp_path))
    assert "w-term   does not matter" in str(vlba)


@pytest.fixture(params=[*MEASUREMENT_SETS, None], ids=lambda case: case[0] if case else "simulated")
def measurement_set(request, tmp_path):
    if request.param is None:
        return write_measurement_set(tmp_path / "obs.ms", simulate()), "2amin", 0, "DATA", "YY"
    name, *rest = request.param
    return real_file(request.getfixturevalue("shared"), name, tmp_path), *rest


def test_images_and_predictions_equal_wscleans(measurement_set, tmp_path):
    path, scale, field, column, pol = measurement_set
    common = ["-size", 128, 128, "-scale", scale, "-pol", pol, "-field", field]
    weights = ["-weight", "natural", "-weighting-rank-filter", 0, "-data-column", column]
    ours = imaging.image(path, size=128, scale=scale, field=field, column=column, pol=pol)
    run_wsclean([*common, *weights, "-niter", 20, "-no-update-model-required", path], tmp_path)
    assert relative_error(ours.data, fits.getdata(tmp_path / "wsclean-dirty.fits")) < 1e-4

    with fits.open(tmp_path / "wsclean-model.fits", mode="update") as model:
        model[0].data[0, 0, 3, 120] = np.abs(model[0].data).max()
    run("predict", tmp_path / "wsclean-model.fits", path, "--column", "OURS", "--field", field)
    with open_table(path) as table:
        for name in table.keywordnames():
            if name.startswith("ASDM_"):  # listed but absent, so they cannot be copied
                table.removekeyword(name)
        keys = np.unique(table.getcol("DATA_DESC_ID")[table.getcol("FIELD_ID") == field])
        # WSClean cannot write to windows of different shapes, so give it one at a time.
        for key in keys:
            wanted = f"DATA_DESC_ID == {key} && FIELD_ID == {field} && ANTENNA1 != ANTENNA2"
            with table.query(wanted) as rows:
                rows.copy(str(tmp_path / f"{key}.ms"), deep=True).close()
    for key in keys:
        with open_table(tmp_path / f"{key}.ms") as table:
            if "MODEL_DATA" not in table.colnames():
                table.addcols(tables.makearrcoldesc("MODEL_DATA", 0j, 2, valuetype="complex"))
            table.putcol("MODEL_DATA", np.zeros_like(table.getcol("OURS")))
            table.putcol("DATA_DESC_ID", np.zeros(table.nrows(), int))
        with open_table(tmp_path / f"{key}.ms", "DATA_DESCRIPTION") as descriptions:
            descriptions.removerows([row for row in range(descriptions.nrows()) if row != key])
        run_wsclean([*common, "-predict", f"{key}.ms"], tmp_path)
        with open_table(tmp_path / f"{key}.ms") as table:
            assert relative_error(table.getcol("OURS"), table.getcol("MODEL_DATA")) < 1e-4


def test_a_dysco_column_can_be_replaced(shared, tmp_path):
    path = real_file(shared, "lofar_3c48_dysco.ms", tmp_path)
    model = imaging.image(path, size=16, scale="6asec")
    header, pixels = model.header, np.zeros_like(model.data)
    header["BUNIT"], pixels[0, 0, 8, 8] = "Jy/pixel", 2.5
    fits.writeto(tmp_path / "model.fits", pixels, header)
    with open_table(path) as table:
        weights = table.getcol("WEIGHT_SPECTRUM")
    with pytest.warns(UserWarning, match="stored together with WEIGHT_SPECTRUM"):
        imaging.predict(tmp_path / "model.fits", path, column="DATA", overwrite=True)
    with open_table(path) as table:
        assert np.abs(table.getcol("DATA") - [2.5, 0, 0, 2.5]).max() < 1e-4
        assert (table.getcol("WEIGHT_SPECTRUM") == weights).all()
