"""The paper's table of RMS errors, and the example that prints it."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import wsrs
from exact_sum import Problem, directions, fringes, relative_error
from wsrs import Parameters, theory

example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "reproduce_paper.py"))
GEOMETRY, FREQ, rms = example["GEOMETRY"], example["FREQ"], example["rms"]

# Parameters, and the paper's layers and RMS error. Row c, with 10,000 layers, takes a minute.
ROWS = {
    "a": (Parameters.original(7, 0.25, 47), 47, 9.8e-3),
    "b": (Parameters.original(7, 0.25, 470), 470, 6.4e-4),
    "d": (Parameters(3, 0.25), 18, 3.6e-4),
    "e": (Parameters(4, 0.25), 19, 2.8e-5),
    "f": (Parameters(7, 0.25), 22, 1.8e-8),
    "g": (Parameters(7, 0.25, z_offset=False), 37, 1.7e-8),
    "h": (Parameters(3, 0.2), 22, 1.6e-4),
    "i": (Parameters(4, 0.33), 16, 1.5e-4),
}


@pytest.fixture(scope="module")
def observation(shared):
    return example["Observation"](example["read_layout"](shared / "data/arrays/vla_b.csv"))


def test_the_reference_image_is_the_exact_sum(observation):
    pixels = np.s_[[0, 899, 450, 60, 123], [0, 899, 450, 840, 700]]
    l, m = (cosine[pixels] for cosine in directions(GEOMETRY))
    exact = (observation.vis * fringes(observation.uvw, FREQ, l, m).conj()).real.mean(axis=0)
    np.testing.assert_allclose(observation.reference[pixels], exact, rtol=0, atol=1e-12)


@pytest.mark.parametrize("label", ROWS)
def test_rms_error_is_the_papers_with_no_more_layers(observation, label):
    parameters, most_layers, error = ROWS[label]
    image, layers = observation.image(parameters=parameters)
    assert rms(image - observation.reference) == pytest.approx(error, rel=0.3)
    assert layers <= most_layers


def test_the_example_needs_no_data(tmp_path, capsys):
    assert {label: example["TABLE"][label].parameters for label in ROWS} == {
        label: row[0] for label, row in ROWS.items()
    }
    example["main"](["--rows", "f", "--max-width", "1", "-o", str(tmp_path)])
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("f "))
    assert float(row.split()[-2]) == pytest.approx(1.8e-8, rel=0.3)
    assert len(list(tmp_path.glob("*.png"))) == 6


@pytest.mark.parametrize("fft", ["fftw", "native"])
@pytest.mark.parametrize("layers", [1, 5, None])
def test_the_original_method_moves_each_sample_to_the_middle_of_its_bin(layers, fft):
    geometry = wsrs.ImageGeometry(20, 16, -0.02, 0.02)
    uvw = np.random.default_rng(0).uniform(-1, 1, (300, 3)) * [20, 20, 25]
    plan = wsrs.Plan(uvw, None, geometry, parameters=Parameters.original(12, 0.25, layers), fft=fft)
    count = layers or theory.original_layers(theory.non_planarity(uvw, None, geometry))
    assert plan.layers == count

    w = abs(uvw[:, 2])
    step = np.ptp(w) / count
    middles = w.min() + (np.minimum((w - w.min()) // step, count - 1) + 0.5) * step
    moved = Problem(np.column_stack([uvw[:, :2], np.copysign(middles, uvw[:, 2])]), None, geometry)
    l, m = directions(geometry)
    correction = 1 / np.sinc(step * (np.sqrt(1 - l * l - m * m) - 1))
    if layers == 1:  # in the corners, where z > ½, the correction is held at its value there
        correction = np.minimum(correction, np.pi / 2)
    assert relative_error(plan.dirty(moved.vis), correction * moved.dirty(moved.vis)) < 1e-9
    expected = moved.predict(correction * moved.image)
    assert relative_error(plan.predict(moved.image), expected) < 1e-9


@pytest.mark.parametrize("axis", range(3))
def test_each_axis_has_exactly_its_own_width_and_crop(axis):
    """With one poor kernel and two good ones, a corner's error is that kernel's at its edge."""
    geometry = wsrs.ImageGeometry(32, 32, -0.01, 0.01)
    uvw = np.random.default_rng(0).uniform(-1, 1, (4000, 3)) * [50, 50, 900]
    problem, width, crop = Problem(uvw, None, geometry), [12, 12, 12], [0.25, 0.25, 0.25]
    width[axis], crop[axis] = 4, 1 / 3
    corner = next(problem.corner_sources())
    vis = problem.plan(parameters=Parameters(tuple(width), tuple(crop))).predict(corner)
    exact = fringes(uvw, None, *(cosine[0, 0] for cosine in directions(geometry)))[:, 0]
    expected = np.sqrt(theory.map_error(1 / 3, 4, 1 / 3))
    assert relative_error(vis, exact) == pytest.approx(expected, rel=0.05)
