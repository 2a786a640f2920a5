"""Grids the PSFs of a Hessian's layers, several side by side, from batches of samples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsrs._data.samples import Samples
from wsrs._data.stores import ROW_BYTES, batch_samples
from wsrs._imaging.budget import least_workspace
from wsrs._operator.blocks import Weights, read_block
from wsrs._operator.chunked import Summation
from wsrs._operator.psf_layers import PsfLayers, w_range_of
from wsrs._operator.stream import Stream
from wsrs._settings.imaging import Settings

#: Of the room, for the batches that are being read and the values that are made for them.
_FOR_BATCHES = 0.3
#: A PSF and roomy tiles for it, over its size.
_WITH_TILES = 6


@dataclass(frozen=True)
class NormalCost:
    """What decides whether one image's `normal` is better done by layers. They add."""

    #: Estimated for one call on one core.
    seconds: float = 0.0
    samples: int = 0
    #: Bounds on |w| in wavelengths.
    lowest: float = math.inf
    highest: float = 0.0

    @classmethod
    def of(cls, samples: Samples) -> "NormalCost":
        """Without the seconds."""
        block, coordinates = read_block(samples.uvw[samples.live_rows()], samples.freq, None)
        count = math.prod(block.shape)
        return cls(0.0, count, *w_range_of([coordinates])) if count else cls()

    def __add__(self, other: "NormalCost") -> "NormalCost":
        return NormalCost(
            self.seconds + other.seconds,
            self.samples + other.samples,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
        )


def psfs_at_once(layers: PsfLayers, room: float) -> int:
    """How many can be gridded side by side; perhaps none."""
    for_tiles = (1 - _FOR_BATCHES) * room - least_workspace(layers.psf_bytes)
    return max(0, int(for_tiles / _WITH_TILES / layers.psf_bytes))


@dataclass(frozen=True, eq=False)
class PsfRequest:
    layers: PsfLayers
    numbers: range
    #: Both for each process that grids: its bytes, and about how many samples it has.
    room: float
    samples: float


class PsfGridder:
    def __init__(self, request: PsfRequest, settings: Settings) -> None:
        self._layers = layers = request.layers
        self._numbers, self._room, self._samples = request.numbers, request.room, request.samples
        self._real = np.finfo(layers.dtype).dtype
        self._psfs = np.zeros((len(self._numbers), *layers.geometry.shape), self._real)
        own: dict[str, Any] = {"epsilon": layers.epsilon, "dtype": layers.dtype}
        tiles = (1 - _FOR_BATCHES) * self._room - self._psfs.nbytes
        stream = Stream(
            layers.geometry, samples=self._samples, max_memory=tiles, **settings.for_gridder | own
        )
        self._summation, self._threads = Summation(stream, list(self._psfs)), stream.threads

    def add(self, batch: list[Samples]) -> None:
        for samples in batch:
            live, channels = np.flatnonzero(samples.live_rows()), len(samples.freq)
            each = 2 * self._layers.dtype.itemsize + ROW_BYTES / channels
            rows = max(1, batch_samples(self._room / 2, each, self._samples) // channels)
            for first in range(0, len(live), rows):
                chosen = live[first : first + rows]
                self._add(samples.uvw[chosen], samples.freq, samples.weights[0, chosen])

    def _add(self, uvw: np.ndarray, freq: np.ndarray, weights: np.ndarray) -> None:
        block, vis = read_block(uvw, freq, None)[1], np.empty(weights.size, self._layers.dtype)
        flat = Weights(weights.astype(self._real, copy=False).ravel(), True, True)

        def samples_of(plane: int) -> tuple[list[np.ndarray], list[Weights]]:
            self._layers.fill(self._numbers[plane], block, vis, self._threads)
            return [vis], [flat]

        self._summation.add([self._layers.flattened(block)], samples_of)

    def finish(self) -> np.ndarray:
        """(layers, 2 ny − 1, 2 nx − 1)"""
        self._summation.finish()
        return self._psfs
