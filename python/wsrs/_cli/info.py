"""Describe a Measurement Set or UVFITS file, and suggest an image for it."""

import argparse

from wsrs import imaging
from wsrs._cli.console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a Measurement Set or UVFITS file")


def run(arguments: argparse.Namespace) -> None:
    with Console(quiet=False) as console:
        console.say(str(imaging.info(arguments.file)))
