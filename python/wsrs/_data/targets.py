"""The rows that a prediction is for, found once for all its intervals and bands."""

import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Generator, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.inputs import Input
from wsrs._data.overlap import batched
from wsrs._data.pointings import extra_paths, rotation_to, turned
from wsrs._data.samples import LABELS, Detail, Samples, has_sane_uvw, labels_of, representative_rows
from wsrs._data.selection import Selection, Span, scattered_spans
from wsrs._data.stores import Batches, Keys, MemoryStore, SampleStore
from wsrs._files.dataset import ROW_SAMPLES, SPEED_OF_LIGHT, Chunk

_ROW_BYTES = 32
#: Rows that are read at a time, if they are not held.
_READ_ROWS = 1 << 17
#: A row that no image uses may have any uvw. It gets no model if its w-term could make more turns
#: than this across the image, and it is this many times as long as any row that is used.
_MOST_TURNS, _MOST_EXCESS = 1000, 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Target(Samples):
    """Samples to predict, flagged or not: rows of one window of one input, in one band.

    Their uvw is along the model's axes, and zero in the rows that are `lost`.
    """

    input: int
    window: int
    rows: np.ndarray
    channels: np.ndarray
    lost: np.ndarray
    #: Metres: how much further the wave from the model's centre goes than the phase centre's.
    delays: np.ndarray


class _Rows(NamedTuple):
    """Of one window, in rising order."""

    window: int
    numbers: np.ndarray
    uvw: np.ndarray
    labels: np.ndarray | None = None

    @classmethod
    def of(cls, chunk: Chunk) -> "_Rows":
        return cls(chunk.window, chunk.row_numbers, chunk.uvw)

    def part(self, run: slice) -> "_Rows":
        labels = None if self.labels is None else self.labels[run]
        return _Rows(self.window, self.numbers[run], self.uvw[run], labels)


