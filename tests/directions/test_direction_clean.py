"""Reconstructions over facets find the true fluxes, and leave only noise."""

import logging
import runpy
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from facet_files import (
    POLS,
    POLYGONS,
    SOURCES,
    UNPOLARISED,
    make_scene,
    owners,
    region_text,
)
from runs import stream
from simulated_files import PIXELS, SIZE
from wsclean_runs import column, difference
from wsrs import imaging
from wsrs._cli import main
from wsrs._imaging.direction_operator import DirectionOperator
from wsrs._imaging.hessian import HessianOffer

X, Y = np.transpose([source[:2] for source in SOURCES])
STOKES = np.transpose([source[2] for source in SOURCES])
# With so few antennas, one facet's source would draw components into the others.
MASK = np.zeros((SIZE, SIZE), bool)
MASK[Y, X] = True
DEEP = PIXELS | {"mask": MASK, "weight": "uniform", "threshold": 0.0008, "max_cycles": 40}


def reconstruct(scene, **options):
    return imaging.reconstruct(scene.ms, **DEEP | scene.files | options)


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("kind", POLS)
def test_fluxes_sources_and_column(tmp_path, monkeypatch, kind, is_streamed):
    scene = make_scene(tmp_path, kind, UNPOLARISED)
    if is_streamed:
        stream(monkeypatch)
    monkeypatch.setattr(HessianOffer, "calls_to_repay", 0)  # so any offer would be taken
    bands = {"channels_out": 2, "join_channels": True, "spectral_terms": 2, "source_list": True}
    found = reconstruct(scene, output=tmp_path / "out", model_column="MODEL_DATA", **bands)
    for result in found, found.mfs:
        np.testing.assert_allclose(result.model[..., Y, X] / STOKES[0], 1, rtol=0.003)
        np.testing.assert_allclose(result.image[..., Y, X] / STOKES[0], 1, rtol=0.003)
    assert found.residual.std() < 0.002
    lines = (tmp_path / "out-sources.txt").read_text().splitlines()[1:]
    listed = sum(float(line.split(",")[4]) for line in lines)
    assert listed == pytest.approx(STOKES[0].sum(), rel=0.003)
    want = scene.predicted(scene.simulation.windows[0], UNPOLARISED)
    assert difference(column(scene.ms), want) < 0.005


def test_the_bands_mean_leaves_out_a_band_in_which_a_facet_has_no_gain(tmp_path):
    scene = make_scene(tmp_path, "scalar", UNPOLARISED)
    scene.gains[:, :2, :, 1] = 0
    scene.write_gains()
    with pytest.warns(UserWarning, match="no sample of plane 0 has a gain.*spectra fitted there"):
        found = reconstruct(scene, channels_out=2, join_channels=True)
    assert not found.image[0, 0][owners() == 1].any()
    # What has no gain stays in the data, and its sidelobes in the other facets.
    for image in found.mfs.image, found.mfs.model:
        np.testing.assert_allclose(image[..., Y, X] / STOKES[0], 1, rtol=0.1)
    own = owners() == 1
    np.testing.assert_allclose(found.mfs.residual[0, 0][own], found.residual[0, 1][own], rtol=1e-5)


@pytest.mark.parametrize("kind", POLS)
def test_leakage_is_undone(tmp_path, kind):
    scene = make_scene(tmp_path, kind)
    found = reconstruct(scene, pol="IQUV", join_polarizations=True, model_column="MODEL_DATA")
    np.testing.assert_allclose(found.image[:, 0, Y, X], STOKES, atol=0.005)
    want = scene.predicted(scene.simulation.windows[0], SOURCES)
    assert difference(column(scene.ms), want) < 0.005


def test_leakage_that_is_left_is_named(tmp_path):
    scene, note = make_scene(tmp_path, "diagonal"), "not imaged leak in"
    assert note in str(imaging.image(scene.ms, **PIXELS | scene.files))
    assert note not in str(imaging.image(scene.ms, pol="IQ", **PIXELS | scene.files))


def test_polarisations_are_cleaned_apart_only_if_gains_keep_them_so(tmp_path):
    scene = make_scene(tmp_path, "diagonal")
    with pytest.raises(ValueError, match=r"mix I,Q, .* add --join-polarizations"):
        reconstruct(scene, pol="IQ")
    hands = reconstruct(scene, pol="XX,YY").image[:, 0, Y, X]
    np.testing.assert_allclose(hands, [STOKES[0] + STOKES[1], STOKES[0] - STOKES[1]], atol=0.005)


