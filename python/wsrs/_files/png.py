"""Draws an image with sky axes and a colour bar."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from wsrs._files.fits.image import ImageFacts, image_header
from wsrs._files.output import PathLike, replacing
from wsrs._files.sky import Direction
from wsrs._operator.geometry import beyond_horizon, pixel_at

_SHOWN_PIXELS = 900


def write_png(
    path: PathLike,
    planes: Iterable[np.ndarray],
    facts: ImageFacts,
    *,
    title: str | None = None,
    outlines: Iterable[np.ndarray] = (),
) -> None:
    """Draw the first plane that has data, replacing any file at `path`. `outlines` are polygons
    whose corners are columns and rows.
    """
    from astropy.wcs import WCS
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import AsinhNorm
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    ny, nx = facts.geometry.shape
    step, outside = math.ceil(max(nx, ny) / _SHOWN_PIXELS), beyond_horizon(facts.geometry)
    found = ((number, each) for number, each in enumerate(planes) if np.isfinite(each).any())
    number, pixels = next(found, None) or (0, np.full((ny, nx), np.nan, np.float32))
    pol, plane = divmod(number, facts.shape[1])
    shown = _shrink(pixels if outside is None else np.where(outside, np.nan, pixels), step)
    if title is None:
        megahertz = (facts.frequency + plane * facts.frequency_step) / 1e6
        parts = (facts.telescope, facts.target, facts.pols[pol], f"{megahertz:.6g} MHz")
        title = "   ".join(part for part in parts if part)

    # Coordinates beyond the horizon are NaN and a font may lack a letter; neither is news.
    with warnings.catch_warnings(action="ignore"), replacing(path) as temporary:
        figure = Figure(
            figsize=(9, min(9, max(3, 1.2 + 6.4 * ny / nx))), dpi=140, layout="compressed"
        )
        axes = figure.add_subplot(projection=WCS(image_header(facts), fix=False).celestial)
        low, high, knee = _stretch(shown)
        picture = axes.imshow(
            shown,
            origin="lower",
            extent=(-0.5, shown.shape[1] * step - 0.5, -0.5, shown.shape[0] * step - 0.5),
            cmap=colormaps["inferno"].with_extremes(bad="0.85"),
            norm=AsinhNorm(knee, low, high),
        )
        edges = [corners - 0.5 for corners in outlines]
        axes.add_collection(
            PolyCollection(edges, facecolors="none", edgecolors="c", linewidths=0.6)
        )
        axes.set(xlim=(-0.5, nx - 0.5), ylim=(-0.5, ny - 0.5))
        _label_sky(axes, facts)
        axes.set_title(title, parse_math=False)
        bar = figure.colorbar(picture, ax=axes, label=facts.unit, pad=0.02, aspect=30)
        bar.locator, bar.formatter = MaxNLocator(8), ScalarFormatter()
        bar.minorticks_off()
        figure.savefig(temporary, format="png", bbox_inches="tight")


def _label_sky(axes: Any, facts: ImageFacts) -> None:
    ra, dec = axes.coords
    ra.set_axislabel(f"Right ascension ({facts.phase_centre.frame})")
    dec.set_axislabel("Declination")
    for coordinate in (ra, dec):
        coordinate.set_ticklabel(exclude_overlapping=True, simplify=False)
        coordinate.grid(color="white", alpha=0.25, linewidth=0.5)
    if beyond_horizon(facts.geometry) is not None:
        _label_grid(axes, facts)


def _label_grid(axes: Any, facts: ImageFacts) -> None:
    """Where the frame lies beyond the horizon no tick reaches it, so label the lines themselves."""
    from astropy.units import deg

    for coordinate, spacing in zip(axes.coords, (30, 15), strict=True):
        coordinate.set_ticks(spacing=spacing * deg)
        coordinate.set_ticklabel_visible(False)
        coordinate.set_ticks_visible(False)
        coordinate.set_axislabel_visibility_rule("always")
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


def _shrink(image: np.ndarray, step: int) -> np.ndarray:
    """Keep each square's strongest pixel, since averaging would fade the point sources."""
    if step == 1:
        return image
    padded = np.pad(image, [(0, -n % step) for n in image.shape], mode="edge")
    squares = padded.reshape(len(padded) // step, step, -1, step)
    high = np.fmax.reduce(np.fmax.reduce(squares, axis=1), axis=2)
    low = np.fmin.reduce(np.fmin.reduce(squares, axis=1), axis=2)
    return np.asarray(np.where(high >= -low, high, low))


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
