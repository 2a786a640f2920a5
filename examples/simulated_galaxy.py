"""A rotating HI galaxy on a sloping continuum, as a VLA-like array sees it in May and November.

    python examples/simulated_galaxy.py FOLDER

It writes may.ms and november.ms, with the same topocentric channels. The galaxy lies on the
ecliptic, so the Earth's orbit moves its line by 11.4 channels from one track to the other. The
Doppler shifts and uvw come from astropy, and the visibilities are sums over clouds of gas.
Velocities are in km/s, in the LSRK frame and the radio convention.
"""

import sys
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.coordinates import ICRS, LSRK, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from casacore import tables
from scipy.special import ndtr

from wsrs._simulate import vla_like_array

LIGHT, REST_FREQUENCY = 299792.458, 1420.405752e6
#: The truth: the systemic velocity, and the line's flux in Jy km/s.
VELOCITY, LINE_FLUX = 2000.0, 40.0
RA, DEC = 150.0, 12.2
RADIUS_ARCSEC, INCLINATION, POSITION_ANGLE, ROTATION, DISPERSION = 160, 60, 50, 130.0, 8.0
#: Arcseconds to the east and to the north, Jy, and spectral index. The first is the nucleus.
CONTINUUM = ((0, 0, 0.06, -0.7), (-130, 110, 0.15, -1.2), (220, -190, 0.1, 2.0))

CHANNELS, CHANNEL_HZ = 128, 24414.0625
CHANNEL_KMS = LIGHT * CHANNEL_HZ / REST_FREQUENCY
SITE = np.array([-1601185.4, -5041977.5, 3554875.9])
#: The UTC of the galaxy's transit in each track.
TRACKS = {"may.ms": "2023-05-15T01:42", "november.ms": "2023-11-13T13:42"}
HOURS = 7


def clouds(pairs: int = 400) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets to the east and north in arcseconds, as (2, clouds); velocities; and Jy km/s.

    They fill a thin disc evenly, in opposite pairs, so that their mean velocity is the systemic.
    """
    radius = np.tile(np.sqrt((np.arange(pairs) + 0.5) / pairs), 2)
    azimuth = np.add.outer([0, np.pi], np.arange(pairs) * np.pi * (3 - np.sqrt(5)) / 2).ravel()
    tilt, turn = np.radians([INCLINATION, POSITION_ANGLE])
    in_disc = np.cos(azimuth) + 1j * np.sin(azimuth) * np.cos(tilt)
    on_sky = RADIUS_ARCSEC * radius * in_disc * np.exp(1j * turn)
    along_sight = ROTATION * np.tanh(radius / 0.25) * np.cos(azimuth) * np.sin(tilt)
    gas = np.exp(-((radius / 0.8) ** 4))
    return np.stack([on_sky.imag, on_sky.real]), VELOCITY + along_sight, LINE_FLUX * gas / gas.sum()


def cloud_spectra(edges: np.ndarray) -> np.ndarray:
    """Each cloud's mean Jy between each two neighbouring velocities, as (clouds, channels)."""
    _, velocities, fluxes = clouds()
    below = ndtr((edges - velocities[:, None]) / DISPERSION)
    return fluxes[:, None] * np.diff(below) / np.diff(edges)


