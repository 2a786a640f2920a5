"""Every way of storing one observation gives the image that the direct sum gives."""

import gzip
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from file_reference import error_against_direct_sum, relative_error, simulated_samples, tables
from simulated_files import (
    CIRCULAR,
    SCALE,
    open_table,
    simulate,
    write_measurement_set,
    write_uvfits,
)
from wsrs import imaging
from wsrs._files import open_dataset

TWO_BANDS = ((140e6, 146e6, 4), (170e6, 161e6, 4))
UNEQUAL_BANDS = ((140e6, 146e6, 4), (170e6, 161e6, 7), (150e6, 150e6, 1))
FIELDS = (("first", 60.0, 40.0), ('Cœur d\'été "2"', 300.0, 65.0))
WRITERS = [write_measurement_set, write_uvfits]


def assert_images_as(path, simulation, pol="I", number=0, **options):
    image = imaging.image(path, size=(63, 56), scale=SCALE, pol=pol, **options)
    samples, centre = simulated_samples(simulation, pol, number), simulation.fields[number][1:]
    assert error_against_direct_sum(image.data[0, 0], image.header, samples, centre) < 2e-5
    return image


def with_autocorrelations(simulation):
    simulation.antenna2[::7] = simulation.antenna1[::7]
    for window in simulation.windows:
        window.data[::7] = 1e4
    return simulation


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"split": True},
        {"suffix": "--"},
        {"suffix": "---SIN"},
        {"bitpix": -64},
        {"bitpix": 32},
        {"baselines": "large"},
        {"baselines": "mixed"},
        {"baselines": "antennas"},
        {"cards": {"CTYPE5": ""}},
        {"axes": ("COMPLEX", "FREQ", "IF", "STOKES", "DEC", "RA")},
    ],
    ids=str,
)
def test_uvfits_forms(tmp_path, form):
    simulation = with_autocorrelations(simulate(bands=TWO_BANDS, noise=1))
    assert_images_as(write_uvfits(tmp_path / "obs.uvfits", simulation, **form), simulation)


def test_uvfits_without_an_if_axis(tmp_path):
    simulation = simulate(bands=TWO_BANDS[1:])
    axes = ("COMPLEX", "STOKES", "FREQ", "RA", "DEC")
    assert_images_as(write_uvfits(tmp_path / "obs.uvfits", simulation, axes=axes), simulation)


