"""Images with diagonal gains for each facet, through wsrs and through WSClean 3.6.

"Difference" is the relative L2 difference of the dirty images, or of the predicted columns. Most of
it comes from WSClean's smaller grid. WSClean is not run with ten times the facets.
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np
from astropy.io import fits
from commands import LARGE, PIXEL_ASEC, SIZE, scatter_sources
from simulated_ms import (
    ANTENNAS,
    WSRS,
    files,
    find_wsclean,
    measure,
    relative_difference,
    write_observation,
)

from wsrs._files.sky import Direction

VISIBILITIES, SIDE = 3e6, 2 * SIZE
FACETS = "-feather-size 0 -facet-regions {0}.reg -apply-facet-solutions {0}.h5 amplitude,phase"
IMAGE = f"{LARGE} -weight briggs 0 -data-column SKY"
CLEAN = "-niter 100000 -mgain 0.8 -nmiter 3 -no-update-model-required"
#: Each with the facets along a side.
JOBS = {
    "dirty and PSF": (5, f"{IMAGE} -make-psf"),
    "CLEAN, 3 cycles": (5, f"{IMAGE} {CLEAN}"),
    "predict": (5, "-predict"),
    "dirty and PSF, 256 facets": (16, f"{IMAGE} -make-psf"),
}


def position(column: float, row: float) -> tuple[float, float]:
    l, m = np.radians(PIXEL_ASEC / 3600) * np.array([SIDE // 2 - column, row - SIDE // 2])
    at = Direction(*np.radians([60, 40])).at_cosines(l, m)
    return at.ra, at.dec


def write_directions(folder: Path, count: int) -> None:
    """Square facets. A solution holds for one dump and 8 channels."""
    step, lines, middles = SIDE / count, ["fk5"], []
    for corner in np.ndindex(count, count):
        corners = [position(*step * np.add(corner, k)) for k in ((0, 0), (1, 0), (1, 1), (0, 1))]
        middles.append(position(*step * np.add(corner, 0.5)))
        lines.append(f"polygon({','.join(map(str, np.degrees(corners).flat))})")
    (folder / f"{count}.reg").write_text("\n".join(lines) + "\n")
    with files.open_table(folder / "obs.ms") as table:
        axes = {"time": np.unique(table.getcol("TIME")), "freq": np.linspace(1.21e9, 1.39e9, 8)}
    names = {"ant": [f"A{n}" for n in range(ANTENNAS)], "dir": [f"D{n}" for n in range(count**2)]}
    axes |= {key: np.array(own, "S8") for key, own in (names | {"pol": ["XX", "YY"]}).items()}
    rng, shape = np.random.default_rng(0), tuple(map(len, axes.values()))
    with h5py.File(folder / f"{count}.h5", "w") as file:
        solset, columns = file.create_group("sol000"), [("name", "S8"), ("dir", "f4", 2)]
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset["source"] = np.rec.fromarrays([axes["dir"], middles], columns)
        for kind, mean in ("amplitude", 1), ("phase", 0):
            soltab = solset.create_group(kind)
            soltab.attrs["TITLE"] = np.bytes_(kind)
            soltab.update(axes, val=rng.normal(mean, 0.1, shape), weight=np.ones(shape, "f2"))
            for array in soltab["val"], soltab["weight"]:
                array.attrs["AXES"] = np.bytes_(",".join(axes))


def run(program: list[str], count: int, line: str, folder: Path) -> tuple[float, float, np.ndarray]:
    """Seconds, megabytes, and the image or the column."""
    words = f"-j 2 -gridder wgridder -name out {FACETS.format(count)} {line} obs.ms".split()
    found = measure(*program, *words, folder=folder)
    if "-predict" in line:
        with files.open_table(folder / "obs.ms") as table:
            result = table.getcol("SKY" if "SKY" in line else "MODEL_DATA")
    else:
        middle = slice(SIDE // 8, -SIDE // 8)  # WSClean's edges are aliased
        result = fits.getdata(folder / "out-dirty.fits", memmap=False)[0, 0, middle, middle]
    return found.seconds, found.peak_bytes / 1e6, result


def observe(folder: Path, ours: list[str]) -> None:
    """The column SKY gets some sources, seen through the gains."""
    write_observation(folder / "obs.ms", VISIBILITIES)
    for count in {count for count, _ in JOBS.values()}:
        write_directions(folder, count)
    run(ours, 5, LARGE, folder)
    model, header = fits.getdata(folder / "out-dirty.fits", header=True, memmap=False)
    rows, columns, fluxes = scatter_sources(SIDE)
    model[...] = 0
    model[0, 0, rows.astype(int), columns.astype(int)] = fluxes
    fits.writeto(folder / "out-model-pb.fits", model, header)
    run(ours, 5, "-predict -model-column SKY", folder)


def main() -> None:
    ours, theirs = [*WSRS, "wsclean"], [find_wsclean()]
    with tempfile.TemporaryDirectory(prefix="wsrs-") as name:
        observe(folder := Path(name), ours)
        print("| Job | WSClean | wsrs | Speed | Memory: WSClean, wsrs | Difference |")
        print("| --- " * 6 + "|")
        for job, (count, line) in JOBS.items():
            seconds, size, result = run(ours, count, line, folder)
            cells = ["", f"{seconds:.1f} s", "", f"{size:.0f} MB", ""]
            if count == 5:
                slower, larger, other = run(theirs, count, line, folder)
                cells[0], cells[2] = f"{slower:.1f} s", f"{slower / seconds:.1f}×"
                cells[3] = f"{larger:.0f}, {cells[3]}"
                cells[4] = f"{relative_difference(result, other):.0e}"
            print(f"| {job} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
