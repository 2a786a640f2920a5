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

_LOCK, _IDENTITY = "lock", "identity.entry"
#: All that an entry may hold. The folder may be someone else's, and a pickle could run anything.
_OWN_TYPES = {
    *("Plane", "PlaneKey", "SampleCounts", "DropReason", "Extent", "WeightSums", "Beam"),
    *("SourceList", "Spacings", "CleanState", "EntropyState", "Fit", "ImageGeometry"),
}
_OTHER_TYPES = (
    r"collections\.Counter|numpy\.(dtype|ndarray|_?core\.multiarray\.(_reconstruct|scalar))"
)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_own = module.startswith("wsrs._") or module.startswith("wsrs.reconstruct._")
        if not ((is_own and name in _OWN_TYPES) or re.fullmatch(_OTHER_TYPES, f"{module}.{name}")):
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

    def save(self, name: str, value: object, key: Sequence[int] = ()) -> None:
        if self.folder is not None:
            with replacing(self._path(name, key)) as temporary, temporary.open("wb") as file:
                pickle.dump(value, file, protocol=4)

    def load(self, name: str, key: Sequence[int] = ()) -> Any:
        is_kept = self.folder is not None and self._path(name, key).is_file()
        return _loaded(self._path(name, key).read_bytes()) if is_kept else None

    def every(self, name: str) -> Iterator[Any]:
        return filter(None, (_loaded(path.read_bytes()) for path in self._files(f"{name}*.entry")))

    def drop(self, name: str, key: Sequence[int] = ()) -> None:
        if self.folder is not None:
            self._path(name, key).unlink(missing_ok=True)

    @property
    def has_work(self) -> bool:
        return bool(self._files("cycle*.entry") or self._files("done*.entry"))

    def packed(self) -> bytes:
        return pickle.dumps({path.name: path.read_bytes() for path in self._files("*.entry")}, 4)

    def _files(self, pattern: str) -> list[Path]:
        return [] if self.folder is None else list(self.folder.glob(pattern))

    def _path(self, name: str, key: Sequence[int]) -> Path:
        assert self.folder is not None
        return self.folder / ("_".join([name, *map(str, key)]) + ".entry")


def folder_for(output: PathLike) -> Path:
    path = Path(output).absolute()
    return path.with_name(os.fsdecode(os.fsencode(path.name)[:200]) + ".unfinished")


def can_resume(folder: Path | None) -> bool:
    return folder is not None and (folder / _IDENTITY).is_file()


@contextmanager
def opened(
    folder: Path | None, identity: Mapping[str, str], resumes: bool, packed: bytes | None
) -> Iterator[Journal]:
    """The folder goes at the end, unless the run was cut short with some work done.

    `identity` has, by names that the user knows, all that the results depend on. `packed` is a
    journal that the outputs hold.
    """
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
        if journal.has_work and not resumes:
            say(("note", f"beginning afresh; {flag.resume} would have gone on from {folder}"))
        if not (resumes and can_resume(folder)):
            _clear(folder, but=_LOCK)
        try:
            for name, data in (_loaded(packed) or {} if packed else {}).items():
                if re.fullmatch(r"[\w-]+\.entry", name):
                    (folder / name).write_bytes(data)
            if resumes:
                _check_same(journal, identity)
            journal.save("identity", dict(identity))
        except BaseException:
            if packed or not journal.has_work:
                _clear(folder)
            raise
        try:
            yield journal
            journal.is_needed = False
        finally:
            if not (journal.is_needed and journal.has_work):
                with signals_put_off():
                    _clear(folder)


def _check_same(journal: Journal, identity: Mapping[str, str]) -> None:
    earlier, remedy = journal.load("identity"), f"or leave out {flag.resume} to begin afresh"
    # Writing a column may touch the files of others, and the images are all made by then.
    ignored = "@" if journal.load("column") else None
    for name in {**earlier, **identity} if earlier else ():
        was, now = (each.get(name, "not given") for each in (earlier, identity))
        if was != now and not (was.startswith("@") or now.startswith("@")):
            problem = f"{name} is {now}, and was {was}; give the same"
        elif was != now and not (ignored and was.startswith(ignored) and now.startswith(ignored)):
            problem = f"{name} has changed; bring back the old one"
        else:
            continue
        raise OptionError("resume", f"cannot go on from the stopped run, as {problem}, {remedy}")


def _clear(folder: Path, but: str = "") -> None:
    """Of wsrs's own files only. The identity goes first, so that no part can pass for the whole."""
    own = (path for pattern in ("*.entry", "*.draft", ".wsrs-*") for path in folder.glob(pattern))
    for path in folder / _IDENTITY, *own, folder / _LOCK:
        if path.name != but:
            path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()
