"""A Measurement Set as a kill would leave it, at every step of writing a column."""

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from casacore import tables

from simulated_files import open_table, simulate, write_measurement_set
from wsrs._files import open_dataset
from wsrs._files.column_writer import drafting

OLD, NEW = 7, 9
STORES = {
    "absent": None,
    "shared": {},
    "own": {"TYPE": "StandardStMan", "NAME": "Own", "SPEC": {}},
    "tiled": {"TYPE": "TiledShapeStMan", "NAME": "Tiles", "SPEC": {"DEFAULTTILESHAPE": [4, 4, 64]}},
}


def observation(folder, store="tiled", parts=1):
    folder.mkdir()
    paths = [write_measurement_set(folder / f"{n}.ms", simulate(times=2)) for n in range(parts)]
    for path in paths if STORES[store] is not None else ():
        with open_table(path) as table:
            model = tables.makearrcoldesc("MODEL_DATA", 0j, ndim=2, valuetype="complex")
            table.addcols(tables.maketabdesc(model), STORES[store])
            table.putcol("MODEL_DATA", np.full_like(table.getcol("DATA"), OLD))
    if parts == 1:
        return paths[0]
    with tables.table(list(map(str, paths)), ack=False) as table:
        table.rename(str(folder / "all.mms"))
    return folder / "all.mms"


def contents(path):
    with tables.table(str(path), ack=False) as table:
        names = [name for name in table.colnames() if table.iscelldefined(name, 0)]
        return {name: table.getcol(name).tobytes() for name in names}


def write(path, meanwhile=lambda: None):
    dataset = open_dataset(path)
    with tables.table(str(path), ack=False) as table:
        values = np.full_like(table.getcol("DATA"), NEW)
    with drafting(dataset, "MODEL_DATA") as draft:
        draft.put(np.arange(len(values)), values)
        meanwhile()
    return {"MODEL_DATA": values.tobytes()}


def names_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("store", "parts"), [*((store, 1) for store in STORES), ("absent", 2), ("shared", 2)]
)
def test_every_step_shows_all_the_old_columns_or_all_the_new(tmp_path, monkeypatch, store, parts):
    path, states = observation(tmp_path / "live", store, parts), []
    before = contents(path)

    def keep_state():
        states.append(tmp_path / str(len(states)) / path.name)
        subprocess.run(["cp", "-RP", path.parent, states[-1].parent], check=True)

    def after(function):
        return lambda *args, **kwargs: (function(*args, **kwargs), keep_state())[0]

    with monkeypatch.context() as patch:
        for name in ("replace", "rmdir"):
            patch.setattr(os, name, after(getattr(os, name)))
        whole = before | write(path, keep_state)

    seen = [contents(state) for state in states]
    turn = seen.index(whole)
    assert 2 < turn < len(seen) - 2
    assert seen == [before] * turn + [whole] * (len(seen) - turn)
    for state in states[::2]:
        write(state)
        assert contents(state) == whole
        assert len(names_in(state.parent)) == len(names_in(path.parent))
        assert not any(each.is_symlink() for each in state.parent.rglob("*"))


@pytest.mark.parametrize("store", STORES)
def test_casacore_changes_no_file_that_readers_use(tmp_path, store):
    """So a kill within one of its calls can do no harm."""
    path = observation(tmp_path / "live", store)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wsrs._files.shadow.Shadows.commit", lambda _: None)
        before = {file: file.read_bytes() for file in path.glob("table.*")}
        write(path)
    assert {file: file.read_bytes() for file in path.glob("table.*")} == before


def test_the_lock_file_stays_the_one_that_other_programs_hold(tmp_path):
    path = observation(tmp_path / "live")
    before = (path / "table.lock").stat()
    write(path)
    assert os.path.samestat((path / "table.lock").stat(), before)


def test_the_table_stays_locked_while_the_column_is_written(tmp_path):
    path = observation(tmp_path / "live")
    script = (
        "import sys; from casacore import tables; "
        "t = tables.table(sys.argv[1], readonly=False, ack=False, lockoptions='usernoread'); "
        "t.lock(True, 1); sys.exit(3 * t.haslock(True))"
    )
    write(path, lambda: subprocess.run([sys.executable, "-c", script, path], check=True))


def test_what_another_program_changes_meanwhile_is_not_lost(tmp_path):
    path = observation(tmp_path / "live")
    before = contents(path)

    def interfere():
        with open_table(path) as table:
            table.putkeyword("NOTE", "kept")

    with pytest.raises(OSError, match=r"another program changed .* run again"):
        write(path, interfere)
    assert contents(path) == before
    with open_table(path) as table:
        assert table.getkeyword("NOTE") == "kept"


@pytest.mark.parametrize("lacking", ["link", "symlink"])
def test_a_file_system_without_links_is_written_in_place(tmp_path, monkeypatch, lacking):
    path = observation(tmp_path / "live")

    def refuse(*args, **kwargs):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, lacking, refuse)
    assert contents(path) | write(path) == contents(path)
    assert not list(path.glob("WSRS*"))


def test_a_full_disk_leaves_the_table_alone(tmp_path, monkeypatch):
    path = observation(tmp_path / "live")
    before = contents(path), names_in(path)

    def refuse(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copy2", refuse)
    with pytest.raises(OSError, match="No space left"):
        write(path)
    assert (contents(path), names_in(path)) == before
