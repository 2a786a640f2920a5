"""What pipelines rely on, beyond the images: failures in the log, memory, threads and the name."""

import ast
import os
import re
import signal
import subprocess
import warnings
from functools import cache
from pathlib import Path

import pytest

import wsrs
from facet_files import make_scene
from simulated_files import SCALE, open_table, simulate, write_measurement_set
from wsclean_runs import column, difference, ours, words
from wsrs import _core
from wsrs._cli import commands, main
from wsrs._imaging import budget
from wsrs._imaging.executor import Executor
from wsrs._operator.threads import threads_for
from wsrs._progress import FailedFit
from wsrs._run import plan
from wsrs._run.column import prediction
from wsrs._wsclean.parser import parse
from wsrs._wsclean.translation import completed, spelled

#: What LiLF takes for a failure of WSClean, in both streams together.
FAILURE = re.compile(r"exception occur|Segmentation fault|Killed|Aborted|Bus error|\(core dumped\)")
CLEAN = "-niter 30 -mgain 0.5 -nmiter 2"


@pytest.fixture
def path(tmp_path):
    return write_measurement_set(tmp_path / "obs.ms", simulate(times=4))


def instead_of_the_run(monkeypatch, action):
    monkeypatch.setattr(commands, "run_command", lambda *_: action())


def raising(error):
    def action():
        raise error

    return action


@pytest.mark.parametrize("line", ["-use-idg", "-sise 3", "-niter x", "-data-column NONE"])
def test_lilf_notices_a_refusal(tmp_path, path, capsys, line):
    assert main(["wsclean", *words(tmp_path, f"-quiet {line}", path)]) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert FAILURE.search(said)


@pytest.mark.parametrize(
    "action",
    [
        raising(MemoryError()),
        lambda: warnings.warn("the fit has failed", FailedFit, stacklevel=1),
        lambda: signal.raise_signal(signal.SIGTERM),
        lambda: signal.raise_signal(signal.SIGINT),
    ],
)
def test_lilf_notices_any_other_failure(monkeypatch, capsys, action):
    instead_of_the_run(monkeypatch, action)
    assert main(["wsclean", "obs.ms"]) != 0
    (said,) = capsys.readouterr().err.splitlines()
    assert FAILURE.search(said)


@pytest.mark.parametrize("kind", [KeyError, BaseException])
def test_lilf_notices_a_bug_which_keeps_its_traceback(monkeypatch, capsys, kind):
    instead_of_the_run(monkeypatch, raising(kind("x")))
    with pytest.raises(kind):
        main(["wsclean", "obs.ms"])
    assert FAILURE.search(capsys.readouterr().err)


def test_nothing_else_looks_like_a_failure(tmp_path, path, capsys):
    ours(tmp_path, f"{CLEAN} -verbose -multiscale-gain 0.3", path)
    assert main(["info", "absent.ms"]) == 1
    log = "".join(capsys.readouterr())
    assert "warning" in log
    assert not FAILURE.search(log)
    texts = [(file, n.value) for file, n in nodes() if isinstance(n, ast.Constant)]
    assert [file for file, text in texts if FAILURE.search(str(text))] == ["_cli/__init__.py"]


@cache
def nodes():
    root = Path(wsrs.__file__).parent
    trees = {str(f.relative_to(root)): ast.parse(f.read_text()) for f in root.rglob("*.py")}
    return [(name, node) for name, tree in trees.items() for node in ast.walk(tree)]


