"""Pictures: an image, or a cube's peak map, first moment and spectrum."""

import math
import tempfile
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from wsrs._files.doppler import radio_velocity
from wsrs._files.fits.image import ImageFacts
from wsrs._files.output import PathLike, replacing
from wsrs._files.shrinking import has_data, strongest
from wsrs._files.sky import Beam
from wsrs._operator.geometry import beyond_horizon

if TYPE_CHECKING:
    from wsrs._files.cube_maps import CubeMaps

_SHOWN_PIXELS = 900


def write_png(
    path: PathLike,
    planes: Iterable[np.ndarray],
    facts: ImageFacts,
    *,
    title: str | None = None,
    outlines: Iterable[np.ndarray] = (),
) -> None:
    """Draw the first polarisation that has data, replacing any file at `path`. `outlines` are
    polygons whose corners are columns and rows.
    """
    from matplotlib.figure import Figure

    from wsrs._files.sky_panel import draw_outlines

    # Coordinates beyond the horizon are NaN and a font may lack a letter; neither is news.
    with warnings.catch_warnings(action="ignore"), replacing(path) as temporary:
        figure = Figure(dpi=140, layout="compressed")
        if facts.shape[1] == 1:
            axes = _draw_image(figure, planes, facts, title)
        else:
            from wsrs._files.cube_maps import map_cube

            # Beside the outputs there is a disk, while the system's folder may be memory.
            with tempfile.TemporaryFile(dir=temporary.parent) as scratch:
                axes = _draw_cube(figure, map_cube(planes, facts, scratch), facts, title)
        draw_outlines(axes, outlines)
        figure.savefig(temporary, format="png", bbox_inches="tight")


def _draw_image(
    figure: Any, planes: Iterable[np.ndarray], facts: ImageFacts, title: str | None
) -> Any:
    from wsrs._files.sky_panel import draw_beams, draw_brightness, sky_axes

    ny, nx = facts.geometry.shape
    step, outside = math.ceil(max(nx, ny) / _SHOWN_PIXELS), beyond_horizon(facts.geometry)
    found = ((pol, each) for pol, each in enumerate(planes) if has_data(each))
    pol, pixels = next(found, None) or (0, np.full((ny, nx), np.nan, np.float32))
    shown = strongest(pixels if outside is None else np.where(outside, np.nan, pixels), step)
    if title is None:
        title = _title(facts, pol, f"{facts.frequency / 1e6:.6g} MHz")
    figure.set_size_inches(9, min(9, max(3, 1.2 + 6.4 * ny / nx)))
    if ny < nx / 5:  # so that the colour bar is taller than the image
        figure.set_layout_engine("constrained")
    axes = sky_axes(figure, 111, facts, title)
    draw_brightness(axes, shown, step, facts.unit)
    draw_beams(axes, _beams(facts, pol), facts)
    return axes


def _draw_cube(figure: Any, maps: "CubeMaps", facts: ImageFacts, title: str | None) -> Any:
    """It gives the peak map's axes."""
    from wsrs._files.cube_maps import has_wide_planes
    from wsrs._files.sky_panel import draw_beams, draw_brightness, draw_moment, sky_axes

    hertz, beams = np.asarray(facts.plane_frequencies), _beams(facts, maps.pol)
    rest = None if has_wide_planes(facts) else facts.rest_frequency
    frame = f"{facts.spectral_frame}, " * bool(facts.spectral_frame)
    label = f"Radio velocity ({frame}km/s)" if rest else f"Frequency ({frame}MHz)"

    def on_axis(hertz: np.ndarray) -> np.ndarray:
        return radio_velocity(hertz, rest) if rest else hertz / 1e6

    if title is None:
        band = f"{hertz.min() / 1e6:.7g} to {hertz.max() / 1e6:.7g} MHz in {len(hertz)} planes"
        title = _title(facts, maps.pol, band + (f"   rest {rest / 1e6:.10g} MHz" if rest else ""))
    figure.suptitle(title, parse_math=False)
    places = _lay_out(figure, facts, 1 + (maps.moment is not None))
    axes = sky_axes(figure, places[0], facts, "Minimum" if maps.is_negative else "Peak")
    draw_brightness(axes, maps.peak, maps.step, facts.unit, -1 if maps.is_negative else 1)
    draw_beams(axes, beams, facts)
    if maps.moment is not None:
        about = maps.step * (np.array(np.nonzero(np.isfinite(maps.moment.T))) + 0.5) - 0.5
        beside = sky_axes(figure, places[1], facts, "First moment", about)
        to_the_red = np.median(np.diff(on_axis(np.sort(hertz)[::-1])))
        draw_moment(beside, on_axis(maps.moment), maps.step, label, float(to_the_red))
        draw_beams(beside, beams, facts)

    plot = figure.add_subplot(places[-1], xlabel=label)
    # Few planes get points, since steps would hide which frequencies were sampled.
    style = {"drawstyle": "steps-mid"} if len(hertz) > 16 else {"marker": "o", "markersize": 4}
    plot.plot(on_axis(hertz), maps.spectrum, color="k", linewidth=0.9, **style)
    plot.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    plot.update_datalim([(x, 0) for x in on_axis(hertz)])  # blank planes too
    plot.margins(x=0.02)
    plot.ticklabel_format(useOffset=False)
    _explain_spectrum(plot, axes, maps, facts)
    return axes


def _lay_out(figure: Any, facts: ImageFacts, count: int) -> list[Any]:
    """The places of `count` maps, and last of the spectrum, which lies under them."""
    ratio = facts.geometry.ny / facts.geometry.nx
    rows, columns = (count, 1) if ratio < 0.5 else (1, count)
    width = 13 if columns > 1 else 9
    height = min(6.0, max(1.2, (width / columns - 2.4) * ratio))
    figure.set_size_inches(width, rows * (height + 1) + 3.4)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(rows + 1, columns, height_ratios=[height] * rows + [2.2])
    return [*(grid[number] for number in range(count)), grid[-1, :]]


def _explain_spectrum(plot: Any, peak_axes: Any, maps: "CubeMaps", facts: ImageFacts) -> None:
    """Label it, and mark where it is from."""
    middle = (maps.step - 1) / 2
    if not np.isfinite(maps.spectrum).any():
        plot.set(title="No plane has data", yticks=[])
        return
    if maps.cell is None:
        what = "absorption" if maps.is_negative and maps.moment is not None else "emission"
        plot.set(title=f"Spectrum of the {what}, within the contour", ylabel="Flux density (Jy)")
        # A border lets the contour close along the image's edges.
        inside = np.pad(maps.aperture, 1)
        y, x = (maps.step * np.arange(-1, size - 1) + middle for size in inside.shape)
        peak_axes.contour(x, y, inside, [0.5], colors="white", linewidths=0.6)
        return
    y, x = (maps.step * each + middle for each in maps.cell)
    pixels = (
        "pixel" if maps.step == 1 else f"{maps.step} \N{MULTIPLICATION SIGN} {maps.step} pixels"
    )
    what = f"the {'deepest' if maps.is_negative else 'brightest'} {pixels}"
    plot.set(title=f"Spectrum of {what}, in the circle", ylabel=f"Brightness ({facts.unit})")
    peak_axes.plot(x, y, "o", color="limegreen", fillstyle="none", markersize=14)


def _title(facts: ImageFacts, pol: int, band: str) -> str:
    return "   ".join(filter(None, (facts.telescope, facts.target, facts.pols[pol], band)))


def _beams(facts: ImageFacts, pol: int) -> list[Beam]:
    own = [beam for (number, _), beam in facts.beams.items() if number == pol]
    return own or list(facts.beams.values())
