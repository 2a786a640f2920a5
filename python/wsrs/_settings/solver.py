"""The options of a reconstruction from files that do not depend on its method."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from wsrs._files.sky import Beam
from wsrs._flags import OptionError, flag
from wsrs._operator.scalars import real_number
from wsrs._settings.imaging import ANGLE, Settings, imaging_settings
from wsrs._settings.methods import CleanSettings, EntropySettings
from wsrs._settings.option import (
    SWITCH,
    Value,
    given_among,
    one_of,
    option,
    options_of,
    read_settings,
    text,
)
from wsrs._settings.units import parse_angle

METHODS: dict[str, type[CleanSettings | EntropySettings]]
METHODS = {"clean": CleanSettings, "maxent": EntropySettings}
#: Of a size chosen from the data. It is half of a dirty image's, as there are many transforms.
_LARGEST_SIZE = 2048


def _read_beam(name: str, beam: Any) -> Beam:
    parts: list[Any] = list(beam) if isinstance(beam, list | tuple) else [beam]
    if len(parts) not in (1, 3):
        raise OptionError(name, f"takes a width, or MAJOR MINOR ANGLE, not {len(parts)} values")
    major, minor, angle = parts if len(parts) == 3 else (parts[0], parts[0], "0")
    widths = parse_angle(name, major), parse_angle(name, minor)
    if widths[0] < widths[1]:
        raise OptionError(name, f"{major} {minor} has its widths swapped; give the larger first")
    with suppress(ValueError):
        given = angle.to_value("deg") if hasattr(angle, "to_value") else angle
        if abs(degrees := float(str(given).removesuffix("deg"))) <= 720:
            return Beam(*widths, math.radians(degrees))
    raise OptionError(name, f"ends with {angle}; give the position angle in degrees, as in 30")


def _read_border(name: str, given: Any) -> float:
    if not 0 <= (percent := real_number(flag[name], given)) < 50:
        raise OptionError(name, f"{percent:g} leaves no pixel; give 0 to under 50 (%)")
    return percent


def _read_files(name: str, given: Any) -> list[Any]:
    # As a list, since a generator can be read only once.
    if files := [given] if isinstance(given, str | os.PathLike) else list(given):
        return files
    raise OptionError(name, "names no files; give a model's FITS files, or leave it out")


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    name: str = option(
        "clean", one_of(*METHODS), "CLEAN or maximum entropy", keyword="method", section="method"
    )
    #: A file or an array.
    mask: Any = option(None, text("FITS"), "an image that is non-zero where flux may lie")
    border: float | None = option(
        None, Value(_read_border, "PERCENT", float), "put no flux this close to any edge"
    )
    horizon_margin: float | None = option(None, ANGLE, "put no flux this close to the horizon")
    initial_model: list[Any] | None = option(
        None, Value(_read_files, "FITS", nargs="+"), "go on from an earlier run's model"
    )
    beam: Beam | None = option(
        None,
        Value(_read_beam, "ANGLE", nargs="+"),
        "restore with this width, or MAJOR MINOR ANGLE as in 8asec 5asec 30 (default: fitted)",
    )
    circular_beam: bool = option(False, SWITCH, "make the fitted beam round, of the same area")

    method: CleanSettings | EntropySettings

    def __post_init__(self) -> None:
        if self.beam is not None and self.circular_beam:
            problem = f"sets the beam and {flag.circular_beam} fits one"
            raise OptionError("beam", f"{problem}; give only one")
        if self.initial_model is not None and self.name != "clean":
            raise OptionError("initial_model", f"is for {flag.method} clean only; leave it out")


def solver_settings(keywords: Mapping[str, Any]) -> tuple[Settings, SolverSettings]:
    joins_bands = bool(keywords.get("join_channels"))
    # A spectral index has already taken each band's fluxes to its centre.
    weighs = bool(keywords.get("smooth_spectrum") and not keywords.get("spectral_index"))
    settings = imaging_settings(
        keywords, joins_bands=joins_bands, weighs_frequencies=weighs, largest_size=_LARGEST_SIZE
    )
    name = one_of(*METHODS).read("method", keywords.get("method", "clean"))
    for other, kind in METHODS.items():
        for each in given_among(kind, keywords):
            if each not in options_of(METHODS[name]):
                remedy = f"leave it out, or use {flag.method} {other}"
                raise OptionError(each.keyword, f"has no effect on {flag.method} {name}; {remedy}")
    threads = settings.rules.minor_cycle_threads or settings.threads
    plain = {"rules": settings.rules, "threads": threads} if name == "clean" else {}
    method = read_settings(METHODS[name], keywords, **plain)
    method.check_suits(settings)
    if method.spectrum and keywords.get("model_column") is None:
        problem = f"has no effect alone; add {flag.model_column}, as in MODEL_DATA"
        raise OptionError("smooth_spectrum", problem)
    return settings, read_settings(SolverSettings, keywords, method=method)
