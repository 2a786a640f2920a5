"""How a component's flux may vary over the joined bands."""

import numpy as np

#: A group with less than this fraction of the mean response to a component hardly sees it.
_LEAST_RESPONSE = 0.5


class Spectra:
    """The minor cycle sees *groups* of neighbouring bands, which by default are the bands.

    Fluxes have the groups or the bands along their last axis. With x = ν / `reference`, terms
    (S₀, c₁, …) stand for S₀ + c₁ (x − 1) + …, or for S₀ x^(c₁ + c₂ log₁₀ x + …).
    """

    def __init__(
        self,
        frequencies: np.ndarray,
        weights: np.ndarray,
        terms: int | None,
        is_logarithmic: bool,
        groups: int | None,
    ) -> None:
        """The bands' `weights` add up to 1. Without `terms`, each band is free."""
        bands = len(frequencies)
        groups = min(groups or bands, bands)
        members = np.arange(bands) * groups // bands == np.arange(groups)[:, None]
        #: Of each group.
        self.weights = members @ weights
        #: (groups, bands)
        self.averaging = members * weights / self.weights[:, None]
        self.reference = float(weights @ frequencies)
        self._bands = frequencies / self.reference
        self._groups = self.averaging @ self._bands
        self._terms = min(terms or groups, groups)
        self._is_free = terms is None
        self.is_logarithmic = is_logarithmic and self._terms > 1

    def step(self, responses: np.ndarray) -> np.ndarray:
        """(groups, groups): from a peak's values to the fluxes that fit them best.

        `responses` are each group's peak for unit flux. A group that hardly sees the component, as
        when it lacks short baselines, would need a huge flux to explain the least error. So its
        flux is tied to the groups' mean.
        """
        weights, identity = self.weights, np.eye(len(self._groups))
        ties = np.maximum(_LEAST_RESPONSE * (weights @ responses) - responses, 0)
        from_mean = identity - weights
        curvature = np.diag(weights * responses) + from_mean.T * (weights * ties) @ from_mean
        is_free = self.is_logarithmic or self._terms == len(identity)
        basis = identity if is_free else np.linalg.qr(self._powers(self._groups))[0]
        return np.asarray(basis @ np.linalg.solve(basis.T @ curvature @ basis, basis.T * weights))

    def constrained(self, fluxes: np.ndarray) -> np.ndarray:
        """Power laws do not add, so it is each component's total that is fitted."""
        return self._at(self.fit(fluxes), self._groups) if self.is_logarithmic else fluxes

    def in_bands(self, fluxes: np.ndarray) -> np.ndarray:
        if self._is_free or len(self._groups) == len(self._bands):
            return fluxes
        return self._at(self.fit(fluxes), self._bands)

    def at(self, fluxes: np.ndarray, frequency: float) -> np.ndarray:
        """The fitted spectrum's value, also where there is no band."""
        return self._at(self.fit(fluxes), np.array([frequency / self.reference]))[..., 0]

    def fit(self, fluxes: np.ndarray) -> np.ndarray:
        """The terms, by weighted least squares. They keep the mean flux over the bands."""
        if not self.is_logarithmic:
            root = np.sqrt(self.weights)
            inverse = np.linalg.pinv(self._powers(self._groups) * root[:, None]) * root
            return np.asarray(np.einsum("...g,tg->...t", fluxes, inverse))
        # A power law cannot change sign, so a component that does gets a flat spectrum.
        is_one_sign = (fluxes * np.sign(fluxes[..., :1]) > 0).all(axis=-1, keepdims=True)
        sizes = np.where(is_one_sign, np.abs(fluxes), 1)
        sizes = np.maximum(sizes / sizes.max(axis=-1, keepdims=True), 1e-3)
        roots = sizes * np.sqrt(self.weights)  # the error of a logarithm goes as 1 / flux
        inverse = np.linalg.pinv(self._powers(self._groups) * roots[..., None])
        terms = np.einsum("...tg,...g->...t", inverse, roots * np.log10(sizes))
        terms[..., 0] = 1
        terms[..., 0] = fluxes @ self.weights / (self._at(terms, self._groups) @ self.weights)
        return np.asarray(terms)

    def _powers(self, x: np.ndarray) -> np.ndarray:
        return np.vander(np.log10(x) if self.is_logarithmic else x - 1, self._terms, True)

    def _at(self, terms: np.ndarray, x: np.ndarray) -> np.ndarray:
        if not self.is_logarithmic:
            return np.asarray(np.einsum("...t,gt->...g", terms, self._powers(x)))
        exponents = np.einsum("...t,gt->...g", terms[..., 1:], self._powers(x)[:, 1:])
        return np.asarray(terms[..., :1] * 10**exponents)
