"""Race `wsrs reconstruct` against itself with the Hessian withheld."""

import math
import sys

from astropy.io import fits
from simulated_ms import WSRS, measure, observation, parser_for, relative_difference
from wsclean_clean import observe_sources

from wsrs._settings.units import parse_angle

RUNS = [
    "--method maxent",
    "--method maxent --memory 256MB",
    "--method maxent --workers 2",
    "--major-gain 0.3",
    "--major-gain 0.3 --memory 200MB",
]
WITHOUT = [
    sys.executable,
    "-c",
    "from wsrs.reconstruct._equations import WeightedNormal;"
    "WeightedNormal.expect = lambda *_: None;"
    "import wsrs.__main__",
]


def main() -> None:
    parser = parser_for(__doc__, size=512, scale="3asec")
    parser.set_defaults(visibilities=1e7)
    given = parser.parse_args()
    with observation(given) as (path, folder):
        observe_sources(path, given.size, 3600 * math.degrees(parse_angle("scale", given.scale)))
        common = (
            f"--size {given.size} --scale {given.scale} --epsilon {given.epsilon} --overwrite"
        ).split()
        print("| Options | With the Hessian | Without | Gain | Difference |")
        for options in RUNS:
            threads = given.threads // (2 if "--workers" in options else 1)
            command = ["reconstruct", path, *common, "--threads", max(1, threads), *options.split()]
            runs = [
                measure(*program, *command, "-o", name, folder=folder)
                for name, program in (("with", WSRS), ("without", WITHOUT))
            ]
            images = [fits.getdata(folder / f"{name}-image.fits") for name in ("with", "without")]
            cells = " | ".join(
                f"{run.seconds:.1f} s, {run.peak_bytes / 1e6:.0f} MB" for run in runs
            )
            gain = runs[1].seconds / runs[0].seconds
            print(f"| `{options}` | {cells} | {gain:.1f}× | {relative_difference(*images):.0e} |")


if __name__ == "__main__":
    main()
