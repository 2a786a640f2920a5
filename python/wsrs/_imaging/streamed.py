"""Makes an image within the memory budget, by passes over the files that hold few rows at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wsrs import ImageGeometry
from wsrs._imaging import passes
from wsrs._imaging.beam import MOST_BYTES, fit_beam
from wsrs._imaging.blocks import Fate, Tally
from wsrs._imaging.cube import Cube
from wsrs._imaging.layout import (
    Coverage,
    check_request,
    choose_geometry,
    cube_bytes,
    density_bytes,
    image_bytes,
)
from wsrs._imaging.memory import Budget
from wsrs._imaging.observation import (
    Progress,
    no_progress,
    no_weight_left,
    normalised,
    require_samples,
    warn_of_losses,
)
from wsrs._imaging.passes import Findings, Gridded, Scope
from wsrs._imaging.quantities import format_bytes
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.result import Image
from wsrs._imaging.selection import Selection
from wsrs._progress import reporting

#: `run(function, *arguments)` gives the sum of `function(spans, *arguments)` over lists of spans
#: that together hold each row once.
Run = Callable[..., Any]

#: Planes share a pass only if each can have tiles of this many times its images' size.
_ROOMY_TILES = 16


def stream_image(
    selection: Selection, *, psf: bool, progress: Progress = no_progress, run: Run | None = None
) -> Image:
    options = selection.options
    check_request(selection, psf=psf)
    imager = _Imager(selection, psf, progress, run or partial(_run_here, selection))
    geometry = choose_geometry(selection, imager.coverage(), psf=psf)
    cube, tally, layers, has_weight = Cube(selection, geometry, psf=psf), Tally(), 0, False
    scopes = imager.scopes(geometry)
    for number, scope in enumerate(scopes, start=1):
        with naming_files(selection.names):
            found = imager.grid(scope, f" {number}/{len(scopes)}" * (len(scopes) > 1))
            for plane, gridded in found.planes.items():
                layers = max(layers, gridded.layers)
                has_weight |= bool(gridded.sums.weight.any())
                _put(cube, plane, gridded, options.threads)
        tally += found.tally
    require_samples(selection, tally)
    if not has_weight:
        raise no_weight_left(selection)
    warn_of_losses(tally)
    count = f"{imager.passes} pass{'es' * (imager.passes > 1)}"
    within = "" if run else f" within {format_bytes(imager.budget.bytes)}"
    return cube.finish(tally, layers, f"streamed{within}, in {count} over the data")


def _run_here(selection: Selection, function: Callable[..., Any], *arguments: Any) -> Any:
    spans = [(source, range(source.dataset.rows)) for source in selection.sources]
    return function(spans, *arguments)


def _put(cube: Cube, plane: int, gridded: Gridded, threads: int | None) -> None:
    sums = gridded.sums
    while gridded.images:  # each is freed as the cube takes it, so that none is held twice
        kind, pol = divmod(len(gridded.images) - 1, len(sums.weight))
        pixels = gridded.images.pop()
        if sums.weight[pol]:
            cube.put_pixels(kind, pol, plane, normalised(pixels, sums.weight[pol]))
    for pol in np.flatnonzero(sums.weight).tolist():
        cube.put_facts(pol, plane, sums.noise[pol], fit_beam(gridded.spacings[pol], threads))


class _Imager:
    def __init__(self, selection: Selection, psf: bool, progress: Progress, run: Run) -> None:
        self._selection, self._psf, self._progress, self._run = selection, psf, progress, run
        self._everything = Scope(selection, range(selection.options.channels_out))
        self._has_bad_values = False
        self.budget = Budget.of(selection.options.memory)
        self.passes = 0

    def coverage(self) -> Coverage:
        """Found only if it is needed, to choose the pixels."""
        options = self._selection.options
        if options.size is not None and options.scale is not None:
            return Coverage()
        found = self._pass("surveying", passes.survey, self._everything)
        require_samples(self._selection, found.tally)
        return sum(found.planes.values(), Coverage())

    def scopes(self, geometry: ImageGeometry) -> list[Scope]:
        """Runs of planes, each as long as can be gridded at once with room to spare."""
        options, everything = self._selection.options, self._everything
        cubes = cube_bytes(options, geometry.shape, psf=self._psf)
        density = density_bytes(options, geometry.shape)
        images = len(options.pols) * (1 + self._psf) * image_bytes(options, geometry.shape)
        roomy = density + _ROOMY_TILES * images + (2 + len(options.pols)) * MOST_BYTES
        length = max(1, int((self.budget.bytes - cubes) * 0.75 / roomy))
        scopes = []
        for first in everything.planes[::length]:
            planes = everything.planes[first : first + length]
            if any(self._selection.narrowed(s, planes).windows for s in self._selection.sources):
                beams = (len(planes) - 1) * len(options.pols) * MOST_BYTES
                held = cubes + len(planes) * density + beams
                scopes.append(replace(everything, planes=planes, geometry=geometry, held=held))
        return scopes

    def grid(self, scope: Scope, label: str) -> Findings[Gridded]:
        options = self._selection.options
        if options.weight == "natural":
            return self._pass(f"gridding{label}", passes.grid, scope, {}, self._psf)
        counted = self._pass(f"weighting{label}", passes.count_density, scope, self._has_bad_values)
        for density in counted.planes.values():
            density.finish(options)
        found = self._pass(f"gridding{label}", passes.grid, scope, counted.planes, self._psf)
        if self._has_bad_values or found.tally[Fate.NOT_FINITE] == counted.tally[Fate.NOT_FINITE]:
            return found
        # The density was counted without reading the values, and some of them had to be dropped.
        self._has_bad_values = True
        del counted, found
        return self.grid(scope, label)

    def _pass(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Findings[Any]:
        self.passes += 1
        with reporting(partial(self._progress, stage)), self.budget.explaining():
            return self._run(function, *arguments)
