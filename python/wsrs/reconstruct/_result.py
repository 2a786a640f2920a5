"""What a reconstruction returns."""

import math
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import Beam, beyond_horizon
from wsrs._imaging.beam import announced, one_pixel_beam
from wsrs.reconstruct._components import Components
from wsrs.reconstruct._equations import Image, Place
from wsrs.reconstruct._restore import restore


@dataclass(frozen=True, kw_only=True, eq=False)
class Cycle:
    """How a method stands with some joined planes."""

    number: int
    models: Mapping[Place, Image]
    residuals: Mapping[Place, Image]
    #: These two are CLEAN's.
    components: Components | None = None
    iterations: int = 0
    converged: bool
    #: Why the work ended, or "unfinished".
    message: str
    summary: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    #: In Jy/pixel.
    model: Image = field(repr=False)
    #: The dirty image of what the model leaves unexplained, in Jy/beam.
    residual: Image = field(repr=False)
    #: In Jy/beam.
    dirty: Image = field(repr=False)
    #: The dirty image of 1 Jy in the middle pixel.
    psf: Image = field(repr=False)
    cycles: int
    #: Whether the target was reached.
    converged: bool
    #: Why the work ended, or "unfinished".
    message: str
    _geometry: ImageGeometry = field(repr=False)
    _beam: Beam | None = field(repr=False)

    @cached_property
    def beam(self) -> Beam:
        """The Gaussian that fits the PSF's main lobe: major, minor and angle, in radians.

        The widths are full widths at half maximum, and the angle is from north through east.
        If no Gaussian fits, a warning says what stands in.
        """
        return announced(self._beam or one_pixel_beam(self._geometry))

    def restored(self, beam: tuple[float, float, float] | None = None) -> Image:
        """The model convolved with `beam`, by default the fitted one, plus the residual."""
        chosen = self.beam if beam is None else Beam(*beam)
        if not (0 < chosen.minor <= chosen.major < math.inf and math.isfinite(chosen.angle)):
            raise ValueError(
                f"beam is {tuple(chosen)}; give (major, minor, angle) with major ≥ minor > 0"
            )
        image = restore(self.model, self.residual, chosen, self._geometry)
        if (outside := beyond_horizon(self._geometry)) is not None:
            image[outside] = 0
        return image


@dataclass(frozen=True, kw_only=True, eq=False)
class CleanResult(Result):
    """What `clean` returns."""

    #: Minor iterations, over all cycles.
    iterations: int
    #: The threshold in force at the end, in Jy/beam.
    threshold: float


@dataclass(frozen=True, kw_only=True, eq=False)
class MaximumEntropyResult(Result):
    """What `maximum_entropy` returns."""

    #: χ² over the number of data. It is 1 by construction if the noise is estimated.
    reduced_chi_squared: float
    #: Of a real or an imaginary part, in Jy.
    noise: float
    noise_is_estimated: bool

    def _summary(self) -> str:
        peak, flux = np.abs(self.residual).max(), self.model.sum(dtype=np.float64)
        text = f"residual peak {peak:.4g} Jy/beam, model {flux:.5g} Jy"
        if self.noise_is_estimated:
            return f"{text}, misfit as for noise of {self.noise:.5g} Jy"
        return f"{text}, chi-squared per datum {self.reduced_chi_squared:.5g}"


R = TypeVar("R", bound=Result)


def last_cycle(cycles: Generator[R, None, None], on_cycle: Callable[[R], object] | None) -> R:
    with closing(cycles):
        for result in cycles:
            if on_cycle is not None:
                on_cycle(result)
    return result
