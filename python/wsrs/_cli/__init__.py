"""The `wsrs` command.

Each subcommand is a module with a one-line docstring, `add_arguments(parser)` and
`run(arguments)`. `run` reports bad input by raising ValueError, OSError or MemoryError.
"""

import argparse
import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import wsrs
from wsrs._progress import FailedFit
from wsrs._wsclean.translation import respelled

COMMANDS = [
    "demo",
    "info",
    "image",
    "predict",
    "reconstruct",
    "wsclean",
]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # Before Python 3.14, a declination such as -15d20m is taken for an option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="wsrs", description="Wide-field imaging for radio interferometry.")
    parser.add_argument("--version", action="version", version=f"wsrs {wsrs.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    respell: Callable[[str], str] = str
    if words[:1] == ["wsclean"]:
        arguments, respell = build_parser().parse_args(words[:1]), respelled
        arguments.words = words[1:]
    else:
        arguments = build_parser().parse_args(words)
    prefix = f"wsrs {arguments.command}"
    try:
        # Warnings wait for the end, so that a failure is one line and a progress bar stays whole.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # as in `wsrs info FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (ValueError, OSError, MemoryError, ImportError) as error:
        _complain(f"{prefix}: error: {respell(str(error)) or 'out of memory'}")
        return 1
    except KeyboardInterrupt as interruption:
        _complain(f"{prefix}: " + "; ".join(["interrupted", *interruption.args]))
        return 128 + signal.SIGINT
    are_failures = {str(each.message): each.category is FailedFit for each in caught}
    for message in sorted(are_failures, key=are_failures.__getitem__):
        kind = "error" if are_failures[message] else "warning"
        _complain(f"{prefix}: {kind}: {respell(message)}")
    return int(any(are_failures.values()))


def wsclean_main() -> int:
    """The program `wsrs-wsclean`."""
    return main(["wsclean", *sys.argv[1:]])


def _complain(message: str) -> None:
    # Names come from files, so they may hold line breaks or terminal controls.
    print("".join(c if c.isprintable() else " " for c in message), file=sys.stderr)
