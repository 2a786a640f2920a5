"""Runs one command line through `wsrs wsclean` or through WSClean, each in a folder of its own."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import SCALE, SIZE, open_table
from wsrs._cli import main

PIXELS = f"-size {SIZE} {SIZE} -scale {SCALE}"
EXACT_GRIDDER = "-gridder wgridder -wgridder-accuracy 1e-6"
#: For WSClean, where no beam is compared: its fit can take longer than the images.
UNFITTED = f"{EXACT_GRIDDER} -no-fit-beam"


@dataclass
class Run:
    folder: Path

    @property
    def names(self):
        return sorted(path.name.removeprefix("out-") for path in self.folder.glob("out-*"))

    def __getitem__(self, name):
        return fits.getdata(self.folder / f"out-{name}.fits", memmap=False)[0, 0].astype(float)

    def header(self, name):
        return fits.getheader(self.folder / f"out-{name}.fits")


def words(folder, options, files):
    folder.mkdir(exist_ok=True)
    files = files if isinstance(files, list) else [files]
    return ["-name", str(folder / "out"), *shlex.split(f"{PIXELS} {options}"), *map(str, files)]


def ours(folder, options, files):
    assert main(["wsclean", *words(folder, options, files)]) == 0
    return Run(folder)


@cache
def _search():
    script = Path(__file__).resolve().parents[2] / ".ci" / "get-wsclean"
    return subprocess.run([script, "--no-install"], capture_output=True, text=True)


def wsclean_program():
    """WSClean 3.6, without which the test is skipped."""
    if (found := _search()).returncode:
        pytest.skip(found.stderr.strip())
    return found.stdout.strip()


def run_wsclean(arguments, folder, gridder=EXACT_GRIDDER):
    fixed = f"-j 1 {gridder} -no-min-grid-resolution -reorder -temp-dir ."
    done = subprocess.run(
        [wsclean_program(), *fixed.split(), *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-600:]


def theirs(folder, options, files, gridder=EXACT_GRIDDER):
    run_wsclean(words(folder, options, files), folder, gridder)
    return Run(folder)


def difference(got, want):
    return np.linalg.norm(got - want) / np.linalg.norm(want)


def column(path, name="MODEL_DATA"):
    with open_table(path) as table:
        return table.getcol(name) if name in table.colnames() else None
