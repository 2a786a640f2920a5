"""Simulates a planned call on more cores than there are, and checks that on one and two.

    python benchmarks/many_cores.py [OBSERVATION ...]

A call on one thread is recorded: the time of each stage, its rounds and tasks, and the serial time
between stages. A task that is ready goes to whichever core is free first. Starting a stage or a
round, waking a thread and holding the GIL cost what they are measured to cost here. Memory
bandwidth, NUMA and the serial code within a stage are left out, so the result is an upper bound.
"""

import heapq
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np
from observations import DIRECTIONS, OBSERVATIONS, Observation, quickest, read_arguments

from wsrs import _core
from wsrs._operator.blocks import Weights
from wsrs._operator.fftw import StripShape, Transforms, _StripPlan, threads_worth_waking

CORES = (2, 16, 64)
#: Its work and the part of that which cannot be shared, and the tasks that wait for it.
Task = tuple[list[int], list[int]]


@dataclass
class Stage:
    seconds: float
    #: Before it, on one thread.
    serial: float
    rounds: list[list[Task]]
    strips: StripShape | None


def record(observation: Observation, direction: str) -> list[Stage]:
    core = observation.plan(threads=1)._core
    vis, image = [observation.vis.ravel().copy()], observation.image.ravel().copy()
    weights = [Weights(observation.weights.ravel(), True, True)]

    def loop() -> list[Stage]:
        job, stages = getattr(core, f"{direction}_job")(), []
        work = {
            "grid": partial(job.grid, vis, weights),
            "degrid": partial(job.degrid, vis),
            "correct_model": partial(job.correct_model, image),
            "correct_image": partial(job.correct_image, image),
        }
        with closing(Transforms(job, 1)) as transforms, closing(job):
            ended = time.perf_counter()
            for name, strips in iter(job.next_stage, None):
                serial, rounds = time.perf_counter() - ended, job.tasks()
                start = time.perf_counter()
                transforms.do(*strips) if strips else work[name]()
                ended = time.perf_counter()
                stages.append(Stage(ended - start, serial, rounds, strips and strips[0]))
        return stages

    on_pool(1, loop)  # it touches fresh memory
    return on_pool(1, loop)


def on_pool(threads: int, work: Callable[[], Any]) -> Any:
    return _core.on_pool(threads, lambda _: None, work)


def typical(call: Callable[[], object]) -> float:
    return float(np.median([quickest(1, call=call)["call"] for _ in range(500)]))


class Overheads:
    """In seconds, as measured on passes that have no work."""

    def __init__(self) -> None:
        there, back = SimpleQueue(), SimpleQueue()
        Thread(target=lambda: [back.put(each) for each in iter(there.get, None)]).start()
        #: From waking a thread until it runs.
        self.wake = typical(lambda: (there.put(0), back.get())) / 2
        there.put(None)

        job = OBSERVATIONS["snapshot"].plan(threads=1)._core.predict_job()
        image = OBSERVATIONS["snapshot"].image.ravel()
        while not (strips := job.next_stage()[1]):
            job.correct_model(image)
        with closing(Transforms(job, 1)) as transforms:
            transforms.do(*strips)
        # That pass has no strips left, so a thread only takes the GIL, looks for one, and leaves.
        plans = [_StripPlan(strips[0]).strips for _ in range(64)]
        #: What each thread adds to a pass, as they take the GIL in turn.
        self.join = on_pool(2, partial(typical, partial(job.transform, plans))) / len(plans)
        #: For which a strip holds the GIL: about as long as looking for two does.
        self.strip = 2 * typical(partial(job.transform, plans)) / len(plans)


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


def simulate(
    stages: list[Stage], cores: int, costs: Overheads, capped: bool = True
) -> dict[str, float]:
    """The call's seconds, by what they go on. Unless `capped`, every thread joins every pass."""
    spent = dict.fromkeys(["work", "idle cores", "serial", "waking", "GIL"], 0.0)
    for stage in stages:
        threads, rounds = cores, stage.rounds
        if stage.strips:
            strips = len(rounds[0])
            threads = min(cores, threads_worth_waking(stage.strips, strips) if capped else strips)
        total = sum(work for tasks in rounds for (work, _), _ in tasks)
        longest = sum(round_work(tasks, threads) for tasks in rounds) / max(total, 1)
        spent["serial"] += stage.serial
        spent["work"] += stage.seconds / cores
        spent["idle cores"] += stage.seconds * max(longest - 1 / cores, 0)
        if stage.strips:
            spent["waking"] += costs.join * (threads - 1) + costs.wake * np.log2(threads)
            spent["GIL"] += max(costs.strip * total - stage.seconds * longest, 0)
        else:  # rayon's threads wake one another in a tree
            spent["waking"] += costs.wake * sum(np.log2(min(cores, len(r))) for r in rounds)
    return spent


def report(name: str, direction: str, repeats: int, costs: Overheads) -> None:
    observation = replace(OBSERVATIONS[name])
    stages = record(observation, direction)
    one = sum(stage.seconds + stage.serial for stage in stages)
    plans = {str(threads): observation.plan(threads=threads) for threads in (1, 2)}
    calls = {threads: partial(observation.run, plan, direction) for threads, plan in plans.items()}
    measured = quickest(repeats, **calls)
    simulated = [simulate(stages, cores, costs) for cores in CORES]
    speeds = [one / sum(spent.values()) for spent in simulated]
    limit = max(set(simulated[-1]) - {"work"}, key=simulated[-1].__getitem__)
    cells = [f"{one / measured['1']:.2f}", f"{measured['1'] / measured['2']:.2f}"]
    cells += [f"{speeds[0]:.2f}", *(f"{speed:.1f}" for speed in speeds[1:])]
    cells.append(f"{one / sum(simulate(stages, CORES[-1], costs, False).values()):.1f}")
    cells.append(f"{limit}, {simulated[-1][limit] / sum(simulated[-1].values()):.0%}")
    print(f"| {name} | {direction} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    arguments = read_arguments(__doc__, ["sparse", "dense", "wide", "deep", "channels"])
    costs = Overheads()
    print("Overheads in µs:", {name: round(1e6 * each, 2) for name, each in vars(costs).items()})
    print("| Observation | Call | Record over run | Two: measured | Two | 16 | 64 ", end="")
    print("| 64, uncapped | Largest loss on 64 |\n" + "| --- " * 9 + "|")
    for name in arguments.observations:
        for direction in DIRECTIONS:
            report(name, direction, arguments.repeats, costs)
