"""What a UVFITS file's header and AIPS tables say of its fields, windows, times and flags."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from wsrs._files.dataset import DAY, SPEED_OF_LIGHT, STOKES_NAMES, Field, Window, checked_window
from wsrs._files.doppler import TOPOCENTRIC, spectral_frame
from wsrs._files.fits.hdus import Hdu, decode
from wsrs._files.sky import Direction
from wsrs._files.uvfits.flags import FlagRules
from wsrs._files.uvfits.groups import MAX_IFS, Groups

MAX_CHANNELS = 1 << 22  # in all windows together
MAX_SOURCES = 100_000

#: AIPS defines the first three, and casacore the rest.
_VELREFS = dict(enumerate(["LSR", "HEL", "OBS", "LSRD", "GEO", "REST", "GALACTO"], start=1))
_CALIBRATIONS = ("SN", "CL", "BP", "BL", "PD")

Table = dict[str, np.ndarray]


def read_scan_starts(index: Table) -> np.ndarray:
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
def read_windows(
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
    frame = _spectral_frame(header, groups)
    windows = {
        key: checked_window(
            path,
            key,
            reference + offset + pixels * width,
            np.full(len(pixels), width),
            correlations,
            frame,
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


def _spectral_frame(header: Hdu, groups: Groups) -> str:
    """Frequencies are topocentric, unless the header says otherwise."""
    number = groups.axes["FREQ"]
    if named := header.text("SPECSYS") or header.text(f"CTYPE{number}")[4:].strip("-"):
        return spectral_frame(named)
    code = int(_optional(header, "VELREF"))
    rest, pixel = _rest_frequency(header), _optional(header, "ALTRPIX")
    if rest and pixel:
        # VELREF is the frame of a velocity. It is the axis's only if the two agree.
        reference, pixels, step = _axis(header, groups, "FREQ")
        speed = _optional(header, "ALTRVAL") / SPEED_OF_LIGHT
        implied = rest * (1 - speed if code > 256 else 1 / max(1 + speed, 1e-9))
        if not math.isclose(reference + (pixels[0] + pixel - 1) * step, implied, rel_tol=1e-6):
            return TOPOCENTRIC
    return spectral_frame(_VELREFS.get(code % 256, "OBS"))


def _optional(header: Hdu, key: str) -> float:
    """Zero if it is missing or senseless."""
    value = header.values.get(key)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else 0.0


def _rest_frequency(header: Hdu) -> float:
    return max(0.0, _optional(header, "RESTFRQ") or _optional(header, "RESTFREQ"))


def read_fields(
    header: Hdu, groups: Groups, table: Table | None, windows: Collection[int]
) -> dict[int, Field]:
    if "DEC" in groups.axes and _optional(header, key := f"CROTA{groups.axes['DEC']}"):
        raise header.damaged(key, "0; turn the uv plane back, for example with AIPS's UVSRT")
    rest = dict.fromkeys(windows, hz) if (hz := _rest_frequency(header)) else {}
    # A file of the multi-source kind with one source may leave SOURCE out of its rows.
    is_multi = header.text("OBJECT") == "MULTI" and len((table or {}).get("ID. NO.", ())) == 1
    if table is not None and ("SOURCE" in groups.parameters or is_multi):
        return _listed_fields(header, groups, table, windows, rest)
    ra, dec = (
        header.number(f"CRVAL{groups.axes[name]}" if name in groups.axes else f"OBS{name}")
        for name in ("RA", "DEC")
    )
    return {0: Field(0, header.text("OBJECT"), _direction(header, ra, dec), rest_frequencies=rest)}


def _listed_fields(
    header: Hdu, groups: Groups, table: Table, windows: Collection[int], rest: dict[int, float]
) -> dict[int, Field]:
    column = partial(_column, header.path, table, "AIPS SU")
    numbers, ra, dec = (column(name)[:, 0] for name in ("ID. NO.", "RAEPO", "DECEPO"))
    if len(numbers) > MAX_SOURCES:
        raise ValueError(f"{header.path} lists {len(numbers)} sources; the limit is {MAX_SOURCES}")
    equinoxes = column("EPOCH")[:, 0] if "EPOCH" in table else np.zeros(len(numbers))
    names = table.get("SOURCE", np.zeros(len(numbers), "S1"))
    bands = groups.length("IF")
    offsets, lines = (
        column(name, bands)
        if name in table and table[name][0].size == bands
        else np.broadcast_to(0.0, (len(numbers), bands))
        for name in ("FREQOFF", "RESTFREQ")
    )

    def by_window(values: np.ndarray) -> dict[int, float]:
        keys = windows if values.any() else ()
        return {key: float(values[key % bands]) for key in keys if values[key % bands]}

    return {
        int(number): Field(
            int(number),
            decode(names[row].tobytes()).partition("\0")[0].strip(),
            _direction(header, float(ra[row]), float(dec[row]), float(equinoxes[row]) or None),
            frequency_offsets=by_window(offsets[row]),
            rest_frequencies=by_window(lines[row].clip(0)) or rest,
        )
        for row, number in enumerate(numbers)
    }


def header_date(header: Hdu, key: str) -> datetime | None:
    text = header.text(key)
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    try:
        return datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return None


def array_centre(antennas: Hdu | None) -> np.ndarray:
    return np.array([_optional(antennas, f"ARRAY{axis}") for axis in "XYZ"] if antennas else [])


def ahead_of_utc(antennas: Hdu | None) -> float:
    """The seconds by which the rows' times lead UTC."""
    if antennas is None or (antennas.text("TIMSYS") or antennas.text("TIMESYS")) != "IAT":
        return 0.0
    seconds = _optional(antennas, "DATUTC") or _optional(antennas, "IATUTC")
    return seconds if 0 < seconds < 100 else 0.0


