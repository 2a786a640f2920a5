"""With `--memory` too small to hold the samples, streaming gives what holding them gives."""

import pickle
import re
import threading
import time
from contextlib import nullcontext
from functools import reduce
from operator import add

import numpy as np
import pytest
from astropy.io import fits

import runs
from fftw_hooks import execute_through
from file_reference import error_against_direct_sum, relative_error, simulated_samples
from fits_models import column, fringes, write_model
from simulated_files import SCALE, open_table, simulate, write_measurement_set, write_uvfits
from wsrs import _core, imaging
from wsrs._cli import main
from wsrs._data import stores
from wsrs._files import open_dataset
from wsrs._imaging import beam
from wsrs._imaging import executor as executor_module
from wsrs._imaging.executor import Executor
from wsrs._progress import listening
from wsrs._run import run as run_module
from wsrs._settings.units import parse_bytes

BANDS = ((140e6, 146e6, 4), (178e6, 166e6, 7))
PIXELS = {"size": (63, 56), "scale": SCALE}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """So that a small file is many batches."""
    monkeypatch.setattr(stores, "batch_samples", lambda *_: 1500)


@pytest.fixture(params=["scratch", "files"])
def source(request, monkeypatch):
    """Where passes after the first read from. A full disk leaves only the files."""
    if request.param == "files":
        monkeypatch.setattr(Executor, "free_disk", lambda *_: 0)
    return request.param


def stream_image(path, executor=None, **options):
    """Though the samples would fit."""
    with pytest.MonkeyPatch.context() as patch:
        runs.stream(patch)
        patch.setattr(run_module, "executor_for", lambda _: nullcontext(executor or Executor()))
        return imaging.image(path, **options)


@pytest.fixture(scope="module")
def simulation():
    simulation = simulate(bands=BANDS)
    simulation.antenna2[::9] = simulation.antenna1[::9]
    return simulation


@pytest.fixture(scope="module")
def path(simulation, tmp_path_factory):
    folder = tmp_path_factory.mktemp("budget")
    return write_measurement_set(folder / "obs.ms", simulation, interleaved=True)


def least_budget(function, *arguments, **options):
    with pytest.raises(MemoryError, match="--memory 1MB is too small") as refusal:
        function(*arguments, memory="1MB", **options)
    return re.search(r"give --memory (\S+) or more", str(refusal.value))[1]


def assert_same(streamed, held):
    assert "streamed" in str(streamed)
    assert "streamed" not in str(held)
    for found, expected in [(streamed.data, held.data), (streamed.psf, held.psf)]:
        if expected is not None:
            assert (np.isnan(found) == np.isnan(expected)).all()
            assert relative_error(np.nan_to_num(found), np.nan_to_num(expected)) < 1e-5
    assert streamed.noise == pytest.approx(held.noise, rel=1e-5, nan_ok=True)
    for key in ("CDELT1", "CRPIX1", "CRVAL3", "BMAJ", "BMIN"):
        assert streamed.header[key] == pytest.approx(held.header[key], rel=5e-3)
    assert re.search("samples .*", str(held))[0] in str(streamed)


@pytest.mark.filterwarnings("ignore:dropped .* Nyquist")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": "uniform", "psf": True, "pol": "IUV"},
        {"weight": "briggs", "robust": -0.5, "channels_out": 5, "spectral_index": -0.7},
        {"center": (60.5, 39.6), "psf": True, "taper": "8amin", "uv_range": (10, 300)},
        {"scale": "2.5deg", "uv_range": (0, 30), "epsilon": 1e-9, "channels": "1,3:"},
        {"scale": None},
    ],
    ids=str,
)
def test_the_budget_that_a_refusal_names_gives_the_same_image(path, options, source):
    options = PIXELS | options
    memory = least_budget(imaging.image, path, **options)
    assert_same(imaging.image(path, memory=memory, **options), imaging.image(path, **options))


def test_several_files_with_bad_values_and_wild_flagged_rows(tmp_path, source):
    simulation = simulate(flagged=0)
    simulation.windows[0].data[::5, 1, 0] = np.nan
    simulation.windows[0].flags[7], simulation.uvw[7, 2] = True, 1e12
    paths = [
        write(tmp_path / write.__name__, simulation)
        for write in (write_measurement_set, write_uvfits)
    ]
    options = PIXELS | {"weight": "uniform"}
    memory = least_budget(imaging.image, paths, **options)
    with pytest.warns(UserWarning, match="dropped 212 samples not finite"):
        assert_same(imaging.image(paths, memory=memory, **options), imaging.image(paths, **options))


@pytest.mark.parametrize(("memory", "count"), [("1GB", 2), ("40MB", 3), ("33MB", 4)])
def test_images_share_a_pass_only_when_there_is_room(path, memory, count, source):
    options = PIXELS | {"pol": "IQU", "weight": "uniform"}
    image = stream_image(path, memory=memory, psf=False, **options)
    if source == "scratch" and count > 2:
        assert re.search(r"in 1 pass over the data, with \S+ of scratch", str(image))
    else:
        assert f"in {count} passes" in str(image)
    assert_same(image, imaging.image(path, **options))


def test_an_image_whose_tiles_would_be_cramped_is_sorted_into_scratch(path):
    image = stream_image(path, memory="50MB", size=900, scale="10asec")
    assert "of scratch" in str(image)


def test_a_cramped_psf_has_a_pass_of_its_own(path, source):
    options = {"size": 600, "scale": "10asec", "weight": "briggs"}
    image = stream_image(path, memory="50MB", psf=True, **options)
    assert {"scratch": "in 1 pass", "files": "in 3 passes"}[source] in str(image)
    assert_same(image, imaging.image(path, psf=True, **options))


