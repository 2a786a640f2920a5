"""Makes the PSFs whose convolutions add up to a plan's `normal`.

`normal` is a convolution in (l, m, n). Its w-term between two pixels is interpolated from a few
values of w, so that each of those *layers* is a flat convolution between two phase screens.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from wsrs import _core, _progress
from wsrs._operator.arrays import Array
from wsrs._operator.blocks import SPEED_OF_LIGHT, Coordinates
from wsrs._operator.geometry import ImageGeometry, direction_cosines

if TYPE_CHECKING:
    from wsrs._operator.plan import Plan

#: The parts of epsilon for the interpolation in w, and for each PSF, whose errors that can triple.
_FOR_INTERPOLATION, _FOR_PSFS = 1 / 4, 1 / 8
#: Below these, single precision will not do, and no precision will.
_LEAST_IN_SINGLE, LEAST_EPSILON = 1e-5, 1e-11


class PsfLayers:
    """What a plan's Hessian would cost as layers, and the means to make them.

    If not `exact`, there is one layer and no screen. `count` is infinite if nothing can be exact.
    """

    def __init__(self, plan: "Plan", *, exact: bool) -> None:
        self._plan, geometry = plan, plan.geometry
        self._size = geometry.nx, geometry.ny
        self._blocks = [Coordinates(*plan._core.block_copy(k)) for k in range(len(plan._blocks))]
        has_own = plan._request.parameters is not None
        self.epsilon = min(plan.error_bound, 0.1) if has_own else plan.epsilon
        self._double = plan._request.double or self.epsilon < _LEAST_IN_SINGLE
        self.dtype: np.dtype[Any] = np.dtype(np.complex128 if self._double else np.complex64)
        self._tilt, depth = _flattest_tilt(geometry)
        self._exact, tolerance = exact, _FOR_INTERPOLATION * self.epsilon
        self._shares = _core.Shares.find(_w_range(self._blocks), depth * exact, tolerance)
        is_possible = self._shares is not None and (self.epsilon >= LEAST_EPSILON or not exact)
        self.count = self._shares.layers if self._shares and is_possible else math.inf
        self._cells, seconds = _core.Convolver.cost(self._size, self._double)
        #: Estimated for one call on one core.
        self.seconds = self.count * seconds

    @property
    def bytes(self) -> float:
        """The layers, the heights and a call's transforms."""
        return (self.count + 1) * self._cells * self.dtype.itemsize / 2 + 8 * math.prod(self._size)

    @property
    def set_up_bytes(self) -> float:
        """What making them takes besides, but for the plan that grids them."""
        samples = sum(math.prod(block.shape) for block in self._plan._blocks)
        rows = sum(block.uvw.nbytes for block in self._blocks)
        return (samples + self._cells) * self.dtype.itemsize + 3 * rows

    def convolver(self, weights: Any, max_memory: float | None) -> _core.Convolver:
        """`weights` are as for the plan's `dirty`. `max_memory` is for the plan that grids them."""
        assert self._shares is not None
        flat, threads = self._flat_plan(max_memory), self._plan._request.threads
        heights = _heights(self._plan.geometry, self._tilt).ravel()
        convolver = _core.Convolver(self._size, heights, self._double)
        vis = [np.empty(block.shape, self.dtype) for block in self._plan._blocks]
        places = [(each.uvw[2::3].copy(), each.freq / SPEED_OF_LIGHT) for each in self._blocks]
        psf = None
        for layer in range(self._shares.layers):
            for values, (w, scales) in zip(vis, places, strict=True):
                if self._exact:
                    self._shares.fill(layer, w, scales, values.reshape(-1), threads)
                else:
                    values.fill(1)
            with _progress.step(layer, self._shares.layers):
                psf = flat.dirty(vis if flat._listed else vis[0], weights, psf)
            convolver.push(self._shares.w_of_layer(layer) * self._exact, psf.ravel(), threads)
        return convolver

    def _flat_plan(self, max_memory: float | None) -> "Plan":
        """For every difference of two pixels, with w moved into u and v by the tilt."""
        plan, (nx, ny) = self._plan, self._size
        dl, dm = plan.geometry.dl, plan.geometry.dm
        # A flat sky has no horizon, so it is shrunk far within ours: by a power of two, exactly.
        zoom = 2.0 ** max(0, math.frexp(16 * math.hypot(nx * dl, ny * dm))[1])
        read = []
        for block, (uvw, freq, flags) in zip(plan._blocks, self._blocks, strict=True):
            rows, moved = uvw.reshape(-1, 3), np.zeros((len(uvw) // 3, 3))
            with np.errstate(invalid="ignore", over="ignore"):
                moved[:, :2] = zoom * (rows[:, :2] + rows[:, 2:] * self._tilt)
            read.append((block, Coordinates(moved.ravel(), freq, flags)))
        request = replace(
            plan._request,
            geometry=ImageGeometry(2 * nx - 1, 2 * ny - 1, dl / zoom, dm / zoom),
            epsilon=max(_FOR_PSFS * self.epsilon, 1e-13),
            dtype=self.dtype,
            parameters=None,
            max_memory=None if max_memory is None else max(1, int(max_memory)),
        )
        flat = type(plan).__new__(type(plan))
        flat._prepare(read, plan._listed, request)
        return flat


def _w_range(blocks: list[Coordinates]) -> tuple[float, float]:
    """Bounds on |w| in wavelengths, over the rows and channels that have any unflagged sample."""
    lowest, highest = math.inf, 0.0
    for uvw, freq, flags in blocks:
        w, rows = np.abs(uvw[2::3]), np.isfinite(uvw.reshape(-1, 3)).all(axis=1)
        if flags is not None:
            flags = flags.reshape(len(w), len(freq))
            rows, freq = rows & ~flags.all(axis=1), freq[~flags.all(axis=0)]
        if rows.any() and len(freq):
            lowest = min(lowest, w[rows].min() * (freq.min() / SPEED_OF_LIGHT))
            highest = max(highest, w[rows].max() * (freq.max() / SPEED_OF_LIGHT))
    return min(lowest, highest), highest


def _n_minus_one(r2: Any) -> Any:
    return -r2 / (1 + np.sqrt(1 - np.minimum(r2, 1)))


def _heights(geometry: ImageGeometry, tilt: Array) -> Array:
    """Each pixel's n − 1, less the tilted plane; NaN beyond the horizon."""
    l, m = direction_cosines(geometry)
    heights = np.empty(geometry.shape)
    for row, north in zip(heights, m, strict=True):
        r2 = l * l + north * north
        plane = tilt[0] * (l - geometry.l0) + tilt[1] * (north - geometry.m0)
        row[:] = np.where(r2 < 1, _n_minus_one(r2) - plane, np.nan)
    return heights


def _flattest_tilt(geometry: ImageGeometry) -> tuple[Array, float]:
    """The slopes of a plane, level or tangent at the image's middle, and the heights' range."""
    l, m = direction_cosines(geometry)
    nearest, farthest = (extreme(l * l) + extreme(m * m) for extreme in (np.min, np.max))
    level = np.zeros(2), float(_n_minus_one(nearest) - _n_minus_one(farthest))
    if farthest >= 1:
        return level
    # What is left is concave: highest where the plane touches the sphere, and lowest in a corner.
    middle = np.array([geometry.l0, geometry.m0])
    top = _n_minus_one(middle @ middle)
    tilt = -middle / (1 + top)
    corners = np.array([[east, north] for east in l[[0, -1]] for north in m[[0, -1]]])
    bottom = np.min(_n_minus_one(np.sum(corners**2, axis=1)) - (corners - middle) @ tilt)
    return min(level, (tilt, max(float(top - bottom), 0.0)), key=lambda pair: pair[1])
