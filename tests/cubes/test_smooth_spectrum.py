"""Fitted spectra are predicted at every channel, against the sum over the sources."""

import logging

import numpy as np
import pytest
from astropy.io import fits

from facet_files import SOURCES, fringes, make_scene, sky_wcs
from fits_models import column
from invented_beam import Invented, observe
from simulated_files import PIXELS, SIZE, correlate, simulate, write_measurement_set
from wsrs import imaging
from wsrs._cli import main
from wsrs._imaging import spectral_nodes
from wsrs._run.column import model_column, smooth_model

BAND, REFERENCE, NOISE = (120e6, 180e6, 32), 150e6, 0.02
PLANES = np.array([127.5e6, 142.5e6, 157.5e6, 172.5e6])
SMALL = {"bands": (BAND,), "antennas": 8, "times": 4}
JOINED = PIXELS | {"channels_out": 4, "join_channels": True, "model_column": "MODEL_DATA"}


def curved(number, freq):
    x = np.asarray(freq) / REFERENCE - 1
    return 1 + (-0.8, 0.5, 6)[number] * x + (0.7, -1, 0)[number] * x**2


def power_law(number, freq):
    x = np.asarray(freq) / REFERENCE
    return x ** ((-0.8, 0.5, -2.5)[number] - 0.2 * number * np.log(x))


def write_cube(path, spectrum, planes=PLANES, pols="I"):
    cube = np.zeros((len(pols), len(planes), SIZE, SIZE))
    for number, (x, y, stokes) in enumerate(SOURCES):
        cube[..., y, x] = np.outer(stokes[: len(pols)], spectrum(number, planes))
    header = sky_wcs().to_header()
    header.update(WCSAXES=4, CTYPE3="FREQ", CRVAL3=planes[0], CRPIX3=1, BUNIT="Jy/pixel")
    header.update(CDELT3=planes[1] - planes[0] if len(planes) > 1 else 15e6)
    header.update(CTYPE4="STOKES", CRVAL4=1, CRPIX4=1, CDELT4=1)
    fits.writeto(path, cube, header, overwrite=True)
    return path


def summed(simulation, spectrum, pols="I", key=0):
    """(rows, channels, correlations)"""
    window, total = simulation.windows[key], 0
    for number, (x, y, stokes) in enumerate(SOURCES):
        hands = [
            correlate(np.multiply(stokes, np.arange(4) < len(pols)), name)
            for name in window.correlations
        ]
        total += fringes(simulation.uvw, window.freq, x, y) * np.outer(
            spectrum(number, window.freq), hands
        )
    return total


def error(path, expected, key=0):
    return np.abs(column(path, key=key) - expected).max() / np.abs(expected).max()


@pytest.fixture
def empty(tmp_path):
    simulation = simulate(sources=(), **SMALL)
    return write_measurement_set(tmp_path / "obs.ms", simulation), simulation


def observed(path, spectrum, flagged=slice(0)):
    options = {"antennas": 12, "times": 8, "correlations": ("XX", "YY")}
    simulation = simulate(sources=(), noise=NOISE, flagged=0, **SMALL | options)
    simulation.windows[0].data += summed(simulation, spectrum)
    simulation.windows[0].flags[:, flagged] = True
    return write_measurement_set(path, simulation), simulation


@pytest.mark.parametrize(("spectrum", "flags"), [(curved, ""), (power_law, "--log-spectrum")])
def test_a_cube_is_predicted_at_every_channel(tmp_path, spectrum, flags):
    simulation = simulate(sources=(), **SMALL | {"bands": (BAND, (170e6, 125e6, 9))})
    path = write_measurement_set(tmp_path / "obs.ms", simulation, interleaved=True)
    cube = write_cube(tmp_path / "cube.fits", spectrum, PLANES[::-1], "IQUV")
    assert main(f"predict {cube} {path} --spectral-terms 3 {flags}".split()) == 0
    for key in 0, 1:
        assert error(path, summed(simulation, spectrum, "IQUV", key), key) < 3e-5
    imaging.predict(cube, path, overwrite=True)
    assert error(path, summed(simulation, spectrum, "IQUV")) > 0.03


