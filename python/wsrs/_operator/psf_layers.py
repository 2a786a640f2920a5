"""The PSFs whose convolutions add up to `normal`, whoever holds the samples.

`normal` is a convolution in (l, m, n). Its w-term between two pixels is interpolated from a few
values of w, so that each of those *layers* is a flat convolution between two phase screens. A
layer's PSF is a dirty image, so those of several sets of rows add.

With real coefficients L_t(w) for the values w_t, and PSF_t the complex PSF of weights · L_t(w),

    H x = Re Σ_t s_t · (PSF_t ∗ (x · conj s_t))        s_t = exp(2πi w_t (n − 1))
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from wsrs import _core, _progress
from wsrs._operator.arrays import Array
from wsrs._operator.blocks import SPEED_OF_LIGHT, Coordinates, Weights
from wsrs._operator.calls import Observer, Seconds
from wsrs._operator.errors import Overflow
from wsrs._operator.geometry import ImageGeometry, direction_cosines, n_minus_one

#: The parts of epsilon for the interpolation in w, and for each PSF, whose errors that can triple.
_FOR_INTERPOLATION, _FOR_PSFS = 1 / 4, 1 / 8
#: Below these, single precision will not do, and no precision will.
_LEAST_IN_SINGLE, LEAST_EPSILON = 1e-5, 1e-11
#: Layers must promise this gain, since they also take memory and time to make.
_LEAST_GAIN = 1.25
#: Making a layer takes about these seconds for each sample in single precision, on one core, and
#: about so many times its convolution.
_FOR_A_SAMPLE, _FOR_TRANSFORMS = 3e-8, 4
#: Seconds, for planning the PSFs and so that no layers are made for a gain that nobody would see.
_FIXED = 0.1


class PsfLayers:
    """What a Hessian would cost as layers, and the means to make them.

    `w_range` bounds |w| in wavelengths. If it is None, there is one layer and no screen, which is
    the usual approximation. `count` is infinite if no layers can keep `epsilon`.
    """

    def __init__(
        self,
        geometry: ImageGeometry,
        w_range: tuple[float, float] | None,
        epsilon: float,
        double: bool,
    ) -> None:
        self._arguments = geometry, w_range, epsilon, double
        self._geometry, self._is_exact = geometry, w_range is not None
        self._size = nx, ny = geometry.nx, geometry.ny
        self._double = double or epsilon < _LEAST_IN_SINGLE
        self._tilt, depth = _flattest_tilt(geometry)
        self._shares = None
        if w_range is None or epsilon >= LEAST_EPSILON:
            self._shares = _core.Shares.find(w_range or (0, 0), depth, _FOR_INTERPOLATION * epsilon)
        self.count = self._shares.layers if self._shares else math.inf

        # A flat sky has no horizon, so it is shrunk far within ours: by a power of two, exactly.
        dl, dm = geometry.dl, geometry.dm
        self._zoom = 2.0 ** max(0, math.frexp(16 * math.hypot(nx * dl, ny * dm))[1])
        #: How the PSFs are to be gridded. They have a pixel for every difference of two pixels.
        self.geometry = ImageGeometry(2 * nx - 1, 2 * ny - 1, dl / self._zoom, dm / self._zoom)
        self.epsilon = max(_FOR_PSFS * epsilon, 1e-13)
        self.dtype: np.dtype[Any] = np.dtype(np.complex128 if self._double else np.complex64)

        cells, seconds = _core.Convolver.cost(self._size, self._double)
        #: Estimated for one call on one core.
        self.seconds = self.count * seconds
        #: The layers, a call's transforms and the heights; and what making a layer takes besides.
        self.bytes = (self.count + 1) * cells * self.dtype.itemsize / 2 + 8 * nx * ny
        self.set_up_bytes = cells * self.dtype.itemsize + 8 * nx * ny
        self.psf_bytes = math.prod(self.geometry.shape) * self.dtype.itemsize / 2

    def __reduce__(self) -> tuple[Any, ...]:
        return PsfLayers, self._arguments

    def calls_to_repay(self, normal_seconds: float, samples: float) -> float:
        """After how many calls the layers have saved the time to make them, if they ever do."""
        if _LEAST_GAIN * self.seconds > normal_seconds:
            return math.inf
        gridding = self.count * samples * _FOR_A_SAMPLE * (1 + self._double)
        making = _FIXED + gridding + _FOR_TRANSFORMS * self.seconds
        return making / (normal_seconds - self.seconds)

    def flattened(self, block: Coordinates) -> Coordinates:
        """The coordinates to grid, in which the tilt has moved w into u and v."""
        rows = block.uvw.reshape(-1, 3)
        moved = np.zeros(rows.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            moved[:, :2] = self._zoom * (rows[:, :2] + rows[:, 2:] * self._tilt)
        return block._replace(uvw=moved.ravel())

    def fill(self, layer: int, block: Coordinates, vis: Array, threads: int) -> None:
        """Sets the flat `vis` to what is gridded, with the weights, for a layer's PSF."""
        assert self._shares is not None
        if not self._is_exact:
            return vis.fill(1)
        self._shares.fill(layer, block.uvw[2::3].copy(), block.freq / SPEED_OF_LIGHT, vis, threads)

    def convolution(self, psf_of: Callable[[int], Array], threads: int) -> "Convolution":
        assert self._shares is not None
        heights = _heights(self._geometry, self._tilt).ravel()
        convolver = _core.Convolver(self._size, heights, self._double)
        for layer in range(self._shares.layers):
            with _progress.step(layer, self._shares.layers):
                w = self._shares.w_of_layer(layer) if self._is_exact else 0.0
                convolver.push(w, psf_of(layer).ravel(), threads)
        return Convolution(convolver, self, threads)


