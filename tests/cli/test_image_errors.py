"""Bad input gets one line that names the cause, a non-zero exit and no output file."""

import gzip
import os
import shutil
import sys

import numpy as np
import pytest
from astropy.io import fits

from file_reference import real_file
from simulated_files import open_table, simulate, write_measurement_set, write_uvfits
from wsrs._cli import main


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    good = write_uvfits(folder / "good.uvfits", simulate()).read_bytes()
    write_measurement_set(folder / "good.ms", simulate())
    write_uvfits(folder / "xy.uvfits", simulate(correlations=["XY"]))
    write_uvfits(folder / "ncp.uvfits", simulate(), suffix="---NCP")
    write_uvfits(folder / "fields.uvfits", simulate(fields=[("one", 60, 40), ("two", 61, 40)]))
    write_uvfits(folder / "elsewhere.uvfits", simulate(fields=[("two", 60, -55)]))
    write_uvfits(folder / "b1950.uvfits", simulate(), cards={"EPOCH": 1950.0})
    write_measurement_set(folder / "flagged.ms", simulate(flagged=1))
    negative = simulate(flagged=0)
    negative.windows[0].weights *= -1
    write_uvfits(folder / "negative.uvfits", negative)
    huge, wild = simulate(flagged=0), simulate(flagged=0)
    huge.windows[0].data[:] = 1e36
    write_uvfits(folder / "huge.uvfits", huge)
    wild.uvw[5, 2] = 1e14
    write_uvfits(folder / "wild.uvfits", wild)
    (folder / "cut.uvfits").write_bytes(good[: len(good) // 2])
    (folder / "cut_header.uvfits").write_bytes(good[:1000])
    (folder / "cut_table.uvfits").write_bytes(good[:-3000])
    (folder / "cut.uvfits.gz").write_bytes(gzip.compress(good)[:-2000])
    (folder / "empty.uvfits").touch()
    (folder / "folder").mkdir()
    fits.writeto(folder / "image.fits", np.ones((8, 9)))
    for name, pattern in [("cut.ms", "table.f0_TSM*"), ("cut_list.ms", "table.dat")]:
        for file in shutil.copytree(folder / "good.ms", folder / name).glob(pattern):
            os.truncate(file, 1000)
    with open_table(shutil.copytree(folder / "good.ms", folder / "unfilled.ms")) as table:
        table.addrows(1)
        table.putcell("ANTENNA2", table.nrows() - 1, 1)
    with open_table(shutil.copytree(folder / "good.ms", folder / "no_uvw.ms")) as table:
        table.removecols("UVW")
    return folder


def complaint(capfd, *arguments):
    try:
        status = main([str(argument) for argument in arguments])
    except SystemExit as exit:
        status = exit.code
    said = capfd.readouterr()
    assert status in (1, 2)
    assert (said.out, said.err.count("\n")) == ("", 1)
    return said.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("flagged.ms", "2,112 are flagged"),
        ("negative.uvfits", "weight <= 0"),
        ("xy.uvfits", "has only XY; try --pol XY"),
        ("good.ms --pol RR", "has only XX XY YX YY"),
        ("good.ms --column CORRECTED_DATA", "no column CORRECTED_DATA; --column can be DATA"),
        ("good.ms --column FLAG", "no column FLAG"),
        ("no_uvw.ms", "no UVW column"),
        ("unfilled.ms", "DATA has empty cells"),
        ("cut.uvfits", "truncated"),
        ("cut_header.uvfits", "truncated"),
        ("cut_table.uvfits", "truncated"),
        ("cut.uvfits.gz", "truncated"),
        ("cut.ms", "truncated"),
        ("cut_list.ms", "truncated"),
        ("empty.uvfits", "not a FITS file"),
        ("folder", "not a Measurement Set"),
        ("good.ms/ANTENNA", "which a Measurement Set needs"),
        ("absent.ms", "absent.ms: no such file"),
        ("image.fits", "is a FITS image (9 x 8), not visibilities"),
        ("huge.uvfits --size 64", "visibilities of huge.uvfits overflow"),
        ("huge.uvfits --size 64 --memory 32.05MB", "visibilities of huge.uvfits overflow"),
        ("wild.uvfits --size 64", "gridding wild.uvfits needs"),
        ("wild.uvfits --size 64 --memory 32.05MB", "gridding wild.uvfits needs"),
        ("ncp.uvfits", "UU---NCP"),
        ("fields.uvfits", "--field: 1 (one), 2 (two)"),
        ("fields.uvfits --field three", "--field: 1 (one), 2 (two)"),
        ("good.ms elsewhere.uvfits", "95deg apart"),
        ("good.ms b1950.uvfits", "different frames"),
        ("good.ms --scale 1.5", "--scale 1.5 has no unit"),
        ("good.ms --scale 1parsec", "--scale 1parsec is not an angle"),
        ("good.ms --scale -1amin", "--scale -1amin is impossible"),
        ("good.ms --scale 90deg", "use a smaller --scale"),
        ("good.ms --size 0", "--size 0 is impossible"),
        ("good.ms --size -64", "--size -64 is impossible"),
        ("good.ms --size 6.5", "--size"),
        ("good.ms --size 1 2 3", "--size takes N, or NX and NY"),
        ("good.ms --size 1000000", "TB of memory"),
        ("good.ms --size 4096 --channels-out 1000000", "most would be blank"),
        ("good.ms --size 1000000 --channels-out 1000", "TB of memory"),
        ("good.ms --memory 8", "--memory 8 has no unit"),
        ("good.ms --memory lots", "--memory lots is not a size"),
        ("good.ms --memory 0GB", "--memory 0GB is impossible"),
        ("good.ms --size 8192 --memory 100MB", "give --memory 704MB or more"),
        ("good.ms --center 240 -40", "less than 90deg"),
        ("good.ms --center 60 100", "not a position"),
        ("good.ms --epsilon 1e-20", "1e-13 to 0.1"),
        ("good.ms --threads 0", "--threads 0"),
        ("good.ms --pol Z", "--pol Z"),
        ("good.ms --spw 3", "--spw can be 0"),
        ("good.ms --channels 9:", "which has 0 to 3"),
        ("good.ms --channels 3:1", "selects nothing"),
        ("good.ms --uv-range 5km 6km", "outside --uv-range"),
        ("good.ms --uv-range 9 2", "minimum first"),
        ("good.ms --robust 1", "add --weight briggs"),
        ("good.ms --taper 180deg", "--taper"),
        ("good.ms --png absent/out.png", "no folder absent"),
        ("good.ms --psf folder", "is a folder"),
        ("good.uvfits --psf good.uvfits --overwrite", "is an input"),
        ("good.ms --psf good.ms/table.dat --overwrite", "is inside"),
    ],
)
def test_refusals(inputs, tmp_path, monkeypatch, capfd, arguments, cause):
    monkeypatch.chdir(inputs)
    assert cause in complaint(capfd, "image", *arguments.split(), "-o", tmp_path / "out.fits")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "cause"),
    [("meerkat_cdfs_allflagged.ms", "flagged"), ("paper_miriad_xy_only.uvfits", "only XY")],
)
def test_real_files_that_have_no_image(shared, tmp_path, capfd, name, cause):
    path = real_file(shared, name, tmp_path)
    assert cause in complaint(capfd, "image", path, "-o", tmp_path / "out.fits")
    assert not (tmp_path / "out.fits").exists()


