"""The two kinds of image that the samples give, which differ only in the values gridded."""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from wsrs import ImageGeometry
from wsrs._imaging.samples import Samples, fringes
from wsrs._imaging.selection import ImageKey
from wsrs._operator.geometry import n_minus_one


class Kind(Enum):
    DIRTY = "dirty"
    #: The dirty image of one jansky in the central pixel.
    PSF = "psf"


def values_of(
    batch: Sequence[Samples], key: ImageKey, kind: Kind, geometry: ImageGeometry
) -> list[np.ndarray]:
    """An array of (rows, channels) for each of `batch`."""
    if kind is Kind.DIRTY:
        # Samples of a window that lacks the polarisation have no weight, so any values will do.
        return [each.vis[each.keys.index(key) if key in each.keys else 0] for each in batch]
    if geometry.l0 or geometry.m0:
        return [_central_source(each, geometry) for each in batch]
    ones = np.ones(max(each.size for each in batch), batch[0].vis.dtype)
    return [ones[: each.size].reshape(len(each.uvw), -1) for each in batch]


def weights_of(batch: Sequence[Samples], key: ImageKey) -> list[np.ndarray]:
    """An array of (rows, channels) for each of `batch`."""
    return [
        each.weights[each.keys.index(key)]
        if key in each.keys
        else np.broadcast_to(each.weights.dtype.type(0), each.weights.shape[1:])
        for each in batch
    ]


def _central_source(samples: Samples, geometry: ImageGeometry) -> np.ndarray:
    vis = np.empty(samples.vis.shape[1:], samples.vis.dtype)
    direction = np.array([geometry.l0, geometry.m0, n_minus_one(geometry.l0**2 + geometry.m0**2)])
    paths = np.einsum("ra,a", samples.uvw, -direction)
    for rows in samples.pieces():
        fringes(paths[rows], samples.freq, vis[rows])
    return vis
