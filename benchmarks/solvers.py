"""Times the Hessian against `normal`, and the JAX and PyTorch wrappers against the plan itself.

    python benchmarks/solvers.py [OBSERVATION ...]

The targets: on "crowded", a Hessian call is at least 5 times as fast as `normal`; and a wrapper
adds at most a tenth to a call of about a second. A framework that is not installed is left out.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from observations import OBSERVATIONS, Observation, quickest, read_arguments

import wsrs

# 50 million samples of an array like MeerKAT, on 700² pixels.
OBSERVATIONS["crowded"] = replace(OBSERVATIONS["dense"], steps=97, channels=256, pixels=700)


def time_hessian(name: str, observation: Observation, threads: int, repeats: int) -> None:
    plan, weights, image = observation.plan(threads=threads), observation.weights, observation.image
    start = time.perf_counter()
    hessian = plan.hessian(weights)
    set_up = time.perf_counter() - start
    if hessian.method == "normal":
        return print(f"| {name} | {hessian!r} | | | | |", flush=True)
    exact, normal = plan.normal(image, weights), partial(plan.normal, image, weights)
    if not np.linalg.norm(hessian(image) - exact) <= 2 * plan.epsilon * np.linalg.norm(exact):
        raise SystemExit(f"the Hessian of {name} is not `normal`")
    seconds = quickest(repeats, normal=normal, hessian=partial(hessian, image))
    cells = [f"{seconds['normal']:.2f} s", f"{seconds['normal'] / seconds['hessian']:.1f}×"]
    cells += [f"{set_up:.2f} s", f"{hessian.nbytes / 1e6:.0f} MB"]
    print(f"| {name} | {hessian.layers} |", " | ".join(cells), "|", flush=True)


def wait_for(function: Callable[..., Any], arrays: list[Any]) -> None:
    function(*arrays).block_until_ready()


def time_wrappers(observation: Observation, threads: int, repeats: int) -> None:
    plan = observation.plan(threads=threads)
    for call, arrays in [
        ("predict", [observation.image]),
        ("dirty", [observation.vis, observation.weights]),
    ]:
        calls = {"plan": partial(getattr(plan, call), *arrays)}
        if find_spec("jax"):
            import jax

            given = list(map(jax.numpy.asarray, arrays))
            eager = partial(getattr(wsrs.jax, call), plan)
            for name, function in {"JAX": eager, "jit": jax.jit(eager)}.items():
                calls[name] = partial(wait_for, function, given)
        if find_spec("torch"):
            import torch

            tensors = [torch.from_numpy(array).requires_grad_() for array in arrays]
            calls["PyTorch"] = partial(getattr(wsrs.torch, call), plan, *tensors)
        seconds = quickest(repeats + 1, **calls)
        plain = seconds.pop("plan")
        ratios = ", ".join(f"{name} {each / plain:.2f}" for name, each in seconds.items())
        print(f"{call} takes {plain:.2f} s; times that: {ratios}")


if __name__ == "__main__":
    arguments = read_arguments(__doc__, list(OBSERVATIONS), wrap="dense")
    print("| Observation | Layers | `normal` | Gain | Set-up | Memory |\n" + "| --- " * 6 + "|")
    for name in arguments.observations:
        time_hessian(name, replace(OBSERVATIONS[name]), arguments.threads, arguments.repeats)
    time_wrappers(OBSERVATIONS[arguments.wrap], arguments.threads, arguments.repeats)
