"""What a reconstruction returns."""

import math
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeVar

from wsrs import ImageGeometry
from wsrs._files.sky import Beam
from wsrs._imaging.beam import announced, one_pixel_beam
from wsrs._operator.geometry import beyond_horizon
from wsrs.reconstruct._clean.components import Components
from wsrs.reconstruct._equations import NormalEquations, Pixels, Place
from wsrs.reconstruct._restore import restore


@dataclass(frozen=True, eq=False)
class Cycle:
    """How a method stands with some joined planes."""

    number: int
    #: CLEAN draws a model each time that it is looked up.
    models: Mapping[Place, Pixels]
    residuals: Mapping[Place, Pixels]
    converged: bool
    #: Why the work ended, or "unfinished"; and a line for the log.
    message: str
    summary: str
    #: All that the method needs in order to go on from here.
    state: Any
    #: These two are CLEAN's.
    components: Components | None = None
    iterations: int = 0
    #: Whether it ended with a worse fit than it began with, and CLEAN's threshold.
    has_failed: bool = False
    threshold: float = 0.0
    #: Maximum entropy's: the noise in Jy, and χ² for each datum.
    noise: float = 0.0
    chi_squared: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    #: In Jy/pixel.
    model: Pixels = field(repr=False)
    #: The dirty image of what the model leaves unexplained, in Jy/beam.
    residual: Pixels = field(repr=False)
    #: In Jy/beam.
    dirty: Pixels = field(repr=False)
    #: The dirty image of 1 Jy in the middle pixel.
    psf: Pixels = field(repr=False)
    cycles: int
    #: Whether the target was reached.
    converged: bool
    #: Why the work ended, or "unfinished".
    message: str
    _geometry: ImageGeometry = field(repr=False)
    _beam: Beam | None = field(repr=False)
    _threads: int | None = field(default=None, repr=False)

    @classmethod
    def _of(cls, cycle: Cycle, plane: NormalEquations, beam: Beam, **own: Any) -> Self:
        return cls(
            model=cycle.models[0, 0],
            residual=cycle.residuals[0, 0],
            dirty=plane.dirty,
            psf=plane.psf,
            cycles=cycle.number,
            converged=cycle.converged,
            message=cycle.message,
            _geometry=plane.geometry,
            _beam=beam,
            **own,
        )

    @cached_property
    def beam(self) -> Beam:
        """The Gaussian that fits the PSF's main lobe: major, minor and angle, in radians.

        The widths are full widths at half maximum, and the angle is from north through east.
        If no Gaussian fits, a warning says what stands in.
        """
        return announced(self._beam or one_pixel_beam(self._geometry))

    def restored(self, beam: tuple[float, float, float] | None = None) -> Pixels:
        """The model convolved with `beam`, by default the fitted one, plus the residual."""
        chosen = self.beam if beam is None else Beam(*beam)
        if not (0 < chosen.minor <= chosen.major < math.inf and math.isfinite(chosen.angle)):
            raise ValueError(
                f"beam is {tuple(chosen)}; give (major, minor, angle) with major ≥ minor > 0"
            )
        image = restore(self.model, self.residual, chosen, self._geometry, self._threads)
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


R = TypeVar("R", bound=Result)


def last_cycle(
    cycles: Generator[Cycle, None, None],
    result_of: Callable[[Cycle], R],
    on_cycle: Callable[[R], object] | None,
) -> R:
    with closing(cycles):
        for cycle in cycles:
            if on_cycle is not None:
                on_cycle(result := result_of(cycle))
    return result_of(cycle) if on_cycle is None else result
