"""Imaging weights, in two passes that each take some samples at a time.

First all are added to their image's density. Then a `Weighting` turns their inverse variances
into imaging weights.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from wsrs._data.grids import WeightGrid, needs_density
from wsrs._data.samples import Samples
from wsrs._data.selection import PlaneKey, Selection
from wsrs._files.dataset import SPEED_OF_LIGHT, piece_slices

_NO_FACTORS = np.zeros(1)


def add_to_densities(
    densities: dict[PlaneKey, np.ndarray], grid: WeightGrid, batch: Iterable[Samples]
) -> None:
    """A density is the summed weight in each cell. Those of separate samples add."""
    for samples in batch:
        counted = {}
        for key, weights in zip(samples.keys, samples.weights, strict=True):
            if (shared := key.weighted_with(grid.settings)).pol == key.pol:
                counted[shared] = weights
                if shared not in densities:
                    densities[shared] = np.zeros(grid.size)
        for rows in samples.pieces() if counted else ():
            cells = grid.cells(samples.uvw[rows], samples.freq)
            for shared, weights in counted.items():
                grid.add(densities[shared], cells, weights[rows])


@dataclass(frozen=True)
class WeightSums:
    """Sums over the samples of one image. Those of separate samples add."""

    #: Σ W, with W the imaging weight.
    weight: float = 0.0
    #: Σ W² σ², with σ² the variance of a sample's real part.
    variance: float = 0.0
    #: Only if the rules ask for them: the sum of the files' weights, the largest W, and the
    #: longest baseline in wavelengths.
    natural: float = 0.0
    heaviest: float = 0.0
    longest: float = 0.0

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            self.weight + other.weight,
            self.variance + other.variance,
            self.natural + other.natural,
            max(self.heaviest, other.heaviest),
            max(self.longest, other.longest),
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
    """All that turns the files' weights into imaging weights, for some planes."""

    selection: Selection
    grid: WeightGrid
    #: By `PlaneKey.weighted_with`, the factor in each cell. Empty for natural weights.
    factors: Mapping[PlaneKey, np.ndarray]

    @property
    def changes_weights(self) -> bool:
        return needs_density(self.selection.settings) or self.selection.settings.taper is not None

    @property
    def changes_values(self) -> bool:
        return bool(self.selection.settings.spectral_index)

    @np.errstate(over="ignore", under="ignore")
    def apply(self, samples: Samples) -> dict[PlaneKey, WeightSums]:
        """Weight in place, and scale fluxes to the band's frequency. Gives each key's sums."""
        settings, freq = self.selection.settings, samples.freq
        gain = spectral_gain(self.selection, samples.keys[0].band, freq)
        totals, measures = [WeightSums()] * len(samples.keys), settings.rules.measures_weights
        for rows in samples.pieces():
            uvw = samples.uvw[rows]
            cells = self.grid.cells(uvw, freq) if needs_density(settings) else None
            taper = self.grid.taper(uvw, freq)
            for place, key in enumerate(samples.keys):
                weights, factor = samples.weights[place, rows], taper
                if cells is not None:
                    # Another polarisation, whose density this one shares, may have no rows.
                    factors = self.factors.get(key.weighted_with(settings), _NO_FACTORS)
                    factor = factors.take(cells, mode="clip")
                    if taper is not None:
                        factor *= taper
                natural = float(np.einsum("rc->", weights)) if measures else 0.0
                if factor is not None:
                    weights *= factor
                channel_sums = weights.sum(axis=0, dtype=np.float64)
                # W² σ² = W · factor, since σ² is the reciprocal of the file's weight.
                variances = (
                    channel_sums if factor is None else np.einsum("rc,rc->c", weights, factor)
                )
                totals[place] += WeightSums(float(channel_sums.sum()), float(variances @ gain**2))
                if measures:
                    squares = np.einsum("ra,ra->r", uvw, uvw)[np.einsum("rc->r", weights) > 0]
                    longest = math.sqrt(squares.max(initial=0)) * freq.max() / SPEED_OF_LIGHT
                    totals[place] += WeightSums(0, 0, natural, float(weights.max()), longest)
            if self.changes_values:
                samples.vis[:, rows] *= gain.astype(samples.weights.dtype)
        return dict(zip(samples.keys, totals, strict=True))


def spectral_gain(selection: Selection, band: int, freq: np.ndarray) -> np.ndarray:
    """The factor that takes a flux at each of `freq` to the band's frequency."""
    return (freq / selection.bands.frequencies[band]) ** -selection.settings.spectral_index
