"""Fits a Gaussian to the main lobe of the point spread function.

The lobe is imaged on a small patch with pixels of its own, so the fit neither depends on the
user's pixels nor needs the full PSF. So near the centre, neighbouring channels act as one.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise, product

import numpy as np

from wsrs import ImageGeometry, dirty
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.fits_image import Beam
from wsrs._imaging.samples import Samples
from wsrs._imaging.selection import ImageKey

#: The fit uses the pixels above this fraction of the peak that are joined to it. The higher levels
#: are for arrays whose short baselines put the lobe on a plateau.
_LOBE_LEVELS = (0.35, 0.6, 0.8, 0.95)
#: Merging channels over this fractional bandwidth changes the widths by under 0.1%.
_MERGED_BANDWIDTH = 0.1
#: A sample of this many points gives the widths to about 0.5%.
_MOST_POINTS = 1 << 17
MOST_BYTES = 32 * _MOST_POINTS
_PATCH = 64
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True, eq=False)
class Spacings:
    """What the beam depends on: the weighted uv points, or a fair sample if there are many.

    It is a priority sample (Duffield, Lund & Thorup), so two can be merged by adding them.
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
    spacings: Spacings, batch: Iterable[Samples], key: ImageKey, geometry: ImageGeometry
) -> Spacings:
    """`spacings`, and those of more samples."""
    parts, waiting = [spacings], 0
    for samples in batch:
        if key in samples.keys:
            parts.append(_condense(samples.only([key]), geometry, parts[0].cutoff))
            waiting += len(parts[-1].uv)
        if waiting > _MOST_POINTS:
            parts, waiting = [_merge(parts)], 0
    return _merge(parts)


@np.errstate(over="ignore", invalid="ignore")
def _condense(samples: Samples, geometry: ImageGeometry, cutoff: float) -> Spacings:
    (weights,), lowest = samples.weights, samples.freq.min()
    groups = (np.log(samples.freq / lowest) / _MERGED_BANDWIDTH).astype(int)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    points = []
    for first, stop in pairwise([*starts, None]):
        merged = np.einsum("rc->r", weights[:, first:stop]).astype(np.float64)
        priorities = merged / _pseudorandom(samples.uvw[:, 0] * samples.freq[first])
        rows = np.flatnonzero(priorities > cutoff)
        freq = np.einsum("rc,c->r", weights[rows, first:stop], samples.freq[first:stop])
        uvw = samples.uvw[rows] * (freq / merged[rows] / SPEED_OF_LIGHT)[:, None]
        points.append((uvw, merged[rows], priorities[rows]))
    uvw, merged, priorities = map(np.concatenate, zip(*points, strict=True))
    # Off the phase centre, n changes with l and m, so w adds to the fringe rates.
    n0 = math.sqrt(1 - geometry.l0**2 - geometry.m0**2)
    uv = uvw[:, :2] - uvw[:, 2:] * [geometry.l0 / n0, geometry.m0 / n0]
    return Spacings(uv, merged, priorities, cutoff)


def _pseudorandom(values: np.ndarray) -> np.ndarray:
    """A hash of each double, above 0 and up to 1. Unlike a generator's numbers, these give the
    same beam however the rows are divided or ordered.
    """
    bits = values.view(np.uint64)
    for odd in 0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93:
        bits = (bits ^ (bits >> 32)) * np.uint64(odd)
    return ((bits >> 11) + 1.0) / 2.0**53


def fit_beam(spacings: Spacings, threads: int | None = None) -> Beam | None:
    """None if the PSF has no closed main lobe, as with one baseline."""
    # A point below the cutoff was kept with the chance weight / cutoff, so it counts as the cutoff.
    uv, weights = spacings.uv, np.maximum(spacings.weights, spacings.cutoff)
    if not 0 < weights.sum() < math.inf:
        return None
    weights /= weights.sum()
    moments = np.einsum("p,pi,pj->ij", weights, uv, uv)
    spreads, directions = np.linalg.eigh(moments)
    if not spreads[0] > 1e-10 * spreads[1]:
        return None
    # The patch's axes are those of the PSF's curvature, and its unit is the σ that this implies.
    sigmas = directions / (math.tau * np.sqrt(spreads))
    form = _fit(lambda step: _patch(uv, weights, sigmas * step, threads), sigmas, _LOBE_LEVELS)
    # If the lobe is a ripple on a plateau, as in the EHT's, match the curvature at its peak.
    return beam_of(math.tau**2 * moments if form is None else form)


def fit_beam_to_image(psf: np.ndarray, geometry: ImageGeometry) -> Beam | None:
    """For a caller with no uv points. None if the main lobe is not closed within the image."""
    from scipy.ndimage import map_coordinates

    def resampled(step: float) -> np.ndarray:
        offsets, reach = (np.arange(_PATCH) - _PATCH // 2) * step, int(_PATCH * step)
        top, left = (max(0, n // 2 - reach) for n in psf.shape)
        middle = psf[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
        rows, columns = geometry.ny // 2 - top + offsets, geometry.nx // 2 - left + offsets
        return map_coordinates(middle, np.meshgrid(rows, columns, indexing="ij"), mode="nearest")

    form = _fit(resampled, np.diag([geometry.dl, geometry.dm]), _LOBE_LEVELS[:-1])
    return None if form is None else beam_of(form)


def _fit(
    patch_for: Callable[[float], np.ndarray], axes: np.ndarray, levels: Sequence[float]
) -> np.ndarray | None:
    """The matrix Q of exp(−xᵀQx/2), for x = (l, m).

    `patch_for(step)` is the PSF on a grid whose steps are the columns of `step * axes`. A few
    long baselines can make the lobe far wider than it seems, so the patch grows until it fits.
    """
    patch_for = cache(patch_for)
    for level, step in product(levels, (0.2, 0.6, 1.8, 5.4)):
        if (form := _fit_lobe(patch_for(step), level)) is not None:
            to_pixels = np.linalg.inv(axes * step)
            return np.asarray(to_pixels.T @ form @ to_pixels)
    return None


def _patch(
    uv: np.ndarray, weights: np.ndarray, pixel_axes: np.ndarray, threads: int | None
) -> np.ndarray:
    # With w = 0 the sum depends only on u·l and v·m, so any small nominal pixel will do.
    nominal = 1e-6
    uvw = np.einsum("pi,ij->pj", uv, np.hstack([pixel_axes / nominal, np.zeros((2, 1))]))
    geometry = ImageGeometry(nx=_PATCH, ny=_PATCH, dl=nominal, dm=nominal)
    return dirty(uvw, None, weights.astype(np.complex64), geometry, epsilon=1e-3, threads=threads)


def _fit_lobe(patch: np.ndarray, level: float) -> np.ndarray | None:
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
    major, minor = FWHM_PER_SIGMA / np.sqrt(curvatures)
    angle = math.atan2(axes[0, 0], axes[1, 0])
    return Beam(float(major), float(minor), (angle + math.pi / 2) % math.pi - math.pi / 2)
