"""Writes FITS images a plane at a time, with no copy of a plane, and reads those planes back."""

import io
import math
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import IO, Any

import numpy as np

from wsrs import _core
from wsrs._files.dataset import piece_slices
from wsrs._files.fits.cards import CARD, Cards, card_text
from wsrs._files.fits.hdus import BLOCK, Hdu, open_bytes
from wsrs._files.fits.image import ImageFacts, cube_header, cube_tables
from wsrs._files.output import PathLike, replacing, writing_to
from wsrs._operator.arrays import flat
from wsrs._operator.geometry import beyond_horizon

_END = b"END".ljust(CARD)
#: Cards that a draft's header has room for, beyond those that are known when it is begun.
_SPARE_CARDS = 8
_PACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
#: Cards that describe the stored pixels, and so cannot be kept for others.
_OF_THE_PIXELS = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|BSCALE|BZERO|BLANK|DATA(MIN|MAX|SUM)|CHECKSUM|CASAMBM"
)


def is_packed(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _PACKERS


def write_fits(path: PathLike, planes: Iterable[np.ndarray], facts: ImageFacts, *more: Any) -> None:
    """Replace any file at `path`. `more` are further extensions."""
    header, outside = cube_header(facts), beyond_horizon(facts.geometry)
    with replacing(path) as temporary, _opener(path)(temporary, "wb") as file:
        for number, plane in enumerate(planes):
            if not number:
                file.write(_header_bytes(header, facts.shape, plane.itemsize))
            _write(file, plane, plane.itemsize, outside)
        file.write(bytes(-file.tell() % BLOCK) + _extension_bytes([*cube_tables(facts), *more]))


def write_plane(path: PathLike, pixels: np.ndarray, header: str, outside: Any, folder: Any) -> int:
    """A file of one plane in single precision, with zero `outside`. It gives the checksum."""
    with replacing(path, folder) as temporary, temporary.open("wb") as file:
        file.write(_header_bytes(header, (1, 1, *pixels.shape), 4))
        checksum = _write(file, pixels, 4, outside, blank=0)
        file.write(bytes(-file.tell() % BLOCK))
    return checksum


def write_like(
    path: PathLike, pixels: np.ndarray, like: Hdu, source: Path, cards: Cards, history: str
) -> None:
    """One plane, with `cards` and the rest of the header `like`, which begins the file `source`."""
    with open_bytes(source) as stream:
        text = re.sub(rb"[^ -~]", b"?", stream.read(like.data_offset)).decode()
    old = (text[at : at + CARD] for at in range(0, len(text), CARD))
    keyed = ((card[:8].strip(), card) for card in takewhile(lambda c: c[:8] != "END     ", old))
    kept = (card for key, card in keyed if key not in cards and not _OF_THE_PIXELS.fullmatch(key))
    header = "".join(filter(str.strip, kept)) + card_text(cards, [history])
    with replacing(path) as temporary, _opener(path)(temporary, "wb") as file:
        file.write(_header_bytes(header, tuple(like.shape[::-1]), pixels.itemsize))
        _write(file, pixels, pixels.itemsize, None)
        file.write(bytes(-file.tell() % BLOCK))


def begin_draft(draft: Path, facts: ImageFacts, itemsize: int) -> None:
    """A cube whose planes take no disk until they are put. `facts` need only be about right."""
    header = cube_header(facts)
    with replacing(draft) as temporary, temporary.open("wb") as file:
        file.write(
            _header_bytes(header, facts.shape, itemsize, len(header) // CARD + _SPARE_CARDS + 8)
        )
        file.truncate(file.tell() + math.prod(facts.shape) * itemsize)


def put_plane(draft: Path, number: int, pixels: np.ndarray, outside: np.ndarray | None) -> int:
    """With NaN `outside`. It gives the stored pixels' checksum."""
    with writing_to(draft), draft.open("r+b") as file:
        itemsize = _skip_header(file)
        file.seek(number * pixels.size * itemsize, os.SEEK_CUR)
        return _write(file, pixels, itemsize, outside)


def read_plane(path: PathLike, number: int, out: np.ndarray) -> int:
    """Of a file that this module wrote. It gives the stored pixels' checksum."""
    with _opener(path)(path, "rb") as file:
        itemsize = _skip_header(file)
        file.seek(number * out.size * itemsize, os.SEEK_CUR)
        return _read(file, path, itemsize, out)


def planes_of(path: PathLike, facts: ImageFacts, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Each is valid until the next."""
    plane = np.empty(facts.geometry.shape, dtype)
    with _opener(path)(path, "rb") as file:  # once, as a packed file is read from its start
        itemsize = _skip_header(file)
        for _ in range(math.prod(facts.shape[:2])):
            _read(file, path, itemsize, plane)
            yield plane


def redraft(path: PathLike, draft: Path) -> None:
    """A draft with the pixels of a cube that was published."""
    with replacing(draft) as temporary:
        if not is_packed(path):
            shutil.copyfile(path, temporary)
            return
        with _opener(path)(path, "rb") as packed, temporary.open("wb") as file:
            shutil.copyfileobj(packed, file)


def publish(draft: Path, path: PathLike, facts: ImageFacts, *more: Any) -> None:
    """Complete a draft whose planes are all put, and move it to `path`."""
    header, tables = cube_header(facts), cube_tables(facts)
    with writing_to(path), draft.open("r+b") as file:
        itemsize = _skip_header(file)
        cards = _header_bytes(header, facts.shape, itemsize, file.tell() // CARD - 1)
        if is_ready := len(cards) == file.tell() and not is_packed(path):
            file.truncate(end := len(cards) + math.prod(facts.shape) * itemsize)
            file.seek(end)
            file.write(bytes(-end % BLOCK) + _extension_bytes([*tables, *more]))
            file.seek(0)
            file.write(cards)
    if is_ready:
        with suppress(OSError):  # in one step, so that a kill leaves one or the other
            draft.replace(os.path.realpath(path))
            return
        with replacing(path) as temporary:  # on another disk
            shutil.copyfile(draft, temporary)
    else:
        write_fits(path, planes_of(draft, facts, np.dtype(f"f{itemsize}")), facts, *more)
    draft.unlink()


def _opener(path: PathLike) -> Any:
    return import_module(_PACKERS.get(Path(path).suffix, "io")).open


def _header_bytes(header: str, shape: tuple[int, ...], itemsize: int, room: int = 0) -> bytes:
    """With blank cards, if it would otherwise end in an earlier block than `room` cards do."""
    first: Cards = {"SIMPLE": True, "BITPIX": -8 * itemsize, "NAXIS": len(shape)}
    first |= {f"NAXIS{axis}": int(length) for axis, length in enumerate(shape[::-1], start=1)}
    cards = card_text(first | {"EXTEND": True}) + header
    text = cards.encode("ascii").ljust(room * CARD // BLOCK * BLOCK) + _END
    return text + b" " * (-len(text) % BLOCK)


def _skip_header(file: IO[bytes]) -> int:
    """Gives the bytes of a pixel."""
    first = block = file.read(BLOCK)
    while not any(block.startswith(_END, at) for at in range(0, BLOCK, CARD)):
        if not (block := file.read(BLOCK)):
            raise OSError(f"{file.name} has lost its header")
    return 8 if b"-64" in first[CARD : 2 * CARD] else 4


def _read(file: Any, path: PathLike, itemsize: int, out: np.ndarray) -> int:
    """It gives the sum of the stored words."""
    checksum = 0
    for rows in piece_slices(*out.shape):
        stored = np.empty(out[rows].shape, f">f{itemsize}")
        if file.readinto(stored.view(np.uint8).data) < stored.nbytes:
            raise OSError(f"{path} is shorter than when it was written")
        out[rows], checksum = stored, checksum + int(stored.view("u4").sum(dtype="u4"))
    return checksum % 2**32


def _write(
    file: IO[bytes], pixels: np.ndarray, itemsize: int, outside: Any, blank: float = math.nan
) -> int:
    """It gives the sum of the stored words."""
    checksum, pieces = 0, piece_slices(*pixels.shape)
    stored = np.empty(pixels[pieces[0]].size, f"f{itemsize}")
    for rows in pieces:
        own = flat(pixels[rows], stored.dtype)
        mask = None if outside is None else outside[rows].ravel()
        checksum += _core.store_pixels(own, mask, blank, stored[: own.size])
        file.write(stored[: own.size].data)
    return checksum % 2**32


def _extension_bytes(extensions: Sequence[Any]) -> bytes:
    if not extensions:
        return b""
    from astropy.io import fits

    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(stream := io.BytesIO())
    return stream.getvalue()[BLOCK:]
