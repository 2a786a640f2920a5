"""What each release stored still opens. `stored/N` holds files that format version N wrote."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from file_reference import error_against_direct_sum, measurement_set_samples, relative_error
from test_predict_command import column
from wsrs import imaging

PIXELS = {"size": 12, "scale": "2amin"}


@pytest.fixture(params=sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name)
def stored(request):
    return request.param


@pytest.fixture
def path(stored, tmp_path):
    with tarfile.open(stored / "obs.ms.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "obs.ms"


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
