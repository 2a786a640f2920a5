"""WSClean's beam: the Gaussian of height 1 that best fits the PSF's pixels within a box."""

import math

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import Beam
from wsrs._imaging.beam import FWHM_PER_SIGMA, beam_of
from wsrs._imaging.options import Options

_MOST_STEPS, _MOST_BOXES = 100, 5
#: A larger box is sampled more coarsely.
_MOST_PIXELS_ACROSS = 256


def nominal_beam(longest: float, options: Options) -> float:
    """In radians: a fringe of the `longest` baseline, in wavelengths, or the taper if wider."""
    return max(options.taper or 0, 1 / longest if longest else 0)


def fit_in_box(psf: np.ndarray, geometry: ImageGeometry, longest: float, options: Options) -> Beam:
    conventions, pixel = options.wsclean, abs(geometry.dm)
    assert conventions is not None
    fringe = nominal_beam(longest, options) or pixel
    beam, size = Beam(fringe, fringe, 0.0), conventions.beam_fitting_size
    for _ in range(_MOST_BOXES * bool(size)):
        half = max(1, math.ceil(math.ceil(size * beam.major / pixel) / 2))
        form = _fit(psf, half, max(1.0, beam.major / pixel), conventions.circular_beam)
        to_pixels = np.diag([1 / geometry.dl, 1 / geometry.dm])
        if (fitted := beam_of(to_pixels @ form @ to_pixels)) is None:
            break
        beam = fitted._replace(angle=0.0 if conventions.circular_beam else fitted.angle % math.pi)
        if 0.8 * size * beam.major / pixel <= 2 * half or 2 * half >= max(psf.shape):
            break
    return beam


def _fit(psf: np.ndarray, half: int, width: float, is_circular: bool) -> np.ndarray:
    """The matrix Q of exp(−xᵀQx/2) for x in pixels, by Levenberg–Marquardt from a round guess."""
    step = -(-2 * min(half, max(psf.shape) // 2 + 1) // _MOST_PIXELS_ACROSS)
    spans = [slice(max(0, n // 2 - half), min(n, n // 2 + half), step) for n in psf.shape]
    y, x = (grid.ravel() - n // 2 for grid, n in zip(np.mgrid[*spans], psf.shape, strict=True))
    values = psf[*spans].ravel().astype(np.float64)
    basis = -0.5 * np.array([x * x + y * y] if is_circular else [x * x, 2 * x * y, y * y])
    terms = (FWHM_PER_SIGMA / width) ** 2 * np.array([1.0] if is_circular else [1.0, 0.0, 1.0])

    def gaussian(terms: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(np.einsum("t,tp", terms, basis), 10))

    model, damping = gaussian(terms), 1e-3
    for _ in range(_MOST_STEPS):
        slopes = basis * model
        curvature = np.einsum("sp,tp", slopes, slopes)
        curvature += damping * np.diag(np.diag(curvature))
        change = np.linalg.lstsq(curvature, np.einsum("tp,p", slopes, values - model))[0]
        trial = gaussian(terms + change)
        if np.square(values - trial).sum() < np.square(values - model).sum():
            terms, model, damping = terms + change, trial, damping / 10
        else:
            damping *= 10
        if np.abs(change).max() < 1e-7 * np.abs(terms).max():
            break
    return np.eye(2) * terms if is_circular else terms[[[0, 1], [1, 2]]]
