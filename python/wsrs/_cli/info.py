"""Describe a Measurement Set or UVFITS file, and suggest an image for it."""

import argparse

from wsrs._cli.console import Console
from wsrs._files import open_dataset
from wsrs._imaging.info import survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a Measurement Set or UVFITS file")


def run(arguments: argparse.Namespace) -> None:
    with Console(quiet=False) as console:
        console.say(str(survey(open_dataset(arguments.file), console.progress)))
