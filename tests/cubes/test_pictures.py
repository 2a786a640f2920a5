"""What the pictures show: the beam, and a cube's maps and spectrum."""

import math
import tempfile
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy import ndimage

import galaxy
from wsrs import ImageGeometry
from wsrs._cli import main
from wsrs._files import cube_maps
from wsrs._files.fits.image import ImageFacts
from wsrs._files.png import write_png
from wsrs._files.sky import Beam, Direction

PIXEL, WIDTH, PLANES = 1e-5, 4.0, 24
HERTZ = 1.41e9 + 25e3 * np.arange(PLANES)


def facts_for(shape=(48, 64), hertz=HERTZ, pixel=PIXEL, pols=("I",)):
    beam = Beam(WIDTH * pixel, WIDTH * pixel, 0)
    return ImageFacts(
        ImageGeometry(nx=shape[1], ny=shape[0], dl=-pixel, dm=pixel),
        Direction(1.0, 0.5),
        hertz[0],
        25e3,
        pols=pols,
        beams=dict.fromkeys(np.ndindex(len(pols), len(hertz)), beam),
        plane_frequencies=hertz,
        is_deconvolved=True,
    )


def point(row, column, shape=(48, 64)):
    """Of 1 Jy."""
    y, x = np.indices(shape)
    return 0.5 ** (((x - column) ** 2 + (y - row) ** 2) / (WIDTH / 2) ** 2)


def line(middle):
    return np.exp(-((np.arange(PLANES) - middle) ** 2) / 8)[:, None, None]


def noise(seed=0, shape=(PLANES, 48, 64)):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), (0, 1.2, 1.2))
    return 0.002 * values / values.std()


def maps_of(planes, facts):
    with tempfile.TemporaryFile() as scratch:
        return cube_maps.map_cube(iter(planes), facts, scratch)


@pytest.fixture
def figures(monkeypatch):
    """They are built but not rendered, which is slow."""
    made = []
    monkeypatch.setattr(
        Figure, "savefig", lambda self, path, **_: made.append(self) or path.touch()
    )
    return made


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def moments(mask):
    y, x = np.nonzero(mask)
    return np.cov(x, y)


