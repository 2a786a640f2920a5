"""Decides what is to be read from the files, and which output image it goes to."""

import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wsrs._data.bands import Bands
from wsrs._data.frame_shifts import frame_of
from wsrs._data.inputs import Channels, Input
from wsrs._data.intervals import Intervals, choose_intervals, depends_on_time
from wsrs._data.spectral_axis import lay_spectral_axis
from wsrs._files import open_dataset
from wsrs._files.dataset import Chunk, Dataset, Field, checked_window, scattered_runs
from wsrs._files.output import PathLike
from wsrs._files.sky import Direction
from wsrs._flags import flag
from wsrs._operator.threads import threads_for
from wsrs._settings.imaging import Settings
from wsrs._settings.stokes import Combination, combination_for, requirement
from wsrs._settings.units import is_among

_LISTED_FIELDS = 30
#: With more threads, it is the disk that sets the pace.
MOST_READERS = 8

#: In place of a band's number: the mean over the bands.
WHOLE_BAND = -1
#: An input's place in its selection, and a run of its file's rows.
Span = tuple[int, range]
#: Is told the problem and the remedy, if a file has no data for a chosen field or window.
_Lacks = Callable[[str, str], None]


class PlaneKey(NamedTuple):
    """Names one output plane."""

    interval: int
    band: int
    #: An index into `Settings.pols`.
    pol: int

    @property
    def coordinates(self) -> tuple[int, int]:
        """Equal for images whose samples have the same uvw and frequencies."""
        return self.interval, self.band

    def weighted_with(self, settings: Settings) -> "PlaneKey":
        """Equal for images that share a density of weights."""
        shared = self.whole_band if settings.bands_share_weights else self
        return shared._replace(pol=0) if settings.rules.pols_share_weights else shared

    @property
    def whole_band(self) -> "PlaneKey":
        """Names the mean over the bands."""
        return self._replace(band=WHOLE_BAND)


@dataclass(frozen=True, eq=False)
class Selection:
    """Picklable, and all that a worker needs to read any rows of any of the files."""

    settings: Settings
    inputs: Sequence[Input]
    bands: Bands
    intervals: Intervals
    #: Whether samples are to have their antennas and times.
    has_labels: bool = False
    #: The correlations that they keep in place of the polarisations' values, for gains to mix.
    hands: tuple[str, ...] = ()
    #: For the log: what is done along the spectrum.
    summary: Sequence[tuple[str, str]] = ()

    @property
    def phase_centre(self) -> Direction:
        return self.inputs[0].field.centre

    @property
    def spectral_frame(self) -> str:
        return frame_of(self.inputs, self.settings)

    @property
    def paths(self) -> list[Path]:
        return [each.dataset.path for each in self.inputs]

    @property
    def names(self) -> str:
        return ", ".join(path.name for path in dict.fromkeys(self.paths))

    @property
    def windows(self) -> list[Channels]:
        return [channels for each in self.inputs for channels in each.windows.values()]

    def keys(self, interval: int, bands: Iterable[int]) -> list[PlaneKey]:
        """In order, the planes that have any channel."""
        return [PlaneKey(interval, band, pol) for band in bands for pol in self._pols.get(band, ())]

    @cached_property
    def _pols(self) -> dict[int, list[int]]:
        found = defaultdict[int, set[int]](set)
        for channels in self.windows:
            for band in np.unique(channels.among(self.bands)).tolist():
                found[band] |= channels.combinations.keys()
        return {band: sorted(pols) for band, pols in found.items()}

    @cached_property
    def sizes(self) -> np.ndarray:
        """(intervals, bands, 2): about how many rows each has, and how many rows times channels."""
        sizes = np.zeros((len(self.intervals), len(self.bands), 2))
        for each in self.inputs:
            for key, channels in each.windows.items():
                bands, counts = np.unique(channels.among(self.bands), return_counts=True)
                rows = np.multiply(each.interval_rows, each.row_counts[key] / each.rows)
                sizes[:, bands] += np.multiply.outer(rows, np.column_stack([counts > 0, counts]))
        return sizes

    def spans(self, intervals: Collection[int]) -> list[Span]:
        """They hold each row of these intervals once."""
        return [
            (number, rows)
            for number, each in enumerate(self.inputs)
            for rows in joined_runs(run for interval in intervals for run in each.runs[interval])
        ]

    @cached_property
    def is_interleaved(self) -> bool:
        """Whether the intervals lie among each other, as in a file that is sorted by baseline."""
        spanned = sum(len(run) for each in self.inputs for runs in each.runs for run in runs)
        return spanned > 1.5 * sum(each.dataset.rows for each in self.inputs)

    def sample_bytes(self, pols: int, makes_values: bool = False) -> float:
        """Its values, a weight for each polarisation, a flag, and perhaps predicted values."""
        values = (len(self.hands) or pols) + makes_values * (len(self.hands) or 1)
        return (values + pols / 2) * self.settings.dtype.itemsize + 1

    def as_stored(self) -> "Selection":
        """With the files' own channels, each in its nearest band, for a column to be written."""
        inputs = [each.with_windows(each.stored) if each.stored else each for each in self.inputs]
        return replace(self, inputs=inputs)

    def for_threads(self) -> "Selection":
        """As `Dataset.for_threads`."""
        threads = min(threads_for(self.settings.threads), MOST_READERS)
        shared = {file: file.for_threads(threads) for file in {i.dataset for i in self.inputs}}
        return replace(self, inputs=[replace(i, dataset=shared[i.dataset]) for i in self.inputs])

    def narrowed(self, whole: Input, bands: Collection[int], pols: Collection[int] = ()) -> Input:
        """With only the channels that lie in `bands`, and only `pols` if there are any."""
        windows = {}
        for key, channels in whole.windows.items():
            kept = channels.take(np.isin(channels.among(self.bands), list(bands)))
            combinations = {pol: c for pol, c in channels.combinations.items() if pol in pols}
            if kept.freq.size and (combinations or not pols):
                windows[key] = replace(kept, combinations=combinations)
        return replace(whole, windows=windows)

    def chunks(self, of: Input, rows: range, samples: int) -> Iterator[tuple[int, Chunk]]:
        """The selected rows among `rows`, with their intervals. All that is read comes this way."""
        for chunk in of.chunks(rows, samples):
            yield from self.intervals.split(of.dataset.path, chunk)


