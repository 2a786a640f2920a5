import contextlib
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import wsrs
from exact_sum import above_horizon, directions
from wide_field import blob, observe, points
from wsrs._lanes import Lanes
from wsrs._settings.methods import CleanSettings
from wsrs.reconstruct._clean import major_cycles
from wsrs.reconstruct._clean.arrays import clean
from wsrs.reconstruct._clean.minor_cycle import MinorCycle
from wsrs.reconstruct._clean.scales import Scale
from wsrs.reconstruct._equations import JoinedEquations, equations_of

psutil = pytest.importorskip("psutil")


@pytest.fixture(scope="module")
def field():
    return observe(points((33, 40), (8, 30, 2.0), (25, 5, -1.0), (16, 20, 0.5)), noise=1e-3)


def test_recovers_corner_sources_at_a_dynamic_range_of_1e5():
    corners = (0, 0, 1), (0, 127, 2), (127, 0, 0.5), (127, 127, 3)
    sky = points((128, 128), *corners, (64, 64, 10), (30, 90, 0.01), (100, 20, 0.1))
    field = observe(sky, degrees=30, noise=1e-4, times=12)
    flat = wsrs.dirty(field.uvw * [1, 1, 0], None, field.predict(sky * (sky == 3)), field.geometry)
    assert flat[127, 127] / len(field.vis) < 0.3 * 3, "the w-term should wreck a corner source"

    result = clean(field.plan(epsilon=1e-6, dtype=np.complex64), field.vis)

    assert result.converged
    np.testing.assert_allclose(result.model[sky > 0], sky[sky > 0], rtol=0.01)
    restored = result.restored()
    np.testing.assert_allclose(restored[sky > 0], sky[sky > 0], rtol=0.01)
    assert restored.max() / np.abs(result.residual).max() > 1e5
    left = field.vis - field.predict(result.model.astype(float))
    true_residual = wsrs.direct.dirty(field.uvw, None, left, field.geometry) / len(left)
    assert restored.max() / np.abs(true_residual).max() > 1e5


def test_images_are_the_exact_sums(field):
    weights = np.random.default_rng(1).uniform(0.5, 2, len(field.vis))
    result = clean(field.plan(epsilon=1e-8), field.vis, weights=weights, threshold=0.01)
    central = field.predict(points(field.sky.shape, (16, 20, 1)))
    left = field.vis - field.predict(result.model)
    for image, vis in (result.dirty, field.vis), (result.psf, central), (result.residual, left):
        np.testing.assert_allclose(image, field.dirty(vis, weights), atol=1e-7)
    np.testing.assert_allclose(result.model, field.sky, atol=0.02)
    assert result.converged
    assert 0.005 < np.abs(result.residual).max() <= result.threshold == 0.01


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_any_unit_of_flux_works(field, unit):
    result = clean(field.plan(), field.vis * unit)
    np.testing.assert_allclose(result.model / unit, field.sky, atol=0.002)


def test_automatic_threshold_follows_the_noise():
    field = observe(points((48, 48), (10, 30, 2.0)), noise=0.5)
    result = clean(field.plan(), field.vis, auto_threshold=6)
    assert result.threshold == pytest.approx(6 * 0.5 / np.sqrt(len(field.vis)), rel=0.25)
    assert result.converged
    assert np.count_nonzero(result.model) <= 3
    assert clean(field.plan(), field.vis, auto_threshold=6, threshold=1.0).threshold == 1.0


def test_a_sources_own_sidelobes_are_not_taken_for_noise():
    field = observe(points((32, 32), (16, 16, 2.0)))
    uvw = np.tile(field.uvw[::250], (50, 1))  # a short look with six baselines
    vis = np.random.default_rng(0).normal(2.0, 1e-3, len(uvw)).astype(complex)
    plan = wsrs.Plan(uvw, None, field.geometry)
    assert clean(plan, vis, auto_threshold=4).iterations == 0
    assert clean(plan, vis).model[16, 16] == pytest.approx(2, rel=0.02)


def test_gain_and_major_gain_set_the_steps(field):
    first = clean(field.plan(), field.vis, gain=0.25, max_iterations=1)
    assert first.model[8, 30] == first.model.sum() == pytest.approx(0.25 * first.dirty[8, 30])
    assert (first.converged, first.iterations) == (False, 1)
    assert "1 iterations, the limit" in first.message

    peaks = []
    last = clean(
        field.plan(),
        field.vis,
        major_gain=0.5,
        threshold=0,
        max_cycles=3,
        on_cycle=lambda result: peaks.append(np.abs(result.residual).max()),
    )
    np.testing.assert_allclose(np.divide(peaks[1:], peaks[:-1]), [0.45] * 3, atol=0.05)
    assert not last.converged
    assert "3 major cycles, the limit" in last.message


