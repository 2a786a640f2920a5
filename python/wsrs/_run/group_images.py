"""The dirty images and PSFs of a group, and what a solver needs of them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from wsrs._beams.observed import Beams
from wsrs._data.samples import Detail, SampleCounts
from wsrs._data.selection import PlaneKey
from wsrs._files.sky import Beam
from wsrs._imaging.beam import Spacings
from wsrs._imaging.direction_operator import reciprocals
from wsrs._imaging.hessian import HessianOffer
from wsrs._imaging.operator import BandOperator, Workspace
from wsrs._imaging.sums import BandSums, Kind, Totals
from wsrs._mean_beam.exposure import add_to_exposure
from wsrs._progress import reporting, within
from wsrs._run.job import Job
from wsrs._run.journal import Journal
from wsrs._run.plan import Group
from wsrs._run.planes import APPARENT, RESPONSE, WEIGHTS, Plane
from wsrs.reconstruct._equations import NormalEquations, WeightedNormal, dot


class Sink(Protocol):
    """Where a group's results go. `announce` and `finish` are called `in_turn`."""

    journal: Journal
    #: Planes that an earlier run has made.
    finished: set[PlaneKey]

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> None: ...

    def announce(self, planes: list[Plane], spacings: dict[int, Spacings], passes: int) -> None:
        """The dirty images are made, in so many passes over the files."""

    def finish(self, planes: Sequence[Plane]) -> None: ...


