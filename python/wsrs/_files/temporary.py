"""Scratch files. They never have a name, so they vanish however the program ends."""

import math
import mmap
import os
import shutil
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from wsrs._flags import flag


def scratch_folder(chosen: Path | None) -> Path | None:
    """`chosen`, or else the system's folder. None if that would only use memory."""
    if chosen is None:
        usual = Path(tempfile.gettempdir()), Path("/var/tmp")
        return next((p for p in usual if os.access(p, os.W_OK) and not _is_in_memory(p)), None)
    if not (chosen.is_dir() and os.access(chosen, os.W_OK)):
        problem = "cannot be written" if chosen.is_dir() else "is not a folder"
        raise OSError(f"{flag.temp_dir} {chosen} {problem}; give a folder for scratch files")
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

    def mapped(self, offset: int, size: int) -> mmap.mmap:
        """Its new end, which is zero. `reserve` any part before it is touched."""
        with self._explained():
            os.ftruncate(self.descriptor, offset + size)
            return mmap.mmap(self.descriptor, size, offset=offset)

    def reserve(self, offset: int, size: int) -> None:
        """A disk that filled up under a map would kill the process with SIGBUS."""
        with self._explained():
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self.descriptor, offset, size)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"cannot use a scratch file in {self._folder}: {error.strerror or error}; "
                f"give another {flag.temp_dir}, or more {flag.memory}"
            ) from None


class Pager:
    """Makes arrays that, if it is on, lie in a scratch file and can leave memory while idle.

    Every map holds a descriptor, so the arrays share a few maps of doubling size.
    """

    def __init__(self, is_on: bool = False, folder: Path | None = None) -> None:
        self._file = ScratchFile(folder) if is_on else None
        self._maps: list[mmap.mmap] = []
        #: The file's length, and the bytes at its end that no array has had.
        self._length = self._left = 0
        #: By size, the places of arrays that are gone.
        self._free = defaultdict[int, list[tuple[mmap.mmap, int]]](list)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        if self._file is None:
            return np.zeros(shape, dtype)
        count, unit = math.prod(shape), mmap.ALLOCATIONGRANULARITY
        size = max(1, -(-count * np.dtype(dtype).itemsize // unit)) * unit
        is_used = bool(free := self._free[size])
        pages, offset = free.pop() if is_used else self._new_place(self._file, size)
        flat = np.frombuffer(pages, dtype, count, offset)
        weakref.finalize(flat, free.append, (pages, offset))
        if is_used:
            flat.fill(0)
        return flat.reshape(shape)

    def kept(self, image: np.ndarray) -> np.ndarray:
        """`image`, or a copy that is paged out."""
        if self._file is not None:
            np.copyto(paged := self.zeros(image.shape, image.dtype), image)
            self.page_out()
        return image if self._file is None else paged

    def page_out(self) -> None:
        """Their values are kept, and each page comes back when it is touched."""
        for pages in self._maps:
            pages.madvise(mmap.MADV_DONTNEED)

    def _new_place(self, file: ScratchFile, size: int) -> tuple[mmap.mmap, int]:
        if size > self._left:
            self._maps.append(file.mapped(self._length, max(size, self._length)))
            self._left = len(self._maps[-1])
            self._length += self._left
        file.reserve(self._length - self._left, size)
        self._left -= size
        return self._maps[-1], len(self._maps[-1]) - self._left - size


def page_out(array: np.ndarray) -> None:
    """`Pager.page_out` for one array, if a pager made it."""
    pages = getattr(getattr(array.base, "base", None), "obj", None)
    if isinstance(pages, mmap.mmap):
        pages.madvise(mmap.MADV_DONTNEED)
