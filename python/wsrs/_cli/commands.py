"""The subcommands. Each adds its flags to a parser, and gives the function that runs it.

That reports bad input by raising ValueError, OSError or MemoryError.
"""

import argparse
import logging
from collections.abc import Callable

import wsrs
from wsrs import imaging
from wsrs._cli.flags import add_flags, add_switches, given_in
from wsrs._cli.parser import CommandParser
from wsrs._run.column.prediction import PREDICT_OPTIONS
from wsrs._run.planes import PRODUCTS
from wsrs._run.request import image_run, reconstruction_run
from wsrs._run.run import execute
from wsrs._run.writers import image_writer
from wsrs._settings.imaging import Settings, imaging_settings
from wsrs._settings.prediction import PredictionSettings
from wsrs._settings.solver import METHODS, SolverSettings
from wsrs._wsclean.command import run_command
from wsrs._wsclean.parser import parse, usage

Command = Callable[[argparse.Namespace], None]
_FILES = "Measurement Sets or UVFITS files of one target"


def info(parser: CommandParser) -> Command:
    """Describe a file, and suggest an image for it."""
    parser.add_argument("file", metavar="FILE", help="a Measurement Set or UVFITS file")

    def run(arguments: argparse.Namespace) -> None:
        with arguments.console as console:
            console.say(str(imaging.info(arguments.file)))

    return run


def image(parser: CommandParser) -> Command:
    """Make a dirty image or cube."""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help=_FILES)
    add("-o", "--output", required=True, metavar="FITS", help="the image to write")
    add("--psf", metavar="FITS", help="write the point spread function too")
    add("--png", metavar="PNG", help="draw the image too")
    add_switches(parser, "replace existing outputs", resumes=True)
    add_flags(parser, Settings)

    def run(arguments: argparse.Namespace) -> None:
        settings = imaging_settings(given := given_in(arguments))
        writer = image_writer(arguments.output, arguments.psf, arguments.png, settings)
        job = image_run(arguments.files, given, settings, writer)
        with arguments.console as console:
            execute(job)
            console.say_written()

    return run


def reconstruct(parser: CommandParser) -> Command:
    """Make an image or cube, by CLEAN or maximum entropy."""
    add, names = parser.add_argument, ",".join(PRODUCTS)
    add("files", nargs="+", metavar="FILE", help=_FILES)
    add("-o", "--output", required=True, metavar="PREFIX", help=f"write PREFIX-{{{names}}}.fits")
    add("--png", metavar="PNG", help="draw the restored image too")
    add("--model-column", metavar="NAME", help="write the model's visibilities, as in MODEL_DATA")
    add_switches(parser, "replace existing outputs, and that column", resumes=True)
    add_flags(parser, SolverSettings, *METHODS.values(), Settings)

    def run(arguments: argparse.Namespace) -> None:
        with arguments.console as console:
            execute(reconstruction_run(arguments.files, given_in(arguments)))
            console.say_written()

    return run


def predict(parser: CommandParser) -> Command:
    """Write a model's visibilities into a Measurement Set."""
    add, models = parser.add_argument, "an image or cube in Jy/pixel, in the SIN projection"
    add("model", nargs="+", metavar="MODEL.fits", help=f"{models}; or a file for each plane")
    add("data", metavar="DATA.ms", help="the Measurement Set to write into")
    add(
        "--column",
        default="MODEL_DATA",
        metavar="NAME",
        help="the column to write (default: %(default)s)",
    )
    add_switches(parser, "replace the column if it exists")
    add_flags(parser, Settings, PredictionSettings, only=PREDICT_OPTIONS)
    parser.epilog = "Several models are taken in order of interval, then band, then polarisation."

    def run(arguments: argparse.Namespace) -> None:
        given = {
            name: getattr(arguments, name) for name in (*PREDICT_OPTIONS, "column", "overwrite")
        }
        with arguments.console as console:
            imaging.predict(arguments.model, arguments.data, **given)
            console.say_written(f"{arguments.column} of {arguments.data}")

    return run


def wsclean(parser: CommandParser) -> Command:
    """Run a WSClean command line, as it is."""

    def run(arguments: argparse.Namespace) -> None:
        given, files = parse(arguments.words)
        if "version" in given:
            # Pipelines look for these words to choose their options' spelling.
            print(f"wsrs {wsrs.__version__}, which stands in for WSClean version 3.6")
        elif "help" in given or not arguments.words:
            print(usage())
        else:
            arguments.console.setLevel(logging.DEBUG if "verbose" in given else logging.INFO)
            with arguments.console as console:
                run_command(given, files, arguments.line)
                console.say_written()

    return run