def test_going_on_from_a_model(tmp_path):
    scene, options = make_scene(tmp_path), {"pol": "IQUV", "join_polarizations": True}
    with pytest.warns(UserWarning, match="stopped above"):
        first = reconstruct(scene, output=tmp_path / "a", max_cycles=2, **options)
    second = reconstruct(scene, initial_model=tmp_path / "a-model.fits", **options)
    assert difference(second.dirty, first.residual) < 1e-4
    np.testing.assert_allclose(second.image[:, 0, Y, X], STOKES, atol=0.005)


def test_a_stopped_run_resumes_only_with_the_same_solutions(tmp_path, monkeypatch):
    scene, calls, normals = make_scene(tmp_path, sources=UNPOLARISED), [], DirectionOperator.normals
    whole, output = reconstruct(scene), tmp_path / "out"

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) in (3, 6):
            raise KeyboardInterrupt
        return normals(*arguments)

    monkeypatch.setattr(DirectionOperator, "normals", interrupted)
    for prefix in output, tmp_path / "other":
        with pytest.raises(KeyboardInterrupt):
            reconstruct(scene, output=prefix)
    np.testing.assert_array_equal(reconstruct(scene, output=output, resume=True).image, whole.image)
    scene.write_gains(2 * scene.gains)
    with pytest.raises(ValueError, match=r"gains\.h5 has changed"):
        reconstruct(scene, output=tmp_path / "other", resume=True)


def test_pixels_in_no_facet_get_no_flux_and_do_not_lower_the_noise(tmp_path, caplog):
    scene = make_scene(tmp_path, "scalar", UNPOLARISED[:1], noise=0.1)
    scene.files["facets"].write_text(region_text(POLYGONS[:1]))
    with caplog.at_level(logging.INFO, "wsrs"):
        found = reconstruct(scene, mask=None, threshold=None, auto_threshold=4, multiscale=True)
    inside = owners() == 0
    assert not found.model[0, 0, ~inside].any()
    threshold = float(caplog.text.rpartition(", threshold ")[2].split()[0])
    assert threshold == pytest.approx(4 * 0.6 * found.residual[0, 0, inside].std(), rel=0.3)


@pytest.mark.filterwarnings("ignore:stopped at the best fit")
def test_maximum_entropy(tmp_path):
    scene = make_scene(tmp_path, "diagonal", UNPOLARISED, noise=0.3)
    found = imaging.reconstruct(scene.ms, method="maxent", noise="weights", **PIXELS | scene.files)
    np.testing.assert_allclose(found.image[0, 0, Y, X], STOKES[0], rtol=0.05)
    with pytest.raises(ValueError, match="maxent needs an exact misfit"):
        imaging.reconstruct(scene.ms, method="maxent", pol="XX,YY", **PIXELS | scene.files)


def test_the_commands_and_the_pictures_edges(tmp_path):
    from matplotlib.image import imread

    scene, out = make_scene(tmp_path, "diagonal", UNPOLARISED), tmp_path / "out"
    files = [f"--{key}={value}" for key, value in scene.files.items()]
    pixels = [f"--{key}={value}" for key, value in PIXELS.items()]
    for name, more in ("image", []), ("image", files), ("reconstruct", files):
        words = [name, scene.ms, "-o", out, "--png", tmp_path / "a.png", "--overwrite"]
        assert main([*map(str, words), *pixels, *more]) == 0
        red, green, blue, _ = imread(tmp_path / "a.png").T
        assert (np.sum((green > red + 0.3) & (blue > red + 0.3)) > 300) == bool(more)
    assert difference(fits.getdata(out)[0], scene.true_dirty()) < 1e-5
    assert main(["predict", f"{out}-model.fits", str(scene.ms), *files]) == 0
    assert difference(column(scene.ms), scene.simulation.windows[0].data) < 0.02


def test_the_loop_with_dp3(tmp_path):
    pytest.importorskip("dp3")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "facets.py"))
    found = example["before_and_after"](tmp_path / "loop")
    assert found["after"][0] < min(3e-4, found["before"][0] / 50)
    assert found["after"][1] < 0.01 < 0.3 < found["before"][1]