def test_mask_confines_the_components(field):
    mask = np.zeros(field.sky.shape, bool)
    mask[7:10, 29:32] = True
    result = clean(field.plan(), field.vis, mask=mask, threshold=0.01)
    assert result.converged
    assert not result.model[~mask].any()
    assert result.model.sum() == pytest.approx(2, abs=0.1)
    assert result.residual[25, 5] == pytest.approx(-1, abs=0.1)


def test_multiscale_models_extended_emission_better():
    sky = blob((65, 64), 30, 34, 5, 50.0)
    field = observe(np.where(sky > 1e-5, sky, 0), degrees=4, noise=0.01)
    errors = [
        np.linalg.norm(
            clean(field.plan(), field.vis, multiscale=multiscale, threshold=0.05).model - sky
        )
        / np.linalg.norm(sky)
        for multiscale in (False, True)
    ]
    assert errors[1] < 0.2 < errors[0]


@pytest.mark.parametrize(
    "options",
    [
        {"multiscale_scales": [0, 6]},
        {"multiscale_max_scales": 1},
        {"multiscale_bias": 0.3},
        {"multiscale_gain": 0.05},
        {"multiscale_shape": "gaussian"},
    ],
)
def test_each_multiscale_control_changes_the_model(options):
    sky = blob((64, 64), 30, 34, 5, 50.0) + points((64, 64), (20, 20, 3))
    field = observe(np.where(sky > 1e-5, sky, 0), degrees=4, noise=0.01)
    usual, changed = (
        clean(field.plan(), field.vis, multiscale=True, threshold=0.05, **given)
        for given in ({}, options)
    )
    assert changed.converged
    assert changed.model.sum() == pytest.approx(53, rel=0.1)
    assert np.abs(changed.model - usual.model).sum() > 0.5


@pytest.mark.parametrize("multiscale", [False, True])
def test_an_automatic_mask_cleans_deep_without_cleaning_the_noise(multiscale):
    field = observe(points((64, 64), (10, 30, 2.0), (50, 12, 0.2)), noise=0.5)
    sigma = 0.5 / np.sqrt(len(field.vis))
    result = clean(field.plan(), field.vis, auto_mask=5, auto_threshold=0.5, multiscale=multiscale)
    assert result.converged
    np.testing.assert_array_equal(np.abs(result.model) > 1e-6, field.sky != 0)
    assert np.abs(result.residual[field.sky != 0]).max() < 0.6 * sigma


def test_an_automatic_mask_that_finds_nothing_says_so():
    field = observe(points((32, 32), (16, 16, 2.0)))
    plan = wsrs.Plan(np.tile(field.uvw[::250], (50, 1)), None, field.geometry)
    result = clean(plan, np.full(300, 2 + 0j), auto_mask=5)
    assert not result.converged
    assert "no peak is high enough" in result.message


def test_local_rms_spares_a_rough_patch_and_finds_a_faint_source_beside_it():
    sky = points((128, 128), (100, 100, 0.15))
    sky[:40, :40] = np.random.default_rng(0).normal(scale=0.1, size=(40, 40))
    rng = np.random.default_rng(1)
    geometry = wsrs.ImageGeometry(nx=128, ny=128, dl=-1e-4, dm=1e-4)
    plan = wsrs.Plan(rng.uniform(-4000, 4000, (50_000, 3)) * [1, 1, 0], None, geometry)
    vis = plan.predict(sky) + rng.normal(scale=2, size=(50_000, 2)) @ [1, 1j]
    plain = clean(plan, vis, auto_threshold=6)
    local = clean(plan, vis, auto_threshold=6, local_rms=True, local_rms_window=15)
    assert local.converged
    assert local.model[100, 100] > 0.03
    assert np.count_nonzero(local.model[:32, :32]) < np.count_nonzero(plain.model[:32, :32]) / 20
    wide = clean(plan, vis, auto_threshold=6, local_rms=True, local_rms_window=60)
    assert np.abs(wide.model - local.model).sum() > 0.01

    # Inside an automatic mask, a source is cleaned to the noise and not to its surroundings' RMS.
    vis += plan.predict(points((128, 128), (20, 20, 5.0)))
    masked = clean(plan, vis, auto_mask=6, auto_threshold=2, local_rms=True, local_rms_window=15)
    assert abs(masked.residual[20, 20]) < 2.5 * masked.residual[64:].std()


@pytest.mark.parametrize("multiscale", [False, True])
def test_a_non_negative_model_leaves_a_negative_source(field, multiscale):
    result = clean(field.plan(), field.vis, non_negative=True, threshold=0.3, multiscale=multiscale)
    assert result.converged
    assert result.model.min() == 0
    assert result.residual[25, 5] == pytest.approx(-1, abs=0.15)
    assert result.restored()[8, 30] == pytest.approx(2, abs=0.15)


