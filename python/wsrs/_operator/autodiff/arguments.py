"""What the frameworks share: finding one, and checking shapes, which is all that a tracer has."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from wsrs._operator.arrays import Shape, broadcast, leading_shape
from wsrs._operator.calls import per_block
from wsrs._operator.plan import Plan


class Samples(NamedTuple):
    """One block's visibilities and weights, as the user gave them, and their names in messages."""

    vis: Any
    weights: Any
    vis_name: str
    weights_name: str


def operations(framework: str, plan: object) -> ModuleType:
    """The module that has `predict` and `dirty` for "jax" or "torch"."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan is a {type(plan).__name__}; give a wsrs.Plan")
    if find_spec(framework) is None:
        problem = f"wsrs.{framework} needs {framework}, which is not installed"
        raise ModuleNotFoundError(f"{problem}; pip install 'wsrs[{framework}]'", name=framework)
    return import_module(f"wsrs._operator.autodiff.{framework}_operations")


def by_block(plan: Plan, vis: Any, weights: Any) -> list[Samples]:
    given = [[vis], [weights]]
    if plan._listed:
        named = {"vis": vis, "weights": weights}.items()
        given = [list(per_block(name, value, len(plan._blocks))) for name, value in named]
    return [
        Samples(values, factors, f"vis{block.label}", f"weights{block.label}")
        for block, values, factors in zip(plan._blocks, *given, strict=True)
    ]


def as_given(plan: Plan, blocks: Any) -> Any:
    """An item for each block, in the form that the plan takes and gives."""
    return list(blocks) if plan._listed else blocks[0]


def check_image(plan: Plan, shape: Shape) -> None:
    leading = leading_shape("image", _hollow(shape), plan.geometry.shape, "(ny, nx)")
    for block in plan._blocks:
        block.flags(leading)


def check_samples(plan: Plan, vis: list[Shape], weights: list[Shape]) -> None:
    _, leading = plan._call().visibilities(as_given(plan, list(map(_hollow, vis))))
    for block, shape in zip(plan._blocks, weights, strict=True):
        broadcast(f"weights{block.label}", _hollow(shape), leading + block.shape)
        block.flags(leading)


def _hollow(shape: Shape) -> np.ndarray:
    """An array of this shape that takes no memory."""
    return np.broadcast_to(0.0, tuple(shape))
