"""The rows that a prediction is for, found once for all its intervals and bands."""

import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.dataset import SPEED_OF_LIGHT, Chunk
from wsrs._imaging.samples import has_sane_uvw
from wsrs._imaging.selection import Input, Selection

_ROW_BYTES = 32
#: Rows that are read at a time, if they are not held.
_READ_ROWS = 1 << 17
#: A row that no image uses may have any uvw. It gets no model if its w-term could make more turns
#: than this across the image, and it is this many times as long as any row that is used.
_MOST_TURNS, _MOST_EXCESS = 1000, 10


class Rows(NamedTuple):
    """Of one window, in rising order."""

    window: int
    numbers: np.ndarray
    uvw: np.ndarray

    @classmethod
    def of(cls, chunk: Chunk) -> "Rows":
        return cls(chunk.window, chunk.row_numbers, chunk.uvw)

    def part(self, run: slice) -> "Rows":
        return Rows(self.window, self.numbers[run], self.uvw[run])


class Coordinates:
    """They are held if they take less than `room`. Otherwise only each interval's place is."""

    def __init__(
        self, selection: Selection, geometry: ImageGeometry, room: float, is_imaged: bool
    ) -> None:
        """`is_imaged` says that the model was made from these rows."""
        self.selection = selection
        size = _ROW_BYTES * sum(each.rows for each in selection.inputs)
        #: The memory that is held.
        self.bytes = size if size < room else 0
        #: Both by input and interval.
        self._held = defaultdict[tuple[int, int], list[Rows]](list)
        self._runs = defaultdict[tuple[int, int], list[range]](list)
        longest = 0.0
        for number, interval, chunk in self._chunks():
            longest = max(longest, self._lengths(number, Rows.of(chunk)).max())
            _extend(self._runs[number, interval], chunk.row_numbers)
            if self.bytes:
                self._held[number, interval].append(Rows.of(chunk))
        #: In wavelengths: no longer row gets a model.
        self._limit = _cheap_length(geometry)
        if longest > self._limit:
            self._raise_limit(geometry, is_imaged)

    @property
    def are_interleaved(self) -> bool:
        """Whether the intervals lie among each other, as in a file that is sorted by baseline."""
        spanned = sum(len(run) for runs in self._runs.values() for run in runs)
        return spanned > 2 * sum(each.dataset.rows for each in self.selection.inputs)

    def only(self, paths: Collection[Path]) -> "Coordinates":
        inputs, some = self.selection.inputs, copy(self)
        inputs = [i if i.dataset.path in paths else replace(i, windows={}) for i in inputs]
        some.selection = replace(self.selection, inputs=inputs)
        return some

    def rows(self, number: int, interval: int, among: range) -> Iterator[Rows]:
        """Of one input. No table is left open between them, as that would hinder its writer."""
        for rows in self._held.get((number, interval), ()):
            first, stop = np.searchsorted(rows.numbers, [among.start, among.stop])
            if first < stop:
                yield rows.part(slice(first, stop))
        each = self.selection.inputs[number]
        for run in () if self.bytes else self._runs.get((number, interval), ()):
            common = range(max(run.start, among.start), min(run.stop, among.stop))
            for span in each.dataset.spans(common, _READ_ROWS) if common else ():
                chunks = self.selection.chunks(each, span, each.dataset.chunk_samples)
                yield from [Rows.of(chunk) for own, chunk in chunks if own == interval]

    def are_lost(self, number: int, rows: Rows) -> np.ndarray:
        """True where a row's uvw is wrong, so that it gets no model."""
        return ~has_sane_uvw(rows.uvw) | (self._lengths(number, rows) > self._limit)

    def _chunks(self) -> Iterator[tuple[int, int, Chunk]]:
        for number, each in enumerate(self.selection.inputs):
            every, size = range(each.dataset.rows), each.dataset.chunk_samples
            for interval, chunk in self.selection.chunks(each, every, size):
                yield number, interval, chunk

    def _lengths(self, number: int, rows: Rows) -> np.ndarray:
        """In wavelengths at the highest frequency, or 0 if a row's uvw is not sane."""
        highest = self.selection.inputs[number].windows[rows.window].freq.max()
        with np.errstate(all="ignore"):
            metres = np.sqrt(np.einsum("ra,ra->r", rows.uvw, rows.uvw))
        return np.where(has_sane_uvw(rows.uvw), metres, 0) * (highest / SPEED_OF_LIGHT)

    def _raise_limit(self, geometry: ImageGeometry, is_imaged: bool) -> None:
        cheap, costly = self._limit, []
        for number, _, chunk in self._chunks():
            lengths = self._lengths(number, Rows.of(chunk))
            costly.append(lengths[lengths > cheap])
            is_long = (_MOST_EXCESS * lengths > self._limit) & ~chunk.is_flagged
            if is_imaged:
                is_long &= self._are_on_grid(self.selection.inputs[number], chunk, geometry)
            for piece in chunk.take(is_long).pieces(None, slice(None)) if is_long.any() else ():
                is_used = ((piece.weights > 0) & ~np.asarray(piece.flags)).any(axis=(1, 2))
                longest = lengths[is_long][piece.rows].max(where=is_used, initial=0)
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
        conventions = self.selection.options.wsclean
        reach = np.array([0.5 / geometry.dl, 0.5 / geometry.dm]) * wavelength
        bounds = np.r_[np.abs(reach), conventions.max_uvw_metres if conventions else np.inf]
        return np.asarray((np.abs(chunk.uvw) <= bounds).all(axis=1))


def _cheap_length(geometry: ImageGeometry) -> float:
    """In wavelengths. However narrow the field, a fringe's phase must also keep its precision."""
    radius = math.hypot(
        abs(geometry.l0) + abs(geometry.dl) * geometry.nx / 2,
        abs(geometry.m0) + abs(geometry.dm) * geometry.ny / 2,
    )
    return _MOST_TURNS / max(1 - math.sqrt(1 - min(radius, 1) ** 2), 1e-4 * radius)


def _extend(runs: list[range], numbers: np.ndarray) -> None:
    """So that they also cover these rising rows, and none twice."""
    start, stop = int(numbers[0]), int(numbers[-1]) + 1
    touched = [run for run in runs if run.start <= stop and start <= run.stop]
    runs[:] = [run for run in runs if run not in touched]
    start, stop = min([start, *(r.start for r in touched)]), max([stop, *(r.stop for r in touched)])
    runs.append(range(start, stop))
