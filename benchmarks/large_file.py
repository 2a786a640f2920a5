"""Images and predicts a Measurement Set that is ten times the memory budget.

The targets, against the same command with the samples held in memory: peak resident memory within
the budget plus 200 MB, the same result to epsilon, and at most 1.5 times as long.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from simulated_ms import (
    WSRS,
    Run,
    files,
    folder_bytes,
    measure,
    observation,
    parser_for,
    relative_difference,
)

ALLOWANCE_BYTES = 200e6
MOST_SLOWDOWN = 1.5
WEIGHTS = ("natural", "uniform", "briggs")
#: Held, and streamed, and how far their results differ.
Comparison = tuple[Run, Run, float]


def compare_images(command: list[object], budget: list[str], folder: Path) -> Comparison:
    held = measure(*command, "-o", "held.fits", "--overwrite", folder=folder)
    streamed = measure(*command, *budget, "-o", "streamed.fits", "--overwrite", folder=folder)
    images = (fits.getdata(folder / name) for name in ("streamed.fits", "held.fits"))
    return held, streamed, relative_difference(*images)


def compare_predictions(
    common: list[str], budget: list[str], path: Path, folder: Path
) -> Comparison:
    pixels, header = fits.getdata(folder / "held.fits", header=True)
    header["BUNIT"] = "Jy/pixel"
    fits.writeto(folder / "model.fits", np.where(pixels > pixels.max() / 2, pixels, 0), header)
    command = [*WSRS, "predict", "model.fits", path, *common, "--column"]
    held = measure(*command, "HELD", folder=folder)
    streamed = measure(*command, "STREAMED", *budget, folder=folder)
    with files.open_table(path) as table:
        stride = max(1, table.nrows() // 10_000)
        columns = [table.getcol(name, rowincr=stride) for name in ("STREAMED", "HELD")]
        table.removecols(["STREAMED", "HELD"])
    return held, streamed, relative_difference(*columns)


def main() -> int:
    parser = parser_for(__doc__, size=2048, scale="2asec")
    parser.add_argument(
        "--only", action="append", metavar="OPTIONS", help='image with these, as in "--pol IQUV"'
    )
    arguments = parser.parse_args()
    common = ["--epsilon", str(arguments.epsilon), "--threads", str(arguments.threads)]
    is_met = True
    with observation(arguments) as (path, folder):
        megabytes = folder_bytes(path) // 10**7
        budget = ["--memory", f"{megabytes}MB"]

        def comparisons() -> Iterator[tuple[str, Comparison]]:
            command = [*WSRS, "image", path, "--size", arguments.size, "--scale", arguments.scale]
            for case in arguments.only or [f"--weight {weight}" for weight in WEIGHTS]:
                options = [*common, *case.split()]
                yield f"`image {case}`", compare_images([*command, *options], budget, folder)
            if not arguments.only:
                yield "`predict`", compare_predictions(common, budget, path, folder)

        print(f"| Command | In memory | {' '.join(budget)} | Time ratio | Difference |")
        print("| --- | --- | --- | --- | --- |")
        for name, (held, streamed, difference) in comparisons():
            ratio = streamed.seconds / held.seconds
            runs = (f"{r.seconds:.1f} s, {r.peak_bytes / 1e6:.0f} MB" for r in (held, streamed))
            print(f"| {name} | {' | '.join(runs)} | {ratio:.2f} | {difference:.1e} |", flush=True)
            is_met &= streamed.peak_bytes <= megabytes * 1e6 + ALLOWANCE_BYTES
            is_met &= ratio <= MOST_SLOWDOWN and difference <= arguments.epsilon
    print("every target is met" if is_met else "a target is missed")
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
