"""Between the files and the methods: a plane's equations in, and five FITS cubes out."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wsrs._files.fits_image import Beam, write_fits
from wsrs._files.output import PathLike
from wsrs._files.png import write_png
from wsrs._imaging.observation import Observation, Plane, describe
from wsrs._imaging.stokes import stokes_axis
from wsrs.reconstruct._equations import NormalEquations, Sums
from wsrs.reconstruct._result import Result

PRODUCTS = ("dirty", "psf", "model", "residual", "image")

Place = tuple[int, int]  # a polarisation and a plane


def equations_of_plane(plane: Plane, pol: int) -> NormalEquations:
    """Only images and sums are asked of `plane`, whose samples may be on a cluster's workers."""
    return NormalEquations(
        plane.geometry,
        plane.dirty(pol),
        plane.psf(pol),
        lambda image: plane.normal(image, pol),
        plane.total(_sums, pol),
    )


def _sums(part: Plane, pol: int) -> Sums:
    return sum(map(Sums.of, part.vis(pol), part.weights(pol)), Sums())


class Products:
    """Holds the latest result of each polarisation and plane, and writes them."""

    def __init__(self, observation: Observation) -> None:
        self._options = options = observation.selection.options
        axis = stokes_axis(options.pols)
        self._rows = [axis.index(pol) for pol in options.pols]
        beams = {
            (self._rows[pol], plane.index): beam
            for plane in observation.planes
            for pol in np.flatnonzero(plane.sums.weight).tolist()
            if (beam := plane.beam(pol)) is not None
        }
        self.facts = describe(observation.selection, observation.geometry, beams)
        #: By (place on the STOKES axis, plane), as the beams are.
        self.results: dict[Place, Result] = {}

    def keep(self, place: Place, result: Result) -> None:
        """`place` is an index into the options' polarisations, and a plane."""
        self.results[self._rows[place[0]], place[1]] = result

    def write(self, paths: Mapping[str, PathLike], *, png: PathLike | None) -> np.ndarray:
        """Write each of PRODUCTS, with NaN in planes that have no result; return the restored."""
        beams = dict(self.facts.beams)
        if missing := self.results.keys() - beams.keys():
            warnings.warn(
                "the PSF has no closed main lobe, so the restoring beam is one pixel wide",
                stacklevel=2,
            )
            pixel = self.facts.geometry.dm
            beams |= dict.fromkeys(missing, Beam(pixel, pixel, 0.0))
        endings = dict.fromkeys(result.message for result in self.results.values())
        history = [*self.facts.history, *(f"Reconstruction: {ending}" for ending in endings)]
        facts = replace(self.facts, beams=beams, history=history)

        shape = (len(facts.pols), self._options.channels_out, *facts.geometry.shape)
        cube = np.full(shape, np.nan, np.finfo(self._options.dtype).dtype)
        for name in PRODUCTS:
            for place, result in self.results.items():
                is_restored = name == "image"
                cube[place] = (
                    result.restored(beams[place]) if is_restored else getattr(result, name)
                )
            is_model = name == "model"
            write_fits(
                paths[name], cube, replace(facts, unit="Jy/pixel", beams={}) if is_model else facts
            )
        if png is not None:
            write_png(png, cube, facts)
        return cube
