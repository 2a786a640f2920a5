"""Angles, lengths, times and lists as users write them, and as they are shown to users."""

import math
import operator
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from wsrs._files.dataset import DAY, date_from_mjd, mjd_seconds
from wsrs._flags import OptionError, flag
from wsrs._operator.scalars import real_number

_ARCSECOND = math.radians(1 / 3600)
_SHOWN_UNITS = {
    "deg": 3600 * _ARCSECOND,
    "amin": 60 * _ARCSECOND,
    "asec": _ARCSECOND,
    "mas": 1e-3 * _ARCSECOND,
    "uas": 1e-6 * _ARCSECOND,
}
_ANGLE_UNITS = _SHOWN_UNITS | {"rad": 1.0}
#: Other names for them, most of which are WSClean's.
_ANGLE_NAMES = {"arcmin": "amin", "arcsec": "asec", "masec": "mas", "radians": "rad"}
_ANGLE_NAMES |= {"degree": "deg", "degrees": "deg"}
_WAVELENGTH_UNITS = {"": 1.0, "lambda": 1.0, "klambda": 1e3, "Mlambda": 1e6, "Glambda": 1e9}
_METRE_UNITS = {"m": 1.0, "km": 1e3}
_TIME_UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
_FLUX_UNITS = {"": 1.0, "Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6, "µJy": 1e-6, "μJy": 1e-6}
_BYTE_UNITS = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3, "B": 1.0}
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:inf|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))\s*(\w*)\s*")


def _split(value: object) -> tuple[float, str | None]:
    match = _NUMBER_AND_UNIT.fullmatch(str(value))
    return (float(match[1]), match[2]) if match else (math.nan, None)


def read_angle(text: object, bare_unit: str = "") -> float:
    """Radians, or NaN if the text is no angle."""
    number, unit = _split(text)
    unit = unit or bare_unit
    return number * _ANGLE_UNITS.get(_ANGLE_NAMES.get(unit, unit), math.nan)


def parse_angle(option: str, value: Any) -> float:
    """Radians, from text such as "1.5amin" or an astropy quantity. It must be positive."""
    if hasattr(value, "to_value"):
        radians = float(value.to_value("rad"))
    elif math.isnan(radians := read_angle(value)):
        number, unit = _split(value)
        problem, shown = ("has no unit", number) if unit == "" else ("is not an angle", 1.5)
        remedy = f"use uas, mas, asec, amin or deg, as in {shown:g}asec"
        raise OptionError(option, f"{value} {problem}; {remedy}")
    if not 1e-18 < radians <= math.pi:
        raise OptionError(option, f"{value} is impossible; give an angle above 0 and up to 180deg")
    return radians


def _in_shown_unit(radians: float) -> tuple[float, str]:
    unit = next((u for u, size in _SHOWN_UNITS.items() if radians >= size * (1 - 1e-9)), "uas")
    return radians / _SHOWN_UNITS[unit], unit


def format_angle(radians: float) -> str:
    """Text that `parse_angle` reads."""
    number, unit = _in_shown_unit(radians)
    return f"{number:.4g}{unit}"


def round_angle_down(radians: float) -> float:
    """To two digits in the unit that it is shown in, so that a user can type it exactly."""
    number, unit = _in_shown_unit(radians)
    step = 10.0 ** (math.floor(math.log10(number)) - 1)
    return float(f"{math.floor(number / step + 1e-9) * step:.2g}") * _SHOWN_UNITS[unit]


def parse_position(option: str, value: Any) -> tuple[float, float]:
    """(RA, Dec) in radians. Bare numbers are degrees; an RA with colons is in hours."""
    from astropy.coordinates import Angle

    try:
        ra, dec = value
        ra = Angle(_spelled_out(ra), "hourangle" if ":" in str(ra) else "deg").to_value("deg")
        dec = Angle(_spelled_out(dec), "deg").to_value("deg")
        if not (abs(ra) <= 360 and abs(dec) <= 90):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        given = " ".join(map(str, value)) if isinstance(value, list | tuple) else value
        raise OptionError(
            option,
            f"{given} is not a position; give RA and Dec as in "
            "01h20m27s -15d20m35s, 01:20:27 -15:20:35 or 20.113 -15.343 (degrees)",
        ) from None
    return math.radians(ra), math.radians(dec)


def _spelled_out(angle: Any) -> Any:
    """CASA and WSClean write declinations as -15.20.35.0."""
    dotted = isinstance(angle, str) and angle.count(".") >= 2
    return angle.replace(".", ":", 2) if dotted else angle


class Length(NamedTuple):
    """A baseline length, in metres or in wavelengths."""

    value: float
    in_metres: bool


def parse_length(option: str, value: object) -> Length:
    number, unit = _split(value)
    if number >= 0 and unit in _WAVELENGTH_UNITS:
        return Length(number * _WAVELENGTH_UNITS[unit], False)
    if number >= 0 and unit in _METRE_UNITS:
        return Length(number * _METRE_UNITS[unit], True)
    raise OptionError(
        option,
        f"{value} is not a length; give wavelengths (200, 5klambda, inf) or metres (30m, 2km)",
    )


