"""Measures how a call's time and memory follow threads, vectors, sizes and limits. Linux only.

    python benchmarks/scaling.py [OBSERVATION ...] [--checks threads,vectors,...]

Times are those of `dirty` plus `predict`, with planning, unless a check says otherwise.
"""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any
from unittest import mock

import numpy as np
from observations import DIRECTIONS, OBSERVATIONS, Observation, peak_bytes, quickest, read_arguments


def both_ways(observation: Observation, **options: Any) -> None:
    plan = observation.plan(**options)
    for direction in DIRECTIONS:
        observation.run(plan, direction)


def working_bytes(name: str, changes: dict[str, Any], **options: Any) -> int:
    """The peak of planning and `dirty`, above the arrays, in a process with nothing to reuse."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_working_bytes, name, changes, options).result()


def _working_bytes(name: str, changes: dict[str, Any], options: dict[str, Any]) -> int:
    observation = replace(OBSERVATIONS[name], **changes)
    vis, weights, image = observation.vis, observation.weights, observation.image
    return peak_bytes(lambda: observation.plan(**options).dirty(vis, weights, out=image))


def threads(name: str, threads: int, repeats: int) -> str:
    run = partial(both_ways, replace(OBSERVATIONS[name]))
    seconds = quickest(repeats, one=partial(run, threads=1), many=partial(run, threads=threads))
    return f"{threads} threads are {seconds['one'] / seconds['many']:.2f} times as fast as one"


def vectors(name: str, threads: int, repeats: int) -> str:
    run = partial(both_ways, replace(OBSERVATIONS[name]), threads=threads)
    seconds = quickest(repeats, best=run, avx2=mock.patch.dict(os.environ, WSRS_SIMD="avx2")(run))
    return f"AVX2 takes {seconds['avx2'] / seconds['best']:.2f} times the best level's time"


def growth(name: str, smaller: dict[str, Any], threads: int, repeats: int) -> str:
    sizes = {"small": smaller, "large": {}}
    run = {
        size: partial(both_ways, replace(OBSERVATIONS[name], **changes), threads=threads)
        for size, changes in sizes.items()
    }
    seconds = quickest(repeats, **run)
    small, large = (working_bytes(name, changes, threads=threads) for changes in sizes.values())
    return f"{seconds['large'] / seconds['small']:.1f}× the time, {large / small:.1f}× the memory"


def samples(name: str, threads: int, repeats: int) -> str:
    steps = OBSERVATIONS[name].steps
    fewer = max(1, steps // 10)
    return f"{steps / fewer:.0f}× the samples: " + growth(name, {"steps": fewer}, threads, repeats)


def pixels(name: str, threads: int, repeats: int) -> str:
    """The field stays the same, and so do the layers that it needs."""
    full = OBSERVATIONS[name]
    side = round(full.pixels / np.sqrt(10))
    coarser = {"pixels": side, "sampling": full.sampling * side / full.pixels}
    return "10× the pixels: " + growth(name, coarser, threads, repeats)


def limit(name: str, threads: int, repeats: int) -> str:
    """A dense layer is the grid of the paper's usual crop: four cells for each pixel.

    The peak is the higher of those with `threads` and with 64.
    """
    observation, reports = replace(OBSERVATIONS[name]), []
    layer = 4 * observation.pixels**2 * observation.vis.itemsize
    for layers in (1, 0.5):
        options = {"threads": threads, "max_memory": layers * layer}
        try:
            peak = max(working_bytes(name, {}, **options | {"threads": n}) for n in (threads, 64))
        except MemoryError:
            reports.append(f"{layers * layer / 1e6:.0f} MB is refused")
            continue
        seconds = quickest(
            repeats,
            free=partial(both_ways, observation, threads=threads),
            limited=partial(both_ways, observation, **options),
        )
        slower = seconds["limited"] / seconds["free"]
        reports.append(
            f"{peak / 1e6:.0f} of {layers * layer / 1e6:.0f} MB in {slower:.1f}× the time"
        )
    return "max_memory of a dense layer, and of half: " + "; ".join(reports)


def normal(name: str, threads: int, repeats: int) -> str:
    """Without planning."""
    observation = replace(OBSERVATIONS[name])
    plan, image, weights = observation.plan(threads=threads), observation.image, observation.weights
    seconds = quickest(
        repeats,
        fused=lambda: plan.normal(image, weights),
        apart=lambda: plan.dirty(plan.predict(image), weights),
    )
    facets = "×".join(map(str, plan.parameters.facets))
    speed_up = seconds["apart"] / seconds["fused"]
    return f"normal is {speed_up:.2f} times as fast as predict and dirty ({facets} facets)"


CHECKS: dict[str, Callable[[str, int, int], str]] = {
    check.__name__: check for check in (threads, vectors, samples, pixels, limit, normal)
}

if __name__ == "__main__":
    default = [name for name in OBSERVATIONS if name != "snapshot"]
    arguments = read_arguments(__doc__, default, checks=",".join(CHECKS))
    for check in arguments.checks.split(","):
        for name in arguments.observations:
            report = CHECKS[check](name, arguments.threads, arguments.repeats)
            print(f"{name:12}", report, flush=True)
