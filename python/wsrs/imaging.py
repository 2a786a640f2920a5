"""The commands `wsrs info`, `image`, `reconstruct` and `predict` as Python functions.

Each keyword is the command-line option of the same name, and errors name it as one. Only
`conventions` has none: it is what `wsrs wsclean` uses. Angles and
fluxes are text with a unit, such as "1.5amin", or astropy quantities. `memory` is text such as
"8GB", or a number of bytes. The lines that the commands print as they go are sent to the logger
`wsrs`, at the level INFO.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, overload

from wsrs import _core
from wsrs._files import open_dataset
from wsrs._files.output import PathLike
from wsrs._imaging.conventions import WSCleanConventions
from wsrs._imaging.dirty import Image, make_images
from wsrs._imaging.executor import Executor
from wsrs._imaging.info import Info, survey
from wsrs._imaging.options import DEFAULT_EPSILON, options_among
from wsrs._imaging.prediction import ModelPrediction
from wsrs._imaging.selection import select
from wsrs._progress import stage
from wsrs.reconstruct._from_files import FileReconstruction
from wsrs.reconstruct._reconstruction import Reconstruction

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
_Fields = int | str | Sequence[int | str] | None
_Numbers = str | int | Iterable[int] | None


def info(file: PathLike) -> Info:
    """Describe a Measurement Set or UVFITS file, and suggest an image for each of its fields."""
    with stage("reading"):
        return survey(open_dataset(file))


@overload
def image(files: _Files, *, intervals_out: None = None, **options: Any) -> Image: ...
@overload
def image(files: _Files, *, intervals_out: int, **options: Any) -> list[Image]: ...
def image(  # type: ignore[misc]
    files: _Files,
    *,
    size: int | Sequence[int] | None = None,
    scale: Any = None,
    center: Any = None,
    channels_out: int = 1,
    pol: str | Iterable[str] = "I",
    column: str | None = None,
    field: _Fields = None,
    spw: _Numbers = None,
    channels: _Numbers = None,
    uv_range: Sequence[Any] | None = None,
    spectral_index: float = 0.0,
    weight: str = "natural",
    robust: float | None = None,
    taper: Any = None,
    psf: bool = False,
    epsilon: float = DEFAULT_EPSILON,
    threads: int | None = None,
    memory: str | float | None = None,
    subtract: str | None = None,
    scan: _Numbers = None,
    time_range: Sequence[Any] | None = None,
    intervals_out: int | None = None,
    temp_dir: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    conventions: WSCleanConventions | None = None,
) -> Image | list[Image]:
    """Make the dirty image of one field from Measurement Sets or UVFITS files.

    `size` is N or (nx, ny), `center` is (RA, Dec), `uv_range` is (min, max), and `time_range` is
    (start, end). With `intervals_out`, the result is a list. Nothing is written until
    `Image.write` is called.
    """
    selection = select(files, options_among(locals()))
    with _executor(workers, scheduler) as executor:
        images = make_images(selection, executor, psf=bool(psf))
    return images[0] if intervals_out is None else images


@overload
def reconstruct(files: _Files, *, intervals_out: None = None, **options: Any) -> Reconstruction: ...
@overload
def reconstruct(files: _Files, *, intervals_out: int, **options: Any) -> list[Reconstruction]: ...
def reconstruct(  # type: ignore[misc]
    files: _Files,
    *,
    output: PathLike | None = None,
    png: PathLike | None = None,
    model_column: str | None = None,
    source_list: bool = False,
    overwrite: bool = False,
    beam: Any = None,
    circular_beam: bool = False,
    method: str = "clean",
    mask: Any = None,
    border: float | None = None,
    horizon_margin: Any = None,
    initial_model: _Files | None = None,
    max_cycles: int | None = None,
    gain: float | None = None,
    major_gain: float | None = None,
    threshold: Any = None,
    auto_threshold: float | None = None,
    auto_mask: float | None = None,
    auto_mask_flux: Any = None,
    local_rms: bool = False,
    local_rms_method: str | None = None,
    local_rms_window: float | None = None,
    non_negative: bool = False,
    stop_negative: bool = False,
    join_channels: bool = False,
    join_polarizations: bool = False,
    link_polarizations: str | Iterable[str] | None = None,
    squared_channel_joining: bool = False,
    deconvolution_channels: int | None = None,
    spectral_terms: int | None = None,
    log_spectrum: bool = False,
    multiscale: bool = False,
    multiscale_scales: Sequence[float] | None = None,
    multiscale_max_scales: int | None = None,
    multiscale_bias: float | None = None,
    multiscale_gain: float | None = None,
    multiscale_shape: str | None = None,
    max_iterations: int | None = None,
    noise: Any = None,
    default: Any = None,
    smoothing: Any = None,
    evidence: bool = False,
    size: int | Sequence[int] | None = None,
    scale: Any = None,
    center: Any = None,
    channels_out: int = 1,
    intervals_out: int | None = None,
    pol: str | Iterable[str] = "I",
    column: str | None = None,
    subtract: str | None = None,
    field: _Fields = None,
    spw: _Numbers = None,
    channels: _Numbers = None,
    scan: _Numbers = None,
    time_range: Sequence[Any] | None = None,
    uv_range: Sequence[Any] | None = None,
    spectral_index: float = 0.0,
    weight: str = "natural",
    robust: float | None = None,
    taper: Any = None,
    epsilon: float = DEFAULT_EPSILON,
    threads: int | None = None,
    memory: str | float | None = None,
    temp_dir: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    conventions: WSCleanConventions | None = None,
) -> Reconstruction | list[Reconstruction]:
    """Reconstruct the sky from Measurement Sets or UVFITS files, by CLEAN or maximum entropy.

    The data are chosen as for `image`. A method's option that is None has the command's default,
    `mask` is a FITS file or an array, and `beam` is a width or (major, minor, angle in degrees).
    With `intervals_out`, the result is a list.

    With `output`, the images are written under that prefix before the function returns. If it is
    interrupted, they hold the last finished cycle, and `model_column` is left as it was.
    """
    run = FileReconstruction(files, locals())
    with _executor(workers, scheduler) as executor:
        results = run.solve(executor)
    return results[0] if intervals_out is None else results


def predict(
    model: _Files,
    file: _Files,
    *,
    column: str = "MODEL_DATA",
    field: _Fields = None,
    spw: _Numbers = None,
    pol: str | Iterable[str] | None = None,
    channels_out: int | None = None,
    intervals_out: int | None = None,
    overwrite: bool = False,
    epsilon: float = DEFAULT_EPSILON,
    threads: int | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    conventions: WSCleanConventions | None = None,
) -> None:
    """Write the visibilities of a FITS model in Jy/pixel into a column of Measurement Sets.

    One model's header says which plane is which. With several, or with `pol`, `channels_out` or
    `intervals_out`, the data are divided as for `image`, and the planes are taken in order: for
    each interval, for each band, one for each polarisation.
    """
    is_in_order = (pol, channels_out, intervals_out) != (None, None, None)
    pol, channels_out = pol or "I", 1 if channels_out is None else channels_out
    options = options_among(locals())
    prediction = ModelPrediction(model, file, column, overwrite, options, is_in_order)
    with _executor(workers, scheduler) as executor:
        prediction.write(executor)


@contextmanager
def _executor(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """A cluster that is started here is stopped at the end."""
    if workers is None and scheduler is None:
        yield Executor()
        return
    if workers is not None and scheduler is not None:
        raise ValueError("--workers starts a cluster and --scheduler names one; give only one")
    most = max(8, 2 * _core.available_threads())
    if workers is not None and workers not in range(1, most + 1):
        raise ValueError(f"--workers {workers} is impossible here; give a number from 1 to {most}")

    from wsrs.distributed._connect import local_client, remote_client
    from wsrs.distributed._executor import DaskExecutor

    with remote_client(str(scheduler)) if workers is None else local_client(workers) as client:
        yield DaskExecutor(client)
