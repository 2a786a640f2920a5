"""The dirty images and PSFs of a group, and what a solver needs of them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from wsrs._data.samples import SampleCounts
from wsrs._data.selection import PlaneKey
from wsrs._files.sky import Beam
from wsrs._imaging.beam import Spacings
from wsrs._imaging.hessian import HessianOffer
from wsrs._imaging.operator import BandOperator, Workspace
from wsrs._imaging.sums import BandSums, Kind
from wsrs._run.job import Job
from wsrs._run.journal import Journal
from wsrs._run.plan import Group
from wsrs._run.planes import Plane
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
        self._starts: dict[PlaneKey, np.ndarray] = {}

    def grid(self, operator: BandOperator, lanes: int) -> dict[int, Spacings]:
        """Each goes to the sink as soon as it is made. It gives any spacings, as above."""
        job, psf, all_spacings = self.job, None, {}
        with closing(operator.images(job.kinds, lanes)) as images:
            for key, kind, pixels, spacings in images:
                plane = self._noted(operator, key)
                if key not in self.fitted:
                    self._fit_beam(operator, plane, pixels if kind is Kind.PSF else None, spacings)
                    if spacings is not None and job.settings.has_whole_band:
                        all_spacings[key.pol] = spacings
                if job.plan.solver is not None and key not in self.sink.finished:
                    pixels = self.work.pager.kept(pixels)
                    if kind is Kind.PSF:
                        psf = pixels
                    elif psf is not None:
                        self.equations[key] = self._equations(operator, key, pixels, psf)
                if key not in self.sink.finished:
                    self.sink.put(plane, kind.value, pixels)
                del pixels
        for key in operator.keys:
            self._noted(operator, key)
        return all_spacings

    def start(self, key: PlaneKey) -> np.ndarray | None:
        """The initial model. The journal keeps it, as an unfinished one may replace its file."""
        job, journal = self.job, self.sink.journal
        if job.start is not None and key not in self._starts:
            self._starts[key] = model = self.work.pager.zeros(job.geometry.shape, job.settings.real)
            if (kept := journal.load("start", key)) is None:
                job.start.read(*key, model)
                journal.save("start", (places := np.flatnonzero(model), model.flat[places]), key)
            else:
                model.flat[kept[0]] = kept[1]
        return self._starts.get(key)

    def _noted(self, operator: BandOperator, key: PlaneKey) -> Plane:
        plane, extents = (
            self.planes[key],
            SampleCounts.total(list(operator.counts.values())).extents,
        )
        plane.counts = replace(operator.counts.get(key, plane.counts), extents=extents)
        plane.sums, plane.layers = operator.sums.get(key, plane.sums), operator.layers
        return plane

    def _fit_beam(
        self, operator: BandOperator, plane: Plane, psf: Any, spacings: Spacings | None
    ) -> None:
        job, earlier = self.job, [self.fitted[key] for key in operator.keys if key in self.fitted]
        is_shared = earlier and job.settings.rules.pols_share_psf
        fitted = earlier[0] if is_shared else job.fitted_beam(psf, spacings, plane.sums)
        self.fitted[plane.key], plane.beam = fitted, job.stated_beam(fitted)

    def _equations(
        self, operator: BandOperator, key: PlaneKey, dirty: np.ndarray, psf: np.ndarray
    ) -> NormalEquations:
        """Any initial model is taken out of the dirty image."""
        normal = WeightedNormal(partial(operator.normal, key), HessianOffer(operator, key))
        sums = operator.total(BandSums.data_sums, key)
        equations = NormalEquations(self.job.geometry, dirty, psf, normal, sums)
        if (model := self.start(key)) is None:
            return equations
        response, threads = equations.normal(model), self.job.settings.threads
        explained = sums.weight * (2 * dot(model, dirty, threads) - dot(model, response, threads))
        dirty -= response
        left = max(sums.power - explained, equations.resolution * sums.weight)
        return replace(equations, sums=replace(sums, power=left))
