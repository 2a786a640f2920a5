"""Takes the groups' results, in any order, to the writer, the journal and the log.

Lanes may `put` at the same time. Every other method must be called `in_turn`.
"""

import math
import os
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import cast

import numpy as np

from wsrs._data.losses import Losses
from wsrs._data.samples import SampleCounts
from wsrs._data.selection import WHOLE_BAND, PlaneKey
from wsrs._flags import flag
from wsrs._imaging.beam import Spacings
from wsrs._progress import FailedFit, in_turn, say
from wsrs._run.beam_correction import BeamCorrection
from wsrs._run.job import Job
from wsrs._run.journal import Journal
from wsrs._run.models import ModelFiles
from wsrs._run.plan import Group
from wsrs._run.planes import APPARENT, PRODUCTS, SMOOTHED, Plane, is_of_beam, stored_name
from wsrs._run.smoothing import smooth_to_common_beam
from wsrs._run.summary import (
    describe_beam,
    find_peak,
    summarise_images,
    summarise_samples,
    summarise_setup,
)
from wsrs._run.whole_band import WholeBands
from wsrs._run.writers import Writer
from wsrs._settings.units import format_angle
from wsrs._signals import signals_put_off
from wsrs.reconstruct._noise import sampled_rms

#: A stopped run's cubes appear only if their unmade planes can be blanked in a few seconds.
_MOST_BLANK_BYTES = 1e9


