"""Matches solutions to the data's antennas, times and channels, and lays them out by direction."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wsrs._beams.matrices import product, widened
from wsrs._beams.observed import Beams
from wsrs._data.inputs import Input
from wsrs._data.samples import Samples
from wsrs._data.selection import Selection
from wsrs._directions.beam_gains import CHANNEL_STEP, BeamTable
from wsrs._files.h5parm import H5parm, Soltab
from wsrs._files.temporary import Pager, page_out
from wsrs._progress import report
from wsrs._settings.units import format_frequency, format_time

#: Bytes of a band's gains that stay in memory. With more, only those of the directions in use do.
_MOST_HELD = 8e6
#: Solutions that are read at a time.
_READ_VALUES = 1 << 19


@dataclass(frozen=True, eq=False)
class Solved:
    """The solutions for one input."""

    #: Its Measurement Set and field.
    name: tuple[Path, int]
    file: H5parm
    #: For each of its tables: the place there of each of the data's antennas, or −1.
    antennas: Sequence[np.ndarray]
    #: By interval, the data's first and last time; and by how many seconds the file's times lead.
    times: Mapping[int, tuple[float, float]]
    lead: float

    def changes(self, interval: int) -> np.ndarray:
        """The times within an interval after which any table's nearest solution is another."""
        (first, last), tables = self.times[interval], self.file.soltabs
        middles = (
            np.unique(np.concatenate([_middles(t.values("time")) for t in tables])) - self.lead
        )
        return np.asarray(middles[(middles >= first) & (middles < last)])


def match_solutions(selection: Selection, of: Input, file: H5parm) -> Solved:
    """It reads the rows' times and antennas, and refuses solutions that lack any."""
    dataset, times = of.dataset, dict[int, tuple[float, float]]()
    names = dataset.antenna_names()
    antennas = [_places(soltab.axes["ant"], names) for soltab in file.soltabs]
    is_missing = np.min(antennas, axis=0) < 0
    for interval, chunk in selection.chunks(of, range(dataset.rows), dataset.chunk_samples):
        if not 0 <= chunk.antennas.min() <= chunk.antennas.max() < len(names):
            problem = f"has rows of antennas that are not among the {len(names)} of ANTENNA"
            raise ValueError(f"{dataset.path} {problem}; the file is damaged")
        if (own := (own := chunk.times())[np.isfinite(own)]).size:
            first, last = times.get(interval, (np.inf, -np.inf))
            times[interval] = min(first, own.min()), max(last, own.max())
        # An antenna whose data are all flagged needs no solution.
        lacks = is_missing[chunk.antennas].any(axis=1) & ~chunk.is_autocorrelation
        lacks &= ~chunk.is_flagged
        for piece in chunk.take(lacks).pieces(None, slice(None)) if lacks.any() else ():
            used = chunk.antennas[lacks][piece.rows][piece.used_rows()].ravel()
            for number in used[is_missing[used]][:1]:
                problem = f"has no solutions for the antenna {names[number]!r} of {dataset.path}"
                raise ValueError(f"{file.path} {problem}; solve for it, or flag it")
    freq = [channels.freq for channels in of.windows.values()]
    for soltab in file.soltabs if times else ():
        _check_cover(file, soltab, "time", np.ravel(list(times.values())) + dataset.time_lead, of)
        _check_cover(file, soltab, "freq", np.concatenate(freq), of)
    return Solved((dataset.path, of.field.number), file, antennas, times, dataset.time_lead)


def _check_cover(file: H5parm, soltab: Soltab, axis: str, data: np.ndarray, of: Input) -> None:
    """The data may lie one step beyond either end. A lone solution serves everywhere."""
    if len(values := np.unique(soltab.values(axis))) < 2:
        return
    steps, shown = np.diff(values), format_time if axis == "time" else format_frequency
    before, after = np.maximum(steps[[0, -1]], np.median(steps)) * (1 + 1e-6)
    if data.min() < values[0] - before or data.max() > values[-1] + after:
        raise ValueError(
            f"{file.path}: {soltab.name} covers {shown(values[0])} to {shown(values[-1])}, and "
            f"{of.dataset.path.name} has {shown(data.min())} to {shown(data.max())}; give the "
            "solutions of these data, or select less"
        )


