"""A stopped or killed run keeps what it finished, and goes on to the same images."""

import logging
import os
import pickle
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import runs
from fits_models import column
from simulated_files import SCALE, open_table, simulate, write_measurement_set
from wsrs import imaging
from wsrs._cli import main
from wsrs._operator.psf_layers import PsfLayers
from wsrs._progress import logging_to
from wsrs._run import collector, run

PIXELS = f"--size 48 --scale {SCALE} --threads 1"
IMAGE = f"image ../obs.ms -o out.fits --psf psf.fits {PIXELS} --channels-out 4 --pol IV"
RECONSTRUCT = f"reconstruct ../obs.ms -o out {PIXELS} --major-gain 0.5"
WSCLEAN = (
    f"wsclean -size 48 48 -scale {SCALE} -j 1 -niter 500 -mgain 0.5 -auto-threshold 5 ../obs.ms"
)
NO_COLUMN = "-no-update-model-required"


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    simulation = simulate(bands=((140e6, 160e6, 8),), noise=0.2, arm_length_m=800.0)
    return write_measurement_set(tmp_path_factory.mktemp("resume") / "obs.ms", simulation)


@pytest.fixture(autouse=True)
def enter(observed, tmp_path, monkeypatch):
    """Goes to a new folder beside the set."""
    shutil.copytree(observed, tmp_path / "obs.ms")

    def enter(name):
        (tmp_path / name).mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / name)

    enter("broken")
    return enter


@contextmanager
def signalled(cue, nth=1, number=signal.SIGINT):
    """At the `nth` line of the log that begins with `cue`."""
    seen = count(1)

    class Watcher(logging.Handler):
        def emit(self, record):
            if (
                any(line.startswith(cue) for line in record.getMessage().split("\n"))
                and next(seen) == nth
            ):
                signal.raise_signal(number)

    with logging_to(Watcher()):
        yield


def stop(line, *cue, number=signal.SIGINT):
    with signalled(*cue, number=number):
        assert main(line.split()) == 128 + number


def resumed(line):
    return f"{line} {'-' if line.startswith('wsclean') else '--'}resume".split()


def killed_at(nth, line):
    """Whether it was killed, just before its `nth` file would have appeared."""
    if not (child := os.fork()):
        calls, replace = count(1), os.replace
        os.replace = lambda *given: (
            os.kill(os.getpid(), 9) if next(calls) == nth else replace(*given)
        )
        try:
            os._exit(main(resumed(line)))
        finally:
            os._exit(2)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -9)
    return bool(status)


def has_column():
    with open_table(Path("../obs.ms")) as table:
        return "MODEL_DATA" in table.colnames()


def outputs():
    """Every file's contents, but for the command line that a header records."""
    found = {}
    for path in sorted(Path().iterdir()):
        if path.suffix != ".fits":
            found[path.name] = path.is_file() and path.read_bytes()
            continue
        with fits.open(path, memmap=False) as units:
            cards = {k: v for k, v in units[0].header.items() if k not in ("HISTORY", "")}
            found[path.name] = cards, [unit.data.tobytes() for unit in units]
    return found


def assert_as_unbroken(line, enter):
    found = outputs()
    enter("unbroken")
    assert main(line.split()) == 0
    expected = outputs()
    assert list(found) == list(expected)
    assert [name for name in expected if found[name] != expected[name]] == []


