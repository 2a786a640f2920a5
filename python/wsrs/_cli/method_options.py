"""The options that choose and steer the method of `wsrs reconstruct`."""

import argparse

from wsrs.reconstruct._choice import DEFAULTS, METHODS
from wsrs.reconstruct._clean_options import AUTO_THRESHOLD, MASKED_THRESHOLD, RMS_METHODS, SHAPES
from wsrs.reconstruct._major_cycles import MAX_CYCLES


def add_method_options(parser: argparse.ArgumentParser) -> None:
    usual = DEFAULTS["clean"]
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, default="clean", help="default: %(default)s")
    add("--mask", metavar="FITS", help="an image on the same pixels, non-zero where flux may lie")
    add("--border", type=float, metavar="PERCENT", help="put no flux this close to any edge")
    add("--horizon-margin", metavar="ANGLE", help="put no flux this close to the horizon")
    add(
        "--max-cycles",
        type=int,
        metavar="N",
        help=f"default: {MAX_CYCLES}, or more if sidelobes keep CLEAN's cycles short",
    )
    add(
        "--beam",
        nargs="+",
        metavar="ANGLE",
        help="restore with this width, or MAJOR MINOR ANGLE as in 8asec 5asec 30 (default: fitted)",
    )
    add("--circular-beam", action="store_true", help="make the fitted beam round, of the same area")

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
        help=f"stop at this multiple of the RMS (default: {AUTO_THRESHOLD:g} or a little more, or "
        f"{MASKED_THRESHOLD:g} with --auto-mask, unless --threshold)",
    )
    add(
        "--auto-mask",
        type=float,
        metavar="SIGMA",
        help="below this multiple of the RMS, clean only where there are components already",
    )
    add("--auto-mask-flux", metavar="FLUX", help="the same, below this flux")
    add("--local-rms", action="store_true", help="judge each peak by the RMS around it")
    add("--local-rms-window", type=float, metavar="BEAMS", help="default: 25")
    add("--local-rms-method", choices=RMS_METHODS, help=f"default: {RMS_METHODS[0]}")
    add("--initial-model", nargs="+", metavar="FITS", help="go on from an earlier run's model")
    add("--stop-negative", action="store_true", help="stop at the first negative peak")
    add("--non-negative", action="store_true", help="take only positive components")
    add("--max-iterations", type=int, metavar="N", help=f"default: {usual['max_iterations']}")

    add = parser.add_argument_group("clean, across bands and polarisations").add_argument
    add(
        "--join-channels",
        action="store_true",
        help="one set of components for all of --channels-out; also writes PREFIX-mfs-*.fits",
    )
    add("--spectral-terms", type=int, metavar="N", help="fit a polynomial of N terms to each")
    add(
        "--log-spectrum",
        action="store_true",
        help="make that a power law, with curvature from 3 terms",
    )
    add(
        "--join-polarizations",
        "--join-polarisations",
        action="store_true",
        help="one set of components for all of --pol",
    )
    add("--link-polarizations", metavar="POL", help="the same, with peaks sought only in these")
    add(
        "--squared-channel-joining",
        action="store_true",
        help="seek peaks in the bands' squares, for Q and U that turn across the band",
    )
    add(
        "--deconvolution-channels",
        type=int,
        metavar="N",
        help="average the bands into N for the minor cycles; needs --spectral-terms",
    )

    add = parser.add_argument_group("clean, on several scales").add_argument
    add("--multiscale", action="store_true", default=None, help="use extended components too")
    add(
        "--multiscale-scales",
        type=_widths,
        metavar="LIST",
        help="widths in pixels, as in 0,8,24 (default: doubling from the beam's)",
    )
    add("--multiscale-max-scales", type=int, metavar="N", help="default: up to the image's size")
    add(
        "--multiscale-bias",
        type=float,
        metavar="BIAS",
        help="lower favours wider components (default: 0.6)",
    )
    add(
        "--multiscale-gain",
        type=float,
        metavar="GAIN",
        help="fraction of the peak taken before the scale may change (default: 0.2)",
    )
    add(
        "--multiscale-shape",
        choices=SHAPES,
        help=f"default: {SHAPES[0]}, or {SHAPES[1]} with --source-list",
    )

    add = parser.add_argument_group("maxent").add_argument
    add(
        "--noise",
        metavar="FLUX",
        help="the standard deviation of a visibility's real part, as in 8Jy, "
        "or 'weights' if those are 1/variance (default: estimated)",
    )
    add("--default", metavar="FLUX", help="the default level per pixel (default: from the data)")
    add("--smoothing", metavar="ANGLE", help="width of the intrinsic correlation function")
    add(
        "--evidence",
        action="store_true",
        help="choose the entropy's weight by the evidence, which fits the sources more closely",
    )


def _widths(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text} is not a list such as 0,8,24") from None
