"""Stokes parameters in terms of correlations, and the reverse (IAU convention)."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wsrs._files.dataset import STOKES_CODES, STOKES_NAMES
from wsrs._flags import OptionError, flag

PARALLEL_HANDS = ("XX", "YY", "RR", "LL")

#: Each parameter is factor · (first + sign · second), for linear and for circular feeds.
_PAIRS: dict[str, list[tuple[str, str, int, complex]]] = {
    "I": [("XX", "YY", 1, 0.5), ("RR", "LL", 1, 0.5)],
    "Q": [("XX", "YY", -1, 0.5), ("RL", "LR", 1, 0.5)],
    "U": [("XY", "YX", 1, 0.5), ("RL", "LR", -1, -0.5j)],
    "V": [("XY", "YX", -1, -0.5j), ("RR", "LL", -1, 0.5)],
    "Re XY": [("XY", "YX", 1, 0.5)],
    "Im XY": [("XY", "YX", -1, -0.5j)],
}
#: What WSClean images when it is asked for these two.
COMPLEX_XY = {"XY": "Re XY", "YX": "Im XY"}


class Combination(NamedTuple):
    """How to form one polarisation from a window's correlations, given by their positions."""

    first: int
    second: int | None = None
    sign: int = 1
    factor: complex = 1

    @property
    def hands(self) -> list[int]:
        return [self.first] if self.second is None else [self.first, self.second]

    def among(self, kept: Sequence[int]) -> "Combination":
        """For data that have only these correlations."""
        second = None if self.second is None else kept.index(self.second)
        return self._replace(first=kept.index(self.first), second=second)


def _pairs(pol: str, sums_hands: bool) -> list[tuple[str, str, int, complex]]:
    """With `sums_hands`, I is XX + YY and not their mean, and likewise the others."""
    scale = 2 if sums_hands and pol in STOKES_CODES else 1
    return [(a, b, sign, scale * factor) for a, b, sign, factor in _PAIRS.get(pol, [])]


def combination_for(
    pol: str, correlations: Sequence[str], sums_hands: bool = False
) -> Combination | None:
    if pol in correlations:
        return Combination(correlations.index(pol))
    for first, second, sign, factor in _pairs(pol, sums_hands):
        if first in correlations and second in correlations:
            return Combination(correlations.index(first), correlations.index(second), sign, factor)
    return None


def requirement(pol: str) -> str:
    if pol not in _PAIRS:
        return f"{flag.pol} {pol} needs that correlation"
    return f"{'Stokes ' * (len(pol) == 1)}{pol} needs " + ", or ".join(
        f"{a} and {b}" for a, b, _, _ in _PAIRS[pol]
    )


def coefficient(pol: str, correlation: str, sums_hands: bool = False) -> complex:
    """What one jansky in a model's `pol` adds to `correlation`."""
    if pol == correlation:
        return 1
    for first, second, sign, factor in _pairs(pol, sums_hands):
        if correlation in (first, second):
            return (1 if correlation == first else sign) / (2 * factor)
    return 0


def remainder(pols: Sequence[str], correlations: Sequence[str]) -> np.ndarray:
    """The matrix that takes `pols` out of a row of correlations, and leaves the rest.

    As in WSClean, Stokes I takes all that the parallel hands hold.
    """
    matrix = np.eye(len(correlations), dtype=np.complex64)
    for pol in {*pols, *("V" if "RR" in correlations else "Q") * ("I" in pols)}:
        if (combination := combination_for(pol, correlations)) is not None:
            first, second, sign, factor = combination
            adds = factor * np.array([coefficient(pol, each) for each in correlations])
            matrix[first] -= adds
            if second is not None:
                matrix[second] -= sign * adds
        else:  # as with one hand only
            matrix[[bool(coefficient(pol, each)) for each in correlations]] = 0
    return matrix


def parse_pols(option: str, value: str | Iterable[str]) -> tuple[str, ...]:
    """Names in the order of a FITS STOKES axis, from "I", "IQUV", "I,V", "XX" or a list."""
    text = value if isinstance(value, str) else ",".join(map(str, value))
    compact = re.sub(r"[\s,]", "", text).upper()
    names = set(re.findall(r"[IQUV]|[XY]{2}|[RL]{2}", compact))
    if not re.fullmatch(r"[IQUV]+|([XY]{2})+|([RL]{2})+", compact):
        raise OptionError(
            option,
            f"{text} is not understood; give Stokes parameters (I, IV, IQUV) "
            "or correlations of one kind (XX, RL, XX,YY)",
        )
    return tuple(sorted(names, key=lambda name: abs(STOKES_CODES[name])))


def stokes_axis(pols: Sequence[str]) -> tuple[str, ...]:
    """`pols`, and any that must lie between them because FITS axes are evenly spaced."""
    codes = [STOKES_CODES[pol] for pol in pols]
    step = (math.gcd(*(b - a for a, b in pairwise(codes))) or 1) * (1 if codes[0] > 0 else -1)
    return tuple(STOKES_NAMES[code] for code in range(codes[0], codes[-1] + step, step))
