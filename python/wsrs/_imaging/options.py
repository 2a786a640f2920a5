"""The user's choices, checked and converted once, before any file is read."""

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsrs._imaging.quantities import (
    Length,
    parse_angle,
    parse_bytes,
    parse_length,
    parse_numbers,
    parse_position,
)
from wsrs._imaging.stokes import parse_pols

WEIGHTINGS = ("natural", "uniform", "briggs")
DEFAULT_EPSILON = 1e-5
MAX_SIDE = 1 << 20
MAX_PLANES = 1 << 20


@dataclass(frozen=True)
class Options:
    """Made by `parse_options`. Angles are in radians, and None leaves the choice to the data."""

    size: tuple[int, int] | None
    scale: float | None
    center: tuple[float, float] | None
    epsilon: float
    threads: int | None
    pols: tuple[str, ...]
    column: str | None
    field: int | str | None
    spw: tuple[slice, ...] | None
    channels: tuple[slice, ...] | None
    uv_range: tuple[Length, Length] | None
    weight: str
    robust: float
    taper: float | None
    channels_out: int
    spectral_index: float
    #: Bytes.
    memory: float | None = None
    #: The most pixels a side that are chosen unasked.
    largest_size: int = 4096

    @property
    def dtype(self) -> np.dtype:
        return dtype_for(self.epsilon)


def dtype_for(epsilon: float) -> np.dtype:
    """The visibilities' type: single precision wherever a plan accepts it."""
    return np.dtype(np.complex64 if epsilon >= 1e-6 else np.complex128)


def parse_options(
    *,
    size: int | Sequence[int] | None = None,
    scale: Any = None,
    center: Any = None,
    epsilon: float = DEFAULT_EPSILON,
    threads: int | None = None,
    pol: str | Iterable[str] = "I",
    column: str | None = None,
    field: int | str | None = None,
    spw: str | int | Iterable[int] | None = None,
    channels: str | int | Iterable[int] | None = None,
    uv_range: Sequence[Any] | None = None,
    weight: str = "natural",
    robust: float | None = None,
    taper: Any = None,
    channels_out: int = 1,
    spectral_index: float = 0.0,
    memory: str | float | None = None,
) -> Options:
    if weight not in WEIGHTINGS:
        raise ValueError(f"--weight {weight} is unknown; use {', '.join(WEIGHTINGS)}")
    if robust is not None and weight != "briggs":
        raise ValueError(
            f"--robust {robust} has no effect on {weight} weights; add --weight briggs"
        )
    return Options(
        size=None if size is None else _parse_size(size),
        scale=None if scale is None else parse_angle(scale, "--scale"),
        center=None if center is None else parse_position(center),
        epsilon=check_epsilon(epsilon),
        threads=check_threads(threads),
        pols=parse_pols(pol),
        column=column,
        field=field,
        spw=None if spw is None else parse_numbers(spw, "--spw"),
        channels=None if channels is None else parse_numbers(channels, "--channels"),
        uv_range=None if uv_range is None else _parse_uv_range(uv_range),
        weight=weight,
        robust=_within(robust or 0.0, -10, 10, "--robust"),
        taper=None if taper is None else parse_angle(taper, "--taper"),
        channels_out=_count(channels_out, MAX_PLANES, "--channels-out"),
        spectral_index=_within(spectral_index, -10, 10, "--spectral-index"),
        memory=check_memory(memory),
    )


def check_epsilon(epsilon: float) -> float:
    return _within(epsilon, 1e-13, 0.1, "--epsilon")


def check_threads(threads: int | None) -> int | None:
    return None if threads is None else _count(threads, 4096, "--threads")


def check_memory(memory: str | float | None) -> float | None:
    return None if memory is None else parse_bytes(memory)


def _within(value: float, low: float, high: float, option: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not low <= number <= high:
        raise ValueError(
            f"{option} {value} is out of range; give a number from {low:g} to {high:g}"
        )
    return number


def _count(value: Any, most: int, option: str) -> int:
    if not hasattr(value, "__index__") or not 1 <= value <= most:
        raise ValueError(f"{option} {value} is impossible; give a whole number from 1 to {most}")
    return operator.index(value)


def _parse_size(size: int | Sequence[int]) -> tuple[int, int]:
    sides = [
        _count(n, MAX_SIDE, "--size") for n in (size if isinstance(size, Iterable) else [size])
    ]
    if len(sides) not in (1, 2):
        raise ValueError(f"--size takes N, or NX and NY, not {len(sides)} numbers")
    return sides[0], sides[-1]


def _parse_uv_range(limits: Sequence[Any]) -> tuple[Length, Length]:
    if isinstance(limits, str) or len(limits) != 2:
        raise ValueError(f"--uv-range takes a minimum and a maximum, not {limits!r}")
    low, high = map(parse_length, limits)
    if high.value == 0 or (low.in_metres == high.in_metres and low.value >= high.value):
        raise ValueError(f"--uv-range {limits[0]} {limits[1]} is empty; give the minimum first")
    return low, high
