"""Writing a model column while other programs have the Measurement Set open."""

import logging
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pytest
from casacore import tables

from model_columns import (
    FLUX,
    OLD,
    STORES,
    another_program,
    contents,
    is_same,
    model_of,
    observation,
    point_model,
    predicted,
    strays,
)
from wsrs import imaging
from wsrs._files.ms import column_writer, shadow

# For a longer search, set WSRS_TRIALS.
TRIALS = int(os.environ.get("WSRS_TRIALS", 50))
ADD = "table.addcols(tables.makearrcoldesc('LEFT', 0j, ndim=2, valuetype='complex'))"
READ = "result = table.getcol('MODEL_DATA')[:, 0, 0].real.round(3).tolist(); table.unlock()"
#: casacore keeps the last block that it read of a StandardStMan's arrays, whoever changes it, and
#: may write it back. With so many rows, reading them all leaves a block that is not the first.
LARGER = {"antennas": 27}
pytestmark = pytest.mark.filterwarnings("ignore:the replaced column")


@pytest.fixture
def model(tmp_path):
    return point_model(tmp_path / "model.fits")


def predict(model, path, field=0):
    imaging.predict(model, path, field=field, overwrite=True, threads=1)


def at_first_call(monkeypatch, owner, name, action):
    original = getattr(owner, name)

    def once(*args, **kwargs):
        monkeypatch.setattr(owner, name, original)
        action()
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, once)


@pytest.mark.parametrize(
    ("store", "parts"), [("tiled", 1), ("fixed", 1), ("own", 1), ("shared", 1), ("tiled", 2)]
)
def test_another_program_sees_the_new_values_and_keeps_its_own(tmp_path, model, store, parts):
    path = observation(tmp_path / "live", store, parts, **LARGER)
    expected = predicted(path, contents(path)[1], 0)
    with another_program(path) as other:
        assert set(other(READ)) == {OLD}
        predict(model, path)
        assert other(READ) == expected.tolist()
        assert other("result = table.getcolkeywords('MODEL_DATA')") == {"UNIT": "Jy"}
        other(f"table.putcell('MODEL_DATA', 3, np.full((4, 4), 5, 'c8')); {ADD * (parts == 1)}")
        other("table.close()")
    expected[3] = 5
    assert is_same(contents(path)[1], expected)
    assert strays(path.parent) == []


@pytest.mark.parametrize("store", ["absent", "other shape", "other fixed shape"])
def test_a_program_that_writes_back_its_old_list_of_columns_harms_nothing(tmp_path, model, store):
    """casacore tells it once that the columns have changed, and then lets it go on."""
    path = observation(tmp_path / "live", store)
    others, _ = contents(path)
    with another_program(path) as other:
        predict(model, path)
        other("try: table.lock()\nexcept RuntimeError: pass")
        other(f"{ADD}; table.close()")
    assert contents(path)[0] == others


@pytest.mark.parametrize("mode", ["default", "user", "permanent"])
@pytest.mark.parametrize("store", ["tiled", "half written", "other shape"])
def test_the_calling_program_may_have_it_open(tmp_path, model, store, mode):
    path = observation(tmp_path / "live", store)
    expected = predicted(path, contents(path)[1], 0)
    with tables.table(str(path), readonly=False, ack=False, lockoptions=mode) as table:
        table.lock()
        table.putcell("SCAN_NUMBER", 0, 5)
        predict(model, path)
        table.lock()
        assert is_same(model_of(table), expected)
        exec(ADD)
    with tables.table(str(path), ack=False) as table:
        assert is_same(model_of(table), expected)
        assert (table.getcell("SCAN_NUMBER", 0), "LEFT" in table.colnames()) == (5, True)


OPEN = "table = tables.table(path, readonly=False, ack=False, lockoptions='autonoread')"


