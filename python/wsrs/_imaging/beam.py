"""Fits a Gaussian to the main lobe of the point spread function.

The lobe is imaged on a small patch with pixels of its own, so the fit neither depends on the
user's pixels nor needs the full PSF. So near the centre, neighbouring channels act as one.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise, product
from zlib import crc32

import numpy as np

from wsrs import ImageGeometry, dirty
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.fits_image import Beam
from wsrs._imaging.blocks import Block

#: The fit uses the pixels above this share of the peak that are joined to it. The higher levels
#: are for arrays whose short baselines put the lobe on a plateau.
_LOBE_LEVELS = (0.35, 0.6, 0.8, 0.95)
#: Merging channels over this fractional bandwidth changes the widths by under 0.1%.
_MERGED_BANDWIDTH = 0.1
#: A sample of this many points gives the widths to about 0.5%.
_MOST_POINTS = 1 << 17
MOST_BYTES = 32 * _MOST_POINTS
_PATCH = 64
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True, eq=False)
class Spacings:
    """What the beam depends on: the weighted uv points, or a fair sample if there are many.

    It is a priority sample, so two can be merged by adding them.
    """

    #: (points, 2) in wavelengths, as seen from the image's centre.
    uv: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Each weight over a random number from 0 to 1. Only those above `cutoff` are kept.
    priorities: np.ndarray = field(default_factory=lambda: np.empty(0))
    cutoff: float = 0.0

    def __add__(self, other: "Spacings") -> "Spacings":
        return _merge([self, other])


def _merge(parts: Sequence[Spacings]) -> Spacings:
    priorities = np.concatenate([part.priorities for part in parts])
    cutoff = max(part.cutoff for part in parts)
    if len(priorities) > _MOST_POINTS:
        cutoff = max(cutoff, float(np.partition(priorities, -_MOST_POINTS - 1)[-_MOST_POINTS - 1]))
    kept = np.flatnonzero(priorities > cutoff)
    uv = np.concatenate([part.uv for part in parts]).take(kept, axis=0)
    weights = np.concatenate([part.weights for part in parts])[kept]
    return Spacings(uv, weights, priorities[kept], cutoff)


def with_spacings(
    spacings: Spacings, blocks: Iterable[Block], pol: int, geometry: ImageGeometry
) -> Spacings:
    """`spacings`, and those of more blocks."""
    parts, waiting = [spacings], 0
    for block in blocks:
        parts.append(_condense(block, pol, geometry, parts[0].cutoff))
        waiting += len(parts[-1].uv)
        if waiting > _MOST_POINTS:
            parts, waiting = [_merge(parts)], 0
    return _merge(parts)


def _condense(block: Block, pol: int, geometry: ImageGeometry, cutoff: float) -> Spacings:
    groups = (np.log(block.freq / block.freq.min()) / _MERGED_BANDWIDTH).astype(int)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    weights = block.weights[pol]
    # Seeded by the block, so that the beam is repeatable and blocks are independent.
    rng = np.random.default_rng([crc32(block.uvw.tobytes()), crc32(block.freq.tobytes())])
    with np.errstate(over="ignore", invalid="ignore"):
        runs = pairwise([*starts, None])
        merged = np.stack([np.einsum("rc->r", weights[:, a:b]) for a, b in runs], axis=1)
        # The tiny addition leaves a wholly flagged group at its plain mean.
        totals = np.einsum("rc->c", weights).astype(np.float64) + 1e-300
        freq = np.add.reduceat(totals * block.freq, starts) / np.add.reduceat(totals, starts)
        priorities = merged / (1 - rng.random(merged.shape))
    rows, channels = kept = np.nonzero(priorities > cutoff)
    uvw = block.uvw[rows] * (freq[channels, None] / SPEED_OF_LIGHT)
    # Off the phase centre, n changes with l and m, so w adds to the fringe rates.
    n0 = math.sqrt(1 - geometry.l0**2 - geometry.m0**2)
    uv = uvw[:, :2] - uvw[:, 2:] * [geometry.l0 / n0, geometry.m0 / n0]
    return Spacings(uv, merged[kept].astype(np.float64), priorities[kept], cutoff)


def fit_beam(spacings: Spacings, threads: int | None = None) -> Beam | None:
    """None if the PSF has no closed main lobe, as with one baseline."""
    # A light point that was kept stands for those like it that were not.
    uv, shares = spacings.uv, np.maximum(spacings.weights, spacings.cutoff)
    if not 0 < shares.sum() < math.inf:
        return None
    shares /= shares.sum()
    moments = np.einsum("p,pi,pj->ij", shares, uv, uv)
    spreads, directions = np.linalg.eigh(moments)
    if not spreads[0] > 1e-10 * spreads[1]:
        return None
    # The patch's axes are those of the PSF's curvature, and its unit is the σ that this implies.
    # A few long baselines can make the real lobe far wider, so the patch grows until it fits.
    sigmas = directions / (math.tau * np.sqrt(spreads))
    patch = cache(lambda step: _patch(uv, shares, sigmas * step, threads))
    for level, step in product(_LOBE_LEVELS, (0.2, 0.6, 1.8, 5.4)):
        form = fit_lobe(patch(step), level)
        if form is not None:
            to_pixels = np.linalg.inv(sigmas * step)
            return beam_of(to_pixels.T @ form @ to_pixels)
    # The lobe is a ripple on a plateau, as in the EHT's, so match the curvature at its peak.
    return beam_of(math.tau**2 * moments)


def _patch(
    uv: np.ndarray, shares: np.ndarray, pixel_axes: np.ndarray, threads: int | None
) -> np.ndarray:
    """The PSF on a grid whose steps in (l, m) are the columns of `pixel_axes`."""
    # With w = 0 the sum depends only on u·l and v·m, so any small nominal pixel will do.
    nominal = 1e-6
    uvw = np.einsum("pi,ij->pj", uv, np.hstack([pixel_axes / nominal, np.zeros((2, 1))]))
    geometry = ImageGeometry(nx=_PATCH, ny=_PATCH, dl=nominal, dm=nominal)
    return dirty(uvw, None, shares.astype(np.complex64), geometry, epsilon=1e-3, threads=threads)


def fit_lobe(patch: np.ndarray, level: float = _LOBE_LEVELS[0]) -> np.ndarray | None:
    """The matrix Q of exp(−xᵀQx/2) about the central pixel, or None if the lobe meets an edge
    or has too few pixels to fit.
    """
    high = patch > level
    lobe = np.zeros_like(high)
    centre = np.array(patch.shape) // 2
    lobe[tuple(centre)] = True
    while True:
        if lobe[[0, -1]].any() or lobe[:, [0, -1]].any():
            return None
        neighbours = [np.roll(lobe, shift, axis) for shift in (1, -1) for axis in (0, 1)]
        grown = lobe | (high & np.any(neighbours, axis=0))
        if (grown == lobe).all():
            break
        lobe = grown
    y, x = (np.argwhere(lobe) - centre).T
    if not (x * y).any():
        return None
    values = patch[lobe].astype(np.float64)
    # Linear in the logarithm; weighting by the value makes it least squares in the value.
    terms = np.stack([x * x, 2 * x * y, y * y], axis=1) * values[:, None]
    (xx, xy, yy), *_ = np.linalg.lstsq(terms, -2 * np.log(values) * values)
    return np.array([[xx, xy], [xy, yy]])


def beam_of(form: np.ndarray) -> Beam | None:
    curvatures, axes = np.linalg.eigh(form)
    if not curvatures[0] > 0:
        return None
    major, minor = _FWHM_PER_SIGMA / np.sqrt(curvatures)
    angle = math.atan2(axes[0, 0], axes[1, 0])
    return Beam(float(major), float(minor), (angle + math.pi / 2) % math.pi - math.pi / 2)
