"""Makes one group of planes, from its samples to its writer."""

import warnings
from collections.abc import Collection, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any, Protocol

import numpy as np

from wsrs._data.samples import Detail, SampleCounts, added
from wsrs._data.selection import PlaneKey
from wsrs._data.weights import Weighting, WeightSums
from wsrs._files.sky import Beam
from wsrs._imaging.beam import Spacings
from wsrs._imaging.boxed_beam import nominal_beam
from wsrs._imaging.executor import Executor, Handle
from wsrs._imaging.hessian import HessianOffer
from wsrs._imaging.operator import BandOperator, Workspace
from wsrs._imaging.sums import BandSums, Kind
from wsrs._progress import FailedFit, say, stage, step
from wsrs._run.job import Job
from wsrs._run.journal import Journal
from wsrs._run.plan import Group
from wsrs._run.planes import Plane
from wsrs._settings.methods import EntropySettings
from wsrs._settings.solver import SolverSettings
from wsrs._signals import signals_put_off
from wsrs.reconstruct._clean.major_cycles import clean_cycles
from wsrs.reconstruct._entropy.search import entropy_cycles
from wsrs.reconstruct._equations import JoinedEquations, NormalEquations, Place, WeightedNormal, dot
from wsrs.reconstruct._restore import restore
from wsrs.reconstruct._result import Cycle

#: What cuts work short, and leaves that which is finished worth keeping.
STOPS = KeyboardInterrupt, OSError, MemoryError


class Sink(Protocol):
    """Where a group's results go."""

    journal: Journal
    #: Planes that an earlier run has made.
    finished: set[PlaneKey]

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> None: ...

    def announce(
        self, planes: Sequence[Plane], spacings: Mapping[int, Spacings], passes: int
    ) -> None:
        """The dirty images are made. `spacings` are those of all the bands, by polarisation."""

    def finish(self, planes: Sequence[Plane]) -> None: ...


def make_group(
    job: Job,
    group: Group,
    executor: Executor,
    stores: Handle,
    weighting: Weighting | None,
    sink: Sink,
) -> None:
    """`weighting` is given if other groups share it."""
    selection, settings, solver = job.selection, job.settings, job.plan.solver
    work = job.plan.workspace(executor, job.geometry)
    images = _Images(job, work, sink, {key: Plane(key) for key in job.planes(*group)})
    bands = [keys for band in group.bands if (keys := selection.keys(group.interval, [band]))]

    if bands and settings.joins_bands and settings.bands_share_weights:
        weighting, _ = work.weighting(selection, stores, list(chain(*bands)), Detail.WEIGHTS)
    operators = [BandOperator(work, selection, stores, keys, weighting) for keys in bands]
    del weighting

    for number, operator in enumerate(operators):
        with step(number, len(operators)):
            images.grid(operator)
    planes = list(images.planes.values())
    sink.announce(planes, images.spacings, work.passes)
    if solver is None:
        return sink.finish(planes)

    pols = range(len(settings.pols))
    for together in [pols] if solver.method.joins_pols else [[pol] for pol in pols]:
        own = [plane for plane in planes if plane.key.pol in together]
        if own[0].key not in sink.finished:
            with stage("cycles"):
                _solve(images, solver, own)


