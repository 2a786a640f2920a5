"""The model column holds the whole sky, or a warning says where it does not."""

import numpy as np
import pytest
from astropy.io import fits

from fits_models import column
from model_columns import point_model
from simulated_files import SCALE, open_table, simulate, write_measurement_set
from wsrs._cli import main

WSCLEAN = f"wsclean -size 32 32 -scale {SCALE} -niter 500 -mgain 0.8 -abs-threshold 1e-3"
NATIVE = f"reconstruct -o out --size 32 --scale {SCALE} --threshold 1e-3 --model-column MODEL_DATA"
SPECTRUM = np.array([2.0, 2.2, 2.4, 2.6])


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def simulation():
    """Of a point at the phase centre."""
    simulation = simulate(sources=[(0, 0, (1, 0, 0, 0))], noise=0, flagged=0)
    simulation.windows[0].data *= SPECTRUM[:, None]
    return simulation


@pytest.fixture
def run(capsys):
    def run(line):
        assert main([*line.split(), "obs.ms"]) == 0
        return capsys.readouterr().err

    return run


def assert_model(expected, rows=slice(None)):
    hands = column("obs.ms")[rows, :, ::3]
    np.testing.assert_allclose(hands, np.broadcast_to(np.c_[expected], hands.shape), atol=0.01)


def test_what_is_cleaned_after_subtract_model_is_added(simulation, run):
    write_measurement_set("obs.ms", simulation)
    point_model("first-model.fits", 1.5)
    run("wsclean -predict -name first")
    for new in SPECTRUM[0] - 1.5, 0:
        run(f"{WSCLEAN} -channels-out 4 -subtract-model")
        assert fits.getdata("wsclean-0000-model.fits").sum() == pytest.approx(new, abs=0.01)
        assert_model(SPECTRUM)


@pytest.mark.parametrize("flagged", [[1], [0, 2], [3]])
@pytest.mark.parametrize(
    "line",
    [
        f"{WSCLEAN} -channels-out 4 -join-channels -fit-spectral-pol 2",
        f"{WSCLEAN} -channels-out 4 -join-channels -fit-spectral-pol 2 -multiscale",
        f"{NATIVE} --channels-out 4 --join-channels --spectral-terms 2",
    ],
)
def test_a_fitted_spectrum_runs_across_flagged_bands(simulation, run, line, flagged):
    simulation.windows[0].flags[:, flagged] = True
    write_measurement_set("obs.ms", simulation)
    assert "gets no model" not in run(line)
    assert_model(SPECTRUM)
    if line.startswith("wsclean"):
        run(f"{line} -continue")
        assert_model(SPECTRUM)


@pytest.mark.parametrize(
    ("line", "channels", "cause"),
    [
        (f"{NATIVE} --channels-out 4", "1", "plane of the model is empty"),
        (f"{WSCLEAN} -channels-out 4 -join-channels", "1", "plane of the model is empty"),
        (f"{NATIVE} --channels 0,2:4 --channels-out 4", "1", "not selected"),
        (f"{WSCLEAN} -channel-range 2 4 -channels-out 2", "0,1", "not selected"),
    ],
)
def test_channels_without_a_model_are_named(simulation, run, line, channels, cause):
    simulation.windows[0].flags[:, 1] = True
    write_measurement_set("obs.ms", simulation)
    (said,) = [each for each in run(line).splitlines() if "gets no model" in each]
    assert f"MODEL_DATA gets no model in channels {channels} of window 0 of obs.ms" in said
    assert cause in said
    assert_model([0 if str(n) in channels else flux for n, flux in enumerate(SPECTRUM)])


@pytest.mark.parametrize("how", ["FLAG", "FLAG_ROW", "WEIGHT_SPECTRUM"])
@pytest.mark.parametrize("line", [f"{WSCLEAN} -channels-out 4", f"{NATIVE} --channels-out 4"])
def test_a_flagged_row_may_have_any_uvw(simulation, run, line, how):
    simulation.uvw[7] = 2e8, -1e8, 5.9e8
    with open_table(write_measurement_set("obs.ms", simulation)) as table:
        table.putcell(how, 7, np.full_like(table.getcell(how, 7), "FLAG" in how)[()])
    assert "1 row of obs.ms can have no model" in run(line)
    assert_model(np.zeros(4), [7])
    assert_model(SPECTRUM, np.arange(len(simulation.uvw)) != 7)


def test_a_flagged_row_with_a_true_uvw_gets_its_model(simulation, run):
    """As do all those of a distant station."""
    simulation.windows[0].flags[simulation.antenna2 == 11] = True
    simulation.uvw[simulation.antenna2 == 11] *= 100
    write_measurement_set("obs.ms", simulation)
    assert "no model" not in run(f"{NATIVE} --channels-out 4")
    assert_model(SPECTRUM)
