"""Reconstruct the whole northern sky by maximum entropy: the last experiment of Ye et al.

A VLA-like array, scaled down to resolve half a degree, watches the pole. Its 32,896 visibilities
of 34 point sources each have 8 Jy of noise in the real part and in the imaginary part.
The field is too deep for a Hessian.
"""

import argparse
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve, distance_transform_edt, gaussian_filter, maximum_filter
from scipy.spatial import KDTree

import wsrs
from wsrs._simulate import PAPER_SOURCES, earth_rotation_uvw, vla_like_array
from wsrs.reconstruct import MaximumEntropyResult, maximum_entropy

Array = NDArray[np.float64]

DISPLAY_WIDTH = 2.24 / 512  # as a share of the image's
#: "both" fits to χ² = N, and then by the evidence with that model as the default level.
RULES = ("both", "chi-squared", "evidence")
APERTURE_PIXELS = 2.5  # the radius within which a source's flux is summed


@dataclass(frozen=True)
class Experiment:
    size: int = 512
    samples: int = 32_896
    noise_jy: float = 8.0
    seed: int = 1
    smoothing: float = 0.0
    rule: str = RULES[0]

    @property
    def image_noise_jy(self) -> float:
        return float(self.noise_jy / np.sqrt(self.samples))

    def uvw(self) -> Array:
        """In wavelengths. The longest baseline's fringe is 2.5 pixels wide at the pole."""
        antennas = vla_like_array()
        baselines = len(antennas) * (len(antennas) - 1) // 2
        hours = np.linspace(-6, 6, -(-self.samples // baselines), endpoint=False)
        uvw = earth_rotation_uvw(antennas, hours, declination_deg=90)[: self.samples]
        return uvw * (self.size / 5 / np.hypot(uvw[:, 0], uvw[:, 1]).max())

    def sources(self) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
        """Rows, columns and fluxes. The outermost sources stand 30° above the horizon."""
        x, y, flux_jy = np.transpose(PAPER_SOURCES)
        rows, columns = self.size // 2 + np.rint(np.array([y, x]) * self.size / 1280).astype(int)
        return rows, columns, flux_jy.astype(float)

    def reconstruct(self) -> MaximumEntropyResult:
        pixel = 2 / self.size
        geometry = wsrs.ImageGeometry(nx=self.size, ny=self.size, dl=-pixel, dm=pixel)
        uvw = self.uvw()
        sky = np.zeros(geometry.shape)
        rows, columns, flux_jy = self.sources()
        sky[rows, columns] = flux_jy
        noise = np.random.default_rng(self.seed).normal(0, self.noise_jy, (2, self.samples))
        vis = wsrs.predict(uvw, None, sky, geometry, epsilon=1e-8) + noise[0] + 1j * noise[1]
        plan = wsrs.Plan(uvw, None, geometry, epsilon=1e-3, dtype=np.complex64)
        fit = partial(maximum_entropy, plan, vis, noise=self.noise_jy, smoothing=self.smoothing)
        first = fit(evidence=self.rule == "evidence")
        if self.rule != "both":
            return first
        return fit(evidence=True, default=np.maximum(first.model, 1e-12))

    def residual_rms(self, result: MaximumEntropyResult) -> float:
        cosine = (np.arange(self.size) - self.size // 2) * 2 / self.size
        sky = cosine**2 + cosine[:, None] ** 2 < 1
        return float(np.sqrt(np.mean(result.residual[sky] ** 2)))

    def measure(self, result: MaximumEntropyResult) -> tuple[Array, Array]:
        """For each source, the distance in pixels to the nearest detection, and the flux in Jy.

        The detections are the 34 highest maxima of the whole map, found with no help from the list.
        """
        rows, columns, _ = self.sources()
        shown = displayed(result)
        peaks = np.argwhere((shown == maximum_filter(shown, 3)) & (shown > 0))
        y, x = peaks[np.argsort(shown[tuple(peaks.T)])[-len(rows) :]].T
        distances = np.hypot(y - rows[:, None], x - columns[:, None]).min(axis=1)
        # A pixel counts towards its nearest source alone, so a close pair shares no flux.
        pixels = np.indices(shown.shape).reshape(2, -1).T
        apart, nearest = KDTree(np.column_stack([rows, columns])).query(pixels)
        inside = apart <= APERTURE_PIXELS
        return distances, np.bincount(nearest[inside], result.model.ravel()[inside])

    def highest_elsewhere(self, result: MaximumEntropyResult) -> tuple[float, float]:
        """Away from the sources: the model's most flux in an aperture, and the restored peak."""
        is_empty = np.ones(result.model.shape, bool)
        is_empty[self.sources()[:2]] = False
        away = distance_transform_edt(is_empty) > 3 * APERTURE_PIXELS
        aperture = np.hypot(*np.ogrid[-3:4, -3:4]) <= APERTURE_PIXELS
        fluxes = convolve(result.model, aperture.astype(float), mode="constant")
        return float(fluxes[away].max()), float(result.restored()[away].max())


def displayed(result: MaximumEntropyResult) -> Array:
    """The model, blurred for display as in the paper."""
    return gaussian_filter(result.model, DISPLAY_WIDTH * len(result.model) / np.sqrt(8 * np.log(2)))


def draw(result: MaximumEntropyResult, path: str) -> None:
    from matplotlib.colors import PowerNorm
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure = Figure(figsize=(15, 5.9), dpi=120, layout="constrained")
    panels = [
        ("(a) Dirty image", result.dirty, "Jy/beam", None),
        ("(b) Maximum entropy", displayed(result), "Jy/pixel", PowerNorm(0.5)),
        ("(c) Residual", result.residual, "Jy/beam", None),
    ]
    for axes, (title, image, unit, norm) in zip(figure.subplots(1, 3), panels, strict=True):
        picture = axes.imshow(image, "inferno", norm, origin="lower", extent=(1, -1, -1, 1))
        picture.set_clip_path(Circle((0, 0), 1, transform=axes.transData))
        axes.set(title=title, xlabel="l", ylabel="m")
        figure.colorbar(picture, label=unit, location="bottom", shrink=0.8)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="hemisphere.png", help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="of the noise (default: %(default)s)")
    parser.add_argument(
        "--smoothing", type=float, default=0.0, help="in pixels (default: %(default)s)"
    )
    parser.add_argument("--rule", choices=RULES, default=RULES[0], help="default: %(default)s")
    arguments = parser.parse_args()
    experiment = Experiment(seed=arguments.seed, smoothing=arguments.smoothing, rule=arguments.rule)

    started = time.perf_counter()
    result = experiment.reconstruct()
    print(f"after {time.perf_counter() - started:.1f} s, {result.message}")
    distances, fluxes = experiment.measure(result)
    rows, columns, true_fluxes = experiment.sources()
    # The entropy holds back a little of each source, which is left in the residual.
    totals = fluxes + result.residual[rows, columns]
    print("  row column  offset  true Jy  in model  with residual")
    for line in zip(rows, columns, distances, true_fluxes, fluxes, totals, strict=True):
        print("{:5d} {:6d} {:7.1f} {:8.2f} {:9.2f} {:14.2f}".format(*line))
    print(f"{np.count_nonzero(distances <= 1)} of {len(distances)} sources are within a pixel")
    for name, errors in ("in model", fluxes - true_fluxes), ("with residual", totals - true_fluxes):
        print(
            f"flux error {name}: mean {errors.mean():+.3f} Jy, scatter {errors.std():.3f} Jy, "
            f"worst {errors[np.abs(errors).argmax()]:+.3f} Jy"
        )
    print(
        f"residual RMS {experiment.residual_rms(result):.4f} Jy/beam; "
        f"the noise is {experiment.image_noise_jy:.4f}"
    )
    sigma, (flux, peak) = experiment.image_noise_jy, experiment.highest_elsewhere(result)
    left = result.residual[rows, columns].mean()
    print(f"the residual at the sources averages {left / sigma:.1f} σ")
    print(f"elsewhere, the restored peak is {peak / sigma:.1f} σ; no aperture tops {flux:.2f} Jy")
    print(f"the model has {result.model.sum():.0f} Jy, and the sources {true_fluxes.sum():.0f} Jy")
    draw(result, arguments.output)
    print(f"wrote {arguments.output}")


if __name__ == "__main__":
    main()
