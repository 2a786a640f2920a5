"""What a command says, it says as it happens."""

import re
import threading

import pytest

from simulated_files import SCALE, simulate, write_measurement_set
from wsrs._cli import console, main
from wsrs._flags import OptionError
from wsrs._run import run
from wsrs.imaging import reconstruct
from wsrs.reconstruct._clean.minor_cycle import MinorCycle


@pytest.fixture
def line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation = simulate(flagged=0)
    simulation.windows[0].data[::66] = float("nan")
    write_measurement_set(tmp_path / "obs.ms", simulation)
    return f"reconstruct obs.ms -o out --size 32 --scale {SCALE}".split()


def test_a_warning_comes_before_the_work_that_fails(line, monkeypatch, capsys):
    def fail(*_):
        assert "warning: dropped 32 samples not finite" in capsys.readouterr().err
        raise ValueError("a later fault")

    monkeypatch.setattr(MinorCycle, "run", fail)
    assert main(line) == 1
    assert capsys.readouterr().err.startswith("wsrs reconstruct: error: a later fault")


def test_losses_in_many_passes_are_told_at_once_and_in_all(line, monkeypatch, capsys):
    monkeypatch.setattr("wsrs._run.plan._FEW_BYTES", 0)
    assert main([*line, "--intervals-out", "4", "--threshold", "9"]) == 0
    said = capsys.readouterr()
    assert re.findall("dropped (.*):", said.err) == [
        "8 samples not finite",
        "32 samples not finite in all",
    ]
    assert re.findall(r"(?m)^group +(\d) of 4, interval (\d)", said.out) == list(
        zip("1234", "0123", strict=True)
    )


def test_a_piped_log_begins_while_nothing_else_has_been_said(line, monkeypatch):
    printed, settle = threading.Event(), run._settle
    monkeypatch.setattr(console, "_FIRST_LINE", 0)
    monkeypatch.setattr(
        console, "write_line", lambda _, text: ": wsrs reconstruct" in text and printed.set()
    )
    monkeypatch.setattr(run, "_settle", lambda *given: printed.wait(60) and settle(*given))
    assert main(line) == 0


def test_a_long_stage_shows_signs_of_life(line, monkeypatch, capsys):
    monkeypatch.setattr(console, "_LONGEST_SILENCE", 0)
    assert main(line) == 0
    assert re.search(r"(?m)^gridding +\d+%$", capsys.readouterr().out)


def test_an_error_carries_its_option_and_no_front_rewrites_a_name(line, capsys):
    with pytest.raises(OptionError, match=r"^--major-gain is 2") as caught:
        reconstruct("obs.ms", major_gain=2)
    assert caught.value.option == "major_gain"
    pixels = ["-size", "8", "8", "-scale", "1amin"]
    assert main(["wsclean", *pixels, "-data-column", "x --memory", "obs.ms"]) == 1
    assert "no column x --memory; -data-column can be DATA" in capsys.readouterr().err


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'gian'"):
        reconstruct("obs.ms", gian=0.1)
