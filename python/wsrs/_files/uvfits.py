"""Reads UVFITS. Each IF of each frequency set-up is a window."""

import io
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from wsrs._files.dataset import (
    DAY,
    STOKES_NAMES,
    Chunk,
    Dataset,
    Field,
    Piece,
    Window,
    checked_window,
    date_from_mjd,
    group_rows,
    mjd_seconds,
    smallest_diameter,
)
from wsrs._files.fits_hdus import Hdu, decode, hdus, open_bytes
from wsrs._files.sky import Direction
from wsrs._files.uvfits_groups import MAX_IFS, Groups, describe_groups

MAX_CHANNELS = 1 << 22  # in all windows together
MAX_SOURCES = 100_000

#: The stored bytes that are read at once, for each sample that a chunk may have.
_SPAN_BYTES_PER_SAMPLE = 12
_MJD_ZERO = 2400000.5

Table = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Uvfits(Dataset):
    groups: Groups
    #: The key of the first window of each frequency set-up, by its FREQSEL.
    setups: Mapping[int, int]
    #: The first row of each scan, in order, from the index table.
    scan_starts: np.ndarray

    def chunks(self, rows: range | None = None, *, samples: int = 1 << 22) -> Iterator[Chunk]:
        groups = self.groups
        row_bytes = groups.values_per_group * groups.dtype.itemsize
        length = min(
            samples // groups.length("FREQ"), samples * _SPAN_BYTES_PER_SAMPLE // row_bytes
        )
        # Plain reads, not a memory map: they work through gzip, and leave no pages resident.
        with open_bytes(self.path) as stream:
            for span in self.spans(rows, length):
                raw = groups.read(stream, span)
                uvw, is_autocorrelation = groups.uvw(raw), groups.is_autocorrelation(raw)
                sources = self._labels(raw, "SOURCE", self.fields, "AIPS SU")
                setups = self._labels(raw, "FREQSEL", self.setups, "AIPS FQ")
                for source, setup, chosen in group_rows(sources, setups):
                    for band in range(groups.length("IF")):
                        yield Chunk(
                            field=source,
                            window=self.setups[setup] + band,
                            row_numbers=span.start + chosen,
                            uvw=uvw[chosen],
                            is_autocorrelation=is_autocorrelation[chosen],
                            is_flagged=np.zeros(len(chosen), bool),
                            read_pieces=partial(self._pieces, raw, span.start, band),
                            read_times=partial(self._times, raw, span.start),
                            read_scans=self._scans,
                        )

    def _pieces(
        self,
        raw: np.ndarray,
        first: int,
        band: int,
        numbers: np.ndarray,
        column: str | None,
        channels: slice,
        minus: str | None,
    ) -> Iterator[Piece]:
        assert minus is None, "there is only one column"
        return self.groups.pieces(raw, numbers - first, band, column is not None, channels)

    def _times(self, raw: np.ndarray, first: int, numbers: np.ndarray) -> np.ndarray:
        days = self.groups.parameter(raw, "DATE")[numbers - first]
        # Some writers count from the midnight that begins DATE-OBS, and not from Julian day 0.
        midnight = mjd_seconds(self.start) // DAY if self.start else 0
        return np.where(days > _MJD_ZERO, days - _MJD_ZERO, days + midnight) * DAY

    def _scans(self, numbers: np.ndarray) -> np.ndarray:
        """Counted from 1, as AIPS and CASA do."""
        return np.searchsorted(self.scan_starts, numbers, side="right")

    def _labels(
        self, raw: np.ndarray, parameter: str, known: Mapping[int, object], table: str
    ) -> np.ndarray:
        if parameter not in self.groups.parameters:
            return np.full(len(raw), next(iter(known)))
        labels = self.groups.whole_parameter(raw, parameter)
        unknown = labels[~np.isin(labels, list(known))]
        if not unknown.size:
            return labels
        if len(known) == 1 and (labels == labels[0]).all() and labels[0] in (0, 1):
            return np.full(len(raw), next(iter(known)))  # writers count from either
        raise ValueError(
            f"{self.path}: a row has {parameter} = {unknown[0]}, which no {table} table "
            "describes; the file is truncated or damaged"
        )