def test_progress_only_rises_and_covers_the_last_transforms(path, monkeypatch):
    # Progress is heard every 10 ms, however quick the machine.
    execute_through(monkeypatch, lambda: time.sleep(0.002))
    fractions = []
    with listening(lambda _, fraction: fractions.append(fraction)):
        stream_image(path, psf=True, pol="IV", **PIXELS)
    assert (np.diff(fractions) > -1e-9).all()
    assert len({fraction for fraction in fractions if 0.86 < fraction < 1}) > 4


def test_casacore_is_not_left_to_cache_whole_columns(tmp_path):
    path = write_measurement_set(tmp_path / "obs.ms", simulate())
    with open_table(path) as table:
        next(open_dataset(path)._chunks_of(table, None, samples=100))
        for name in ("DATA", "FLAG", "WEIGHT_SPECTRUM"):
            assert table.getdmprop(name)["MaxCacheSize"] == 2  # MiB; 0 is no limit


@pytest.mark.parametrize("memory", [None, "40MB"])
def test_passes_over_parts_of_the_rows_add_up(path, memory):
    class InParts(Executor):
        def read(self, selection, keys, *how):
            rows = selection.inputs[0].dataset.rows
            parts = [range(400), range(400, 401), range(401, rows), range(0)]
            return [stores.read_store(selection, [(0, rows)], keys, *how) for rows in parts]

        def derive(self, function, handle, *arguments):
            return [function(part, *arguments) for part in handle]

        def total(self, function, handle, *arguments):
            results = self.derive(function, handle, *arguments)
            return reduce(add, (pickle.loads(pickle.dumps(result)) for result in results))

    options = {"size": 48, "weight": "briggs", "channels_out": 2}
    assert_same(
        stream_image(path, InParts(), psf=True, memory=memory, **options),
        imaging.image(path, psf=True, **options),
    )


def test_the_default_follows_the_memory_available(path, simulation, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_core, "available_memory", lambda: 40.2e6)
    command = ["image", str(path), "--scale", SCALE, "-o", f"{tmp_path}/out.fits", "--size"]
    assert main([*command, "4096"]) == 1
    assert "needs at least 200MB of memory, and 32.2MB can be used" in capsys.readouterr().err
    assert main([*command, "64"]) == 0
    assert "streamed within 32.2MB, in 1 pass" in capsys.readouterr().out
    pixels, header = fits.getdata(tmp_path / "out.fits", header=True)
    samples = simulated_samples(simulation)
    assert error_against_direct_sum(pixels[0, 0], header, samples, (60, 40)) < 2e-5


def test_a_failure_in_the_reading_thread_is_reported(tmp_path):
    path = write_measurement_set(tmp_path / "obs.ms", simulate(flagged=1))
    with pytest.raises(ValueError, match="2,112 are flagged"):
        imaging.image(path, memory="32.05MB", **PIXELS)
    with open_table(path) as table:
        table.addrows(1)
        table.putcell("FLAG", table.nrows() - 1, np.zeros((4, 4), bool))
        table.putcell("WEIGHT", table.nrows() - 1, np.ones(4))
    with pytest.raises(ValueError, match="DATA has empty cells"):
        imaging.image(path, memory="32.05MB", **PIXELS)
    assert not any(thread.name.startswith("wsrs-read") for thread in threading.enumerate())


def test_a_streamed_prediction(tmp_path, simulation, monkeypatch, capsys):
    path = write_measurement_set(tmp_path / "obs.ms", simulation, interleaved=True)
    axis = {"CTYPE3": "FREQ", "CRVAL3": 150e6, "CDELT3": 42e6, "CRPIX3": 1, "CRVAL1": 61.0}
    model = write_model(tmp_path / "model.fits", [1, 3], **axis)
    memory = least_budget(imaging.predict, model, path)
    monkeypatch.setattr(executor_module, "ROW_BYTES", 20_000)  # as if the file were far larger
    monkeypatch.setattr(stores, "batch_samples", lambda *_: 400)
    assert main(["predict", str(model), str(path), "--memory", memory]) == 0
    assert f"streamed within {memory}" in capsys.readouterr().out
    for key, spectrum in enumerate([1, [3, 3, 3, 3, 1, 1, 1]]):
        expected = (fringes(model, simulation, key) * spectrum)[..., None] * [1, 0, 0, 1]
        assert relative_error(column(path, key=key), expected) < 2e-5


def test_a_sample_of_the_uv_points_gives_the_beam(tmp_path, monkeypatch):
    path = write_uvfits(tmp_path / "obs.uvfits", simulate(antennas=27, times=100))
    options = PIXELS | {"weight": "briggs"}
    whole = imaging.image(path, **options).header
    monkeypatch.setattr(beam, "_MOST_POINTS", 8000)
    sampled = imaging.image(path, **options).header
    for key in ("BMAJ", "BMIN"):
        assert sampled[key] != whole[key]
        assert sampled[key] == pytest.approx(whole[key], rel=0.02)
    # The same points are chosen however the rows are batched and ordered.
    from_scratch = stream_image(path, psf=False, memory="33MB", pol="IV", **options).header
    assert from_scratch["BMAJ"] == pytest.approx(sampled["BMAJ"], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "size"),
    [("8GB", 8e9), ("8g", 8e9), ("1.5 TB", 1.5e12), ("512MiB", 2**29), ("64kB", 64e3), (1e9, 1e9)],
)
def test_sizes(text, size):
    assert parse_bytes("memory", text) == size
