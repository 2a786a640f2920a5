"""Least-misfit kernels, for inspection."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wsrs import _core
from wsrs._operator.arrays import numbers
from wsrs._operator.parameters import check_crop, check_width


@dataclass(frozen=True)
class LeastMisfitKernel:
    """The gridding kernel and correction with the least error for a given width and crop.

    Attributes:
        width: The cells that a sample is spread over, 1 to 16: the paper's W.
        crop: The kernel is best for |x| up to this, where the whole transform spans |x| ≤ ½: the
            paper's x0. At most 0.45.
    """

    width: int
    crop: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", check_width(self.width))
        object.__setattr__(self, "crop", check_crop(self.crop))

    @property
    def _solved(self) -> _core.Kernel:
        return _core.Kernel(self.width, self.crop)  # the crate caches it

    @property
    def error_bound(self) -> float:
        """The paper's 𝓔: the root mean square misfit over all offsets and |x| ≤ crop."""
        return self._solved.error_bound

    def weights(self, offset: ArrayLike) -> NDArray[np.float64]:
        """C(s − offset) for s = −(W−1)/2, …, (W−1)/2, along a new last axis; |offset| ≤ ½."""
        return evaluate(self._solved.weights, "offset", offset, (self.width,))

    def correction(self, x: ArrayLike) -> NDArray[np.float64]:
        """The correction h(x), with h(0) = 1; |x| ≤ ½."""
        return evaluate(self._solved.correction, "x", x)

    def map_error(self, x: ArrayLike) -> NDArray[np.float64]:
        """The paper's ℓ(x): the mean squared misfit over all offsets; |x| ≤ ½."""
        return evaluate(self._solved.map_error, "x", x)


def evaluate(
    function: Callable[[NDArray[np.float64]], NDArray[np.float64]],
    name: str,
    argument: ArrayLike,
    trailing: tuple[int, ...] = (),
) -> Any:
    points = numbers(name, argument).values.astype(np.float64, order="C")
    outside = points[~(abs(points) <= 0.5 + 1e-12)]
    if outside.size:
        raise ValueError(f"{name} is {outside[0]}; it must be from -0.5 to 0.5")
    return function(points.ravel()).reshape(points.shape + trailing)[()]
