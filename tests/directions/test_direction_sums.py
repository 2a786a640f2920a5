"""Images and predictions through each facet's gains, against the sums written out in full."""

import logging
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from clusters import client, cluster  # noqa: F401
from facet_files import (
    POINTS,
    POLS,
    POLYGONS,
    SOURCES,
    make_scene,
    owners,
    region_text,
    write_model,
)
from runs import stream
from simulated_files import CIRCULAR, LINEAR, PIXELS, SIZE, open_table, write_measurement_set
from wsclean_runs import column, difference
from wsrs import _core, imaging
from wsrs._cli import main
from wsrs._directions import gains
from wsrs._imaging import executor
from wsrs._imaging.direction_sums import DirectionSums
from wsrs._imaging.executor import Executor

TWO_WINDOWS = ((140e6, 146e6, 3), (150e6, 148e6, 2))


def image(scene, files=None, **options):
    return imaging.image(files or scene.ms, **PIXELS | scene.files | options).data[:, 0]


def predict(scene, sources, pols="I", **options):
    model = write_model(scene.folder / "model.fits", sources, pols)
    imaging.predict(model, scene.ms, overwrite=True, **scene.files | options)
    with open_table(scene.ms) as table:
        rows = len(scene.simulation.uvw)
        return [table.getcol("MODEL_DATA", n, rows) for n in range(0, table.nrows(), rows)]


def check_prediction(scene, pols="IQUV", **options):
    sources = [(x, y, np.r_[s[: len(pols)], [0] * (4 - len(pols))]) for x, y, s in SOURCES]
    sources += [(x, y, (0.5, 0, 0, 0)) for x, y in ((0, 0), (63, 63), (36, 28), (37, 29), (37, 28))]
    found = predict(scene, sources, pols, **options)
    for window, own in zip(scene.simulation.windows, found, strict=True):
        assert difference(own, scene.predicted(window, sources)) < 1e-5


def in_small_batches(patch):
    batches = DirectionSums._batches
    patch.setattr(DirectionSums, "_batches", lambda self, _, *rest: batches(self, 1e5, *rest))
    patch.setattr(gains, "_MOST_HELD", 0)
    patch.setattr(gains, "_READ_VALUES", 1)


@pytest.mark.parametrize("pols", ["I", "IQUV"])
@pytest.mark.parametrize("feeds", [LINEAR, CIRCULAR, ("YY", "YX", "XX", "XY")])
@pytest.mark.parametrize("kind", POLS)
def test_both_directions_equal_the_sums(tmp_path, kind, feeds, pols):
    scene = make_scene(tmp_path, kind, correlations=feeds, bands=TWO_WINDOWS, times=4)
    assert difference(image(scene, pol=pols), scene.true_dirty(pols)) < 1e-5
    check_prediction(scene, pols)


@pytest.mark.parametrize("kind", POLS)
def test_data_with_only_the_parallel_hands(tmp_path, kind):
    scene = make_scene(tmp_path, kind, correlations=("XX", "YY"), times=4)
    assert difference(image(scene), scene.true_dirty()) < 1e-5
    check_prediction(scene, "I")


def test_double_precision(tmp_path):
    scene = make_scene(tmp_path, times=3, noise=0)
    scene.simulation.windows[0].weights[...] = 1
    write_measurement_set(tmp_path / "even.ms", scene.simulation)
    assert difference(image(scene, tmp_path / "even.ms", epsilon=1e-11), scene.true_dirty()) < 1e-10


