"""Fits a spectrum to each pixel of a model's planes, so that it can be drawn at any frequency."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from wsrs._directions.facets import Facets
from wsrs._files.dataset import piece_slices
from wsrs._files.temporary import Pager, page_out
from wsrs._progress import report

#: A power law runs away if it passes so many times its brightest plane, after allowing for a
#: spectral index this steep beyond the planes.
_MOST_RISE, _STEEPEST = 2.0, 5.0
#: Of a pixel's brightest plane: no other counts as fainter in the weights of its logarithm.
_FAINTEST = 1e-3


class Planes(NamedTuple):
    """Of one interval and polarisation."""

    frequencies: np.ndarray
    weights: np.ndarray
    #: Fills an image with one of them.
    read: Callable[[int, np.ndarray], None]


@dataclass(frozen=True, eq=False)
class Form:
    """Series of Chebyshev's polynomials in frequency, or in its logarithm."""

    terms: int
    is_logarithmic: bool
    #: Hz, spread over the channels: where the spectra are checked.
    probes: np.ndarray

    def basis(self, freq: np.ndarray, planes: np.ndarray) -> np.ndarray:
        """(freq, terms). The frequencies of the `planes` run from −1 to 1."""
        at, ends = (np.log(f) if self.is_logarithmic else f for f in (freq, planes))
        places = (2 * at - ends.min() - ends.max()) / (np.ptp(ends) or 1)
        return np.asarray(chebyshev.chebvander(places, self.terms - 1))


class _Pixels(NamedTuple):
    #: In the flat image.
    places: np.ndarray
    #: (pixels, terms): of the flux; or of its logarithm, where there is a sign to go with that.
    series: np.ndarray
    signs: np.ndarray

    def at(self, basis: np.ndarray) -> np.ndarray:
        """(pixels, frequencies)"""
        fluxes, are_laws = self.series @ basis.T, self.signs != 0
        fluxes[are_laws] = np.exp(fluxes[are_laws]) * self.signs[are_laws, None]
        return np.asarray(fluxes)


