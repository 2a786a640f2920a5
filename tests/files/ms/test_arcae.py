"""arcae reads large sets for several threads, and all sets where python-casacore is missing."""

import sys
import warnings

import numpy as np
import pytest

from file_reference import real_file
from simulated_files import SCALE, open_table, simulate, write_measurement_set
from wsrs import imaging
from wsrs._files import open_dataset
from wsrs._files.ms import arrow_tables, measurement_set

REAL = ["vla_j1008_ka", "vla_2spw_tiny", "alma_2field_2spw", "lofar_3c48", "lofar_3c48_dysco"]


@pytest.fixture
def opened(monkeypatch):
    """The instances of each table that arcae opens. Small sets then count as large."""
    import arcae

    calls, table = [], arcae.table
    monkeypatch.setattr(arcae, "table", lambda *given: calls.append(given[1]) or table(*given))
    monkeypatch.setattr(measurement_set, "_FEWEST_SAMPLES", 0)
    monkeypatch.setattr(measurement_set.MeasurementSet, "chunk_samples", 1000)
    return calls


def outcome(path, **options):
    field = open_dataset(path).observed_fields[-1].number
    with warnings.catch_warnings(record=True, action="always") as warned:
        try:
            image = imaging.image(path, size=32, field=field, **options)
            result = image.data.tobytes(), image.header.tostring()
        except ValueError as error:
            result = str(error)
    return result, [str(each.message) for each in warned]


@pytest.mark.parametrize("name", [*REAL, "meerkat_cdfs_allflagged"])
def test_real_sets_give_the_same_bits_by_every_reader(shared, tmp_path, name, opened, monkeypatch):
    path = real_file(shared, f"{name}.ms", tmp_path)
    monkeypatch.setattr(measurement_set.MeasurementSet, "chunk_samples", 20_000)
    expected = outcome(path, threads=1)
    assert isinstance(expected[0], str) == (name not in REAL)
    assert not opened
    assert outcome(path, threads=4) == expected
    assert set(opened) == {4}
    monkeypatch.setitem(sys.modules, "casacore", None)
    assert outcome(path, threads=1) == expected
    assert not arrow_tables._OPEN


@pytest.mark.parametrize("options", [{}, {"channels": "1:3", "pol": "IV"}])
def test_interleaved_windows_and_a_selection(tmp_path, opened, options):
    simulation = simulate(bands=[(140e6, 146e6, 4), (150e6, 156e6, 6)])
    whole = write_measurement_set(
        tmp_path / "obs.ms", simulation, interleaved=True, without_spectrum=[1]
    )
    with open_table(whole) as table:
        table.selectrows(range(0, table.nrows(), 3)).copy(str(tmp_path / "some.ms")).close()
    for path in whole, tmp_path / "some.ms":
        expected = outcome(path, scale=SCALE, threads=1, **options)
        assert not isinstance(expected[0], str)
        assert outcome(path, scale=SCALE, threads=8, **options) == expected
    assert set(opened) == {8}


def test_a_set_that_the_caller_has_open_is_read_through_its_handle(tmp_path, opened):
    path = write_measurement_set(tmp_path / "obs.ms", simulate())
    before = imaging.image(path, size=32, scale=SCALE, threads=1).data
    with open_table(path) as table:
        table.putcol("DATA", 2 * table.getcol("DATA"))  # and not flushed
        found = imaging.image(path, size=32, scale=SCALE, threads=8).data
    np.testing.assert_array_equal(found, 2 * before)
    assert not opened


def test_a_truncated_set_is_named(tmp_path, opened):
    path = write_measurement_set(tmp_path / "obs.ms", simulate())
    largest = max(path.glob("table.f*"), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:3000])
    with pytest.raises(OSError, match=r"cannot read .*obs\.ms; it may be truncated"):
        imaging.image(path, size=32, scale=SCALE, threads=8)
    assert not arrow_tables._OPEN
