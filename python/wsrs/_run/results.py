"""What the functions of `wsrs.imaging` return."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.selection import WHOLE_BAND
from wsrs._files.fits.image import ImageFacts, image_header
from wsrs._files.fits.pixels import write_fits
from wsrs._files.output import PathLike, check_outputs
from wsrs._files.png import write_png
from wsrs._files.source_list import SourceList, write_source_list
from wsrs._files.temporary import page_out
from wsrs._progress import Lines, format_lines
from wsrs._run.collector import Collector
from wsrs._run.planes import (
    BEAM,
    CORRECTED,
    PRODUCTS,
    Plane,
    describe,
    facts_of,
    place_of,
    unsmoothed_facts,
)
from wsrs._run.summary import summarise_images, summarise_samples, summarise_setup
from wsrs._run.writers import (
    ArrayWriter,
    CubeWriter,
    beam_paths,
    product_paths,
    products_for,
    sources_of,
)

if TYPE_CHECKING:
    from astropy.io import fits

#: Of the products whose names differ.
_FIELDS = {CORRECTED + "dirty": "corrected", CORRECTED + "image": "corrected"}
_FIELDS |= {CORRECTED + "model": "corrected_model", BEAM: "primary_beam"}


def _no_planes() -> np.ndarray:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Result:
    _facts: ImageFacts
    _inputs: Sequence[Path]
    _summary: Lines
    _outlines: Sequence[np.ndarray] = ()
    #: Of products that a common beam leaves with their own.
    _other_facts: Mapping[str, ImageFacts] | None = None
    #: Jy/beam, with shape (polarisations, planes): the robust RMS of the residual, or else of the
    #: dirty image, sidelobes included. NaN where there are no data.
    measured_noise: np.ndarray = field(default_factory=_no_planes)
    #: With `primary_beam`: that beam, and the corrected image, which is NaN below the limit.
    primary_beam: np.ndarray | None = None
    corrected: np.ndarray | None = None

    @property
    def geometry(self) -> ImageGeometry:
        return self._facts.geometry

    @property
    def header(self) -> "fits.Header":
        """The WCS, the beam and the rest of the image's FITS header."""
        return image_header(self._facts)

    @property
    def beams(self) -> np.ndarray:
        """(polarisations, planes, 3): BMAJ, BMIN and BPA in degrees. NaN where there is no data."""
        beams = np.full((*self._facts.shape[:2], 3), np.nan)
        for place, beam in self._facts.beams.items():
            beams[place] = np.degrees(beam)
        return beams

    @property
    def frequencies(self) -> np.ndarray:
        """Of each plane, in Hz."""
        facts = self._facts
        return np.array(facts.plane_frequencies if facts.shape[1] > 1 else [facts.frequency])

    def __repr__(self) -> str:
        names = ", ".join(path.name for path in self._inputs)
        return f"<wsrs.imaging.{type(self).__name__} of {names}, shape {self._facts.shape}>"

    def __str__(self) -> str:
        return format_lines(self._summary)

    def _write_products(self, paths: Mapping[str, PathLike]) -> None:
        for name, path in paths.items():
            cube = getattr(self, _FIELDS.get(name, name))
            facts = (self._other_facts or {}).get(name, self._facts)
            write_fits(path, _planes(cube), facts_of(name, facts))


