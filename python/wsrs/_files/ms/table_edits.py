"""Opens tables for writing, so that neither a kill nor a full disk can leave them unreadable."""

import ctypes
import errno
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from wsrs._files.ms.shadow import Shadows
from wsrs._files.ms.table_locks import Lock
from wsrs._files.ms.tables import Table, open_table
from wsrs._signals import signals_put_off

#: Bytes that are kept free, beyond the size of table.dat, for what casacore writes as it flushes.
RESERVE = 1 << 15


@contextmanager
def editing(
    whole: Path, locks: Sequence[Lock], rewritten: Collection[Path] = ()
) -> Iterator[list[Table]]:
    """The locked tables, whose cells change in place, as other programs expect.

    Changes to the list of columns, and to the `rewritten` files, show only if the block succeeds.
    """
    shadows = shadows_of(whole, locks, rewritten)
    try:
        with ExitStack() as stack:
            if shadows is None:
                yield [stack.enter_context(writing(lock.path)) for lock in locks]
                return
            yield [stack.enter_context(writing(path, is_shadow=True)) for path in shadows.paths]
        shadows.commit(locks)
    finally:
        if shadows is not None:
            shadows.discard()


def shadows_of(whole: Path, locks: Sequence[Lock], copied: Collection[Path]) -> Shadows | None:
    """None if there can be none: without links, or for a table that this process has open."""
    if any(lock.is_open_here for lock in locks):
        return None
    try:
        return Shadows(whole, locks, copied)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EMFILE):
            raise
        return None


@contextmanager
def writing(path: Path, *, is_shadow: bool = False) -> Iterator[Table]:
    """casacore aborts the process if the disk is full when it flushes a table's headers."""
    reserve = path / "reserve"
    if is_shadow:
        reserve.write_bytes(b"\xff" * (RESERVE + (path / "table.dat").stat().st_size))
    table = open_table(path, writable=True)

    def close() -> None:
        if is_shadow:
            reserve.unlink(missing_ok=True)
        with signals_put_off():
            table.close()

    try:
        yield table
        close()
    except BaseException as error:
        if isinstance(error, RuntimeError | OSError):
            _abandon(table)
        else:
            close()
        raise


def _abandon(table: Table) -> None:
    """Freeing it, even as Python ends, would flush it."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(table))
