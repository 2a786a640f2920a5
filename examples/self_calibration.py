"""One round of self-calibration: image, solve for gains against MODEL_DATA, and image again.

    python examples/self_calibration.py OBS.ms -size 64 64 -scale 2amin

It works on a copy, to which it first gives an error in each antenna's phase. The Measurement Set
must have one window and one field. Any options after it go to `wsrs wsclean`.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from casacore import tables

CLEAN = "-niter 10000 -mgain 0.8 -auto-mask 6 -auto-threshold 1 -weight briggs 0 -quiet"


def image(path: Path, options: list[str]) -> float:
    """Cleans, which also writes MODEL_DATA. Gives the residual's RMS."""
    name = path.with_name("sky")
    command = [sys.executable, "-m", "wsrs", "wsclean", "-name", name, *CLEAN.split()]
    subprocess.run([*command, *options, path], check=True)
    return float(fits.getdata(f"{name}-residual.fits").std())


def baseline_gains(table: tables.table, gains: np.ndarray) -> np.ndarray:
    first, second = table.getcol("ANTENNA1"), table.getcol("ANTENNA2")
    return (gains[first] * gains[second].conj())[:, None, None]


def solve(table: tables.table, antennas: int) -> np.ndarray:
    """The phases g that minimise Σ |V − g₁ M g₂*|², by power iteration."""
    products = table.getcol("DATA") * table.getcol("MODEL_DATA").conj()
    sums = np.where(table.getcol("FLAG"), 0, products).sum(axis=(1, 2))
    matrix = np.zeros((antennas, antennas), complex)
    np.add.at(matrix, (table.getcol("ANTENNA1"), table.getcol("ANTENNA2")), sums)
    matrix += matrix.conj().T
    np.fill_diagonal(matrix, 0)
    gains = np.ones(antennas, complex)
    for _ in range(100):
        gains = np.exp(1j * np.angle(matrix @ gains))
    return gains


def self_calibrate(original: Path, options: list[str]) -> tuple[float, float]:
    """The residual's RMS before and after."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(shutil.copytree(original, Path(folder, "copy.ms")))
        with tables.table(str(path), readonly=False, ack=False) as table:
            antennas = int(max(table.getcol("ANTENNA1").max(), table.getcol("ANTENNA2").max())) + 1
            errors = np.exp(1j * np.random.default_rng(0).normal(0, 0.2, antennas))
            table.putcol("DATA", table.getcol("DATA") * baseline_gains(table, errors))
        before = image(path, [*options, "-data-column", "DATA"])
        with tables.table(str(path), readonly=False, ack=False) as table:
            if "CORRECTED_DATA" not in table.colnames():
                table.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, 2, valuetype="complex"))
            gains = baseline_gains(table, solve(table, antennas))
            table.putcol("CORRECTED_DATA", table.getcol("DATA") / gains)
        return before, image(path, options)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    rms = self_calibrate(Path(sys.argv[1]), sys.argv[2:])
    print("residual RMS: {:.3g} Jy/beam before, {:.3g} after".format(*rms))
