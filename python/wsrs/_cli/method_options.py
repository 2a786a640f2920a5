"""The options that choose and steer the method of `wsrs reconstruct`."""

import argparse

from wsrs.reconstruct._choice import DEFAULTS, METHODS
from wsrs.reconstruct._clean import AUTO_THRESHOLD


def add_method_options(parser: argparse.ArgumentParser) -> None:
    usual = DEFAULTS["clean"]
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, default="clean", help="default: %(default)s")
    add("--mask", metavar="FITS", help="an image on the same pixels, non-zero where flux may lie")
    add("--max-cycles", type=int, metavar="N", help=f"default: {usual['max_cycles']}")

    add = parser.add_argument_group("clean").add_argument
    add("--gain", type=float, help=f"fraction of the peak per iteration (default: {usual['gain']})")
    add(
        "--major-gain",
        type=float,
        metavar="GAIN",
        help=f"fraction of the peak per major cycle (default: {usual['major_gain']})",
    )
    add("--threshold", metavar="FLUX", help="stop at this residual peak, as in 0.5mJy")
    add(
        "--auto-threshold",
        type=float,
        metavar="SIGMA",
        help=f"stop at this multiple of the RMS (default: {AUTO_THRESHOLD:g}, unless --threshold)",
    )
    add("--multiscale", action="store_true", default=None, help="use extended components too")
    add("--max-iterations", type=int, metavar="N", help=f"default: {usual['max_iterations']}")

    add = parser.add_argument_group("maxent").add_argument
    add(
        "--noise",
        metavar="FLUX",
        help="the standard deviation of a visibility's real part, as in 8Jy, "
        "or 'weights' if those are 1/variance (default: estimated)",
    )
    add("--default", metavar="FLUX", help="the default level per pixel (default: from the data)")
    add("--smoothing", metavar="ANGLE", help="width of the intrinsic correlation function")