class FittedSpectra:
    """A plane is left out if it is zero, and so is any facet's part of one.

    A pixel that no power law can follow gets a polynomial in the logarithm of frequency.
    """

    def __init__(
        self, planes: Planes, form: Form, image: np.ndarray, facets: Facets | None, room: float
    ) -> None:
        """It works in `image` and in `room` more bytes. `keep` makes the fit."""
        self._planes, self._form, self._facets, self._room = planes, form, facets, room
        self._pixels: list[_Pixels] = []
        #: Jy, summed over the planes: the absolute flux, and by how much the fit misses it.
        self.flux = self.misfit = 0.0
        self._is_lit = np.zeros(image.shape, bool)
        #: (facets, planes). The last is for pixels in no facet.
        self._has_flux = np.zeros((len(facets or ()) + 1, len(planes.weights)), bool)
        for plane in np.flatnonzero(planes.weights):
            planes.read(int(plane), image)
            for rows in piece_slices(*image.shape):
                self._is_lit[rows] |= (is_lit := image[rows] != 0)
                places = np.flatnonzero(is_lit) + rows.start * image.shape[1]
                self._has_flux[self._facets_at(places), plane] = True
            report(0.0)  # so that it can be cancelled
        #: The planes that are fitted.
        self.used = np.flatnonzero(self._has_flux.any(axis=0))

    @property
    def bytes(self) -> int:
        return int(np.count_nonzero(self._is_lit)) * (9 + 8 * self._form.terms)

    def keep(self, image: np.ndarray, pager: Pager) -> None:
        for places, fluxes in self._spectra(image):
            patterns, kinds = np.unique(self._has_flux[:, self.used], axis=0, return_inverse=True)
            kinds = kinds.ravel()[self._facets_at(places)]
            width = len(self.used) + len(self._form.probes) + self._form.terms**2
            for kind in np.flatnonzero(np.bincount(kinds)):
                own, has_flux = np.flatnonzero(kinds == kind), patterns[kind]
                for part in piece_slices(len(own), width):
                    some = fluxes[np.ix_(has_flux, own[part])].T.astype(float)
                    pixels = self._fit(places[own[part]], some, self.used[has_flux])
                    self._pixels.append(_Pixels(*map(pager.kept, pixels)))
                    report(0.0)
        del self._is_lit

    def draw(self, frequency: float, out: np.ndarray) -> None:
        out[...], basis = 0, self._basis(np.array([frequency]))
        for pixels in self._each():
            out.reshape(-1)[pixels.places] = pixels.at(basis)[:, 0]

    def expansion(self) -> np.ndarray:
        """Σ |c| over the pixels, for each coefficient of the Chebyshev series on the probes."""
        count, basis = len(self._form.probes), self._basis(self._form.probes)
        analysis = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)).T
        sums = (np.abs(pixels.at(basis) @ analysis).sum(axis=0) for pixels in self._each())
        return np.asarray(sum(sums, np.zeros(count)))

    def _each(self) -> Iterator[_Pixels]:
        for pixels in self._pixels:
            yield pixels
            page_out(pixels.series)

    def _basis(self, freq: np.ndarray) -> np.ndarray:
        return self._form.basis(freq, self._planes.frequencies)

    def _facets_at(self, places: np.ndarray) -> np.ndarray:
        return self._facets.facet_at(places) if self._facets else np.zeros(len(places), int)

    def _spectra(self, image: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Places, and their (planes, places) fluxes. The planes are read again for each lot."""
        most = max(1, self._room / (len(self.used) * image.itemsize + 40))
        lots = np.cumsum(np.count_nonzero(self._is_lit, axis=1)) // most
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(lots)) + 1), len(lots)]):
            if (places := np.flatnonzero(self._is_lit[start:stop]) + start * image.shape[1]).size:
                fluxes = np.empty((len(self.used), len(places)), image.dtype)
                for plane, own in zip(self.used, fluxes, strict=True):
                    self._planes.read(int(plane), image)
                    image.take(places, out=own)
                    report(0.0)
                yield places, fluxes
                del fluxes, own

    def _fit(self, places: np.ndarray, fluxes: np.ndarray, used: np.ndarray) -> _Pixels:
        """By weighted least squares, from (pixels, planes)."""
        freq, weights = self._planes.frequencies[used], self._planes.weights[used]
        basis, roots = self._basis(freq), np.sqrt(weights / weights.sum())
        # Terms beyond the number of planes are left at zero.
        orthogonal, triangle = np.linalg.qr(basis[:, : len(used)] * roots[:, None])
        to_series = np.linalg.inv(triangle).T @ np.eye(len(triangle), self._form.terms)
        series, signs = (fluxes * roots) @ orthogonal @ to_series, np.zeros(len(places), np.int8)
        if self._form.is_logarithmic:
            own = np.flatnonzero((fluxes > 0).all(axis=1) | (fluxes < 0).all(axis=1))
            sizes = np.abs(fluxes[own])
            laws = _logarithmic_fit(sizes, orthogonal, roots) @ to_series
            with np.errstate(all="ignore"):  # the mean over the planes is kept, as in CLEAN's fit
                laws[:, 0] += np.log(sizes @ weights / (np.exp(laws @ basis.T) @ weights))
            probes = self._form.probes
            beyond = np.log(np.maximum(1, np.maximum(freq.min() / probes, probes / freq.max())))
            highest = (laws @ self._basis(probes).T - _STEEPEST * beyond).max(axis=1)
            is_tame = np.isfinite(highest) & (highest < np.log(_MOST_RISE * sizes.max(axis=1)))
            series[own[is_tame]] = laws[is_tame]
            signs[own[is_tame]] = np.sign(fluxes[own[is_tame], 0])
        pixels = _Pixels(places, series, signs)
        self.flux += np.abs(fluxes).sum()
        self.misfit += np.abs(pixels.at(basis) - fluxes).sum()
        return pixels


def _logarithmic_fit(sizes: np.ndarray, orthogonal: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """(pixels, terms) for ln `sizes`, in a basis that the planes' `roots` make `orthogonal`."""
    # The error of a logarithm goes as 1 / flux.
    weights = np.maximum(sizes / sizes.max(axis=1, keepdims=True), _FAINTEST) ** 2
    terms, products = orthogonal.shape[1], orthogonal[:, :, None] * orthogonal[:, None]
    normal = (weights @ products.reshape(len(roots), -1)).reshape(-1, terms, terms)
    sums = (weights * np.log(sizes) * roots) @ orthogonal
    return np.asarray(np.linalg.solve(normal, sums[..., None])[..., 0])
