"""The measurement operator as Dask graphs."""

import math
import operator
from typing import Any, Unpack

import dask
import dask.array as da
import numpy as np
from distributed import Client, wait

from wsrs import ImageGeometry
from wsrs._imaging.budget import Budget
from wsrs._operator.arrays import Shape, broadcast, leading_shape
from wsrs._operator.blocks import check_baselines, read_block
from wsrs._operator.request import Options, read_request, type_for
from wsrs._operator.scalars import whole_number
from wsrs.distributed._array_partition import ArrayPartition, Setting
from wsrs.distributed._rows import Rows, as_dask
from wsrs.distributed._workers import Workers, in_a_tree

# A partition's visibilities of one polarisation take at most this part of a worker's budget. That
# leaves room for weights, other polarisations, the next partition and the layers.
_FRACTION_OF_MEMORY = 1 / 8


class _Operator:
    """Each partition is planned by the task that uses it, and then forgotten."""

    def __init__(
        self,
        uvw: Any,
        freq: Any,
        geometry: ImageGeometry,
        *,
        shares: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        flags, baselines = options.pop("flags", None), options.pop("baselines", None)
        request = read_request(geometry, **options)  # type: ignore[misc]
        self._geometry, self._dtype = geometry, request.dtype
        uvw = as_dask("uvw", uvw)
        if uvw.shape[1:] != (3,):
            raise ValueError(f"uvw has shape {uvw.shape}; it must be (rows, 3)")
        freq = np.asarray(freq) if dask.is_dask_collection(freq) else freq
        channels = read_block(np.empty((0, 3)), freq, None)[0].shape[1:]
        self._shape: Shape = (len(uvw), *channels)

        self._workers = _current_workers()
        count = (
            self._default_partitions()
            if shares is None
            else whole_number("shares", shares, 1, 2**20)
        )
        self._rows = Rows(uvw.chunks[0], count)
        crowd = 1 if self._workers is None else self._workers.sharing_cores
        setting = dask.delayed(Setting(freq, geometry, options, crowd), traverse=False)
        if baselines is not None:
            baselines = as_dask("baselines", baselines)
            check_baselines("baselines", baselines, len(uvw))
        labels = self._rows.cut(baselines, -getattr(baselines, "ndim", 1))
        parts = zip(
            self._rows.shares,
            self._rows.cut(uvw, -2),
            self._cut("flags", flags),
            labels,
            strict=True,
        )
        self._partitions = [dask.delayed(ArrayPartition)(setting, *part) for part in parts]

    def dirty(self, vis: Any, weights: Any = None) -> da.Array:
        """The dirty image, as `wsrs.Plan.dirty` gives it, in one chunk."""
        vis = as_dask("vis", vis)
        meaning = "the rows of uvw" + " and the channels of freq" * (len(self._shape) == 2)
        leading = leading_shape("vis", vis, self._shape, meaning)
        images = self._map(
            ArrayPartition.dirty, self._cut("vis", vis), self._cut("weights", weights, leading)
        )
        return self._sum(images, leading)

    def predict(self, image: Any) -> da.Array:
        """The visibilities, as `wsrs.Plan.predict` gives them, in the chunks of rows of `uvw`."""
        models, leading = self._model(image)
        parts = [
            da.from_delayed(vis, (*leading, edges[-1] - edges[0], *self._shape[1:]), self._dtype)
            for vis, edges in zip(
                self._map(ArrayPartition.predict, models), self._rows.shares, strict=True
            )
        ]
        axis = len(leading)
        return da.concatenate(parts, axis).rechunk({axis: self._rows.given_chunks}, method="tasks")

    def normal(self, image: Any, weights: Any = None) -> da.Array:
        """`dirty(predict(image), weights)`, with no visibilities sent between workers."""
        models, leading = self._model(image)
        images = self._map(ArrayPartition.normal, models, self._cut("weights", weights, leading))
        return self._sum(images, leading)

    def _default_partitions(self) -> int:
        workers = 1 if self._workers is None else len(self._workers.addresses)
        memory = Budget.of(None).bytes if self._workers is None else self._workers.budget
        size = math.prod(self._shape) * self._dtype.itemsize + 24 * self._shape[0]
        return workers * max(1, math.ceil(size / (workers * memory * _FRACTION_OF_MEMORY)))

    def _cut(self, name: str, value: Any, leading: Shape | None = None) -> list[Any]:
        """Each partition's chunks of an array that must broadcast to the visibilities."""
        array = None if value is None else as_dask(name, value)
        if array is not None:
            if leading is None:
                leading = array.shape[: -len(self._shape)]
            broadcast(name, np.broadcast_to(0, array.shape), leading + self._shape)
        return self._rows.cut(array, -len(self._shape))

    def _model(self, image: Any) -> tuple[list[Any], Shape]:
        """The image for each partition, and its leading axes."""
        lazy = dask.is_dask_collection(image)
        image = as_dask("image", image) if lazy else np.array(image, subok=True)
        leading = leading_shape("image", image, self._geometry.shape, "(ny, nx)")
        if lazy:
            image = image.rechunk(-1).to_delayed().item()
        elif self._workers is None:
            image = dask.delayed(image, traverse=False)
        else:
            image = self._workers.send(image)
        return [image] * len(self._partitions), leading

    def _map(self, method: Any, *arguments: list[Any]) -> list[Any]:
        return [
            dask.delayed(method)(*part) for part in zip(self._partitions, *arguments, strict=True)
        ]

    def _sum(self, images: list[Any], leading: Shape) -> da.Array:
        total = in_a_tree(images, operator.add)
        return da.from_delayed(total, leading + self._geometry.shape, np.finfo(self._dtype).dtype)


class Plan(_Operator):
    """A `wsrs.Plan` for each partition of the rows, kept on the workers for as long as this lives.

    Making it reads `uvw` and `flags`, and waits for the plans. A call starts at once, as `persist`
    does, and its result stays on the workers until it is computed or dropped.

    The arguments are those of `wsrs.Plan`, and any array may be a Dask array or wrap one. `threads`
    and `max_memory` are for each worker; they default to its part of its host's cores, and to half
    of its memory limit.

    Args:
        shares: Into how many partitions the rows are cut. Each does its own transforms, and its
            visibilities must fit in a worker's memory. The default is one for each worker, or more
            if memory needs it.
    """

    def __init__(
        self,
        uvw: Any,
        freq: Any,
        geometry: ImageGeometry,
        *,
        shares: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(uvw, freq, geometry, shares=shares, **options)
        self._partitions = list(dask.persist(*self._map(ArrayPartition.planned)))
        if self._workers is not None:
            for future in wait(self._partitions).done:
                if future.status != "finished":
                    future.result()

    def _model(self, image: Any) -> tuple[list[Any], Shape]:
        # Started apart, or the work that makes the image would follow one partition to its worker.
        return super()._model(image.persist() if dask.is_dask_collection(image) else image)

    def _map(self, method: Any, *arguments: list[Any]) -> list[Any]:
        tasks = super()._map(method, *arguments)
        if self._workers is None:
            return tasks
        # Each task, with the reading of its chunks, must go to the worker that has the plan. A lazy
        # array would forget that when Dask optimises it, so the work starts now.
        client, place = self._workers.client, self._workers.place
        return [client.persist(task, **place(number)) for number, task in enumerate(tasks)]

    def __repr__(self) -> str:
        samples = f"{' × '.join(map(str, self._shape))} {self._dtype} samples"
        image = f"{self._geometry.ny} × {self._geometry.nx} pixels"
        return f"<wsrs.distributed.Plan: {samples} in {len(self._partitions)} shares, {image}>"


def dirty(
    uvw: Any,
    freq: Any,
    vis: Any,
    geometry: ImageGeometry,
    *,
    weights: Any = None,
    shares: int | None = None,
    **options: Unpack[Options],
) -> da.Array:
    """The dirty image, with nothing kept. The options are `Plan`'s, and `dtype` follows `vis`."""
    options.setdefault("dtype", type_for(vis))
    return _Operator(uvw, freq, geometry, shares=shares, **options).dirty(vis, weights)


def predict(
    uvw: Any,
    freq: Any,
    image: Any,
    geometry: ImageGeometry,
    *,
    shares: int | None = None,
    **options: Unpack[Options],
) -> da.Array:
    """The visibilities, with nothing kept. The options are `Plan`'s; `dtype` follows `image`."""
    options.setdefault("dtype", type_for(image))
    return _Operator(uvw, freq, geometry, shares=shares, **options).predict(image)


def normal(
    uvw: Any,
    freq: Any,
    image: Any,
    geometry: ImageGeometry,
    *,
    weights: Any = None,
    shares: int | None = None,
    **options: Unpack[Options],
) -> da.Array:
    """`dirty(predict(image), weights)`, once. To repeat it, make a `Plan`."""
    options.setdefault("dtype", type_for(image))
    return _Operator(uvw, freq, geometry, shares=shares, **options).normal(image, weights)


def _current_workers() -> Workers | None:
    """None without a client, when Dask's local scheduler does the work."""
    try:
        client = Client.current()
    except ValueError:
        return None
    return Workers.of(client)
