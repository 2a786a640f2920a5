"""Walks the header-and-data units of a FITS file without trusting the sizes that they claim.

astropy parses the cards and the tables, but only after their sizes have been checked here:
left to itself it loops over, or allocates, whatever a damaged header says.
"""

import gzip
import io
import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._files.sky import Frame

BLOCK = 2880
CARD = 80
MAX_CARDS = 500_000  # AIPS writes very long histories
MAX_KEYWORDS = 10_000
MAX_AXES = 16
MAX_HDUS = 1000
MAX_TABLE_BYTES = 64 << 20
MAX_GZIP_RATIO = 1032  # the most that deflate can achieve
SIGNATURE = b"SIMPLE  ="

_EXTENSION = b"XTENSION"
_GZIP = b"\x1f\x8b"
#: What pads data to whole blocks.
_FILL = b"\0 "
#: So many blocks at the end of the data are searched for a header that too large a size has hidden.
_TAIL_BLOCKS = 1500
_COMMENTARY = (b"HISTORY ", b"COMMENT ", b" " * 8)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedIOBase]:
    """Open a file that may be gzipped."""
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as stream:
            yield stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}); copy it again") from None


@dataclass(frozen=True)
class Hdu:
    """One header, and where its data lie."""

    path: Path
    cards: bytes
    values: dict[str, Any]
    data_offset: int
    #: The last of an extension's data, which is all of them unless it is large.
    tail: bytes = field(default=b"", repr=False)

    def damaged(self, key: str, expected: str) -> ValueError:
        found = f"is {self.values[key]!r}" if key in self.values else "is missing"
        return ValueError(f"{self.path}: the header's {key} {found}; it must be {expected}")

    def text(self, key: str) -> str:
        value = self.values.get(key)
        return value.strip() if isinstance(value, str) else ""

    def number(self, key: str, default: float | None = None) -> float:
        value = self.values.get(key, default)
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise self.damaged(key, "a number")
        return float(value)

    def count(self, key: str, most: int = 1 << 62, default: int | None = None) -> int:
        value = self.values.get(key, default)
        if type(value) is not int or not 0 <= value <= most:
            raise self.damaged(key, f"a whole number from 0 to {most}")
        return value

    @property
    def shape(self) -> list[int]:
        """NAXIS1, NAXIS2 and so on."""
        return [self.count(f"NAXIS{axis + 1}") for axis in range(self.count("NAXIS", MAX_AXES))]

    @property
    def has_groups(self) -> bool:
        return self.values.get("GROUPS") is True and self.shape[:1] == [0]

    @property
    def dtype(self) -> np.dtype:
        types = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
        if self.values.get("BITPIX") not in types:
            raise self.damaged("BITPIX", "8, 16, 32, 64, -32 or -64")
        return np.dtype(types[self.values["BITPIX"]])

    @property
    def data_bytes(self) -> int:
        axes = self.shape[1:] if self.has_groups else self.shape
        values = self.count("PCOUNT", default=0) + (math.prod(axes) if axes else 0)
        return self.dtype.itemsize * self.count("GCOUNT", default=1) * values

    @property
    def data_end(self) -> int:
        return self.data_offset + self.data_bytes

    def frame(self, equinox: float | None = None) -> Frame:
        """The frame of the header's coordinates, or of others given for `equinox`."""
        for key in ("EQUINOX", "EPOCH"):
            if equinox is None and key in self.values:
                try:
                    equinox = float(str(self.values[key]).strip().lstrip("JB")) or None
                except ValueError:
                    raise self.damaged(key, "a year") from None
        system = (self.text("RADESYS") or self.text("RADECSYS")).upper()
        if equinox is not None and equinox < 0:  # AIPS's mark for apparent coordinates
            return Frame("GAPPT")
        if equinox is not None and not equinox < 10_000:
            raise ValueError(f"{self.path}: the equinox is {equinox}; it must be a year")
        if equinox is not None and abs(equinox - 1979.9) < 0.01 and system in ("", "FK4"):
            equinox = 1950.0  # the VLA's B1950 positions are labelled with their epoch
        if system in ("", "J2000", "B1950"):
            old = system == "B1950" if equinox is None else equinox < 1984
            system = "FK4" if old else "FK5"
        if not system.startswith("FK"):
            return Frame(system)
        return Frame(system, equinox or (2000.0 if system == "FK5" else 1950.0))

    def read_table(self, stream: io.BufferedIOBase) -> dict[str, np.ndarray]:
        """The columns of a binary table, by name."""
        from astropy.io import fits

        name = self.text("EXTNAME")
        self.count("TFIELDS", 999)
        if self.data_bytes > MAX_TABLE_BYTES:
            raise ValueError(
                f"{self.path}: the {name} table claims {self.data_bytes} bytes; "
                f"the limit is {MAX_TABLE_BYTES}"
            )
        if len(data := self.tail) < self.data_bytes:
            stream.seek(self.data_offset)
            data = stream.read(self.data_bytes)
        try:
            with warnings.catch_warnings(action="ignore"):
                hdu = fits.BinTableHDU.fromstring(_padded(self.cards, b" ") + _padded(data, b"\0"))
                layout = hdu.columns.dtype.newbyteorder(">")
            if not 0 < layout.itemsize == self.shape[0]:
                raise ValueError("its columns do not add up to NAXIS1")
            rows = np.frombuffer(data, layout, self.shape[1])
            return {column.strip().upper(): rows[column] for column in layout.names}
        except Exception as error:  # astropy reports bad cards with many types of error
            raise ValueError(f"{self.path}: the {name} table is damaged ({error})") from None


