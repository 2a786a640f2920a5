"""Selects rows by time and by scan, and deals them into output intervals."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from wsrs._files.dataset import Chunk, Dataset, group_rows
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_numbers, format_time, is_among

#: Seconds. UVFITS gives times to a few milliseconds, and `wsrs info` shows hundredths.
_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Intervals:
    """The default is one interval, with every row."""

    #: The first and last time stamp of each, in seconds from MJD 0.
    limits: np.ndarray | None = None
    scans: Sequence[slice] | None = None
    #: In place of `limits`, for files whose time steps are counted apart.
    by_file: Mapping[Path, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return 1 if self.limits is None else len(self.limits)

    def split(self, path: Path, chunk: Chunk) -> Iterator[tuple[int, Chunk]]:
        """The selected rows of each interval that has any."""
        if self.limits is None:
            yield 0, chunk
            return
        times, limits = chunk.times(), self.by_file.get(path, self.limits)
        numbers = np.searchsorted(limits[:, 0], times, side="right") - 1
        is_selected = (numbers >= 0) & (times <= limits[numbers, 1])
        if self.scans is not None:
            is_selected &= is_among(chunk.scans(), self.scans)
        for number, kept, rows in group_rows(numbers, is_selected.view(np.int8)):
            if kept:
                yield number, chunk.take(rows)


@dataclass(frozen=True, eq=False)
class _Stamps:
    """A chunk's distinct time stamps within the chosen scans, and its rows at each."""

    file: int
    window: int
    times: np.ndarray
    rows: np.ndarray


def depends_on_time(options: Options) -> bool:
    steps = options.wsclean and options.wsclean.time_steps
    return (options.time_range, options.scans, options.intervals_out, steps) != (None,) * 4


def choose_intervals(
    files: Sequence[tuple[Dataset, Iterable[Chunk]]], options: Options
) -> tuple[Intervals, Counter[tuple[int, int]]]:
    """From each file's chunks of the chosen field. Also counts the rows of each (file, window)."""
    if options.wsclean is not None:
        return _count_steps(files, options.wsclean.time_steps, options)
    stamps, beginning, scans = [], math.inf, set()
    for number, (dataset, chunks) in enumerate(files):
        _check_labels(dataset, options)
        for chunk in chunks:
            times = chunk.times()
            beginning = float(np.fmin.reduce(times, initial=beginning))
            if options.scans is not None:
                scans.update(np.unique(labels := chunk.scans()).tolist())
                times = times[is_among(labels, options.scans)]
            stamps.append(_Stamps(number, chunk.window, *np.unique(times, return_counts=True)))
    names = ", ".join(dataset.path.name for dataset, _ in files)
    for run in options.scans or []:
        if not is_among(np.array(sorted(scans)), [run]).any():
            raise ValueError(
                f"the chosen field of {names} has no scan {run.start}; "
                f"--scan can be {format_numbers(scans)}"
            )
    times = np.unique(np.concatenate([each.times for each in stamps]))
    times = _in_range(times[np.isfinite(times)], options, beginning, names)

    wanted = options.intervals_out or 1
    # Stamps that differ by rounding, as between files or baselines, are one integration.
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > _TOLERANCE / 10)
    if wanted > len(firsts):
        raise ValueError(
            f"--intervals-out {wanted} is more than the {len(firsts)} time stamps selected from "
            f"{names}; ask for fewer"
        )
    starts = firsts[np.arange(wanted) * len(firsts) // wanted]
    limits = np.column_stack([times[starts], times[np.r_[starts[1:], 0] - 1]])
    rows: Counter[tuple[int, int]] = Counter()
    for each in stamps:
        is_inside = (each.times >= times[0]) & (each.times <= times[-1])
        rows[each.file, each.window] += int(each.rows[is_inside].sum())
    return Intervals(limits, options.scans), rows


def _count_steps(
    files: Sequence[tuple[Dataset, Iterable[Chunk]]], chosen: range | None, options: Options
) -> tuple[Intervals, Counter[tuple[int, int]]]:
    """As WSClean does: the steps of all fields count, and every file gives the same numbers."""
    stamps = {}
    for dataset in {dataset.path: dataset for dataset, _ in files}.values():
        _check_labels(dataset, options)
        times = np.unique(np.concatenate([np.unique(chunk.times()) for chunk in dataset.chunks()]))
        stamps[dataset.path] = times[np.isfinite(times)]
    first, wanted = files[0][0].path, options.intervals_out or 1
    steps = range(len(stamps[first]))
    if chosen is not None:
        # Only the first file's steps are divided, but one interval may be longer in another.
        steps = range(chosen.start, min(chosen.stop, max(map(len, stamps.values()))))
    if len(steps) < wanted:
        raise ValueError(
            f"{first.name} has {len(stamps[first])} time steps, of which {len(steps)} are chosen; "
            f"{wanted} interval{'s need' if wanted > 1 else ' needs'} at least {wanted}"
        )
    edges = steps.start + np.arange(wanted + 1) * len(steps) // wanted
    if chosen is None and wanted == 1:
        edges[-1] = max(map(len, stamps.values()))
    by_file = {}
    for path, times in stamps.items():
        starts = np.r_[times, np.inf].take(edges[:-1], mode="clip")
        by_file[path] = np.column_stack(
            [starts, np.r_[-np.inf, times].take(edges[1:], mode="clip")]
        )
    every = np.array(list(by_file.values()))
    limits = np.column_stack([every[..., 0].min(axis=0), every[..., 1].max(axis=0)])
    intervals, rows = Intervals(limits, None, by_file), Counter[tuple[int, int]]()
    for number, (dataset, chunks) in enumerate(files):
        for chunk in chunks:
            for _, part in intervals.split(dataset.path, chunk):
                rows[number, chunk.window] += len(part.uvw)
    if not rows:
        raise ValueError(f"the chosen time steps of {first.name} have no row of the chosen field")
    return intervals, rows


def _check_labels(dataset: Dataset, options: Options) -> None:
    if not dataset.has_times:
        raise ValueError(f"{dataset.path} gives no times, so its rows cannot be chosen by them")
    if options.scans is not None and not dataset.has_scans:
        raise ValueError(f"{dataset.path} lists no scans; in place of --scan, use --time-range")


def _in_range(times: np.ndarray, options: Options, beginning: float, names: str) -> np.ndarray:
    if not times.size:
        raise ValueError(f"no row of {names} has a valid time")
    if options.time_range is None:
        return times
    start, end = (seconds + beginning * is_offset for seconds, is_offset in options.time_range)
    chosen = times[(times >= start - _TOLERANCE) & (times <= end + _TOLERANCE)]
    if not chosen.size:
        raise ValueError(
            f"--time-range selects nothing from {names}; the rows that are otherwise selected run "
            f"from {format_time(times[0])} to {format_time(times[-1])}"
        )
    return chosen