@dataclass(eq=False)
class _Images:
    """What the samples give, and what a solver needs of it."""

    job: Job
    work: Workspace
    sink: Sink
    planes: dict[PlaneKey, Plane]
    equations: dict[PlaneKey, NormalEquations] = field(default_factory=dict)
    starts: dict[PlaneKey, np.ndarray] = field(default_factory=dict)
    fitted: dict[PlaneKey, Beam | None] = field(default_factory=dict)
    spacings: dict[int, Spacings] = field(default_factory=dict)

    def grid(self, operator: BandOperator) -> None:
        job, first, psf = self.job, None, None
        for key, kind, pixels, spacings in operator.images(job.kinds):
            plane = self._noted(operator, key)
            if kind is job.kinds[0]:
                first = first if first and job.settings.rules.pols_share_psf else key
                own = pixels if kind is Kind.PSF else None
                is_shared = first != key
                fitted = (
                    self.fitted[first] if is_shared else job.fitted_beam(own, spacings, plane.sums)
                )
                self.fitted[key], plane.beam = fitted, job.stated_beam(fitted)
                if spacings is not None and job.settings.has_whole_band:
                    self.spacings = added(self.spacings, {key.pol: spacings})
            if job.plan.solver is not None and key not in self.sink.finished:
                pixels = self.work.pager.kept(pixels)
                if kind is Kind.PSF:
                    psf = pixels
                elif psf is not None:
                    self.equations[key] = self._equations(operator, key, pixels, psf)
            if key not in self.sink.finished:
                self.sink.put(plane, kind.value, pixels)
            own = pixels = None  # type: ignore[assignment]
        for key in operator.keys:
            self._noted(operator, key)

    def _noted(self, operator: BandOperator, key: PlaneKey) -> Plane:
        plane, extents = self.planes[key], SampleCounts.total(operator.counts.values()).extents
        plane.counts = replace(operator.counts.get(key, plane.counts), extents=extents)
        plane.sums, plane.layers = operator.sums.get(key, plane.sums), operator.layers
        return plane

    def _equations(
        self, operator: BandOperator, key: PlaneKey, dirty: np.ndarray, psf: np.ndarray
    ) -> NormalEquations:
        """Any initial model is taken out of the dirty image."""
        normal = WeightedNormal(partial(operator.normal, key), HessianOffer(operator, key))
        sums = operator.total(BandSums.data_sums, key)
        equations = NormalEquations(self.job.geometry, dirty, psf, normal, sums)
        if (model := self.start(key)) is None:
            return equations
        response = equations.normal(model)
        explained = sums.weight * (2 * dot(model, dirty) - dot(model, response))
        dirty -= response
        left = max(sums.power - explained, equations.resolution * sums.weight)
        return replace(equations, sums=replace(sums, power=left))

    def start(self, key: PlaneKey) -> np.ndarray | None:
        """The journal keeps it too, as an unfinished model may be written over its file."""
        if self.job.start is not None and key not in self.starts:
            model = self.starts[key] = self.work.pager.zeros(
                self.job.geometry.shape, self.job.settings.real
            )
            if (kept := self.sink.journal.load("start", key)) is None:
                self.job.start.read(*key, model)
                self.sink.journal.save(
                    "start", (places := np.flatnonzero(model), model.flat[places]), key
                )
            else:
                model.flat[kept[0]] = kept[1]
        return self.starts.get(key)


def _solve(images: _Images, solver: SolverSettings, planes: Sequence[Plane]) -> None:
    """Planes that share their components. If it is stopped, it delivers the last finished cycle."""
    job, sink, first, last, stop = images.job, images.sink, planes[0].key, None, None
    keys = [plane.key for plane in planes if not plane.is_blank]
    bands, pols = sorted({key.band for key in keys}), sorted({key.pol for key in keys})
    places = {key: (bands.index(key.band), pols.index(key.pol)) for key in keys}
    label = label_of(job, first, with_pol=not solver.method.joins_pols)
    if keys and label != label_of(job, first, with_pol=False):
        say(("solving", label))
    if 0 < len(bands) < (solver.method.spectral_terms or 0):
        problem = f"only {len(bands)} of the bands have data, so no more terms are fitted"
        warnings.warn(f"{label}: " * bool(label) + problem, stacklevel=1)
    try:
        with closing(_cycles(images, solver, places, sink.journal.load("cycle", first))) as cycles:
            for last in cycles:
                sink.journal.save("cycle", last.state, first)
                say((f"cycle {last.number}", last.summary))
    except STOPS as error:
        if last is None:
            raise
        stop = error.with_traceback(None)  # whose frames hold the method's working images

    with signals_put_off(unless_repeated=True):
        if last is not None and stop is None:
            say(("done", last.message))
            if not last.converged:
                kind = FailedFit if last.has_failed else UserWarning
                warnings.warn(f"{label}: " * bool(label) + last.message, kind, stacklevel=1)
        _deliver(images, solver, planes, places, last)
        if stop is not None:
            raise stop
        sink.finish(planes)
    for plane in planes:
        images.equations.pop(plane.key, None), images.starts.pop(plane.key, None)


