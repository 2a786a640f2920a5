"""Region files and H5parms, in the forms that people have, and with the faults that they have."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given, settings
from hypothesis import strategies as st
from regions import Regions

from facet_files import POINTS, POLYGONS, make_scene, owners, region_text, sky_wcs, write_h5parm
from simulated_files import PIXEL, PIXELS, SIZE, open_table, write_uvfits
from wsclean_runs import difference
from wsrs import ImageGeometry, imaging
from wsrs._cli import main
from wsrs._directions import regions
from wsrs._directions.facets import place_facets
from wsrs._directions.regions import read_regions
from wsrs._files.h5parm import H5parm
from wsrs._files.sky import Direction

TRIANGLE = "fk5\npolygon(15.5,-0.5,16.25,-0.5,16,1.75)\npoint(16,0.25)\n"


def read(folder, text):
    (path := folder / "facets.reg").write_bytes(text.encode() if isinstance(text, str) else text)
    return read_regions(path)


def placed(folder, text, centre=(60.0, 40.0)):
    geometry, axes = ImageGeometry(SIZE, SIZE, -PIXEL, PIXEL), Direction(*np.radians(centre)).axes()
    return place_facets(folder, read(folder, text), geometry, axes)


def painted(facets):
    return facets.painted(np.arange(len(facets)), -1)


@pytest.mark.parametrize(
    "text",
    [
        TRIANGLE.replace("\n", "\r\n"),
        TRIANGLE.replace("\n", "\r"),
        TRIANGLE.replace("\n", "; "),
        TRIANGLE.replace(",", " ").upper(),
        TRIANGLE.replace(",", ", ").replace("(", " ( ").replace("fk5", "ICRS"),
        TRIANGLE.replace("(", " ").replace(")", "").replace("fk5", "j2000"),
        TRIANGLE.replace("-0.5,", "-0.5,\n  ").replace("-", "\N{MINUS SIGN}"),
        TRIANGLE.replace(")\n", ") # text={Cas A; polygon(1) #2} color=red\n"),
        TRIANGLE.replace(")\np", ") # text=Patch_0; p").replace("point", "x point"),
        TRIANGLE.replace("polygon", "# polygon(1,2,3); no\n\nglobal font='a; b'\n+polygon"),
        TRIANGLE.encode("utf-8-sig"),
        TRIANGLE.encode("utf-16"),
        TRIANGLE.encode() + b"# caf\xe9",
        "fk5\npolygon(1:02:00,-0:30:00,01:05:00.0,-00:30:00,1:4:0,+1:45:00)\npoint(1:3:60,0:15:0)",
        "fk5\npolygon(1h2m0s,-0d30m0s,16.25d,-0.30.00,376,1.75)\npoint(0.27925268032r,.25)",
    ],
)
def test_ways_to_write_regions(tmp_path, text):
    (found,), shapes = read(tmp_path, text), Regions.parse(TRIANGLE, format="ds9")
    for own, want in (found.corners, shapes[0].vertices), (found.point, shapes[1].center):
        np.testing.assert_allclose(own, want.cartesian.xyz.T, atol=1e-10)


def test_what_astropy_writes(tmp_path):
    text = Regions.parse(region_text(), format="ds9").serialize(format="ds9")
    np.testing.assert_array_equal(painted(placed(tmp_path, text)), owners())


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (TRIANGLE + 'circle(16,0,10")\nbox(1,2,3,4,0)\n', "line 4 and 1 more is ignored"),
        (TRIANGLE.removeprefix("fk5"), "names no frame"),
    ],
)
def test_what_is_assumed_of_regions_is_named(tmp_path, text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert len(read(tmp_path, text)) == 1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    middle=st.tuples(*[st.integers(5, SIZE - 5)] * 2),
    radii=st.lists(st.floats(6, 70), min_size=3, max_size=12),
    centre=st.sampled_from([(60, 40), (0, -20), (359.9, 0), (10, 89.9), (200, -90)]),
)
def test_the_pixels_of_any_polygon(tmp_path_factory, middle, radii, centre):
    """Concave ones, across RA 0 and round the poles."""
    turns = np.exp(2j * np.pi * (np.arange(len(radii)) + 0.3) / len(radii)) * radii
    corners = np.rint(np.column_stack([turns.real, turns.imag]) + middle)
    text = region_text([corners + 0.3], (), centre)
    facets = placed(tmp_path_factory.mktemp("polygon"), text, centre)
    np.testing.assert_array_equal(painted(facets), want := owners([corners]))
    box = facets.runs[0].box(2, want.shape)
    np.testing.assert_array_equal(facets.runs[0].mask(box), want[box] == 0)
    assert facets.uncovered == np.sum(want < 0)


def test_a_facet_without_a_point_has_the_centroid_of_its_part_in_the_image(tmp_path):
    far = [(x + 200, y) for x, y in POLYGONS[0]]
    facets = placed(tmp_path, region_text([far, [(40, 10), (300, 10), (300, 20), (40, 20)]], ()))
    want = SkyCoord(*sky_wcs().pixel_to_world_values(52, 15), unit="deg").cartesian.xyz
    np.testing.assert_allclose(facets.points, [want], atol=1e-9)


def test_overlaps_go_to_the_smaller_polygon(tmp_path):
    scene, small = make_scene(tmp_path, "scalar"), [(20, 20), (30, 20), (30, 26), (20, 26)]
    scene.files["facets"].write_text(region_text([small, POLYGONS[2], POLYGONS[0]], POINTS[::-1]))
    owner = np.where(owners([small]) == 0, 2, np.choose(owners(), [0, -1, 1]))
    with pytest.warns(UserWarning, match="60 pixels lie in several polygons"):
        found = imaging.image(scene.ms, **PIXELS | scene.files).data[:, 0]
    assert difference(found, scene.true_dirty(owner=owner)) < 1e-5


def test_facets_that_share_a_direction_are_named(tmp_path):
    scene = make_scene(tmp_path, "scalar")
    scene.files["facets"].write_text(region_text(points=[POINTS[0]] * 3))
    with pytest.warns(UserWarning, match=r"3 facets .* nearest to its direction '\[Dir0\]'"):
        imaging.image(scene.ms, **PIXELS | scene.files)


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    scene = make_scene(tmp_path_factory.mktemp("scene"), times=4)
    return scene, scene.true_dirty()


def image(scene, solutions, **options):
    return imaging.image(scene.ms, **PIXELS | scene.files | {"solutions": solutions} | options)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(order=st.permutations(["time", "freq", "ant", "dir", "pol"]), seed=st.integers(0, 9))
def test_any_order_of_axes_and_along_them(base, tmp_path_factory, order, seed):
    (scene, want), rng = base, np.random.default_rng(seed)
    places = [rng.permutation(length) for length in scene.gains.shape]
    axes = {k: np.array(own)[p] for (k, own), p in zip(scene.axes.items(), places, strict=True)}
    path = tmp_path_factory.mktemp("order") / "gains.h5"
    scene.write_gains(scene.gains[np.ix_(*places)], path, axes, order=order)
    assert difference(image(scene, path).data[:, 0], want) < 1e-5


def test_tables_on_different_grids_and_ties(tmp_path):
    """Scalar phases for every time, and diagonal amplitudes with no axis of time."""
    scene, rng = make_scene(tmp_path, "diagonal", times=4), np.random.default_rng(0)
    times, freq = np.unique(scene.simulation.mjd * 86400), scene.simulation.windows[0].freq
    phases, amplitudes = rng.normal(size=(4, 12, 3)), rng.uniform(0.5, 2, (3, 12, 3, 2))
    names, path = {k: scene.axes[k] for k in ("ant", "dir")}, tmp_path / "grids.h5"
    write_h5parm(path, {"time": times} | names, {"phase000": phases}, scene.positions)
    axes = {"freq": [freq[0], freq[2], freq[3]]} | names | {"pol": ["XX", "YY"]}
    write_h5parm(path, axes, {"amplitude000": amplitudes}, scene.positions)
    with h5py.File(path, "a") as file:
        file["sol000/phase000/weight"][2, 5] = 0
    scene.gains = np.exp(1j * phases)[:, None, :, :, None] * amplitudes[[0, 0, 1, 2]]
    scene.gains[2, :, 5], scene.axes = 0, scene.axes | {"time": times, "freq": freq}
    assert difference(image(scene, path).data[:, 0], scene.true_dirty()) < 1e-5


def test_tables_are_chosen_by_name(base, tmp_path):
    (scene, want), path = base, tmp_path / "a,b.h5"
    scene.write_gains(path=path, solset="sol001")
    write_h5parm(path, scene.axes, {"phase000": scene.gains.real}, scene.positions)
    with pytest.raises(ValueError, match=r"several solution sets; with --soltabs"):
        image(scene, str(path))
    found = image(scene, path, soltabs="sol001/phase000, amplitude000")
    assert difference(found.data[:, 0], want) < 1e-5


def test_another_program_may_have_the_solutions_open(base, tmp_path):
    (scene, want), path = base, base[0].write_gains(path=tmp_path / "gains.h5")
    hold = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as other:
        other.stdout.readline()
        assert difference(image(scene, path).data[:, 0], want) < 1e-5
        other.communicate(b"\n")


def test_solutions_that_change_in_a_run_stop_it(base, tmp_path, monkeypatch):
    path, read = base[0].write_gains(path=tmp_path / "gains.h5"), H5parm.read
    monkeypatch.setattr(H5parm, "read", lambda *given: os.utime(path, (1, 1)) or read(*given))
    with pytest.raises(ValueError, match="has changed since the run began"):
        image(base[0], path)


def test_a_flagged_antenna_needs_no_solution(tmp_path):
    scene, (window,) = (s := make_scene(tmp_path, times=4)), s.simulation.windows
    scene.write_gains(scene.gains[:, :, 1:], axes={"ant": scene.axes["ant"][1:]})
    window.flags[scene.simulation.antenna1 == 0] = True
    with open_table(scene.ms) as table:
        table.putcol("FLAG", window.flags)
    assert difference(image(scene, scene.files["solutions"]).data[:, 0], scene.true_dirty()) < 1e-5


def refusal(scene, folder, capsys, data=None, more=(), **files):
    options = PIXELS | scene.files | files
    words = [f"--{key}={value}" for key, value in options.items() if value]
    status = main(["image", str(data or scene.ms), "-o", str(folder / "out.fits"), *words, *more])
    (line,) = capsys.readouterr().err.splitlines()
    assert status
    assert not list(folder.glob("out*"))
    return line


BOW_TIE = region_text([[(5, 5), (50, 50), (50, 5), (5, 50)]])
BAD_REGIONS = {
    "line 4: the polygon crosses itself": BOW_TIE,
    "line 3: 'galactic' is an unknown frame": region_text().replace("fk5", "galactic"),
    "'image' is an unknown frame": region_text().replace("fk5", "image"),
    "has no polygon": "fk5\n",
    "has 5 numbers": "fk5\npolygon(1,2,3,4,5)",
    "has 4 numbers": "fk5\npolygon(1,2,3,4)",
    "does not end with its bracket": region_text()[:120],
    "'60', '100' is not a position": "fk5\npolygon(60,100,60,41,61,41)",
    "'nan', '40' is not a position": "fk5\npolygon(nan,40,60,41,61,41)",
    "line 2: this point follows no polygon": "fk5\npoint(60,40)\npolygon(60,40,60,41,61,41)",
    "is no facet": "fk5\n-polygon(60,40,60,41,61,41)",
    "lies in the image": TRIANGLE,
    "over 90deg from the phase centre": "fk5\npolygon(60,40,61,41,240,-30)",
    "is not text": "\0\1\2",
    "has 3 directions, and": region_text([*POLYGONS, POLYGONS[0]]),
    "for each of 3 to 2,000 corners": f"fk5\npolygon({'60,40,' * 2001})",
    "over 10 polygons, the limit": TRIANGLE * 11,
}


@pytest.mark.parametrize("cause", BAD_REGIONS)
def test_bad_regions(base, tmp_path, capsys, monkeypatch, cause):
    monkeypatch.setattr(regions, "MOST_FACETS", 10)
    (path := tmp_path / "bad.reg").write_text(BAD_REGIONS[cause])
    line = refusal(base[0], tmp_path, capsys, facets=path)
    assert cause in line
    assert "bad.reg" in line


def put(file, name, values):
    attributes = dict(file[name].attrs)
    del file[name]
    file[name] = values
    file[name].attrs.update(attributes)


def changed(axis, change):
    return lambda file: put(file, f"phase000/{axis}", change(file[f"phase000/{axis}"][()]))


BAD_SOLUTIONS = {
    "no solutions for the antenna 'A0'": changed("ant", lambda x: np.r_[[b"B"], x[1:]]),
    "has the direction '[Dir0]'": changed("dir", lambda x: np.r_[[b"[a]"], x[1:]]),
    "'[Dir2]' has no position": lambda file: put(file, "source", file["source"][:2]),
    "phase000 covers 2023-02-26": changed("time", lambda x: x + 86400),
    "phase000 covers 280.2 MHz": changed("freq", lambda x: 2 * x),
    "a time that is not finite": changed("time", lambda x: x * np.nan),
    "a name twice": changed("ant", lambda x: np.r_[x[1:2], x[1:]]),
    "on the axes (2, 3, 12, 3, 4)": changed("time", lambda x: x[:2]),
    "holds 'tec'": lambda file: file["phase000"].attrs.update(TITLE="tec"),
    "hold phases more than once": lambda file: file.copy("phase000", "phase001"),
    "need amplitudes and phases": lambda file: file.pop("amplitude000"),
    "is damaged, or is no H5parm": lambda file: file["phase000/val"].attrs.pop("AXES"),
    "has no table of solutions": lambda file: file.clear(),
}


@pytest.mark.parametrize("cause", BAD_SOLUTIONS)
def test_bad_solutions(base, tmp_path, capsys, cause):
    with h5py.File(path := base[0].write_gains(path=tmp_path / "bad.h5"), "a") as file:
        BAD_SOLUTIONS[cause](file["sol000"])
    line = refusal(base[0], tmp_path, capsys, solutions=path)
    assert cause in line
    assert "bad.h5" in line


def test_other_refusals(base, tmp_path, capsys):
    scene, whole = base[0], base[0].files["solutions"]
    (short := tmp_path / "short.h5").write_bytes(whole.read_bytes()[:9000])
    uvfits = write_uvfits(tmp_path / "obs.uvfits", scene.simulation)
    huge = scene.write_gains(scene.gains * 1e25, tmp_path / "huge.h5")
    for cause, given_ in {
        "short.h5 is damaged": {"solutions": short},
        "facets.reg is damaged, or is no H5parm": {"solutions": scene.files["facets"]},
        "none.h5: no such file": {"solutions": tmp_path / "none.h5"},
        "none.reg: No such file": {"facets": tmp_path / "none.reg"},
        "has no effect alone; add --facets": {"facets": None},
        "has no table 'tec000'": {"soltabs": "tec000"},
        "has 2 files for 1 Measurement Set": {"solutions": f"{whole},{whole}"},
        "solutions are for a Measurement Set": {"data": uvfits},
        "huge.h5 overflow": {"solutions": huge, "more": ["-q"]},
        "is an input": {"more": ["--overwrite", "--psf", str(whole)]},
    }.items():
        assert cause in refusal(scene, tmp_path, capsys, **given_)
