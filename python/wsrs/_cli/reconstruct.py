"""Reconstruct the sky from Measurement Sets or UVFITS files, by CLEAN or maximum entropy."""

import argparse

from wsrs import imaging
from wsrs._cli.console import Console, add_quiet
from wsrs._cli.imaging_options import add_imaging_options, keywords_for
from wsrs._cli.method_options import add_method_options
from wsrs.reconstruct._reconstruction import PRODUCTS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = ", ".join(f"-{name}.fits" for name in PRODUCTS)
    add("-o", "--output", required=True, metavar="PREFIX", help=f"write PREFIX{names}")
    add("--png", metavar="PNG", help="draw the restored image too")
    add("--model-column", metavar="NAME", help="write the model's visibilities, as in MODEL_DATA")
    add("--source-list", action="store_true", help="write the components to PREFIX-sources.txt")
    add("--overwrite", action="store_true", help="replace existing outputs, and that column")
    add_quiet(parser)
    add_method_options(parser)
    add_imaging_options(parser)


def run(arguments: argparse.Namespace) -> None:
    with Console(arguments.quiet) as console:
        imaging.reconstruct(**keywords_for(imaging.reconstruct, arguments))
        console.say_written()
