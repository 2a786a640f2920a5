"""Files imaged on a real cluster of two processes, against one process and the exact sum."""

import gc
import logging
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from contextlib import suppress
from itertools import product
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
from astropy.io import fits

import runs
from clusters import client, cluster, eventually  # noqa: F401
from file_reference import error_against_direct_sum, relative_error, simulated_samples
from simulated_files import SCALE, simulate, write_measurement_set, write_uvfits
from wsrs import imaging
from wsrs._cli import main
from wsrs._files import open_dataset
from wsrs._imaging.executor import Executor
from wsrs._imaging.sums import BandSums, Kind
from wsrs._progress import report, reporting
from wsrs._run.plan import RunPlan
from wsrs.distributed import _watch
from wsrs.distributed._executor import DaskExecutor, divide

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


def assert_same(found, expected):
    assert found.dtype == expected.dtype
    assert (np.isnan(found) == np.isnan(expected)).all()
    assert relative_error(np.nan_to_num(found), np.nan_to_num(expected)) < 1e-5


@pytest.fixture(params=[True, False], ids=["held", "streamed"])
def is_held(request, monkeypatch):
    """On the workers. This process always holds its samples."""
    holds = property(lambda plan: request.param or plan.worker_budget is None)
    monkeypatch.setattr(RunPlan, "holds_samples", holds)
    return request.param


def image_on(client, path, **options):
    return imaging.image(path, scheduler=client.scheduler.address, **PIXELS | options)


def samples_line(image):
    return re.search("samples .*", str(image))[0]


@pytest.mark.parametrize("options", CHOICES, ids=str)
def test_the_image_is_that_of_one_process(client, path, options, is_held):
    found = image_on(client, path, psf=True, **options)
    expected = imaging.image(path, psf=True, **(PIXELS | options))
    assert_same(found.data, expected.data)
    assert_same(found.psf, expected.psf)
    assert found.noise == pytest.approx(expected.noise, rel=1e-5, nan_ok=True)
    assert found.header["BMAJ"] == pytest.approx(expected.header["BMAJ"], rel=5e-3)
    assert samples_line(found) == samples_line(expected)
    assert f"{'held' if is_held else 'streamed'} on 2 workers" in str(found)


@pytest.mark.parametrize("options", CHOICES, ids=str)
def test_samples_kept_by_workers_answer_as_local_ones(client, path, options, is_held):
    remotes, found = runs.operators_of(path, DaskExecutor(client), **PIXELS | options)
    locals_, expected = runs.operators_of(path, Executor(), **PIXELS | options)
    assert found.keys() == expected.keys()
    for remote, local in zip(remotes, locals_, strict=True):
        assert (remote.work.grid.geometry, remote.counts) == (
            local.work.grid.geometry,
            local.counts,
        )
        for key, kind in product(local.keys, Kind):
            image = expected[key, kind].pixels
            assert_same(found[key, kind].pixels, image)
            assert_same(remote.normal(key, image), local.normal(key, image))
            assert remote.sums[key].noise == pytest.approx(local.sums[key].noise, rel=1e-5)
            powers = [each.total(BandSums.data_sums, key).power for each in (remote, local)]
            assert powers[0] == pytest.approx(powers[1], rel=1e-5)


def test_samples_stay_on_the_workers_and_are_read_again_after_a_death(client, path, is_held):
    def kept(sums, room):
        return [(os.getpid(), id(sums._plan if is_held else sums.store))]

    (operator,), images = runs.operators_of(path, DaskExecutor(client), weight="uniform", **PIXELS)
    (key,) = operator.keys
    model = images[key, Kind.DIRTY].pixels
    before, response = operator.total(kept), operator.normal(key, model)
    assert {pid for pid, _ in before} == set(client.run(os.getpid).values())
    assert operator.total(kept) == before
    assert operator.layers > 0
    os.kill(before[0][0], signal.SIGKILL)
    assert_same(operator.normal(key, model), response)


def test_a_worker_killed_while_gridding_changes_nothing(
    client, path, tmp_path, is_held, monkeypatch
):
    mark, images = tmp_path / "killed", BandSums.images

    def dying(*arguments):
        def die(fraction):
            with suppress(FileExistsError):
                if fraction > 0:
                    mark.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)

        with reporting(die):
            return BandSums.images(*arguments)  # on a worker, which has the true one

    monkeypatch.setattr(BandSums, "images", dying)
    found = image_on(client, path, weight="briggs")
    assert mark.exists()
    monkeypatch.setattr(BandSums, "images", images)
    expected = imaging.image(path, weight="briggs", **PIXELS)
    assert_same(found.data, expected.data)
    assert samples_line(found) == samples_line(expected)


def test_progress_arrives_and_ctrl_c_frees_the_workers(client, path):
    def endless(sums, room):
        while True:
            report(np.float64(0.25))
            time.sleep(0.01)

    def interrupt(fraction):
        if fraction == 0.25:
            raise KeyboardInterrupt

    (operator,), _ = runs.operators_of(path, DaskExecutor(client), **PIXELS)
    with pytest.raises(KeyboardInterrupt), reporting(interrupt):
        operator.total(endless)
    busy = lambda dask_worker: dask_worker.state.executing_count  # noqa: E731
    eventually(lambda: not any(client.run(busy).values()))


