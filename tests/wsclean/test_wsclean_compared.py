"""`wsrs wsclean` against WSClean itself: images, names, headers and the model column."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from file_reference import real_file, tables
from simulated_files import CIRCULAR, open_table, simulate, write_measurement_set
from wsclean_runs import UNFITTED, column, difference, ours, theirs

BAND = ((140e6, 149e6, 10),)
#: WSClean's own error at its best accuracy is about 1e-6.
EXACT = "-wgridder-accuracy 1e-6"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    simulations = {
        "one": simulate(bands=BAND, antennas=16, times=11),
        "other": simulate(bands=((150e6, 153e6, 4),), times=6, seed=2),
        "windows": simulate(bands=((160e6, 168e6, 5), (140e6, 142e6, 3))),
        "falling": simulate(bands=((149e6, 140e6, 10),)),
        "fields": simulate(fields=(("a", 60, 40), ("b", 60, 40), ("c", 60, 40)), times=10),
        "circular": simulate(correlations=CIRCULAR),
    }
    paths = {k: write_measurement_set(folder / f"{k}.ms", each) for k, each in simulations.items()}
    with open_table(paths["one"]) as table:
        for name, factor in ("MODEL_DATA", 0.25j), ("OTHER", -2):
            table.addcols(tables.makearrcoldesc(name, 0j, 2, valuetype="complex"))
            table.putcol(name, factor * table.getcol("DATA"))
    return paths


def assert_same_images(got, want, tolerance, falls=False):
    assert got.names == want.names
    for name in (name.removesuffix(".fits") for name in want.names):
        assert difference(got[name], want[name]) < tolerance, name
        own, expected = got.header(name), want.header(name)
        for key in (f"{k}{n}" for k in ("NAXIS", "CRPIX", "CRVAL", "CDELT") for n in "1234"):
            value = expected[key] % 360 if key == "CRVAL1" else expected[key]
            # WSClean takes two channels off the width of a band whose frequencies fall.
            assert own[key] == pytest.approx(value, rel=1e-9) or (key, True) == ("CDELT3", falls)


@pytest.mark.parametrize(
    ("names", "base", "option"),
    [
        ("one", "", "-size 48 80"),
        ("one", "", "-scale 0.02"),
        ("one", "", "-scale 7amin"),
        ("one", "", "-shift 04h00m20s 40d10m00s"),
        ("one", "", "-padding 1.7"),
        ("one", "-size 50 50", "-padding 1"),
        ("one", "", "-weight natural"),
        ("one", "-weight briggs 0", "-weight briggs -0.7"),
        ("one", "", "-weighting-rank-filter 1.5"),
        ("one", "", "-weighting-rank-filter 0"),
        ("one", "", "-weighting-rank-filter 0.99"),
        ("one", "-weight briggs 1", "-weighting-rank-filter 1"),
        ("one", "-weight briggs -1 -scale 0.5amin", "-weighting-rank-filter 1.5"),
        ("one", "-weight briggs -1 -weighting-rank-filter 1.2", "-weighting-rank-filter-size 7"),
        ("one", "", "-weighting-rank-filter-size 5"),
        ("one", "-channels-out 3", "-mf-weighting"),
        ("one", "-channels-out 3", "-join-channels"),
        ("one", "-channels-out 3 -join-channels", "-no-mf-weighting"),
        ("one", "", "-taper-gaussian 900"),
        ("one", "-weight natural", "-taper-gaussian 15amin"),
        ("one", "", "-minuv-l 80"),
        ("one", "-weight natural", "-maxuv-l 200"),
        ("one", "-maxuv-l 250", "-taper-tukey 100"),
        ("one", "-minuv-l 30", "-taper-inner-tukey 100"),
        ("one", "", "-taper-inner-tukey 100"),
        ("one", "", "-minuvw-m 200"),
        ("one", "", "-maxuvw-m 400"),
        ("one", "", "-pol Q"),
        ("one", "", "-pol yy"),
        ("one", "-pol UV", "-pol IQUV"),
        ("one", "-weight briggs 0", "-pol XX,YY"),
        ("circular", "", "-pol IQUV"),
        ("circular", "", "-pol RR,RL,LR,LL"),
        ("one", "", "-data-column OTHER"),
        ("one", "", "-subtract-model"),
        ("one", "", "-channel-range 2 7"),
        ("one", "", "-channels-out 4 -pol IQ"),
        ("one", "", "-interval 3 8"),
        ("one", "", "-intervals-out 3"),
        ("one", "-intervals-out 2 -channels-out 2", "-interval 1 10"),
        ("windows", "", "-spws 1"),
        ("windows", "", "-channels-out 3"),
        ("windows", "-channels-out 2", "-channel-range 1 6"),
        ("falling", "", "-channels-out 3"),
        ("falling", "", "-channel-range 1 4"),
        ("fields", "", "-field 1"),
        ("fields", "", "-field 0,2"),
        ("fields", "", "-field all"),
        ("fields", "-field 1", "-interval 2 8"),
        ("fields", "-field 2", "-intervals-out 2"),
        ("one other", "", "-channels-out 3 -channel-range 1 13"),
        ("other one", "", "-interval 2 5"),
        ("other one", "", "-intervals-out 2"),
    ],
)
def test_an_option_changes_the_dirty_image_as_in_wsclean(files, names, base, option, tmp_path):
    paths, options = [files[name] for name in names.split()], f"-make-psf {base} {option}"
    want = theirs(tmp_path / "theirs", options, paths, UNFITTED)
    got = ours(tmp_path / "ours", f"{options} {EXACT}", paths)
    assert_same_images(got, want, 1e-4, falls=names == "falling")
    without = ours(tmp_path / "without", options.replace(option, ""), paths)
    name = got.names[0].removesuffix(".fits")
    is_alike = without.names == got.names and without[name].shape == got[name].shape
    assert not is_alike or difference(without[name], got[name]) > 1e-3


def test_xy_and_yx_make_one_complex_image(tmp_path):
    simulation = simulate(flagged=0)
    (window,) = simulation.windows
    window.weights[...] = window.weights[..., :1]
    # WSClean grids only XY, so it is given YX as the XY of the reversed baselines.
    mirrored = replace(window, data=window.data[..., [0, 2, 1, 3]].conj())
    reverse = replace(simulation, uvw=-simulation.uvw, windows=[mirrored])
    paths = [
        write_measurement_set(tmp_path / f"{number}.ms", each)
        for number, each in enumerate([simulation, reverse])
    ]
    # It can make them only with its older gridder, and only when it cleans.
    options = "-weight natural -pol XX,XY,YX,YY -niter 1 -join-polarizations"
    gridder = (
        "-gridder wstacking -wstack-nwlayers 256 -wstack-kernel-size 15 "
        "-wstack-oversampling 4095 -padding 2"
    )
    want = theirs(tmp_path / "theirs", options, paths, gridder)
    got = ours(tmp_path / "ours", options, paths[0])
    assert got.names == want.names
    for name in "XY-dirty", "XYi-dirty":
        assert difference(got[name], want[name]) < 2e-3
        assert got.header(name)["CRVAL4"] == want.header(name)["CRVAL4"]


REAL = [
    ("vla_j1008_ka.ms", "-scale 0.6asec", "IQUV", "RR LR"),
    ("vla_2spw_tiny.ms", "-scale 10asec -field 1", "IV", "LL"),
    ("alma_2field_2spw.ms", "-scale 0.04asec -field 1", "IQ", "XX YY"),
    ("lofar_3c48.ms", "-scale 6asec", "IQUV", "XX YY"),
    ("lofar_3c48_dysco.ms", "-scale 6asec -data-column DATA", "IQUV", "YY"),
]


@pytest.mark.parametrize("weight", ["", "-weight briggs 0", "-weight natural"])
@pytest.mark.parametrize(("name", "pixels", "stokes", "correlations"), REAL)
def test_real_files_give_wscleans_images(
    shared, name, pixels, stokes, correlations, weight, tmp_path
):
    path = real_file(shared, name, tmp_path)
    for pol in [stokes, *correlations.split()]:
        options = f"-size 128 128 {pixels} {weight} -pol {pol} -make-psf"
        want = theirs(tmp_path / f"theirs-{pol}", options, path, UNFITTED)
        assert_same_images(
            ours(tmp_path / f"ours-{pol}", options, path), want, 1e-3, "alma" in name
        )


@pytest.mark.parametrize("options", ["-make-psf", "-niter 10 -mgain 0.8 -channels-out 2"])
def test_a_file_that_is_all_flagged_gives_blank_images(shared, options, tmp_path, capsys):
    path = real_file(shared, "meerkat_cdfs_allflagged.ms", tmp_path)
    got, want = (run(tmp_path / run.__name__, options, path) for run in (ours, theirs))
    assert "warning: nothing to image" in capsys.readouterr().err
    assert got.names == want.names
    for name in (name.removesuffix(".fits") for name in got.names):
        np.testing.assert_array_equal(got[name], np.nan_to_num(want[name]))


@pytest.mark.parametrize(
    "options",
    [
        "",
        "-no-dirty -channels-out 2",
        "-make-psf-only -channels-out 2 -pol IQ -intervals-out 2",
        "-niter 5 -no-dirty -save-source-list",
        "-niter 5 -channels-out 2 -intervals-out 2 -pol xx,yy",
        "-niter 5 -channels-out 3 -join-channels -fit-spectral-pol 2 -save-source-list -pol I",
        "-niter 5 -pol IQV",
    ],
)
def test_the_files_have_wscleans_names(files, options, tmp_path):
    got, want = (run(tmp_path / run.__name__, options, files["other"]) for run in (ours, theirs))
    assert got.names == want.names


def test_headers_have_wscleans_cards(files, tmp_path):
    options = (
        "-niter 50 -mgain 0.8 -gain 0.2 -threshold 0.01 -channels-out 2 -join-channels -negative "
        "-weight briggs 0.5 -interval 1 6 -channel-range 1 9 -no-update-model-required -pol IQ "
        "-join-polarizations"
    )
    got, want = (run(tmp_path / run.__name__, options, files["one"]) for run in (ours, theirs))
    # These describe the program, or its own gridder.
    own = {"ORIGIN", "HISTORY", "COMMENT", "WSCVERSI", "WSCVDATE", "WSCGKRNL", "WSCNWLAY"}
    own |= {"EXTEND", "BSCALE", "BZERO", "WSCMINOR", "WSCMAJOR"}
    for name in "0001-Q-image", "0000-I-model", "0001-psf", "MFS-I-image":
        header = got.header(name)
        for key, value in want.header(name).items():
            if key == "DATE-OBS":
                assert header[key].startswith(value)
            elif key == "BPA":  # of a beam that is nearly round
                assert header[key] == pytest.approx(value, abs=6), name
            elif key in ("BMAJ", "BMIN"):
                assert header[key] == pytest.approx(value, rel=0.03), (name, key)
            elif key not in own:
                expected = value if isinstance(value, str) else pytest.approx(value, rel=1e-4)
                assert header[key] == expected, (name, key)
    assert got.header("0000-I-image")["WSCMINOR"] == 50


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ("one", ""),
        ("one", "-pol Q"),
        ("one", "-pol IV -channels-out 2"),
        ("one", "-pol XX"),
        ("one", "-pol IQUV -shift 04h00m20s 40d10m00s"),
        ("one", "-channel-range 2 8 -channels-out 2 -interval 1 9 -intervals-out 2"),
        ("circular", "-pol IQUV"),
        ("fields", "-field 0,2"),
        ("one other", "-channels-out 3"),
    ],
)
def test_wscleans_models_predict_wscleans_column(files, names, options, tmp_path):
    sides = [
        [shutil.copytree(files[name], tmp_path / f"{name}{side}.ms") for name in names.split()]
        for side in range(2)
    ]
    theirs(tmp_path, f"-niter 30 {options}", sides[0])
    theirs(tmp_path, f"-predict {options}", sides[0])
    ours(tmp_path, f"-predict {options} {EXACT}", sides[1])
    for want, got in zip(*sides, strict=True):
        assert difference(column(got), column(want)) < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        "-niter 40 -mgain 0.8",
        "-niter 1000 -mgain 0.6 -nmiter 2 -gain 0.05",
        "-niter 1000 -threshold 0.3",
        "-niter 1000 -mgain 0.8 -threshold 0.1 -channels-out 4 -join-channels -fit-spectral-pol 2",
        "-niter 1000 -mgain 0.8 -threshold 0.1 -clean-border 15",
    ],
)
def test_clean_takes_wscleans_steps(files, options, tmp_path):
    options += " -no-update-model-required"
    got, want = (run(tmp_path / run.__name__, options, files["one"]) for run in (ours, theirs))
    name = "MFS-model" if "join" in options else "model"
    assert difference(got[name], want[name]) < 0.02
