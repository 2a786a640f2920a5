"""The commands `wsrs info`, `image`, `reconstruct` and `predict` as Python functions.

Each keyword is the command-line option of the same name, and errors name it as one. Only
`conventions` has none: it is what `wsrs wsclean` uses. Angles and
fluxes are text with a unit, such as "1.5amin", or astropy quantities. `memory` is text such as
"8GB", or a number of bytes. The lines that the commands print as they go are sent to the logger
`wsrs`, at the level INFO.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, overload

from wsrs._data.info import Info, survey
from wsrs._data.selection import as_paths
from wsrs._files import open_dataset
from wsrs._files.output import PathLike
from wsrs._progress import stage
from wsrs._run.column.prediction import PREDICT_OPTIONS, predict_models
from wsrs._run.request import Run, image_run, reconstruction_run
from wsrs._run.results import Image, Reconstruction, results_of
from wsrs._run.run import execute
from wsrs._run.writers import ArrayWriter, products_for
from wsrs._settings.conventions import WSCleanConventions
from wsrs._settings.imaging import Settings, imaging_settings
from wsrs._settings.option import options_of, read_settings, taking
from wsrs._settings.prediction import PredictionSettings
from wsrs._settings.solver import METHODS, SolverSettings

__all__ = [
    "Image",
    "Info",
    "Reconstruction",
    "WSCleanConventions",
    "image",
    "info",
    "predict",
    "reconstruct",
]

_Files = PathLike | Iterable[PathLike]
_IMAGING = {each.keyword: each.default for each in options_of(Settings)} | {"conventions": None}
# None stands for a method's default, so that an option of the other method can be noticed.
_METHODS = {o.keyword: o.default and None for kind in METHODS.values() for o in options_of(kind)}
_SOLVING = {each.keyword: each.default for each in options_of(SolverSettings)} | _METHODS
_OUTPUTS = {"output": None, "png": None, "model_column": None, "overwrite": False, "resume": False}
_FITTING = _IMAGING | {each.keyword: each.default for each in options_of(PredictionSettings)}
_PREDICTING = {k: _FITTING[k] for k in (*PREDICT_OPTIONS, "conventions")} | {"column": "MODEL_DATA"}


def info(file: PathLike) -> Info:
    """Describe a Measurement Set or UVFITS file, and suggest an image for each of its fields."""
    with stage("reading"):
        return survey(open_dataset(file))


@overload
def image(files: _Files, *, intervals_out: None = None, **options: Any) -> Image: ...
@overload
def image(files: _Files, *, intervals_out: int, **options: Any) -> list[Image]: ...
@taking(_IMAGING | {"psf": False})
def image(files: _Files, **options: Any) -> Image | list[Image]:
    """Make the dirty image of one field from Measurement Sets or UVFITS files.

    `size` is N or (nx, ny), `center` is (RA, Dec), `uv_range` is (min, max), and `time_range` is
    (start, end). With `intervals_out`, the result is a list. Nothing is written until
    `Image.write` is called.
    """
    settings = imaging_settings(options)
    plain = ["dirty", "psf"] if options.get("psf") else ["dirty"]
    writer = ArrayWriter(products_for(plain, settings.primary_beam))
    return _results(image_run(as_paths(files), options, settings, writer))


@overload
def reconstruct(files: _Files, *, intervals_out: None = None, **options: Any) -> Reconstruction: ...
@overload
def reconstruct(files: _Files, *, intervals_out: int, **options: Any) -> list[Reconstruction]: ...
@taking(_OUTPUTS | _SOLVING | _IMAGING)
def reconstruct(files: _Files, **options: Any) -> Reconstruction | list[Reconstruction]:
    """Reconstruct the sky from Measurement Sets or UVFITS files, by CLEAN or maximum entropy.

    The data are chosen as for `image`. A method's option that is None has the command's default,
    `mask` is a FITS file or an array, and `beam` is a width or (major, minor, angle in degrees).
    With `intervals_out`, the result is a list.

    With `output`, the images are written under that prefix before the function returns. If it is
    interrupted, they hold the last finished cycle, `model_column` is left as it was, and the same
    call with `resume` goes on from there.
    """
    return _results(reconstruction_run(as_paths(files), options))


@taking(_PREDICTING | {"pol": None, "channels_out": None, "overwrite": False})
def predict(model: _Files, file: _Files, **options: Any) -> None:
    """Write the visibilities of a FITS model in Jy/pixel into a column of Measurement Sets.

    One model's header says which plane is which. With several, or with `pol`, `channels_out` or
    `intervals_out`, the data are divided as for `image`, and the planes are taken in order: for
    each interval, for each band, one for each polarisation.

    Each channel takes its nearest plane. With `spectral_terms` it takes the spectrum that is fitted
    to each pixel instead, at the frequencies that the headers give.
    """
    is_in_order = any(options.get(k) is not None for k in ("pol", "channels_out", "intervals_out"))
    column, overwrite = options.pop("column", "MODEL_DATA"), options.get("overwrite", False)
    settings, spectrum = imaging_settings(options), read_settings(PredictionSettings, options)
    predict_models(
        model, as_paths(file), column, overwrite, settings, is_in_order, spectrum=spectrum
    )


def _results(run: Run) -> Any:
    results = results_of(*execute(replace(run, returns_arrays=True)))
    return results[0] if run.settings.intervals_out is None else results