@pytest.mark.parametrize(
    ("line", "cue", "nth"),
    [
        (IMAGE, "group", 3),
        (f"{IMAGE} --intervals-out 2 --weight briggs", "group", 6),
        (f"{RECONSTRUCT} --channels-out 3 --pol IQ --intervals-out 2", "cycle 2", 9),
        (f"{RECONSTRUCT} --multiscale --auto-mask 6 --local-rms --source-list", "cycle 4", 1),
        (
            f"{RECONSTRUCT} --channels-out 4 --join-channels --spectral-terms 2 --pol IQ",
            "cycle 1",
            2,
        ),
        (f"{RECONSTRUCT} --non-negative --png out.png", "cycle 0", 1),
        (f"reconstruct ../obs.ms -o out {PIXELS} --method maxent", "cycle 2", 1),
        (f"reconstruct ../obs.ms -o out {PIXELS} --method maxent --noise weights", "cycle 6", 1),
        (f"{WSCLEAN} {NO_COLUMN} -channels-out 3 -mf-weighting -pol IQ", "cycle 2", 4),
        (f"{WSCLEAN} {NO_COLUMN} -channels-out 2 -join-channels -intervals-out 2", "cycle 3", 2),
    ],
)
def test_a_stopped_run_goes_on_to_the_same_bits(line, cue, nth, enter, capsys):
    stop(line, cue, nth)
    before = capsys.readouterr().out
    assert main(resumed(line)) == 0
    after = capsys.readouterr().out
    assert_as_unbroken(line, enter)
    whole = capsys.readouterr().out
    # Only the group or the cycle that was in hand is told of twice.
    for word in "\ngroup ", "\ncycle ", "\ndone ":
        assert 0 <= before.count(word) + after.count(word) - whole.count(word) <= 1


@pytest.mark.parametrize("is_streamed", [False, True])
def test_so_does_one_with_a_hessian(is_streamed, enter, monkeypatch, capsys):
    monkeypatch.setattr(PsfLayers, "calls_to_repay", lambda *_: 2)
    if is_streamed:
        runs.stream(monkeypatch)
    stop(RECONSTRUCT, "cycle 3")
    assert "hessian" in capsys.readouterr().out
    assert main(resumed(RECONSTRUCT)) == 0
    assert_as_unbroken(RECONSTRUCT, enter)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "line",
    [
        f"{RECONSTRUCT} --channels-out 2 --intervals-out 2 --max-cycles 2 -q",
        f"{WSCLEAN} {NO_COLUMN} -channels-out 2 -nmiter 2 -quiet",
    ],
)
def test_sigkill_again_and_again_loses_nothing(line, enter):
    """Each run gets a few files further, so the kills fall on every kind of step."""
    kills = next(number for number in range(200) if not killed_at(5 + number % 9, line))
    assert kills > 3
    for stray in Path().glob(".wsrs-*") if line.startswith("reconstruct") else ():
        stray.unlink()  # a cube has such a name for a moment, as it leaves the journal
    assert_as_unbroken(line, enter)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("line", [RECONSTRUCT, WSCLEAN])
def test_a_batch_systems_signals_keep_the_last_cycle(line, number, enter, capsys):
    stop(line, "cycle 2", number=number)
    assert f"stopped by {number.name}" in capsys.readouterr().err
    (found,) = (fits.getdata(path) for path in Path().glob("*-model.fits"))
    assert not has_column()
    enter("short")
    assert main(f"{line} {'-nmiter' if line == WSCLEAN else '--max-cycles'} 2".split()) == 0
    np.testing.assert_array_equal(found, fits.getdata(*Path().glob("*-model.fits")))


def test_a_job_under_nohup_outlives_its_terminal():
    usual = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with signalled("cycle 1", number=signal.SIGHUP):
            assert main(RECONSTRUCT.split()) == 0
    finally:
        signal.signal(signal.SIGHUP, usual)


