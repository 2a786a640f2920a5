"""A large simulated Measurement Set, and a stopwatch for whole commands."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import wsrs
from wsrs._simulate import earth_rotation_uvw

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import simulated_files as files

ANTENNAS, CHANNELS = 64, 64
FIELD = ("target", 60.0, 40.0)
WSRS = [sys.executable, "-m", "wsrs"]
_TIMES_AT_ONCE = 8


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    #: If they were watched: the processor's seconds, by how many threads were then ready to run.
    by_ready: Counter[int]

    def projected(self, cores: int) -> float:
        """The seconds on so many cores, if memory and disks were no limit."""
        return sum(seconds / min(ready, cores) for ready, seconds in self.by_ready.items())


def add_feeds(path: Path) -> None:
    """tclean needs a row for each antenna."""
    with files.open_table(path, "ANTENNA") as antennas, files.open_table(path, "FEED") as feeds:
        feeds.addrows(antennas.nrows())
        cells = {"NUM_RECEPTORS": 2, "SPECTRAL_WINDOW_ID": -1, "POLARIZATION_TYPE": ["X", "Y"]}
        cells |= {"BEAM_OFFSET": np.zeros((2, 2)), "RECEPTOR_ANGLE": np.zeros(2)}
        for row in range(antennas.nrows()):
            for column, value in (cells | {"ANTENNA_ID": row, "POL_RESPONSE": np.eye(2)}).items():
                feeds.putcell(column, row, value)


def parser_for(description: str, *, size: int, scale: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--visibilities", type=float, default=5e7, help="rows times channels; 50 bytes each")
    add("--keep", type=Path, metavar="MS", help="write the simulation here, or use it if it exists")
    add("--size", type=int, default=size, help="pixels a side")
    add("--scale", default=scale, help="pixel size")
    add("--epsilon", type=float, default=1e-5, help="relative error")
    add("--threads", type=int, default=len(os.sched_getaffinity(0)), help="for every command")
    return parser


@contextmanager
def observation(arguments: argparse.Namespace) -> Iterator[tuple[Path, Path]]:
    """The Measurement Set, in the page cache, and a temporary folder to work in."""
    with tempfile.TemporaryDirectory() as folder:
        path = (arguments.keep or Path(folder, "simulated.ms")).absolute()
        if not path.exists():
            write_observation(path, arguments.visibilities)
        for file in path.glob("table.*"):
            with file.open("rb") as stream:
                while stream.read(1 << 20):
                    pass
        with files.tables.table(str(path), ack=False) as table:
            count = table.nrows() * CHANNELS
        print(
            f"{count / 1e6:.1f} million visibilities in {folder_bytes(path) / 1e9:.2f} GB, "
            f"{arguments.size}² pixels of {arguments.scale}, epsilon {arguments.epsilon:g}, "
            f"{arguments.threads} threads"
        )
        yield path, Path(folder)


def write_observation(path: Path, visibilities: float) -> None:
    """Eight hours at 1.3 GHz on an array of 8 km with a dense core, like MeerKAT.

    `visibilities` counts rows × channels. Each has four correlations, flags and weights.
    """
    rng = np.random.default_rng(0)
    east, north = rng.normal(size=(2, ANTENNAS)) * np.where(np.arange(ANTENNAS) < 44, 300, 1700)
    latitude = np.radians(31)
    layout = np.column_stack([-np.sin(latitude) * north, east, np.cos(latitude) * north])
    first, second = np.triu_indices(ANTENNAS, 1)
    hours = np.linspace(-4, 4, max(1, round(visibilities / CHANNELS / len(first))))
    window = files.Window(np.linspace(1.2e9, 1.4e9, CHANNELS), files.LINEAR)
    shape = (_TIMES_AT_ONCE * len(first), CHANNELS, 4)
    noise = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    # WSClean weights Stokes I differently where the two hands' weights differ.
    weights = np.repeat(rng.uniform(0.5, 2, (*shape[:2], 1)).astype(np.float32), 4, axis=2)
    flags = np.repeat(rng.random((*shape[:2], 1)) < 0.05, 4, axis=2)
    sky = np.where(rng.random((64, 64)) < 0.01, rng.random((64, 64), np.float32), 0)
    geometry = wsrs.ImageGeometry(64, 64, *np.radians([-1 / 60, 1 / 60]))

    with files.create_measurement_set(path, [FIELD], [window], ANTENNAS) as table:
        for start in range(0, len(hours), _TIMES_AT_ONCE):
            some = hours[start : start + _TIMES_AT_ONCE]
            uvw = earth_rotation_uvw(layout, some, FIELD[2])
            rows = len(uvw)
            window.data = np.roll(noise, start, axis=0)[:rows]
            window.weights, window.flags = weights[:rows], flags[:rows]
            window.data[..., ::3] += wsrs.predict(-uvw, window.freq, sky, geometry)[..., None]
            part = files.Simulation(
                fields=[FIELD],
                windows=[window],
                uvw=uvw,
                antenna1=np.tile(first, len(some)),
                antenna2=np.tile(second, len(some)),
                mjd=np.repeat(files.START_MJD + some / 24, len(first)),
                field=np.zeros(rows, int),
            )
            table.addrows(rows)
            files.put_rows(table, part, 0, table.nrows() - rows)


def folder_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*"))


def find_wsclean() -> str:
    """The path of WSClean 3.6. Without it, the benchmark ends and says how to get it."""
    script = Path(__file__).resolve().parents[1] / ".ci" / "get-wsclean"
    found = subprocess.run([script, "--no-install"], stdout=subprocess.PIPE, text=True)
    return found.stdout.strip() or sys.exit(1)


def measure(*command: object, folder: Path, watches_threads: bool = False) -> Run:
    """The elapsed time of a command, and the peak resident memory of all its processes summed."""
    start, peak, family = time.perf_counter(), 0, []
    by_ready, spent = Counter[int](), dict[str, int]()
    with psutil.Popen(
        list(map(str, command)),
        cwd=folder,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # WSClean refuses to run otherwise
    ) as child:
        for turn in itertools.takewhile(lambda _: child.poll() is None, itertools.count()):
            with suppress(psutil.Error):
                if turn % 10 == 0:
                    family = [child, *child.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            if watches_threads:
                ready, before = _ready_threads(child.pid, now := {}), sum(spent.values())
                spent |= now
                by_ready[max(1, ready)] += (sum(spent.values()) - before) / 1e9
            time.sleep(0.02)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, child.args)
    return Run(time.perf_counter() - start, peak, by_ready)


def _ready_threads(pid: int, nanoseconds: dict[str, int]) -> int:
    """It also notes each thread's processor time so far. Linux only."""
    ready = 0
    with suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            with suppress(OSError):
                ready += (task / "stat").read_text().rsplit(") ", 1)[1].startswith("R")
                nanoseconds[task.name] = int((task / "schedstat").read_text().split()[0])
    return ready


def relative_difference(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm((found - expected).ravel()) / np.linalg.norm(expected.ravel()))
