"""Changes the files of several tables in one step, so that a kill leaves all old or all new.

casacore rewrites and deletes a table's files one by one. So it is given a *shadow* of each table:
a folder of hard links, with copies of the files that it will rewrite. To commit, each file that
differs becomes a symbolic link through `current`, and `current` is turned from `old` to `new`.
To settle, each link is replaced by what it points to. No other step changes what a reader sees.
"""

import hashlib
import os
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path

FOLDER = "WSRS_UNFINISHED"
_LOCK = "table.lock"


class Shadows:
    """Of `parts`, the tables that hold the columns of `whole`. The caller keeps others out."""

    def __init__(self, whole: Path, parts: Sequence[Path]) -> None:
        self._root, self._parts = whole.resolve() / FOLDER, [part.resolve() for part in parts]
        self.paths = [self._root / "new" / str(n) for n in range(len(parts))]
        self._copied: dict[Path, bytes] = {}

    def make(self, rewritten: Sequence[Collection[str]]) -> None:
        """`rewritten` names, for each part, the data files that will be changed in place.

        Raises OSError where the file system lacks either kind of link.
        """
        self._root.mkdir()
        (self._root / "current").symlink_to("old")
        for part, shadow, names in zip(self._parts, self.paths, rewritten, strict=True):
            shadow.mkdir(parents=True)
            for file in part.glob("table.*"):
                if file.is_dir():
                    (shadow / file.name).symlink_to(file)
                elif file.name.startswith("table.f") and file.name not in names:
                    (shadow / file.name).hardlink_to(file.resolve())
                else:
                    shutil.copy2(file, shadow)
                    if file.name != _LOCK:
                        self._copied[file] = _digest(shadow / file.name)

    def are_stale(self) -> bool:
        """Whether a file that was copied has changed since."""
        return any(_digest(file) != digest for file, digest in self._copied.items())

    def commit(self) -> None:
        for number, (part, shadow) in enumerate(zip(self._parts, self.paths, strict=True)):
            (old := self._root / "old" / str(number)).mkdir(parents=True)
            names = {file.name for folder in (part, shadow) for file in folder.glob("table.*")}
            for file in (part / name for name in sorted(names)):
                if not _is_same(file, shadow / file.name):
                    if file.exists():
                        (old / file.name).hardlink_to(file.resolve())
                    target = self._root / "current" / str(number) / file.name
                    self._link(file, os.path.relpath(target, part))
        self._link(self._root / "current", "new")

    def settle(self) -> None:
        """Leaves plain files and no shadow, whatever step was the last, in this run or another."""
        for file in (file for part in self._parts for file in part.glob("table.*")):
            if file.is_symlink() and file.readlink().parts[-4:-2] == (FOLDER, "current"):
                _settle(file)
        for folder in {self._root, *(part / FOLDER for part in self._parts)}:
            if folder.exists():
                shutil.rmtree(folder)

    def _link(self, path: Path, target: str) -> None:
        (temporary := self._root / "link").symlink_to(target)
        temporary.replace(path)


def _settle(link: Path) -> None:
    target = link.resolve()
    if not target.exists():
        return link.unlink()
    old = target.parents[2] / "old" / target.parent.name / target.name
    if link.name == _LOCK and old != target and old.exists():
        # Programs that have the table open lock this very file, and learn of changes from it.
        old.write_bytes(target.read_bytes())
        old.replace(target)
    target.replace(link)


def _is_same(a: Path, b: Path) -> bool:
    return a.exists() and b.exists() and a.samefile(b)


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
