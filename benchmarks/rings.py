"""Measures what a flat array's plane, rings and averaged channels each gain on the plain method.

    python benchmarks/rings.py [OBSERVATION ...]

The time is that of `dirty` and `predict` on a plan. Each ring is shown as its pixels' size, with
"a" if it is averaged.
"""

from dataclasses import replace
from functools import partial

from observations import DIRECTIONS, OBSERVATIONS, Observation, quickest, read_arguments

import wsrs
from wsrs import _core
from wsrs._operator.blocks import read_block
from wsrs._operator.parameters import from_fields, to_fields
from wsrs._operator.request import read_request

PIXEL_SIZES = ["1", "4/3", "2", "3", "4", "6", "8", "12", "16"]


def without_averaging(observation: Observation, steps: list[int], flat: bool) -> wsrs.Parameters:
    _, coordinates = read_block(observation.uvw, observation.freq, None)
    request = read_request(
        observation.geometry, epsilon=observation.epsilon, dtype=observation.vis.dtype
    )
    rings = [(step, False) for step in steps]
    fields, _ = _core.Plan.in_rings([coordinates], request, rings, flat)
    return from_fields(fields)


def check(name: str, threads: int, repeats: int) -> None:
    observation = replace(OBSERVATIONS[name])
    chosen = observation.plan(threads=threads).parameters
    *_, has_tracks, warp_taps, fields = to_fields(chosen)
    if fields is None:
        return print(f"| {name} | none | | | | |")
    rings = [ring[:2] for ring in fields[0]]
    ways = {"plain": replace(chosen), "chosen": chosen}
    steps, flat = [step for step, _ in rings], warp_taps > 0
    if has_tracks or any(averaged for _, averaged in rings):
        ways["unaveraged"] = without_averaging(observation, steps, flat)
    if flat and steps != [0]:
        ways["plane"] = without_averaging(observation, [0], flat)

    def both_ways(plan: wsrs.Plan) -> None:
        for direction in DIRECTIONS:
            observation.run(plan, direction)

    plans = {way: observation.plan(threads=threads, parameters=each) for way, each in ways.items()}
    seconds = quickest(repeats, **{way: partial(both_ways, plan) for way, plan in plans.items()})
    plain, last = seconds["plain"], seconds["chosen"]
    ringed = seconds.get("unaveraged", last)
    plane = seconds.get("plane", ringed) if flat else plain
    shown = ", ".join(PIXEL_SIZES[step] + "a" * averaged for step, averaged in rings)
    shown += "; tracks" * has_tracks
    gains = (plain / plane, plane / ringed, ringed / last, plain / last)
    print(f"| {name} | {shown} |", " | ".join(f"{gain:.2f}" for gain in gains), "|", flush=True)


if __name__ == "__main__":
    arguments = read_arguments(__doc__, list(OBSERVATIONS))
    print("| Observation | Rings | Gain of the plane | Of the rings | Of averaging | Of all |")
    print("| --- " * 6 + "|")
    for name in arguments.observations:
        check(name, arguments.threads, arguments.repeats)
