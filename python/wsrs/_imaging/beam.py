"""Fits a Gaussian to the main lobe of the point spread function.

The lobe is imaged on a small patch with pixels of its own, so the fit neither depends on the
user's pixels nor needs the full PSF. So near the centre, neighbouring channels act as one.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise, product

import numpy as np

from wsrs import ImageGeometry, dirty
from wsrs._data.samples import Samples
from wsrs._data.selection import PlaneKey
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.sky import Beam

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
#: The mean of u², in wavelengths, below which the lobe is wider than the sky.
_LEAST_SPREAD = (FWHM_PER_SIGMA / math.tau / math.pi) ** 2

#: uvw in metres, frequencies, and weights of shape (rows, channels).
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Spacings:
    """What the beam depends on: the weighted uv points, or a fair sample if there are many.

    It is a priority sample (Duffield, Lund & Thorup), so two can be merged by adding them.
    """

    #: (points, 2) in wavelengths, as seen from the image's centre.
    uv: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Random numbers from 0 to 1. Only points whose weight / draw is above `cutoff` are kept.
    draws: np.ndarray = field(default_factory=lambda: np.empty(0))
    cutoff: float = 0.0

    def __add__(self, other: "Spacings") -> "Spacings":
        return _merge([self, other])


def _merge(parts: Sequence[Spacings]) -> Spacings:
    uv = np.concatenate([part.uv for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    draws = np.concatenate([part.draws for part in parts])
    cutoff = max(part.cutoff for part in parts)
    if not cutoff and len(draws) > _MOST_POINTS >= len(distinct := np.unique(draws)):
        # A redundant array's repeats share a draw, so they are summed: a sample would hold few.
        totals = partial(np.bincount, np.searchsorted(distinct, draws))
        uv = np.column_stack([totals(weights * axis) / totals(weights) for axis in uv.T])
        return Spacings(uv, totals(weights), distinct)
    priorities = weights / draws
    if len(priorities) > _MOST_POINTS:
        cutoff = max(cutoff, float(np.partition(priorities, -_MOST_POINTS - 1)[-_MOST_POINTS - 1]))
    kept = np.flatnonzero(priorities > cutoff)
    return Spacings(uv.take(kept, axis=0), weights[kept], draws[kept], cutoff)


def with_samples(
    spacings: Spacings, batch: Iterable[Samples], key: PlaneKey, geometry: ImageGeometry
) -> Spacings:
    """`spacings`, and those of more samples."""
    own = (samples.only([key]) for samples in batch if key in samples.keys)
    return with_rows(spacings, ((each.uvw, each.freq, each.weights[0]) for each in own), geometry)


def with_rows(spacings: Spacings, blocks: Iterable[Rows], geometry: ImageGeometry) -> Spacings:
    parts, waiting = [spacings], 0
    for rows in blocks:
        parts.append(_condense(*rows, geometry, parts[0].cutoff))
        waiting += len(parts[-1].uv)
        if waiting > _MOST_POINTS:
            parts, waiting = [_merge(parts)], 0
    return _merge(parts)


@np.errstate(over="ignore", invalid="ignore")
def _condense(
    uvw: np.ndarray, freq: np.ndarray, weights: np.ndarray, geometry: ImageGeometry, cutoff: float
) -> Spacings:
    groups = (np.log(freq / freq.min()) / _MERGED_BANDWIDTH).astype(int)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    points, marks = [], uvw[:, 0] + math.e * uvw[:, 1]
    for first, stop in pairwise([*starts, None]):
        merged = np.einsum("rc->r", weights[:, first:stop]).astype(np.float64)
        draws = _pseudorandom(marks * freq[first])
        rows = np.flatnonzero(merged / draws > cutoff)
        mean = np.einsum("rc,c->r", weights[rows, first:stop], freq[first:stop]) / merged[rows]
        points.append((uvw[rows] * (mean / SPEED_OF_LIGHT)[:, None], merged[rows], draws[rows]))
    uvw, merged, draws = map(np.concatenate, zip(*points, strict=True))
    # Off the phase centre, n changes with l and m, so w adds to the fringe rates.
    n0 = math.sqrt(1 - geometry.l0**2 - geometry.m0**2)
    uv = uvw[:, :2] - uvw[:, 2:] * [geometry.l0 / n0, geometry.m0 / n0]
    return Spacings(uv, merged, draws, cutoff)


def _pseudorandom(values: np.ndarray) -> np.ndarray:
    """A hash of each double, above 0 and up to 1. Unlike a generator's numbers, these give the
    same beam however the rows are divided or ordered.
    """
    bits = values.view(np.uint64)
    for odd in 0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93:
        bits = (bits ^ (bits >> 32)) * np.uint64(odd)
    return ((bits >> 11) + 1.0) / 2.0**53


class AssumedBeam(Beam):
    """Stands in where no Gaussian fits. Whoever hands it to a user calls `announced`."""

    why = ""


def _assumed(beam: Beam, why: str) -> Beam:
    assumed = AssumedBeam(*beam)
    assumed.why = why
    return assumed


def announced(beam: Beam) -> Beam:
    """Warns if the beam is not a fit."""
    if isinstance(beam, AssumedBeam):
        warnings.warn(f"the PSF has no closed main lobe, so the beam {beam.why}", stacklevel=2)
    return Beam(*beam)


def rounded(beam: Beam) -> Beam:
    """The same area keeps the residual and the model on one scale of flux."""
    width = math.sqrt(beam.major * beam.minor)
    circle = Beam(width, width, 0.0)
    if isinstance(beam, AssumedBeam):
        return _assumed(circle, f"is round, with the area of one that {beam.why}")
    return circle


def one_pixel_beam(geometry: ImageGeometry) -> Beam:
    return _assumed(Beam(abs(geometry.dm), abs(geometry.dm), 0.0), "is one pixel wide")


def fit_beam(spacings: Spacings, geometry: ImageGeometry, threads: int | None = None) -> Beam:
    """`geometry` matters only if no Gaussian fits."""
    # A point below the cutoff was kept with the chance weight / cutoff, so it counts as the cutoff.
    uv, weights = spacings.uv, np.maximum(spacings.weights, spacings.cutoff)
    if not 0 < weights.sum() < math.inf:
        return one_pixel_beam(geometry)
    weights /= weights.sum()
    spreads, directions = np.linalg.eigh(np.einsum("p,pi,pj->ij", weights, uv, uv))
    if not spreads[1] > _LEAST_SPREAD:
        return one_pixel_beam(geometry)
    if spreads[0] > max(_LEAST_SPREAD, 1e-12 * spreads[1]):
        return _fit(uv, weights, spreads, directions, threads)
    # The points lie on a line, so the PSF is an endless ridge. Points to either side close it, so
    # that its width is fitted as any other's.
    spreads[0] += spreads[1] / 100
    aside = directions[:, 0] * math.sqrt(spreads[1] / 100)
    uv, weights = np.r_[uv + aside, uv - aside], np.r_[weights, weights] / 2
    ridge = _fit(uv, weights, spreads, directions, threads)
    diagonal = math.hypot(geometry.nx * geometry.dl, geometry.ny * geometry.dm)
    why = "has the width of the PSF's ridge, and the length of the image's diagonal"
    return _assumed(ridge._replace(major=max(diagonal, ridge.minor)), why)


def _fit(
    uv: np.ndarray,
    weights: np.ndarray,
    spreads: np.ndarray,
    directions: np.ndarray,
    threads: int | None,
) -> Beam:
    """`spreads` are the mean squares of `uv` along its principal `directions`."""
    # The patch's axes are those of the PSF's curvature, and its unit is the σ that this implies.
    # So a fan beam is about round on it.
    sigmas = directions / (math.tau * np.sqrt(spreads))
    patch_for = cache(lambda step: _patch(uv, weights, sigmas * step, threads))
    # A few long baselines can make the lobe far wider than it seems, so the patch grows.
    for level, step in product(_LOBE_LEVELS, (0.2, 0.6, 1.8, 5.4)):
        form = _fit_lobe(patch_for(step), level)
        if form is not None and (beam := beam_of(form, sigmas * step)):
            return beam
    curved = beam_of(np.eye(2), sigmas)
    assert curved is not None
    return _assumed(curved, "has the PSF's curvature at its peak")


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


def beam_of(form: np.ndarray, axes: np.ndarray) -> Beam | None:
    """Of exp(−xᵀQx/2), where x counts steps of the columns of `axes`. None if it is no peak."""
    curvatures, turn = np.linalg.eigh(form)
    if not curvatures[0] > 0:
        return None
    directions, (major, minor), _ = np.linalg.svd(axes @ turn / np.sqrt(curvatures))
    angle = (math.atan2(*directions[:, 0]) + math.pi / 2) % math.pi - math.pi / 2
    return Beam(FWHM_PER_SIGMA * float(major), FWHM_PER_SIGMA * float(minor), angle)
