"""Predicts FITS models into a column of Measurement Sets."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from wsrs._data.bands import nearest_bands
from wsrs._data.inputs import Input
from wsrs._data.pointings import check_pointings
from wsrs._data.selection import PlaneKey, Selection, select
from wsrs._directions.directions import open_directions, place_directions
from wsrs._files import open_dataset
from wsrs._files.dataset import Dataset
from wsrs._files.fits.model import Model
from wsrs._files.output import PathLike
from wsrs._files.sky import Direction
from wsrs._flags import OptionError, flag
from wsrs._imaging.budget import Budget, least_workspace
from wsrs._progress import say
from wsrs._run.column.beam_model import through_beam
from wsrs._run.column.model_column import Sky, check_model_column, frequencies_of, write_column
from wsrs._run.column.model_frame import (
    in_frame_of,
    warn_of_fine_planes,
    warn_of_other_band,
    warn_of_other_frame,
)
from wsrs._run.column.smooth_model import SmoothModel
from wsrs._run.models import ModelFiles
from wsrs._run.schedule import executor_for
from wsrs._run.summary import describe_gains, describe_threads
from wsrs._settings.imaging import Settings
from wsrs._settings.prediction import PredictionSettings
from wsrs._settings.stokes import coefficient
from wsrs._settings.units import format_angle, format_bytes, format_few

#: The options of `Settings` and `PredictionSettings` that a prediction takes.
PREDICT_OPTIONS = (
    *("field", "spw", "pol", "channels_out", "intervals_out", "facets", "solutions", "soltabs"),
    *("primary_beam", "primary_beam_model", "epsilon", "threads", "memory", "workers", "scheduler"),
    *("spectral_terms", "log_spectrum"),
)


def predict_models(
    paths: PathLike | Iterable[PathLike],
    files: Sequence[PathLike | Dataset],
    column: str,
    overwrite: bool,
    settings: Settings,
    is_in_order: bool,
    is_dry_run: bool = False,
    is_true_flux: bool = True,
    spectrum: PredictionSettings | None = None,
) -> None:
    """If `is_in_order`, the settings say which plane is which. Otherwise the header does.

    Unless it `is_true_flux`, the model has all of a primary beam but that at each facet's point.
    """
    models, datasets = ModelFiles(paths, settings), list(map(open_dataset, files))
    first, *others = models.models
    selection = select(datasets, replace(settings, pols=()))
    check_pointings(selection.inputs, for_image=False)
    is_in_order = is_in_order or bool(others)
    spectrum = spectrum if spectrum and spectrum.spectral_terms else None
    # Fitted spectra do not divide the data, so the files can say how many planes there are.
    bands = models.bands if spectrum and settings.channels_out == 1 else len(selection.bands)
    models, order = models.divided_as(bands), np.argsort(first.frequencies)
    if is_in_order and not spectrum:
        warn_of_other_frame(first, selection)
    else:
        selection = in_frame_of(first, selection, is_smooth=spectrum is not None)
    if is_in_order:
        models.check_count()
    else:
        selection = replace(selection, bands=nearest_bands(first.frequencies[order]))
    if not (is_in_order or spectrum):
        warn_of_fine_planes(first, selection)
    pols = settings.combinations if is_in_order else first.pols
    name = format_few(each.header.path.name for each in models.models)

    def locate(key: PlaneKey) -> tuple[Model, int, int]:
        return models.locate(*key) if is_in_order else (first, key.pol, int(order[key.band]))

    def read(key: PlaneKey, _: float, out: np.ndarray) -> None:
        model, pol, plane = locate(key)
        model.read(pol, plane, out)

    def describe(key: PlaneKey) -> tuple[float, float]:
        model, _, plane = locate(key)
        return model.frequencies[plane], 1.0

    if spectrum:
        shape = len(selection.intervals), bands, len(pols)
        freq = [describe(PlaneKey(*key))[0] for key in np.ndindex(shape)]
        _check_spectrum(name, np.reshape(freq, shape), spectrum)
    _check_models(models, selection, pols, is_smooth=spectrum is not None)
    selection, beams, found = open_directions(selection, pols)
    check_model_column(selection, pols, column, "column", overwrite=overwrite)
    directions = place_directions(found, first.geometry, first.axes, feather=0)
    budget = Budget.of(settings.memory, settings.rules.memory_is_hint)
    image = settings.image_bytes(first.geometry.shape)
    pixels = f"{first.geometry.nx} x {first.geometry.ny} pixels"
    planes = 4 if beams and is_true_flux and beams.entries > 1 else len(pols)
    needed = planes * image + least_workspace(image)
    budget = budget.require(needed, f"a model of {pixels}", "use a smaller model")
    if is_dry_run:
        return

    whole, smooth = Sky(name, first.geometry, first.axes, pols, read, directions=directions), None
    if spectrum:
        smooth = SmoothModel(whole, selection, spectrum, bands, describe, budget.bytes)
        whole, selection = smooth.sky, smooth.selection
    reserved = smooth.reserved if smooth else 0
    # Each input has a beam of its own.
    applied = beams if is_true_flux else None
    parts = [[each] for each in selection.inputs if each.windows] if applied else [selection.inputs]
    with executor_for(settings) as executor:
        for inputs in parts:
            own = replace(selection, inputs=inputs)
            sky = replace(whole, rotation=first.axes @ _centre_for(first, inputs[0]).axes().T)
            if applied:
                own, sky = through_beam(sky, own, applied, first.axes)
            written = write_column(own, executor, budget, column, sky, reserved)
    blind = np.asarray(written.without_gain)
    if directions is not None and (are_empty := (blind == written.samples) & (blind > 0)).any():
        problem = f"no sample has a gain in {directions.named(are_empty)}"
        warnings.warn(f"{problem}, so {column} lacks the model there", stacklevel=2)
    used = np.count_nonzero(selection.sizes[..., 1].any(axis=0))
    cube = f", {used} of {len(selection.bands)} planes" * (len(selection.bands) > 1)
    fields = dict.fromkeys(f"{i.field.number} ({i.field.name})" for i in selection.inputs)
    say(
        ("model", f"{name}: {pixels} of {format_angle(first.geometry.dm)}, {' '.join(pols)}{cube}"),
        *(smooth.summary() if smooth else ()),
        ("field", ", ".join(fields)),
        *(directions.summary() if directions else ()),
        *(beams.summary() if beams else ()),
        ("samples", f"{sum(each.samples for each in selection.inputs):,} predicted"),
        *[describe_gains(int(blind.max()))] * selection.settings.has_gains,
        ("layers", f"{written.layers}, for epsilon {settings.epsilon:g}"),
        ("threads", describe_threads(settings, written.budget is not budget)),
        *[("memory", f"streamed within {format_bytes(written.budget.bytes)}")]
        * written.is_streamed,
    )


def _check_spectrum(name: str, freq: np.ndarray, spectrum: PredictionSettings) -> None:
    """`freq` has the planes' frequencies, as (intervals, bands, pols)."""
    if (terms := spectrum.spectral_terms or 1) > (planes := freq.shape[1]):
        problem = f"{terms} cannot be fitted to the {planes} plane{'s' * (planes > 1)} of {name}"
        raise OptionError("spectral_terms", f"{problem}; give no more terms than planes")
    if not ((freq > 1).all() and np.diff(np.sort(freq, axis=1), axis=1).all()):
        problem = f"needs a frequency of its own for each plane, which {name} does not give"
        remedy = (
            f"correct the FREQ axes, or add the {flag.pol} or {flag.intervals_out} that made them"
        )
        raise OptionError("spectral_terms", f"{problem}; {remedy}")


def _check_models(
    models: ModelFiles, selection: Selection, pols: tuple[str, ...], is_smooth: bool
) -> None:
    first, *others = models.models
    freq = frequencies_of(selection.windows)
    if is_smooth or len(first.frequencies) > 1 or not others:
        warn_of_other_band(models.models if is_smooth else [first], freq, is_smooth)
    else:
        for band in range(len(selection.bands)):
            own = freq[selection.bands.band_of(freq) == band]
            warn_of_other_band([models.locate(0, band, 0)[0]], own)
    path = first.header.path
    true_flux = path.with_name(path.name.removesuffix("-model.fits") + "-model-pb.fits")
    if (selection.settings.solutions or selection.settings.primary_beam) and true_flux.exists():
        problem = f"{path.name} is taken for true flux, but seems to be in apparent flux"
        warnings.warn(f"{problem}; give {true_flux.name} instead", stacklevel=2)
    for other in others:
        if not other.has_pixels(first.geometry, first.axes):
            raise ValueError(
                f"{other.header.path} and {first.header.path} lie on different pixels; "
                "give models of one size, scale and centre"
            )
    for each in selection.inputs:
        if each.windows:
            _check_fit(first, pols, each)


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
