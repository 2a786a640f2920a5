"""The error theory of Ye, Gull, Tan & Nikolic: what a kernel costs in accuracy and in layers.

Along each axis, gridding multiplies a sample's fringe at the normalised coordinate x by
1 − L(x, ν), where ν is the sample's offset within its cell. The *map error* ℓ(x) is the mean of
|L|² over ν, and the *error bound* 𝓔 is the root of the mean of ℓ over the part of the transform
that is kept, |x| ≤ crop. The three axes' bounds add in quadrature.

These are averages. `Plan.error_bound` is the worst case, and so is larger.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wsrs._operator.blocks import SPEED_OF_LIGHT, read_block
from wsrs._operator.geometry import ImageGeometry, check_geometry, direction_cosines
from wsrs._operator.kernel import LeastMisfitKernel, evaluate
from wsrs._operator.parameters import check_crop, check_width
from wsrs._operator.scalars import real_number

__all__ = [
    "error_bound",
    "improved_layers",
    "map_error",
    "non_planarity",
    "original_layers",
    "top_hat_error_bound",
    "top_hat_map_error",
]


def map_error(x: ArrayLike, width: int, crop: float) -> NDArray[np.float64]:
    """ℓ(x) of the least-misfit kernel, for |x| ≤ ½."""
    return LeastMisfitKernel(width, crop).map_error(x)


def error_bound(width: int, crop: float) -> float:
    """𝓔 of the least-misfit kernel, along one axis."""
    return LeastMisfitKernel(width, crop).error_bound


def top_hat_map_error(z: ArrayLike) -> NDArray[np.float64]:
    """ℓ(z) of the original method, which moves a sample to its nearest layer: 1/sinc²(z) − 1."""
    return evaluate(_top_hat_map_error, "z", z)


def _top_hat_map_error(z: NDArray[np.float64]) -> NDArray[Any]:
    # The closed form cancels to nothing at the small z of many layers.
    square = (np.pi * z) ** 2
    series = square / 3 * (1 + square / 5 * (1 + 10 * square / 63))
    return np.where(square < 1e-3, series, np.sinc(z) ** -2 - 1)


def top_hat_error_bound(crop: float) -> float:
    """𝓔 of the original method in z, about (π/3) `crop`, where `crop` = non-planarity / layers."""
    crop = real_number("crop", crop)
    if not 0 <= crop <= 0.5:
        raise ValueError(f"crop is {crop}; it must be from 0 to 0.5")
    nodes, weights = np.polynomial.legendre.leggauss(24)
    return math.sqrt(weights @ _top_hat_map_error(crop * nodes) / 2)


def non_planarity(uvw: ArrayLike, freq: ArrayLike | None, geometry: ImageGeometry) -> float:
    """(n_max − n_min)(w_max − w_min), in turns, once baselines are reflected to w ≥ 0."""
    block, (baselines, frequencies, flags, _) = read_block(uvw, freq, None)
    w = abs(baselines[2::3])
    if flags is not None:
        live = ~flags.reshape(block.shape[0], -1)
        w, frequencies = w[live.any(axis=1)], frequencies[live.any(axis=0)]
    if not np.isfinite(w).all():
        raise ValueError("uvw has a w that is not finite; leave out or mask its row")
    if not w.size or not frequencies.size:
        return 0.0
    w_span = (w.max() * frequencies.max() - w.min() * frequencies.min()) / SPEED_OF_LIGHT
    return float(w_span * _n_span(check_geometry(geometry)))


def _n_span(geometry: ImageGeometry) -> float:
    l2, m2 = map(np.square, direction_cosines(geometry))
    r2 = np.minimum([l2.min() + m2.min(), l2.max() + m2.max()], 1)
    return float(np.ptp(r2 / (1 + np.sqrt(1 - r2))))


def original_layers(non_planarity: float) -> int:
    """The layers recommended for the original method: 2π · `non_planarity`, rounded up."""
    return max(1, math.ceil(math.tau * _check_turns(non_planarity)))


def improved_layers(
    non_planarity: float, width: int = 7, crop: float = 0.25, z_offset: bool = True
) -> int:
    """The paper's count for a kernel in z: `non_planarity` / (2 `crop`) + `width`, rounded up.

    Without the z offset, the first term doubles. A plan usually transforms fewer layers, since it
    skips empty ones and folds those below w = 0.
    """
    z_span = check_crop(crop) * (2 if z_offset else 1)
    return math.ceil(_check_turns(non_planarity) / z_span) + check_width(width)


def _check_turns(value: float) -> float:
    turns = real_number("non_planarity", value)
    if not 0 <= turns < math.inf:
        raise ValueError(f"non_planarity is {turns}; it must be finite and not negative")
    return turns