def scattered_spans(spans: Sequence[Span]) -> list[Span]:
    """Short runs from all over `spans`."""
    everything = sum(len(rows) for _, rows in spans)
    return [(n, run) for n, rows in spans if rows for run in scattered_runs(rows, everything)]


def as_paths(files: PathLike | Iterable[PathLike]) -> list[PathLike]:
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise ValueError("no files were given")
    return paths


def select(files: Iterable[PathLike | Dataset], settings: Settings) -> Selection:
    """It reads no rows, unless it must know their times."""
    datasets = list(map(open_dataset, files))
    for dataset in datasets if settings.pols else ():
        read = settings.column or default_column(dataset), settings.subtract
        for caution in chain(dataset.cautions, *map(dataset.column_cautions, read)):
            warnings.warn(f"{dataset.path.name}: {caution}", stacklevel=2)
    inputs, intervals = _choose_inputs(datasets, settings), Intervals()
    if settings.rules.channel_range is not None:
        inputs = _in_channel_range(inputs, settings.rules.channel_range)
    if depends_on_time(settings):
        intervals = choose_intervals([(i.dataset, i.chunks()) for i in inputs], settings)
        inputs = [_within(each, intervals) for each in inputs]
        if not any(each.windows for each in inputs):
            name = inputs[0].dataset.path.name
            raise ValueError(f"the chosen time steps of {name} have no row of the chosen field")
    axis = lay_spectral_axis(inputs, intervals, settings)
    return Selection(axis.settings, axis.inputs, axis.bands, intervals, summary=axis.summary)


def _choose_inputs(datasets: Sequence[Dataset], settings: Settings) -> list[Input]:
    """Pipelines give WSClean one line for sets with different fields and windows."""
    absent: dict[str, str] = {}

    def lacks(problem: str, remedy: str) -> None:
        if not settings.rules.allows_empty:
            raise ValueError(f"{problem}; {remedy}")
        absent[problem] = remedy

    fields = [_choose_fields(each, settings.field, lacks) for each in datasets]
    first, inputs = next(chain(*fields), None), []
    for dataset, own in zip(datasets, fields, strict=True):
        inputs += [_input_of(dataset, field, settings, lacks) for field in own]
        if first is not None and not own:  # it keeps its place, as files of gains go by that
            inputs.append(_without_rows(dataset, first, settings))
    for problem, remedy in absent.items():
        if not any(each.windows for each in inputs):
            raise ValueError(f"{problem}; {remedy}")
        warnings.warn(f"{problem}, so that is left out", stacklevel=3)
    return inputs


