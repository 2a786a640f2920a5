"""A few point sources seen by a few antennas, and a measure of what CLEAN invents for them."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from simulated_files import SPEED_OF_LIGHT, START_MJD, Simulation, Window
from wsrs._simulate import earth_rotation_uvw

FREQ = 1.4e9


@dataclass
class Sparse:
    simulation: Simulation
    l: np.ndarray
    m: np.ndarray
    flux: np.ndarray
    #: The image's noise in Jy/beam.
    sigma: float
    #: Pixels that suit the array, as options.
    pixels: list

    def errors(self, path):
        """The restored image's highest peak away from any source, and its deepest hole, in σ."""
        image, header = fits.getdata(path, header=True)
        image = np.squeeze(image)
        y, x = np.indices(image.shape) + 1
        l = np.radians((x - header["CRPIX1"]) * header["CDELT1"])
        m = np.radians((y - header["CRPIX2"]) * header["CDELT2"])
        away = np.ones(image.shape, bool)
        for source in zip(self.l, self.m, strict=True):
            away &= np.hypot(l - source[0], m - source[1]) > 2.5 * np.radians(header["BMAJ"])
        return image.max(where=away, initial=0) / self.sigma, -image.min() / self.sigma


def observe_sparsely(seed):
    """5 to 12 antennas, 2 to 10 hours, and 2 to 5 sources of up to 1 Jy between pixels."""
    rng = np.random.default_rng(seed)
    antennas, dec, latitude = 5 + seed % 8, rng.uniform(10, 75), np.radians(40)
    east, north = rng.normal(scale=500, size=(2, antennas))
    layout = np.column_stack([-np.sin(latitude) * north, east, np.cos(latitude) * north])
    hours = np.linspace(-1, 1, rng.integers(20, 80)) * rng.uniform(1, 5)
    uvw = earth_rotation_uvw(layout, hours, dec)
    pixel = SPEED_OF_LIGHT / FREQ / np.hypot(*uvw.T[:2]).max() / rng.uniform(4, 8)
    count = rng.integers(2, 6)
    (l, m), flux = rng.uniform(-100, 100, (2, count)) * pixel, np.geomspace(1, 0.1, count)
    turns = uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1] * (FREQ / SPEED_OF_LIGHT)
    sigma = 10 ** rng.uniform(-2.7, -2)
    noise = sigma * np.sqrt(2 * len(uvw)) * (rng.normal(size=(len(uvw), 1, 2, 2)) @ [1, 1j])
    data = ((np.exp(2j * np.pi * turns) @ flux)[:, None, None] + noise).astype(np.complex64)
    weights, flags = np.ones(data.shape, np.float32), np.zeros(data.shape, bool)
    first, second = np.triu_indices(antennas, 1)
    simulation = Simulation(
        fields=[("target", 60.0, dec)],
        windows=[Window(np.array([FREQ]), ("XX", "YY"), data, weights, flags)],
        uvw=uvw,
        antenna1=np.tile(first, len(hours)),
        antenna2=np.tile(second, len(hours)),
        mjd=np.repeat(START_MJD + hours / 24, len(first)),
        field=np.zeros(len(uvw), int),
    )
    pixels = ["--size", "256", "--scale", f"{np.degrees(pixel) * 3600:.4f}asec"]
    return Sparse(simulation, l, m, flux, sigma, pixels)
