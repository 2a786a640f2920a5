"""What is to be read from one file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field

import numpy as np

from wsrs._data.bands import Bands
from wsrs._data.row_spectra import RowSpectra
from wsrs._files.dataset import Chunk, Dataset, Field
from wsrs._settings.stokes import Combination


@dataclass(frozen=True, eq=False)
class Channels:
    """The chosen channels of one window, or those onto which it is resampled."""

    #: In the file. A resampled channel has the nearest one's.
    numbers: np.ndarray
    freq: np.ndarray
    widths: np.ndarray
    #: By index into `Settings.pols`, for those that this window can give.
    combinations: Mapping[int, Combination]
    #: What takes `freq` to the spectral frame of the bands.
    doppler: float = 1.0
    #: Whatever is done to each row's spectrum to give them.
    spectra: RowSpectra | None = None

    def take(self, chosen: np.ndarray) -> "Channels":
        return replace(
            self, numbers=self.numbers[chosen], freq=self.freq[chosen], widths=self.widths[chosen]
        )

    def among(self, bands: Bands) -> np.ndarray:
        """The band of each."""
        return bands.band_of(self.freq * self.doppler)


@dataclass(frozen=True, eq=False)
class Input:
    dataset: Dataset
    field: Field
    column: str
    #: Both by the keys of `dataset.windows`.
    windows: Mapping[int, Channels]
    row_counts: Mapping[int, int]
    #: Both by interval: runs of the file's rows that hold its own, and how many those are.
    runs: Sequence[Sequence[range]]
    interval_rows: Sequence[int]
    #: If `windows` are resampled: the file's own channels that lie in the bands.
    stored: Mapping[int, Channels] = dataclass_field(default_factory=dict)

    @property
    def rows(self) -> int:
        return sum(self.row_counts[key] for key in self.windows)

    @property
    def samples(self) -> int:
        """Rows times channels."""
        return sum(self.row_counts[key] * len(c.freq) for key, c in self.windows.items())

    @property
    def rest_frequencies(self) -> list[float]:
        """Those that the file names for the chosen windows."""
        return list(filter(None, map(self.field.rest_frequencies.get, self.windows)))

    def chunks(self, rows: range | None = None, samples: int = 1 << 22) -> Iterator[Chunk]:
        """Those of the chosen field and windows, at all times."""
        for chunk in self.dataset.chunks(rows, samples=samples) if self.windows else ():
            if chunk.field == self.field.number and chunk.window in self.windows:
                yield chunk

    def with_windows(self, windows: Mapping[int, Channels]) -> "Input":
        """Those that have no channel are left out, with their share of the rows."""
        own = replace(self, windows={key: c for key, c in windows.items() if c.freq.size})
        share = own.rows / max(1, self.rows)
        return replace(own, interval_rows=[round(rows * share) for rows in self.interval_rows])
