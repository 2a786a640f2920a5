"""Only a group's planes are in memory, however many there are."""

import os
import shutil
import weakref
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy.signal import fftconvolve

from simulated_files import SCALE, open_table, simulate, write_measurement_set
from wsrs import imaging
from wsrs._cli import main
from wsrs._files.fits import pixels
from wsrs._files.temporary import Pager
from wsrs._run.collector import Collector
from wsrs.reconstruct._convolution import add_blurred

PIXELS = f"--size 32 --scale {SCALE}"


@pytest.fixture(autouse=True)
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_measurement_set(
        tmp_path / "obs.ms", simulate(bands=[(140e6, 150e6, 6)], noise=0.2)
    )


@pytest.mark.parametrize(
    "line",
    [
        f"image obs.ms -o out.fits --psf psf.fits {PIXELS} --channels-out 6 --intervals-out 2",
        f"reconstruct obs.ms -o out {PIXELS} --channels-out 6 --intervals-out 2 --threshold 1",
        f"wsclean -size 32 32 -scale {SCALE} -niter 5 -channels-out 6 -intervals-out 2 obs.ms",
    ],
)
@pytest.mark.parametrize(("threads", "groups"), [(1, 1), (2, 4)])
def test_a_written_plane_is_dropped(line, threads, groups, monkeypatch):
    monkeypatch.setenv("RAYON_NUM_THREADS", str(threads))
    monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
    alive, most, put = weakref.WeakValueDictionary(), [], Collector.put

    def noted(self, plane, product, image):
        alive[plane.key, product] = image
        most.append(len(alive))
        put(self, plane, product, image)

    monkeypatch.setattr(Collector, "put", noted)
    assert main(line.split()) == 0
    assert len(most) >= 24
    assert max(most) <= 5 * groups


@pytest.mark.parametrize("order", ["TIME", "ANTENNA1"])
@pytest.mark.parametrize("has_disk", [True, False])
def test_bands_that_wait_on_disk_or_in_the_file_give_the_same_bits(
    path, order, has_disk, monkeypatch
):
    with open_table(path) as table:
        table.sort(order).copy("sorted.ms", deep=True).close()
    options = {
        "size": 32,
        "scale": SCALE,
        "channels_out": 6,
        "intervals_out": 2,
        "weight": "briggs",
    }
    expected = imaging.image("sorted.ms", **options)
    monkeypatch.setattr("wsrs._run.plan._FEW_BYTES", 0)
    if not has_disk:
        monkeypatch.setattr("wsrs._imaging.executor.Executor.free_disk", lambda *_: 0)
        monkeypatch.setattr("wsrs._run.plan.RunPlan._most_held", 70_000)
    for found, image in zip(imaging.image("sorted.ms", **options), expected, strict=True):
        np.testing.assert_array_equal(found.data, image.data)
        assert ("of scratch" in str(found)) == has_disk


@pytest.mark.parametrize(
    ("name", "spare"), [("out.fits", 8), ("out.fits", 200), ("out.fits", -200), ("out.fits.gz", 8)]
)
def test_a_cube_that_grew_is_the_one_written_at_once(name, spare, monkeypatch):
    """Whether its header came out shorter than the draft had room for, or longer."""
    monkeypatch.setattr(pixels, "_SPARE_CARDS", spare)
    assert main(f"image obs.ms -o {name} {PIXELS} --channels-out 8 --pol IV -q".split()) == 0
    imaging.image("obs.ms", size=32, scale=SCALE, channels_out=8, pol="IV").write("whole.fits")
    with fits.open(name) as found, fits.open("whole.fits") as expected:
        found.verify("exception")
        assert fits.FITSDiff(found, expected).identical
    assert Path(name).read_bytes()[:2] == (b"\x1f\x8b" if name.endswith("gz") else b"SI")


def test_outputs_that_cannot_fit_are_refused_first(monkeypatch, capsys):
    usage = shutil.disk_usage(".")._replace(free=20_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert main(f"image obs.ms -o out.fits {PIXELS} --channels-out 6".split()) == 1
    assert "the images need 24.6kB of disk" in capsys.readouterr().err
    assert os.listdir() == ["obs.ms"]


def test_paged_images_share_a_few_descriptors(tmp_path):
    pager, before = Pager(True, tmp_path), len(os.listdir("/dev/fd"))
    images = [pager.kept(np.full((40, 30), number, "f4")) for number in range(1000)]
    assert len(os.listdir("/dev/fd")) - before <= 12
    row = images[7][3]
    del images[::2], images[3]
    assert not any(pager.zeros((30, 40), "f4").any() for _ in range(600))
    assert [image.mean() for image in images[3:]] == list(range(9, 1000, 2))
    assert (row == 7).all()


@pytest.mark.parametrize("sides", [(5, 9), (79, 299), (159, 599)])
def test_a_patch_wider_than_the_image_is_convolved_exactly(sides, monkeypatch):
    monkeypatch.setattr("wsrs._files.dataset.PIECE_VALUES", 3000)
    rng = np.random.default_rng(0)
    model, patch, image = rng.normal(size=(80, 300)), rng.normal(size=sides), np.zeros((80, 300))
    add_blurred(image, np.arange(model.size), model.ravel(), patch)
    np.testing.assert_allclose(image, fftconvolve(model, patch, "same"), atol=1e-9)
