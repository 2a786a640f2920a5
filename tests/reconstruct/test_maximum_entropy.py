import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from exact_sum import directions, fringes
from wide_field import blob, observe, points
from wsrs.reconstruct import maximum_entropy

SHAPE = (24, 31)
NOISE = 1.0


@pytest.fixture(scope="module")
def field():
    sky = points(SHAPE, (2, 28, 3.0), (18, 4, 1.0)) + blob(SHAPE, 12, 16, 1.5, 4.0)
    return observe(sky, degrees=30, noise=NOISE)


def reduced_chi_squared(field, model, noise):
    return np.mean(np.abs((field.vis - field.predict(model)) / noise) ** 2) / 2


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "hemisphere.py"))


def test_the_evidence_takes_the_hemispheres_sources_out_of_the_residual(example):
    experiment = example["Experiment"](size=256, samples=8224, noise_jy=4.0)
    result, sigma = experiment.reconstruct(), experiment.image_noise_jy
    (rows, columns, true_fluxes), (distances, fluxes) = (
        experiment.sources(),
        experiment.measure(result),
    )
    assert result.converged
    assert abs(result.residual[rows, columns].mean()) < 3 * sigma
    assert experiment.highest_elsewhere(result)[1] < 5.5 * sigma
    assert distances.max() <= 1
    np.testing.assert_allclose(fluxes, true_fluxes, atol=0.3)


@pytest.mark.parametrize("smoothing", [0, 2.0])
@pytest.mark.parametrize("noise", [NOISE, None])
def test_the_evidence_is_greatest_by_the_dense_matrix(noise, smoothing):
    sky = blob(SHAPE, 12, 16, 1.5, 4.0) + blob(SHAPE, 6, 24, 1.2, 2.0)
    field = observe(sky, degrees=30, noise=NOISE)
    level, count = 0.002, len(field.vis)
    options = {"noise": noise, "default": level, "smoothing": smoothing}
    result = maximum_entropy(field.plan(epsilon=1e-7), field.vis, evidence=True, **options)
    assert result.converged
    assert result.noise == pytest.approx(NOISE, rel=0.04)
    assert result.reduced_chi_squared == pytest.approx(
        reduced_chi_squared(field, result.model, result.noise), rel=1e-5
    )

    pixels = np.eye(result.model.size).reshape(-1, *SHAPE)
    width = smoothing / np.sqrt(8 * np.log(2))
    blur = gaussian_filter(pixels, (0, width, width), mode="constant").reshape(len(pixels), -1)
    response = fringes(field.uvw, None, *directions(field.geometry)) @ blur / result.noise
    hidden = np.maximum(np.linalg.solve(blur, result.model.ravel()), 1e-12)
    logs = np.log(hidden / level)
    pull = blur @ result.residual.ravel() * count / result.noise**2
    alpha = np.sum(hidden * pull * logs) / np.sum(hidden * logs**2)
    scaled = response * np.sqrt(hidden)
    eigenvalues = np.linalg.eigvalsh((scaled.conj().T @ scaled).real)
    good = np.sum(eigenvalues / (alpha + eigenvalues))
    assert -2 * alpha * np.sum(hidden - level - hidden * logs) == pytest.approx(good, rel=0.25)


def test_the_evidence_makes_nothing_of_pure_noise():
    field = observe(np.zeros(SHAPE), degrees=30, noise=NOISE)
    result = maximum_entropy(field.plan(), field.vis, evidence=True)
    assert result.converged
    assert result.restored().max() < 5 * NOISE / np.sqrt(len(field.vis))


def test_the_evidence_ends_on_data_without_noise():
    field = observe(points(SHAPE, (2, 28, 3.0)))
    result = maximum_entropy(field.plan(dtype=np.complex64), field.vis, evidence=True)
    assert "rounding" in result.message
    assert result.restored()[2, 28] == pytest.approx(3, rel=0.02)


def test_the_papers_hemisphere_in_small(example, tmp_path):
    experiment = example["Experiment"](size=256, samples=8224, noise_jy=4.0, rule="chi-squared")
    result = experiment.reconstruct()
    distances, fluxes = experiment.measure(result)

    assert result.converged
    assert experiment.residual_rms(result) == pytest.approx(0.044, rel=0.1)
    assert distances.shape == (34,)
    assert distances.max() <= 1
    # The entropy pulls each source down by a few times the noise.
    np.testing.assert_allclose(fluxes, experiment.sources()[2] - 0.1, atol=0.2)
    example["draw"](result, tmp_path / "panels.png")
    assert (tmp_path / "panels.png").stat().st_size > 100_000


