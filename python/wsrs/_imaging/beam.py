"""Fits a Gaussian to the main lobe of the point spread function.

The lobe is imaged on a small patch with pixels of its own, so the fit neither depends on the
user's pixels nor needs the full PSF. So near the centre, neighbouring channels act as one.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from wsrs import ImageGeometry, Plan
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.fits_image import Beam
from wsrs._imaging.blocks import Block

#: The fit uses the pixels above this share of the peak that are joined to it. The higher levels
#: are for arrays whose short baselines put the lobe on a plateau.
_LOBE_LEVELS = (0.35, 0.6, 0.8, 0.95)
#: Merging channels over this fractional bandwidth changes the widths by under 0.1%.
_MERGED_BANDWIDTH = 0.1
_PATCH = 64
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class Spacings(NamedTuple):
    """What the beam depends on: a block without its visibilities, and with few channels."""

    #: (rows, 2) in metres, as seen from the image's centre.
    uv: np.ndarray
    freq: np.ndarray
    weights: np.ndarray


def condense(block: Block, pol: int, geometry: ImageGeometry) -> Spacings:
    groups = (np.log(block.freq / block.freq.min()) / _MERGED_BANDWIDTH).astype(int)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    weights = block.weights[pol]
    with np.errstate(over="ignore", invalid="ignore"):
        merged = np.add.reduceat(weights, starts, axis=1)
        # The tiny addition leaves a wholly flagged group at its plain mean.
        totals = np.einsum("rc->c", weights).astype(np.float64) + 1e-300
        freq = np.add.reduceat(totals * block.freq, starts) / np.add.reduceat(totals, starts)
    # Off the phase centre, n changes with l and m, so w adds to the fringe rates.
    n0 = math.sqrt(1 - geometry.l0**2 - geometry.m0**2)
    uv = block.uvw[:, :2] - block.uvw[:, 2:] * [geometry.l0 / n0, geometry.m0 / n0]
    live = merged.any(axis=1)
    return Spacings(uv[live], freq, merged[live])


def fit_beam(spacings: Sequence[Spacings], threads: int | None = None) -> Beam | None:
    """None if the PSF has no closed main lobe, as with one baseline."""
    spacings = [part for part in spacings if len(part.uv)]
    total = sum(float(part.weights.sum(dtype=np.float64)) for part in spacings)
    if not 0 < total < math.inf:
        return None
    moments = np.zeros((2, 2))
    for uv, freq, weights in spacings:
        moments += (uv.T * (weights @ (freq / SPEED_OF_LIGHT) ** 2)) @ uv / total
    spreads, directions = np.linalg.eigh(moments)
    if not spreads[0] > 1e-10 * spreads[1]:
        return None
    # The patch's axes are those of the PSF's curvature, and its unit is the σ that this implies.
    # A few long baselines can make the real lobe far wider, so the patch grows until it fits.
    sigmas = directions / (math.tau * np.sqrt(spreads))
    patch = cache(lambda step: _patch(spacings, sigmas * step, total, threads))
    for level, step in product(_LOBE_LEVELS, (0.2, 0.6, 1.8, 5.4)):
        form = fit_lobe(patch(step), level)
        if form is not None:
            to_pixels = np.linalg.inv(sigmas * step)
            return beam_of(to_pixels.T @ form @ to_pixels)
    return None


def _patch(
    spacings: Sequence[Spacings], pixel_axes: np.ndarray, total: float, threads: int | None
) -> np.ndarray:
    """The PSF on a grid whose steps in (l, m) are the columns of `pixel_axes`."""
    # With w = 0 the sum depends only on u·l and v·m, so any small nominal pixel will do.
    nominal = 1e-6
    to_uvw = np.hstack([pixel_axes / nominal, np.zeros((2, 1))])
    plan = Plan.from_blocks(
        [(part.uv @ to_uvw, part.freq) for part in spacings],
        ImageGeometry(nx=_PATCH, ny=_PATCH, dl=nominal, dm=nominal),
        epsilon=1e-3,
        dtype=np.complex64,
        threads=threads,
    )
    shares = [(part.weights / np.float64(total)).astype(np.complex64) for part in spacings]
    return np.asarray(plan.dirty(shares))


def fit_lobe(patch: np.ndarray, level: float = _LOBE_LEVELS[0]) -> np.ndarray | None:
    """The matrix Q of exp(−xᵀQx/2) about the central pixel, or None if the lobe meets an edge."""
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
