"""Writes a column of a Measurement Set so that a kill part-way harms no existing column.

Values go to a draft column with files of its own, which takes its name only when it is whole.
Where it can be, this is done in shadows of the tables, which then take their place in one step.
"""

import errno
import fcntl
import os
import re
import secrets
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wsrs._files.casacore_tables import (
    TABLE_LOCK,
    Table,
    explained,
    is_open_here,
    own_parts,
    reading,
    tables_module,
)
from wsrs._files.dataset import Chunk, Window, piece_slices
from wsrs._files.measurement_set import MeasurementSet
from wsrs._files.shadow import Shadows

DRAFT = "WSRS_UNFINISHED"
_REPLACED = "WSRS_REPLACED"
#: The storage managers that can drop one of their columns. They rewrite their file to do so.
_DROPS_IN_PLACE = ("StandardStMan", "IncrementalStMan")
_TILE_VALUES = 1 << 15
#: Files kept open at once, well within the usual limit on descriptors.
_MOST_HELD = 128


@dataclass(frozen=True)
class Draft:
    #: The Measurement Set or the parts of a multi-MS, and what is written: those, or their shadows.
    originals: Sequence[Table]
    tables: Sequence[Table]
    dataset: MeasurementSet
    #: The column that it will replace, if there is one.
    previous: str | None

    def put(self, rows: np.ndarray, values: np.ndarray, first_channel: int | None = None) -> None:
        """Write (rows, channels, correlations) values to rows of one window.

        With `first_channel` they are a run of the channels, in rows that have been written before.
        """
        for table, first, part in self._selecting(rows):
            own = values[part]
            if first_channel is None:
                table.putcol(DRAFT, own, first, len(own))
            else:
                last = [first_channel + own.shape[1] - 1, own.shape[2] - 1]
                table.putcolslice(DRAFT, own, [first_channel, 0], last, [], first, len(own))

    def get(self, rows: np.ndarray, window: Window, column: str | None = DRAFT) -> np.ndarray:
        """Zero where there is no column, or it has no values."""
        values = np.zeros((len(rows), len(window.freq), len(window.correlations)), np.complex64)
        for table, first, part in self._selecting(rows) if column else ():
            if table.iscelldefined(column, first):
                values[part] = table.getcol(column, first, part.stop - part.start)
        return values

    def keep(self, chunk: Chunk) -> None:
        """Give rows the values of the column being replaced, or zero if there are none."""
        window = self.dataset.windows[chunk.window]
        for part in piece_slices(len(chunk.uvw), len(window.freq) * len(window.correlations)):
            rows = chunk.row_numbers[part]
            self.put(rows, self.get(rows, window, self.previous))

    def _selecting(self, rows: np.ndarray) -> Iterator[tuple[Table, int, slice]]:
        """Tables in which some of `rows`, which rise, are neighbours; and the first of them."""
        offset = 0
        for original, table in zip(self.originals, self.tables, strict=True):
            with TABLE_LOCK:
                part = slice(*np.searchsorted(rows, [offset, offset + table.nrows()]).tolist())
                own, offset = rows[part] - offset, offset + table.nrows()
                if own.size:
                    original.lock()  # closing any other handle on the table drops the lock
                    contiguous = own[-1] - own[0] == len(own) - 1
                    with nullcontext(table) if contiguous else table.selectrows(own) as chosen:
                        yield chosen, int(own[0]) if contiguous else 0, part


def check_column(dataset: MeasurementSet, name: str, option: str, *, overwrite: bool) -> None:
    """Raise now what `drafting` would raise. `option` is how the user gave the name."""
    path = dataset.path
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) or name in (DRAFT, _REPLACED):
        raise ValueError(
            f"{option} {name} cannot name a column; use letters, digits and _, as in MODEL_DATA"
        )
    with reading(path) as table:
        exists = name in table.colnames()
    if exists and name not in dataset.columns:
        raise ValueError(f"{name} of {path} does not hold visibilities; give another {option}")
    if exists and not overwrite:
        raise FileExistsError(f"{path} already has {name}; use --overwrite to replace it")
    for part in own_parts(path):
        if not all(os.access(item, os.W_OK) for item in (part, part / "table.dat")):
            raise PermissionError(f"{part} is read-only; predict into a copy that you can write")
    if name == "MODEL_DATA" and dataset.has_virtual_model:
        warnings.warn(
            f"{path.name} has a virtual model, which CASA will use in place of MODEL_DATA; "
            "remove it with CASA's delmod(otf=True)",
            stacklevel=2,
        )


@contextmanager
def drafting(dataset: MeasurementSet, name: str) -> Iterator[Draft]:
    """Give a draft that becomes the column `name` if the block succeeds. Fill every row."""
    with explained(dataset.path, "write to"), _editing(dataset.path, name) as (originals, tables):
        try:
            with _changing_columns(tables):
                _remove(tables, DRAFT)  # left by a kill
                _remove(tables, _REPLACED)
                _add_draft(tables, dataset)
            previous = name if name in tables[0].colnames() else None
            yield Draft(originals, tables, dataset, previous)
            for table in tables:
                table.flush()
            with _changing_columns(tables):
                for table in tables:
                    if previous:
                        table.renamecol(name, _REPLACED)
                    table.renamecol(DRAFT, name)
        finally:
            with _changing_columns(tables):
                _remove(tables, DRAFT)
                _remove(tables, _REPLACED)


