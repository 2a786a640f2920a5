"""The restored image: the model seen through a Gaussian beam, plus the residual."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from wsrs import ImageGeometry, Plan
from wsrs._files.dataset import piece_slices
from wsrs._files.sky import Beam
from wsrs._imaging.beam import (
    FWHM_PER_SIGMA,
    Rows,
    Spacings,
    fit_beam,
    with_rows,
)
from wsrs.reconstruct._equations import Pixels, effective_weights

_REACH = 7  # in σ, where the beam is down to 2e-11
#: The cost of adding one component's patch by itself, beside its pixels, and that of convolving
#: one pixel by transforms. Both are in pixels added.
_PATCH_COST, _TRANSFORM_COST = 5000, 50


def beam_for(plan: Plan, vis: Any, weights: Any) -> Beam:
    """The fit to the main lobe, for arguments that `equations_of` has accepted."""
    spacings = with_rows(Spacings(), _rows(plan, vis, weights), plan.geometry)
    return fit_beam(spacings, plan.geometry, plan._request.threads)


def _rows(plan: Plan, vis: Any, weights: Any) -> Iterator[Rows]:
    if not plan._listed:
        vis, weights = [vis], [weights]
    weights = [None] * len(vis) if weights is None else weights
    blocks = zip(plan._blocks, plan._coordinates(), vis, weights, strict=True)
    for block, (uvw, freq, flags, _), values, given in blocks:
        kept = np.ones(block.shape, np.finfo(plan.dtype).dtype)
        if flags is not None:
            kept[flags.reshape(block.shape) != 0] = 0
        if kept.size:
            used = effective_weights(kept, values, given)
            yield uvw.reshape(-1, 3), freq, used.reshape(-1, len(freq))


def restore(model: Pixels, residual: Pixels, beam: Beam, geometry: ImageGeometry) -> Pixels:
    """In Jy/beam: the beam's peak is 1, so a point source's peak is its flux."""
    image, places = residual.copy(), np.flatnonzero(model != 0)
    patch = beam_patch(beam, geometry, (geometry.ny - 1, geometry.nx - 1), image.dtype)
    add_blurred(image, places, model.flat[places], patch)
    return image


def beam_patch(
    beam: Beam, geometry: ImageGeometry, most: tuple[int, int], dtype: np.dtype
) -> Pixels:
    """The beam about the middle pixel, out to `most` rows and columns on each side at most."""
    reach = beam_reach(beam)
    up = min(math.ceil(reach / abs(geometry.dm)), most[0])
    across = min(math.ceil(reach / abs(geometry.dl)), most[1])
    l, patch = (
        np.arange(-across, across + 1) * geometry.dl,
        np.empty((2 * up + 1, 2 * across + 1), dtype),
    )
    sin, cos = math.sin(beam.angle), math.cos(beam.angle)
    for rows in piece_slices(*patch.shape):
        m = (np.arange(rows.start, rows.stop)[:, None] - up) * geometry.dm
        radius2 = ((l * sin + m * cos) / beam.major) ** 2 + ((l * cos - m * sin) / beam.minor) ** 2
        patch[rows] = np.exp(-0.5 * FWHM_PER_SIGMA**2 * radius2)
    return patch


def beam_reach(beam: Beam) -> float:
    return _REACH * beam.major / FWHM_PER_SIGMA


def add_blurred(image: Pixels, places: np.ndarray, fluxes: np.ndarray, patch: Pixels) -> None:
    """Convolves components one by one or by transforms, whichever is quicker.

    `places` are rising indices into the flat `image`. The patch has odd sides.
    """
    patch = patch.astype(image.dtype, copy=False)
    if patch.size == 1:
        image.flat[places] += fluxes * patch.item()
    elif len(places) * (patch.size + _PATCH_COST) < _TRANSFORM_COST * image.size:
        _add_patches(image, places, fluxes, patch)
    else:
        _add_by_transforms(image, places, fluxes, patch)


def _add_patches(image: Pixels, places: np.ndarray, fluxes: np.ndarray, patch: Pixels) -> None:
    (ny, nx), (height, width) = image.shape, patch.shape
    for place, flux in zip(places.tolist(), fluxes.tolist(), strict=True):
        top, left = place // nx - height // 2, place % nx - width // 2
        inside = patch[max(0, -top) : ny - top, max(0, -left) : nx - left]
        image[max(0, top) : top + height, max(0, left) : left + width] += flux * inside


def _add_by_transforms(
    image: Pixels, places: np.ndarray, fluxes: np.ndarray, patch: Pixels
) -> None:
    """In strips, so that only the rows' transforms are held."""
    from scipy import fft

    (ny, nx), up, across = image.shape, patch.shape[0] // 2, patch.shape[1] // 2
    # What wraps round lands in the margin that is cut off.
    height = fft.next_fast_len(max(ny + up + 1, len(patch)))
    width = fft.next_fast_len(max(nx + across + 1, patch.shape[1]), real=True)
    lines = np.empty((ny, width // 2 + 1), np.result_type(image, np.complex64))
    for rows in piece_slices(ny, width):
        own = slice(*np.searchsorted(places, [rows.start * nx, rows.stop * nx]))
        points = np.zeros_like(image[rows])
        points.flat[places[own] - rows.start * nx] = fluxes[own]
        lines[rows] = fft.rfft(points, width)
    of_patch = np.empty((len(patch), width // 2 + 1), lines.dtype)
    for rows in piece_slices(len(patch), width):
        of_patch[rows] = fft.rfft(patch[rows], width)
    for columns in piece_slices(width // 2 + 1, height):
        ours, its = (fft.fft(each[:, columns], height, axis=0) for each in (lines, of_patch))
        lines[:, columns] = fft.ifft(ours * its, axis=0)[up : up + ny]
    for rows in piece_slices(ny, width):
        image[rows] += fft.irfft(lines[rows], width)[:, across : across + nx]