#: Keywords that WSClean has no option for, in messages that no line of its can lead to.
UNREACHED = {
    "_data/continuum.py": "continuum_channels continuum_terms",
    "_data/frame_shifts.py": "frame",
    "_data/intervals.py": "scan time_range",
    "_data/losses.py": "continuum_channels",
    "_data/spectral_axis.py": "channels frame plane_width rest_frequency",
    "_data/spectral_frames.py": "frame",
    "_data/plane_warnings.py": "channels continuum_channels plane_width rest_frequency",
    "_data/selection.py": "channels",
    "_files/ms/column_checks.py": "overwrite",
    "_files/output.py": "overwrite",
    "_run/plan.py": "common_beam method",
    "_run/request.py": "method psf",
    "_run/smoothing.py": "channels",
    "_settings/imaging.py": "continuum_channels plane_width robust scheduler workers",
    "_settings/methods.py": "method noise smoothing spectral_index",
    "_settings/solver.py": "initial_model method smooth_spectrum",
    "distributed/_connect.py": "scheduler",
}


def named_keyword(node):
    match node:
        case ast.Attribute(value=ast.Name(id="flag"), attr=keyword):
            return keyword
        case ast.Call(func=ast.Name(id="OptionError"), args=[ast.Constant(value=keyword), *_]):
            return keyword
        case ast.keyword(arg="needs", value=ast.Constant(value=keyword)):
            return keyword
    return None


def is_refused(option):
    try:
        parse([option])
    except ValueError as error:
        return "lacks a value" not in str(error)
    return False


def test_messages_name_only_options_that_the_parser_accepts():
    named = {(file, keyword) for file, node in nodes() if (keyword := named_keyword(node))}
    refused = {
        (file, keyword)
        for file, keyword in named
        if any(is_refused(word) for word in spelled(keyword).split() if word[0] == "-")
    }
    assert refused == {(file, k) for file, some in UNREACHED.items() for k in some.split()}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("-subtract-model", r"(-\S+) MODEL_DATA is not in .*; it can be (\w+)"),
        ("-data-column NONE", r"(-\S+) can be (\w+)"),
        ("-pol I", r"try (-\S+) ([\w,]+)"),
    ],
)
def test_a_remedy_with_a_value_is_accepted(tmp_path, path, capsys, line, remedy):
    with open_table(path) as table:
        table.putcol("FLAG", table.getcol("FLAG") | [True, False, False, False])
        table.addcols({"OTHER": table.getcoldesc("DATA")}, {"TYPE": "StandardStMan", "NAME": "O"})
    main(["wsclean", *words(tmp_path, line, path)])
    given, files = parse(
        words(tmp_path, " ".join(re.search(remedy, capsys.readouterr().err).groups()), path)
    )
    assert completed(given)
    assert files == [str(path)]


@pytest.mark.parametrize("line", ["", CLEAN, "-predict", f"{CLEAN} FACETS", "-predict FACETS"])
def test_too_small_a_hint_gives_one_warning_and_the_same_results(tmp_path, capsys, line):
    scene, found = make_scene(tmp_path, "diagonal", times=4), []
    ours(tmp_path, f"{CLEAN} {scene.flags}", scene.ms)
    for hint in "", "-mem 1e-3":
        with open_table(scene.ms) as table:
            table.putcol("MODEL_DATA", 0 * table.getcol("DATA"))
        capsys.readouterr()
        run = ours(tmp_path, f"{line.replace('FACETS', scene.flags)} {hint}", scene.ms)
        found.append(column(scene.ms) if line else run["dirty"])
        printed = capsys.readouterr()
        assert printed.err.count("too little") == bool(hint)
    assert difference(*found) < 1e-4
    assert "streamed" not in printed.out  # which takes twice as long


@pytest.mark.parametrize("line", ["", "-predict", "-predict FACETS"])
def test_a_plan_may_exceed_a_hint_that_seemed_enough(tmp_path, monkeypatch, capsys, line):
    scene = make_scene(tmp_path, "scalar", times=4)
    ours(tmp_path, f"{CLEAN} {scene.flags}", scene.ms)
    line, found = line.replace("FACETS", scene.flags), []
    for module in plan, prediction:
        monkeypatch.setattr(module, "least_workspace", lambda _: 0)
    for hint in "", "-abs-mem 3e-4":
        run = ours(tmp_path, f"{line} {hint}", scene.ms)
        found.append(column(scene.ms) if line else run["dirty"])
    assert capsys.readouterr().err.count("this uv coverage needs more") == 1
    assert difference(*found) < 1e-3


