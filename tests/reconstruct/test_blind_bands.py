"""Joined multiscale CLEAN where one band lacks the short baselines that see wide scales."""

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import PIXEL, simulate, write_measurement_set
from source_fringes import fringes
from wsrs._cli import main
from wsrs.reconstruct._clean import spectra

NATIVE = "reconstruct -o out --size 128 --scale 1amin --channels-out 4 --join-channels --multiscale"
WSCLEAN = (
    "wsclean -name out -size 128 128 -scale 1amin -channels-out 4 -join-channels -multiscale "
    "-weight natural -niter 20000 -mgain 0.8 -auto-threshold 3"
)


def observe(band, shortest_m=250):
    """A Gaussian of 10 Jy and a point of 2."""
    simulation = simulate(bands=((145e6, 155e6, 4),), sources=(), antennas=27, times=8, noise=0.05)
    (window,) = simulation.windows
    l, m, widths = np.array([[0, 14], [0, -9], [25, 0]]) * PIXEL
    window.data[..., ::3] += (fringes(simulation.uvw, window.freq, l, m, widths) @ [10, 2])[
        ..., None
    ]
    window.flags[np.hypot(*simulation.uvw.T[:2]) < shortest_m, band] = True
    write_measurement_set("obs.ms", simulation)


def fluxes(line):
    if line.startswith("wsclean"):
        return np.array([fits.getdata(f"out-{n:04}-model.fits").sum() for n in range(4)])
    return fits.getdata("out-model.fits").sum(axis=(0, 2, 3))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("line", "band"),
    [
        (NATIVE, 2),
        (NATIVE, 0),
        (f"{NATIVE} --spectral-terms 2", 3),
        (f"{NATIVE} --weight uniform", 1),
    ],
)
def test_the_others_get_the_skys_flux_and_it_gets_no_more(line, band, capsys):
    observe(band)
    assert main([*line.split(), "obs.ms"]) == 0
    assert "worse" not in capsys.readouterr().err
    np.testing.assert_allclose(np.delete(fluxes(line), band), 12, rtol=0.1)
    assert 6 < fluxes(line)[band] < 13


def test_wscleans_one_gain_finds_it_in_the_bands_that_can_see_it():
    observe(2)
    assert main([*WSCLEAN.split(), "obs.ms"]) == 0
    np.testing.assert_allclose(fluxes(WSCLEAN)[[0, 1, 3]], 12, rtol=0.1)
    assert 1.8 < fluxes(WSCLEAN)[2] < 12


def test_a_run_that_leaves_a_band_worse_fails_and_keeps_its_images(monkeypatch, capsys):
    observe(2)
    step = spectra.Spectra.step
    monkeypatch.setattr(spectra.Spectra, "step", lambda *args: step(*args) * [[1], [1], [-1], [1]])
    assert main([*NATIVE.split(), "--max-cycles", "1", "--major-gain", "0.2", "obs.ms"]) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert "error: the model fits I at 151.6667 MHz worse than no model does" in last
    assert fluxes(NATIVE)[2] < 0
