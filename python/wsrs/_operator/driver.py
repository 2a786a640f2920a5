"""The pyFFTW driver, which makes the plans for a job's transforms and runs the job with them.

The job goes from stage to stage by itself, since taking the GIL from a busy thread costs 5 ms.
It comes back only when it lacks a plan. One rayon pool does every stage: threads that sleep between
short stages are often woken onto one core, which costs a short call a tenth or more.
"""

from collections.abc import Callable
from contextlib import closing

from wsrs import _core
from wsrs._operator.arrays import Array
from wsrs._operator.blocks import Coordinates, Weights
from wsrs._operator.calls import NormalEngine, Observer, Seconds
from wsrs._operator.fftw import lending_plans
from wsrs._operator.request import Request
from wsrs._operator.threads import threads_for

# The caller's arrays for each stage that takes any.
Arrays = dict[str, tuple[object, ...]]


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
        arrays: Arrays = {"grid": (vis, weights), "correct_image": (image,)}
        return drive(self._plan.dirty_job, arrays, self._plan.threads, observer)

    def predict(self, image: Array, vis: list[Array], observer: Observer) -> Seconds:
        self._plan.check_weights([Weights()] * self._blocks)
        arrays: Arrays = {"correct_model": (image,), "degrid": (vis,)}
        return drive(self._plan.predict_job, arrays, self._plan.threads, observer)

    def normal(
        self, model: Array, weights: list[Weights], image: Array, observer: Observer
    ) -> Seconds:
        self._plan.check_weights(weights)
        arrays: Arrays = {
            "correct_model": (model,),
            "regrid": (weights,),
            "correct_image": (image,),
        }
        return drive(self._plan.normal_job, arrays, self._plan.threads, observer)


def drive(
    begin: Callable[[], _core.Job], arrays: Arrays, threads: int, observer: Observer
) -> Seconds:
    """Runs a job from its beginning to its end."""
    observer(0.0)
    threads = threads_for(threads)
    with closing(begin()) as job, lending_plans(threads) as (plans, make_more):
        while lacking := job.run(arrays, plans, threads, observer):
            make_more(*lacking)
        return job.seconds
