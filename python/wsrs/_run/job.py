"""All that is settled before the first group is made. It can be sent to a worker."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from wsrs import ImageGeometry
from wsrs._beams.observed import Beams
from wsrs._data.losses import require_samples
from wsrs._data.pixels import Coverage, choose_geometry, needs_coverage
from wsrs._data.samples import SampleCounts
from wsrs._data.selection import PlaneKey, Selection
from wsrs._data.stores import Storage
from wsrs._data.weights import WeightSums
from wsrs._directions.directions import Directions
from wsrs._files.fits.model import Model
from wsrs._files.sky import Beam
from wsrs._imaging.beam import Spacings, announced, fit_beam, one_pixel_beam, rounded
from wsrs._imaging.boxed_beam import boxed_beam
from wsrs._imaging.executor import Executor, Handle
from wsrs._imaging.operator import Workspace
from wsrs._imaging.sums import Kind, coverage_of
from wsrs._mean_beam.stored import check_frequency
from wsrs._operator.geometry import beyond_horizon
from wsrs._progress import reporting, stage
from wsrs._run.masks import Masks
from wsrs._run.models import ModelFiles, place_on
from wsrs._run.plan import Group, RunPlan
from wsrs._run.planes import WEIGHTS, Plane, describe
from wsrs._settings.imaging import Settings
from wsrs.reconstruct._restore import restore


@dataclass(frozen=True, eq=False)
class Job:
    plan: RunPlan
    geometry: ImageGeometry
    #: What the samples give, with any PSF first.
    kinds: Sequence[Kind]
    #: The stores of the only pass, if the survey has read them already, until they are taken.
    surveyed: list[Handle]
    masks: Masks | None = None
    start: ModelFiles | None = None
    directions: Directions | None = None
    beams: Beams | None = None
    #: By interval and band, the images that stand in for those, by their elements' numbers.
    stored_beams: Mapping[tuple[int, int], Mapping[int, Model]] = field(default_factory=dict)
    #: Those that the writer takes; and the pixels of any that are PSFs of cells.
    products: Sequence[str] = ()
    extras: Sequence[str] = ()
    cells: Mapping[str, ImageGeometry] = field(default_factory=dict)

    @property
    def selection(self) -> Selection:
        return self.plan.selection

    @property
    def settings(self) -> Settings:
        return self.plan.selection.settings

    @cached_property
    def outside(self) -> np.ndarray | None:
        """The pixels beyond the horizon."""
        return beyond_horizon(self.geometry)

    @property
    def has_gains(self) -> bool:
        return self.settings.has_gains

    @property
    def outlines(self) -> Sequence[np.ndarray]:
        return self.directions.facets.outlines if self.directions else ()

    def pixels_of(self, product: str) -> tuple[ImageGeometry, np.ndarray | None]:
        """With those that are beyond the horizon."""
        if (cell := self.cells.get(product)) is None:
            return self.geometry, self.outside
        return cell, beyond_horizon(cell)

    def check_images(self) -> None:
        """The mask, the initial model and any stored beams must lie on these pixels."""
        facts = describe(self.selection, self.geometry, [Plane(PlaneKey(0, 0, 0))])
        for each in self.masks, self.start:
            if each is not None:
                each.place_on(facts)
        place_on(facts, (each for own in self.stored_beams.values() for each in own.values()))
        for (_, band), own in self.stored_beams.items():
            check_frequency(own.values(), self.selection.bands.frequencies[band])

    def label(self, key: PlaneKey, of_group: bool = False) -> str:
        """Of the planes that are solved with it, or of their group. Empty if that is all."""
        settings, solver = self.settings, self.plan.solver
        is_apart = len(settings.pols) > 1 and solver is not None and not solver.method.joins_pols
        parts = [settings.pols[key.pol]] * (is_apart and not of_group)
        parts += [f"plane {key.band}"] * (settings.channels_out > 1 and not settings.joins_bands)
        return ", ".join(parts + [f"interval {key.interval}"] * (len(self.selection.intervals) > 1))

    def warn(self, key: PlaneKey, text: str, kind: type[Warning] = UserWarning) -> None:
        warnings.warn(": ".join(filter(None, (self.label(key), text))), kind, stacklevel=2)

    def planes(self, interval: int, bands: Iterable[int] | None = None) -> list[PlaneKey]:
        """With or without any channel."""
        bands = range(len(self.selection.bands)) if bands is None else bands
        pols = range(len(self.settings.pols))
        return [PlaneKey(interval, band, pol) for band in bands for pol in pols]

    def workspace(self, executor: Executor) -> Workspace:
        """For one group."""
        work = self.plan.workspace(executor, self.geometry, self.directions)
        return replace(work, keeps_weights=WEIGHTS in self.extras)

    def read(self, executor: Executor, groups: Sequence[Group]) -> Handle:
        """The stores of one pass."""
        if self.surveyed:
            return self.surveyed.pop()
        keys = [key for group in groups for key in self.selection.keys(*group)]
        how = self.geometry, self.plan.storage, self.plan.room
        return executor.read(self.plan.to_read, keys, *how) if keys else None

    def fitted_beam(
        self, psf: np.ndarray | None, spacings: Spacings | None, sums: WeightSums
    ) -> Beam | None:
        lobe = None
        if spacings is not None and len(spacings.uv):
            with reporting(lambda _: None):
                lobe = fit_beam(spacings, self.geometry, self.settings.threads)
        if self.settings.rules.beam_box is None:
            return lobe
        return boxed_beam(psf, lobe, self.geometry, sums.longest, self.settings)

    def stated_beam(self, fitted: Beam | None) -> Beam | None:
        """For the headers, and to restore with. Smoothing must begin from the residual's own."""
        if self.settings.common_beam:
            return announced(fitted or one_pixel_beam(self.geometry))
        if (solver := self.plan.solver) is None:
            return fitted and announced(fitted)
        fitted = fitted or one_pixel_beam(self.geometry)
        return solver.beam or announced(rounded(fitted) if solver.circular_beam else fitted)

    def restored(self, plane: Plane, model: np.ndarray, residual: np.ndarray) -> np.ndarray:
        assert plane.beam is not None
        image = restore(model, residual, plane.beam, self.geometry, self.settings.threads)
        if self.outside is not None:
            image[self.outside] = 0
        return image


def choose_pixels(plan: RunPlan, executor: Executor) -> tuple[ImageGeometry, list[Handle]]:
    """The data are read for this only if the size or scale is open. It gives any that it kept."""
    selection, settings = plan.selection, plan.selection.settings
    if not needs_coverage(settings):
        return choose_geometry(selection, Coverage()), []
    plan = replace(plan, shape=(settings.size or (settings.largest_size,) * 2)[::-1])
    # A scale that is chosen from the samples drops none of them.
    is_kept = plan.storage is Storage.MEMORY and not settings.scale and len(plan.groups) == 1
    keys = [key for group in plan.groups for key in selection.keys(*group)]
    with stage("reading" if is_kept else "surveying"):
        room, storage = plan.gridding_budget.bytes, Storage.MEMORY if is_kept else Storage.FILES
        stores = executor.read(plan.to_read, keys, None, storage, room)
        found = executor.total(coverage_of, stores, room)
    require_samples(selection, SampleCounts.total(found.counts.values()))
    return choose_geometry(selection, found.values[None]), [stores] * is_kept