def open_uvfits(path: Path) -> Uvfits:
    with open_bytes(path) as stream:
        found = hdus(path, stream)
        header = next(found)
        groups = describe_groups(header)
        if not groups.count:
            raise ValueError(f"{path} has no rows")
        start = _start(header, groups, stream)
        tables: dict[str, Table] = {}
        for hdu in found:
            name = hdu.text("EXTNAME")
            if name in ("AIPS AN", "AIPS FQ", "AIPS NX", "AIPS SU") and name not in tables:
                tables[name] = hdu.read_table(stream)
    setups, windows = _windows(header, groups, tables.get("AIPS FQ"))
    if "SOURCE" in groups.parameters and "AIPS SU" in tables:
        fields = _listed_fields(header, groups, tables["AIPS SU"])
    else:
        fields = {0: _header_field(header, groups)}
    diameters = tables.get("AIPS AN", {}).get("DIAMETER", np.empty(0))
    scan_starts = _scan_starts(tables.get("AIPS NX", {}))
    dataset = Uvfits(
        path=path.absolute(),
        format="UVFITS",
        telescope=header.text("TELESCOP") or header.text("INSTRUME"),
        start=start,
        dish_diameter=smallest_diameter(diameters) if diameters.dtype.kind == "f" else None,
        rows=groups.count,
        columns=("DATA",),
        has_times="DATE" in groups.parameters,
        has_scans=bool(scan_starts.size),
        fields=fields,
        windows=windows,
        contents={},
        groups=groups,
        setups=setups,
        scan_starts=scan_starts,
    )
    contents: Counter[tuple[int, int]] = Counter()
    if len(fields) == len(setups) == 1:
        contents.update({(field, window): groups.count for field in fields for window in windows})
    else:
        for chunk in dataset.chunks():
            contents[chunk.field, chunk.window] += len(chunk.uvw)
    return replace(dataset, contents=dict(contents))


def _start(header: Hdu, groups: Groups, stream: io.BufferedIOBase) -> datetime | None:
    if "DATE" in groups.parameters:
        julian = groups.parameter(groups.read(stream, range(1)), "DATE")[0]
        if julian > _MJD_ZERO:
            return date_from_mjd(julian - _MJD_ZERO)
    try:
        return datetime.fromisoformat(header.text("DATE-OBS")).replace(tzinfo=None)
    except ValueError:
        return None


def _scan_starts(index: Table) -> np.ndarray:
    """Empty if the table is missing or senseless: only a selection by scan needs it."""
    starts = index.get("START VIS", np.empty(0)).ravel()
    if starts.dtype.kind not in "iu" or (np.diff(starts.astype(np.int64)) <= 0).any():
        return np.empty(0, np.int64)
    return starts.astype(np.int64) - 1


def _column(path: Path, table: Table, table_name: str, name: str, width: int = 1) -> np.ndarray:
    """A numeric column, with shape (rows, width)."""
    values = table.get(name)
    if values is None or values.dtype.kind not in "iuf" or not values.size:
        raise ValueError(f"{path}: the {table_name} table has no numbers for {name}")
    if values[0].size != width:
        raise ValueError(
            f"{path}: {name} in the {table_name} table has {values[0].size} values a row, "
            f"and the data need {width}"
        )
    with np.errstate(invalid="ignore"):
        numbers = values.reshape(len(values), width).astype(np.float64)
    if not np.isfinite(numbers).all():
        raise ValueError(f"{path}: {name} in the {table_name} table is not finite")
    return numbers


def _axis(header: Hdu, groups: Groups, name: str) -> tuple[float, np.ndarray, float]:
    """An axis's reference value, its pixels' distances from the reference, and its step."""
    number = groups.axes[name]
    pixels = np.arange(1, groups.length(name) + 1) - header.number(f"CRPIX{number}", 1)
    return header.number(f"CRVAL{number}"), pixels, header.number(f"CDELT{number}", 1)


