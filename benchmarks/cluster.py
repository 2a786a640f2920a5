"""Times `wsrs image` on a local Dask cluster, beside one process with as many threads."""

from collections.abc import Callable
from pathlib import Path

from astropy.io import fits
from simulated_ms import WSRS, Run, measure, observation, parser_for, relative_difference


def compare(image: Callable[..., Run], threads: int, folder: Path) -> None:
    alone = image("alone.fits", "--threads", threads)
    shared = image("shared.fits", "--workers", threads, "--threads", 1)
    difference = relative_difference(
        *(fits.getdata(folder / f"{n}.fits") for n in ("shared", "alone"))
    )
    print(f"one process, {threads} threads   {alone.seconds:6.1f} s")
    print(f"{threads} workers, 1 thread each   {shared.seconds:6.1f} s")
    print(f"the images differ by {difference:.1e}")


def main() -> None:
    parser = parser_for(__doc__, size=4096, scale="1.5asec")
    arguments = parser.parse_args()
    with observation(arguments) as (path, folder):

        def image(output: str, *options: object) -> Run:
            pixels = ["--size", arguments.size, "--scale", arguments.scale]
            common = ["-o", output, "--overwrite", "--epsilon", arguments.epsilon, *pixels]
            return measure(*WSRS, "image", path, *common, *options, folder=folder)

        compare(image, arguments.threads, folder)


if __name__ == "__main__":
    main()
