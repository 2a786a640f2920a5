"""Measures how near each stage of a call comes to one core's peak rate of multiply-adds.

    python benchmarks/peak.py [OBSERVATION ...]

The peak is that of NumPy's matrix product, in the same precision and the same run. Plans have one
thread and the plain method, whose work is easily counted. Only essential operations count: two
multiply-adds for each of a sample's cells, 5 N log2 N operations for a line's FFT, and for each
pixel two multiply-adds in a layer and three products in the correction.
"""

import os

# NumPy reads it when it is imported.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from observations import DIRECTIONS, OBSERVATIONS, Observation, quickest, read_arguments

import wsrs

STAGES = ("gridding", "columns", "rows", "correction")
SIDE = 1000


def operations(observation: Observation, plan: wsrs.Plan) -> Counter[str]:
    """The floating-point operations in each stage, which are the same in both directions."""
    pixels, facets = observation.image.size, math.prod(plan.parameters.facets)
    counts = Counter(
        gridding=4 * observation.vis.size * facets * math.prod(plan.parameters.width),
        rows=4 * plan.layers * pixels // facets,
        correction=3 * pixels,
    )
    for name, *_, rounds, strips in observation.stages(plan, "predict"):
        if strips is not None:
            (_, _, length, lines, _), _ = strips
            counts[name] += round(len(rounds[0]) * lines * 5 * length * math.log2(length))
    return counts


def report(name: str, repeats: int) -> None:
    observation = replace(OBSERVATIONS[name])
    plan = observation.plan(threads=1, parameters=replace(observation.plan().parameters))
    counts, matrix = operations(observation, plan), np.ones((SIDE, SIDE), observation.image.dtype)
    for direction in DIRECTIONS:
        peak, seconds = 0.0, dict.fromkeys(STAGES, math.inf)
        for _ in range(repeats):
            product = quickest(10, product=partial(np.matmul, matrix, matrix))["product"]
            peak = max(peak, 2 * SIDE**3 / product)
            observation.run(plan, direction)
            seconds = {stage: min(seconds[stage], plan.timings[stage]) for stage in STAGES}
        cells = (f"{counts[stage] / seconds[stage] / peak:.0%}" for stage in STAGES)
        print(f"| {name} | {direction} | {peak / 1e9:.0f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    arguments = read_arguments(__doc__, ["one-channel", "sparse", "dense", "precise"])
    print("| Observation | Call | Peak, GFLOP/s | Gridding | Columns | Rows | Correction |")
    print("| --- " * 7 + "|")
    for name in arguments.observations:
        report(name, arguments.repeats)
