"""The work of `wsrs info`, `wsrs image` and `wsrs predict` as Python functions.

Each keyword is the command-line option of the same name, and errors name it as one. Angles are
text with a unit, such as "1.5amin", or astropy quantities. `memory` is text such as "8GB", or
a number of bytes.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from wsrs._files import open_dataset
from wsrs._files.output import PathLike
from wsrs._imaging.dirty import make_image
from wsrs._imaging.info import Info, survey
from wsrs._imaging.options import DEFAULT_EPSILON, parse_options
from wsrs._imaging.prediction import predict_column
from wsrs._imaging.result import Image
from wsrs._imaging.selection import select

__all__ = ["Image", "Info", "image", "info", "predict"]


def info(file: PathLike) -> Info:
    """Describe a Measurement Set or UVFITS file, and suggest an image for each of its fields."""
    return survey(open_dataset(file))


def image(
    files: PathLike | Iterable[PathLike],
    *,
    size: int | Sequence[int] | None = None,
    scale: Any = None,
    center: Any = None,
    channels_out: int = 1,
    pol: str | Iterable[str] = "I",
    column: str | None = None,
    field: int | str | None = None,
    spw: str | int | Iterable[int] | None = None,
    channels: str | int | Iterable[int] | None = None,
    uv_range: Sequence[Any] | None = None,
    spectral_index: float = 0.0,
    weight: str = "natural",
    robust: float | None = None,
    taper: Any = None,
    psf: bool = False,
    epsilon: float = DEFAULT_EPSILON,
    threads: int | None = None,
    memory: str | float | None = None,
) -> Image:
    """Make the dirty image of one field from Measurement Sets or UVFITS files.

    `size` is N or (nx, ny), `center` is (RA, Dec), and `uv_range` is (min, max).
    Nothing is written until `Image.write` is called.
    """
    choices = {name: value for name, value in locals().items() if name not in ("files", "psf")}
    return make_image(select(files, parse_options(**choices)), psf=psf)


def predict(
    model: PathLike,
    file: PathLike,
    *,
    column: str = "MODEL_DATA",
    field: int | str | None = None,
    overwrite: bool = False,
    epsilon: float = DEFAULT_EPSILON,
    threads: int | None = None,
    memory: str | float | None = None,
) -> None:
    """Write the visibilities of a FITS model in Jy/pixel into a column of a Measurement Set."""
    predict_column(
        model,
        file,
        column=column,
        field=field,
        overwrite=overwrite,
        epsilon=epsilon,
        threads=threads,
        memory=memory,
    )
