"""The pixels of each polygon, by WSClean's rules, as runs along the image's rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wsrs import ImageGeometry, _core
from wsrs._directions.regions import Region
from wsrs._operator.geometry import cosines_at, pixel_at

#: Keeps a crossing that lies on a pixel from being floored to the one before.
_NUDGE = 1e-9
#: Pixels. Edges that cross by less do so only through the rounding of their corners.
_LEAST_CROSSING = 0.5


class Box(NamedTuple):
    """It indexes an image."""

    rows: slice
    columns: slice

    @classmethod
    def of(cls, top: int, bottom: int, left: int, right: int) -> "Box":
        return cls(slice(int(top), int(bottom)), slice(int(left), int(right)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    def within(self, image: ImageGeometry) -> ImageGeometry:
        """Its own pixels."""
        (ny, nx), (rows, columns) = self.shape, self
        middle = cosines_at(image, rows.start + ny // 2, columns.start + nx // 2)
        return ImageGeometry(nx, ny, image.dl, image.dm, *middle)


class Runs(NamedTuple):
    """Some pixels, in order. Each run lies in one row."""

    rows: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    def box(self, margin: int, shape: tuple[int, int]) -> Box:
        top, bottom = max(0, self.rows[0] - margin), min(shape[0], self.rows[-1] + 1 + margin)
        left, right = max(0, self.starts.min() - margin), min(shape[1], self.stops.max() + margin)
        return Box.of(top, bottom, left, right)

    def mask(self, box: Box) -> np.ndarray:
        """Of a box that holds them all."""
        origins = (self.rows - box.rows.start) * box.shape[1] - box.columns.start
        edges = np.column_stack([origins + self.starts, origins + self.stops]).ravel()
        lengths = np.diff(edges, prepend=0, append=math.prod(box.shape))
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths).reshape(box.shape)


@dataclass(frozen=True, eq=False)
class Facets:
    """Those that have any pixel. No pixel is in two."""

    geometry: ImageGeometry
    #: Places in the flat image, from 0 to its size; and the facet between each two, or −1.
    edges: np.ndarray
    owners: np.ndarray
    #: (facets, 3): unit vectors in J2000, whose nearest direction gives each its gains.
    points: np.ndarray
    #: Each one's corners, as columns and rows; and the line of the file that has its polygon.
    outlines: Sequence[np.ndarray]
    lines: np.ndarray
    #: How many pixels lay in several polygons, and went to the smallest.
    overlap: int

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def runs(self) -> list[Runs]:
        order = np.argsort(self.owners, kind="stable")
        parts = np.split(order, np.searchsorted(self.owners[order], range(len(self))))
        return [self._runs(places) for places in parts[1:]]

    @cached_property
    def all_runs(self) -> Runs:
        return self._runs(np.flatnonzero(self.owners >= 0))

    @property
    def uncovered(self) -> int:
        """How many pixels are in no facet."""
        return int(np.diff(self.edges)[self.owners < 0].sum())

    def painted(self, values: np.ndarray, outside: float) -> np.ndarray:
        """An image with one of `values` in each facet."""
        own = np.append(values, values.dtype.type(outside))[self.owners]
        return np.repeat(own, np.diff(self.edges)).reshape(self.geometry.shape)

    def facet_at(self, places: np.ndarray) -> np.ndarray:
        """Of places in the flat image."""
        return np.asarray(self.owners[np.searchsorted(self.edges, places, "right") - 1])

    def shares(self, number: int, box: Box, feather: int, threads: int) -> np.ndarray:
        """How much of each pixel a facet gives: its part of the facets' pixels within `feather`."""
        if not feather:
            return self.runs[number].mask(box)
        runs = [np.column_stack(own).ravel() for own in (self.runs[number], self.all_runs)]
        out, corner = np.empty(box.shape, np.float32), [side.start for side in box]
        _core.feather_shares(runs, feather, corner, (out.ravel(), box.shape[1]), threads)
        return out

    def _runs(self, places: np.ndarray) -> Runs:
        """Neighbours in a row become one."""
        rows, starts = np.divmod(self.edges[places], self.geometry.nx)
        stops = self.edges[places + 1] - rows * self.geometry.nx
        is_new = np.r_[True, (rows[1:] != rows[:-1]) | (starts[1:] != stops[:-1])]
        return Runs(rows[is_new], starts[is_new], stops[np.roll(is_new, -1)])


