"""Imaging weights, in two passes that each take some samples at a time.

First all are added to their image's density. Then a `Weighting` turns their inverse variances
into imaging weights.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.dataset import SPEED_OF_LIGHT, piece_slices
from wsrs._imaging.options import Options
from wsrs._imaging.samples import Samples
from wsrs._imaging.schemes import SCHEMES
from wsrs._imaging.selection import ImageKey, Selection


@dataclass(frozen=True)
class WeightGrid:
    """The uv cells in which weights are counted: those of an image's unpadded transform.

    Cells are numbered row by row with (0, 0) as zero, so a sample's Hermitian twin lies in the
    cell of the opposite number, and only the magnitudes need be stored.
    """

    geometry: ImageGeometry

    @property
    def size(self) -> int:
        return self._row_length * (self.geometry.ny // 2 + 2)

    @property
    def _row_length(self) -> int:
        return 2 * (self.geometry.nx // 2 + 1) + 1

    def cells(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray:
        """The number of each (row, channel)'s cell."""
        geometry = self.geometry
        across, up = (
            np.einsum("r,c->rc", uvw[:, axis] * (cells / SPEED_OF_LIGHT), freq)
            for axis, cells in enumerate((geometry.nx * geometry.dl, geometry.ny * geometry.dm))
        )
        np.rint(up, out=up)
        up *= self._row_length
        up += np.rint(across, out=across)
        last = self.size - 1
        if np.abs(up, out=up).max(initial=0) > last:  # only samples without weight lie off the grid
            np.minimum(up, last, out=up)
        return up.astype(np.intp)


def needs_density(options: Options) -> bool:
    return SCHEMES[options.weight] is not None


def add_to_densities(
    densities: dict[ImageKey, np.ndarray], samples: Samples, grid: WeightGrid, options: Options
) -> None:
    """A density is the summed weight in each cell. Those of separate samples add."""
    keys = [key.weighted_with(options) for key in samples.keys]
    for key in keys:
        if key not in densities:
            densities[key] = np.zeros(grid.size)
    for rows in samples.pieces():
        cells = grid.cells(samples.uvw[rows], samples.freq).ravel()
        for key, weights in zip(keys, samples.weights, strict=True):
            sums = densities[key]
            before = sums[0]
            np.add.at(sums, cells, weights[rows].astype(np.float64).ravel())
            sums[0] += sums[0] - before  # the central cell holds both twins


@dataclass(frozen=True)
class WeightSums:
    """Sums over the samples of one image. Those of separate samples add."""

    #: Σ W, with W the imaging weight.
    weight: float = 0.0
    #: Σ W² σ², with σ² the variance of a sample's real part.
    variance: float = 0.0

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(self.weight + other.weight, self.variance + other.variance)

    @property
    def noise(self) -> float:
        """The image's RMS noise if the file's weights are 1/σ²."""
        return math.sqrt(self.variance) / self.weight


@dataclass(frozen=True)
class DataSums:
    """What a misfit needs beside images: sums over the samples that have weight. They add."""

    samples: int = 0
    #: Σ W
    weight: float = 0.0
    #: Σ W |V|²
    power: float = 0.0

    @classmethod
    def of(cls, vis: np.ndarray, weights: np.ndarray) -> "DataSums":
        """For two arrays of one shape. Where the weight is zero, `vis` may hold anything."""
        total = cls()
        for rows in piece_slices(len(vis), 4 * max(1, vis[:1].size)):
            w = weights[rows].astype(np.float64).ravel()
            with np.errstate(all="ignore"):
                squares = np.square(vis[rows].real, dtype=np.float64).ravel()
                squares += np.square(vis[rows].imag, dtype=np.float64).ravel()
                if not math.isfinite(power := np.einsum("s,s", w, squares)):
                    power = np.einsum("s,s", w[w != 0], squares[w != 0])
            total += cls(int(np.count_nonzero(w != 0)), float(w.sum()), float(power))
        return total

    def __add__(self, other: "DataSums") -> "DataSums":
        return DataSums(
            self.samples + other.samples, self.weight + other.weight, self.power + other.power
        )


@dataclass(frozen=True, eq=False)
class Weighting:
    """All that turns the files' weights into imaging weights, for some images."""

    selection: Selection
    keys: Sequence[ImageKey]
    grid: WeightGrid
    #: By `ImageKey.weighted_with`, the factor in each cell. Empty for natural weights.
    factors: Mapping[ImageKey, np.ndarray]

    @classmethod
    def of(
        cls,
        selection: Selection,
        keys: Sequence[ImageKey],
        grid: WeightGrid,
        densities: Mapping[ImageKey, np.ndarray],
    ) -> "Weighting":
        """The densities must be complete, and become the factors."""
        if (scheme := SCHEMES[selection.options.weight]) is not None:
            for sums in densities.values():
                scheme(sums, selection.options.robust)
        return cls(selection, keys, grid, densities)

    @property
    def changes_weights(self) -> bool:
        return bool(self.factors) or self.selection.options.taper is not None

    @property
    def changes_values(self) -> bool:
        return bool(self.selection.options.spectral_index)

    @np.errstate(over="ignore", under="ignore")
    def apply(self, samples: Samples) -> list[WeightSums]:
        """Weight in place, and scale fluxes to the band's frequency. Gives each key's sums."""
        options, freq = self.selection.options, samples.freq
        gain = spectral_gain(self.selection, samples.keys[0].band, freq)
        totals = [WeightSums()] * len(samples.keys)
        for rows in samples.pieces():
            uvw = samples.uvw[rows]
            cells = self.grid.cells(uvw, freq) if self.factors else None
            taper = None if options.taper is None else _gaussian_taper(uvw, freq, options.taper)
            for place, key in enumerate(samples.keys):
                weights, factor = samples.weights[place, rows], taper
                if cells is not None:
                    factor = self.factors[key.weighted_with(options)].take(cells, mode="clip")
                    if taper is not None:
                        factor *= taper
                if factor is not None:
                    weights *= factor
                channel_sums = weights.sum(axis=0, dtype=np.float64)
                # W² σ² = W · factor, since σ² is the reciprocal of the file's weight.
                variances = (
                    channel_sums if factor is None else np.einsum("rc,rc->c", weights, factor)
                )
                totals[place] += WeightSums(float(channel_sums.sum()), float(variances @ gain**2))
            if self.changes_values:
                samples.vis[:, rows] *= gain.astype(samples.weights.dtype)
        return totals


def spectral_gain(selection: Selection, band: int, freq: np.ndarray) -> np.ndarray:
    """The factor that takes a flux at each of `freq` to the band's frequency."""
    return (freq / selection.bands.frequencies[band]) ** -selection.options.spectral_index


def _gaussian_taper(uvw: np.ndarray, freq: np.ndarray, fwhm: float) -> np.ndarray:
    """The transform of a Gaussian on the sky that is `fwhm` radians wide."""
    rate = (math.pi * fwhm / SPEED_OF_LIGHT) ** 2 / (4 * math.log(2))
    return np.exp(np.outer(-rate * (uvw[:, 0] ** 2 + uvw[:, 1] ** 2), freq**2))
