"""Frequencies, velocities and lists of channels, as users write them."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.doppler import TOPOCENTRIC, radio_velocity, spectral_frame
from wsrs._flags import OptionError
from wsrs._settings.units import parse_numbers

#: In place of a frame's name: whichever the data have.
OWN_FRAME = "data"
_FRAMES = {"LSRK", "LSRD", "BARYCENT", "GEOCENTR", TOPOCENTRIC}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_SPEEDS = {"m/s": 1.0, "km/s": 1e3}
_HYDROGEN_LINE = 1420405751.768
_UNIT = re.compile(r"(?i)hz|m */ *s")
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)([a-z/]*)")


class Spectral(NamedTuple):
    """In Hz, or in m/s by the radio convention."""

    value: float
    is_velocity: bool

    def hertz(self, rest: float) -> float:
        return rest * (1 - self.value / SPEED_OF_LIGHT) if self.is_velocity else self.value

    def width(self, rest: float) -> float:
        """In Hz, of a difference."""
        return self.value * (rest / SPEED_OF_LIGHT if self.is_velocity else 1)


class ChannelList(NamedTuple):
    """It has runs of numbers, or else ranges, whose ends may be infinite."""

    runs: tuple[slice, ...] = ()
    ranges: tuple[tuple[Spectral, Spectral], ...] = ()


def _read(given: Any, bare_unit: str = "") -> tuple[Spectral, str]:
    """With its unit. The value is NaN unless it is a possible frequency or velocity."""
    match = _NUMBER_AND_UNIT.fullmatch("".join(str(given).lower().split()))
    number, unit = (float(match[1]), match[2] or bare_unit) if match else (math.nan, "")
    value = number * (_HERTZ | _SPEEDS).get(unit, math.nan)
    is_possible = abs(value) < SPEED_OF_LIGHT if unit in _SPEEDS else 1e-3 <= value <= 1e18
    return Spectral(value if is_possible else math.nan, unit in _SPEEDS), unit


def parse_rest_frequency(option: str, given: Any) -> float:
    if str(given).upper() == "HI":
        return _HYDROGEN_LINE
    (value, is_velocity), _ = _read(given)
    if is_velocity or math.isnan(value):
        remedy = "give its unit, as in 115.2712018GHz, or HI for hydrogen's line"
        raise OptionError(option, f"{given} is not a frequency; {remedy}")
    return value


def parse_width(option: str, given: Any) -> Spectral:
    if not (width := _read(given)[0]).value >= 1e-3:
        raise OptionError(option, f"{given} is not a width; give one as in 10km/s or 50kHz")
    return width


def parse_frame(option: str, given: Any) -> str:
    """FITS's name, or `OWN_FRAME`."""
    if str(given).lower() == OWN_FRAME:
        return OWN_FRAME
    if (frame := spectral_frame(str(given))) not in _FRAMES:
        remedy = f"use LSRK, BARY, LSRD, GEO, TOPO or {OWN_FRAME}"
        raise OptionError(option, f"{given} is no frame that wsrs can convert to; {remedy}")
    return frame


def parse_channels(option: str, given: Any) -> ChannelList:
    """As `parse_numbers`; or from text such as "1.41GHz:1.42GHz,2150km/s:", or from a pair of
    quantities, or a list of those. None is an open end.
    """
    if _is_list(given):
        given = list(given)
        if any(_is_list(each) or _UNIT.search(str(each)) or type(each) is str for each in given):
            given = _as_text(given)
    if not _UNIT.search(str(given)):
        return ChannelList(runs=parse_numbers(option, given))
    return ChannelList(ranges=tuple(_read_range(option, item) for item in str(given).split(",")))


def _is_list(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str)


def _as_text(items: Iterable[Any]) -> str:
    texts = [_as_text(i) if _is_list(i) else "" if i is None else str(i) for i in items]
    is_pair = len(texts) == 2 and ":" not in (both := "".join(texts)) and _UNIT.search(both)
    return (":" if is_pair else ",").join(texts)


def _read_range(option: str, text: str) -> tuple[Spectral, Spectral]:
    first, colon, second = (part.strip() for part in text.partition(":"))
    end, unit = _read(second or first)
    start = _read(first, unit)[0] if first else end._replace(value=-math.inf)
    end = end if second else end._replace(value=math.inf)
    if not (colon and start.is_velocity == end.is_velocity and abs(end.value - start.value) > 0):
        remedy = "give channel numbers alone, or ranges as in 1800km/s:2200km/s or 1.41GHz:1.42GHz"
        raise OptionError(option, f"{text.strip()} is no range; {remedy}")
    return start, end


def format_velocity(hertz: float, rest: float) -> str:
    """In km/s, without the unit."""
    return f"{radio_velocity(hertz, rest):.2f}"
