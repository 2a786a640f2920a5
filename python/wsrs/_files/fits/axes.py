"""What a FITS image's header says of its planes: their frequencies and polarisations."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from wsrs._files.dataset import STOKES_NAMES
from wsrs._files.doppler import spectral_frame
from wsrs._files.fits.hdus import Hdu

if TYPE_CHECKING:
    from astropy.wcs import WCS

#: How the CTYPE of a spectral axis begins.
SPECTRAL_AXES = ("FREQ", "VRAD", "VOPT", "VELO", "FELO", "ZOPT", "WAVE", "AWAV", "WAVN", "ENER")


def is_wscleans(header: Hdu) -> bool:
    return header.text("ORIGIN") == "WSClean"


@contextmanager
def naming_wcs(header: Hdu) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, TypeError, MemoryError) as error:
        cause = str(error).strip().splitlines()[-1:]
        raise ValueError(f"{header.path}: its WCS cannot be used: {''.join(cause)}") from None


def world_coordinates(header: Hdu) -> "WCS":
    from astropy.io import fits
    from astropy.wcs import WCS

    cards = fits.Header()
    for key in header.values:
        if re.fullmatch(r"C(TYPE|UNIT)\d", key):
            cards[key] = header.text(key)
        elif key == "VELREF" and isinstance(header.values[key], int):
            cards[key] = header.values[key]
        elif re.fullmatch(
            r"(CRVAL|CRPIX|CDELT|CROTA)\d|(PC|CD|PV)0*\d_?0*\d|LONPOLE|RESTFRE?Q|RESTWAV", key
        ):
            # astropy would cut the figure to 20 characters, which small angles need more than.
            cards.append(fits.Card.fromstring(f"{key:<8}= {header.number(key)!r:>20}".upper()))
    if is_wscleans(header):
        # It leaves this out, though at the north pole the default is not what it means.
        cards.setdefault("LONPOLE", 180.0)
    cards["NAXIS"] = len(header.shape)
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(cards)
        wcs.wcs.set()
    return wcs


def polarisations(wcs: "WCS", axis: int, length: int) -> tuple[str, ...]:
    """The names along a STOKES axis, whose number counts from 1."""
    codes = wcs.sub([axis]).wcs_pix2world(np.arange(length), 0)[0].tolist()
    if not STOKES_NAMES.keys() >= set(codes):
        raise ValueError(f"the STOKES axis has codes {codes[:9]}")
    return tuple(STOKES_NAMES[code] for code in codes)


def spectrum(
    wcs: "WCS", axis: int, length: int, listed: np.ndarray
) -> tuple[np.ndarray, tuple[float, float]]:
    """In Hz: each plane of a spectral axis, and their lowest and highest edge.

    The `listed` frequencies take the place of the axis's, unless the cube has since been cut. If it
    has been turned over, so are they.
    """
    line = wcs.sub([axis])
    if not line.wcs.ctype[0].startswith("FREQ"):
        line.wcs.sptr("FREQ-???")
    places = np.r_[-0.5, length - 0.5, np.arange(length)]
    edges, frequencies = np.split(line.wcs_pix2world(places, 0)[0], [2])
    if listed.shape == frequencies.shape:
        frequencies = listed if (listed[-1] < listed[0]) == (edges[1] < edges[0]) else listed[::-1]
    return frequencies, (float(edges.min()), float(edges.max()))


def listed_frequencies(units: Iterable[Hdu], stream: io.BufferedIOBase) -> np.ndarray:
    """Those of wsrs's own table, if any: a linear axis only approaches a band with gaps."""
    tables = [unit.read_table(stream) for unit in units if unit.text("EXTNAME") == "FREQUENCIES"]
    return np.asarray(tables[0].get("FREQ", ()) if tables else (), float)


def frame_of_planes(header: Hdu, wcs: "WCS") -> str:
    """FITS's name, or empty if they are in the frame of the data."""
    # WSClean copies the data's frequencies, and always calls them topocentric.
    return "" if is_wscleans(header) else spectral_frame(header.text("SPECSYS") or wcs.wcs.specsys)
