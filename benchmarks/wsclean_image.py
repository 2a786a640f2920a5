"""Times `wsrs image` beside WSClean's wgridder, for the same dirty image, accuracy and threads.

Both are whole commands, from start-up to the written FITS file. The target is twice as fast.
"""

import sys

from astropy.io import fits
from simulated_ms import WSRS, find_wsclean, measure, observation, parser_for, relative_difference

TARGET = 2.0


def main() -> int:
    parser = parser_for(__doc__, size=4096, scale="1.5asec")
    arguments = parser.parse_args()
    wsclean = find_wsclean()
    size, scale, epsilon = arguments.size, arguments.scale, arguments.epsilon
    with observation(arguments) as (path, folder):
        options = f"--size {size} --scale {scale} --epsilon {epsilon} --threads {arguments.threads}"
        ours = measure(*WSRS, "image", path, "-o", "wsrs.fits", *options.split(), folder=folder)
        options = (
            f"-size {size} {size} -scale {scale} -j {arguments.threads} -weight natural "
            f"-gridder wgridder -wgridder-accuracy {epsilon} -no-min-grid-resolution "
            "-weighting-rank-filter 0 -reorder -no-dirty"  # reordering is its quicker way here
        )
        theirs = measure(wsclean, *options.split(), path, folder=folder)
        images = (fits.getdata(folder / name) for name in ("wsrs.fits", "wsclean-image.fits"))
        difference = relative_difference(*images)

    for name, run in (("wsrs", ours), ("WSClean", theirs)):
        print(f"{name:<8} {run.seconds:6.1f} s {run.peak_bytes / 1e6:6.0f} MB")
    ratio = theirs.seconds / ours.seconds
    print(f"wsrs is {ratio:.1f} times as fast; the images differ by {difference:.1e}")
    return 0 if ratio >= TARGET and difference <= 2 * epsilon else 1


if __name__ == "__main__":
    sys.exit(main())
