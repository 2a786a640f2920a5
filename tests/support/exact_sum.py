"""The measurement equation as a dense matrix, sharing no code with wsrs, and problems to try."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import wsrs

SPEED_OF_LIGHT = 299792458.0
FREQ = np.array([1.0e9, 1.07e9, 1.3e9])

PRECISIONS = [np.complex64, np.complex128]
DRIVERS = ["fftw", "native"]
# The two directions are adjoint to this, and two ways to the same sum differ by no more.
ROUNDING = {np.complex64: 1e-5, np.complex128: 1e-12}


def real_type(dtype):
    return np.finfo(dtype).dtype.type


def directions(geometry):
    """l and m of every pixel."""
    l = geometry.l0 + (np.arange(geometry.nx) - geometry.nx // 2) * geometry.dl
    m = geometry.m0 + (np.arange(geometry.ny) - geometry.ny // 2) * geometry.dm
    return np.meshgrid(l, m)


def above_horizon(geometry):
    l, m = directions(geometry)
    return l * l + m * m < 1


def in_wavelengths(uvw, freq):
    """(samples, 3), in extended precision where the machine has it."""
    uvw = np.asarray(uvw, np.longdouble)
    if freq is None:
        return uvw
    scale = np.asarray(freq, np.longdouble) / SPEED_OF_LIGHT
    return (uvw[:, None, :] * scale[:, None]).reshape(-1, 3)


def fringes(uvw, freq, l, m):
    """exp(−2πi (u l + v m + w (n − 1))), as (samples, directions)."""
    l, m = (np.asarray(cosine, np.longdouble).ravel() for cosine in (l, m))
    r2 = l * l + m * m
    turns = in_wavelengths(uvw, freq) @ np.stack([l, m, -r2 / (1 + np.sqrt(abs(1 - r2)))])
    return np.exp(-2j * np.pi * (turns - np.rint(turns)).astype(float))


def norm(array):
    array = np.asarray(array)
    return np.linalg.norm(array.astype(np.result_type(array, float)).ravel())


def relative_error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return norm(actual - expected) / norm(expected)


@dataclass
class Problem:
    """Coordinates with seeded random data, whose values single precision holds exactly."""

    uvw: np.ndarray
    freq: np.ndarray | None
    geometry: wsrs.ImageGeometry
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng([self.seed, 1])
        shape = (len(self.uvw),) if self.freq is None else (len(self.uvw), len(self.freq))
        real, imaginary = rng.standard_normal((2, *shape), np.float32).astype(float)
        self.vis = real + 1j * imaginary
        self.weights = 0.5 + rng.integers(0, 64, shape) / 32
        self.image = rng.standard_normal(self.geometry.shape, np.float32).astype(float)
        self.sky = above_horizon(self.geometry)

    def plan(self, **options):
        return wsrs.Plan(self.uvw, self.freq, self.geometry, **options)

    def data(self, dtype):
        """Fresh visibilities, weights and image for a plan of this type."""
        real = real_type(dtype)
        return self.vis.astype(dtype), self.weights.astype(real), self.image.astype(real)

    @cached_property
    def matrix(self):
        l, m = directions(self.geometry)
        return fringes(self.uvw, self.freq, l[self.sky], m[self.sky])

    def predict(self, image):
        return (self.matrix @ image[self.sky]).reshape(self.vis.shape)

    def dirty(self, vis, weights=1.0):
        image = np.zeros(self.geometry.shape)
        image[self.sky] = (np.conj(vis.astype(complex) * weights).ravel() @ self.matrix).real
        return image

    def corner_sources(self):
        """An image for each corner, with one source in the nearest pixel above the horizon."""
        rows, columns = np.nonzero(self.sky)
        for row_sign, column_sign in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
            nearest = np.argmin(row_sign * rows + column_sign * columns)
            image = np.zeros(self.geometry.shape)
            image[rows[nearest], columns[nearest]] = 1
            yield image

    @cached_property
    def phase_rounding(self):
        """Radians by which one rounding of each coordinate moves the most sensitive pixel."""
        l, m = (cosine[self.sky] for cosine in directions(self.geometry))
        r2 = l * l + m * m
        u, v, w = np.sqrt(np.mean(in_wavelengths(self.uvw, self.freq) ** 2, axis=0))
        turns = u * abs(l) + v * abs(m) + w * r2 / np.sqrt(1 - r2)
        return float(2 * np.pi * np.finfo(float).eps * turns.max())


def random_problem(geometry, *, rows=60, freq=FREQ, w_turns=3.0, nyquist=1.0, seed=0):
    """Baselines out to `nyquist` times the pixels' limit, with `w_turns` of w-term at most."""
    l, m = directions(geometry)
    r2 = min(np.max(l * l + m * m), 1.0)
    depth = r2 / (1 + np.sqrt(1 - r2)) or 1.0
    reach = [nyquist / (2 * abs(geometry.dl)), nyquist / (2 * abs(geometry.dm)), w_turns / depth]
    uvw = np.random.default_rng(seed).uniform(-1, 1, (rows, 3)) * reach
    if freq is not None:
        uvw *= SPEED_OF_LIGHT / np.max(freq)
    return Problem(uvw, freq, geometry, seed)


