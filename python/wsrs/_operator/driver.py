"""The loop over layers, with pyFFTW: the paper's Algorithms 5 and 6.

The crate says which stage is due, since it knows which layers hold anything.
"""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

from wsrs import _core
from wsrs._operator.arrays import Array
from wsrs._operator.blocks import Coordinates, Weights
from wsrs._operator.calls import NormalEngine, Observer, Seconds
from wsrs._operator.fftw import FftThreads
from wsrs._operator.request import Request

# The name in `Plan.timings` of each stage that has another.
_TIMED_AS = dict.fromkeys(["grid", "degrid", "regrid"], "gridding") | dict.fromkeys(
    ["correct_model", "correct_image"], "correction"
)


def engine_for(plan: _core.Plan, blocks: list[Coordinates], request: Request) -> NormalEngine:
    return plan if request.fft == "native" else _FftwDriver(plan, len(blocks))


class _FftwDriver:
    """An engine for a plan with so many `blocks`."""

    def __init__(self, plan: _core.Plan, blocks: int) -> None:
        self._plan, self._blocks = plan, blocks

    def dirty(
        self, vis: list[Array], weights: list[Weights], image: Array, observer: Observer
    ) -> Seconds:
        self._plan.check_weights(weights)
        job = self._plan.dirty_job()
        return drive(
            job,
            observer,
            grid=partial(job.grid, vis, weights),
            correct_image=partial(job.correct_image, image),
        )

    def predict(self, image: Array, vis: list[Array], observer: Observer) -> Seconds:
        self._plan.check_weights([Weights()] * self._blocks)
        job = self._plan.predict_job()
        return drive(
            job,
            observer,
            correct_model=partial(job.correct_model, image),
            degrid=partial(job.degrid, vis),
        )

    def normal(
        self, model: Array, weights: list[Weights], image: Array, observer: Observer
    ) -> Seconds:
        self._plan.check_weights(weights)
        job = self._plan.normal_job()
        return drive(
            job,
            observer,
            correct_model=partial(job.correct_model, model),
            regrid=partial(job.regrid, weights),
            correct_image=partial(job.correct_image, image),
        )


def drive(job: _core.Job, observer: Observer, **with_arrays: Callable[[], None]) -> Seconds:
    """Runs a job to its end. `with_arrays` does each stage that needs the caller's arrays."""
    stages = {"index": job.index, **with_arrays}
    seconds = dict.fromkeys(["index", "gridding", "columns", "rows", "correction"], 0.0)
    with closing(FftThreads(job)) as threads, closing(job):
        for stage, strips in iter(job.next_stage, None):
            observer(job.fraction_done)
            start = time.perf_counter()
            if strips is None:
                stages[stage]()
            else:
                threads.transform(*strips)  # the columns or the rows of a layer, and their crop
            seconds[_TIMED_AS.get(stage, stage)] += time.perf_counter() - start
    return seconds.items()
