"""Every numeric option of every command, with huge, tiny, negative, infinite and NaN values.

The options come from the parsers, so a new one is tried as soon as it is added. A value is refused
in one line before any gridding, unless it is listed here as one that has a meaning.
"""

import argparse
import warnings

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import simulate, write_measurement_set
from wsrs import _cli, imaging
from wsrs._imaging.operator import BandOperator
from wsrs._wsclean.options import HONOURED

NUMBERS = {
    "huge": ["1e300", "1" + "0" * 30],
    "large": ["1000000", "10000000000"],
    "endless": ["inf", "1" + "0" * 400],
    "tiny": ["1e-300"],
    "negative": ["-1"],
    "never": ["nan", "-inf", "-1e300"],
}
PIXELS = "--size 16 --scale 4amin --threads 1 --overwrite"
LINES = {
    "image": f"image obs.ms -o out.fits {PIXELS}",
    "reconstruct": f"reconstruct obs.ms -o out {PIXELS} --max-cycles 1",
    "predict": "predict model.fits obs.ms --overwrite --threads 1",
    "demo": "demo -o out",
    "wsclean": "wsclean obs.ms -name out -size 16 16 -scale 4amin -j 1 -niter 5 -threshold 0.5",
}
#: Options whose values are names. Nothing here may be given an address.
NAMES = {"FITS", "PNG", "NAME", "FOLDER", "ADDRESS", "PREFIX", "POL", "FILE", "--pol", "-pol"}
NAMES |= {"-link-polarizations", "-weight", "-local-rms-method", "-multiscale-shape"}
NAMES |= {"-beam-model", "-draw-model", "-select-facets"}
#: By option or by the name of its value: where the number goes.
FORMS = {
    "ANGLE": ["{}asec"],
    "SIZE": ["{}GB"],
    "--size": ["{}", "16 {}"],
    "-size": ["{} 16", "16 {}"],
    "--center": ["{} 40", "60 {}"],
    "-shift": ["{} 40", "60 {}"],
    "--time-range": ["{}s 1h", "0 {}s"],
    "--uv-range": ["{} 1000", "0 {}km"],
    "--beam": ["{}asec", "1deg {}asec 0", "2deg 1deg {}"],
    "-beam-shape": ["{} 600 0", "600 {} 0", "600 600 {}"],
    "-interval": ["{} 2", "0 {}"],
    "-channel-range": ["{} 2", "0 {}"],
    "-weight briggs": ["{}"],
}
FORMS |= {name: ["{}", "0:{}"] for name in ("--spw", "--scan")}
FORMS |= {name: ["{}", "0:{}", "1Hz:{}GHz"] for name in ("--channels", "--continuum-channels")}
FORMS |= {"--rest-frequency": ["{}Hz"], "--plane-width": ["{}Hz", "{}km/s --rest-frequency HI"]}
FORMS |= {name: ["0,{}"] for name in ("--multiscale-scales", "-multiscale-scales")}
#: What an option needs in order to have any effect, by a part of its name.
BESIDE = {
    "--robust": "--weight briggs",
    "--multiscale-": "--multiscale",
    "--local-rms-": "--local-rms",
    "--spectral-terms": "--channels-out 2 --join-channels",
    "--deconvolution-channels": "--channels-out 2 --join-channels --spectral-terms 1",
    "--continuum-terms": "--continuum-channels 0:4",
    "--noise": "--method maxent",
    "--default": "--method maxent",
    "--smoothing": "--method maxent",
    "-multiscale-": "-multiscale",
    "-fit-spectral-": "-channels-out 2 -join-channels",
    "-deconvolution-channels": "-channels-out 2 -join-channels -fit-spectral-pol 1",
    "-taper-tukey": "-maxuv-l 200",
}
#: The kinds of number that an option may take in some place, such as a limit that is never met.
MEANINGFUL = {
    "large": "max-cycles max-iterations multiscale-max-scales deconvolution-channels default "
    "local-rms-window weighting-rank-filter-size noise feather-size auto-mask-nmiter "
    "force-mask-rounds sinc-window-size rest-frequency plane-width",
    "large huge": "memory abs-mem niter nmiter fit-spectral-pol fit-spectral-log-pol interval "
    "multiscale-scales beam-fitting-size beam-aterm-update facet-beam-update",
    "large huge endless": "spw channels scan continuum-channels",
    "large huge endless tiny": "time-range uv-range",
    "large huge tiny": "threshold abs-threshold auto-threshold auto-mask auto-mask-flux "
    "abs-auto-mask weighting-rank-filter taper-tukey taper-inner-tukey minuv-l maxuv-l minuvw-m "
    "maxuvw-m taper-edge taper-edge-tukey maxw",
    "tiny": "border clean-border primary-beam-limit local-rms-strength",
    "tiny negative": "center shift spectral-index robust weight beam beam-shape horizon-mask",
}