def _without_rows(dataset: Dataset, field: Field, settings: Settings) -> Input:
    return Input(dataset, field, settings.column or default_column(dataset), {}, {}, [[]], [0])


def _within(whole: Input, intervals: Intervals) -> Input:
    """With only its rows in the intervals, and where those lie."""
    by_window, rows = Counter[int](), [0] * len(intervals)
    runs: list[list[range]] = [[] for _ in rows]
    for chunk in whole.chunks():
        for interval, part in intervals.split(whole.dataset.path, chunk):
            by_window[chunk.window] += len(part.row_numbers)
            rows[interval] += len(part.row_numbers)
            runs[interval].append(range(part.row_numbers[0], part.row_numbers[-1] + 1))
    windows = {key: channels for key, channels in whole.windows.items() if by_window[key]}
    runs = [joined_runs(own) for own in runs]
    return replace(whole, windows=windows, row_counts=by_window, runs=runs, interval_rows=rows)


def joined_runs(runs: Iterable[range]) -> list[range]:
    """In order, and as one wherever they touch."""
    joined: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        if joined and run.start <= joined[-1].stop:
            run = range(joined[-1].start, max(joined.pop().stop, run.stop))
        joined.append(run)
    return joined


def _in_channel_range(inputs: list[Input], chosen: range) -> list[Input]:
    freq = np.unique(np.concatenate([c.freq for each in inputs for c in each.windows.values()]))
    if chosen.stop > len(freq):
        raise ValueError(
            f"channels {chosen.start} to {chosen.stop - 1} are chosen, but "
            f"{inputs[0].dataset.path.name}{' and the rest' * (len(inputs) > 1)} can give only "
            f"0 to {len(freq) - 1}"
        )
    wanted, kept = freq[chosen.start : chosen.stop], []
    for each in inputs:
        windows = {key: c.take(np.isin(c.freq, wanted)) for key, c in each.windows.items()}
        kept.append(each.with_windows(windows))
    return kept


def _choose_fields(
    dataset: Dataset, wanted: int | str | Sequence[int | str] | None, lacks: _Lacks
) -> list[Field]:
    """Text is one field's name if it can be, and otherwise "all" or a list."""
    fields = dataset.observed_fields
    if isinstance(wanted, str) and wanted not in (field.name for field in fields):
        wanted = [field.number for field in fields] if wanted == "all" else wanted.split(",")
    several = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Sequence) else wanted
    chosen = [_choose_field(dataset, each, lacks) for each in several or [None]]
    return list({field.number: field for field in chosen if field}.values())


def _choose_field(dataset: Dataset, wanted: int | str | None, lacks: _Lacks) -> Field | None:
    fields = dataset.observed_fields
    if wanted is None:
        matches, problem = fields, f"has {len(fields)} fields"
    else:
        # Text that is both a name and a number means the name, so that every field can be named.
        matches = [field for field in fields if field.name == wanted]
        matches = matches or [field for field in fields if str(field.number) == str(wanted)]
        problem = f"has {'several fields' if matches else 'no data for a field'} {wanted!r}"
    if len(matches) != 1:
        listed = [f"{field.number} ({field.name})" for field in fields[:_LISTED_FIELDS]]
        more = ["and more that `wsrs info` lists"] if len(fields) > _LISTED_FIELDS else []
        remedy = f"choose one with {flag.field}: {', '.join(listed + more)}"
        if matches or wanted is None:
            raise ValueError(f"{dataset.path} {problem}; {remedy}")
        lacks(f"{dataset.path} {problem}", remedy)
        return None
    field = matches[0]
    if not field.centre.frame.is_equatorial:
        raise ValueError(
            f"{dataset.path}: the phase centre of field {field.number} is given in "
            f"{field.centre.frame}; shift it to a J2000 or ICRS position first"
        )
    if field.moves:
        warnings.warn(
            f"field {field.number} ({field.name}) tracks a moving target: "
            "sky coordinates are only good as offsets from the centre",
            stacklevel=2,
        )
    return field


def default_column(dataset: Dataset) -> str:
    return "CORRECTED_DATA" if "CORRECTED_DATA" in dataset.columns else "DATA"


