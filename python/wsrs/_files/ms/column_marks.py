"""Empty files in a table's folder, which say that a column is being written in place.

A mark is no keyword, since that would change the table under the programs that have it open.
"""

from collections.abc import Iterable
from pathlib import Path

_PREFIX = "WSRS_INCOMPLETE"
#: In place of the cells: they are being given their shapes.
SHAPING = "shaping"


def marks_in(parts: Iterable[Path]) -> dict[str, Path]:
    """One for each column that has any."""
    return {mark.name.split(".")[1]: mark for part in parts for mark in part.glob(f"{_PREFIX}.*.*")}


def mark(part: Path, column: str, cells: str) -> None:
    """`cells` is a word that stands for the rows and channels that are written."""
    (part / f"{_PREFIX}.{column}.{cells}").touch()


def is_marked(part: Path, column: str, cells: str) -> bool:
    return (part / f"{_PREFIX}.{column}.{cells}").exists()


def unmark(part: Path, column: str, cells: str | None) -> None:
    """None stands for the whole column."""
    for file in part.glob(f"{_PREFIX}.{column}.{cells or '*'}"):
        file.unlink(missing_ok=True)
