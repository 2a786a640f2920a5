"""Imaging and prediction a chunk of rows at a time, for data larger than memory.

Chunks share the layers' transforms: every layer's occupied cells are kept, and are transformed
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

from wsrs._operator.arrays import Array, flat
from wsrs._operator.blocks import Block, Coordinates, Weights, read_block
from wsrs._operator.chunked import LabelledChunk, Prediction, Summation
from wsrs._operator.geometry import ImageGeometry
from wsrs._operator.request import type_for
from wsrs._operator.stream import Stream, StreamOptions

__all__ = ["Accumulator", "dirty", "predict"]


class Accumulator:
    """A dirty image, summed over the chunks that are added to it. Use it from one thread."""

    def __init__(self, geometry: ImageGeometry, **options: Unpack[StreamOptions]) -> None:
        self._stream = Stream(geometry, **options)
        self._sum: tuple[Array, Summation] | None = None
        self._whole = True

    def add(
        self,
        uvw: ArrayLike,
        freq: ArrayLike | None,
        vis: ArrayLike,
        weights: ArrayLike | None = None,
        flags: ArrayLike | None = None,
        *,
        baselines: ArrayLike | None = None,
    ) -> None:
        """Grids a chunk, whose arrays are as for `Plan` and `Plan.dirty`, and are not kept.

        Chunks may differ in their rows and channels, but not in their leading axes.
        """
        self._require_whole()
        stream = self._stream
        block, coordinates = read_block(uvw, freq, flags, baselines=baselines)
        call = stream.call(block)
        ((values, mask),), leading = call.visibilities(vis)
        (all_weights,) = call.weights(weights, leading, [mask])
        planes = list(np.ndindex(leading))
        if self._sum is None:
            total = np.zeros(leading + stream.geometry.shape, stream.real)
            self._sum = total, Summation(stream, [total[plane] for plane in planes])
        elif leading != (earlier := self._sum[0].shape[:-2]):
            raise ValueError(f"vis has leading axes {leading}; earlier chunks had {earlier}")

        def samples_of(number: int) -> tuple[list[Array], list[Weights]]:
            plane = planes[number]
            return [flat(values[plane], stream.dtype)], [all_weights.plane(plane, stream.real)]

        self._whole = False
        self._sum[1].add([coordinates], samples_of, lambda n: call.naming_faults(planes[n]))
        self._whole = True

    def image(self) -> Array:
        """The dirty image of all the chunks so far. The accumulator then starts again from none."""
        self._require_whole()
        if self._sum is None:
            return np.zeros(self._stream.geometry.shape, self._stream.real)
        (image, summation), self._whole = self._sum, False
        summation.finish()
        self._sum, self._whole = None, True
        return image

    @property
    def layers(self) -> int:
        """The layers that have been transformed for each plane, summed over facets."""
        return self._stream.layers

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
    fraction = 0.25 if isinstance(chunks, Iterator) else 0.0
    stream = Stream(geometry, kept_fraction=fraction, **options)
    return _predict(chunks, Prediction(stream, image), stream.kept_bytes)


def _predict(
    chunks: Iterable[Sequence[Any]], prediction: Prediction, kept_bytes: float
) -> Iterator[Array]:
    ahead: Iterator[list[Coordinates] | None]
    if isinstance(chunks, Iterator):
        kept: deque[LabelledChunk[Block]] = deque()
        ahead, behind = _keeping(_read(chunks), kept, kept_bytes), _taking(kept)
    else:
        ahead, behind = (chunk.coordinates for chunk in _read(chunks)), _read(chunks)
    for block, (vis,) in prediction.run(ahead, behind):
        vis = vis.reshape(prediction.leading + block.shape)
        if (flags := block.flags(prediction.leading)) is not None:
            vis[flags] = 0
        yield vis
        del vis


def _keeping(
    chunks: Iterator[LabelledChunk[Block]], kept: deque[LabelledChunk[Block]], most_bytes: float
) -> Iterator[list[Coordinates] | None]:
    """Copies each chunk into `kept`, and asks for them to be used whenever they are too many."""
    for (coordinates,), block in chunks:
        arrays = (array for chunk in kept for array in chunk.coordinates[0])
        if sum(array.nbytes for array in arrays if array is not None) > most_bytes:
            yield None
        copies = (None if array is None else array.copy() for array in coordinates)
        kept.append(LabelledChunk([Coordinates._make(copies)], block))
        yield kept[-1].coordinates


def _taking(kept: deque[LabelledChunk[Block]]) -> Iterator[LabelledChunk[Block]]:
    while kept:
        yield kept.popleft()


def _read(chunks: Iterable[Sequence[Any]]) -> Iterator[LabelledChunk[Block]]:
    for number, chunk in enumerate(chunks):
        _check_chunk(number, chunk, range(2, 4), "(uvw, freq[, flags])")
        block, coordinates = read_block(chunk[0], chunk[1], chunk[2] if len(chunk) == 3 else None)
        yield LabelledChunk([coordinates], block)


def _check_chunk(number: int, chunk: Any, lengths: range, form: str) -> None:
    if not isinstance(chunk, Sequence) or len(chunk) not in lengths:
        raise TypeError(f"chunk {number} has the wrong form; give a tuple {form}")