def _check_columns(dataset: Dataset, column: str, subtract: str | None) -> None:
    if column not in dataset.columns:
        known = ", ".join(dataset.columns) or "nothing, as it has no data column"
        raise ValueError(f"{dataset.path} has no column {column}; {flag.column} can be {known}")
    others = [name for name in dataset.columns if name != column]
    if subtract is not None and subtract not in others:
        problem = "is the column imaged" if subtract == column else f"is not in {dataset.path}"
        remedy = f"it can be {', '.join(others)}"
        if not set(others) - {"DATA", "CORRECTED_DATA"}:
            remedy = "`wsrs predict` writes a model's column into a Measurement Set"
        raise ValueError(f"{flag.subtract} {subtract} {problem}; {remedy}")


def _input_of(dataset: Dataset, field: Field, settings: Settings, lacks: _Lacks) -> Input:
    column = settings.column or default_column(dataset)
    if settings.pols:
        _check_columns(dataset, column, settings.subtract)
    if not (keys := _choose_windows(dataset, field, settings.spw, lacks)):
        return _without_rows(dataset, field, settings)
    windows = {}
    for key in keys:
        window = dataset.windows[key]
        numbers = np.arange(len(window.freq))
        if settings.channels and settings.channels.runs:
            numbers = numbers[is_among(numbers, settings.channels.runs)]
        if numbers.size:
            freq = dataset.frequencies(field, key)[numbers]
            chosen = checked_window(dataset.path, window.number, freq, window.widths[numbers], ())
            combinations = _combinations(dataset, key, settings.combinations)
            windows[key] = Channels(numbers, chosen.freq, chosen.widths, combinations)
    if not windows:
        most = max(len(window.freq) for window in dataset.windows.values())
        raise ValueError(
            f"{flag.channels} selects nothing in {dataset.path}, which has 0 to {most - 1}"
        )
    _check_pols(dataset, windows, settings.combinations)
    windows = {key: c for key, c in windows.items() if c.combinations or not settings.pols}
    row_counts = {key: dataset.contents[field.number, key] for key in windows}
    runs, rows = [[range(dataset.rows)]], [sum(row_counts.values())]
    return Input(dataset, field, column, windows, row_counts, runs, rows)


def _combinations(dataset: Dataset, window: int, pols: Sequence[str]) -> dict[int, Combination]:
    correlations = dataset.windows[window].correlations
    possible = (combination_for(pol, correlations, dataset.sums_hands) for pol in pols)
    return {pol: each for pol, each in enumerate(possible) if each is not None}


def _choose_windows(
    dataset: Dataset, field: Field, runs: Sequence[slice] | None, lacks: _Lacks
) -> list[int]:
    numbers = {
        k: w.number for k, w in dataset.windows.items() if (field.number, k) in dataset.contents
    }
    chosen = set()
    for run in runs or [slice(0, None)]:
        found = {k for k, n in numbers.items() if run.start <= n < (run.stop or n + 1)}
        if not found:
            present = ", ".join(map(str, sorted(set(numbers.values()))))
            problem = f"{dataset.path} has no data for field {field.number} in window {run.start}"
            lacks(problem, f"{flag.spw} can be {present}")
        chosen |= found
    return sorted(chosen)


def _check_pols(dataset: Dataset, windows: Mapping[int, Channels], pols: Sequence[str]) -> None:
    for index, pol in enumerate(pols):
        lacking = [dataset.windows[k] for k, c in windows.items() if index not in c.combinations]
        present = list(dict.fromkeys(name for window in lacking for name in window.correlations))
        if len(lacking) == len(windows) and (apart := combination_for(pol, present)):
            first, second = (present[hand] for hand in apart.hands)
            raise ValueError(
                f"{dataset.path} has {first} and {second} in separate windows, and {pol} needs "
                f"both in one; image them with {flag.pol} {first},{second}"
            )
        if len(lacking) == len(windows):
            raise ValueError(
                f"{requirement(pol)}, but {dataset.path} has only {' '.join(present)}; "
                f"try {flag.pol} {present[0]}"
            )
        if lacking:
            numbers = ", ".join(str(window.number) for window in lacking)
            warnings.warn(
                f"window {numbers} of {dataset.path.name} is left out of {pol}: "
                f"it has only {' '.join(present)}",
                stacklevel=2,
            )
