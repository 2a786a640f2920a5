"""Repeat the accuracy experiments of Ye, Gull, Tan & Nikolic: their table and six figures.

Errors are absolute, in a dirty image that is divided by the number of visibilities.
"""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import wsrs
from wsrs import Parameters, _simulate, theory

Array = NDArray[np.float64]

# The paper gives no declination. At this one, the range of w implies the paper's layer counts.
DECLINATION_DEG = 5.0
SAMPLES_PER_SCAN = 12
FREQ = [_simulate.PAPER_FREQUENCY_HZ]
GEOMETRY = _simulate.paper_geometry()
HALF_FIELD_DEG = np.degrees(GEOMETRY.dm) * GEOMETRY.nx / 2


class Row(NamedTuple):
    """A row of the paper's table of RMS errors."""

    method: str
    width: int
    crop: float
    layers: int
    error: float

    @property
    def parameters(self) -> Parameters:
        if self.method == "original":
            return Parameters.original(self.width, self.crop, self.layers)
        return Parameters(self.width, self.crop, z_offset=self.method == "improved")


TABLE = {
    "a": Row("original", 7, 0.25, 47, 9.8e-3),
    "b": Row("original", 7, 0.25, 470, 6.4e-4),
    "c": Row("original", 7, 0.25, 10000, 1.6e-5),
    "d": Row("improved", 3, 0.25, 18, 3.6e-4),
    "e": Row("improved", 4, 0.25, 19, 2.8e-5),
    "f": Row("improved", 7, 0.25, 22, 1.8e-8),
    "g": Row("no z offset", 7, 0.25, 37, 1.7e-8),
    "h": Row("improved", 3, 0.20, 22, 1.6e-4),
    "i": Row("improved", 4, 0.33, 16, 1.5e-4),
}


@dataclass
class Observation:
    """The paper's 34 sources, as these antennas see them."""

    antennas_m: Array

    def __post_init__(self) -> None:
        self.uvw = _simulate.paper_uvw(SAMPLES_PER_SCAN, DECLINATION_DEG, self.antennas_m)
        self.vis = wsrs.direct.predict(self.uvw, FREQ, _simulate.paper_sky(), GEOMETRY)

    def image(self, **options: Any) -> tuple[Array, int]:
        """The dirty image, and the number of layers that were transformed."""
        plan = wsrs.Plan(self.uvw, FREQ, GEOMETRY, **options)
        return plan.dirty(self.vis) / self.vis.size, plan.layers

    @cached_property
    def reference(self) -> Array:
        """Stands for the exact image, of which only `exact_on_lattice` is affordable."""
        return self.image(epsilon=1e-12)[0]

    @cached_property
    def exact_on_lattice(self) -> Array:
        return _simulate.exact_on_lattice(self.uvw, FREQ, self.vis) / self.vis.size

    def error_on_lattice(self, image: Array) -> float:
        return rms(image[_simulate.LATTICE] - self.exact_on_lattice)


def rms(values: NDArray[Any]) -> float:
    return float(np.sqrt(np.mean(abs(values) ** 2)))


def print_table(observation: Observation, labels: Iterable[str]) -> dict[str, Array]:
    """Returns each row's error map."""
    turns = theory.non_planarity(observation.uvw, FREQ, GEOMETRY)
    error = observation.error_on_lattice(observation.reference)
    print(f"{observation.vis.size:,} visibilities; (n_max - n_min)(w_max - w_min) = {turns:.2f}")
    print(f"The reference image is within {error:.0e} of the exact sum at 900 pixels.\n")
    print("                            layers          RMS error")
    print("row  method       W  crop   paper  wsrs     paper     wsrs   ratio")
    errors = {}
    for label in labels:
        row = TABLE[label]
        image, layers = observation.image(parameters=row.parameters)
        errors[label] = image - observation.reference
        ours = rms(errors[label])
        print(
            f"{label:<4} {row.method:<12} {row.width}  {row.crop:.2f}  {row.layers:>6}{layers:>6}"
            f"   {row.error:.1e}  {ours:.1e}   {ours / row.error:.2f}",
            flush=True,
        )
    return errors