def test_a_job_outlives_the_reader_of_its_log():
    command = [sys.executable, "-m", "wsrs", *RECONSTRUCT.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline().startswith(b"wsrs ")
        job.stdout.close()
    assert (job.returncode, len(os.listdir())) == (0, 5)


def test_an_unfinished_dirty_cube_never_has_its_name(capsys):
    stop(IMAGE, "group", 3)
    assert os.listdir() == ["out.fits.unfinished"]
    assert "--resume goes on from here" in capsys.readouterr().err


def test_wscleans_files_appear_one_by_one():
    stop(f"{WSCLEAN} -channels-out 3", "group", 2)
    kinds = {band: sorted(p.stem[13:] for p in Path().glob(f"*-000{band}-*")) for band in range(3)}
    assert kinds == {0: ["dirty", "image", "model", "psf", "residual"], 1: ["dirty", "psf"], 2: []}


def test_a_stopped_cube_is_blank_where_it_is_not_made():
    stop(f"{RECONSTRUCT} --channels-out 3", "cycle 1", 2)
    for name in "dirty", "model", "image":
        assert np.isnan(fits.getdata(f"out-{name}.fits")).any(axis=(0, 2, 3)).tolist() == [0, 0, 1]


def test_a_cube_that_would_take_long_to_blank_stays_a_draft(enter, monkeypatch):
    monkeypatch.setattr(collector, "_MOST_BLANK_BYTES", 1000)
    stop(line := f"{RECONSTRUCT} --channels-out 3", "cycle 1", 2)
    assert os.listdir() == ["out.unfinished"]
    assert main(resumed(line)) == 0
    assert_as_unbroken(line, enter)


@pytest.mark.parametrize(
    ("first", "more"),
    [
        (f"{WSCLEAN} {NO_COLUMN} -channels-out 3 -nmiter 1", "-nmiter 3 -continue"),
        (
            f"{RECONSTRUCT} --channels-out 3 --max-cycles 1",
            "--max-cycles 3 --overwrite --initial-model out-model.fits",
        ),
    ],
)
def test_a_model_that_is_written_over_its_start_is_counted_once(first, more, enter):
    assert main(first.split()) == 0
    shutil.copytree(".", "../unbroken")
    stop(f"{first} {more}", "cycle 2", 2)
    assert main(resumed(f"{first} {more}")) == 0
    assert_as_unbroken(f"{first} {more}", enter)


def test_only_the_column_is_left_to_write(enter, monkeypatch, capsys):
    line = f"{RECONSTRUCT} --model-column MODEL_DATA --intervals-out 2"
    stop(line, "peak", 2)
    assert not has_column()
    capsys.readouterr()
    assert main(resumed(line)) == 0
    assert "cycle" not in capsys.readouterr().out
    found = column("../obs.ms")
    assert_as_unbroken(f"{line} --overwrite", enter)
    np.testing.assert_array_equal(found, column("../obs.ms"))


@pytest.mark.parametrize(
    ("line", "change", "message"),
    [
        (RECONSTRUCT, "--gain 0.2", "--gain is 0.2, and was 0.1"),
        (RECONSTRUCT, "--multiscale", "--multiscale is given, and was not given"),
        (IMAGE, "--size 40", "--size is 40, and was 48"),
        (WSCLEAN, "-minuv-l 5", "-minuv-l is 5, and was not given"),
        (WSCLEAN, "../obs.ms", "the list of inputs is obs.ms, obs.ms, and was obs.ms"),
        (IMAGE, "DATA", "DATA of obs.ms has changed"),
        (RECONSTRUCT, "FLAG", "of obs.ms has changed"),
        (f"{RECONSTRUCT} --mask ../mask.fits", "mask", "mask.fits has changed"),
    ],
)
def test_a_difference_is_named_and_nothing_is_lost(line, change, message, capsys):
    fits.writeto("../mask.fits", np.ones((48, 48)))
    stop(line, *(("group", 2) if line == IMAGE else ("cycle 1",)))
    if change == "mask":
        fits.writeto("../mask.fits", np.eye(48), overwrite=True)
    elif change.isupper():
        with open_table(Path("../obs.ms")) as table:
            table.putcell(change, 0, table.getcell(change, 1))
    else:
        line += f" {change}"
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    capsys.readouterr()
    assert main(resumed(line)) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert message in said
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


def test_other_resources_and_a_spelled_out_default_are_no_difference():
    stop(RECONSTRUCT, "cycle 1")
    assert main(resumed(f"{RECONSTRUCT} --threads 2 --memory 1GB --gain 0.1 -q")) == 0


def test_pixels_that_a_crash_has_lost_are_made_again(enter, capsys):
    stop(IMAGE, "group", 4)
    with open("out.fits.unfinished/0-dirty.draft", "r+b") as draft:
        draft.seek(20_000)
        draft.write(bytes(100))
    Path("out.fits.unfinished/done_0_2_0.entry").write_bytes(b"")
    assert main(resumed(IMAGE)) == 0
    said = capsys.readouterr()
    assert "plane 1: the stopped run's pixels are lost" in said.err
    assert "1 of 4 groups are finished" in said.out
    assert_as_unbroken(IMAGE, enter)


def test_a_finished_interval_whose_record_is_lost_is_made_again(enter):
    stop(line := f"{IMAGE} --intervals-out 2", "group", 6)
    Path("out.fits.unfinished/done_0_2_0.entry").unlink()
    assert main(resumed(line)) == 0
    assert_as_unbroken(line, enter)


def test_a_model_is_never_added_to_its_column_twice(monkeypatch, capsys):
    def then_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    assert main(f"{WSCLEAN} -nmiter 1".split()) == 0
    write, line = run.write_run_column, f"{WSCLEAN} -subtract-model"
    monkeypatch.setattr(run, "write_run_column", then_stop)
    assert main(line.split()) == 130
    assert main(resumed(line)) == 1
    assert "MODEL_DATA of obs.ms has changed" in capsys.readouterr().err


def test_a_journal_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    stop(IMAGE, "group", 2)
    Path("out.fits.unfinished/done_0_0_0.entry").write_bytes(pickle.dumps(Trap()))
    assert main(resumed(IMAGE)) == 0
    assert not (tmp_path / "sprung").exists()


def test_with_nothing_to_go_on_from_it_begins_but_replaces_nothing(capsys):
    assert main(resumed(IMAGE)) == 0
    assert "nothing for --resume to go on from" in capsys.readouterr().out
    assert main(resumed(IMAGE)) == 1
    assert "out.fits exists" in capsys.readouterr().err


def test_without_resume_it_begins_afresh(enter, capsys):
    stop(f"{IMAGE} --weight uniform", "group", 3)
    assert main(IMAGE.split()) == 0
    assert "beginning afresh" in capsys.readouterr().out
    assert_as_unbroken(IMAGE, enter)


def test_a_run_that_is_refused_leaves_the_stopped_one(capsys):
    stop(IMAGE, "group", 3)
    assert main(f"{IMAGE} --memory 1MB".split()) == 1
    assert main(resumed(IMAGE)) == 0
    assert "2 of 4 groups are finished" in capsys.readouterr().out


def test_a_second_run_on_the_same_outputs_is_refused(capsys):
    class Rival(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("cycle 1"):
                statuses.append(main(resumed(RECONSTRUCT)))

    statuses = []
    with logging_to(Rival()):
        assert main(RECONSTRUCT.split()) == 0
    assert statuses == [1]
    assert "another run of wsrs" in capsys.readouterr().err


def test_python_resumes_and_returns_every_plane():
    options = {"size": 48, "scale": SCALE, "channels_out": 3, "major_gain": 0.5}
    with pytest.raises(KeyboardInterrupt), signalled("cycle 2", 2):
        imaging.reconstruct("../obs.ms", output="out", **options)
    found = imaging.reconstruct("../obs.ms", output="out", resume=True, **options)
    expected = imaging.reconstruct("../obs.ms", **options)
    for name in "dirty", "psf", "model", "residual", "image":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    assert (found.header, str(found)) == (expected.header, str(expected))


def test_files_and_models_may_come_from_generators():
    pixels = {"size": 48, "scale": SCALE}
    imaging.reconstruct("../obs.ms", output="first", **pixels)
    expected = imaging.reconstruct("../obs.ms", initial_model="first-model.fits", **pixels)
    files, models = Path("..").glob("obs.ms"), Path().glob("first-model.fits")
    found = imaging.reconstruct(files, initial_model=models, output="second", **pixels)
    assert np.array_equal(found.model, expected.model)
    with pytest.raises(ValueError, match="initial-model names no files"):
        imaging.reconstruct("../obs.ms", initial_model=Path().glob("absent*"), **pixels)
