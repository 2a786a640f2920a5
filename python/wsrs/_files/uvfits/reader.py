"""Reads UVFITS. Each IF of each frequency set-up is a window."""

import io
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache, partial
from pathlib import Path

import numpy as np

from wsrs._files.dataset import (
    DAY,
    MJD_ZERO,
    Chunk,
    Dataset,
    Piece,
    date_from_mjd,
    group_rows,
    is_summed,
    mjd_seconds,
    rows_among,
    site_of,
    smallest_diameter,
)
from wsrs._files.fits.hdus import Hdu, hdus, is_gzipped, open_bytes
from wsrs._files.uvfits import tables as uvfits_tables
from wsrs._files.uvfits.flags import FlagRules, RowLabels
from wsrs._files.uvfits.groups import Groups, describe_groups, with_uvw_unit

#: The stored bytes that are read at once, for each sample that a chunk may have.
_SPAN_BYTES_PER_SAMPLE = 12


@dataclass(frozen=True, eq=False)
class Uvfits(Dataset):
    groups: Groups
    #: The key of the first window of each frequency set-up, by its FREQSEL.
    setups: Mapping[int, int]
    #: The first row of each scan, in order, from the index table.
    scan_starts: np.ndarray
    flag_rules: FlagRules | None
    #: In seconds: the midnight that begins the file's first day.
    midnight: float

    def chunk_rows(self, samples: int) -> int:
        groups = self.groups
        row_bytes = groups.values_per_group * groups.dtype.itemsize
        return min(samples // groups.length("FREQ"), samples * _SPAN_BYTES_PER_SAMPLE // row_bytes)

    @property
    def is_seekable(self) -> bool:
        return not is_gzipped(self.path)

    def chunks(self, rows: range | None = None, *, samples: int = 1 << 22) -> Iterator[Chunk]:
        groups, length = self.groups, self.chunk_rows(samples)
        # Plain reads, not a memory map: they work through gzip, and leave no pages resident.
        with open_bytes(self.path) as stream:
            for span in self.spans(rows, length):
                raw = groups.read(stream, span)
                read_rows = partial(rows_among, cache(partial(self._rows, raw)), span)
                sources = self._labels(raw, "SOURCE", self.fields, "AIPS SU")
                setups = self._labels(raw, "FREQSEL", self.setups, "AIPS FQ")
                for source, setup, chosen in group_rows(sources, setups):
                    for band in range(groups.length("IF")):
                        yield Chunk(
                            field=source,
                            window=self.setups[setup] + band,
                            row_numbers=span.start + chosen,
                            read_rows=read_rows,
                            read_pieces=partial(self._pieces, raw, span.start, source, setup, band),
                            read_times=partial(self._times, raw, span.start),
                            read_scans=self._scans,
                        )

    def _rows(self, raw: np.ndarray) -> list[np.ndarray]:
        antennas = np.column_stack(self.groups.antennas(raw))
        return [self.groups.uvw(raw), antennas, np.zeros(len(raw), bool)]

    def _pieces(
        self,
        raw: np.ndarray,
        first: int,
        source: int,
        setup: int,
        band: int,
        numbers: np.ndarray,
        column: str | None,
        channels: slice,
        minus: str | None,
    ) -> Iterator[Piece]:
        assert minus is None, "there is only one column"
        groups, rules, rows = self.groups, self.flag_rules, numbers - first
        pieces = groups.pieces(raw, rows, band, column is not None, channels)
        own = source if "SOURCE" in groups.parameters else None
        if rules is None or not (chosen := rules.concerning(own, setup, band)).size:
            yield from pieces
            return
        labels = self._file_times(raw), *groups.antennas(raw), groups.subarrays(raw)
        shape = groups.length("FREQ"), groups.length("STOKES")
        for piece in pieces:
            flags = rules.flags(chosen, RowLabels(*(x[rows[piece.rows]] for x in labels)), shape)
            yield piece._replace(flags=flags[:, channels])

    def _times(self, raw: np.ndarray, first: int, numbers: np.ndarray) -> np.ndarray:
        return self._file_times(raw)[numbers - first] - self.time_lead

    @np.errstate(all="ignore")
    def _file_times(self, raw: np.ndarray) -> np.ndarray:
        days = self.groups.parameter(raw, "DATE") if self.has_times else np.zeros(len(raw))
        # Some writers count from the midnight that begins DATE-OBS, and not from Julian day 0.
        return np.where(days > MJD_ZERO, days - MJD_ZERO, days + self.midnight / DAY) * DAY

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
        groups = with_uvw_unit(groups, header, stream)
        start = _start(header, groups, stream)
        extensions, tables = _read_tables(found, stream)
    setups, windows = uvfits_tables.read_windows(header, groups, tables.get("AIPS FQ"))
    fields = uvfits_tables.read_fields(header, groups, tables.get("AIPS SU"), windows)
    diameters = tables.get("AIPS AN", {}).get("DIAMETER", np.empty(0))
    scan_starts = uvfits_tables.read_scan_starts(tables.get("AIPS NX", {}))
    antennas, rules = extensions.get("AIPS AN"), None
    lead = uvfits_tables.ahead_of_utc(antennas)
    if any(map(len, tables.get("AIPS FG", {}).values())):
        day = uvfits_tables.header_date(antennas, "RDATE") if antennas else None
        day = day or uvfits_tables.header_date(header, "DATE-OBS") or start
        rules = uvfits_tables.read_flag_rules(path, tables["AIPS FG"], _midnight(day))
    dataset = Uvfits(
        path=path.absolute(),
        format="UVFITS",
        telescope=header.text("TELESCOP") or header.text("INSTRUME"),
        start=start - timedelta(seconds=lead) if start and start.year > 1 else start,
        dish_diameter=smallest_diameter(diameters) if diameters.dtype.kind == "f" else None,
        rows=groups.count,
        columns=("DATA",),
        has_times="DATE" in groups.parameters,
        has_scans=bool(scan_starts.size),
        fields=fields,
        windows=windows,
        contents={},
        site=site_of(uvfits_tables.array_centre(antennas)),
        sums_hands=is_summed(path, header.text("POLCONV")),
        cautions=tuple(uvfits_tables.cautions(header, extensions)),
        groups=groups,
        setups=setups,
        scan_starts=scan_starts,
        flag_rules=rules,
        midnight=_midnight(start),
        time_lead=lead,
    )
    contents: Counter[tuple[int, int]] = Counter()
    if len(fields) == len(setups) == 1:
        contents.update({(field, window): groups.count for field in fields for window in windows})
    else:
        for chunk in dataset.chunks():
            contents[chunk.field, chunk.window] += len(chunk.uvw)
    return replace(dataset, contents=dict(contents))


def _read_tables(
    found: Iterator[Hdu], stream: io.BufferedIOBase
) -> tuple[dict[str, Hdu], dict[str, uvfits_tables.Table]]:
    """By name: the first of each kind, but the highest version of the flags, as in AIPS."""
    extensions: dict[str, Hdu] = {}
    tables = {}
    for hdu in found:
        name = hdu.text("EXTNAME")
        if (earlier := extensions.get(name)) is not None and (
            name != "AIPS FG" or hdu.number("EXTVER", 1) < earlier.number("EXTVER", 1)
        ):
            continue
        extensions[name] = hdu
        if name in ("AIPS AN", "AIPS FG", "AIPS FQ", "AIPS NX", "AIPS SU"):
            tables[name] = hdu.read_table(stream)
    return extensions, tables


def _start(header: Hdu, groups: Groups, stream: io.BufferedIOBase) -> datetime | None:
    if "DATE" in groups.parameters:
        julian = groups.parameter(groups.read(stream, range(1)), "DATE")[0]
        if julian > MJD_ZERO:
            return date_from_mjd(julian - MJD_ZERO)
    return uvfits_tables.header_date(header, "DATE-OBS")


def _midnight(date: datetime | None) -> float:
    return mjd_seconds(date) // DAY * DAY if date else 0.0
