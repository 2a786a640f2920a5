"""Threads that the system will not start get one line, and leave the process usable."""

import os
import subprocess
import sys
import threading

import pytest

from simulated_files import SCALE, simulate, write_measurement_set
from wsrs._data.overlap import overlap_ahead, overlap_behind
from wsrs._lanes import Lanes
from wsrs._operator.errors import NoThreads

#: The stacks of 128 threads need 256 MB of address space, and there is less than that left.
CAPPED = """
import re, resource, sys
import astropy.io.fits, astropy.wcs, casacore.tables, numpy as np
import wsrs, wsrs.imaging
from wsrs._cli import main

def plan(threads):
    return wsrs.Plan(np.eye(3), None, wsrs.ImageGeometry(8, 8, 0.01, 0.01), threads=threads)

plan(1).dirty(np.ones(3))
used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
resource.setrlimit(resource.RLIMIT_AS, (used + (240 << 20), resource.RLIM_INFINITY))
assert main(sys.argv[1:]) == 1
try:
    plan(128)
except RuntimeError as error:
    print(error, file=sys.stderr)
assert abs(plan(1).dirty(np.ones(3))[4, 4] - 3) < 1e-4
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on address space")
@pytest.mark.parametrize(
    "line",
    [
        f"image obs.ms -o out.fits --size 32 --scale {SCALE} --threads 128",
        f"wsclean -j 128 -size 32 32 -scale {SCALE} -niter 5 obs.ms",
    ],
)
def test_the_gridders_threads(line, tmp_path):
    write_measurement_set(tmp_path / "obs.ms", simulate(antennas=4, times=2))
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *line.split()],
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    said = done.stderr.splitlines()
    assert len(said) == 2, done.stderr
    assert all("; so many cannot start: ask for fewer" in each for each in said), said


def in_lanes(items, use):
    Lanes(2, 2).map(use, items)


@pytest.mark.parametrize("overlap", [overlap_ahead, overlap_behind, in_lanes])
def test_the_threads_that_read_and_write_and_those_of_lanes(overlap):
    usual = threading.stack_size(1 << 60)
    try:
        with pytest.raises(OSError, match=r"a thread for [\w ]+ cannot start"):
            overlap((item for item in range(3)), print)
    finally:
        threading.stack_size(usual)


def test_the_refusal_survives_the_way_from_a_dask_worker():
    """With its bases in the other order, Dask cannot unpickle it, and sends a bare Exception."""
    core = pytest.importorskip("distributed.core")
    _, received, _ = core.clean_exception(core.error_message(NoThreads("none"))["exception"].data)
    assert isinstance(received, NoThreads)
