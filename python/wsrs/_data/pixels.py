"""Chooses the pixels: what the user asked for, and for the rest what suits the data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.pointings import check_pointings
from wsrs._data.selection import Selection
from wsrs._data.spectral_frames import check_frames
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.sky import Direction
from wsrs._flags import flag
from wsrs._operator.geometry import n_minus_one
from wsrs._settings.imaging import Settings
from wsrs._settings.units import format_angle, round_angle_down

_PIXELS_PER_FRINGE = 4
_SIZES = (256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
SMALLEST_SIZE = _SIZES[0]
#: From horizon to horizon, in direction cosines.
_SKY = 2
#: So many cost little, even if they are blank.
_FEW_PLANES = 1024


@dataclass
class Coverage:
    """The extent of the samples in wavelengths, gathered a few rows at a time."""

    uv_min: float = math.inf
    uv_max: float = 0.0
    w_max: float = 0.0
    #: The sum of u² + v² over the samples, and their number.
    uv_squares: float = 0.0
    samples: int = 0

    def __add__(self, other: "Coverage") -> "Coverage":
        return Coverage(
            min(self.uv_min, other.uv_min),
            max(self.uv_max, other.uv_max),
            max(self.w_max, other.w_max),
            self.uv_squares + other.uv_squares,
            self.samples + other.samples,
        )

    def add(self, uvw: np.ndarray, freq: np.ndarray) -> None:
        """Take in rows that have data."""
        lengths = np.hypot(uvw[:, 0], uvw[:, 1])
        low, high = float(freq.min()) / SPEED_OF_LIGHT, float(freq.max()) / SPEED_OF_LIGHT
        self.uv_min = min(self.uv_min, float(lengths.min(where=lengths > 0, initial=np.inf)) * low)
        self.uv_max = max(self.uv_max, float(lengths.max(initial=0)) * high)
        self.w_max = max(self.w_max, float(np.abs(uvw[:, 2]).max(initial=0)) * high)
        self.uv_squares += float(np.square(lengths).sum() * np.square(freq / SPEED_OF_LIGHT).sum())
        self.samples += len(uvw) * len(freq)

    def suggested_scale(self, weight: str = "natural") -> float:
        """About four pixels across the beam, and no sample beyond the Nyquist limit."""
        if not self.uv_max > 0:
            raise ValueError(
                f"every baseline has u = v = 0, so no pixel size suits; give {flag.scale}"
            )
        scale = 1 / (_PIXELS_PER_FRINGE * self.uv_max)
        if weight == "natural" and self.uv_squares > 0:
            # A dense core makes the beam much wider than the finest fringe.
            uv_rms = math.sqrt(self.uv_squares / self.samples)
            scale = min(max(scale, 1 / (2 * _PIXELS_PER_FRINGE * uv_rms)), 0.49 / self.uv_max)
        return round_angle_down(min(scale, 2 / _SIZES[0]))

    def suggested_size(
        self, scale: float, freq: np.ndarray, widths: np.ndarray, diameters: Iterable[float | None]
    ) -> int:
        """Enough pixels for the smallest of the fields that the instrument can see."""
        fields = [2.0, 16 / self.uv_min if math.isfinite(self.uv_min) else 0.0]
        if known := [diameter for diameter in diameters if diameter]:
            # The primary beam, to about its first null.
            fields.append(2 * SPEED_OF_LIGHT / float(freq.min()) / min(known))
        if smearing := self.uv_max * float((widths / freq).min()):
            # Further out, a channel's width smears a source over more than a fringe.
            fields.append(2 / smearing)
        return next((size for size in _SIZES if size * scale >= min(fields)), _SIZES[-1])

    def w_phase(self, size: int, scale: float) -> float:
        """The largest phase, in radians, that ignoring w would leave in the image's corner."""
        radius2 = min(1.0, 2 * (size * scale / 2) ** 2)
        return math.tau * self.w_max * -float(n_minus_one(radius2))


def check_request(selection: Selection) -> None:
    """Refuse what can be seen to be impossible before the data are read."""
    check_pointings(selection.inputs, for_image=True)
    check_frames(selection)
    _offset(selection)
    # Gaps in the band make blank planes, so there may be more planes than channels.
    count, edges = selection.settings.channels_out, selection.bands.edges
    narrowest = min(float(window.widths.min()) for window in selection.windows)
    channels = sum(len(window.freq) for window in selection.windows)
    if count > max(_FEW_PLANES, channels) and (edges[-1] - edges[0]) / count < narrowest / 2:
        raise ValueError(
            f"{flag.channels_out} {count} makes planes far narrower than the {channels} channels "
            f"of {selection.names}, so most would be blank; ask for fewer"
        )


def needs_coverage(settings: Settings) -> bool:
    return settings.size is None or settings.scale is None


def choose_geometry(selection: Selection, coverage: Coverage) -> ImageGeometry:
    """`coverage` matters only if the settings leave the size or the scale open."""
    settings = selection.settings
    scale = settings.scale or coverage.suggested_scale(settings.weight)
    if settings.size is not None:
        nx, ny = settings.size
    else:
        nx = ny = coverage.suggested_size(
            scale,
            np.concatenate([window.freq for window in selection.windows]),
            np.concatenate([window.widths for window in selection.windows]),
            (each.dataset.dish_diameter for each in selection.inputs),
        )
        nx = ny = min(nx, settings.largest_size)
    if scale > _SKY or (max(nx, ny) * scale > 50 * _SKY and settings.size is not None):
        raise ValueError(
            f"{flag.size} {nx} {ny} with {flag.scale} {format_angle(scale)} lies nearly all "
            "beyond the horizon; give fewer pixels, or smaller ones"
        )
    l0, m0 = _offset(selection)
    return ImageGeometry(nx=nx, ny=ny, dl=-scale, dm=scale, l0=l0, m0=m0)


def _offset(selection: Selection) -> tuple[float, float]:
    if selection.settings.center is None:
        return 0.0, 0.0
    centre, wanted = selection.phase_centre, Direction(*selection.settings.center)
    l, m, n = centre.cosines_of(wanted)
    if n < 1e-6:
        raise ValueError(
            f"{flag.center} is {format_angle(centre.separation(wanted))} from the phase centre "
            f"({centre}); it must be less than 90deg away"
        )
    return l, m
