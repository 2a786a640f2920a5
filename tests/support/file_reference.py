"""The image that a file should give, worked out without any of wsrs's code."""

import tarfile
from typing import NamedTuple

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

tables = pytest.importorskip("casacore.tables")

SPEED_OF_LIGHT = 299792458.0
_MS_NAMES = [None, *"IQUV", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"]
_FITS_NAMES = [None, *"IQUV", "YX", "XY", "YY", "XX", "LR", "RL", "LL", "RR"]


class Samples(NamedTuple):
    """One entry for each sample that counts. `uvw` is in wavelengths, with the file's sign."""

    uvw: np.ndarray
    freq: np.ndarray
    vis: np.ndarray
    weights: np.ndarray

    def where(self, chosen):
        return Samples(*(column[chosen] for column in self))


def real_file(shared, name, folder):
    """The path of a file of the reference data, unpacked into `folder` if need be."""
    path = shared / "data" / "visibilities" / name
    if not name.endswith(".ms"):
        return path
    with tarfile.open(f"{path}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / name


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))


def _samples(uvw_m, freq, names, data, weights, flags, pol):
    if pol == "I" and "I" not in names:
        hands = [names.index(name) for name in (("XX", "YY") if "XX" in names else ("RR", "LL"))]
    else:
        hands = [names.index(pol)]
    data, weights = data[..., hands].astype(complex), weights[..., hands].astype(float)
    good = (~flags[..., hands] & (weights > 0) & np.isfinite(weights + data)).all(axis=-1)
    rows, channels = np.nonzero(good)
    return Samples(
        uvw_m[rows] * freq[channels, None] / SPEED_OF_LIGHT,
        freq[channels],
        data[good].mean(axis=-1),
        len(hands) ** 2 / (1 / weights[good]).sum(axis=-1),
    )


def _joined(parts):
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))


def simulated_samples(simulation, pol="I", field=0):
    rows = (simulation.field == field) & (simulation.antenna1 != simulation.antenna2)
    return _joined(
        _samples(
            simulation.uvw[rows],
            w.freq,
            w.correlations,
            *(array[rows] for array in (w.data, w.weights, w.flags)),
            pol,
        )
        for w in simulation.windows
    )


def measurement_set_samples(path, pol="I", field=0, column="DATA"):
    """The samples, and the phase centre in degrees."""

    def cell(name, column, row):
        with tables.table(f"{path}/{name}", ack=False) as table:
            return table.getcell(column, int(row))

    parts = []
    with tables.table(str(path), ack=False) as main:
        for key in np.unique(main.getcol("DATA_DESC_ID")):
            rows = main.query(f"DATA_DESC_ID=={key} && FIELD_ID=={field} && ANTENNA1!=ANTENNA2")
            if not rows.nrows():
                continue
            window = cell("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID", key)
            feed = cell("DATA_DESCRIPTION", "POLARIZATION_ID", key)
            data = rows.getcol(column)
            if "WEIGHT_SPECTRUM" in rows.colnames() and rows.iscelldefined("WEIGHT_SPECTRUM", 0):
                weights = rows.getcol("WEIGHT_SPECTRUM")
            else:
                weights = np.broadcast_to(rows.getcol("WEIGHT")[:, None], data.shape)
            flags = rows.getcol("FLAG") | rows.getcol("FLAG_ROW")[:, None, None]
            names = [_MS_NAMES[code] for code in cell("POLARIZATION", "CORR_TYPE", feed)]
            freq = cell("SPECTRAL_WINDOW", "CHAN_FREQ", window)
            parts.append(_samples(rows.getcol("UVW"), freq, names, data, weights, flags, pol))
            rows.close()
    return _joined(parts), np.degrees(cell("FIELD", "PHASE_DIR", field)[0])


def uvfits_samples(path, pol="I"):
    """The samples, and the phase centre in degrees, of a file with its axes in the usual order."""
    with fits.open(path) as units:
        header, groups = units[0].header, units[0].data
        offsets = np.ravel(units["AIPS FQ"].data["IF FREQ"]) if "AIPS FQ" in units else [0.0]

        def parameter(name):
            raw = np.asarray(groups)
            return sum(
                raw[raw.dtype.names[n]].astype(float) * header.get(f"PSCAL{n + 1}", 1)
                + header.get(f"PZERO{n + 1}", 0)
                for n in range(header["PCOUNT"])
                if header[f"PTYPE{n + 1}"].startswith(name)
            )

        def axis(n):
            pixels = np.arange(header[f"NAXIS{n}"]) + 1 - header[f"CRPIX{n}"]
            return header[f"CRVAL{n}"] + pixels * header[f"CDELT{n}"]

        uvw = np.column_stack([parameter(name) for name in ("UU", "VV", "WW")]) * SPEED_OF_LIGHT
        code = parameter("BASELINE").astype(int)
        auto = np.where(code > 65536, (code - 65536) % 2049 == 0, code % 257 == 0)
        names, freq = [_FITS_NAMES[round(code)] for code in axis(3)], axis(4)
        values = np.array(groups.data).reshape(len(uvw), len(offsets), len(freq), len(names), 3)
    data, weights = values[..., 0] + 1j * values[..., 1], values[..., 2]
    flags = np.broadcast_to(auto[:, None, None], data[:, 0].shape)
    parts = (
        _samples(uvw, freq + offset, names, data[:, band], weights[:, band], flags, pol)
        for band, offset in enumerate(offsets)
    )
    return _joined(parts), [header[f"CRVAL{header['NAXIS'] + n}"] for n in (-1, 0)]


def direction_cosines(header, x, y, centre_deg):
    """(l, m, n − 1) about `centre_deg` of pixels that astropy places. NaN beyond the horizon."""
    wcs = WCS(header, fix=False).celestial
    world = wcs.wcs_pix2world(x, y, 0)
    ra, dec = world[wcs.wcs.lng], world[wcs.wcs.lat]
    east, north = np.radians(ra - centre_deg[0]), np.radians(dec - centre_deg[1])
    dec, dec0 = np.radians(dec), np.radians(centre_deg[1])
    haversine = np.sin(east / 2) ** 2
    l = np.cos(dec) * np.sin(east)
    m = np.sin(north) + 2 * np.cos(dec) * np.sin(dec0) * haversine
    return np.stack([l, m, -2 * (np.sin(north / 2) ** 2 + np.cos(dec) * np.cos(dec0) * haversine)])


def error_against_direct_sum(pixels, header, samples, centre_deg, count=120):
    """The relative error over the corners, the peak and `count` other pixels."""
    ny, nx = pixels.shape
    rng = np.random.default_rng(0)
    peak = np.unravel_index(np.nanargmax(np.abs(pixels)), pixels.shape)
    y = np.r_[0, 0, ny - 1, ny - 1, peak[0], rng.integers(ny, size=count)]
    x = np.r_[0, nx - 1, 0, nx - 1, peak[1], rng.integers(nx, size=count)]
    cosines = direction_cosines(header, x, y, centre_deg)
    on_sky = np.isfinite(cosines[0])
    assert (np.isfinite(pixels[y, x]) == on_sky).all()
    limits = 0.5 / np.radians(np.abs([header["CDELT1"], header["CDELT2"]]))
    uvw, _, vis, weights = samples.where((np.abs(samples.uvw[:, :2]) <= limits).all(axis=1))
    expected = [
        (weights * vis * np.exp(-2j * np.pi * (uvw @ direction))).real.sum() / weights.sum()
        for direction in cosines.T[on_sky]
    ]
    return relative_error(pixels[y, x][on_sky], np.array(expected))
