"""Imaging weights, in two passes that each take some samples at a time.

First all are added to their image's density. Then a `Weighting` turns their inverse variances
into imaging weights.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from wsrs import _core
from wsrs._data.grids import WeightGrid, needs_density, weight_image_shape
from wsrs._data.samples import Samples
from wsrs._data.selection import PlaneKey, Selection
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._operator.arrays import flat
from wsrs._operator.threads import threads_for


def add_to_densities(
    densities: dict[PlaneKey, np.ndarray], grid: WeightGrid, batch: Iterable[Samples]
) -> None:
    """A density is the summed weight in each cell. Those of separate samples add."""
    cells, threads = grid.cells, threads_for(grid.settings.threads)
    for samples in batch:
        for key, weights in zip(samples.keys, samples.weights, strict=True):
            if (shared := key.weighted_with(grid.settings)).pol == key.pol:
                if shared not in densities:
                    densities[shared] = np.zeros(cells.size)
                rows = [samples.uvw.ravel(), samples.freq]
                _core.add_to_density(cells, densities[shared], rows, weights.ravel(), threads)


@dataclass(frozen=True)
class WeightSums:
    """Sums over the samples of one image. Those of separate samples add."""

    #: Σ W, with W the imaging weight.
    weight: float = 0.0
    #: Σ W² σ², with σ² the variance of a sample's real part.
    variance: float = 0.0
    #: The sum of the files' weights, the largest W, and the longest baseline in wavelengths.
    natural: float = 0.0
    heaviest: float = 0.0
    longest: float = 0.0
    #: Σ W ν, if the settings want it.
    moment: float = 0.0

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            self.weight + other.weight,
            self.variance + other.variance,
            self.natural + other.natural,
            max(self.heaviest, other.heaviest),
            max(self.longest, other.longest),
            self.moment + other.moment,
        )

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
    def of(cls, vis: np.ndarray, weights: np.ndarray, threads: int | None = 1) -> "DataSums":
        """For two arrays of one shape. Where the weight is zero, `vis` may hold anything."""
        vis = flat(vis, np.result_type(weights, np.complex64))
        return cls(*_core.weighted_power(vis, weights.ravel(), threads_for(threads)))

    def __add__(self, other: "DataSums") -> "DataSums":
        return DataSums(
            self.samples + other.samples, self.weight + other.weight, self.power + other.power
        )


@dataclass(frozen=True, eq=False)
class Weighting:
    """All that turns the files' weights into imaging weights, for some planes."""

    selection: Selection
    grid: WeightGrid
    #: By `PlaneKey.weighted_with`, the factor in each cell. Empty for natural weights.
    factors: Mapping[PlaneKey, np.ndarray]
    #: In wavelengths. Samples with a larger |w| get no weight, though the density counts them.
    w_limit: float = math.inf

    @property
    def changes_weights(self) -> bool:
        settings = self.selection.settings
        return needs_density(settings) or settings.taper is not None or self.w_limit < math.inf

    @property
    def changes_values(self) -> bool:
        return bool(self.selection.settings.spectral_index)

    @np.errstate(over="ignore", under="ignore")
    def apply(self, samples: Samples) -> dict[PlaneKey, WeightSums]:
        """Weight in place, and scale fluxes to the band's frequency. Gives each key's sums."""
        settings, freq = self.selection.settings, samples.freq
        gain = spectral_gain(self.selection, samples.keys[0].band, freq)
        rows, totals = [samples.uvw.ravel(), freq], {}
        taper, threads = self.grid.taper / SPEED_OF_LIGHT**2, threads_for(settings.threads)
        for part in samples.pieces() if self.w_limit < math.inf else ():
            samples.weights[:, part] *= _w_of(samples, part) <= self.w_limit
        for key, weights in zip(samples.keys, samples.weights, strict=True):
            factors = self.factors.get(key.weighted_with(settings))
            if factors is None and needs_density(settings):
                weights[...] = 0  # the polarisation whose density this one shares has no rows
            grid = None if factors is None else (self.grid.cells, factors)
            sums = _core.apply_weights(grid, taper, gain, rows, weights.ravel(), threads)
            sums[-1] *= float(freq.max()) / SPEED_OF_LIGHT
            sums.append(weights.sum(0, float) @ freq if settings.weighs_frequencies else 0.0)
            totals[key] = WeightSums(*map(float, sums))
        if self.changes_values:
            samples.vis[...] *= gain.astype(samples.weights.dtype)
        return totals

    def largest_w(self, samples: Samples, known: float) -> float:
        """In wavelengths: of the samples that would get any weight, or `known` if that is more."""
        rows = np.abs(samples.uvw[:, 2]) * (samples.freq.max() / SPEED_OF_LIGHT) > known
        if not rows.any():
            return known
        weights = samples.weights.compress(rows, axis=1)
        some = Samples(samples.keys, samples.uvw[rows], samples.freq, weights[:0], weights)
        self.apply(some)
        return max(
            float(_w_of(some, part).max(where=weights[:, part].any(axis=0), initial=known))
            for part in some.pieces()
        )

    def image(self, key: PlaneKey) -> np.ndarray:
        """The factor in each cell of a padded grid, with u along the rows, and 0 in empty cells."""
        settings = self.selection.settings
        image = np.zeros(weight_image_shape(self.grid.geometry.shape, settings), np.float32)
        if (factors := self.factors.get(key.weighted_with(settings))) is not None:
            lower, upper = np.split(image, 2)
            lower[::-1, ::-1] = upper[...] = factors.reshape(upper.shape)
        return image


def _w_of(samples: Samples, rows: slice) -> np.ndarray:
    """(rows, channels): |w| in wavelengths."""
    return np.outer(np.abs(samples.uvw[rows, 2]), samples.freq / SPEED_OF_LIGHT)


def fitted_frequency(selection: Selection, band: int, sums: WeightSums) -> float:
    """Where a plane lies in a fit of spectra. Flags move its weight from the band's centre."""
    if not sums.moment:
        return float(selection.bands.frequencies[band])
    return sums.moment / sums.weight * float(np.mean([each.doppler for each in selection.windows]))


def spectral_gain(selection: Selection, band: int, freq: np.ndarray) -> np.ndarray:
    """The factor that takes a flux at each of `freq` to the band's frequency."""
    return (freq / selection.bands.frequencies[band]) ** -selection.settings.spectral_index
