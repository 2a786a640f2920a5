"""CLEAN's minor cycle: it finds components, taking each band's PSF to be the same everywhere.

It goes in stages. Each cleans only the brightest pixels of one scale (Clark 1980), and then
brings the whole residual up to date by transforms.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wsrs import _core
from wsrs._operator.threads import threads_for
from wsrs._settings.methods import CleanSettings
from wsrs._settings.stokes import PARALLEL_HANDS
from wsrs.reconstruct._clean.components import Components
from wsrs.reconstruct._clean.scales import Scale, choose_scales
from wsrs.reconstruct._clean.smoothed import Smoothed
from wsrs.reconstruct._clean.spectra import Spectra
from wsrs.reconstruct._equations import JoinedEquations, Pixels, Place
from wsrs.reconstruct._noise import local_rms, robust_rms, thinning

#: The least fraction of the peak that a stage takes.
_STAGE_DEPTH = 0.2
#: A stage of points has about this many pixels for each along the image's side. With fewer, the
#: transforms would take longer than the iterations.
_PIXELS_PER_SIDE = 8
#: A peak that has grown by this factor shows that the cycle is diverging.
_DIVERGED = 2


@dataclass(frozen=True)
class ResidualLevels:
    """Of the residuals, joined as they are when peaks are sought. In Jy/beam."""

    peak: float
    #: With a local RMS, this is its lowest, and peaks elsewhere are scaled down in proportion.
    rms: float
    #: The number of independent squares in each polarisation's score.
    squares: int = 1

    def level(self, sigmas: float | None) -> float:
        """A sum of many squares lies about its RMS, and scatters less."""
        return self.rms * (1 + (sigmas - 1) / math.sqrt(self.squares)) if sigmas else 0.0


@dataclass(frozen=True)
class Limits:
    """Where a minor cycle stops: at the higher of the first two."""

    #: The fraction of the peak that may be taken.
    depth: float
    #: In Jy/beam.
    threshold: float
    #: Whether only the pixels and scales that have a component may gain any.
    is_masked: bool = False


@dataclass(frozen=True, eq=False)
class Found:
    #: Both with the earlier components.
    components: Components
    models: dict[Place, Pixels]
    iterations: int
    #: False once the threshold seems to be reached.
    has_more: bool
    met_negative: bool


@dataclass(frozen=True, eq=False)
class _Candidates:
    """The pixels of one scale's lattice at which a component may be put."""

    #: Indices into the flat lattice, or None for all of it.
    places: np.ndarray | None
    #: (planes, candidates)
    values: np.ndarray
    factors: np.ndarray | None
    scores: np.ndarray
    columns: int


