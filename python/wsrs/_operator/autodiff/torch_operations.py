"""`predict` of a real image, and `dirty`, as PyTorch functions that are each other's adjoints.

Each one's `backward` applies the other, so derivatives of any order follow.
"""

from typing import Any

import numpy as np
import torch

from wsrs._operator.arrays import Array
from wsrs._operator.autodiff.arguments import as_given, by_block, check_image, check_samples
from wsrs._operator.plan import Plan


def predict(plan: Plan, image: Any) -> Any:
    image, (_, real) = _tensor("image", image), _types(plan)
    check_image(plan, image.shape)
    vis = _Predict.apply(plan, image.real.to(real))
    if image.is_complex():
        others = _Predict.apply(plan, image.imag.to(real))
        vis = [first + 1j * second for first, second in zip(vis, others, strict=True)]
    return as_given(plan, vis)


def dirty(plan: Plan, vis: Any, weights: Any) -> Any:
    (complex_type, real), values, factors = _types(plan), [], []
    for block in by_block(plan, vis, weights):
        values.append(_tensor(block.vis_name, block.vis).to(complex_type))
        given = _tensor(block.weights_name, 1 if block.weights is None else block.weights)
        if given.is_complex():
            raise TypeError(f"{block.weights_name} has type {given.dtype}; give real weights")
        factors.append(given.to(real))
    check_samples(plan, [each.shape for each in values], [each.shape for each in factors])
    return _Dirty.apply(plan, *values, *factors)


def _types(plan: Plan) -> tuple[Any, Any]:
    is_double = plan.dtype == np.complex128
    return (torch.complex128, torch.float64) if is_double else (torch.complex64, torch.float32)


def _tensor(name: str, value: Any) -> Any:
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array; fill it, and give those samples zero weight")
    if not isinstance(value, torch.Tensor):
        try:
            # Through NumPy, since PyTorch would round Python's floats to single precision.
            value = torch.from_numpy(np.require(value, requirements=["C", "W"]))
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} is a {type(value).__name__}; give a tensor") from None
    if value.device.type != "cpu":
        raise ValueError(f"{name} is on {value.device}, and wsrs runs on the CPU; give it .cpu()")
    if value.layout != torch.strided:
        raise TypeError(f"{name} has layout {value.layout}; give it .to_dense()")
    return value


def _view(tensor: Any) -> Array:
    return tensor.numpy(force=True)


def _finite(tensor: Any) -> Any:
    """A sample that is flagged or has no weight may hold NaN, which must not reach a gradient."""
    return torch.where(tensor.isfinite(), tensor, 0)


class _Predict(torch.autograd.Function):
    @staticmethod
    def forward(plan: Plan, image: Any) -> tuple[Any, ...]:
        vis = plan.predict(_view(image))
        return tuple(map(torch.from_numpy, vis if plan._listed else [vis]))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], _: Any) -> None:
        context.plan = inputs[0]

    @staticmethod
    def backward(context: Any, *gradients: Any) -> tuple[Any, ...]:
        return None, dirty(context.plan, as_given(context.plan, gradients), None)


class _Dirty(torch.autograd.Function):
    """Its tensors are each block's visibilities and then each block's weights."""

    @staticmethod
    def forward(plan: Plan, *tensors: Any) -> Any:
        arrays, blocks = list(map(_view, tensors)), len(plan._blocks)
        vis, weights = as_given(plan, arrays[:blocks]), as_given(plan, arrays[blocks:])
        return torch.from_numpy(plan.dirty(vis, weights))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], _: Any) -> None:
        context.plan = inputs[0]
        context.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
        tensors, needed = context.saved_tensors, context.needs_input_grad[1:]
        results, blocks = [None] * len(tensors), len(tensors) // 2
        for number, model in enumerate(_Predict.apply(context.plan, gradient)):
            vis, weights = tensors[number], tensors[blocks + number]
            if needed[number]:
                results[number] = model * _finite(weights)
            if needed[blocks + number]:
                each = (model.conj() * _finite(vis)).real
                results[blocks + number] = each.sum_to_size(weights.shape)
        return None, *results
