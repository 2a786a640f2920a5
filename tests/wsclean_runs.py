"""Runs one command line through `wsrs wsclean` or through WSClean, each in a folder of its own."""

import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from simulated_files import SCALE, SIZE, open_table
from wsrs._cli import main

PIXELS = f"-size {SIZE} {SIZE} -scale {SCALE}"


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


def theirs(folder, options, files, gridder="-use-wgridder -wgridder-accuracy 1e-6"):
    if shutil.which("wsclean") is None:
        pytest.skip("wsclean is not installed")
    options = f"-j 1 {gridder} -no-small-inversion -reorder -temp-dir {folder} {options}"
    done = subprocess.run(
        ["wsclean", *words(folder, options, files)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-600:]
    return Run(folder)


def difference(got, want):
    return np.linalg.norm(got - want) / np.linalg.norm(want)


def column(path, name="MODEL_DATA"):
    with open_table(path) as table:
        return table.getcol(name) if name in table.colnames() else None
