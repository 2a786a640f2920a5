"""What a picture shows of a cube: its peak map, its first moment and a spectrum.

Which pixels a spectrum needs is known only after the last plane, so shrunk planes wait in a file.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import IO

import numpy as np
from scipy import ndimage

from wsrs._files.fits.image import ImageFacts
from wsrs._files.shrinking import has_data, reduce_columns, reduce_rows, reduce_squares
from wsrs._operator.geometry import beyond_horizon

#: The most cells in a shrunk plane. A cube of more than `_SMALL_CUBE` pixels is always shrunk.
_CELLS, _SMALL_CUBE = 512**2, 2**24
#: Emission below this part of the peak is left out, as it may be residuals or sidelobes.
_CLEAN_FLOOR, _DIRTY_FLOOR = 0.01, 0.25
#: Planes that are further apart, as a fraction of the frequency (1000 km/s), resolve no line.
_WIDEST_PLANE = 1 / 300
#: Pixels that stay in the cache while their sums and extremes are taken.
_STRIP = 2**18
_BEAM_AREA = math.pi / (4 * math.log(2))


@dataclass(frozen=True)
class CubeMaps:
    """Of the first polarisation that has data. Maps are of cells, each `step` pixels square."""

    pol: int
    step: int
    #: Each cell's highest value; or its lowest, if the cube is mostly negative.
    peak: np.ndarray
    is_negative: bool
    #: The cells of the line, or else of the continuum sources. There may be none.
    aperture: np.ndarray
    #: The line's mean frequency in Hz, and NaN elsewhere. None without a line.
    moment: np.ndarray | None
    #: The aperture's flux density in Jy; or else the mean of the `cell` (row, column).
    spectrum: np.ndarray
    cell: tuple[int, int] | None


def has_wide_planes(facts: ImageFacts) -> bool:
    hertz = np.asarray(facts.plane_frequencies)
    return bool(np.median(np.abs(np.diff(hertz)) / hertz[1:]) > _WIDEST_PLANE)


def map_cube(planes: Iterable[np.ndarray], facts: ImageFacts, scratch: IO[bytes]) -> CubeMaps:
    """`planes` are those of each polarisation in turn."""
    planes, cube = iter(planes), _ShrunkCube(facts, scratch)
    pol = next((n for n in range(len(facts.pols)) if cube.fill(islice(planes, facts.shape[1]))), 0)
    # Noise alone is about as deep as it is high.
    is_negative = -cube.least > 1.5 * cube.most
    sign = -1 if is_negative else 1
    peak = cube.peak(is_negative)
    floor = _CLEAN_FLOOR if facts.is_deconvolved else _DIRTY_FLOOR
    aperture, moment = _find_emission(cube, facts, sign, floor)

    spectrum, cell = np.full(facts.shape[1], np.nan), None
    # The sum over a source in a dirty image is not its flux.
    if aperture.any() and facts.is_deconvolved and facts.beam is not None:
        pixels = 1 / cube.per_pixel[aperture].astype(np.float64)
        for number in cube.numbers:
            beam = facts.beams.get((pol, number), facts.beam)
            area = _BEAM_AREA * beam.major * beam.minor / abs(facts.geometry.dl * facts.geometry.dm)
            spectrum[number] = cube[number][aperture] @ pixels / area
    else:
        row, column = np.unravel_index(np.nan_to_num(sign * peak, nan=-np.inf).argmax(), peak.shape)
        cell = int(row), int(column)
        spectrum[cube.numbers] = [cube[number][cell] for number in cube.numbers]
    return CubeMaps(pol, cube.step, peak, is_negative, aperture, moment, spectrum, cell)


class _ShrunkCube:
    """Each cell is the mean of its pixels, and zero if any is blank."""

    def __init__(self, facts: ImageFacts, scratch: IO[bytes]) -> None:
        shape, outside = facts.geometry.shape, beyond_horizon(facts.geometry)
        least = 2 if math.prod(facts.shape[1:]) > _SMALL_CUBE else 1
        self.step = max(least, math.ceil(math.sqrt(math.prod(shape) / _CELLS)))
        #: The share of each pixel in its cell's mean, or NaN beyond the horizon.
        self.per_pixel = 1 / reduce_squares(
            np.add, np.broadcast_to(np.float32(1), shape), self.step
        )
        if outside is not None:
            self.per_pixel[reduce_squares(np.logical_or, outside, self.step)] = np.nan
        #: The extremes of each column in each row of cells, and then of all the cells.
        self._high, self._low = np.full((2, len(self.per_pixel), shape[1]), np.nan, np.float32)
        self.most = self.least = 0.0
        #: The planes that have data.
        self.numbers: list[int] = []
        self._scratch = scratch

    def fill(self, planes: Iterable[np.ndarray]) -> bool:
        """Whether any has data."""
        for number, plane in enumerate(planes):
            if not has_data(plane):
                continue
            cells = self._shrink(plane)
            cells[~np.isfinite(cells)] = 0
            self.most, self.least = max(self.most, cells.max()), min(self.least, cells.min())
            self._scratch.seek(number * cells.nbytes)
            self._scratch.write(cells.tobytes())
            self.numbers.append(number)
        return bool(self.numbers)

    def peak(self, is_negative: bool) -> np.ndarray:
        """Each cell's highest pixel in any plane, or its lowest."""
        operation, rows = (np.fmin, self._low) if is_negative else (np.fmax, self._high)
        extremes = reduce_columns(operation, rows, self.step)
        return np.where(np.isnan(self.per_pixel), np.nan, extremes)

    def __getitem__(self, number: int) -> np.ndarray:
        self._scratch.seek(number * self.per_pixel.nbytes)
        cells = np.frombuffer(self._scratch.read(self.per_pixel.nbytes), np.float32)
        return cells.reshape(self.per_pixel.shape)

    def _shrink(self, plane: np.ndarray) -> np.ndarray:
        """It notes the extremes too."""
        step, cells = self.step, self.per_pixel.copy()
        count = math.ceil(_STRIP / (step * plane.shape[1]))
        for first in range(0, len(cells), count):
            rows, strip = slice(first, first + count), plane[first * step :][: count * step]
            for operation, extremes in (np.fmax, self._high[rows]), (np.fmin, self._low[rows]):
                operation(extremes, reduce_rows(operation, strip, step), out=extremes)
            cells[rows] *= reduce_squares(np.add, strip, step)
        return cells