@dataclass(frozen=True, eq=False, repr=False)
class Image(_Result):
    """What `wsrs.imaging.image` returns. `str` gives a summary."""

    #: Jy/beam, with shape (polarisations, planes, ny, nx). NaN where there is no sky or no data.
    data: np.ndarray
    #: Like `data`, if it was asked for.
    psf: np.ndarray | None
    #: The RMS noise that the weights imply, with shape (polarisations, planes). It is that of
    #: the planes before any smoothing to a common beam.
    noise: np.ndarray
    #: With WSClean's conventions and several bands, their mean.
    mfs: "Image | None" = None

    def write(
        self,
        path: PathLike,
        *,
        psf: PathLike | None = None,
        png: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the image as FITS, and optionally its PSF as FITS and a picture as PNG.

        Any corrected image and primary beam go beside it, marked -pb and -beam.
        """
        if psf is not None and self.psf is None:
            raise ValueError("this image has no PSF to write; make it with psf=True")
        more = {} if self.corrected is None else beam_paths(path)
        check_outputs([path, psf, png, *more.values()], overwrite=overwrite, inputs=self._inputs)
        write_fits(path, _planes(self.data), self._facts)
        self._write_products(more)
        if psf is not None and self.psf is not None:
            write_fits(psf, _planes(self.psf), self._facts)
        if png is not None:
            write_png(png, _planes(self.data), self._facts, outlines=self._outlines)


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(_Result):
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
    #: The list of components, if any; and then the corrected one.
    _sources: Sequence[SourceList]
    #: With `primary_beam`, the model in true flux.
    corrected_model: np.ndarray | None = None
    #: As for `Image`.
    noise: np.ndarray = field(default_factory=_no_planes)

    def write(
        self, prefix: PathLike, *, png: PathLike | None = None, overwrite: bool = False
    ) -> None:
        """Write PREFIX-image.fits and the rest, and optionally a picture as PNG."""
        products = products_for(PRODUCTS, self.corrected is not None)
        paths = product_paths(prefix, products, self.mfs is not None, bool(self._sources))
        check_outputs([*paths.values(), png], overwrite=overwrite, inputs=self._inputs)
        self._write_products({name: paths[name] for name in products})
        for flux, sources in zip(("", CORRECTED), self._sources, strict=False):
            write_source_list(paths[f"{flux}sources"], sources, self._facts.phase_centre)
        if self.mfs is not None:
            self.mfs.write(f"{prefix}-mfs", png=png, overwrite=overwrite)
        elif png is not None:
            write_png(png, _planes(self.image), self._facts, outlines=self._outlines)


def _planes(cube: np.ndarray) -> Iterator[np.ndarray]:
    for plane in chain(*cube):
        yield plane
        page_out(plane)


def results_of(collector: Collector, memory: Lines) -> list[Any]:
    """An `Image` or a `Reconstruction` for each interval."""
    job, writer, solver = collector.job, collector.writer, collector.job.plan.solver
    setup = summarise_setup(job, list(collector.planes.values())) + memory
    if not isinstance(arrays := writer, ArrayWriter):
        (arrays := ArrayWriter(writer.products)).begin(job)

    def result(planes: Sequence[Plane], mfs: Any) -> Any:
        facts, key = describe(job.selection, job.geometry, planes), planes[0].key
        own: Any = {name: arrays.cube(key, name) for name in writer.products}
        if isinstance(writer, CubeWriter):  # then they are read back from its files
            for name, cube in own.items():
                for out, read in zip(
                    _planes(cube), writer.planes_in(key, name, facts), strict=True
                ):
                    out[...] = read
        own = {_FIELDS.get(name, name): cube for name, cube in own.items()}
        own["_summary"] = setup + summarise_samples(job, planes) + summarise_images(job, planes)
        own |= {"mfs": mfs, "_facts": facts, "_outlines": job.outlines}
        own["_inputs"] = [*job.selection.paths, *job.settings.direction_files]
        own["noise"], own["measured_noise"] = np.full((2, *facts.shape[:2]), np.nan)
        for plane in (plane for plane in planes if not plane.is_blank):
            place = place_of(plane.key, job.settings)
            own["noise"][place] = plane.sums.noise
            own["measured_noise"][place] = plane.measured_noise
        if solver is not None:
            own["_other_facts"] = unsmoothed_facts(facts, planes, job.settings, writer.products)
            lists = solver.method.source_list and key.band != WHOLE_BAND
            fluxes = ("", CORRECTED)[: lists * (1 + job.settings.primary_beam)]
            own["converged"] = all(plane.converged for plane in collector.interval(key.interval))
            return Reconstruction(**own, _sources=[sources_of(job, planes, f) for f in fluxes])
        return Image(own.pop("dirty"), own.pop("psf", None), **own)

    def mean_of(interval: int) -> Any:
        has_mean = job.settings.has_whole_band
        return result(collector.interval(interval, [WHOLE_BAND]), None) if has_mean else None

    return [result(collector.interval(n), mean_of(n)) for n in range(len(job.selection.intervals))]
