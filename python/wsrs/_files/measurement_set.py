"""Reads Measurement Sets. Each row of DATA_DESCRIPTION that is in use is a window.

No TaQL is used, so no name is ever parsed, and no column is read whole: python-casacore has
returned wrong values for very large reads.
"""

import math
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from wsrs._files.casacore_tables import (
    TABLE_LOCK,
    Table,
    explained,
    limit_caches,
    reading,
    subtable,
)
from wsrs._files.dataset import (
    DAY,
    Chunk,
    Dataset,
    Field,
    Piece,
    Window,
    checked_window,
    date_from_mjd,
    group_rows,
    piece_slices,
    smallest_diameter,
)
from wsrs._files.sky import ICRS, J2000, Direction, Frame

_CORRELATIONS = dict(
    enumerate(["I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], start=1)
)
_FRAMES = {
    "J2000": J2000,
    "ICRS": ICRS,
    "B1950": Frame("FK4", 1950.0),
    "B1950_VLA": Frame("FK4", 1979.9),
    "APP": Frame("GAPPT"),
}
#: casacore's own numbering, for a column of frames that comes without a key.
_FRAME_CODES = {0: "J2000", 3: "APP", 4: "B1950", 5: "B1950_VLA", 8: "GALACTIC", 21: "ICRS"}
_TYPES = {
    "boolean": np.bool_,
    "float": np.float32,
    "double": np.float64,
    "complex": np.complex64,
    "dcomplex": np.complex128,
}
_REQUIRED = ("UVW", "ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID", "TIME", "FLAG", "WEIGHT")
_LABELS = ("FIELD_ID", "DATA_DESC_ID")
_SPAN_ROWS = 1 << 18
#: A row's coordinates and labels take about as much memory as this many samples.
_ROW_SAMPLES = 4


@dataclass(frozen=True, eq=False)
class MeasurementSet(Dataset):
    #: Columns known to have a value in every row, which saves asking row by row.
    filled: frozenset[str]

    def chunks(self, rows: range | None = None, *, samples: int = 1 << 22) -> Iterator[Chunk]:
        def opened() -> Generator[Chunk, None, None]:
            with reading(self.path) as table:
                yield from self.chunks_of(table, rows, samples=samples)

        chunks = opened()
        try:
            while True:
                with TABLE_LOCK:
                    chunk = next(chunks, None)
                if chunk is None:
                    return
                yield chunk
        finally:
            with TABLE_LOCK:
                chunks.close()

    def chunks_of(self, table: Table, rows: range | None, *, samples: int) -> Iterator[Chunk]:
        """`chunks`, for a caller who has the table open."""
        limit_caches(table)
        channels = max(len(window.freq) for window in self.windows.values())
        has_row_flags = "FLAG_ROW" in table.colnames()
        for span in self.spans(rows, min(samples // (channels + _ROW_SAMPLES), _SPAN_ROWS)):
            column = partial(table.getcol, startrow=span.start, nrow=len(span))
            uvw = -np.asarray(column("UVW"), np.float64)
            is_autocorrelation = column("ANTENNA1") == column("ANTENNA2")
            is_flagged = column("FLAG_ROW") if has_row_flags else np.zeros(len(span), bool)
            # Each column costs as much as a few channels, so constant ones are not read.
            labels = (
                column(name) if len(set(values)) > 1 else np.full(len(span), values[0])
                for name, values in zip(_LABELS, zip(*self.contents, strict=True), strict=True)
            )
            for field, window, chosen in group_rows(*labels):
                yield Chunk(
                    field=field,
                    window=window,
                    row_numbers=span.start + chosen,
                    uvw=uvw[chosen],
                    is_autocorrelation=is_autocorrelation[chosen],
                    is_flagged=is_flagged[chosen],
                    read_pieces=partial(self._pieces, table, self.windows[window]),
                    read_times=partial(self._scalars, table, "TIME"),
                    read_scans=partial(self._scalars, table, "SCAN_NUMBER"),
                )

    def _scalars(self, table: Table, name: str, numbers: np.ndarray) -> np.ndarray:
        first, last = int(numbers[0]), int(numbers[-1])
        with TABLE_LOCK, explained(self.path):
            return np.asarray(table.getcol(name, first, last + 1 - first))[numbers - first]

    def _pieces(
        self,
        table: Table,
        window: Window,
        numbers: np.ndarray,
        column: str | None,
        channels: slice,
        minus: str | None,
    ) -> Iterator[Piece]:
        shape = (len(window.freq[channels]), len(window.correlations))
        parts = piece_slices(len(numbers), math.prod(shape))
        contiguous = numbers[-1] - numbers[0] == len(numbers) - 1
        offset = int(numbers[0]) if contiguous else 0
        with (
            explained(self.path),
            nullcontext(table) if contiguous else table.selectrows(numbers) as rows,
        ):

            def cells(name: str) -> _Cells:
                return _Cells(rows, name, window, channels, parts[0].stop, name in self.filled)

            data = None if column is None else cells(column)
            model = None if column is None or minus is None else cells(minus)
            flags = cells("FLAG")
            spectrum = cells("WEIGHT_SPECTRUM") if "WEIGHT_SPECTRUM" in rows.colnames() else None
            for part in parts:
                first, count = offset + part.start, part.stop - part.start
                for needed in (data, model, flags):
                    if needed is not None and not needed.are_defined(first, count):
                        raise ValueError(
                            f"{self.path}: {needed.name} has empty cells in window "
                            f"{window.number}; choose another --column, --field or --spw"
                        )
                values = None if data is None else data.read(first, count)
                if values is not None and model is not None:
                    with np.errstate(all="ignore"):
                        values -= model.read(first, count)
                weights = _weights(rows, spectrum, first, count)
                yield Piece(part, values, weights, flags.read(first, count))


class _Cells:
    """Reads the (channel, correlation) cells of a column into one buffer, again and again."""

    def __init__(
        self, table: Table, name: str, window: Window, channels: slice, most: int, is_filled: bool
    ) -> None:
        self.table, self.name, self.is_filled = table, name, is_filled
        first, stop, _ = channels.indices(len(window.freq))
        correlations = len(window.correlations)
        whole = stop - first == len(window.freq)
        self.corners = None if whole else ([first, 0], [stop - 1, correlations - 1])
        dtype = _TYPES[table.coldatatype(name)]
        self.buffer: np.ndarray = np.empty((most, stop - first, correlations), dtype)

    def are_defined(self, first: int, count: int) -> bool:
        """Ask before reading: casacore crashes on a run of tiled cells that has an empty one."""
        return self.is_filled or all(self.defined(first, count))

    def defined(self, first: int, count: int) -> Iterator[bool]:
        return (self.table.iscelldefined(self.name, row) for row in range(first, first + count))

    def read(self, first: int, count: int) -> np.ndarray:
        out = self.buffer[:count]
        if self.corners is None:
            self.table.getcolnp(self.name, out, first, count)
        else:
            self.table.getcolslicenp(self.name, out, *self.corners, [], first, count)
        return out


def _weights(table: Table, spectrum: _Cells | None, first: int, count: int) -> np.ndarray:
    """WEIGHT_SPECTRUM for the rows that have it, and WEIGHT for the rest."""
    if spectrum is not None and spectrum.are_defined(first, count):
        return spectrum.read(first, count)
    filled = np.flatnonzero(list(spectrum.defined(first, count))).tolist() if spectrum else []
    weights = np.asarray(table.getcol("WEIGHT", first, count))[:, None, :]
    if spectrum is not None and filled:
        weights = np.repeat(weights, spectrum.buffer.shape[1], axis=1)
        for row in filled:
            weights[row] = spectrum.read(first + row, 1)[0]
    return weights


def open_measurement_set(path: Path) -> MeasurementSet:
    if not (path / "table.dat").is_file():
        raise ValueError(f"{path} is a folder but not a Measurement Set: it has no table.dat")
    path = path.absolute()
    with reading(path) as table:
        if "coords" in table.keywordnames():
            raise ValueError(f"{path} is a CASA image, not visibilities")
        for name in _REQUIRED:
            if name not in table.colnames():
                raise ValueError(f"{path} has no {name} column, which a Measurement Set needs")
        if not table.nrows():
            raise ValueError(f"{path} has no rows")
        contents = _count_rows(table)
        with subtable(table, "OBSERVATION") as observations:
            telescope = observations.getcell("TELESCOPE_NAME", 0) if observations.nrows() else ""
        with subtable(table, "ANTENNA") as antennas:
            diameters = np.asarray(antennas.getcol("DISH_DIAMETER") if antennas.nrows() else [])
        return MeasurementSet(
            path=path,
            format="Measurement Set",
            telescope=telescope,
            start=date_from_mjd(table.getcell("TIME", 0) / DAY),
            dish_diameter=smallest_diameter(diameters),
            rows=table.nrows(),
            columns=tuple(name for name in table.colnames() if holds_visibilities(table, name)),
            has_times=True,
            has_scans="SCAN_NUMBER" in table.colnames(),
            fields=_fields(path, table, {field for field, _ in contents}),
            windows=_windows(path, table, {window for _, window in contents}),
            contents=contents,
            filled=frozenset(_filled_columns(table)),
        )


def holds_visibilities(table: Table, name: str) -> bool:
    is_complex = table.coldatatype(name) in ("complex", "dcomplex")
    return bool(is_complex and not table.isscalarcol(name))


def _filled_columns(table: Table) -> Iterator[str]:
    yield from (name for name in table.colnames() if "shape" in table.getcoldesc(name))
    if table.partnames() == [table.name()]:
        for manager in table.getdminfo().values():
            cubes = manager["SPEC"].get("HYPERCUBES", {}).values()
            rows = sum(int(cube["CubeShape"][-1]) for cube in cubes if len(cube["CubeShape"]))
            if manager["TYPE"] == "TiledShapeStMan" and rows == table.nrows():
                yield from manager["COLUMNS"]


def _count_rows(table: Table) -> dict[tuple[int, int], int]:
    contents: Counter[tuple[int, int]] = Counter()
    for first in range(0, table.nrows(), _SPAN_ROWS):
        count = min(_SPAN_ROWS, table.nrows() - first)
        labels = (table.getcol(name, first, count) for name in _LABELS)
        for field, window, rows in group_rows(*labels):
            contents[field, window] += len(rows)
    return dict(contents)


def _check_row(path: Path, table: Table, row: int) -> int:
    if not 0 <= row < table.nrows():
        name = Path(table.name()).name
        raise ValueError(f"{path} refers to row {row} of {name}, which has {table.nrows()} rows")
    return row


def _fields(path: Path, main: Table, used: set[int]) -> dict[int, Field]:
    fields = {}
    with subtable(main, "FIELD") as table:
        for number in used:
            _check_row(path, table, number)
        has_ephemerides = "EPHEMERIS_ID" in table.colnames() and any(
            Path(table.name()).glob("EPHEM*")
        )
        for row in range(table.nrows()):
            terms = table.getcell("PHASE_DIR", row).reshape(-1, 2)
            follows = has_ephemerides and table.getcell("EPHEMERIS_ID", row) >= 0
            centre = Direction(float(terms[0, 0]), float(terms[0, 1]), _frame(table, row))
            if row in used and not np.isfinite(terms[0]).all():
                raise ValueError(f"{path}: the PHASE_DIR of field {row} is {terms[0]}")
            moves = bool(follows or terms[1:].any())
            fields[row] = Field(row, table.getcell("NAME", row), centre, moves)
    return fields


def _frame(fields: Table, row: int) -> Frame:
    measure = fields.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    name = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        name = fields.getcell(measure["VarRefCol"], row)
        if not isinstance(name, str):
            names = _FRAME_CODES
            if "TabRefCodes" in measure:
                names = dict(zip(measure["TabRefCodes"], measure["TabRefTypes"], strict=True))
            name = names.get(name, f"frame {name}")
    return _FRAMES.get(name, Frame(name))


def _windows(path: Path, main: Table, used: set[int]) -> dict[int, Window]:
    windows = {}
    with (
        subtable(main, "DATA_DESCRIPTION") as descriptions,
        subtable(main, "SPECTRAL_WINDOW") as spectra,
        subtable(main, "POLARIZATION") as feeds,
    ):
        for key in sorted(used):
            _check_row(path, descriptions, key)
            number = _check_row(path, spectra, descriptions.getcell("SPECTRAL_WINDOW_ID", key))
            feed = _check_row(path, feeds, descriptions.getcell("POLARIZATION_ID", key))
            windows[key] = checked_window(
                path,
                number,
                spectra.getcell("CHAN_FREQ", number),
                spectra.getcell("CHAN_WIDTH", number),
                tuple(_CORRELATIONS.get(c, f"type {c}") for c in feeds.getcell("CORR_TYPE", feed)),
            )
    return windows
