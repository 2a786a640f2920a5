"""A spectrum that is smooth in every pixel is predicted at a few frequencies, and interpolated."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from wsrs._data.overlap import batched
from wsrs._data.samples import Detail
from wsrs._data.stores import ROW_BYTES, Keys, MemoryStore, SampleStore
from wsrs._data.targets import Target
from wsrs._files.temporary import page_out
from wsrs._imaging.sums import Predicted
from wsrs._lanes import Lanes
from wsrs._operator.threads import threads_for
from wsrs._progress import reporting, step, within

#: From the room, the planes and their (pols, ny, nx) images.
Predict = Callable[[float, Keys, np.ndarray], Iterator[Predicted]]
#: Rows times channels that one thread weighs at a time.
_BLOCK = 1 << 20


class Nodes(NamedTuple):
    """Between them, a visibility is a polynomial in frequency, or in its logarithm."""

    frequencies: np.ndarray
    is_logarithmic: bool

    @classmethod
    def across(cls, freq: np.ndarray, count: int, is_logarithmic: bool) -> "Nodes":
        """Chebyshev's for the distinct, rising `freq`, unless those are no more."""
        if len(freq) <= count:
            return cls(freq, is_logarithmic)
        low, high = np.log(freq[[0, -1]]) if is_logarithmic else freq[[0, -1]]
        places = low + (high - low) * (1 + np.polynomial.chebyshev.chebpts1(count)) / 2
        return cls(np.exp(places) if is_logarithmic else places, is_logarithmic)

    def weights(self, node: int, freq: np.ndarray) -> np.ndarray:
        """Lagrange's, for one node at each of `freq`."""
        nodes, at = (np.log(f) if self.is_logarithmic else f for f in (self.frequencies, freq))
        others = np.delete(nodes, node)
        return np.asarray(np.prod((at[:, None] - others) / (nodes[node] - others), axis=1))


def predict_smoothly(
    nodes: Nodes,
    images: np.ndarray,
    store: SampleStore,
    keys: Keys,
    room: float,
    predictor: Callable[[SampleStore], Predict],
) -> Iterator[Predicted]:
    """Of (nodes, pols, ny, nx). Each batch is held, so that one plan serves every node."""
    selection, (rows, samples) = store.selection, store.size(keys)
    # The sum so far and one node's visibilities. The other half of the room is for the plan.
    each = 2.0 * len(selection.hands or keys) * selection.settings.dtype.itemsize
    each += 1.5 * ROW_BYTES * rows / max(samples, 1)
    size, done = max(1, int(room / 2 / each * 3 / 4)), 0.0  # a batch ends just beyond this
    small = store.batches(keys, min(size // 3, _BLOCK), Detail.COORDINATES)
    blocks = (block for some in small for block in some)
    with closing(small), closing(batched(blocks, lambda b: b.size, size)) as batches:
        for batch in batches:
            count = sum(block.size for block in batch)
            with reporting(within(done, done := min(1.0, done + count / max(samples, 1)))):
                held = MemoryStore(selection, keys, batch)
                predict = partial(predictor(held), max(room / 2, room - count * each), keys)
                found = _interpolated(nodes, images, held, predict)
            del predict, held
            while found:
                yield found.pop(0)._replace(is_streamed=count >= size)


def _interpolated(
    nodes: Nodes,
    images: np.ndarray,
    store: MemoryStore,
    predict: Callable[[np.ndarray], Iterator[Predicted]],
) -> list[Predicted]:
    settings, inputs = store.selection.settings, store.selection.inputs
    totals: dict[Target, np.ndarray] = {}

    def add(node: int, block: tuple[Target, np.ndarray]) -> None:
        target, vis = block
        freq = target.freq * inputs[target.input].windows[target.window].doppler
        parts = vis.view(settings.real)
        parts *= nodes.weights(node, freq).repeat(2).astype(settings.real)
        if totals.setdefault(target, vis) is not vis:
            totals[target] += vis

    lanes = Lanes(threads_for(settings.threads), settings.threads, reports=False)
    first: list[Predicted] = []
    for node, image in enumerate(images):
        with step(node, len(images)):
            found = list(predict(image))
        page_out(images)
        lanes.map(partial(add, node), [block for each in found for block in each.blocks])
        first, found = first or found, []
    return first
