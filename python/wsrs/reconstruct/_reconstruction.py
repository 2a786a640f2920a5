"""What a reconstruction from files returns, and the files that it writes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import ImageFacts, image_header, write_fits
from wsrs._files.output import PathLike, check_outputs
from wsrs._files.png import write_png
from wsrs._files.source_list import SourceList, write_source_list
from wsrs._files.temporary import Pager
from wsrs._imaging.summary import Lines
from wsrs._progress import format_lines

if TYPE_CHECKING:
    from astropy.io import fits

PRODUCTS = ("dirty", "psf", "model", "residual", "image")


def product_paths(prefix: PathLike, has_mfs: bool, has_sources: bool) -> list[str]:
    names = [f"{part}{name}.fits" for part in ("", "mfs-")[: 1 + has_mfs] for name in PRODUCTS]
    return [f"{prefix}-{name}" for name in names + ["sources.txt"] * has_sources]


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """What `wsrs.imaging.reconstruct` returns. `str` gives a summary.

    Each array has shape (polarisations, planes, ny, nx), and NaN where there is no sky or no data.
    """

    #: The model in Jy/pixel, and the rest in Jy/beam.
    dirty: np.ndarray
    psf: np.ndarray
    model: np.ndarray
    residual: np.ndarray
    #: The restored image.
    image: np.ndarray
    #: With `join_channels`, the images of the whole band.
    mfs: "Reconstruction | None"
    #: Whether every plane reached its target.
    converged: bool
    _facts: ImageFacts
    _inputs: Sequence[Path]
    _summary: Lines
    _pager: Pager
    _sources: SourceList | None

    @property
    def geometry(self) -> ImageGeometry:
        return self._facts.geometry

    @property
    def header(self) -> "fits.Header":
        """Of the restored image."""
        return image_header(self._facts)

    def write(
        self, prefix: PathLike, *, png: PathLike | None = None, overwrite: bool = False
    ) -> None:
        """Write PREFIX-image.fits and the rest, and optionally a picture as PNG."""
        paths = product_paths(prefix, self.mfs is not None, self._sources is not None)
        check_outputs([*paths, png], overwrite=overwrite, inputs=self._inputs)
        model_facts = replace(self._facts, unit="Jy/pixel", beams={})
        for name, path in zip(PRODUCTS, paths, strict=False):
            write_fits(path, getattr(self, name), model_facts if name == "model" else self._facts)
            self._pager.page_out()
        if self._sources is not None:
            write_source_list(paths[-1], self._sources, self._facts.phase_centre)
        if self.mfs is not None:
            self.mfs.write(f"{prefix}-mfs", png=png, overwrite=overwrite)
        elif png is not None:
            write_png(png, self.image, self._facts)

    def __repr__(self) -> str:
        names = ", ".join(path.name for path in self._inputs)
        return f"<wsrs.imaging.Reconstruction of {names}, shape {self.image.shape}>"

    def __str__(self) -> str:
        return format_lines(self._summary)
