"""A small wide field for reconstruction, whose visibilities are the exact sum."""

from dataclasses import dataclass

import numpy as np

import wsrs
from exact_sum import directions, fringes
from wsrs._simulate import earth_rotation_uvw, vla_like_array


@dataclass
class Field:
    uvw: np.ndarray
    geometry: wsrs.ImageGeometry
    sky: np.ndarray
    vis: np.ndarray

    def plan(self, **options):
        return wsrs.Plan(self.uvw, None, self.geometry, **{"threads": 1} | options)

    def predict(self, image):
        l, m = directions(self.geometry)
        lit = image != 0
        return fringes(self.uvw, None, l[lit], m[lit]) @ image[lit]

    def dirty(self, vis, weights=1.0):
        """In Jy/beam."""
        weights = np.broadcast_to(weights, vis.shape)
        sums = np.conj(vis * weights) @ fringes(self.uvw, None, *directions(self.geometry))
        return sums.real.reshape(self.geometry.shape) / weights.sum()


def observe(sky, *, degrees=12.0, noise=0.0, times=4, reach=0.35, seed=0):
    """`reach` is the longest baseline in turns per pixel. `noise` may vary with the sample."""
    ny, nx = sky.shape
    pixel = np.radians(degrees) / max(nx, ny)
    geometry = wsrs.ImageGeometry(nx=nx, ny=ny, dl=-pixel, dm=pixel)
    uvw = earth_rotation_uvw(vla_like_array(), np.linspace(-5, 5, times), 20.0)
    uvw *= reach / pixel / np.hypot(uvw[:, 0], uvw[:, 1]).max()
    field = Field(uvw, geometry, sky, np.empty(0))
    errors = np.random.default_rng(seed).normal(size=(len(uvw), 2)) @ [1, 1j]
    field.vis = field.predict(sky) + noise * errors
    return field


def points(shape, *sources):
    """An image from (row, column, flux) triples."""
    sky = np.zeros(shape)
    for row, column, flux in sources:
        sky[row, column] = flux
    return sky


def blob(shape, row, column, sigma, flux):
    rows, columns = np.indices(shape)
    profile = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * sigma**2))
    return flux * profile / profile.sum()
