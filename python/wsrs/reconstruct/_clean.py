"""Cotton–Schwab CLEAN: minor cycles with one PSF, corrected by major cycles with the operator."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wsrs import Plan
from wsrs._imaging.budget import SolverMemory
from wsrs.reconstruct._equations import Image, NormalEquations, dot, equations_of, robust_rms
from wsrs.reconstruct._minor_cycle import MinorCycle, require_radler
from wsrs.reconstruct._options import check_count, check_number
from wsrs.reconstruct._result import CleanResult, last_cycle

AUTO_THRESHOLD = 4.0
# Each major cycle lifts some pixels a little, and lowers an automatic threshold a little. Without
# this margin on both, CLEAN would spend dozens of cycles hovering about the threshold.
_MARGIN = 0.9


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
    max_cycles: int = 30,
    threads: int | None = None,
    on_cycle: Callable[[CleanResult], object] | None = None,
) -> CleanResult:
    """Deconvolve `vis` by CLEAN. This needs the extra `wsrs[clean]`.

    Args:
        plan: The operator, which sets the image's geometry.
        vis: One polarisation's visibilities, as for `plan.dirty`.
        weights: As for `plan.dirty`.
        gain: The fraction of the peak that each minor iteration takes.
        major_gain: The fraction by which the peak falls between major cycles.
        threshold: Stop when the residual's peak is below this, in Jy/beam.
        auto_threshold: Stop when the peak is below this multiple of the residual's robust RMS.
            With both thresholds, the higher applies. With neither it is 4, or less while the RMS
            is that of a source's sidelobes.
        mask: An image that is true where components may lie.
        multiscale: Use extended components as well as points.
        max_iterations: The most minor iterations in all.
        max_cycles: The most major cycles.
        threads: For the minor cycles; None for all cores. The plan has its own.
        on_cycle: Called with the result so far, at the start and after each major cycle.
    """
    options = CleanOptions(
        gain=gain,
        major_gain=major_gain,
        threshold=threshold,
        auto_threshold=auto_threshold,
        mask=mask,
        multiscale=multiscale,
        max_iterations=max_iterations,
        max_cycles=max_cycles,
        threads=threads,
    )
    return last_cycle(options.cycles(equations_of(plan, vis, weights)), on_cycle)


@dataclass(frozen=True, kw_only=True)
class CleanOptions:
    gain: float
    major_gain: float
    threshold: float | None
    auto_threshold: float | None
    mask: ArrayLike | None
    multiscale: bool
    max_iterations: int
    max_cycles: int
    threads: int | None

    def __post_init__(self) -> None:
        check_number("gain", self.gain, at_most=1)
        check_number("major_gain", self.major_gain, at_most=1)
        if self.threshold is not None:
            check_number("threshold", self.threshold, zero=True)
        if self.auto_threshold is not None:
            check_number("auto_threshold", self.auto_threshold)
        check_count("max_iterations", self.max_iterations)
        check_count("max_cycles", self.max_cycles)
        if self.threads is not None:
            check_count("threads", self.threads)
        require_radler()

    @property
    def memory(self) -> SolverMemory:
        """As measured, with Radler's process."""
        peak = 100 if self.multiscale else 40
        return SolverMemory("--method clean", peak, peak, 50e6)

    def cycles(self, equations: NormalEquations) -> Generator[CleanResult, None, None]:
        """The result before the first major cycle, and after each."""
        allowed = equations.allowed(self.mask)
        model, residual = np.zeros_like(equations.dirty), equations.dirty
        cycle, iterations, major_gain, stuck = 0, 0, self.major_gain, False
        threshold = math.inf
        with MinorCycle(
            equations.psf,
            allowed,
            beam_pixels=_beam_pixels(equations.psf),
            gain=self.gain,
            multiscale=bool(self.multiscale),
            threads=self.threads,
        ) as minor_cycle:
            while True:
                level = self._threshold(equations, model, residual)
                if not _MARGIN * threshold < level < threshold:
                    threshold = level
                converged = _peak(residual, allowed) <= threshold
                ending = self._ending(converged, stuck, cycle, iterations)
                yield CleanResult(
                    model=model,
                    residual=residual,
                    dirty=equations.dirty,
                    psf=equations.psf,
                    cycles=cycle,
                    converged=converged,
                    message=ending or "unfinished",
                    iterations=iterations,
                    threshold=threshold,
                    _geometry=equations.geometry,
                )
                if ending:
                    return

                # An automatic threshold falls as sidelobes go. Following it down with the minor
                # cycle's own residual saves the major cycles that would do the same.
                components, left, level, spent = np.zeros_like(model), residual, threshold, 0
                floor = (1 - major_gain) * _peak(residual, allowed)
                while True:
                    found, left, count = minor_cycle.run(
                        left,
                        threshold=_MARGIN * level,
                        major_gain=1 - floor / _peak(left, allowed),
                        max_iterations=self.max_iterations - iterations - spent,
                    )
                    components, spent = components + found, spent + count
                    if _MARGIN * level <= floor or iterations + spent >= self.max_iterations:
                        break
                    level = self._threshold(equations, model + components, left)
                    if count == 0 or _peak(left, allowed) <= max(level, floor):
                        break
                components[~equations.sky] = 0  # extended ones may cross the horizon
                response = equations.normal(components)
                share = _useful_share(components, residual, response)
                if share < 1:
                    major_gain /= 2  # the one PSF was followed too deep
                stuck = spent == 0
                model, residual = model + share * components, residual - share * response
                cycle, iterations = cycle + 1, iterations + spent

    def _threshold(self, equations: NormalEquations, model: Image, residual: Image) -> float:
        if self.threshold is not None and self.auto_threshold is None:
            return float(self.threshold)
        rms = robust_rms(residual[equations.sky])
        if self.auto_threshold is not None:
            return float(max(self.threshold or 0, self.auto_threshold * rms))
        misfit = equations.power - dot(model, equations.dirty + residual)
        sure = max(equations.sure_peak(misfit), AUTO_THRESHOLD * equations.image_noise(misfit))
        return min(AUTO_THRESHOLD * rms, sure)

    def _ending(self, converged: bool, stuck: bool, cycle: int, iterations: int) -> str | None:
        if converged:
            return "the residual's peak is down to the threshold"
        if iterations >= self.max_iterations:
            return f"stopped above the threshold after {iterations} iterations, the limit"
        if cycle >= self.max_cycles:
            return f"stopped above the threshold after {cycle} major cycles, the limit"
        return "stopped above the threshold, as no component was found" if stuck else None


def _peak(residual: Image, allowed: NDArray[np.bool_]) -> float:
    return float(np.abs(residual).max(where=allowed, initial=0))


def _useful_share(components: Image, residual: Image, response: Image) -> float:
    """1, unless the components would worsen the fit; then the multiple that improves it most."""
    found = components != 0
    flux = components[found].astype(np.float64)
    slope, curvature = float((flux * residual[found]).sum()), float((flux * response[found]).sum())
    return slope / curvature if curvature > max(2 * slope, 0) else 1.0


def _beam_pixels(psf: Image) -> float:
    """The diameter of the PSF's part above half maximum."""
    return 2 * math.sqrt(np.count_nonzero(psf > 0.5) / math.pi)
