"""Surveys a file: what it holds, and what image would suit it."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from wsrs._data.pixels import Coverage
from wsrs._data.samples import has_sane_uvw
from wsrs._data.selection import default_column
from wsrs._files.dataset import Chunk, Dataset, Field, mjd_seconds
from wsrs._flags import flag
from wsrs._progress import format_lines, report
from wsrs._settings.units import format_angle, format_frequency, format_numbers, format_time

#: Radians. A smaller phase error costs a source under 0.5% of its peak.
_HARMLESS_W_PHASE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Info:
    """What `wsrs.imaging.info` returns. `str` gives the whole report."""

    telescope: str
    #: The names of the fields that have data, by number.
    fields: Mapping[int, str]
    #: The channels' frequencies in Hz, by window number.
    windows: Mapping[int, np.ndarray]
    correlations: tuple[str, ...]
    columns: tuple[str, ...]
    #: The fraction of the cross-correlation values that are flagged or have no weight.
    flagged: float
    #: A (size, scale) for `wsrs.imaging.image`, for each field that has usable data.
    suggestions: Mapping[int, tuple[int, str]]
    _report: str

    def __str__(self) -> str:
        return self._report

    __repr__ = __str__


def survey(dataset: Dataset) -> Info:
    coverages: dict[int, Coverage] = defaultdict(Coverage)
    scans: dict[int, set[int]] = defaultdict(set)
    values = usable = rows = 0
    end = math.nan
    for chunk in dataset.chunks():
        window = dataset.windows[chunk.window]
        counts = _count_usable(chunk, len(window.freq))
        crossed = int(np.count_nonzero(~chunk.is_autocorrelation))
        values += crossed * len(window.freq) * len(window.correlations)
        usable += int(counts.sum())
        coverages[chunk.field].add(chunk.uvw[(counts > 0) & has_sane_uvw(chunk.uvw)], window.freq)
        if dataset.has_times:
            end = float(np.fmax.reduce(chunk.times(), initial=end))
        if dataset.has_scans:
            scans[chunk.field].update(np.unique(chunk.scans()).tolist())
        rows += len(counts)
        report(rows / sum(dataset.contents.values()))

    flagged = 1 - usable / values if values else 1.0
    windows = [dataset.windows[key] for key in sorted({key for _, key in dataset.contents})]
    columns = (
        f"{name} (default)" if name == default_column(dataset) else name for name in dataset.columns
    )
    lines = [
        ("file", f"{dataset.path.name}: {dataset.format}, {dataset.rows:,} rows"),
        ("telescope", dataset.telescope or "not given"),
        ("start", format_time(mjd_seconds(dataset.start)) if dataset.start else "not given"),
        ("end", format_time(end) if math.isfinite(end) else "not given"),
        ("columns", ", ".join(columns) or "none with visibilities"),
        ("flagged", f"{flagged:.1%} of {values:,} cross-correlation values"),
    ]
    for window in windows:
        first, last = (format_frequency(window.freq[end]) for end in (0, -1))
        width = format_frequency(float(np.median(window.widths)))
        channels = f"{len(window.freq)} channels of {width}, {first} to {last}"
        if len(window.freq) == 1:
            channels = f"1 channel of {width} at {first}"
        channels += f" ({window.frame})" * bool(window.frame)
        lines.append((f"window {window.number}", f"{channels}; {' '.join(window.correlations)}"))
    cautions = chain(dataset.cautions, *map(dataset.column_cautions, dataset.columns))
    lines += [("caution", caution) for caution in cautions]
    suggestions = {}
    for field in dataset.observed_fields:
        where = f"{field.centre} ({field.centre.frame}{', moving' if field.moves else ''})"
        lines.append((f"field {field.number}", f"{field.name} at {where}".strip()))
        if scans[field.number]:
            lines.append(("  scans", format_numbers(scans[field.number])))
        coverage = coverages[field.number]
        if not coverage.uv_max > 0:
            lines.append(("  suggest", "nothing: no unflagged baseline has any length"))
            continue
        size, scale = _suggest(dataset, field, coverage)
        suggestions[field.number] = (size, format_angle(scale))
        lines += _describe_coverage(coverage, size, scale)
    return Info(
        telescope=dataset.telescope,
        fields={field.number: field.name for field in dataset.observed_fields},
        windows={window.number: window.freq for window in windows},
        correlations=tuple(dict.fromkeys(name for w in windows for name in w.correlations)),
        columns=dataset.columns,
        flagged=flagged,
        suggestions=suggestions,
        _report=format_lines(lines),
    )


def _count_usable(chunk: Chunk, channels: int) -> np.ndarray:
    """The number of unflagged values in each row."""
    counts = np.zeros(len(chunk.uvw), np.int64)
    for piece in chunk.pieces(None, slice(0, channels)):
        with np.errstate(invalid="ignore"):
            usable = piece.weights > 0
        if piece.flags is not None:
            usable = usable & ~piece.flags
        counts[piece.rows] = np.count_nonzero(usable, axis=(1, 2)) * (channels // usable.shape[1])
    counts[chunk.is_autocorrelation | chunk.is_flagged] = 0
    return counts


def _suggest(dataset: Dataset, field: Field, coverage: Coverage) -> tuple[int, float]:
    windows = [dataset.windows[key] for number, key in dataset.contents if number == field.number]
    scale = coverage.suggested_scale()
    freq = np.concatenate([window.freq for window in windows])
    widths = np.concatenate([window.widths for window in windows])
    return coverage.suggested_size(scale, freq, widths, [dataset.dish_diameter]), scale


def _describe_coverage(coverage: Coverage, size: int, scale: float) -> list[tuple[str, str]]:
    phase = coverage.w_phase(size, scale)
    verdict = "matters" if phase > _HARMLESS_W_PHASE else "does not matter"
    shortest, longest, deepest = map(_figure, (coverage.uv_min, coverage.uv_max, coverage.w_max))
    return [
        ("  uv", f"{shortest} to {longest} wavelengths"),
        ("  |w|", f"up to {deepest} wavelengths"),
        ("  suggest", f"{flag.size} {size} {flag.scale} {format_angle(scale)}"),
        ("  w-term", f"{verdict}: up to {_figure(math.degrees(phase))} deg of phase in that image"),
    ]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"
