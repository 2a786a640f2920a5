"""The smallest beam that holds some others, and the kernel that smooths one beam into another.

A beam is a covariance matrix here, and one holds another if their difference is one too.
"""

import math
from collections.abc import Sequence

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.sky import Beam
from wsrs._imaging.beam import FWHM_PER_SIGMA, beam_of

#: Covariances that differ by less than this fraction count as equal.
_SAME = 1e-7
#: On the widths, so that other programs can deconvolve beams that were stored in single precision.
_MARGIN = 1 + 1e-6
#: Each takes 23% off the area in which the answer lies, so these reach the rounding error.
_CUTS = 300
#: A kernel is whole out to so many σ, and then fades over so many pixels.
_REACH, _FADE = 5, 32


def smallest_holding(beams: Sequence[Beam]) -> Beam:
    """By area.

    radio-beam's `common_beam` samples the ellipses' edges and then enlarges its answer until it
    holds them. With its import that takes over a second, and this takes milliseconds.
    """
    largest, own = max(beams, key=lambda beam: beam.major * beam.minor), _covariances(beams)
    if np.linalg.eigvalsh((1 + _SAME) * _covariances([largest]) - own).min() >= 0:
        return largest
    # Write each inverse as [[s + x, y], [y, s − x]], with q = (x, y). The beam (s, q) holds them
    # all if s ≤ min(sᵢ − |q − qᵢ|), and the root of its determinant s² − |q|² is concave. So the
    # ellipsoid method, which needs no smooth gradient, finds the best q.
    (xx, xy), (_, yy) = np.linalg.inv(own).transpose(1, 2, 0)
    means, points = (xx + yy) / 2, np.column_stack([(xx - yy) / 2, xy])
    q, axes, tried = np.zeros(2), means.min() * np.eye(2), []
    for _ in range(_CUTS):
        distances = np.hypot(*(points - q).T)
        nearest = np.argmin(means - distances)
        s, size = means[nearest] - distances[nearest], math.hypot(*q)
        tried.append(((s - size) * abs(s + size), s, *q))
        uphill = ((points[nearest] - q) / (distances[nearest] or 1) - q / max(s, size)) @ axes
        if not uphill.any():
            break
        uphill /= math.hypot(*uphill)
        q = q + axes @ uphill / 3
        axes = (axes + (3**-0.5 - 1) * np.outer(axes @ uphill, uphill)) * 2 / 3**0.5
    _, s, x, y = max(tried)
    found = beam_of(np.array([[s + x, y], [y, s - x]]) / _MARGIN**2, np.eye(2))
    assert found is not None
    return found


def kernel_widths(beams: Sequence[Beam], target: Beam, geometry: ImageGeometry) -> np.ndarray:
    """(beams, 2): the full widths at half maximum of `smoothing_patch`, in rows and columns."""
    variances = _kernels(beams, target, geometry)[:, [1, 0], [1, 0]]
    return np.asarray(FWHM_PER_SIGMA * np.sqrt(np.maximum(variances, 0)))


def patch_reach(widths: np.ndarray) -> list[int]:
    """From the middle of a patch with those rows and columns to its edges."""
    return [math.ceil(_REACH * width / FWHM_PER_SIGMA) + _FADE for width in widths]


def smoothing_patch(beam: Beam, target: Beam, geometry: ImageGeometry) -> np.ndarray:
    """Convolution with it turns Jy per `beam` into Jy per `target`. Its sides are odd.

    Most kernels are narrower than a pixel, so that samples of them would be wrong. This is the
    transform of the Gaussian transfer function. Its tails, which come from that function's kink at
    the Nyquist frequency, fade smoothly, so that lower frequencies do not feel their end.
    """
    (xx, xy), (_, yy) = _kernels([beam], target, geometry)[0]
    up, across = patch_reach(kernel_widths([beam], target, geometry)[0])
    shape = 2 * up + 1, 2 * across + 1
    v, u = math.tau * np.fft.fftfreq(shape[0])[:, None], math.tau * np.fft.rfftfreq(shape[1])
    transfer = np.exp(-0.5 * (xx * u * u + 2 * xy * u * v + yy * v * v))
    patch = np.fft.fftshift(np.fft.irfft2(transfer, shape))
    rising = [math.erfc(x) / 2 for x in np.linspace(3, -3, _FADE)]
    for lines in patch, patch[::-1], patch.T, patch.T[::-1]:
        lines[:_FADE] *= np.array(rising)[:, None]
    patch *= target.major * target.minor / (beam.major * beam.minor)
    return patch


def _kernels(beams: Sequence[Beam], target: Beam, geometry: ImageGeometry) -> np.ndarray:
    """Their covariances, in columns and rows."""
    steps = geometry.dl, geometry.dm
    return np.asarray((_covariances([target]) - _covariances(beams)) / np.outer(steps, steps))


def _covariances(beams: Sequence[Beam]) -> np.ndarray:
    """(beams, 2, 2), in l and m."""
    major, minor, angle = np.transpose(beams)
    sin, cos = np.sin(angle), np.cos(angle)
    axes = np.array([[major * sin, major * cos], [minor * cos, -minor * sin]]) / FWHM_PER_SIGMA
    return np.asarray(np.einsum("aib,ajb->bij", axes, axes))