def _cycles(
    images: _Images, solver: SolverSettings, places: Mapping[PlaneKey, Place], state: Any
) -> Generator[Cycle, None, None]:
    if not places:
        return
    job, method, first = images.job, solver.method, next(iter(places))
    planes = {place: images.equations[key] for key, place in places.items()}
    mask, pixel = job.masks.of(first) if job.masks else None, abs(job.geometry.dm)
    if mask is not None and not mask.any():
        models = {
            place: np.zeros(plane.dirty.shape, plane.dirty.dtype) for place, plane in planes.items()
        }
        residuals, why = {p: plane.dirty for p, plane in planes.items()}, "the mask allows no pixel"
        yield Cycle(
            number=0,
            models=models,
            residuals=residuals,
            converged=True,
            message=why,
            summary="skipped",
            state=None,
        )
        return
    allowed = images.equations[first].allowed(mask)
    if isinstance(method, EntropySettings):
        yield from entropy_cycles(
            planes[0, 0], allowed, method, (method.smoothing or 0) / pixel, state
        )
        return
    beam, nominal = images.fitted[first], 0.0
    if job.settings.rules.beam_box is not None:
        nominal = nominal_beam(max(images.planes[key].sums.longest for key in places), job.settings)
    elif job.settings.joins_bands:
        beam = job.fitted_beam(None, images.spacings.get(first.pol), WeightSums())
    frequencies = job.selection.bands.frequencies[sorted({key.band for key in places})]
    pols = tuple(job.settings.pols[pol] for pol in sorted({key.pol for key in places}))
    joined = JoinedEquations(
        planes, allowed, beam, frequencies, pols, images.work.pager, nominal / pixel
    )
    yield from clean_cycles(joined, method, state)


def _deliver(
    images: _Images,
    solver: SolverSettings,
    planes: Sequence[Plane],
    places: Mapping[PlaneKey, Place],
    cycle: Cycle | None,
) -> None:
    job, put, components = images.job, images.sink.put, cycle and cycle.components
    pols = {key.pol: pol for key, (_, pol) in places.items()}
    if components and solver.method.source_list:
        starts = [start for key in places if (start := images.start(key)) is not None]
        planes[0].sources = (components.with_points(starts) if starts else components).listed(
            job.geometry
        )
    for plane in planes:
        key, model = plane.key, images.start(plane.key)
        if cycle is not None and key in places:
            found, residual = cycle.models[places[key]], cycle.residuals[places[key]]
            plane.ending, plane.converged = cycle.message, cycle.converged
            plane.cycles, plane.iterations = cycle.number, cycle.iterations
            put(plane, "model", model := found if model is None else model + found)
            put(plane, "residual", residual)
            assert plane.beam is not None
            put(plane, "image", restore(model, residual, plane.beam, job.geometry))
        elif components and solver.method.spectral_terms and key in _with_channels(job, key, pols):
            # The fitted spectra run across the bands that have no data, such as a flagged line's.
            model = (
                np.zeros(job.geometry.shape, job.settings.real) if model is None else model.copy()
            )
            components.draw_at(model, job.selection.bands.frequencies[key.band], pols[key.pol])
            put(plane, "model", model)
        elif model is not None:  # no data can change it
            put(plane, "model", model)
        images.work.pager.page_out()


def _with_channels(job: Job, key: PlaneKey, pols: Collection[int]) -> list[PlaneKey]:
    return [each for each in job.selection.keys(key.interval, [key.band]) if each.pol in pols]


def label_of(job: Job, key: PlaneKey, with_pol: bool) -> str:
    """Empty if nothing else is made."""
    settings = job.settings
    parts = [settings.pols[key.pol]] * (with_pol and len(settings.pols) > 1)
    parts += [f"plane {key.band}"] * (settings.channels_out > 1 and not settings.joins_bands)
    return ", ".join(parts + [f"interval {key.interval}"] * (len(job.selection.intervals) > 1))
