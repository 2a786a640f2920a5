"""What each release stored still opens. `stored/N` holds files that format version N wrote."""

import shutil
import tarfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from file_reference import error_against_direct_sum, measurement_set_samples, relative_error
from fits_models import column
from model_columns import another_program, contents, strays
from wsrs import imaging
from wsrs._cli import main

PIXELS = {"size": 12, "scale": "2amin"}

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(params=sorted(STORED.iterdir()), ids=lambda p: p.name)
def stored(request):
    return request.param


@pytest.fixture
def path(stored, tmp_path):
    return unpacked(stored / "obs.ms.tar.xz", tmp_path) / "obs.ms"


def unpacked(file, folder):
    with tarfile.open(file) as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_a_model_cube_predicts_what_it_did(stored, path):
    imaging.predict(stored / "model.fits", path, column="AGAIN")
    assert relative_error(column(path, "AGAIN"), column(path)) < 2e-5


def test_a_model_column_is_imaged(path):
    image = imaging.image(path, column="MODEL_DATA", **PIXELS)
    samples, centre = measurement_set_samples(path, column="MODEL_DATA")
    assert error_against_direct_sum(image.data[0, 0], image.header, samples, centre) < 2e-5


@pytest.mark.filterwarnings("ignore:.*stopped above")
def test_a_cube_serves_as_a_mask_and_has_todays_tables(stored, path):
    options = PIXELS | {"pol": "IQ", "channels_out": 2, "max_cycles": 2}
    result = imaging.reconstruct(
        path, output=path.with_name("new"), mask=stored / "model.fits", **options
    )
    assert result.model.any()
    assert not result.model[fits.getdata(stored / "model.fits") == 0].any()
    for table in "BEAMS", "FREQUENCIES":
        old, new = (
            fits.getdata(p, table)
            for p in (stored / "image.fits", path.with_name("new-image.fits"))
        )
        for name in old.names:
            np.testing.assert_allclose(new[name], old[name], rtol=1e-2)


def test_wscleans_model_predicts_what_it_did(tmp_path):
    path = unpacked(STORED / "2/obs.ms.tar.xz", tmp_path) / "obs.ms"
    shutil.copy(STORED / "2/wsclean-model.fits", tmp_path)
    line = f"wsclean -predict -name {tmp_path}/wsclean -model-column AGAIN {path}"
    assert main(line.split()) == 0
    assert relative_error(column(path, "AGAIN"), column(path, "WSCLEAN_MODEL")) < 2e-4
    source = (STORED / "2/wsclean-sources.txt").read_text().splitlines()[1].split(",")
    np.testing.assert_allclose(abs(column(path, "AGAIN")[..., 0]), float(source[4]), rtol=2e-4)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("written", ["MODEL_DATA", "AGAIN"])
@pytest.mark.parametrize(("name", "factor"), [("old.ms", 1), ("new.ms", 2)])
def test_a_set_that_a_kill_left_opens_and_is_mended(tmp_path, name, factor, written, is_shared):
    """It was killed as it doubled MODEL_DATA: just before the step that showed that, or after."""
    whole = unpacked(STORED / "2/obs.ms.tar.xz", tmp_path) / "obs.ms"
    path = unpacked(STORED / "2/killed.tar.xz", tmp_path) / name
    assert {"WSRS_UNFINISHED", "table.dat", "table.lock"} < set(strays(path))
    assert relative_error(column(path), factor * column(whole)) < 2e-5
    with another_program(path) if is_shared else nullcontext():
        imaging.predict(STORED / "2/model.fits", path, column=written, overwrite=True)
    assert strays(path) == []
    assert relative_error(column(path, written), column(whole)) < 2e-5
    assert written == "MODEL_DATA" or relative_error(column(path), factor * column(whole)) < 2e-5
    assert contents(whole, False)[0].items() <= contents(path, False)[0].items()
