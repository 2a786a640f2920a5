"""The shapes of multiscale CLEAN's components (Offringa & Smirnov 2017)."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsrs._files.dataset import piece_slices
from wsrs._imaging.beam import FWHM_PER_SIGMA
from wsrs._settings.methods import SIGMA_PER_SCALE, CleanSettings

#: The first extended scale, in widths of the beam.
_FIRST_SCALE = 4
#: A component is this many steps of its lattice wide, at least. Its kernel's transform has then
#: all but vanished at the lattice's Nyquist frequency.
_STEPS_ACROSS = 6


@dataclass(frozen=True)
class Scale:
    #: In pixels; 0 is a point.
    width: float
    #: Multiplies the peak of the smoothed residual when a scale is chosen.
    bias: float = 1.0
    is_gaussian: bool = False

    @property
    def step(self) -> int:
        """Its components lie on every so many pixels."""
        return 1 << int(math.log2(max(1, self.width / _STEPS_ACROSS)))

    @property
    def fwhm(self) -> float:
        """Of the Gaussian that a source list gives for it, in pixels."""
        return FWHM_PER_SIGMA * SIGMA_PER_SCALE * self.width

    @cached_property
    def kernel(self) -> np.ndarray:
        """A square of odd side, which sums to 1."""
        if not self.width:
            return np.ones((1, 1))
        sigma = SIGMA_PER_SCALE * self.width
        reach = math.ceil(5 * sigma if self.is_gaussian else self.width / 2)
        # A wide one can be larger than the image.
        kernel = np.empty((2 * reach + 1,) * 2, np.float64 if reach < 128 else np.float32)
        for rows in piece_slices(*kernel.shape):
            radius = np.hypot(*np.ogrid[rows.start - reach : rows.stop - reach, -reach : reach + 1])
            if self.is_gaussian:
                kernel[rows] = np.exp(-0.5 * (radius / sigma) ** 2)
            else:
                hann = 1 + np.cos(np.pi * np.minimum(radius / (reach + 1), 1))
                kernel[rows] = hann * np.maximum(1 - (radius / self.width) ** 2, 0)
        kernel /= kernel.sum(dtype=np.float64)
        return kernel


def choose_scales(
    settings: CleanSettings, shape: tuple[int, ...], beam_width: float
) -> list[Scale]:
    """In rising order, for an image of this shape and a beam of so many pixels."""
    if not settings.multiscale:
        return [Scale(0)]
    if settings.multiscale_scales is None:
        doubled = _FIRST_SCALE * beam_width * 2.0 ** np.arange(32)
        widths = [0.0, *doubled[doubled <= min(shape) / 2].tolist()]
        widths = widths[: settings.multiscale_max_scales]
    else:
        widths = sorted(set(map(float, settings.multiscale_scales)))
        if wide := [f"{width:g}" for width in widths if width > min(shape)]:
            problem = f"the scales {', '.join(wide)} are wider than the image, and are left out"
            warnings.warn(problem, stacklevel=1)
            widths = widths[: -len(wide)] or [0.0]
    first, bias = min(filter(None, widths), default=1), settings.multiscale_bias
    is_gaussian = settings.has_gaussians
    return [
        Scale(width, bias ** -math.log2(2 * width / first), is_gaussian) if width else Scale(0)
        for width in widths
    ]
