"""Files may stand anywhere, and are never taken for an option's values."""

import os
import re

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import simulate, write_measurement_set, write_uvfits
from wsrs._cli import build_parser, main

PARSER = build_parser()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """64, 30 and 1133866760 are data, and 128 is a folder of something else."""
    folder, simulation = tmp_path_factory.mktemp("files"), simulate(antennas=6, times=3)
    write_measurement_set(folder / "a.ms", simulation)
    write_uvfits(folder / "b.fits", simulation)
    for name in "64", "30", "1133866760", "-c":
        os.link(folder / "b.fits", folder / name)
    for name in "m.fits", "n.fits":
        fits.writeto(folder / name, np.zeros((4, 4)))
    (folder / "128").mkdir()
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.mark.parametrize(
    ("line", "files", "values"),
    [
        ("--size 256 a.ms", "a.ms", {"size": [256]}),
        ("--size 256 512 a.ms b.fits", "a.ms b.fits", {"size": [256, 512]}),
        ("b.fits --size 256 a.ms -q 64 --pol V ./30", "b.fits a.ms 64 ./30", {"size": [256]}),
        ("--size=256 64", "64", {"size": [256]}),
        ("--size 256 64", "64", {"size": [256]}),
        ("--size 64 64 64", None, {}),
        ("--size 256 512 64", "64", {"size": [256, 512]}),
        ("--size 256 128 a.ms", "a.ms", {"size": [256, 128]}),
        ("--size 256 1133866760 a.ms", "1133866760 a.ms", {"size": [256]}),
        ("--size 256 ./64 a.ms", "./64 a.ms", {"size": [256]}),
        ("--size 256 64 a.ms", None, {}),
        ("--size 256 64 --beam 1amin a.ms", None, {}),
        ("--size 256 absent", "absent", {"size": [256]}),
        ("a.ms --size 256 3c48.ms", "a.ms 3c48.ms", {"size": [256]}),
        ("--beam 8asec a.ms b.fits", "a.ms b.fits", {"beam": ["8asec"]}),
        ("--beam 8asec 30 a.ms", "30 a.ms", {"beam": ["8asec"]}),
        ("--beam 8asec 5asec -30 a.ms", "a.ms", {"beam": ["8asec", "5asec", "-30"]}),
        ("--beam 8asec 5asec 30 a.ms", "a.ms", {"beam": ["8asec", "5asec", "30"]}),
        ("--initial-model m.fits b.fits a.ms", "b.fits a.ms", {"initial_model": ["m.fits"]}),
        ("a.ms --initial-model m.fits b.fits", "a.ms b.fits", {"initial_model": ["m.fits"]}),
        ("--initial-model m.fits n.fits 64", "64", {"initial_model": ["m.fits", "n.fits"]}),
        ("--initial-model m.fits absent.ms", "absent.ms", {"initial_model": ["m.fits"]}),
        ("--center 4h -15d20m a.ms -q 64", "a.ms 64", {"center": ["4h", "-15d20m"]}),
        # These have only ever had one meaning.
        ("a.ms --size 256 64", "a.ms", {"size": [256, 64]}),
        ("--size 256 64 -q a.ms", "a.ms", {"size": [256, 64]}),
        ("--size 256 64 -- -c", "-c", {"size": [256, 64]}),
        ("a.ms --initial-model m.fits absent", "a.ms", {"initial_model": ["m.fits", "absent"]}),
        ("-qo sky a.ms", "a.ms", {"output": "sky", "quiet": True}),
        ("-osky a.ms", "a.ms", {"output": "sky"}),
    ],
)
def test_files_and_values_are_told_apart(line, files, values, capsys):
    words = ["reconstruct", "-o", "out", *line.split()]
    if files is None:
        with pytest.raises(SystemExit, match="2"):
            main(words)
        [said] = capsys.readouterr().err.splitlines()
        assert "64 may be a file or a value of --size; write ./64 for the file, or" in said
    else:
        assert vars(PARSER.parse_args(words)).items() >= {"files": files.split(), **values}.items()


@pytest.mark.parametrize(
    "line", ["m.fits n.fits -q a.ms", "m.fits --pol I n.fits a.ms", "m.fits -q n.fits --spw 0 a.ms"]
)
def test_predicts_last_file_is_the_data(line):
    arguments = PARSER.parse_args(["predict", *line.split()])
    assert (arguments.model, arguments.data) == (["m.fits", "n.fits"], "a.ms")


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("-o out --size 256 512", "required: FILE"),
        ("-o out --initial-model m.fits n.fits", "required: FILE"),
        ("-o --size 256 a.ms", "--output: expected one argument"),
        ("a.ms -o", "--output: expected one argument"),
        ("-o out --size 256 6.5 a.ms", "--size: invalid int value: '6.5'"),
        ("-o out --sise 256 a.ms", "--sise; is it --size?"),
    ],
)
def test_a_mistake_is_named(line, problem, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["reconstruct", *line.split()])
    [said] = capsys.readouterr().err.splitlines()
    assert problem in said


def test_both_files_are_imaged_at_that_size(tmp_path):
    output = tmp_path / "out.fits"
    line = f"image b.fits -o {output} --scale 2amin --size 16 12 a.ms"
    assert main(line.split()) == 0
    assert fits.getdata(output).shape[-2:] == (12, 16)
    assert re.findall(r"Input: (\S+),", str(fits.getheader(output)["HISTORY"])) == [
        "b.fits",
        "a.ms",
    ]
