"""A cube's planes are smoothed to one beam, and every header is true of its pixels."""

import os
import signal
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from facet_files import make_scene, owners
from simulated_files import PIXEL, PIXELS, SCALE, SIZE, simulate, write_measurement_set
from wsrs import ImageGeometry, imaging
from wsrs._cli import main
from wsrs._files.sky import Beam
from wsrs._imaging.common_beam import smallest_holding, smoothing_patch
from wsrs._run import collector, smoothing, writers

pytestmark = pytest.mark.filterwarnings("ignore:.*(rest frequency|in plane 2|stopped above)")
CUBE = PIXELS | {"channels_out": 4, "threads": 1}
CLEAN = CUBE | {"max_cycles": 2}
LINE = f"../obs.ms --size {SIZE} --scale {SCALE} --channels-out 4 --threads 1 --common-beam"
DEGREES = np.degrees(PIXEL)
#: Plane 2 is blank.
LIVE = [0, 1, 3]


def observe(folder, change=lambda simulation: None):
    simulation = simulate(bands=((130e6, 160e6, 4),), noise=0.3)
    simulation.windows[0].flags[:, 2] = True
    change(simulation)
    return write_measurement_set(folder / "obs.ms", simulation)


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("common"))


@pytest.fixture(scope="module")
def plain(ms):
    return imaging.reconstruct(ms, **CLEAN)


def form(beam):
    """The matrix, in degrees to the east and north, whose eigenvalues are the squared widths."""
    major, minor, angle = beam
    along = np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    return minor**2 * np.eye(2) + (major**2 - minor**2) * np.outer(along, along)


def gaussian(beam, east, north):
    offsets = np.stack(np.broadcast_arrays(east, north), axis=-1)
    return 0.5 ** (4 * np.sum(offsets @ np.linalg.inv(form(beam)) * offsets, axis=-1))


def smoothed(image, own, common, pixel=DEGREES):
    """By the ratio of the beams' transforms, with zero all round."""
    north = np.fft.fftfreq(4 * len(image), pixel)[:, None]
    east, (ee, en, _, nn) = -north.T, (form(common) - form(own)).ravel()
    taper = np.exp(
        -(np.pi**2) / np.log(16) * (ee * east**2 + 2 * en * east * north + nn * north**2)
    )
    whole = np.fft.ifft2(np.fft.fft2(np.nan_to_num(image), taper.shape) * taper).real
    return whole[: len(image), : len(image)] * np.prod(common[:2]) / np.prod(own[:2])


def restored(model, beam):
    y, x = np.indices(model.shape) * DEGREES
    return sum(
        model[at] * gaussian(beam, x[at] - x, y - y[at]) for at in map(tuple, np.argwhere(model))
    )


def assert_close(found, expected, error=1e-3):
    np.testing.assert_allclose(found, expected, atol=error * np.nanmax(np.abs(expected)))


def holds(large, small):
    return np.linalg.eigvalsh(form(large) - form(small)).min() > -1e-6 * large[0] ** 2


def test_the_common_beam_is_the_smallest_that_holds_them_all():
    crossed = smallest_holding([Beam(3, 1, 0.3), Beam(3, 1, 0.3 + np.pi / 2)])
    assert crossed[:2] == pytest.approx((3, 3), rel=2e-6)
    assert smallest_holding([Beam(2, 1, 1), Beam(5, 2, 0.2)]) == (5, 2, 0.2)
    rng = np.random.default_rng(0)
    for spread, ratio, many in (0.3, 1.5, 3), (1e-3, 2, 500), (0.02, 100, 20):
        widths = np.exp(rng.normal(0, spread, (many, 2))) * [ratio, 1]
        beams = np.c_[np.sort(widths)[:, ::-1], rng.normal(30, 100 * spread, many)]
        common = np.degrees(smallest_holding([Beam(*beam) for beam in np.radians(beams)]))
        assert all(holds(common, beam) for beam in beams)
        # No shape near it, grown until it holds them, is smaller.
        root, forms = np.linalg.cholesky(form(common)), np.array(list(map(form, beams)))
        for step in rng.normal(0, spread / 30, (40, 2, 2)):
            shape = root @ (np.eye(2) + step + step.T) @ root.T
            growth = np.linalg.eigvals(np.linalg.solve(shape, forms)).real.max()
            assert np.linalg.det(growth * shape) > np.prod(common[:2] / (1 + 1e-6)) ** 2


