"""Decides, from the files' descriptions alone, what is to be read and which plane it goes to."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wsrs._files import open_dataset
from wsrs._files.dataset import Dataset, Field, checked_window
from wsrs._files.output import PathLike
from wsrs._files.sky import Direction
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_angle
from wsrs._imaging.stokes import Recipe, recipe_for, requirement

_LISTED_FIELDS = 30


@dataclass(frozen=True, eq=False)
class Channels:
    """The chosen channels of one window."""

    numbers: np.ndarray
    freq: np.ndarray
    widths: np.ndarray
    #: One for each polarisation; None where this window cannot give it.
    recipes: tuple[Recipe | None, ...]


@dataclass(frozen=True, eq=False)
class Source:
    """What is to be read from one file."""

    dataset: Dataset
    field: Field
    column: str
    #: By the keys of `dataset.windows`.
    windows: Mapping[int, Channels]

    @property
    def rows(self) -> int:
        return sum(self.dataset.contents[self.field.number, key] for key in self.windows)

    @property
    def samples(self) -> int:
        rows = self.dataset.contents
        return sum(rows[self.field.number, key] * len(c.freq) for key, c in self.windows.items())


@dataclass(frozen=True, eq=False)
class Band:
    """The output planes, which cut the selected band into equal parts."""

    edges: np.ndarray
    #: The centre of the channels in each plane, or of the plane itself if it has none.
    frequencies: np.ndarray
    #: The FITS axis: its first value and its step.
    axis: tuple[float, float]

    def plane_of(self, freq: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], freq, side="right")


@dataclass(frozen=True, eq=False)
class Selection:
    """Picklable, and all that a worker needs to read any rows of any of the files."""

    options: Options
    sources: Sequence[Source]
    band: Band

    @property
    def phase_centre(self) -> Direction:
        return self.sources[0].field.centre

    @property
    def names(self) -> str:
        return ", ".join(source.dataset.path.name for source in self.sources)

    def narrowed(self, source: Source, planes: range) -> Source:
        """With only the channels, and the windows, that lie in a run of planes."""
        windows = {}
        for key, channels in source.windows.items():
            plane = self.band.plane_of(channels.freq)
            if (kept := (plane >= planes.start) & (plane < planes.stop)).any():
                windows[key] = replace(
                    channels,
                    numbers=channels.numbers[kept],
                    freq=channels.freq[kept],
                    widths=channels.widths[kept],
                )
        return replace(source, windows=windows)

    def of_pols(self, pols: range) -> "Selection":
        """With only a run of the polarisations. A source may be left without windows."""
        run, sources = slice(pols.start, pols.stop), []
        for source in self.sources:
            windows = {k: replace(c, recipes=c.recipes[run]) for k, c in source.windows.items()}
            windows = {k: c for k, c in windows.items() if any(c.recipes)}
            sources.append(replace(source, windows=windows))
        return Selection(replace(self.options, pols=self.options.pols[run]), sources, self.band)

    def check_centres(self, tolerance: float) -> None:
        """Refuse files whose phase centres are further apart than `tolerance` radians."""
        first = self.sources[0]
        for source in self.sources[1:]:
            centre, both = source.field.centre, f"{first.dataset.path} and {source.dataset.path}"
            if not centre.frame.matches(self.phase_centre.frame):
                raise ValueError(
                    f"{both} are in different frames ({self.phase_centre.frame} and "
                    f"{centre.frame}); convert one, or image them apart"
                )
            if (apart := centre.separation(self.phase_centre)) > tolerance:
                raise ValueError(
                    f"the phase centres of {both} are {format_angle(apart)} apart; "
                    "shift them to one centre, or image them apart"
                )


def select(files: PathLike | Iterable[PathLike], options: Options) -> Selection:
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise ValueError("no files were given")
    sources = [_select_from(open_dataset(path), options) for path in paths]
    windows = [channels for source in sources for channels in source.windows.values()]
    freq = np.concatenate([channels.freq for channels in windows])
    widths = np.concatenate([channels.widths for channels in windows])
    return Selection(options, sources, _divide_band(freq, widths, options.channels_out))


def choose_field(dataset: Dataset, wanted: int | str | None) -> Field:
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


def _select_from(dataset: Dataset, options: Options) -> Source:
    column = options.column or default_column(dataset)
    if column not in dataset.columns:
        raise ValueError(
            f"{dataset.path} has no column {column}; "
            f"--column can be {', '.join(dataset.columns) or 'nothing, as it has no data column'}"
        )
    field = choose_field(dataset, options.field)
    windows = {}
    for key in _choose_windows(dataset, field, options.spw):
        window = dataset.windows[key]
        numbers = np.arange(len(window.freq))
        if options.channels is not None:
            numbers = np.unique(np.concatenate([numbers[run] for run in options.channels]))
        if numbers.size:
            freq = window.freq[numbers] + field.frequency_offsets.get(key, 0.0)
            chosen = checked_window(dataset.path, window.number, freq, window.widths[numbers], ())
            recipes = tuple(recipe_for(pol, window.correlations) for pol in options.pols)
            windows[key] = Channels(numbers, chosen.freq, chosen.widths, recipes)
    if not windows:
        most = max(len(window.freq) for window in dataset.windows.values())
        raise ValueError(f"--channels selects nothing in {dataset.path}, which has 0 to {most - 1}")
    _check_pols(dataset, windows, options.pols)
    return Source(dataset, field, column, {k: c for k, c in windows.items() if any(c.recipes)})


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
        lacking = [dataset.windows[k] for k, c in windows.items() if c.recipes[index] is None]
        present = list(dict.fromkeys(name for window in lacking for name in window.correlations))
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


def _divide_band(freq: np.ndarray, widths: np.ndarray, planes: int) -> Band:
    lower, upper = freq - widths / 2, freq + widths / 2
    edges = np.linspace(lower.min(), max(upper.max(), lower.min() + 1), planes + 1)
    step = float(edges[1] - edges[0])
    centres = (edges[:-1] + edges[1:]) / 2
    axis = (float(centres[0]), step)

    plane = Band(edges, centres, axis).plane_of(freq)
    low, high = np.full(planes, np.inf), np.full(planes, -np.inf)
    np.minimum.at(low, plane, lower)
    np.maximum.at(high, plane, upper)
    used = np.unique(plane)
    true = (low[used] + high[used]) / 2
    # Where the planes' true frequencies lie on a line, as two always do, that line is the axis.
    slope = float((true[-1] - true[0]) / (used[-1] - used[0])) if len(used) > 1 else step
    line = true[0] + (np.arange(planes) - used[0]) * slope
    if slope > 0 and np.abs(line[used] - true).max() < 1e-6 * step:
        centres, axis = line, (float(line[0]), slope)
    centres[used] = true
    return Band(edges, centres, axis)
