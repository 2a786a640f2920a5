"""Measures what averaging in time gains on whole tracks, and where a call's time then goes.

    python benchmarks/tracks.py [OBSERVATION ...]

The rival is a plan for the same rows with each dump's baselines a little longer than the last's,
which hides the tracks. Gains are for `dirty` and `predict` together. The stages are on one thread,
and averaging's bandwidth is a part of that of one plain pass over the same arrays.
"""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from observations import DIRECTIONS, WHOLE_TRACKS, Array, Observation, quickest, read_arguments

import wsrs

STAGES = ["averaging", "gridding", "columns", "rows", "correction"]


def without_tracks(observation: Observation) -> Observation:
    def coverage(steps: int) -> Array:
        dumps = observation.coverage(steps).reshape(steps, -1, 3)
        return (dumps * (1 + 1e-5 * np.arange(steps)[:, None, None] / 2)).reshape(-1, 3)

    return replace(observation, coverage=coverage)


def stage_seconds(observation: Observation, plan: wsrs.Plan, direction: str) -> Counter[str]:
    records = observation.stages(plan, direction)
    seconds = Counter({"averaging": records.pop(0 if direction == "dirty" else -1)[1]})
    for name, duration in records:
        seconds[name] += duration
    return seconds


def check(name: str, threads: int, repeats: int) -> None:
    observation = replace(WHOLE_TRACKS[name])
    ways = {"averaged": observation, "rival": without_tracks(observation)}
    plans = {way: each.plan(threads=threads) for way, each in ways.items()}
    assert plans["averaged"].parameters._tracks
    assert not plans["rival"].parameters._tracks

    def both_ways(plan: wsrs.Plan) -> None:
        for direction in DIRECTIONS:
            observation.run(plan, direction)

    calls = quickest(repeats, **{way: partial(both_ways, plan) for way, plan in plans.items()})
    planning = quickest(
        repeats, **{way: partial(each.plan, threads=threads) for way, each in ways.items()}
    )
    once = {way: calls[way] + 2 * planning[way] for way in ways}
    vis, weights = observation.vis.view(np.uint32), observation.weights.view(np.uint32)
    spare, plan = vis.copy(), observation.plan(threads=1)
    passes = quickest(
        repeats, dirty=lambda: (vis.max(), weights.max()), predict=lambda: spare.fill(1)
    )
    first = [
        f"{observation.vis.size:,}",
        f"{plan._core.gridded_samples / observation.vis.size:.1%}",
    ]
    first += [f"{each['rival'] / each['averaged']:.2f}" for each in (once, calls)]
    for direction in DIRECTIONS:
        seconds = min(
            (stage_seconds(observation, plan, direction) for _ in range(repeats)), key=Counter.total
        )
        shares = [seconds[stage] / seconds.total() for stage in STAGES]
        shares.append(passes[direction] / seconds["averaging"])
        print(
            "|",
            " | ".join([name, *first, direction, *(f"{share:.0%}" for share in shares)]),
            "|",
            flush=True,
        )
        first = [""] * len(first)


if __name__ == "__main__":
    arguments = read_arguments(__doc__, list(WHOLE_TRACKS), WHOLE_TRACKS)
    heads = [
        "Observation",
        "Samples",
        "Nodes",
        "Once",
        "Planned",
        "Call",
        *map(str.title, STAGES),
        "Bandwidth",
    ]
    print("|", " | ".join(heads), "|")
    print("| --- " * len(heads) + "|")
    for name in arguments.observations:
        check(name, arguments.threads, arguments.repeats)