class Convolution:
    """An engine whose `normal` has its weights built in. It may work in a higher precision."""

    def __init__(self, convolver: _core.Convolver, layers: PsfLayers, threads: int) -> None:
        self._convolver, self._threads = convolver, threads
        self._real = np.finfo(layers.dtype).dtype
        self.layers, self.bytes = int(layers.count), int(layers.bytes)

    def normal(self, model: Array, _: list[Weights], image: Array, observer: Observer) -> Seconds:
        result = image if image.dtype == self._real else np.empty(image.shape, self._real)
        self._convolver.apply(model.astype(self._real, copy=False), result, self._threads, observer)
        if result is not image:
            if np.abs(result).max() > np.finfo(image.dtype).max:
                problem = f"the values in image give sums too large for {image.dtype}"
                raise Overflow(f"{problem}; scale them down", "image")
            image[:] = result
        return ()


def w_range_of(blocks: Iterable[Coordinates]) -> tuple[float, float]:
    """Bounds on |w| in wavelengths, over the rows and channels that have any unflagged sample."""
    lowest, highest = math.inf, 0.0
    for uvw, freq, flags, _ in blocks:
        w, rows = np.abs(uvw[2::3]), np.isfinite(uvw.reshape(-1, 3)).all(axis=1)
        if flags is not None:
            flags = flags.reshape(len(w), len(freq))
            rows, freq = rows & ~flags.all(axis=1), freq[~flags.all(axis=0)]
        if rows.any() and len(freq):
            lowest = min(lowest, w[rows].min() * (freq.min() / SPEED_OF_LIGHT))
            highest = max(highest, w[rows].max() * (freq.max() / SPEED_OF_LIGHT))
    return min(lowest, highest), highest


def _heights(geometry: ImageGeometry, tilt: Array) -> Array:
    """Each pixel's n − 1, less the tilted plane; NaN beyond the horizon."""
    l, m = direction_cosines(geometry)
    heights = np.empty(geometry.shape)
    for row, north in zip(heights, m, strict=True):
        r2 = l * l + north * north
        plane = tilt[0] * (l - geometry.l0) + tilt[1] * (north - geometry.m0)
        row[:] = np.where(r2 < 1, n_minus_one(r2) - plane, np.nan)
    return heights


def _flattest_tilt(geometry: ImageGeometry) -> tuple[Array, float]:
    """The slopes of a plane, level or tangent at the image's middle, and the heights' range."""
    l, m = direction_cosines(geometry)
    nearest, farthest = (extreme(l * l) + extreme(m * m) for extreme in (np.min, np.max))
    level = np.zeros(2), float(n_minus_one(nearest) - n_minus_one(farthest))
    if farthest >= 1:
        return level
    # What is left is concave: highest where the plane touches the sphere, and lowest in a corner.
    middle = np.array([geometry.l0, geometry.m0])
    top = n_minus_one(middle @ middle)
    tilt = -middle / (1 + top)
    corners = np.array([[east, north] for east in l[[0, -1]] for north in m[[0, -1]]])
    bottom = np.min(n_minus_one(np.sum(corners**2, axis=1)) - (corners - middle) @ tilt)
    return min(level, (tilt, max(float(top - bottom), 0.0)), key=lambda pair: pair[1])