def new_plot(**labels: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(yscale="log", **labels)
    axes.grid(alpha=0.3)
    return figure, axes


def draw_maps(*panels: tuple[str, Array, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    extent = (HALF_FIELD_DEG, -HALF_FIELD_DEG, -HALF_FIELD_DEG, HALF_FIELD_DEG)
    for axes, (title, pixels, style) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(axes.imshow(pixels, origin="lower", extent=extent, **style), ax=axes)
        axes.set(title=title, xlabel="l (degrees)", ylabel="m (degrees)")
    return figure


def draw_dirty_image(observation: Observation) -> Figure:
    image = observation.image(parameters=TABLE["f"].parameters)[0]
    error = image - observation.reference
    limit = 4 * rms(error)
    return draw_maps(
        ("Dirty image, row f (Jy/beam)", image, {"cmap": "inferno", "vmin": -0.1, "vmax": 1.5}),
        ("Its error (Jy/beam)", error, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
    )


def draw_error_against_distance(errors: dict[str, Array]) -> Figure:
    figure, axes = new_plot(xlabel="R", ylabel="RMS error within |x|, |y| ≤ R (Jy/beam)")
    middle = GEOMETRY.nx // 2
    reaches = np.arange(10, middle + 1, 10)
    squares = [np.s_[middle - r : middle + r, middle - r : middle + r] for r in reaches]
    for label, error in errors.items():
        row = TABLE[label]
        if row.crop == 0.25:
            original = row.method == "original"
            setting = f"{row.layers} layers" if original else f"W = {row.width}"
            axes.plot(
                row.crop * reaches / middle,
                [rms(error[square]) for square in squares],
                "--" if original else "-",
                label=f"{label}: {row.method}, {setting}",
            )
    if axes.lines:
        figure.legend(loc="outside upper center", ncols=3, fontsize="small", frameon=False)
    return figure


def draw_layers_against_accuracy() -> Figure:
    figure, axes = new_plot(
        xscale="log", xlabel="Error bound in z", ylabel="Layers per turn of the w-term, 1 / (2 z0)"
    )
    for width in range(1, 8):
        # Stop at the plot's edge, before rounding takes over from the kernel's error.
        crops = np.geomspace(max(5e-5, 0.45 * 1e-10 ** (1 / width)), 0.45, 16)
        bounds = [theory.error_bound(width, crop) for crop in crops]
        axes.plot(bounds, 0.5 / crops, label=f"$W_z$ = {width}")
    crops = np.geomspace(5e-5, 0.45, 16)
    axes.plot([*map(theory.top_hat_error_bound, crops)], 0.5 / crops, "k:", label="original")
    axes.set(xlim=(1e-9, 1), ylim=(1, 1e4))
    axes.legend(fontsize="small")
    return figure


def draw_bound_against_crop() -> Figure:
    figure, axes = new_plot(xlabel="Crop x0", ylabel="Error bound along one axis")
    crops = np.linspace(0.1, 0.45, 15)
    for width in range(1, 11):
        axes.plot(crops, [theory.error_bound(width, crop) for crop in crops], label=f"W = {width}")
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    return figure


def draw_corrections() -> Figure:
    row = TABLE["f"]
    correction = wsrs.LeastMisfitKernel(row.width, row.crop).correction
    pixels = np.arange(GEOMETRY.nx) - GEOMETRY.nx // 2
    h = correction(2 * row.crop * pixels / GEOMETRY.nx)
    n = np.sqrt(1 - (pixels**2 + pixels[:, None] ** 2) * GEOMETRY.dm**2)
    z = row.crop * (2 * n - n.max() - n.min()) / np.ptp(n)
    return draw_maps(
        ("Correction $h_x h_y$, row f", np.outer(h, h), {}),
        ("Correction $h_z$, row f", correction(z), {}),
    )


def draw_error_against_width(observation: Observation, widths: Iterable[int]) -> Figure:
    figure, axes = new_plot(xlabel="Width W, at crop 0.25", ylabel="Relative RMS error")
    widths = list(widths)
    images = (observation.image(parameters=Parameters(width, 0.25))[0] for width in widths)
    errors = np.array([observation.error_on_lattice(image) for image in images])
    bounds = [np.sqrt(3) * theory.error_bound(width, 0.25) for width in widths]
    axes.plot(widths, bounds, label=r"bound, $\sqrt{3}\,\mathcal{E}$")
    axes.plot(widths, errors / rms(observation.exact_on_lattice), "o", label="error / RMS pixel")
    axes.plot(widths, errors / rms(observation.vis), "x", label="error / RMS visibility")
    axes.set_xticks(widths)
    axes.legend()
    return figure


def read_layout(path: str) -> Array:
    try:
        antennas = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"cannot read {path}: {error}") from None
    if antennas.shape[1] != 3 or len(antennas) < 2 or not np.isfinite(antennas).all():
        raise argparse.ArgumentTypeError(f"{path} must give x,y,z for two or more antennas")
    return antennas


def row_labels(text: str) -> str:
    if not text or not set(text) <= set(TABLE):
        raise argparse.ArgumentTypeError(f"{text!r} is not made of the letters a to i")
    return text


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--layout",
        type=read_layout,
        default=_simulate.vla_like_array(),
        metavar="CSV",
        help="a header line, then x,y,z of each antenna in metres: x to the meridian on the "
        "equator, y east, z to the pole (default: a generated array like the VLA's B)",
    )
    parser.add_argument(
        "--rows", type=row_labels, default="abcdefghi", help="default: all; c takes a minute"
    )
    parser.add_argument(
        "--max-width", type=int, choices=range(1, 17), default=14, metavar="W", help="default: 14"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("paper-figures"), help="default: %(default)s"
    )
    arguments = parser.parse_args(argv)
    arguments.output.mkdir(parents=True, exist_ok=True)

    observation, widths = Observation(arguments.layout), range(1, arguments.max_width + 1)
    errors = print_table(observation, arguments.rows)
    figures = {
        "dirty-image": draw_dirty_image(observation),
        "error-against-distance": draw_error_against_distance(errors),
        "layers-against-accuracy": draw_layers_against_accuracy(),
        "bound-against-crop": draw_bound_against_crop(),
        "corrections": draw_corrections(),
        "error-against-width": draw_error_against_width(observation, widths),
    }
    for name, figure in figures.items():
        figure.savefig(arguments.output / f"{name}.png", dpi=100)
    print(f"\nWrote {len(figures)} figures to {arguments.output}")


if __name__ == "__main__":
    main()
