"""The image that best trades misfit against entropy, at one rate of exchange α.

    minimise  ½ misfit(C h) − α S(h),      S = Σ h − m − h log(h / m)

h is the hidden image, m the default level and C the intrinsic correlation function, a Gaussian blur
(Gull & Skilling, MemSys5 manual). At the minimum, C·residual = α log(h / m): α is in Jy/beam.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wsrs.reconstruct._equations import Image, NormalEquations

Pixels = NDArray[np.float64]  # the values of the allowed pixels, in a row

_MAX_STEPS = 60


@dataclass(frozen=True)
class Fit:
    hidden: Pixels
    model: Image  # Jy/pixel
    residual: Image  # Jy/beam
    misfit: float  # Σ W |V − A model|² / Σ W, in Jy²
    alpha: float

    def toward(self, other: "Fit", misfit: float) -> tuple["Fit", float]:
        """The mixture with a closer fit that has the given misfit, and the other's share in it.

        The misfit is a parabola in the share, so this is exact and needs no transform.
        """
        change = other.model - self.model
        slope, excess = _dot(change, self.residual), self.misfit - misfit
        curvature = other.misfit - self.misfit + 2 * slope
        share = excess / (slope + math.sqrt(max(slope**2 - curvature * excess, 0)))
        return Fit(
            self.hidden + share * (other.hidden - self.hidden),
            self.model + share * change,
            self.residual + share * (other.residual - self.residual),
            misfit,
            self.alpha ** (1 - share) * other.alpha**share,
        ), share


class EntropyFitter:
    def __init__(
        self,
        equations: NormalEquations,
        allowed: NDArray[np.bool_],
        default: Pixels | float,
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
        return self.blur(fit.residual)[self._allowed].astype(np.float64, copy=False)

    def blur(self, image: Image) -> Image:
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
        start_entropy = self._entropy(start.hidden, np.log(start.hidden / self._default))

        def objective(u: Pixels) -> tuple[float, Pixels]:
            nonlocal best, lowest, imbalance
            square = u * u
            root = np.sqrt(square + 4)
            hidden = alpha * square / (root + 2) + np.finfo(np.float64).tiny
            log_ratio = np.log(hidden / self._default)
            fit = self._moved(start, hidden, alpha)
            gain = self._entropy(hidden, log_ratio) - start_entropy
            value = (fit.misfit - start.misfit) / (2 * alpha**2) - gain / alpha
            slope = u / root
            outward, inward = self.pull(fit) * slope / alpha, log_ratio * slope
            gradient = inward - outward
            if value < lowest:
                best, lowest = fit, value
                imbalance = _norm(gradient) / max(_norm(inward), _norm(outward))
            return value, gradient

        def stop_if_balanced(_: Pixels) -> None:
            if imbalance < tolerance:
                raise StopIteration

        scaled = start.hidden / alpha
        minimize(
            objective,
            np.sqrt(scaled * (scaled + 4)),
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_balanced,
            options={"maxcor": 5, "maxfun": _MAX_STEPS, "ftol": 0, "gtol": 0},
        )
        return best

    def _moved(self, start: Fit, hidden: Pixels, alpha: float) -> Fit:
        model: Image = np.zeros(self._allowed.shape)
        model[self._allowed] = hidden
        model = self.blur(model)
        # Only the change goes through the operator, so rounding shrinks with it, and single
        # precision is enough for the line search.
        change = model - start.model
        residual = start.residual - self._equations.normal(change)
        misfit = start.misfit - _dot(change, start.residual + residual)
        return Fit(hidden, model, residual, misfit, alpha)

    @staticmethod
    def _entropy(hidden: Pixels, log_ratio: Pixels) -> float:
        return float(hidden.sum()) - _dot(hidden, log_ratio)  # less a constant


def _dot(a: Image, b: Image) -> float:
    # Not BLAS, whose idle threads would spin on the cores that the gridder needs next.
    return float(np.einsum("i,i", a.ravel(), b.ravel(), dtype=np.float64))


def _norm(a: Image) -> float:
    return math.sqrt(_dot(a, a))
