"""FITS files whose sizes do not add up are refused, and unusual but sound ones are read."""

import bz2
import gzip
import re

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import simulate, write_uvfits
from wsrs._files.fits.mask import read_mask
from wsrs._files.fits.model import open_model
from wsrs._files.uvfits.reader import open_uvfits

BLOCK = 2880
SKY = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CTYPE3": "FREQ", "BUNIT": "Jy/pixel"}
for number, (value, step) in enumerate([(60, -0.01), (40, 0.01), (1e8, 1e6)], start=1):
    SKY |= {f"CRVAL{number}": value, f"CDELT{number}": step, f"CRPIX{number}": 1}
PIXELS = np.random.default_rng(0).uniform(1, 2, (3, 20, 30)).astype(np.float32)
READERS = {"uvfits": open_uvfits, "model": open_model, "mask": read_mask}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """The bytes of a file for each reader. Each has tables after its first HDU."""
    path = tmp_path_factory.mktemp("sound") / "file"
    bands = [(140e6, 146e6, 3), (170e6, 176e6, 3)]
    groups = write_uvfits(path, simulate(antennas=5, times=4, bands=bands)).read_bytes()
    table = fits.BinTableHDU.from_columns([fits.Column("BMAJ", "E", array=[1, 2, 3])], name="BEAMS")
    fits.HDUList([fits.PrimaryHDU(PIXELS, fits.Header(SKY)), table]).writeto(path, overwrite=True)
    return {"uvfits": groups, "model": path.read_bytes(), "mask": path.read_bytes()}


def changed(data, key, change, which=0):
    card = list(re.finditer(f"{key:<8}= +(-?\\d+)".encode(), data))[which]
    value = f"{change(int(card[1])):>20}".encode()
    return data[: card.start() + 10] + value + data[card.end() :]


def assert_refused(kind, data, path):
    for pack in bytes, gzip.compress:
        path.write_bytes(pack(data))
        with pytest.raises(ValueError, match=rf"{path.name}.*(damaged|truncated)"):
            READERS[kind](path)


def test_every_wrong_number_of_groups(sound, tmp_path):
    """Some end in the padding, and some take in whole tables."""
    for count in set(range(1, 100)) - {40}:
        data = changed(sound["uvfits"], "GCOUNT", lambda _, count=count: count)
        assert_refused("uvfits", data, tmp_path / "bad")


@pytest.mark.parametrize(
    ("kind", "key", "which"),
    [("uvfits", key, 0) for key in ("PCOUNT", "NAXIS4", "NAXIS5")]
    + [("uvfits", "NAXIS2", -1), ("model", "NAXIS2", -1)]
    + [(kind, f"NAXIS{axis}", 0) for kind in ("model", "mask") for axis in ("", 1, 2, 3)],
)
def test_a_size_that_is_too_small(sound, kind, key, which, tmp_path):
    assert_refused(kind, changed(sound[kind], key, lambda n: n - 1, which), tmp_path / "bad")


@pytest.mark.parametrize(
    ("kind", "key", "change"),
    [("uvfits", key, lambda n: n + 1) for key in ("PCOUNT", "NAXIS4")]
    + [(kind, "NAXIS3", lambda n: n + 2) for kind in ("model", "mask")]
    + [(kind, "BITPIX", lambda _, bits=bits: bits) for kind in READERS for bits in (16, -64)],
)
def test_a_size_that_is_too_large_or_of_another_type(sound, kind, key, change, tmp_path):
    assert_refused(kind, changed(sound[kind], key, change), tmp_path / "bad")


@pytest.mark.parametrize("kind", READERS)
def test_bytes_that_are_lost_or_added(sound, kind, tmp_path):
    data, table = sound[kind], sound[kind].index(b"XTENSION")
    for spoilt in (
        data[: table - 1],
        data[: table - BLOCK],
        data[:-BLOCK],
        data + b"more",
        data + data,
        data[:table] + bytes(BLOCK) + data[table:],
        data[: table - 2 * BLOCK] + data[table - BLOCK :],
    ):
        assert_refused(kind, spoilt, tmp_path / "bad")


@pytest.mark.parametrize("kind", READERS)
def test_padding_and_other_extensions_are_no_damage(sound, kind, tmp_path):
    path = tmp_path / "good"
    path.write_bytes(sound[kind])
    with fits.open(path, "append") as units:
        units.append(fits.TableHDU.from_columns([fits.Column("N", "I5", array=[1])]))
        units.append(fits.ImageHDU(PIXELS))
        units.append(fits.BinTableHDU.from_columns([fits.Column("H", "PJ()", array=[[1, 2], [3]])]))
    for data in sound[kind], path.read_bytes():
        for pack in bytes, gzip.compress:
            path.write_bytes(pack(data + bytes(3 * BLOCK)))
            READERS[kind](path)


def test_an_image_may_lack_its_padding_and_spare_zeros_are_named(tmp_path):
    fits.writeto(path := tmp_path / "model.fits", PIXELS, fits.Header(SKY))
    data = path.read_bytes()
    path.write_bytes(data[: BLOCK + PIXELS.nbytes])
    open_model(path).read(0, 2, plane := np.empty((20, 30), np.float32))
    np.testing.assert_array_equal(plane, PIXELS[2])
    path.write_bytes(data + bytes(BLOCK))
    with pytest.warns(UserWarning, match="2,880 blank bytes"):
        open_model(path)


@pytest.mark.parametrize("pack", [bytes, bz2.compress])
@pytest.mark.parametrize("extension", [fits.ImageHDU, fits.CompImageHDU])
def test_a_mask_may_be_compressed_or_in_an_extension(extension, pack, tmp_path):
    allowed, path = PIXELS > 1.5, tmp_path / "mask.fits"
    fits.HDUList([fits.PrimaryHDU(), extension(allowed.astype("i2"), fits.Header(SKY))]).writeto(
        path
    )
    path.write_bytes(pack(path.read_bytes()))
    mask = read_mask(path)
    np.testing.assert_array_equal([mask.plane(0, band) for band in range(len(allowed))], allowed)
    np.testing.assert_allclose(mask.frequencies, [100e6, 101e6, 102e6])
