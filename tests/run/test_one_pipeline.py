"""One selection gives the same products whether it is held, streamed or on two workers."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import runs
from file_reference import error_against_direct_sum, relative_error, simulated_samples
from fits_models import column, contents, fringes, write_model
from model_columns import SIGNALLED
from simulated_files import (
    PIXELS,
    SCALE,
    SIZE,
    open_table,
    simulate,
    write_measurement_set,
    write_uvfits,
)
from wsrs import imaging
from wsrs._cli import main
from wsrs._run.plan import RunPlan
from wsrs.reconstruct._clean.minor_cycle import MinorCycle

psutil = pytest.importorskip("psutil")

FLAGS = ["--size", str(SIZE), "--scale", SCALE]
PRODUCTS = ("dirty", "psf", "model", "residual", "image")
#: The scan of each of the eight time stamps, which are 8/7 of an hour apart.
SCANS = np.array([1, 1, 2, 2, 2, 3, 4, 4])
BASELINES = 66


@pytest.fixture(scope="module")
def simulation():
    return simulate(bands=((140e6, 146e6, 4), (150e6, 156e6, 4)), noise=0.2, arm_length_m=800.0)


@pytest.fixture
def path(simulation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_measurement_set(tmp_path / "obs.ms", simulation, interleaved=True)
    with open_table(path) as table:
        table.putcol("SCAN_NUMBER", np.repeat(SCANS, 2 * BASELINES).astype(np.int32))
    return path


@pytest.fixture
def uvfits(simulation, tmp_path):
    path = write_uvfits(tmp_path / "obs.uvfits", simulation)
    starts = np.flatnonzero(np.diff(SCANS, prepend=0)) * BASELINES + 1
    index = np.array([(start,) for start in starts], [("START VIS", "i4")])
    fits.append(path, index, fits.Header({"EXTNAME": "AIPS NX"}), verify=False)
    return path


@pytest.fixture(scope="module")
def scheduler():
    from wsrs.distributed._connect import local_client

    with local_client(2) as client:
        yield client.scheduler.address


def stream(patch):
    """As if nothing fitted: small batches, and images that lie on disk."""
    runs.stream(patch, batch=500)
    patch.setattr(RunPlan, "pages_images", property(lambda plan: plan.solver is not None))


@pytest.fixture(params=["held", "streamed", "workers"])
def way(request, monkeypatch):
    """Keywords for one way to run."""
    if request.param == "streamed":
        stream(monkeypatch)
    return {"scheduler": request.getfixturevalue("scheduler")} if request.param == "workers" else {}


def at_stamps(simulation, stamps):
    """The samples of some time stamps."""
    others = ~np.isin(np.arange(len(simulation.uvw)) // BASELINES, stamps)
    return simulated_samples(replace(simulation, field=others.astype(int)))


@pytest.mark.parametrize("is_uvfits", [False, True])
@pytest.mark.parametrize(
    ("options", "intervals"),
    [
        ({"scan": "2,4"}, [[2, 3, 4, 6, 7]]),
        ({"time_range": ("1h", "210min")}, [[1, 2, 3]]),
        ({"time_range": ("2023-02-25T05:00:00", "inf"), "scan": "1:4"}, [[5]]),
        ({"intervals_out": 3}, [[0, 1], [2, 3, 4], [5, 6, 7]]),
        ({"intervals_out": 2, "scan": [1, 4]}, [[0, 1], [6, 7]]),
    ],
    ids=str,
)
def test_times_and_scans_select_the_right_rows(
    simulation, path, uvfits, is_uvfits, way, options, intervals
):
    images = imaging.image(uvfits if is_uvfits else path, **PIXELS, **options, **way)
    for image, stamps in zip(images if len(intervals) > 1 else [images], intervals, strict=True):
        samples = at_stamps(simulation, stamps)
        assert error_against_direct_sum(image.data[0, 0], image.header, samples, (60, 40)) < 2e-5
        assert image.header["MJD-OBS"] == pytest.approx(60000 + stamps[0] / 21, abs=1e-6)


def test_one_selection_gives_the_same_images_every_way(path, scheduler, monkeypatch):
    selection = PIXELS | {"pol": "IQ", "channels_out": 2, "channels": "1:", "scan": "2:"}
    selection |= {"weight": "briggs", "taper": "4amin", "uv_range": (10, 600), "epsilon": 1e-8}
    selection |= {"intervals_out": 2, "center": (60.2, 39.9), "spectral_index": -0.5}
    method = {"join_channels": True, "spectral_terms": 2, "auto_mask": 6, "threshold": "50mJy"}

    def run(**way):
        images = imaging.image(path, psf=True, **selection, **way)
        results = imaging.reconstruct(path, **selection, **method, **way)
        arrays = [array for each in images for array in (each.data, each.psf)]
        arrays += [getattr(r, n) for each in results for r in (each, each.mfs) for n in PRODUCTS]
        return arrays, f"{images[0]} {results[0]}"

    held, said = run()
    assert "streamed" not in said
    on_workers, said = run(scheduler=scheduler)
    assert said.count("held on 2 workers") == 2
    stream(monkeypatch)
    from_disk, said = run()
    assert said.count("streamed") == 2
    for expected, *others in zip(held, on_workers, from_disk, strict=True):
        assert np.abs(expected).max() > 0.01
        np.testing.assert_allclose(others, [expected] * 2, atol=1e-5)


def test_workers_resample_and_subtract_the_continuum_alike(path, scheduler):
    cube = PIXELS | {"frame": "LSRK", "plane_width": "3MHz", "rest_frequency": "HI", "spw": 1}
    cube |= {"continuum_channels": "0:4", "continuum_terms": 1, "scan": "2:"}
    here, there = (imaging.image(path, scheduler=s, **cube).data for s in (None, scheduler))
    assert np.abs(here).max() > 0.01
    np.testing.assert_allclose(there, here, atol=1e-5)


@pytest.mark.parametrize(
    "selection",
    [
        {},
        {"pol": "IQUV", "channels_out": 3, "spectral_index": -0.7, "weight": "uniform"},
        {"pol": "XX", "intervals_out": 2, "channels": "0,2", "center": (60.3, 39.8), "scan": "2:"},
    ],
    ids=str,
)
def test_the_data_minus_the_model_column_give_the_residual(path, way, selection):
    before, options = contents(path), PIXELS | selection | way
    results = imaging.reconstruct(path, model_column="MODEL", threshold="0.1Jy", **options)
    images = imaging.image(path, subtract="MODEL", **options)
    for result, image in zip(np.ravel(results), np.ravel(images), strict=True):
        assert np.abs(result.residual).max() < np.abs(result.dirty).max() / 10
        assert relative_error(image.data, result.residual) < 1e-3
    assert {name: contents(path)[name] for name in before} == before


def test_rows_that_are_not_selected_keep_their_model(path, simulation, way):
    imaging.predict(model := write_model(path.with_name("model.fits")), path, **way)
    old = column(path)
    assert relative_error(old[..., 0], fringes(model, simulation)) < 2e-5
    options = PIXELS | way | {"model_column": "MODEL_DATA", "scan": 2}
    with pytest.raises(FileExistsError, match="--overwrite"):
        imaging.reconstruct(path, **options)
    imaging.reconstruct(path, overwrite=True, **options)
    is_chosen = np.repeat(SCANS, BASELINES) == 2
    np.testing.assert_array_equal(column(path)[~is_chosen], old[~is_chosen])
    assert relative_error(column(path)[is_chosen], column(path, "DATA")[is_chosen]) < 0.4


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_kill_leaves_the_old_model_column_and_no_scratch(path, tmp_path, number):
    imaging.predict(write_model(tmp_path / "model.fits"), path)
    before, scratch = contents(path), tmp_path / "scratch"
    scratch.mkdir()
    options = ["-o", "out", *FLAGS, "--model-column", "MODEL_DATA", "--overwrite", "-q"]
    arguments = ["putcol", f"{number:d}", "reconstruct", path, *options, "--temp-dir", scratch]
    code = "from wsrs._run.plan import RunPlan as P; P.holds_samples = False" + SIGNALLED
    result = subprocess.run([sys.executable, "-c", code, *arguments])
    assert result.returncode in (-number, 128 + number)
    assert {name: contents(path)[name] for name in before} == before
    assert not list(scratch.iterdir())
    assert fits.getdata("out-model.fits").sum() > 5


def test_scratch_lies_in_the_chosen_folder_and_is_closed_afterwards(path, tmp_path, monkeypatch):
    process, seen, run = psutil.Process(), [], MinorCycle.run

    def open_here():
        links = (f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd"))
        return sum(str(scratch) in os.path.realpath(link) for link in links)

    stream(monkeypatch)
    monkeypatch.setattr(MinorCycle, "run", lambda *given: seen.append(open_here()) or run(*given))
    (scratch := tmp_path / "elsewhere").mkdir()
    children = process.children()
    assert main(["reconstruct", str(path), "-o", "out", *FLAGS, "--temp-dir", str(scratch)]) == 0
    assert min(seen) > 2
    assert (open_here(), process.children()) == (0, children)


def test_the_least_budget_that_reconstruct_names_is_enough(path):
    options = {"size": 512, "scale": "15asec", "threshold": 0.1}
    with pytest.raises(MemoryError, match=r"--method clean on 512 x 512") as refusal:
        imaging.reconstruct(path, memory="20MB", **options)
    least = str(refusal.value).split("give --memory ")[1].split()[0]
    small, large = (imaging.reconstruct(path, memory=size, **options) for size in (least, None))
    assert "streamed" in str(small)
    np.testing.assert_allclose(small.image, large.image, atol=0.02)


def test_intervals_are_written_under_their_numbers(path, tmp_path):
    options = [str(path), *FLAGS, "--intervals-out", "2", "-q"]
    assert main(["image", *options, "-o", "sky.fits", "--psf", "psf.fits"]) == 0
    assert main(["reconstruct", *options, "-o", "out"]) == 0
    for n in range(2):
        for ours, theirs in ("sky", "dirty"), ("psf", "psf"):
            found = fits.getdata(f"out-t000{n}-{theirs}.fits")
            np.testing.assert_allclose(found, fits.getdata(f"{ours}-t000{n}.fits"), atol=1e-4)
    assert len(list(tmp_path.glob("*.fits"))) == 14


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scan 9", "has no scan 9; --scan can be 1,2,3,4"),
        ("--time-range 20h 30h", "selects nothing"),
        ("--time-range 2h 1h", "give the start first"),
        ("--time-range noon inf", "--time-range noon"),
        ("--intervals-out 9", "more than the 8 time stamps"),
        ("--subtract MODEL_DATA", "MODEL_DATA"),
        ("--temp-dir absent", "--temp-dir"),
        ("--model-column DATA --overwrite", "that is imaged"),
    ],
)
def test_a_bad_selection_gets_one_line_and_no_output(path, options, message, capsys, tmp_path):
    assert main(["reconstruct", str(path), "-o", "out", *FLAGS, *options.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert list(tmp_path.iterdir()) == [path]


def test_uvfits_has_no_model_column(uvfits):
    with pytest.raises(ValueError, match="convert it to a Measurement Set"):
        imaging.reconstruct(uvfits, model_column="MODEL_DATA")
