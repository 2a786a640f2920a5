"""Where an image's pixels lie on the sky."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wsrs._operator.scalars import real_number, whole_number, without_unit


@dataclass(frozen=True)
class ImageGeometry:
    """A regular grid of pixels in direction cosines. Images have shape `(ny, nx)`.

    Pixel `[i, j]` lies at l = l0 + (j − nx // 2) · dl, to the east, and
    m = m0 + (i − ny // 2) · dm, to the north. Near the centre the steps are in radians. Either may
    be negative; a FITS image has `dl < 0`. Astropy angles are converted.
    """

    nx: int
    ny: int
    dl: float
    dm: float
    l0: float = 0.0
    m0: float = 0.0

    def __post_init__(self) -> None:
        for name in ("nx", "ny"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, 2**31))
        for name in ("dl", "dm", "l0", "m0"):
            value = real_number(name, without_unit(name, getattr(self, name), "rad"))
            if not math.isfinite(value):
                raise ValueError(f"{name} is {value}; it must be finite")
            if name in ("dl", "dm") and not 0 < abs(value) <= 2:
                remedy = "give a pixel size in radians, not zero and at most 2"
                raise ValueError(f"{name} is {value}; {remedy}")
            object.__setattr__(self, name, value)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an image, `(ny, nx)`."""
        return self.ny, self.nx


def n_minus_one(radius2: Any) -> Any:
    """From l² + m², worked out so that nothing cancels."""
    return -radius2 / (1 + np.sqrt(1 - np.minimum(radius2, 1)))


def cosines_at(geometry: ImageGeometry, row: Any, column: Any) -> tuple[Any, Any]:
    """l and m."""
    l = geometry.l0 + (column - geometry.nx // 2) * geometry.dl
    return l, geometry.m0 + (row - geometry.ny // 2) * geometry.dm


def pixel_at(geometry: ImageGeometry, l: Any, m: Any) -> tuple[Any, Any]:
    """The column and the row, with their fractions."""
    column = geometry.nx // 2 + (l - geometry.l0) / geometry.dl
    return column, geometry.ny // 2 + (m - geometry.m0) / geometry.dm


def direction_cosines(geometry: ImageGeometry) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """l of each column and m of each row."""
    return cosines_at(geometry, *(np.arange(side, dtype=float) for side in geometry.shape))


def check_geometry(geometry: object) -> ImageGeometry:
    if not isinstance(geometry, ImageGeometry):
        kind = type(geometry).__name__
        raise TypeError(f"geometry is a {kind}; give a wsrs.ImageGeometry(nx, ny, dl, dm)")
    return geometry


def beyond_horizon(geometry: ImageGeometry, radius: float = 1.0) -> np.ndarray | None:
    """A mask of the pixels that are not on the sky, or within a smaller radius; None if all are."""
    l2, m2 = (cosines**2 for cosines in direction_cosines(geometry))
    if l2.max() + m2.max() < radius**2:
        return None
    # A row at a time, as the whole sum would take twice the image's memory.
    return np.fromiter((l2 + row >= radius**2 for row in m2), (bool, l2.shape), len(m2))
