"""Takes casacore's write lock as other programs do, and tells who else has the table open."""

import fcntl
import os
import resource
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from wsrs._files.ms.tables import TABLE_LOCK, Table, descriptors_of, open_table
from wsrs._progress import LOGGER, format_lines

LOCK_FILE = "table.lock"
#: The lock file begins with the programs that wait. Counters of the table's changes follow.
COUNTERS_START = 260
#: Seconds between tries, and before the wait is worth a message.
_PAUSE, _PATIENCE = 0.01, 1.0


@dataclass(frozen=True, eq=False)
class Lock:
    path: Path
    table: Table
    #: Whether the calling program has a handle too. All handles in a process share one object.
    is_open_here: bool

    def is_alone(self) -> bool:
        return not (self.is_open_here or self.table.ismultiused())

    def counters(self) -> bytes:
        """Whoever takes the lock compares them with their own, to learn what to read again."""
        size = os.fstat(self._descriptor).st_size
        return os.pread(self._descriptor, size, COUNTERS_START)

    def announce(self, counters: bytes) -> None:
        os.pwrite(self._descriptor, counters, COUNTERS_START)

    def blank_counters(self) -> None:
        """As in a new lock file. No lock can be taken while they give another number of columns."""
        self.announce(bytes(4))

    @cached_property
    def _descriptor(self) -> int:
        # It is casacore's: POSIX drops a process's locks when it closes any descriptor of the file.
        if not (found := descriptors_of([self.path / LOCK_FILE])):
            raise OSError("casacore keeps no lock on it")
        return found[0]


@contextmanager
def locked(parts: Iterable[Path]) -> Iterator[list[Lock]]:
    """Give them in sorted order, so that two runs cannot wait for each other."""
    with TABLE_LOCK, ExitStack() as stack:
        yield [stack.enter_context(_locked(part)) for part in parts]


@contextmanager
def _locked(path: Path) -> Iterator[Lock]:
    while True:
        is_open_here = bool(descriptors_of([path / LOCK_FILE]))
        described = version_of(path / "table.dat")
        with open_table(path) as table:
            lock = Lock(path, table, is_open_here)
            try:
                _wait_for(path, partial(_try_lock, table))
            except RuntimeError as error:
                if "number of columns" not in str(error):
                    raise
                if is_open_here:
                    raise OSError(
                        "another program has added or removed a column since this one opened "
                        "the table; close it here first"
                    ) from None
                if version_of(path / "table.dat") == described and table.haslock(write=True):
                    lock.blank_counters()  # whoever changed the columns was killed before these
                continue  # casacore learns of columns only when it opens a table
            # Many calls end by unlocking, and any may give way to a program that waits. A table
            # that is open here is written by casacore alone, which then locks it again.
            with nullcontext() if is_open_here else open_table(path, mode="permanent"):
                yield lock
            return


def version_of(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _try_lock(table: Table, is_long: bool) -> bool:
    # Only between two attempts, a second apart, does casacore ask the holder to let go.
    table.lock(write=True, nattempts=1 + is_long)
    return bool(table.haslock(write=True))


@contextmanager
def excluding_other_runs(parts: Iterable[Path]) -> Iterator[None]:
    """Two runs of wsrs would mix their models, as casacore's lock is held only while writing.

    Each folder's lock takes a descriptor, so those beyond a quarter of the limit go without.
    """
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    with ExitStack() as stack:
        for part in sorted(parts)[: limit // 4 if limit > 0 else None]:
            stack.callback(os.close, folder := os.open(part, os.O_RDONLY))
            _wait_for(part, partial(_try_folder, folder))
        yield


def _try_folder(folder: int, is_long: bool) -> bool:
    try:
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # some cluster file systems have no such locks
    return True


def _wait_for(path: Path, attempt: Callable[[bool], bool]) -> None:
    """`attempt` is told whether the wait has been long."""
    start, is_long = time.monotonic(), False
    while not attempt(is_long):
        if not is_long and (is_long := time.monotonic() - start > _PATIENCE):
            waiting = "waiting", f"for another program to unlock {path}"
            LOGGER.warning("%s", format_lines([waiting]))
        time.sleep(_PAUSE)
