"""The loop over layers, with pyFFTW: the paper's Algorithms 5 and 6.

The crate says which stage is due, since it knows which layers hold anything.
"""

import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

from wsrs import _core
from wsrs._operator.arrays import Array
from wsrs._operator.blocks import Coordinates, Weights
from wsrs._operator.calls import NormalEngine, Observer, Seconds
from wsrs._operator.fftw import Transforms
from wsrs._operator.request import Request

# The caller's arrays for each stage that takes any.
Arrays = dict[str, tuple[object, ...]]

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
    """Runs a job from its beginning to its end, on one of the threads that do its stages."""
    observer(0.0)
    loop = partial(_layer_loop, begin, arrays, threads)
    # No other thread can take the GIL while Python shuts down.
    return loop() if sys.is_finalizing() else _core.on_pool(threads, observer, loop)


def _layer_loop(begin: Callable[[], _core.Job], arrays: Arrays, threads: int) -> Seconds:
    seconds = dict.fromkeys(["index", "gridding", "columns", "rows", "correction"], 0.0)
    with closing(begin()) as job, closing(Transforms(job, threads)) as transforms:
        for stage, strips in iter(job.next_stage, None):
            start = time.perf_counter()
            if strips is None:
                getattr(job, stage)(*arrays.get(stage, ()))
            else:
                transforms.do(*strips)  # the columns or the rows of a layer, and their crop
            seconds[_TIMED_AS.get(stage, stage)] += time.perf_counter() - start
    return seconds.items()