def read_flag_rules(path: Path, table: Table, midnight: float) -> FlagRules:
    """The table's times count from `midnight`, which is in seconds from MJD 0."""

    def whole(name: str, width: int = 1) -> np.ndarray:
        if name not in table and width == 1:
            return np.zeros((len(days), 1), np.int64)
        return _column(path, table, "AIPS FG", name, width).clip(-1, 2**31).astype(np.int64)

    days = _column(path, table, "AIPS FG", "TIME RANGE", 2)
    times = np.where(days.any(axis=1, keepdims=True), midnight + days * DAY, [-np.inf, np.inf])
    stored = table.get("PFLAGS", np.empty((len(days), 0))).reshape(len(days), -1)
    if stored.dtype == np.uint8 and stored.shape[1] == 1:
        correlations = np.unpackbits(stored, axis=1).astype(bool)
    elif stored.dtype.kind in "iu" and stored.shape[1] == 4:  # logical values, and not bits
        correlations = (stored != 0) & (stored != ord("F"))
    else:
        raise ValueError(f"{path}: PFLAGS in the AIPS FG table is not four bits; it is damaged")
    sources, subarrays, setups = (whole(name)[:, 0] for name in ("SOURCE", "SUBARRAY", "FREQ ID"))
    antennas, bands, channels = (whole(name, 2) for name in ("ANTS", "IFS", "CHANS"))
    return FlagRules(sources, subarrays, setups, antennas, times, bands, channels, correlations)


def cautions(header: Hdu, extensions: Mapping[str, Hdu]) -> Iterator[str]:
    """What bears on the data's meaning, and is not applied."""
    if names := [name for name in _CALIBRATIONS if f"AIPS {name}" in extensions]:
        yield (
            f"the calibration tables ({', '.join(names)}) are not applied; unless the data have "
            "had them already, apply them with AIPS's SPLIT"
        )
    if "AIPS PO" in extensions:
        yield "the positions of moving sources in the PO table are not used"
    if header.text("BUNIT").upper() not in ("", "JY", "UNCALIB"):
        yield f"the values are in {header.text('BUNIT')}, and are taken as Jy"
