"""The noise of residual images, over the whole sky or around each pixel."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from wsrs._imaging.beam import FWHM_PER_SIGMA
from wsrs.reconstruct._pixels import Pixels, flat, passes, plain

#: This many pixels give their RMS to 0.3%.
_RMS_PIXELS = 1 << 18
#: And this many to 1%, which is enough to tell of each of a cube's planes.
_FEW_PIXELS = 1 << 14
_RMS_PER_DEVIATION = 1.4826
#: The local RMS is worked out on blocks of pixels, this many across its window.
_BLOCKS_ACROSS = 12
#: Of the deepest hole in the window, which the local RMS may be raised to.
_HOLE_FRACTION = 0.3
_WINDOW_REACH = 4  # in σ


def robust_rms(
    terms: Iterable[tuple[float, Pixels]], sky: NDArray[np.bool_], threads: int | None = 1
) -> float:
    """The standard deviation of Gaussian noise in Σ factor · image.

    It comes from the median deviation, which sources spare.
    """
    step, run = max(1, math.isqrt(sky.size // _RMS_PIXELS)), passes(threads)
    where = sky[::step, ::step]
    values = np.zeros(where.size)
    for factor, image in terms:
        run.add_thinned(values, plain(image), sky.shape[1], step, factor)
    values = values if is_everywhere(where) else values[where.ravel()]
    return _RMS_PER_DEVIATION * run.median_deviation(values)


def sampled_rms(image: Pixels, outside: NDArray[np.bool_] | None) -> float:
    """A quick `robust_rms`, without the pixels that are `outside` or zero, as in no facet."""
    step = max(1, math.isqrt(image.size // _FEW_PIXELS))
    while True:
        values = image[::step, ::step].astype(float)
        if outside is not None:
            values[outside[::step, ::step]] = 0
        values = values[values != 0]
        if step == 1 or values.size > _FEW_PIXELS // 4:
            return _RMS_PER_DEVIATION * passes(1).median_deviation(values) if values.size else 0.0
        step //= 2


def is_everywhere(mask: NDArray[np.bool_]) -> bool:
    """It looks at only one pixel of a mask that was broadcast from one."""
    return bool(mask.all() if any(mask.strides) else mask.flat[0])


def block_for(window: float) -> int:
    return max(1, int(window / _BLOCKS_ACROSS))


def local_rms(blocks: np.ndarray, window: float, has_holes: bool, threads: int | None) -> Pixels:
    """For each block, the root of the mean square under a Gaussian that is `window` blocks wide.

    `blocks` is (rows, 3, columns): the summed squares, their number, and the lowest value. If it
    `has_holes`, the RMS is also at least a fraction of the deepest hole nearby.
    """
    sigma, widest = window / FWHM_PER_SIGMA, max(len(blocks), blocks.shape[2])
    reach = min(round(_WINDOW_REACH * sigma), widest)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    sums, counts = (_filtered(blocks[:, part], taps, False, threads) for part in (0, 1))
    rms = np.sqrt(np.divide(sums, counts, out=np.zeros_like(sums), where=counts > 0))
    if has_holes:
        taps = np.ones(min(max(1, round(window)), 2 * widest))
        rms = np.maximum(rms, -_HOLE_FRACTION * _filtered(blocks[:, 2], taps, True, threads))
    return np.where(rms > 0, rms, rms.max() or 1)


def _filtered(image: Pixels, taps: np.ndarray, is_minimum: bool, threads: int | None) -> Pixels:
    for _ in range(2):
        out, given = np.empty(image.shape[::-1], np.float32), (image.ravel(), image.shape[1])
        passes(threads).filter_columns(given, taps.astype(np.float32), is_minimum, flat(out))
        image = out
    return image
