"""Decides what is to be read from the files, and which output image it goes to."""

import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wsrs._files import open_dataset
from wsrs._files.dataset import Chunk, Dataset, Field, checked_window, scattered_runs
from wsrs._files.output import PathLike
from wsrs._files.sky import Direction
from wsrs._imaging.bands import Bands, counted_bands, equal_bands
from wsrs._imaging.intervals import Intervals, choose_intervals, depends_on_time
from wsrs._imaging.options import Options
from wsrs._imaging.stokes import Combination, combination_for, requirement

_LISTED_FIELDS = 30
#: For fewer planes than this, checking the outputs' names is quicker than reading the times.
_QUICKLY_NAMED = 200

#: An input's place in its selection, and a run of its file's rows.
Span = tuple[int, range]


class ImageKey(NamedTuple):
    """Names one output image."""

    interval: int
    band: int
    #: An index into `Options.pols`.
    pol: int

    @property
    def coordinates(self) -> tuple[int, int]:
        """Equal for images whose samples have the same uvw and frequencies."""
        return self.interval, self.band

    def weighted_with(self, options: Options) -> "ImageKey":
        """Equal for images that share a density of weights."""
        shared = self.whole_band if options.shares_weights else self
        return shared._replace(pol=0) if options.wsclean else shared

    @property
    def whole_band(self) -> "ImageKey":
        """Names the mean over the bands."""
        return self._replace(band=0)


@dataclass(frozen=True, eq=False)
class Channels:
    """The chosen channels of one window."""

    numbers: np.ndarray
    freq: np.ndarray
    widths: np.ndarray
    #: By index into `Options.pols`, for those that this window can give.
    combinations: Mapping[int, Combination]

    def take(self, chosen: np.ndarray) -> "Channels":
        return Channels(
            self.numbers[chosen], self.freq[chosen], self.widths[chosen], self.combinations
        )


@dataclass(frozen=True, eq=False)
class Input:
    """What is to be read from one file."""

    dataset: Dataset
    field: Field
    column: str
    #: Both by the keys of `dataset.windows`.
    windows: Mapping[int, Channels]
    row_counts: Mapping[int, int]

    @property
    def rows(self) -> int:
        return sum(self.row_counts[key] for key in self.windows)

    @property
    def samples(self) -> int:
        """Rows times channels."""
        return sum(self.row_counts[key] * len(c.freq) for key, c in self.windows.items())

    def chunks(self, rows: range | None = None, samples: int = 1 << 22) -> Iterator[Chunk]:
        """Those of the chosen field and windows, at all times."""
        for chunk in self.dataset.chunks(rows, samples=samples) if self.windows else ():
            if chunk.field == self.field.number and chunk.window in self.windows:
                yield chunk


@dataclass(frozen=True, eq=False)
class Selection:
    """Picklable, and all that a worker needs to read any rows of any of the files."""

    options: Options
    inputs: Sequence[Input]
    bands: Bands
    intervals: Intervals

    @property
    def phase_centre(self) -> Direction:
        return self.inputs[0].field.centre

    @property
    def spectral_frame(self) -> str:
        """The first that any window states, or else empty."""
        frames = (each.dataset.windows[key].frame for each in self.inputs for key in each.windows)
        return next(filter(None, frames), "")

    @property
    def paths(self) -> list[Path]:
        return [each.dataset.path for each in self.inputs]

    @property
    def names(self) -> str:
        return ", ".join(path.name for path in dict.fromkeys(self.paths))

    @property
    def windows(self) -> list[Channels]:
        return [channels for each in self.inputs for channels in each.windows.values()]

    @cached_property
    def keys(self) -> list[ImageKey]:
        """In order, the images that have any channel."""
        pairs = {
            (band, pol)
            for channels in self.windows
            for band in np.unique(self.bands.band_of(channels.freq)).tolist()
            for pol in channels.combinations
        }
        intervals = range(len(self.intervals))
        return [ImageKey(interval, *pair) for interval in intervals for pair in sorted(pairs)]

    def narrowed(self, whole: Input, bands: Collection[int], pols: Collection[int] = ()) -> Input:
        """With only the channels that lie in `bands`, and only `pols` if there are any."""
        windows = {}
        for key, channels in whole.windows.items():
            kept = channels.take(np.isin(self.bands.band_of(channels.freq), list(bands)))
            combinations = {pol: c for pol, c in channels.combinations.items() if pol in pols}
            if kept.freq.size and (combinations or not pols):
                windows[key] = replace(kept, combinations=combinations)
        return replace(whole, windows=windows)

    def chunks(self, of: Input, rows: range, samples: int) -> Iterator[tuple[int, Chunk]]:
        """The selected rows among `rows`, with their intervals. All that is read comes this way."""
        for chunk in of.chunks(rows, samples):
            yield from self.intervals.split(of.dataset.path, chunk)


