"""Predicts a FITS model into a column of a Measurement Set."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsrs._files import open_dataset
from wsrs._files.column_writer import check_column
from wsrs._files.dataset import Field, Window
from wsrs._files.fits_model import Model, open_model
from wsrs._files.measurement_set import MeasurementSet
from wsrs._files.output import PathLike
from wsrs._imaging.bands import nearest_bands
from wsrs._imaging.budget import Budget, least_workspace
from wsrs._imaging.degridding import BandModel
from wsrs._imaging.executor import Executor
from wsrs._imaging.model_column import as_measurement_set, write_column
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_angle, format_bytes
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.selection import select_from
from wsrs._imaging.stokes import coefficient
from wsrs._progress import say


class ModelPrediction:
    """Checks all that it can when it is made, and changes the file only in `write`."""

    def __init__(
        self, model_path: PathLike, path: PathLike, column: str, overwrite: bool, options: Options
    ) -> None:
        self._model = model = open_model(Path(model_path))
        dataset = as_measurement_set(open_dataset(path))
        self._planes = np.argsort(model.frequencies)
        selection = select_from([dataset], replace(options, pols=()))
        self._selection = replace(selection, bands=nearest_bands(model.frequencies[self._planes]))
        (chosen,) = selection.inputs
        _check_fit(model, dataset, chosen.field, [dataset.windows[key] for key in chosen.windows])
        check_column(dataset, column, "--column", overwrite=overwrite)
        self._column, self._budget = column, Budget.of(options.memory)
        self._pixels = f"{model.geometry.nx} x {model.geometry.ny} pixels"
        image = options.image_bytes(model.geometry.shape)
        needed = len(model.pols) * image + least_workspace(image)
        self._budget.require(needed, f"a model of {self._pixels}", "use a smaller model")

    def write(self, executor: Executor) -> None:
        model, selection = self._model, self._selection
        freq = np.concatenate([channels.freq for channels in selection.windows])
        bands = np.unique(selection.bands.band_of(freq)).tolist()
        name, (chosen,) = model.header.path.name, selection.inputs
        with naming_files(f"{name} for {selection.names}", "the visibilities"):
            written = write_column(
                selection, executor, self._budget, self._column, self._read(bands), len(bands)
            )
        cube = f", {len(bands)} of {len(model.frequencies)} planes" * (len(model.frequencies) > 1)
        contents = f"{self._pixels} of {format_angle(model.geometry.dm)}, {' '.join(model.pols)}"
        say(
            ("model", f"{name}: {contents}{cube}"),
            ("field", f"{chosen.field.number} ({chosen.field.name})"),
            ("samples", f"{chosen.samples:,} predicted"),
            ("layers", f"{written.layers}, for epsilon {selection.options.epsilon:g}"),
        )
        if written.is_streamed:
            say(("memory", f"streamed within {format_bytes(written.budget.bytes)}"))

    def _read(self, bands: list[int]) -> Iterator[BandModel]:
        model, selection = self._model, self._selection
        rotation = model.axes @ selection.phase_centre.axes().T
        images = np.empty((len(model.pols), *model.geometry.shape), selection.options.real)
        for band in bands:
            for pol, image in enumerate(images):
                model.read(pol, int(self._planes[band]), image)
            yield BandModel(0, band, model.pols, images, model.geometry, rotation)


def _check_fit(model: Model, dataset: MeasurementSet, field: Field, windows: list[Window]) -> None:
    name = model.header.path
    if not model.centre.frame.matches(field.centre.frame):
        raise ValueError(
            f"{name} is in the frame {model.centre.frame} and {dataset.path} in "
            f"{field.centre.frame}; reproject the model into the data's frame"
        )
    if (apart := model.centre.separation(field.centre)) > np.pi / 2:
        raise ValueError(
            f"{name} is {format_angle(apart)} from the phase centre of {dataset.path}; "
            "it must be less than 90deg away"
        )
    present = list(dict.fromkeys(c for window in windows for c in window.correlations))
    if not any(coefficient(pol, correlation) for pol in model.pols for correlation in present):
        raise ValueError(
            f"{name} has {' '.join(model.pols)}, which adds nothing to the {' '.join(present)} of "
            f"{dataset.path}; give a model of those correlations or of Stokes parameters"
        )
