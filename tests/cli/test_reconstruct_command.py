import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import SCALE, SIZE, SOURCES, simulate, write_uvfits
from wsrs import _core
from wsrs._cli import main
from wsrs._cli.console import Console
from wsrs.reconstruct._clean.minor_cycle import MinorCycle

PIXELS = ["--size", SIZE, "--scale", SCALE]
PRODUCTS = ("dirty", "psf", "model", "residual", "image")
ROWS = [SIZE // 2 + north for _, north, _ in SOURCES]
COLUMNS = [SIZE // 2 - east for east, _, _ in SOURCES]
FLUXES = np.array([stokes for *_, stokes in SOURCES])


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    path = tmp_path_factory.mktemp("reconstruct") / "obs.uvfits"
    return write_uvfits(path, simulate(noise=0.2, arm_length_m=800.0))


@pytest.fixture
def reconstruct(observed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*options, pixels=PIXELS):
        return main(list(map(str, ["reconstruct", observed, "-o", "out", *pixels, *options])))

    return run


def read(name):
    return fits.getdata(f"out-{name}.fits", memmap=False)


@pytest.mark.parametrize("method", ["clean", "maxent"])
def test_writes_five_images_with_units_and_beam(reconstruct, observed, method, capsys):
    assert reconstruct("--method", method) == 0
    shown = capsys.readouterr()
    assert shown.err == ""
    assert "cycle 2" in shown.out

    image = ["image", observed, "-o", "dirty.fits", "--psf", "psf.fits", *PIXELS]
    assert main(list(map(str, image))) == 0
    for name in ("dirty", "psf"):
        np.testing.assert_allclose(read(name), fits.getdata(f"{name}.fits"), atol=2e-3)
    expected = fits.getheader("dirty.fits")
    for name in PRODUCTS:
        header = fits.getheader(f"out-{name}.fits")
        assert header["BUNIT"] == ("Jy/pixel" if name == "model" else "Jy/beam")
        keys = ["CRVAL1", "CDELT2"] + ["BMAJ", "BMIN", "BPA"] * (name != "model")
        assert [header[key] for key in keys] == [expected[key] for key in keys]

    np.testing.assert_allclose(read("image")[0, 0, ROWS, COLUMNS], FLUXES[:, 0], atol=0.03)
    assert np.abs(read("residual")).max() < 0.05
    beam_area = np.pi / np.log(16) * expected["BMAJ"] * expected["BMIN"] / expected["CDELT2"] ** 2
    restored_flux = (read("image") - read("residual")).sum() / beam_area
    assert restored_flux == pytest.approx(read("model").sum(), rel=0.02)


def test_needs_no_options(reconstruct, tmp_path):
    assert reconstruct("--png", "out.png", "-q", pixels=[]) == 0
    assert read("image").max() == pytest.approx(3, rel=0.1)
    assert np.abs(read("residual")).max() < 0.05
    assert (tmp_path / "out.png").exists()


def test_each_polarisation_and_plane_is_reconstructed(reconstruct):
    assert reconstruct("--pol", "IU", "--channels-out", 2, "--threshold", "40mJy") == 0
    image = read("image")
    assert image.shape[1:] == (2, SIZE, SIZE)
    for place, stokes in (0, 0), (-1, 2):
        found = image[place][:, ROWS, COLUMNS]
        np.testing.assert_allclose(found, [FLUXES[:, stokes]] * 2, atol=0.04)
    assert np.nanmax(np.abs(read("residual"))) <= 0.04


def test_mask_must_lie_on_the_images_pixels(reconstruct, observed, capsys):
    main(list(map(str, ["image", observed, "-o", "mask.fits", "-q", *PIXELS])))
    with fits.open("mask.fits", "update") as units:
        allowed = units[0].data > 2.5
        units[0].data = np.where(allowed, 1, np.nan)
    for pixels, problem in [
        (["--size", 32, "--scale", SCALE], "has 64 x 64 pixels and the image 32 x 32"),
        (["--size", SIZE, "--scale", "1amin"], "covers other sky"),
    ]:
        assert reconstruct("--mask", "mask.fits", pixels=pixels) == 1
        assert problem in capsys.readouterr().err
    assert reconstruct("--mask", "mask.fits", "--threshold", "0.1") == 0
    assert not read("model")[~allowed].any()
    assert read("model").sum() == pytest.approx(3, abs=0.3)


def test_noise_is_taken_from_the_weights_or_as_given(reconstruct, capsys):
    assert reconstruct("--method", "maxent", "--noise", "weights", "--smoothing", "10asec") == 0
    assert "chi-squared equals the number of data" in capsys.readouterr().out
    assert reconstruct("--method", "maxent", "--noise", "50mJy", "--overwrite", "-q") == 0
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "warning: stopped at the best fit" in shown.err


@pytest.mark.parametrize("method", ["clean", "maxent"])
def test_ctrl_c_writes_the_last_finished_cycle(reconstruct, method, monkeypatch, capsys):
    assert reconstruct("--method", method, "--max-cycles", 1) == 0
    expected = {name: read(name) for name in PRODUCTS}
    capsys.readouterr()

    shown = []
    monkeypatch.setattr(Console, "say", lambda _, text, **__: shown.append(text))

    def interrupt_second_cycle(*_):
        if shown[-1:] and shown[-1].startswith("cycle 1"):
            shown.append("^C")
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Console, "progress", interrupt_second_cycle)
    assert reconstruct("--method", method, "--overwrite") == 130
    assert "the outputs hold the last finished cycle" in capsys.readouterr().err
    for name in PRODUCTS:
        np.testing.assert_allclose(read(name), expected[name], atol=1e-4)


def test_a_failure_part_way_keeps_the_last_finished_cycle(reconstruct, monkeypatch, capsys):
    assert reconstruct("--max-cycles", 1, "--threshold", 0) == 0
    expected, run, calls = read("model"), MinorCycle.run, []

    def run_and_die(self, *arguments, **limits):
        if calls:
            raise MemoryError
        calls.append(None)
        return run(self, *arguments, **limits)

    capsys.readouterr()
    monkeypatch.setattr(MinorCycle, "run", run_and_die)
    os.remove("out-model.fits")
    assert reconstruct("--threshold", 0, "--overwrite") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "out of memory" in line
    assert line.endswith("the outputs hold the last finished cycle")
    np.testing.assert_allclose(read("model"), expected, atol=1e-4)


@pytest.fixture(scope="module")
def client():
    from wsrs.distributed._connect import local_client

    with local_client(2) as client:
        yield client


def test_a_cluster_gives_the_images_of_one_process(reconstruct, client):
    choices = [
        "--threshold 50mJy --pol IU --channels-out 2 --weight briggs",
        "--method maxent --noise weights --max-cycles 2",  # which needs the workers' sums
    ]
    for choice in choices:
        options = [*choice.split(), "--epsilon", 1e-8, "--overwrite"]
        assert reconstruct(*options) == 0
        expected = {name: read(name) for name in PRODUCTS}
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert reconstruct(*options, "--scheduler", client.scheduler.address) == 0
        after = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert all(after[worker] > before[worker] for worker in before)
        for name in PRODUCTS:
            np.testing.assert_allclose(read(name), expected[name], atol=2e-3)


def test_a_scheduler_lost_in_a_minor_cycle_loses_no_work(reconstruct, client, monkeypatch, capsys):
    from wsrs.distributed._workers import Workers

    connections, of, run = [], Workers.of, MinorCycle.run
    monkeypatch.setattr(Workers, "of", lambda own: connections.append(own) or of(own))
    monkeypatch.setattr(MinorCycle, "run", lambda *a, **k: connections[0].close() or run(*a, **k))
    assert reconstruct("--scheduler", client.scheduler.address) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("scheduler was lost; the outputs hold the last finished cycle")
    np.testing.assert_array_equal(read("residual"), read("dirty"))


def test_an_absurd_w_is_refused_by_the_files_name(tmp_path, capsys):
    simulation = simulate()
    simulation.uvw[::2, 2] *= 1e10
    path = write_uvfits(tmp_path / "wild.uvfits", simulation)
    assert main(list(map(str, ["reconstruct", path, "-o", tmp_path / "out", *PIXELS]))) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "wild.uvfits needs" in line


def test_ctrl_c_at_a_terminal_with_workers_writes_the_outputs(observed, tmp_path):
    endless = ["--threshold", 0, "--gain", 0.01, "--major-gain", 0.01, "--max-cycles", 10_000]
    options = ["reconstruct", observed, "-o", "out", *PIXELS, *endless, "--workers", 2]
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "wsrs", *map(str, options)],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        assert any(line.startswith("cycle 2") for line in command.stdout)
        os.killpg(command.pid, signal.SIGINT)
        (line,) = command.communicate()[1].splitlines()
    assert line.endswith("interrupted; the outputs hold the last finished cycle")
    assert command.returncode == 130
    assert len(list(tmp_path.iterdir())) == len(PRODUCTS)
    assert fits.getdata(tmp_path / "out-model.fits").sum() > 0