def small_problem(**options):
    """Off-centre and rectangular, so that no symmetry hides a swapped or mirrored axis."""
    geometry = wsrs.ImageGeometry(nx=21, ny=16, dl=-0.011, dm=0.013, l0=0.05, m0=-0.02)
    return random_problem(geometry, **options)


def assert_accurate(problem, plan, epsilon):
    """Both directions are within `epsilon`, for noise and for a source in each corner."""
    vis, weights, image = problem.data(plan.dtype)
    tolerance = max(epsilon, problem.phase_rounding)

    def check(name, actual, expected, typical_norm):
        assert actual.shape == expected.shape
        # A sum of few terms can cancel by chance, and then nothing has a small relative error.
        error = norm(actual - expected) / max(norm(expected), typical_norm)
        assert error <= tolerance, f"{name}: {error:.2e} > {tolerance:.2e} with {plan.parameters}"

    dirty = plan.dirty(vis, weights)
    assert not dirty[~problem.sky].any()
    typical = norm(vis * weights) * np.sqrt(problem.sky.sum() / 2)
    check("dirty", dirty, problem.dirty(vis, weights), typical)
    typical = norm(image[problem.sky]) * np.sqrt(vis.size)
    check("predict", plan.predict(image), problem.predict(image), typical)
    # Empty rows are skipped, whatever that call has left in their place.
    sparse = image * (np.random.default_rng(problem.seed).random(image.shape) < 4 / image.size)
    typical = (norm(sparse[problem.sky]) or 1) * np.sqrt(vis.size)
    check("sparse predict", plan.predict(sparse), problem.predict(sparse), typical)
    for source in problem.corner_sources():
        source_vis = problem.predict(source)
        check("corner predict", plan.predict(source.astype(image.dtype)), source_vis, 0)
    source_vis = source_vis.astype(vis.dtype)
    check("corner dirty", plan.dirty(source_vis), problem.dirty(source_vis), 0)


def assert_adjoint(problem, plan):
    vis, _, image = problem.data(plan.dtype)
    predicted = plan.predict(image).astype(complex)
    forward = np.vdot(predicted, vis.astype(complex)).real
    backward = np.vdot(image.astype(float), plan.dirty(vis).astype(float))
    scale = max(norm(predicted), norm(image[problem.sky]) * np.sqrt(vis.size)) * norm(vis)
    mismatch = abs(forward - backward) / scale
    assert mismatch <= ROUNDING[vis.dtype.type], f"{mismatch:.2e} with {plan.parameters}"