def all_rows(selection: Selection) -> list[Span]:
    return [(number, range(each.dataset.rows)) for number, each in enumerate(selection.inputs)]


def selected_in(inputs: Sequence[Input], spans: Iterable[Span]) -> tuple[float, float]:
    """The rows and the samples that are selected in `spans`, if they are spread evenly."""
    parts = [(inputs[number], len(rows) / inputs[number].dataset.rows) for number, rows in spans]
    return sum(each.rows * f for each, f in parts), sum(each.samples * f for each, f in parts)


def scattered_spans(spans: Sequence[Span]) -> list[Span]:
    """Short runs from all over `spans`."""
    everything = sum(len(rows) for _, rows in spans)
    return [(n, run) for n, rows in spans if rows for run in scattered_runs(rows, everything)]


def as_paths(files: PathLike | Iterable[PathLike]) -> list[PathLike]:
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise ValueError("no files were given")
    return paths


def select(files: PathLike | Iterable[PathLike], options: Options) -> Selection:
    return select_from([open_dataset(path) for path in as_paths(files)], options)


def check_plane_count(files: PathLike | Iterable[PathLike], options: Options) -> None:
    """Refuse more intervals or bands than the files can give, before their outputs are named."""
    if (options.intervals_out or 1) * options.channels_out > _QUICKLY_NAMED:
        with warnings.catch_warnings(action="ignore"):
            select(files, replace(options, pols=()))


def select_from(datasets: Sequence[Dataset], options: Options) -> Selection:
    """It reads no rows, unless it must know their times."""
    for dataset in datasets if options.pols else ():
        read = options.column or default_column(dataset), options.subtract
        for caution in chain(dataset.cautions, *map(dataset.column_cautions, read)):
            warnings.warn(f"{dataset.path.name}: {caution}", stacklevel=2)
    fields = [(each, field) for each in datasets for field in _choose_fields(each, options.field)]
    inputs, intervals = [_input_of(*pair, options) for pair in fields], Intervals()
    if options.wsclean is not None and options.wsclean.channel_range is not None:
        inputs = _in_channel_range(inputs, options.wsclean.channel_range)
    if depends_on_time(options):
        intervals, rows = choose_intervals([(i.dataset, i.chunks()) for i in inputs], options)
        for number, whole in enumerate(inputs):
            used = {key: c for key, c in whole.windows.items() if rows[number, key]}
            counts = {key: rows[number, key] for key in used}
            inputs[number] = replace(whole, windows=used, row_counts=counts)
    windows = [channels for each in inputs for channels in each.windows.values()]
    freq = np.concatenate([channels.freq for channels in windows])
    widths = np.concatenate([channels.widths for channels in windows])
    divide = equal_bands if options.wsclean is None else counted_bands
    return Selection(options, inputs, divide(freq, widths, options.channels_out), intervals)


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
        kept.append(replace(each, windows={key: c for key, c in windows.items() if c.freq.size}))
    return kept


