"""What a run has finished, kept in a folder beside its outputs so that another can go on from it.

Each entry is a file, which is replaced in one step. Only the same version of wsrs reads them.
"""

import fcntl
import io
import os
import pickle
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from wsrs._files.output import PathLike, replacing, writing_to
from wsrs._flags import OptionError, flag
from wsrs._progress import say
from wsrs._signals import signals_put_off

#: In an identity, it begins the words that stand for a file's contents.
STAMP = "@"
_LOCK, _IDENTITY = "lock", "identity.entry"
#: All that an entry may hold. The folder may be someone else's, and a pickle could run anything.
_OWN_TYPES = {
    *("Plane", "PlaneKey", "SampleCounts", "DropReason", "Extent", "WeightSums", "Beam"),
    *("SourceList", "Spacings", "CleanState", "EntropyState", "Fit", "ImageGeometry"),
}
_OTHERS = r"collections\.Counter|numpy\.(dtype|ndarray|_?core\.multiarray\.(_reconstruct|scalar))"


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_own = module.startswith(("wsrs._", "wsrs.reconstruct._"))
        if not ((is_own and name in _OWN_TYPES) or re.fullmatch(_OTHERS, f"{module}.{name}")):
            raise pickle.UnpicklingError(f"{module}.{name} has no place in a journal")
        return getattr(import_module(module), name)


def _loaded(data: bytes) -> Any:
    """None for what a crash of the machine, or anything else, has damaged."""
    with suppress(Exception):
        return _Unpickler(io.BytesIO(data)).load()


class Journal:
    """Without a folder, it keeps nothing."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder, self.is_needed = folder, True

    def begin(self, identity: Mapping[str, str], pixels: object, was_asked_to_resume: bool) -> None:
        """Afresh. `identity` has all that the results depend on, by names that the user knows."""
        if was_asked_to_resume:
            say(("note", f"there is nothing for {flag.resume} to go on from"))
        elif self.has_work:
            say(("note", f"beginning afresh; {flag.resume} would have gone on from {self.folder}"))
        if self.folder is not None:
            _clear(self.folder, but=_LOCK)
        self.save("pixels", pixels)
        self.save("identity", dict(identity))

    def check_same(self, identity: Mapping[str, str]) -> None:
        earlier = self.load("identity") or {}
        for name in {**identity, **earlier}:
            was, now = (each.get(name, "not given") for each in (earlier, identity))
            if was == now:
                continue
            problem = f"{name} is {now}, and was {was}; give the same"
            if stamps := was.startswith(STAMP) + now.startswith(STAMP):
                problem = f"{name} has changed; bring back the old one"
            # Writing a column may touch the files of others, and by then the images are all made.
            if not (stamps == 2 and self.load("column")):
                problem += f", or leave out {flag.resume} to begin afresh"
                raise OptionError("resume", f"cannot go on from the stopped run: {problem}")

    def save(self, name: str, value: object, key: Sequence[int] = ()) -> None:
        if self.folder is not None:
            with replacing(self._path(name, key)) as temporary, temporary.open("wb") as file:
                pickle.dump(value, file, protocol=4)

    def load(self, name: str, key: Sequence[int] = ()) -> Any:
        is_kept = self.folder is not None and self._path(name, key).is_file()
        return _loaded(self._path(name, key).read_bytes()) if is_kept else None

    def every(self, name: str) -> Iterator[Any]:
        return filter(None, (_loaded(path.read_bytes()) for path in self.files(f"{name}*.entry")))

    def drop(self, name: str, key: Sequence[int] = ()) -> None:
        if self.folder is not None:
            self._path(name, key).unlink(missing_ok=True)

    @property
    def has_work(self) -> bool:
        return bool(self.files("cycle*.entry") or self.files("done*.entry"))

    def packed(self) -> bytes:
        return pickle.dumps({path.name: path.read_bytes() for path in self.files("*.entry")}, 4)

    def files(self, pattern: str) -> list[Path]:
        return [] if self.folder is None else sorted(self.folder.glob(pattern))

    def _path(self, name: str, key: Sequence[int]) -> Path:
        assert self.folder is not None
        return self.folder / ("_".join([name, *map(str, key)]) + ".entry")


def folder_for(output: PathLike) -> Path:
    name = os.path.realpath(output) if os.path.islink(output) else os.fspath(output)
    folder, stem = os.path.split(name)
    return Path(folder, os.fsdecode(os.fsencode(stem)[:200]) + ".unfinished").absolute()


def can_resume(folder: Path | None) -> bool:
    return folder is not None and (folder / _IDENTITY).is_file()


@contextmanager
def opened(folder: Path | None, packed: bytes | None) -> Iterator[Journal]:
    """`packed` is one that the outputs hold. The folder stays only if it has unfinished work."""
    journal = Journal(folder)
    if folder is None:
        yield journal
        return
    with writing_to(folder):
        folder.mkdir(exist_ok=True)
        lock = (folder / _LOCK).open("w")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            problem = f"another run of wsrs is writing these outputs, and holds {folder}"
            raise OSError(f"{problem}; wait for it, or give another {flag.output}") from None
        except OSError:
            pass  # some cluster file systems have no locks
        entries = (_loaded(packed) or {}) if packed else {}
        try:
            for name in filter(re.compile(r"[\w-]+\.entry").fullmatch, entries):
                (folder / name).write_bytes(entries[name])
            yield journal
            journal.is_needed = False
        finally:
            is_as_packed = entries and not journal.files("*.draft") and journal.packed() == packed
            if is_as_packed or not (journal.is_needed and journal.has_work):
                with signals_put_off():
                    _clear(folder)


def _clear(folder: Path, but: str = "") -> None:
    """Of wsrs's own files only. The identity goes first, so that no part can pass for the whole."""
    own = (path for pattern in ("*.entry", "*.draft", ".wsrs-*") for path in folder.glob(pattern))
    for path in folder / _IDENTITY, *own, folder / _LOCK:
        if path.name != but:
            path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()
