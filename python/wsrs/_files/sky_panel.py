"""Draws one map, with sky axes, the beam and a colour bar."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from astropy.units import deg
from astropy.wcs import WCS
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox, offset_copy

from wsrs._files.fits.image import ImageFacts, image_header
from wsrs._files.sky import Beam, Direction
from wsrs._operator.geometry import direction_cosines, pixel_at

#: The fewest pixels that a map closes in on.
_CLOSEST = 48
_ANGLE_UNITS = {
    "°": 1.0,
    "\N{PRIME}": 60.0,
    "\N{DOUBLE PRIME}": 3600.0,
    " mas": 3.6e6,
    " µas": 3.6e9,
}


def sky_axes(figure: Any, place: Any, facts: ImageFacts, title: str, about: Any = None) -> Any:
    """Their data coordinates are the image's columns and rows. They close in on any points that
    they are `about`, which are (2, points).
    """
    axes = figure.add_subplot(place, projection=WCS(image_header(facts), fix=False).celestial)
    size = np.array([facts.geometry.nx, facts.geometry.ny], float)
    start, span = np.zeros(2), size
    if about is not None:
        # The frame keeps its shape, and has room for the beam.
        span = size * min(1, max(*(1.5 * np.ptp(about, axis=1) / size), _CLOSEST / size.min()))
        start = np.clip((about.min(axis=1) + about.max(axis=1) + 1 - span) / 2, 0, size - span)
    x, y = np.column_stack([start, start + span]) - 0.5
    axes.set(xlim=x, ylim=y, autoscale_on=False)
    _label_sky(axes, facts)
    axes.set_title(title, parse_math=False)
    return axes


def draw_brightness(axes: Any, cells: np.ndarray, step: int, unit: str, sign: int = 1) -> None:
    """Each cell is `step` pixels square. With a `sign` of -1, the lowest values are brightest."""
    low, high, knee = _stretch(sign * cells)
    colours = colormaps["inferno" if sign > 0 else "inferno_r"].with_extremes(bad="0.85")
    low, high = sorted([sign * low, sign * high])
    norm = AsinhNorm(knee, low, high)
    bar = _draw(axes, cells, step, unit, colours, norm)
    if max(high, -low) > 5 * knee:  # even ticks would crowd at the bright end
        steps = np.outer(10 ** (math.floor(math.log10(knee)) + np.arange(-1.0, 5)), [1, 2, 5])
        ticks = [0.0]
        for value in (*steps.flat, *-steps.ravel()):
            if np.abs(norm(ticks) - norm(value)).min() > 0.07:
                ticks.append(value)
        bar.set_ticks(sorted(each for each in ticks if low <= each <= high))


def draw_moment(axes: Any, cells: np.ndarray, step: int, label: str, plane_step: float) -> None:
    """Red is receding. `plane_step` is the change in the cells' unit for a plane to the red."""
    low, high = np.nanpercentile(cells, [1, 99])
    # A range of less than a few planes would show only noise.
    middle, half = (low + high) / 2, max((high - low) / 2, 1.5 * abs(plane_step))
    colours = colormaps["RdYlBu_r" if plane_step > 0 else "RdYlBu"].with_extremes(bad="0.55")
    _draw(axes, cells, step, label, colours, Normalize(middle - half, middle + half))


def _draw(axes: Any, cells: np.ndarray, step: int, label: str, colours: Any, norm: Any) -> Any:
    """It gives the colour bar."""
    extent = -0.5, cells.shape[1] * step - 0.5, -0.5, cells.shape[0] * step - 0.5
    picture = axes.imshow(cells, origin="lower", extent=extent, cmap=colours, norm=norm)
    bar = axes.figure.colorbar(picture, ax=axes, label=label, pad=0.02, aspect=30)
    bar.locator, bar.formatter = MaxNLocator("auto"), ScalarFormatter(useOffset=False)
    bar.minorticks_off()
    return bar


def draw_outlines(axes: Any, outlines: Iterable[np.ndarray]) -> None:
    edges = [corners - 0.5 for corners in outlines]
    polygons = PolyCollection(edges, facecolors="none", edgecolors="c", linewidths=0.6)
    axes.add_collection(polygons, autolim=False)


