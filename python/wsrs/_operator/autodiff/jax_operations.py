"""`predict` of a real image, and `dirty`, as JAX primitives that are each other's transposes.

JAX transposes without conjugating: the cotangent of V = A x is Re(Aᵀ c), which is `dirty(conj c)`.
`dirty`'s operands are each block's visibilities and then each block's weights, of the same rank.
"""

import ctypes
import mmap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from wsrs._operator.arrays import Array
from wsrs._operator.autodiff.arguments import as_given, by_block, check_image, check_samples
from wsrs._operator.plan import Plan

_predict, _dirty = Primitive("wsrs_predict"), Primitive("wsrs_dirty")
_predict.multiple_results = _dirty.multiple_results = True

_ON_THE_CPU = "wsrs runs on the CPU; move it there with jax.device_put(x, jax.devices('cpu')[0])"
#: JAX takes over an array with this alignment, and copies any other.
_ALIGNMENT = 64


def predict(plan: Plan, image: Any) -> Any:
    image = _array(plan, "image", image)
    check_image(plan, image.shape)
    vis = _predict.bind(image.real.astype(_real(plan)), plan=plan)
    if jnp.iscomplexobj(image):
        others = _predict.bind(image.imag.astype(_real(plan)), plan=plan)
        vis = [first + 1j * second for first, second in zip(vis, others, strict=True)]
    return as_given(plan, vis)


def dirty(plan: Plan, vis: Any, weights: Any) -> Any:
    values, factors = [], []
    for block in by_block(plan, vis, weights):
        values.append(_array(plan, block.vis_name, block.vis).astype(plan.dtype))
        given = _array(plan, block.weights_name, 1 if block.weights is None else block.weights)
        if jnp.iscomplexobj(given):
            raise TypeError(f"{block.weights_name} has type {given.dtype}; give real weights")
        factors.append(given.astype(_real(plan)))
    check_samples(plan, [each.shape for each in values], [each.shape for each in factors])
    factors = [_with_rank(each, like.ndim) for each, like in zip(factors, values, strict=True)]
    return _dirty.bind(*values, *factors, plan=plan)[0]


def _array(plan: Plan, name: str, value: Any) -> Any:
    if jax.dtypes.canonicalize_dtype(plan.dtype) != plan.dtype:
        raise TypeError(
            f"the plan's dtype is {plan.dtype}, and JAX is in single precision; call "
            "jax.config.update('jax_enable_x64', True), or make the plan with dtype=numpy.complex64"
        )
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array; fill it, and give those samples zero weight")
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is a {type(value).__name__}; give an array of numbers") from None
    if not isinstance(array, jax.core.Tracer):
        for device in array.devices():
            if device.platform != "cpu":
                raise ValueError(f"{name} is on {device}, and {_ON_THE_CPU}")
    return array


def _real(plan: Plan) -> np.dtype[Any]:
    return np.finfo(plan.dtype).dtype


