"""Predicts FITS models into a column of Measurement Sets."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wsrs._files import open_dataset
from wsrs._files.column_checks import check_column
from wsrs._files.fits_model import Model
from wsrs._files.output import PathLike
from wsrs._files.sky import Direction
from wsrs._imaging.bands import nearest_bands
from wsrs._imaging.budget import Budget, least_workspace
from wsrs._imaging.degridding import BandModel
from wsrs._imaging.executor import Executor
from wsrs._imaging.model_column import Sky, write_column
from wsrs._imaging.models import ModelFiles
from wsrs._imaging.options import Options, describe_threads
from wsrs._imaging.pointings import check_pointings
from wsrs._imaging.quantities import format_angle, format_bytes
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.selection import Input, as_paths, select_from
from wsrs._imaging.spectral_frames import model_factor, warn_of_other_band
from wsrs._imaging.stokes import coefficient
from wsrs._progress import say

_Files = PathLike | Iterable[PathLike]


class ModelPrediction:
    """Checks all that it can when it is made, and changes the files only in `write`."""

    def __init__(
        self,
        models: _Files,
        files: _Files,
        column: str,
        overwrite: bool,
        options: Options,
        is_in_order: bool,
    ) -> None:
        """If `is_in_order`, the options say which plane is which. Otherwise the header does."""
        self._files = ModelFiles(models, options)
        first, *others = self._files.models
        datasets = [open_dataset(path) for path in as_paths(files)]
        check_column(datasets, column, "--column", overwrite=overwrite)
        self._selection = selection = select_from(datasets, replace(options, pols=()))
        self._planes: np.ndarray | None = None
        check_pointings(selection.inputs, for_image=False)
        is_in_order = is_in_order or bool(others)
        factor = model_factor(first, selection, is_in_order)
        if is_in_order:
            self._files.check_count()
            self._pols = options.combinations
        else:
            self._pols, self._planes = first.pols, np.argsort(first.frequencies)
            bands = nearest_bands(first.frequencies[self._planes] * factor)
            self._selection = replace(selection, bands=bands)
        freq = np.unique(np.concatenate([channels.freq for channels in selection.windows]))
        if len(first.frequencies) > 1 or not others:
            warn_of_other_band(first, freq, factor)
        else:
            for band in range(options.channels_out):
                own = freq[selection.bands.band_of(freq) == band]
                warn_of_other_band(self._files.locate(0, band, 0)[0], own, factor)
        for other in others:
            if not other.has_pixels(first.geometry, first.axes):
                raise ValueError(
                    f"{other.header.path} and {first.header.path} lie on different pixels; "
                    "give models of one size, scale and centre"
                )
        for each in selection.inputs:
            if each.windows:
                _check_fit(first, self._pols, each)
        self._column, self._budget = column, Budget.of(options.memory)
        self._pixels = f"{first.geometry.nx} x {first.geometry.ny} pixels"
        image = options.image_bytes(first.geometry.shape)
        needed = len(self._pols) * image + least_workspace(image)
        self._budget.require(needed, f"a model of {self._pixels}", "use a smaller model")

    def write(self, executor: Executor, *, is_imaged: bool = False, adds: bool = False) -> None:
        """The keywords are those of `Sky`."""
        (model, *others), selection = self._files.models, self._selection
        freq = np.concatenate([channels.freq for channels in selection.windows])
        bands = np.unique(selection.bands.band_of(freq)).tolist()
        name = model.header.path.name + f" and {len(others)} more" * bool(others)
        models = partial(self._read, bands)
        sky = Sky(name, model.geometry, self._pols, bands, models, is_imaged, adds)
        with naming_files(f"{name} for {selection.names}", "the visibilities"):
            written = write_column(selection, executor, self._budget, self._column, sky)
        cube = f", {len(bands)} of {len(selection.bands)} planes" * (len(selection.bands) > 1)
        contents = f"{self._pixels} of {format_angle(model.geometry.dm)}, {' '.join(self._pols)}"
        has_workers = executor.worker_budget(selection.options) is not None
        fields = dict.fromkeys(f"{i.field.number} ({i.field.name})" for i in selection.inputs)
        say(
            ("model", f"{name}: {contents}{cube}"),
            ("field", ", ".join(fields)),
            ("samples", f"{sum(each.samples for each in selection.inputs):,} predicted"),
            ("layers", f"{written.layers}, for epsilon {selection.options.epsilon:g}"),
            ("threads", describe_threads(selection.options, has_workers)),
        )
        if written.is_streamed:
            say(("memory", f"streamed within {format_bytes(written.budget.bytes)}"))

    def _read(self, bands: list[int]) -> Iterator[BandModel]:
        model, selection = self._files.models[0], self._selection
        rotation = model.axes @ _centre_for(model, selection.inputs[0]).axes().T
        images = np.empty((len(self._pols), *model.geometry.shape), selection.options.real)
        for interval in range(len(selection.intervals)):
            for band in bands:
                for pol, image in enumerate(images):
                    if self._planes is None:
                        self._files.read(interval, band, pol, image)
                    else:
                        model.read(pol, int(self._planes[band]), image)
                yield BandModel(interval, band, self._pols, images, model.geometry, rotation)


def _centre_for(model: Model, of: Input) -> Direction:
    """The phase centre, in the model's coordinates."""
    return of.field.centre if of.field.track is None else of.field.track.centre_for(model.centre)


def _check_fit(model: Model, pols: tuple[str, ...], of: Input) -> None:
    name, path, centre = model.header.path, of.dataset.path, _centre_for(model, of)
    if not model.centre.frame.matches(frame := of.field.centre.frame):
        raise ValueError(
            f"{name} is in the frame {model.centre.frame} and {path} in "
            f"{frame}; reproject the model into the data's frame"
        )
    if (apart := model.centre.separation(centre)) > np.pi / 2:
        raise ValueError(
            f"{name} is {format_angle(apart)} from the phase centre of {path}; "
            "it must be less than 90deg away"
        )
    windows = [of.dataset.windows[key] for key in of.windows]
    present = list(dict.fromkeys(c for window in windows for c in window.correlations))
    if not any(coefficient(pol, correlation) for pol in pols for correlation in present):
        raise ValueError(
            f"{name} has {' '.join(pols)}, which adds nothing to the {' '.join(present)} of "
            f"{path}; give a model of those correlations or of Stokes parameters"
        )