def test_the_ellipse_is_the_psfs_half_maximum(tmp_path):
    """A PSF is summed from uv points, whose fringes make it long at a position angle of 30°."""
    beam, size = Beam(24 * PIXEL, 10 * PIXEL, math.radians(30)), 96
    u, v = np.mgrid[-30:31, -30:31].reshape(2, -1) / (200 * PIXEL)
    along, across = u / 2 + v * 3**0.5 / 2, u * 3**0.5 / 2 - v / 2
    weights = np.exp(
        -(np.pi**2) / np.log(16) * ((along * beam.major) ** 2 + (across * beam.minor) ** 2)
    )
    offsets = (np.arange(size) - size // 2) * PIXEL
    east, north = (np.exp(2j * np.pi * np.outer(each, offsets)) for each in (-u, v))
    psf = ((north.T * weights) @ east).real / weights.sum()
    facts = replace(facts_for((size, size), HERTZ[:1]), beams={(0, 0): beam})
    write_png(tmp_path / "psf.png", [(psf > 0.5).astype(float)], facts)

    colours = imread(tmp_path / "psf.png")[..., :3]
    shapes = []
    for colour in (0.988, 0.998, 0.645), (0.45, 0.45, 0.45):  # the image's peak, the beam's grey
        found = ndimage.binary_closing(np.abs(colours - colour).max(axis=2) < 0.02, iterations=2)
        islands, _ = ndimage.label(found)
        shapes.append(moments(islands == np.bincount(islands[found]).argmax()))
    np.testing.assert_allclose(shapes[1], shapes[0], rtol=0.08)
    assert shapes[1][0, 1] > 0  # rows run down, so its top leans to the left, which is east


def test_a_galaxys_picture_has_its_flux_and_rotation(tmp_path, figures):
    files = galaxy.observe(tmp_path, channels=80, dumps=3, continuum=False, flags=False)
    options = "--size 48 --scale 14asec --frame LSRK --rest-frequency HI --channels-out 16 -q"
    outputs = ["-o", tmp_path / "sky", "--png", tmp_path / "sky.png", "--auto-mask", 4]
    assert main(["reconstruct", *options.split(), *map(str, [*files, *outputs])]) == 0
    _, moment, plot = panels(figures[0]).values()
    assert (plot.get_xlabel(), plot.get_ylabel()) == (
        "Radio velocity (LSRK, km/s)",
        "Flux density (Jy)",
    )
    velocities, jansky = plot.lines[0].get_data()
    assert -np.trapezoid(jansky, velocities) == pytest.approx(galaxy.LINE_FLUX, rel=0.05)
    assert np.average(velocities, weights=jansky) == pytest.approx(galaxy.VELOCITY, abs=3)
    # It recedes in the north-east.
    field = moment.images[0].get_array() - galaxy.VELOCITY
    assert field[24 + 5, 24 - 6] > 80
    assert field[24 - 5, 24 + 6] < -80
    assert field.mask[0, 0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("step", [1, 3])
def test_lines_are_measured_apart_from_a_continuum_source(monkeypatch, sign, step):
    monkeypatch.setattr(cube_maps, "_CELLS", math.ceil(48 * 64 / step**2))
    monkeypatch.setattr(cube_maps, "_STRIP", 5 * 64 * step)
    sky = line(8) * point(10, 13) + 0.5 * line(15) * point(37, 16) + 0.7 * point(22, 52)
    cube = sign * (sky + noise())
    cube[0], cube[-1] = np.nan, 0
    maps = maps_of([*np.zeros_like(cube), *cube], facts_for(pols=("I", "Q")))
    assert (maps.pol, maps.step, maps.is_negative, maps.cell) == (1, step, sign < 0, None)
    assert maps.peak[10 // step, 13 // step] == pytest.approx(sign, abs=0.01)
    assert maps.moment[10 // step, 13 // step] == pytest.approx(HERTZ[8], abs=2.5e3)
    assert maps.moment[37 // step, 16 // step] == pytest.approx(HERTZ[15], abs=2.5e3)
    assert np.isnan(maps.moment[22 // step, 52 // step])
    expected = sign * (line(8) + 0.5 * line(15)).ravel()
    expected[[0, -1]] = np.nan
    np.testing.assert_allclose(maps.spectrum, expected, atol=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_noise_gives_its_brightest_pixel_and_no_moment(seed):
    cube = noise(seed)
    maps = maps_of(cube, facts_for())
    _, row, column = np.unravel_index(cube.argmax(), cube.shape)
    assert (maps.moment, maps.cell) == (None, (row, column))
    np.testing.assert_allclose(maps.spectrum, cube[:, row, column], rtol=1e-6)


def test_a_dirty_cube_claims_no_flux(tmp_path, figures):
    cube = line(8) * point(10, 13) + noise()
    write_png(tmp_path / "a.png", iter(cube), replace(facts_for(), is_deconvolved=False))
    plot = panels(figures[0])["Spectrum of the brightest pixel, in the circle"]
    assert (plot.get_xlabel(), plot.get_ylabel()) == ("Frequency (MHz)", "Brightness (Jy/beam)")
    np.testing.assert_allclose(plot.lines[0].get_data(), [HERTZ / 1e6, cube[:, 10, 13]], rtol=1e-6)


@pytest.mark.parametrize("hertz", [HERTZ[:2], np.linspace(1e9, 2e9, 6)])
def test_a_continuum_cube_has_a_spectrum_by_each_planes_beam(tmp_path, figures, hertz):
    # The same pixels in a beam of half the area are twice the flux.
    facts = replace(facts_for(hertz=hertz), rest_frequency=1.42e9)
    facts.beams[0, 1] = Beam(WIDTH * PIXEL, WIDTH * PIXEL / 2, 0)
    write_png(tmp_path / "a.png", iter(point(20, 30) + noise()[: len(hertz)]), facts)
    _, plot = panels(figures[0]).values()
    assert plot.get_xlabel().startswith("Frequency" if len(hertz) > 2 else "Radio velocity")
    expected = 1 + (np.arange(len(hertz)) == 1)
    np.testing.assert_allclose(plot.lines[0].get_ydata(), expected, rtol=0.05)


def test_nothing_beyond_the_horizon_counts():
    cube = line(8) * point(24, 30) + noise() + 9 * line(15) * point(0, 0)
    maps = maps_of(cube, facts_for(pixel=0.04))
    assert np.nanmax(maps.peak) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(maps.spectrum, line(8).ravel(), atol=0.05)


@pytest.mark.parametrize("shape", [(1, 700), (300, 2)])
def test_a_strip_has_all_its_panels(tmp_path, figures, shape):
    write_png(
        tmp_path / "a.png",
        iter(line(8) * point(0, 1, shape) + noise(0, (PLANES, *shape))),
        facts_for(shape),
    )
    peak, moment, _ = panels(figures[0]).values()
    is_stacked = peak.get_subplotspec().colspan == moment.get_subplotspec().colspan
    assert is_stacked == (shape[1] > shape[0])


def test_a_blank_cube_says_so(tmp_path, figures):
    write_png(tmp_path / "a.png", np.full((PLANES, 48, 64), np.nan), facts_for())
    assert list(panels(figures[0])) == ["Peak", "No plane has data"]


def test_memory_does_not_grow_with_the_planes():
    def most_bytes(count):
        facts, plane = facts_for(hertz=1.4e9 + 1e3 * np.arange(count)), noise()[0]
        tracemalloc.start()
        maps_of((plane for _ in range(count)), facts)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert most_bytes(120) < most_bytes(20) + 100 * 200
