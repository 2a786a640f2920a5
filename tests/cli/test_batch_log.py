"""A batch system's log, with both streams in one file."""

import os
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress

import pytest

import wsrs
from simulated_files import simulate, write_measurement_set
from wsrs._cli import commands, demo, main

TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d "
#: With the first thing that each calls.
LINES = {
    "image obs.ms -o out.fits": (commands, "execute"),
    "reconstruct obs.ms -o out": (commands, "execute"),
    "predict model.fits obs.ms": (commands.imaging, "predict"),
    "wsclean obs.ms": (commands, "run_command"),
    "demo": (demo._simulate, "paper_uvw"),
}


@pytest.fixture
def log_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def log_of(line):
        with (
            open("log", "w") as out,
            open(os.dup(out.fileno()), "w") as err,
            redirect_stdout(out),
            redirect_stderr(err),
            suppress(SystemExit),
        ):
            main(line.split())
        return (tmp_path / "log").read_text().splitlines()

    return log_of


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("warns", [False, True])
@pytest.mark.parametrize("line", LINES)
def test_the_version_and_the_line_come_before_any_complaint(
    log_of, monkeypatch, line, warns, timed
):
    def work(*_, **__):
        if warns:
            warnings.warn("a doubt", stacklevel=1)
        raise ValueError("a fault")

    monkeypatch.setattr(*LINES[line], work)
    line += " --log-time" * timed
    expected = [f"wsrs +{re.escape(wsrs.__version__)}: wsrs {line}$"]
    expected += [r"wsrs \w+: warning: a doubt"] * warns + [r"wsrs \w+: error: a fault"]
    for pattern, said in zip(expected, log_of(line), strict=True):
        assert re.match(TIME * timed + pattern, said)


def test_every_line_of_a_run_has_the_time(log_of, tmp_path):
    simulation = simulate(antennas=6, times=3, flagged=0)
    simulation.windows[0].data[0] = float("nan")
    write_measurement_set(tmp_path / "obs.ms", simulation)
    log = log_of("reconstruct obs.ms -o out --size 16 --scale 2amin --log-time")
    assert len(log) > 8
    assert any("warning: dropped" in line for line in log)
    assert all(re.match(TIME, line) for line in log)


@pytest.mark.parametrize("line", ["image --log-time", "wsclean -log-time -quiet -sise 3"])
def test_a_line_that_cannot_be_parsed_has_the_time(log_of, line):
    [said] = log_of(line)
    assert re.match(TIME + r"wsrs \w+: error", said)


@pytest.mark.parametrize("line", ["image -qo out.fits absent.ms", "info absent.ms"])
def test_a_quiet_command_or_a_report_has_no_first_line(log_of, line):
    [said] = log_of(line)
    assert "absent.ms: no such file" in said
