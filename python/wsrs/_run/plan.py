"""Divides a run into groups and passes, and its memory between images, samples and the gridder."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.grids import density_bytes, weight_grid
from wsrs._data.samples import LABELS
from wsrs._data.selection import Selection
from wsrs._data.stores import ROW_BYTES, Storage
from wsrs._directions.directions import Directions
from wsrs._files.temporary import Pager, free_bytes, scratch_folder
from wsrs._flags import flag
from wsrs._imaging.beam import MOST_BYTES
from wsrs._imaging.budget import ROOMY_TILES, Budget, least_workspace
from wsrs._imaging.executor import Executor
from wsrs._imaging.operator import Workspace
from wsrs._imaging.sharing import GROUPS_IN_HAND, Sharing
from wsrs._lanes import Lanes
from wsrs._operator.threads import threads_for
from wsrs._settings.imaging import Settings
from wsrs._settings.methods import SolverMemory
from wsrs._settings.solver import SolverSettings
from wsrs._settings.units import format_bytes
from wsrs.reconstruct._restore import beam_reach

#: Bytes of samples that are too few to be worth a pass or a scratch file of their own.
_FEW_BYTES = 24e6
#: The samples of so many groups are held together. With more, memory would grow with the planes.
_FEW_GROUPS = 4


class Group(NamedTuple):
    """The planes that are made together: every polarisation of one band, or of joined bands."""

    interval: int
    bands: range


@dataclass(frozen=True, eq=False)
class RunPlan:
    """Where samples and images go, for an image of one shape."""

    selection: Selection
    shape: tuple[int, int]
    #: The kinds of image that the samples give, and the finished images that stay in memory.
    kinds: int
    kept_images: int
    solver: SolverSettings | None
    #: Of this process, which runs the solver; and the bytes of scratch where the samples are.
    budget: Budget
    free_disk: float
    #: Of each worker that grids, and their number. Without any, this process grids.
    worker_budget: Budget | None = None
    workers: int = 1
    #: The products that are gathered into the bands' means, beyond the usual ones.
    more_means: int = 0

    @property
    def groups(self) -> list[Group]:
        count, step = len(self.selection.bands), self._bands
        places = product(range(len(self.selection.intervals)), range(0, count, step))
        return [Group(interval, range(first, first + step)) for interval, first in places]

    @cached_property
    def to_read(self) -> Selection:
        """The selection, for reading samples."""
        return self.selection if self.worker_budget else self.selection.for_threads()

    def passes(self, groups: Iterable[Group]) -> Iterator[list[Group]]:
        """Those whose samples are read together. An interval with rows of its own can wait."""
        sizes, most, together, total = self._group_bytes, self._storage[1], list[Group](), 0.0
        for group in groups:
            size = sizes[group.interval, group.bands.start // self._bands]
            if together and (self.selection.is_interleaved or group.interval == together[-1][0]):
                is_full = total + size > most
            else:
                is_full = total + sizes[group.interval].sum() > min(most, _FEW_BYTES)
            if together and is_full:
                yield together
                together, total = [], 0.0
            together.append(group)
            total += size
        yield from [together] * bool(together)

    def check(self) -> "RunPlan":
        """Refuse a budget in which the work cannot be done at all; or raise it, if it is a hint."""
        ny, nx = self.shape
        what = f"{flag.size} {nx} {ny}" + f" with {self.kept_images} planes" * (
            self.kept_images > 2
        )
        remedy, needed = "ask for a smaller image", self._least_resident + self._least_gridding
        if self.worker_budget is not None:
            self.worker_budget.require(self._least_gridding, f"{what} on a worker", remedy)
        if self._settings.common_beam and self.solver is None:
            needed = max(needed, self._least_resident + self._smoothing_bytes((0, 0)))
        if self.solver is not None:
            is_wsclean = self._settings.rules.memory_is_hint  # which has no choice of method
            method = "CLEAN" if is_wsclean else f"{flag.method} {self.solver.name}"
            what = f"{method} on {nx} x {ny} pixels"
            remedy, needed = f"give a smaller {flag.size}", max(needed, self._solver_peak)
        return replace(self, budget=self.budget.require(needed, what, remedy))

    def check_disk(self) -> "RunPlan":
        """Refuse scratch that does not fit, unless going beyond a hint avoids it."""
        folder, needed = scratch_folder(self._settings.temp_dir), self.scratch_bytes / self.workers
        paged = self._pageable_bytes * self.pages_images
        for size, free in (paged, free_bytes(folder)), (needed + paged, self.free_disk):
            if size > free:
                if self.budget.most and (roomy := self.budget.without_hint()) != self.budget:
                    self.budget.warn_of_excess("the disk has no room for scratch")
                    return replace(self, budget=roomy).check_disk()
                found = f"{folder} has {format_bytes(free)} free" if folder else "none was found"
                raise OSError(
                    f"within {format_bytes(self.budget.bytes)} of memory, {self.selection.names} "
                    f"needs a folder with {format_bytes(size)} of disk, and {found}; "
                    f"give another {flag.temp_dir}, or more {flag.memory}"
                )
        return self

    def workspace(
        self, executor: Executor, geometry: ImageGeometry, directions: Directions | None = None
    ) -> Workspace:
        """For one group."""
        grids_here = self.worker_budget is None
        held, sharing = self._held_bytes * grids_here, self.sharing
        spare = self.budget.bytes - held - self.resident_bytes - self._solver_peak
        spare = sharing.of_a_group(spare)
        if sharing.most_groups > 1:
            spare = min(spare, sharing.for_a_call * sharing.most_images)
        if sharing.for_hessians:
            spare = sharing.for_hessians / self._bands / len(self._settings.pols)
        return Workspace(
            executor=executor,
            grid=weight_grid(geometry, self._settings),
            pager=Pager(self.pages_images, self._settings.temp_dir),
            room=sharing.for_a_call if sharing.has_lanes else self.room,
            spare=spare,
            grids_here=grids_here,
            holds_samples=self.holds_samples,
            images_in_a_pass=max(1, self._images_in_a_pass) * (self.storage is Storage.FILES),
            lanes=self.lanes[1],
            is_spare_divided=bool(sharing.for_hessians),
            directions=directions,
        )

    @cached_property
    def lanes(self) -> tuple[Lanes, Lanes]:
        """For the groups, and for the images of each."""
        groups, images = self.sharing.lanes(threads_for(threads := self._settings.threads))
        return Lanes(groups, threads), Lanes(images, threads)

    def lanes_to_write(self, images: int, reports: bool = True) -> Lanes:
        """One for each of a plane's products, unless they do not fit in memory together."""
        return Lanes(1 if self.pages_images else images, self._settings.threads, reports)

    def lanes_to_smooth(self, reach: Sequence[int]) -> Lanes:
        """To a common beam, with kernels that reach so many rows and columns from their middle."""
        each = self._smoothing_bytes(reach)
        self.budget.require(each, f"a {flag.common_beam} so wide", "leave that out")
        # The next interval's groups may be running.
        fitting = (self.budget.bytes - self.resident_bytes - self._held_bytes) / 2 / each
        count = min(fitting, self.lanes[0].count * self.lanes[1].count)
        return Lanes(max(1, int(count)), self._settings.threads, reports=False)

    @property
    def gridding_budget(self) -> Budget:
        return self.worker_budget or self.budget

    @cached_property
    def image_bytes(self) -> int:
        return self._settings.image_bytes(self.shape)

    @cached_property
    def holds_samples(self) -> bool:
        """A group's, while it is made. Otherwise they are streamed."""
        return self._largest_group <= self._most_held

    @property
    def storage(self) -> Storage:
        return self._storage[0]

    @cached_property
    def pages_images(self) -> bool:
        """Whether a reconstruction's images lie in a file, and leave memory while they are idle."""
        needed = self._pageable_bytes + self._solver_peak
        if self.worker_budget is None:
            needed += self._held_bytes + self._least_gridding + ROOMY_TILES * self.image_bytes
        return self.solver is not None and needed > self.budget.bytes

    @property
    def resident_bytes(self) -> float:
        """Of the images that could be paged out, and are not."""
        return 0 if self.pages_images else self._pageable_bytes

    @property
    def room(self) -> float:
        """What each process that grids may use, beside its samples and any weights' factors."""
        is_streamed, is_shared = self.storage is Storage.FILES, self._settings.groups_share_weights
        keeps_factors = is_streamed or is_shared or self.worker_budget
        return self._streaming_room - self._held_bytes - self._densities * bool(keeps_factors)

    @property
    def scratch_bytes(self) -> float:
        """The disk that the samples of a pass take, over all workers."""
        if self.storage in (Storage.MEMORY, Storage.FILES):
            return 0
        return self._on_disk(is_of_a_group=not self._storage[1])

    @cached_property
    def _storage(self) -> tuple[Storage, float]:
        """With the most bytes of samples in a pass."""
        group, sizes = self._largest_group, self._group_bytes
        together = sizes.sum() if self.selection.is_interleaved else sizes.sum(axis=1).max()
        # What can do without scratch must not fill the disk.
        has_disk = self.free_disk >= 2 * self._on_disk(is_of_a_group=False) / self.workers
        if self.holds_samples:
            most = max(group, min(self._most_held, max(together, min(sizes.sum(), _FEW_BYTES))))
            # Beside the gridding of facets, scratch costs nothing.
            few = 1 if self._settings.facets else _FEW_GROUPS
            is_few = together <= min(most, max(_FEW_BYTES, few * group))
            return (Storage.MEMORY, most) if is_few or not has_disk else (Storage.SCRATCH, math.inf)
        if self.solver is not None:
            return Storage.WEDGES, math.inf if has_disk else 0
        is_one_pass = self._images_in_a_pass >= len(self._settings.pols) * self.kinds
        is_one_pass &= self._settings.facets is None
        if not has_disk or (is_one_pass and together <= group):
            return Storage.FILES, 0
        return Storage.WEDGES, math.inf

    @cached_property
    def sharing(self) -> Sharing:
        if self.worker_budget is not None or not self.holds_samples or self.pages_images:
            return Sharing()
        groups, planes = len(self.groups), self._bands * len(self._settings.pols)
        if self.scratch_bytes:  # groups that run at once may each keep a pass's file
            files = max(1, self.free_disk / self.scratch_bytes - 1)
            groups = int(min(groups, files * len(self.selection.bands) / self._bands))
        # A group's images wait for their turn to be added to the bands' means.
        waiting = self._settings.has_whole_band * planes * self._means
        own = self._largest_group + self._group_images + self._solver_peak
        # The last groups of one pass run beside the first of the next.
        next_pass = self._held_bytes * (groups > 1)
        own += waiting * self.image_bytes * (GROUPS_IN_HAND - (self.solver is not None))
        sizes = self.image_bytes, self._largest_group / self._bands, self._densities
        sharing = Sharing.of_calls(groups, planes * self.kinds, self.room - next_pass, own, *sizes)
        has_hessians = self.solver is not None and planes > 1 and self._settings.facets is None
        return replace(sharing, has_hessians=has_hessians)

    @property
    def _settings(self) -> Settings:
        return self.selection.settings

    @property
    def _bands(self) -> int:
        """In a group."""
        return len(self.selection.bands) if self._settings.joins_bands else 1

    @cached_property
    def _group_sizes(self) -> np.ndarray:
        """(intervals, groups, 2): rows and samples."""
        sizes = self.selection.sizes
        return np.asarray(sizes.reshape(len(sizes), -1, self._bands, 2).sum(axis=2))

    @cached_property
    def _group_bytes(self) -> np.ndarray:
        """Of the samples, on each process that grids."""
        settings = self._settings
        makes_values = self.solver is not None or (self.kinds > 1 and settings.center is not None)
        each = self.selection.sample_bytes(len(settings.pols), makes_values)
        return np.asarray((self._group_sizes * [ROW_BYTES, each]).sum(axis=-1) / self.workers)

    @cached_property
    def _largest_group(self) -> float:
        return float(self._group_bytes.max())

    def _on_disk(self, is_of_a_group: bool) -> float:
        each = self.selection.sample_bytes(len(self._settings.pols), self.solver is not None)
        samples = self._group_sizes[..., 1] * (each - 1)  # with no flag
        rows = np.sum([each.interval_rows for each in self.selection.inputs], axis=0)
        rows = rows * (24 + LABELS.itemsize * self.selection.has_labels)
        sizes = rows + (samples.max(axis=1) if is_of_a_group else samples.sum(axis=1))
        is_one_pass = self.selection.is_interleaved and not is_of_a_group
        return float(sizes.sum() if is_one_pass else sizes.max())

    @property
    def _most_held(self) -> float:
        """Beside the samples, a plan needs room. For one use, a stream beats a cramped plan."""
        room = self.gridding_budget.bytes - self._least_gridding
        if self.worker_budget is None:
            room -= self.image_bytes + max(self._least_resident, self._solver_peak)
        return room / (2 if self.solver is None else 1.3)

    @property
    def _held_bytes(self) -> float:
        held = {Storage.MEMORY: self._storage[1], Storage.SCRATCH: self._largest_group}
        return held.get(self.storage, 0)

    @property
    def _streaming_room(self) -> float:
        if self.worker_budget is not None:
            return self.worker_budget.bytes
        if self.solver is None:  # the image that is being made is within the room
            return self.budget.bytes - self._least_resident + self.image_bytes
        if self.pages_images:
            return self.budget.bytes - self._least_resident
        return self.budget.bytes - self._pageable_bytes - self._solver_peak

    @property
    def _images_in_a_pass(self) -> int:
        """How many can be streamed side by side with roomy tiles; perhaps none."""
        each = ROOMY_TILES * self.image_bytes + 3 * MOST_BYTES / self.kinds
        return int(0.75 * (self._streaming_room - self._densities) / each)

    @property
    def _densities(self) -> int:
        pols = 1 if self._settings.rules.pols_share_weights else len(self._settings.pols)
        return pols * density_bytes(self.shape, self._settings)

    @property
    def _least_gridding(self) -> float:
        is_apart = self.solver is not None or self.worker_budget is not None
        images = len(self._settings.pols) if self._settings.facets else is_apart
        return self._densities + least_workspace(self.image_bytes) + images * self.image_bytes

    @property
    def _pageable_bytes(self) -> float:
        """The kept images, the bands' means, and a group's own."""
        means = self._settings.has_whole_band * len(self._settings.pols) * self._means
        kept = self.kept_images if self.solver else max(0, self.kept_images - 1)
        return (kept + means) * self.image_bytes + self._group_images

    @property
    def _means(self) -> int:
        """For each polarisation."""
        return (4 if self.solver else self.kinds) + self.more_means

    @property
    def _group_images(self) -> float:
        """The image being made and any shared PSF; or the dirty images, PSFs and first models."""
        pols = len(self._settings.pols)
        if self.solver is None:
            shared = self._settings.rules.pols_share_psf and self.kinds > 1 and pols > 1
            # Facets make all the polarisations together, and then a copy in true flux.
            images = pols * self.kinds + 1 if self._settings.facets else 1 + shared
            return images * self.image_bytes
        return 3 * pols * self._bands * self.image_bytes + self._solver.idle * math.prod(self.shape)

    @property
    def _least_resident(self) -> float:
        """What this process must keep in memory while the gridder works."""
        if self.solver is None:
            return self._pageable_bytes
        return self._solver.waiting * math.prod(self.shape)

    @cached_property
    def _solver(self) -> SolverMemory:
        assert self.solver is not None
        pols = len(self._settings.pols)
        return self.solver.method.memory(len(self.selection.bands), pols, min(self.shape))

    def _smoothing_bytes(self, reach: Sequence[int]) -> float:
        """A plane, its mask and two padded transforms; any model; and the making of a kernel."""
        padded = 1.1 * self.image_bytes * (1 + reach[1] / self.shape[1])
        images = 1.25 + 2 * (self.solver is not None)
        return images * self.image_bytes + 2 * padded + 128 * math.prod(reach)

    @property
    def _solver_peak(self) -> float:
        """While it solves, or while it restores with a beam that may be wider than the image."""
        if self.solver is None:
            return 0
        width = min(self.shape) * (self._settings.scale or 1e-20)
        reach = min(1, beam_reach(self.solver.beam) / width) if self.solver.beam else 0
        restoring = 5 + 4 * reach**2 + (1 + reach) * (1 + 2 * reach)
        return max(self._solver.peak * math.prod(self.shape), restoring * self.image_bytes)
