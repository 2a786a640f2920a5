"""The header and tables of an image with axes RA---SIN, DEC--SIN, FREQ and STOKES."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

import wsrs
from wsrs import ImageGeometry
from wsrs._files.dataset import DAY, STOKES_CODES, mjd_seconds
from wsrs._files.sky import Beam, Direction

if TYPE_CHECKING:
    from astropy.io import fits

#: One beam serves all the polarisations of a band if their areas are within this ratio.
_SAME_AREA = 1.03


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

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.pols), max(1, len(self.plane_frequencies)), *self.geometry.shape

    def for_model(self) -> "ImageFacts":
        return replace(self, unit="Jy/pixel", beams={})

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
    elif len(facts.plane_frequencies) > 1:  # CASA needs one in a cube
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


def cube_header(facts: ImageFacts) -> tuple["fits.Header", list["fits.BinTableHDU"]]:
    """With the tables that follow the pixels."""
    from astropy.io import fits

    header, planes, tables = image_header(facts), facts.shape[1], []
    areas = [beam.major * beam.minor for beam in facts.beams.values()]
    if areas and (planes > 1 or max(areas) > _SAME_AREA * min(areas)):
        # CASA reads the table only if the header has no beam of its own.
        del header["BMAJ"], header["BMIN"], header["BPA"]
        header["CASAMBM"] = (True, "the beams are in the BEAMS table")
        tables.append(_beam_table(facts, planes))
    if planes > 1:
        column = fits.Column("FREQ", "D", "Hz", array=facts.plane_frequencies)
        tables.append(fits.BinTableHDU.from_columns([column], name="FREQUENCIES"))
    return header, tables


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
