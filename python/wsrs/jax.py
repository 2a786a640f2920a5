"""A plan's two sums for JAX, under `jit`, `vmap`, `grad`, `jvp` and their compositions.

They run on the CPU, and need the extra `wsrs[jax]`. Complex cotangents follow JAX's convention.
"""

from typing import Any

from wsrs._operator.autodiff.arguments import operations
from wsrs._operator.plan import Plan

__all__ = ["dirty", "predict"]


def predict(plan: Plan, image: Any) -> Any:
    """`plan.predict(image)`, differentiable in a real or complex `image`."""
    return operations("jax", plan).predict(plan, image)


def dirty(plan: Plan, vis: Any, weights: Any = None) -> Any:
    """`plan.dirty(vis, weights)`, differentiable in `vis` and in `weights`."""
    return operations("jax", plan).dirty(plan, vis, weights)
