"""Makes the dirty cube and its PSF, plane by plane."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from wsrs._files.fits_image import beyond_horizon
from wsrs._imaging.observation import Observation, Progress, describe, no_progress
from wsrs._imaging.result import Image
from wsrs._imaging.stokes import stokes_axis
from wsrs._progress import reporting


def make_image(observation: Observation, *, psf: bool, progress: Progress = no_progress) -> Image:
    selection, geometry = observation.selection, observation.geometry
    options = selection.options
    axis = stokes_axis(options.pols)
    shape = (len(axis), options.channels_out)
    cubes = [
        np.full(shape + geometry.shape, np.nan, np.finfo(options.dtype).dtype)
        for _ in range(1 + psf)
    ]
    noise = np.full(shape, np.nan)
    beams, layers, done = {}, 0, 0
    calls = len(cubes) * sum(np.count_nonzero(plane.sums.weight) for plane in observation.planes)

    def report(done: int, fraction: float) -> None:
        progress("gridding", (done + fraction) / int(calls))

    for plane in observation.planes:
        for pol in np.flatnonzero(plane.sums.weight).tolist():
            place = (axis.index(options.pols[pol]), plane.index)
            makers: list[Callable[[int], np.ndarray]] = [plane.dirty, plane.psf]
            for cube, make in zip(cubes, makers, strict=False):
                report(done, 0.0)
                with reporting(partial(report, done)):
                    cube[place] = make(pol)
                done += 1
            noise[place] = plane.sums.noise[pol]
            if (beam := plane.beam(pol)) is not None:
                beams[place] = beam
        layers = max(layers, plane.layers)
        plane.release()

    if (outside := beyond_horizon(geometry)) is not None:
        for cube in cubes:
            np.copyto(cube, np.nan, where=outside)
    for name in options.pols:
        if np.isnan(noise[axis.index(name)]).all():
            warnings.warn(f"no sample is left for {name}, so its image is NaN", stacklevel=2)
    if not beams:
        warnings.warn("the PSF has no closed main lobe, so no beam is given", stacklevel=2)
    facts = describe(selection, geometry, beams)
    return Image(
        cubes[0], cubes[1] if psf else None, noise, facts, selection, observation.tally, layers
    )
