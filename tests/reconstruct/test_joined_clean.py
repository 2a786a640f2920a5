"""CLEAN across bands and polarisations, its source lists, masks and beams."""

import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from file_reference import error_against_direct_sum, relative_error, simulated_samples
from simulated_files import (
    PIXEL,
    PIXELS,
    SCALE,
    SIZE,
    open_table,
    simulate,
    write_measurement_set,
    write_uvfits,
)
from source_fringes import fringes
from sparse_array import observe_sparsely
from wsrs import imaging
from wsrs._cli import main

JOINED = PIXELS | {"channels_out": 4, "join_channels": True}
#: Pixels east and north, the flux at 150 MHz, and the spectral index.
POINTS = np.array([(10, -6, 3, -0.9), (-21, 17, 1, 0.3), (-4, -25, 0.3, -1.5)])
ROWS, COLUMNS = SIZE // 2 + POINTS[:, 1].astype(int), SIZE // 2 - POINTS[:, 0].astype(int)


def spectra(freq):
    return POINTS[:, 2] * (np.asarray(freq)[:, None] / 150e6) ** POINTS[:, 3]


def wideband(width=0.0, noise=0.1):
    """The brightest source is `width` pixels wide."""
    simulation = simulate(
        bands=((120e6, 180e6, 12),), sources=(), antennas=16, times=12, noise=noise
    )
    (window,) = simulation.windows
    l, m, widths = *(POINTS[:, :2].T * PIXEL), np.array([width, 0, 0]) * PIXEL
    sky = fringes(simulation.uvw, window.freq, l, m, widths) * spectra(window.freq)
    window.data[..., ::3] += sky.sum(axis=-1)[..., None]
    return simulation


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    return write_uvfits(tmp_path_factory.mktemp("joined") / "obs.uvfits", wideband())


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(path, options):
    return main(
        ["reconstruct", str(path), "-o", "out", *f"--size {SIZE} --scale {SCALE} {options}".split()]
    )


def frequencies():
    return fits.getdata("out-image.fits", "FREQUENCIES")["FREQ"]


@pytest.mark.parametrize(
    ("seed", "options"),
    [(seed, {}) for seed in range(8)]
    + [(seed, {"auto_mask": 5, "multiscale": many}) for seed in (3, 10) for many in (False, True)]
    + [(3, {"local_rms": True}), (10, {"local_rms": True})],
)
def test_sparse_arrays_get_no_false_source_and_no_hole(seed, options, tmp_path):
    sky = observe_sparsely(seed)
    path = write_uvfits(tmp_path / "sparse.uvfits", sky.simulation)
    result = imaging.reconstruct(path, output="out", size=256, scale=sky.pixels[-1], **options)
    assert result.converged
    assert max(sky.errors("out-image.fits")) < 5.5
    assert np.abs(result.model).sum() == pytest.approx(sky.flux.sum(), rel=0.2)


@pytest.mark.parametrize("seed", [0, 5, 11, 12, 14])
def test_the_default_command_does_not_fit_the_noise_of_a_sparse_array(seed, tmp_path):
    sky = observe_sparsely(seed)
    path = write_uvfits(tmp_path / "sparse.uvfits", sky.simulation)
    result = imaging.reconstruct(path, output="out")
    assert result.converged
    # With the five antennas of seed 0, CASA's tclean leaves a hole of 6.35σ.
    assert max(sky.errors("out-image.fits")) < (6 if seed else 6.35)
    assert np.abs(result.model).sum() == pytest.approx(sky.flux.sum(), rel=0.25)
    assert result.residual.std() == pytest.approx(sky.sigma, rel=0.15)


@pytest.mark.parametrize(
    ("name", "most_flux", "deepest"),
    [("eht_m87_2017.uvfits", 1.3, 0.025), ("vlba_m87_mojave_2if.uvfits", 3.0, 0.008)],
)
def test_vlbi_files_get_no_false_source_and_no_hole(shared, name, most_flux, deepest):
    result = imaging.reconstruct(shared / "data" / "visibilities" / name, size=512)
    assert result.converged
    assert np.abs(result.model).sum() < most_flux
    assert result.image.min() > -deepest


