"""CLEAN a simulated Measurement Set with wsrs and with WSClean; compare the fluxes and times."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from casacore import tables
from simulated_ms import WSRS, find_wsclean, measure, write_observation

SOURCES, FAINTEST_JY, BRIGHTEST_JY = 25, 0.2, 5.0
NOISE_JY = 0.3
GAIN, MAJOR_GAIN = 0.1, 0.8
APERTURE_PIXELS = 8  # from the source to the edge of the square in which its flux is summed
TOLERANCE = 0.01


def scatter_sources(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and fluxes. The sources lie between pixels, out to the image's corners."""
    rng = np.random.default_rng(1)
    lattice = np.linspace(0.05 * size, 0.95 * size, round(SOURCES**0.5))
    rows, columns = (
        axis.ravel() + rng.uniform(-0.03, 0.03, SOURCES) * size
        for axis in np.meshgrid(lattice, lattice)
    )
    return rows, columns, rng.permutation(np.geomspace(FAINTEST_JY, BRIGHTEST_JY, SOURCES))


def observe_sources(path: Path, size: int, pixel_asec: float) -> int:
    """Replace DATA by the exact sum, plus noise. Returns the number of visibilities."""
    rows, columns, fluxes = scatter_sources(size)
    l, m = np.radians(pixel_asec / 3600) * np.array([size // 2 - columns, rows - size // 2])
    directions = np.array([l, m, np.sqrt(1 - l * l - m * m) - 1])
    with tables.table(f"{path}/SPECTRAL_WINDOW", ack=False) as windows:
        per_metre = windows.getcell("CHAN_FREQ", 0) / 299792458
    rng, step = np.random.default_rng(2), 1000
    with tables.table(str(path), readonly=False, ack=False) as table:
        for start in range(0, table.nrows(), step):
            turns = (table.getcol("UVW", start, step) @ directions)[:, None] * per_metre[:, None]
            phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            data = rng.normal(0, NOISE_JY, (*phase.shape[:2], 8)).view(complex)
            data[..., ::3] += (np.cos(phase) @ fluxes + 1j * (np.sin(phase) @ fluxes))[..., None]
            table.putcol("DATA", data, start, len(data))
        return table.nrows() * len(per_metre)


def commands(given: argparse.Namespace) -> dict[str, list[object]]:
    size, threads = given.size, given.threads
    ours = (
        f"reconstruct obs.ms -o wsrs --size {size} --scale {given.pixel}asec --threads {threads} "
        f"--weight briggs --robust 0 --epsilon {given.epsilon} "
        f"--gain {GAIN} --major-gain {MAJOR_GAIN} --threshold {given.threshold}"
    )
    # WSClean is spared the writing of MODEL_DATA, which wsrs does not do either.
    theirs = (
        f"-name wsclean -size {size} {size} -scale {given.pixel}asec -j {threads} "
        f"-weight briggs 0 -weighting-rank-filter 0 -gridder wgridder "
        f"-wgridder-accuracy {given.epsilon} "
        f"-gain {GAIN} -mgain {MAJOR_GAIN} -abs-threshold {given.threshold} -niter 1000000 "
        "-reorder -no-update-model-required"
    )
    if given.bands > 1:
        ours += f" --channels-out {given.bands} --join-channels --spectral-terms 2"
        theirs += f" -channels-out {given.bands} -join-channels -fit-spectral-pol 2"
    return {"wsrs": [*WSRS, *ours.split()], "wsclean": [find_wsclean(), *theirs.split(), "obs.ms"]}


def model_fluxes(path: Path) -> np.ndarray:
    model, reach = fits.getdata(path)[0, 0], APERTURE_PIXELS
    rows, columns = np.rint(scatter_sources(len(model))[:2]).astype(int)
    return np.array(
        [
            model[row - reach : row + reach + 1, column - reach : column + reach + 1].sum()
            for row, column in zip(rows, columns, strict=True)
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--visibilities", type=float, default=1e7, help="default: %(default)g")
    parser.add_argument("--threads", type=int, default=2, help="default: %(default)s")
    add = partial(parser.add_argument, help="default: %(default)s")
    add("--size", type=int, default=2048)
    add("--pixel", type=float, default=2, metavar="ARCSEC")
    add("--bands", type=int, default=1)
    add("--threshold", type=float, default=0.002, metavar="JY")
    add("--epsilon", type=float, default=1e-5)
    arguments = parser.parse_args()
    size, whole = arguments.size, {"wsrs": "-mfs", "wsclean": "-MFS"}
    programs = commands(arguments)

    seconds, fluxes = {}, {}
    with tempfile.TemporaryDirectory(prefix="wsrs-") as name:
        folder = Path(name)
        write_observation(folder / "obs.ms", arguments.visibilities)
        count = observe_sources(folder / "obs.ms", size, arguments.pixel)
        print(f"{count:,} visibilities, {size}² pixels, {arguments.threads} threads")
        print("           time   memory  residual RMS  worst flux error")
        for program, command in programs.items():
            seconds[program], peak_bytes = measure(*command, folder=folder)
            prefix = program + whole[program] * (arguments.bands > 1)
            fluxes[program] = model_fluxes(folder / f"{prefix}-model.fits")
            rms = fits.getdata(folder / f"{prefix}-residual.fits").std()
            error = np.abs(fluxes[program] / scatter_sources(size)[2] - 1).max()
            print(
                f"{program:8} {seconds[program]:4.1f} s {peak_bytes / 1e6:5.0f} MB "
                f"{1e3 * rms:9.3f} mJy {error:17.2%}"
            )
    difference = np.abs(fluxes["wsrs"] / fluxes["wsclean"] - 1).max()
    print(f"wsrs is {seconds['wsclean'] / seconds['wsrs']:.1f} times as fast")
    print(f"the {SOURCES} fluxes differ from WSClean's by at most {difference:.2%}")
    if not difference <= TOLERANCE:
        sys.exit(f"that is more than {TOLERANCE:.0%}")


if __name__ == "__main__":
    main()