class Collector:
    def __init__(self, job: Job, writer: Writer, journal: Journal) -> None:
        self.job, self.writer, self.journal = job, writer, journal
        self.losses, self.finished = Losses(job.selection), set[PlaneKey]()
        #: Those that are begun, whole bands among them.
        self.planes: dict[PlaneKey, Plane] = {}
        #: By interval, how often its rows were read.
        self.passes = Counter[int]()
        self._left = dict.fromkeys(range(len(job.selection.intervals)), len(job.planes(0)))
        #: The intervals that have all their planes, and are not closed yet.
        self._whole = list[int]()
        self._groups, self._announced, self._resumed = len(job.plan.groups), 0, 0
        self._has_weight, self._means = False, WholeBands(job, journal)
        #: By whole band and product: the planes of a stopped run that are not in its mean yet.
        self._earlier = defaultdict[tuple[PlaneKey, str], deque[Plane]](deque)
        #: The intervals that a solver has given a model for, until their closing begins.
        self._solved = set[int]()

    def resume(self) -> list[Group]:
        """Takes over what the journal has, if the files bear it out. It gives the other groups."""
        by_interval = defaultdict(list)
        for planes in sorted(self.journal.every("done"), key=lambda planes: planes[0].key):
            by_interval[planes[0].key.interval].append(planes)
        for interval, solves in by_interval.items():
            closed = self.journal.load("closed", [interval])
            is_whole = closed is not None and sum(map(len, solves)) == self._left[interval]
            is_closed = is_whole and all(map(os.path.exists, self.writer.paths(interval)))
            if not is_closed:
                self.writer.reopen(solves[0])
            for planes in solves:
                if is_closed or self._read_back(planes):
                    self._count(planes)
            if is_closed:
                self.planes |= {plane.key: plane for plane in closed}
                del self._left[self._whole.pop()]
        groups = self.job.plan.groups
        left = [g for g in groups if not self.finished.issuperset(self.job.planes(*g))]
        self._announced = self._resumed = len(groups) - len(left)
        return left

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> None:
        self.planes[plane.key] = plane
        shown, noisy = ("image", "residual") if self.job.plan.solver else ("dirty", "dirty")
        flux, name = APPARENT * (shown not in self.job.products), product.removeprefix(SMOOTHED)
        if name == flux + shown:
            plane.peak = find_peak(pixels, self.job.settings.threads)
        if name == flux + noisy:
            plane.measured_noise = sampled_rms(pixels, self.job.outside)
        if product == "model" and plane.key.band != WHOLE_BAND:
            self._solved.add(plane.key.interval)
        if not self.writer.wants(plane.key, product):
            return
        checksum = self.writer.put(plane, product, pixels)
        if product not in self.writer.extras:
            plane.checksums[product] = checksum
            if name == product and self._means.wants(plane, product):
                in_turn(self._add_to_mean, plane, product, pixels)

    def note_pass(
        self, intervals: Iterable[int], counts: Mapping[PlaneKey, SampleCounts], is_last: bool
    ) -> None:
        """Their samples have been read and kept."""
        self.passes.update(intervals)
        self.losses.note(counts)
        if is_last:
            self.losses.conclude()

    def announce(self, planes: list[Plane], spacings: dict[int, Spacings], passes: int) -> None:
        job, first, is_first = self.job, planes[0].key, self._announced == self._resumed
        self._announced += 1
        self.planes |= {plane.key: plane for plane in planes if plane.key not in self.finished}
        self.passes[first.interval] += passes
        self.losses.note({plane.key: plane.counts for plane in planes})
        self._means.add_spacings(first, spacings)
        if self._groups == 1 and all(plane.is_blank for plane in planes):
            self.check_weight()
        lines = summarise_setup(job, planes) * is_first
        if self._groups == 1:
            return say(*lines, *summarise_samples(job, planes))
        facts = [f"{sum(plane.counts.used for plane in planes):,} samples"]
        facts += [f"beam {text}" for text in describe_beam(planes)]
        text = f"{job.label(first, of_group=True)}: {', '.join(facts)}"
        say(*lines, ("group", f"{self._announced} of {self._groups}, {text}"))

    def finish(self, planes: Sequence[Plane]) -> None:
        with signals_put_off(unless_repeated=True):
            for plane in planes:
                self.writer.finish(plane)
            self.journal.save("done", list(planes), planes[0].key)
            self.journal.drop("cycle", planes[0].key)
            for plane in planes if self.job.start else ():
                self.journal.drop("start", plane.key)
            self._count(planes)

    def check_weight(self) -> None:
        """Once every plane is counted."""
        self.losses.conclude()
        settings = self.job.settings
        if not (self._has_weight or settings.rules.allows_empty):
            taper = settings.taper
            remedy = f"; try a {flag.taper} below {format_angle(taper)}" if taper else ""
            raise ValueError(f"no weight is left in {self.job.selection.names}{remedy}")

    def close_finished(self) -> None:
        # Blank intervals wait for one that is not, since a run with no weight at all fails.
        while self._whole and (self._has_weight or self.job.settings.rules.allows_empty):
            with signals_put_off(unless_repeated=True):
                self._close(self._whole.pop(0))

    def stop(self) -> bool:
        """Whether the outputs could be made to hold the last finished cycle."""
        job, intervals = self.job, sorted(self._solved.intersection(self._left))
        if not intervals or self.journal.folder is None:
            return False
        begun = [self.interval(interval) for interval in intervals]
        unmade = [p for p in chain(*begun) if self.writer.has_cubes and "model" not in p.checksums]
        if len(unmade) * len(PRODUCTS) * job.plan.image_bytes > _MOST_BLANK_BYTES:
            return False
        for plane in unmade if job.start else ():  # whose file may be about to be replaced
            cast(ModelFiles, job.start).read(*plane.key, model := self._new_image("model"))
            plane.checksums["model"] = self.writer.put(plane, "model", model)
        for planes in begun:
            journal = self.journal if len(begun) == 1 else None
            self.writer.close(planes, self._whole_bands(planes), journal)
        return True

    def interval(self, number: int, bands: Iterable[int] | None = None) -> list[Plane]:
        return [self.planes.get(key) or Plane(key) for key in self.job.planes(number, bands)]

    def read(self, key: PlaneKey, product: str, out: np.ndarray) -> int:
        """With zero where there is no image or no sky. It gives the checksum."""
        plane = self.planes.get(key) or Plane(key)
        checksum = self.writer.get(key, stored_name(product, [plane]), out)
        if (outside := self.job.pixels_of(product)[1]) is not None:
            out[outside] = 0
        return checksum

    def _close(self, interval: int) -> None:
        job, planes = self.job, self.interval(interval)
        self._solved.discard(interval)  # a stop would publish what is half done
        for pol, name in enumerate(job.settings.pols):
            if all(plane.is_blank for plane in planes if plane.key.pol == pol):
                when = f" in interval {interval}" * (len(job.selection.intervals) > 1)
                blank = "NaN" if self.writer.has_cubes else "blank"
                problem = f"no sample is left for {name}{when}, so its image is {blank}"
                warnings.warn(problem, stacklevel=1)
        wholes = self._whole_bands(planes)
        for whole in wholes:
            self.writer.finish(whole)
        for cube in (planes, wholes) if job.settings.common_beam else ():
            smooth_to_common_beam(job, cube, self.read, self.put)
        if is_corrected := any(map(is_of_beam, job.products)):
            BeamCorrection(job, self.writer, self.read).correct(planes, wholes)
        self.writer.close(planes, wholes, None)
        changed = planes * (is_corrected or job.settings.common_beam)
        self.journal.save("closed", wholes + changed, [interval])
        self.journal.drop("spacings", [interval])
        for unsmoothed in self.journal.files(f"{interval}-*.draft") if changed else ():
            unsmoothed.unlink()
        del self._left[interval]
        samples = summarise_samples(job, planes) * (self._groups > 1)
        say(*samples, *summarise_images(job, planes, wholes))

    def _count(self, planes: Sequence[Plane]) -> None:
        self.planes |= {plane.key: plane for plane in planes}
        self.finished |= {plane.key for plane in planes}
        self._left[interval := planes[0].key.interval] -= len(planes)
        self._whole += [interval] * (not self._left[interval])
        for plane in [plane for plane in planes if not plane.converged][:1]:
            self.job.warn(plane.key, plane.ending, FailedFit if plane.has_failed else UserWarning)
        self._has_weight |= not all(plane.is_blank for plane in planes)
        self.losses.note({plane.key: plane.counts for plane in planes})

    def _read_back(self, planes: Sequence[Plane]) -> bool:
        """A crash of the machine can lose pixels that the journal counts as written."""
        images = [(plane, name) for plane in planes for name in plane.checksums]
        with suppress(OSError):
            if all(self.read(p.key, n, self._new_image(n)) == p.checksums[n] for p, n in images):
                for plane, name in (image for image in images if self._means.wants(*image)):
                    self._earlier[plane.key.whole_band, name].append(plane)
                return True
        self.job.warn(planes[0].key, "the stopped run's pixels are lost, and are made again")
        return False

    def _add_to_mean(self, plane: Plane, product: str, pixels: np.ndarray) -> None:
        self._add_earlier(plane.key.whole_band, product, plane.key.band)
        self._means.add(plane, product, pixels)

    def _add_earlier(self, whole: PlaneKey, product: str, below: float = math.inf) -> None:
        """In order of band, as an unbroken run adds them."""
        waiting = self._earlier.get((whole, product), deque())
        while waiting and waiting[0].key.band < below:
            self.read(waiting[0].key, product, pixels := self._new_image(product))
            self._means.add(waiting.popleft(), product, pixels)

    def _whole_bands(self, planes: Sequence[Plane]) -> list[Plane]:
        for whole, product in self._earlier:
            if whole.interval == planes[0].key.interval:
                self._add_earlier(whole, product)
        wholes = self._means.finish(planes, all(p.key in self.planes for p in planes), self.put)
        self.planes |= {whole.key: whole for whole in wholes}
        return wholes

    def _new_image(self, product: str) -> np.ndarray:
        return np.empty(self.job.pixels_of(product)[0].shape, self.job.settings.real)
