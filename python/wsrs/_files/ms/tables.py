"""Opens casacore tables, and turns the library's failures into errors that name the file."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._files.ms.arrow_tables import ArrowTable, has_arcae

#: python-casacore has no type information.
Table = Any

#: One thread may write a column while another reads coordinates. All handles on a table share
#: one object, which serves one caller at a time.
TABLE_LOCK = threading.RLock()
#: Seconds between attempts to open. A table is unreadable while another program flushes it.
_PAUSES = (0.01, 0.05, 0.25)


def tables_module() -> Any:
    try:
        from casacore import tables
    except ImportError as error:
        raise ImportError(
            f"this use of a Measurement Set needs python-casacore ({error}); install it with "
            "`pip install python-casacore` or, where that has no wheel, "
            "`conda install -c conda-forge python-casacore`"
        ) from None
    return tables


@contextmanager
def explained(path: Path, action: str = "read") -> Iterator[None]:
    """casacore raises RuntimeError for everything, often over several lines."""
    try:
        yield
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        hint = "; it may be truncated or damaged" if action == "read" else ""
        raise OSError(f"cannot {action} {path}{hint} (casacore: {cause})") from None


@contextmanager
def reading(path: Path) -> Iterator[Table]:
    with explained(path), open_table(path) as table:
        yield table


@contextmanager
def reading_in_threads(path: Path, threads: int, cache_mebibytes: int) -> Iterator[Table]:
    """Only while this process has no other handle on the table."""
    with explained(path), _patiently(lambda: ArrowTable(path, threads, cache_mebibytes)) as table:
        yield table


def open_table(path: Path, *, writable: bool = False, mode: str = "autonoread") -> Table:
    # Without a read lock, read-only folders and tables that others hold open both work. A
    # stronger mode would also become that of any handle that the calling program has.
    def opened() -> Table:
        try:
            table = tables_module().table
        except ImportError:
            if writable or not has_arcae():
                raise
            return ArrowTable(path)
        return table(str(path), readonly=not writable, ack=False, lockoptions=mode)

    return _patiently(opened)


def _patiently(opened: Callable[[], Table]) -> Table:
    for seconds in _PAUSES:
        with suppress(RuntimeError):
            return opened()
        time.sleep(seconds)
    return opened()


def descriptors_of(files: Iterable[Path]) -> list[int]:
    """Those that this process has open."""
    wanted, found = set(), []
    for file in files:
        with suppress(FileNotFoundError):
            wanted.add(((status := file.stat()).st_dev, status.st_ino))
    for descriptor in map(int, os.listdir("/dev/fd")):
        with suppress(OSError):  # it was the listing's own
            if ((status := os.fstat(descriptor)).st_dev, status.st_ino) in wanted:
                found.append(descriptor)
    return found


def run_of(table: Table, rows: np.ndarray) -> tuple[Table, int]:
    """A table in which `rows` are neighbours, and the first of them there.

    Do not close it: that would flush and unlock `table` too.
    """
    if (np.diff(rows) == 1).all():
        return table, int(rows[0])
    return table.selectrows(rows), 0


def limit_caches(table: Table) -> None:
    """Keep only the tiles of the rows in hand.

    Left to itself, casacore keeps every tile that it has touched once part of a cell is asked for.
    """
    for column, mebibytes in () if isinstance(table, ArrowTable) else cache_sizes(table):
        table.setmaxcachesize(column, mebibytes)


def cache_sizes(table: Table) -> Iterator[tuple[str, int]]:
    """A column of each tiled storage manager, and the mebibytes of the tiles across a row."""
    for manager in table.getdminfo().values():
        if manager["TYPE"].startswith("Tiled"):
            cubes = manager["SPEC"].get("HYPERCUBES", {}).values()
            yield (
                manager["COLUMNS"][0],
                2 + max(map(_bytes_across_a_row, cubes), default=0) // 2**20,
            )


def _bytes_across_a_row(cube: dict[str, Any]) -> int:
    sides = zip(cube["CellShape"], cube["TileShape"], strict=False)
    return int(cube["BucketSize"]) * math.prod(math.ceil(cell / tile) for cell, tile in sides)


@contextmanager
def subtable(main: Table, name: str) -> Iterator[Table]:
    if name not in main.keywordnames():
        raise ValueError(f"{main.name()} has no {name} table, so it is not a Measurement Set")
    with reading(subtable_path(main, name)) as table:
        yield table


def subtable_path(main: Table, name: str) -> Path:
    # A selection keeps its subtables in its parent's folder, so follow the keyword.
    return Path(str(main.getkeyword(name)).removeprefix("Table: "))


def export_image(path: Path, file: Path) -> None:
    """Write a CASA image, which is a table, as FITS."""
    is_image = (path / "table.dat").is_file()
    if is_image:
        with reading(path) as table:
            is_image = "coords" in table.keywordnames()
    if not is_image:
        raise ValueError(
            f"{path} is a folder but not a CASA image; give the model first, "
            "then the Measurement Set"
        )
    tables_module()
    from casacore import images

    with explained(path):
        images.image(str(path)).tofits(str(file), velocity=False)
