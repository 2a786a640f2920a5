"""Maximum entropy: lower α, a cycle at a time, until the image fits the data as well as it should.

χ² counts real and imaginary parts, so its target is twice the number of visibilities, which is a
misfit of 2 σ².
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wsrs import Plan
from wsrs._flags import spelling
from wsrs._settings.methods import MAX_CYCLES, EntropySettings
from wsrs._settings.option import positive, read_settings
from wsrs.reconstruct._entropy.fit import EntropyFitter, Fit, Hidden
from wsrs.reconstruct._equations import NormalEquations, equations_of
from wsrs.reconstruct._noise import robust_rms
from wsrs.reconstruct._restore import beam_for
from wsrs.reconstruct._result import Cycle, MaximumEntropyResult, last_cycle

_LARGEST_STEP = 3.0  # in α: a longer one leaves the optimiser too poor a start
_ROUGH, _FINE = 0.1, 0.02  # balance of data and entropy on the way, and at the end
_LOW_PEAK, _DEEP_HOLE = 1.25, 2.0  # times the highest, and the deepest, that noise would make
_SLOW_FALL = 0.15  # of the misfit, in a cycle
_USUAL_CALLS = 80  # of the operator, in a run
_NEAR = 0.1  # how closely, in their logarithm, the two sides of the evidence's equation must agree


def maximum_entropy(
    plan: Plan,
    vis: Any,
    *,
    weights: Any = None,
    noise: float | Literal["weights"] | None = None,
    default: ArrayLike | None = None,
    smoothing: float = 0.0,
    evidence: bool = False,
    mask: ArrayLike | None = None,
    max_cycles: int = 30,
    on_cycle: Callable[[MaximumEntropyResult], object] | None = None,
) -> MaximumEntropyResult:
    """The positive image of greatest entropy that fits `vis` to χ² equal to the number of data.

    If no positive image fits so well, the result is the best fit, with `converged` false.

    Args:
        plan: The operator, which sets the image's geometry.
        vis: One polarisation's visibilities, as for `plan.dirty`.
        weights: As for `plan.dirty`; best in proportion to the inverse variances.
        noise: The standard deviation in Jy of the real part, and of the imaginary part, of a
            visibility of mean weight. "weights" takes the weights to be 1/σ² exactly. None
            estimates it, as the misfit at which the residual image has no peak above its noise.
        default: The level in Jy/pixel to which the image tends where the data are silent: a number
            or an image. None spreads the dirty image's peak evenly over the pixels.
        smoothing: The full width at half maximum, in pixels, of the intrinsic correlation function,
            a Gaussian. The model is a hidden image of greatest entropy, blurred by it.
        evidence: Stop at the α of greatest evidence (Gull 1989), which fits more closely. If
            `noise` is None, the evidence estimates that too.
        mask: An image that is true where the hidden image may hold flux.
        max_cycles: The most values of α, the weight of the entropy, to try.
        on_cycle: Called with the result so far, at the start and after each cycle.
    """
    with spelling(str):
        given = {"noise": noise, "default": default, "evidence": evidence, "max_cycles": max_cycles}
        settings = read_settings(EntropySettings, given)
        smoothing = positive("", zero=True).read("smoothing", smoothing)
    plane, beam = equations_of(plan, vis, weights), beam_for(plan, vis, weights)

    def result_of(cycle: Cycle) -> MaximumEntropyResult:
        own = {"reduced_chi_squared": cycle.chi_squared, "noise": cycle.noise}
        return MaximumEntropyResult._of(cycle, plane, beam, noise_is_estimated=noise is None, **own)

    cycles = entropy_cycles(plane, plane.allowed(mask), settings, smoothing)
    return last_cycle(cycles, result_of, on_cycle)


@dataclass(frozen=True)
class EntropyState:
    """How a search stands. With the equations, it settles all that follows."""

    fit: Fit
    #: Whether the target was reached, and in words; None to go on.
    ending: tuple[bool, str] | None = None
    #: The next to try, and how finely.
    alpha: float = math.nan
    tolerance: float = _ROUGH
    #: The nearest tries on either side of the target: fits, or each one's log α and excess.
    above: Any = None
    below: Any = None
    cycles: int = 0
    has_hessian: bool = False


def entropy_cycles(
    equations: NormalEquations,
    allowed: NDArray[np.bool_],
    settings: EntropySettings,
    smoothing: float,
    state: EntropyState | None = None,
) -> Generator[Cycle, None, None]:
    """The result at the start, or at `state`, and after each cycle. `smoothing` is in pixels."""
    if smoothing > max(allowed.shape):
        raise ValueError(f"smoothing is {smoothing:g} pixels; keep it below the image's size")
    fitter = EntropyFitter(
        equations, allowed, _level(settings.default, equations, allowed), smoothing
    )
    search, noise, normal = _Search(equations, fitter), settings.noise, equations.weighted_normal
    if noise == "weights":
        noise = math.sqrt(equations.sums.samples / equations.sums.weight)
    advance = search.to_quiet_residual if noise is None else partial(search.to_misfit, 2 * noise**2)
    if settings.evidence:
        advance = partial(search.to_evidence, noise)
    normal.expect(math.inf if state and state.has_hessian else 0)
    state = state or advance(None)
    while True:
        fit, ending = state.fit, state.ending
        if ending is None and state.cycles == (settings.max_cycles or MAX_CYCLES):
            ending = False, f"stopped short of the target after {state.cycles} cycles, the limit"
        misfit = max(fit.misfit, equations.resolution)
        sigma = noise or math.sqrt(misfit / 2)
        if settings.evidence:
            sigma = search.likeliest_noise(fit, noise)
        model, chi_squared = fit.model.astype(equations.dirty.dtype), misfit / (2 * sigma**2)
        summary = f"residual peak {np.abs(fit.residual).max():.4g} Jy/beam, "
        summary += f"model {model.sum(dtype=np.float64):.5g} Jy, "
        if noise is None:
            summary += f"misfit as for noise of {sigma:.5g} Jy"
        else:
            summary += f"chi-squared per datum {chi_squared:.5g}"
        yield Cycle(
            number=state.cycles,
            models={(0, 0): model},
            residuals={(0, 0): fit.residual},
            converged=ending is not None and ending[0],
            message=ending[1] if ending else "unfinished",
            summary=summary,
            state=state,
            noise=float(sigma),
            chi_squared=chi_squared,
        )
        if ending is not None:
            return
        normal.expect(_USUAL_CALLS * (1 + settings.evidence))
        state = replace(advance(state), cycles=state.cycles + 1, has_hessian=normal.is_hessian)


def _level(default: Any, equations: NormalEquations, allowed: NDArray[np.bool_]) -> Hidden | float:
    if default is None:
        if (peak := float(np.abs(equations.dirty).max())) == 0:
            raise ValueError("the dirty image is zero everywhere; vis holds nothing to fit")
        return peak / np.count_nonzero(allowed)
    level = np.asarray(default, np.float64)
    if level.ndim == 0:
        return float(level)
    if level.shape != allowed.shape:
        raise ValueError(f"default has shape {level.shape}; give it the image's, {allowed.shape}")
    for i, j in np.argwhere(allowed & ~(np.isfinite(level) & (level > 0)))[:1]:
        problem = f"default[{i}, {j}] is {level[i, j]}"
        raise ValueError(f"{problem}; make it positive, or mask that pixel out")
    return level[allowed]


class _Search:
    """The three ways to choose α. Each does one cycle, or at first gives the default image."""

    def __init__(self, equations: NormalEquations, fitter: EntropyFitter) -> None:
        self._equations, self._fitter = equations, fitter

    def to_misfit(self, target: float, last: EntropyState | None) -> EntropyState:
        """For known noise."""
        if last is None:
            if (fit := self._fitter.start()).misfit > target:
                return EntropyState(fit, alpha=self._fitter.first_alpha(fit))
            message = "the default image already fits the data; is the noise too high?"
            return EntropyState(fit, (True, message))
        if last.below is not None:
            return self._narrowed(target, last)
        loose, fit = last.fit, self._fitter.solve(last.fit, last.alpha, _ROUGH)
        if max(fit.misfit, target) <= 100 * self._equations.resolution:
            return EntropyState(fit, _ROUNDING)
        if fit.misfit <= target:
            return EntropyState(loose.toward(fit, target)[0], above=loose, below=fit)
        if not self._is_best_fit(fit, loose.misfit - fit.misfit, target):
            return EntropyState(fit, alpha=last.alpha / _LARGEST_STEP)
        message = (
            f"stopped at the best fit, where chi-squared per datum is {fit.misfit / target:.4g}: "
            "the noise is higher than stated, or the image cannot hold all of the sky"
        )
        return EntropyState(fit, (False, message))

    def _narrowed(self, target: float, last: EntropyState) -> EntropyState:
        """The target lies between two fits. Their mixture meets it, and misses the greatest entropy
        only in second order: narrow the pair until that is negligible.
        """
        loose, tight = last.above, last.below
        alpha = last.fit.alpha if math.isfinite(loose.alpha) else tight.alpha * _LARGEST_STEP
        fit = self._fitter.solve(last.fit, alpha, _FINE)
        loose, tight = (fit, tight) if fit.misfit > target else (loose, fit)
        fit, fraction = loose.toward(tight, target)
        if fraction * (1 - fraction) * math.log(loose.alpha / tight.alpha) ** 2 < _FINE:
            return EntropyState(fit, (True, "chi-squared equals the number of data"))
        return EntropyState(fit, above=loose, below=tight)

    def to_quiet_residual(self, last: EntropyState | None) -> EntropyState:
        """For unknown noise: until the residual's peak is no higher than noise alone would make."""
        fitter, is_quiet = self._fitter, False
        fit = fitter.start() if last is None else fitter.solve(last.fit, last.alpha, _ROUGH)
        if last is not None and math.isfinite(last.fit.alpha):
            # Sky beyond the image and faults of calibration make the residual rougher than the
            # misfit implies. So do sidelobes, but then the misfit is still falling fast.
            is_slow = fit.misfit > (1 - _SLOW_FALL) * last.fit.misfit
            has_source = fitter.pull(fit).max() > self._equations.significant_peak(fit.misfit)
            is_quiet = is_slow and not has_source
            is_quiet = is_quiet and self._peak(fit) <= _LOW_PEAK * self._roughness(fit)
        if not is_quiet and (excess := self._peak(fit) / self._image_noise(fit)) > 1:
            if fit.misfit <= self._equations.resolution:
                return EntropyState(fit, _ROUNDING)
            # The peak falls about in step with α; aim a little beyond, so as not to creep.
            alpha = fit.alpha / min(_LARGEST_STEP, 1.1 * excess)
            return EntropyState(fit, alpha=fitter.first_alpha(fit) if math.isinf(alpha) else alpha)
        noise = max(self._image_noise(fit), self._roughness(fit))
        if self._peak(fit, sign=-1) > _DEEP_HOLE * noise:
            message = "stopped at the best fit: no positive image can fit the negative residual"
            return EntropyState(fit, (False, message))
        return EntropyState(fit, (True, "the residual has no peak above its noise"))

    def to_evidence(self, noise: float | None, last: EntropyState | None) -> EntropyState:
        """Classic maximum entropy: until −2αS, in units of χ², equals the good measurements."""
        if last is None:
            if self._peak(fit := self._fitter.start()) > self._image_noise(fit):
                return EntropyState(fit, alpha=self._fitter.first_alpha(fit))
            return EntropyState(fit, (True, "the default image leaves no peak above the noise"))
        fit = self._fitter.solve(last.fit, alpha := last.alpha, last.tolerance)
        if fit.misfit <= 100 * self._equations.resolution:
            return EntropyState(fit, _ROUNDING)
        here = math.log(alpha), self._excess(fit, noise)
        above, below = (here, last.below) if here[1] > 0 else (last.above, here)
        is_narrow = above is not None and below is not None and above[0] - below[0] < _NEAR
        if (abs(here[1]) < _NEAR or is_narrow) and last.tolerance == _FINE:
            return EntropyState(fit, (True, "the entropy's weight has the greatest evidence"))
        if last.tolerance == _ROUGH and here[1] < _NEAR:
            # A rough fit is short of its α's, and so is no bound for fine ones.
            return EntropyState(fit, None, alpha, _FINE)
        if above is not None and below is not None:
            share = np.clip(above[1] / (above[1] - below[1]), 0.2, 0.8)
            alpha = math.exp(above[0] + share * (below[0] - above[0]))
        else:  # the excess grows at least as fast as log α, once the data are fitted at all
            step = np.clip(2 * abs(here[1]), _NEAR, math.log(_LARGEST_STEP))
            alpha *= math.exp(-math.copysign(step, here[1]))
        return EntropyState(fit, None, alpha, last.tolerance, above, below)

    def likeliest_noise(self, fit: Fit, given: float | None) -> float:
        """If none is given, that for which χ² − 2αS equals the number of data."""
        if given is not None:
            return given
        penalty = 0 if math.isinf(fit.alpha) else -2 * fit.alpha * self._fitter.entropy(fit)
        return math.sqrt((max(fit.misfit, self._equations.resolution) + penalty) / 2)

    def _excess(self, fit: Fit, noise: float | None) -> float:
        """The logarithm of −2αS over G. It is positive if a lower α has greater evidence."""
        variance = self.likeliest_noise(fit, noise) ** 2 / self._equations.sums.samples
        structure = -2 * fit.alpha * self._fitter.entropy(fit) / variance
        good = self._fitter.most_measurements(fit)
        if structure < _LARGEST_STEP * good:
            good = self._fitter.good_measurements(fit, _NEAR / 4 * structure)
        return math.log(max(structure, 1e-9) / max(good, 1e-9))

    def _peak(self, fit: Fit, sign: int = 1) -> float:
        """The RMS of the noise whose highest pixel would match the residual's."""
        pull = sign * self._fitter.pull(fit)
        return float(pull.max()) / math.sqrt(2 * math.log(max(pull.size, 100)))

    def _roughness(self, fit: Fit) -> float:
        return robust_rms([(1, self._fitter.blur(fit.residual))], self._equations.sky)

    def _image_noise(self, fit: Fit) -> float:
        """What the residual's RMS would be, after the blur, if the misfit were all noise."""
        return self._equations.image_noise(fit.misfit) * math.sqrt(self._fitter.blurred_psf_peak)

    def _is_best_fit(self, fit: Fit, improvement: float, target: float) -> bool:
        # While the residual has peaks there is more to gain, however little the last cycle gained.
        stalled = improvement < min(2e-3 * fit.misfit, (fit.misfit - target) / 2)
        return stalled and float(self._fitter.pull(fit).max()) < self._image_noise(fit)


_ROUNDING = (
    False,
    "stopped where rounding hides the misfit; double precision or more noise would help",
)
