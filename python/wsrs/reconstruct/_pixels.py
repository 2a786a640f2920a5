"""Arithmetic on whole images, in Rust's threads. None of it reports progress.

`threads` is what the user asked for, and an image that is written must be contiguous.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wsrs import _core
from wsrs._files.temporary import Pager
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


def dot(a: Pixels, b: Pixels, threads: int | None = 1) -> float:
    # Not BLAS, whose idle threads would spin on the cores that the gridder needs next.
    a, b = (each.astype(np.result_type(a, b), copy=False).ravel() for each in (a, b))
    return passes(threads).dot(a, b)


def statistics(image: Pixels, threads: int | None) -> Statistics:
    return Statistics(*passes(threads).statistics(image.ravel(), 0.5))


def nonzero(image: Pixels, threads: int | None) -> np.ndarray:
    """Rising indices into the flat image."""
    places = passes(threads).nonzero(image.ravel(), image.size)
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
            passes(threads).mix(flat(out), 1, image.ravel(), factor)
            pager.page_out()
    return out
