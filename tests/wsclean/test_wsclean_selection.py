"""How `wsrs wsclean` divides channels, chooses time steps and shapes weights, beside WSClean."""

import shutil
from contextlib import closing

import numpy as np
import pytest

from clusters import client, cluster  # noqa: F401
from facet_files import make_scene
from file_reference import error_against_direct_sum, simulated_samples, tables
from simulated_files import PIXELS, open_table, simulate, write_measurement_set
from wsclean_runs import UNFITTED, column, difference, ours, theirs, words
from wsrs import imaging
from wsrs._cli import main
from wsrs._data.grids import weight_image_shape
from wsrs._data.samples import Detail
from wsrs._data.selection import select
from wsrs._data.stores import Storage
from wsrs._imaging.budget import Budget
from wsrs._imaging.executor import Executor
from wsrs._imaging.operator import BandOperator
from wsrs._imaging.sums import Kind
from wsrs._run.job import choose_pixels
from wsrs._run.plan import RunPlan
from wsrs._settings.imaging import imaging_settings
from wsrs._wsclean.uv_plane import uv_images

EXACT = "-wgridder-accuracy 1e-6"
GAPS, CUTS = "-gap-channel-division", "-channel-division-frequencies"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    simulations = {
        "one": simulate(bands=((140e6, 149e6, 10),), times=7),
        "other": simulate(bands=((155e6, 158e6, 4),), times=9, seed=2),
        "windows": simulate(bands=((160e6, 168e6, 5), (140e6, 142e6, 3), (180e6, 183e6, 4))),
        "fields": simulate(fields=(("a", 60, 40), ("b", 60, 40), ("c", 60.1, 40)), times=10),
    }
    return {k: write_measurement_set(folder / f"{k}.ms", each) for k, each in simulations.items()}


def assert_same_images(got, want):
    assert got.names == want.names
    for name in (name.removesuffix(".fits") for name in want.names if "image" not in name):
        assert difference(got[name], want[name]) < 1e-4, name
        own, expected = got.header(name), want.header(name)
        for key in "CRVAL3", "CDELT3":
            assert own[key] == pytest.approx(expected[key], rel=1e-9), (name, key)


@pytest.mark.parametrize(
    ("names", "base", "option"),
    [
        ("windows", "-channels-out 4", GAPS),
        ("windows", "-channels-out 2 -spws 0,1 -channel-range 1 7", GAPS),
        ("one other", "-channels-out 2", GAPS),
        ("one", "-channels-out 5", f"{CUTS} 143e6,146.5e6"),
        ("windows", f"-channels-out 4 {GAPS}", f"{CUTS} 163e6"),
        ("one", "-interval 1 6", "-even-timesteps"),
        ("one other", "-intervals-out 2", "-odd-timesteps"),
        ("fields", "-field 1", "-odd-timesteps"),
        ("one", "-size 50 70 -padding 1 -minuv-l 50", "-super-weight 8"),
        ("one", "-weight briggs 0 -weighting-rank-filter 1.2", "-super-weight 0.7"),
        ("one", "-weight natural", "-taper-edge 650"),
        ("one", "-scale 5amin -super-weight 3", "-taper-edge-tukey 250"),
        ("one", "-scale 5amin -size 48 80 -taper-edge 50", "-taper-edge-tukey 200"),
    ],
)
def test_an_option_changes_the_dirty_image_as_in_wsclean(files, names, base, option, tmp_path):
    paths, options = [files[name] for name in names.split()], f"-make-psf {base} {option}"
    got = ours(tmp_path / "ours", f"{options} {EXACT}", paths)
    without = ours(tmp_path / "without", base, paths)
    dirty = [name.removesuffix(".fits") for name in got.names if "dirty" in name]
    assert max(difference(without[name], got[name]) for name in dirty) > 1e-3
    assert_same_images(got, theirs(tmp_path / "theirs", options, paths, UNFITTED))


def test_a_prediction_has_the_same_bands_and_leaves_the_other_time_steps(files, tmp_path):
    sides = [shutil.copytree(files["windows"], tmp_path / f"{side}.ms") for side in range(2)]
    for path in sides:
        with open_table(path) as table:
            table.addcols(tables.makearrcoldesc("MODEL_DATA", 0j, 2, valuetype="complex"))
            table.putvarcol("MODEL_DATA", table.getvarcol("DATA"))
    options = f"-odd-timesteps -channels-out 3 {GAPS} {CUTS} 150e6"
    theirs(tmp_path, f"-niter 30 {options}", sides[0])
    theirs(tmp_path, f"-predict {options}", sides[0])
    ours(tmp_path, f"-predict {options} {EXACT}", sides[1])
    with open_table(sides[0]) as want, open_table(sides[1]) as got:
        for window in range(3):
            own, expected = (table.query(f"DATA_DESC_ID == {window}") for table in (got, want))
            model, data = own.getcol("MODEL_DATA"), own.getcol("DATA")
            is_even = np.unique(own.getcol("TIME"), return_inverse=True)[1] % 2 == 0
            np.testing.assert_array_equal((model == data).all(axis=(1, 2)), is_even)
            assert difference(model, expected.getcol("MODEL_DATA")) < 1e-4


