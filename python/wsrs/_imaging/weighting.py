"""Imaging weights, in two passes that each take one block at a time.

First every block is cut at the Nyquist limit and added to its plane's `Density`. Then
`apply_weights` turns each block's inverse variances into imaging weights.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._imaging.blocks import Block
from wsrs._imaging.options import Options


def drop_beyond_nyquist(block: Block, geometry: ImageGeometry) -> int:
    """Drop the samples that the pixels are too large for, and count them."""
    u, v = np.abs(block.uvw[:, 0] * geometry.dl), np.abs(block.uvw[:, 1] * geometry.dm)
    return block.drop_outside(np.maximum(u, v), 0, 0.5)


class Density:
    """The summed weight S in each cell of the unpadded uv grid, for each polarisation.

    Cells are numbered row by row with (0, 0) as zero, so a sample's Hermitian twin lies in the
    cell of the opposite number, and only the magnitudes need be stored. Densities of separate
    blocks can be added until they are finished.
    """

    def __init__(self, geometry: ImageGeometry, pols: int) -> None:
        self._cells_per_wavelength = (geometry.nx * geometry.dl, geometry.ny * geometry.dm)
        self._row_length = 2 * (geometry.nx // 2 + 1) + 1
        self.sums = np.zeros((pols, self._row_length * (geometry.ny // 2 + 2)))

    def __add__(self, other: "Density") -> "Density":
        total = copy.copy(self)
        total.sums = self.sums + other.sums
        return total

    def cells(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray:
        across, up = (
            np.einsum("r,c->rc", uvw[:, axis] * (cells / SPEED_OF_LIGHT), freq)
            for axis, cells in enumerate(self._cells_per_wavelength)
        )
        np.rint(up, out=up)
        up *= self._row_length
        up += np.rint(across, out=across)
        last = self.sums.shape[1] - 1
        if np.abs(up, out=up).max(initial=0) > last:  # only samples without weight lie off the grid
            np.minimum(up, last, out=up)
        return up.astype(np.intp)

    def add(self, block: Block) -> None:
        for rows in block.parts():
            cells = self.cells(block.uvw[rows], block.freq).ravel()
            for sums, weights in zip(self.sums, block.weights, strict=True):
                before = sums[0]
                np.add.at(sums, cells, weights[rows].astype(np.float64).ravel())
                sums[0] += sums[0] - before  # the central cell holds both twins

    def finish(self, options: Options) -> None:
        """Once every block is in, replace each S by the factor for its cell's weights."""
        for sums in self.sums:
            if options.weight == "briggs":
                total = 2 * sums.sum() - sums[0]
                squares = 2 * np.einsum("c,c", sums, sums) - sums[0] ** 2
                sums *= (5 * 10**-options.robust) ** 2 * total / squares if squares else 0
                sums += 1
            np.reciprocal(sums, out=sums, where=sums > 0)


@dataclass
class WeightSums:
    """For each polarisation, sums over the samples of one plane."""

    #: Σ W, with W the imaging weight.
    weight: np.ndarray
    #: Σ W² σ², with σ² the variance of a sample's real part.
    variance: np.ndarray

    @classmethod
    def zeros(cls, pols: int) -> "WeightSums":
        return cls(np.zeros(pols), np.zeros(pols))

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(self.weight + other.weight, self.variance + other.variance)

    @property
    def noise(self) -> np.ndarray:
        """The image's RMS noise if the file's weights are 1/σ²; NaN without data."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(np.sqrt(self.variance) / self.weight)


@np.errstate(over="ignore", under="ignore")
def apply_weights(
    block: Block, options: Options, density: Density | None, frequency: float
) -> WeightSums:
    """Weight `block` in place, and scale its fluxes to `frequency` by the spectral index."""
    sums = WeightSums.zeros(len(block.weights))
    gain = (block.freq / frequency) ** -options.spectral_index
    for rows in block.parts():
        uvw, weights = block.uvw[rows], block.weights[:, rows]
        factor = None
        if density is not None:
            factor = density.sums.take(density.cells(uvw, block.freq), axis=1, mode="clip")
        if options.taper is not None:
            taper = _gaussian_taper(uvw, block.freq, options.taper)
            factor = taper if factor is None else factor * taper
        if factor is not None:
            weights *= factor
        channel_sums = weights.sum(axis=1, dtype=np.float64)
        sums.weight += channel_sums.sum(axis=1)
        # W² σ² = W · factor, since σ² is the reciprocal of the file's weight.
        variances = (
            channel_sums if factor is None else np.einsum("...rc,...rc->...c", weights, factor)
        )
        sums.variance += variances @ gain**2
        if options.spectral_index:
            block.vis[:, rows] *= gain.astype(weights.dtype)
    return sums


def _gaussian_taper(uvw: np.ndarray, freq: np.ndarray, fwhm: float) -> np.ndarray:
    """The transform of a Gaussian on the sky that is `fwhm` radians wide."""
    rate = (math.pi * fwhm / SPEED_OF_LIGHT) ** 2 / (4 * math.log(2))
    return np.exp(np.outer(-rate * (uvw[:, 0] ** 2 + uvw[:, 1] ** 2), freq**2))