def draw_beams(axes: Any, beams: Sequence[Beam], facts: ImageFacts) -> None:
    """At half maximum, with their widths. Of beams that differ, the smallest and the largest."""
    if not beams:
        return
    small, large = (pick(beams, key=lambda beam: beam.major * beam.minor) for pick in (min, max))
    shown = (
        [small, large] if large.major * large.minor > 1.1 * small.major * small.minor else [large]
    )
    ellipses, turn = (
        AuxTransformBox(axes.transData),
        np.linspace(0, 2 * math.pi, 72, endpoint=False),
    )
    frame = np.ptp(_limits(axes), axis=1)
    for beam in shown:
        along, across = beam.major / 2 * np.cos(turn), beam.minor / 2 * np.sin(turn)
        east = along * math.sin(beam.angle) + across * math.cos(beam.angle)
        north = along * math.cos(beam.angle) - across * math.sin(beam.angle)
        corners = np.column_stack([east / facts.geometry.dl, north / facts.geometry.dm])
        if (np.ptp(corners, axis=0) < frame / 2).all():  # or it would hide the image
            fill = "0.45" if beam is shown[0] else "none"
            ellipses.add_artist(Polygon(corners, facecolor=fill, edgecolor="0.45", linewidth=0.5))
    text = TextArea("\nto ".join(map(_widths, shown)), textprops={"size": "x-small"})
    parts: list[Any] = [ellipses, text] if ellipses.get_children() else [text]
    box = AnchoredOffsetbox(
        "lower left", pad=0.3, child=HPacker(0, 4, align="center", children=parts)
    )
    if frame.max() > 5 * frame.min():  # a strip has no room, so it goes under the labels
        under = offset_copy(axes.transAxes, axes.figure, y=-0.55)
        box.set_bbox_to_anchor(Bbox.from_bounds(0, 0, 0, 0), under)
        box.loc = box.codes["upper left"]
    box.patch.set(linewidth=0.5)
    axes.add_artist(box)


def _limits(axes: Any) -> np.ndarray:
    return np.array([axes.get_xlim(), axes.get_ylim()])


def _widths(beam: Beam) -> str:
    major, minor = math.degrees(beam.major), math.degrees(beam.minor)
    unit = next((unit for unit, scale in _ANGLE_UNITS.items() if major * scale >= 1), " µas")
    if unit == " mas" and major * 3600 >= 0.1:
        unit = "\N{DOUBLE PRIME}"
    return " \N{MULTIPLICATION SIGN} ".join(
        f"{w * _ANGLE_UNITS[unit]:.3g}{unit}" for w in (major, minor)
    )


def _label_sky(axes: Any, facts: ImageFacts) -> None:
    ra, dec = axes.coords
    ra.set_axislabel(f"Right ascension ({facts.phase_centre.frame})")
    dec.set_axislabel("Declination")
    for coordinate in (ra, dec):
        coordinate.set_ticklabel(exclude_overlapping=True, simplify=False)
        coordinate.grid(color="white", alpha=0.25, linewidth=0.5)
    ra.set_ticks(number=4)
    x, y = (slice(round(low + 0.5), round(high + 0.5)) for low, high in _limits(axes))
    l, m = direction_cosines(facts.geometry)
    if np.max(l[x] ** 2) + np.max(m[y] ** 2) >= 1:
        _label_grid(axes, facts)


def _label_grid(axes: Any, facts: ImageFacts) -> None:
    """Where the frame lies beyond the horizon no tick reaches it, so label the lines themselves."""
    for coordinate, spacing in zip(axes.coords, (30, 15), strict=True):
        coordinate.set_ticks(spacing=spacing * deg)
        coordinate.set_ticklabel_visible(False)
        coordinate.set_ticks_visible(False)
        coordinate.set_axislabel_visibility_rule("always")
    axes.coords[0].set_axislabel_position("b")
    axes.coords[1].set_axislabel_position("l")
    geometry = facts.geometry
    middle = facts.phase_centre.at_cosines(geometry.l0, geometry.m0)
    # Labels run along the meridian and the parallel nearest the middle.
    ra = 30 * round(math.degrees(middle.ra) / 30)
    dec = min(60, max(-60, 15 * round(math.degrees(middle.dec) / 15)))
    labels = [(hour * 15, dec, f"{hour}h", "top") for hour in range(0, 24, 2)]
    labels += [(ra, d, f"{d:+}°".replace("-", "−"), "bottom") for d in range(-75, 90, 15)]
    for east, north, text, side in labels:
        l, m, n = facts.phase_centre.cosines_of(Direction(math.radians(east), math.radians(north)))
        if n > 0.3:
            x, y = pixel_at(geometry, l, m)
            axes.text(x, y, f" {text}", color="0.8", size="small", va=side, clip_on=True)


def _stretch(image: np.ndarray) -> tuple[float, float, float]:
    """The colour range, and the value above which colours change logarithmically."""
    values = image[np.isfinite(image)].astype(np.float64)
    if not values.size or values.min() == values.max():
        level = float(values[0]) if values.size else 0.0
        return level, level + (abs(level) or 1.0), abs(level) or 1.0
    low, high = float(np.percentile(values, 2)), float(values.max())
    if -values.min() > high or low == high:
        low = float(values.min())
    spread = 1.48 * float(np.median(np.abs(values - np.median(values))))
    return low, high, max(10 * spread, (high - low) / 100)
