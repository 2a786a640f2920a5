"""argparse, with files anywhere among the options, errors of one line, and help that is short."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from wsrs._cli.help import format_help
from wsrs._cli.words import Phrase, separate
from wsrs._settings.option import Option


class UsageError(Exception):
    """Its text is the whole line to show."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # Before Python 3.14, a declination such as -15d20m is taken for an option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)")

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{self.prog}: error: {message} (see {self.prog} --help)")

    def format_help(self) -> str:
        return format_help(self)


class CommandParser(Parser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        #: The options that take a varying number of values, by their flags.
        self.varying: dict[str, Option] = {}

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        try:
            options, files = separate(self._phrases(args))
        except ValueError as error:
            self.error(str(error))
        # After "--", a file cannot be taken for a value.
        words = [*options, "--", *files] if files else options
        arguments, unknown = super().parse_known_args(words, namespace)
        if unknown := [word for word in unknown if word != "--"]:
            close = difflib.get_close_matches(unknown[0], self._option_string_actions, 1, 0.8)
            hint = f"; is it {close[0]}?" if close else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return arguments, []

    def _phrases(self, words: Sequence[str]) -> list[Phrase]:
        phrases, wanted = [Phrase([], [])], 0
        for number, word in enumerate(words):
            if word == "--":
                return [*phrases, Phrase([], list(words[number + 1 :]))]
            if self._parse_optional(word) is not None:
                phrases.append(Phrase([word], [], self.varying.get(word)))
                wanted = self._fixed_count(word)
            elif len(phrases[-1].head) <= wanted and phrases[-1].head:
                phrases[-1].head.append(word)
            else:
                phrases[-1].rest.append(word)
        return phrases

    def _fixed_count(self, word: str) -> int:
        """Of the values that follow an option."""
        actions = self._option_string_actions
        if word in actions:
            count = actions[word].nargs
            return 1 if count is None else count if isinstance(count, int) else 0
        is_cluster = word[:2] in actions and actions[word[:2]].nargs == 0  # as in -qo
        return self._fixed_count(f"-{word[2:]}") if is_cluster else 0
