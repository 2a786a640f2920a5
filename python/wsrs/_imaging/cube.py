"""Collects finished planes into an `Image`."""

import warnings

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import Beam, beyond_horizon
from wsrs._imaging.blocks import Tally
from wsrs._imaging.observation import describe
from wsrs._imaging.result import Image
from wsrs._imaging.selection import Selection
from wsrs._imaging.stokes import stokes_axis


class Cube:
    """`pol` is an index into `options.pols`. A plane takes no memory until it is put."""

    def __init__(self, selection: Selection, geometry: ImageGeometry, *, psf: bool) -> None:
        self._selection, self._geometry = selection, geometry
        options = selection.options
        axis = stokes_axis(options.pols)
        self._places = [axis.index(name) for name in options.pols]
        self._noise = np.full((len(axis), options.channels_out), np.nan)
        self._is_put = np.zeros(self._noise.shape, bool)
        shape, real = self._noise.shape + geometry.shape, np.finfo(options.dtype).dtype
        self._pixels = [np.empty(shape, real) for _ in range(1 + psf)]
        self._beams: dict[tuple[int, int], Beam] = {}

    def put_pixels(self, kind: int, pol: int, plane: int, pixels: np.ndarray) -> None:
        """`kind` is 0 for the dirty image and 1 for the PSF."""
        self._pixels[kind][self._places[pol], plane] = pixels
        self._is_put[self._places[pol], plane] = True

    def put_facts(self, pol: int, plane: int, noise: float, beam: Beam | None) -> None:
        self._noise[self._places[pol], plane] = noise
        if beam is not None:
            self._beams[self._places[pol], plane] = beam

    def finish(self, tally: Tally, layers: int, remark: str | None = None) -> Image:
        outside = beyond_horizon(self._geometry)
        for cube in self._pixels:
            cube[~self._is_put] = np.nan
            if outside is not None:
                np.copyto(cube, np.nan, where=outside)
        for name, place in zip(self._selection.options.pols, self._places, strict=True):
            if not self._is_put[place].any():
                warnings.warn(f"no sample is left for {name}, so its image is NaN", stacklevel=2)
        if not self._beams:
            warnings.warn("the PSF has no closed main lobe, so no beam is given", stacklevel=2)
        facts = describe(self._selection, self._geometry, self._beams)
        data, psf = (*self._pixels, None)[:2]
        assert data is not None
        return Image(data, psf, self._noise, facts, self._selection, tally, layers, remark)