@pytest.mark.parametrize("kind", POLS)
def test_they_are_adjoint(tmp_path, kind):
    """With a coarse epsilon, which does not loosen it."""
    scene, rng = make_scene(tmp_path, kind), np.random.default_rng(0)
    model, (window,) = rng.normal(size=(SIZE, SIZE)), scene.simulation.windows
    sources = [(x, y, [flux]) for (y, x), flux in np.ndenumerate(model)]
    (vis,), weights = predict(scene, sources, epsilon=1e-2), window.weights * ~window.flags
    forward = np.vdot(vis, weights * window.data).real / 2 / weights[..., 0].sum()
    adjoint = image(scene, epsilon=1e-2)[0] * scene.responses()[owners()] ** 2
    assert abs(forward - np.vdot(model, adjoint)) < 1e-6 * np.linalg.norm(adjoint) * SIZE
    assert difference(adjoint, scene.true_dirty()[0] * scene.responses()[owners()] ** 2) > 1e-5


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    rows=st.sampled_from([1, 33, 2049]),
    channels=st.sampled_from([1, 2, 7, 8, 9, 257]),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    threads=st.sampled_from([1, 3]),
)
def test_the_loops_for_any_shape(rows, channels, dtype, threads):
    rng = np.random.default_rng(rows + channels)

    def random(*shape):
        return (rng.normal(size=(*shape, 2)) @ [1, 1j]).astype(dtype)

    uvw, freq = rng.normal(0, 1e4, (rows, 3)), rng.uniform(1e8, 2e8, channels)
    labels, places = rng.integers(3, size=(rows, 3)), rng.integers(2, size=channels)
    table, hand, vis = random(3, 3, 2, 2), random(rows, channels), random(rows, channels)
    weights, centre = np.abs(random(rows, channels)), (0.1, -0.2, -0.03)
    first, second = (table[labels[:, 0], labels[:, side]][:, places] for side in (1, 2))
    r = first[..., 0] * second[..., 1].conj() + 2j * first[..., 1] * second[..., 1].conj()
    fringes = np.exp(2j * np.pi * np.outer(uvw @ centre, freq) / 299792458)
    numbers = (each.astype(np.uint32).ravel() for each in (labels, places))
    own = [uvw.ravel(), freq], *numbers, table.ravel(), (3, 2, 2)
    pol, out = [[(0, 1, (1, 0)), (1, 1, (0, 2))]], np.empty(hand.size, dtype)
    limit = 1e-6 if dtype is np.complex64 else 1e-10

    _core.gather_hands(own, pol, centre, [hand.ravel()], weights.ravel(), out, threads)
    assert difference(out, np.ravel(weights * r.conj() * hand * fringes)) < limit
    out = hand.flatten()
    _core.scatter_to_hands(own, pol, centre, vis.ravel(), [out], threads)
    assert difference(out, np.ravel(hand + r * vis / fringes)) < limit
    response = _core.gain_response(own, [pol], weights.ravel(), threads)
    assert response == (pytest.approx(np.sum(weights * np.abs(r) ** 2), rel=2 * limit), 0)


@pytest.mark.parametrize("has_disk", [True, False])
@pytest.mark.parametrize("kind", ["scalar", "jones"])
def test_streamed(tmp_path, monkeypatch, kind, has_disk):
    scene = make_scene(tmp_path, kind, bands=TWO_WINDOWS)
    held = image(scene, pol="IQ", weight="uniform", channels_out=2)
    stream(monkeypatch, 300)
    in_small_batches(monkeypatch)
    monkeypatch.setattr(executor, "predicted_bytes", lambda *_: np.inf)
    if not has_disk:
        monkeypatch.setattr(Executor, "free_disk", lambda *_: 0)
    result = imaging.image(scene.ms, pol="IQUV", psf=True, **PIXELS | scene.files)
    assert "streamed" in str(result)
    assert ("scratch" in str(result)) == has_disk
    assert difference(result.data[:, 0], scene.true_dirty("IQUV")) < 1e-5
    assert difference(result.psf[0], imaging.image(scene.ms, psf=True, **PIXELS).psf[0]) < 1e-5
    assert difference(image(scene, pol="IQ", weight="uniform", channels_out=2), held) < 1e-5
    check_prediction(scene)


def test_on_dask(tmp_path, client):  # noqa: F811
    scene, there = make_scene(tmp_path, times=12), {"scheduler": client.scheduler.address}
    assert difference(image(scene, pol="IQUV", **there), scene.true_dirty("IQUV")) < 1e-5
    check_prediction(scene, **there)
    options = PIXELS | scene.files | {"max_cycles": 30, "threshold": 0.01}
    ours, theirs = (imaging.reconstruct(scene.ms, **options | more) for more in ({}, there))
    assert difference(theirs.image, ours.image) < 1e-3
    # So many groups go whole to the workers.
    options = PIXELS | scene.files | {"channels_out": 4, "intervals_out": 2}
    ours, theirs = (imaging.image(scene.ms, **options | more) for more in ({}, there))
    assert "whole groups" in str(theirs[1])
    assert difference(theirs[1].data, ours[1].data) < 1e-5


def test_threads_change_no_bit(tmp_path):
    scene, conventions = make_scene(tmp_path), imaging.WSCleanConventions(feather_size=3)
    found = [
        (image(scene, conventions=conventions, threads=n), predict(scene, SOURCES, threads=n)[0])
        for n in (1, 6)
    ]
    for one, many in zip(*found, strict=True):
        np.testing.assert_array_equal(one, many)


