"""Maximum entropy: lower α, a cycle at a time, until the image fits the data as well as it should.

χ² counts real and imaginary parts, so its target is twice the number of visibilities, which is a
misfit of 2 σ².
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wsrs import Plan
from wsrs._files.fits_image import Beam
from wsrs._imaging.budget import SolverMemory
from wsrs.reconstruct._entropy_fit import EntropyFitter, Fit, Pixels
from wsrs.reconstruct._equations import NormalEquations, equations_of
from wsrs.reconstruct._noise import robust_rms
from wsrs.reconstruct._options import OptionError, check_count, check_number
from wsrs.reconstruct._restore import beam_for
from wsrs.reconstruct._result import MaximumEntropyResult, last_cycle

Noise = float | Literal["weights"] | None

_LARGEST_STEP = 3.0  # in α: a longer one leaves the optimiser too poor a start
_LEAST_FLUX, _MOST_FLUX = 1e-60, 1e18  # beyond which squares underflow or overflow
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
    noise: Noise = None,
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
    options = MaximumEntropyOptions(noise, default, smoothing, evidence, max_cycles)
    equations = equations_of(plan, vis, weights)
    cycles = options.cycles(equations, equations.allowed(mask), beam_for(plan, vis, weights))
    return last_cycle(cycles, on_cycle)


@dataclass(frozen=True)
class MaximumEntropyOptions:
    noise: Noise
    default: ArrayLike | None
    smoothing: float
    evidence: bool
    max_cycles: int

    def __post_init__(self) -> None:
        if isinstance(self.noise, str):
            if self.noise != "weights":
                raise OptionError("noise", f"is {self.noise!r}; give a number, 'weights' or None")
        elif self.noise is not None:
            check_number("noise", self.noise, least=_LEAST_FLUX, at_most=_MOST_FLUX)
        if self.default is not None and np.ndim(self.default) == 0:
            check_number(
                "default", np.asarray(self.default).item(), least=_LEAST_FLUX, at_most=_MOST_FLUX
            )
        check_number("smoothing", self.smoothing, zero=True)
        check_count("max_cycles", self.max_cycles)

    @property
    def memory(self) -> SolverMemory:
        """As measured. Half is the optimiser's, and none can be paged out."""
        return SolverMemory("--method maxent", peak=270, waiting=270)

    def cycles(
        self, equations: NormalEquations, allowed: NDArray[np.bool_], beam: Beam | None
    ) -> Generator[MaximumEntropyResult, None, None]:
        """The result before the first cycle, and after each."""
        if self.smoothing > max(allowed.shape):
            raise ValueError(
                f"smoothing is {self.smoothing} pixels; keep it below the image's size"
            )
        fitter = EntropyFitter(
            equations, allowed, self._default_level(equations, allowed), self.smoothing
        )
        noise = self.noise
        if noise == "weights":
            noise = math.sqrt(equations.sums.samples / equations.sums.weight)
        search = _Search(equations, fitter)
        if self.evidence:
            steps = search.to_evidence(noise)
        else:
            steps = search.to_quiet_residual() if noise is None else search.to_misfit(2 * noise**2)

        for cycle, (fit, ending) in enumerate(steps):
            if ending is None and cycle == self.max_cycles:
                ending = False, f"stopped short of the target after {cycle} cycles, the limit"
            converged, message = ending or (False, "unfinished")
            misfit = max(fit.misfit, equations.resolution)
            sigma = noise or math.sqrt(misfit / 2)
            if self.evidence:
                sigma = search.likeliest_noise(fit, noise)
            yield MaximumEntropyResult(
                model=fit.model.astype(equations.dirty.dtype),
                residual=fit.residual,
                dirty=equations.dirty,
                psf=equations.psf,
                cycles=cycle,
                converged=converged,
                message=message,
                reduced_chi_squared=misfit / (2 * sigma**2),
                noise=float(sigma),
                noise_is_estimated=noise is None,
                _geometry=equations.geometry,
                _beam=beam,
            )
            if ending is not None:
                return
            equations.weighted_normal.expect(_USUAL_CALLS * (1 + self.evidence))

    def _default_level(
        self, equations: NormalEquations, allowed: NDArray[np.bool_]
    ) -> Pixels | float:
        if self.default is None:
            peak = float(np.abs(equations.dirty).max())
            if peak == 0:
                raise ValueError("the dirty image is zero everywhere; vis holds nothing to fit")
            return peak / np.count_nonzero(allowed)
        level = np.asarray(self.default, np.float64)
        if level.ndim == 0:
            return float(level)
        if level.shape != allowed.shape:
            raise ValueError(
                f"default has shape {level.shape}; give it the image's, {allowed.shape}"
            )
        bad = allowed & ~(np.isfinite(level) & (level > 0))
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise ValueError(
                f"default[{i}, {j}] is {level[i, j]}; make it positive, or mask that pixel out"
            )
        return level[allowed]


Ending = tuple[bool, str] | None  # whether the target was reached, and in words; None to go on


