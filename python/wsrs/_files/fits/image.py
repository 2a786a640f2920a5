"""The header and tables of an image with axes RA---SIN, DEC--SIN, FREQ and STOKES."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

import wsrs
from wsrs import ImageGeometry
from wsrs._files.dataset import DAY, STOKES_CODES, mjd_seconds
from wsrs._files.fits.cards import Cards, card_text
from wsrs._files.sky import Beam, Direction

if TYPE_CHECKING:
    from astropy.io import fits

#: One beam serves all the polarisations of a band if their areas are within this ratio.
_SAME_AREA = 1.03
#: The IAU's ellipsoid of 1976, which FITS uses.
_EARTH_RADIUS, _FLATTENING = 6378140.0, 1 / 298.2577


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
    #: Whether they are all one beam, which then stands in the header.
    has_common_beam: bool = False
    telescope: str = ""
    #: The array's place, in metres from the Earth's centre.
    site: tuple[float, float, float] | None = None
    target: str = ""
    #: The first and the last time, in UTC.
    start: datetime | None = None
    end: datetime | None = None
    #: FITS's name, or empty if it is not known; and the line's frequency in Hz.
    spectral_frame: str = ""
    rest_frequency: float | None = None
    #: Each plane's true frequency, which a linear axis can only approach if the band has gaps.
    plane_frequencies: Sequence[float] | np.ndarray = ()
    is_deconvolved: bool = False
    history: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.pols), max(1, len(self.plane_frequencies)), *self.geometry.shape

    def for_model(self) -> "ImageFacts":
        return replace(self, unit="Jy/pixel", beams={})

    @property
    def beam(self) -> Beam | None:
        return self.beams[min(self.beams)] if self.beams else None


def image_header(facts: ImageFacts) -> "fits.Header":
    from astropy.io import fits

    return fits.Header.fromstring(card_text(image_cards(facts), facts.history))


def image_cards(facts: ImageFacts) -> Cards:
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
    header: Cards = {"BUNIT": facts.unit}
    if facts.beam is not None:
        for key, angle in zip(("BMAJ", "BMIN", "BPA"), facts.beam, strict=True):
            header[key] = (math.degrees(angle), "[deg]")
    for number, (kind, pixel, value, step, unit) in enumerate(axes, start=1):
        header[f"CTYPE{number}"] = kind
        for key, figure in (("CRPIX", pixel), ("CRVAL", value), ("CDELT", step)):
            header[f"{key}{number}"] = float(figure)
        header[f"CUNIT{number}"] = unit
    # The default is 0 at the north pole, which would turn the image over.
    header["LONPOLE"] = 180.0
    header["RADESYS"] = centre.frame.system
    if centre.frame.equinox is not None:
        header["EQUINOX"] = centre.frame.equinox
    if facts.spectral_frame:
        header["SPECSYS"] = facts.spectral_frame
    if facts.rest_frequency:
        header["RESTFRQ"] = (facts.rest_frequency, "[Hz]")
    for key, date in ("OBS", facts.start), ("END", facts.end):
        if date is not None:
            header[f"DATE-{key}"] = date.isoformat(timespec="milliseconds")
            header[f"MJD-{key}"] = mjd_seconds(date) / DAY
            header["TIMESYS"] = "UTC"
    header["TELESCOP"] = facts.telescope
    header |= _site_cards(*facts.site) if facts.site else {}
    header["OBJECT"] = facts.target
    header["ORIGIN"] = f"wsrs {wsrs.__version__}"
    return header


def _site_cards(x: float, y: float, z: float) -> Cards:
    """In both forms, as astropy warns whenever it must work out the second."""
    radius, squared = math.hypot(x, y), _FLATTENING * (2 - _FLATTENING)
    latitude = math.atan2(z, radius)
    for _ in range(6):  # each gains two digits
        normal = _EARTH_RADIUS / math.sqrt(1 - squared * math.sin(latitude) ** 2)
        latitude = math.atan2(above := z + squared * normal * math.sin(latitude), radius)
    cards: Cards = {f"OBSGEO-{k}": (v, "[m]") for k, v in zip("XYZ", (x, y, z), strict=True)}
    return cards | {
        "OBSGEO-L": (math.degrees(math.atan2(y, x)), "[deg]"),
        "OBSGEO-B": (math.degrees(latitude), "[deg]"),
        "OBSGEO-H": (math.hypot(radius, above) - normal, "[m]"),
    }


def cube_header(facts: ImageFacts) -> str:
    """Its cards, but for those of the pixels' shape and type."""
    cards = image_cards(facts)
    if _has_beam_table(facts):
        # CASA reads the table only if the header has no beam of its own.
        del cards["BMAJ"], cards["BMIN"], cards["BPA"]
        cards["CASAMBM"] = (True, "the beams are in the BEAMS table")
    return card_text(cards, facts.history)


def cube_tables(facts: ImageFacts) -> list["fits.BinTableHDU"]:
    """Those that follow the pixels."""
    tables = [_beam_table(facts, facts.shape[1])] if _has_beam_table(facts) else []
    if facts.shape[1] > 1:
        from astropy.io import fits

        column = fits.Column("FREQ", "D", "Hz", array=facts.plane_frequencies)
        tables.append(fits.BinTableHDU.from_columns([column], name="FREQUENCIES"))
    return tables


def _has_beam_table(facts: ImageFacts) -> bool:
    areas = [beam.major * beam.minor for beam in facts.beams.values()]
    if facts.has_common_beam or not areas:
        return False
    return facts.shape[1] > 1 or max(areas) > _SAME_AREA * min(areas)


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
