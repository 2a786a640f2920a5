"""A plan as a real matrix, for solvers that want flat vectors."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from wsrs._operator.arrays import Array, Shape
from wsrs._operator.bare_plan import BarePlan

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class _RealMatrix:
    """Columns are pixels. Rows are each sample's real and imaginary part, block after block."""

    def __init__(self, plan: BarePlan) -> None:
        blocks = plan._blocks
        # Flags that differ between planes oblige every call to have their leading axes.
        leading = np.broadcast_shapes(
            *(b.plane_flags.shape[: -len(b.shape)] for b in blocks if b.plane_flags is not None)
        )
        self._plan, self._image_shape = plan, leading + plan.geometry.shape
        self._vis_shapes = [leading + block.shape for block in blocks]
        self._edges = np.cumsum([0, *map(math.prod, self._vis_shapes)])
        self.dtype = np.finfo(plan.dtype).dtype
        self.shape = 2 * int(self._edges[-1]), math.prod(self._image_shape)

    def forward(self, pixels: Array) -> Array:
        if np.iscomplexobj(pixels):
            return self.forward(pixels.real) + 1j * self.forward(pixels.imag)
        parts = np.empty(self.shape[0], self.dtype)
        self._plan.predict(np.asarray(pixels).reshape(self._image_shape), out=self._as_vis(parts))
        return parts

    def adjoint(self, parts: Array) -> Array:
        if np.iscomplexobj(parts):
            return self.adjoint(parts.real) + 1j * self.adjoint(parts.imag)
        parts = np.ascontiguousarray(parts, self.dtype).reshape(-1)
        return self._plan.dirty(self._as_vis(parts)).reshape(-1)

    def _as_vis(self, parts: Array) -> Any:
        samples = parts.view(self._plan.dtype)
        spans = zip(self._edges[:-1], self._edges[1:], self._vis_shapes, strict=True)
        blocks = [samples[start:stop].reshape(shape) for start, stop, shape in spans]
        return blocks if self._plan._listed else blocks[0]


def linear_operator(plan: BarePlan) -> "LinearOperator":
    from scipy.sparse.linalg import LinearOperator

    matrix = _RealMatrix(plan)
    return LinearOperator(matrix.shape, matrix.forward, matrix.adjoint, dtype=matrix.dtype)


def symmetric_operator(
    apply: Callable[[Array], Array], shape: Shape, dtype: np.dtype[Any]
) -> "LinearOperator":
    """For a real, symmetric function of images of this shape."""
    from scipy.sparse.linalg import LinearOperator

    def product(pixels: Array) -> Array:
        if np.iscomplexobj(pixels):
            return product(pixels.real) + 1j * product(pixels.imag)
        return apply(np.asarray(pixels).reshape(shape)).reshape(-1)

    return LinearOperator((math.prod(shape),) * 2, product, product, dtype=dtype)


def dot_test(plan: BarePlan, *, seed: int | None = 0) -> float:
    """How far `plan.predict` and `plan.dirty` are from being adjoint.

    The result is |Re⟨Ax, y⟩ − ⟨x, Aᴴy⟩| / (‖Ax‖ ‖y‖) for a random image x and random visibilities
    y. It is at most 1e-12 for complex128 and 1e-5 for complex64, whatever `epsilon` is. It says
    nothing about accuracy: for that, compare with `wsrs.direct`.
    """
    if not hasattr(plan, "_blocks"):
        raise TypeError(f"plan is a {type(plan).__name__}; give a wsrs.Plan")
    matrix, rng = _RealMatrix(plan), np.random.default_rng(seed)
    y, x = (rng.standard_normal(size, matrix.dtype) for size in matrix.shape)
    predicted = matrix.forward(x)
    mismatch = abs(_dot(predicted, y) - _dot(x, matrix.adjoint(y)))
    scale = math.sqrt(_dot(predicted, predicted) * _dot(y, y))
    if scale == 0:  # no samples or no sky
        return math.inf if mismatch else 0.0
    return mismatch / scale


def _dot(first: Array, second: Array) -> float:
    """Summed in double precision, without a copy in it."""
    return float(np.einsum("i,i", first, second, dtype=np.float64))
