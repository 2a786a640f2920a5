"""Imaging and prediction a chunk of rows at a time, for data larger than memory.

Chunks share the layers' transforms: every layer's occupied tiles are kept, and are transformed
only at the end, or when they fill `max_memory`. Each chunk has a cost for every tile that it
touches, so make chunks large: millions of samples, if memory allows.

The options are `Plan`'s `epsilon`, `dtype`, `threads`, `fft` and `max_memory`, which leaves out
the caller's chunks and image and defaults to half of the memory available. Two hints improve
speed, and have no effect on accuracy:

- `coverage`: `(uvw, freq)` pairs with a fair sample of the rows, the largest |w| among them.
- `samples`: about how many samples there will be in all.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from wsrs._arrays import Array, Shape, flat
from wsrs._blocks import Block, Coordinates, read_block
from wsrs._geometry import ImageGeometry
from wsrs._request import type_for
from wsrs._stream import Stream, StreamOptions

__all__ = ["Accumulator", "dirty", "predict"]


class Accumulator:
    """A dirty image, summed over the chunks that are added to it. Use it from one thread."""

    def __init__(self, geometry: ImageGeometry, **options: Unpack[StreamOptions]) -> None:
        self._stream = Stream(geometry, **options)
        self._leading: Shape | None = None
        self._total: Array | None = None
        self._whole = True

    def add(
        self,
        uvw: ArrayLike,
        freq: ArrayLike | None,
        vis: ArrayLike,
        weights: ArrayLike | None = None,
        flags: ArrayLike | None = None,
    ) -> None:
        """Grids a chunk, whose arrays are as for `Plan` and `Plan.dirty`, and are not kept.

        Chunks may differ in their rows and channels, but not in their leading axes.
        """
        self._require_whole()
        stream, (block, coordinates) = self._stream, read_block(uvw, freq, flags)
        call = stream.call(block)
        ((values, mask),), leading = call.visibilities(vis)
        (all_weights,) = call.weights(weights, leading, [mask])
        if self._leading not in (None, leading):
            raise ValueError(f"vis has leading axes {leading}; earlier chunks had {self._leading}")
        self._leading, planes = leading, list(np.ndindex(leading))

        self._whole = False
        chunk = stream.reserve(coordinates)
        if chunk is None:
            self._flush()
            chunk = stream.begin_with(coordinates, len(planes))
        engine = stream.engine_for(coordinates) if chunk is None else None
        for number, plane in enumerate(planes):
            plane_vis = [flat(values[plane], stream.dtype)]
            plane_weights = [all_weights.plane(plane, stream.real)]
            with call.naming_faults(plane):
                if chunk is not None:
                    stream.grid(number, chunk, plane_vis, plane_weights)
                elif engine is not None:
                    pixels = np.empty(stream.geometry.shape, stream.real)
                    engine.dirty(plane_vis, plane_weights, pixels.reshape(-1), lambda _: None)
                    self._sum()[plane] += pixels
        self._whole = True

    def image(self) -> Array:
        """The dirty image of all the chunks so far. The accumulator then starts again from none."""
        self._require_whole()
        self._whole = False
        self._flush()
        self._stream.release()
        image = self._sum()
        self._leading, self._total, self._whole = None, None, True
        return image

    @property
    def layers(self) -> int:
        """The layers that have been transformed for each plane, summed over facets."""
        return self._stream.layers

    def _sum(self) -> Array:
        if self._total is None:
            shape = (self._leading or ()) + self._stream.geometry.shape
            self._total = np.zeros(shape, self._stream.real)
        return self._total

    def _flush(self) -> None:
        if not self._stream.chunks:
            return
        first, total = self._total is None, self._sum()
        for number, plane in enumerate(np.ndindex(total.shape[:-2])):
            pixels = total[plane] if first else np.empty_like(total[plane])
            self._stream.image(number, pixels.reshape(-1))
            if not first:
                total[plane] += pixels
        self._stream.clear()

    def _require_whole(self) -> None:
        if not self._whole:
            raise RuntimeError(
                "an earlier call failed part-way; start again with a new Accumulator"
            )


def dirty(
    chunks: Iterable[Sequence[Any]], geometry: ImageGeometry, **options: Unpack[StreamOptions]
) -> Array:
    """The dirty image of chunks, each `(uvw, freq, vis[, weights[, flags]])`, read once.

    `dtype` follows the first chunk's `vis`.
    """
    accumulator = None
    for number, chunk in enumerate(chunks):
        _check_chunk(number, chunk, range(3, 6), "(uvw, freq, vis[, weights[, flags]])")
        if accumulator is None:
            options.setdefault("dtype", type_for(chunk[2]))
            accumulator = Accumulator(geometry, **options)
        accumulator.add(*chunk)
        del chunk  # before the next is read
    return (accumulator or Accumulator(geometry, **options)).image()


def predict(
    chunks: Iterable[Sequence[Any]],
    image: ArrayLike,
    geometry: ImageGeometry,
    **options: Unpack[StreamOptions],
) -> Iterator[Array]:
    """Yields the visibilities of each chunk, `(uvw, freq[, flags])`, in order.

    It reads ahead, to learn which tiles are needed. Anything that can be iterated twice is, and
    must give the same chunks both times. Those of an iterator are copied and kept meanwhile, in a
    quarter of `max_memory`. `dtype` follows `image`.
    """
    options.setdefault("dtype", type_for(image))
    share = 0.25 if isinstance(chunks, Iterator) else 0.0
    return _Predictor(Stream(geometry, kept_share=share, **options), image).run(chunks)


class _Predictor:
    def __init__(self, stream: Stream, image: ArrayLike) -> None:
        self._stream, self._call = stream, stream.call(Block((0,)))
        self._model, self._leading = self._call.model(image)
        self._planes = list(np.ndindex(self._leading))

    def run(self, chunks: Iterable[Sequence[Any]]) -> Iterator[Array]:
        stream, once = self._stream, isinstance(chunks, Iterator)
        kept: deque[tuple[Block, Coordinates]] = deque()
        behind = iter(kept.popleft, None) if once else _read(chunks)
        for block, coordinates in _read(chunks):
            if sum(_bytes(each) for _, each in kept) > stream.kept_bytes:
                yield from self._drain(behind)
            if once:
                copies = (None if array is None else array.copy() for array in coordinates)
                kept.append((block, Coordinates._make(copies)))
            if stream.reserve(coordinates) is None:
                yield from self._drain(behind)
                if stream.begin_with(coordinates, len(self._planes)) is None:
                    next(behind)
                    yield stream.call(block).predict_read(
                        stream.engine_for(coordinates), self._model, self._leading
                    )
        yield from self._drain(behind)

    def _drain(self, behind: Iterator[tuple[Block, Coordinates]]) -> Iterator[Array]:
        """Predicts the chunks that are reserved."""
        stream = self._stream
        for number, plane in enumerate(self._planes if stream.chunks else []):
            with self._call.naming_faults(plane):
                stream.set_model(number, self._call.pixels(self._model, plane))
        for _ in range(stream.chunks):
            block, coordinates = next(behind, (None, None))
            chunk = None if coordinates is None else stream.index(coordinates)
            if block is None or chunk is None:
                raise ValueError("chunks changed between two readings; give the same each time")
            vis = np.empty(self._leading + block.shape, stream.dtype)
            for number, plane in enumerate(self._planes):
                with stream.call(block).naming_faults(plane):
                    stream.degrid(number, chunk, [vis[plane].reshape(-1)])
            if (flags := block.flags(self._leading)) is not None:
                vis[flags] = 0
            del chunk
            yield vis
            del vis
        stream.clear()


def _read(chunks: Iterable[Sequence[Any]]) -> Iterator[tuple[Block, Coordinates]]:
    for number, chunk in enumerate(chunks):
        _check_chunk(number, chunk, range(2, 4), "(uvw, freq[, flags])")
        yield read_block(chunk[0], chunk[1], chunk[2] if len(chunk) == 3 else None)


def _bytes(coordinates: Coordinates) -> int:
    return sum(array.nbytes for array in coordinates if array is not None)


def _check_chunk(number: int, chunk: Any, lengths: range, form: str) -> None:
    if not isinstance(chunk, Sequence) or len(chunk) not in lengths:
        raise TypeError(f"chunk {number} has the wrong form; give a tuple {form}")