def _choose_fields(dataset: Dataset, wanted: int | str | Sequence[int | str] | None) -> list[Field]:
    """Text is one field's name if it can be, and otherwise "all" or a list."""
    fields = dataset.observed_fields
    if isinstance(wanted, str) and wanted not in (field.name for field in fields):
        wanted = [field.number for field in fields] if wanted == "all" else wanted.split(",")
    several = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Sequence) else wanted
    chosen = [_choose_field(dataset, each) for each in several or [None]]
    return list({field.number: field for field in chosen}.values())


def _choose_field(dataset: Dataset, wanted: int | str | None) -> Field:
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
        raise ValueError(
            f"{dataset.path} {problem}; choose one with --field: {', '.join(listed + more)}"
        )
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
        raise ValueError(
            f"{dataset.path} has no column {column}; "
            f"--column can be {', '.join(dataset.columns) or 'nothing, as it has no data column'}"
        )
    others = [name for name in dataset.columns if name != column]
    if subtract is not None and subtract not in others:
        problem = "is the column imaged" if subtract == column else f"is not in {dataset.path}"
        remedy = f"it can be {', '.join(others)}"
        if not others:
            remedy = "`wsrs predict` writes a model's column into a Measurement Set"
        raise ValueError(f"--subtract {subtract} {problem}; {remedy}")


def _input_of(dataset: Dataset, field: Field, options: Options) -> Input:
    column = options.column or default_column(dataset)
    if options.pols:
        _check_columns(dataset, column, options.subtract)
    windows = {}
    for key in _choose_windows(dataset, field, options.spw):
        window = dataset.windows[key]
        numbers = np.arange(len(window.freq))
        if options.channels is not None:
            numbers = np.unique(np.concatenate([numbers[run] for run in options.channels]))
        if numbers.size:
            freq = window.freq[numbers] + field.frequency_offsets.get(key, 0.0)
            chosen = checked_window(dataset.path, window.number, freq, window.widths[numbers], ())
            possible = (
                combination_for(pol, window.correlations, dataset.sums_hands)
                for pol in options.combinations
            )
            combinations = {pol: c for pol, c in enumerate(possible) if c is not None}
            windows[key] = Channels(numbers, chosen.freq, chosen.widths, combinations)
    if not windows:
        most = max(len(window.freq) for window in dataset.windows.values())
        raise ValueError(f"--channels selects nothing in {dataset.path}, which has 0 to {most - 1}")
    _check_pols(dataset, windows, options.combinations)
    windows = {key: c for key, c in windows.items() if c.combinations or not options.pols}
    row_counts = {key: dataset.contents[field.number, key] for key in windows}
    return Input(dataset, field, column, windows, row_counts)


def _choose_windows(dataset: Dataset, field: Field, runs: Sequence[slice] | None) -> list[int]:
    numbers = {
        k: w.number for k, w in dataset.windows.items() if (field.number, k) in dataset.contents
    }
    chosen = set()
    for run in runs or [slice(0, None)]:
        found = {k for k, n in numbers.items() if run.start <= n < (run.stop or n + 1)}
        if not found:
            present = ", ".join(map(str, sorted(set(numbers.values()))))
            raise ValueError(
                f"{dataset.path} has no data for field {field.number} in window {run.start}; "
                f"--spw can be {present}"
            )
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
                f"both in one; image them with --pol {first},{second}"
            )
        if len(lacking) == len(windows):
            raise ValueError(
                f"{requirement(pol)}, but {dataset.path} has only {' '.join(present)}; "
                f"try --pol {present[0]}"
            )
        if lacking:
            numbers = ", ".join(str(window.number) for window in lacking)
            warnings.warn(
                f"window {numbers} of {dataset.path.name} is left out of {pol}: "
                f"it has only {' '.join(present)}",
                stacklevel=2,
            )
