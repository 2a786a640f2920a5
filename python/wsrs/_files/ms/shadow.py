"""Keeps casacore's writes out of a table's folder until they are complete.

casacore empties a file before it writes it again, so a kill or a full disk then leaves a table
that cannot be opened. It is therefore given a *shadow* of the table: a folder of links, with copies
of the files that it may rewrite. Those that it has changed are then renamed into place.

Where several must change at once, each first becomes a symbolic link through `current`, and
`current` is turned from `old` to the shadows. To *settle*, each link is replaced by what it points
to. No other step changes what a reader sees.
"""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path

from wsrs._files.ms.table_locks import COUNTERS_START, LOCK_FILE, Lock, version_of

FOLDER = "WSRS_UNFINISHED"
_DESCRIPTIONS = ("table.dat", "table.info")
#: Bytes. Smaller files are compared with the originals, and known to be on the disk.
_SMALL = 1 << 20


def manager_files(part: Path, manager: int) -> list[Path]:
    """Those of the storage manager with this sequence number."""
    stem = f"table.f{manager}"
    return [*part.glob(stem), *part.glob(f"{stem}[!0-9]*")]


def settle(whole: Path, parts: Sequence[Path]) -> None:
    """Leaves plain files and no shadow, whatever step was the last, in this run or another.

    `parts` are the tables that hold the columns of `whole`. The caller has locked them.
    """
    for link in (file for part in parts for file in part.glob("table.*")):
        if link.is_symlink() and link.readlink().parts[-4:-2] == (FOLDER, "current"):
            if link.exists():
                link.resolve().replace(link)
            else:
                link.unlink()
    for folder in {each / FOLDER for each in (whole, *parts)}:
        if folder.exists():
            shutil.rmtree(folder)


def abandoned_bytes(table: Path) -> int:
    """What `settle` would free of a shadow that a kill has left."""
    with suppress(FileNotFoundError):  # a live one
        files = [file.lstat() for file in (table / FOLDER).glob("*/*/table.f*")]
        return sum(file.st_size for file in files if file.st_nlink == 1)
    return 0


class Shadows:
    """The caller holds the tables' locks while they are made, and while they are committed."""

    def __init__(self, whole: Path, locks: Sequence[Lock], copied: Collection[Path]) -> None:
        """Raises OSError where the file system lacks either kind of link."""
        self._whole, self._parts = whole, [lock.path for lock in locks]
        # No name is used twice, since casacore may still know a shadow that failed.
        self._folder = whole / FOLDER / secrets.token_hex(8)
        self.paths = [self._folder / str(number) for number in range(len(locks))]
        self._copied = [*copied, *(p / n for p in self._parts for n in _DESCRIPTIONS)]
        self._copied = list(filter(Path.exists, self._copied))
        self._linked: list[tuple[Path, Path]] = []
        settle(whole, self._parts)
        if len({each.stat().st_dev for each in (whole, *self._parts)}) > 1:
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        try:
            for lock, shadow in zip(locks, self.paths, strict=True):
                self._make(lock, shadow)
        except BaseException:
            self.discard()
            raise
        self._state = self._state_of(locks)

    def _make(self, lock: Lock, shadow: Path) -> None:
        shadow.mkdir(parents=True)
        (shadow / LOCK_FILE).write_bytes(bytes(COUNTERS_START) + lock.counters())
        for make_link in os.symlink, os.link:
            make_link(shadow / LOCK_FILE, probe := shadow / "probe")
            probe.unlink()
        for file in self._copied:
            if file.parent == lock.path:
                _copy(file, shadow / file.name)
        for manager in lock.table.getdminfo().values():
            for file in manager_files(lock.path, manager["SEQNR"]):
                if not (link := shadow / file.name).exists():
                    try:
                        link.hardlink_to(file.resolve())
                    except OSError:  # a folder, another user's file, or one on another disk
                        link.symlink_to(file)
                    self._linked.append((file, link))

    def are_stale(self, locks: Sequence[Lock]) -> bool:
        """Whether another program has since changed the tables, or cleared the shadows away."""
        return not self._folder.exists() or self._state_of(locks) != self._state

    def _state_of(self, locks: Sequence[Lock]) -> list[object]:
        return [*map(Lock.counters, locks), *map(version_of, filter(Path.exists, self._copied))]

    def commit(self, locks: Sequence[Lock], may_go_on: Callable[[], bool] = lambda: True) -> bool:
        """`may_go_on` is asked at the last moment. If it says no, nothing has changed."""
        moves = [
            (file, part / file.name)
            for part, shadow in zip(self._parts, self.paths, strict=True)
            for file in shadow.glob("table.*")
            if file.name != LOCK_FILE and _differs(file, part / file.name)
        ]
        counters = [(shadow / LOCK_FILE).read_bytes()[COUNTERS_START:] for shadow in self.paths]
        dropped = [file for file, link in self._linked if not os.path.lexists(link)]
        # A new file means nothing until one that was there already names it.
        new = [(file, target) for file, target in moves if not target.exists()]
        changed = [move for move in moves if move not in new]
        try:
            for file, target in new:
                file.replace(target)
            if len(changed) > 1:
                changed = [self._redirect(changed)]
            if not may_go_on():
                for _, target in new:
                    target.unlink()
                return False
            for lock in locks:
                if any(target == lock.path / "table.dat" for _, target in moves):
                    lock.blank_counters()
            for file, target in changed:
                file.replace(target)
            for lock, own in zip(locks, counters, strict=True):
                lock.announce(own)
        finally:
            settle(self._whole, self._parts)
        # A program that has opened the table meanwhile may yet write back the old list of columns.
        if dropped and all(map(Lock.is_alone, locks)):
            for file in dropped:
                file.unlink()
        return True

    def _redirect(self, moves: Sequence[tuple[Path, Path]]) -> tuple[Path, Path]:
        """Gives one move that does the work of them all."""
        root = self._folder.parent
        current, temporary = root / "current", root / "link"
        current.symlink_to("old")
        for file, target in moves:
            name = file.relative_to(self._folder)
            (old := root / "old" / name).parent.mkdir(parents=True, exist_ok=True)
            old.hardlink_to(target.resolve())
            temporary.symlink_to(os.path.relpath(current / name, target.parent))
            temporary.replace(target)
        temporary.symlink_to(self._folder.name)
        return temporary, current

    def discard(self) -> None:
        """It needs no lock."""
        if (self._folder.parent / "current").is_symlink():
            return  # the tables lead through it, until they are settled
        with suppress(OSError):
            # A table that failed is never closed, and its open files would keep their space.
            for file in self._folder.glob("*/table.f*"):
                if not file.is_symlink() and file.stat().st_nlink == 1:
                    os.truncate(file, 0)
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            self._folder.parent.rmdir()


def _copy(file: Path, copy: Path) -> None:
    shutil.copyfile(file, copy)
    status = file.stat()
    for owner in -1, status.st_uid:  # so that whoever could write the table still can
        with suppress(OSError):
            os.chown(copy, owner, status.st_gid)
    with suppress(OSError):
        shutil.copystat(file, copy)


def _differs(file: Path, original: Path) -> bool:
    if original.exists() and file.samefile(original):
        return False
    if (size := file.stat().st_size) > _SMALL:
        return True
    is_as_long = original.exists() and original.stat().st_size == size
    if is_as_long and file.read_bytes() == original.read_bytes():
        return False
    with file.open("rb") as new:
        os.fsync(new.fileno())  # a network's disk may only now say that it is full
    return True