@pytest.mark.parametrize("fit", ["3", "2 --log-spectrum"])
def test_each_source_has_its_true_flux_in_every_band(observed, fit, capsys):
    options = "--weight briggs --channels-out 4 --join-channels --auto-mask 5 --auto-threshold 1"
    assert run(observed, f"{options} --spectral-terms {fit}") == 0
    assert capsys.readouterr().err == ""
    image, model = (fits.getdata(f"out-{name}.fits")[0] for name in ("image", "model"))
    freq = frequencies()
    np.testing.assert_allclose(image[:, ROWS, COLUMNS], spectra(freq), rtol=0.02)
    assert ((model != 0) == (model[0] != 0)).all(), "the bands share their components"
    brightest = model[:, ROWS[0], COLUMNS[0]].astype(float)
    x, y, degree = (np.log(freq), np.log(brightest), 1) if "log" in fit else (freq, brightest, 2)
    np.testing.assert_allclose(np.polynomial.Polynomial.fit(x, y, degree)(x), y, rtol=1e-4)


def test_one_spectral_term_is_a_flat_spectrum(observed):
    model = imaging.reconstruct(observed, **JOINED, spectral_terms=1, threshold=0.1).model[0]
    assert model.sum() > 4
    np.testing.assert_allclose(model, [model[0]] * 4, atol=1e-6)


def test_the_whole_bands_images_are_those_of_one_weight_grid(observed):
    result = imaging.reconstruct(observed, output="out", png="out.png", **JOINED, weight="uniform")
    whole = imaging.image(observed, **PIXELS, weight="uniform", psf=True)
    for name, expected in ("dirty", whole.data), ("psf", whole.psf):
        np.testing.assert_allclose(fits.getdata(f"out-mfs-{name}.fits"), expected, atol=1e-4)
    header = fits.getheader("out-mfs-image.fits")
    assert header["BMAJ"] == pytest.approx(whole.header["BMAJ"], rel=0.01)
    assert header["CDELT3"] == pytest.approx(whole.header["CDELT3"])
    found = result.mfs.image[0, 0, ROWS, COLUMNS]
    np.testing.assert_allclose(found, spectra([header["CRVAL3"]])[0], rtol=0.04)
    assert result.mfs.residual.std() < 0.7 * result.residual.std()
    assert fits.getval("out-mfs-model.fits", "BUNIT") == "Jy/pixel"


def test_a_band_with_no_data_is_blank_and_spoils_nothing(tmp_path):
    simulation = wideband()
    simulation.windows[0].flags[:, 3:6] = True
    path = write_uvfits(tmp_path / "gap.uvfits", simulation)
    result = imaging.reconstruct(path, output="out", **JOINED, spectral_terms=3)
    assert np.isnan(result.image[0, 1]).all()
    assert np.isfinite(result.mfs.image).all()
    found = result.image[0][:, ROWS, COLUMNS]
    np.testing.assert_allclose(found[[0, 2, 3]], spectra(frequencies())[[0, 2, 3]], rtol=0.02)
    with pytest.warns(UserWarning, match="only 3 of the bands have data"):
        imaging.reconstruct(path, **JOINED, spectral_terms=4)


