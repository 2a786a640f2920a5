"""The Gaussian of height 1 that best fits the PSF's pixels within a box."""

import math

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.sky import Beam
from wsrs._imaging.beam import FWHM_PER_SIGMA, AssumedBeam, beam_of, one_pixel_beam, rounded
from wsrs._settings.imaging import Settings

_MOST_STEPS, _MOST_BOXES = 100, 5
#: A larger box is sampled more coarsely.
_MOST_PIXELS_ACROSS = 256
#: A lobe is a fan if it is so many times as long as wide, and under-sampled on fewer pixels.
_FAN, _FEWEST_PIXELS = 3, 2
#: The two fits to a well-behaved PSF differ by less than this fraction.
_ALIKE = 0.1


def nominal_beam(longest: float, settings: Settings) -> float:
    """In radians: a fringe of the `longest` baseline, in wavelengths, or the taper if wider."""
    return max(settings.taper or 0, 1 / longest if longest else 0)


def boxed_beam(
    psf: np.ndarray | None,
    lobe: Beam | None,
    geometry: ImageGeometry,
    longest: float,
    settings: Settings,
) -> Beam | None:
    """The fit in a box, or where that cannot be trusted `lobe`, the fit to the main lobe alone."""
    rules, pixel = settings.rules, abs(geometry.dm)
    fringe = nominal_beam(longest, settings)
    if not rules.beam_box:
        return Beam(fringe, fringe, 0.0) if fringe else one_pixel_beam(geometry)
    if psf is None:
        return None
    boxed = _fit_in_box(psf, geometry, fringe or pixel, rules.beam_box, bool(rules.round_beam_fit))
    if lobe is None:
        return boxed or one_pixel_beam(geometry)
    if rules.round_beam_fit:
        return boxed if boxed and not isinstance(lobe, AssumedBeam) else rounded(lobe)
    if boxed is None or isinstance(lobe, AssumedBeam):
        return lobe
    # A fan's box is full of sidelobes, or too short for it; and coarse pixels miss a lobe's sides.
    is_fan = any(beam.major > _FAN * beam.minor for beam in (boxed, lobe))
    is_doubtful = is_fan or lobe.minor < _FEWEST_PIXELS * pixel
    return lobe if is_doubtful and not _are_alike(boxed, lobe) else boxed


def _are_alike(first: Beam, second: Beam) -> bool:
    """Whether their widths agree in every direction."""

    def axes(beam: Beam) -> np.ndarray:
        sin, cos = math.sin(beam.angle), math.cos(beam.angle)
        return np.array([[sin, cos], [cos, -sin]]) * [beam.major, beam.minor]

    ratios = np.linalg.svd(np.linalg.solve(axes(first), axes(second)), compute_uv=False)
    return bool(np.abs(ratios - 1).max() < _ALIKE)


def _fit_in_box(
    psf: np.ndarray, geometry: ImageGeometry, fringe: float, size: float, is_round: bool
) -> Beam | None:
    pixel = abs(geometry.dm)
    beam, width = None, float(fringe / pixel)
    for _ in range(_MOST_BOXES):
        half = max(1, math.ceil(min(size * width, 2 * max(psf.shape)) / 2))
        form = _fit(psf, half, max(1.0, width), is_round)
        if (fitted := beam_of(form, np.diag([geometry.dl, geometry.dm]))) is None:
            break
        beam = fitted._replace(angle=0.0 if is_round else fitted.angle % math.pi)
        width = beam.major / pixel
        if 0.8 * size * width <= 2 * half or 2 * half >= max(psf.shape):
            break
    return beam


def _fit(psf: np.ndarray, half: int, width: float, is_circular: bool) -> np.ndarray:
    """The matrix Q of exp(−xᵀQx/2) for x in pixels, by Levenberg–Marquardt from a round guess.

    Importing SciPy's would take longer than the rest of a small image's work.
    """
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