class GroupImages:
    def __init__(self, job: Job, group: Group, work: Workspace, sink: Sink) -> None:
        self.job, self.work, self.sink = job, work, sink
        self.planes = {key: Plane(key) for key in job.planes(*group)}
        #: Both for the planes that have any weight.
        self.fitted: dict[PlaneKey, Beam | None] = {}
        self.equations: dict[PlaneKey, NormalEquations] = {}
        #: By polarisation, those of all the bands, if the bands' mean is made.
        self.spacings: dict[int, Spacings] = {}
        #: By band, for those that have any weight.
        self.operators: dict[int, BandOperator] = {}
        self._starts: dict[PlaneKey, np.ndarray] = {}

    def grid(self, operator: BandOperator, lanes: int) -> dict[int, Spacings]:
        """Each goes to the sink as soon as it is made. It gives any spacings, as above."""
        job, psf, all_spacings, of_starts = self.job, None, {}, dict[PlaneKey, np.ndarray]()
        with closing(operator.images(job.kinds, lanes)) as images:
            for key, kind, pixels, spacings in images:
                plane, self.operators[key.band] = self._noted(operator, key), operator
                if key not in self.fitted:
                    self._fit_beam(operator, plane, pixels if kind is Kind.PSF else None, spacings)
                    if spacings is not None and job.settings.has_whole_band:
                        all_spacings[key.pol] = spacings
                if job.plan.solver is not None and key not in self.sink.finished:
                    pixels = self.work.pager.kept(pixels)
                    if kind is Kind.PSF:
                        psf = pixels
                    elif psf is not None:
                        self.equations[key] = self._equations(operator, key, pixels, psf, of_starts)
                if key not in self.sink.finished:
                    self.put(plane, kind.value, pixels)
                del pixels
        for key in operator.keys:
            self._noted(operator, key)
        if operator.live_keys and operator.live_keys[0] not in self.sink.finished:
            self._put_for_band(operator, self.planes[operator.live_keys[0]])
        return all_spacings

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> None:
        """Of an image in apparent flux."""
        if self.job.has_gains and product != "psf":
            if APPARENT + product in self.job.products:
                self.sink.put(plane, APPARENT + product, pixels)
            if product not in self.job.products:
                return
            factors = self.painted(reciprocals(self.responses(plane.key.band)))
            pixels = np.multiply(factors, pixels, out=factors)
        self.sink.put(plane, product, pixels)

    def responses(self, band: int) -> np.ndarray:
        """Of each facet. A band without data has the mean of the others."""
        assert self.job.directions is not None
        own = [self.operators[band]] if band in self.operators else self.operators.values()
        found = [each.responses for each in own if each.responses is not None]
        return np.asarray(np.mean(found or [np.ones(len(self.job.directions.facets))], axis=0))

    def start(self, key: PlaneKey) -> np.ndarray | None:
        """The initial model in apparent flux. The journal keeps it, as its file may be replaced."""
        job, journal = self.job, self.sink.journal
        if job.start is not None and key not in self._starts:
            self._starts[key] = model = self.work.pager.zeros(job.geometry.shape, job.settings.real)
            if (kept := journal.load("start", key)) is None:
                job.start.read(*key, model)
                journal.save("start", (places := np.flatnonzero(model), model.flat[places]), key)
            else:
                model.flat[kept[0]] = kept[1]
            if job.has_gains:
                model *= self.painted(self.responses(key.band))
        return self._starts.get(key)

    def painted(self, values: np.ndarray) -> np.ndarray:
        assert self.job.directions is not None
        return self.job.directions.facets.painted(values.astype(self.job.settings.real), 1)

    def _put_for_band(self, operator: BandOperator, first: Plane) -> None:
        """What all its polarisations share."""
        job, first.without_gain = self.job, operator.without_gain
        if WEIGHTS in job.extras:
            self.sink.put(first, WEIGHTS, operator.weight_image(first.key))
        if job.beams is not None:
            first.exposure = operator.total(_exposure_of, job.beams, first.key).values
        for product, cell in job.cells.items():
            self.sink.put(first, product, operator.cell_psf(first.key, cell))
        if operator.responses is None:
            return
        if RESPONSE in job.products:
            self.sink.put(first, RESPONSE, self.painted(operator.responses))
        self._warn_of_gaps(operator, operator.responses == 0, first.key)

    def _warn_of_gaps(self, operator: BandOperator, are_empty: np.ndarray, key: PlaneKey) -> None:
        job, settings, solver = self.job, self.job.settings, self.job.plan.solver
        assert job.directions is not None
        where = f" of plane {key.band}" * settings.joins_bands
        if are_empty.any():
            problem = f"no sample{where} has a gain in {job.directions.named(are_empty)}"
            problem += ", whose pixels are left at zero"
            if settings.joins_bands and solver is not None:
                problem += "; leave out that plane, or spectra fitted there will be wrong"
            job.warn(key, problem)
        if operator.are_degenerate.any():
            facets = job.directions.named(operator.are_degenerate)
            problem = f"the gains{where} in {facets} cannot separate {' '.join(settings.pols)}"
            job.warn(key, f"{problem}, as when a hand is flagged; there, image I alone")

    def _noted(self, operator: BandOperator, key: PlaneKey) -> Plane:
        plane, extents = (
            self.planes[key],
            SampleCounts.total(list(operator.counts.values())).extents,
        )
        plane.counts = replace(operator.counts.get(key, plane.counts), extents=extents)
        plane.sums, plane.layers = operator.sums.get(key, plane.sums), operator.layers
        plane.responses = operator.responses
        return plane

    def _fit_beam(
        self, operator: BandOperator, plane: Plane, psf: Any, spacings: Spacings | None
    ) -> None:
        job, earlier = self.job, [self.fitted[key] for key in operator.keys if key in self.fitted]
        is_shared = earlier and job.settings.rules.pols_share_psf
        fitted = earlier[0] if is_shared else job.fitted_beam(psf, spacings, plane.sums)
        self.fitted[plane.key], plane.beam = fitted, job.stated_beam(fitted)

    def _equations(
        self,
        operator: BandOperator,
        key: PlaneKey,
        dirty: np.ndarray,
        psf: np.ndarray,
        of_starts: dict[PlaneKey, np.ndarray],
    ) -> NormalEquations:
        """Any initial model is taken out of the dirty image. `of_starts` keeps the responses to
        those of polarisations that gains mix with this one.
        """
        directions, threads = self.job.directions, self.job.settings.threads
        offer = HessianOffer(operator, key) if directions is None else None
        normal, sums = WeightedNormal(partial(operator.normal, key), offer), operator.data_sums(key)
        is_symmetric = directions is None or not (directions.feather or operator.keys[1:])
        equations = NormalEquations(self.job.geometry, dirty, psf, normal, sums, is_symmetric)
        if (model := self.start(key)) is None:
            return equations
        if key not in of_starts:
            is_mixed = directions is not None and directions.files.coupling.mixes_pols
            keys = operator.live_keys if is_mixed else [key]
            starts: Any = list(map(self.start, keys))
            of_starts.update(zip(keys, operator.normals(keys, starts), strict=True))
        response = of_starts.pop(key)
        response /= sums.weight
        explained = sums.weight * (2 * dot(model, dirty, threads) - dot(model, response, threads))
        dirty -= response
        left = max(sums.power - explained, equations.resolution * sums.weight)
        return replace(equations, sums=replace(sums, power=left))


def _exposure_of(sums: BandSums, room: float, beams: Beams, key: PlaneKey) -> Totals:
    store, found = sums.store, Totals({})
    add = partial(add_to_exposure, found.values, store.selection, beams, key)
    with reporting(within(1, 1)):
        store.visit([key], room, Detail.WEIGHTS, add)
    return found
