"""What a cube should hold, row by row and by exact sums. It shares no code with wsrs."""

from dataclasses import replace

import numpy as np
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord, SpectralCoord
from astropy.time import Time
from astropy.utils import iers

from simulated_files import PIXEL, SPEED_OF_LIGHT, START_MJD, simulate

SITE = -1601185.4, -5041977.5, 3554875.9
FIRST, WIDTH, CHANNELS, SIDE = 150e6, 2e3, 24, 16
SMALL = {"size": SIDE, "scale": "2amin", "epsilon": 1e-6}


@np.vectorize
def astropys_factor(frame, mjd, ra=60, dec=40):
    """From the topocentric frame."""
    still = {"pm_ra_cosdec": 0 * units.mas / units.yr, "pm_dec": 0 * units.mas / units.yr}
    still["radial_velocity"] = 0 * units.km / units.s
    target = SkyCoord(ra * units.deg, dec * units.deg, 1e6 * units.pc, **still)
    with iers.conf.set_temp("auto_download", False):
        site = EarthLocation.from_geocentric(*SITE, unit="m").get_gcrs(Time(mjd, format="mjd"))
        seen = SpectralCoord(1 * units.Hz, observer=site, target=target)
        return seen.with_observer_stationary_relative_to(frame).value


def line_simulation(days=(0.0,), width=WIDTH, first=FIRST, **more):
    """A dump on each of the `days`, of channels whose values are unrelated to their neighbours'."""
    band = first, first + (CHANNELS - 1) * width, CHANNELS
    made = simulate(bands=[band], times=len(days), antennas=6, **{"noise": 1.0} | more)
    return replace(made, mjd=START_MJD + np.repeat(days, len(made.mjd) // len(days)))


def without_continuum(window, free, terms):
    """`free` is (rows, channels), or one row that serves for all."""
    data, x = window.data.astype(complex), np.linspace(-1, 1, len(window.freq))
    for row, hand in np.ndindex(data.shape[::2]):
        used = np.broadcast_to(free, data.shape[:2])[row] & ~window.flags[row, :, hand]
        weights, values = window.weights[row, used, hand], data[row, used, hand]
        data[row, :, hand] -= np.polyval(np.polyfit(x[used], values, terms - 1, w=weights**0.5), x)
    return replace(window, data=data)


def resampled(window, factors, centres, width):
    """Onto channels in the frame that each row's factor leads to."""
    own = np.outer(factors, window.freq)[:, None], abs(window.width) * factors[:, None, None]
    upper = np.minimum(own[0] + own[1] / 2, centres[:, None] + width / 2)
    lower = np.maximum(own[0] - own[1] / 2, centres[:, None] - width / 2)
    overlap = (upper - lower).clip(0)[..., None] * ~window.flags[:, None]
    covered = overlap.sum(axis=2)
    with np.errstate(invalid="ignore"):
        data = (overlap * window.data[:, None]).sum(axis=2) / covered
        weights = covered**2 / (overlap * own[1][..., None] / window.weights[:, None]).sum(axis=2)
    return replace(window, freq=centres, data=data, weights=weights, flags=covered <= width / 2)


def dirty_sums(uvw, window, factors=1.0, hands=(0, 3)):
    """For each channel: the weighted image of the two hands' mean, and the sum of the weights."""
    is_used = ~window.flags[..., hands].any(axis=2)
    with np.errstate(all="ignore"):
        weights = np.where(is_used, 4 / (1 / window.weights[..., hands]).sum(axis=2), 0)
    values = np.where(is_used, window.data[..., hands].mean(axis=2), 0)
    m, l = (np.mgrid[:SIDE, :SIDE] - SIDE // 2) * PIXEL * np.array([1, -1])[:, None, None]
    delays = np.tensordot(uvw, [l, m, np.sqrt(1 - l * l - m * m) - 1], 1) / SPEED_OF_LIGHT
    seen = window.freq / np.reshape(factors, (-1, 1))
    fringes = np.exp(-2j * np.pi * seen[..., None, None] * delays[:, None])
    return np.einsum("rc,rcyx->cyx", weights * values, fringes).real, weights.sum(axis=0)


def planes_of(sums, parts=1):
    """From the `dirty_sums` of some files, with so many channels in each plane."""
    images, weights = (sum(each) for each in zip(*sums, strict=True))
    with np.errstate(invalid="ignore"):
        images = images.reshape(-1, parts, SIDE, SIDE).sum(axis=1)
        return images / weights.reshape(-1, parts).sum(axis=1)[:, None, None]


def axis_of(header, planes):
    return header["CRVAL3"] + (np.arange(planes) + 1 - header["CRPIX3"]) * header["CDELT3"]
