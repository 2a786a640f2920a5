"""Cotton–Schwab CLEAN: minor cycles with one PSF, corrected by major cycles with the operator."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from wsrs._imaging.quantities import format_frequency
from wsrs.reconstruct._auto_mask import AutoMask, NoMask
from wsrs.reconstruct._clean_options import AUTO_THRESHOLD, CleanOptions
from wsrs.reconstruct._components import Components
from wsrs.reconstruct._equations import Image, JoinedEquations, Place, dot
from wsrs.reconstruct._minor_cycle import Found, Limits, MinorCycle, Survey
from wsrs.reconstruct._restore import beam_patch
from wsrs.reconstruct._result import Cycle

#: The most major cycles, unless the PSF's sidelobes call for more.
MAX_CYCLES = 30
#: The fraction of the peak that each of those is expected to take.
_USUAL_DEPTH = 0.8
# Each major cycle lifts some pixels a little, and lowers an automatic threshold a little. Without
# this margin on both, CLEAN would spend dozens of cycles hovering about the threshold.
_MARGIN = 0.9
#: Where the true PSF is far from the central one it still hovers, and the margin widens to this.
_WIDEST_MARGIN = 0.7
#: A sidelobe above this still lets a minor cycle take a fifth of the peak, as in CASA.
_HIGHEST_SIDELOBE = 0.8
_MOST_DISCARDS = 4
#: An image's fit is worse if its misfit has risen by this fraction of the images' mean fall,
#: and by more than a false source of so many σ would add.
_WORSE, _WORSE_SIGMAS = 0.01, 5


@dataclass(frozen=True, kw_only=True, eq=False)
class CleanCycle(Cycle):
    threshold: float
    #: Whether it ended with a worse fit than it began with.
    has_failed: bool


@dataclass(frozen=True, eq=False)
class _Fit:
    models: Mapping[Place, Image]
    residuals: Mapping[Place, Image]
    #: Σ W |V − A x|² / Σ W, as a mean over the images.
    misfit: float
    components: Components
    #: By how much each image's own misfit has fallen.
    gains: Mapping[Place, float]
    #: False once a minor cycle has reached the final threshold.
    has_more: bool = True


def clean_cycles(
    equations: JoinedEquations, options: CleanOptions
) -> Generator[CleanCycle, None, None]:
    """The result before the first major cycle, and after each."""
    minor_cycle = MinorCycle(equations, options)
    run = _Run(equations, options, Components(minor_cycle.spectra))
    while True:
        cycle, limits = run.judge(minor_cycle)
        yield cycle
        if cycle.message != "unfinished":
            return
        del cycle
        left = options.max_iterations - run.iterations
        run.take(minor_cycle.run(run.fit.components, limits, left))


class _Run:
    def __init__(self, equations: JoinedEquations, options: CleanOptions, none: Components) -> None:
        self._equations, self._options = equations, options
        planes = equations.planes
        models = {
            at: equations.pager.zeros(p.dirty.shape, p.dirty.dtype) for at, p in planes.items()
        }
        residuals = {place: plane.dirty for place, plane in planes.items()}
        misfit = equations.mean({place: plane.power for place, plane in planes.items()})
        self.fit = _Fit(models, residuals, misfit, none, dict.fromkeys(planes, 0.0))
        self.iterations = self._cycles = self._discards = self._hovers = 0
        self._threshold = self._last_threshold = self._peak = math.inf
        self._is_stuck = self._met_negative = False
        # Beyond the minor cycle's PSF, sidelobes stay in the residual. Below their level, a peak
        # may be one of them.
        safe = (
            1.0 if options.is_literal else 1 - min(_largest_sidelobe(equations), _HIGHEST_SIDELOBE)
        )
        self._depth = min(options.major_gain, safe)
        self._max_cycles = options.max_cycles or round(MAX_CYCLES * max(1, _USUAL_DEPTH / safe))
        self._sigmas = options.sigmas
        self._unlikely = _unlikely_sigmas(equations)
        if options.has_default_threshold:
            self._sigmas = self._unlikely
        self._mask: AutoMask | NoMask = NoMask()
        if options.has_auto_mask:
            self._mask = AutoMask(options.auto_mask, options.auto_mask_flux)
        # Where the residual's own peak need not end below the threshold, as it may lie outside
        # the automatic mask or be of another scale, it is the minor cycle that reports the end.
        self._minor_judges = bool(options.has_auto_mask or options.local_rms or options.is_literal)

    def judge(self, minor_cycle: MinorCycle) -> tuple[CleanCycle, Limits]:
        """How things stand, and how far the next minor cycle may go."""
        equations, fit = self._equations, self.fit
        is_local = bool(self._options.local_rms) and not self._mask.is_closed
        survey = minor_cycle.survey(fit.residuals, is_local)
        has_more = self._mask.goes_on(fit.has_more, survey.rms, self.iterations > 0)
        if is_local and self._mask.is_closed:
            # The mask now spares the artefacts, and a local RMS would only spare the sources.
            survey = minor_cycle.survey(fit.residuals, is_local=False)
        self._peak = peak = survey.peak
        self.fit = replace(fit, has_more=has_more)
        limits = self._mask.limits(self._final_limits(survey), survey)
        converged, message = self._ending(peak)
        if worse := message != "unfinished" and self._worse_planes():
            converged = False
            message = f"the model fits {worse} worse than no model does, and so cannot be trusted"
        firsts = {band: model for (band, pol), model in fit.models.items() if pol == 0}
        flux = sum(equations.weights[b] * model.sum(dtype=float) for b, model in firsts.items())
        equations.pager.page_out()
        summary = (
            f"residual peak {peak:.4g} Jy/beam, model {flux:.5g} Jy, "
            f"{self.iterations:,} iterations, threshold {self._threshold:.3g}"
        )
        cycle = CleanCycle(
            number=self._cycles,
            models=fit.models,
            residuals=fit.residuals,
            components=fit.components,
            converged=converged,
            # A spectrum that the user imposes may be unable to follow one band.
            has_failed=bool(worse) and self._options.spectral_terms is None,
            message=message,
            summary="diverged, and was discarded" if self._discards else summary,
            iterations=self.iterations,
            threshold=self._threshold,
        )
        return cycle, limits

    def _final_limits(self, survey: Survey) -> Limits:
        """Also brings the threshold up to date."""
        options = self._options
        level = max(options.threshold or 0, survey.level(self._sigmas))
        if options.has_default_threshold:
            level = min(level, self._sure_peak())
        if self._minor_judges or not _MARGIN * self._threshold < level < self._threshold:
            self._threshold = level
        margin = max(_WIDEST_MARGIN, _MARGIN ** max(1, self._hovers - 1))
        return Limits(self._depth, self._threshold * (1.0 if self._minor_judges else margin))

    def take(self, found: Found) -> None:
        """The major cycle. It keeps the new models only if they fit the data better."""
        self._is_stuck = not (found.iterations or self._minor_judges)
        self._met_negative = found.met_negative
        if not found.iterations:
            self.fit = replace(self.fit, has_more=found.has_more)
            return
        self._cycles += 1
        is_hovering = not found.has_more and self._threshold == self._last_threshold
        self._last_threshold = self._threshold
        if (fit := self._subtract(found)) is None:
            self._discards, self._met_negative = self._discards + 1, False
            self._depth /= 2
            if self._options.is_literal:  # whose limit counted on deeper cycles
                self._max_cycles = max(self._max_cycles, MAX_CYCLES)
        else:
            self.fit, self._discards = fit, 0
            self.iterations += found.iterations
            self._hovers = self._hovers + 1 if is_hovering else 0

    def _subtract(self, found: Found) -> _Fit | None:
        equations, old = self._equations, self.fit
        residuals, gains = {}, {}
        for place, plane in equations.planes.items():
            model = found.models[place]
            if not np.isfinite(dot(model, model)):
                return None
            np.copyto(model, 0, where=~equations.sky)  # extended components may cross the horizon
            # Of joined bands, only the mean need be positive.
            if self._options.non_negative and len(equations.planes) == 1:
                np.maximum(model, 0, out=model)
            plane.weighted_normal.expect(self._cycles_ahead(found))
            response = plane.normal(model)
            residuals[place] = residual = equations.pager.zeros(model.shape, model.dtype)
            np.subtract(plane.dirty, response, out=residual)
            # For a step s, the misfit falls by s · (residual before + residual after).
            step = np.subtract(model, old.models[place], out=response)
            gains[place] = dot(step, old.residuals[place]) + dot(step, residual)
            del step, response
            equations.pager.page_out()
        gain = equations.mean(gains)
        if not 0 <= gain < math.inf:
            return None
        totals = {place: old.gains[place] + own for place, own in gains.items()}
        misfit = old.misfit - gain
        return _Fit(found.models, residuals, misfit, found.components, totals, found.has_more)

    def _cycles_ahead(self, found: Found) -> float:
        """A guess, which counts this one. A run that has been long is likely to go on as long."""
        if not found.has_more and not self._hovers:
            return 1
        spare = self._options.max_iterations - self.iterations
        most = min(self._max_cycles - self._cycles + 1, spare / found.iterations)
        falls = 1.0
        if self._depth < 1 and 0 < self._threshold < self._peak:
            falls = math.log(self._threshold / self._peak) / math.log(1 - self._depth)
        return min(most, max(falls, self._cycles))

    def _sure_peak(self) -> float:
        """With few baselines, the residual's RMS is that of sidelobes, and hides real sources."""
        planes, misfit = list(self._equations.planes.values()), self.fit.misfit
        noise = planes[0].image_noise(misfit) / math.sqrt(len(planes))
        return max(planes[0].sure_peak(misfit), self._unlikely * noise)

    def _worse_planes(self) -> str:
        """A cycle is kept if it helps on the whole, so it may harm some of the joined images."""
        equations, gains = self._equations, self.fit.gains
        names = []
        for (band, pol), gain in gains.items():
            plane = equations.planes[band, pol]
            chance = (_WORSE_SIGMAS * plane.image_noise(plane.power - gain)) ** 2
            if -gain > _WORSE * equations.mean(gains) + chance + plane.resolution:
                frequency = format_frequency(equations.frequencies[band])
                names.append(f"{equations.pols[pol]} at {frequency}")
        return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)

    def _ending(self, peak: float) -> tuple[bool, str]:
        """Whether it has converged, and in words."""
        options, stopped = self._options, "stopped above the threshold"
        is_spent = self.iterations >= options.max_iterations
        if self._met_negative:
            return True, "the highest peak is negative"
        if not self._minor_judges and peak <= self._threshold:
            return True, "the residual's peak is down to the threshold"
        if self._minor_judges and not (self.fit.has_more or is_spent):
            if options.has_auto_mask and not self.iterations and peak > self._sure_peak():
                return False, f"{stopped}, as no peak is high enough to begin the automatic mask"
            where = " within the automatic mask" * options.has_auto_mask
            return True, f"the residual's peak{where} is down to the threshold"
        if is_spent:
            return False, f"{stopped} after {self.iterations} iterations, the limit"
        if self._discards >= _MOST_DISCARDS:
            return False, f"{stopped}, as {self._discards} minor cycles in a row diverged"
        if self._cycles >= self._max_cycles and self._discards:
            return False, f"{stopped}, as the last of the {self._cycles} cycles allowed diverged"
        if self._cycles >= self._max_cycles:
            return False, f"{stopped} after {self._cycles} major cycles, the limit"
        return False, f"{stopped}, as no component was found" if self._is_stuck else "unfinished"


def _unlikely_sigmas(equations: JoinedEquations) -> float:
    """About the highest peak of pure noise. Cleaning lower would fit the noise, which lowers the
    RMS, and with it the threshold.
    """
    beams = np.count_nonzero(equations.allowed) / equations.beam_pixels
    return max(AUTO_THRESHOLD, math.sqrt(2 * math.log(max(1, beams))))


def _largest_sidelobe(equations: JoinedEquations) -> float:
    """Of the bands' mean PSF: its lowest value, or its highest once the beam is taken away."""
    if equations.beam is None:
        return 1.0
    psfs = {(band, 0): equations.first_in(band).psf for band in range(len(equations.weights))}
    psf = equations.over_bands(psfs).copy()
    lowest, (ny, nx) = float(psf.min()), psf.shape
    patch = beam_patch(equations.beam, equations.geometry, ((ny - 1) // 2, (nx - 1) // 2))
    top, left = ny // 2 - patch.shape[0] // 2, nx // 2 - patch.shape[1] // 2
    psf[top : top + patch.shape[0], left : left + patch.shape[1]] -= patch
    return max(-lowest, float(psf.max()))
