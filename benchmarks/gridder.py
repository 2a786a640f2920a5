"""Times wsrs beside ducc0's wgridder on generated observations.

    python benchmarks/gridder.py [OBSERVATION ...]

"Once" includes planning, and "planned" is a further call. The last columns are each stage's share.

The arrays are a Y (one-channel, sparse, channels), dishes with a core (dense, precise), tiles
(snapshot, wide), distant stations (deep), and uniformly random uvw.
"""

from dataclasses import replace
from statistics import geometric_mean

import numpy as np
from observations import DIRECTIONS, OBSERVATIONS, Observation, quickest, read_arguments

STAGES = ("gridding", "columns", "rows", "correction")


def compare(observation: Observation, direction: str, threads: int, repeats: int) -> list[float]:
    """ducc0's seconds, the speed-ups with and without planning, and each stage's share."""
    plan = observation.plan(threads=threads)
    ours, theirs = observation.run(plan, direction), {}
    seconds = quickest(
        repeats,
        ducc=lambda: theirs.update(result=observation.run_ducc(direction, threads)),
        once=lambda: observation.run(observation.plan(threads=threads), direction),
        planned=lambda: observation.run(plan, direction),
    )
    misfit = np.linalg.norm(ours - theirs["result"]) / np.linalg.norm(ours)
    if not misfit <= 2 * observation.epsilon:
        raise SystemExit(f"the two libraries disagree in {direction}")
    speed_ups = [seconds["ducc"] / seconds[name] for name in ("once", "planned")]
    stages = np.array([plan.timings[stage] for stage in STAGES])
    return [seconds["ducc"], *speed_ups, *stages / stages.sum()]


def print_table(names: list[str], threads: int, repeats: int) -> None:
    print("| Observation | Samples | Pixels | epsilon | Call | ducc0 | Once | Planned |", end=" ")
    print(" | ".join(map(str.capitalize, STAGES)), "|\n" + "| --- " * 12 + "|")
    speed_ups = []
    for name in names:
        observation = replace(OBSERVATIONS[name])  # a copy, whose arrays go when it does
        size = f"{observation.vis.size:,} | {observation.pixels}² | {observation.epsilon:.0e}"
        for direction in DIRECTIONS:
            ducc, once, planned, *shares = compare(observation, direction, threads, repeats)
            speed_ups.append((once, planned))
            cells = [f"{ducc:.2f} s", f"{once:.1f}×", f"{planned:.1f}×"]
            cells += [f"{share:.0%}" for share in shares]
            print(f"| {name} | {size} | {direction} |", " | ".join(cells), "|", flush=True)
    once, planned = map(geometric_mean, zip(*speed_ups, strict=True))
    print(f"\nGeometric means: {once:.1f}× once, {planned:.1f}× planned")


if __name__ == "__main__":
    arguments = read_arguments(__doc__, list(OBSERVATIONS))
    print_table(arguments.observations, arguments.threads, arguments.repeats)
