"""The noise of residual images, over the whole sky or around each pixel."""

import math

import numpy as np
from numpy.typing import NDArray

from wsrs._imaging.beam import FWHM_PER_SIGMA

#: This many pixels give their RMS to 0.3%.
_RMS_PIXELS = 1 << 18
#: The local RMS is worked out on blocks of pixels, this many across its window.
_BLOCKS_ACROSS = 12
#: Of the deepest hole in the window, which the local RMS may be raised to.
_HOLE_FRACTION = 0.3


def thinning(shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Enough of an image's pixels to measure its noise."""
    step = max(1, math.isqrt(math.prod(shape) // _RMS_PIXELS))
    return np.s_[::step, ::step]


def robust_rms(image: np.ndarray, where: NDArray[np.bool_]) -> float:
    """The standard deviation of Gaussian noise, from the median deviation, which sources spare."""
    some = thinning(image.shape)
    values = image[some][where[some]]
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def local_rms(
    squares: np.ndarray, sky: NDArray[np.bool_], window: float, signed: np.ndarray | None
) -> np.ndarray:
    """The root of the mean of `squares` under a Gaussian that is `window` pixels wide.

    With `signed`, the image itself, it is also at least a fraction of the deepest hole nearby.
    """
    from scipy.ndimage import gaussian_filter, minimum_filter

    block = max(1, int(window / _BLOCKS_ACROSS))
    counts = _by_block(np.add, sky, block)
    sums, counts = (
        gaussian_filter(each, window / block / FWHM_PER_SIGMA, mode="constant")
        for each in (_by_block(np.add, squares, block), counts)
    )
    rms = np.sqrt(np.divide(sums, counts, out=np.zeros_like(sums), where=counts > 0))
    if signed is not None:
        holes = minimum_filter(_by_block(np.minimum, signed, block), max(1, round(window / block)))
        rms = np.maximum(rms, -_HOLE_FRACTION * holes)
    rms = np.where(rms > 0, rms, rms.max() or 1)
    for axis, length in (1, sky.shape[1]), (0, sky.shape[0]):
        rms = _enlarged(rms, axis, length, block)
    return rms


def _by_block(operation: np.ufunc, image: np.ndarray, block: int) -> np.ndarray:
    rows = [
        operation.reduce(image[top : top + block], dtype=np.float32)
        for top in range(0, len(image), block)
    ]
    return operation.reduceat(np.array(rows), np.arange(0, image.shape[1], block), axis=1)


def _enlarged(coarse: np.ndarray, axis: int, length: int, block: int) -> np.ndarray:
    """By linear interpolation between the blocks' centres."""
    places = np.clip((np.arange(length) + 0.5) / block - 0.5, 0, coarse.shape[axis] - 1)
    below = places.astype(int)
    fine = np.diff(coarse, axis=axis, append=0).astype(np.float32).take(below, axis)
    fine *= np.expand_dims(places - below, 1 - axis).astype(np.float32)
    fine += coarse.take(below, axis)
    return fine
