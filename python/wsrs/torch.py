"""A plan's two sums for PyTorch, with autograd to any order.

They take tensors on the CPU, and need the extra `wsrs[torch]`.
"""

from typing import Any

from wsrs._operator.autodiff.arguments import operations
from wsrs._operator.plan import Plan

__all__ = ["dirty", "predict"]


def predict(plan: Plan, image: Any) -> Any:
    """`plan.predict(image)`, differentiable in a real or complex `image`."""
    return operations("torch", plan).predict(plan, image)


def dirty(plan: Plan, vis: Any, weights: Any = None) -> Any:
    """`plan.dirty(vis, weights)`, differentiable in `vis` and in `weights`."""
    return operations("torch", plan).dirty(plan, vis, weights)
