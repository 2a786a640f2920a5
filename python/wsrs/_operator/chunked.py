"""The loops over chunks: a stream takes them until it is full, and is then transformed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from wsrs._operator.arrays import Array
from wsrs._operator.blocks import Block, Coordinates, Weights
from wsrs._operator.stream import Stream
from wsrs._progress import report, reporting, within

Label = TypeVar("Label")

_PLAIN_PARTS = 16
_GOLDEN = (5**0.5 - 1) / 2


class Summation:
    """Adds chunks into `images`, which are contiguous and start as zero."""

    def __init__(self, stream: Stream, images: Sequence[Array]) -> None:
        self._stream, self._images = stream, images
        #: How many parts each image is the sum of.
        self._parts = [0] * len(images)

    def add(
        self,
        coordinates: list[Coordinates],
        samples_of: Callable[[int], tuple[list[Array], list[Weights]]],
        context_of: Callable[[int], AbstractContextManager[None]] = lambda _: nullcontext(),
    ) -> None:
        """For an image's number, `samples_of` gives the flat arrays of each block."""
        stream = self._stream
        chunk = stream.reserve(coordinates)
        if chunk is None:
            self._flush()
            chunk = stream.begin_with(coordinates, len(self._images))
        engine = stream.engine_for(coordinates) if chunk is None else None
        for number, image in enumerate(self._images):
            with context_of(number):
                if chunk is not None:
                    stream.grid(number, chunk, *samples_of(number))
                elif engine is not None:
                    pixels = np.empty_like(image)
                    engine.dirty(*samples_of(number), pixels.reshape(-1), report)
                    self._add(number, pixels)
                    del pixels

    def finish(self) -> None:
        """Completes the images, and frees the stream's memory."""
        self._flush()
        self._stream.release()

    def _flush(self) -> None:
        if not self._stream.chunks:
            return
        for number, image in enumerate(self._images):
            pixels = image if self._parts[number] == 0 else np.empty_like(image)
            with reporting(within(number / len(self._images), (number + 1) / len(self._images))):
                self._stream.image(number, pixels.reshape(-1))
            self._add(number, pixels)
            del pixels
        self._stream.clear()

    def _add(self, number: int, pixels: Array) -> None:
        """It spoils `pixels`, unless they are the image itself and its first part."""
        image = self._images[number]
        self._parts[number] += 1
        if self._parts[number] > _PLAIN_PARTS:
            # Equal parts would round the same way every time, so dither them as a pile does.
            dither = self._parts[number] * _GOLDEN % 1 - 0.5
            for held, part in zip(image, pixels, strict=True):
                part += dither * np.spacing(np.abs(held))
        if pixels is not image:
            image += pixels


class LabelledChunk(NamedTuple, Generic[Label]):
    """A chunk to predict."""

    coordinates: list[Coordinates]
    #: The caller's own, and given back with the result.
    label: Label


class Prediction:
    """Degrids one model, which has an image for each item of its leading axes."""

    def __init__(self, stream: Stream, image: object) -> None:
        self._stream, self._call = stream, stream.call(Block((0, 0)))
        self._model, self.leading = self._call.model(image)
        self._planes = list(np.ndindex(self.leading))

    def run(
        self,
        ahead: Iterable[list[Coordinates] | None],
        behind: Iterator[LabelledChunk[Label]],
    ) -> Iterator[tuple[Label, list[Array]]]:
        """Yields each chunk's label, and an array of (images, samples) for each of its blocks.

        `ahead` and `behind` give the same chunks: the first reading shows which tiles the second
        needs. A None in `ahead` makes the second catch up.
        """
        stream = self._stream
        for coordinates in ahead:
            if coordinates is not None and stream.reserve(coordinates) is not None:
                continue
            yield from self._drain(behind)
            if coordinates is None or stream.begin_with(coordinates, len(self._planes)):
                continue
            yield self._alone(_next(behind))
        yield from self._drain(behind)
        stream.release()

    def run_and_report(
        self,
        ahead: Iterable[list[Coordinates] | None],
        behind: Iterator[LabelledChunk[Label]],
        samples: float,
    ) -> Iterator[tuple[Label, list[Array]]]:
        """`run`, whose progress is the fraction of about `samples` that it has yielded."""
        results, done = self.run(ahead, behind), 0.0
        while True:
            with reporting(within(done, done)):  # transforms report fractions of their own
                result = next(results, None)
            if result is None:
                return
            report(done := min(1.0, done + sum(vis.shape[1] for vis in result[1]) / samples))
            yield result
            del result

    def _drain(self, behind: Iterator[LabelledChunk[Label]]) -> Iterator[tuple[Label, list[Array]]]:
        """Predicts the chunks that are reserved."""
        stream = self._stream
        for number, plane in enumerate(self._planes if stream.chunks else []):
            with self._call.naming_faults(plane):
                stream.set_model(number, self._call.pixels(self._model, plane))
        for _ in range(stream.chunks):
            coordinates, label = _next(behind)
            if (chunk := stream.index(coordinates)) is None:
                raise _changed()
            vis = self._room_for(coordinates)
            for number, plane in enumerate(self._planes):
                with self._call.naming_faults(plane):
                    stream.degrid(number, chunk, [each[number] for each in vis])
            del chunk
            yield label, vis
            del vis
        stream.clear()

    def _alone(self, chunk: LabelledChunk[Label]) -> tuple[Label, list[Array]]:
        engine = self._stream.engine_for(chunk.coordinates)
        vis = self._room_for(chunk.coordinates)
        for number, plane in enumerate(self._planes):
            with self._call.naming_faults(plane):
                pixels = self._call.pixels(self._model, plane)
                engine.predict(pixels, [each[number] for each in vis], report)
        return chunk.label, vis

    def _room_for(self, coordinates: list[Coordinates]) -> list[Array]:
        sizes = (each.uvw.size // 3 * each.freq.size for each in coordinates)
        return [np.empty((len(self._planes), size), self._stream.dtype) for size in sizes]


def _next(chunks: Iterator[LabelledChunk[Label]]) -> LabelledChunk[Label]:
    if (chunk := next(chunks, None)) is None:
        raise _changed()
    return chunk


def _changed() -> ValueError:
    return ValueError("chunks changed between two readings; give the same each time")
