"""The uv cells in which weights are counted, and each cell's factor for them.

A scheme replaces S, the summed weight in every cell of half the uv grid, by the factor for the
weights in that cell. `centre` is the sum in a cell that has no Hermitian twin, or 0.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._settings.conventions import PaddedGrid
from wsrs._settings.imaging import Settings


def uniform(sums: np.ndarray, robust: float, centre: float) -> None:
    """1 / S."""
    np.reciprocal(sums, out=sums, where=sums > 0)


def briggs(sums: np.ndarray, robust: float, centre: float) -> None:
    """Briggs weights: 1 / (1 + S f²), with f² = (5 · 10^−robust)² Σ S / Σ S²."""
    total = 2 * sums.sum() - centre
    squares = 2 * np.einsum("c,c", sums, sums) - centre**2
    sums *= (5 * 10**-robust) ** 2 * total / squares if squares else 0
    sums += 1
    np.reciprocal(sums, out=sums)


#: None keeps the file's weights, and so needs no density.
SCHEMES: dict[str, Callable[[np.ndarray, float, float], None] | None] = {
    "natural": None,
    "uniform": uniform,
    "briggs": briggs,
}


@dataclass(frozen=True)
class WeightGrid(ABC):
    geometry: ImageGeometry
    settings: Settings

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def cells(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray:
        """The number of each (row, channel)'s cell."""

    def add(self, sums: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> None:
        np.add.at(sums, cells.ravel(), weights.astype(np.float64).ravel())

    @abstractmethod
    def to_factors(self, sums: np.ndarray) -> None:
        """Replace each cell's summed weight by the factor for its samples."""

    def taper(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray | None:
        """Any further factor for each (row, channel)."""
        return None


def weight_grid(geometry: ImageGeometry, settings: Settings) -> WeightGrid:
    return (_PaddedGrid if settings.rules.padded_grid else _UnpaddedGrid)(geometry, settings)


def needs_density(settings: Settings) -> bool:
    padded = settings.rules.padded_grid
    is_tapered = padded is not None and (padded.has_uv_taper or settings.taper)
    return SCHEMES[settings.weight] is not None or bool(is_tapered)


def density_bytes(shape: tuple[int, int], settings: Settings) -> int:
    """A double for each cell of half the uv grid."""
    padding = settings.rules.padded_grid.padding if settings.rules.padded_grid else 1
    return int(4 * math.prod(shape) * padding**2) * needs_density(settings)


class _UnpaddedGrid(WeightGrid):
    """The cells of the image's own transform.

    They are numbered row by row with (0, 0) as zero, so a sample's Hermitian twin lies in the
    cell of the opposite number, and only the magnitudes need be stored.
    """

    @property
    def size(self) -> int:
        return self._row_length * (self.geometry.ny // 2 + 2)

    @property
    def _row_length(self) -> int:
        return 2 * (self.geometry.nx // 2 + 1) + 1

    def cells(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray:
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

    def add(self, sums: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> None:
        before = sums[0]
        super().add(sums, cells, weights)
        sums[0] += sums[0] - before  # the central cell holds both twins

    def to_factors(self, sums: np.ndarray) -> None:
        if (scheme := SCHEMES[self.settings.weight]) is not None:
            scheme(sums, self.settings.robust or 0, sums[0])

    def taper(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray | None:
        if self.settings.taper is None:
            return None
        squares = np.outer(uvw[:, 0] ** 2 + uvw[:, 1] ** 2, (freq / SPEED_OF_LIGHT) ** 2)
        return _gaussian(squares, self.settings.taper)


class _PaddedGrid(WeightGrid):
    """The half of a padded grid in which the file's v is not negative."""

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @property
    def _rules(self) -> PaddedGrid:
        assert self.settings.rules.padded_grid is not None
        return self.settings.rules.padded_grid

    @property
    def _shape(self) -> tuple[int, int]:
        sides = (math.ceil(n * self._rules.padding) for n in self.geometry.shape)
        ny, nx = (4 * math.ceil(side / 4) for side in sides)
        return ny // 2, nx

    @property
    def _cells_per_wavelength(self) -> tuple[float, float]:
        """Along u and along v."""
        rows, columns = self._shape
        return columns * abs(self.geometry.dl), 2 * rows * abs(self.geometry.dm)

    def cells(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray:
        signs = np.where(uvw[:, 1] > 0, 1.0, -1.0)  # wsrs's uvw is the negative of the file's
        across, up = (
            np.einsum("r,c->rc", uvw[:, axis] * signs * (cells / SPEED_OF_LIGHT), freq)
            for axis, cells in enumerate(self._cells_per_wavelength)
        )
        columns = self._shape[1]
        np.floor(up, out=up)
        up *= columns
        up += np.floor(across, out=across)
        up += columns // 2
        # Only samples without weight lie off the grid.
        return np.asarray(np.clip(up, 0, self.size - 1, out=up).astype(np.intp))

    def to_factors(self, sums: np.ndarray) -> None:
        rules, occupied = self._rules, np.flatnonzero(sums > 0)
        if not occupied.size:
            return
        rows, columns = np.divmod(occupied, self._shape[1])
        factors = sums[occupied]
        if (scheme := SCHEMES[self.settings.weight]) is None:
            factors[:] = 1
        else:
            scheme(factors, self.settings.robust or 0, 0.0)
        if scheme is not None and rules.rank_filter >= 1:
            mean = self._local_mean(rows, columns, factors)
            np.minimum(factors, rules.rank_filter * mean, out=factors)
        along_u, along_v = self._cells_per_wavelength
        lengths = np.hypot((columns - self._shape[1] // 2) / along_u, rows / along_v)
        factors *= _rise(lengths - rules.min_uv_lambda, rules.inner_tukey_lambda)
        factors *= _rise(rules.max_uv_lambda - lengths, rules.outer_tukey_lambda)
        if self.settings.taper is not None:
            factors *= _gaussian(lengths**2, self.settings.taper)
        sums[occupied] = factors

    def _local_mean(self, rows: np.ndarray, columns: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Of the occupied cells' factors, in the box about each. Empty cells do not count."""
        half = self._rules.rank_filter_size // 2
        top, bottom = np.maximum(rows - half, 0), np.minimum(rows + half, self._shape[0])
        left, right = np.maximum(columns - half, 0), np.minimum(columns + half, self._shape[1])
        first = left.min()
        columns, left, right = columns - first, left - first, right - first

        def in_boxes(values: np.ndarray | float, kind: type) -> np.ndarray:
            table = np.zeros((bottom.max() + 1, right.max() + 1), kind)  # of summed areas
            table[rows + 1, columns + 1] = values
            np.cumsum(table, axis=1, out=table)
            for row in range(1, len(table)):  # far quicker than NumPy's sum along this axis
                table[row] += table[row - 1]
            upper = table[top, right] - table[top, left]
            return np.asarray(table[bottom, right] - table[bottom, left] - upper)

        sums = np.maximum(in_boxes(factors, np.float64), factors)
        return np.asarray(sums / in_boxes(1, np.int32))


def _rise(distance: np.ndarray, width: float) -> np.ndarray:
    """From 0 to 1 by a raised cosine, as `distance` goes from 0 to `width`."""
    if not width:
        return distance >= 0
    return np.asarray(0.5 - 0.5 * np.cos(np.pi * np.clip(distance / width, 0, 1)))


def _gaussian(squares: np.ndarray, fwhm: float) -> np.ndarray:
    """At u² + v², the transform of a Gaussian on the sky that is `fwhm` radians wide."""
    return np.exp(squares * -((math.pi * fwhm) ** 2 / (4 * math.log(2))))