@pytest.mark.parametrize("store", ["tiled", "shared"])
@pytest.mark.parametrize("stays", [False, True])
def test_a_program_that_comes_during_the_draft(tmp_path, monkeypatch, model, store, stays):
    path = observation(tmp_path / "live", store, **LARGER)
    expected = predicted(path, contents(path)[1], 0)
    expected[-1] = 5
    code = f"{OPEN}; table.putcell('MODEL_DATA', 701, np.full((4, 4), 5, 'c8')); {ADD}\n"
    code += "table.putcell('SCAN_NUMBER', 0, 5); table.unlock()" + "; table.close()" * (not stays)
    with another_program(path, opens=False) as other:
        at_first_call(monkeypatch, column_writer.Cells, "put", lambda: other(code))
        predict(model, path)
        assert not stays or store == "shared" or other(READ) == expected.tolist()  # see LARGER
    with tables.table(str(path), ack=False) as table:
        assert is_same(model_of(table), expected)
        assert (table.getcell("SCAN_NUMBER", 0), "LEFT" in table.colnames()) == (5, True)
    assert strays(path) == []


@pytest.mark.parametrize("parts", [1, 2])
def test_a_program_that_opens_it_as_the_draft_is_committed(tmp_path, monkeypatch, model, parts):
    path = observation(tmp_path / "live", parts=parts)
    with another_program(path, opens=False) as other:
        at_first_call(monkeypatch, shadow, "_differs", lambda: other(f"{OPEN}; {READ}"))
        predict(model, path, "all")
        assert set(other(READ)) == {FLUX}
    assert strays(path.parent) == []


def test_a_program_that_opens_it_as_a_column_is_dropped(tmp_path, monkeypatch, model):
    path = observation(tmp_path / "live", "other shape")
    others, _ = contents(path)
    with another_program(path, opens=False) as other:
        at_first_call(monkeypatch, tables.table, "removecols", lambda: other(OPEN))
        predict(model, path, "all")
        other("try: table.lock()\nexcept RuntimeError: pass")
        other(f"{ADD}; table.close()")
    assert contents(path)[0] == others


def test_it_waits_for_a_lock_and_says_so(tmp_path, model):
    path, said = observation(tmp_path / "live"), []
    with another_program(path) as other:
        other("table.lock(False)")

        def let_go(record):
            said.append(record.getMessage())
            assert set(other(READ)) == {OLD}

        logging.getLogger("wsrs").addFilter(let_go)
        try:
            predict(model, path, "all")
        finally:
            logging.getLogger("wsrs").removeFilter(let_go)
        assert set(other(READ)) == {FLUX}
    assert said == [f"waiting    for another program to unlock {path}"]


@pytest.mark.parametrize("store", ["absent", "tiled", "half written", "other shape"])
def test_its_lock_lasts_until_each_change_is_made(tmp_path, monkeypatch, model, store):
    path, commit, were_free = observation(tmp_path / "live", store), shadow.Shadows.commit, []
    with another_program(path), another_program(path, opens=False) as other:

        def tried(*args):
            attempt = "table.lock(False, 1); result = table.haslock(False); table.close()"
            were_free.append(other(f"{OPEN}; {attempt}"))
            return commit(*args)

        monkeypatch.setattr(shadow.Shadows, "commit", tried)
        predict(model, path)
    assert set(were_free) == {False}


