"""Reads tables through arcae, with as much of python-casacore's interface as the readers use.

arcae releases the GIL and has an instance of the table for each thread; and it has wheels where
python-casacore has none. But it has a casacore of its own, which knows nothing of this process's
other handles, and drops their locks when it closes a table. So it never runs beside them.
"""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np

#: Rows whose cells are asked about at once.
_ASKED_ROWS = 4096

_LOCK = threading.Lock()
#: For the same reason, threads share one opening of a table.
_OPEN: dict[Path, Any] = {}
_USERS = Counter[Path]()


def has_arcae() -> bool:
    return find_spec("arcae") is not None


@contextmanager
def _as_casacore() -> Iterator[None]:
    from pyarrow import ArrowException

    try:
        yield
    except ArrowException as error:
        raise RuntimeError(str(error)) from None


class ArrowTable:
    """For one thread. It is closed as a context manager."""

    def __init__(self, path: Path, instances: int = 1, cache_mebibytes: int | None = None) -> None:
        import arcae

        with _LOCK, _as_casacore():
            if path not in _OPEN:
                _OPEN[path] = arcae.table(str(path), instances, True, "autonoread", cache_mebibytes)
            _USERS[path] += 1
            self._path, self._table = path, _OPEN[path]
        #: Those of a selection, which is closed with its table.
        self._rows: np.ndarray | None = None
        self._known: dict[Any, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with _LOCK:
            _USERS[self._path] -= self._rows is None
            if not _USERS[self._path]:
                del _USERS[self._path]
                _OPEN.pop(self._path).close()

    def selectrows(self, rows: np.ndarray) -> Self:
        some = copy(self)
        some._rows, some._known = rows, {}
        return some

    def name(self) -> str:
        return str(self._ask("name"))

    def partnames(self, recursive: bool = False) -> list[str]:
        """arcae cannot tell those of a selection or a multi-MS."""
        return [self.name()]

    def nrows(self) -> int:
        return int(self._ask("nrow")) if self._rows is None else len(self._rows)

    def colnames(self) -> list[str]:
        return list(self._ask("columns"))

    def keywordnames(self) -> list[str]:
        return list(self._ask("getkeywords"))

    def getkeyword(self, name: str) -> Any:
        return self._ask("getkeywords")[name]

    def getcolkeywords(self, column: str) -> Any:
        return self.getcoldesc(column)["keywords"]

    def getcoldesc(self, column: str) -> Any:
        return self._ask("getcoldesc", column)

    def getdminfo(self) -> Any:
        return self._ask("getdminfo")

    def coldatatype(self, column: str) -> str:
        return str(self.getcoldesc(column)["valueType"])

    def isscalarcol(self, column: str) -> bool:
        return "ndim" not in self.getcoldesc(column)

    def iscelldefined(self, column: str, row: int) -> bool:
        block, place = divmod(row, _ASKED_ROWS)
        if self._known.get(("defined", column), (None,))[0] != block:
            rows = range(self.nrows())[block * _ASKED_ROWS :][:_ASKED_ROWS]
            self._known["defined", column] = block, self._are_defined(column, rows)
        return bool(self._known["defined", column][1][place])

    def _are_defined(self, column: str, rows: range) -> list[bool]:
        try:
            with _as_casacore():
                shapes = self._table.row_shapes(column, (self._index(rows.start, len(rows)),))
            return list(shapes.is_valid().to_pylist())
        except RuntimeError as error:
            if "dimensions are not consistent" not in str(error):
                raise
        # Of a column of no fixed rank, arcae takes only rows that agree, and not all empty ones.
        halves = (rows[: len(rows) // 2], rows[len(rows) // 2 :]) if len(rows) > 1 else ()
        return [each for half in halves for each in self._are_defined(column, half)] or [False]

    def getcell(self, column: str, row: int) -> Any:
        try:
            cells = self.getcol(column, row, 1)
        except RuntimeError as error:
            if "list_size needs to be" not in str(error):
                raise
            return np.empty(0)  # which arcae cannot give
        return cells.tolist()[0] if cells.ndim == 1 else cells[0]

    def getcol(self, column: str, startrow: int = 0, nrow: int | None = None) -> np.ndarray:
        rows = self._index(startrow, self.nrows() if nrow is None else nrow)
        with _as_casacore():
            values = np.array(self._table.getcol(column, (rows,)))
        return values != 0 if self.coldatatype(column) == "boolean" else values

    def getcolnp(self, column: str, out: np.ndarray, startrow: int, nrow: int) -> None:
        self._fill(column, out, (self._index(startrow, nrow),))

    def getcolslicenp(
        self, column: str, out: np.ndarray, first: Sequence[int], last: Sequence[int], *rest: Any
    ) -> None:
        """`rest` is an empty step, the first row and the number of rows."""
        cut = (slice(low, high + 1) for low, high in zip(first, last, strict=True))
        self._fill(column, out, (self._index(*rest[1:]), *cut))

    def _fill(self, column: str, out: np.ndarray, index: tuple[Any, ...]) -> None:
        with _as_casacore():
            self._table.getcol(column, index, out.view(np.uint8) if out.dtype == bool else out)

    def _index(self, first: int, count: int) -> slice | np.ndarray:
        run = slice(first, first + count)
        return run if self._rows is None else self._rows[run]

    def _ask(self, *question: str) -> Any:
        """Each costs a trip to another thread."""
        if question not in self._known:
            with _as_casacore():
                self._known[question] = getattr(self._table, question[0])(*question[1:])
        return self._known[question]
