"""A minor cycle's residuals and PSFs, as each scale sees them.

They are kept as transforms. A wide scale uses only the low frequencies, and gets its images on a
coarse lattice, so it costs far less than points do.
"""

from collections.abc import Sequence

import numpy as np

from wsrs._files.temporary import Pager
from wsrs._operator.threads import starting_threads
from wsrs.reconstruct._clean.scales import Scale
from wsrs.reconstruct._equations import Pixels

#: Pixels of padding, if that is less than half the image and more than a quarter. What then wraps
#: round is no larger than the sidelobes that lie beyond the PSF's edge.
_MARGIN = 256


class Smoothed:
    """Planes have the shape (groups, polarisations, rows, columns), in single precision."""

    def __init__(
        self, psfs: Sequence[Pixels], pols: int, scales: Sequence[Scale], pager: Pager, threads: int
    ) -> None:
        self._psfs, self._pager, self._threads = psfs, pager, threads
        self._shape, self._largest = psfs[0].shape, scales[-1]
        #: Fill it, and call `begin`.
        self.residuals = pager.zeros((len(psfs), pols, *self._shape), np.float32)
        self._psf_transforms: np.ndarray | None = None
        self._transforms: np.ndarray | None = None
        self._kernels: dict[Scale, np.ndarray] = {}
        self._smoothed_psfs = {Scale(0): psfs}
        #: Whether `residuals` lacks anything that was subtracted.
        self._is_stale = False

    def begin(self) -> None:
        self._transforms, self._is_stale = None, False

    def planes(self, scale: Scale) -> np.ndarray:
        """The residuals convolved with its kernel, on its lattice. The next call may reuse it."""
        if not (scale.width or self._is_stale):
            return self.residuals
        rows, columns = (-(-n // scale.step) for n in self._shape)
        planes, transforms = self.residuals, self._transformed()
        if scale.step > 1:
            planes = np.empty((*planes.shape[:2], rows, columns), np.float32)
        else:
            self._is_stale = bool(scale.width)
        for place in np.ndindex(planes.shape[:2]):
            low = self._smooth(transforms[place], scale)
            planes[place] = self._inverse(low, scale, rows)[:, :columns]
            self._pager.page_out()
        return planes

    def psfs(self, scale: Scale) -> Sequence[Pixels]:
        """What one of its components adds to its `planes`, with the peak in the middle."""
        if scale not in self._smoothed_psfs:
            own = self._smoothed_psfs[scale] = []
            for transform in self._transformed_psfs():
                low = self._smooth(transform, scale)
                low *= self._kernel(scale)
                image = np.fft.fftshift(self._inverse(low, scale, len(low)))
                own.append(self._pager.zeros(image.shape, np.float32))
                own[-1][...] = image
        return self._smoothed_psfs[scale]

    def responses(self, scale: Scale) -> np.ndarray:
        """For each group, the dirty image's peak for one of its components of unit flux.

        It is zero if the group has no baseline short enough to see the scale.
        """
        (ny, nx), kernel = self._shape, scale.kernel
        reach = min(len(kernel) // 2, (ny - 1) // 2, (nx - 1) // 2)
        peaks = []
        for psf, smoothed in zip(self._psfs, self.psfs(scale), strict=True):
            once = (_middle(psf, reach) * _middle(kernel, reach)).sum()
            twice = _middle(smoothed, 0).item()
            peaks.append(max(once, twice) if twice > 0 else 0.0)
        return np.array(peaks)

    def subtract(self, scale: Scale, places: np.ndarray, fluxes: np.ndarray) -> None:
        """Components at `places` in the flat image, with fluxes (places, polarisations, groups)."""
        transforms, psfs = self._transformed(), self._transformed_psfs()
        rows, columns = (index // scale.step for index in np.divmod(places, self._shape[1]))
        used, rows = np.unique(rows, return_inverse=True)
        points = np.zeros((len(used), self._padded()[1] // scale.step), np.float32)
        for group, pol in np.ndindex(transforms.shape[:2]):
            points[rows, columns] = fluxes[:, pol, group]
            low = self._forward(points, used, scale)
            if scale.width:
                low *= self._kernel(scale)
            for there, here in self._halves(scale):
                low[here] *= psfs[group][there]
                transforms[group, pol][there] -= low[here]
            self._pager.page_out()
        self._is_stale = True

    def _transformed(self) -> np.ndarray:
        if self._transforms is None:
            self._transforms = self._blank_transforms(self.residuals.shape[:2])
            for place in np.ndindex(self.residuals.shape[:2]):
                self._transforms[place] = self._forward(self.residuals[place])
                self._pager.page_out()
        return self._transforms

    def _transformed_psfs(self) -> np.ndarray:
        if self._psf_transforms is None:
            self._psf_transforms = self._blank_transforms((len(self._psfs),))
            for transform, psf in zip(self._psf_transforms, self._psfs, strict=True):
                transform[...] = self._about_middle(psf)
                self._pager.page_out()
        return self._psf_transforms

    def _kernel(self, scale: Scale) -> np.ndarray:
        """Its transform, at the frequencies that it uses."""
        if scale not in self._kernels:
            whole = self._about_middle(scale.kernel).real
            self._kernels[scale] = np.vstack([whole[there] for there, _ in self._halves(scale)])
        return self._kernels[scale]

    def _smooth(self, transform: np.ndarray, scale: Scale) -> np.ndarray:
        low = np.vstack([transform[there] for there, _ in self._halves(scale)])
        if scale.width:
            low *= self._kernel(scale)
        return low

    def _halves(self, scale: Scale) -> list[tuple[tuple[slice, slice], slice]]:
        """Where its positive and its negative frequencies lie: in a whole transform, and in its."""
        rows, columns = (n // scale.step // 2 for n in self._padded())
        halves = np.s_[:rows], np.s_[-rows:]
        return [((half, np.s_[: columns + 1]), half) for half in halves]

    def _padded(self) -> tuple[int, int]:
        from scipy.fft import next_fast_len

        unit, kernel = 2 * self._largest.step, len(self._largest.kernel)
        sides = (
            max(n + min(n // 2, max(n // 4, _MARGIN)), n + kernel // 2, kernel) for n in self._shape
        )
        ny, nx = (unit * next_fast_len(-(-side // unit), real=True) for side in sides)
        return ny, nx

    def _blank_transforms(self, leading: tuple[int, ...]) -> np.ndarray:
        ny, nx = self._padded()
        return self._pager.zeros((*leading, ny, nx // 2 + 1), np.complex64)

    def _about_middle(self, image: np.ndarray) -> np.ndarray:
        """The transform, with the middle pixel as the origin."""
        rows, columns = (np.arange(n) - n // 2 for n in image.shape)
        wrapped = np.zeros((len(rows), self._padded()[1]), np.float32)
        wrapped[:, columns] = image
        return self._forward(wrapped, rows)

    @starting_threads("transforms")
    def _forward(
        self, lines: np.ndarray, rows: np.ndarray | None = None, scale: Scale | None = None
    ) -> np.ndarray:
        """Of a padded image that is empty but for some rows, by default the first."""
        from scipy import fft

        ny, nx = (n // (scale.step if scale else 1) for n in self._padded())
        whole = np.zeros((ny, nx // 2 + 1), np.complex64)
        whole[np.s_[: len(lines)] if rows is None else rows] = fft.rfft(
            lines, nx, workers=self._threads
        )
        return np.asarray(fft.fft(whole, axis=0, overwrite_x=True, workers=self._threads))

    @starting_threads("transforms")
    def _inverse(self, low: np.ndarray, scale: Scale, rows: int) -> np.ndarray:
        """The first `rows` of the image on the scale's lattice. It spoils `low`."""
        from scipy import fft

        lines = fft.ifft(low, axis=0, overwrite_x=True, workers=self._threads)[:rows]
        image = fft.irfft(lines, workers=self._threads)
        if scale.step > 1:
            image /= scale.step**2
        return np.asarray(image)


def _middle(image: np.ndarray, reach: int) -> np.ndarray:
    return image[*(slice(n // 2 - reach, n // 2 + reach + 1) for n in image.shape)]
