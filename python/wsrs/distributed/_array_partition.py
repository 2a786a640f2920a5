"""What a worker does with its partition of the rows of Dask arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from wsrs import ImageGeometry, Plan
from wsrs._operator.arrays import Array
from wsrs._operator.request import Options
from wsrs.distributed._workers import one_at_a_time, own_memory, own_threads


@dataclass(frozen=True)
class Setting:
    """What all the partitions have in common."""

    freq: Any
    geometry: ImageGeometry
    options: Options
    sharing_cores: int


class ArrayPartition:
    """Neighbouring chunks and their plan. `edges` are the chunks' rows in the whole array."""

    def __init__(
        self,
        setting: Setting,
        edges: Sequence[int],
        uvw: list[Array],
        flags: list[Array] | None,
        baselines: list[Array] | None,
    ) -> None:
        self._setting, self._edges, self._uvw, self._flags = setting, edges, uvw, flags
        self._baselines = baselines

    def planned(self) -> "ArrayPartition":
        with one_at_a_time():
            _ = self._plan
        return self

    def dirty(self, vis: list[Array], weights: list[Array] | None) -> Array:
        with one_at_a_time():
            return self._plan.dirty(vis, weights)

    def normal(self, image: Array, weights: list[Array] | None) -> Array:
        with one_at_a_time():
            return self._plan.normal(image, weights)

    def predict(self, image: Array) -> Array:
        freq, first = self._setting.freq, self._edges[0]
        channels = () if freq is None else (np.size(freq),)
        with one_at_a_time():
            shape = (*image.shape[:-2], self._edges[-1] - first, *channels)
            vis = np.empty(shape, self._plan.dtype)
            cuts = [edge - first for edge in self._edges[1:-1]]
            self._plan.predict(image, out=np.split(vis, cuts, axis=image.ndim - 2))
        return vis

    @cached_property
    def _plan(self) -> Plan:
        setting, options = self._setting, self._setting.options.copy()
        options["flags"], options["baselines"] = self._flags, self._baselines
        options["threads"] = options.get("threads") or own_threads(setting.sharing_cores)
        options["max_memory"] = options.get("max_memory") or own_memory()
        blocks = [(uvw, setting.freq) for uvw in self._uvw]
        # The user knows a chunk only by its rows.
        labels = [f"[{start}:{stop}]" for start, stop in pairwise(self._edges)]
        return Plan._from_labelled(blocks, labels, setting.geometry, options)

    def __getstate__(self) -> dict[str, Any]:
        # If Dask moves or spills this, its next call plans again, for the worker it is then on.
        return {name: value for name, value in vars(self).items() if name != "_plan"}

    def __sizeof__(self) -> int:
        # The plan holds a second copy of each.
        return 2 * sum(
            array.nbytes for array in [*self._uvw, *(self._flags or []), *(self._baselines or [])]
        )