def test_intervals_take_their_own_solutions(tmp_path):
    scene = make_scene(tmp_path, "diagonal")
    second = imaging.image(scene.ms, intervals_out=2, **PIXELS | scene.files)[1]
    (window,) = scene.simulation.windows
    window.flags[: len(window.flags) // 2] = True
    assert difference(second.data[:, 0], scene.true_dirty()) < 1e-5


def test_each_set_may_have_its_own_solutions(tmp_path):
    """Of another kind, and with the antennas and the directions in another order."""
    first, second = make_scene(tmp_path / "a"), make_scene(tmp_path / "b", "scalar", seed=3)
    backwards = {axis: second.axes[axis][::-1] for axis in ("ant", "dir")}
    second.write_gains(second.gains[:, :, ::-1, ::-1], axes=backwards)
    solutions = f"{first.files['solutions']},{second.files['solutions']}"
    want, owner = np.zeros((SIZE, SIZE)), owners()
    for direction in range(3):  # the two have the same weights
        (a, of_a), (b, of_b) = first.gridded(direction), second.gridded(direction)
        want[owner == direction] = ((a + b) / (of_a + of_b))[0, owner == direction]
    assert difference(image(first, [first.ms, second.ms], solutions=solutions)[0], want) < 1e-5

    model = write_model(tmp_path / "model.fits", SOURCES, "IQUV")
    imaging.predict(
        model, [first.ms, first.ms, second.ms], **first.files | {"solutions": solutions}
    )
    for scene in first, second:
        want = scene.predicted(scene.simulation.windows[0], SOURCES)
        assert difference(column(scene.ms), want) < 1e-5


@pytest.mark.filterwarnings("ignore:dropped 52 samples not finite")
@pytest.mark.parametrize("fault", ["flag", "weight", "nan"])
def test_a_bad_cross_hand_drops_its_sample(tmp_path, fault):
    scene = make_scene(tmp_path, times=4)
    (window,) = scene.simulation.windows
    bad = replace(window, **{k: getattr(window, k).copy() for k in ("data", "weights", "flags")})
    bad.data[::5, 1, 2] = np.nan if fault == "nan" else 1e6
    bad.flags[::5, 1, 2] |= fault == "flag"
    bad.weights[::5, 1, 2] *= fault != "weight"
    write_measurement_set(tmp_path / "bad.ms", replace(scene.simulation, windows=[bad]))
    window.flags[::5, 1] = True
    assert difference(image(scene, tmp_path / "bad.ms"), scene.true_dirty()) < 1e-5


def test_what_has_no_gain_or_no_facet_is_counted(tmp_path, caplog):
    scene, (window,) = (s := make_scene(tmp_path, "scalar")), s.simulation.windows
    flagged = scene.gains.copy()
    flagged[:, :, 3, 1], scene.gains[:, :, 3, 1] = np.nan, 0
    scene.write_gains(flagged)
    scene.files["facets"].write_text(region_text(POLYGONS[:2]))
    owner = owners(POLYGONS[:2])
    with caplog.at_level(logging.INFO, "wsrs"):
        assert difference(image(scene), scene.true_dirty(owner=owner)) < 1e-5
    rows = (scene.simulation.antenna1 == 3) | (scene.simulation.antenna2 == 3)
    assert f"{np.sum(~window.flags[rows, :, 0])} samples have no gain" in caplog.text
    assert f"{np.sum(owner < 0):,} pixels in no facet" in caplog.text
    want = scene.predicted(window, SOURCES, owner)
    with caplog.at_level(logging.INFO, "wsrs"):
        assert difference(predict(scene, SOURCES, "IQUV")[0], want) < 1e-5
    assert f"{rows.sum() * len(window.freq)} samples have no gain" in caplog.text


def test_a_facet_without_any_gain_is_left_empty(tmp_path):
    scene, owner = make_scene(tmp_path, "diagonal"), owners()
    scene.write_gains(scene.gains * np.array([1, 0, 1])[:, None])
    lines = scene.files["facets"].read_text().splitlines()
    line = [number for number, text in enumerate(lines, 1) if text.startswith("polygon")][1]
    problem = f"no sample has a gain in the facet on line {line} of facets.reg"
    with pytest.warns(UserWarning, match=f"{problem}, so MODEL_DATA lacks the model there"):
        predict(scene, SOURCES)
    with pytest.warns(UserWarning, match=problem):
        found = image(scene)
    assert difference(found, scene.true_dirty(owner=np.where(owner == 1, -1, owner))) < 1e-5


def test_gains_that_cannot_separate_the_polarisations_are_named(tmp_path):
    scene = make_scene(tmp_path, "diagonal")
    scene.gains[..., 2, 1] = 0
    scene.write_gains()
    with pytest.warns(
        UserWarning, match=r"the facet on line \d+ of facets.reg cannot separate I Q"
    ):
        image(scene, pol="IQ")


def test_the_expected_noise_is_in_true_flux(tmp_path, capsys):
    scene, found = make_scene(tmp_path, "scalar"), []
    line = ["image", str(scene.ms), "-o", str(tmp_path / "out.fits"), "--overwrite"]
    line += ["--size", str(SIZE), "--scale", PIXELS["scale"]]
    for more in [], [f"--{name}={path}" for name, path in scene.files.items()]:
        assert main(line + more) == 0
        found += re.search(r"thermal I +(.*) Jy/beam", capsys.readouterr().out)[1].split(" to ")
    plain, *ends = map(float, found)
    np.testing.assert_allclose(ends, plain / np.sort(scene.responses())[[-1, 0]], rtol=0.01)


def test_a_model_in_apparent_flux_is_named(tmp_path):
    scene = make_scene(tmp_path, "scalar")
    apparent, true = (write_model(tmp_path / f"a-model{x}.fits", SOURCES) for x in ("", "-pb"))
    with warnings.catch_warnings(action="error"):
        imaging.predict(true, scene.ms, **scene.files)
    with pytest.warns(UserWarning, match="apparent flux; give a-model-pb.fits"):
        imaging.predict(apparent, scene.ms, overwrite=True, **scene.files)


def test_facets_without_solutions_only_mask_the_image(tmp_path):
    scene = make_scene(tmp_path)
    scene.files["facets"].write_text(region_text(POLYGONS[1:], POINTS[1:]))
    want = imaging.image(scene.ms, **PIXELS).data[:, 0] * (owners() > 0)
    assert difference(image(scene, solutions=None), want) < 1e-5


@pytest.mark.parametrize("count", [3, 2])
def test_feathering_blends_neighbours_and_dims_no_edge(tmp_path, count):
    scene, owner = make_scene(tmp_path, "diagonal", times=4), owners(POLYGONS[:count])
    scene.files["facets"].write_text(region_text(POLYGONS[:count]))
    disc, responses = np.hypot(*np.mgrid[-5:6, -5:6]) <= 5, scene.responses()
    shares = [ndimage.convolve(1.0 * (owner == n), disc, mode="constant") for n in range(count)]
    blended = sum(own * scene.gridded(n)[0][0] / responses[n] for n, own in enumerate(shares))
    want = np.where(owner < 0, 0, blended / np.maximum(sum(shares), 1) / responses[owner])
    conventions = imaging.WSCleanConventions(feather_size=5, no_solution_directions_check=True)
    assert difference(image(scene, conventions=conventions)[0], want) < 1e-5


def test_a_shifted_image_has_the_same_facets(tmp_path):
    scene = make_scene(tmp_path, "scalar")
    scene.files["facets"].write_text(region_text([[(9, 9), (40, 9), (40, 40), (9, 40)]]))
    centre = imaging.image(scene.ms, **PIXELS)._facts.phase_centre
    at = centre.at_cosines(*np.radians(2 / 60) * np.array([8, -6]))
    part = image(scene, size=(40, 44), center=np.degrees([at.ra, at.dec]).tolist())
    assert difference(part, image(scene)[:, 4:48, 4:44]) < 1e-4


def test_rephased_tracks_are_averaged(tmp_path, monkeypatch):
    """A small facet, far from the phase centre."""
    scene = make_scene(tmp_path, "scalar", times=400, bands=((140e6, 170e6, 96),), flagged=0)
    corner = [(0, 0), (3, 0), (3, 3), (0, 3)]
    scene.files["facets"].write_text(region_text([corner]))
    plans, plan = [], _core.Plan
    monkeypatch.setattr(_core, "Plan", lambda *given: plans.append(plan(*given)) or plans[-1])
    found, (window,) = image(scene, epsilon=1e-4)[0, 1, 2], scene.simulation.windows
    assert plans[0].gridded_samples < window.data[..., 0].size / 15
    hands = scene.hands(window, 0, (1, 0, 0, 0)) * scene.fringes(window, 2, 1)
    want = np.vdot(hands, window.weights * window.data) / np.vdot(hands, window.weights * hands)
    assert found == pytest.approx(want.real, abs=1e-4)
    want = hands * 2
    assert difference(predict(scene, [(2, 1, [2])], epsilon=1e-4)[0], want) < 1e-4