def parse_flux(option: str, value: Any) -> float:
    """Jy, from a number, text such as "0.5mJy", or an astropy quantity."""
    if hasattr(value, "to_value"):
        return float(value.to_value("Jy"))
    if not isinstance(value, str):
        return real_number(flag[option], value)
    number, unit = _split(value)
    if unit not in _FLUX_UNITS:
        raise OptionError(option, f"{value} is not a flux; use Jy, mJy or uJy, as in 0.5mJy")
    return number * _FLUX_UNITS[unit]


class Moment(NamedTuple):
    """Seconds from MJD 0, or from the start of the data."""

    seconds: float
    is_offset: bool


def parse_moment(option: str, value: Any) -> Moment:
    """From a date and time, in UTC unless it has a zone, or from an offset such as "30min"."""
    number, unit = _split(value)
    if (number >= 0 and unit in _TIME_UNITS) or (unit == "" and number in (0, math.inf)):
        return Moment(number * _TIME_UNITS.get(unit or "", 1), True)
    try:
        if unit is not None:  # Python would take 20230225 for a date
            raise ValueError
        date = datetime.fromisoformat(str(value.utc.isot if hasattr(value, "utc") else value))
        if date.tzinfo is not None:
            date = date.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        raise OptionError(
            option,
            f"{value} is not a time; give UTC, as in 2023-02-25T03:30:00, "
            "or the time since the data begin, as in 0, 90s, 30min, 1.5h or inf",
        ) from None
    return Moment(mjd_seconds(date), False)


def format_time(seconds: float) -> str:
    """Text that `parse_moment` reads, to a hundredth of a second."""
    date = date_from_mjd((seconds + 0.005) / DAY)
    if date is None:
        return "an impossible time"
    return date.isoformat(" ", "milliseconds")[:-1].removesuffix(".00")


def format_numbers(numbers: Iterable[int]) -> str:
    """Text that `parse_numbers` reads."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{r[0]}:{r[-1] + 1}" if len(r) > 8 else ",".join(map(str, r)) for r in runs)


def format_runs(runs: Iterable[slice]) -> str:
    """Likewise, from what that gives."""
    return ",".join(str(r.start) + f":{r.stop or ''}" * (r.stop != r.start + 1) for r in runs)


def format_few(items: Iterable[object], most: int = 1) -> str:
    """The first of them, and how many more there are."""
    names = list(map(str, items))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def is_among(numbers: np.ndarray, runs: Iterable[slice]) -> np.ndarray:
    """Which `numbers` lie in any of the runs that `parse_numbers` gives."""
    inside = [(numbers >= run.start) & (numbers < (run.stop or math.inf)) for run in runs]
    return np.asarray(np.any(inside, axis=0))


def parse_numbers(option: str, value: str | int | Iterable[int]) -> tuple[slice, ...]:
    """Runs of numbers from text such as "0,4:8,12:", where an end is left out, as in Python."""
    runs = []
    try:
        if isinstance(value, str):
            for item in value.split(","):
                first, colon, stop = (part.strip() for part in item.partition(":"))
                if colon:
                    runs.append(slice(int(first or 0), int(stop) if stop else None))
                else:
                    runs.append(slice(int(first), int(first) + 1))
        else:
            numbers = map(operator.index, value if isinstance(value, Iterable) else [value])
            runs = [slice(number, number + 1) for number in numbers]
    except (ValueError, TypeError):
        runs = []
    if not runs or any(r.start < 0 or (r.stop is not None and r.stop <= r.start) for r in runs):
        raise OptionError(
            option,
            f"{value} selects nothing; give numbers or ranges counted from 0, "
            "as in 3 or 0,2 or 4:8 (which is 4 to 7)",
        )
    return tuple(runs)


def format_frequency(hertz: float) -> str:
    size, unit = next(
        ((s, u) for s, u in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz")) if hertz >= s), (1, "Hz")
    )
    return f"{hertz / size:.7g} {unit}"


def parse_bytes(option: str, value: object) -> float:
    """From a number of bytes, or from text such as "8GB", "8G" or "7.5GiB"."""
    number, unit = _split(value)
    match = re.fullmatch(r"([KMGT])(I?)B?|B", (unit or "").upper())
    if match:
        number *= (1024 if match[2] else 1000) ** " KMGT".index(match[1] or " ")
    elif unit != "" or isinstance(value, str):
        problem = "has no unit" if unit == "" else "is not a size"
        raise OptionError(option, f"{value} {problem}; use MB, GB, TB or GiB, as in 8GB")
    if not 0 < number < math.inf:
        raise OptionError(option, f"{value} is impossible; give a size above 0, as in 8GB")
    return number


def format_bytes(size: float, rounding: Callable[[float], int] = round) -> str:
    """Three digits, which `parse_bytes` reads."""
    unit = next((unit for unit, scale in _BYTE_UNITS.items() if size >= scale), "B")
    number = size / _BYTE_UNITS[unit]
    steps = 100 if number < 10 else 10 if number < 100 else 1
    return f"{rounding(number * steps) / steps:.10g}{unit}"