def hdus(path: Path, stream: io.BufferedIOBase) -> Iterator[Hdu]:
    """Each in turn. By the time that they end, every byte of the file is accounted for."""
    stream.seek(0)
    if stream.read(len(SIGNATURE)) != SIGNATURE:
        raise ValueError(f"{path} is not a FITS file or a Measurement Set")
    with path.open("rb") as file:
        ratio = {SIGNATURE[:2]: 1, _GZIP: MAX_GZIP_RATIO}.get(file.read(2), math.inf)
    room, offset = path.stat().st_size * ratio, 0
    for _ in range(MAX_HDUS):
        hdu = _read_header(path, stream, offset)
        if hdu.data_end > room:
            raise _truncated(hdu)
        # The stream only moves forward, since gzip goes back by starting again.
        if offset:
            yield replace(hdu, tail=_checked_tail(hdu, stream))
        else:
            yield hdu
            _checked_tail(hdu, stream)
        offset = hdu.data_end + -hdu.data_end % BLOCK
        stream.seek(offset)
        start = stream.read(len(_EXTENSION))
        if not start or not _EXTENSION.startswith(start):
            return _check_end(hdu, start, stream)
    raise ValueError(f"{path} has more than {MAX_HDUS} FITS extensions, which is the limit")


def _checked_tail(hdu: Hdu, stream: io.BufferedIOBase) -> bytes:
    """The last of its data. They must end where the header says, and be followed by padding."""
    first = hdu.data_offset + max(0, hdu.data_bytes // BLOCK - _TAIL_BLOCKS) * BLOCK
    stream.seek(first)
    tail, padding = stream.read(hdu.data_end - first), stream.read(-hdu.data_end % BLOCK)
    # Some writers of images leave out the last padding, but visibilities have tables to come.
    is_padded = len(padding) == -hdu.data_end % BLOCK or not (padding or hdu.has_groups)
    if len(tail) < hdu.data_end - first or not is_padded:
        raise _truncated(hdu)
    if any(tail.startswith(_EXTENSION + b"= '", at) for at in range(0, len(tail), BLOCK)):
        raise _damaged(hdu, "takes in the next extension")
    if padding.strip(_FILL):
        raise _damaged(hdu, "leaves some out")
    if (
        hdu.has_groups
        and tail
        and not any(tail[-hdu.data_bytes // hdu.count("GCOUNT", default=1) :])
    ):
        raise _damaged(hdu, "takes in a last row of padding")
    return tail


def _check_end(last: Hdu, piece: bytes, stream: io.BufferedIOBase) -> None:
    """Only padding may follow, from `piece` on. Reading it all has gzip verify its checksum too."""
    spare = 0
    while piece:
        if piece.strip(_FILL):
            raise _damaged(last, "is followed by bytes that no header describes")
        spare, piece = spare + len(piece), stream.read(1 << 20)
    is_image = not last.has_groups and last.text("XTENSION") in ("", "IMAGE")
    if is_image and spare >= BLOCK:  # models and masks are mostly zeros
        warnings.warn(
            f"{last.path.name} ends in {spare:,} blank bytes that its header does not describe; "
            "they are taken as padding, so check NAXISn and BITPIX",
            stacklevel=2,
        )


def _truncated(hdu: Hdu) -> ValueError:
    return ValueError(
        f"{hdu.path} is truncated or its header is damaged: the header describes "
        f"{hdu.data_end + -hdu.data_end % BLOCK:,} bytes, which is more than the file holds"
    )


def _damaged(hdu: Hdu, problem: str) -> ValueError:
    name = hdu.text("EXTNAME") or hdu.text("XTENSION") or "first"
    return ValueError(
        f"{hdu.path} is damaged: its {name} header gives {hdu.data_bytes:,} bytes of data, which "
        f"{problem}; copy it again, or correct GCOUNT, PCOUNT, NAXISn or BITPIX"
    )


def _read_header(path: Path, stream: io.BufferedIOBase, offset: int) -> Hdu:
    stream.seek(offset)
    cards: list[bytes] = []
    for _ in range(MAX_CARDS * CARD // BLOCK):
        block = stream.read(BLOCK)
        if len(block) < BLOCK:
            raise ValueError(f"{path} is truncated: it ends inside a header; copy it again")
        for first in range(0, BLOCK, CARD):
            card = block[first : first + CARD]
            if card[:8] == b"END     ":
                text = b"".join([*cards, b"END".ljust(CARD)])
                return Hdu(path, text, _parse_cards(cards), stream.tell())
            if card[:8] not in _COMMENTARY:
                cards.append(card)
        if len(cards) > MAX_KEYWORDS:
            break
    raise ValueError(
        f"{path}: a header has no END within {MAX_KEYWORDS} keywords or {MAX_CARDS} cards; "
        "the file is damaged"
    )


def _parse_cards(cards: list[bytes]) -> dict[str, Any]:
    from astropy.io import fits

    values: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"):
        for raw in cards:
            if raw[8:9] != b"=":
                continue
            text = decode(raw)
            key, rest = text[:8].strip(), text[9:].strip()
            if not rest.isascii() and rest.startswith("'"):  # not FITS, but names do have accents
                value = rest[1:].rpartition("'")[0].replace("''", "'").rstrip()
            else:
                try:
                    value = fits.Card.fromstring(text).value
                except (fits.VerifyError, ValueError):
                    value = rest  # harmless unless it is needed, and then it is reported
            if not isinstance(value, fits.Undefined):
                values.setdefault(key, value)
    return values


def decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _padded(data: bytes, filler: bytes) -> bytes:
    return data + filler * (-len(data) % BLOCK)
