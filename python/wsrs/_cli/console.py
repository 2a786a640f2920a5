"""What the subcommands show: a progress bar on a terminal, and a summary."""

import argparse
import logging
import sys
import textwrap
import time
from contextlib import ExitStack
from typing import Any, Self

from wsrs._progress import LOGGER, format_lines, listening


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


class Console(logging.Handler):
    """A context manager, which shows the stages and the lines of the work done within it."""

    def __init__(self, quiet: bool, level: int = logging.INFO, with_times: bool = False) -> None:
        super().__init__(level)
        self._quiet, self._with_times = quiet, with_times
        self._started = time.perf_counter()
        self._bar: Any = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.callback(self._close_bar)
            stack.enter_context(listening(self.progress))
            stack.callback(LOGGER.setLevel, LOGGER.level)
            LOGGER.setLevel(self.level)
            stack.callback(LOGGER.removeHandler, self)
            LOGGER.addHandler(self)
            self._undo = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._undo.close()

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage(), is_urgent=record.levelno >= logging.WARNING)

    def progress(self, stage: str, fraction: float) -> None:
        if self._quiet or not sys.stderr.isatty():
            return
        if self._bar is None or self._bar.desc != stage:
            from tqdm import tqdm

            self._close_bar()
            layout = "{desc:<10} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(desc=stage, total=1000, leave=False, bar_format=layout)
        self._bar.update(min(1000, round(1000 * fraction)) - self._bar.n)

    def say(self, text: str, is_urgent: bool = False) -> None:
        self._close_bar()
        if is_urgent or not self._quiet:
            shown = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
            if self._with_times:
                shown = textwrap.indent(shown, time.strftime("%Y-%m-%d %H:%M:%S "))
            encoding = sys.stdout.encoding or "utf-8"
            print(shown.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    def say_written(self, *outputs: object) -> None:
        """The closing lines: any outputs (None is skipped) and the time taken."""
        names = ", ".join(str(item) for item in outputs if item is not None)
        seconds = f"{time.perf_counter() - self._started:.1f} s"
        self.say(format_lines([("wrote", names)] * bool(names) + [("time", seconds)]))

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
