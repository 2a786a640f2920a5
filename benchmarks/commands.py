"""Runs whole WSClean command lines through wsrs and through WSClean 3.6.

Each line runs with `-j 2`, which is timed, and with `-j 32`, whose time on 32 cores is projected
from how many threads are ready to run: processor time that is spent while k are ready counts as
1/k. "Serial" is the part of wsrs's processor time in which only one is: starting Python, opening
the files, and writing a model column.

"Difference" is the relative L2 difference in the middle of the last dirty images. Most of it comes
from WSClean's smaller grid, which `-no-min-grid-resolution` turns off.
"""

import argparse
import shutil
import tempfile
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from astropy.io import fits
from casacore import tables
from simulated_ms import WSRS, files, find_wsclean, measure, relative_difference, write_observation

VISIBILITIES = 1e7
SOURCES, FAINTEST_JY, BRIGHTEST_JY = 25, 0.02, 5.0
NOISE_JY = 0.3
#: The sources fill this field.
SIZE, PIXEL_ASEC = 1024, 2
LARGE, SMALL = (f"-size {n} {n} -scale {PIXEL_ASEC}asec" for n in (2 * SIZE, SIZE))
CLEAN = "-weight briggs 0 -niter 100000 -mgain 0.85 -auto-mask 5 -auto-threshold 2"
NO_COLUMN = "-no-update-model-required"
#: Each with its file. WSClean is given its own options for working side by side.
JOBS = {
    "self-calibration": f"{LARGE} {CLEAN} -channels-out 4 -join-channels -fit-spectral-pol 2 "
    "-parallel-gridding 4 -parallel-deconvolution 512 obs.ms",
    "multiscale": f"{SMALL} {CLEAN} -multiscale -multiscale-max-scales 4 {NO_COLUMN} obs.ms",
    "dirty cube": f"{SMALL} -weight briggs 0 -channels-out 64 -parallel-gridding 16 obs.ms",
    "cleaned cube": f"{SMALL} -weight briggs 0 -niter 5000 -mgain 0.9 -auto-threshold 5 "
    f"-channel-range 0 16 -channels-out 16 -parallel-gridding 16 {NO_COLUMN} obs.ms",
    "snapshots": f"{LARGE} -weight natural -intervals-out 26 -no-dirty obs.ms",
    "tiny planes": "-size 64 64 -scale 2amin -channels-out 2000 line.ms",
    "start-up": "-size 64 64 -scale 2amin -channel-range 0 4 line.ms",
}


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


def race(line: str, folder: Path) -> list[float]:
    """The figures of a row of the table."""
    runs, images = [], []
    for program in [*WSRS, "wsclean"], [find_wsclean()]:
        for threads in 2, 32:
            (folder / "out").mkdir()
            command = *program, "-j", threads, "-gridder", "wgridder", "-name", "out/a"
            runs.append(
                measure(*command, *line.split(), folder=folder, watches_threads=threads > 2)
            )
            last = max([*folder.glob("out/*-dirty.fits")] or folder.glob("out/*-image.fits"))
            pixels = fits.getdata(last, memmap=False)[0, 0]
            middle = slice(len(pixels) // 8, -len(pixels) // 8)  # WSClean's edges are aliased
            images.append(pixels[middle, middle])
            shutil.rmtree(folder / "out")
            with files.open_table(folder / "obs.ms") as table:
                table.removecols([name for name in table.colnames() if name == "MODEL_DATA"])
    ours, ours_on_many, theirs, theirs_on_many = runs
    return [
        *(theirs.seconds, ours.seconds, theirs.seconds / ours.seconds),
        *(run.peak_bytes / 1e6 for run in (theirs, ours)),
        theirs_on_many.projected(32) / ours_on_many.projected(32),
        ours_on_many.by_ready[1] / ours_on_many.projected(1),
        ours_on_many.peak_bytes / 1e6,
        relative_difference(images[0], images[2]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    names, rows = parser.parse_args().jobs, []
    if unknown := set(names) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()!r}; choose from {', '.join(JOBS)}")
    with tempfile.TemporaryDirectory(prefix="wsrs-") as name:
        write_observation((folder := Path(name)) / "obs.ms", VISIBILITIES)
        observe_sources(folder / "obs.ms", SIZE, PIXEL_ASEC)
        line = files.simulate(bands=[(140e6, 150e6, 2000)], antennas=27, noise=0.2)
        files.write_measurement_set(folder / "line.ms", line)
        heads = "Job|WSClean|wsrs|Speed|Memory: WSClean, wsrs|Projected speed on 32|Serial|Memory"
        print("|", heads.replace("|", " | "), "| Difference |\n" + "| --- " * 9 + "|")
        cells = "{:.1f} s|{:.1f} s|{:.1f}×|{:.0f}, {:.0f} MB|{:.1f}×|{:.0%}|{:.0f} MB|{:.0e}"
        for job in names:
            rows.append(race(JOBS[job], folder))
            print(f"| {job} |", cells.format(*rows[-1]).replace("|", " | "), "|", flush=True)
    means = (geometric_mean(row[column] for row in rows) for column in (2, 5))
    print("\nGeometric means: {:.1f}× on two cores, {:.1f}× projected to 32".format(*means))


if __name__ == "__main__":
    main()
