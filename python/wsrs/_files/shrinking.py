"""Makes planes small enough to draw."""

import numpy as np


def has_data(plane: np.ndarray) -> bool:
    """A plane without is zero or NaN. Its middle row usually settles that."""
    return any((np.abs(part) > 0).any() for part in (plane[len(plane) // 2], plane))


def reduce_rows(operation: np.ufunc, image: np.ndarray, step: int) -> np.ndarray:
    """Combine each `step` rows. The last few may be fewer."""
    whole = len(image) // step
    reduced = np.empty((-(-len(image) // step), image.shape[1]), image.dtype.type)
    operation.reduce(
        image[: whole * step].reshape(whole, step, image.shape[1]), 1, out=reduced[:whole]
    )
    if whole < len(reduced):
        operation.reduce(image[whole * step :], 0, out=reduced[whole])
    return reduced


def reduce_columns(operation: np.ufunc, image: np.ndarray, step: int) -> np.ndarray:
    # `reduce` is slow along a short last axis.
    reduced = image[:, ::step].copy()
    for first in range(1, step):
        columns = image[:, first::step]
        operation(own := reduced[:, : columns.shape[1]], columns, out=own)
    return reduced


def reduce_squares(operation: np.ufunc, image: np.ndarray, step: int) -> np.ndarray:
    return reduce_columns(operation, reduce_rows(operation, image, step), step)


def strongest(image: np.ndarray, step: int) -> np.ndarray:
    """Each square's strongest pixel, since averaging would fade the point sources."""
    high, low = (reduce_squares(each, image, step) for each in (np.fmax, np.fmin))
    return np.where(high >= -low, high, low)
