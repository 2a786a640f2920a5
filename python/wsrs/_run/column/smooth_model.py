"""A model whose planes give way to the spectra that are fitted to them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from wsrs._data.bands import nearest_bands
from wsrs._data.inputs import Input
from wsrs._data.selection import PlaneKey, Selection
from wsrs._files.temporary import Pager
from wsrs._imaging.spectral_nodes import Nodes
from wsrs._progress import Lines
from wsrs._run.column.fitted_spectra import FittedSpectra, Form, Planes
from wsrs._run.column.model_column import Sky, frequencies_of
from wsrs._settings.prediction import PredictionSettings

#: Enough for a spectral index of ±10 over a decade, at any `epsilon`.
_MOST_NODES = 32
#: Of the memory: what the fitted spectra may hold. With more, they lie in a scratch file.
_HELD_FRACTION = 1 / 16


class SmoothModel:
    """`selection` has one band, and `sky` can be read at any frequency in it.

    The spectra of one interval are held at a time, in up to `reserved` bytes.
    """

    def __init__(
        self,
        planes: Sky,
        selection: Selection,
        spectrum: PredictionSettings,
        bands: int,
        describe: Callable[[PlaneKey], tuple[float, float]],
        room: float,
    ) -> None:
        """`describe` gives the frequency and the weight of a plane in any of so many `bands`."""
        self._planes, self._bands, self._describe, self._room = planes, bands, describe, room
        selection = selection.as_stored()
        selection = replace(selection, inputs=list(map(_without_gaps, selection.inputs)))
        freq = frequencies_of(selection.windows)
        self.selection = replace(selection, bands=nearest_bands(np.array([freq.mean()])))
        self.sky = replace(planes, read=self._read, nodes=self._nodes)
        self.reserved, ends = room * _HELD_FRACTION, np.linspace(freq[0], freq[-1], _MOST_NODES + 1)
        probes = Nodes.across(ends, _MOST_NODES, spectrum.log_spectrum).frequencies
        self._form = Form(spectrum.spectral_terms or 1, spectrum.log_spectrum, probes)
        self._interval, self._fits, self._count = -1, list[FittedSpectra](), 1
        #: By interval: the most planes that are fitted, the flux, the misfit and the nodes.
        self._facts: dict[int, tuple[int, float, float, int]] = {}

    def summary(self) -> Lines:
        form, facts = self._form, np.array(list(self._facts.values()))
        if not facts.size or not facts[:, 1].any():
            return []
        kind = "power laws" if form.is_logarithmic else "polynomials"
        (planes, _, _, nodes), misfit = facts.max(axis=0), facts[:, 2].sum() / facts[:, 1].sum()
        text = f"{kind} of {form.terms} term{'s' * (form.terms > 1)} miss {planes:.0f} planes by "
        return [("spectra", f"{text}{misfit:.2%} of their flux; predicted at {nodes:.0f} nodes")]

    def _read(self, key: PlaneKey, frequency: float, out: np.ndarray) -> None:
        self._fit(key.interval)
        self._fits[key.pol].draw(frequency, out)

    def _nodes(self, interval: int, freq: np.ndarray, least: int) -> Nodes:
        self._fit(interval)
        return Nodes.across(freq, max(least, self._count), self._form.is_logarithmic)

    def _fit(self, interval: int) -> None:
        if interval == self._interval:
            return
        sky, settings, self._fits = self._planes, self.selection.settings, []
        image = np.empty(sky.geometry.shape, settings.real)
        facets = sky.directions.facets if sky.directions and settings.has_gains else None
        room = (self._room - self.reserved - 1.25 * image.nbytes) / 3
        for pol in range(len(sky.pols)):
            keys = [PlaneKey(interval, band, pol) for band in range(self._bands)]
            freq, weights = np.transpose(list(map(self._describe, keys)))
            planes = Planes(freq, weights, partial(self._read_plane, keys))
            self._fits.append(fit := FittedSpectra(planes, self._form, image, facets, room))
            fit.keep(image, Pager(fit.bytes * len(sky.pols) > self.reserved, settings.temp_dir))
            if 0 < len(fit.used) < self._form.terms and not sky.is_imaged:
                problem = f"only {len(fit.used)} of the planes of {sky.name} have flux"
                warnings.warn(f"{problem}, so no more terms are fitted", stacklevel=2)
        used = max(len(fit.used) for fit in self._fits)
        self._interval, self._count = interval, max(1, min(used, self._form.terms))
        if self._form.is_logarithmic and self._count > 1:
            self._count = self._enough_nodes()
        sums = np.sum([(fit.flux, fit.misfit) for fit in self._fits], axis=0)
        self._facts[interval] = used, sums[0], sums[1], self._count

    def _read_plane(self, keys: list[PlaneKey], band: int, out: np.ndarray) -> None:
        self._planes.read(keys[band], 0.0, out)

    def _enough_nodes(self) -> int:
        """Interpolation errs by at most twice the terms that it leaves out, in any visibility."""
        sizes = np.sum([fit.expansion() for fit in self._fits], axis=0)
        errors = 2 * np.cumsum(sizes[::-1])[::-1] / sizes[0]
        if errors[-1] > (epsilon := self.selection.settings.epsilon):
            problem = f"the power laws of {self._planes.name} are too steep for epsilon {epsilon:g}"
            warnings.warn(f"{problem}: they err by {errors[-1]:.1g} of its flux", stacklevel=2)
        return int(np.count_nonzero(errors > epsilon))


def _without_gaps(of: Input) -> Input:
    """With the channels between the chosen ones, such as those of a line that is kept out."""
    windows = {}
    for key, own in of.windows.items():
        window, numbers = of.dataset.windows[key], np.arange(own.numbers[0], own.numbers[-1] + 1)
        freq = of.dataset.frequencies(of.field, key)[numbers]
        windows[key] = replace(own, numbers=numbers, freq=freq, widths=window.widths[numbers])
    return replace(of, windows=windows, stored={})
