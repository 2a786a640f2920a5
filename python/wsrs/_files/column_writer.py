"""Writes a column of a Measurement Set so that a kill part-way harms no existing column.

Values go to a draft column with files of its own, which takes its name only when it is whole.
"""

import os
import re
import secrets
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wsrs._files.casacore_tables import TABLE_LOCK, Table, explained, reading, tables_module
from wsrs._files.dataset import Chunk, Window, piece_slices
from wsrs._files.measurement_set import MeasurementSet

DRAFT = "WSRS_UNFINISHED"
_REPLACED = "WSRS_REPLACED"
_TILE_VALUES = 1 << 15


@dataclass(frozen=True)
class Draft:
    table: Table
    dataset: MeasurementSet
    #: The column that it will replace, if there is one.
    previous: str | None

    def put(self, rows: np.ndarray, values: np.ndarray, first_channel: int | None = None) -> None:
        """Write (rows, channels, correlations) values to rows of one window.

        With `first_channel` they are a run of the channels, in rows that have been written before.
        """
        with self._selecting(rows) as (table, first):
            if first_channel is None:
                table.putcol(DRAFT, values, first, len(rows))
            else:
                last = [first_channel + values.shape[1] - 1, values.shape[2] - 1]
                table.putcolslice(DRAFT, values, [first_channel, 0], last, [], first, len(rows))

    def get(self, rows: np.ndarray, column: str = DRAFT) -> np.ndarray:
        with self._selecting(rows) as (table, first):
            return np.asarray(table.getcol(column, first, len(rows)))

    def keep(self, chunk: Chunk) -> None:
        """Give rows the values of the column being replaced, or zero if there are none."""
        window = self.dataset.windows[chunk.window]
        for part in piece_slices(len(chunk.uvw), len(window.freq) * len(window.correlations)):
            rows = chunk.row_numbers[part]
            self.put(rows, self.previous_values(rows, window))

    def previous_values(self, rows: np.ndarray, window: Window) -> np.ndarray:
        with TABLE_LOCK:
            has_values = self.previous and self.table.iscelldefined(self.previous, int(rows[0]))
        if self.previous and has_values:
            return self.get(rows, self.previous)
        return np.zeros((len(rows), len(window.freq), len(window.correlations)), np.complex64)

    @contextmanager
    def _selecting(self, rows: np.ndarray) -> Iterator[tuple[Table, int]]:
        contiguous = rows[-1] - rows[0] == len(rows) - 1
        with (
            TABLE_LOCK,
            nullcontext(self.table) if contiguous else self.table.selectrows(rows) as table,
        ):
            yield table, int(rows[0]) if contiguous else 0


def check_column(dataset: MeasurementSet, name: str, option: str, *, overwrite: bool) -> None:
    """Raise now what `drafting` would raise. `option` is how the user gave the name."""
    path = dataset.path
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) or name in (DRAFT, _REPLACED):
        raise ValueError(
            f"{option} {name} cannot name a column; use letters, digits and _, as in MODEL_DATA"
        )
    with reading(path) as table:
        exists, parts = name in table.colnames(), table.partnames()
    if exists and name not in dataset.columns:
        raise ValueError(f"{name} of {path} does not hold visibilities; give another {option}")
    if exists and not overwrite:
        raise FileExistsError(f"{path} already has {name}; use --overwrite to replace it")
    if len(parts) != 1 or not path.samefile(parts[0]):
        raise ValueError(
            f"{path} only refers to the rows of other tables; predict into {', '.join(parts)}"
        )
    if not all(os.access(item, os.W_OK) for item in (path, path / "table.dat")):
        raise PermissionError(f"{path} is read-only; predict into a copy that you can write")


@contextmanager
def drafting(dataset: MeasurementSet, name: str) -> Iterator[Draft]:
    """Give a draft that becomes the column `name` if the block succeeds. Fill every row."""
    with explained(dataset.path, "write to"), _open_locked(dataset.path) as table:
        try:
            with _changing_columns(table):
                _remove(table, DRAFT)  # left by a kill
                _remove(table, _REPLACED)
                _add_draft(table, dataset)
            previous = name if name in table.colnames() else None
            yield Draft(table, dataset, previous)
            table.flush()
            with _changing_columns(table):
                if previous:
                    table.renamecol(name, _REPLACED)
                table.renamecol(DRAFT, name)
        finally:
            with _changing_columns(table):
                _remove(table, DRAFT)
                _remove(table, _REPLACED)


def _open_locked(path: Path) -> Table:
    try:
        return tables_module().table(str(path), readonly=False, ack=False, lockoptions="permanent")
    except RuntimeError as error:
        if "Permanent lock" in str(error):
            raise OSError(f"{path} is locked by another program; close it there first") from None
        raise


def _add_draft(table: Table, dataset: MeasurementSet) -> None:
    shapes = {(len(w.freq), len(w.correlations)) for w in dataset.windows.values()}
    channels, correlations = max(shapes)
    fixed = list(max(shapes)) if len(shapes) == 1 else []
    column = tables_module().makearrcoldesc(
        DRAFT, 0j, ndim=2, shape=fixed, valuetype="complex", comment="Model visibilities"
    )
    tile = [correlations, channels, max(1, _TILE_VALUES // (channels * correlations))]
    manager = {
        "TYPE": "TiledColumnStMan" if fixed else "TiledShapeStMan",
        "NAME": f"TiledModel_{secrets.token_hex(4)}",  # must differ from the replaced column's
        "SPEC": {"DEFAULTTILESHAPE": np.array(tile, np.int32)},
    }
    table.addcols(tables_module().maketabdesc(column), manager)


def _remove(table: Table, name: str) -> None:
    if name not in table.colnames():
        return
    manager = next(m for m in table.getdminfo().values() if name in m["COLUMNS"])
    others = [column for column in manager["COLUMNS"] if column != name]
    if not others or manager["TYPE"] in ("StandardStMan", "IncrementalStMan"):
        table.removecols(name)
        return
    # Tiled managers refuse to drop one of their columns, and Dysco garbles the rest if it does.
    aside = f"WSRS_UNUSED_{secrets.token_hex(4)}"
    table.renamecol(name, aside)
    warnings.warn(
        f"the replaced column is stored together with {others[0]}, so it is kept as {aside}",
        stacklevel=2,
    )


@contextmanager
def _changing_columns(table: Table) -> Iterator[None]:
    """casacore deletes a column's files before it rewrites the list of columns, and the table
    is unreadable in between. Make that moment brief, and put off signals until it is over.
    """
    received: list[int] = []

    def deliver() -> None:
        for number in received:
            signal.raise_signal(number)

    with ExitStack() as stack:
        stack.callback(deliver)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                handler = signal.signal(number, lambda number, _: received.append(number))
                stack.callback(signal.signal, number, handler or signal.SIG_DFL)
        # The slow part of deleting a file waits until it is closed.
        for entry in os.scandir(table.name()):
            if entry.is_file() and entry.name.startswith("table.f"):
                stack.enter_context(open(entry, "rb"))
        yield
        table.flush(recursive=False)