def test_power_laws_keep_a_small_epsilon(tmp_path, empty):
    path, simulation = empty
    cube = write_cube(tmp_path / "cube.fits", power_law)
    imaging.predict(cube, path, spectral_terms=3, log_spectrum=True, epsilon=1e-8)
    assert error(path, summed(simulation, power_law)) < 3e-7  # the column's precision


def test_files_lie_at_their_own_frequencies_and_empty_ones_are_left_out(tmp_path, empty):
    path, simulation = empty
    planes = [123e6, 131e6, 140e6, 150e6, 176e6]
    files = [write_cube(tmp_path / f"{f}.fits", curved, [f]) for f in planes]
    for file, value in (files[1], 0), (files[3], np.nan):
        with fits.open(file, "update") as units:
            units[0].data[...] = value
    with pytest.warns(UserWarning, match="blank"):
        imaging.predict(files, path, spectral_terms=3)
    assert error(path, summed(simulation, curved)) < 3e-5
    with pytest.warns(UserWarning, match="only 2 of the planes"):
        imaging.predict(files[:2] + files[4:], path, spectral_terms=3, overwrite=True)

    def line(number, freq):
        return np.polyval(np.polyfit([123, 176], curved(number, [123e6, 176e6]), 1), freq / 1e6)

    assert error(path, summed(simulation, line)) < 3e-5


def test_pixels_that_no_power_law_can_follow_get_a_polynomial(tmp_path, empty):
    path, simulation = empty
    planes = np.array([130e6, 150e6, 170e6])
    # A negative power law; a change of sign; and one that would pass 1,000 at the band's edge.
    values = [-power_law(0, planes), [-1, 0.5, 1], [1, 1e-3, 1]]

    def expected(number, freq):
        terms = np.polyfit(np.log(planes), values[number], 2)
        return np.polyval(terms, np.log(freq)) if number else -power_law(0, freq)

    cube = write_cube(tmp_path / "cube.fits", lambda number, _: values[number], planes)
    imaging.predict(cube, path, spectral_terms=3, log_spectrum=True)
    assert error(path, summed(simulation, expected)) < 3e-5


def test_each_interval_has_its_own_spectra(tmp_path, empty):
    path, simulation = empty

    def later(number, freq):
        return curved(2 - number, freq)

    cubes = [write_cube(tmp_path / f"{n}.fits", own) for n, own in enumerate([curved, later])]
    imaging.predict(cubes, path, intervals_out=2, spectral_terms=3)
    is_early = (simulation.mjd < simulation.mjd.mean())[:, None, None]
    expected = np.where(is_early, summed(simulation, curved), summed(simulation, later))
    assert error(path, expected) < 3e-5


def test_little_memory_changes_nothing(tmp_path, empty, monkeypatch, caplog):
    """Rows come in batches, the fit takes a row of pixels at a time, and all else is on disk."""
    path, simulation = empty
    init, model = smooth_model.SmoothModel.__init__, model_column._Job._model
    monkeypatch.setattr(smooth_model.SmoothModel, "__init__", lambda *a: init(*a[:-1], 1.0))
    monkeypatch.setattr(model_column._Job, "_model", lambda *a: model(*a[:-1], 1.0))
    monkeypatch.setattr(spectral_nodes, "ROW_BYTES", 1e6)
    cube = write_cube(tmp_path / "cube.fits", power_law)
    with caplog.at_level(logging.INFO, "wsrs"):
        imaging.predict(cube, path, spectral_terms=3, log_spectrum=True, memory="200MB")
    assert "streamed within" in caplog.text
    assert error(path, summed(simulation, power_law)) < 3e-5


