"""Whatever in a file changes its meaning is honoured, or named."""

import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from file_reference import relative_error
from simulated_files import (
    CIRCULAR,
    LINEAR,
    PIXELS,
    START_MJD,
    open_table,
    simulate,
    write_measurement_set,
    write_uvfits,
)
from wsclean_runs import column
from wsrs import imaging
from wsrs._cli import main

RULE = {"SOURCE": 0, "SUBARRAY": 0, "FREQ ID": -1, "ANTS": (0, 0), "TIME RANGE": (0, 0)}
RULE |= {"IFS": (0, 0), "CHANS": (0, 0), "PFLAGS": (True,) * 4}


@pytest.fixture
def path(tmp_path):
    return write_measurement_set(tmp_path / "obs.ms", simulate())


def pixels_of(files, **options):
    return imaging.image(files, **PIXELS, **options).data


def append(path, table):
    size = len(fits.PrimaryHDU().header.tostring())
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(path.with_name("table"), overwrite=True)
    path.write_bytes(path.read_bytes() + path.with_name("table").read_bytes()[size:])


def append_flags(path, rules, version=1):
    forms = zip(RULE, ["J", "J", "J", "2J", "2E", "2J", "2J", "4X"], strict=True)
    columns = [fits.Column(n, f, array=[(RULE | rule)[n] for rule in rules]) for n, f in forms]
    append(path, fits.BinTableHDU.from_columns(columns, name="AIPS FG", ver=version))


@pytest.mark.parametrize("seed", range(8))
def test_the_aips_flag_table_flags_what_its_rules_say(tmp_path, seed):
    fields, bands = (("a", 60, 40), ("b", 60, 40)), ((140e6, 146e6, 4), (150e6, 156e6, 4))
    simulation, rng = simulate(fields=fields, bands=bands), np.random.default_rng(seed)
    options = {"baselines": ["small", "large", "antennas"][seed % 3]}
    path = write_uvfits(tmp_path / "obs.uvfits", simulation, **options)
    before, rules = pixels_of(path, field="all"), []
    days, pairs = simulation.mjd - START_MJD, np.c_[simulation.antenna1, simulation.antenna2] + 1
    for _ in range(12):
        rule = {
            "SOURCE": rng.integers(3),
            "SUBARRAY": rng.choice([0, 1, 2]),
            "FREQ ID": rng.choice([-1, 0, 1, 2]),
            "ANTS": (rng.integers(1, 13), rng.choice([0, rng.integers(1, 13)])),
            "TIME RANGE": np.sort(rng.choice(np.unique(days)[1:], 2)),
            "IFS": np.sort(rng.integers(1, 3, 2)),
            "CHANS": np.sort(rng.integers(1, 5, 2)),
            "PFLAGS": rng.random(4) < 0.7,
        }
        kept = rng.choice(["ANTS", "TIME RANGE"])  # so that no rule flags everything
        rule = {k: v if k == kept or rng.random() < 0.6 else RULE[k] for k, v in rule.items()}
        rules.append(rule)
        (first, second), (start, end) = rule["ANTS"], rule["TIME RANGE"]
        rows = np.full(len(days), rule["SUBARRAY"] < 2 and rule["FREQ ID"] < 2)
        rows &= (rule["SOURCE"] == 0) | (simulation.field + 1 == rule["SOURCE"])
        rows &= (end == 0) | ((days >= start) & (days <= end))
        if first:
            rows &= [set(p) == {first, second} if second else first in p for p in pairs]
        channels = slice(max(rule["CHANS"][0] - 1, 0), rule["CHANS"][1] or None)
        for window in simulation.windows[max(rule["IFS"][0] - 1, 0) : rule["IFS"][1] or None]:
            window.flags[rows, channels] |= np.array(rule["PFLAGS"])[[0, 2, 3, 1]]
    append_flags(path, rules, version=2)
    append_flags(path, [{}], version=1)
    same = write_uvfits(tmp_path / "same.uvfits", simulation, **options)
    for choice in {"pol": "IV"}, {"channels": "1:3"}:
        want = pixels_of(same, field="all", **choice)
        assert relative_error(pixels_of(path, field="all", **choice), want) < 1e-6
    assert relative_error(before, pixels_of(same, field="all")) > 1e-3


def test_a_flag_table_that_flags_all_is_named(tmp_path):
    append_flags(path := write_uvfits(tmp_path / "obs.uvfits", simulate()), [{}])
    with pytest.raises(ValueError, match="the AIPS FG table flags every sample"):
        pixels_of(path)


