"""Where a Measurement Set's rows are stored. A selection or a multi-MS has no cells of its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from wsrs._files.ms.tables import TABLE_LOCK, reading


@dataclass(frozen=True, eq=False)
class RowMap:
    path: Path
    rows: int
    #: The table that a selection is of, or the tables that a multi-MS joins.
    sources: tuple["RowMap", ...] = ()
    is_selection: bool = False

    @classmethod
    def of(cls, path: Path) -> "RowMap":
        path = path.resolve()
        with reading(path) as table:
            rows, names = table.nrows(), [Path(name).resolve() for name in table.partnames()]
        if names == [path]:
            return cls(path, rows)
        with (path / "table.dat").open("rb") as file:
            is_selection = b"ConcatTable" not in file.read(64)
        return cls(path, rows, tuple(map(cls.of, names)), is_selection)

    @property
    def parts(self) -> tuple[Path, ...]:
        """The tables that store the cells."""
        return tuple(sorted({each.path for each in self._tables() if not each.sources}))

    @property
    def selections(self) -> list[Path]:
        """Each after those that it draws on."""
        return [each.path for each in self._tables() if each.is_selection]

    def locate(self, rows: np.ndarray) -> Iterator[tuple[Path, np.ndarray, np.ndarray]]:
        """For rising `rows`: each part, its own rows, rising, and their places among `rows`."""
        return self._locate(rows, np.arange(len(rows)))

    def _locate(
        self, rows: np.ndarray, places: np.ndarray
    ) -> Iterator[tuple[Path, np.ndarray, np.ndarray]]:
        if not self.sources:
            yield self.path, rows, places
        if self.is_selection:
            order = np.argsort(rows := self._selected[rows])
            rows, places = rows[order], places[order]
        first = 0
        for source in self.sources:
            run = slice(*np.searchsorted(rows, [first, first + source.rows]))
            if run.start < run.stop:
                yield from source._locate(rows[run] - first, places[run])
            first += source.rows

    @cached_property
    def _selected(self) -> np.ndarray:
        with TABLE_LOCK, reading(self.path) as table:
            return np.array(table.rownumbers(), np.int64)

    def _tables(self) -> Iterator["RowMap"]:
        for source in self.sources:
            yield from source._tables()
        yield self