def test_double_precision_cleans_deeper_than_the_minor_cycles_single():
    field = observe(points((32, 32), (10, 20, 1.0)))
    result = clean(field.plan(epsilon=1e-12), field.vis, threshold=1e-10)
    assert result.converged
    assert result.model[10, 20] == pytest.approx(1, abs=2e-10)


def spoil_minor_cycles(monkeypatch, numbers, factor):
    """Gives the limits that each minor cycle is run with."""
    run, calls = MinorCycle.run, []

    def spoilt(self, components, limits, most):
        calls.append(limits)
        found = run(self, components, limits, most)
        if len(calls) in numbers:
            more, _ = found.components.adding(Scale(0), np.array([123]), np.full((1, 1, 1), factor))
            return replace(found, components=more)
        return found

    monkeypatch.setattr(MinorCycle, "run", spoilt)
    return calls


@pytest.mark.parametrize("factor", [10, np.nan])
def test_a_minor_cycle_that_diverges_is_thrown_away(field, factor, monkeypatch):
    calls, results = spoil_minor_cycles(monkeypatch, [2], factor), []
    last = clean(field.plan(), field.vis, on_cycle=results.append)
    np.testing.assert_array_equal(results[2].model, results[1].model)
    assert calls[2].depth == calls[1].depth / 2
    assert last.converged
    np.testing.assert_allclose(last.model, field.sky, atol=0.002)


def test_a_run_that_keeps_diverging_says_so(field, monkeypatch):
    spoil_minor_cycles(monkeypatch, range(100), 10)
    result = clean(field.plan(), field.vis)
    assert (result.converged, result.model.any()) == (False, False)
    assert "4 minor cycles in a row diverged" in result.message


def test_the_whole_sky_converges_though_the_psf_varies():
    field = observe(
        points((48, 48), (24, 24, 2), (10, 12, 1), (40, 30, 1)), degrees=114.6, reach=0.2
    )
    result = clean(field.plan(), field.vis, threshold=0.02)
    assert result.converged
    outside = ~above_horizon(field.geometry)
    assert not result.model[outside].any()
    assert not result.restored()[outside].any()
    np.testing.assert_allclose(result.restored()[field.sky > 0], [1, 2, 1], atol=0.1)


def test_ignored_samples_have_no_effect_however_they_are_marked(field):
    bad = np.arange(len(field.vis)) % 7 == 0
    spoilt = np.where(bad, np.nan, field.vis)
    good = wsrs.Plan(field.uvw[~bad], None, field.geometry, epsilon=1e-8)
    expected = clean(good, field.vis[~bad], max_cycles=1)
    halves = wsrs.Plan.from_blocks(
        [(uvw, None) for uvw in np.array_split(field.uvw[~bad], 2)], field.geometry, epsilon=1e-8
    )
    for plan, vis, weights in [
        (field.plan(epsilon=1e-8, flags=bad), spoilt, None),
        (field.plan(epsilon=1e-8), spoilt, ~bad * 3.0),
        (field.plan(epsilon=1e-8), np.ma.masked_invalid(spoilt), None),
        (halves, np.array_split(field.vis[~bad], 2), None),
    ]:
        result = clean(plan, vis, weights=weights, max_cycles=1)
        np.testing.assert_allclose(result.residual, expected.residual, atol=1e-5)


def test_no_signal_gives_an_empty_model(field):
    result = clean(field.plan(), np.zeros_like(field.vis))
    assert (result.converged, result.cycles, result.model.any()) == (True, 0, False)


def test_restoring_beam_has_the_stated_shape_and_fits_the_psf():
    field = observe(points((64, 64), (32, 32, 1.0)), degrees=1, reach=0.15)
    result = clean(field.plan(), field.vis, threshold=1e-5)
    lobe = result.psf > 0.5
    np.testing.assert_allclose(result.restored()[lobe], result.psf[lobe], atol=0.05)

    l, m = directions(field.geometry)
    pixel = field.geometry.dm
    north_east, north_west = (l + m) / np.sqrt(2), (m - l) / np.sqrt(2)
    expected = 0.5 ** ((north_east / (20 * pixel)) ** 2 + (north_west / (2 * pixel)) ** 2)
    restored = result.restored((40 * pixel, 4 * pixel, np.pi / 4))
    np.testing.assert_allclose(restored, expected, atol=1e-4)
    with pytest.raises(ValueError, match="major ≥ minor"):
        result.restored((pixel, 2 * pixel, 0))


