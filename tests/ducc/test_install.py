"""`install` and `python -m wsrs.ducc`. Each changes its process for good, so they run in others."""

import os
import signal
import subprocess
import sys

import pytest

LAUNCHER = [sys.executable, "-m", "wsrs.ducc"]

EVERY_SPELLING = """
import ducc0.wgridder as w
import ducc0.wgridder.experimental
from ducc0 import wgridder
from ducc0.wgridder import *
from ducc0.wgridder.experimental import dirty2vis as experiment
from wsrs import ducc
assert w is wgridder is ducc0.wgridder
for name in "dirty2ms", "dirty2vis", "ms2dirty", "vis2dirty":
    assert getattr(w, name) is globals()[name] is getattr(ducc, name)
assert experiment is ducc.dirty2vis and w.experimental.vis2dirty is ducc.vis2dirty
import importlib.util
assert importlib.util.find_spec("ducc0")
"""
REST_IS_THEIRS = """
import ducc0.fft, numpy
assert ducc0.fft.c2c(numpy.ones(2, complex))[0] == 2
assert w.experimental.vis2dirty_bda.__module__.startswith("ducc0")
assert type(ducc0.__loader__).__module__ != "sitecustomize"
"""
HIDE_DUCC0 = """
from importlib.machinery import PathFinder
usual = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name == "ducc0" else usual(name, *rest)
"""
REST_IS_ABSENT = """
assert not hasattr(ducc0, "fft") and not importlib.util.find_spec("ducc0.fft")
"""
INSTALL = "import wsrs.ducc; wsrs.ducc.install()\n"


def run(*command, **options):
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    return ended.returncode, ended.stdout, ended.stderr


@pytest.mark.parametrize("is_launched", [False, True])
@pytest.mark.parametrize("has_ducc0", [False, True])
def test_every_spelling_gives_our_functions(has_ducc0, is_launched):
    if has_ducc0:
        pytest.importorskip("ducc0")
    program = "" if has_ducc0 else HIDE_DUCC0
    program += INSTALL * (not is_launched) + EVERY_SPELLING + INSTALL + EVERY_SPELLING
    program += REST_IS_THEIRS if has_ducc0 else REST_IS_ABSENT
    assert run(*LAUNCHER * is_launched, sys.executable, "-c", program) == (0, "", "")


def test_nothing_changes_until_asked_and_a_late_call_warns(tmp_path):
    pytest.importorskip("ducc0")
    (tmp_path / "early.py").write_text("from ducc0.wgridder import ms2dirty")
    (tmp_path / "whole.py").write_text("from ducc0 import wgridder")
    program = """
import wsrs.ducc, early, whole
assert whole.wgridder.ms2dirty is not wsrs.ducc.ms2dirty
wsrs.ducc.install()
assert whole.wgridder.ms2dirty is wsrs.ducc.ms2dirty
"""
    status, _, errors = run(sys.executable, "-c", program, cwd=tmp_path)
    assert status == 0
    assert "RuntimeWarning: ducc0's own gridder stays in use in early; call" in errors


def test_a_scripts_workers_have_our_functions(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "script.py").write_text("""
import multiprocessing, subprocess, sys
def owner():
    from ducc0.wgridder import vis2dirty
    return vis2dirty.__module__.partition(".")[0]
if __name__ == "__main__":
    assert "numpy" not in sys.modules and sys.argv[1:] == ["-h", "two words"]
    for method in "fork", "spawn", "forkserver":
        with multiprocessing.get_context(method).Pool(1) as pool:
            print(pool.apply(owner), flush=True)
    subprocess.run([sys.executable, "-c", "import script; print(script.owner())"])
    from distributed import Client
    with Client(n_workers=1, dashboard_address=None) as client:
        print(client.submit(owner).result())
""")
    assert run(*LAUNCHER, "script.py", "-h", "two words", cwd=tmp_path)[:2] == (0, "wsrs\n" * 5)


def test_another_sitecustomize_still_runs_once(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('ran'); MARK = 7")
    program = "import sitecustomize, ducc0.wgridder as w; print(sitecustomize.MARK, w.ms2dirty)"
    paths = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1"}
    status, output, errors = run(*LAUNCHER, sys.executable, "-c", program, env=environment)
    assert (status, errors) == (0, "")
    assert output.startswith("ran\nran\n7 <function ms2dirty")  # the first is the launcher's


def test_a_python_without_wsrs_does_not_go_on_with_ducc0():
    program = "import sys; sys.modules['wsrs'] = None; import ducc0"
    status, _, errors = run(*LAUNCHER, sys.executable, "-c", program)
    assert status == 1
    assert "install wsrs for that Python" in errors


@pytest.mark.parametrize(
    ("script", "status"), [("exit 7", 7), ("kill -PIPE $$", -signal.SIGPIPE)], ids=["exit", "pipe"]
)
def test_the_command_takes_over_the_process(script, status):
    with subprocess.Popen(
        [*LAUNCHER, "--", "sh", "-c", f"echo $$; {script}"], stdout=subprocess.PIPE
    ) as process:
        assert (int(process.stdout.read()), process.wait()) == (process.pid, status)


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ([], 2, "COMMAND is missing; give"),
        (["-m", "pytest"], 2, "COMMAND is '-m'; give"),
        (["absent.py"], 127, "COMMAND is 'absent.py', which is not found; give"),
        ([os.devnull], 126, "cannot be run (Permission denied); put"),
    ],
)
def test_a_bad_command_is_refused_in_one_line(command, status, words):
    ended, _, errors = run(*LAUNCHER, *command)
    assert (ended, errors.count("\n")) == (status, 1)
    assert words in errors
