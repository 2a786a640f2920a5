"""What every reader gives: a picklable description of a file, and chunks of its rows.

A *window* is a set of channels and correlations that rows share. A *chunk* is some rows of
one field and one window; its samples are read only on request, in cache-sized *pieces*.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from dataclasses import field as dataclass_field
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wsrs._files.output import stamp_of
from wsrs._files.sky import Direction, Track

SPEED_OF_LIGHT = 299792458.0
MJD_EPOCH = datetime(1858, 11, 17)
#: Its Julian date.
MJD_ZERO = 2400000.5
DAY = 86400

#: The codes of a FITS STOKES axis.
STOKES_CODES = {
    **{"I": 1, "Q": 2, "U": 3, "V": 4},
    **{"RR": -1, "LL": -2, "RL": -3, "LR": -4},
    **{"XX": -5, "YY": -6, "XY": -7, "YX": -8},
}
STOKES_NAMES = {code: name for name, code in STOKES_CODES.items()}
#: A brightness matrix's entries, row by row.
FEEDS = (("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"))

#: Values (rows × channels × correlations) in a piece: few enough to stay in cache.
PIECE_VALUES = 1 << 17
#: A row's coordinates and labels take about as much memory as this many samples.
ROW_SAMPLES = 4


@dataclass(frozen=True)
class Field:
    number: int
    name: str
    centre: Direction
    #: The centre follows an ephemeris or a polynomial, and `centre` is only where it begins.
    moves: bool = False
    #: Hz to add to a window's frequencies for this field, by the window's key.
    frequency_offsets: Mapping[int, float] = field(default_factory=dict)
    #: Of the line, in Hz, by the window's key.
    rest_frequencies: Mapping[int, float] = field(default_factory=dict)
    track: Track | None = None


@dataclass(frozen=True, eq=False)
class Window:
    #: The number that users select it by. Windows that differ only in correlations share one.
    number: int
    freq: np.ndarray
    widths: np.ndarray
    correlations: tuple[str, ...]
    #: FITS's name for the frame of `freq`, or empty if the file leaves it undefined.
    frame: str = ""


class Piece(NamedTuple):
    """Samples of shape (rows, channels, correlations), valid until the next piece is read."""

    #: Which of the chunk's rows these are.
    rows: slice
    #: None if no data column was asked for.
    data: np.ndarray | None
    #: May have one channel, standing for all. A weight ≤ 0 is a flag too.
    weights: np.ndarray
    flags: np.ndarray | None
    #: What the file calls these two.
    names: tuple[str, str] = ("the weight", "the AIPS FG table")
    #: (rows, correlations): those from which a continuum could not be subtracted.
    unfitted: np.ndarray | None = None

    def used_rows(self) -> np.ndarray:
        """Which have any sample that is not flagged."""
        return np.asarray(((self.weights > 0) & ~np.asarray(self.flags)).any(axis=(1, 2)))


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows of one field and one window. Its methods work until the next chunk is asked for."""

    field: int
    #: A key of `Dataset.windows`.
    window: int
    row_numbers: np.ndarray
    #: These take row numbers first. Nothing is read before it is needed.
    read_rows: Callable[[np.ndarray], Sequence[np.ndarray]]
    read_pieces: Callable[[np.ndarray, str | None, slice, str | None], Iterator[Piece]]
    read_times: Callable[[np.ndarray], np.ndarray]
    read_scans: Callable[[np.ndarray], np.ndarray]
    _read: list[Sequence[np.ndarray]] = dataclass_field(default_factory=list, init=False)

    @property
    def _rows(self) -> Sequence[np.ndarray]:
        # Before Python 3.12, `cached_property` has one lock for all chunks.
        if not self._read:
            self._read.append(self.read_rows(self.row_numbers))
        return self._read[0]

    @property
    def uvw(self) -> np.ndarray:
        """Metres, in wsrs's convention: the negative of what the file holds."""
        return self._rows[0]

    @property
    def antennas(self) -> np.ndarray:
        """(rows, 2), by the file's own numbers."""
        return self._rows[1]

    @property
    def is_flagged(self) -> np.ndarray:
        return self._rows[2]

    @property
    def is_autocorrelation(self) -> np.ndarray:
        return np.asarray(self.antennas[:, 0] == self.antennas[:, 1])

    def pieces(
        self, column: str | None, channels: slice, minus: str | None = None
    ) -> Iterator[Piece]:
        """With the values of `column`, if there is one, less those of the column `minus`."""
        return self.read_pieces(self.row_numbers, column, channels, minus)

    def times(self) -> np.ndarray:
        """The middle of each row's integration, in seconds of UTC from MJD 0."""
        return self.read_times(self.row_numbers)

    def scans(self) -> np.ndarray:
        return self.read_scans(self.row_numbers)

    def take(self, chosen: np.ndarray) -> "Chunk":
        """The rows at which `chosen` is true, or that it lists in rising order."""
        return replace(self, row_numbers=self.row_numbers[chosen])


