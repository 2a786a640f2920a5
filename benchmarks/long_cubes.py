"""Peak memory against the number of planes, and against `--memory` where that is hard to keep."""

import argparse
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

from simulated_ms import WSRS, files, measure

MOST_GROWTH = 1.25
#: Bytes that the manual allows beyond the budget, for Python and its libraries.
ALLOWANCE = 200e6
CLEAN = "--max-cycles 2 --max-iterations 100"
PIXELS, WSCLEAN = "--size 1024 --scale 30asec", "-size 1024 1024 -scale 30asec"
LINE = "--channels 0:N --channels-out all --frame LSRK --continuum-channels 200:300"
#: Each is run with 16 and with 160 in place of N. The planes have a channel each.
GROWING = {
    "image, planes": f"image line.ms -o out.fits {PIXELS} --channels 0:N --channels-out N",
    "image, intervals": f"image movie.ms -o out.fits {PIXELS} --intervals-out N",
    "reconstruct, planes": f"reconstruct line.ms -o out {PIXELS} {CLEAN} --channels 0:N "
    "--channels-out N",
    "reconstruct, intervals": f"reconstruct movie.ms -o out {PIXELS} {CLEAN} --intervals-out N",
    "image, line steps": f"image line.ms -o out.fits {PIXELS} {LINE}",
    "reconstruct, line steps": f"reconstruct line.ms -o out {PIXELS} {CLEAN} {LINE} --common-beam",
    "wsclean, planes": f"wsclean {WSCLEAN} -niter 100 -channel-range 0 N -channels-out N line.ms",
    "wsclean, intervals": f"wsclean {WSCLEAN} -niter 100 -intervals-out N movie.ms",
}
LARGE = f"reconstruct movie.ms -o out --size 4096 --scale 8asec {CLEAN}"
#: Each with its budget in MB, and under a limit of 1,024 descriptors.
LIMITED = {
    "1,000 dirty planes": (500, f"image line.ms -o out.fits {PIXELS} --channels-out 1000"),
    "1,000 joined bands": (
        200,
        f"reconstruct line.ms -o out --size 96 --scale 2amin {CLEAN} --channels-out 1000 "
        "--join-channels",
    ),
    "a column, -channel-range": (
        60,
        "wsclean -size 512 512 -scale 1amin -niter 100 -mgain 0.8 -channel-range 8 16 line.ms",
    ),
    "a beam of 1,000 pixels": (950, f"{LARGE} --beam 8000asec"),
    "a scale of 2,000": (950, f"{LARGE} --multiscale --multiscale-scales 0,2000"),
    "a Gaussian one": (
        1200,
        f"{LARGE} --multiscale --multiscale-scales 0,2000 --multiscale-shape gaussian",
    ),
}


def peak_of(line: str, folder: Path) -> float:
    peak = measure(*WSRS, *line.split(), folder=folder).peak_bytes
    for path in folder.glob("*.fits"):
        path.unlink()
    return peak


def rows(folder: Path, names: list[str]) -> Iterator[tuple[str, str, bool]]:
    for name in (name for name in names if name in GROWING):
        few, many = (peak_of(GROWING[name].replace("N", n), folder) for n in ("16", "160"))
        text = f"{few / 1e6:.0f} MB for 16, {many / 1e6:.0f} MB for 160: {many / few:.2f} times"
        yield name, text, many <= MOST_GROWTH * few
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
    for name in (name for name in names if name in LIMITED):
        budget, line = LIMITED[name]
        limit = f"-abs-mem {budget * 1e6 / 2**30}" if "wsclean" in line else f"--memory {budget}MB"
        peak = peak_of(f"{line} {limit}", folder)
        yield name, f"{peak / 1e6:.0f} MB within {budget} MB", peak <= budget * 1e6 + ALLOWANCE


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a part of the names of some rows")
    only = parser.parse_args().only
    names, failures = [name for name in (*GROWING, *LIMITED) if only in name], 0
    with tempfile.TemporaryDirectory() as name:
        folder, array = Path(name), {"antennas": 27, "noise": 0.2}
        line = files.simulate(bands=[(140e6, 150e6, 1000)], times=16, **array)
        files.write_measurement_set(folder / "line.ms", line)
        files.write_measurement_set(folder / "movie.ms", files.simulate(times=160, **array))
        for label, text, holds in rows(folder, names):
            print(f"{label:<26} {text}{'' if holds else '   TOO MUCH'}", flush=True)
            failures += not holds
    return failures


if __name__ == "__main__":
    raise SystemExit(main())