def _find_emission(
    cube: _ShrunkCube, facts: ImageFacts, sign: int, floor: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """The aperture and the first moment, by a mask from the smoothed cube (moment masking)."""
    shape, count, hertz = cube.per_pixel.shape, len(cube.numbers), facts.plane_frequencies
    if not count:
        return np.zeros(shape, bool), None
    beam, geometry = facts.beam, facts.geometry
    cell_area = abs(geometry.dl * geometry.dm) * cube.step**2
    beam_cells = min(math.sqrt(beam.major * beam.minor / cell_area), 15) if beam else 3
    width = 2 * int(beam_cells / 2) + 1

    @lru_cache(3)
    def plane(index: int) -> np.ndarray:
        return sign * cube[cube.numbers[index]]

    def smoothed(index: int) -> np.ndarray:
        """By a box of the beam's width, and a Hann window across planes."""
        before, own, after = (plane(min(max(index + k, 0), count - 1)) for k in (-1, 0, 1))
        return np.asarray(ndimage.uniform_filter(before + 2 * own + after, width, mode="constant"))

    # A small plane has too few beams to give its own noise well.
    usual = np.median([_noise(smoothed(index)) for index in range(0, count, count // 16 + 1)])
    # Gaussian noise passes this in hardly any cube.
    sigmas = math.sqrt(2 * math.log(count * cube.per_pixel.size)) + 0.5
    least = floor * 4 * (cube.most if sign > 0 else -cube.least)
    total, weighted = np.zeros((2, *shape))
    times_seen = np.zeros(shape, np.int32)
    for index, number in enumerate(cube.numbers):
        smooth = smoothed(index)
        noise = max(usual, _noise(smooth))
        times_seen += smooth > max(2 * noise, least / 3)
        found = np.flatnonzero(smooth > max(sigmas * noise, least))
        weights = np.maximum(plane(index).flat[found], 0, dtype=np.float64)
        total.flat[found] += weights
        weighted.flat[found] += weights * hertz[number]

    # An island that is mostly seen in nearly every plane is a continuum source.
    islands, last = ndimage.label(total > 0)
    steady = ndimage.mean(times_seen >= 0.8 * count, islands, np.arange(last + 1))
    line = (total > 0) & (steady[islands] < 0.5)
    has_line = line.any() and count > 2 and not has_wide_planes(facts)
    # The aperture reaches a beam further, for the faint edges' flux.
    aperture = ndimage.maximum_filter(line if has_line else total > 0, 2 * width + 1)
    moment = np.divide(weighted, total, out=np.full(shape, np.nan), where=line)
    return aperture & np.isfinite(cube.per_pixel), moment if has_line else None


def _noise(cells: np.ndarray) -> float:
    """By the median absolute value of a few thousand that are not blank."""
    stride = math.ceil(math.sqrt(cells.size / 5000))
    some = np.abs(cells[::stride, ::stride])
    # Smoothing leaves rounding errors in the blank cells.
    some = some[some > 1e-12 * some.max()]
    return 1.4826 * float(np.median(some)) if some.size else 0.0