def _with_rank(array: Any, rank: int) -> Any:
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def _halves(operands: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
    return operands[: len(operands) // 2], operands[len(operands) // 2 :]


def _predict_shapes(image: Any, *, plan: Plan) -> list[ShapedArray]:
    return [ShapedArray(image.shape[:-2] + block.shape, plan.dtype) for block in plan._blocks]


def _dirty_shapes(*operands: Any, plan: Plan) -> list[ShapedArray]:
    leading = operands[0].shape[: -len(plan._blocks[0].shape)] if operands else ()
    return [ShapedArray(leading + plan.geometry.shape, _real(plan))]


def _write_predict(plan: Plan, outputs: list[Array], inputs: list[Array]) -> None:
    plan.predict(inputs[0], out=as_given(plan, outputs))


def _write_dirty(plan: Plan, outputs: list[Array], inputs: list[Array]) -> None:
    vis, weights = _halves(inputs)
    plan.dirty(as_given(plan, vis), as_given(plan, weights), out=outputs[0])


def _aligned(shape: ShapedArray) -> Array:
    size = shape.size * shape.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(shape.dtype).reshape(shape.shape)


def _placed(result: Array, operands: Sequence[Any]) -> Any:
    """As JAX's own results: with an operand that is committed to devices, or else free."""
    arrays = [each for each in operands if isinstance(each, jax.Array)]
    for each in arrays:
        if each.committed:
            place = each.device  # which is a sharding, if there are several
            if isinstance(place, NamedSharding):
                place = NamedSharding(place.mesh, PartitionSpec())
            return jax.device_put(result, place, may_alias=True)
    with jax.default_device(arrays[0].device if arrays else jax.devices("cpu")[0]):
        return jax.device_put(result, may_alias=True)


def _on_huge_pages(buffer: Any) -> Array:
    """NumPy asks for them and XLA does not; faults on small pages can add a fifth to a call."""
    array = np.asarray(buffer)
    if hasattr(mmap, "MADV_HUGEPAGE") and array.nbytes >= 4 << 20:
        skipped = -array.ctypes.data % mmap.PAGESIZE
        start, size = ctypes.c_void_p(array.ctypes.data + skipped), array.nbytes - skipped
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
    return array


def _define(
    primitive: Primitive,
    shapes: Callable[..., list[ShapedArray]],
    write: Callable[[Plan, list[Array], list[Array]], None],
) -> None:
    """Both when eager and when compiled, the plan works on JAX's own memory."""

    def eagerly(*operands: Any, plan: Plan) -> list[Any]:
        outputs = list(map(_aligned, shapes(*operands, plan=plan)))
        write(plan, outputs, list(map(np.asarray, operands)))
        return [_placed(each, operands) for each in outputs]

    def compiled(*operands: Any, plan: Plan) -> Any:
        def callback(_: object, outputs: Any, *inputs: Any) -> None:
            write(plan, list(map(_on_huge_pages, outputs)), list(map(np.asarray, inputs)))

        return buffer_callback(callback, shapes(*operands, plan=plan))(*operands)

    def elsewhere(*_: object, **__: object) -> Any:
        raise ValueError(f"the computation is not on the CPU, and {_ON_THE_CPU}")

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, elsewhere)
    mlir.register_lowering(primitive, mlir.lower_fun(compiled), platform="cpu")


def _transpose_predict(cotangents: Sequence[Any], _: Any, *, plan: Plan) -> Any:
    vis = [jnp.conj(ad.instantiate_zeros(each)) for each in cotangents]
    ones = [_with_rank(jnp.ones((), _real(plan)), each.ndim) for each in vis]
    return _dirty.bind(*vis, *ones, plan=plan)


def _differentiate_dirty(operands: Sequence[Any], tangents: Sequence[Any], *, plan: Plan) -> Any:
    """`dirty` is linear in the visibilities, and in the weights."""
    (vis, weights), terms = _halves(operands), []
    for is_weights, changes in enumerate(_halves(tangents)):
        if not all(isinstance(each, ad.Zero) for each in changes):
            changes = list(map(ad.instantiate_zeros, changes))
            # A sample of zero weight may be NaN, and then has no derivative to give.
            pair = (map(_finite, vis), changes) if is_weights else (changes, weights)
            terms += _dirty.bind(*pair[0], *pair[1], plan=plan)
    return _dirty.bind(*operands, plan=plan), [sum(terms[1:], terms[0])]


def _finite(vis: Any) -> Any:
    return jnp.where(jnp.isfinite(vis), vis, 0)


def _transpose_dirty(cotangents: Sequence[Any], *operands: Any, plan: Plan) -> list[Any]:
    predicted = _predict.bind(ad.instantiate_zeros(cotangents[0]), plan=plan)
    of_vis, of_weights = [], []
    for model, vis, weights in zip(map(jnp.conj, predicted), *_halves(operands), strict=True):
        # A flagged sample is predicted as zero, and its weight may be NaN.
        of_vis.append(model * _finite(weights) if ad.is_undefined_primal(vis) else None)
        if ad.is_undefined_primal(weights):
            shared = [axis for axis, size in enumerate(weights.aval.shape) if size == 1]
            of_weights.append((model * vis).real.sum(shared, keepdims=True))
        else:
            of_weights.append(None)
    return of_vis + of_weights


def _batch(primitive: Primitive, operands: Sequence[Any], axes: Sequence[Any], plan: Plan) -> Any:
    """The mapped axis becomes the first of the plan's leading axes."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    moved = [each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs]
    for number in range(len(moved) // 2):  # the visibilities, since only weights broadcast
        moved[number] = jnp.broadcast_to(moved[number], (size, *moved[number].shape[1:]))
    results = primitive.bind(*moved, plan=plan)
    return results, [0] * len(results)


_define(_predict, _predict_shapes, _write_predict)
_define(_dirty, _dirty_shapes, _write_dirty)
ad.deflinear2(_predict, _transpose_predict)
ad.primitive_jvps[_dirty] = _differentiate_dirty
ad.primitive_transposes[_dirty] = _transpose_dirty
for _primitive in _predict, _dirty:
    batching.primitive_batchers[_primitive] = partial(_batch, _primitive)
