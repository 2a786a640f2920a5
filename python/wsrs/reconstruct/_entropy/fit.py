"""The image that best trades misfit against entropy, at one rate of exchange α.

    minimise  ½ misfit(C h) − α S(h),      S = Σ h − m − h log(h / m)

h is the hidden image, m the default level and C the intrinsic correlation function, a Gaussian blur
(Gull & Skilling, MemSys5 manual). At the minimum, C·residual = α log(h / m): α is in Jy/beam.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wsrs.reconstruct._equations import NormalEquations, Pixels, dot

Hidden = NDArray[np.float64]  # the values of the allowed pixels, in a row

_MAX_STEPS = 60
_MEMORY = 4  # earlier steps that the optimiser keeps, at two images each
_MAX_TRACE_STEPS, _MAX_PROBES = 100, 8
_TRACE_TOTAL = 200  # of the estimates of G, which makes their mean good to a tenth


@dataclass(frozen=True)
class Fit:
    hidden: Hidden
    model: Pixels  # Jy/pixel
    residual: Pixels  # Jy/beam
    misfit: float  # Σ W |V − A model|² / Σ W, in Jy²
    alpha: float

    def toward(self, other: "Fit", misfit: float) -> tuple["Fit", float]:
        """The mixture with a closer fit that has the given misfit, and the other's fraction in it.

        The misfit is a parabola in the fraction, so this is exact and needs no transform.
        """
        change = other.model - self.model
        slope, excess = dot(change, self.residual), self.misfit - misfit
        curvature = other.misfit - self.misfit + 2 * slope
        fraction = excess / (slope + math.sqrt(max(slope**2 - curvature * excess, 0)))
        return Fit(
            self.hidden + fraction * (other.hidden - self.hidden),
            self.model + fraction * change,
            self.residual + fraction * (other.residual - self.residual),
            misfit,
            self.alpha ** (1 - fraction) * other.alpha**fraction,
        ), fraction


class EntropyFitter:
    def __init__(
        self,
        equations: NormalEquations,
        allowed: NDArray[np.bool_],
        default: Hidden | float,
        smoothing: float,
    ) -> None:
        self._equations = equations
        self._allowed = allowed
        self._default = default
        self._sigma = smoothing / math.sqrt(8 * math.log(2))

    def start(self) -> Fit:
        """The default image, which is the minimum for an infinite α."""
        data = self._equations
        hidden = np.full(np.count_nonzero(self._allowed), self._default, np.float64)
        power = data.power
        empty = Fit(hidden, np.zeros(data.dirty.shape), data.dirty, power, math.inf)
        return self._moved(empty, hidden, math.inf)

    def pull(self, fit: Fit) -> Pixels:
        """How hard the data pull each hidden pixel up, in Jy/beam."""
        return self.blur(fit.residual)[self._allowed]

    def blur(self, image: Pixels) -> Pixels:
        if self._sigma == 0:
            return image
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(image, self._sigma, mode="constant") * self._equations.sky

    @cached_property
    def blurred_psf_peak(self) -> float:
        """The factor by which the blur lowers the variance of the noise in a dirty image."""
        return float(self.blur(self.blur(self._equations.psf)).max())

    def first_alpha(self, start: Fit) -> float:
        """The α at which the data's strongest pull would be about halved."""
        half = float(np.abs(self.pull(start)).max()) / 2
        return half / math.log(max(math.e, half / float(np.mean(self._default))))

    def solve(self, start: Fit, alpha: float, tolerance: float) -> Fit:
        """Descend from `start` until data and entropy balance to the fraction `tolerance`."""
        from scipy.optimize import minimize

        # The curvature in a pixel is α/h + 1, which spans many decades. In u, where
        # h = α (sqrt(u² + 4) − 2), it is near 1 everywhere, and h cannot be negative.
        best, lowest, imbalance = start, math.inf, math.inf
        start_entropy: float | None = None

        def objective(u: Hidden) -> tuple[float, Hidden]:
            nonlocal best, lowest, imbalance, start_entropy
            hidden, slope = _from_even_curvature(u, alpha)
            log_ratio = hidden / self._default
            np.log(log_ratio, out=log_ratio)
            entropy = float(hidden.sum()) - dot(hidden, log_ratio)  # less a constant
            if start_entropy is None:  # the first call is at the start, which needs no transform
                fit, start_entropy = replace(start, alpha=alpha), entropy
            else:
                fit = self._moved(start, hidden, alpha)
            value = (fit.misfit - start.misfit) / (2 * alpha**2) - (entropy - start_entropy) / alpha
            inward = np.multiply(log_ratio, slope, out=log_ratio)
            outward = np.multiply(self.pull(fit), slope, out=slope)
            outward /= alpha
            forces = max(_norm(inward), _norm(outward))
            gradient = np.subtract(inward, outward, out=inward)
            if value < lowest:
                best, lowest, imbalance = fit, value, _norm(gradient) / forces
            return value, gradient

        def stop_if_balanced(_: Hidden) -> None:
            if imbalance < tolerance:
                raise StopIteration

        scaled = start.hidden / alpha
        minimize(
            objective,
            np.sqrt(scaled * (scaled + 4)),
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_balanced,
            options={"maxcor": _MEMORY, "maxfun": _MAX_STEPS, "ftol": 0, "gtol": 0},
        )
        return best

    def entropy(self, fit: Fit) -> float:
        hidden, default = fit.hidden, np.broadcast_to(self._default, fit.hidden.shape)
        return float(hidden.sum() - default.sum()) - dot(hidden, np.log(hidden / default))

    def most_measurements(self, fit: Fit) -> float:
        """An upper bound on `good_measurements`, from the diagonal alone."""
        return float(np.sum(1 - fit.alpha / self._curvature(fit)))

    def good_measurements(self, fit: Fit, tolerance: float) -> float:
        """Gull's G = tr A (α + A)⁻¹, for A = √h C H C √h: how many numbers the data settle.

        It is a mean over random signs r of r·r − α r·(α + A)⁻¹ r, by conjugate gradients. Their
        error in that is at most the square of their residual, which is brought to `tolerance`.
        """
        from scipy.sparse import diags
        from scipy.sparse.linalg import LinearOperator, cg

        root, size = np.sqrt(fit.hidden), len(fit.hidden)

        def product(x: Hidden) -> Hidden:
            response = self.blur(self._equations.normal(self._model_of(root * x)))
            return np.asarray(fit.alpha * x + root * response[self._allowed])

        matrix = LinearOperator((size, size), product, dtype=float)
        scales, rng = diags(1 / self._curvature(fit)), np.random.default_rng(0)
        limits = {"rtol": 0, "atol": math.sqrt(tolerance), "maxiter": _MAX_TRACE_STEPS}
        found: list[float] = []
        # One estimate has a variance of at most 2 G.
        while sum(found) < _TRACE_TOTAL and len(found) < _MAX_PROBES:
            signs = rng.choice([-1.0, 1.0], size)
            found.append(size - fit.alpha * dot(signs, cg(matrix, signs, M=scales, **limits)[0]))
        return max(0.0, sum(found) / len(found))

    def _curvature(self, fit: Fit) -> Hidden:
        """The diagonal of α + A."""
        return fit.alpha + self.blurred_psf_peak * fit.hidden

    def _model_of(self, hidden: Hidden) -> Pixels:
        model: Pixels = np.zeros(self._allowed.shape)
        model[self._allowed] = hidden
        return self.blur(model)

    def _moved(self, start: Fit, hidden: Hidden, alpha: float) -> Fit:
        model = self._model_of(hidden)
        # Only the change goes through the operator, so rounding shrinks with it, and single
        # precision is enough for the line search.
        change = np.empty_like(start.residual)
        np.subtract(model, start.model, out=change)
        residual = start.residual - self._equations.normal(change)
        misfit = start.misfit - dot(change, start.residual + residual)
        return Fit(hidden, model, residual, misfit, alpha)


def _from_even_curvature(u: Hidden, alpha: float) -> tuple[Hidden, Hidden]:
    """h = α (sqrt(u² + 4) − 2), without the cancellation, and its slope over α."""
    hidden = u * u
    root = hidden + 4
    np.sqrt(root, out=root)
    slope = u / root
    root += 2
    hidden /= root
    hidden *= alpha
    hidden += np.finfo(np.float64).tiny
    return hidden, slope


def _norm(a: Pixels) -> float:
    return math.sqrt(dot(a, a))
