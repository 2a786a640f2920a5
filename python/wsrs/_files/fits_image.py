"""Writes images as FITS, with axes RA---SIN, DEC--SIN, FREQ and STOKES."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import wsrs
from wsrs import ImageGeometry
from wsrs._files.dataset import DAY, STOKES_CODES, mjd_seconds
from wsrs._files.output import PathLike, replacing
from wsrs._files.sky import Direction

if TYPE_CHECKING:
    from astropy.io import fits

#: One beam serves all the polarisations of a band if their areas are within this ratio.
_SAME_AREA = 1.03


class Beam(NamedTuple):
    """A Gaussian's full widths at half maximum, and its angle from north through east (radians)."""

    major: float
    minor: float
    angle: float


@dataclass(frozen=True)
class ImageFacts:
    """All that a header says about an image of shape (pols, planes, ny, nx)."""

    geometry: ImageGeometry
    phase_centre: Direction
    #: The first plane's frequency and the step to the next (for one plane, the bandwidth), in Hz.
    frequency: float
    frequency_step: float
    pols: tuple[str, ...] = ("I",)
    unit: str = "Jy/beam"
    #: By (pol, plane) index. `image_header` gives the first; a cube's file has them in a table.
    beams: Mapping[tuple[int, int], Beam] = field(default_factory=dict)
    telescope: str = ""
    target: str = ""
    #: The first and the last time, in UTC.
    start: datetime | None = None
    end: datetime | None = None
    #: FITS's name, or empty if it is not known; and the line's frequency in Hz.
    spectral_frame: str = ""
    rest_frequency: float | None = None
    #: Each plane's true frequency, which a linear axis can only approach if the band has gaps.
    plane_frequencies: Sequence[float] = ()
    history: Sequence[str] = ()
    #: For a writer that gives each plane a file: its bandwidth, and further cards by (pol, plane).
    plane_widths: Sequence[float] = ()
    cards: Mapping[tuple[int, int], Mapping[str, float | str]] = field(default_factory=dict)

    @property
    def beam(self) -> Beam | None:
        return self.beams[min(self.beams)] if self.beams else None


def image_header(
    facts: ImageFacts, cards: Mapping[str, float | str] | None = None
) -> "fits.Header":
    from astropy.io import fits

    geometry, centre = facts.geometry, facts.phase_centre
    codes = [STOKES_CODES[pol] for pol in facts.pols]
    code_step = codes[1] - codes[0] if len(codes) > 1 else math.copysign(1, codes[0])
    x = geometry.nx // 2 + 1 - geometry.l0 / geometry.dl
    y = geometry.ny // 2 + 1 - geometry.m0 / geometry.dm
    axes = [
        ("RA---SIN", x, math.degrees(centre.ra) % 360, math.degrees(geometry.dl), "deg"),
        ("DEC--SIN", y, math.degrees(centre.dec), math.degrees(geometry.dm), "deg"),
        ("FREQ", 1, facts.frequency, facts.frequency_step, "Hz"),
        ("STOKES", 1, codes[0], code_step, ""),
    ]
    header = fits.Header()
    header["BUNIT"] = facts.unit
    if facts.beam is not None:
        for key, angle in zip(("BMAJ", "BMIN", "BPA"), facts.beam, strict=True):
            header[key] = (math.degrees(angle), "[deg]")
    for number, (kind, pixel, value, step, unit) in enumerate(axes, start=1):
        header[f"CTYPE{number}"] = kind
        for key, figure in (("CRPIX", pixel), ("CRVAL", value), ("CDELT", step)):
            # astropy would cut the figure to 20 characters, which small angles need more than.
            text = f"{key}{number}  = {float(figure)!r:>20}".upper()
            header.append(fits.Card.fromstring(text))
        header[f"CUNIT{number}"] = unit
    # The default is 0 at the north pole, which would turn the image over.
    header["LONPOLE"] = 180.0
    header["RADESYS"] = centre.frame.system
    if centre.frame.equinox is not None:
        header["EQUINOX"] = centre.frame.equinox
    if facts.spectral_frame:
        header["SPECSYS"] = _ascii(facts.spectral_frame)
    if facts.rest_frequency:
        header["RESTFRQ"] = (facts.rest_frequency, "[Hz]")
    elif len(facts.plane_frequencies) > 1 and not facts.plane_widths:  # CASA needs one in a cube
        middle = (facts.plane_frequencies[0] + facts.plane_frequencies[-1]) / 2
        header["RESTFRQ"] = (middle, "[Hz] the band's middle: the data name no line")
    for key, date in ("OBS", facts.start), ("END", facts.end):
        if date is not None:
            header[f"DATE-{key}"] = date.isoformat(timespec="milliseconds")
            header[f"MJD-{key}"] = mjd_seconds(date) / DAY
            header["TIMESYS"] = "UTC"
    header["TELESCOP"] = _ascii(facts.telescope)
    header["OBJECT"] = _ascii(facts.target)
    header["ORIGIN"] = f"wsrs {wsrs.__version__}"
    for key, given in (cards or {}).items():
        header[key] = _ascii(given) if isinstance(given, str) else given
    for line in facts.history:
        header.add_history(_ascii(line))
    return header