@pytest.mark.parametrize("name", ["obs.UVF", "obs.fits", "obs", "obs.ms", "obs.uvfits.gz"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_uvfits_is_known_by_its_content(tmp_path, name, pack):
    simulation = simulate(bands=TWO_BANDS, fields=FIELDS)
    (tmp_path / name).write_bytes(pack(write_uvfits(tmp_path / "plain", simulation).read_bytes()))
    assert_images_as(tmp_path / name, simulation, number=1, field=2)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("correlations", "pol"),
    [(("XX", "YY", "XY", "YX"), "I"), (CIRCULAR, "I"), (("YY",), "YY"), (tuple("IQUV"), "Q")],
)
def test_correlation_orders(tmp_path, write, correlations, pol):
    simulation = simulate(correlations=correlations)
    assert_images_as(write(tmp_path / "obs", simulation), simulation, pol)


@pytest.mark.parametrize("write", WRITERS)
def test_quotes_and_accents_in_names(tmp_path, write):
    simulation = simulate(fields=FIELDS)
    path = write(tmp_path / "obs", simulation).rename(tmp_path / 'l\'été "noir" & 1.ms')
    image = assert_images_as(path, simulation, number=1, field=FIELDS[1][0])
    image.write(tmp_path / "ciel d'été.fits", png=tmp_path / "ciel $d'été$.png")
    assert fits.getheader(tmp_path / "ciel d'été.fits")["OBJECT"].endswith('ur d\'ete "2"')
    with pytest.raises(ValueError, match="no data for a field"):
        imaging.image(path, field="x' || NAME != 'x")


@pytest.mark.parametrize("name", ["$HOME.ms", "~obs.ms", "a::b.ms", "a[1]*.ms"])
def test_folder_names_that_casacore_would_interpret(tmp_path, monkeypatch, name):
    simulation = simulate()
    write_measurement_set(tmp_path / "obs", simulation).rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    assert_images_as(name, simulation)


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("without_spectrum", [(), (1,), (0, 1, 2)])
def test_windows_of_different_shapes(tmp_path, interleaved, without_spectrum):
    simulation = with_autocorrelations(simulate(bands=UNEQUAL_BANDS))
    simulation.windows[2] = simulate(bands=UNEQUAL_BANDS[2:], correlations=("RR", "LL")).windows[0]
    path = write_measurement_set(
        tmp_path / "obs.ms", simulation, interleaved=interleaved, without_spectrum=without_spectrum
    )
    for key in without_spectrum:
        simulation.windows[key].weights[:] = simulation.windows[key].weights[:, :1]
    assert_images_as(f"{path}/", simulation)


@pytest.mark.parametrize("filled", [slice(0, 100), slice(100, None), slice(1, None, 3), None])
def test_weight_spectrum_in_some_rows_or_absent(tmp_path, filled):
    simulation = simulate()
    path = write_measurement_set(tmp_path / "obs.ms", simulation, without_spectrum=[0])
    weights = simulation.windows[0].weights
    spectrum, weights[:] = weights.copy(), weights[:, :1]
    with open_table(path) as table:
        if filled is None:
            table.removecols("WEIGHT_SPECTRUM")
        for row in range(len(weights))[filled or slice(0)]:
            table.putcell("WEIGHT_SPECTRUM", row, spectrum[row])
            weights[row] = spectrum[row]
    assert_images_as(path, simulation)


def test_descriptions_are_followed_to_their_windows(tmp_path):
    simulation = simulate(bands=TWO_BANDS)
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    with open_table(path, "DATA_DESCRIPTION") as descriptions:
        descriptions.addrows(1)
        descriptions.putcol("SPECTRAL_WINDOW_ID", np.array([1, 7, 0]))
    with open_table(path) as table:
        table.putcol("DATA_DESC_ID", np.where(table.getcol("DATA_DESC_ID") == 0, 2, 0))
    assert_images_as(path, simulation)
    assert_images_as(path, replace(simulation, windows=simulation.windows[1:]), spw=1)


def test_flagged_rows_may_hold_anything(tmp_path):
    simulation = simulate()
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    with open_table(path) as table:
        for row, uvw in enumerate([np.nan, np.inf, 1e12, 1e300]):
            table.putcell("FLAG_ROW", row, True)
            table.putcell("UVW", row, np.full(3, uvw))
            table.putcell("DATA", row, np.full((4, 4), np.nan, np.complex64))
    simulation.windows[0].flags[:4] = True
    assert_images_as(path, simulation)


@pytest.mark.parametrize("write", WRITERS)
def test_unflagged_values_that_are_not_finite_are_dropped_and_counted(tmp_path, write):
    simulation = simulate(flagged=0)
    window = simulation.windows[0]
    window.data[3, 0, 0], window.data[4, 1, 3] = np.nan, np.inf
    window.weights[5, 2, 0], window.weights[6, 3, 3] = np.inf, np.nan
    window.weights[7, :, 1] = np.inf  # a cross hand, which Stokes I does not use
    simulation.uvw[8, 1] = np.nan
    with pytest.warns(UserWarning, match="dropped 8 samples not finite"):
        assert_images_as(write(tmp_path / "obs", simulation), simulation)


def test_the_centre_is_phase_dir_in_its_own_frame(tmp_path):
    simulation = simulate(fields=FIELDS)
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    with open_table(path, "FIELD") as fields:
        fields.putcol("REFERENCE_DIR", np.zeros((2, 1, 2)))
        fields.addcols(tables.maketabdesc(tables.makescacoldesc("FRAME", 0)))
        fields.putcol("FRAME", np.array([7, 3]))
        key = {"TabRefTypes": ["B1950", "ICRS"], "TabRefCodes": np.uint32([3, 7])}
        measure = {"type": "direction", "VarRefCol": "FRAME"} | key
        fields.putcolkeyword("PHASE_DIR", "MEASINFO", measure)
    first, second = (assert_images_as(path, simulation, number=n, field=n).header for n in (0, 1))
    assert (first["RADESYS"], "EQUINOX" in first) == ("ICRS", False)
    assert (second["RADESYS"], second["EQUINOX"]) == ("FK4", 1950)


def test_a_read_only_folder_is_read_and_left_alone(tmp_path):
    simulation = simulate()
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    items = [path, *path.rglob("*")]
    for item in items:
        item.chmod(0o555 if item.is_dir() else 0o444)
    # Permissions bind the superuser only once it gives up the power to override them.
    drop = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if drop and not shutil.which("setpriv"):
        pytest.skip("setpriv is needed to make a folder read-only for the superuser")
    command = [*drop, sys.executable, "-m", "wsrs", "image", path, "-o", tmp_path / "out.fits"]
    subprocess.run([*command, "--size", "64", "--scale", SCALE], check=True)
    pixels, header = fits.getdata(tmp_path / "out.fits", header=True)
    samples = simulated_samples(simulation)
    assert error_against_direct_sum(pixels[0, 0], header, samples, (60, 40)) < 2e-5
    assert set(path.rglob("*")) == set(items[1:])


def test_a_table_locked_by_another_program(tmp_path):
    simulation = simulate()
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    script = (
        "import sys; from casacore.tables import table; "
        "t = table(sys.argv[1], ack=False, lockoptions='permanent'); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as reader:
        reader.stdout.readline()
        assert_images_as(path, simulation)
        reader.communicate(b"\n")


def test_a_selection_of_another_table(tmp_path):
    simulation = simulate()
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    with open_table(path) as table:
        table.query("ANTENNA1 > 2", name=str(tmp_path / "part.ms")).close()
    simulation.windows[0].flags[simulation.antenna1 <= 2] = True
    assert_images_as(tmp_path / "part.ms", simulation)


def test_several_files_of_both_formats_make_one_image(tmp_path):
    simulation = simulate(bands=TWO_BANDS)
    paths = [
        write(tmp_path / write.__name__, replace(simulation, windows=[window]))
        for write, window in zip(WRITERS, simulation.windows, strict=True)
    ]
    assert_images_as(paths, simulation)


@pytest.mark.parametrize("write", WRITERS)
def test_any_range_of_rows_can_be_read_in_any_size_of_chunk(tmp_path, write):
    simulation = simulate(fields=FIELDS)
    dataset = open_dataset(write(tmp_path / "obs", simulation))
    seen, order = [], [0, 3, 1, 2] if write is write_uvfits else slice(None)
    for chunk in dataset.chunks(range(50, 301), samples=4 * 37):
        assert len(chunk.uvw) <= 37
        assert relative_error(-chunk.uvw, simulation.uvw[chunk.row_numbers]) < 1e-7
        for piece in chunk.pieces("DATA", slice(1, 3)):
            stored = simulation.windows[0].data[chunk.row_numbers[piece.rows], 1:3]
            assert (piece.data == stored[..., order]).all()
        seen += chunk.row_numbers.tolist()
    assert sorted(seen) == list(range(50, 301))
