"""The exact visibilities of one source."""

import numpy as np

from simulated_files import (
    SPEED_OF_LIGHT,
)


def fringes(uvw, freq, l, m, widths):
    """(rows, channels, sources), with a file's sign, for Gaussians of these full widths."""
    u, v, w = uvw.T[..., None, None] * freq[:, None] / SPEED_OF_LIGHT
    n, variance = np.sqrt(1 - l * l - m * m), widths**2 / np.log(256)
    # Across a Gaussian, w adds a slope and a curvature to the phase.
    radius2, defocus = (u - w * l / n) ** 2 + (v - w * m / n) ** 2, 1 + 2j * np.pi * w * variance
    turns = u * l + v * m + w * (n - 1)
    return np.exp(2j * np.pi * turns - 2 * np.pi**2 * variance * radius2 / defocus) / defocus
