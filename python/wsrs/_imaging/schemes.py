"""The weighting schemes. A new one is a function, and a line of `SCHEMES`.

Each function replaces S, the summed weight in every cell of half the uv grid, by the factor for
the weights in that cell. `centre` is the sum in a cell that has no Hermitian twin, or 0.
"""

from collections.abc import Callable

import numpy as np


def uniform(sums: np.ndarray, robust: float, centre: float) -> None:
    """1 / S."""
    np.reciprocal(sums, out=sums, where=sums > 0)


def briggs(sums: np.ndarray, robust: float, centre: float) -> None:
    """Briggs weights: 1 / (1 + S f²), with f² = (5 · 10^−robust)² Σ S / Σ S²."""
    total = 2 * sums.sum() - centre
    squares = 2 * np.einsum("c,c", sums, sums) - centre**2
    sums *= (5 * 10**-robust) ** 2 * total / squares if squares else 0
    sums += 1
    np.reciprocal(sums, out=sums)


#: None keeps the file's weights, and so needs no density.
SCHEMES: dict[str, Callable[[np.ndarray, float, float], None] | None] = {
    "natural": None,
    "uniform": uniform,
    "briggs": briggs,
}
