"""Solves the planes that share their components, and restores them."""

from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from wsrs._data.selection import PlaneKey
from wsrs._data.weights import WeightSums, fitted_frequency
from wsrs._imaging.boxed_beam import nominal_beam
from wsrs._imaging.direction_operator import reciprocals
from wsrs._progress import in_turn, reporting, say
from wsrs._run.group_images import GroupImages
from wsrs._run.planes import FIRST_RESIDUAL, Plane
from wsrs._settings.methods import EntropySettings
from wsrs._settings.solver import SolverSettings
from wsrs._signals import signals_put_off
from wsrs.reconstruct._clean.components import Components
from wsrs.reconstruct._clean.major_cycles import clean_cycles
from wsrs.reconstruct._entropy.search import entropy_cycles
from wsrs.reconstruct._equations import JoinedEquations, Place
from wsrs.reconstruct._result import Cycle

#: What cuts work short, and leaves that which is finished worth keeping.
STOPS = KeyboardInterrupt, OSError, MemoryError


def solve(images: GroupImages, solver: SolverSettings, planes: Sequence[Plane]) -> None:
    """If it is stopped, it first delivers the last finished cycle."""
    sink, first, last, stop = images.sink, planes[0].key, None, None
    keys = [plane.key for plane in planes if not plane.is_blank]
    bands, pols = sorted({key.band for key in keys}), sorted({key.pol for key in keys})
    places = {key: (bands.index(key.band), pols.index(key.pol)) for key in keys}
    if keys and (label := images.job.label(first)) != images.job.label(first, of_group=True):
        say(("solving", label))
    if 0 < len(bands) < (solver.method.spectral_terms or 0):
        images.job.warn(
            first, f"only {len(bands)} of the bands have data, so no more terms are fitted"
        )
    said = "", ""
    try:
        with closing(_cycles(images, solver, places, sink.journal.load("cycle", first))) as cycles:
            for last in cycles:
                if last.number <= 1 and FIRST_RESIDUAL in images.job.extras:  # 0 may be the last
                    for key, place in places.items():
                        sink.put(images.planes[key], FIRST_RESIDUAL, last.residuals[place])
                sink.journal.save("cycle", last.state, first)
                if (line := (f"cycle {last.number}", last.summary)) != said:  # as it can repeat
                    say(said := line)
    except STOPS as error:
        if last is None:
            raise
        stop = error.with_traceback(None)  # whose frames hold the method's working images

    with signals_put_off(unless_repeated=True), reporting(lambda _: None):
        if last is not None and stop is None:
            say(("done", last.message))
        if last and last.components and solver.method.source_list:
            _list_sources(images, last.components, keys, planes[0])
        if images.work.grids_here and not images.equations:  # which other polarisations would need
            images.work.drop_plans()
        images.work.lanes.map(partial(_deliver, images, solver, places, last), planes)
        if stop is not None:
            raise stop
        in_turn(sink.finish, planes)


def _cycles(
    images: GroupImages, solver: SolverSettings, places: Mapping[PlaneKey, Place], state: Any
) -> Generator[Cycle, None, None]:
    if not places:
        return
    job, method, first = images.job, solver.method, next(iter(places))
    covered = _covered(images)
    planes = {at: replace(images.equations.pop(key), covered=covered) for key, at in places.items()}
    mask, pixel = job.masks.of(first) if job.masks else None, abs(job.geometry.dm)
    if covered is not None:
        mask = covered if mask is None else mask & covered
    if mask is not None and not mask.any():
        dirty = {place: plane.dirty for place, plane in planes.items()}
        none = dict.fromkeys(dirty, np.zeros(job.geometry.shape, job.settings.real))
        yield Cycle(0, none, dirty, True, "the mask allows no pixel", "skipped", None)
        return
    allowed = planes[places[first]].allowed(mask)
    if isinstance(method, EntropySettings):
        smoothing = (method.smoothing or 0) / pixel
        yield from entropy_cycles(planes[0, 0], allowed, method, smoothing, state)
        return
    beam, width = images.fitted[first], 0.0
    if job.settings.rules.beam_box is not None:
        longest = max(images.planes[key].sums.longest for key in places)
        width = nominal_beam(longest, job.settings) / pixel
    elif job.settings.joins_bands:
        beam = job.fitted_beam(None, images.spacings.get(first.pol), WeightSums())
    sums = defaultdict[int, WeightSums](WeightSums)
    for key in sorted(places):
        sums[key.band] += images.planes[key].sums
    frequencies = np.array([fitted_frequency(job.selection, *each) for each in sums.items()])
    pols = tuple(job.settings.pols[pol] for pol in sorted({key.pol for key in places}))
    work, by_band = images.work, groupby(sorted(places), lambda key: key.band)
    joint = {
        number: partial(images.operators[band].normals, list(keys))
        for number, (band, keys) in enumerate(by_band if job.directions else ())
    }
    joined = JoinedEquations(
        planes, allowed, beam, frequencies, pols, work.pager, width, work.lanes, joint
    )
    yield from clean_cycles(joined, method, state)


def _list_sources(
    images: GroupImages, found: Components, keys: Sequence[PlaneKey], first: Plane
) -> None:
    job, starts = images.job, [start for key in keys if (start := images.start(key)) is not None]
    found = found.with_points(starts)
    if job.directions is not None and job.has_gains:
        first.apparent_sources, facets = found.listed(job.geometry), job.directions.facets
        # The last is for any pixel that is in no facet.
        factors = np.transpose([[*reciprocals(images.responses(key.band)), 1] for key in keys])
        found = found.scaled(lambda places: factors[facets.facet_at(places)])
    first.sources = found.listed(job.geometry)


def _covered(images: GroupImages) -> np.ndarray | None:
    """The pixels of the facets that have a gain in any band, unless that is all of them."""
    if (directions := images.job.directions) is None:
        return None
    has_gain = np.any([images.responses(band) for band in images.operators], axis=0)
    is_everywhere = has_gain.all() and not directions.facets.uncovered
    return None if is_everywhere else directions.facets.painted(has_gain, False)


def _deliver(
    images: GroupImages,
    solver: SolverSettings,
    places: Mapping[PlaneKey, Place],
    cycle: Cycle | None,
    plane: Plane,
) -> None:
    job, put, key, model = images.job, images.put, plane.key, images.start(plane.key)
    if cycle is not None and key in places:
        found, residual = cycle.models[places[key]], cycle.residuals[places[key]]
        plane.ending, plane.converged = cycle.message, cycle.converged
        plane.cycles, plane.iterations = cycle.number, cycle.iterations
        plane.has_failed, model = cycle.has_failed, found if model is None else model + found
        if job.has_gains and not (gains := images.responses(key.band)).all():
            model = model * images.painted(gains > 0)  # joined bands would lend it components
        made = {"model": model, "residual": residual}

        def make_and_put(name: str) -> None:
            put(plane, name, made[name] if name in made else job.restored(plane, *made.values()))

        job.plan.lanes_to_write(len(made) + 1).map(make_and_put, [*made, "image"])
    else:
        pol = next((place[1] for other, place in places.items() if other.pol == key.pol), None)
        is_fitted = solver.method.spectral_terms and key in job.selection.keys(key[0], [key.band])
        if cycle and cycle.components and is_fitted and pol is not None:
            # The fitted spectra run across the bands that have no data, such as a flagged line's.
            model = np.zeros(job.geometry.shape, job.settings.real) + (
                0 if model is None else model
            )
            cycle.components.draw_at(model, job.selection.bands.frequencies[key.band], pol)
        if model is not None:
            put(plane, "model", model)
    images.work.pager.page_out()
