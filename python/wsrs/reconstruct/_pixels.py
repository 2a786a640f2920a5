"""Arithmetic on whole images, in Rust's threads. None of it reports progress.

`threads` is what the user asked for, and an image that is written must be contiguous.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from wsrs import _core
from wsrs._files.temporary import Pager
from wsrs._operator import arrays
from wsrs._operator.threads import threads_for

Pixels = NDArray[np.floating]


class Statistics(NamedTuple):
    lowest: float
    highest: float
    total: float
    above_half: int


def passes(threads: int | None) -> _core.Passes:
    return _core.Passes(threads_for(threads))


def flat(image: np.ndarray) -> np.ndarray:
    """A view to write through."""
    assert image.flags.c_contiguous
    return image.reshape(-1)


def plain(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """Flat, and copied only if Rust cannot read it. Arrays from Dask may not be aligned."""
    return arrays.flat(array, dtype or array.dtype.newbyteorder("="))


def dot(a: Pixels, b: Pixels, threads: int | None = 1) -> float:
    # Not BLAS, whose idle threads would spin on the cores that the gridder needs next.
    real = np.result_type(a, b)
    return passes(threads).dot(plain(a, real), plain(b, real))


def statistics(image: Pixels, threads: int | None) -> Statistics:
    return Statistics(*passes(threads).statistics(plain(image), 0.5))


def nonzero(image: Pixels, threads: int | None) -> np.ndarray:
    """Rising indices into the flat image."""
    places = passes(threads).nonzero(plain(image), image.size)
    assert places is not None
    return places


def union(*places: np.ndarray) -> np.ndarray:
    """Rising, and each only once. `np.unique` takes ten times as long, as it hashes them."""
    merged = np.sort(np.concatenate(places, axis=None))
    return merged[np.diff(merged, prepend=merged[:1] - 1) > 0]


def add_up(
    terms: Iterable[tuple[float, Pixels]], out: Pixels, pager: Pager, threads: int | None
) -> Pixels:
    """Adds Σ factor · image to `out`, and gives that."""
    for factor, image in terms:
        if factor:
            passes(threads).mix(flat(out), 1, plain(image), factor)
            pager.page_out()
    return out
