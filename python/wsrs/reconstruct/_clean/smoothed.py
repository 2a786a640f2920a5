"""A minor cycle's residuals and PSFs, as each scale sees them.

A wide scale uses only the low frequencies, and gets its images on a coarse lattice, so it costs
far less than points do. Everything is in single precision.
"""

import random
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wsrs._files.temporary import Pager
from wsrs._progress import report
from wsrs._settings.methods import KEPT_PSFS
from wsrs.reconstruct._clean.scales import Scale
from wsrs.reconstruct._convolution import Lines, Transforms, add_blurred, fast_length
from wsrs.reconstruct._pixels import Pixels, dot, flat, passes

#: Pixels of padding, if that is less than half the image and more than a quarter. What then wraps
#: round is no larger than the sidelobes that lie beyond the PSF's edge.
_MARGIN = 256
#: A smoothed PSF needs no more values than this in each step of its wider scale. The nearest one
#: is then within a few percent of the peak, and what that leaves is for the major cycle.
_VALUES_IN_A_STEP = 8


class Psfs(NamedTuple):
    """As `_core.Peaks` takes them."""

    #: Flat, one for each group, with the peak in the middle.
    groups: list[Pixels]
    height: int
    width: int
    #: The values lie 2 to this power of pixels apart.
    shift: int


class Taken(NamedTuple):
    """The components of one stage."""

    scale: Scale
    rows: np.ndarray
    columns: np.ndarray
    #: (components, planes)
    fluxes: np.ndarray


class Smoother:
    """Planes are listed by group, and then by polarisation."""

    def __init__(
        self, psfs: Sequence[Pixels], scales: Sequence[Scale], pager: Pager, threads: int | None
    ) -> None:
        self._psfs, self._scales, self._pager, self._threads = psfs, scales, pager, threads
        self._shape = psfs[0].shape
        self._kernels: dict[Scale, Lines] = {}
        self._responses: dict[Scale, np.ndarray] = {}
        self._smoothed_psfs: dict[frozenset[Scale], Psfs] = {}
        self._chance = random.Random(0)

    def smooth(
        self, planes: Sequence[Pixels], gain: float, scales: Sequence[Scale]
    ) -> dict[Scale, list[Pixels]]:
        """`gain` times the planes, convolved with each scale's kernel, on its lattice."""
        found: dict[Scale, list[Pixels]] = {scale: [] for scale in scales}
        for plane in planes if scales else ():
            lines = self._transforms.lines(plane, step=min(s.step for s in scales), factor=gain)
            for scale, images in found.items():
                shape = tuple(-(-side // scale.step) for side in self._shape)
                images.append(image := self._pager.zeros(shape, np.float32))
                self._transforms.add_convolved(image, [lines, self._kernel(scale)], step=scale.step)
                self._pause()
        return found

    def psfs(self, source: Scale, seen_by: Scale) -> Psfs:
        """What a component of one scale adds to the planes that another has smoothed."""
        if not (source.width or seen_by.width):
            return Psfs([psf.ravel() for psf in self._psfs], self._shape[0], self._shape[1], 0)
        kept, pair = self._smoothed_psfs, frozenset((source, seen_by))
        own = kept.pop(pair, None) or self._smooth_psfs(source, seen_by)
        while kept and sum(each.height * each.width for each in (own, *kept.values())) > self._room:
            # Stages go round the pairs, so the one that was idle for longest is the next needed.
            del kept[self._chance.choice(list(kept))]
        kept[pair] = own
        return own

    def responses(self, scale: Scale) -> np.ndarray:
        """For each group, the dirty image's peak for one of its components of unit flux.

        It is zero if the group has no baseline short enough to see the scale.
        """
        if scale not in self._responses:
            (ny, nx), kernel, peaks = self._shape, scale.kernel, []
            reach = min(len(kernel) // 2, (ny - 1) // 2, (nx - 1) // 2)
            groups, height, width, _ = self.psfs(scale, scale)
            for psf, smoothed in zip(self._psfs, groups, strict=True):
                once = dot(_middle(psf, reach), _middle(kernel, reach), self._threads)
                twice = float(smoothed[height // 2 * width + width // 2])
                peaks.append(max(once, twice) if twice > 0 else 0.0)
            self._responses[scale] = np.array(peaks)
        return self._responses[scale]

    def subtract(self, planes: Sequence[Pixels], stages: Sequence[Taken]) -> None:
        """Takes the components, convolved with the PSFs, from whole planes."""
        pols, transforms = len(planes) // len(self._psfs), self._transforms
        model, merged = np.empty(self._shape, np.float32), list(self._by_scale(stages))
        for group, psf in enumerate(self._psfs):
            of_psf = transforms.lines(psf, is_centred=True)
            for plane in range(group * pols, (group + 1) * pols):
                passes(self._threads).clear(flat(model))
                for scale, places, fluxes in merged:
                    add_blurred(model, places, fluxes[:, plane], scale.kernel, self._threads)
                transforms.add_convolved(
                    planes[plane], [transforms.lines(model), of_psf], factor=-1
                )
                self._pause()

    def _by_scale(self, stages: Sequence[Taken]) -> Iterable[tuple[Scale, np.ndarray, np.ndarray]]:
        """With rising places in the flat image."""
        for scale in self._scales:
            if own := [stage[1:] for stage in stages if stage.scale == scale]:
                rows, columns, fluxes = map(np.concatenate, zip(*own, strict=True))
                places, where = np.unique(
                    rows * np.intp(self._shape[1]) + columns, return_inverse=True
                )
                np.add.at(totals := np.zeros((len(places), fluxes.shape[1])), where, fluxes)
                yield scale, places, totals

    def _smooth_psfs(self, *pair: Scale) -> Psfs:
        finer, coarser = sorted(scale.step for scale in pair)
        step, transforms = max(finer, coarser // _VALUES_IN_A_STEP), self._transforms
        spread = sum(len(scale.kernel) for scale in pair)
        sides = zip(self._shape, transforms.padded, strict=True)
        height, width = (min(side + spread, padded) // step for side, padded in sides)
        kernels, groups = [self._kernel(scale) for scale in pair if scale.width], []
        for psf in self._psfs:
            image = self._pager.zeros((height, width), np.float32)
            lines = transforms.lines(psf, is_centred=True, step=coarser)
            transforms.add_convolved(image, [lines, *kernels], is_centred=True, step=step)
            groups.append(flat(image))
            self._pause()
        return Psfs(groups, height, width, step.bit_length() - 1)

    @property
    def _room(self) -> int:
        """For the smoothed PSFs of one group, in values."""
        return KEPT_PSFS * self._psfs[0].size

    def _kernel(self, scale: Scale) -> Lines:
        if scale not in self._kernels:
            kernel = scale.kernel.astype(np.float32, copy=False)
            self._kernels[scale] = self._transforms.lines(kernel, is_centred=True, step=scale.step)
        return self._kernels[scale]

    @cached_property
    def _transforms(self) -> Transforms:
        unit, kernel = 2 * self._scales[-1].step, len(self._scales[-1].kernel)
        sides = (
            max(n + min(n // 2, max(n // 4, _MARGIN)), n + kernel // 2, kernel) for n in self._shape
        )
        ny, nx = (fast_length(side, unit) for side in sides)
        return Transforms((ny, nx), self._threads)

    def _pause(self) -> None:
        """Between transforms, memory is given back and the work can be cancelled."""
        self._pager.page_out()
        report(0.0)


def _middle(image: np.ndarray, reach: int) -> np.ndarray:
    return image[*(slice(n // 2 - reach, n // 2 + reach + 1) for n in image.shape)]
