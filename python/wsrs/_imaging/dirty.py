"""Makes the dirty cube and its PSF: from samples held in memory if they fit, else by streaming."""

from collections.abc import Callable
from functools import partial

import numpy as np

from wsrs._imaging.cube import Cube
from wsrs._imaging.layout import image_bytes, largest_shape, least_bytes
from wsrs._imaging.memory import Budget
from wsrs._imaging.observation import Progress, load, loaded_bytes, no_progress
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.result import Image
from wsrs._imaging.selection import Selection
from wsrs._imaging.streamed import stream_image
from wsrs._progress import reporting


def make_image(selection: Selection, *, psf: bool, progress: Progress = no_progress) -> Image:
    options = selection.options
    budget, loaded = Budget.of(options.memory), loaded_bytes(selection, psf=psf)
    shape = largest_shape(options)
    # The plan gets at least as much as the samples, and more than the least that it could work in.
    needed = least_bytes(options, shape, psf=psf) + image_bytes(options, shape) + 2 * loaded
    if needed <= budget.bytes:
        with budget.explaining(), naming_files(selection.names):
            return _image_in_memory(selection, psf, progress)
    return stream_image(selection, psf=psf, progress=progress)


def _image_in_memory(selection: Selection, psf: bool, progress: Progress) -> Image:
    observation = load(selection, progress, psf=psf)
    cube = Cube(selection, observation.geometry, psf=psf)
    calls = (1 + psf) * sum(int(np.count_nonzero(p.sums.weight)) for p in observation.planes)
    done = layers = 0

    def report(done: int, fraction: float) -> None:
        progress("gridding", (done + fraction) / calls)

    for plane in observation.planes:
        makers: list[Callable[[int], np.ndarray]] = [plane.dirty, plane.psf]
        for pol in np.flatnonzero(plane.sums.weight).tolist():
            for kind, make in enumerate(makers[: 1 + psf]):
                report(done, 0.0)
                with reporting(partial(report, done)):
                    cube.put_pixels(kind, pol, plane.index, make(pol))
                done += 1
            cube.put_facts(pol, plane.index, plane.sums.noise[pol], plane.beam(pol))
        layers = max(layers, plane.layers)
        plane.release()
    return cube.finish(observation.tally, layers)