@np.errstate(all="ignore")
def _windows(
    header: Hdu, groups: Groups, table: Table | None
) -> tuple[dict[int, int], dict[int, Window]]:
    path, bands = header.path, groups.length("IF")
    first, pixels, step = _axis(header, groups, "STOKES")
    codes = (first + pixels * step).tolist()
    if not STOKES_NAMES.keys() >= set(codes) or len(set(codes)) < len(codes):
        raise ValueError(f"{path}: the STOKES axis has codes {codes}; -8 to -1 and 1 to 4 exist")
    correlations = tuple(STOKES_NAMES[code] for code in codes)

    reference, pixels, step = _axis(header, groups, "FREQ")
    if table is not None:
        labels = _column(path, table, "AIPS FQ", "FRQSEL")[:, 0]
        offsets = _column(path, table, "AIPS FQ", "IF FREQ", bands)
        widths = _column(path, table, "AIPS FQ", "CH WIDTH", bands)
        # The table's widths are single precision; the header has the same figure in full.
        widths[(widths == 0) | np.isclose(widths, step, rtol=2e-7, atol=0)] = step
    elif bands == 1:
        labels, offsets, widths = np.ones(1), np.zeros((1, 1)), np.full((1, 1), step)
    else:
        raise ValueError(
            f"{path} has {bands} IFs but no AIPS FQ table to give their frequencies; "
            "it may be truncated"
        )
    if offsets.size > MAX_IFS or offsets.size * len(pixels) > MAX_CHANNELS:
        raise ValueError(
            f"{path} claims {offsets.size} windows of {len(pixels)} channels; the limits are "
            f"{MAX_IFS} windows and {MAX_CHANNELS} channels in all"
        )
    windows = {
        key: checked_window(
            path,
            key,
            reference + offset + pixels * width,
            np.full(len(pixels), width),
            correlations,
        )
        for key, (offset, width) in enumerate(zip(offsets.flat, widths.flat, strict=True))
    }
    return {int(label): row * bands for row, label in enumerate(labels)}, windows


def _direction(header: Hdu, ra: float, dec: float, equinox: float | None = None) -> Direction:
    if abs(dec) > 90 + 1e-9 or abs(ra) > 720:
        raise ValueError(
            f"{header.path}: the phase centre RA {ra:g}, Dec {dec:g} is not on the sky"
        )
    return Direction(math.radians(ra), math.radians(min(90, max(-90, dec))), header.frame(equinox))


def _header_field(header: Hdu, groups: Groups) -> Field:
    ra, dec = (
        header.number(f"CRVAL{groups.axes[name]}" if name in groups.axes else f"OBS{name}")
        for name in ("RA", "DEC")
    )
    return Field(0, header.text("OBJECT"), _direction(header, ra, dec))


def _listed_fields(header: Hdu, groups: Groups, table: Table) -> dict[int, Field]:
    column = partial(_column, header.path, table, "AIPS SU")
    numbers, ra, dec = (column(name)[:, 0] for name in ("ID. NO.", "RAEPO", "DECEPO"))
    if len(numbers) > MAX_SOURCES:
        raise ValueError(f"{header.path} lists {len(numbers)} sources; the limit is {MAX_SOURCES}")
    equinoxes = column("EPOCH")[:, 0] if "EPOCH" in table else np.zeros(len(numbers))
    names = table.get("SOURCE", np.zeros(len(numbers), "S1"))
    bands = groups.length("IF")
    has_offsets = "FREQOFF" in table and table["FREQOFF"][0].size == bands
    offsets = column("FREQOFF", bands) if has_offsets else np.zeros((len(numbers), 0))
    return {
        int(number): Field(
            int(number),
            decode(names[row].tobytes()).partition("\0")[0].strip(),
            _direction(header, float(ra[row]), float(dec[row]), float(equinoxes[row]) or None),
            frequency_offsets={band: hz for band, hz in enumerate(offsets[row].tolist()) if hz},
        )
        for row, number in enumerate(numbers)
    }