def test_fits_to_the_number_of_data_with_the_greatest_entropy(field):
    level = 0.002
    result = maximum_entropy(field.plan(epsilon=1e-7), field.vis, noise=NOISE, default=level)
    assert result.converged
    assert (result.model > 0).all()
    assert reduced_chi_squared(field, result.model, NOISE) == pytest.approx(1, abs=1e-5)
    assert result.reduced_chi_squared == pytest.approx(1)
    residual = field.dirty(field.vis - field.predict(result.model))
    np.testing.assert_allclose(result.residual, residual, atol=1e-6)

    # The problem is convex, so it is solved where the gradients of entropy and χ² are parallel.
    root = np.sqrt(result.model.ravel())
    entropy, fit = root * np.log(result.model.ravel() / level), root * residual.ravel()
    assert entropy @ fit / np.linalg.norm(entropy) / np.linalg.norm(fit) > 0.999


def test_weights_can_be_taken_as_inverse_variances(field):
    sigma = np.random.default_rng(2).uniform(0.3, 3, len(field.vis))
    field = observe(field.sky, degrees=30, noise=sigma)
    result = maximum_entropy(field.plan(), field.vis, weights=sigma**-2, noise="weights")
    assert result.converged
    assert reduced_chi_squared(field, result.model, sigma) == pytest.approx(1, abs=1e-3)


def test_noise_is_estimated_whatever_the_weights_scale(field):
    result = maximum_entropy(field.plan(dtype=np.complex64), field.vis, weights=1e9)
    assert result.converged
    assert result.noise_is_estimated
    assert result.noise == pytest.approx(NOISE, rel=0.04)
    assert result.model[1:4, 27:30].sum() == pytest.approx(3, abs=0.2)


def test_a_sources_own_sidelobes_are_not_taken_for_noise():
    field = observe(points((32, 32), (10, 20, 2.0)), noise=1e-3, reach=0.03)  # a few beams across
    result = maximum_entropy(field.plan(), field.vis)
    assert result.model.sum() == pytest.approx(2, rel=0.1)
    assert np.abs(result.residual).max() < 0.02


def test_an_impossible_target_ends_at_the_best_fit(field):
    result = maximum_entropy(field.plan(), field.vis, noise=NOISE / 2)
    assert not result.converged
    assert "stopped at the best fit" in result.message
    achieved = reduced_chi_squared(field, result.model, NOISE / 2)
    assert result.reduced_chi_squared == pytest.approx(achieved, rel=1e-3)
    assert achieved < reduced_chi_squared(field, field.sky, NOISE / 2)


@pytest.mark.parametrize("noise", [None, NOISE])
def test_negative_sky_is_not_called_a_fit(noise):
    field = observe(points(SHAPE, (5, 5, 3.0), (18, 20, -3.0)), noise=NOISE, times=12)
    result = maximum_entropy(field.plan(), field.vis, noise=noise)
    assert not result.converged
    assert "best fit" in result.message
    assert result.model.min() >= 0


def test_the_default_image_is_kept_if_it_fits(field):
    default = field.sky + 1e-6
    result = maximum_entropy(field.plan(), field.vis, noise=1.2 * NOISE, default=default)
    assert (result.converged, result.cycles) == (True, 0)
    np.testing.assert_allclose(result.model, default)


def test_smoothing_blurs_a_masked_hidden_image():
    spike = points(SHAPE, (12, 16, 5.0))
    sky = gaussian_filter(spike, 3 / np.sqrt(8 * np.log(2)))
    field = observe(sky, noise=0.1)
    result = maximum_entropy(field.plan(), field.vis, smoothing=3, mask=spike)
    np.testing.assert_allclose(result.model, sky, atol=0.01 * sky.max())


def test_smoothing_helps_with_smooth_emission():
    sky = blob((32, 32), 15, 17, 3, 30.0)
    field = observe(sky, noise=NOISE)
    rough, smooth = (
        maximum_entropy(field.plan(), field.vis, noise=NOISE, smoothing=width) for width in (0, 4)
    )
    assert reduced_chi_squared(field, smooth.model, NOISE) == pytest.approx(1, abs=1e-3)
    assert np.linalg.norm(smooth.model - sky) < 0.7 * np.linalg.norm(rough.model - sky)


def test_each_cycle_is_reported_up_to_the_limit(field):
    seen = []
    last = maximum_entropy(field.plan(), field.vis, noise=NOISE, max_cycles=2, on_cycle=seen.append)
    assert [result.cycles for result in seen] == [0, 1, 2]
    assert seen[0].reduced_chi_squared > seen[1].reduced_chi_squared > last.reduced_chi_squared
    assert not last.converged
    assert "2 cycles, the limit" in last.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0}, "noise is 0"),
        ({"noise": "auto"}, "noise is 'auto'"),
        ({"default": -1.0}, "default is -1"),
        ({"default": np.ones(3)}, r"default has shape \(3,\)"),
        ({"default": points(SHAPE, (0, 0, 1))}, r"default\[0, 1\] is 0"),
        ({"smoothing": -1}, "smoothing is -1"),
        ({"smoothing": 1e9}, "below the image's size"),
    ],
)
def test_bad_options_are_named(field, options, message):
    with pytest.raises(ValueError, match=message):
        maximum_entropy(field.plan(), field.vis, **options)


def test_no_signal_is_refused(field):
    with pytest.raises(ValueError, match="nothing to fit"):
        maximum_entropy(field.plan(), np.zeros_like(field.vis))