class TargetStore(SampleStore):
    """The rows' coordinates are held, if they take less than `room`."""

    def __init__(
        self,
        selection: Selection,
        geometry: ImageGeometry,
        rotation: np.ndarray,
        room: float,
        is_imaged: bool,
    ) -> None:
        """`rotation` turns uvw from the axes of the first phase centre to those of `geometry`, and
        `is_imaged` says that the model was made from these rows.
        """
        super().__init__(selection, [])
        self.geometry, self._rotation = geometry, rotation
        size = sum(each.rows for each in selection.inputs)
        size *= _ROW_BYTES + LABELS.itemsize * selection.has_labels
        #: The memory that is held.
        self.bytes = size if size < room else 0
        #: By input and interval.
        self._held = defaultdict[tuple[int, int], list[_Rows]](list)
        longest = 0.0
        for number, interval, chunk in self._chunks():
            longest = max(longest, self._lengths(number, _Rows.of(chunk)).max())
            if self.bytes:
                self._held[number, interval].append(self._kept(number, chunk))
        #: In wavelengths: no longer row gets a model.
        self._limit = _cheap_length(geometry)
        if longest > self._limit:
            self._raise_limit(geometry, is_imaged)

    def only(self, paths: Collection[Path]) -> "TargetStore":
        inputs, some = self.selection.inputs, copy(self)
        inputs = [i if i.dataset.path in paths else replace(i, windows={}) for i in inputs]
        some.selection = replace(self.selection, inputs=inputs)
        return some

    def size(self, keys: Keys) -> tuple[float, float]:
        rows, samples = self.selection.sizes[keys[0].coordinates]
        return rows, samples

    def batches(self, keys: Keys, size: int, detail: Detail) -> Batches:
        targets = self._targets(keys, self.selection.spans([keys[0].interval]), size // 4)
        return batched(targets, lambda target: target.size, size * 3 // 4)

    def coverage(self, keys: Keys, size: int) -> list[tuple[np.ndarray, np.ndarray]]:
        spans = scattered_spans(self.selection.spans([keys[0].interval]))
        return [(representative_rows(t.uvw), t.freq) for t in self._targets(keys, spans, size // 4)]

    def held(self, keys: Keys, spans: Sequence[Span]) -> MemoryStore:
        size = max(each.dataset.chunk_samples for each in self.selection.inputs)
        return MemoryStore(self.selection, keys, self._targets(keys, spans, size))

    def _targets(
        self, keys: Keys, spans: Sequence[Span], size: int
    ) -> Generator[Samples, None, None]:
        """Of one interval and band, at most about `size` samples at once."""
        selection, (interval, band) = self.selection, keys[0].coordinates
        for number, among in spans:
            each, rotation = selection.narrowed(selection.inputs[number], [band]), self._rotation
            if (own := rotation_to(selection.inputs[0], each)) is not None:
                rotation = rotation @ own
            for rows in self._rows(number, interval, among) if each.windows else ():
                if (channels := each.windows.get(rows.window)) is None:
                    continue
                step = max(1, size // (len(channels.freq) + ROW_SAMPLES))
                for first in range(0, len(rows.numbers), step):
                    some = rows.part(slice(first, first + step))
                    lost = ~has_sane_uvw(some.uvw) | (self._lengths(number, some) > self._limit)
                    uvw = np.where(lost[:, None], 0.0, some.uvw)
                    none = np.empty((0, len(uvw), len(channels.freq)))
                    yield Target(
                        *(tuple(keys), turned(uvw, rotation), channels.freq, none, none),
                        labels=some.labels,
                        input=number,
                        window=rows.window,
                        rows=some.numbers,
                        channels=channels.numbers,
                        lost=lost,
                        delays=extra_paths(uvw, rotation),
                    )

    def _rows(self, number: int, interval: int, among: range) -> Iterator[_Rows]:
        """Of one input. No table is left open between them, as that would hinder its writer."""
        for rows in self._held.get((number, interval), ()):
            first, stop = np.searchsorted(rows.numbers, [among.start, among.stop])
            if first < stop:
                yield rows.part(slice(first, stop))
        each = self.selection.inputs[number]
        for span in () if self.bytes else each.dataset.spans(among, _READ_ROWS):
            chunks = self.selection.chunks(each, span, each.dataset.chunk_samples)
            yield from [self._kept(number, chunk) for own, chunk in chunks if own == interval]

    def _kept(self, number: int, chunk: Chunk) -> _Rows:
        labels = labels_of(number, chunk, chunk.times()) if self.selection.has_labels else None
        return _Rows.of(chunk)._replace(labels=labels)

    def _chunks(self) -> Iterator[tuple[int, int, Chunk]]:
        for number, each in enumerate(self.selection.inputs):
            every, size = range(each.dataset.rows), each.dataset.chunk_samples
            for interval, chunk in self.selection.chunks(each, every, size):
                yield number, interval, chunk

    def _lengths(self, number: int, rows: _Rows) -> np.ndarray:
        """In wavelengths at the highest frequency, or 0 if a row's uvw is not sane."""
        highest = self.selection.inputs[number].windows[rows.window].freq.max()
        with np.errstate(all="ignore"):
            metres = np.sqrt(np.einsum("ra,ra->r", rows.uvw, rows.uvw))
        return np.where(has_sane_uvw(rows.uvw), metres, 0) * (highest / SPEED_OF_LIGHT)

    def _raise_limit(self, geometry: ImageGeometry, is_imaged: bool) -> None:
        cheap, costly = self._limit, []
        for number, _, chunk in self._chunks():
            lengths = self._lengths(number, _Rows.of(chunk))
            costly.append(lengths[lengths > cheap])
            is_long = (_MOST_EXCESS * lengths > self._limit) & ~chunk.is_flagged
            if is_imaged:
                is_long &= self._are_on_grid(self.selection.inputs[number], chunk, geometry)
            for piece in chunk.take(is_long).pieces(None, slice(None)) if is_long.any() else ():
                longest = lengths[is_long][piece.rows].max(where=piece.used_rows(), initial=0)
                self._limit = max(self._limit, _MOST_EXCESS * longest)
        if count := int(np.sum(np.concatenate(costly) > self._limit)):
            warnings.warn(
                f"{count:,} row{'s' * (count > 1)} of {self.selection.names} can have no model: "
                f"flagged or not imaged, with a uvw beyond {self._limit:,.0f} wavelengths",
                stacklevel=2,
            )

    def _are_on_grid(self, of: Input, chunk: Chunk, geometry: ImageGeometry) -> np.ndarray:
        """Within the pixels' Nyquist limit in some channel, and any limit in metres."""
        wavelength = SPEED_OF_LIGHT / of.windows[chunk.window].freq.min()
        _, longest = self.selection.settings.rules.uvw_metres or (0, np.inf)
        reach = np.array([0.5 / geometry.dl, 0.5 / geometry.dm]) * wavelength
        bounds = np.r_[np.abs(reach), longest]
        return np.asarray((np.abs(chunk.uvw) <= bounds).all(axis=1))


def _cheap_length(geometry: ImageGeometry) -> float:
    """In wavelengths. However narrow the field, a fringe's phase must also keep its precision."""
    radius = math.hypot(
        abs(geometry.l0) + abs(geometry.dl) * geometry.nx / 2,
        abs(geometry.m0) + abs(geometry.dm) * geometry.ny / 2,
    )
    return _MOST_TURNS / max(1 - math.sqrt(1 - min(radius, 1) ** 2), 1e-4 * radius)
