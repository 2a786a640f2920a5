"""Output files appear whole or not at all, and never replace anything unasked."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from wsrs._flags import flag

PathLike = str | os.PathLike[str]


def check_outputs(
    paths: Iterable[PathLike | None], *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> None:
    """Raise now what writing `paths` would raise after the work. None is skipped."""
    sources = [Path(path).resolve() for path in inputs]
    seen, folders, resolved = set(), set(), cache(Path.resolve)
    for path in (Path(path) for path in paths if path is not None):
        # A cube may have thousands of files, in one folder.
        is_plain = path.name != ".." and not path.is_symlink()
        target = resolved(path.parent) / path.name if is_plain else path.resolve()
        if target in seen:
            raise ValueError(f"{path} is named for two outputs; give each its own file")
        seen.add(target)
        if target in sources:
            raise ValueError(f"{path} is an input; give the output another name")
        is_new_folder = target.parent not in folders
        if is_new_folder and (holder := next((s for s in sources if s in target.parents), None)):
            raise ValueError(f"{path} is inside the input {holder}; write the output elsewhere")
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise ValueError(f"{path} is {kind}; give the output a file name")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; use {flag.overwrite} to replace it")
        if not is_new_folder:
            continue
        folders.add(target.parent)
        if not target.parent.is_dir():
            raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
        with writing_to(path):
            probe = _temporary_name(target)
            probe.touch(exist_ok=False)
            probe.unlink()


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def replacing(path: PathLike, folder: Path | None = None) -> Iterator[Path]:
    """Give a temporary name, in `folder` if that lies beside it, which then becomes `path`."""
    target = Path(path).resolve() if os.path.islink(path) else Path(path).absolute()
    is_beside = folder is not None and folder.parent == target.parent and not folder.is_symlink()
    temporary = _temporary_name(folder / target.name if folder and is_beside else target)
    try:
        with writing_to(path):
            yield temporary
            temporary.replace(target)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


def _temporary_name(target: Path) -> Path:
    # Keeps the suffix, from which writers choose compression.
    return target.with_name(f".wsrs-{secrets.token_hex(6)}{target.suffix[:16]}")


def stamp_of(files: Iterable[Path]) -> str:
    return " ".join(f"{each.st_size}@{each.st_mtime_ns}" for each in map(Path.stat, sorted(files)))