def numeric_options():
    parsers = (a for a in _cli.build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = [
        (command, action.option_strings[-1], action.metavar)
        for command, parser in next(parsers).choices.items()
        for action in parser._actions
        if action.option_strings and action.nargs != 0 and not action.choices
    ]
    found += [
        ("wsclean", f"-{name}", values[0].name)
        for group in HONOURED.values()
        for name, values in group.items()
        if values
    ]
    return [
        pytest.param(command, option, form, id=f"{command} {option} {form}")
        for command, option, value in [*found, ("wsclean", "-weight briggs", "")]
        if not NAMES & {option, value}
        for form in FORMS.get(option) or FORMS.get(value, ["{}"])
    ]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("absurd")
    path = write_measurement_set(folder / "obs.ms", simulate(antennas=6, times=3))
    image = imaging.image(path, size=16, scale="4amin")
    header = image.header
    header["BUNIT"] = "Jy/pixel"
    fits.writeto(folder / "model.fits", image.data, header)
    return folder


@pytest.fixture(scope="module")
def parser():
    return _cli.build_parser()


@pytest.fixture
def run(folder, parser, monkeypatch, capsys):
    """Gives a line's exit status, its complaints, and whether it began to make images."""
    begun, make_images = [], BandOperator.images
    monkeypatch.setattr(
        BandOperator, "images", lambda *given: begun.append(1) or make_images(*given)
    )
    monkeypatch.setattr(_cli, "build_parser", lambda: parser)
    monkeypatch.chdir(folder)

    def run(line):
        begun.clear()
        for path in folder.glob("out*.fits"):
            path.unlink()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                status = _cli.main(line.split())
        except SystemExit as exit:
            status = exit.code
        return status, capsys.readouterr().err.splitlines(), bool(begun)

    return run


@pytest.mark.parametrize(("command", "option", "form"), numeric_options())
def test_an_absurd_number_gets_one_line(run, folder, command, option, form):
    name = option.split()[0].lstrip("-")
    meaningful = " ".join(kinds for kinds, names in MEANINGFUL.items() if name in names.split())
    beside = "".join(more for start, more in BESIDE.items() if option.startswith(start))
    beside *= command != "predict"  # whose planes are the model's
    for kind, number in ((kind, each) for kind, numbers in NUMBERS.items() for each in numbers):
        status, said, has_begun = run(f"{LINES[command]} {beside} {option} {form.format(number)}")
        if status == 0:
            assert kind in meaningful, number
            for path in folder.glob("out*.fits"):
                assert np.isfinite(fits.getdata(path)).all(), (number, path.name)
        else:
            assert len(said) == 1, number
            # A range may turn out to hold no sample.
            assert not has_begun or "nothing to image" in said[0], said
            assert name.partition("-")[0] in said[0] or number in said[0], said


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("wsclean", "-niter 10000000000 -nmiter 10000000000 -maxuv-l 1e30 -abs-mem 1e9"),
        ("wsclean", "-interval 0 1000000 -beam-size 0 -taper-gaussian 0 -horizon-mask -5deg"),
        ("reconstruct", "--max-iterations 2000000000 --threshold 1e30 --memory 1000TB"),
        ("image", "--uv-range 0 inf --time-range 0 inf --channels 0:1000000"),
    ],
)
def test_generous_limits_are_no_error(run, command, options):
    assert run(f"{LINES[command]} {options}") == (0, [], True)


def test_more_planes_than_channels_are_no_error(run):
    status, said, _ = run(f"{LINES['image']} --channels-out 9 --rest-frequency HI")
    assert (status, len(said)) == (0, 1)
    assert "no channel lies in planes 0, 2, 4, 6, 8" in said[0]


@pytest.mark.parametrize("beam", ["-beam-size 1e300", "-beam-size -1", "-beam-shape 9 1e-300 0"])
def test_an_absurd_beam_never_reaches_a_dirty_images_header(run, beam):
    status, (said,), has_begun = run(f"{LINES['wsclean']} -niter 0 {beam}")
    assert (status, has_begun) == (1, False)
    assert f"{beam.split()[0]} cannot take" in said
