"""Groups, bands and polarisations run in lanes, and nothing but the time shows it."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import SCALE, simulate, write_measurement_set
from wsclean_runs import column
from wsrs._cli import main
from wsrs._lanes import Cancelled, Lanes
from wsrs._progress import in_turn, report
from wsrs._run.collector import Collector
from wsrs._run.journal import Journal

PIXELS = f"--size 48 --scale {SCALE}"
WSCLEAN = f"wsclean -size 48 48 -scale {SCALE} -niter 300 -mgain 0.7 -auto-threshold 5 -j {{}}"
CUBE = f"{WSCLEAN} -channels-out 8 -no-update-model-required obs.ms"


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    simulation = simulate(bands=((160e6, 140e6, 8),), noise=0.2, arm_length_m=800.0)
    return write_measurement_set(tmp_path_factory.mktemp("lanes") / "obs.ms", simulation)


@pytest.fixture
def enter(observed, tmp_path, monkeypatch):
    """Goes to a new folder, with a set of its own."""

    def enter(name):
        shutil.copytree(observed, tmp_path / name / "obs.ms")
        monkeypatch.chdir(tmp_path / name)

    return enter


def outputs():
    found = {"column": None if (model := column("obs.ms")) is None else model.tobytes()}
    for path in Path().glob("*.fits"):
        with fits.open(path, memmap=False) as units:
            cards = {k: v for k, v in units[0].header.items() if k not in ("HISTORY", "")}
            found[path.name] = cards, [unit.data.tobytes() for unit in units]
    return found | {path.name: path.read_text() for path in Path().glob("*.txt")}


@pytest.mark.parametrize(
    "line",
    [
        f"{WSCLEAN} -channels-out 4 -intervals-out 2 -pol IQ -mf-weighting obs.ms",
        f"{WSCLEAN} -channels-out 4 -join-channels -pol IQ -join-polarizations -multiscale obs.ms",
        f"{WSCLEAN} -channels-out 3 -join-channels -fit-spectral-pol 2 -save-source-list obs.ms",
        f"image obs.ms -o a.fits --psf b.fits {PIXELS} --channels-out 8 --pol IV --threads {{}}",
        f"reconstruct obs.ms -o a {PIXELS} --intervals-out 4 --threads {{}}"
        " --model-column MODEL_DATA",
    ],
)
def test_one_thread_and_32_give_the_same_outputs_and_log(line, enter, capsys):
    results, logs = [], []
    for threads in 1, 32:
        enter(str(threads))
        assert main(line.format(threads).split()) == 0
        results.append(outputs())
        logs.append(capsys.readouterr().out.splitlines()[1:-1])
    assert [
        name for name in {*results[0], *results[1]} if results[0][name] != results[1][name]
    ] == []
    [(alone, together)] = [pair for pair in zip(*logs, strict=True) if pair[0] != pair[1]]
    assert alone == "threads    1"
    assert together.endswith("at once")


def test_a_failure_stops_the_other_groups_and_keeps_the_finished(enter, monkeypatch, capsys):
    enter("unbroken")
    assert main(CUBE.format(1).split()) == 0
    expected = outputs()
    enter("broken")
    put, finish, later_is_done = Collector.put, Collector.finish, threading.Event()

    def failing(self, plane, product, pixels):
        if plane.key.band == 1 and product == "dirty":
            assert later_is_done.wait(60)
            raise OSError("cannot write: the disk is full")
        while plane.key.band == 0:  # until it is cancelled
            report(0.0)
        put(self, plane, product, pixels)

    with monkeypatch.context() as patch:
        patch.setattr(Collector, "put", failing)
        # Its call of `finish` waits for its turn, which never comes while the run goes on.
        patch.setattr("wsrs._run.solving.in_turn", lambda *a: (in_turn(*a), later_is_done.set()))
        capsys.readouterr()
        assert main(CUBE.format(4).split()) == 1
    [line] = [each for each in capsys.readouterr().err.splitlines() if "warning: " not in each]
    assert "the disk is full; this was in plane 1; " in line
    assert not [each for each in threading.enumerate() if each.name.startswith("wsrs")]
    kept = {planes[0].key.band for planes in Journal(Path("wsclean.unfinished")).every("done")}
    assert kept
    assert kept.isdisjoint([0, 1])
    made = []
    monkeypatch.setattr(Collector, "finish", lambda *a: (made.append(a[1][0].key.band), finish(*a)))
    assert main(f"{CUBE.format(4)} -resume".split()) == 0
    assert made == sorted(set(range(8)) - kept)
    found = outputs()
    assert [name for name in expected if found[name] != expected[name]] == []


def test_ctrl_c_leaves_each_lane_its_last_cycle(enter, monkeypatch):
    enter("stopped")
    save, all_in_cycle_one = Journal.save, threading.Barrier(4, timeout=60)

    def stopping(self, name, value, key=()):
        save(self, name, value, key)
        if name == "cycle" and value.cycles == 1:
            if all_in_cycle_one.wait() == 0:
                os.kill(os.getpid(), signal.SIGINT)
            while True:
                report(0.0)

    monkeypatch.setattr(Journal, "save", stopping)
    assert main(CUBE.format(4).split()) == 128 + signal.SIGINT
    models = sorted(Path().glob("*-model.fits"))
    assert [path.name for path in models] == [f"wsclean-000{n}-model.fits" for n in range(4)]
    assert all(fits.getval(path, "WSCMAJOR") == 1 for path in models)


WITHIN = """
import sys
sys.path.insert(0, sys.argv[1])
from peak_memory import peak_growth
from wsrs._cli import main
def run(options):
    assert main(f"wsclean -scale 20asec -niter 50 -mgain 0.8 {options} obs.ms".split()) == 0
