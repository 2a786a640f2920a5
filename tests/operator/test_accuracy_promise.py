"""The error against the size of the input, where terms repeat and where they cancel."""

import numpy as np
import pytest

import wsrs
import wsrs.ducc
import wsrs.streaming
from exact_sum import SPEED_OF_LIGHT, directions, fringes, real_type, relative_error
from wsrs import ImageGeometry, _core

GEOMETRY = ImageGeometry(128, 128, -1e-4, 1e-4)
ROW = np.array([[83.0, 229, 64]])
VALUE = np.complex64(0.6 + 0.7j)
FLOORS = [(np.complex64, 1e-6), (np.complex64, 1e-5), (np.complex128, 1e-13)]


def fringe(geometry=GEOMETRY, row=ROW):
    return fringes(row, None, *directions(geometry)).reshape(geometry.shape)


def assert_is_fringe(image, total, epsilon, geometry=GEOMETRY):
    """It is that of one sample of value `total` at ROW: overall, and in the worst pixel."""
    exact = (complex(total) * fringe(geometry).conj()).real
    assert relative_error(image, exact) <= epsilon
    assert np.abs(image - exact).max() <= epsilon * abs(total)


@pytest.mark.parametrize("level", _core.simd_levels())
@pytest.mark.parametrize(("dtype", "epsilon"), FLOORS)
@pytest.mark.parametrize("count", [127, 255, 1279, 4096, 4351, 30_000])
def test_repeated_rows(count, dtype, epsilon, level, monkeypatch):
    monkeypatch.setenv("WSRS_SIMD", level)
    uvw, vis = np.repeat(ROW, count, axis=0), np.full(count, VALUE, dtype)
    weights = np.full(count, 1.25, real_type(dtype))
    image = wsrs.dirty(uvw, None, vis, GEOMETRY, weights=weights, epsilon=epsilon)
    assert_is_fringe(image, 1.25 * count * complex(VALUE), epsilon)


