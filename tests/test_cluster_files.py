"""Files imaged on a real cluster of two processes, against one process and the exact sum."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
from astropy.io import fits

from file_reference import error_against_direct_sum, relative_error, simulated_samples
from simulated_files import SCALE, simulate, write_measurement_set, write_uvfits
from test_distributed import client, cluster, eventually  # noqa: F401
from wsrs import imaging
from wsrs._cli import main
from wsrs._imaging.budget import MemoryPlan, SolverMemory
from wsrs._imaging.dirty import make_images
from wsrs._imaging.executor import Executor
from wsrs._imaging.held import HeldPartition
from wsrs._imaging.imager import Imager
from wsrs._imaging.options import parse_options
from wsrs._imaging.psf import Kind
from wsrs._imaging.selection import select
from wsrs._progress import report, reporting
from wsrs.distributed._executor import DaskExecutor
from wsrs.distributed._spans import divide

# ruff: noqa: F811
PIXELS = {"size": (63, 56), "scale": SCALE}
CHOICES = [
    {},
    {"weight": "uniform", "pol": "IV", "scale": None},
    {"weight": "briggs", "robust": -0.5, "channels_out": 3, "spectral_index": -0.7},
    {"center": (60.5, 39.6), "taper": "8amin", "spw": 1, "epsilon": 1e-9},
]


@pytest.fixture(scope="module")
def simulation():
    simulation = simulate(bands=((140e6, 146e6, 4), (178e6, 166e6, 7)))
    for window in simulation.windows:  # one worker has no V at all
        window.flags[: len(window.flags) // 2 + 1, :, 1] = True
    return simulation


@pytest.fixture(scope="module")
def path(simulation, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    return write_measurement_set(folder / "obs.ms", simulation, interleaved=True)


def selection_of(files, **options):
    return select(files, parse_options(**(PIXELS | options)))


def assert_same(found, expected):
    assert found.dtype == expected.dtype
    assert (np.isnan(found) == np.isnan(expected)).all()
    assert relative_error(np.nan_to_num(found), np.nan_to_num(expected)) < 1e-5


@pytest.fixture(params=[True, False], ids=["held", "streamed"])
def is_held(request, monkeypatch):
    """On the workers. This process always holds its samples."""
    holds = property(lambda plan: request.param or plan.worker_budget is None)
    monkeypatch.setattr(MemoryPlan, "holds_samples", holds)
    return request.param


def image_on(client, selection, psf=False):
    return make_images(selection, DaskExecutor(client), psf=psf)[0]


def imager_for_a_solver(selection, executor):
    imager, images = Imager(selection, executor, 5, SolverMemory("a solver", 0, 0)), {}
    imager.make_images(list(Kind), lambda key, kind, image: images.update({(key, kind): image}))
    return imager, images


def on_partitions(executor, function):
    client = executor._workers.client
    return [client.submit(function, each, pure=False).result() for each in executor._partitions]


def samples_line(image):
    return re.search("samples .*", str(image))[0]


@pytest.mark.parametrize("options", CHOICES, ids=str)
def test_the_image_is_that_of_one_process(client, path, options, is_held):
    found = image_on(client, selection_of(path, **options), psf=True)
    expected = imaging.image(path, psf=True, **(PIXELS | options))
    assert_same(found.data, expected.data)
    assert_same(found.psf, expected.psf)
    assert found.noise == pytest.approx(expected.noise, rel=1e-5, nan_ok=True)
    assert found.header["BMAJ"] == pytest.approx(expected.header["BMAJ"], rel=5e-3)
    assert samples_line(found) == samples_line(expected)
    assert f"{'held' if is_held else 'streamed'} on 2 workers" in str(found)


@pytest.mark.parametrize("options", CHOICES, ids=str)
def test_samples_kept_by_workers_answer_as_local_ones(client, path, options, is_held):
    selection = selection_of(path, **options)
    remote, found = imager_for_a_solver(selection, DaskExecutor(client))
    local, expected = imager_for_a_solver(selection, Executor())
    assert (remote.geometry, remote.counts) == (local.geometry, local.counts)
    assert found.keys() == expected.keys()
    for (key, kind), image in expected.items():
        assert_same(found[key, kind], image)
        assert_same(remote.normal(key, image), local.normal(key, image))
        assert remote.sums[key].noise == pytest.approx(local.sums[key].noise, rel=1e-5)
        assert remote.beams[key].major == pytest.approx(local.beams[key].major, rel=5e-3)
        assert remote.data_sums(key).power == pytest.approx(local.data_sums(key).power, rel=1e-5)


def test_samples_stay_on_the_workers_and_are_read_again_after_a_death(client, path, is_held):
    def kept(partition):
        (store,) = partition.plans.values() if is_held else [partition._kept]
        return os.getpid(), id(store)

    executor = DaskExecutor(client)
    imager, images = imager_for_a_solver(selection_of(path, weight="uniform"), executor)
    (key,) = imager.sums
    model = images[key, Kind.DIRTY]
    before, response = on_partitions(executor, kept), imager.normal(key, model)
    assert {pid for pid, _ in before} == set(client.run(os.getpid).values())
    assert on_partitions(executor, kept) == before
    assert imager.layers > 0
    os.kill(before[0][0], signal.SIGKILL)
    assert_same(imager.normal(key, model), response)


def test_a_worker_killed_while_gridding_changes_nothing(client, path, tmp_path, is_held):
    mark = tmp_path / "killed"

    class Mortal(DaskExecutor):
        def start(self, kind, selection):
            class Dying(kind):
                def images(self, *arguments):
                    def die(fraction):
                        if fraction > 0 and self.spans[0][1].start == 0 and not mark.exists():
                            mark.touch()
                            os.kill(os.getpid(), signal.SIGKILL)

                    with reporting(die):
                        return super().images(*arguments)

            super().start(Dying, selection)

    (found,) = make_images(selection_of(path, weight="briggs"), Mortal(client), psf=False)
    assert mark.exists()
    expected = imaging.image(path, weight="briggs", **PIXELS)
    assert_same(found.data, expected.data)
    assert samples_line(found) == samples_line(expected)


def test_progress_arrives_and_ctrl_c_frees_the_workers(client, path):
    class Endless(HeldPartition):
        def load(self):
            while True:
                report(0.25)
                time.sleep(0.01)

    def interrupt(fraction):
        if fraction == 0.25:
            raise KeyboardInterrupt

    executor = DaskExecutor(client)
    executor.start(Endless, selection_of(path))
    with pytest.raises(KeyboardInterrupt), reporting(interrupt):
        executor.total("load")
    busy = lambda dask_worker: dask_worker.state.executing_count  # noqa: E731
    eventually(lambda: not any(client.run(busy).values()))


def test_scheduler_option_with_several_files_and_fields(client, tmp_path, capsys):
    simulation = simulate(fields=(("a", 10.0, 30.0), ("b", 60.0, 40.0)))
    simulation.windows[0].data[::5, 1, 0] = np.nan
    files = [
        str(write(tmp_path / write.__name__, simulation))
        for write in (write_measurement_set, write_uvfits)
    ]
    output, address = tmp_path / "out.fits", client.scheduler.address
    command = ["image", *files, "-o", str(output), "--field", "b", "--weight", "uniform"]
    assert main([*command, "--size", "48", "--scheduler", address]) == 0
    assert "samples not finite" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="not finite"):
        expected = imaging.image(files, field="b", weight="uniform", size=48)
    assert_same(fits.getdata(output).astype(np.float32), expected.data)


def start_with_workers(path, folder):
    options = ["-o", folder / "out.fits", "--size", "64", "--scale", SCALE, "--workers", "2"]
    return psutil.Popen(
        [sys.executable, "-m", "wsrs", "image", path, *options],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_ctrl_c_at_a_terminal_stops_the_workers_without_a_traceback(path, tmp_path):
    command = start_with_workers(path, tmp_path)
    eventually(lambda: len(command.children()) == 3)  # with Python's resource tracker
    children = command.children()
    os.killpg(command.pid, signal.SIGINT)
    assert (command.communicate()[1], command.returncode) == ("wsrs image: interrupted\n", 130)
    eventually(lambda: not any(map(is_alive, children)))
    assert not list(tmp_path.iterdir())


def test_workers_option_listens_only_on_loopback_and_leaves_nothing(path, simulation, tmp_path):
    command = start_with_workers(path, tmp_path)
    hosts, children = set(), set()
    while command.poll() is None:
        try:
            children |= set(command.children(recursive=True))
            for process in [command, *children]:
                hosts |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
        except psutil.Error:
            pass  # it has just ended
        time.sleep(0.1)
    assert (command.communicate()[1], command.returncode) == ("", 0)
    assert hosts == {"127.0.0.1"}
    eventually(lambda: not any(map(is_alive, children)))
    pixels, header = fits.getdata(tmp_path / "out.fits", header=True)
    samples = simulated_samples(simulation)
    assert error_against_direct_sum(pixels[0, 0], header, samples, (60.0, 40.0)) < 1e-5


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_workers_error_reaches_the_user(client, path, tmp_path):
    selection = selection_of(gone := write_uvfits(tmp_path / "gone.uvfits", simulate()))
    gone.unlink()
    with pytest.raises(FileNotFoundError, match=r"worker cannot find .*gone\.uvfits"):
        image_on(client, selection)
    with pytest.raises(ValueError, match=r"nothing to image .* outside --uv-range"):
        image_on(client, selection_of(path, uv_range=(1e8, 1e9)))


def test_a_cluster_that_cannot_be_had_gets_one_line(client, path, tmp_path, capsys):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": 0.5}):
        deaf.bind(("127.0.0.1", 0))
        closed, worker = f"127.0.0.1:{deaf.getsockname()[1]}", min(client.nthreads())
        addresses = [closed, f"tls://{closed}", f"nonsense://{closed}", "", worker]
        options = [["--scheduler", address] for address in addresses]
        for option in [*options, ["--workers", "0"], ["--workers", "99999"]]:
            assert main(["image", str(path), "-o", str(tmp_path / "out.fits"), *option]) == 1
            (line,) = capsys.readouterr().err.splitlines()
            assert " ".join(option) in line
    assert not list(tmp_path.iterdir())


def source(rows, channels, wanted=None):
    wanted = rows if wanted is None else wanted
    dataset = SimpleNamespace(rows=rows, contents={0: rows})
    return SimpleNamespace(dataset=dataset, rows=wanted, samples=wanted * channels)


@pytest.mark.parametrize("workers", [1, 2, 7, 500])
def test_shares_hold_each_wanted_row_once_and_are_even(workers):
    sources = [source(100, 64), source(1, 1), source(50, 3, wanted=0), source(333, 5)]
    shares = divide(sources, workers)
    held = Counter((number, row) for share in shares for number, rows in share for row in rows)
    assert held == Counter((n, row) for n, each in enumerate(sources) for row in range(each.rows))
    sizes = [sum(len(rows) * [64, 1, 3, 5][number] for number, rows in share) for share in shares]
    assert max(sizes) <= sum(sizes) / workers + 64


def test_a_field_at_one_end_of_a_file_is_shared_too():
    shares = divide([source(6400, 4, wanted=800)], 4)
    assert [sum(len(rows) for _, rows in share if rows.stop <= 800) for share in shares] == [
        200
    ] * 4