@pytest.mark.parametrize("correlations", [LINEAR, CIRCULAR])
def test_summed_hands_give_the_same_sky_and_get_it_back(tmp_path, correlations):
    simulation = simulate(correlations=correlations)
    usual = write_measurement_set(tmp_path / "usual.ms", simulation)
    want = imaging.image(usual, pol="IQUV", **PIXELS)
    simulation.windows[0].data /= 2
    simulation.windows[0].weights *= 4
    summed = write_measurement_set(tmp_path / "summed.ms", simulation)
    with open_table(summed) as table:
        table.putkeyword("pyuvdata_polconv", "sum")
    uvfits = write_uvfits(tmp_path / "summed.uvfits", simulation, cards={"POLCONV": "sum"})
    for file in summed, uvfits:
        got = imaging.image(file, pol="IQUV", **PIXELS)
        assert relative_error(got.data, want.data) < 1e-5
        np.testing.assert_allclose(got.noise, want.noise, rtol=1e-5)
    hand = correlations[0]
    assert relative_error(2 * pixels_of(uvfits, pol=hand), pixels_of(usual, pol=hand)) < 1e-5
    header = want.header
    header["BUNIT"] = "Jy/pixel"
    fits.writeto(tmp_path / "model.fits", want.data, header)
    imaging.predict(tmp_path / "model.fits", [usual, summed])
    assert relative_error(2 * column(summed), column(usual)) < 1e-6


@pytest.mark.parametrize(
    ("suffix", "factor"), [("-L", 1), ("-L-SIN", 1), ("--SIN", 1), ("-L", 142e6), ("-L-SIN", 142e6)]
)
def test_uvw_suffixes_give_the_same_image(path, tmp_path, suffix, factor):
    simulation = simulate()
    simulation.uvw *= factor
    uvfits = write_uvfits(tmp_path / "obs.uvfits", simulation, suffix=suffix)
    assert relative_error(pixels_of(uvfits), pixels_of(path)) < 1e-5


def test_compressed_uvfits_has_its_rows_weights_and_scales(tmp_path):
    simulation = simulate()
    (window,), rng = simulation.windows, np.random.default_rng(0)
    window.weights[...] = window.weights[:, :1, :1]
    plain, scales = (
        write_uvfits(tmp_path / "plain", simulation),
        rng.uniform(1, 9, len(window.data)),
    )
    with fits.open(plain) as file:
        old, names = file[0].data, file[0].data.parnames
        values = np.where(old.data[..., 2:] > 0, old.data[..., :2], np.nan)
        parameters = [*map(old.par, names), window.weights[:, 0, 0], scales]
        names = [*names, "WEIGHT", "SCALE"]
        groups = fits.GroupData(
            (values.T / scales).T, bitpix=-64, pardata=parameters, parnames=names
        )
        primary = fits.GroupsHDU(groups)
        primary.header.update({k: v for k, v in file[0].header.items() if k.startswith("C")})
        fits.HDUList([primary, file[1]]).writeto(tmp_path / "compressed")
    assert relative_error(pixels_of(tmp_path / "compressed"), pixels_of(plain)) < 1e-5


def test_what_uvfits_holds_and_is_not_applied_is_named(tmp_path):
    path = write_uvfits(tmp_path / "obs.uvfits", simulate(), cards={"BUNIT": "K STR"})
    for name in "SN", "BP":
        append(path, fits.BinTableHDU(np.zeros(1, [("TIME", "f8")]), name=f"AIPS {name}"))
    with (
        pytest.warns(UserWarning, match=r"tables \(SN, BP\) are not applied"),
        pytest.warns(UserWarning, match="in K STR"),
    ):
        pixels_of(path)
    assert "(SN, BP)" in str(imaging.info(path))
    for cards, refusal in ({"CROTA7": 12.0}, "CROTA7 is 12"), ({"POLCONV": "half"}, "avg or sum"):
        with pytest.raises(ValueError, match=refusal):
            pixels_of(write_uvfits(path, simulate(), cards=cards))


