"""Run a WSClean command line, with its options, defaults and outputs."""

import argparse
import logging
import shlex

import wsrs
from wsrs._cli.console import Console
from wsrs._wsclean.command import run_command
from wsrs._wsclean.parser import parse, usage


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """None: `main` passes the words on as they are, since WSClean's syntax is not argparse's."""


def run(arguments: argparse.Namespace) -> None:
    given, files = parse(arguments.words)
    if "version" in given:
        # Pipelines look for these words to choose their options' spelling.
        print(f"wsrs {wsrs.__version__}, which stands in for WSClean version 3.6")
    elif "help" in given or not arguments.words:
        print(usage())
    else:
        level = logging.DEBUG if "verbose" in given else logging.INFO
        with Console("quiet" in given, level, with_times="log-time" in given) as console:
            run_command(given, files, shlex.join(["wsrs", "wsclean", *arguments.words]))
            console.say_written()
