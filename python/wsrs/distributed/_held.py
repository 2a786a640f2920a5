"""Weighted samples that stay on the workers, and the client's handle on each plane of them."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from wsrs._imaging.beam import Spacings
from wsrs._imaging.blocks import Block, Fate, Tally, read_blocks
from wsrs._imaging.layout import image_bytes
from wsrs._imaging.memory import ROW_BYTES
from wsrs._imaging.observation import Plane
from wsrs._imaging.passes import Scope, Span
from wsrs._imaging.weighting import Density, WeightSums, apply_weights, drop_beyond_nyquist
from wsrs._progress import report

# Images that a worker holds beside its plan: the model, its result, another's, and their sum.
_IMAGES_IN_FLIGHT = 4


@dataclass(frozen=True, eq=False)
class Part:
    """One worker's rows of each plane in which they have weight."""

    planes: Mapping[int, Plane]
    tally: Tally
    nbytes: int

    def __sizeof__(self) -> int:
        # Dask then sends work to the samples, and not the samples to the work.
        return self.nbytes


def hold(spans: Sequence[Span], scope: Scope, densities: Mapping[int, Density]) -> Part:
    selection, geometry, options = scope.selection, scope.geometry, scope.selection.options
    assert geometry is not None
    tally, pols, nbytes = Tally(), len(options.pols), 0
    samples = sum(source.samples * len(rows) / source.dataset.rows for source, rows in spans)
    blocks: dict[int, list[Block]] = defaultdict(list)
    sums: dict[int, WeightSums] = defaultdict(partial(WeightSums.zeros, pols))
    for source, rows in spans:
        size = source.dataset.chunk_samples
        for block in read_blocks(selection, source, tally, rows, samples=size):
            tally[Fate.BEYOND_NYQUIST] += drop_beyond_nyquist(block, geometry)
            density, frequency = densities.get(block.plane), selection.band.frequencies[block.plane]
            sums[block.plane] += apply_weights(block, options, density, frequency)
            blocks[block.plane].append(block)
            nbytes += block.vis.nbytes + block.weights.nbytes + ROW_BYTES * len(block.uvw)
            report(min(1.0, tally[Fate.READ] / pols / samples))
    room = scope.room() - nbytes - _IMAGES_IN_FLIGHT * image_bytes(options, geometry.shape)
    if room <= 0:
        raise MemoryError(
            f"a worker's rows of {selection.names} leave it no memory for gridding; "
            "use more machines, fewer samples or a smaller image"
        )
    planes = {
        index: Plane(index, blocks[index], sums[index], geometry, options, room)
        for index in blocks
        if sums[index].weight.any()
    }
    return Part(planes, tally, nbytes)


def outline(part: Part, number: int) -> list[tuple[int, Tally, dict[int, WeightSums]]]:
    """All that the client learns of a part. It is a list so that those of all parts add up."""
    return [(number, part.tally, {index: plane.sums for index, plane in part.planes.items()})]


@dataclass(eq=False)
class RemotePlane(Plane):
    """A plane with no blocks here: each answer is a sum over the workers' parts of it."""

    #: Gives the sum of `function(part)` over the parts that have this plane.
    over_parts: Callable[[Callable[[Part], Any]], Any] = field(kw_only=True)

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.over_parts(partial(_call, self.index, function, arguments))

    def dirty(self, pol: int) -> np.ndarray:
        return self.total(_contribution, Plane.dirty, pol, self.sums.weight[pol])

    def psf(self, pol: int) -> np.ndarray:
        return self.total(_contribution, Plane.psf, pol, self.sums.weight[pol])

    def spacings(self, pol: int) -> Spacings:
        return self.total(Plane.spacings, pol)

    def normal(self, image: np.ndarray, pol: int) -> np.ndarray:
        return self.total(Plane.normal, image, pol)

    @property
    def layers(self) -> int:
        return self.total(getattr, "layers")

    def release(self) -> None:
        self.total(_release)


def _call(index: int, function: Callable[..., Any], arguments: tuple[Any, ...], part: Part) -> Any:
    return function(part.planes[index], *arguments)


def _contribution(
    plane: Plane, make: Callable[[Plane, int], np.ndarray], pol: int, whole_weight: float
) -> np.ndarray | float:
    """To the weighted mean of the parts' normalised images."""
    if not plane.sums.weight[pol]:
        return 0.0
    image = make(plane, pol)
    image *= plane.sums.weight[pol] / whole_weight
    return image


def _release(plane: Plane) -> int:
    plane.release()
    return 0