def test_an_existing_output_is_kept_unless_overwrite_is_given(inputs, tmp_path, capfd):
    output = tmp_path / "out.fits"
    output.write_text("precious")
    # The output is checked first, so the missing input is not even noticed.
    assert "--overwrite" in complaint(capfd, "image", "absent.ms", "-o", output)
    complaint(capfd, "image", inputs / "flagged.ms", "-o", output, "--overwrite")
    assert output.read_text() == "precious"
    assert main(["image", f"{inputs}/good.ms", "-o", str(output), "--size=8", "--overwrite"]) == 0
    assert fits.getdata(output).shape == (1, 1, 8, 8)
    assert list(tmp_path.iterdir()) == [output]


def test_without_casacore_the_message_says_what_to_install(inputs, tmp_path, monkeypatch, capfd):
    monkeypatch.setitem(sys.modules, "casacore", None)
    line = "reconstruct", inputs / "good.ms", "-o", tmp_path / "out", "--model-column", "MODEL"
    assert "conda install -c conda-forge" in complaint(capfd, *line)
    monkeypatch.setitem(sys.modules, "arcae", None)
    assert "conda install -c conda-forge" in complaint(capfd, "info", inputs / "good.ms")
    assert main(["info", str(inputs / "good.uvfits")]) == 0
