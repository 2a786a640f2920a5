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
from observations import (
    DIRECTIONS,
    OBSERVATIONS,
    Array,
    Observation,
    peak_bytes,
    quickest,
    read_arguments,
)

import wsrs

Call = Callable[[Observation, wsrs.Plan], Array]


def both_ways(observation: Observation, **options: Any) -> None:
    plan = observation.plan(**options)
    for direction in DIRECTIONS:
        observation.run(plan, direction)


def dirty(observation: Observation, plan: wsrs.Plan) -> Array:
    return plan.dirty(observation.vis, observation.weights, out=observation.image)


def one_call(observation: Observation, plan: wsrs.Plan) -> Array:
    return plan.normal(observation.image, observation.weights)


def two_calls(observation: Observation, plan: wsrs.Plan) -> Array:
    return plan.dirty(plan.predict(observation.image), observation.weights)


def working_bytes(name: str, changes: dict[str, Any], call: Call = dirty, **options: Any) -> int:
    """The peak of planning and `call`, above the arrays, in a process with nothing to reuse."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_working_bytes, name, changes, call, options).result()


def _working_bytes(name: str, changes: dict[str, Any], call: Call, options: dict[str, Any]) -> int:
    observation = replace(OBSERVATIONS[name], **changes)
    _ = observation.vis, observation.weights, observation.image  # they are made on first use
    return peak_bytes(lambda: call(observation, observation.plan(**options)))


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
    """Without planning. The gain can be smaller than the noise, so each pair of turns is rated."""
    observation = replace(OBSERVATIONS[name])
    plan = observation.plan(threads=threads)
    calls = [(call.__name__, partial(call, observation, plan)) for call in (two_calls, one_call)]
    two_calls(observation, plan)  # so that only normal's own memory is fresh in the first pair
    pairs = [quickest(1, **dict(calls[:: (-1) ** turn])) for turn in range(1 + 3 * repeats)]
    first, *later = (seconds["two_calls"] / seconds["one_call"] for seconds in pairs)
    apart, joined = (working_bytes(name, {}, c, threads=threads) for c in (two_calls, one_call))
    facets = "×".join(map(str, plan.parameters.facets))
    return (
        f"{facets} facets: normal is {np.median(later):.2f} times as fast as predict and dirty, "
        f"ahead in {sum(ratio > 1 for ratio in later)} of {len(later)} turns "
        f"({first:.2f} on its first call), in {joined / 1e6:.0f} MB for their {apart / 1e6:.0f} MB"
    )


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
