"""Generated arrays, and the observations that the gridder's benchmarks run on."""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import wsrs
from wsrs._operator.blocks import Weights
from wsrs._operator.driver import drive
from wsrs._simulate import earth_rotation_uvw, vla_like_array

Array = NDArray[Any]


def level_array(east_m: Array, north_m: Array, latitude_deg: float) -> Array:
    latitude = np.radians(latitude_deg)
    return np.column_stack([-np.sin(latitude) * north_m, east_m, np.cos(latitude) * north_m])


def cored_array(antennas: int, core_m: float, radius_m: float, latitude_deg: float) -> Array:
    """Two thirds of the antennas in a Gaussian core, and the rest out to `radius_m`."""
    rng, outer = np.random.default_rng(antennas), antennas // 3
    spiral = np.geomspace(2 * core_m, radius_m, outer) * np.exp(2.4j * np.arange(outer))
    core = rng.normal(scale=core_m, size=(antennas - outer, 2)) @ [1, 1j]
    places = np.concatenate([core, spiral])
    return level_array(places.real, places.imag, latitude_deg)


def track(antennas: Array, declination_deg: float, hours: float) -> Callable[[int], Array]:
    """The uvw for a number of time steps, spread over `hours` around transit."""

    def uvw(steps: int) -> Array:
        hour_angles = hours * ((np.arange(steps) + 0.5) / steps - 0.5)
        return earth_rotation_uvw(antennas, hour_angles, declination_deg)

    return uvw


def uniform_cube(steps: int) -> Array:
    """No array at all: a thousand rows a step, spread evenly in u, v and w."""
    return np.random.default_rng(0).uniform(-1, 1, (1000 * steps, 3)) * [3000, 3000, 1500]


@dataclass(frozen=True)
class Observation:
    """Coordinates and an image, with noise for data."""

    coverage: Callable[[int], Array]
    steps: int
    band_hz: tuple[float, float]
    channels: int
    pixels: int
    epsilon: float
    double: bool = False
    # Pixels across the finest fringe; 2 would be the Nyquist limit.
    sampling: float = 2.5

    @cached_property
    def uvw(self) -> Array:
        return self.coverage(self.steps)

    @cached_property
    def freq(self) -> Array:
        return np.linspace(*self.band_hz, self.channels)

    @cached_property
    def geometry(self) -> wsrs.ImageGeometry:
        longest = np.abs(self.uvw[:, :2]).max() * self.freq.max() / 299_792_458
        pixel = 1 / (self.sampling * longest)
        return wsrs.ImageGeometry(self.pixels, self.pixels, pixel, pixel)

    @cached_property
    def vis(self) -> Array:
        parts = self._noise(len(self.uvw), self.channels, 2)
        return parts.view(np.result_type(parts, 1j))[..., 0]

    @cached_property
    def weights(self) -> Array:
        return 1 + np.abs(self._noise(len(self.uvw), self.channels))

    @cached_property
    def image(self) -> Array:
        return self._noise(self.pixels, self.pixels)

    def _noise(self, *shape: int) -> Array:
        rng = np.random.default_rng(shape)
        return rng.standard_normal(shape, np.float64 if self.double else np.float32)

    def plan(self, **options: Any) -> wsrs.Plan:
        options = {"epsilon": self.epsilon, "dtype": self.vis.dtype} | options
        return wsrs.Plan(self.uvw, self.freq, self.geometry, **options)

    def run(self, plan: wsrs.Plan, direction: str) -> Array:
        if direction == "dirty":
            return plan.dirty(self.vis, self.weights)
        return plan.predict(self.image)

    def stages(self, plan: wsrs.Plan, direction: str) -> list[Any]:
        """Makes a call, and gives the records of its stages."""
        vis, image = [self.vis.flatten()], self.image.flatten()
        if direction == "dirty":
            weights = [Weights(self.weights.ravel(), True, True)]
            arrays = {"grid": (vis, weights), "correct_image": (image,)}
        else:
            arrays = {"correct_model": (image,), "degrid": (vis,)}
        job = getattr(plan._core, f"{direction}_job")()
        job.take_records()
        drive(lambda: job, arrays, plan._core.threads, lambda _: None)
        return job.take_records()

    def run_ducc(self, direction: str, threads: int) -> Array:
        """The same operator: ducc0's images are [x, y], so it gets u and v exchanged."""
        from ducc0 import wgridder

        shared = {
            "uvw": self._vuw,
            "freq": self.freq,
            "pixsize_x": self.geometry.dm,
            "pixsize_y": self.geometry.dl,
            "epsilon": self.epsilon,
            "nthreads": threads,
            "do_wgridding": True,
            "flip_w": True,
            "divide_by_n": False,
        }
        if direction == "predict":
            return wgridder.dirty2vis(dirty=self.image, **shared)
        sizes = {"npix_x": self.pixels, "npix_y": self.pixels}
        return wgridder.vis2dirty(vis=self.vis, wgt=self.weights, **sizes, **shared)

    @cached_property
    def _vuw(self) -> Array:
        return self.uvw[:, [1, 0, 2]].copy(order="C")


