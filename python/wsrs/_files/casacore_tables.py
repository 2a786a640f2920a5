"""Opens casacore tables, and turns the library's failures into errors that name the file."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

#: python-casacore has no type information.
Table = Any

#: One thread may write a column while another reads coordinates. All handles on a table share
#: one object, which serves one caller at a time.
TABLE_LOCK = threading.RLock()


def tables_module() -> Any:
    try:
        from casacore import tables
    except ImportError as error:
        raise ImportError(
            f"Measurement Sets need python-casacore ({error}); install it with "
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
    # Without a read lock, read-only folders and tables that others hold open both work.
    with (
        explained(path),
        tables_module().table(str(path), ack=False, lockoptions="usernoread") as table,
    ):
        yield table


def limit_caches(table: Table) -> None:
    """Keep only the tiles of the rows in hand.

    Left to itself, casacore keeps every tile that it has touched once part of a cell is asked for.
    """
    for manager in table.getdminfo().values():
        if manager["TYPE"].startswith("Tiled"):
            cubes = manager["SPEC"].get("HYPERCUBES", {}).values()
            mebibytes = 2 + max(map(_bytes_across_a_row, cubes), default=0) // 2**20
            table.setmaxcachesize(manager["COLUMNS"][0], mebibytes)


def _bytes_across_a_row(cube: dict[str, Any]) -> int:
    sides = zip(cube["CellShape"], cube["TileShape"], strict=False)
    return int(cube["BucketSize"]) * math.prod(math.ceil(cell / tile) for cell, tile in sides)


@contextmanager
def subtable(main: Table, name: str) -> Iterator[Table]:
    if name not in main.keywordnames():
        raise ValueError(f"{main.name()} has no {name} table, so it is not a Measurement Set")
    # A selection keeps its subtables in its parent's folder, so follow the keyword.
    with reading(Path(main.getkeyword(name).removeprefix("Table: "))) as table:
        yield table