def write_fits(path: PathLike, pixels: np.ndarray, facts: ImageFacts) -> None:
    """Write (ny, nx) or (pols, planes, ny, nx) pixels, replacing any file at `path`."""
    from astropy.io import fits

    cube = blank_beyond_horizon(pixels, facts.geometry)
    cube = cube.reshape(len(facts.pols), -1, *facts.geometry.shape)
    header, planes, tables = image_header(facts), cube.shape[1], []
    areas = [beam.major * beam.minor for beam in facts.beams.values()]
    if areas and (planes > 1 or max(areas) > _SAME_AREA * min(areas)):
        # CASA reads the table only if the header has no beam of its own.
        del header["BMAJ"], header["BMIN"], header["BPA"]
        header["CASAMBM"] = (True, "the beams are in the BEAMS table")
        tables.append(_beam_table(facts, planes))
    if planes > 1 and len(facts.plane_frequencies):
        column = fits.Column("FREQ", "D", "Hz", array=facts.plane_frequencies)
        tables.append(fits.BinTableHDU.from_columns([column], name="FREQUENCIES"))
    hdus = fits.HDUList([fits.PrimaryHDU(cube, header), *tables])
    hdus.update_extend()
    with replacing(path) as temporary:
        hdus.writeto(temporary)


def write_plane(path: PathLike, pixels: np.ndarray, header: "fits.Header") -> None:
    """Write (ny, nx) pixels as they are, in single precision, replacing any file at `path`."""
    from astropy.io import fits

    with replacing(path) as temporary:
        fits.PrimaryHDU(pixels.astype(">f4")[None, None], header).writeto(temporary)


def blank_beyond_horizon(pixels: np.ndarray, geometry: ImageGeometry) -> np.ndarray:
    """`pixels` with NaN where l² + m² ≥ 1; a copy only if that changes any."""
    outside = beyond_horizon(geometry)
    planes = pixels.reshape(-1, *geometry.shape)
    if outside is None or all(np.isnan(plane).all(where=outside) for plane in planes):
        return pixels
    return np.where(outside, np.nan, pixels)


def beyond_horizon(geometry: ImageGeometry, radius: float = 1.0) -> np.ndarray | None:
    """A mask of the pixels that are not on the sky, or within a smaller radius; None if all are."""
    l2 = (geometry.l0 + (np.arange(geometry.nx) - geometry.nx // 2) * geometry.dl) ** 2
    m2 = (geometry.m0 + (np.arange(geometry.ny) - geometry.ny // 2) * geometry.dm) ** 2
    if l2.max() + m2.max() < radius**2:
        return None
    # A row at a time, as the whole sum would take twice the image's memory.
    return np.fromiter((l2 + row >= radius**2 for row in m2), (bool, l2.shape), len(m2))


def _beam_table(facts: ImageFacts, planes: int) -> "fits.BinTableHDU":
    """As CASA, CARTA and radio-beam read it. CASA refuses NaN, so a blank plane has the nearest."""
    from astropy.io import fits

    keys = [(pol, plane) for pol in range(len(facts.pols)) for plane in range(planes)]
    known, values = np.array(list(facts.beams)), list(facts.beams.values())
    beams = np.degrees(
        [facts.beams.get(key) or values[(np.abs(known - key) @ [0.1, 1]).argmin()] for key in keys]
    )
    columns = [
        fits.Column("BMAJ", "E", "arcsec", array=beams[:, 0] * 3600),
        fits.Column("BMIN", "E", "arcsec", array=beams[:, 1] * 3600),
        fits.Column("BPA", "E", "deg", array=beams[:, 2]),
        fits.Column("CHAN", "J", array=[plane for _, plane in keys]),
        fits.Column("POL", "J", array=[pol for pol, _ in keys]),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
    table.header.update(NCHAN=planes, NPOL=len(facts.pols))
    return table


def _ascii(text: str) -> str:
    """Headers hold printable ASCII only: drop accents, and escape whatever else is not."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in letters)
