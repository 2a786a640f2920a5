"""Write the visibilities of a model image into a column of a Measurement Set."""

import argparse

from wsrs import imaging
from wsrs._cli.console import Console, add_quiet
from wsrs._cli.imaging_options import add_accuracy_options, add_resource_options, keywords_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        nargs="+",
        metavar="MODEL.fits",
        help="an image or cube in Jy/pixel, in the SIN projection; or a file for each plane",
    )
    add("data", metavar="DATA.ms", help="the Measurement Set to write into")
    add("--column", default="MODEL_DATA", metavar="NAME", help="default: %(default)s")
    add("--field", help="number or name, a list, or all; needed if there are several")
    add("--spw", metavar="LIST", help="spectral windows, as in 0,2 or 0:4 (default: all)")
    add("--overwrite", action="store_true", help="replace the column if it exists")
    add_quiet(parser)
    add = parser.add_argument_group(
        "several models", "They are taken in order of interval, then band, then polarisation."
    ).add_argument
    add("--pol", help="as in IQUV or XX,YY (default: I)")
    add("--channels-out", type=int, metavar="K", help="the number of equal parts of the band")
    add("--intervals-out", type=int, metavar="K", help="the number of equal runs of time stamps")
    add_accuracy_options(parser)
    add_resource_options(parser, scratch=False)


def run(arguments: argparse.Namespace) -> None:
    with Console(arguments.quiet) as console:
        imaging.predict(file=arguments.data, **keywords_for(imaging.predict, arguments))
        console.say_written(f"{arguments.column} of {arguments.data}")
