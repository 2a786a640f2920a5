"""Scratch files. They never have a name, so they vanish however the program ends."""

import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike


def scratch_folder(chosen: Path | None) -> Path | None:
    """`chosen`, or else the system's folder. None if that would only use memory."""
    if chosen is None:
        usual = Path(tempfile.gettempdir()), Path("/var/tmp")
        return next((p for p in usual if os.access(p, os.W_OK) and not _is_in_memory(p)), None)
    if not (chosen.is_dir() and os.access(chosen, os.W_OK)):
        problem = "cannot be written" if chosen.is_dir() else "is not a folder"
        raise OSError(f"--temp-dir {chosen} {problem}; give a folder for scratch files")
    return chosen


def free_bytes(chosen: Path | None) -> int:
    folder = scratch_folder(chosen)
    return 0 if folder is None else shutil.disk_usage(folder).free


def _is_in_memory(folder: Path) -> bool:
    device = folder.stat().st_dev
    try:
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    label = f"{os.major(device)}:{os.minor(device)}"
    return any(line.split()[2] == label and " - tmpfs " in line for line in mounts)


class ScratchFile:
    """Holds contiguous arrays at offsets that its user keeps. Threads may share it."""

    def __init__(self, chosen: Path | None) -> None:
        self._folder = scratch_folder(chosen) or Path(tempfile.gettempdir())
        with self._explained(), tempfile.TemporaryFile(dir=self._folder) as file:
            self.descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.descriptor)

    def write(self, offset: int, array: np.ndarray) -> None:
        data = array.reshape(-1).view(np.uint8)
        with self._explained():
            while data.size:
                count = os.pwrite(self.descriptor, data.data, offset)
                data, offset = data[count:], offset + count

    def read(self, offset: int, out: np.ndarray) -> None:
        data = out.reshape(-1).view(np.uint8)
        with self._explained():
            while data.size:
                if not (count := os.preadv(self.descriptor, [data.data], offset)):
                    raise OSError("it is shorter than what was written")
                data, offset = data[count:], offset + count

    def reserve(self, size: int) -> None:
        """Make it `size` bytes of zero, ready to be mapped."""
        with self._explained():
            # A disk that filled up later would kill the process with SIGBUS.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self.descriptor, 0, size)
            os.ftruncate(self.descriptor, size)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"cannot use a scratch file in {self._folder}: {error.strerror or error}; "
                "give another --temp-dir, or more --memory"
            ) from None


class Pager:
    """Makes arrays that, if it is on, lie in scratch files and can leave memory while idle."""

    def __init__(self, is_on: bool = False, folder: Path | None = None) -> None:
        self.is_on, self.folder = is_on, folder
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        if not self.is_on:
            return np.zeros(shape, dtype)
        file = ScratchFile(self.folder)
        file.reserve(int(np.prod(shape)) * np.dtype(dtype).itemsize)
        pages = mmap.mmap(file.descriptor, 0)
        self._maps.add(pages)
        return np.ndarray(shape, dtype, pages)

    def page_out(self) -> None:
        """Their values are kept, and each page comes back when it is touched."""
        for pages in self._maps:
            pages.madvise(mmap.MADV_DONTNEED)


def page_out(array: np.ndarray) -> None:
    """`Pager.page_out` for one array, if a pager made it."""
    if isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_DONTNEED)
