"""Measures a plan's memory and time under `max_memory`. Linux only.

    python benchmarks/max_memory.py [OBSERVATION ...]

A dense layer is the grid of the paper's usual crop: four cells for each pixel. The peak is that of
planning and `dirty` above the arrays, and the higher of those with `--threads` and with 64.
The time is that of planning, `dirty` and `predict`, over the same with no limit.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any

from observations import DIRECTIONS, OBSERVATIONS, Observation, peak_bytes, quickest, read_arguments


def both_ways(observation: Observation, **options: Any) -> None:
    plan = observation.plan(**options)
    for direction in DIRECTIONS:
        observation.run(plan, direction)


def working_bytes(name: str, **options: Any) -> int:
    """In a process with nothing to reuse."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(_working_bytes, name, options).result()


def _working_bytes(name: str, options: dict[str, Any]) -> int:
    observation = OBSERVATIONS[name]
    arrays = observation.vis, observation.weights, observation.image  # they are made on first use
    return peak_bytes(lambda: observation.plan(**options).dirty(*arrays))


def cell(name: str, layers: float, threads: int, repeats: int) -> str:
    observation = replace(OBSERVATIONS[name])
    limit = layers * 4 * observation.pixels**2 * observation.vis.itemsize
    try:
        peak = max(working_bytes(name, threads=n, max_memory=limit) for n in (threads, 64))
    except MemoryError:
        return f"{limit / 1e6:.0f} MB is refused"
    free = partial(both_ways, observation, threads=threads)
    seconds = quickest(repeats, free=free, limited=partial(free, max_memory=limit))
    return f"{peak / 1e6:.0f} of {limit / 1e6:.0f} MB, {seconds['limited'] / seconds['free']:.1f}×"


if __name__ == "__main__":
    arguments = read_arguments(__doc__, ["sparse", "dense", "wide"])
    print("| Observation | One dense layer | Half of one |\n| --- | --- | --- |")
    for name in arguments.observations:
        cells = (cell(name, layers, arguments.threads, arguments.repeats) for layers in (1, 0.5))
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