class _Search:
    """The three ways to choose α. Each yields the default image and then a fit for each cycle."""

    def __init__(self, equations: NormalEquations, fitter: EntropyFitter) -> None:
        self._equations = equations
        self._fitter = fitter

    def to_misfit(self, target: float) -> Iterator[tuple[Fit, Ending]]:
        """For known noise."""
        loose = self._fitter.start()
        if loose.misfit <= target:
            yield loose, (True, "the default image already fits the data; is the noise too high?")
            return
        yield loose, None
        alpha = self._fitter.first_alpha(loose)
        while True:
            fit = self._fitter.solve(loose, alpha, _ROUGH)
            if max(fit.misfit, target) <= 100 * self._equations.resolution:
                yield fit, _ROUNDING
                return
            if fit.misfit <= target:
                break
            if self._is_best_fit(fit, loose.misfit - fit.misfit, target):
                message = (
                    f"stopped at the best fit, where chi-squared per datum is "
                    f"{fit.misfit / target:.4g}: the noise is higher than stated, or the image "
                    "cannot hold all of the sky"
                )
                yield fit, (False, message)
                return
            yield fit, None
            loose, alpha = fit, alpha / _LARGEST_STEP

        # The target lies between two fits. Their mixture meets it, and misses the greatest entropy
        # only in second order: narrow the pair until that is negligible.
        tight = fit
        while True:
            fit, fraction = loose.toward(tight, target)
            yield fit, None
            alpha = fit.alpha if math.isfinite(loose.alpha) else tight.alpha * _LARGEST_STEP
            fit = self._fitter.solve(fit, alpha, _FINE)
            loose, tight = (fit, tight) if fit.misfit > target else (loose, fit)
            fit, fraction = loose.toward(tight, target)
            if fraction * (1 - fraction) * math.log(loose.alpha / tight.alpha) ** 2 < _FINE:
                yield fit, (True, "chi-squared equals the number of data")
                return

    def to_quiet_residual(self) -> Iterator[tuple[Fit, Ending]]:
        """For unknown noise: until the residual's peak is no higher than noise alone would make."""
        fit = self._fitter.start()
        while (excess := self._peak(fit) / self._image_noise(fit)) > 1:
            if fit.misfit <= self._equations.resolution:
                yield fit, _ROUNDING
                return
            yield fit, None
            loose = fit
            if math.isinf(loose.alpha):
                fit = self._fitter.solve(loose, self._fitter.first_alpha(loose), _ROUGH)
                continue
            # The peak falls about in step with α; aim a little beyond, so as not to creep.
            fit = self._fitter.solve(loose, loose.alpha / min(_LARGEST_STEP, 1.1 * excess), _ROUGH)
            # Sky beyond the image and faults of calibration make the residual rougher than the
            # misfit implies. So do sidelobes, but then the misfit is still falling fast.
            is_slow = fit.misfit > (1 - _SLOW_FALL) * loose.misfit
            has_source = self._fitter.pull(fit).max() > self._equations.sure_peak(fit.misfit)
            if is_slow and not has_source and self._peak(fit) <= _LOW_PEAK * self._roughness(fit):
                break
        noise = max(self._image_noise(fit), self._roughness(fit))
        if self._peak(fit, sign=-1) > _DEEP_HOLE * noise:
            message = "stopped at the best fit: no positive image can fit the negative residual"
            yield fit, (False, message)
        else:
            yield fit, (True, "the residual has no peak above its noise")

    def to_evidence(self, noise: float | None) -> Iterator[tuple[Fit, Ending]]:
        """Classic maximum entropy: until −2αS, in units of χ², equals the good measurements."""
        fit = self._fitter.start()
        if self._peak(fit) <= self._image_noise(fit):
            yield fit, (True, "the default image leaves no peak above the noise")
            return
        alpha, tolerance = self._fitter.first_alpha(fit), _ROUGH
        # Each is log α and the excess there, at the nearest tries on either side.
        above: tuple[float, float] | None = None
        below: tuple[float, float] | None = None
        while True:
            yield fit, None
            fit = self._fitter.solve(fit, alpha, tolerance)
            if fit.misfit <= 100 * self._equations.resolution:
                yield fit, _ROUNDING
                return
            here = math.log(alpha), self._excess(fit, noise)
            above, below = (here, below) if here[1] > 0 else (above, here)
            is_narrow = above is not None and below is not None and above[0] - below[0] < _NEAR
            if (abs(here[1]) < _NEAR or is_narrow) and tolerance == _FINE:
                yield fit, (True, "the entropy's weight has the greatest evidence")
                return
            if tolerance == _ROUGH and here[1] < _NEAR:
                # A rough fit is short of its α's, and so is no bound for fine ones.
                tolerance, above, below = _FINE, None, None
            elif above is not None and below is not None:
                share = np.clip(above[1] / (above[1] - below[1]), 0.2, 0.8)
                alpha = math.exp(above[0] + share * (below[0] - above[0]))
            else:  # the excess grows at least as fast as log α, once the data are fitted at all
                step = np.clip(2 * abs(here[1]), _NEAR, math.log(_LARGEST_STEP))
                alpha *= math.exp(-math.copysign(step, here[1]))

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
        return robust_rms(self._fitter.blur(fit.residual), self._equations.sky)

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
