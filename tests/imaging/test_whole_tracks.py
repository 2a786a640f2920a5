"""The imager averages whole tracks in time, wherever its samples are kept."""

from dataclasses import replace

import numpy as np
import pytest

from file_reference import error_against_direct_sum, simulated_samples
from simulated_files import PIXELS, simulate, write_measurement_set
from wsrs import Plan, imaging
from wsrs._data.stores import Storage
from wsrs._operator.stream import Stream
from wsrs._run.plan import RunPlan


@pytest.fixture(scope="module")
def simulation():
    return simulate(bands=[(140e6, 141e6, 4)], correlations=["XX", "YY"], antennas=14, times=7000)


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


def shuffled(simulation):
    order = np.random.default_rng(0).permutation(len(simulation.uvw))
    by_row = {
        name: getattr(simulation, name)[order] for name in ("uvw", "antenna1", "antenna2", "mjd")
    }
    (window,) = simulation.windows
    arrays = {name: getattr(window, name)[order] for name in ("data", "weights", "flags")}
    return replace(simulation, windows=[replace(window, **arrays)], **by_row)


@pytest.mark.parametrize(
    ("storage", "is_shuffled"),
    [
        (Storage.FILES, False),
        (Storage.WEDGES, False),
        (Storage.MEMORY, True),
        (Storage.SCRATCH, True),
    ],
)
def test_few_nodes_give_the_direct_sum(
    simulation, storage, is_shuffled, gridded, tmp_path, monkeypatch
):
    monkeypatch.setattr(RunPlan, "_storage", (storage, 1e9))
    path = write_measurement_set(
        tmp_path / "obs.ms", shuffled(simulation) if is_shuffled else simulation
    )
    image = imaging.image(path, **PIXELS)
    assert 0 < sum(gridded) < 0.3 * 4 * len(simulation.uvw)
    samples = simulated_samples(simulation)
    assert error_against_direct_sum(image.data[0, 0], image.header, samples, (60, 40), 3) < 2e-5