def test_even_and_odd_steps_fill_a_new_column_between_them(files, tmp_path):
    halves, whole = (shutil.copytree(files["one"], tmp_path / f"{side}.ms") for side in range(2))
    ours(tmp_path, "-niter 20 -mgain 0.8 -even-timesteps", halves)
    assert column(halves).reshape(7, -1).any(axis=1).tolist() == [1, 0, 1, 0, 1, 0, 1]
    ours(tmp_path, "-predict -odd-timesteps", halves)
    ours(tmp_path, "-predict", whole)
    assert difference(column(halves), column(whole)) < 2e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"-channels-out 2 {CUTS} 143", "143 leaves a band with no channel; give frequencies in"),
        (f"-channels-out 2 {CUTS} 143e6,146e6", "makes 3 bands, and -channels-out is 2"),
        (f"-channels-out 4 {CUTS} 140.5e6", "leaves 1 of the channels for 2 of the 4 bands"),
        ("-odd-timesteps -interval 2 3", "have no row of the chosen field"),
        ("-spws 1,2", "in window 1; -spws can be 0"),
        ("-field 1,2", "choose one with -field: 0"),
    ],
)
def test_a_selection_that_cannot_be_made_is_refused(files, options, message, tmp_path, capsys):
    assert main(["wsclean", *words(tmp_path, options, files["one"])]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("names", "option", "message"),
    [
        ("windows", "-spws 1,5", "windows.ms has no data for field 0 in window 5"),
        ("one windows", "-spws 1", "one.ms has no data for field 0 in window 1"),
        ("fields", "-field 1,7", "fields.ms has no data for a field 7"),
        ("one fields", "-field 1", "one.ms has no data for a field 1"),
    ],
)
def test_absent_numbers_are_left_out(files, names, option, message, tmp_path, capsys):
    paths = [shutil.copytree(files[name], tmp_path / f"{name}.ms") for name in names.split()]
    got = ours(tmp_path / "got", f"-niter 5 -mgain 0.8 {option}", paths)
    assert f"{message}, so that is left out" in capsys.readouterr().err
    want = ours(tmp_path / "want", option.split(",")[0], paths[-1])
    assert difference(got["dirty"], want["dirty"]) < 1e-6
    keyword, numbers = option[1:].replace("spws", "spw").split()
    with pytest.raises(ValueError, match=message.removesuffix(numbers[-1])):
        imaging.image(paths, **PIXELS, **{keyword: numbers})


def test_the_log_names_a_field_that_is_rotated(files, tmp_path, capsys):
    ours(tmp_path, "-field all", files["fields"])
    lines = "".join(capsys.readouterr()).splitlines()
    (line,) = (line for line in lines if "turned to the first's centre" in line)
    assert "field 2 (c)" in line


def test_maxw_is_a_share_of_the_largest_w_that_each_band_would_grid(tmp_path):
    """WSClean 3.6 ignores the option, so this goes by its help."""
    simulation = simulate(bands=((100e6, 170e6, 8),))
    (window,) = simulation.windows
    window.weights[...] = window.weights[..., :1]
    flagged, cut = np.argsort(np.abs(simulation.uvw[:, 2]))[-2:]
    simulation.uvw[[flagged, cut]] = [[10, 10, 5000], [1000, 10, 3000]]
    window.flags[flagged] = True
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    options = f"-weight natural -channels-out 2 -maxuv-l 295 -size 256 256 {EXACT}"
    got, samples = ours(tmp_path, f"{options} -maxw 40", path), simulated_samples(simulation)
    # Cuts apply to the corners of the weights' cells.
    cell, (u, v, _) = 1 / (308 * np.radians(2 / 60)), samples.uvw.T
    lengths = np.hypot(np.floor(u * np.sign(v) / cell), np.floor(np.abs(v) / cell)) * cell
    for band in range(2):
        own = samples.where(((samples.freq > 135e6) == band) & (lengths <= 295))
        w, name = np.abs(own.uvw[:, 2]), f"{band:04d}-dirty"
        own = own.where(w <= 0.4 * w.max())
        assert 0.3 < len(own.freq) / len(w) < 0.9
        assert error_against_direct_sum(got[name], got.header(name), own, (60, 40)) < 1e-5