@pytest.mark.parametrize("common", [(7.05, 5.02, 31), (7, 5.1, 30), (16, 9, -50)])
def test_kernels_of_any_width_turn_one_gaussian_into_the_other(common):
    own, geometry = (7, 5, 30), ImageGeometry(81, 81, *np.radians([-1, 0.9]) / 1000)
    east, north = np.arange(40, -41, -1), 0.9 * np.arange(-40, 41)[:, None]
    beams = (Beam(*np.radians(beam) / [1000, 1000, 1]) for beam in (own, common))
    parts = gaussian(own, east, north), (patch := smoothing_patch(*beams, geometry))
    found = np.fft.irfft2(np.prod([np.fft.rfft2(each, (256, 256)) for each in parts], axis=0))
    found = found[len(patch) // 2 :, patch.shape[1] // 2 :][:81, :81]
    assert_close(found, gaussian(common, east, north), 1e-6)


def test_dirty_planes_and_psfs_are_smoothed(ms, tmp_path, monkeypatch, capsys):
    options = CUBE | {"pol": "IV", "psf": True, "threads": 2}
    own, found = (imaging.image(ms, **options, common_beam=flag) for flag in (False, True))
    common = found.beams[0, 0]
    for place in np.ndindex(2, 4):
        if place[1] in LIVE:
            assert (found.beams[place] == common).all()
            assert holds(common, own.beams[place])
            for name in "data", "psf":
                expected = smoothed(getattr(own, name)[place], own.beams[place], common)
                assert_close(getattr(found, name)[place], expected, 3e-3)
    assert np.isnan(found.data[:, 2]).all()
    assert np.isnan(found.beams[:, 2]).all()
    assert "before smoothing" in str(found)

    monkeypatch.chdir(tmp_path)
    assert main(f"image {LINE.replace('../obs.ms', str(ms))} --pol IV -o a.fits.gz".split()) == 0
    assert "common to all planes" in capsys.readouterr().out
    assert os.listdir() == ["a.fits.gz"]
    with fits.open("a.fits.gz") as units:
        assert "BEAMS" not in units
        assert [units[0].header[key] for key in ("BMAJ", "BMIN", "BPA")] == pytest.approx(common)
        np.testing.assert_array_equal(units[0].data, found.data)


@pytest.mark.parametrize(
    "more", [{}, {"circular_beam": True}, {"beam": ("20amin", "16amin", 40)}, {"beam": "3amin"}]
)
def test_the_image_is_the_model_in_the_common_beam_plus_the_smoothed_residual(
    ms, plain, more, tmp_path, recwarn
):
    found = imaging.reconstruct(ms, **CLEAN, **more, common_beam=True, output=tmp_path / "a")
    common, own = found.beams[0, 0], plain.beams[0]
    if "circular_beam" in more:
        assert common[:2] == pytest.approx([np.nanmax(own[:, 0])] * 2)
    elif "20amin" in more.get("beam", ()):
        assert common == pytest.approx([20 / 60, 16 / 60, 40])
    else:
        assert common[:2] == pytest.approx(own[0, :2], rel=0.02)
    is_told = any("smoothing cannot sharpen" in str(each.message) for each in recwarn)
    assert is_told == (more == {"beam": "3amin"})
    for band in LIVE:
        residual = smoothed(plain.residual[0, band], own[band], common)
        assert_close(found.residual[0, band], residual, 3e-3)
        assert_close(found.image[0, band], restored(plain.model[0, band], common) + residual)
        deviations = np.abs(residual - np.median(residual))
        assert found.measured_noise[0, band] == pytest.approx(np.median(deviations) / 0.6745, 0.01)
    assert np.isnan(found.image[0, 2]).all()
    found.write(tmp_path / "b")
    for prefix in "ab":
        for name in "image", "residual":
            assert fits.getval(tmp_path / f"{prefix}-{name}.fits", "BMAJ") == pytest.approx(
                common[0]
            )
        for name in "dirty", "psf":
            with fits.open(tmp_path / f"{prefix}-{name}.fits") as units:
                np.testing.assert_array_equal(units[0].data, getattr(plain, name))
                assert units["BEAMS"].data["BMAJ"][LIVE] == pytest.approx(3600 * own[LIVE, 0])


def test_the_bands_mean_keeps_its_sharper_beam(ms):
    options = CLEAN | {"join_channels": True}
    own, found = (imaging.reconstruct(ms, **options, common_beam=flag) for flag in (False, True))
    np.testing.assert_array_equal(found.mfs.image, own.mfs.image)
    np.testing.assert_array_equal(found.mfs.beams, own.mfs.beams)
    assert found.mfs.beams[0, 0, 0] < found.beams[0, 3, 0]


def test_the_horizon_neither_spreads_nor_fills(tmp_path):
    simulation = simulate(bands=((100e6, 140e6, 2),), arm_length_m=6.0)
    path = write_measurement_set(tmp_path / "obs.ms", simulation)
    options = {"size": 64, "scale": "2deg", "channels_out": 2}
    own, found = (imaging.image(path, **options, common_beam=flag) for flag in (False, True))
    assert np.isnan(own.data).any()
    expected = smoothed(own.data[0, 1], own.beams[0, 1], found.beams[0, 1], 2)
    assert_close(found.data[0, 1], expected + 0 * own.data[0, 1], 3e-3)


def test_facets_and_the_primary_beam_follow_the_smoothing(tmp_path):
    scene = make_scene(tmp_path, "scalar", bands=((130e6, 160e6, 2),), times=4)
    options = PIXELS | scene.files | {"channels_out": 2, "primary_beam": True}
    options |= {"primary_beam_model": "none"}
    own, found = (imaging.image(scene.ms, **options, common_beam=flag) for flag in (False, True))
    expected = smoothed(own.data[0, 1], own.beams[0, 1], found.beams[0, 1]) * (owners() >= 0)
    assert_close(found.data[0, 1], expected, 3e-3)
    assert_close(found.corrected[0, 1][owners() >= 0], expected[owners() >= 0], 3e-3)


def test_a_mostly_flagged_plane_is_named(tmp_path):
    def flag_long_baselines(simulation):
        simulation.windows[0].flags[np.hypot(*simulation.uvw.T[:2]) > 200, 1] = True

    path = observe(tmp_path, flag_long_baselines)
    with pytest.warns(
        UserWarning, match="times the area .* without plane 1 .140 MHz., .*--channels"
    ):
        imaging.image(path, **CUBE, common_beam=True)


def test_a_beam_as_large_as_the_image_is_declined(ms, plain):
    with pytest.warns(UserWarning, match="too large for the image.*--size"):
        found = imaging.reconstruct(ms, **CLEAN, common_beam=True, beam="30deg")
    np.testing.assert_array_equal(found.image, plain.image)
    np.testing.assert_array_equal(found.beams, plain.beams)


@pytest.fixture(scope="module")
def unbroken(ms):
    """Each command's line. Its files are in a folder of its name."""
    lines = {
        "image": f"image {LINE} -o a.fits.gz --psf psf.fits --intervals-out 2",
        "reconstruct": f"reconstruct {LINE} -o a --max-cycles 2",
        "joined": f"reconstruct {LINE} -o a --max-cycles 2 --join-channels",
    }
    for name, line in lines.items():
        (folder := ms.parent / name).mkdir()
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            assert main(line.split()) == 0
    return lines


def units_in(folder):
    found = {}
    for path in Path(folder).iterdir():
        with fits.open(path, memmap=False) as units:
            found[path.name] = units[0].header.get("BMAJ"), [unit.data.tobytes() for unit in units]
    return found


@pytest.mark.parametrize(
    ("command", "module", "step", "nth"),
    [
        ("reconstruct", smoothing, "add_by_transforms", 2),
        ("joined", writers, "publish", 10),
        ("image", writers, "publish", 2),
        ("image", writers, "publish", 3),
    ],
)
def test_a_broken_run_neither_smooths_twice_nor_cleans_again(
    ms, unbroken, command, module, step, nth, monkeypatch, capsys
):
    (folder := ms.parent / f"{command}-{nth}").mkdir()
    monkeypatch.chdir(folder)
    calls, usual, line = count(1), getattr(module, step), unbroken[command].split()

    def failing(*arguments):
        if next(calls) == nth:
            raise OSError("the disk is full")
        return usual(*arguments)

    monkeypatch.setattr(module, step, failing)
    assert main(line) == 1
    capsys.readouterr()
    assert main([*line, "--resume"]) == 0
    said = capsys.readouterr()
    assert "\ncycle" not in said.out
    assert "lost" not in said.err
    assert units_in(folder) == units_in(ms.parent / command)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_as_the_model_appears_loses_no_cleaning(ms, unbroken, monkeypatch, capsys):
    (folder := ms.parent / "killed").mkdir()
    monkeypatch.chdir(folder)
    usual, line = os.replace, unbroken["reconstruct"].split()
    if not (child := os.fork()):
        try:
            os.replace = lambda old, new: os._exit(9) if "a-model" in str(new) else usual(old, new)
            main(line)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    capsys.readouterr()
    assert main([*line, "--resume"]) == 0
    assert "\ncycle" not in capsys.readouterr().out
    assert units_in(folder) == units_in(ms.parent / "reconstruct")


def test_a_stopped_run_has_each_planes_own_beam(ms, plain, unbroken, monkeypatch):
    (folder := ms.parent / "stopped").mkdir()
    monkeypatch.chdir(folder)
    calls, usual, line = count(1), collector.Collector.finish, unbroken["reconstruct"].split()

    def finish(*arguments):
        usual(*arguments)
        if next(calls) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(collector.Collector, "finish", finish)
    assert main(line) == 130
    with fits.open("a-image.fits") as units:
        np.testing.assert_array_equal(units[0].data[0, :2], plain.image[0, :2])
        assert units["BEAMS"].data["BMAJ"][:2] == pytest.approx(3600 * plain.beams[0, :2, 0])
    assert main([*line, "--resume"]) == 0
    assert units_in(folder) == units_in(ms.parent / "reconstruct")


def test_a_resumed_call_gives_the_smoothed_planes_facts(ms, tmp_path, monkeypatch):
    options = CLEAN | {"common_beam": True, "intervals_out": 2}
    expected, usual = imaging.reconstruct(ms, **options), smoothing._smooth

    def failing(*arguments):
        if arguments[-1].key.interval:
            raise OSError("the disk is full")
        usual(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(smoothing, "_smooth", failing)
        with pytest.raises(OSError, match="full"):
            imaging.reconstruct(ms, **options, output=tmp_path / "a")
    found = imaging.reconstruct(ms, **options, output=tmp_path / "a", resume=True)
    for one, other in zip(found, expected, strict=True):
        for name in "image", "beams", "measured_noise":
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