@dataclass(frozen=True, eq=False)
class Dataset(ABC):
    """A file of visibilities. It holds nothing open, so it can be sent to another process."""

    path: Path
    format: str
    telescope: str
    start: datetime | None
    #: The smallest antenna's diameter in metres, if the file gives it.
    dish_diameter: float | None
    rows: int
    columns: tuple[str, ...]
    #: Whether chunks can give them.
    has_times: bool
    has_scans: bool
    #: The seconds by which the file's own times lead UTC.
    time_lead: float
    fields: Mapping[int, Field]
    windows: Mapping[int, Window]
    #: The number of rows for each (field, window) that has any.
    contents: Mapping[tuple[int, int], int]
    #: The array's place in metres from the Earth's centre, if it has one.
    site: tuple[float, float, float] | None
    #: Whether Stokes I is the sum of the two hands, as pyuvdata allows, and not their mean.
    sums_hands: bool
    #: What the file holds that may change its meaning, and that is not applied.
    cautions: tuple[str, ...]

    @abstractmethod
    def chunks(self, rows: range | None = None, *, samples: int = 1 << 22) -> Iterator[Chunk]:
        """Go through `rows` (all by default) with about `samples` rows × channels in a chunk."""

    @abstractmethod
    def chunk_rows(self, samples: int) -> int:
        """How many of the file's rows `chunks` takes at a time."""

    @property
    def is_seekable(self) -> bool:
        """Whether it is as quick to begin at any row."""
        return True

    def for_threads(self, threads: int) -> "Dataset":
        """The same, for so many threads to read at once, while nothing else uses the file."""
        return self

    def frequencies(self, field: Field, window: int) -> np.ndarray:
        """Of all a window's channels, as that field was observed."""
        return self.windows[window].freq + field.frequency_offsets.get(window, 0.0)

    def antenna_names(self) -> list[str]:
        """By the numbers that chunks give."""
        problem = f"{self.path} is {self.format}, and solutions are for a Measurement Set's rows"
        raise ValueError(f"{problem}; give the set that they were found from")

    def pointing(self, field: Field) -> Direction:
        """Where the antennas pointed, in the frame of the centre, which may since have moved."""
        return field.centre

    def column_cautions(self, column: str | None) -> list[str]:
        """What a reader of that column should know."""
        return []

    def stamps(self, columns: Collection[str | None]) -> dict[str, str]:
        """By a name for the user, words that change when the samples of `columns` may have."""
        return {self.path.name: stamp_of([self.path])}

    @property
    def observed_fields(self) -> list[Field]:
        return [self.fields[number] for number in sorted({key[0] for key in self.contents})]

    @property
    def chunk_samples(self) -> int:
        """A size of chunk for reading everything: a plan's blocks may have 2²⁴ channels in all."""
        channels = [len(window.freq) for window in self.windows.values()]
        return max(1 << 20, self.rows * max(channels) * sum(channels) >> 21)

    def spans(self, rows: range | None, length: int) -> Iterator[range]:
        """Cut `rows` into ranges of at most `length`."""
        rows = range(self.rows) if rows is None else rows
        if rows.step != 1 or rows.start < 0 or rows.stop > self.rows:
            raise ValueError(f"{rows} is not a run of the {self.rows} rows of {self.path}")
        length = max(1, length)
        return (rows[first : first + length] for first in range(0, len(rows), length))


