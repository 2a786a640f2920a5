"""Every store yields the samples that were simulated, with their labels if those are wanted."""

from dataclasses import replace

import numpy as np
import pytest

from simulated_files import simulate, write_measurement_set, write_uvfits
from wsrs._data.samples import Detail
from wsrs._data.selection import select
from wsrs._data.stores import Storage, read_store
from wsrs._settings.imaging import imaging_settings


@pytest.mark.parametrize("storage", Storage)
@pytest.mark.parametrize(("write", "first"), [(write_measurement_set, 0), (write_uvfits, 1)])
def test_antennas_times_and_correlations(tmp_path, write, first, storage):
    simulation = simulate(flagged=0)
    (window,), settings = simulation.windows, imaging_settings({"channels_out": 2})
    selection = select([write(tmp_path / "obs", simulation)], settings)
    selection = replace(selection, has_labels=True, hands=("YY", "XY", "XX"))
    every = read_store(
        selection, selection.spans([0]), selection.keys(0, [0, 1]), None, storage, 1e9
    )
    store, order = (
        every.band(selection.keys(0, [1])),
        map(window.correlations.index, selection.hands),
    )
    found = [each for batch in store.batches(store.keys, 200, Detail.VALUES) for each in batch]
    labels = np.concatenate([each.labels for each in found])
    # The simulation's rows are in order of time, and then of antennas.
    rows = np.lexsort((*labels["antennas"].T[::-1], labels["time"]))
    pairs = np.column_stack([simulation.antenna1, simulation.antenna2]) + first
    np.testing.assert_array_equal(labels["antennas"][rows], pairs)
    np.testing.assert_allclose(labels["time"][rows], simulation.mjd * 86400, rtol=0, atol=0.01)
    vis = np.concatenate([each.vis for each in found], axis=1)[:, rows]
    np.testing.assert_allclose(vis, np.moveaxis(window.data[:, 2:, list(order)], 2, 0), atol=1e-5)
    assert not labels["input"].any()
