"""A model column in each form of table, in many files and in many intervals."""

import os
import resource
import shutil
import subprocess
import sys

import numpy as np
import pytest
from casacore import tables

from model_columns import (
    FLUX,
    OLD,
    STORES,
    contents,
    is_same,
    observation,
    point_model,
    predicted,
    strays,
)
from simulated_files import open_table, simulate, write_measurement_set
from wsrs import imaging
from wsrs._cli import main
from wsrs._run.column import model_column

pytestmark = pytest.mark.filterwarnings("ignore:the replaced column")


@pytest.fixture
def model(tmp_path):
    return point_model(tmp_path / "model.fits")


def selection_of(path, name, query="ANTENNA1 < 5", **options):
    """Its path, and its rows' places in `path`."""
    with (
        open_table(path) as table,
        table.query(query, str(path.with_name(name)), **options) as some,
    ):
        return path.with_name(name), list(some.rownumbers(table))


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("field", [1, "all"])
@pytest.mark.parametrize("store", STORES)
def test_any_old_column_gives_way_and_leaves_its_keywords(tmp_path, model, store, field, parts):
    path = observation(tmp_path / "live", store, parts)
    others, old = contents(path)
    imaging.predict(model, path, field=field, overwrite=True)
    assert contents(path)[0] == others
    assert is_same(contents(path)[1], predicted(path, old, None if field == "all" else field))
    with open_table(path) as table:
        assert table.getcolkeywords("MODEL_DATA") == ({} if old is None else {"UNIT": "Jy"})
        kept = [name for name in table.colnames() if name.startswith("WSRS")]
        assert len(kept) == (store == "half written, shared")
    assert strays(path.parent) == []


@pytest.mark.parametrize("lost", [10, 200, 3000])
def test_a_column_whose_last_cells_never_reached_the_disk(tmp_path, model, lost):
    path = observation(tmp_path / "live", "own")
    others, old = contents(path)
    with open_table(path) as table:
        arrays = path / f"table.f{table.getdminfo('MODEL_DATA')['SEQNR']}i"
    os.truncate(arrays, arrays.stat().st_size - lost)
    imaging.predict(model, path, field=0, overwrite=True)
    now, column = contents(path)
    assert now == others
    assert is_same(column[:100], predicted(path, old, 0)[:100])
    assert (column[-1], set(column)) == (0, {0, FLUX, OLD})


@pytest.mark.parametrize("order", ["", "ANTENNA2 DESC, TIME"])
@pytest.mark.parametrize(("store", "parts"), [("tiled", 1), ("absent", 1), ("half written", 2)])
def test_a_selection_writes_its_own_rows_of_its_parent(tmp_path, model, store, parts, order):
    path = observation(tmp_path / "live", store, parts)
    others, old = contents(path)
    some, rows = selection_of(path, "some.ms", sortlist=order)
    fewer, places = selection_of(some, "fewer.ms", "ANTENNA2 > 6")
    imaging.predict(model, fewer, field="all", overwrite=True)
    expected = predicted(path, old, field=-1)
    expected[np.array(rows)[places]] = FLUX
    assert contents(path)[0] == others
    assert is_same(contents(path)[1], expected)
    assert old is None or is_same(contents(some)[1], expected[rows])
    assert set(contents(fewer)[1]) == {FLUX}


def test_selections_of_one_table_are_written_together(tmp_path, model):
    path = observation(tmp_path / "live")
    halves = [selection_of(path, f"{n}.ms", f"ANTENNA1 % 3 == {n}") for n in (1, 2)]
    imaging.predict(model, [half for half, _ in halves], field="all", overwrite=True)
    expected = np.full(132, OLD)
    expected[halves[0][1] + halves[1][1]] = FLUX
    assert is_same(contents(path)[1], expected)
    assert strays(path.parent) == []


def test_a_selection_that_calls_the_data_its_model_is_refused(tmp_path, model):
    path = observation(tmp_path / "live")
    with open_table(path) as table:
        names = [name for name in table.colnames() if "DATA" not in name.split("_")[-1]]
    some, _ = selection_of(path, "some.ms", columns=", ".join([*names, "DATA AS MODEL_DATA"]))
    others, _ = contents(path)
    with pytest.raises(ValueError, match=r"MODEL_DATA of .*some\.ms is another column"):
        imaging.predict(model, some, field="all", overwrite=True)
    assert contents(path)[0] == others


def test_more_files_than_descriptors(tmp_path):
    point_model(f"{(name := tmp_path / 'sky')}-model.fits")
    first = observation(tmp_path / "live", "absent", antennas=3)
    paths = [first, *(shutil.copytree(first, first.with_name(f"{n}.ms")) for n in range(1, 70))]
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "wsrs",
            *f"wsclean -predict -field all -name {name}".split(),
            *paths,
        ],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert {value for path in paths for value in contents(path)[1]} == {FLUX}


@pytest.mark.parametrize(
    ("order", "room"), [("TIME", 1e9), ("TIME", 0), ("ANTENNA1, ANTENNA2", 1e9)]
)
def test_many_intervals_visit_each_row_a_few_times(tmp_path, monkeypatch, order, room):
    """`room` is for the rows' coordinates."""
    times, path = 40, tmp_path / "sorted.ms"
    with open_table(write_measurement_set(tmp_path / "a.ms", simulate(times=times))) as table:
        table.sort(order).copy(str(path), deep=True).close()
    for interval in range(times):
        point_model(tmp_path / f"m-t{interval:04}-model.fits", interval + 1)
    read, puts = [], []
    getcol, putcol, store = tables.table.getcol, tables.table.putcol, model_column.TargetStore

    def counted(*args, **kwargs):
        read.append(len(values := getcol(*args, **kwargs)) * (args[1] == "UVW"))
        return values

    with monkeypatch.context() as patch:
        patch.setattr(tables.table, "getcol", counted)
        patch.setattr(tables.table, "putcol", lambda *args: puts.append(putcol(*args)))
        patch.setattr(model_column, "TargetStore", lambda *given: store(*given[:3], room, given[4]))
        line = f"wsclean -predict -name {tmp_path}/m -intervals-out {times} {path}"
        assert main(line.split()) == 0
    with open_table(path) as table:
        expected = 1 + np.unique(table.getcol("TIME"), return_inverse=True)[1]
    np.testing.assert_allclose(contents(path)[1], expected, rtol=1e-3)
    assert len(expected) <= sum(read) <= 4 * len(expected)
    assert len(puts) <= (times + 1 if order == "TIME" else 2)
