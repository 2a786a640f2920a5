"""FITS models, as planes for each interval, band and polarisation."""

import warnings
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsrs._data.selection import as_paths
from wsrs._files.fits.image import ImageFacts
from wsrs._files.fits.model import Model, open_model
from wsrs._files.output import PathLike
from wsrs._settings.imaging import Settings
from wsrs._settings.units import format_frequency

#: Of a plane's width.
_SAME_PLANE = 0.25


class ModelFiles:
    """Either a cube for each interval, or a file for each plane.

    Planes are in order of interval, then band, then polarisation. It is that order that places
    them, and not their headers.
    """

    def __init__(self, paths: PathLike | Iterable[PathLike], settings: Settings) -> None:
        any_unit = settings.rules.any_model_unit
        self.models = [open_model(Path(path), any_unit=any_unit) for path in as_paths(paths)]
        self._settings = settings

    def divided_as(self, bands: int) -> "ModelFiles":
        own = copy(self)
        own._settings = replace(self._settings, channels_out=bands)
        return own

    @property
    def bands(self) -> int:
        """As many as the files have, if they are all that the intervals and polarisations need."""
        settings, in_a_cube = self._settings, len(self.models[0].frequencies)
        others = (settings.intervals_out or 1) * len(settings.pols)
        return in_a_cube if in_a_cube > 1 else max(1, len(self.models) // others)

    def check_count(self) -> None:
        settings, count = self._settings, len(self.models)
        intervals, planes = settings.intervals_out or 1, settings.channels_out * len(settings.pols)
        if self._is_by_plane:
            fits = all(len(m.pols) == len(m.frequencies) == 1 for m in self.models)
        else:
            fits = count == intervals and all(
                len(m.frequencies) == settings.channels_out and set(m.pols) >= set(settings.pols)
                for m in self.models
            )
        if not fits:
            name, bands = str(self.models[0].header.path), len(self.models[0].frequencies)
            name += f", which has {bands} bands," * (bands > 1)
            raise ValueError(
                f"{name}{f' and {count - 1} more' * (count > 1)} cannot be the model of "
                f"{intervals} intervals, {settings.channels_out} bands and "
                f"{','.join(settings.pols)}; give {intervals * planes} files of one plane, or a "
                "cube for each interval"
            )

    def locate(self, interval: int, band: int, pol: int) -> tuple[Model, int, int]:
        """A file, and the polarisation and the plane in it."""
        settings = self._settings
        if self._is_by_plane:
            number = (interval * settings.channels_out + band) * len(settings.pols) + pol
            return self.models[number], 0, 0
        model = self.models[interval]
        return model, model.pols.index(settings.pols[pol]), band

    def read(self, interval: int, band: int, pol: int, out: np.ndarray) -> None:
        model, own_pol, plane = self.locate(interval, band, pol)
        model.read(own_pol, plane, out)

    def place_on(self, facts: ImageFacts) -> None:
        """A cube is taken in order, so it should also have the image's planes."""
        place_on(facts, self.models)
        for model in self.models if facts.shape[1] > 1 and not self._is_by_plane else ():
            own, frames = model.frequencies, {model.spectral_frame, facts.spectral_frame} - {""}
            apart = np.abs(own - facts.plane_frequencies).max() / abs(facts.frequency_step)
            if apart > _SAME_PLANE or len(frames) > 1:
                span = f"{format_frequency(own[0])} to {format_frequency(own[-1])}"
                warnings.warn(
                    f"{model.header.path.name} has other planes than the image, from {span} "
                    f"({model.spectral_frame or 'no frame'}); they are taken in order all the same",
                    stacklevel=2,
                )

    @property
    def _is_by_plane(self) -> bool:
        settings = self._settings
        planes = (settings.intervals_out or 1) * settings.channels_out * len(settings.pols)
        return len(self.models) == planes


def place_on(facts: ImageFacts, models: Iterable[Model]) -> None:
    """Every file must lie on the pixels of this image."""
    want = facts.geometry
    for model in models:
        if not model.has_pixels(want, facts.phase_centre.axes()):
            raise ValueError(
                f"{model.header.path} does not lie on the image's {want.nx} x {want.ny} "
                "pixels; give the size, scale and centre that it was made with"
            )
