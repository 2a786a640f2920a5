"""The user's choices, checked and converted once, before any file is read."""

import inspect
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._files.output import PathLike
from wsrs._imaging.conventions import WSCleanConventions
from wsrs._imaging.quantities import (
    Length,
    Moment,
    parse_angle,
    parse_bytes,
    parse_length,
    parse_moment,
    parse_numbers,
    parse_position,
)
from wsrs._imaging.schemes import SCHEMES
from wsrs._imaging.stokes import COMPLEX_XY, parse_pols
from wsrs._operator.threads import default_threads

DEFAULT_EPSILON = 1e-5
MAX_SIDE = 1 << 20
MAX_IMAGES = 1 << 20
MAX_THREADS = 4096


@dataclass(frozen=True)
class Options:
    """Made by `parse_options`. Angles are in radians, and None leaves the choice to the data."""

    size: tuple[int, int] | None
    scale: float | None
    center: tuple[float, float] | None
    epsilon: float
    threads: int | None
    #: Empty if only the coordinates are wanted.
    pols: tuple[str, ...]
    column: str | None
    subtract: str | None
    field: int | str | Sequence[int | str] | None
    spw: tuple[slice, ...] | None
    channels: tuple[slice, ...] | None
    scans: tuple[slice, ...] | None
    time_range: tuple[Moment, Moment] | None
    uv_range: tuple[Length, Length] | None
    weight: str
    robust: float
    taper: float | None
    channels_out: int
    join_channels: bool
    intervals_out: int | None
    spectral_index: float
    #: Bytes.
    memory: float | None
    temp_dir: Path | None
    wsclean: WSCleanConventions | None
    #: The most pixels a side that are chosen unasked.
    largest_size: int = 4096

    @property
    def combinations(self) -> tuple[str, ...]:
        """What each of `pols` stands for."""
        return tuple(COMPLEX_XY.get(pol, pol) if self.wsclean else pol for pol in self.pols)

    @property
    def shares_weights(self) -> bool:
        """Whether all the bands are weighted on one grid."""
        chosen = None if self.wsclean is None else self.wsclean.mf_weighting
        return self.join_channels if chosen is None else chosen

    @property
    def has_whole_band(self) -> bool:
        """Whether the bands' mean is made too."""
        return self.join_channels or (self.wsclean is not None and self.channels_out > 1)

    @property
    def dtype(self) -> np.dtype:
        """The visibilities' type: single precision wherever a plan accepts it."""
        return np.dtype(np.complex64 if self.epsilon >= 1e-6 else np.complex128)

    @property
    def real(self) -> np.dtype:
        """The type of images and weights."""
        return np.finfo(self.dtype).dtype

    def image_bytes(self, shape: tuple[int, int]) -> int:
        return math.prod(shape) * self.real.itemsize

    @property
    def for_gridder(self) -> dict[str, Any]:
        return {"epsilon": self.epsilon, "dtype": self.dtype, "threads": self.threads}


