"""The operator of the normal equations, which becomes a Hessian once that would repay its set-up.

The choice is the cost model's and never a clock's, so that a run repeats.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.floating]
Product = Callable[[Image], Image]

#: For fewer calls, it is not even worth looking at the samples.
_FEWEST_CALLS = 3


class Offer(Protocol):
    """Of a Hessian."""

    @property
    def calls_to_repay(self) -> float: ...

    def take(self) -> Product | None:
        """None if there is no memory for it."""


class WeightedNormal:
    """x ↦ Re Aᴴ W A x, for x of the dirty image's type."""

    def __init__(self, product: Product, offer: Offer | None) -> None:
        self._product, self._offer = product, offer

    def __call__(self, image: Image) -> Image:
        return self._product(image)

    def expect(self, calls: float) -> None:
        """Says about how many more calls there will be."""
        offer = self._offer
        if offer is not None and calls >= _FEWEST_CALLS and calls > offer.calls_to_repay:
            self._offer = None
            self._product = offer.take() or self._product