def listed_visibilities(text, uvw, freq, band_freq, centre):
    """The sum over a source list, with each channel's flux taken at its band's frequency."""
    rows = [
        re.fullmatch(r"\w+,(\w+),(.*),(.*),(.*),\[(.*)\],(\w+),(.*),(.*),(.*),(.*)", line).groups()
        for line in text.splitlines()[1:]
    ]
    places = SkyCoord(
        [r[1] for r in rows], [r[2].replace(".", ":", 2) for r in rows], unit=("hourangle", "deg")
    )
    ra, dec, dec0 = places.ra.rad - np.radians(centre[0]), places.dec.rad, np.radians(centre[1])
    l, m = (
        np.cos(dec) * np.sin(ra),
        np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra),
    )
    fluxes = []
    for kind, _, _, flux, rest, is_log, reference, major, minor, _ in rows:
        assert (kind == "GAUSSIAN") == bool(major)
        assert major == minor
        x, terms = band_freq / float(reference), [float(c) for c in rest.split(",") if c]
        if is_log == "true":
            fluxes.append(float(flux) * 10 ** np.polyval([*terms[::-1], 0], np.log10(x)))
        else:
            fluxes.append(np.polyval([*terms[::-1], float(flux)], x - 1))
    widths = np.radians([float(r[7] or 0) / 3600 for r in rows])
    return np.einsum("rcs,sc->rc", fringes(uvw, freq, l, m, widths), fluxes)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        (  # power laws that overlap do not add up to one
            "--size 128 --channels-out 4 --join-channels --spectral-terms 2 --log-spectrum "
            "--multiscale --multiscale-scales 0,16,32 --auto-mask 5 --max-iterations 5000",
            1e-2,
        ),
        ("--size 63 65 --center 60.1 39.9", 1e-4),
        ("--channels-out 4 --join-channels --spectral-terms 3 --auto-mask 5", 1e-4),
        ("--channels-out 4 --join-channels --spectral-terms 3 --log-spectrum --auto-mask 5", 1e-4),
        ("--size 128 --channels-out 2 --join-channels --spectral-terms 2", 1e-4),
        (
            "--channels-out 4 --join-channels --spectral-terms 2 --log-spectrum --auto-threshold 3",
            1e-4,
        ),
        ("--size 127 --multiscale --multiscale-scales 0,16", 1e-3),
        (
            "--size 128 --multiscale --multiscale-scales 0,16,32 "
            "--channels-out 4 --join-channels --spectral-terms 3 --auto-mask 5",
            1e-3,
        ),
    ],
)
def test_the_source_list_predicts_the_model_column(options, tolerance, tmp_path):
    simulation = wideband(width=12 * ("multiscale" in options))
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    assert run(path, f"{options} --source-list --model-column MODEL_DATA") == 0
    text, freq = (tmp_path / "out-sources.txt").read_text(), simulation.windows[0].freq
    assert ("GAUSSIAN" in text) == ("multiscale" in options)
    bands = frequencies() if "join" in options else np.array([150e6])
    expected = listed_visibilities(
        text, simulation.uvw, freq, np.repeat(bands, 12 // len(bands)), (60, 40)
    )
    with open_table(path) as table:
        assert relative_error(table.getcol("MODEL_DATA")[..., 0], expected) < tolerance
    assert relative_error(expected, simulation.windows[0].data[..., 0]) < 0.3


def test_a_list_of_nothing_has_only_its_heading(observed, tmp_path):
    assert run(observed, "--source-list --threshold 100") == 0
    (line,) = (tmp_path / "out-sources.txt").read_text().splitlines()
    assert line.startswith("Format = Name, Type, Ra, Dec, I,")


@pytest.mark.parametrize("pols", ["IQUV", "XX,YY"])
def test_joined_polarisations_share_their_components(pols, tmp_path):
    simulation = simulate(noise=0.2, arm_length_m=800.0)
    path = write_uvfits(tmp_path / "obs.uvfits", simulation)
    options = {"pol": pols, "channels_out": 2, "join_channels": True, "threshold": 0.04}
    result = imaging.reconstruct(path, **PIXELS, **options, join_polarizations=True)
    assert result.converged
    assert ((result.model != 0) == (result.model[0, 0] != 0)).all()
    expected = [3, 0.6, -0.4, 0.2] if pols == "IQUV" else [3.6, 2.4]
    np.testing.assert_allclose(result.mfs.image[:, 0, ROWS[0], COLUMNS[0]], expected, atol=0.03)
    if pols == "XX,YY":
        samples = simulated_samples(simulation, "YY")
        assert (
            error_against_direct_sum(result.mfs.dirty[1, 0], result.header, samples, (60, 40))
            < 1e-4
        )


def test_joined_polarisations_of_a_sparse_array_are_cleaned_to_the_noise(tmp_path):
    sky = observe_sparsely(3)
    path = write_uvfits(tmp_path / "sparse.uvfits", sky.simulation)
    options = {"size": 256, "scale": sky.pixels[-1], "pol": "XX,YY", "join_polarizations": True}
    assert imaging.reconstruct(path, **options).residual.std() < 1.2 * np.sqrt(2) * sky.sigma


def test_each_plane_can_have_its_own_mask(observed, capsys):
    mask = np.zeros((1, 4, SIZE, SIZE), np.float32)
    mask[0, range(3), ROWS, COLUMNS] = 1
    fits.writeto("mask.fits", mask)
    header = fits.Header({"CTYPE3": "STOKES", "CTYPE4": "FREQ"})
    fits.writeto("casa.fits", mask.swapaxes(0, 1), header)
    for name in "mask.fits", "casa.fits":
        assert run(observed, f"--channels-out 4 --mask {name} --threshold 0.01 --overwrite") == 0
        np.testing.assert_array_equal(fits.getdata("out-model.fits") != 0, mask != 0)
    for options, problem in [
        ("--channels-out 2", "has 1 polarisations in 4 bands, and the image 1 polarisations in 2"),
        ("--channels-out 4 --join-channels", "differs between planes that --join-channels"),
    ]:
        assert run("absent.ms", f"--mask mask.fits {options}") == 1
        assert problem in capsys.readouterr().err


@pytest.mark.parametrize("choice", ["--beam 10amin", "--beam 12amin 6amin -30", "--circular-beam"])
def test_the_restoring_beam_is_the_one_chosen(observed, choice):
    assert run(observed, choice) == 0
    fitted = imaging.image(observed, **PIXELS).header
    width = 60 * np.sqrt(fitted["BMAJ"] * fitted["BMIN"])
    major, minor, angle = {"10amin": (10, 10, 0), "-30": (12, 6, -30)}.get(
        choice.split()[-1], (width, width, 0)
    )
    image, header = fits.getdata("out-image.fits", header=True)
    assert [60 * header["BMAJ"], 60 * header["BMIN"], header["BPA"]] == pytest.approx(
        [major, minor, angle]
    )
    model, expected = fits.getdata("out-model.fits")[0, 0], fits.getdata("out-residual.fits")[0, 0]
    y, x = np.indices(model.shape)
    for row, column in np.argwhere(model):
        offset = 2 * ((y - row) + 1j * (column - x)) * np.exp(-1j * np.radians(angle))
        radius2 = (offset.real / major) ** 2 + (offset.imag / minor) ** 2
        expected = expected + model[row, column] * 16**-radius2
    np.testing.assert_allclose(image[0, 0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--join-channels", "only one band to join; add --channels-out"),
        (
            "--channels-out 2 --spectral-terms 2",
            "--spectral-terms has no effect alone; add --join-channels",
        ),
        ("--channels-out 2 --join-channels --spectral-terms 3", "no more terms than bands"),
        ("--channels-out 2 --join-channels --spectral-terms 0", "--spectral-terms is 0"),
        ("--channels-out 2 --join-channels --log-spectrum", "add --spectral-terms"),
        ("--join-polarizations", "only one to join; add --pol"),
        ("--pol XX,YY --join-polarisations --non-negative", "cannot go with --join-polarizations"),
        ("--pol IV --non-negative", "does not suit V"),
        ("--auto-mask 3 --auto-threshold 3", "must be above --auto-threshold, which is 3"),
        ("--auto-mask nan", "--auto-mask is nan"),
        ("--local-rms-window 10", "add --local-rms"),
        ("--multiscale-bias 0.7", "add --multiscale"),
        ("--multiscale --multiscale-scales 0,-4", "--multiscale-scales is -4"),
        ("--multiscale --multiscale-scales 0 --multiscale-max-scales 2", "give only one"),
        ("--source-list --pol IQ", "only total flux"),
        ("--source-list --channels-out 2", "give --join-channels and --spectral-terms"),
        ("--method maxent --channels-out 2 --join-channels", "no effect on --method maxent"),
        ("--beam 1amin --circular-beam", "give only one"),
        ("--beam 1amin 2amin 0", "give the larger first"),
        ("--beam 1amin 2amin", "not 2 values"),
        ("--beam 2amin 1amin east", "position angle in degrees"),
        ("--beam 3", "--beam 3 has no unit"),
    ],
)
def test_options_that_clash_get_one_line_before_any_file_is_read(options, message, capsys):
    assert run("absent.ms", options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