@pytest.mark.parametrize("is_done", [False, True])
def test_a_stop_before_dask_has_begun_to_wait_is_quiet(client, is_done, caplog, recwarn):
    watch = _watch.Watch(client)
    future = client.submit(int, pure=False, resources=None if is_done else {"nowhere": 1})
    eventually(lambda: future.done() == is_done)
    client.loop.add_callback(time.sleep, 0.4)
    stop = threading.Timer(0.1, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    with suppress(KeyboardInterrupt):
        stop.start()
        watch.result(future)
    assert future.cancelled()
    client.submit(float).result()
    gc.collect()
    errors = [each.getMessage() for each in caplog.records if each.levelno >= logging.ERROR]
    assert (errors, recwarn.list) == ([], [])


def test_a_report_to_a_client_that_has_hung_up_is_not_logged(client, caplog):
    for text in "Closed comm %r while trying to write", "another fault in %r":
        logging.getLogger("distributed.scheduler").critical(text, None)
    fatal = [each.msg for each in caplog.records if each.levelno == logging.CRITICAL]
    assert fatal == ["another fault in %r"]


def test_a_stop_while_a_lost_result_is_fetched_logs_no_traceback(client, monkeypatch, caplog):
    # As when a worker dies between finishing a task and handing over its result.
    monkeypatch.setattr(_watch, "_is_done", lambda future: True)
    monkeypatch.setattr("distributed.Future.result", lambda future: client.gather(future))
    watch, future = _watch.Watch(client), client.submit(int, resources={"nowhere": 1})
    stop = threading.Timer(0.3, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    with suppress(KeyboardInterrupt):
        stop.start()
        watch.result(future)
    assert future.cancelled()
    del future
    client.submit(float).result()  # by when Dask's loop has wound up the fetch
    gc.collect()
    logging.getLogger("asyncio").error("another fault", exc_info=ValueError())
    assert [each.msg for each in caplog.records if each.name == "asyncio"] == ["another fault"]


@pytest.mark.parametrize("method", [None, "clean"])
def test_many_groups_go_whole_to_the_workers(client, path, method, caplog):
    options = PIXELS | {"channels_out": 5, "intervals_out": 2, "weight": "briggs"}
    if method:
        options |= {"max_cycles": 2, "epsilon": 1e-8}
    make = imaging.reconstruct if method else imaging.image
    with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.INFO, "wsrs"):
        warnings.simplefilter("always")
        expected = make(path, **options)
        here, said = sorted(str(each.message) for each in caught), caplog.text
        caught.clear(), caplog.clear()
        found = make(path, scheduler=client.scheduler.address, **options)
    assert "2 workers that took whole groups" in str(found[0])
    assert sorted(str(each.message) for each in caught) == here
    assert any("stopped above the threshold" in each for each in here) == bool(method)
    assert caplog.text.count("cycle ") == said.count("cycle ")
    for ours, theirs in zip(found, expected, strict=True):
        assert_same(*(each.image if method else each.data for each in (ours, theirs)))
        assert ours.header == theirs.header


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_whole_groups_outlast_a_signal_to_every_process(path, tmp_path, number):
    options = ["--size", "64", "--scale", SCALE, "--channels-out", "5", "--intervals-out", "8"]
    line = ["image", str(path), "-o", str(tmp_path / "out.fits"), *options]
    command = [sys.executable, "-m", "wsrs", *line, "--workers", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as job:
        assert any(said.startswith("group      3 of 40") for said in job.stdout)
        os.killpg(job.pid, number)
        said = job.communicate()[1]
    of_cube = "wsrs image: warning: the (data name no rest frequency|planes hold from).*\n"
    assert re.fullmatch(f"({of_cube})*wsrs image: stopped by {number.name}.*\n", said), said
    assert job.returncode == 128 + number
    assert main([*line, "--resume", "-q"]) == 0
    for interval, image in enumerate(
        imaging.image(path, size=64, scale=SCALE, channels_out=5, intervals_out=8)
    ):
        assert_same(fits.getdata(tmp_path / f"out-t000{interval}.fits").astype("f4"), image.data)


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
    dataset = open_dataset(gone := write_uvfits(tmp_path / "gone.uvfits", simulate()))
    gone.unlink()
    with pytest.raises(FileNotFoundError, match=r"worker cannot find .*gone\.uvfits"):
        image_on(client, [dataset])
    with pytest.raises(ValueError, match=r"nothing to image .* outside --uv-range"):
        image_on(client, path, uv_range=(1e8, 1e9))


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
    shares = divide(sources, [(n, range(s.dataset.rows)) for n, s in enumerate(sources)], workers)
    held = Counter((number, row) for share in shares for number, rows in share for row in rows)
    assert held == Counter((n, row) for n, each in enumerate(sources) for row in range(each.rows))
    sizes = [sum(len(rows) * [64, 1, 3, 5][number] for number, rows in share) for share in shares]
    assert max(sizes) <= sum(sizes) / workers + 64


def test_a_field_at_one_end_of_a_file_is_shared_too():
    shares = divide([source(6400, 4, wanted=800)], [(0, range(6400))], 4)
    assert [sum(len(rows) for _, rows in share if rows.stop <= 800) for share in shares] == [
        200
    ] * 4
