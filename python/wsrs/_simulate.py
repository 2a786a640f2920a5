"""The simulated observation of Ye et al.: 34 point sources seen by a VLA-like array at 74 MHz."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wsrs import ImageGeometry, direct

VLA_LATITUDE_DEG = 34.08
PAPER_FREQUENCY_HZ = 74e6
PAPER_PIXEL_RAD = float(np.radians(24 / 3600))
PAPER_SIZE = 900
# The paper gives no declination. This one keeps the field well up from −5 h to +5 h.
PAPER_DECLINATION_DEG = 40.0
# Every 31st row and column: 30 × 30 pixels that include all four corners.
LATTICE_STEP = 31
LATTICE = np.s_[::LATTICE_STEP, ::LATTICE_STEP]

# Pixels from the centre in x and y, and flux in Jy, from the paper's appendix.
PAPER_SOURCES = (
    (0, 0, 2), (0, 15, 2), (-120, 180, 2), (150, -150, 2), (300, 90, 2), (-90, 300, 2),
    (90, -90, 1), (-90, 90, 1), (-90, -90, 1), (180, 90, 1),
    (180, 180, 1), (180, -180, 1), (-180, 180, 1), (-180, -180, 1),
    (270, 0, 1), (0, -270, 1), (-270, 0, 1), (0, 270, 1),
    (0, 330, 1), (330, 0, 1), (0, -330, 1), (-330, 0, 1),
    (270, 270, 1), (270, -270, 1), (-270, 270, 1), (-270, -270, 1),
    (390, 390, 3), (390, -390, 3), (-390, -390, 3), (-390, 390, 3),
    (345, 0, 2), (-345, 0, 2), (0, -345, 2), (0, 345, 2),
)  # fmt: skip


def vla_like_array(arm_length_m: float = 6400.0) -> NDArray[np.float64]:
    """Positions of 27 antennas on a level Y, by default the size of the VLA's B configuration.

    The result is (27, 3) in metres: x to the meridian on the equator, y east, z to the pole.
    """
    distance = arm_length_m * (np.arange(1, 10) / 9) ** 1.716
    azimuth = np.radians([355.0, 115.0, 236.0])
    east = np.outer(np.sin(azimuth), distance).ravel()
    north = np.outer(np.cos(azimuth), distance).ravel()
    latitude = np.radians(VLA_LATITUDE_DEG)
    return np.column_stack([-np.sin(latitude) * north, east, np.cos(latitude) * north])


def earth_rotation_uvw(
    antennas_m: NDArray[np.float64], hour_angles_h: ArrayLike, declination_deg: float
) -> NDArray[np.float64]:
    """The (times × baselines, 3) uvw in metres of every antenna pair, in time order."""
    first, second = np.triu_indices(len(antennas_m), 1)
    x, y, z = (antennas_m[second] - antennas_m[first]).T
    hour_angle = np.radians(15 * np.asarray(hour_angles_h, dtype=float)).reshape(-1, 1)
    declination = np.radians(declination_deg)
    u = np.sin(hour_angle) * x + np.cos(hour_angle) * y
    towards_hour_circle = np.cos(hour_angle) * x - np.sin(hour_angle) * y
    v = np.cos(declination) * z - np.sin(declination) * towards_hour_circle
    w = np.sin(declination) * z + np.cos(declination) * towards_hour_circle
    return np.stack([u, v, w], axis=-1).reshape(-1, 3)


def paper_uvw(
    samples_per_scan: int = 4,
    declination_deg: float = PAPER_DECLINATION_DEG,
    antennas_m: NDArray[np.float64] | None = None,
) -> NDArray[np.float64]:
    """The paper's schedule, in metres: a two-minute scan every hour from −5 h to +5 h."""
    within_scan_h = ((np.arange(samples_per_scan) + 0.5) / samples_per_scan - 0.5) * 2 / 60
    hour_angles_h = np.add.outer(np.arange(-5, 6), within_scan_h)
    antennas_m = vla_like_array() if antennas_m is None else antennas_m
    return earth_rotation_uvw(antennas_m, hour_angles_h, declination_deg)


def paper_geometry() -> ImageGeometry:
    """The paper's 6° field, with east to the left as in FITS."""
    return ImageGeometry(nx=PAPER_SIZE, ny=PAPER_SIZE, dl=-PAPER_PIXEL_RAD, dm=PAPER_PIXEL_RAD)


def paper_sky() -> NDArray[np.float64]:
    """The 34 sources in Jy per pixel, on `paper_geometry()`."""
    x, y, flux_jy = np.transpose(PAPER_SOURCES)
    sky = np.zeros((PAPER_SIZE, PAPER_SIZE))
    sky[PAPER_SIZE // 2 + y, PAPER_SIZE // 2 + x] = flux_jy
    return sky


def exact_on_lattice(
    uvw: NDArray[np.float64], freq: ArrayLike, vis: NDArray[np.complex128]
) -> NDArray[np.float64]:
    """The pixels `[LATTICE]` of the exact dirty image. All of them would take many minutes."""
    whole, side = paper_geometry(), len(range(0, PAPER_SIZE, LATTICE_STEP))
    shift = side // 2 * LATTICE_STEP - PAPER_SIZE // 2
    dl, dm = LATTICE_STEP * whole.dl, LATTICE_STEP * whole.dm
    lattice = ImageGeometry(side, side, dl, dm, l0=shift * whole.dl, m0=shift * whole.dm)
    return direct.dirty(uvw, freq, vis, lattice)