def place_facets(
    path: Path, regions: Sequence[Region], geometry: ImageGeometry, axes: np.ndarray
) -> Facets:
    """`axes` are the unit vectors of the image's l, m and n."""
    outlines = [_outline(path, region, geometry, axes) for region in regions]
    runs = [_filled(corners, geometry.nx) for corners in outlines]
    edges = np.unique(np.concatenate([[0, geometry.nx * geometry.ny], *map(np.ravel, runs)]))
    owners, counts = np.full(len(edges) - 1, -1), np.zeros(len(edges) - 1, int)
    for number in np.argsort([-np.diff(own).sum() for own in runs], kind="stable"):
        first, stop = np.searchsorted(edges, runs[number]).T
        places = _ranges(first, stop - first)
        owners[places], counts[places] = number, counts[places] + 1
    seen = np.unique(owners[owners >= 0])
    if not seen.size:
        raise ValueError(f"no polygon of {path} lies in the image; give the regions of this field")
    points = [
        _centroid(outlines[n], geometry) @ axes if regions[n].point is None else regions[n].point
        for n in seen
    ]
    owners = np.where(owners < 0, -1, np.searchsorted(seen, owners))
    overlap = int(np.diff(edges)[counts > 1].sum())
    outlines, lines = [outlines[n] for n in seen], np.array([regions[n].line for n in seen])
    return Facets(geometry, edges, owners, np.array(points), outlines, lines, overlap)


def cell_boxes(shape: tuple[int, int], columns: int, rows: int) -> list[Box]:
    """WSClean's grid of PSFs, counted along x first. Their sides are rounded up to even."""

    def parts(side: int, count: int) -> list[slice]:
        ends = [side * number // count for number in range(count + 1) if count]
        return [slice(a, b + (b - a) % 2) for a, b in pairwise(ends)]

    return [
        Box(down, across) for down in parts(shape[0], rows) for across in parts(shape[1], columns)
    ]


def _outline(path: Path, region: Region, geometry: ImageGeometry, axes: np.ndarray) -> np.ndarray:
    """Corners are rounded to pixels, the polygon is clipped, and its new corners are floored."""
    l, m, n = axes @ region.corners.T
    if (n < 0).all():
        return np.empty((0, 2))
    where = f"{path}, line {region.line}"
    if (n < 0).any():
        raise ValueError(f"{where}: a corner lies over 90deg from the phase centre; move it nearer")
    if _crosses_itself(corners := np.column_stack(pixel_at(geometry, l, m))):
        problem = "the polygon crosses itself"
        raise ValueError(f"{where}: {problem}; give its corners in order round its edge")
    corners = np.rint(corners)
    for axis, side in enumerate((geometry.nx, geometry.ny)):
        corners = _clipped(corners, corners[:, axis])
        corners = _clipped(corners, side - corners[:, axis])
    return np.asarray(np.floor(corners + _NUDGE))


def _crosses_itself(corners: np.ndarray) -> bool:
    """Whether two edges each have their ends on opposite sides of the other."""
    points = corners.astype(float).view(complex).ravel()
    along = np.exp(-1j * np.angle(np.roll(points, -1) - points))[:, None]
    # (edges, corners): how far each corner lies to the left of each edge.
    heights = ((points - points[:, None]) * along).imag
    sides = np.sign(heights) * (np.abs(heights) > _LEAST_CROSSING)
    straddles = sides * np.roll(sides, -1, axis=1) < 0
    return bool((straddles & straddles.T).any())


def _clipped(corners: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """One step of Sutherland–Hodgman: the part in which the heights are not negative."""
    ends, later = np.roll(corners, -1, axis=0), np.roll(heights, -1)
    is_cut = heights * later < 0
    cuts = (
        corners
        + (ends - corners) * heights[:, None] / np.where(is_cut, heights - later, 1)[:, None]
    )
    return np.asarray(np.stack([corners, cuts], axis=1)[np.column_stack([heights >= 0, is_cut])])


def _filled(corners: np.ndarray, width: int) -> np.ndarray:
    """(runs, 2): where each starts and stops in the flat image. An edge covers y₀ ≤ y < y₁."""
    (x0, y0), (x1, y1) = corners.T, np.roll(corners, -1, axis=0).T
    heights = np.abs(y1 - y0).astype(int)
    y, edge = _ranges(np.minimum(y0, y1).astype(int), heights), np.repeat(range(len(x0)), heights)
    x0, y0, x1, y1 = (each[edge.astype(int)] for each in (x0, y0, x1, y1))
    crossings = np.floor(x0 + (y - y0) * (x1 - x0) / (y1 - y0) + _NUDGE).astype(int)
    return np.asarray(np.sort(y * width + crossings).reshape(-1, 2))


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The numbers of each, one range after another."""
    offsets = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return np.asarray(offsets + np.arange(len(offsets)))


def _centroid(corners: np.ndarray, geometry: ImageGeometry) -> np.ndarray:
    """Its l, m and n."""
    ends = np.roll(corners, -1, axis=0)
    areas = corners[:, 0] * ends[:, 1] - ends[:, 0] * corners[:, 1]
    x, y = areas @ (corners + ends) / (3 * areas.sum()) if areas.sum() else corners.mean(axis=0)
    l, m = cosines_at(geometry, y, x)
    return np.array([l, m, math.sqrt(max(0.0, 1 - l * l - m * m))])