def test_ctrl_c_ends_the_wait(tmp_path, model):
    path = observation(tmp_path / "live")
    command = [sys.executable, "-m", "wsrs", "predict", model, path, "--overwrite", "--field", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with another_program(path) as other:
        other("table.lock()")
        with subprocess.Popen([*command, "--quiet"], **pipes) as run:
            assert "waiting" in run.stdout.readline()
            run.send_signal(signal.SIGINT)
            assert run.stdout.read() == "wsrs predict: interrupted\n"
        assert run.returncode == 130
    assert set(contents(path)[1]) == {OLD}
    assert strays(path) == []


def test_a_second_run_waits_for_the_first(tmp_path, monkeypatch, model):
    path, runs = observation(tmp_path / "live"), []
    second = point_model(tmp_path / "second.fits", 3)

    def start():
        command = [sys.executable, "-m", "wsrs", "predict", second, path, "--overwrite"]
        runs.append(subprocess.Popen([*command, "--field=1"], stdout=subprocess.PIPE, text=True))
        assert any(line.startswith("waiting") for line in runs[0].stdout)

    at_first_call(monkeypatch, column_writer.Cells, "put", start)
    predict(model, path, "all")
    runs[0].communicate()
    assert contents(path)[1].tolist() == [FLUX] * 66 + [3] * 66


#: At random moments it reads, writes or adds a column. Like any casacore program, it must open the
#: table again if the number of columns has changed. It answers with all that it has stored.
RESTLESS = """
import random, time
rng, table, result = random.Random(seed), None, {"cells": {}, "columns": [], "keywords": []}

def lock(write):
    global table
    while True:
        mode = rng.choice(["user", "usernoread", "auto", "autonoread"])
        mode = mode if is_tiled else "permanentwait"  # see LARGER
        try:
            if table is None:
                table = tables.table(path, readonly=False, ack=False, lockoptions=mode)
            return table.lock(write)
        except RuntimeError as error:
            assert "number of columns" in str(error), error
            table.close()
            table = None

for step in range(rng.randint(1, 6)):
    time.sleep(rng.uniform(0, seconds / 3))
    act = rng.choice(["read", "read", "SCAN_NUMBER", "WEIGHT_SPECTRUM", "MODEL_DATA", "add", "key"])
    lock(act != "read")
    row = rng.randrange(66, 132)  # of the field that is not predicted
    if act == "read":
        table.getcol("DATA")
    elif act == "add":
        result["columns"].append(name := f"OWN{step}")
        table.addcols(tables.makescacoldesc(name, 0), {"TYPE": "StandardStMan", "NAME": name})
        table.putcol(name, np.arange(132))
    elif act == "key":
        result["keywords"].append(f"KEY{step}")
        table.putkeyword(f"KEY{step}", 1)
    elif act != "MODEL_DATA" or (act in table.colnames() and table.iscelldefined(act, row)):
        if np.shape(value := table.getcell(act, row)) in ((), (4, 4)):
            table.putcell(act, row, value * 0 + 10 + step)
            result["cells"][f"{act} {row}"] = 10 + step
    if rng.random() < 0.4 or not is_tiled:
        table.close()
        table = None
    else:
        table.unlock()
"""


def test_a_restless_program_loses_nothing(tmp_path, model):
    start, counts = time.monotonic(), Counter()
    predict(model, observation(tmp_path / "timed"))
    seconds = min(0.1, time.monotonic() - start)
    originals = [observation(tmp_path / store, store) for store in STORES]
    with another_program("", opens=False) as other:
        for seed in range(TRIALS):
            original, path = random.Random(seed).choice(originals), tmp_path / f"{seed}.ms"
            shutil.copytree(original, path)
            others, old = contents(path)
            is_tiled = not original.parent.name.endswith(("own", "shared"))
            given = str(path), seed, seconds, is_tiled
            other.send(f"path, seed, seconds, is_tiled = {given}\n{RESTLESS}")
            predict(model, path)
            stored, expected = other.answer(), predicted(path, old, 0)
            changed = {cell.split()[0] for cell in stored["cells"]}
            with tables.table(str(path), ack=False) as table:
                assert set(stored["columns"]) <= set(table.colnames()), seed
                for (name, row), value in ((c.split(), v) for c, v in stored["cells"].items()):
                    assert np.all(table.getcell(name, int(row)) == value), seed
                    if name == "MODEL_DATA":
                        expected[int(row)] = value
                assert all((table.getcol(c) == np.arange(132)).all() for c in stored["columns"])
                assert set(stored["keywords"]) <= set(table.keywordnames()), seed
            now, column = contents(path)
            assert all(now[name] == others[name] for name in others.keys() - changed), seed
            assert is_same(column, expected), seed
            assert other(f"lock(False); {READ}; table.close()") == expected.tolist(), seed
            assert strays(path) == []
            counts.update({kind: len(items) for kind, items in stored.items()})
            shutil.rmtree(path)
    print(counts)
    assert min(counts.values()) > 0
