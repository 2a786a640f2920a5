"""A Measurement Set as a kill or a full disk would leave it, at every step of writing a column."""

import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import nullcontext

import pytest
from casacore import tables

import column_trials
from model_columns import (
    FLUX,
    SIGNALLED,
    STORES,
    another_program,
    contents,
    is_same,
    observation,
    point_model,
    predicted,
    strays,
)
from simulated_files import PIXELS, open_table
from wsrs import imaging
from wsrs._cli import main
from wsrs._files.ms import column_writer, shadow

# For a longer search, set WSRS_TRIALS.
TRIALS = int(os.environ.get("WSRS_TRIALS", 30))
pytestmark = pytest.mark.filterwarnings("ignore:the replaced column")


@pytest.fixture
def model(tmp_path):
    return point_model(tmp_path / "model.fits")


def predict(model, path, field="all"):
    imaging.predict(model, path, field=field, overwrite=True)


def disk_with(monkeypatch, free):
    usage = shutil.disk_usage(".")._replace(free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)


def image_warnings(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        imaging.image(path, field=0, **PIXELS, **options)
    return "\n".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("store", "parts"),
    [
        *((store, 1) for store in ("absent", "tiled", "shared", "half written", "other shape")),
        *((store, 2) for store in ("absent", "tiled", "other fixed shape")),
    ],
)
def test_every_step_shows_all_the_old_column_or_all_the_new(
    tmp_path, monkeypatch, model, store, parts
):
    path, states = observation(tmp_path / "live", store, parts), []
    others, old = contents(path)
    new = predicted(path, old, 0)

    def keeping_state(function):
        def step(*args, **kwargs):
            result = function(*args, **kwargs)
            states.append(tmp_path / str(len(states)) / path.name)
            subprocess.run(["cp", "-RP", path.parent, states[-1].parent], check=True)
            return result

        return step

    with monkeypatch.context() as patch:
        for owner, name in (os, "replace"), (os, "pwrite"), (column_writer.Cells, "put"):
            patch.setattr(owner, name, keeping_state(getattr(owner, name)))
        predict(model, path, 0)

    seen = [contents(state) for state in states]
    assert all(each == others for each, _ in seen)
    turn = [is_same(column, new) for _, column in seen].index(True)
    assert 0 < turn < len(seen) - 1
    assert all(is_same(column, old if n < turn else new) for n, (_, column) in enumerate(seen))
    for state in states:
        with tables.table(str(state), ack=False, lockoptions="user") as table:
            table.lock()  # as dask-ms does
        predict(model, state, 0)
        assert is_same(contents(state)[1], new)
        assert strays(state.parent) == []


@pytest.mark.parametrize("store", STORES)
def test_casacore_changes_no_file_that_readers_use(tmp_path, monkeypatch, model, store):
    """So a kill within one of its calls can do no harm."""
    path = observation(tmp_path / "live", store)
    before = {file: file.read_bytes() for file in path.glob("table.*")}
    monkeypatch.setattr(shadow.Shadows, "commit", lambda *_: True)
    predict(model, path)
    assert {file: file.read_bytes() for file in path.glob("table.*")} == before


@pytest.mark.parametrize("store", ["absent", "tiled", "half written", "other shape"])
def test_in_place_it_empties_no_header(tmp_path, model, store):
    path = observation(tmp_path / "live", store)
    headers = [
        path / "table.dat",
        *(tiles.with_name(tiles.name[:-5]) for tiles in path.glob("*_TSM1")),
    ]
    with another_program(path):
        for number, file in enumerate(headers):
            os.utime(file, ns=(0, 0))
            (tmp_path / f"kept{number}").hardlink_to(file)
        predict(model, path)
        assert {file.stat().st_mtime_ns for file in tmp_path.glob("kept*")} == {0}
    assert (contents(path)[1] == FLUX).all()


def test_a_lock_file_that_missed_a_change_of_columns_is_mended(tmp_path, model):
    """Any casacore program leaves one, if it is killed at that moment."""
    path = observation(tmp_path / "live", "absent")
    before = (path / "table.lock").read_bytes()
    predict(model, path, 0)
    (path / "table.lock").write_bytes(before)
    predict(model, path, 1)
    with tables.table(str(path), ack=False, lockoptions="user") as table:
        table.lock()
    assert (contents(path)[1] == FLUX).all()


def test_the_lock_file_and_the_permissions_stay(tmp_path, model):
    path = observation(tmp_path / "live")
    for file in path.glob("table.*"):
        file.chmod(0o662)
    lock, names = (path / "table.lock").stat(), set(path.iterdir())
    predict(model, path)
    assert os.path.samestat((path / "table.lock").stat(), lock)
    assert set(path.iterdir()) == names
    assert {file.stat().st_mode & 0o777 for file in path.glob("table.*")} == {0o662}


@pytest.mark.parametrize("lacking", ["link", "symlink"])
@pytest.mark.parametrize("store", ["absent", "tiled", "other shape"])
def test_a_file_system_without_links(tmp_path, monkeypatch, model, lacking, store):
    path = observation(tmp_path / "live", store)
    others, old = contents(path)

    def refuse(*args, **kwargs):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, lacking, refuse)
    predict(model, path, 1)
    assert contents(path)[0] == others
    assert is_same(contents(path)[1], predicted(path, old, 1))
    assert strays(path) == []


