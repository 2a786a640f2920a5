"""Selected samples, ready for the gridder, and the count of those that were dropped."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum
from typing import Any, TypeVar, cast

import numpy as np

from wsrs._data.selection import PlaneKey
from wsrs._files.dataset import SPEED_OF_LIGHT, Chunk, piece_slices
from wsrs._flags import flag

T = TypeVar("T")

#: Metres. Longer than any baseline in the solar system, and safe to square.
_LONGEST_BASELINE = 1e15
_REPRESENTATIVE_ROWS = 256
#: Of a row: its input's place in the selection, the file's own numbers for its two antennas, and
#: its time in seconds from MJD 0.
LABELS = np.dtype([("input", "i4"), ("antennas", "i4", 2), ("time", "f8")])


class Detail(IntEnum):
    """How much of each sample is read. Each includes those before it."""

    COORDINATES = 0
    WEIGHTS = 1
    VALUES = 2


class DropReason(Enum):
    AUTOCORRELATION = "autocorrelations"
    FLAGGED = "flagged or with weight <= 0"
    NOT_FINITE = "not finite"
    OUTSIDE_UV_RANGE = "outside"
    NO_CONTINUUM = "in rows with no fit of the continuum"
    BEYOND_NYQUIST = "beyond the pixel size's Nyquist limit"

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return DropReason, (self.value,)  # early 3.11 uses getattr, which no journal may hold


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


@dataclass
class SampleCounts:
    """A sample is one row, channel and chosen polarisation."""

    read: int
    dropped: Counter[DropReason]
    #: By the input's place in the selection. The pixels' Nyquist limit does not narrow them.
    extents: Mapping[int, Extent] = field(default_factory=dict)

    @classmethod
    def total(cls, parts: Iterable["SampleCounts"] = ()) -> "SampleCounts":
        return sum(parts, cls(0, Counter()))

    def __add__(self, other: "SampleCounts") -> "SampleCounts":
        extents = added(self.extents, other.extents) if other.extents else self.extents
        return SampleCounts(self.read + other.read, self.dropped + other.dropped, extents)

    @property
    def used(self) -> int:
        return self.read - self.dropped.total()

    @property
    def causes(self) -> list[tuple[int, str]]:
        more = {DropReason.OUTSIDE_UV_RANGE: f" {flag.uv_range}"}
        found = ((self.dropped[why], why.value + more.get(why, "")) for why in DropReason)
        return [(count, why) for count, why in found if count]


@dataclass(frozen=True, eq=False)
class Samples:
    """Rows that share their channels, for some polarisations of one interval and band.

    Every value is finite.
    """

    keys: tuple[PlaneKey, ...]
    #: (rows, 3) in metres.
    uvw: np.ndarray
    freq: np.ndarray
    #: (keys, rows, channels), or (0, rows, channels) if the values were not read.
    vis: np.ndarray
    #: Likewise, and zero for samples that are dropped.
    weights: np.ndarray
    #: (rows,) of uint32: a number for each pair of antennas, by which the gridder follows tracks.
    baselines: np.ndarray | None = None
    #: (rows,) of `LABELS`, if the selection asks for them.
    labels: np.ndarray | None = None
    #: Whether `vis` holds the selection's `hands`, which serve all the keys.
    has_hands: bool = False

    @property
    def size(self) -> int:
        """Rows times channels."""
        return len(self.uvw) * len(self.freq)

    def only(self, keys: Collection[PlaneKey]) -> "Samples":
        """With those of its keys that are wanted, which must be neighbours. Nothing is copied."""
        places = [place for place, key in enumerate(self.keys) if key in keys]
        run = slice(places[0], places[-1] + 1) if places else slice(0)
        vis = self.vis if self.has_hands else self.vis[run]
        return replace(self, keys=self.keys[run], vis=vis, weights=self.weights[run])

    def values_of(self, key: PlaneKey) -> np.ndarray:
        """A window that lacks the polarisation has no weight in it, so any values will do."""
        return np.asarray(self.vis[self.keys.index(key) if key in self.keys else 0])

    def live_rows(self) -> np.ndarray:
        """Which rows have any weight."""
        with np.errstate(over="ignore"):
            return np.asarray((np.einsum("prc->r", self.weights)) > 0)

    def dead_row_flags(self) -> np.ndarray | None:
        """For a plan: they keep dropped rows, whose coordinates may be wild, out of its range."""
        live = self.live_rows()
        return None if live.all() or not len(self.weights) else ~live[:, None]

    def time_places(self, times: Mapping[int, tuple[int, np.ndarray]]) -> np.ndarray:
        """Of each row. By input, `times` has its first place, and when it goes on to the next."""
        found = np.zeros(len(self.uvw), int)
        if (labels := self.labels) is not None:
            for number in np.unique(labels["input"]).tolist():
                first, changes = times.get(number, (0, np.empty(0)))
                rows = labels["input"] == number
                found[rows] = first + np.searchsorted(changes, labels["time"][rows])
        return found

    def pieces(self) -> list[slice]:
        """Runs of rows that fit in cache."""
        return piece_slices(len(self.uvw), 4 * len(self.freq))


def labels_of(number: int, chunk: Chunk, times: np.ndarray) -> np.ndarray:
    """Of a chunk of that input."""
    labels = np.empty(len(chunk.uvw), LABELS)
    labels["input"], labels["antennas"], labels["time"] = number, chunk.antennas, times
    return labels


def has_sane_uvw(uvw: np.ndarray) -> np.ndarray:
    return np.asarray((np.abs(uvw) < _LONGEST_BASELINE).all(axis=1))


def fringes(paths: np.ndarray, freq: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill (rows, channels) with exp(2πi · path / wavelength), for paths in metres."""
    turns = np.outer(paths / SPEED_OF_LIGHT, freq)
    phases = (2 * np.pi * (turns - np.rint(turns))).astype(out.real.dtype)
    out.real, out.imag = np.cos(phases), np.sin(phases)
    return out


def representative_rows(uvw: np.ndarray) -> np.ndarray:
    """A few hundred rows at most, among them those that reach furthest along each axis."""
    if len(uvw) <= _REPRESENTATIVE_ROWS:
        return uvw
    chosen = np.random.default_rng(0).integers(len(uvw), size=_REPRESENTATIVE_ROWS)
    return uvw[np.r_[chosen, np.abs(uvw).argmax(axis=0)]]


def added(first: Mapping[Any, T], second: Mapping[Any, T]) -> dict[Any, T]:
    """With the sum wherever both have a key."""
    both = {key: cast(Any, first[key]) + second[key] for key in first.keys() & second.keys()}
    return {**first, **second, **both}