@pytest.mark.parametrize(
    ("name", "key", "value", "caution"),
    [
        ("FLAG_CMD", "APPLIED", False, "1 commands in FLAG_CMD have not been applied"),
        ("FIELD", "FLAG_ROW", True, "row 0 of FIELD is flagged"),
        ("SPECTRAL_WINDOW", "FLAG_ROW", True, "row 0 of SPECTRAL_WINDOW is flagged"),
    ],
)
def test_what_a_measurement_set_holds_and_is_not_applied_is_named(path, name, key, value, caution):
    with open_table(path, name) as table:
        table.addrows(1 - table.nrows())
        table.putcell(key, 0, value)
    with pytest.warns(UserWarning, match=caution):
        pixels_of(path)


def test_columns_in_other_units_give_the_same_image(path):
    want = imaging.image(path, **PIXELS)
    changes = [("", "UVW", ["km"] * 3, 1e3), ("", "TIME", ["d"], 86400)]
    changes += [("FIELD", "PHASE_DIR", ["deg"] * 2, np.pi / 180)]
    changes += [("SPECTRAL_WINDOW", name, ["MHz"], 1e6) for name in ("CHAN_FREQ", "CHAN_WIDTH")]
    for name, key, unit, size in changes:
        with open_table(path, name) as table:
            table.putcol(key, table.getcol(key) / size)
            table.putcolkeyword(key, "QuantumUnits", unit)
    got = imaging.image(path, **PIXELS)
    assert relative_error(got.data, want.data) < 1e-6
    for key in "CRVAL1", "CRVAL3", "CDELT3", "MJD-OBS", "MJD-END":
        assert got.header[key] == pytest.approx(want.header[key], rel=1e-12)


def label(path, name, column="PHASE_DIR"):
    with open_table(path, "FIELD" * (column == "PHASE_DIR")) as table:
        table.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": name})


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        ("ICRS", {}),
        ("B1950", {"frame": "fk4"}),
        ("B1950_VLA", {"frame": "fk4", "obstime": "B1979.9"}),
        ("JMEAN", {"frame": FK5(equinox="2023-02-25")}),
        ("BMEAN", {"frame": "fk4", "equinox": "2023-02-25"}),
    ],
)
def test_an_equatorial_frame_places_the_image(path, name, frame):
    label(path, name)
    got = WCS(imaging.image(path, **PIXELS).header).celestial.pixel_to_world(32, 32)
    assert got.icrs.separation(SkyCoord(60, 40, unit="deg", **frame).icrs).arcsec < 0.5


@pytest.mark.parametrize(("code", "name"), [(2, "JTRUE"), (10, "AZEL"), (19, "ITRF"), (40, "SUN")])
def test_any_other_frame_is_refused_by_name(path, code, name):
    with open_table(path, "FIELD") as fields:
        fields.putcol("SOURCE_ID", [code])
        fields.putcolkeyword(
            "PHASE_DIR", "MEASINFO", {"type": "direction", "VarRefCol": "SOURCE_ID"}
        )
    with pytest.raises(ValueError, match=f"is given in {name};"):
        pixels_of(path)


def test_uvw_in_another_frame_is_named(path):
    label(path, "B1950", "UVW")
    with pytest.warns(UserWarning, match="UVW is labelled B1950 and PHASE_DIR FK5 2000"):
        pixels_of(path)


@pytest.mark.parametrize(
    "line",
    [
        "image obs.ms -o out.fits",
        "reconstruct obs.ms -o out",
        "predict model.fits obs.ms",
        "info obs.ms",
        "wsclean -size 64 64 -scale 2amin -name out obs.ms",
    ],
)
def test_chgcentres_shift_is_refused_unless_it_is_zero(path, line, monkeypatch, capsys):
    monkeypatch.chdir(path.parent)
    image = imaging.image(path, **PIXELS)
    header = image.header
    header["BUNIT"] = "Jy/pixel"
    fits.writeto("model.fits", image.data, header)
    for dl, dm, named in (1e-4, 0.0, "WSCLEAN_DL = 0.0001"), (0.0, -2e-9, "WSCLEAN_DM = -2e-09"):
        with open_table(path, "FIELD") as fields:
            fields.putkeywords({"WSCLEAN_DL": dl, "WSCLEAN_DM": dm})
        assert main(line.split()) == 1
        (said,) = capsys.readouterr().err.splitlines()
        assert f"chgcentre shifted ({named} in FIELD)" in said
    assert not list(path.parent.glob("out*"))
    assert column(path) is None
    with open_table(path, "FIELD") as fields:
        fields.putkeyword("WSCLEAN_DM", 0.0)
    assert (main(line.split()), capsys.readouterr().err) == (0, "")
