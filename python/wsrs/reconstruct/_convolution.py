"""Convolution of components and images, one component at a time or by transforms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wsrs.reconstruct._pixels import Pixels, flat, passes, plain

#: The cost of beginning each row of a component's patch, and that of convolving one pixel by
#: transforms. Both are in pixels added.
_ROW_COST, _TRANSFORM_COST = 40, 60


@dataclass(frozen=True, eq=False)
class Lines:
    """The transforms of an image's rows. Its columns are transformed only when it is convolved."""

    #: (rows, frequencies)
    values: np.ndarray
    #: The row that is the origin.
    origin: int


@dataclass(frozen=True)
class Transforms:
    """Of images that are padded to one shape, whose sides are multiples of twice any `step`."""

    padded: tuple[int, int]
    threads: int | None

    def lines(
        self, image: Pixels, *, is_centred: bool = False, step: int = 1, factor: float = 1
    ) -> Lines:
        """Of `factor` times it, at the frequencies that every `step`th pixel can show.

        Its origin is its first pixel, or else its middle one.
        """
        (ny, nx), length = image.shape, self.padded[1]
        values = np.empty((ny, length // step // 2 + 1), np.result_type(image, np.complex64))
        padding = nx // 2 * is_centred, length
        passes(self.threads).transform_rows((plain(image), nx), padding, factor, flat(values))
        return Lines(values, ny // 2 * is_centred)

    def add_convolved(
        self,
        out: Pixels,
        images: Sequence[Lines],
        *,
        is_centred: bool = False,
        step: int = 1,
        factor: float = 1,
    ) -> None:
        """Adds `factor` times their convolution to `out`, which has every `step`th pixel.

        Frequencies that those pixels cannot show, or that one of the images lacks, are left out.
        """
        (ny, nx), (height, width), run = out.shape, self.padded, passes(self.threads)
        frequencies = min(width // step // 2 + 1, *(each.values.shape[1] for each in images))
        columns = np.empty(frequencies * ny, images[0].values.dtype)
        given = [(flat(each.values), each.values.shape[1], each.origin) for each in images]
        run.convolve_columns(given, (ny // 2 * is_centred, height, step), (columns, ny))
        padding = nx // 2 * is_centred, width // step
        run.add_rows(columns, padding, factor / (height * width), (flat(out), nx))


def fast_length(least: int, unit: int) -> int:
    """The least multiple of `unit`, a power of 2, that has no prime factor above 5."""
    count = -(-least // unit)
    powers = range(int(math.log(count, 3)) + 2)
    odd_parts = (3**threes * 5**fives for threes in powers for fives in powers)
    return unit * min(int(odd) << ((count - 1) // odd).bit_length() for odd in odd_parts)


def add_blurred(
    image: Pixels, places: np.ndarray, fluxes: np.ndarray, patch: Pixels, threads: int | None = None
) -> None:
    """Convolves components one by one or by transforms, whichever is quicker.

    `places` are rising indices into the flat `image`. The patch has odd sides.
    """
    patch = patch.astype(image.dtype, copy=False)
    if patch.size == 1 or len(places) <= most_patches(image, patch):
        given = (flat(image), image.shape[1]), (patch.ravel(), patch.shape[1])
        passes(threads).add_patches(*given, plain(places, np.intp), plain(fluxes, float))
    else:
        points = np.zeros(image.shape, image.dtype)
        add_blurred(points, places, fluxes, np.ones((1, 1)), threads)
        add_by_transforms(image, points, patch, threads)


def most_patches(image: Pixels, patch: Pixels) -> int:
    """With more components than this, transforms are quicker."""
    return _TRANSFORM_COST * image.size // (patch.size + _ROW_COST * len(patch))


def add_by_transforms(image: Pixels, model: Pixels, patch: Pixels, threads: int | None) -> None:
    """Adds the convolution of the other two. All are of one type."""
    # What wraps round lands in the margin that is cut off.
    sides = zip(image.shape, patch.shape, strict=True)
    ny, nx = (fast_length(max(side + own // 2 + 1, own), 2) for side, own in sides)
    transforms = Transforms((ny, nx), threads)
    lines = transforms.lines(model), transforms.lines(patch, is_centred=True)
    transforms.add_convolved(image, lines)
