"""The mean of the bands' images by their weights, gathered as they are finished."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from wsrs import _core
from wsrs._data.samples import SampleCounts, added
from wsrs._data.selection import WHOLE_BAND, PlaneKey
from wsrs._data.weights import WeightSums
from wsrs._files.temporary import Pager
from wsrs._imaging.beam import Spacings
from wsrs._imaging.direction_operator import reciprocals
from wsrs._operator.threads import threads_for
from wsrs._run.job import Job
from wsrs._run.journal import Journal
from wsrs._run.planes import APPARENT, RESPONSE, Plane
from wsrs.reconstruct._pixels import add_up

_IN_TRUE_FLUX = "dirty", "model", "residual"


class WholeBands:
    def __init__(self, job: Job, journal: Journal) -> None:
        self._job, self._journal = job, journal
        self._pager = Pager(job.plan.pages_images, job.settings.temp_dir)
        #: By whole band and product: the sum of the bands' images, and each one's weight in it.
        self._sums: dict[tuple[PlaneKey, str], tuple[np.ndarray, dict[int, float]]] = {}
        #: By interval: the groups that are in the sum, and the sum for each polarisation.
        self._spacings: dict[int, tuple[set[int], dict[int, Spacings]]] = {}

    def wants(self, plane: Plane, product: str) -> bool:
        """The restored image is no mean, as it has a beam of its own."""
        is_band = plane.key.band != WHOLE_BAND and not plane.is_blank
        is_mean = product.removeprefix(APPARENT) not in ("image", RESPONSE)
        return self._job.settings.has_whole_band and is_band and is_mean

    def add(self, plane: Plane, product: str, pixels: np.ndarray) -> None:
        if (name := (plane.key.whole_band, product)) not in self._sums:
            self._sums[name] = self._pager.zeros(pixels.shape, pixels.dtype), {}
        total, weights = self._sums[name]
        weights[plane.key.band] = plane.sums.weight
        # Beside the first band's, a weight is within the range of single precision.
        factor = plane.sums.weight / next(iter(weights.values()))
        add_up([(factor, pixels)], total, self._pager, self._threads)

    def add_spacings(self, first: PlaneKey, spacings: dict[int, Spacings]) -> None:
        """Of the group that begins with `first`. No file has them, so the journal does."""
        groups, known = self._spacings_of(first.interval)
        if spacings and first.band not in groups:
            self._spacings[first.interval] = groups | {first.band}, added(known, spacings)
            self._journal.save("spacings", self._spacings[first.interval], [first.interval])

    def finish(
        self, planes: Sequence[Plane], are_begun: bool, put: Callable[..., None]
    ) -> list[Plane]:
        """Puts each product that all of an interval's bands have, if they all `are_begun`."""
        job, interval, wholes, fitted = self._job, planes[0].key.interval, [], None
        spacings = self._spacings_of(interval)[1]
        self._spacings.pop(interval, None)
        for key in job.planes(interval, [WHOLE_BAND] * job.settings.has_whole_band):
            own = [plane for plane in planes if plane.key.pol == key.pol]
            wholes.append(whole := self._plane_of(key, own))
            means = {}
            for name in [name for name in job.products if (key, name) in self._sums]:
                total, weights = self._sums.pop((key, name))
                if are_begun and len(weights) == sum(not plane.is_blank for plane in own):
                    factor = next(iter(weights.values())) / whole.sums.weight
                    _core.scale_pixels(total.ravel(), factor, self._threads)
                    if job.has_gains and name in _IN_TRUE_FLUX:
                        self._leave_out_empty_facets(total, own)
                    means[name] = total
            if not whole.is_blank:
                if not (fitted and job.settings.rules.pols_share_psf):
                    fitted = job.fitted_beam(means.get("psf"), spacings.get(key.pol), whole.sums)
                whole.beam = job.stated_beam(fitted)
            for flux in (flux for flux in ("", APPARENT) if f"{flux}residual" in means):
                parts = means[f"{flux}model"], means[f"{flux}residual"]
                means[f"{flux}image"] = job.restored(whole, *parts)
                del parts
            lanes = job.plan.lanes_to_write(len(means), reports=False)
            lanes.map(partial(self._put, put, whole, means), list(means))
        return wholes

    @property
    def _threads(self) -> int:
        return threads_for(self._job.settings.threads)

    def _leave_out_empty_facets(self, mean: np.ndarray, bands: Sequence[Plane]) -> None:
        """A band in which a facet has no gain says nothing of its true flux."""
        assert self._job.directions is not None
        own = [(p.sums.weight, p.responses > 0) for p in bands if p.responses is not None]
        weights, have_gain = zip(*own, strict=True)
        if not np.all(have_gain):
            factors = reciprocals(np.average(have_gain, axis=0, weights=weights))
            mean *= self._job.directions.facets.painted(factors.astype(mean.dtype), 1)

    def _put(
        self, put: Callable[..., None], whole: Plane, means: dict[str, np.ndarray], name: str
    ) -> None:
        put(whole, name, means.pop(name))
        self._pager.page_out()

    def _plane_of(self, key: PlaneKey, bands: Sequence[Plane]) -> Plane:
        counts, weights = SampleCounts.total(p.counts for p in bands), [p.sums for p in bands]
        whole = Plane(key, counts, sum(weights, WeightSums()), max(p.layers for p in bands))
        for solved in [plane for plane in bands if plane.ending][:1]:
            whole.ending, whole.cycles = solved.ending, solved.cycles
            whole.iterations = solved.iterations
        if not whole.is_blank:
            frequencies = self._job.selection.bands.frequencies
            whole.frequency = float(np.average(frequencies, weights=[w.weight for w in weights]))
        return whole

    def _spacings_of(self, interval: int) -> tuple[set[int], dict[int, Spacings]]:
        found = self._spacings.get(interval) or self._journal.load("spacings", [interval])
        return found or (set(), {})
