"""Makes dirty images and their PSFs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import ImageFacts, image_header, write_fits
from wsrs._files.output import PathLike, check_outputs
from wsrs._files.png import write_png
from wsrs._imaging.beam import announced
from wsrs._imaging.executor import Executor
from wsrs._imaging.imager import Imager
from wsrs._imaging.products import (
    Cube,
    describe,
    describe_whole_band,
    fitted_beams,
    mean_over_bands,
    place_of,
    share_psfs,
    warn_of_blanks,
    whole_band_sums,
)
from wsrs._imaging.psf import Kind
from wsrs._imaging.selection import Selection
from wsrs._imaging.summary import Lines, describe_peak, summarise_interval, summarise_setup
from wsrs._progress import format_lines

if TYPE_CHECKING:
    from astropy.io import fits


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """What `wsrs.imaging.image` returns. `str` gives a summary."""

    #: Jy/beam, with shape (polarisations, planes, ny, nx). NaN where there is no sky or no data.
    data: np.ndarray
    #: Like `data`, if it was asked for.
    psf: np.ndarray | None
    #: The RMS noise that the weights imply, with shape (polarisations, planes).
    noise: np.ndarray
    _facts: ImageFacts
    _inputs: Sequence[Path]
    #: The summary's lines that all intervals share, and this one's own.
    _setup: Lines
    _own: Lines
    #: With WSClean's conventions and several bands, their mean.
    mfs: "Image | None" = None

    @property
    def geometry(self) -> ImageGeometry:
        return self._facts.geometry

    @property
    def header(self) -> "fits.Header":
        """The WCS, the beam and the rest of the FITS header."""
        return image_header(self._facts)

    def write(
        self,
        path: PathLike,
        *,
        psf: PathLike | None = None,
        png: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the image as FITS, and optionally its PSF as FITS and a picture as PNG."""
        if psf is not None and self.psf is None:
            raise ValueError("this image has no PSF to write; make it with psf=True")
        check_outputs([path, psf, png], overwrite=overwrite, inputs=self._inputs)
        write_fits(path, self.data, self._facts)
        if psf is not None and self.psf is not None:
            write_fits(psf, self.psf, self._facts)
        if png is not None:
            write_png(png, self.data, self._facts)

    def __repr__(self) -> str:
        names = ", ".join(path.name for path in self._inputs)
        return f"<wsrs.imaging.Image of {names}, shape {self.data.shape}>"

    def __str__(self) -> str:
        return summarise([self])


def summarise(images: Sequence[Image]) -> str:
    """Of the intervals of one run."""
    lines = list(images[0]._setup)
    for image in images:
        lines += image._own
        for pol, cube, noise in zip(image._facts.pols, image.data, image.noise, strict=True):
            if np.isfinite(noise).any():
                lines.append((f"peak {pol}", describe_peak(cube, image._facts)))
                low, high = (f"{limit(noise):.3g}" for limit in (np.nanmin, np.nanmax))
                level = low if low == high else f"{low} to {high}"
                lines.append(
                    (f"noise {pol}", f"{level} Jy/beam expected, if weights are 1/variance")
                )
    return format_lines(lines)


def make_images(selection: Selection, executor: Executor, *, psf: bool) -> list[Image]:
    """One for each interval."""
    kinds = [Kind.DIRTY, Kind.PSF][: 1 + psf]
    imager = Imager(selection, executor, len(kinds))
    cubes = {kind: Cube(imager, len(selection.bands)) for kind in kinds}
    imager.make_images(kinds, lambda key, kind, pixels: cubes[kind].__setitem__(key, pixels))
    warn_of_blanks(imager)
    if psf:
        share_psfs(imager, cubes[Kind.PSF])
    wholes: list[Image] | list[None] = [None] * len(selection.intervals)
    if selection.options.has_whole_band:
        means = {kind: mean_over_bands(imager, cube) for kind, cube in cubes.items()}
        wholes = _results(imager, means, is_whole_band=True)
    images = _results(imager, cubes, is_whole_band=False)
    return [replace(image, mfs=whole) for image, whole in zip(images, wholes, strict=True)]


def _results(imager: Imager, cubes: dict[Kind, Cube], is_whole_band: bool) -> list[Image]:
    selection, fitted = imager.selection, fitted_beams(imager, cubes.get(Kind.PSF), is_whole_band)
    beams = {key: announced(beam) for key, beam in fitted.items()}
    pixels, images = {kind: cube.finish() for kind, cube in cubes.items()}, []
    noise = np.full(pixels[Kind.DIRTY].shape[:3], np.nan)
    for key, sums in (whole_band_sums(imager) if is_whole_band else imager.sums).items():
        noise[key.interval, *place_of(key, selection.options)] = sums.noise
    for interval in range(len(selection.intervals)):
        facts = (describe_whole_band if is_whole_band else describe)(imager, interval, beams)
        images.append(
            Image(
                pixels[Kind.DIRTY][interval],
                pixels[Kind.PSF][interval] if Kind.PSF in pixels else None,
                noise[interval],
                facts,
                selection.paths,
                summarise_setup(imager),
                summarise_interval(imager, interval, facts),
            )
        )
    return images
