"""The imager, which every command and solver asks for images of the selected samples."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import groupby, product
from typing import Any
from weakref import WeakSet

import numpy as np

from wsrs._files.fits_image import Beam
from wsrs._files.temporary import Pager, free_bytes, scratch_folder
from wsrs._imaging.beam import Spacings, fit_beam
from wsrs._imaging.budget import Budget, MemoryPlan, SolverMemory
from wsrs._imaging.emptiness import warn_of_empty_inputs, why_flagged
from wsrs._imaging.executor import Executor
from wsrs._imaging.extent import Extent, merged
from wsrs._imaging.grids import needs_density, weight_grid
from wsrs._imaging.held import HeldPartition
from wsrs._imaging.layer_psfs import NormalCost, PsfRequest
from wsrs._imaging.options import describe_threads
from wsrs._imaging.partition import Gridded, Partition, Setup, Totals
from wsrs._imaging.pixels import (
    Coverage,
    check_planes,
    check_request,
    choose_geometry,
    needs_coverage,
    possible_shapes,
)
from wsrs._imaging.psf import Kind
from wsrs._imaging.quantities import format_angle, format_bytes
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.samples import DropReason, SampleCounts
from wsrs._imaging.selection import ImageKey, Selection
from wsrs._imaging.spectral_frames import warn_of_drift
from wsrs._imaging.streamed import FilePartition, ScratchPartition
from wsrs._imaging.weights import DataSums, Weighting, WeightSums
from wsrs._operator.errors import Overflow
from wsrs._operator.psf_layers import Convolution
from wsrs._progress import reporting, stage, step, within

Put = Callable[[ImageKey, Kind, np.ndarray], object]


class Imager:
    """Surveys the data, chooses the pixels and budgets the memory when it is made.

    `make_images` is called once, first, and fills in what is known of each image.
    """

    def __init__(
        self,
        selection: Selection,
        executor: Executor,
        cubes: int,
        solver: SolverMemory | None = None,
    ) -> None:
        options = selection.options
        self.selection, self._executor = selection, executor
        self.workers = executor.workers
        self.counts: dict[ImageKey, SampleCounts] = {}
        #: Only of the images with any weight.
        self.sums: dict[ImageKey, WeightSums] = {}
        #: The fits to their main lobes; with WSClean's conventions, only to the PSFs that are made.
        self.beams: dict[ImageKey, Beam] = {}
        #: By `ImageKey.whole_band`, if the bands' mean is made.
        self.whole_band_beams: dict[ImageKey, Beam] = {}
        self._spacings: dict[ImageKey, Spacings] = {}
        self.layers = self._passes = self._finished = 0
        self._weightings: dict[ImageKey, Any] = {}
        self._kind: type[Partition] | None = None
        self._has_bad_values = self._fits_beams = False
        self._hessians = WeakSet[Convolution]()

        check_request(selection)
        scratch_folder(options.temp_dir)
        smallest, largest = possible_shapes(options)
        budgets = Budget.of(options.memory), executor.worker_budget(options), executor.workers
        self._memory = MemoryPlan(selection, smallest, cubes, solver, *budgets)
        self._memory.check()
        check_planes(selection)
        self._memory = replace(self._memory, shape=largest)
        self.geometry = choose_geometry(selection, self._survey())
        self._memory = replace(self._memory, shape=self.geometry.shape)
        self._memory.check()
        self.pager = Pager(self._memory.pages_images, options.temp_dir)
        self._start(self._choose_partition())

    def make_images(self, kinds: Sequence[Kind], put: Put) -> None:
        """Gives `put` each image that has any weight, in Jy/beam."""
        self._fits_beams = self.selection.options.wsclean is None or Kind.PSF in kinds
        if self._kind is FilePartition:
            self._images_from_files(kinds, put)
            self._require_samples()
        else:
            with stage("reading"):
                self.counts = dict(self._total("load", self._setup(())).counts)
            self._require_samples()
            self._images_in_turn(kinds, put)
        if not self.sums and self.selection.options.wsclean is None:
            taper = self.selection.options.taper
            remedy = "" if taper is None else f"; try a --taper below {format_angle(taper)}"
            raise ValueError(f"no weight is left in {self.selection.names}{remedy}")
        self._warn_of_losses()
        warn_of_empty_inputs(self.selection, self.extents())
        warn_of_drift(self.selection, self.extents())
        while self._spacings:
            self._fit_beam(self.whole_band_beams, *self._spacings.popitem())

    def extents(self, interval: int | None = None) -> dict[int, Extent]:
        """Of the inputs that gave any sample: to one interval, or to any."""
        return merged(c.extents for k, c in self.counts.items() if interval in (None, k.interval))

    def psf_key(self, key: ImageKey) -> ImageKey:
        """The image whose PSF serves this one. WSClean makes only the first polarisation's."""
        if self.selection.options.wsclean is None:
            return key
        earlier = (key._replace(pol=pol) for pol in range(key.pol))
        return next((other for other in earlier if other in self.sums), key)

    def normal(self, key: ImageKey, model: np.ndarray) -> np.ndarray:
        """The dirty image of a model's visibilities, not normalised."""
        return self._kept_total("normal", key, key, model)

    @property
    def holds_samples(self) -> bool:
        return self._kind is HeldPartition

    def normal_cost(self, key: ImageKey) -> NormalCost:
        return self._kept_total("normal_cost", key, key)

    def layer_psfs(self, key: ImageKey, request: PsfRequest) -> np.ndarray:
        return self._kept_total("layer_psfs", key, key, request)

    def rooms_beside(self, needed: float) -> tuple[float, float]:
        """The bytes that a Hessian would leave: in this process, and to each partition."""
        here = self._memory.spare - self._hessian_bytes - needed
        is_here = self._memory.worker_budget is None
        return here, here if is_here else self._setup(self._weightings).room

    def set_aside(self, hessian: Convolution) -> None:
        """Its memory is not given out again while it lives."""
        self._hessians.add(hessian)

    @property
    def _hessian_bytes(self) -> float:
        return sum(each.bytes for each in self._hessians)

    def data_sums(self, key: ImageKey) -> DataSums:
        return self._kept_total("data_sums", key, key)

    def release(self) -> None:
        """Drop the samples, wherever they are. No more images can be asked for."""
        self._weightings.clear()
        self._executor.stop()

    @property
    def resident_bytes(self) -> float:
        """Of the cubes, once they are full."""
        return 0 if self.pager.is_on else self._memory.cube_bytes

    @property
    def threads_summary(self) -> str:
        return describe_threads(self.selection.options, self._memory.worker_budget is not None)

    @property
    def memory_summary(self) -> str | None:
        """How the memory was used, unless this process simply held everything."""
        memory = self._memory
        where = f"within {format_bytes(memory.gridding_budget.bytes)}"
        if memory.worker_budget is not None:
            count = memory.workers
            where = f"on {count} worker{'s' * (count > 1)} {where}{' each' * (count > 1)}"
        if self.holds_samples:
            return None if memory.worker_budget is None else f"held {where}"
        is_kept = self._kind is ScratchPartition
        passes = self._passes + is_kept
        text = f"streamed {where}, in {passes} pass{'es' * (passes > 1)} over the data"
        return text + f", with {format_bytes(memory.scratch_bytes)} of scratch" * is_kept

    def _survey(self) -> Coverage:
        if not needs_coverage(self.selection.options):
            return Coverage()
        self._start(HeldPartition if self._memory.holds_samples else FilePartition)
        with stage("reading" if self.holds_samples else "surveying"):
            found = self._total("coverage", Setup(self._memory.gridding_budget.bytes))
        self.counts = dict(found.counts)
        self._require_samples()
        return sum(found.values.values(), Coverage())

    def _choose_partition(self) -> type[Partition]:
        memory, options = self._memory, self.selection.options
        self._require_disk(memory.paged_bytes, free_bytes(options.temp_dir))
        if memory.holds_samples:
            return HeldPartition
        if memory.solver is None and memory.keys_in_a_pass >= len(self.selection.keys):
            return FilePartition
        free = self._executor.free_disk(options)
        if memory.solver is None:  # which can do without, and so must not fill the disk
            return ScratchPartition if free >= 2 * memory.scratch_bytes else FilePartition
        self._require_disk(memory.scratch_bytes / memory.workers + memory.paged_bytes, free)
        return ScratchPartition

    def _require_disk(self, needed: float, free: int) -> None:
        if needed > free:
            folder = scratch_folder(self.selection.options.temp_dir)
            found = f"{folder} has {format_bytes(free)} free" if folder else "none was found"
            raise OSError(
                f"within {format_bytes(self._memory.budget.bytes)} of memory, "
                f"{self.selection.names} needs a folder with {format_bytes(needed)} of disk, and "
                f"{found}; give another --temp-dir, or more --memory"
            )

    def _start(self, kind: type[Partition]) -> None:
        if kind is not self._kind:
            self._kind = kind
            self._executor.start(kind, self.selection)

    def _images_in_turn(self, kinds: Sequence[Kind], put: Put) -> None:
        """From samples that are kept. The polarisations of a band are weighted together."""
        keys, options, done = self.selection.keys, self.selection.options, 0
        count = len(keys) * len(kinds)
        with stage("gridding"):
            for _, together in groupby(keys, lambda key: key.weighted_with(options).coordinates):
                group = list(together)
                with step(done, count), reporting(within(0, 0)):
                    self._weigh(group)
                for key, kind in product(group, kinds):
                    if kind is Kind.DIRTY or key == self.psf_key(key):
                        with step(done, count):
                            found = self._kept_total("images", key, [key], [kind])
                        self._finish(found, put)
                    done += 1
                if self._memory.solver is None:
                    self._weightings.clear()

    def _weigh(self, keys: Sequence[ImageKey]) -> None:
        weighting, _ = self._weighting(keys)
        self._total("weigh", self._setup(keys), weighting)
        if self._memory.worker_budget is None:
            # Only a worker that takes over from a dead one needs the factors again.
            weighting = replace(weighting, factors={})
        self._weightings |= dict.fromkeys(keys, weighting)

    def _kept_total(self, method: str, key: ImageKey, *arguments: Any) -> Any:
        self.pager.page_out()
        is_here = self._memory.worker_budget is None
        setup = self._setup(() if is_here else self._weightings)
        return self._total(method, setup, self._weightings[key], *arguments)

    def _images_from_files(self, kinds: Sequence[Kind], put: Put) -> None:
        """As many images in each pass as the budget has room for."""
        keys, fitting = self.selection.keys, self._memory.keys_in_a_pass
        rounds = [kinds] if fitting else [[kind] for kind in kinds]
        firsts = range(0, len(keys), max(1, fitting))
        for number, first in enumerate(firsts, start=1):
            group = keys[first : first + firsts.step]
            label = f" {number}/{len(firsts)}" * (len(firsts) > 1)
            with stage(f"weighting{label}"):
                weighting, counted = self._weighting(group)
            for some in rounds:
                with stage(f"{'gridding' if Kind.DIRTY in some else 'PSF'}{label}"):
                    found = self._total("images", self._setup(group), weighting, group, some)
                    if counted is not None and _not_finite(found, group) != counted:
                        # The density was counted without the values, and some had to be dropped.
                        self._has_bad_values = True
                        del weighting, found
                        weighting, counted = self._weighting(group)
                        setup = self._setup(group)
                        found = self._total("images", setup, weighting, group, some)
                self.counts |= found.counts
                self._finish(found, put)

    def _weighting(self, keys: Sequence[ImageKey]) -> tuple[Any, int | None]:
        """Also the number of samples that were not finite, if a density was counted."""
        options = self.selection.options
        grid, found, bad = weight_grid(self.geometry, options), Totals[np.ndarray](), None
        if needs_density(options):
            shared = {key.weighted_with(options) for key in keys}
            counted = [key for key in self.selection.keys if key.weighted_with(options) in shared]
            # What is wrong with the values of other images would not show in this pass.
            with_values = self._has_bad_values or len(counted) > len(keys)
            found = self._total("density", self._setup(keys), counted, grid, with_values)
            bad = _not_finite(found, keys)
        return self._executor.share(Weighting.of(self.selection, keys, grid, found.values)), bad

    def _finish(self, found: Totals[Gridded], put: Put) -> None:
        for key in sorted(found.values):
            gridded = found.values.pop(key)
            if not gridded.sums.weight:
                continue
            self.layers = max(self.layers, gridded.layers)
            options = self.selection.options
            if Kind.DIRTY in gridded.images:
                self.sums[key] = gridded.sums
            if len(gridded.spacings.uv) and self._fits_beams and key == self.psf_key(key):
                self._fit_beam(self.beams, key, gridded.spacings)
                if options.has_whole_band:
                    whole = key.whole_band
                    self._spacings[whole] = self._spacings.get(whole, Spacings()) + gridded.spacings
            for kind in list(gridded.images):
                self._finished += 1
                # Popped, so that an image is freed once its cube has taken it.
                image = self._normalised(gridded.images.pop(kind), gridded.sums.weight)
                if kind is Kind.DIRTY or key == self.psf_key(key):
                    put(key, kind, image)
                del image

    def _fit_beam(self, beams: dict[ImageKey, Beam], key: ImageKey, spacings: Spacings) -> None:
        with reporting(lambda _: None):
            beams[key] = fit_beam(spacings, self.geometry, self.selection.options.threads)

    def _normalised(self, image: np.ndarray, weight: float) -> np.ndarray:
        with np.errstate(all="ignore"), naming_files(self.selection.names):
            image /= np.float64(weight)
            if not (np.isfinite(image.min()) and np.isfinite(image.max())):
                raise Overflow("the image overflows", "vis")
        return image

    def _setup(self, weighted: Iterable[ImageKey]) -> Setup:
        """With room for the densities of the images that are being `weighted`."""
        densities = len({key.weighted_with(self.selection.options) for key in weighted})
        hessians = self._hessian_bytes if self._memory.worker_budget is None else 0
        return Setup(self._memory.room(self._finished, densities) - hessians, self.geometry)

    def _total(self, method: str, *arguments: Any) -> Any:
        self._passes += self._kind is FilePartition
        with self._memory.gridding_budget.explaining(), naming_files(self.selection.names):
            return self._executor.total(method, *arguments)

    def _require_samples(self) -> None:
        counts = SampleCounts.total(self.counts.values())
        if not counts.used:
            causes = ", ".join(f"{count:,} are {why}" for count, why in counts.causes)
            remedy = "; use a smaller --scale" if counts.dropped[DropReason.BEYOND_NYQUIST] else ""
            if counts.dropped[DropReason.FLAGGED] and not remedy:
                found = (why_flagged(self.selection, each) for each in self.selection.inputs)
                remedy = "".join(f"; {cause}" for cause in dict.fromkeys(found) if cause)
            problem = (
                f"nothing to image in {self.selection.names}: of {counts.read:,} samples, "
                f"{causes}{remedy}"
            )
            options = self.selection.options
            if options.wsclean is None or needs_coverage(options):
                raise ValueError(problem)
            warnings.warn(problem, stacklevel=2)  # a pipeline goes on to its next file

    def _warn_of_losses(self) -> None:
        dropped = SampleCounts.total(self.counts.values()).dropped
        for why, advice in _ADVICE.items():
            if dropped[why]:
                warnings.warn(
                    f"dropped {dropped[why]:,} samples {why.value}: {advice}", stacklevel=2
                )


_ADVICE = {
    DropReason.NOT_FINITE: "their value, weight or uvw is NaN or infinite, yet they are unflagged",
    DropReason.BEYOND_NYQUIST: "a smaller --scale would keep them",
}


def _not_finite(found: Totals[Any], keys: Sequence[ImageKey]) -> int:
    counts = (found.counts[key] for key in keys if key in found.counts)
    return SampleCounts.total(counts).dropped[DropReason.NOT_FINITE]
