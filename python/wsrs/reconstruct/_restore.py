"""The restored image: the model seen through a Gaussian beam, plus the residual."""

import math

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import Beam
from wsrs._imaging.beam import FWHM_PER_SIGMA
from wsrs.reconstruct._equations import Image

_REACH = 7  # in σ, where the beam is down to 2e-11


def restore(model: Image, residual: Image, beam: Beam, geometry: ImageGeometry) -> Image:
    """In Jy/beam: the beam's peak is 1, so a point source's peak is its flux."""
    from scipy import fft

    reach = _REACH * beam.major / FWHM_PER_SIGMA
    up = min(math.ceil(reach / abs(geometry.dm)), geometry.ny - 1)
    across = min(math.ceil(reach / abs(geometry.dl)), geometry.nx - 1)
    m = np.arange(-up, up + 1)[:, None] * geometry.dm
    l = np.arange(-across, across + 1) * geometry.dl
    sin, cos = math.sin(beam.angle), math.cos(beam.angle)
    radius2 = ((l * sin + m * cos) / beam.major) ** 2 + ((l * cos - m * sin) / beam.minor) ** 2
    kernel = np.exp(-0.5 * FWHM_PER_SIGMA**2 * radius2).astype(model.dtype)

    # What wraps round lands in the margin that is cut off.
    sides = geometry.ny + up + 1, geometry.nx + across + 1
    shape = [
        fft.next_fast_len(max(n, k), real=True) for n, k in zip(sides, kernel.shape, strict=True)
    ]
    spectrum = fft.rfft2(model, shape)
    spectrum *= fft.rfft2(kernel, shape)
    blurred = fft.irfft2(spectrum, shape)[up : up + geometry.ny, across : across + geometry.nx]
    return blurred + residual
