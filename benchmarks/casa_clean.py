"""Cleans sparse arrays' data by default, and with CASA's tclean to the same pixels and threshold.

CASA lives in an environment of its own: pip install casatools casatasks casadata six.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from simulated_ms import WSRS, add_feeds, files

from sparse_array import observe_sparsely

TCLEAN = """
import sys
from casatasks import exportfits, importuvfits, tclean
path, size, cell, threshold = sys.argv[1:]
if not path.endswith(".ms"):
    importuvfits(path, path := "imported.ms")
tclean(path, imagename="casa", imsize=int(size), cell=cell, threshold=threshold, niter=10**6,
       pblimit=-1e-9, datacolumn="data")
for name in "image", "model":
    exportfits(f"casa.{name}", f"casa-{name}.fits")
"""


def clean_both(path: Path, pixels: list[str], casa: str, folder: Path) -> float:
    """Writes wsrs-*.fits and casa-*.fits, and returns the seconds that wsrs took."""
    start = time.perf_counter()
    command = [*WSRS, "reconstruct", path, "-o", "wsrs", *pixels]
    said = subprocess.check_output(command, cwd=folder, text=True)
    seconds = time.perf_counter() - start
    header, threshold = (
        fits.getheader(folder / "wsrs-image.fits"),
        re.findall(r"threshold (\S+)\n", said)[-1],
    )
    arguments = [path, str(header["NAXIS1"]), f"{header['CDELT2']!r}deg", f"{threshold}Jy"]
    subprocess.run([casa, "-c", TCLEAN, *arguments], cwd=folder, check=True, capture_output=True)
    return seconds


def total_size(folder: Path, side: str) -> float:
    return float(np.nansum(np.abs(fits.getdata(folder / f"{side}-model.fits"))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="real observations, of one field")
    parser.add_argument("--casa", default=sys.executable, help="the Python that has CASA")
    parser.add_argument("--seeds", type=int, default=16, help="simulated arrays")
    parser.add_argument("--default-pixels", action="store_true", help="for them too, not 256²")
    arguments, sides = parser.parse_args(), ("wsrs", "casa")
    for path in arguments.files:
        with tempfile.TemporaryDirectory() as name:
            seconds = clean_both(path.absolute(), [], arguments.casa, folder := Path(name))
            print(f"{path.name}, {seconds:.1f} s in wsrs")
            for side in sides:
                image = fits.getdata(folder / f"{side}-image.fits")
                extremes = f"peak {np.nanmax(image):.4g}, hole {np.nanmin(image):.3g} Jy/beam"
                print(
                    f"  {side}: Σ|model| {total_size(folder, side):.3f} Jy, {extremes}", flush=True
                )
    worst = np.zeros((len(sides), 3))
    for seed in range(arguments.seeds):
        with tempfile.TemporaryDirectory() as name:
            sky, folder = observe_sparsely(seed), Path(name)
            add_feeds(files.write_measurement_set(folder / "sparse.ms", sky.simulation))
            pixels = [] if arguments.default_pixels else sky.pixels
            clean_both(folder / "sparse.ms", pixels, arguments.casa, folder)
            for row, side in zip(worst, sides, strict=True):
                size = total_size(folder, side) / sky.flux.sum()
                np.maximum(row, [size, *sky.errors(folder / f"{side}-image.fits")], out=row)
    print(f"The worst of {arguments.seeds} simulated arrays")
    for (size, false, hole), side in zip(worst, sides, strict=True):
        print(f"  {side}: Σ|model| {size:.2f} of true, false peak {false:.1f}σ, hole {hole:.1f}σ")


if __name__ == "__main__":
    main()
