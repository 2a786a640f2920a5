"""A plan's `normal` for fixed weights, at a cost that need not grow with the samples."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from wsrs import _core
from wsrs._operator.arrays import Array, Shape, numbers
from wsrs._operator.bare_plan import BarePlan
from wsrs._operator.calls import per_block
from wsrs._operator.errors import OutOfMemory
from wsrs._operator.psf_layers import LEAST_EPSILON, Convolution, PsfLayers, w_range_of
from wsrs._operator.solvers import symmetric_operator

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Method = Literal["auto", "layers", "normal", "psf"]


class Hessian:
    """x ↦ `plan.normal(x, weights)`. `Plan.hessian` makes one, and threads may share it."""

    def __init__(self, _plan: BarePlan, weights: Any, method: Method) -> None:
        if method not in get_args(Method):
            raise ValueError(f"method is {method!r}; use 'auto', 'layers', 'normal' or 'psf'")
        self._plan, self._weights, self._asked = _plan, weights, method
        self._leading = _leading_shape(_plan, weights)
        _plan._call().weights(weights, self._leading, [None] * len(_plan._blocks))
        self._engine: Convolution | None = None
        self._reason = "as asked"
        if method != "normal":
            try:
                self._engine, self._weights = self._convolution(), None
            except (_Unsuited, MemoryError) as reason:
                if method != "auto":
                    kind = MemoryError if isinstance(reason, MemoryError) else ValueError
                    raise kind(f"method is {method!r}, but {reason}; use 'auto'") from None
                self._reason = f"since {reason}"

    def _convolution(self) -> Convolution:
        if self._leading:
            raise _Unsuited("the weights or flags have leading axes")
        plan, request, blocks = self._plan, self._plan._request, self._plan._coordinates()
        layers = _layers_for(plan, None if self._asked == "psf" else w_range_of(blocks))
        if math.isinf(layers.count):
            raise _Unsuited(f"layers cannot keep an epsilon below {LEAST_EPSILON:g}")
        if self._asked == "auto" and math.isinf(_calls_to_repay(plan, layers)):
            raise _Unsuited(f"{layers.count} layers would be no quicker")
        uvw_bytes = sum(block.uvw.nbytes for block in blocks)
        copies = _samples(plan) * layers.dtype.itemsize + 3 * uvw_bytes
        given, needed = request.max_memory, layers.bytes + layers.set_up_bytes + copies
        limit = given or _core.available_memory() / 2
        if needed >= limit:
            source = "max_memory" if given else "half of the free memory"
            problem = f"{layers.count} layers need {needed / 1e6:.1f} MB, and {source} is"
            raise OutOfMemory(f"{problem} {limit / 1e6:.1f} MB", needed, limit, bool(given))

        request = replace(
            request,
            geometry=layers.geometry,
            epsilon=layers.epsilon,
            dtype=layers.dtype,
            parameters=None,
            max_memory=given and math.ceil(given - needed),
        )
        flat = type(plan).__new__(type(plan))
        flattened = zip(plan._blocks, map(layers.flattened, blocks), strict=True)
        flat._prepare(list(flattened), plan._listed, request)
        vis = [np.empty(block.shape, layers.dtype) for block in plan._blocks]
        psf = np.empty(layers.geometry.shape, np.finfo(layers.dtype).dtype)

        def psf_of(layer: int) -> Array:
            for block, values in zip(blocks, vis, strict=True):
                layers.fill(layer, block, values.reshape(-1), request.threads)
            return flat.dirty(vis if plan._listed else vis[0], self._weights, psf)

        return layers.convolution(psf_of, request.threads)

    def __call__(self, image: ArrayLike) -> Array:
        """The product with a real image. Its leading axes become those of the result."""
        if self._engine is None:
            return self._plan.normal(image, self._weights)
        return self._plan._call().normal(self._engine, image, None)

    def as_linear_operator(self) -> "LinearOperator":
        """A symmetric SciPy `LinearOperator` on `image.ravel()`."""
        shape = self._leading + self._plan.geometry.shape
        return symmetric_operator(self, shape, np.finfo(self._plan.dtype).dtype)

    @property
    def method(self) -> str:
        """What a call does: `"layers"`, `"normal"` or `"psf"`."""
        return "normal" if self._engine is None else "psf" if self._asked == "psf" else "layers"

    @property
    def layers(self) -> int:
        """The number of convolutions in a call; zero if it calls `normal`."""
        return 0 if self._engine is None else self._engine.layers

    @property
    def nbytes(self) -> int:
        """The memory that it holds, with what a call takes; zero if it calls `normal`."""
        return 0 if self._engine is None else self._engine.bytes

    def __repr__(self) -> str:
        if self._engine is None:
            return f"<wsrs.Hessian: calls normal, {self._reason}>"
        what = "one approximate PSF" if self.method == "psf" else f"{self.layers} layers"
        return f"<wsrs.Hessian: {what}, {self.nbytes / 1e6:.1f} MB>"

    def __reduce__(self) -> Any:
        raise TypeError("a Hessian cannot be pickled; send the plan and weights, and make it again")


class PlanOffer:
    """A plan's Hessian, for a solver to make if it will call it often enough."""

    def __init__(self, plan: BarePlan, weights: Any) -> None:
        self._plan, self._weights = plan, weights

    @cached_property
    def calls_to_repay(self) -> float:
        plan = self._plan
        if plan._request.parameters is not None:  # which layers would not honour
            return math.inf
        return _calls_to_repay(plan, _layers_for(plan, w_range_of(plan._coordinates())))

    def build_hessian(self) -> Hessian:
        return Hessian(self._plan, self._weights, "auto")


class _Unsuited(Exception):
    """Why there are no layers."""


def _layers_for(plan: BarePlan, w_range: tuple[float, float] | None) -> PsfLayers:
    has_own = plan._request.parameters is not None
    epsilon = min(plan.error_bound, 0.1) if has_own else plan.epsilon
    return PsfLayers(plan.geometry, w_range, epsilon, plan._request.double)


def _calls_to_repay(plan: BarePlan, layers: PsfLayers) -> float:
    return layers.calls_to_repay(2 * plan._core.seconds, _samples(plan))


def _samples(plan: BarePlan) -> int:
    return sum(math.prod(block.shape) for block in plan._blocks)


def _leading_shape(plan: BarePlan, weights: Any) -> Shape:
    """The axes that the weights and the flags oblige an image to have."""
    given = per_block("weights", weights, len(plan._blocks)) if plan._listed else [weights]
    shapes = []
    for block, each in zip(plan._blocks, given, strict=True):
        values = None if each is None else numbers(f"weights{block.label}", each).values
        arrays = [array for array in (values, block.plane_flags) if array is not None]
        shapes += [array.shape[: -len(block.shape)] for array in arrays]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"weights and flags have leading axes {shapes}; make them agree") from None
