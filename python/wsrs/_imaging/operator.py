"""The operator of one interval and band, which makes all its images from any store and executor."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from wsrs._data.grids import WeightGrid, needs_density
from wsrs._data.samples import Detail, DropReason, SampleCounts
from wsrs._data.selection import PlaneKey, Selection
from wsrs._data.stores import Keys
from wsrs._data.weights import Weighting, WeightSums
from wsrs._files.temporary import Pager
from wsrs._imaging.beam import Spacings
from wsrs._imaging.executor import Executor, Handle
from wsrs._imaging.sums import BandSums, Kind, Totals, Wanted, density_of
from wsrs._operator.errors import Overflow
from wsrs._operator.psf_layers import Convolution
from wsrs._progress import reporting, step, within


@dataclass(eq=False)
class Workspace:
    """What the operators of one group share."""

    executor: Executor
    grid: WeightGrid
    pager: Pager
    #: The bytes for a call on each process that grids.
    room: float
    #: The bytes that this process has to spare for Hessians, and whether it grids too.
    spare: float
    grids_here: bool
    holds_samples: bool
    #: How many images are streamed from the files side by side; 0 if the samples are kept.
    images_in_a_pass: int
    hessians: WeakSet[Convolution] = field(default_factory=WeakSet)
    #: The sums that have a plan. To keep one for each joined band would save under a tenth.
    busy: Handle = None
    passes: int = 0

    def rooms_beside(self, needed: float = 0) -> tuple[float, float]:
        """The bytes that the Hessians, and one more, leave: in this process, and for gridding."""
        taken = needed + sum(each.bytes for each in self.hessians)
        return self.spare - taken, self.room - taken * self.grids_here

    def weighting(
        self, selection: Selection, stores: Handle, keys: Keys, detail: Detail
    ) -> tuple[Weighting, Totals]:
        """From the density of these planes' weights, if it needs one."""
        found = Totals({})
        if needs_density(selection.settings):
            found = self.executor.total(density_of, stores, self.room, keys, self.grid, detail)
            self.passes += bool(self.images_in_a_pass)
        for sums in found.values.values():
            self.grid.to_factors(sums)
        return Weighting(selection, self.grid, found.values), Totals(found.counts)


class Gridded(NamedTuple):
    key: PlaneKey
    kind: Kind
    #: In Jy/beam.
    pixels: np.ndarray
    #: What the beam's main lobe depends on. It comes with a plane's first image, if at all.
    spacings: Spacings | None


class BandOperator:
    """It takes its planes' samples out of `stores`, and weights them."""

    def __init__(
        self,
        work: Workspace,
        selection: Selection,
        stores: Handle,
        keys: Keys,
        weighting: Weighting | None,
    ) -> None:
        self.work, self.keys, self._selection, self.layers = work, keys, selection, 0
        self._stores = stores
        #: Both are known once `images` has given a plane, or has ended.
        self.counts: dict[PlaneKey, SampleCounts] = {}
        self.sums: dict[PlaneKey, WeightSums] = {}
        self._weigh(weighting, Detail.WEIGHTS)

    def images(self, kinds: Sequence[Kind]) -> Iterator[Gridded]:
        """Plane by plane, for those that have any weight."""
        rules, wanted, psf = self._selection.settings.rules, list(product(self.keys, kinds)), None
        fits_lobe = rules.beam_box is None or (rules.beam_box and Kind.PSF in kinds)
        firsts = range(0, len(wanted), self.work.images_in_a_pass or 1)
        for number, first in enumerate(firsts):
            some = wanted[first : first + firsts.step]
            needed = [(key, kind) for key, kind in some if psf is None or kind is Kind.DIRTY]
            lobes = [key for key, kind in needed if fits_lobe and kind is kinds[0]]
            with step(number, len(firsts)):
                found = self._grid(needed, lobes) if needed else Totals({})
            for key, kind in some:
                if not self.sums.get(key, WeightSums()).weight:
                    continue
                if kind is Kind.PSF and psf is not None:
                    yield Gridded(key, kind, psf, None)
                    continue
                image = self._normalised(key, found.values.pop((key, kind)))
                psf = image if kind is Kind.PSF and rules.pols_share_psf else psf
                yield Gridded(key, kind, image, found.spacings.pop(key, None))
                del image

    def normal(self, key: PlaneKey, model: np.ndarray) -> np.ndarray:
        """The dirty image of a model's visibilities, not normalised."""
        return np.asarray(self.total(BandSums.normal, key, model))

    def total(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Of a method of `BandSums`, over all the rows."""
        work = self.work
        if work.busy is not None and work.busy is not self._sums:
            work.executor.total(BandSums.drop_plan, work.busy)
        work.busy = self._sums
        work.pager.page_out()
        return work.executor.total(method, self._sums, work.rooms_beside()[1], *arguments)

    def _weigh(self, weighting: Weighting | None, detail: Detail) -> None:
        work, density = self.work, Totals({})
        store = work.executor.derive(operator.methodcaller("band", self.keys), self._stores)
        with reporting(within(0, 0)):
            if weighting is None:
                weighting, density = work.weighting(self._selection, store, self.keys, detail)
            self._sums = work.executor.derive(BandSums.weighted, store, work.room, weighting)
        #: The counts that the density saw, unless they are sure to be right.
        self._counted = density.counts if detail is Detail.WEIGHTS else {}

    def _grid(self, wanted: Wanted, lobes: Keys) -> Totals:
        found: Totals = self.total(BandSums.images, wanted, lobes)
        self.work.passes += bool(self.work.images_in_a_pass)
        bad, counted = DropReason.NOT_FINITE, self._counted
        if any(c.dropped[bad] != counted.get(k, c).dropped[bad] for k, c in found.counts.items()):
            del found  # the density took in samples whose values had to be dropped
            self._weigh(None, Detail.VALUES)
            return self._grid(wanted, lobes)
        self.counts, self.sums = self.counts | dict(found.counts), self.sums | dict(found.sums)
        self.layers = max(self.layers, found.layers)
        return found

    @np.errstate(all="ignore")
    def _normalised(self, key: PlaneKey, image: np.ndarray) -> np.ndarray:
        image /= np.float64(self.sums[key].weight)
        if not (np.isfinite(image.min()) and np.isfinite(image.max())):
            raise Overflow("the image overflows", "vis")
        return image
