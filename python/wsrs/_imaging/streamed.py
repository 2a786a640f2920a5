"""Makes an image within the memory budget, by passes over the files that hold few rows at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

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
from wsrs._imaging.weighting import Density
from wsrs._progress import reporting

#: `run(function, scope, *arguments)` gives the sum of `function(spans, scope, *arguments)` over
#: lists of spans that together hold each row of the scope's selection once.
Run = Callable[..., Any]

#: Images share a pass only if each can have tiles of this many times its size. Reading the files
#: again costs far less than transforming the layers whenever cramped tiles fill up.
_ROOMY_TILES = 12


@dataclass(frozen=True, eq=False)
class _Group:
    """Planes and polarisations that are weighted together."""

    scope: Scope
    #: Indexes into the whole selection's polarisations.
    pols: range
    #: The kinds of image that each gridding pass makes: 0 is the dirty image and 1 the PSF.
    rounds: Sequence[Sequence[int]]


def stream_image(
    selection: Selection, *, psf: bool, progress: Progress = no_progress, run: Run | None = None
) -> Image:
    check_request(selection, psf=psf)
    imager = _Imager(selection, progress, run or _run_here)
    geometry = choose_geometry(selection, imager.coverage(), psf=psf)
    cube, tally, layers, has_weight = Cube(selection, geometry, psf=psf), Tally(), 0, False
    groups = list(_groups(selection, geometry, psf, imager.budget))
    with naming_files(selection.names):
        for number, group in enumerate(groups, start=1):
            label = f" {number}/{len(groups)}" * (len(groups) > 1)
            for kinds, found in imager.grid(group, label):
                if 0 in kinds:
                    tally += found.tally
                for plane, gridded in found.planes.items():
                    layers = max(layers, gridded.layers)
                    has_weight |= bool(gridded.sums.weight.any())
                    _put(cube, plane, gridded, group, kinds)
    require_samples(selection, tally)
    if not has_weight:
        raise no_weight_left(selection)
    warn_of_losses(tally)
    count = f"{imager.passes} pass{'es' * (imager.passes > 1)}"
    within = "" if run else f" within {format_bytes(imager.budget.bytes)}"
    return cube.finish(tally, layers, f"streamed{within}, in {count} over the data")


def _run_here(function: Callable[..., Any], scope: Scope, *arguments: Any) -> Any:
    spans = [(source, range(source.dataset.rows)) for source in scope.selection.sources]
    return function(spans, scope, *arguments)


def _groups(
    selection: Selection, geometry: ImageGeometry, psf: bool, budget: Budget
) -> Iterator[_Group]:
    """As many images in each as can be gridded at once with room to spare."""
    options, shape = selection.options, geometry.shape
    pols, kinds = len(options.pols), range(1 + psf)
    cubes = cube_bytes(options, shape, psf=psf)
    density = density_bytes(options, shape) / pols
    roomy = density + _ROOMY_TILES * len(kinds) * image_bytes(options, shape) + 3 * MOST_BYTES
    fitting = int((budget.bytes - cubes) * 0.75 / roomy)
    rounds = [kinds] if fitting else [[kind] for kind in kinds]
    for some_pols in _runs(pols, fitting):
        part = selection.of_pols(some_pols)
        for planes in _runs(options.channels_out, fitting // pols):
            if any(part.narrowed(source, planes).windows for source in part.sources):
                beams = (len(planes) - 1) * len(some_pols) * MOST_BYTES
                held = cubes + len(planes) * len(some_pols) * density + beams
                yield _Group(Scope(part, planes, geometry, held), some_pols, rounds)


def _runs(count: int, length: int) -> list[range]:
    length = max(1, length)
    return [range(count)[first : first + length] for first in range(0, count, length)]


def _put(cube: Cube, plane: int, gridded: Gridded, group: _Group, kinds: Sequence[int]) -> None:
    sums, threads = gridded.sums, group.scope.selection.options.threads
    for kind, (own, pol) in product(kinds, enumerate(group.pols)):
        pixels = gridded.images.pop(0)  # freed as the cube takes it, so that none is held twice
        if sums.weight[own]:
            cube.put_pixels(kind, pol, plane, normalised(pixels, sums.weight[own]))
            if kind == 0:
                beam = fit_beam(gridded.spacings[own], threads)
                cube.put_facts(pol, plane, sums.noise[own], beam)


class _Imager:
    def __init__(self, selection: Selection, progress: Progress, run: Run) -> None:
        self._selection, self._progress, self._run = selection, progress, run
        self._has_bad_values = False
        self.budget = Budget.of(selection.options.memory)
        self.passes = 0

    def coverage(self) -> Coverage:
        """Found only if it is needed, to choose the pixels."""
        options = self._selection.options
        if options.size is not None and options.scale is not None:
            return Coverage()
        everything = Scope(self._selection, range(options.channels_out))
        found = self._pass("surveying", passes.survey, everything)
        require_samples(self._selection, found.tally)
        return sum(found.planes.values(), Coverage())

    def grid(self, group: _Group, label: str) -> Iterator[tuple[Sequence[int], Findings[Gridded]]]:
        """Yields the kinds of image that each round makes, and the images."""
        scope, counted = group.scope, self._densities(group.scope, label)
        for kinds in group.rounds:
            stage = f"{'gridding' if 0 in kinds else 'PSF'}{label}"
            found = self._pass(stage, passes.grid, scope, counted.planes, kinds)
            if counted.planes and found.tally[Fate.NOT_FINITE] != counted.tally[Fate.NOT_FINITE]:
                # The density was counted without reading the values, and some had to be dropped.
                self._has_bad_values = True
                del counted, found
                counted = self._densities(scope, label)
                found = self._pass(stage, passes.grid, scope, counted.planes, kinds)
            yield kinds, found

    def _densities(self, scope: Scope, label: str) -> Findings[Density]:
        options = self._selection.options
        if options.weight == "natural":
            return Findings()
        counted = self._pass(f"weighting{label}", passes.count_density, scope, self._has_bad_values)
        for density in counted.planes.values():
            density.finish(options)
        return counted

    def _pass(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Findings[Any]:
        self.passes += 1
        with reporting(partial(self._progress, stage)), self.budget.explaining():
            return self._run(function, *arguments)