@pytest.mark.parametrize("scatter", [0, 1e-6, 1e-4, 1e-3, 1e-2, 1])
@pytest.mark.parametrize("baselines", [1, 5])
def test_nearly_equal_rows_in_any_order(baselines, scatter):
    rng = np.random.default_rng(0)
    uvw = np.tile(ROW + 30 * np.arange(baselines)[:, None], (1279 // baselines, 1))
    uvw += scatter * rng.normal(size=uvw.shape)
    image = wsrs.dirty(uvw, None, np.full(len(uvw), VALUE), GEOMETRY, epsilon=1e-6)
    some = np.s_[::9, ::9]
    matrix = fringes(uvw, None, *(cosine[some] for cosine in directions(GEOMETRY)))
    exact = (complex(VALUE) * matrix.conj().sum(axis=0)).real
    assert relative_error(image[some].ravel(), exact) <= 1e-6


@pytest.mark.parametrize(("rows", "channels"), [(1, 255), (5, 255), (40, 256), (3000, 512)])
def test_repeated_channels(rows, channels):
    """The plan averages the channels of the largest."""
    uvw, freq = np.repeat(ROW, rows, axis=0), np.full(channels, SPEED_OF_LIGHT)
    image = wsrs.dirty(uvw, freq, np.full((rows, channels), VALUE), GEOMETRY, epsilon=1e-6)
    assert_is_fringe(image, rows * channels * complex(VALUE), 1e-6)


@pytest.mark.parametrize("count", [1279, 20_735])
def test_repeated_rows_in_the_other_calls(count):
    plan = wsrs.Plan(np.repeat(ROW, count, 0), None, GEOMETRY, dtype=np.complex64, epsilon=1e-6)
    sky = np.zeros(GEOMETRY.shape, np.float32)
    sky[40, 90] = 1
    seen = fringe()[40, 90]
    assert np.abs(plan.predict(sky) - seen).max() <= 1e-6
    exact = (count * seen * fringe().conj()).real
    for image in plan.normal(sky), plan.hessian()(sky):
        assert relative_error(image, exact) <= 1e-6


def test_repeated_rows_through_duccs_interface():
    size = {"npix_x": 128, "npix_y": 128, "pixsize_x": 1e-4, "pixsize_y": 1e-4}
    image = wsrs.ducc.vis2dirty(
        uvw=np.repeat(ROW, 1279, axis=0),
        freq=np.array([SPEED_OF_LIGHT]),
        vis=np.full((1279, 1), VALUE),
        epsilon=1e-6,
        do_wgridding=True,
        divide_by_n=False,
        flip_w=True,
        **size,
    )
    assert_is_fringe(image.T, 1279 * complex(VALUE), 1e-6, ImageGeometry(128, 128, 1e-4, 1e-4))


@pytest.mark.parametrize(("size", "rows", "chunks"), [(128, 300, 255), (16, 1, 600)])
def test_repeated_chunks(size, rows, chunks, monkeypatch):
    geometry = ImageGeometry(size, size, -1e-4, 1e-4)
    if size == 16:  # as if memory were short: each chunk is imaged alone, and the images are added
        monkeypatch.setattr("wsrs._operator.stream.Stream.reserve", lambda *_: None)
    chunk = np.repeat(ROW, rows, axis=0), None, np.full(rows, VALUE)
    options = {"epsilon": 1e-6, "dtype": np.complex64, "threads": 1, "fft": "native"}
    image = wsrs.streaming.dirty([chunk] * chunks, geometry, **options)
    assert_is_fringe(image, rows * chunks * complex(VALUE), 1e-6, geometry)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.fixture(scope="module")
def tapered():
    """Coverage so even, and so smoothly weighted, that the beam has no far sidelobes."""
    geometry, axis = ImageGeometry(24, 24, -1e-3, 1e-3), np.linspace(-300, 300, 60)
    u, v = (each.ravel() for each in np.meshgrid(axis, axis))
    uvw, weights = np.column_stack([u, v, 0.1 * u]), np.exp(-(u * u + v * v) / (2 * 55**2))
    return geometry, uvw, weights.astype(np.float32), fringes(uvw, None, *directions(geometry))


@pytest.mark.parametrize(
    ("dtype", "epsilon"), [(np.complex64, 1e-3), (np.complex64, 1e-6), (np.complex128, 1e-9)]
)
def test_a_bright_source_outside_the_field_under_tapered_weights(tapered, dtype, epsilon):
    geometry, uvw, weights, matrix = tapered
    plan, relative = wsrs.Plan(uvw, None, geometry, dtype=dtype, epsilon=epsilon), []
    for l in np.linspace(0, 0.07, 15):
        vis = 100 * fringes(uvw, None, l, 0.002)[:, 0].astype(dtype)
        weighted = vis.astype(complex) * weights
        exact, image = (weighted.conj() @ matrix).real, plan.dirty(vis, weights).ravel()
        assert rms(image - exact) <= epsilon * np.abs(weighted).sum()
        relative.append(relative_error(image, exact))
    # Within the field the usual relative error follows. Outside it, that is no measure.
    assert max(relative[:3]) <= epsilon < max(relative)


@pytest.mark.parametrize(("dtype", "epsilon"), [(np.complex64, 1e-4), (np.complex128, 1e-9)])
def test_a_sky_that_the_baselines_resolve_out(tapered, dtype, epsilon):
    geometry, uvw, _, matrix = tapered
    l, m = directions(geometry)
    checks = (-1) ** np.add.outer(np.arange(24), np.arange(24))
    sky = (checks * np.exp(-(l * l + m * m) / (2 * 0.003**2))).astype(np.float32)
    vis = wsrs.predict(uvw, None, sky, geometry, dtype=dtype, epsilon=epsilon)
    exact = matrix @ sky.ravel()
    assert rms(exact) < 1e-3 * np.abs(sky).sum()
    assert rms(vis - exact) <= epsilon * np.abs(sky).sum()
