"""The help's first screen is enough to begin with, and its examples run."""

import re
import shlex
from contextlib import suppress

import pytest

from simulated_files import simulate, write_measurement_set
from wsrs._cli import build_parser, link, main
from wsrs._wsclean.options import HONOURED

[COMMANDS] = (action.choices for action in build_parser()._actions if action.dest == "command")
#: Later options hold, so these make an example small.
SMALL = {"image": "--size 16 --scale 2amin", "wsclean": "-size 16 16 -scale 2amin -niter 5"}
SMALL["reconstruct"] = f"{SMALL['image']} --max-cycles 1 --overwrite"
FEW_PLANES = dict.fromkeys(["image", "reconstruct"], "--channels 60:63")
FEW_PLANES["wsclean"] = "-channels-out 2"


@pytest.fixture
def help_of(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def help_of(command):
        capsys.readouterr()
        with suppress(SystemExit):
            main([*command.split(), "--help"])
        return capsys.readouterr().out

    return help_of


def examples_in(text):
    lines = re.search(r"(?s)examples:\n(.*?)\n\n", text)[1].replace("\\\n", "").splitlines()
    return list(filter(None, (shlex.split(line, comments=True) for line in lines)))


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_first_screen_has_usage_examples_and_common_options(help_of, command):
    text = help_of(command)
    head, examples, common, *_ = text.split("\n\n")
    assert head.startswith(f"usage: wsrs {command}")
    assert head.count("\n") == 1
    assert f"wsrs {command}" in examples
    assert common.startswith("common options:" if command else "commands:")
    assert "\n\n".join([head, examples, common]).count("\n") < 24
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("command", sorted(COMMANDS.keys() - {"wsclean"}))
def test_every_option_is_listed_once(help_of, command):
    heads = re.findall(r"(?m)^  (-[\w-]+(?:, -[\w-]+)*)", help_of(command))
    flags = [flag for action in COMMANDS[command]._actions for flag in action.option_strings]
    assert sorted(", ".join(heads).split(", ")) == sorted(flags)


def test_wscleans_common_options_are_honoured_ones(help_of):
    _, _, common, rest = help_of("wsclean").split("\n\n", 3)
    honoured = {name for group in HONOURED.values() for name in group}
    assert {"size", "niter"} < set(re.findall(r"(?m)^  -(\S+)", common)) < honoured
    assert honoured < set(re.findall(r"\s-(\S+)", rest))


def test_the_examples_run(help_of, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_measurement_set(tmp_path / "obs.ms", simulate(antennas=6, times=3))
    line = simulate(bands=[(1410e6, 1413e6, 128)], antennas=6, times=3, arm_length_m=60, flagged=0)
    write_measurement_set(tmp_path / "hi.ms", line)
    (program := tmp_path / "wsrs-wsclean").touch()
    monkeypatch.setattr(link, "_program", lambda: program)
    drawn = []
    monkeypatch.setattr("wsrs._run.writers.write_png", lambda path, *_, **__: drawn.append(path))
    # In this order, predict finds the models that reconstruct has made.
    order = ["", "info", "image", "reconstruct", "predict", "wsclean", "link-wsclean", "demo"]
    assert {*order} == {"", *COMMANDS}
    for command in order:
        for name, *words in examples_in(help_of(command)):
            assert name == "wsrs"
            if "--help" in words:
                assert "examples:" in help_of(words[0])
            elif words[0] == "demo":  # it is slow, and has tests of its own
                assert build_parser().parse_args(words).output.name == "demo"
            else:
                few = FEW_PLANES.get(words[0], "") * ("hi.ms" in words)
                assert main([*words, *SMALL.get(words[0], "").split(), *few.split()]) == 0, words
    assert "cube.png" in map(str, drawn)