ENDLESS = """
import numpy as np, wsrs, wsrs.reconstruct
rng = np.random.default_rng(0)
plan = wsrs.Plan(rng.normal(size=(10**4, 3)) * 1e3, None, wsrs.ImageGeometry(256, 256, 1e-4, 1e-4))
limits = {"gain": 1e-7, "threshold": 0, "max_iterations": 2 * 10**9}
wsrs.reconstruct.clean(plan, rng.normal(size=10**4) + 0j, on_cycle=lambda _: print(), **limits)
"""


def test_ctrl_c_stops_a_long_minor_cycle():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([sys.executable, "-uc", ENDLESS], **pipes) as program:
        program.stdout.readline()
        begun = program.cpu_times().user
        while program.cpu_times().user < begun + 0.5:
            time.sleep(0.05)
        program.send_signal(signal.SIGINT)
        try:
            errors = program.communicate(timeout=60)[1]
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                program.kill()
    assert "_stage" in errors
    assert errors.endswith("KeyboardInterrupt\n")


def hogbom(dirty, psf, gain, iterations):
    """The textbook's loop, on the whole image."""
    (ny, nx), model, residual = dirty.shape, np.zeros_like(dirty), dirty.copy()
    wide = np.pad(psf, ((ny, ny), (nx, nx)))
    for _ in range(iterations):
        y, x = np.unravel_index(np.abs(residual).argmax(), residual.shape)
        model[y, x] += (flux := gain * residual[y, x])
        residual -= flux * wide[ny + ny // 2 - y :, nx + nx // 2 - x :][:ny, :nx]
    return model


@pytest.mark.parametrize("shape", [(33, 40), (45, 91)])
def test_a_minor_cycle_takes_the_steps_of_hogboms_clean(shape, monkeypatch):
    monkeypatch.setattr(major_cycles, "_largest_sidelobe", lambda *_: 0)
    field = observe(points(shape, (8, 30, 2.0), (25, 5, -1.3), (16, 20, 0.7)), noise=0.1)
    limits = {"threshold": 0, "major_gain": 1, "max_iterations": 60}
    result = clean(field.plan(), field.vis, gain=0.2, **limits)
    np.testing.assert_allclose(result.model, hogbom(result.dirty, result.psf, 0.2, 60), atol=1e-5)


@pytest.mark.parametrize("multiscale", [False, True])
def test_any_number_of_threads_finds_the_same_components(multiscale):
    field = observe(points((160, 160), (80, 30, 2.0), (25, 135, 1.0)), noise=3.0)
    options = {"auto_threshold": 0.5, "max_iterations": 3000, "multiscale": multiscale}
    plan = field.plan()
    one, three = (clean(plan, field.vis, threads=n, **options).model for n in (1, 3))
    assert np.count_nonzero(one) > 500
    np.testing.assert_array_equal(one, three)


def test_a_scale_wider_than_the_image_is_named(field):
    with pytest.warns(UserWarning, match="scales 400 are wider than the image"):
        result = clean(field.plan(), field.vis, multiscale=True, multiscale_scales=[0, 30, 400])
    np.testing.assert_allclose(result.model, field.sky, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": 0}, "gain is 0"),
        ({"major_gain": 1.5}, "major_gain is 1.5.*at most 1"),
        ({"threshold": -1}, "threshold is -1"),
        ({"auto_threshold": np.nan}, "auto_threshold is nan"),
        ({"max_cycles": 0}, "max_cycles is 0"),
        ({"mask": np.ones((40, 33))}, r"mask has shape \(40, 33\)"),
        ({"mask": np.zeros((33, 40))}, "mask allows no pixel"),
        ({"weights": 0.0}, "every sample is flagged"),
        ({"weights": -1.0}, "weights"),
    ],
)
def test_bad_options_are_named(field, options, message):
    with pytest.raises(ValueError, match=message):
        clean(field.plan(), field.vis, **options)


def test_several_polarisations_are_refused(field):
    with pytest.raises(ValueError, match="one polarisation at a time"):
        clean(field.plan(), np.stack([field.vis] * 2))


@pytest.mark.parametrize("multiscale", [False, True])
def test_lanes_give_the_bits_of_one(field, multiscale):
    def last(lanes):
        planes = {
            (band, 0): equations_of(field.plan(), field.vis * (1 + band)) for band in range(3)
        }
        frequencies, sky = np.array([1.0, 1.1, 1.2]), planes[0, 0].sky
        equations = JoinedEquations(planes, sky, None, frequencies, lanes=Lanes(lanes, 3))
        settings = CleanSettings(max_cycles=3, multiscale=multiscale)
        return list(major_cycles.clean_cycles(equations, settings))[-1]

    one, three = last(1), last(3)
    assert one.number == 3
    for place in one.models:
        np.testing.assert_array_equal(one.models[place], three.models[place])
        np.testing.assert_array_equal(one.residuals[place], three.residuals[place])
