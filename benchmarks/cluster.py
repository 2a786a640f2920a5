"""Time `wsrs image` on a local Dask cluster, and measure the rates that predict a larger job."""

from collections.abc import Callable
from pathlib import Path

from astropy.io import fits
from simulated_ms import WSRS, Run, measure, observation, parser_for, relative_difference

COPIES = 5


def compare(image: Callable[..., Run], threads: int, folder: Path) -> None:
    alone = image("alone.fits", "--threads", threads)
    shared = image("shared.fits", "--workers", threads, "--threads", 1)
    difference = relative_difference(
        *(fits.getdata(folder / f"{n}.fits") for n in ("shared", "alone"))
    )
    print(f"one process, {threads} threads   {alone.seconds:6.1f} s")
    print(f"{threads} workers, 1 thread each   {shared.seconds:6.1f} s")
    print(f"the images differ by {difference:.1e}")


def rates(image: Callable[..., Run], threads: int) -> None:
    """The same file given again adds visibilities but no coverage, and so no transforms."""
    options = ("rates.fits", "--workers", 1, "--threads", threads)
    once, often = image(*options), image(*options, copies=COPIES)
    each = (often.seconds - once.seconds) / (COPIES - 1)
    print(f"one worker: {once.seconds:.1f} s, or {often.seconds:.1f} s for {COPIES} copies")
    print(f"each copy   {each * threads:6.1f} core-seconds")
    print(f"fixed       {(once.seconds - each) * threads:6.1f} core-seconds")
    print(f"peak memory {often.peak_bytes / 1e9:6.1f} GB")


def main() -> None:
    parser = parser_for(__doc__, size=4096, scale="1.5asec")
    parser.add_argument("--rates", action="store_true", help="measure one worker's rates instead")
    arguments = parser.parse_args()
    with observation(arguments) as (path, folder):

        def image(output: str, *options: object, copies: int = 1) -> Run:
            pixels = ["--size", arguments.size, "--scale", arguments.scale]
            common = ["-o", output, "--overwrite", "--epsilon", arguments.epsilon, *pixels]
            return measure(*WSRS, "image", *[path] * copies, *common, *options, folder=folder)

        if arguments.rates:
            rates(image, arguments.threads)
        else:
            compare(image, arguments.threads, folder)


if __name__ == "__main__":
    main()
