"""How far the samples that were used reach, which is what headers and warnings speak of."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Extent:
    """Of the samples of one input that have weight. Those of separate samples add."""

    #: Seconds from MJD 0, and Hz.
    first: float = math.inf
    last: float = -math.inf
    low: float = math.inf
    high: float = -math.inf
    #: The keys of their windows.
    windows: frozenset[int] = field(default_factory=frozenset)
    #: Whether any value, and any uvw, is known not to be zero.
    has_values: bool = False
    has_baselines: bool = False

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(
            min(self.first, other.first),
            max(self.last, other.last),
            min(self.low, other.low),
            max(self.high, other.high),
            self.windows | other.windows,
            self.has_values or other.has_values,
            self.has_baselines or other.has_baselines,
        )


def merged(parts: Iterable[Mapping[int, Extent]]) -> dict[int, Extent]:
    """By the input's place in its selection, in order."""
    extents: dict[int, Extent] = {}
    for part in parts:
        for number, extent in part.items():
            extents[number] = extents[number] + extent if number in extents else extent
    return dict(sorted(extents.items()))