@contextmanager
def _editing(path: Path, name: str) -> Iterator[tuple[list[Table], list[Table]]]:
    """The parts, locked, and the tables in which to replace the column `name`."""
    parts = own_parts(path)
    shadows = Shadows(path, parts)
    with ExitStack() as stack:
        for part in parts:
            stack.enter_context(_locked_folder(part))
        shadows.settle()  # after a kill
        stack.callback(shadows.settle)
        # casacore would not notice that the files of a table that it has open were exchanged.
        is_in_use = any(map(is_open_here, parts))
        originals = [stack.enter_context(_locked_table(part)) for part in parts]
        with ExitStack() as writing:
            tables = originals
            if not is_in_use:
                try:
                    shadows.make([_files_rewritten(table, name) for table in originals])
                    tables = [writing.enter_context(_locked_table(each)) for each in shadows.paths]
                except (OSError, RuntimeError) as error:
                    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                        raise
                for table in originals:
                    table.unlock()  # copying the lock file has dropped the lock unbeknown to it
                    table.lock()
            rows = [table.nrows() for table in tables]
            yield originals, tables
        if tables is not originals:
            for table in originals:
                table.lock()
            if shadows.are_stale() or rows != [table.nrows() for table in originals]:
                raise OSError(f"another program changed {path} while {name} was made; run again")
            shadows.commit()


def _files_rewritten(table: Table, name: str) -> list[str]:
    """The data files that casacore changes, and does not just delete, to drop the old column."""
    return [
        f"table.f{manager['SEQNR']}"
        for manager in table.getdminfo().values()
        if manager["TYPE"] in _DROPS_IN_PLACE
        and any({old} < set(manager["COLUMNS"]) for old in (name, _REPLACED))
    ]


@contextmanager
def _locked_folder(path: Path) -> Iterator[None]:
    """casacore's lock lapses now and then, so one on the folder keeps other runs of wsrs out."""
    folder = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _locked_by_another(path) from None
        except OSError:
            pass  # some cluster file systems have no such locks
        yield
    finally:
        os.close(folder)


@contextmanager
def _locked_table(path: Path) -> Iterator[Table]:
    # A permanent lock would pass to the handles that the calling program has, and stay.
    opened = tables_module().table(str(path), readonly=False, ack=False, lockoptions="autonoread")
    with opened as table:
        with suppress(RuntimeError):
            table.lock(write=True, nattempts=1)
        if not table.haslock(write=True):
            raise _locked_by_another(path)
        yield table


def _locked_by_another(path: Path) -> OSError:
    return OSError(f"{path} is locked by another program; close it there first")


def _add_draft(tables: Sequence[Table], dataset: MeasurementSet) -> None:
    """Of no fixed shape, like CASA's own: its concat would garble any other."""
    channels, correlations = max(
        (len(w.freq), len(w.correlations)) for w in dataset.windows.values()
    )
    column = tables_module().makearrcoldesc(
        DRAFT, 0j, ndim=2, valuetype="complex", comment="Model visibilities"
    )
    tile = [correlations, channels, max(1, _TILE_VALUES // (channels * correlations))]
    manager = {
        "TYPE": "TiledShapeStMan",
        "NAME": f"TiledModel_{secrets.token_hex(4)}",  # must differ from the replaced column's
        "SPEC": {"DEFAULTTILESHAPE": np.array(tile, np.int32)},
    }
    for table in tables:
        table.addcols(tables_module().maketabdesc(column), manager)


def _remove(tables: Sequence[Table], name: str) -> None:
    """All the parts of a multi-MS must be left with the same columns."""
    tables = [table for table in tables if name in table.colnames()]
    # Tiled managers refuse to drop one of their columns, and Dysco garbles the rest if it does.
    others = [
        column
        for table in tables
        for manager in table.getdminfo().values()
        if name in manager["COLUMNS"] and manager["TYPE"] not in _DROPS_IN_PLACE
        for column in manager["COLUMNS"]
        if column != name
    ]
    aside = f"WSRS_UNUSED_{secrets.token_hex(4)}"
    for table in tables:
        if others:
            table.renamecol(name, aside)
        else:
            table.removecols(name)
    if not others:
        return
    warnings.warn(
        f"the replaced column is stored together with {others[0]}, so it is kept as {aside}",
        stacklevel=2,
    )


@contextmanager
def _changing_columns(tables: Sequence[Table]) -> Iterator[None]:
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
        for table in tables:
            table.lock()
        # The slow part of deleting a file waits until it is closed.
        files = [file for table in tables for file in Path(table.name()).glob("table.f*")]
        for file in sorted(filter(Path.is_file, files), key=os.path.getsize)[-_MOST_HELD:]:
            stack.enter_context(file.open("rb"))
        yield
        for table in tables:
            table.flush(recursive=False)
