"""Opens casacore tables, and turns the library's failures into errors that name the file."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    # Without a read lock, read-only folders and tables that others hold open both work. A
    # stronger mode would also become that of any handle that the calling program has.
    with (
        explained(path),
        tables_module().table(str(path), ack=False, lockoptions="autonoread") as table,
    ):
        yield table


def is_open_here(path: Path) -> bool:
    """Whether this process has a handle on the table, as far as its open files show."""
    files = [file.stat() for file in path.glob("table.*") if file.exists()]
    own = {(file.st_dev, file.st_ino) for file in files}
    for descriptor in Path("/dev/fd").glob("*"):
        with suppress(OSError):  # it was the listing's own
            file = os.fstat(int(descriptor.name))
            if (file.st_dev, file.st_ino) in own:
                return True
    return False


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
    with reading(subtable_path(main, name)) as table:
        yield table


def subtable_path(main: Table, name: str) -> Path:
    # A selection keeps its subtables in its parent's folder, so follow the keyword.
    return Path(str(main.getkeyword(name)).removeprefix("Table: "))


def own_parts(path: Path) -> list[Path]:
    """The tables that hold its columns: itself, or the parts of a multi-MS, in order of row."""
    with reading(path) as table:
        parts = [Path(name) for name in table.partnames()]
    if len(parts) == 1 and path.samefile(parts[0]):
        return [path]
    with (path / "table.dat").open("rb") as file:
        if b"ConcatTable" in file.read(64):
            return [inner for part in parts for inner in own_parts(part)]
    raise ValueError(
        f"{path} only refers to the rows of other tables; predict into {', '.join(map(str, parts))}"
    )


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
    from casacore import images

    with explained(path):
        images.image(str(path)).tofits(str(file), velocity=False)