def cut_short(model, path, number, *options):
    arguments = ["predict", model, path, "--overwrite", "--field", "0", *options]
    done = subprocess.run([sys.executable, "-c", SIGNALLED, "putcol", f"{number:d}", *arguments])
    assert done.returncode in (-number, 128 + number)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_signal_leaves_a_set_that_is_alone_as_it_was(tmp_path, model, number):
    path = observation(tmp_path / "live")
    others, _ = contents(path)
    cut_short(model, path, number, "--column", "DATA")
    assert contents(path)[0] == others
    assert strays(path) == ["WSRS_UNFINISHED"] * (number == signal.SIGKILL)
    assert "did not finish" not in image_warnings(path)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_column_that_is_cut_short_in_place_is_named_until_it_is_whole(
    tmp_path, model, number, capsys
):
    path = observation(tmp_path / "live")
    with another_program(path):
        cut_short(model, path, number)
    with open_table(path) as table:
        table.query("ANTENNA1 < 5", name=str(some := tmp_path / "some.ms")).close()
    assert "did not finish" not in image_warnings(path)
    for each, options in (path, {"column": "MODEL_DATA"}), (some, {"subtract": "MODEL_DATA"}):
        assert "MODEL_DATA may hold part of a model" in image_warnings(each, **options)
    assert main(["info", str(path)]) == 0
    assert "MODEL_DATA may hold part of a model" in capsys.readouterr().out

    for each, field in (path, 1), (some, "all"):
        predict(model, each, field)
        assert "did not finish" in image_warnings(path, column="MODEL_DATA")
    predict(model, path, 0 if number == signal.SIGKILL else "all")
    assert "did not finish" not in image_warnings(path, column="MODEL_DATA")


@pytest.mark.parametrize("store", ["tiled", "shared", "other shape"])
def test_disk_for_one_column_is_enough(tmp_path, monkeypatch, model, store):
    path = observation(tmp_path / "live", store, times=200)
    size, free = 4 * 4 * 8 * 66 * 200, 900_000
    used, most = [], sum(file.stat().st_size for file in path.glob("table.*")) + free

    def usage(_):
        files = {(s := file.stat()).st_ino: s.st_size for file in path.rglob("table.f*")}
        own = {s.st_ino for s in map(os.stat, path.glob("[A-V]*/table.f*"))}
        used.append(sum(size for inode, size in files.items() if inode not in own))
        return real._replace(free=most - used[-1])

    real, put = shutil.disk_usage(path), column_writer.Cells.put
    monkeypatch.setattr(shutil, "disk_usage", usage)
    monkeypatch.setattr(column_writer.Cells, "put", lambda *args: (put(*args), usage(path)))
    predict(model, path)
    assert free < size
    assert max(used) <= most
    assert (contents(path)[1] == FLUX).all()
    assert strays(path) == []


def test_the_disk_that_a_killed_run_took_is_used_again(tmp_path, monkeypatch, model):
    path = observation(tmp_path / "live", "absent")
    (left := path / "WSRS_UNFINISHED/new/0").mkdir(parents=True)
    (left / "table.f9_TSM1").write_bytes(bytes(10**6))
    real = shutil.disk_usage(path)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: real._replace(free=10**6 * (not left.exists()))
    )
    predict(model, path)
    assert (contents(path)[1] == FLUX).all()


@pytest.mark.parametrize("front", ["wsclean", "reconstruct"])
@pytest.mark.parametrize(
    ("obstacle", "said"),
    [("disk", "MB free; make room"), ("limit", "ulimit -f"), ("permission", "is read-only")],
)
def test_an_obstacle_is_found_before_the_clean(
    tmp_path, monkeypatch, capsys, front, obstacle, said
):
    path = observation(tmp_path / "live", "half written")
    if obstacle == "disk":
        disk_with(monkeypatch, 200_000)
    elif obstacle == "limit":
        monkeypatch.setattr(resource, "getrlimit", lambda _: (1000, 1000))
    else:  # the superuser can write anything
        monkeypatch.setattr(os, "access", lambda file, _: "_TSM" not in str(file))
    words = {
        "wsclean": f"-name {tmp_path}/out -size 32 32 -scale 2amin -niter 9 -mgain 0.8",
        "reconstruct": f"-o {tmp_path}/out --field 0 --model-column MODEL_DATA --overwrite",
    }
    assert main([front, *words[front].split(), str(path)]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert said in printed.err


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_write_that_fails_within_casacore_is_one_line(tmp_path, model, is_shared):
    """As with a quota, which no check can see."""
    path = observation(tmp_path / "live", "absent", times=200)
    others, _ = contents(path)
    code = (
        "import resource, sys; from wsrs._cli import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)); "
        "resource.getrlimit = lambda _: (-1, -1); sys.exit(main())"
    )
    with another_program(path) if is_shared else nullcontext():
        command = [sys.executable, "-c", code, "predict", model, path, "--field", "all"]
        done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"cannot write to {path}" in done.stderr
    assert contents(path) == (others, None)
    assert strays(path) == []


def trials(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    print(done.stdout)
    outcomes = json.loads(done.stdout)
    assert sum(outcomes.values()) == TRIALS
    return outcomes


def test_kills_at_random_moments(tmp_path):
    outcomes = trials(sys.executable, column_trials.__file__, "kill", str(TRIALS), tmp_path)
    assert "alone: old" in outcomes


def test_a_small_disk_that_is_full_or_fills(tmp_path):
    mounted = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        'mount -t tmpfs -o size=4m small "$0" && "$@"',
        tmp_path,
    ]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"]).returncode:
        pytest.skip("a small file system cannot be mounted here")
    command = sys.executable, column_trials.__file__, "fill", str(TRIALS), tmp_path
    assert {"alone: written", "alone: refused, old"} <= trials(*mounted, *command).keys()
