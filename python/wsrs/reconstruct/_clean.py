"""CLEAN for arrays."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import fields
from typing import Any

from numpy.typing import ArrayLike

from wsrs import Plan
from wsrs._files.fits_image import Beam
from wsrs.reconstruct._clean_options import CleanOptions
from wsrs.reconstruct._equations import JoinedEquations, NormalEquations, equations_of
from wsrs.reconstruct._major_cycles import clean_cycles
from wsrs.reconstruct._restore import beam_for
from wsrs.reconstruct._result import CleanResult, last_cycle


def clean(
    plan: Plan,
    vis: Any,
    *,
    weights: Any = None,
    gain: float = 0.1,
    major_gain: float = 0.8,
    threshold: float | None = None,
    auto_threshold: float | None = None,
    mask: ArrayLike | None = None,
    multiscale: bool = False,
    max_iterations: int = 1_000_000,
    max_cycles: int | None = None,
    threads: int | None = None,
    on_cycle: Callable[[CleanResult], object] | None = None,
    auto_mask: float | None = None,
    local_rms: bool = False,
    local_rms_window: float | None = None,
    non_negative: bool = False,
    multiscale_scales: Sequence[float] | None = None,
    multiscale_max_scales: int | None = None,
    multiscale_bias: float | None = None,
    multiscale_gain: float | None = None,
    multiscale_shape: str | None = None,
) -> CleanResult:
    """Deconvolve `vis` by CLEAN.

    Args:
        plan: The operator, which sets the image's geometry.
        vis: One polarisation's visibilities, as for `plan.dirty`.
        weights: As for `plan.dirty`.
        gain: The fraction of the peak that each minor iteration takes.
        major_gain: The fraction by which the peak falls between major cycles, or less if the PSF's
            largest sidelobe is higher than what that leaves.
        threshold: Stop when the residual's peak is below this, in Jy/beam.
        auto_threshold: Stop when the peak is below this multiple of the residual's robust RMS.
            With both thresholds, the higher applies. With neither it is 4 to 5.5, as the image has
            more beams, or less while the RMS is that of a source's sidelobes; 1 with `auto_mask`.
        mask: An image that is true where components may lie.
        multiscale: Use extended components as well as points.
        max_iterations: The most minor iterations in all.
        max_cycles: The most major cycles. None is 30, or up to 120 if sidelobes keep them short.
        threads: For the minor cycles; None for a plan's default. The plan has its own.
        on_cycle: Called with the result so far, at the start and after each major cycle.
        auto_mask: Below this multiple of the RMS, clean only where there are components already.
        local_rms: Judge each peak by the RMS around it.
        local_rms_window: The width in beams over which that is measured; None is 25.
        non_negative: Take only positive components.
        multiscale_scales: The components' widths in pixels. None doubles them from the beam's.
        multiscale_max_scales: The most such widths.
        multiscale_bias: Lower values favour wider components; None is 0.6.
        multiscale_gain: The fraction of the peak that is taken before the width may change; None
            is 0.2.
        multiscale_shape: "tapered-quadratic", which None means, or "gaussian".
    """
    given = locals()
    options = CleanOptions(
        **{f.name: given[f.name] for f in fields(CleanOptions) if f.name in given}
    )
    plane = equations_of(plan, vis, weights)
    return last_cycle(_results(plane, beam_for(plan, vis, weights), mask, options), on_cycle)


def _results(
    plane: NormalEquations, beam: Beam, mask: ArrayLike | None, options: CleanOptions
) -> Generator[CleanResult, None, None]:
    equations = JoinedEquations({(0, 0): plane}, plane.allowed(mask), beam)
    with closing(clean_cycles(equations, options)) as cycles:
        for cycle in cycles:
            yield CleanResult(
                model=cycle.models[0, 0],
                residual=cycle.residuals[0, 0],
                dirty=plane.dirty,
                psf=plane.psf,
                cycles=cycle.number,
                converged=cycle.converged,
                message=cycle.message,
                iterations=cycle.iterations,
                threshold=cycle.threshold,
                _geometry=plane.geometry,
                _beam=beam,
            )