def test_a_hint_gives_way_if_there_is_no_disk_for_scratch(tmp_path, path, monkeypatch, capsys):
    monkeypatch.setattr(Executor, "free_disk", lambda *_: 0)
    monkeypatch.setattr(plan, "ROW_BYTES", 1e6)  # so that the samples cannot be held
    ours(tmp_path, f"{CLEAN} -abs-mem 0.1", path)
    assert capsys.readouterr().err.count("no room for scratch") == 1


def test_the_machine_is_the_limit(tmp_path, path, monkeypatch, capsys):
    monkeypatch.setattr(_core, "available_memory", lambda: 100e6)
    monkeypatch.setattr(plan, "ROW_BYTES", 1e6)
    ours(tmp_path, "-abs-mem 100", path)
    printed = capsys.readouterr()
    assert ("within 80MB" in printed.out, printed.err) == (True, "")
    assert budget.Budget.of(100e9, is_hint=True).require(90e6, "", "").bytes == 90e6
    for hint in "-abs-mem 100", "-mem 1e-3":
        assert main(["wsclean", *words(tmp_path, f"{CLEAN} -size 4096 4096 {hint}", path)]) == 1
        assert re.search(
            "CLEAN .* 100MB can be used here; give a smaller -size", capsys.readouterr().err
        )


def test_every_core_is_used_whatever_openmp_is_told(tmp_path, path, monkeypatch, capsys):
    def threads(*line):
        assert main(list(map(str, line))) == 0
        return int(re.search(r"^threads +(\d+)", capsys.readouterr().out, re.MULTILINE)[1])

    monkeypatch.setattr(_core, "available_threads", lambda: 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("RAYON_NUM_THREADS", raising=False)
    line = words(tmp_path, "", path)
    assert threads("wsclean", *line) == 3
    assert threads("wsclean", "-j", 2, *line) == 2
    assert threads("image", path, "-o", tmp_path / "a.fits", "--size", 64, "--scale", SCALE) == 1
    assert threads_for(None) == 1
    monkeypatch.setenv("RAYON_NUM_THREADS", "2")
    assert threads("wsclean", *line) == 2


def test_the_link_runs_wsrs_until_it_is_removed(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for _ in range(2):
        assert main(["link-wsclean", str(tmp_path)]) == 0
    assert capsys.readouterr().err == ""
    assert f"wsrs {wsrs.__version__}" in subprocess.check_output(["wsclean", "-version"], text=True)
    for _ in range(2):
        assert main(["link-wsclean", "--remove", str(tmp_path)]) == 0
    assert list(tmp_path.iterdir()) == []


def test_by_default_the_link_lies_beside_the_program(tmp_path, monkeypatch):
    (tmp_path / "wsrs-wsclean").touch(0o755)
    monkeypatch.setattr("sys.argv", [str(tmp_path / "wsrs"), "link-wsclean"])
    assert main() == 0
    assert (tmp_path / "wsclean").readlink() == Path("wsrs-wsclean")


@pytest.mark.parametrize("is_link", [False, True])
def test_another_wsclean_is_left_alone(tmp_path, monkeypatch, capsys, is_link):
    other, program = tmp_path / "wsclean", tmp_path / ("wsclean-3.6" if is_link else "wsclean")
    program.write_text("WSClean")
    program.chmod(0o755)
    if is_link:
        other.symlink_to(program)
    for more in [], ["--remove"]:
        assert main(["link-wsclean", *more, str(tmp_path)]) == 1
        assert "left alone" in capsys.readouterr().err
    assert other.read_text() == "WSClean"
    (later := tmp_path / "later").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{later}")
    assert main(["link-wsclean", str(later)]) == 0
    assert f"leads to {other}; put {later} first" in capsys.readouterr().err