class MinorCycle:
    """Call `measure` on the residuals before each `run`."""

    def __init__(self, equations: JoinedEquations, settings: CleanSettings) -> None:
        self._equations, self._settings = equations, settings
        self.spectra = spectra = Spectra(
            equations.frequencies,
            equations.weights,
            settings.spectral_terms,
            settings.log_spectrum,
            settings.deconvolution_channels,
        )
        bands, threads = range(len(equations.weights)), threads_for(settings.threads)
        psfs = [self._psf_of(row, bands) for row in spectra.averaging]
        self.scales = choose_scales(settings, equations.geometry.shape, equations.beam_width)
        self._smoothed = Smoothed(psfs, len(equations.pols), self.scales, equations.pager, threads)
        self._pols = _searched(equations.pols, settings.link_polarizations)
        self._peaks = _core.Peaks(
            spectra.weights.tolist(),
            self._pols.tolist(),
            bool(settings.squared_channel_joining),
            bool(settings.non_negative),
            threads,
        )
        # Single-precision values are squared; this keeps any unit of flux in range.
        sizes = (max(p.dirty.max(), -p.dirty.min()) for p in equations.planes.values())
        self._unit = float(max(sizes)) or 1.0
        self._allowed = None if equations.allowed.all() else equations.allowed
        #: They multiply the scores: zero outside the mask, and lower where the RMS is higher.
        self._factors: np.ndarray | None = self._allowed

    def measure(self, residuals: Mapping[Place, Pixels], is_local: bool) -> ResidualLevels:
        planes, settings = self._smoothed.residuals, self._settings
        self._smoothed.begin()
        for group, pol in np.ndindex(planes.shape[:2]):
            own = {band: image for (band, p), image in residuals.items() if p == pol}
            _combine(own, self.spectra.averaging[group] / self._unit, planes[group, pol])
            self._equations.pager.page_out()
        self._factors = self._allowed
        rms = self._local_rms() if is_local else self._rms()
        peak = float(self._candidates(Scale(0), None).scores.max(initial=0))
        squares = len(planes) if settings.squared_channel_joining else 1
        return ResidualLevels(peak * self._unit, rms * self._unit, squares)

    @np.errstate(over="ignore", invalid="ignore")  # a cycle that diverges is discarded
    def run(self, components: Components, limits: Limits, max_iterations: int) -> Found:
        """No argument is changed."""
        mask = components if limits.is_masked else None
        peaks = {scale: self._peak(scale, self._candidates(scale, mask)) for scale in self.scales}
        first, threshold = max(peaks.values()), limits.threshold / self._unit
        last = max(threshold, (1 - limits.depth) * first)
        # Cap each scale's next peak, so that the loop ends.
        ceilings, iterations, is_negative = dict.fromkeys(peaks, math.inf), 0, False
        pending = None
        while max(peaks.values()) > last and iterations < max_iterations and not is_negative:
            if pending is not None:
                self._smoothed.subtract(*pending)
            # The others' peaks may be out of date, but cleaning seldom raises them.
            scale, pending = max(peaks, key=peaks.__getitem__), None
            candidates = self._candidates(scale, mask)
            if not (peak := self._peak(scale, candidates)) <= _DIVERGED * first:
                break
            peak = peaks[scale] = min(peak, ceilings[scale])
            if peak < max(peaks.values()) * (1 - _STAGE_DEPTH / 2) or peak <= last:
                continue
            floor = max(last, self._stage_floor(candidates, peak, last))
            left = max_iterations - iterations
            places, fluxes, spent, is_negative = self._stage(scale, candidates, floor, left)
            del candidates
            if spent:
                components, added = components.adding(scale, places, fluxes * self._unit)
                pending = scale, places, added / self._unit
            iterations += spent
            peaks[scale], ceilings[scale] = floor * bool(spent), math.sqrt(floor * peak)
        self._smoothed.begin()
        has_more = max(peaks.values()) > threshold and bool(iterations)
        models = self.draw(components) if iterations else {}
        return Found(components, models, iterations, has_more, is_negative)

    def _psf_of(self, averaging: np.ndarray, bands: range) -> Pixels:
        psfs = {band: self._equations.first_in(band).psf for band in bands if averaging[band]}
        if len(psfs) == 1 and (psf := next(iter(psfs.values()))).dtype == np.float32:
            return np.ascontiguousarray(psf)
        mean = self._equations.pager.zeros(self._equations.geometry.shape, np.float32)
        _combine(psfs, averaging, mean)
        return mean

    def _searched(self, some: tuple[slice, slice]) -> list[tuple[float, np.ndarray]]:
        """The images whose squares, times these weights, add up to the square of the score."""
        weights = self.spectra.weights
        images: list[tuple[float, np.ndarray]] = []
        for pol in np.flatnonzero(self._pols):
            own = self._smoothed.residuals[:, pol, *some]
            if self._settings.squared_channel_joining or len(own) == 1:
                images += zip(self._pols[pol] * weights, own, strict=True)
            else:
                mean = np.einsum("g,gyx->yx", weights.astype(np.float32), own)
                images.append((self._pols[pol], mean))
        return images

    def _rms(self) -> float:
        sky = self._equations.sky
        some = thinning(sky.shape)
        return math.sqrt(sum(w * robust_rms(x, sky[some]) ** 2 for w, x in self._searched(some)))

    def _local_rms(self) -> float:
        settings, sky, images = self._settings, self._equations.sky, self._searched(np.s_[:, :])
        squares = np.zeros(sky.shape, np.float32)
        for weight, image in images:
            squares += np.square(image) * np.float32(weight)
        signed = images[0][1] if settings.local_rms_method == "rms-with-min" else None
        window = settings.local_rms_window * self._equations.beam_width
        rms = local_rms(squares, sky, window, signed)
        lowest = float(rms.min(where=sky, initial=np.inf))
        self._factors = np.divide(lowest, rms, out=rms)
        if self._allowed is not None:
            self._factors *= self._allowed
        return lowest

    def _candidates(self, scale: Scale, mask: Components | None) -> _Candidates:
        if mask is not None and not mask.places(scale).size:
            return _Candidates(None, np.empty((0, 0)), None, np.empty(0), 1)
        planes, step, places = self._smoothed.planes(scale), scale.step, None
        values = planes.reshape(math.prod(planes.shape[:2]), -1)
        if mask is None:
            factors = None if self._factors is None else self._factors[::step, ::step].ravel()
        else:
            rows, columns = np.divmod(mask.places(scale), self._equations.geometry.nx)
            places = rows // step * planes.shape[-1] + columns // step
            values = values.take(places, axis=1)
            factors = None if self._factors is None else self._factors[rows, columns]
        scores = np.empty(values.shape[1], np.float32)
        self._peaks.score(values.ravel(), scores)
        if factors is not None:
            scores *= factors
        return _Candidates(places, values, factors, scores, planes.shape[-1])

    def _peak(self, scale: Scale, candidates: _Candidates) -> float:
        return scale.bias * float(candidates.scores.max(initial=0))

    def _stage_floor(self, candidates: _Candidates, peak: float, last: float) -> float:
        if len(self.scales) > 1:
            return (1 - self._settings.multiscale_gain) * peak
        most = max(4096, int(_PIXELS_PER_SIDE * math.sqrt(self._equations.sky.size)))
        bias = self.scales[0].bias
        bright = candidates.scores[candidates.scores > last / bias]
        if len(bright) <= most:
            return last
        return min(bias * float(np.partition(bright, -most)[-most]), (1 - _STAGE_DEPTH) * peak)

    def _stage(
        self, scale: Scale, candidates: _Candidates, floor: float, max_iterations: int
    ) -> tuple[np.ndarray, np.ndarray, int, bool]:
        """New components' places in the flat image and their fluxes, the iterations, and whether
        a negative peak ended them.
        """
        settings, psfs, floor = self._settings, self._smoothed.psfs(scale), floor / scale.bias
        chosen = np.flatnonzero(candidates.scores > floor)
        places = chosen if candidates.places is None else candidates.places[chosen]
        rows, columns = (index.astype(np.int32) for index in np.divmod(places, candidates.columns))
        factors = np.ones(len(chosen)) if candidates.factors is None else candidates.factors[chosen]
        values = candidates.values.take(chosen, axis=1)
        height, width = psfs[0].shape
        if not (responses := self._smoothed.responses(scale)).any():
            return places[:0], np.empty(0), 0, False
        if settings.rules.one_gain_for_all_bands:
            # The bands resolve a scale differently, so none may take more than its whole peak.
            responses = np.maximum(self.spectra.weights @ responses, settings.gain * responses)
        step = settings.gain * self.spectra.step(responses)
        taken = np.zeros((len(chosen), len(psfs), len(self._pols)))
        iterations, is_negative = self._peaks.clean(
            ([psf.ravel() for psf in psfs], height, width),
            [rows, columns, factors.astype(np.float32), values.ravel()],
            (step.astype(np.float32).ravel(), floor, max_iterations, bool(settings.stop_negative)),
            taken.ravel(),
        )
        used = taken.any(axis=(1, 2))
        places = scale.step * (rows[used] * np.intp(self._equations.geometry.nx) + columns[used])
        return places, taken[used].swapaxes(1, 2), iterations, is_negative

    def draw(self, components: Components) -> dict[Place, Pixels]:
        models, pager = {}, self._equations.pager
        for place, plane in self._equations.planes.items():
            models[place] = pager.zeros(plane.dirty.shape, plane.dirty.dtype)
            components.draw(models[place], place)
            pager.page_out()
        return models


def _searched(pols: Sequence[str], leading: Sequence[str] | None) -> np.ndarray:
    """The weight of each one's square in a peak. Unpolarised flux counts as itself."""
    weights = np.array([pol in (leading or pols) for pol in pols], float)
    if not weights.any():  # those that were to lead have no data
        weights[:] = 1
    hands = sum(w for w, pol in zip(weights, pols, strict=True) if pol in PARALLEL_HANDS)
    return np.asarray(weights / max(1, hands))


def _combine(images: Mapping[int, Pixels], factors: np.ndarray, out: np.ndarray) -> None:
    """Σ factors[band] · images[band]"""
    used = [(float(factors[band]), image) for band, image in images.items() if factors[band]]
    factor, image = used[0] if used else (0.0, np.zeros(()))
    np.multiply(factor, image, out=out, casting="same_kind")
    for factor, image in used[1:]:
        out += factor * image
