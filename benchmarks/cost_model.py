"""Checks that the parameters a plan chooses are about as quick as any that it might have chosen.

    python benchmarks/cost_model.py [OBSERVATION ...]

The rivals have no rings, and are the best of each kind by the model's estimate: of each number of
facets, each width in u and v, each width in w and each crop.
The time is that of `dirty` and `predict` on a plan.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from observations import DIRECTIONS, OBSERVATIONS, Observation, quickest, read_arguments

import wsrs
from wsrs import _core
from wsrs._operator.blocks import read_block
from wsrs._operator.parameters import from_fields, to_fields
from wsrs._operator.request import read_request

KINDS: list[Callable[[wsrs.Parameters], object]] = [
    lambda parameters: parameters.facets,
    lambda parameters: parameters.width[0],
    lambda parameters: parameters.width[2],
    lambda parameters: round(20 * parameters.crop[0]),
]
# Parameters whose estimate is more than this many times the lowest are not tried.
HOPELESS = 1.5


def rivals(observation: Observation) -> set[wsrs.Parameters]:
    _, coordinates = read_block(observation.uvw, observation.freq, None)
    request = read_request(
        observation.geometry, epsilon=observation.epsilon, dtype=observation.vis.dtype
    )
    rated = sorted(_core.Plan.alternatives([coordinates], request), key=lambda pair: -pair[1])
    hopeful = [
        from_fields(fields) for fields, seconds in rated if seconds < HOPELESS * rated[-1][1]
    ]
    return {best for kind in KINDS for best in {kind(each): each for each in hopeful}.values()}


def describe(parameters: wsrs.Parameters) -> str:
    if (rings := to_fields(parameters)[-1]) is not None:
        return f"rings: {len(rings[0])}"
    (uv_width, _, w_width), (uv_crop, _, w_crop) = parameters.width, parameters.crop
    facets = "×".join(map(str, parameters.facets))
    return f"W {uv_width}, {w_width}; crop {uv_crop:.2f}, {w_crop:.2f}; {facets}"


def check(name: str, threads: int, repeats: int) -> None:
    observation = replace(OBSERVATIONS[name])

    def both_ways(plan: wsrs.Plan) -> None:
        for direction in DIRECTIONS:
            observation.run(plan, direction)

    def first_time(parameters: wsrs.Parameters) -> float:
        rival = observation.plan(threads=threads, parameters=parameters)
        return quickest(1, rival=partial(both_ways, rival))["rival"]

    chosen = observation.plan(threads=threads)
    others = sorted(rivals(observation) - {chosen.parameters}, key=first_time)
    # One run is noisy, so the two leaders race again.
    plans = [chosen, *(observation.plan(threads=threads, parameters=each) for each in others[:2])]
    calls = {describe(plan.parameters): partial(both_ways, plan) for plan in plans}
    (ours, our_seconds), *theirs = quickest(repeats, **calls).items()
    best, best_seconds = min(theirs, key=lambda pair: pair[1])
    ratio = our_seconds / best_seconds
    print(f"| {name} | {ours} | {len(others)} | {best} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    arguments = read_arguments(__doc__, list(OBSERVATIONS))
    print("| Observation | Chosen | Rivals | Best rival | Chosen's time over the rival's |")
    print("| --- " * 5 + "|")
    for name in arguments.observations:
        check(name, arguments.threads, arguments.repeats)
