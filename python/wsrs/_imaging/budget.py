"""The memory budget, and how it is divided between images, samples, a solver and the gridder."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsrs import _core
from wsrs._imaging.beam import MOST_BYTES
from wsrs._imaging.grids import density_bytes
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_bytes
from wsrs._imaging.selection import Selection
from wsrs._imaging.stokes import stokes_axis
from wsrs._operator.errors import OutOfMemory

#: The fraction of the memory available that is used when no budget is given.
_DEFAULT_FRACTION = 0.8
#: The least that is worth giving to batches and tiles, beside the images that they need.
_LEAST_WORKSPACE = 32e6
#: Tiles of this many times an image's size seldom fill up. Each time that they do, their layers
#: must be transformed.
_ROOMY_TILES = 12
#: Bytes for each row: its coordinates, the plan's copy of them, and the least that it adds to
#: the index.
ROW_BYTES = 96


@dataclass(frozen=True)
class Budget:
    bytes: float
    #: Whether `--memory` set it, and not the machine.
    is_chosen: bool

    @classmethod
    def of(cls, memory: float | None) -> "Budget":
        available = _core.available_memory()
        if math.isinf(available):  # the system does not say, as on macOS
            available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
        if memory is not None and memory <= available:
            return cls(memory, True)
        return cls(available * (_DEFAULT_FRACTION if memory is None else 1), False)

    def require(self, needed: float, what: str, remedy: str) -> None:
        if needed <= self.bytes:
            return
        enough = format_bytes(needed, math.ceil)
        if self.is_chosen:
            raise MemoryError(
                f"--memory {format_bytes(self.bytes)} is too small for {what}; "
                f"give --memory {enough} or more, or {remedy}"
            )
        raise MemoryError(
            f"{what} needs at least {enough} of memory, and {format_bytes(self.bytes)} "
            f"can be used here; {remedy}"
        )

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Restates the gridder's own refusal, which only the coverage can show, as a budget."""
        try:
            yield
        except OutOfMemory as error:
            if error.is_max_memory:
                # Batches take up to two thirds of any memory that is added.
                enough = self.bytes + 3 * max(error.needed - error.limit, _LEAST_WORKSPACE / 4)
                self.require(enough, "this uv coverage", "use fewer pixels")
            raise


@dataclass(frozen=True)
class SolverMemory:
    """What a method of reconstruction holds."""

    #: As the user chose it, for a refusal.
    name: str
    #: Bytes for each pixel, in all its processes: at the peak, and at least while it awaits the
    #: gridder, with its idle images paged out.
    peak: float
    waiting: float
    #: Bytes for each pixel besides, in images that can be paged out.
    idle: float = 0.0