def _places(axis: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Of each along an axis of names, or −1."""
    known = {name: place for place, name in enumerate(axis.tolist())}
    return np.array([known.get(name, -1) for name in names], int)


def _middles(axis: np.ndarray) -> np.ndarray:
    values = np.unique(axis)
    return np.asarray((values[:-1] + values[1:]) / 2)


def _nearest(axis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Places along an axis in any order. A tie takes the lower value."""
    places = np.unique(axis, return_index=True)[1]
    return np.asarray(places[np.searchsorted(_middles(axis), wanted)])


class GainTables:
    """Of one interval and band, towards some points. Each has the direction nearest to it."""

    def __init__(
        self,
        selection: Selection,
        solved: Sequence[Solved],
        beams: Beams | None,
        points: np.ndarray,
    ) -> None:
        self.selection, self.solved, self.beams, self.points = selection, solved, beams, points
        self._tables, self._bytes = dict[bytes, GainTable](), 0
        self._pager: Pager | None = None

    def of(self, samples: Samples) -> "GainTable":
        """The solutions for their channels are read when they are first needed."""
        if (name := samples.freq.tobytes()) not in self._tables:
            self._tables[name] = GainTable(self, samples.keys[0].interval, samples.freq)
        return self._tables[name]

    def zeros(self, shape: tuple[int, ...]) -> np.ndarray:
        settings = self.selection.settings
        self._bytes += math.prod(shape) * settings.dtype.itemsize
        if self._pager is None and self._bytes > _MOST_HELD:
            self._pager = Pager(True, settings.temp_dir)
        return (self._pager or Pager()).zeros(shape, settings.dtype)


class Labels(NamedTuple):
    """Where some rows' gains are."""

    #: (rows, 3): each one's time and antennas.
    places: np.ndarray
    #: With a beam, the antennas stand for these columns of a time, an epoch and an antenna.
    joint: tuple[np.ndarray, ...] = ()


class GainTable:
    """(points, times, antennas, frequencies, entries). The inputs' times follow one another.

    Any beam has a table of its own, since their product would be many times as large.
    """

    def __init__(self, tables: GainTables, interval: int, freq: np.ndarray) -> None:
        selection, solved, points = tables.selection, tables.solved, tables.points
        inputs = {
            number: of
            for number, of in enumerate(selection.inputs)
            if any(np.isin(freq, channels.freq).all() for channels in of.windows.values())
        }
        by_name = {each.name: each for each in solved}
        own = {n: by_name[of.dataset.path, of.field.number] for n, of in inputs.items() if solved}
        own = {number: each for number, each in own.items() if interval in each.times}
        soltabs = [soltab for each in own.values() for soltab in each.file.soltabs]
        nearest = [np.zeros(len(freq)), *(_nearest(t.values("freq"), freq) for t in soltabs)]
        _, firsts, places = np.unique(nearest, return_index=True, return_inverse=True, axis=1)
        self._places, self._beam = places.ravel().astype(np.uint32), None
        if (beams := tables.beams) is not None:
            steps = [self._places, np.log(freq / freq.min()) // CHANNEL_STEP]
            (solutions, _), places = np.unique(steps, return_inverse=True, axis=1)
            self._solutions, self._places = solutions.astype(int), places.ravel().astype(np.uint32)
            means = np.bincount(self._places, freq) / np.bincount(self._places)
            observed = {n: beams.of(of) for n, of in inputs.items() if of.interval_rows[interval]}
            seconds = selection.settings.rules.facet_beam_update
            epochs = {
                n: (each, *each.epochs(interval, seconds)[:2]) for n, each in observed.items()
            }
            self._beam = BeamTable(beams, epochs, points, means, tables.zeros)
        #: By input: the place of its first time, and when it goes on to each next one.
        self._times, count = dict[int, tuple[int, np.ndarray]](), 0
        for number, each in own.items():
            self._times[number] = count, each.changes(interval)
            count += len(self._times[number][1]) + 1
        antennas = max((len(each.antennas[0]) for each in solved), default=1)
        entries = max((each.file.entries for each in solved), default=1)
        self._gains = tables.zeros((len(points), count or 1, antennas, len(firsts), entries))
        for number, each in own.items():
            first, changes = self._times[number]
            times = np.r_[changes, each.times[interval][1]] + each.lead
            self._fill(
                self._gains[:, first : first + len(times)], each, points, times, freq[firsts]
            )
        if not solved:
            self._gains[...] = 1

    def labels_of(self, samples: Samples) -> Labels:
        """Unit gains need none, and nor does a beam that all rows share."""
        found, labels = np.zeros((len(samples.uvw), 3), np.uint32), samples.labels
        found[:, 0], antennas = samples.time_places(self._times), self._gains.shape[2]
        if labels is not None:
            found[:, 1:] = labels["antennas"]
        if self._beam is None:
            return Labels(found)
        shape = self._gains.shape[1], self._beam.epochs, max(antennas, self._beam.stations)
        each = found[:, :1], samples.time_places(self._beam.times)[:, None], found[:, 1:]
        joint, places = np.unique(np.ravel_multi_index(each, shape, "clip"), return_inverse=True)
        found[:, 0], found[:, 1:] = 0, places.reshape(-1, 2)
        return Labels(found, np.unravel_index(joint, shape))

    def for_core(self, point: int, samples: Samples, labels: Labels) -> tuple[Any, ...]:
        """One point's gains as the extension takes them. Those of the others leave memory."""
        page_out(self._gains)
        rows, own = [samples.uvw.ravel(), samples.freq], self._gains[point]
        if self._beam is not None:
            times, epochs, antennas = labels.joint
            solved = own[times, np.minimum(antennas, own.shape[1] - 1)].take(
                self._solutions, axis=1
            )
            # The sky meets the beam first.
            own = product(solved, self._beam.towards(point, epochs, antennas))[None]
        return rows, labels.places.ravel(), self._places, own.reshape(-1), own.shape[1:]

    def _fill(
        self, out: np.ndarray, of: Solved, points: np.ndarray, times: np.ndarray, freq: np.ndarray
    ) -> None:
        file, is_known = of.file, np.min(of.antennas, axis=0) >= 0
        if not is_known.any():
            return
        wanted = [file.directions[place] for place in file.nearest(points)]
        directions = [_places(soltab.axes["dir"], wanted) for soltab in file.soltabs]
        size = len(freq) * len(is_known) * max(len(points), len(file.directions)) * file.entries
        for first in range(0, len(times), step := max(1, _READ_VALUES // size)):
            gains, some = is_known[:, None, None], slice(first, first + step)
            for soltab, antennas, own in zip(file.soltabs, of.antennas, directions, strict=True):
                chosen = [
                    _nearest(soltab.values("time"), times[some]),
                    _nearest(soltab.values("freq"), freq),
                    np.maximum(antennas, 0),
                    own,
                    soltab.entries,
                ]
                gains = gains * file.read(soltab, chosen, out.dtype)
            out[:, some, : len(is_known)] = widened(gains, out.shape[-1]).transpose(3, 0, 2, 1, 4)
            page_out(self._gains)
            report(0.0)  # so that it can be cancelled