run("-size 32 32 -quiet")
print(peak_growth(lambda: run("-size 900 900 -j 32 -channels-out 8 -abs-mem 0.45")))
"""


def test_the_memory_holds_with_all_lanes_together(enter):
    enter("limited")
    support = Path(sys.modules["simulated_files"].__file__).parent
    done = subprocess.run([sys.executable, "-c", WITHIN, support], capture_output=True, text=True)
    assert "groups at once" in done.stdout, done.stderr
    assert int(done.stdout.split()[-1]) < 0.45 * 2**30


def test_what_lanes_do_in_turn_is_in_order_at_every_depth():
    seen, last_has_ended = [], threading.Event()

    def inner(place):
        assert place == (2, 1) or last_has_ended.wait(60)
        in_turn(seen.append, place)
        last_has_ended.set()
        return place

    found = Lanes(3, 6).map(lambda n: Lanes(2, 6).map(inner, [(n, 0), (n, 1)]), range(3))
    assert seen == [place for some in found for place in some] == list(np.ndindex(3, 2))


def test_only_so_many_results_wait_and_closing_cancels_the_rest():
    begun, cancelled, all_have_begun = [], [], threading.Barrier(3, timeout=60)

    def work(number):
        begun.append(number)
        all_have_begun.wait()
        try:
            while number:
                report(0.0)
        except Cancelled:
            cancelled.append(number)
            raise

    results = Lanes(8, 8).each(work, range(100), most=3)
    next(results)
    results.close()
    assert (sorted(begun), sorted(cancelled)) == ([0, 1, 2], [1, 2])


OUTLIVING = """
import threading
from wsrs import imaging
def work():
    threading.main_thread().join()
    print(imaging.image("obs.ms", size=16, scale="2amin", channels_out=4, threads=4))
threading.Thread(target=work).start()
"""


def test_a_thread_that_outlives_the_main_one_has_lanes_too(enter):
    enter("late")
    done = subprocess.run([sys.executable, "-c", OUTLIVING], capture_output=True, text=True)
    assert "groups at once" in done.stdout, done.stderr
