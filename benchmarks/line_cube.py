"""What a frame, continuum subtraction and a common beam add to the time of an HI cube.

Two tracks of a VLA-like array see the examples' galaxy. Runs that subtract nothing get data without
a continuum, so that all have the same line to clean. long_cubes.py measures the steps' memory.
The exit status is 1 if any run takes over 1.25 times as long as the plain one.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from simulated_ms import WSRS, measure

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
import simulated_galaxy as galaxy

LIMIT = 1.25
#: The line-free channels at each end of the band, which are not imaged.
MARGIN = 40
COMMANDS = {"dirty": "image -o out-image.fits", "cleaned": "reconstruct -o out --auto-mask 5"}


def steps_for(planes: int) -> dict[str, dict[str, str]]:
    """The options that each adds to the plain run's, or changes."""
    middle = galaxy.REST_FREQUENCY * (1 - galaxy.VELOCITY / galaxy.LIGHT)
    low, high = (middle + side * planes / 2 * galaxy.CHANNEL_HZ for side in (-1, 1))
    steps = {
        "frame": {"--frame": "LSRK", "--channels": f"{low}Hz:{high}Hz", "--channels-out": "all"},
        "continuum": {
            "--continuum-channels": f"0:{MARGIN},{MARGIN + planes}:{2 * MARGIN + planes}"
        },
        "common beam": {"--common-beam": ""},
    }
    return {"plain": {}, **steps, "all": {k: v for step in steps.values() for k, v in step.items()}}


def timed(command: str, options: dict[str, str], planes: int, folder: Path) -> tuple[float, ...]:
    """Elapsed seconds, the processor's seconds, and the peak memory in MB."""
    data = folder / ("sky" if "--continuum-channels" in options else "line")
    words = f"{command} {' '.join(map(' '.join, options.items()))} --rest-frequency HI".split()
    before = sum(os.times()[2:4])
    run = measure(*WSRS, *words, *(data / name for name in galaxy.TRACKS), "-q", folder=folder)
    if (made := fits.getval(folder / "out-image.fits", "NAXIS3")) != planes:
        sys.exit(f"{' '.join(words)} made {made} planes, not {planes}")
    for path in folder.glob("*.fits"):
        path.unlink()
    return run.seconds, sum(os.times()[2:4]) - before, run.peak_bytes / 1e6


def main() -> bool:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--planes", type=int, default=200, help="an even number; the line fills 66")
    add("--dumps", type=int, default=80, help="in each track, of 351 baselines")
    add("--size", type=int, default=512, help="pixels a side")
    add("--repeats", type=int, default=2, help="the fastest counts")
    arguments, is_slow = parser.parse_args(), False
    planes, dumps, size = arguments.planes, arguments.dumps, arguments.size
    plain = {"--size": str(size), "--scale": "4asec", "--channels-out": str(planes)}
    plain["--channels"] = f"{MARGIN}:{MARGIN + planes}"
    print(f"{planes} planes of {size}², each of {2 * 351 * dumps:,} rows")
    with tempfile.TemporaryDirectory() as name:
        # The noise is the VLA's, in its C configuration.
        array = {"channels": planes + 2 * MARGIN, "dumps": dumps, "arm_length_m": 1900}
        for sky in "sky", "line":
            Path(name, sky).mkdir()
            galaxy.observe(
                Path(name, sky), continuum=sky == "sky", noise=0.013 * dumps**0.5, **array
            )
        for kind, command in COMMANDS.items():
            steps = {step: plain | options for step, options in steps_for(planes).items()}
            # In turns, so that a drift in the machine's speed falls on all alike.
            runs = [
                [timed(command, options, planes, Path(name)) for options in steps.values()]
                for _ in range(arguments.repeats)
            ]
            best = np.min(runs, axis=0)
            for step, (seconds, _, peak), ratios in zip(steps, best, best / best[0], strict=True):
                print(
                    f"{kind + ', ' + step:<21}{seconds:6.1f} s {peak:5.0f} MB   {ratios[0]:.2f} "
                    f"times as long, {ratios[1]:.2f} of CPU",
                    "  TOO SLOW" if ratios[0] > LIMIT else "",
                    flush=True,
                )
                is_slow |= ratios[0] > LIMIT
    return bool(is_slow)


if __name__ == "__main__":
    sys.exit(main())
