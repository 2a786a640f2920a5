"""Spectral frames, by their FITS names, and the Doppler factors between them."""

import math
from typing import Any

import numpy as np

from wsrs._files.dataset import DAY, MJD_ZERO, SPEED_OF_LIGHT
from wsrs._files.sky import Direction

TOPOCENTRIC = "TOPOCENT"
#: casacore's names, in the order of its codes.
CASACORE_FRAMES = {
    **{"REST": "SOURCE", "LSRK": "LSRK", "LSRD": "LSRD", "BARY": "BARYCENT", "GEO": "GEOCENTR"},
    **{"TOPO": TOPOCENTRIC, "GALACTO": "GALACTOC", "LGROUP": "LOCALGRP", "CMB": "CMBDIPOL"},
}
_ALIASES = CASACORE_FRAMES | {"LSR": "LSRK", "HEL": "BARYCENT", "OBS": TOPOCENTRIC, "UNDEFINED": ""}
#: The Sun's speed in m/s through each standard of rest, and the J2000 apex in degrees.
_SOLAR_MOTION = {"LSRK": (20000.0, 270.95954, 30.00467), "LSRD": (16552.945, 267.49445, 28.11777)}
_AU_PER_DAY = 149597870700 / DAY
_EARTH_SPIN = 7.292115e-5  # rad/s

Site = tuple[float, float, float]


def spectral_frame(name: str) -> str:
    """From FITS's, casacore's or AIPS's name. It is empty if the frame is undefined."""
    return _ALIASES.get(name.upper(), name.upper())


def radio_velocity(hertz: Any, rest: float) -> Any:
    """In km/s, of a frequency or an array of them."""
    return SPEED_OF_LIGHT / 1e3 * (1 - hertz / rest)


def doppler_factors(
    old: str, new: str, direction: Direction, times: np.ndarray, site: Site | None
) -> np.ndarray | None:
    """What multiplies a frequency in `old` to give it in `new`, at each time in seconds from MJD 0.

    None if either frame's motion is not known. Without a site, the Earth does not turn.
    """
    before, after = (_velocities(frame, times, site) for frame in (old, new))
    if before is None or after is None:
        return None
    return np.asarray(1 + (after - before) @ direction.in_j2000().axes()[2] / SPEED_OF_LIGHT)


def _velocities(frame: str, times: np.ndarray, site: Site | None) -> np.ndarray | None:
    """In m/s about the solar system's barycentre, to 3 m/s."""
    import erfa

    if frame in _SOLAR_MOTION:
        speed, *apex = _SOLAR_MOTION[frame]
        ra, dec = map(math.radians, apex)
        return np.tile(-speed * Direction(ra, dec).axes()[2], (len(times), 1))
    if frame == "BARYCENT":
        return np.zeros((len(times), 3))
    if frame not in (TOPOCENTRIC, "GEOCENTR", "HELIOCEN") or not np.isfinite(times).all():
        return None
    # The bare ufunc has no warning for dates beyond 1900 to 2100, which simulations may have.
    about_sun, about_barycentre, _ = erfa.ufunc.epv00(MJD_ZERO, times / DAY)
    velocity = _AU_PER_DAY * (about_barycentre["v"] - about_sun["v"] * (frame == "HELIOCEN"))
    if frame == TOPOCENTRIC and site is not None:
        angle = erfa.era00(MJD_ZERO, times / DAY) + math.atan2(site[1], site[0])
        east = np.column_stack([-np.sin(angle), np.cos(angle), np.zeros(len(times))])
        velocity += _EARTH_SPIN * math.hypot(*site[:2]) * east
    return np.asarray(velocity)
