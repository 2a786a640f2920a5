"""The restored image: the model seen through a Gaussian beam, plus the residual."""

import math
from itertools import product

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import Beam
from wsrs._imaging.beam import beam_of, fit_lobe
from wsrs.reconstruct._equations import Image

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH = 7  # in σ, where the beam is down to 2e-11
_PATCH = 64


def beam_of_psf(psf: Image, geometry: ImageGeometry) -> Beam | None:
    """None if the main lobe is not closed within the image."""
    from scipy.ndimage import map_coordinates

    # The lobe is resampled on a patch, whose pixels grow until it fits.
    for level, step in product((0.35, 0.6, 0.8), (0.2, 0.6, 1.8, 5.4)):
        offsets = (np.arange(_PATCH) - _PATCH // 2) * step
        reach = int(_PATCH * step)
        top, left = (max(0, n // 2 - reach) for n in psf.shape)
        middle = psf[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
        rows, columns = geometry.ny // 2 - top + offsets, geometry.nx // 2 - left + offsets
        patch = map_coordinates(middle, np.meshgrid(rows, columns, indexing="ij"), mode="nearest")
        if (form := fit_lobe(patch, level)) is not None:
            pixel = step * np.array([geometry.dl, geometry.dm])
            return beam_of(form / np.outer(pixel, pixel))
    return None


def restore(model: Image, residual: Image, beam: Beam, geometry: ImageGeometry) -> Image:
    """In Jy/beam: the beam's peak is 1, so a point source's peak is its flux."""
    from scipy import fft

    reach = _REACH * beam.major / _FWHM_PER_SIGMA
    up = min(math.ceil(reach / abs(geometry.dm)), geometry.ny - 1)
    across = min(math.ceil(reach / abs(geometry.dl)), geometry.nx - 1)
    m = np.arange(-up, up + 1)[:, None] * geometry.dm
    l = np.arange(-across, across + 1) * geometry.dl
    sin, cos = math.sin(beam.angle), math.cos(beam.angle)
    radius2 = ((l * sin + m * cos) / beam.major) ** 2 + ((l * cos - m * sin) / beam.minor) ** 2
    kernel = np.exp(-0.5 * _FWHM_PER_SIGMA**2 * radius2).astype(model.dtype)

    # What wraps round lands in the margin that is cut off.
    sides = geometry.ny + up + 1, geometry.nx + across + 1
    shape = [
        fft.next_fast_len(max(n, k), real=True) for n, k in zip(sides, kernel.shape, strict=True)
    ]
    spectrum = fft.rfft2(model, shape)
    spectrum *= fft.rfft2(kernel, shape)
    blurred = fft.irfft2(spectrum, shape)[up : up + geometry.ny, across : across + geometry.nx]
    return blurred + residual
