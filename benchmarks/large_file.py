"""Images, reconstructs and predicts a Measurement Set that is ten times the memory budget.

The targets, against the same command with the samples held in memory: peak resident memory of
all its processes within the budget plus 200 MB, the same result, and at most 1.5 times as long.
"""

import sys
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
#: CLEAN turns differences of epsilon into different faint components.
CLEAN_DIFFERENCE = 1e-3
CASES = (
    "image --weight natural",
    "image --weight uniform",
    "image --weight briggs",
    "image --psf psf.fits",
    "image --channels-out 4",
    "image --pol IQUV",
    "reconstruct --weight briggs",
    "predict",
)
#: Held, and streamed, and how far their results differ.
Comparison = tuple[Run, Run, float]


def compare_images(command: list[object], budget: list[str], folder: Path) -> Comparison:
    held = measure(*command, "-o", "held", "--overwrite", folder=folder)
    streamed = measure(*command, *budget, "-o", "streamed", "--overwrite", folder=folder)
    suffix = "-image.fits" * ("reconstruct" in command)
    images = (fits.getdata(folder / f"{name}{suffix}") for name in ("streamed", "held"))
    return held, streamed, relative_difference(*images)


def compare_predictions(
    common: list[str], grid: list[object], budget: list[str], path: Path, folder: Path
) -> Comparison:
    measure(*WSRS, "image", path, *grid, "-o", "dirty.fits", folder=folder)
    pixels, header = fits.getdata(folder / "dirty.fits", header=True)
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
        "--only", action="append", metavar="COMMAND", help='as in "image --size 4096"'
    )
    arguments = parser.parse_args()
    common = ["--epsilon", str(arguments.epsilon), "--threads", str(arguments.threads)]
    is_met = True
    with observation(arguments) as (path, folder):
        megabytes = folder_bytes(path) // 10**7
        budget = ["--memory", f"{megabytes}MB"]

        grid = ["--size", arguments.size, "--scale", arguments.scale]
        print(f"| Command | In memory | {' '.join(budget)} | Time ratio | Difference |")
        print("| --- | --- | --- | --- | --- |")
        for case in arguments.only or CASES:
            name, *options = case.split()
            held, streamed, difference = (
                compare_predictions(common, grid, budget, path, folder)
                if name == "predict"
                else compare_images([*WSRS, name, path, *grid, *common, *options], budget, folder)
            )
            ratio = streamed.seconds / held.seconds
            runs = (f"{r.seconds:.1f} s, {r.peak_bytes / 1e6:.0f} MB" for r in (held, streamed))
            print(f"| `{case}` | {' | '.join(runs)} | {ratio:.2f} | {difference:.1e} |", flush=True)
            tolerance = CLEAN_DIFFERENCE if name == "reconstruct" else arguments.epsilon
            is_met &= streamed.peak_bytes <= megabytes * 1e6 + ALLOWANCE_BYTES
            is_met &= ratio <= MOST_SLOWDOWN and difference <= tolerance
    print("every target is met" if is_met else "a target is missed")
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