@dataclass(frozen=True, eq=False)
class MemoryPlan:
    """Where samples and images go, for an image of one shape."""

    selection: Selection
    shape: tuple[int, int]
    #: The number of output cubes, such as the dirty image and the PSF.
    cubes: int
    solver: SolverMemory | None
    #: Of this process, which holds the outputs and runs the solver.
    budget: Budget
    #: Of each worker that grids, and their number. Without any, this process grids.
    worker_budget: Budget | None = None
    workers: int = 1

    @property
    def gridding_budget(self) -> Budget:
        return self.worker_budget or self.budget

    @cached_property
    def image_bytes(self) -> int:
        return self.selection.options.image_bytes(self.shape)

    def check(self) -> None:
        """Refuse a budget in which the work cannot be done at all."""
        ny, nx = self.shape
        what = f"--size {nx} {ny}" + f" with {self._planes} planes" * (self._planes > 1)
        remedy, needed = "ask for a smaller image", self._least_resident + self._least_gridding
        if self.worker_budget is not None:
            self.worker_budget.require(self._least_gridding, f"{what} on a worker", remedy)
        if self.solver is not None:
            what, remedy = f"{self.solver.name} on {nx} x {ny} pixels", "give a smaller --size"
            writing = self._planes * self.image_bytes / len(self.selection.intervals)
            needed = max(needed, self._solver_peak, writing + self._least_gridding)
        self.budget.require(needed, what, remedy)

    @cached_property
    def holds_samples(self) -> bool:
        """Otherwise they are streamed."""
        # Beside the samples, a plan needs room. For one use, streaming is as fast as a cramped one.
        needed = self._least_gridding + self._held_bytes * (2 if self.solver is None else 1.3)
        if self.worker_budget is None:
            needed += self.image_bytes + max(self._least_resident, self._solver_peak)
        return needed <= self.gridding_budget.bytes

    @cached_property
    def pages_images(self) -> bool:
        """Whether a reconstruction's images lie in files, and leave memory while they are idle."""
        needed = self._pageable_bytes + self._solver_peak
        if self.worker_budget is None:
            held = self._held_bytes if self.holds_samples else 0
            needed += held + self._least_gridding + _ROOMY_TILES * self.image_bytes
        return self.solver is not None and needed > self.budget.bytes

    @property
    def keys_in_a_pass(self) -> int:
        """How many images, each with its PSF if that is wanted, can be streamed side by side."""
        tiles = _ROOMY_TILES * min(self.cubes, 2) * self.image_bytes
        room = self.room(self._planes * self.cubes, densities=0)
        return int(0.75 * room / (self._density_bytes + tiles + 3 * MOST_BYTES))

    @property
    def scratch_bytes(self) -> float:
        """The disk that streaming from a scratch file takes, over all workers."""
        options = self.selection.options
        values = 1.5 * len(options.pols) + (self.solver is not None)
        return self._samples * values * options.dtype.itemsize + 24 * self._rows

    @property
    def paged_bytes(self) -> float:
        return self._pageable_bytes if self.pages_images else 0

    def room(self, finished: int, densities: int) -> float:
        """What one partition may use, beside `finished` output images and some densities."""
        room = self.gridding_budget.bytes - densities * self._density_bytes
        if self.holds_samples:
            room -= self._held_bytes
        if self.worker_budget is not None:
            return room
        if self.solver is None:
            return room - finished * self.image_bytes  # the rest of the cubes is untouched
        if self.pages_images:
            return room - self._least_resident
        return room - self._pageable_bytes - self._solver_peak

    @property
    def spare(self) -> float:
        """What this process has beside its samples, its images and a solver at its peak."""
        held = self._held_bytes if self.holds_samples and self.worker_budget is None else 0
        images = 0 if self.pages_images else self._pageable_bytes
        return self.budget.bytes - held - images - self._solver_peak

    @property
    def _planes(self) -> int:
        selection = self.selection
        pols = len(stokes_axis(selection.options.pols))
        return len(selection.intervals) * pols * len(selection.bands)

    @property
    def cube_bytes(self) -> int:
        return self.cubes * self._planes * self.image_bytes

    @property
    def _pageable_bytes(self) -> float:
        return self.cube_bytes + (self.solver.idle * math.prod(self.shape) if self.solver else 0)

    @property
    def _density_bytes(self) -> int:
        return density_bytes(self.shape, self.selection.options)

    @property
    def _least_gridding(self) -> float:
        densities = len(self.selection.options.pols) * self._density_bytes
        # An image is gridded in its place in a cube only if that is in this process's memory.
        is_apart = self.solver is not None or self.worker_budget is not None
        return densities + least_workspace(self.image_bytes) + is_apart * self.image_bytes

    @property
    def _least_resident(self) -> float:
        """What this process must keep in memory while the gridder works."""
        if self.solver is None:
            return self.cube_bytes
        return self.solver.waiting * math.prod(self.shape)

    @property
    def _solver_peak(self) -> float:
        solver = self.solver
        return 0 if solver is None else solver.peak * math.prod(self.shape)

    @property
    def _samples(self) -> int:
        return sum(each.samples for each in self.selection.inputs)

    @cached_property
    def _rows(self) -> int:
        """A row counts once for each band that it has channels in."""
        band_of = self.selection.bands.band_of
        return sum(
            each.row_counts[key] * len(np.unique(band_of(channels.freq)))
            for each in self.selection.inputs
            for key, channels in each.windows.items()
        )

    @property
    def _held_bytes(self) -> float:
        """On each worker."""
        options = self.selection.options
        makes_values = self.solver is not None or (self.cubes > 1 and options.center is not None)
        each = sample_bytes(options, len(options.pols), makes_values)
        return (self._samples * each + self._rows * ROW_BYTES) / self.workers


def sample_bytes(options: Options, pols: int, makes_values: bool) -> float:
    """A value and a weight for each polarisation, a flag, and perhaps a predicted value."""
    return (1.5 * pols + makes_values) * options.dtype.itemsize + 1


def least_workspace(image_bytes: float) -> float:
    """One image for partial sums, and the room in which the gridder can make it at all."""
    return 1.5 * image_bytes + _LEAST_WORKSPACE


def batch_samples(room: float, each: float, samples: float) -> int:
    """How many of `samples`, of `each` bytes, to grid at once, if two batches take part of `room`.

    Larger batches cost less for each sample. But reading overlaps gridding only if there are
    several, and the gridder must transform its tiles every 256, of which each may be 3/4 full.
    """
    return int(min(room / 8 / each, max(1 << 22, samples / 180)))