def group_rows(first: np.ndarray, second: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each pair of values that occurs in two integer columns, with the rows that have it."""
    if not (np.ptp(first) or np.ptp(second)):
        yield int(first[0]), int(second[0]), np.arange(len(first))
        return
    order = np.lexsort((second, first))
    changes = (np.diff(first[order]) != 0) | (np.diff(second[order]) != 0)
    for rows in np.split(order, np.flatnonzero(changes) + 1):
        yield int(first[rows[0]]), int(second[rows[0]]), rows


def rows_among(
    read: Callable[[], Sequence[np.ndarray]], span: range, numbers: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Those of the rising `numbers`, from the columns that `read` gives for all of `span`."""
    if len(numbers) == len(span):
        return tuple(read())
    return tuple(column.take(numbers - span.start, axis=0) for column in read())


def scattered_runs(rows: range, everything: int) -> list[range]:
    """Short runs from end to end of `rows`, which are some of `everything` that is sampled."""
    count = max(2, round(32 * len(rows) / everything))
    length = min(8192, max(64, everything // 640))
    if count * length >= len(rows):
        return [rows]
    starts = np.linspace(0, len(rows) - length, count).astype(int).tolist()
    return [rows[start : start + length] for start in starts]


def piece_slices(rows: int, values_per_row: int) -> list[slice]:
    step = max(1, PIECE_VALUES // values_per_row)
    return [slice(first, min(first + step, rows)) for first in range(0, rows, step)]


def date_from_mjd(days: float) -> datetime | None:
    try:
        return MJD_EPOCH + timedelta(days=days)
    except (OverflowError, ValueError):
        return None


def mjd_seconds(date: datetime) -> float:
    return (date - MJD_EPOCH).total_seconds()


def smallest_diameter(diameters: np.ndarray) -> float | None:
    known = diameters[np.isfinite(diameters) & (diameters > 0)]
    return float(known.min()) if known.size else None


def site_of(positions: np.ndarray) -> tuple[float, float, float] | None:
    """The middle of some antennas, unless it is far from the ground, as in VLBI."""
    with np.errstate(all="ignore"):
        x, y, z = (
            np.median(positions.reshape(-1, 3), axis=0).tolist() if positions.size else [0] * 3
        )
    return (x, y, z) if 6.3e6 < math.hypot(x, y, z) < 6.4e6 else None


def is_summed(path: Path, convention: object) -> bool:
    """From pyuvdata's name for the polarisation convention, which is empty if there is none."""
    if (name := str(convention).strip().lower()) not in ("", "avg", "sum"):
        raise ValueError(f"{path}: the polarisation convention is {name!r}; it must be avg or sum")
    return name == "sum"


def checked_window(
    path: Path,
    number: int,
    freq: np.ndarray,
    widths: np.ndarray,
    correlations: tuple[str, ...],
    frame: str = "",
) -> Window:
    wrong = ~((freq >= 1) & (freq <= 1e18))
    if wrong.any() or not freq.size:
        found = f"a frequency of {freq[wrong][0]:g} Hz" if freq.size else "no channels"
        raise ValueError(f"{path}: window {number} has {found}; the file is damaged")
    # Widths only label the frequency axis, so a senseless one need not stop the work.
    widths = np.where(np.abs(widths) < 2 * freq, np.abs(widths), 0.0)
    return Window(number, freq, widths, correlations, frame)