@pytest.mark.parametrize("pixels", [["--size", 1024], ["--scale", "1asec"]])
def test_an_image_too_large_for_the_method_is_refused(reconstruct, pixels, monkeypatch, capsys):
    monkeypatch.setattr(_core, "available_memory", lambda: 300e6)
    assert reconstruct("--method", "maxent", pixels=pixels) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "--method maxent on" in line
    assert "240MB can be used here; give a smaller --size" in line


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--major-gain 2", "--major-gain is 2; it must be above zero and at most 1"),
        ("--threshold 3sigma", "--threshold 3sigma is not a flux"),
        ("--max-cycles 0", "--max-cycles is 0"),
        ("--noise 1", "--noise has no effect on --method clean"),
        ("--method maxent --multiscale", "--multiscale has no effect on --method maxent"),
        ("--method maxent --pol IV", "V can be negative"),
        ("--method maxent --noise -1", "--noise is -1"),
        ("--method maxent --noise weights --weight uniform", "needs natural weights"),
        ("--method maxent --smoothing 2", "--smoothing 2 has no unit"),
        ("--method maxent --smoothing 20deg", "wider than the image"),
        ("--mask absent.fits", "absent.fits: no such file"),
        ("-o absent/out", "there is no folder absent"),
    ],
)
def test_bad_options_get_one_line_and_no_output(reconstruct, options, message, capsys, tmp_path):
    assert reconstruct(*options.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_what_is_not_an_image_is_no_mask(reconstruct, observed, capsys):
    for path in observed, __file__:
        assert reconstruct("--mask", path) == 1
        assert "cannot read the mask" in capsys.readouterr().err


def test_existing_outputs_are_kept(reconstruct, tmp_path, capsys):
    (tmp_path / "out-model.fits").write_text("precious")
    assert reconstruct() == 1
    assert "--overwrite" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
