"""Frames, velocities and the continuum's subtraction, against sums that are made row by row."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

import facet_files
import runs
from line_reference import (
    CHANNELS,
    FIRST,
    SITE,
    SMALL,
    WIDTH,
    astropys_factor,
    axis_of,
    dirty_sums,
    line_simulation,
    planes_of,
    resampled,
    without_continuum,
)
from simulated_files import (
    PIXELS,
    SPEED_OF_LIGHT,
    add_sources,
    open_table,
    write_measurement_set,
    write_uvfits,
)
from wsrs import _cli, imaging
from wsrs._files.doppler import doppler_factors
from wsrs._files.sky import Direction
from wsrs._run import plan

REST = 150.2e6
LINE = SMALL | {"rest_frequency": "150.2MHz"}
#: The shift changes by a channel in ten days, and by several between the tracks.
DAYS = (60.0, 60.1, 66.0), (100.0, 100.2, 100.3)
FREE = "0:6,17:"
IS_FREE = (np.arange(CHANNELS) < 6) | (np.arange(CHANNELS) >= 17)
pytestmark = pytest.mark.filterwarnings(
    "ignore:every sample is dropped", "ignore:.*drifts by", "ignore:.*moves by", "ignore:.* spans "
)


def hertz(velocity):
    return REST * (1 - 1e3 * np.asarray(velocity) / SPEED_OF_LIGHT)


def factors_of(simulation, frame="LSRK"):
    """wsrs's own, which test_spectral_frames.py holds to astropy's, so that sums can be exact."""
    centre = Direction(*np.radians([60, 40]))
    return doppler_factors("TOPOCENT", frame, centre, simulation.mjd * 86400, SITE)


@pytest.fixture(scope="module")
def tracks(tmp_path_factory):
    """The second has falling channels, on another grid."""
    folder = tmp_path_factory.mktemp("tracks")
    made = [
        line_simulation(DAYS[0]),
        line_simulation(DAYS[1], -WIDTH, FIRST + 23.3 * WIDTH, seed=2),
    ]
    return made, [write_measurement_set(folder / f"{n}.ms", each) for n, each in enumerate(made)]


@pytest.fixture(scope="module")
def one(tracks):
    return tracks[0][0], tracks[1][0]


def expected(made, cube, parts=1, frame="LSRK", prepare=lambda window, _: window, hands=(0, 3)):
    step, planes = cube.header["CDELT3"], axis_of(cube.header, cube.data.shape[1])
    centres = (planes[:, None] + step * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()
    sums = []
    for each in made:
        factors = factors_of(each, frame)
        window = resampled(prepare(each.windows[0], factors), factors, centres, step / parts)
        sums.append(dirty_sums(each.uvw, window, factors, hands))
    return planes_of(sums, parts)


def assert_same(found, wanted):
    assert np.isfinite(wanted).mean() > 0.5
    np.testing.assert_allclose(found, wanted, atol=2e-4)


@pytest.mark.parametrize(
    ("options", "parts"),
    [
        ({"channels_out": "all"}, 1),
        ({"channels_out": 9}, 3),
        ({"plane_width": "5.2kHz"}, 3),
        ({"plane_width": "2.5km/s", "channels": "310km/s:370km/s"}, 1),
    ],
)
def test_tracks_are_resampled_row_by_row(tracks, options, parts):
    cube = imaging.image(tracks[1], frame="lsrk", **options, **LINE)
    assert (cube.header["SPECSYS"], cube.header["RESTFRQ"]) == ("LSRK", REST)
    assert_same(cube.data[0], expected(tracks[0], cube, parts))


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    days=st.lists(st.floats(0, 365), min_size=2, max_size=3),
    width=st.floats(0.4, 5.0),
    falls=st.booleans(),
    flagged=st.sampled_from([0, 0.1]),
    has_spectrum=st.booleans(),
    terms=st.integers(0, 3),
)
def test_any_dates_widths_and_flags(
    tmp_path_factory, days, width, falls, flagged, has_spectrum, terms
):
    made = line_simulation(days, -WIDTH if falls else WIDTH, flagged=flagged)
    if not has_spectrum:
        made.windows[0].weights[:] = made.windows[0].weights[:, :1]
    path = tmp_path_factory.mktemp("any") / "a.ms"
    write_measurement_set(path, made, without_spectrum=() if has_spectrum else [0])
    options = {"continuum_channels": "0:9,14:", "continuum_terms": terms} if terms else {}
    cube = imaging.image(path, frame="LSRK", plane_width=f"{width * WIDTH}Hz", **options, **LINE)

    def prepare(window, _):
        free = (np.arange(CHANNELS) < 9) | (np.arange(CHANNELS) >= 14)
        return without_continuum(window, free, terms) if terms else window

    parts = max(1, round(width / factors_of(made).mean()))
    assert_same(cube.data[0], expected([made], cube, parts, prepare=prepare))


def test_gains_that_mix_the_hands_see_resampled_channels(tmp_path):
    scene = facet_files.make_scene(tmp_path, times=3)
    options = scene.files | PIXELS | {"pol": "IQUV", "channels_out": "all", "rest_frequency": "HI"}
    plain, moved = (imaging.image(scene.ms, frame=f, **options) for f in (None, "data"))
    assert_same(moved.data, plain.data)


def test_the_planes_span_both_tracks_at_the_channels_width(tracks):
    cube = imaging.image(tracks[1], frame="BARY", channels_out="all", **LINE)
    assert cube.header["SPECSYS"] == "BARYCENT"
    assert cube.header["CDELT3"] == pytest.approx(WIDTH, rel=2e-4)
    seen = [np.outer(astropys_factor("icrs", s.mjd[[0, -1]]), s.windows[0].freq) for s in tracks[0]]
    ends = axis_of(cube.header, cube.data.shape[1])[[0, -1]]
    assert ends == pytest.approx([np.min(seen), np.max(seen)], abs=WIDTH)
    assert_same(cube.data[0], expected(tracks[0], cube, frame="BARYCENT"))


def test_planes_lie_at_the_velocities_that_are_asked_for(tracks):
    options = {"frame": "LSRK", "plane_width": 8 * units.km / units.s} | LINE
    cube = imaging.image(tracks[1], channels=[301, 349] * units.km / units.s, **options)
    assert axis_of(cube.header, 7) == pytest.approx(hertz(np.arange(349, 300, -8)), abs=1e-3)
    assert cube.data.shape[1] == 7
    assert "349.00 to 301.00 km/s" in str(cube)
    first = imaging.image(tracks[1], **options).header["CRVAL3"]
    assert np.abs(hertz(8 * np.arange(100)) - first).min() < 1e-3


def test_wide_planes_take_whole_channels_and_only_their_label_moves(tmp_path):
    made = line_simulation(DAYS[0], 1e6)
    path = write_measurement_set(tmp_path / "wide.ms", made)
    plain, moved = (imaging.image(path, channels_out=3, frame=f, **LINE) for f in (None, "LSRK"))
    np.testing.assert_array_equal(moved.data, plain.data)
    ratio = moved.header["CRVAL3"] / plain.header["CRVAL3"]
    assert ratio == pytest.approx(astropys_factor("lsrk", made.mjd[[0, -1]]).mean(), abs=1e-7)


@pytest.mark.parametrize("text", ["150.009MHz:150.021MHz", "150.02:150.01 MHz", "358:380km/s"])
def test_channels_are_chosen_by_frequency_or_velocity(one, text):
    by_number = imaging.image(one[1], channels="5:11", channels_out=6, frame="data", **LINE)
    by_range = imaging.image(one[1], channels=text, channels_out="all", frame="data", **LINE)
    assert_same(by_range.data, by_number.data)
    assert by_range.header["CRVAL3"] == pytest.approx(FIRST + 5 * WIDTH, abs=1e-3)


def test_the_data_may_name_the_line(tmp_path, one):
    add_sources(path := write_measurement_set(tmp_path / "a.ms", one[0]), [(0, -1, [REST])])
    with pytest.warns(UserWarning, match="velocities are the telescope's own.*--frame LSRK"):
        cube = imaging.image(path, channels="358:380km/s", **SMALL)
    assert (cube.header["RESTFRQ"], cube.header["CRVAL3"]) == (REST, FIRST + 7.5 * WIDTH)
    assert imaging.image(path, rest_frequency="HI", **SMALL).header["RESTFRQ"] == 1420405751.768


@pytest.mark.parametrize("terms", [1, 2, 3])
def test_the_continuum_is_fitted_to_each_row_and_hand(one, terms):
    made, options = one[0], {"continuum_channels": FREE, "continuum_terms": terms} | LINE
    cube = imaging.image(one[1], channels="4:20", channels_out="all", frame="data", **options)
    window = without_continuum(made.windows[0], IS_FREE, terms)
    assert_same(cube.data[0], planes_of([dirty_sums(made.uvw, window)])[4:20])
    cross = imaging.image(one[1], pol="IU", **options)
    assert_same(cross.data[1], planes_of([dirty_sums(made.uvw, window, hands=(1, 2))], CHANNELS))


@pytest.mark.parametrize("storage", ["memory", "files", "passes"])
def test_line_free_velocities_follow_the_frame(tracks, storage, monkeypatch):
    def prepare(window, factors):
        seen = np.outer(factors, window.freq)
        return without_continuum(window, (seen >= hertz(325)) | (seen <= hertz(355)), 2)

    if storage != "memory":
        monkeypatch.setattr(plan, "_FEW_BYTES", 0)
        monkeypatch.setattr(plan.RunPlan, "_storage", (plan.Storage.MEMORY, 0))
    if storage == "files":
        runs.stream(monkeypatch)
        monkeypatch.setattr(plan.RunPlan, "_storage", (plan.Storage.FILES, 0))
    options = {"channels": "330km/s:350km/s", "continuum_channels": ":325km/s, 355km/s:"}
    cube = imaging.image(tracks[1], frame="LSRK", channels_out="all", **options, **LINE)
    assert_same(cube.data[0], expected(tracks[0], cube, prepare=prepare))


def test_uvfits_gives_the_same_cube(tmp_path, one):
    options = {"frame": "LSRK", "channels_out": "all", "continuum_channels": FREE} | LINE
    with pytest.warns(UserWarning, match="no one place on the ground"):
        cube = imaging.image(write_uvfits(tmp_path / "a.uvfits", one[0]), **options)
    of_set = imaging.image(one[1], **options)
    assert cube.header["CRVAL3"] == pytest.approx(of_set.header["CRVAL3"], abs=250)
    assert np.nanstd(cube.data - of_set.data) < 0.2 * np.nanstd(cube.data)


def test_rows_without_a_fit_are_dropped_and_counted(tmp_path):
    made = line_simulation(flagged=0)
    (window,) = made.windows
    window.flags[0, IS_FREE, 0] = True
    window.flags[1, 2:, 3] = IS_FREE[2:]  # two neighbours at one end fix no slope
    window.flags[2, IS_FREE, 1] = True  # I does not need this hand
    window.data[3, 1, 0] = np.nan
    path = write_measurement_set(tmp_path / "a.ms", made)
    with pytest.warns(UserWarning, match="dropped 22 samples in rows with no fit of the continuum"):
        cube = imaging.image(path, channels="6:17", continuum_channels=FREE, **LINE)
    window.flags[:3, :, :], window.flags[3, 1, 0] = False, True
    window = without_continuum(window, IS_FREE, 2)
    window.flags[:2], window.flags[:, IS_FREE] = True, True
    assert_same(cube.data[0], planes_of([dirty_sums(made.uvw, window)], CHANNELS))


def said(files, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cube = imaging.image(files, **SMALL | options)
    return cube, " ".join(str(each.message) for each in caught)


def test_no_rest_frequency_is_invented(tmp_path):
    path = write_measurement_set(tmp_path / "a.ms", line_simulation())
    cube, text = said(path, channels_out=2)
    assert "RESTFRQ" not in cube.header
    assert "no rest frequency" in text
    assert "--rest-frequency" in text
    assert said(path, channels_out=2, rest_frequency="1GHz")[1] == said(path)[1] == ""


def test_empty_and_uneven_planes_are_named(tmp_path):
    made = line_simulation()
    made.windows[0].flags[:, 9] = True
    path = write_measurement_set(tmp_path / "a.ms", made)
    cube, text = said(path, channels="0:3,5:12", channels_out="all", **LINE)
    assert np.isnan(cube.data[0]).all(axis=(1, 2)).nonzero()[0].tolist() == [3, 4, 9]
    assert axis_of(cube.header, 12) == pytest.approx(made.windows[0].freq[:12], abs=1e-3)
    assert "no channel lies in planes 3, 4" in text
    assert "every sample is dropped in plane 9" in text
    assert "planes hold from 8 kHz to 10 kHz" in said(path, channels_out=5, **LINE)[1]
    assert said(path, channels_out=6, **LINE)[1] == ""
    assert "so loosely fixed" in said(path, continuum_channels="0:4")[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"channels": "0:5,7:24", "channels_out": 3}, "planes hold from 12 kHz to 16 kHz"),
        ({"channels": "149.997MHz:150.04MHz", "plane_width": "12kHz"}, "as 33% of plane 0,"),
        ({"plane_width": "500Hz"}, "window 0 of 0.ms spans 4 planes"),
        ({"channels_out": "all", "frame": "data"}, "drifts by"),
        ({"channels_out": "all", "frame": "GEO"}, "planes are GEOCENTR"),
    ],
)
def test_planes_that_would_mislead_get_a_warning(one, options, words):
    assert words in said(one[1], **options, **LINE)[1]


def test_line_free_numbers_get_a_warning_if_the_line_moves(tracks):
    options = {"frame": "LSRK", "channels_out": "all"} | LINE
    assert "though a line moves by" in said(tracks[1], continuum_channels=FREE, **options)[1]
    kms = units.km / units.s
    as_text, text = said(tracks[1], continuum_channels=":325km/s,355km/s:", **options)
    assert "moves" not in text
    for form in [(None, 325 * kms), (355 * kms, None)], [[0, 325], [355, 999]] * kms:
        found = imaging.image(tracks[1], continuum_channels=form, **options)
        np.testing.assert_array_equal(found.data, as_text.data)


def test_one_channel_of_two_tracks_gives_a_plane_for_each(tracks):
    cube = said(tracks[1], channels=3, frame="LSRK", channels_out="all", **LINE)[0]
    assert cube.header["CDELT3"] == pytest.approx(WIDTH, rel=2e-4)


def test_a_model_with_other_planes_gets_a_warning(tmp_path):
    path = write_measurement_set(tmp_path / "a.ms", line_simulation())
    options = {"channels_out": "all", "max_cycles": 1, "threshold": "9Jy"} | LINE
    imaging.reconstruct(path, channels="0:4", output=tmp_path / "old", **options)
    model = tmp_path / "old-model.fits"
    with warnings.catch_warnings(action="error"):
        imaging.reconstruct(path, channels="0:4", initial_model=model, **options)
    with pytest.warns(UserWarning, match="other planes than the image, from 150 MHz"):
        imaging.reconstruct(path, channels="1:5", initial_model=model, **options)
    wide = write_measurement_set(tmp_path / "b.ms", line_simulation(width=3 * WIDTH))
    with pytest.warns(UserWarning, match="spans 3 planes of old-model.fits and takes only"):
        imaging.predict(model, wide)


@pytest.mark.parametrize(
    ("code", "line", "words"),
    [
        (0, "--frame LSRK", ["SOURCE", "leave out --frame"]),
        (64, "--frame BARY", ["does not say which frame", "MEAS_FREQ_REF"]),
        (5, "--frame GALACTO", ["GALACTO", "use LSRK"]),
        (5, "--continuum-channels 3", ["leaves 1 of the 24", "lower --continuum-terms"]),
        (5, "--continuum-channels 1GHz:2GHz", ["leaves 0 of the 24", "name more"]),
        (5, "--continuum-terms 3", ["add --continuum-channels"]),
        (5, "--channels 1km/s:9km/s", ["--channels has a velocity", "add --rest-frequency"]),
        (5, "--plane-width 9km/s", ["--plane-width has a velocity", "add --rest-frequency"]),
        (5, "--continuum-channels=:-9km/s", ["has a velocity", "add --rest-frequency"]),
        (5, "--rest-frequency 1420", ["not a frequency", "unit"]),
        (5, "--channels 1GHz:2GHz", ["fits no plane", "150 MHz to 150.046 MHz", "give a range"]),
        (5, "--channels 1GHz:2GHz --plane-width 1MHz", ["fits no plane", "150 MHz to"]),
        (5, "--channels 0:4,1GHz:2GHz", ["0:4 is no range", "numbers alone"]),
        (5, "--channels 1GHz:2km/s", ["is no range"]),
        (5, "--plane-width 1MHz", ["--plane-width fits no plane"]),
        (5, "--plane-width 1Hz", ["planes of 24 channels", "widen it"]),
        (5, "--plane-width 4kHz --channels-out 3", ["give only one"]),
        (5, "--channels-out each", ["give a whole number, or all"]),
    ],
)
def test_what_cannot_be_done_gets_one_line_with_the_remedy(tmp_path, capsys, code, line, words):
    path = write_measurement_set(tmp_path / "a.ms", line_simulation())
    with open_table(path, "SPECTRAL_WINDOW") as windows:
        windows.putcell("MEAS_FREQ_REF", 0, code)
    assert _cli.main(["image", str(path), "-o", str(tmp_path / "a.fits"), *line.split()]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert [each for each in words if each not in error] == []
    assert [each.name for each in tmp_path.iterdir()] == ["a.ms"]


def test_windows_far_apart_are_no_cube_of_every_channel(tmp_path):
    made = line_simulation()
    far = replace(made.windows[0], freq=made.windows[0].freq + 10e6)
    path = write_measurement_set(tmp_path / "a.ms", replace(made, windows=[*made.windows, far]))
    with pytest.raises(ValueError, match=r"most of them in the gaps.*--spw"):
        imaging.image(path, channels_out="all", **LINE)
    options = {"channels": "159MHz:", "continuum_channels": "160MHz:160.01MHz,160.04MHz:"}
    cube = imaging.image(path, channels_out="all", **options, **LINE)
    assert (cube.data.shape[1], cube.header["CRVAL3"]) == (CHANNELS, pytest.approx(160e6))


@pytest.mark.parametrize("frame", [None, "LSRK"])
def test_channels_of_two_widths_are_no_cube_of_every_channel(tmp_path, frame):
    made = line_simulation()
    windows = [*made.windows, *line_simulation(width=4 * WIDTH).windows]
    path = write_measurement_set(tmp_path / "a.ms", replace(made, windows=windows))
    with pytest.raises(ValueError, match=r"one width, and these have 2.* to 8.*--spw"):
        imaging.image(path, channels_out="all", frame=frame, **LINE)


def test_every_form_of_a_list_is_recorded_as_the_command_has_it(one):
    for form in [1, 5], ["1", "5"], np.array([1, 5]), iter([1, 5]), "1, 5":
        image = imaging.image(one[1], channels=form, **SMALL)
        assert "--channels 1,5 " in " ".join(image.header["HISTORY"]) + " "


def test_the_header_has_the_site_and_the_settings(tmp_path, one):
    line = "--size 16 --scale 2amin --frame LSRK --weight briggs --robust 0.5 --threads 1"
    assert _cli.main(["image", str(one[1]), "-o", str(tmp_path / "a.fits"), *line.split()]) == 0
    header = fits.getheader(tmp_path / "a.fits")
    assert [header[f"OBSGEO-{axis}"] for axis in "XYZ"] == pytest.approx(SITE, abs=100)
    with warnings.catch_warnings(action="error"):  # as it would give if the two forms differed
        assert WCS(header).wcs.obsgeo[3:] == pytest.approx([-107.618, 34.079, 2115], rel=0.02)
    history = " ".join(header["HISTORY"])
    for setting in "--size 16", "--scale 2amin", "--frame LSRK", "--robust 0.5", "--epsilon 1e-05":
        assert setting in history
    assert "--threads" not in history
    assert "--continuum-terms" not in history
    assert "--primary-beam" not in history
