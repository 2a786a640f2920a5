"""Cuts Dask arrays at the same rows, and groups their chunks into partitions."""

import math
from itertools import accumulate, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from wsrs._operator.arrays import Shape


def as_dask(name: str, value: Any) -> da.Array:
    if value is None:
        raise TypeError(f"{name} is None; it must be an array")
    if not dask.is_dask_collection(value):
        # Masks and units are kept, for the workers' plans to honour.
        return da.from_array(np.asanyarray(value), chunks=-1, asarray=False, name=False)
    array = da.asarray(value)
    if any(map(math.isnan, array.shape)):
        raise ValueError(f"{name} has shape {array.shape}; call {name}.compute_chunk_sizes() first")
    return array


class Rows:
    """Chunks of rows, in at most `shares` partitions of about equal length."""

    def __init__(self, chunks: Shape, shares: int) -> None:
        self.count = sum(chunks)
        self.given_chunks = chunks
        shares = max(1, min(shares, self.count))
        edges = np.unique([0, *accumulate(chunks)])
        even = np.linspace(0, self.count, shares + 1).round().astype(int)
        # Splitting a chunk sends part of it elsewhere, so prefer to cut at a nearby edge.
        nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, even)]
        ends = np.where(abs(nearest - even) <= self.count / shares / 4, nearest, even)
        edges = np.union1d(edges, ends)
        #: For each partition, the first row of each of its chunks, and its end.
        self.shares: list[list[int]] = [
            edges[(start <= edges) & (edges <= stop)].tolist() for start, stop in pairwise(ends)
        ]
        if not self.count:
            self.shares = [[0, 0]]

    def cut(self, array: da.Array | None, axis: int) -> list[Any]:
        """For each partition, its chunks of `array` as Dask's delayed values.

        `axis` counts from the end. An array that is broadcast along it goes whole to every chunk.
        """
        if array is None:
            return [None] * len(self.shares)
        sizes = [np.diff(edges).tolist() for edges in self.shares]
        chunks: list[Any] = [-1] * array.ndim
        has_rows = array.ndim >= -axis and array.shape[axis] == self.count
        if has_rows:
            chunks[axis] = tuple(size for partition in sizes for size in partition)
        pieces = array.rechunk(tuple(chunks), method="tasks").to_delayed().ravel().tolist()
        if not has_rows or len(pieces) == 1:
            return [pieces * len(partition) for partition in sizes]
        starts = [0, *accumulate(map(len, sizes))]
        return [pieces[start:stop] for start, stop in pairwise(starts)]