DIRECTIONS = ("dirty", "predict")
_Y = track(vla_like_array(), 25, 8)
_DISHES = track(cored_array(64, 300, 4000, -31), -45, 5)
_TILES = cored_array(128, 150, 1500, -27)
_STATIONS = track(cored_array(48, 1200, 40_000, 53), 48, 6)

OBSERVATIONS = {
    "snapshot": Observation(track(_TILES, -15, 0.01), 1, (180e6, 182e6), 8, 512, 1e-5),
    "one-channel": Observation(_Y, 2000, (74e6, 74e6), 1, 1024, 1e-7, double=True),
    "sparse": Observation(_Y, 60, (1.0e9, 1.1e9), 16, 4096, 1e-5),
    "dense": Observation(_DISHES, 100, (0.9e9, 1.6e9), 200, 2048, 1e-4),
    "precise": Observation(_DISHES, 50, (0.9e9, 1.6e9), 64, 2048, 1e-11, double=True),
    "wide": Observation(track(_TILES, -5, 0.03), 12, (170e6, 200e6), 96, 3072, 1e-4, sampling=3),
    "deep": Observation(_STATIONS, 240, (120e6, 165e6), 48, 6000, 1e-4),
    "channels": Observation(_Y, 100, (4e9, 6e9), 1024, 512, 1e-5, sampling=4),
    "random": Observation(uniform_cube, 3000, (1e9, 1e9), 1, 2048, 1e-5),
}
# A dump every 8 seconds, or every 3 for the Y.
WHOLE_TRACKS = {
    "survey": Observation(_DISHES, 2250, (1.28e9, 1.30e9), 16, 4096, 1e-4, sampling=5),
    "facet": Observation(_DISHES, 2250, (1.28e9, 1.30e9), 16, 1500, 1e-4, sampling=5),
    "line": Observation(_DISHES, 2250, (1.41e9, 1.41e9), 1, 2048, 1e-4, sampling=3),
    "window": Observation(
        track(vla_like_array(), 25, 2), 2400, (1.45e9, 1.51e9), 64, 2560, 1e-5, sampling=4
    ),
}


def read_arguments(
    description: str,
    default: list[str],
    known: dict[str, Observation] = OBSERVATIONS,
    **options: str,
) -> argparse.Namespace:
    """The command line. `options` are further flags, with their defaults."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("observations", nargs="*", default=default, help=", ".join(known))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    for name, value in options.items():
        parser.add_argument(f"--{name}", default=value, help=f"default: {value}")
    arguments = parser.parse_args()
    for name in set(arguments.observations) - set(known):
        parser.error(f"there is no observation {name!r}; choose from {', '.join(known)}")
    return arguments


def quickest(repeats: int, **calls: Callable[[], object]) -> dict[str, float]:
    """Each call's least time in seconds. They take turns, so that noise meets them all alike."""
    seconds = dict.fromkeys(calls, np.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return seconds


def peak_bytes(call: Callable[[], object]) -> int:
    """How far a call raises this process's resident memory. Linux only."""

    def status(field: str) -> int:
        with open("/proc/self/status") as lines:
            return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))

    with open("/proc/self/clear_refs", "w") as marks:
        marks.write("5")  # resets the high-water mark
    before = status("VmRSS")
    call()
    return status("VmHWM") - before
