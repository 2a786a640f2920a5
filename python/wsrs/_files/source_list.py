"""Lists of components in WSClean's text format, which DP3 reads."""

import math
from dataclasses import dataclass

import numpy as np

from wsrs._files.output import PathLike, replacing
from wsrs._files.sky import Direction

_ARCSEC = math.radians(1 / 3600)


@dataclass(frozen=True, eq=False)
class SourceList:
    """Points and round Gaussians, with one entry for each in every array."""

    #: Direction cosines from the phase centre, and full widths at half maximum (0 for a point).
    l: np.ndarray
    m: np.ndarray
    widths: np.ndarray
    #: (components, terms): the flux S₀ in Jy at the reference frequency ν₀, then c₁, c₂, …
    terms: np.ndarray
    reference_hz: float
    #: With x = ν / ν₀, the flux is S₀ x^(c₁ + c₂ log₁₀ x + …) if so, else S₀ + c₁ (x − 1) + …
    is_logarithmic: bool

    @classmethod
    def empty(cls, reference_hz: float) -> "SourceList":
        return cls(np.empty(0), np.empty(0), np.empty(0), np.empty((0, 1)), reference_hz, False)


def write_source_list(path: PathLike, components: SourceList, phase_centre: Direction) -> None:
    reference, is_log = f"{components.reference_hz:.15g}", str(components.is_logarithmic).lower()
    scales = np.unique(np.r_[0, components.widths])
    with replacing(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write(
            "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, "
            f"ReferenceFrequency='{reference}', MajorAxis, MinorAxis, Orientation\n"
        )
        for scale, width in enumerate(scales):
            kind, size = "GAUSSIAN" if width else "POINT", f"{width / _ARCSEC:.9g}"
            shape = f"{size},{size},0" if width else ",,"
            for number, place in enumerate(np.flatnonzero(components.widths == width)):
                where = phase_centre.at_cosines(components.l[place], components.m[place])
                ra = _sexagesimal(math.degrees(where.ra) / 15, ":")
                dec = _sexagesimal(math.degrees(where.dec), ".")
                flux, *rest = (f"{term:.9g}" for term in components.terms[place])
                spectrum = f"{flux},[{','.join(rest)}],{is_log},{reference}"
                file.write(f"s{scale}c{number},{kind},{ra},{dec},{spectrum},{shape}\n")


def _sexagesimal(value: float, separator: str) -> str:
    """With nine decimals of a second, since VLBI has pixels of microarcseconds."""
    seconds, fraction = divmod(round(abs(value) * 3600e9), 10**9)
    parts = (f"{part:02d}" for part in (seconds // 3600, seconds // 60 % 60, seconds % 60))
    return f"{'-' * (value < 0)}{separator.join(parts)}.{fraction:09d}"
