"""Simulates a planned call on more cores than there are, and checks that on one and two.

    python benchmarks/many_cores.py [OBSERVATION ...]

A call on one thread is recorded: the time of each stage, its rounds and tasks, and the serial time
between stages. A task that is ready goes to whichever core is free first. Waking a thread costs
what it is measured to cost here. Memory bandwidth, NUMA and the serial code within a stage are
left out, so the result is an upper bound.
"""

import heapq
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from queue import SimpleQueue
from threading import Thread

import numpy as np
from observations import DIRECTIONS, OBSERVATIONS, Observation, quickest, read_arguments

CORES = (2, 16, 64)
#: Its work and the part of that which cannot be shared, and the tasks that wait for it.
Task = tuple[list[int], list[int]]


@dataclass
class Stage:
    seconds: float
    #: Before it, on one thread.
    serial: float
    rounds: list[list[Task]]
    #: The most that a pass of FFTs takes.
    threads: int | None


def record(observation: Observation, direction: str) -> list[Stage]:
    plan = observation.plan(threads=1)
    observation.run(plan, direction)  # it touches fresh memory
    return [
        Stage(seconds, serial, rounds, strips and strips[1])
        for _, serial, seconds, rounds, strips in observation.stages(plan, direction)
    ]


def seconds_to_wake() -> float:
    """From waking a thread until it runs."""
    there, back = SimpleQueue(), SimpleQueue()
    Thread(target=lambda: [back.put(each) for each in iter(there.get, None)]).start()
    trips = [quickest(1, trip=lambda: (there.put(0), back.get()))["trip"] for _ in range(500)]
    there.put(None)
    return float(np.median(trips)) / 2


def round_work(tasks: list[Task], cores: int) -> float:
    """How long a round takes, in its units of work."""
    free, starts = [0.0] * cores, [0.0] * len(tasks)
    awaited = Counter(later for _, followers in tasks for later in followers)
    ready = [(0.0, number) for number in range(len(tasks)) if not awaited[number]]
    while ready:
        start, number = heapq.heappop(ready)
        (work, span), followers = tasks[number]
        pieces, end = -(-work // span), start
        for _ in range(pieces):
            end = max(free[0], start) + work / pieces
            heapq.heapreplace(free, end)
        for later in followers:
            starts[later], awaited[later] = max(starts[later], end), awaited[later] - 1
            if not awaited[later]:
                heapq.heappush(ready, (starts[later], later))
    return max(free)


def simulate(stages: list[Stage], cores: int, wake: float, capped: bool = True) -> dict[str, float]:
    """The call's seconds, by what they go on. Unless `capped`, every thread joins every pass."""
    spent = dict.fromkeys(["work", "idle cores", "serial", "waking"], 0.0)
    for stage in stages:
        threads, rounds = cores, stage.rounds
        if stage.threads and capped:
            threads = min(cores, stage.threads)
        total = sum(work for tasks in rounds for (work, _), _ in tasks)
        longest = sum(round_work(tasks, threads) for tasks in rounds) / max(total, 1)
        spent["serial"] += stage.serial
        spent["work"] += stage.seconds / cores
        spent["idle cores"] += stage.seconds * max(longest - 1 / cores, 0)
        # rayon's threads wake one another in a tree.
        spent["waking"] += wake * sum(np.log2(min(threads, len(tasks))) for tasks in rounds)
    return spent


def report(name: str, direction: str, repeats: int, wake: float) -> None:
    observation = replace(OBSERVATIONS[name])
    stages = record(observation, direction)
    one = sum(stage.seconds + stage.serial for stage in stages)
    plans = {str(threads): observation.plan(threads=threads) for threads in (1, 2)}
    calls = {threads: partial(observation.run, plan, direction) for threads, plan in plans.items()}
    measured = quickest(repeats, **calls)
    simulated = [simulate(stages, cores, wake) for cores in CORES]
    speeds = [one / sum(spent.values()) for spent in simulated]
    limit = max(set(simulated[-1]) - {"work"}, key=simulated[-1].__getitem__)
    cells = [f"{one / measured['1']:.2f}", f"{measured['1'] / measured['2']:.2f}"]
    cells += [f"{speeds[0]:.2f}", *(f"{speed:.1f}" for speed in speeds[1:])]
    cells.append(f"{one / sum(simulate(stages, CORES[-1], wake, False).values()):.1f}")
    cells.append(f"{limit}, {simulated[-1][limit] / sum(simulated[-1].values()):.0%}")
    print(f"| {name} | {direction} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    arguments = read_arguments(__doc__, ["sparse", "dense", "wide", "deep", "channels"])
    wake = seconds_to_wake()
    print(f"Waking a thread takes {1e6 * wake:.1f} µs")
    print("| Observation | Call | Record over run | Two: measured | Two | 16 | 64 ", end="")
    print("| 64, uncapped | Largest loss on 64 |\n" + "| --- " * 9 + "|")
    for name in arguments.observations:
        for direction in DIRECTIONS:
            report(name, direction, arguments.repeats, wake)
