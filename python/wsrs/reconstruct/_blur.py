"""Convolves components with a patch, one by one or by transforms, whichever is quicker."""

import numpy as np

from wsrs.reconstruct._equations import Image

#: The cost of adding one component's patch by itself, beside its pixels, and that of convolving
#: one pixel by transforms. Both are in pixels added.
_PATCH_COST, _TRANSFORM_COST = 5000, 50


def add_blurred(image: Image, places: np.ndarray, fluxes: np.ndarray, patch: Image) -> None:
    """`places` are distinct indices into the flat `image`. The patch has odd sides."""
    patch = patch.astype(image.dtype, copy=False)
    if patch.size == 1:
        image.flat[places] += fluxes * patch.item()
    elif len(places) * (patch.size + _PATCH_COST) < _TRANSFORM_COST * image.size:
        _add_patches(image, places, fluxes, patch)
    else:
        points = np.zeros_like(image)
        points.flat[places] = fluxes
        image += _convolve(points, patch)


def _add_patches(image: Image, places: np.ndarray, fluxes: np.ndarray, patch: Image) -> None:
    (ny, nx), (height, width) = image.shape, patch.shape
    for place, flux in zip(places.tolist(), fluxes.tolist(), strict=True):
        top, left = place // nx - height // 2, place % nx - width // 2
        inside = patch[max(0, -top) : ny - top, max(0, -left) : nx - left]
        image[max(0, top) : top + height, max(0, left) : left + width] += flux * inside


def _convolve(model: Image, patch: Image) -> Image:
    from scipy import fft

    (ny, nx), up, across = model.shape, patch.shape[0] // 2, patch.shape[1] // 2
    # What wraps round lands in the margin that is cut off.
    sides = ny + up + 1, nx + across + 1
    shape = [
        fft.next_fast_len(max(n, k), real=True) for n, k in zip(sides, patch.shape, strict=True)
    ]
    spectrum = fft.rfft2(model, shape)
    spectrum *= fft.rfft2(patch, shape)
    return fft.irfft2(spectrum, shape)[up : up + ny, across : across + nx]
