"""What to image and how. Angles are in radians, and None leaves the choice to the data."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsrs import _core
from wsrs._flags import OptionError, flag
from wsrs._settings.conventions import Rules, rules_for
from wsrs._settings.option import SWITCH, Value, between, one_of, option, read_settings, text, up_to
from wsrs._settings.spectrum import (
    ChannelList,
    Spectral,
    parse_channels,
    parse_frame,
    parse_rest_frequency,
    parse_width,
)
from wsrs._settings.stokes import COMPLEX_XY, parse_pols
from wsrs._settings.units import (
    Length,
    Moment,
    parse_angle,
    parse_bytes,
    parse_length,
    parse_moment,
    parse_numbers,
    parse_position,
)

MAX_SIDE = 1 << 20
MAX_IMAGES = 1 << 20
#: Stands for `channels_out` until the data settle it.
EVERY_CHANNEL = MAX_IMAGES + 1
#: As in `rust/wsrs-imaging/src/samples/continuum.rs`.
_MOST_TERMS = 8
MAX_THREADS = 4096
NO_BEAM = "none"


def _read_size(name: str, size: int | Sequence[int]) -> tuple[int, int]:
    given = size if isinstance(size, Iterable) else [size]
    sides = [up_to("N", MAX_SIDE).read(name, side) for side in given]
    if len(sides) not in (1, 2):
        raise OptionError(name, f"takes N, or NX and NY, not {len(sides)} numbers")
    return sides[0], sides[-1]


def _number_or_word(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def _read_planes(name: str, given: Any) -> int:
    if isinstance(given, str) and given.lower() == "all":
        return EVERY_CHANNEL
    if isinstance(given, str):
        raise OptionError(name, f"cannot take {given!r}; give a whole number, or all")
    return int(_PARTS.read(name, given))


def _read_time_range(name: str, limits: Sequence[Any]) -> tuple[Moment, Moment]:
    if isinstance(limits, str) or len(limits) != 2:
        raise OptionError(name, f"takes a start and an end, not {limits!r}")
    start, end = (parse_moment(name, limit) for limit in limits)
    if start.is_offset == end.is_offset and start.seconds > end.seconds:
        raise OptionError(name, f"{limits[0]} {limits[1]} is empty; give the start first")
    return start, end


def _read_uv_range(name: str, limits: Sequence[Any]) -> tuple[Length, Length]:
    if isinstance(limits, str) or len(limits) != 2:
        raise OptionError(name, f"takes a minimum and a maximum, not {limits!r}")
    low, high = (parse_length(name, limit) for limit in limits)
    if high.value == 0 or (low.in_metres == high.in_metres and low.value >= high.value):
        raise OptionError(name, f"{limits[0]} {limits[1]} is empty; give the minimum first")
    return low, high


def _read_workers(name: str, given: Any) -> int:
    return int(up_to("N", max(8, 2 * _core.available_threads())).read(name, given))


def _read_path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise OptionError(name, f"takes a path, not {given!r}")
    return Path(given).absolute()


def _read_names(name: str, given: Any) -> tuple[Any, ...]:
    """From text with commas, or a list."""
    names = [part.strip() for part in given.split(",")] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and names and all(names)):
        raise OptionError(name, f"takes one name, or several with commas, not {given!r}")
    return tuple(names)


def _read_solutions(name: str, given: Any) -> tuple[Path, ...]:
    is_one = isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.isfile(given))
    return tuple(
        _read_path(name, each) for each in ([given] if is_one else _read_names(name, given))
    )


def _read_beam_model(name: str, given: Any) -> str:
    path = _read_path(name, given)
    return str(path) if path.is_file() else os.fspath(given)


_FILE = Value(_read_path, "FILE")
ANGLE, POLS = Value(parse_angle, "ANGLE"), Value(parse_pols, "POL")
_LIST, _PARTS = Value(parse_numbers, "LIST"), up_to("K", MAX_IMAGES)
_CHANNELS = Value(parse_channels, "LIST")
_Runs = tuple[slice, ...] | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    size: tuple[int, int] | None = option(
        None,
        Value(_read_size, "N", int, "+"),
        "N, or NX NY (default: from the data)",
        section="pixels",
    )
    scale: float | None = option(
        None, ANGLE, "pixel size in uas, mas, asec, amin or deg (default: from the data)"
    )
    center: tuple[float, float] | None = option(
        None,
        Value(parse_position, ("RA", "DEC"), nargs=2),
        "as in 01h20m27s -15d20m35s, or in degrees (default: the phase centre)",
    )
    channels_out: int = option(
        1,
        Value(_read_planes, "K", _number_or_word),
        "divide the band into K equal parts, as a cube's planes; all gives one for each channel",
    )
    intervals_out: int | None = option(
        None, _PARTS, "divide the time stamps into K equal runs, with files marked -t0000 and so on"
    )
    #: Empty if only the coordinates are wanted.
    pols: tuple[str, ...] = option(
        "I", POLS, "I, Q, U, V, several as in IQUV, or XX,YY", keyword="pol", section="data"
    )
    column: str | None = option(None, text("NAME"), "default: CORRECTED_DATA if any, else DATA")
    subtract: str | None = option(None, text("NAME"), "image the data minus this column")
    field: int | str | Sequence[int | str] | None = option(
        None, text("FIELD"), "number or name, a list, or all; needed if there are several"
    )
    spw: _Runs = option(None, _LIST, "spectral windows, as in 0,2 or 0:4 (default: all)")
    channels: ChannelList | None = option(
        None, _CHANNELS, "of each window, as in 4:60 (4 to 59), 1.41GHz:1.42GHz or 900km/s:1200km/s"
    )
    scan: _Runs = option(None, _LIST, "scans by their numbers in the file, as in 3,5 or 10:20")
    time_range: tuple[Moment, Moment] | None = option(
        None,
        Value(_read_time_range, ("START", "END"), nargs=2),
        "UTC, as in 2023-02-25T03:30:00, or the time since the data begin (0, 30min, 2h, inf)",
    )
    uv_range: tuple[Length, Length] | None = option(
        None,
        Value(_read_uv_range, ("MIN", "MAX"), nargs=2),
        "baseline lengths to keep, in wavelengths (200, 5klambda, inf) or metres (30m, 2km)",
    )
    spectral_index: float = option(
        0.0, between("ALPHA", -10, 10), "scale fluxes that go as frequency^ALPHA to the plane's"
    )
    weight: str = option(
        "natural", one_of("natural", "uniform", "briggs"), "the scheme", section="weights"
    )
    robust: float | None = option(
        None, between("R", -10, 10), "for briggs: -2 (uniform) to 2 (default: 0)"
    )
    taper: float | None = option(None, ANGLE, "smooth by a Gaussian of this width at half maximum")
    facets: Path | None = option(
        None, _FILE, "a DS9 file whose polygons divide the sky", section="directions"
    )
    solutions: tuple[Path, ...] | None = option(
        None,
        Value(_read_solutions, "FILE"),
        "an H5parm with gains for each facet; or one for each input, with commas",
        needs="facets",
    )
    soltabs: tuple[str, ...] | None = option(
        None,
        Value(_read_names, "LIST"),
        "its tables, as in amplitude000,phase000 or sol001/phase000 (default: all)",
        needs="solutions",
    )
    primary_beam: bool = option(
        False, SWITCH, "correct for the telescope's primary beam, in files marked -pb"
    )
    primary_beam_model: str | None = option(
        None,
        Value(_read_beam_model, "NAME"),
        "a FITS file, a telescope, or one of EveryBeam's models (default: from the data)",
        needs="primary_beam",
    )
    primary_beam_limit: float = option(
        0.05, between("LEVEL", 0, 1), "blank where the beam is weaker", needs="primary_beam"
    )
    frame: str | None = option(
        None,
        Value(parse_frame, "NAME"),
        "follow the Doppler shift into LSRK, BARY, LSRD, GEO or TOPO; data is the first window's",
        section="cubes",
    )
    rest_frequency: float | None = option(
        None,
        Value(parse_rest_frequency, "FREQUENCY"),
        "of the line, as in 115.2712018GHz or HI, for radio velocities (default: from the data)",
    )
    plane_width: Spectral | None = option(
        None,
        Value(parse_width, "WIDTH"),
        "make planes this wide, as in 10km/s or 50kHz, from the start of any range of --channels",
    )
    continuum_channels: ChannelList | None = option(
        None, _CHANNELS, "fit each row on these line-free channels or ranges, and subtract the fit"
    )
    continuum_terms: int = option(
        2, up_to("N", _MOST_TERMS), "of that polynomial; 2 is a slope", needs="continuum_channels"
    )
    common_beam: bool = option(
        False, SWITCH, "smooth every plane to the smallest beam that holds them all"
    )
    epsilon: float = option(
        1e-5, between("EPSILON", 1e-13, 0.1), "relative error, 1e-13 to 0.1", section="computation"
    )
    threads: int | None = option(
        None,
        up_to("N", MAX_THREADS),
        "default: RAYON_NUM_THREADS, or OMP_NUM_THREADS, or every core that may be used",
        section="resources",
    )
    #: Bytes.
    memory: float | None = option(
        None,
        Value(parse_bytes, "SIZE"),
        "keep each process within this, as in 8GB (default: 80% of what is available)",
    )
    temp_dir: Path | None = option(
        None,
        Value(_read_path, "FOLDER"),
        "for scratch files (default: the system's)",
    )
    scheduler: str | None = option(None, text("ADDRESS"), "a Dask cluster, as in tcp://HOST:8786")
    workers: int | None = option(None, Value(_read_workers, "N", int), "start N Dask workers here")

    rules: Rules = dataclasses.field(default_factory=Rules)
    joins_bands: bool = False
    #: Whether spectra are fitted at each plane's mean frequency by weight, and not at its centre.
    weighs_frequencies: bool = False
    #: The most pixels a side that are chosen unasked.
    largest_size: int = 4096
    #: For the headers' HISTORY: the options that decide the result, as the command line has them.
    history: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.rules.counts_time_steps and (self.scan or self.time_range):
            raise ValueError("WSCleanConventions choose times by their time_steps; give only that")
        if self.robust is not None and self.weight != "briggs":
            problem = f"{self.robust} has no effect on {self.weight} weights"
            raise OptionError("robust", f"{problem}; add {flag.weight} briggs")
        if self.workers is not None and self.scheduler is not None:
            problem = f"starts a cluster and {flag.scheduler} names one"
            raise OptionError("workers", f"{problem}; give only one")

    @property
    def combinations(self) -> tuple[str, ...]:
        """What each of `pols` stands for."""
        return tuple(COMPLEX_XY.get(p, p) if self.rules.xy_is_complex else p for p in self.pols)

    @property
    def bands_share_weights(self) -> bool:
        chosen = self.rules.bands_share_weights
        return self.channels_out > 1 and (self.joins_bands if chosen is None else chosen)

    @property
    def groups_share_weights(self) -> bool:
        return self.bands_share_weights and not self.joins_bands

    @property
    def has_whole_band(self) -> bool:
        """Whether the bands' mean is made too."""
        return self.channels_out > 1 and (self.joins_bands or self.rules.always_whole_band)

    @property
    def direction_files(self) -> list[Path]:
        model = [Path(name) for name in [self.primary_beam_model] if name and os.path.isfile(name)]
        return [*filter(None, [self.facets]), *(self.solutions or ()), *model]

    @property
    def has_beam_model(self) -> bool:
        """Without one, a run can still apply the limit, or beams that are stored."""
        return self.primary_beam and self.primary_beam_model != NO_BEAM

    @property
    def has_facet_beam(self) -> bool:
        return bool(self.has_beam_model and self.facets and self.rules.beam_in_facets is not False)

    @property
    def has_gains(self) -> bool:
        return self.solutions is not None or self.has_facet_beam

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


def imaging_settings(keywords: Mapping[str, Any], **plain: Any) -> Settings:
    if keywords.get("plane_width") is not None:
        if (count := keywords.get("channels_out")) not in (None, 1, "all"):
            problem = f"and {flag.channels_out} {count} both divide the band; give only one"
            raise OptionError("plane_width", problem)
        plain["channels_out"] = EVERY_CHANNEL
    return read_settings(Settings, keywords, rules=rules_for(keywords.get("conventions")), **plain)
