"""Makes planes small enough to draw."""

import numpy as np


def has_data(plane: np.ndarray) -> bool:
    """A plane without is zero or NaN. Its middle row usually settles that."""
    return any((np.abs(part) > 0).any() for part in (plane[len(plane) // 2], plane))


def reduce_squares(operation: np.ufunc, image: np.ndarray, step: int) -> np.ndarray:
    """Combine each square of `step` pixels a side. Those at the far edges may be smaller."""
    for _ in range(2 * (step > 1)):
        reduced = image[::step].copy(order="K")
        for first in range(1, step):
            rows = image[first::step]
            operation(reduced[: len(rows)], rows, out=reduced[: len(rows)])
        image = reduced.T
    return image


def strongest(image: np.ndarray, step: int) -> np.ndarray:
    """Each square's strongest pixel, since averaging would fade the point sources."""
    high, low = (reduce_squares(each, image, step) for each in (np.fmax, np.fmin))
    return np.where(high >= -low, high, low)