def follow(transit: str, seconds: np.ndarray, antennas: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each time: its MJD, the antennas' uvw, and an LSRK frequency over the topocentric one."""
    target, site = SkyCoord(RA, DEC, unit="deg"), EarthLocation(*SITE, unit="m")
    # An Earth that turns steadily about a fixed pole needs no published tables.
    zeros = {"UT1_UTC": [0, 0] * u.s, "PM_x": [0, 0] * u.arcsec, "PM_y": [0, 0] * u.arcsec}
    steady = iers.IERS_B({"MJD": [50000, 70000] * u.day} | zeros)
    with iers.conf.set_temp("auto_download", False), iers.earth_orientation_table.set(steady):
        times = Time(transit) + seconds * u.s
        places, _ = EarthLocation(*antennas.T, unit="m").get_gcrs_posvel(times[:, None])
        towards = target.radial_velocity_correction(obstime=times, location=site)
    still = {"pm_ra_cosdec": 0 * u.mas / u.yr, "pm_dec": 0 * u.mas / u.yr, "distance": 1 * u.Mpc}
    with_the_sun = ICRS(target.ra, target.dec, radial_velocity=0 * u.km / u.s, **still)
    towards += with_the_sun.transform_to(LSRK()).radial_velocity
    w = target.cartesian.xyz.value
    east = np.cross([0, 0, 1], w) / np.cos(target.dec.rad)
    uvw = places.get_xyz(-1).to_value("m") @ np.column_stack([east, np.cross(w, east), w])
    return times.mjd, uvw, 1 - towards.to_value("km/s") / LIGHT


def delays(uvw: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """In seconds, as (baselines, sources)."""
    l, m = np.radians(offsets / 3600)
    return uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / (1e3 * LIGHT)


def visibilities(uvw: np.ndarray, edges: np.ndarray, doppler: float, continuum: bool) -> np.ndarray:
    """The sky's mean over each channel at one time, as (baselines, channels). Edges are in Hz."""
    offsets, velocities, _ = clouds()
    # Each cloud's line is so narrow that its fringe has one frequency.
    lines = REST_FREQUENCY * (1 - velocities / LIGHT) / doppler
    fringes = np.exp(2j * np.pi * delays(uvw, offsets) * lines)
    vis = fringes @ cloud_spectra(LIGHT * (1 - edges * doppler / REST_FREQUENCY))
    freq = (edges[1:] + edges[:-1]) / 2
    for *offset, flux, index in CONTINUUM if continuum else ():
        delay = delays(uvw, np.array(offset))[:, None]
        fringe = np.exp(2j * np.pi * delay * freq) * np.sinc(delay * CHANNEL_HZ)
        vis += flux * (freq * doppler / 1.4e9) ** index * fringe
    return vis


def observe(
    folder: Path,
    *,
    channels: int = CHANNELS,
    dumps: int = 8,
    arm_length_m: float = 600.0,
    noise: float = 0.02,
    continuum: bool = True,
    flags: bool = True,
) -> list[Path]:
    """Writes both tracks. `noise` is in Jy, for the real part of one correlation."""
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(27, 1)
    x, y, z = vla_like_array(arm_length_m).T
    turned = (x + 1j * y) * np.exp(1j * np.arctan2(SITE[1], SITE[0]))
    antennas = SITE + np.column_stack([turned.real, turned.imag, z])
    middle = REST_FREQUENCY * (1 - VELOCITY / LIGHT)
    edges = middle + CHANNEL_HZ * (np.arange(channels + 1) - channels / 2)
    step = 3600 * HOURS / dumps
    seconds = (np.arange(dumps) - (dumps - 1) / 2) * step
    for number, (name, transit) in enumerate(TRACKS.items()):
        mjd, places, dopplers = follow(transit, seconds, antennas)
        uvw = places[:, second] - places[:, first]
        shape = (*uvw.shape[:2], channels, 2)
        data = noise * rng.standard_normal((*shape[:3], 4), np.float32).view(np.complex64)
        for dump, doppler in enumerate(dopplers):
            data[dump] += visibilities(uvw[dump], edges, doppler, continuum)[..., None]
        flagged = np.zeros(shape, bool)
        if flags:
            # Interference: here and there, in one whole channel, and on the short baselines of a
            # few channels of the line, whose beam is then smaller. One antenna also starts late.
            flagged |= rng.random((*shape[:3], 1), np.float32) < 0.02
            flagged[:, :, channels // 8 + number] = True
            is_short = np.linalg.norm(uvw, axis=2) < arm_length_m / 4
            flagged[is_short, channels // 2 + 3 : channels // 2 + 7] = True
            flagged[: dumps // 4, second == 26 - number] = True
            data[flagged] += 30
        rows = dumps * len(first)
        main = {"UVW": uvw.reshape(rows, 3), "SCAN_NUMBER": np.ones(rows, np.int32)}
        main |= {"DATA": data.reshape(rows, -1, 2), "FLAG": flagged.reshape(rows, -1, 2)}
        main |= {"ANTENNA1": np.tile(first, dumps), "ANTENNA2": np.tile(second, dumps)}
        main |= dict.fromkeys(["TIME", "TIME_CENTROID"], np.repeat(86400 * mjd, len(first)))
        main |= dict.fromkeys(["INTERVAL", "EXPOSURE"], np.full(rows, step))
        sigma = np.full((rows, 2), noise or 1.0)
        main |= {"SIGMA": sigma, "WEIGHT": sigma**-2, "STATE_ID": np.full(rows, -1)}
        write(Path(folder, name), main, antennas, (edges[1:] + edges[:-1]) / 2)
    return [Path(folder, name) for name in TRACKS]


def write(path: Path, main: dict[str, np.ndarray], antennas: np.ndarray, freq: np.ndarray) -> None:
    """A Measurement Set with all that CASA asks for, and with no rest frequency."""
    feed = {"NUM_RECEPTORS": 2, "SPECTRAL_WINDOW_ID": -1, "POLARIZATION_TYPE": ["R", "L"]}
    feed |= {"BEAM_OFFSET": np.zeros((2, 2)), "RECEPTOR_ANGLE": np.zeros(2)}
    dish = {"DISH_DIAMETER": 25.0, "MOUNT": "ALT-AZ"}
    directions = ["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"]
    widths = ["CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"]
    window = {"NUM_CHAN": len(freq), "CHAN_FREQ": freq, "REF_FREQUENCY": freq[0]}
    window |= {"MEAS_FREQ_REF": 5, "TOTAL_BANDWIDTH": CHANNEL_HZ * len(freq)}  # 5 is TOPO
    hands = {"CORR_TYPE": np.int32([5, 8]), "CORR_PRODUCT": np.int32([[0, 0], [1, 1]])}
    subtables = {
        "ANTENNA": [dish | {"NAME": f"A{n}", "POSITION": at} for n, at in enumerate(antennas)],
        "FEED": [feed | {"ANTENNA_ID": n, "POL_RESPONSE": np.eye(2)} for n in range(len(antennas))],
        "FIELD": [{"NAME": "galaxy"} | dict.fromkeys(directions, np.radians([[RA, DEC]]))],
        "SPECTRAL_WINDOW": [window | dict.fromkeys(widths, np.full(len(freq), CHANNEL_HZ))],
        "POLARIZATION": [hands | {"NUM_CORR": 2}],
        "DATA_DESCRIPTION": [{"POLARIZATION_ID": 0}],
        "OBSERVATION": [{"TELESCOPE_NAME": "VLA", "TIME_RANGE": main["TIME"][[0, -1]]}],
    }
    columns = tables.maketabdesc(
        [
            tables.makearrcoldesc(name, zero, 2, [], "TiledShapeStMan", name, valuetype=kind)
            for name, zero, kind in [("DATA", 0j, "complex"), ("FLAG", False, "boolean")]
        ]
    )
    tile = {"DEFAULTTILESHAPE": np.int32([2, len(freq), 1 + 16384 // len(freq)])}
    managers = tables.makedminfo(columns, {"DATA": tile, "FLAG": tile})
    with tables.default_ms(str(path), columns, managers) as table:
        table.addrows(len(main["TIME"]))
        for name, values in main.items():
            table.putcol(name, values)
    for name, rows in subtables.items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(len(rows))
            for number, row in enumerate(rows):
                for column, value in row.items():
                    table.putcell(column, number, value)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(exist_ok=True)
    print(*observe(Path(sys.argv[1])))