def parse_options(
    *,
    size: int | Sequence[int] | None = None,
    scale: Any = None,
    center: Any = None,
    epsilon: float = DEFAULT_EPSILON,
    threads: int | None = None,
    pol: str | Iterable[str] = "I",
    column: str | None = None,
    subtract: str | None = None,
    field: int | str | Sequence[int | str] | None = None,
    spw: str | int | Iterable[int] | None = None,
    channels: str | int | Iterable[int] | None = None,
    scan: str | int | Iterable[int] | None = None,
    time_range: Sequence[Any] | None = None,
    uv_range: Sequence[Any] | None = None,
    weight: str = "natural",
    robust: float | None = None,
    taper: Any = None,
    channels_out: int = 1,
    join_channels: bool = False,
    intervals_out: int | None = None,
    spectral_index: float = 0.0,
    memory: str | float | None = None,
    temp_dir: PathLike | None = None,
    conventions: WSCleanConventions | None = None,
) -> Options:
    if not isinstance(conventions, WSCleanConventions | None):
        raise TypeError(f"conventions is {conventions!r}; give WSCleanConventions() or None")
    if conventions is not None and (scan is not None or time_range is not None):
        raise ValueError("WSCleanConventions choose times by their time_steps; give only that")
    if weight not in SCHEMES:
        raise ValueError(f"--weight {weight} is unknown; use {', '.join(SCHEMES)}")
    if robust is not None and weight != "briggs":
        raise ValueError(
            f"--robust {robust} has no effect on {weight} weights; add --weight briggs"
        )
    return Options(
        size=None if size is None else _parse_size(size),
        scale=None if scale is None else parse_angle(scale, "--scale"),
        center=None if center is None else parse_position(center),
        epsilon=_within(epsilon, 1e-13, 0.1, "--epsilon"),
        threads=None if threads is None else count(threads, MAX_THREADS, "--threads"),
        pols=parse_pols(pol),
        column=column,
        subtract=subtract,
        field=field,
        spw=None if spw is None else parse_numbers(spw, "--spw"),
        channels=None if channels is None else parse_numbers(channels, "--channels"),
        scans=None if scan is None else parse_numbers(scan, "--scan"),
        time_range=None if time_range is None else _parse_time_range(time_range),
        uv_range=None if uv_range is None else _parse_uv_range(uv_range),
        weight=weight,
        robust=_within(robust or 0.0, -10, 10, "--robust"),
        taper=None if taper is None else parse_angle(taper, "--taper"),
        channels_out=count(channels_out, MAX_IMAGES, "--channels-out"),
        join_channels=bool(join_channels),
        intervals_out=(
            None if intervals_out is None else count(intervals_out, MAX_IMAGES, "--intervals-out")
        ),
        spectral_index=_within(spectral_index, -10, 10, "--spectral-index"),
        memory=None if memory is None else parse_bytes(memory),
        temp_dir=None if temp_dir is None else Path(temp_dir).absolute(),
        wsclean=conventions,
    )


def options_among(keywords: Mapping[str, Any]) -> Options:
    """From those of a public function's keywords that `parse_options` takes."""
    names = inspect.signature(parse_options).parameters
    return parse_options(**{name: value for name, value in keywords.items() if name in names})


def describe_threads(options: Options, has_workers: bool) -> str:
    if not has_workers:
        return str(options.threads or default_threads())
    return f"{options.threads} on each worker" if options.threads else "each worker's own default"


def _within(value: float, low: float, high: float, option: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not low <= number <= high:
        raise ValueError(
            f"{option} {value} is out of range; give a number from {low:g} to {high:g}"
        )
    return number


def count(value: Any, most: int, option: str) -> int:
    if not hasattr(value, "__index__") or not 1 <= value <= most:
        raise ValueError(f"{option} {value} is impossible; give a whole number from 1 to {most}")
    return operator.index(value)


def _parse_size(size: int | Sequence[int]) -> tuple[int, int]:
    sides = [count(n, MAX_SIDE, "--size") for n in (size if isinstance(size, Iterable) else [size])]
    if len(sides) not in (1, 2):
        raise ValueError(f"--size takes N, or NX and NY, not {len(sides)} numbers")
    return sides[0], sides[-1]


def _parse_time_range(limits: Sequence[Any]) -> tuple[Moment, Moment]:
    if isinstance(limits, str) or len(limits) != 2:
        raise ValueError(f"--time-range takes a start and an end, not {limits!r}")
    start, end = map(parse_moment, limits)
    if start.is_offset == end.is_offset and start.seconds > end.seconds:
        raise ValueError(f"--time-range {limits[0]} {limits[1]} is empty; give the start first")
    return start, end


def _parse_uv_range(limits: Sequence[Any]) -> tuple[Length, Length]:
    if isinstance(limits, str) or len(limits) != 2:
        raise ValueError(f"--uv-range takes a minimum and a maximum, not {limits!r}")
    low, high = map(parse_length, limits)
    if high.value == 0 or (low.in_metres == high.in_metres and low.value >= high.value):
        raise ValueError(f"--uv-range {limits[0]} {limits[1]} is empty; give the minimum first")
    return low, high
