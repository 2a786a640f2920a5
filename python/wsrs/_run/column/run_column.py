"""Writes the models that a run has made into its column."""

import numpy as np

from wsrs._data.selection import PlaneKey
from wsrs._data.weights import WeightSums, fitted_frequency
from wsrs._imaging.executor import Executor
from wsrs._progress import say
from wsrs._run.collector import Collector
from wsrs._run.column.model_column import Sky, write_column
from wsrs._run.column.smooth_model import SmoothModel
from wsrs._run.request import Run


def write_run_column(run: Run, column: str, executor: Executor, collector: Collector) -> None:
    job = collector.job

    def read(key: PlaneKey, _: float, out: np.ndarray) -> None:
        if (checksum := collector.planes[key].checksums.get("model")) is None:
            out[...] = 0
        elif collector.read(key, "model", out) != checksum:
            problem = f"the model's file has been changed by another program, so {column}"
            raise ValueError(f"{problem} is not written; give this run outputs of its own")

    # What was added once must not be added again, so then a change of the column is refused.
    collector.journal.save("column", not run.adds_to_column)
    pols = job.settings.combinations
    sky = Sky(
        "the model", job.geometry, np.eye(3), pols, read, True, run.adds_to_column, job.directions
    )
    kept = job.plan.kept_images * job.plan.image_bytes * (not job.plan.pages_images)
    budget, bands = job.plan.budget, job.selection.bands
    if run.solver is None or (spectrum := run.solver.method.spectrum) is None:
        write_column(job.selection, executor, budget, column, sky, kept)
        return

    def describe(key: PlaneKey) -> tuple[float, float]:
        """As CLEAN's own fit has them."""
        sums = collector.planes[key].sums if key in collector.planes else WeightSums()
        return fitted_frequency(job.selection, key.band, sums), sums.weight

    smooth = SmoothModel(sky, job.selection, spectrum, len(bands), describe, budget.bytes - kept)
    write_column(smooth.selection, executor, budget, column, smooth.sky, kept + smooth.reserved)
    say(*smooth.summary())
