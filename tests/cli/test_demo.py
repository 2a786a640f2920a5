import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from exact_sum import directions, fringes
from wsrs import _simulate
from wsrs._cli import main


def printed_errors(capsys):
    return [float(text) for text in re.findall(r"^error +(\S+)", capsys.readouterr().out, re.M)]


def test_demo_images_the_sources_and_can_be_run_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    errors = printed_errors(capsys)
    assert len(errors) == 2
    assert all(0 < error <= 1e-5 for error in errors)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

    image, header = fits.getdata("demo.fits", header=True)
    image, sky = image[0, 0], _simulate.paper_sky()
    l, m = (cosine[sky != 0] for cosine in directions(_simulate.paper_geometry()))
    matrix = fringes(_simulate.paper_uvw(), [74e6], l, m)
    expected = (matrix.conj().T @ (matrix @ sky[sky != 0])).real / len(matrix)
    np.testing.assert_allclose(image[sky != 0], expected, rtol=1e-5)
    np.testing.assert_allclose(expected, sky[sky != 0], atol=0.3)
    centre = WCS(header).celestial.pixel_to_world_values(450, 450)
    np.testing.assert_allclose(centre, [180, 40])

    # The error is measured, so it follows epsilon.
    assert main(["demo", "--epsilon", "1e-2"]) == 0
    assert all(1e-5 < error <= 1e-2 for error in printed_errors(capsys))


@pytest.mark.parametrize("name", ["demo.fits", "demo.png"])
def test_demo_keeps_files_that_are_not_its_own(tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    assert main(["demo", "-o", str(tmp_path)]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"


def test_demo_refuses_bad_options_before_making_its_folder(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "new"), "--epsilon", "5"]) == 1
    assert "epsilon" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