def test_maxw_of_100_or_more_keeps_everything(files, tmp_path):
    whole, more = (ours(tmp_path / n, f"-maxw {n}", files["one"]) for n in ("100", "250"))
    plain = ours(tmp_path / "plain", "", files["one"])
    np.testing.assert_array_equal([whole["dirty"], more["dirty"]], [plain["dirty"]] * 2)


@pytest.mark.parametrize("weight", ["natural", "uniform"])
def test_every_store_and_workers_and_facets_agree(weight, tmp_path, monkeypatch, client):  # noqa: F811
    scene = make_scene(tmp_path, "scalar")
    rules = {"max_w_percent": 50, "time_step_parity": 1, "channel_division_frequencies": (141e6,)}
    if weight == "uniform":
        rules |= {"super_weight": 2, "edge_lambda": 500, "edge_tukey_lambda": 300}

    def image(**more):
        options = PIXELS | {"weight": weight, "channels_out": 2, "epsilon": 1e-6} | more
        return imaging.image(scene.ms, conventions=imaging.WSCleanConventions(**rules), **options)

    held = image().data
    assert difference(image(scheduler=client.scheduler.address).data, held) < 1e-5
    for storage in Storage.SCRATCH, Storage.WEDGES, Storage.FILES:
        with monkeypatch.context() as patch:
            patch.setattr(RunPlan, "_storage", (storage, 1e9))
            assert difference(image().data, held) < 1e-5, storage
    scene.write_gains(np.ones_like(scene.gains))
    assert difference(image(**scene.files).data, held) < 1e-5


@pytest.mark.parametrize(
    ("option", "keywords", "rules"),
    [
        ("-weight natural -mf-weighting", {"weight": "natural"}, {"mf_weighting": True}),
        (
            "-weight briggs 0 -super-weight 1.7 -taper-edge-tukey 700",
            {"weight": "briggs", "robust": 0},
            {"super_weight": 1.7, "edge_tukey_lambda": 700},
        ),
    ],
)
def test_the_image_of_the_weights_is_wscleans(files, option, keywords, rules, tmp_path):
    options = f"-save-weights -size 48 80 -channels-out 2 -pol IQ {option}"
    want = theirs(tmp_path, options, files["one"])
    keywords = PIXELS | keywords | {"size": (48, 80), "channels_out": 2, "pol": "IQ"}
    settings = imaging_settings(keywords | {"conventions": imaging.WSCleanConventions(**rules)})
    selection, executor = select([files["one"]], settings), Executor()
    plan = RunPlan(selection, (80, 48), 2, 0, None, Budget.of(None), np.inf, None, 1)
    geometry, keys = choose_pixels(plan, executor)[0], selection.keys(0, [0, 1])
    work, shared = plan.workspace(executor, geometry), None
    work.keeps_weights = True
    stores = executor.read(selection, keys, geometry, Storage.MEMORY, plan.room)
    if settings.bands_share_weights:
        shared = work.weighting(selection, stores, keys, Detail.WEIGHTS)[0]
    operator = BandOperator(work, selection, stores, selection.keys(0, [1]), shared)
    with closing(operator.images([Kind.DIRTY])) as images:
        *_, last = images
    expected = want["weights" if shared else "0001-weights"]
    assert weight_image_shape((80, 48), settings) == expected.shape
    np.testing.assert_allclose(operator.weight_image(last.key), expected, rtol=1e-5)


def test_the_uv_images_are_wscleans(files, tmp_path):
    options = "-save-uv -size 50 80 -niter 20 -mgain 0.8 -no-update-model-required"
    want = theirs(tmp_path, options, files["one"])
    for stem, name in ("uv", "residual"), ("uvpsf", "psf"):
        got = uv_images(want[name].astype(np.float32), want.header(name)["WSCNORMF"])
        assert (
            difference(np.array(got), np.array([want[f"{stem}-real"], want[f"{stem}-imag"]])) < 1e-5
        )


@pytest.mark.parametrize("shape", [(5, 7), (6, 4), (1, 1)])
def test_the_uv_images_are_the_direct_transform(shape):
    pixels = np.random.default_rng(0).normal(size=shape)
    up, across = (np.outer(*[np.arange(n) - n // 2] * 2) / n for n in shape)
    want = np.exp(-2j * np.pi * up) @ pixels @ np.exp(2j * np.pi * across) * 3 * 2**0.5
    real, imaginary = uv_images(pixels, 3)
    assert difference(real + 1j * imaginary, want / pixels.size) < 1e-6
