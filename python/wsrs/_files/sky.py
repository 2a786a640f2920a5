"""Directions on the sky, and the frames that they are given in."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Frame:
    """A FITS RADESYS and EQUINOX, or the file's own name for a frame that has neither."""

    system: str
    equinox: float | None = None

    @property
    def is_equatorial(self) -> bool:
        return self.system in ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")

    def matches(self, other: "Frame") -> bool:
        # Radio software uses the labels J2000 and ICRS for the same coordinates.
        return self == other or {self, other} == {ICRS, J2000}

    def __str__(self) -> str:
        return self.system if self.equinox is None else f"{self.system} {self.equinox:g}"


ICRS = Frame("ICRS")
J2000 = Frame("FK5", 2000.0)
B1950 = Frame("FK4", 1950.0)


@dataclass(frozen=True)
class Direction:
    """Right ascension and declination in radians."""

    ra: float
    dec: float
    frame: Frame = J2000

    def axes(self) -> np.ndarray:
        """Unit vectors to the east, to the north and to this direction, as rows."""
        sin_ra, cos_ra = math.sin(self.ra), math.cos(self.ra)
        sin_dec, cos_dec = math.sin(self.dec), math.cos(self.dec)
        return np.array(
            [
                [-sin_ra, cos_ra, 0.0],
                [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
                [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
            ]
        )

    def cosines_of(self, other: "Direction") -> tuple[float, float, float]:
        """The (l, m, n) of `other` with this direction as the phase centre."""
        l, m, n = self.axes() @ other.axes()[2]
        return float(l), float(m), float(n)

    def at_cosines(self, l: float, m: float) -> "Direction":
        x, y, z = np.array([l, m, math.sqrt(max(0.0, 1 - l * l - m * m))]) @ self.axes()
        return Direction(math.atan2(y, x) % math.tau, math.atan2(z, math.hypot(x, y)), self.frame)

    def separation(self, other: "Direction") -> float:
        l, m, n = self.cosines_of(other)
        return math.atan2(math.hypot(l, m), n)

    def in_j2000(self) -> "Direction":
        """Apparent coordinates are left as they are."""
        if self.frame.equinox is None or self.frame == J2000:
            return self
        from astropy.coordinates import SkyCoord

        system, year = self.frame.system[:3].lower(), self.frame.equinox
        equinox = f"{'J' if system == 'fk5' else 'B'}{year}"
        place = SkyCoord(self.ra, self.dec, unit="rad", frame=system, equinox=equinox).icrs
        return Direction(float(place.ra.rad), float(place.dec.rad))

    def __str__(self) -> str:
        return f"RA {math.degrees(self.ra) % 360:.6f}, Dec {math.degrees(self.dec):+.6f} deg"


def unit_vectors(positions: np.ndarray) -> np.ndarray:
    """(n, 3), from (n, 2) of right ascension and declination."""
    ra, dec = positions.T
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


@dataclass(frozen=True)
class Track:
    """The path of a phase centre that follows an ephemeris."""

    #: From the first time to the last, as seen from the Earth's centre.
    points: tuple[Direction, ...]
    #: From the target, as a direction about (0, 0). It is what the file calls the phase centre.
    offset: Direction
    #: The most by which the target's place differs for an observer on the ground, in radians.
    parallax: float

    def centre_for(self, image: Direction) -> Direction:
        """Where the phase centre is, in the coordinates of an image about `image`.

        An image that follows the target is labelled with its place at one moment, or as an offset.
        """
        nearest = min([*self.points, self.offset], key=image.separation)
        step = self.points[0].separation(self.points[1])
        is_on_track = image.separation(nearest) < self.parallax + step + math.radians(0.1 / 3600)
        return image if is_on_track and nearest is not self.offset else nearest


class Beam(NamedTuple):
    """A Gaussian's full widths at half maximum, and its angle from north through east (radians)."""

    major: float
    minor: float
    angle: float
