"""The imager averages whole tracks in time, wherever its samples are kept."""

from dataclasses import replace

import numpy as np
import pytest

from file_reference import error_against_direct_sum, simulated_samples
from simulated_files import PIXEL, PIXELS, SIZE, simulate, write_uvfits
from tracks import Tracks
from wsrs import ImageGeometry, Plan, imaging
from wsrs._data.stores import Storage
from wsrs._operator.stream import Stream
from wsrs._run.plan import RunPlan

GEOMETRY = ImageGeometry(SIZE, SIZE, PIXEL, PIXEL)


@pytest.fixture
def gridded(monkeypatch):
    """The samples or nodes of every plan and chunk."""
    counts, dirty, grid = [], Plan.dirty, Stream.grid

    def counting_dirty(plan, *arguments):
        counts.append(plan._core.gridded_samples)
        return dirty(plan, *arguments)

    def counting_grid(stream, plane, chunk, *arguments):
        counts.append(chunk.gridded_samples)
        return grid(stream, plane, chunk, *arguments)

    monkeypatch.setattr(Plan, "dirty", counting_dirty)
    monkeypatch.setattr(Stream, "grid", counting_grid)
    return counts


def whole_tracks(order):
    """With noise for data."""
    few = simulate(bands=[(140e6, 141e6, 4)], correlations=["XX"], antennas=14, times=1)
    uvw, labels = Tracks(len(few.uvw), 5000, 3e-4, order=order).rows(GEOMETRY, 141e6)
    rng, shape = np.random.default_rng(0), (len(uvw), 4, 1)
    data = rng.standard_normal((len(uvw), 8), np.float32).view(np.complex64).reshape(shape)
    weights, flags = rng.random(shape, np.float32), rng.random(shape) < 0.05
    window = replace(few.windows[0], data=data, weights=weights, flags=flags)
    by_row = {name: getattr(few, name)[labels] for name in ("antenna1", "antenna2", "mjd", "field")}
    return replace(few, windows=[window], uvw=uvw, **by_row)


@pytest.mark.parametrize(
    ("storage", "order"),
    [
        (Storage.FILES, "time"),
        (Storage.WEDGES, "time"),
        (Storage.MEMORY, "shuffled"),
        (Storage.SCRATCH, "shuffled"),
    ],
)
def test_few_nodes_give_the_direct_sum(storage, order, gridded, tmp_path, monkeypatch):
    monkeypatch.setattr(RunPlan, "_storage", (storage, 1e9))
    simulation = whole_tracks(order)
    image = imaging.image(
        write_uvfits(tmp_path / "obs.uvfits", simulation, bitpix=-64), pol="XX", **PIXELS
    )
    assert 0 < sum(gridded) < 0.3 * 4 * len(simulation.uvw)
    samples = simulated_samples(simulation, "XX")
    assert error_against_direct_sum(image.data[0, 0], image.header, samples, (60, 40), 0) < 2e-5