def test_facets_keep_their_gains_and_may_lack_a_plane(tmp_path):
    scene = make_scene(tmp_path, **SMALL)
    (window,), cube = scene.simulation.windows, write_cube(tmp_path / "m.fits", curved, pols="IQUV")
    with fits.open(cube, "update") as units:
        units[0].data[:, 1, SOURCES[0][1], SOURCES[0][0]] = 0
    imaging.predict(cube, scene.ms, spectral_terms=3, **scene.files)
    each = (
        scene.predicted(window, [own]) * curved(n, window.freq)[:, None]
        for n, own in enumerate(SOURCES)
    )
    assert error(scene.ms, sum(each)) < 5e-5


@pytest.mark.parametrize("entries", [1, 4])
def test_the_primary_beam_has_no_steps_either(tmp_path, monkeypatch, entries):
    beam = Invented(entries, is_simple=True)
    scene = observe(monkeypatch, tmp_path, beam, SOURCES, **SMALL)
    (window,), cube = scene.simulation.windows, write_cube(tmp_path / "m.fits", curved, pols="IQUV")
    imaging.predict(cube, scene.ms, spectral_terms=3, primary_beam=True)
    each = (
        beam.predicted(scene, window, [own]) * curved(n, window.freq)[:, None]
        for n, own in enumerate(SOURCES)
    )
    assert error(scene.ms, sum(each)) < 2e-4


def worst_residual(path):
    """In σ, over a cube of every channel."""
    cube = imaging.image(path, subtract="MODEL_DATA", channels_out=BAND[2], **PIXELS).data
    return np.nanmax(np.abs(cube)) / (NOISE / np.sqrt(2 * 66 * 8))


def sloping(number, freq):
    return (np.asarray(freq) / REFERENCE) ** (-0.8, 0.5, -1.5)[number]


@pytest.mark.filterwarnings("ignore:every sample is dropped", "ignore:.*no rest frequency")
def test_the_sawtooth_goes(tmp_path):
    """Half of the first band is flagged, and all of the second."""
    path, _ = observed(tmp_path / "obs.ms", sloping, flagged=np.r_[:4, 8:16])
    options = JOINED | {"spectral_terms": 2, "log_spectrum": True, "overwrite": True}
    imaging.reconstruct(path, **options)
    assert worst_residual(path) > 100
    imaging.reconstruct(path, smooth_spectrum=True, **options)
    assert worst_residual(path) < 10


@pytest.mark.filterwarnings("ignore:no channel lies", "ignore:stopped above", "ignore:.*no rest")
def test_a_run_writes_the_polynomials_through_its_planes(tmp_path):
    """Also into channels that are left out, from an initial model, and with no second slope."""
    path, simulation = observed(tmp_path / "obs.ms", curved)
    options = JOINED | {"spectral_terms": 3, "smooth_spectrum": True, "spectral_index": -0.7}
    start = write_cube(tmp_path / "start.fits", lambda *own: curved(*own) / 2)
    result = imaging.reconstruct(
        path, channels="0:8,16:32", initial_model=start, max_iterations=20, **options
    )
    freq, planes = simulation.windows[0].freq, result.model[0, [0, 2, 3]]
    y, x = np.nonzero(planes[0])
    terms = np.polyfit(freq.reshape(4, -1).mean(axis=1)[[0, 2, 3]] / 1e8, planes[:, y, x], 2)
    fluxes = np.polyval(terms, freq[:, None] / 1e8)
    assert error(path, (fringes(simulation.uvw, freq, x, y) * fluxes).sum(axis=2)[..., None]) < 3e-5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict cube.fits obs.ms --spectral-terms 5", "5 cannot be fitted to the 4 planes"),
        ("predict cube.fits obs.ms --log-spectrum", "add --spectral-terms"),
        ("predict one.fits one.fits obs.ms --spectral-terms 2", "a frequency of its own"),
        ("reconstruct obs.ms -o a --smooth-spectrum", "add --spectral-terms"),
        (
            "reconstruct obs.ms -o a --channels-out 4 --join-channels --spectral-terms 2 "
            "--smooth-spectrum",
            "add --model-column",
        ),
    ],
)
def test_refusals_give_the_remedy(tmp_path, empty, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    write_cube("cube.fits", curved), write_cube("one.fits", curved, [REFERENCE])
    assert main(line.split()) != 0
    assert message in capsys.readouterr().err
