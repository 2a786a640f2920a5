"""The uv cells in which weights are counted, and each cell's factor for them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._imaging.conventions import WSCleanConventions
from wsrs._imaging.options import Options
from wsrs._imaging.schemes import SCHEMES


@dataclass(frozen=True)
class WeightGrid(ABC):
    geometry: ImageGeometry
    options: Options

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


def weight_grid(geometry: ImageGeometry, options: Options) -> WeightGrid:
    return (_UnpaddedGrid if options.wsclean is None else _PaddedGrid)(geometry, options)


def needs_density(options: Options) -> bool:
    is_tapered = options.wsclean is not None and (options.wsclean.has_uv_taper or options.taper)
    return SCHEMES[options.weight] is not None or bool(is_tapered)


def density_bytes(shape: tuple[int, int], options: Options) -> int:
    """A double for each cell of half the uv grid."""
    padding = 1 if options.wsclean is None else options.wsclean.padding
    return int(4 * math.prod(shape) * padding**2) * needs_density(options)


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
        if (scheme := SCHEMES[self.options.weight]) is not None:
            scheme(sums, self.options.robust, sums[0])

    def taper(self, uvw: np.ndarray, freq: np.ndarray) -> np.ndarray | None:
        if self.options.taper is None:
            return None
        squares = np.outer(uvw[:, 0] ** 2 + uvw[:, 1] ** 2, (freq / SPEED_OF_LIGHT) ** 2)
        return _gaussian(squares, self.options.taper)


class _PaddedGrid(WeightGrid):
    """WSClean's: the half of a padded grid in which the file's v is not negative."""

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @property
    def _conventions(self) -> WSCleanConventions:
        assert self.options.wsclean is not None
        return self.options.wsclean

    @property
    def _shape(self) -> tuple[int, int]:
        sides = (math.ceil(n * self._conventions.padding) for n in self.geometry.shape)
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
        conventions, occupied = self._conventions, np.flatnonzero(sums > 0)
        if not occupied.size:
            return
        rows, columns = np.divmod(occupied, self._shape[1])
        factors = sums[occupied]
        if (scheme := SCHEMES[self.options.weight]) is None:
            factors[:] = 1
        else:
            scheme(factors, self.options.robust, 0.0)
        if scheme is not None and conventions.rank_filter >= 1:
            mean = self._local_mean(rows, columns, factors)
            np.minimum(factors, conventions.rank_filter * mean, out=factors)
        along_u, along_v = self._cells_per_wavelength
        lengths = np.hypot((columns - self._shape[1] // 2) / along_u, rows / along_v)
        factors *= _rise(lengths - conventions.min_uv_lambda, conventions.inner_tukey_lambda)
        factors *= _rise(conventions.max_uv_lambda - lengths, conventions.outer_tukey_lambda)
        if self.options.taper is not None:
            factors *= _gaussian(lengths**2, self.options.taper)
        sums[occupied] = factors

    def _local_mean(self, rows: np.ndarray, columns: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Of the occupied cells' factors, in the box about each. Empty cells do not count."""
        half = self._conventions.rank_filter_size // 2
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
