"""What the subcommands show: lines as things happen, and on a terminal a progress bar."""

import logging
import os
import sys
import textwrap
import threading
import time
from contextlib import ExitStack, nullcontext, suppress
from typing import Any, Self

import wsrs
from wsrs._progress import format_lines, listening, logging_to

#: Seconds before a log that is no terminal gets its first line, and between its signs of life.
_FIRST_LINE, _LONGEST_SILENCE = 1.0, 30.0


class Console(logging.Handler):
    """A context manager, which shows the stages and the lines of the work done within it.

    A log that is no terminal begins with the version and the `command`.
    """

    def __init__(self, quiet: bool, command: str = "", with_times: bool = False) -> None:
        super().__init__(logging.INFO)
        self._quiet, self._with_times = quiet, with_times
        self._started = self._spoke = time.perf_counter()
        self._bar: Any = None
        self._is_piped = bool(command) and not (quiet or sys.stdout.isatty())
        self._first = format_lines([("wsrs", f"{wsrs.__version__}: {command}")]) * self._is_piped

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.callback(self._close_bar)
            stack.enter_context(listening(self.progress))
            stack.enter_context(logging_to(self))
            timer = threading.Timer(_FIRST_LINE, self._print)
            with suppress(RuntimeError):  # the system may refuse a thread
                if self._is_piped:
                    timer.start()
                    stack.callback(timer.join)
                    stack.callback(timer.cancel)
            self._undo = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._undo.close()

    def handle(self, record: logging.LogRecord) -> bool:
        self.say(record.getMessage(), is_urgent=record.levelno >= logging.WARNING)
        return True

    def progress(self, stage: str, fraction: float) -> None:
        if self._is_piped and time.perf_counter() > self._spoke + _LONGEST_SILENCE:
            self.say(format_lines([(stage, f"{fraction:.0%}")]))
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
        if text and (is_urgent or not self._quiet):
            self._print("".join(c if c.isprintable() or c == "\n" else " " for c in text))

    def say_written(self, *outputs: object) -> None:
        """The closing lines: any outputs, and the time taken."""
        seconds = f"{time.perf_counter() - self._started:.1f} s"
        names = ", ".join(map(str, outputs))
        self.say(format_lines([("wrote", names)] * bool(names) + [("time", seconds)]))

    def complain(self, text: str, is_last: bool = False) -> None:
        """A warning or an error. One that ends the run at once leaves a separate stdout empty."""
        with self.lock or nullcontext():
            if not is_last or _is_one_log():
                self._print()
            over_any_bar = "\r\033[K" * sys.stderr.isatty()
            write_line(sys.stderr, over_any_bar + self._timed(printable(text)))

    def _print(self, text: str = "") -> None:
        with self.lock or nullcontext():
            if shown := "\n".join(filter(None, (printable(self._first), text))):
                self._first, self._spoke = "", time.perf_counter()
                write_line(sys.stdout, self._timed(shown))

    def _timed(self, text: str) -> str:
        return textwrap.indent(text, time.strftime("%Y-%m-%d %H:%M:%S ") * self._with_times)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _is_one_log() -> bool:
    """Whether stdout and stderr go to the same place, as a batch system usually has them."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def printable(text: str) -> str:
    """Names come from files, so they may hold line breaks or terminal controls."""
    return "".join(c if c.isprintable() else " " for c in text)


def write_line(stream: Any, text: str) -> None:
    """A job outlives its log: the terminal may be gone, or `tee` may have had the Ctrl-C too."""
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        discard(stream)


def discard(stream: Any) -> None:
    """All that is written to it from now on."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
