"""The options that say what to image and how, for every subcommand that images files."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from wsrs._imaging.options import DEFAULT_EPSILON
from wsrs._imaging.schemes import SCHEMES


def add_imaging_options(parser: argparse.ArgumentParser) -> None:
    """Add the input files and one flag for each argument of `parse_options`."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="Measurement Sets or UVFITS files of one target"
    )
    add = parser.add_argument_group("pixels").add_argument
    add("--size", nargs="+", type=int, metavar="N", help="N, or NX NY (default: from the data)")
    add(
        "--scale",
        metavar="ANGLE",
        help="pixel size in uas, mas, asec, amin or deg, as in 1.5asec (default: from the data)",
    )
    add(
        "--center",
        nargs=2,
        metavar=("RA", "DEC"),
        help="as in 01h20m27s -15d20m35s, or in degrees (default: the phase centre)",
    )
    add("--channels-out", type=int, metavar="K", help="make a cube of K equal parts of the band")
    add(
        "--intervals-out",
        type=int,
        metavar="K",
        help="image K equal runs of the time stamps, into files marked -t0000 and so on",
    )

    add = parser.add_argument_group("data").add_argument
    add("--pol", help="I (default), Q, U, V, several as in IQUV, or a correlation such as XX")
    add("--column", metavar="NAME", help="default: CORRECTED_DATA if there is one, else DATA")
    add("--subtract", metavar="NAME", help="image the data minus this column, such as MODEL_DATA")
    add("--field", help="number or name, a list, or all; needed if there are several")
    add("--spw", metavar="LIST", help="spectral windows, as in 0,2 or 0:4 (default: all)")
    add("--channels", metavar="LIST", help="channels of each window; 4:60 is 4 to 59")
    add("--scan", metavar="LIST", help="scans by their numbers in the file, as in 3,5 or 10:20")
    add(
        "--time-range",
        nargs=2,
        metavar=("START", "END"),
        help="UTC, as in 2023-02-25T03:30:00, or the time since the data begin (0, 30min, 2h, inf)",
    )
    add(
        "--uv-range",
        nargs=2,
        metavar=("MIN", "MAX"),
        help="baseline lengths to keep, in wavelengths (200, 5klambda, inf) or metres (30m, 2km)",
    )
    add(
        "--spectral-index",
        type=float,
        metavar="ALPHA",
        help="scale fluxes, taken to go as frequency^ALPHA, to the image's frequency",
    )

    add = parser.add_argument_group("weights").add_argument
    add("--weight", choices=SCHEMES, help="default: natural")
    add("--robust", type=float, metavar="R", help="for briggs: -2 (uniform) to 2 (default: 0)")
    add("--taper", metavar="ANGLE", help="smooth by a Gaussian of this full width at half maximum")
    add_accuracy_options(parser)
    add_resource_options(parser, scratch=True)


def add_accuracy_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("computation").add_argument
    add(
        "--epsilon",
        type=float,
        default=DEFAULT_EPSILON,
        help="relative error, from 1e-13 to 0.1 (default: %(default)g)",
    )
    add(
        "--threads",
        type=int,
        metavar="N",
        help="default: RAYON_NUM_THREADS, or OMP_NUM_THREADS, or every core that may be used",
    )


def add_resource_options(parser: argparse.ArgumentParser, *, scratch: bool) -> None:
    group = parser.add_argument_group(
        "resources", "Workers read their own rows. Limits on threads and memory are then for each."
    )
    group.add_argument(
        "--memory",
        metavar="SIZE",
        help="stream the data to keep within this, as in 8GB (default: 80%% of what is available)",
    )
    if scratch:
        group.add_argument(
            "--temp-dir", metavar="FOLDER", help="for scratch files (default: the system's)"
        )
    add = group.add_mutually_exclusive_group().add_argument
    add("--scheduler", metavar="ADDRESS", help="use this Dask cluster, as in tcp://HOST:8786")
    add("--workers", type=int, metavar="N", help="start N Dask workers on this machine")


def keywords_for(function: Callable[..., Any], arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments that were given, among those that `function` takes."""
    names = inspect.signature(function).parameters
    return {k: value for k, value in vars(arguments).items() if k in names and value is not None}
