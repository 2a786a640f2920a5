"""The `wsrs` command."""

import shlex
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import wsrs
from wsrs._cli.commands import image, info, predict, reconstruct, wsclean
from wsrs._cli.console import Console, discard
from wsrs._cli.demo import demo as demo_command
from wsrs._cli.link import link_wsclean
from wsrs._cli.parser import CommandParser, Parser, UsageError
from wsrs._operator.threads import ignoring_openmp
from wsrs._progress import FailedFit
from wsrs._signals import stopping_in_order

_COMMANDS = demo_command, info, image, predict, reconstruct, wsclean, link_wsclean
#: LiLF ignores the exit status, and searches the log for WSClean's words, "exception occur".
_FAILURE_MARK = " (an exception occurred)"


def build_parser() -> Parser:
    parser = Parser(prog="wsrs", description="Wide-field imaging for radio interferometry.")
    parser.add_argument("--version", action="version", version=f"wsrs {wsrs.__version__}")
    commands = parser.add_subparsers(
        prog="wsrs", dest="command", metavar="COMMAND", required=True, parser_class=CommandParser
    )
    for each in _COMMANDS:
        name = each.__name__.replace("_", "-")
        command = commands.add_parser(name, description=each.__doc__)
        command.set_defaults(run=each(command))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    is_wsclean = words[:1] == ["wsclean"]
    # These hold even for a line that cannot be parsed, and in either syntax.
    quiet, with_times = (
        f"-{name}" in words or f"--{name}" in words for name in ("quiet", "log-time")
    )
    try:
        # WSClean's syntax is not argparse's, so its words are passed on as they are.
        arguments = build_parser().parse_args(words[:1] if is_wsclean else words)
    except UsageError as error:
        Console(quiet, with_times=with_times).complain(str(error))
        raise SystemExit(2) from None
    arguments.words, arguments.line = words[1:], shlex.join(["wsrs", *words])
    has_log = is_wsclean or "log_time" in arguments
    quiet = getattr(arguments, "quiet", quiet)
    console = arguments.console = Console(quiet, arguments.line * has_log, with_times)
    told: dict[str, bool] = {}

    def tell(kind: str, *parts: str, is_failure: bool = True) -> None:
        text = "; ".join([f"wsrs {arguments.command}: {kind}", *parts])
        console.complain(text + _FAILURE_MARK * (is_failure and is_wsclean), is_last=is_failure)

    def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told[str(message)] = is_failure = category is FailedFit
            tell(f"{'error' if is_failure else 'warning'}: {message}", is_failure=is_failure)

    try:
        with warnings.catch_warnings(action="always", category=UserWarning), stopping_in_order():
            warnings.showwarning = show_warning
            with ignoring_openmp() if is_wsclean else nullcontext():
                arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # as in `wsrs wsclean -help | head`
        discard(sys.stdout)
        return 128 + signal.SIGPIPE
    except (ValueError, OSError, MemoryError, ImportError) as error:
        tell(f"error: {str(error) or 'out of memory'}", *getattr(error, "__notes__", ()))
        return 1
    except KeyboardInterrupt as stop:
        number = signal.Signals(getattr(stop, "number", signal.SIGINT))
        kind = "interrupted" if number is signal.SIGINT else f"stopped by {number.name}"
        tell(kind, *getattr(stop, "__notes__", ()))
        if argv is None:  # then the process ends, and what the stop left half made may complain
            discard(sys.stderr)
        return 128 + number
    except BaseException as error:  # a panic in Rust is no Exception
        if is_wsclean:
            tell(f"error: unexpected {type(error).__name__}: {error}")
        raise
    return int(any(told.values()))


def wsclean_main() -> int:
    """The program `wsrs-wsclean`."""
    sys.argv.insert(1, "wsclean")
    return main()
