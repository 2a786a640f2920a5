"""Tells a command's files from its options' values, wherever they stand.

argparse takes only one run of files, and gives an option such as --size every word that follows it.
"""

import math
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from wsrs._files import open_dataset
from wsrs._flags import long_flag
from wsrs._settings.option import Option
from wsrs._settings.units import read_angle

#: That any option takes, as --beam does.
_MOST_NUMBERS = 3


class Phrase(NamedTuple):
    """An option as it is spelled, with any values of a fixed number, and the words after that."""

    head: list[str]
    rest: list[str]
    #: If it takes a varying number of values, which begin the `rest`.
    option: Option | None = None


def separate(phrases: Sequence[Phrase]) -> tuple[list[str], list[str]]:
    """The options with their values, and the files, each in the order given."""
    options: list[str] = []
    files: list[str] = []
    has_files = any(each.rest for each in phrases if each.option is None)
    for head, rest, option in phrases:
        if option is None or not rest:
            count = 0
        elif option.value.metavar == "FITS":
            count = _count_images(rest, has_files)
        else:
            others = (each.rest[1:] for each in phrases if each.rest is not rest)
            holds_all_files = not (has_files or any(w and not _is_number(w[-1]) for w in others))
            count = _count_numbers(option, rest, has_files, holds_all_files)
        options += [*head, *rest[:count]]
        files += rest[count:]
    return options, files


def _count_images(words: list[str], has_files: bool) -> int:
    """The data follow the images, and are told by their content."""
    count = len(words)
    if count > 1 and not (has_files or os.path.exists(words[-1])):
        count -= 1  # it is then reported as missing
    while count > 1 and _holds_visibilities(words[count - 1]):
        count -= 1
    return count


def _count_numbers(option: Option, words: list[str], has_files: bool, holds_all_files: bool) -> int:
    """`has_files` if some stand apart, and `holds_all_files` if no other words can be files."""
    counts = [
        n for n in range(1, _MOST_NUMBERS + 1) if n <= len(words) and _takes(option, words[:n])
    ]
    *fewer, count = counts or [1]
    if count == len(words) and has_files:
        return count
    if fewer and all(map(_holds_visibilities, words[fewer[-1] : count])):
        if count == len(words) and holds_all_files:
            return fewer[-1]
        word, name = words[fewer[-1]], long_flag(option.keyword)
        raise ValueError(
            f"{word} may be a file or a value of {name}; write ./{word} for the file, "
            f"or else put the files before {name}"
        )
    # A mistaken value stays with its option, whose check then says what is wrong.
    for word in words[count:]:
        is_name = holds_all_files or re.search(r"/|\.[A-Za-z]", word)
        if os.path.exists(word) or (is_name and not _is_number(word)):
            break
        count += 1
    return count


def _takes(option: Option, words: list[str]) -> bool:
    try:
        option.value.read(option.keyword, list(map(option.value.type or str, words)))
    except ValueError:
        return False
    return True


def _is_number(word: str) -> bool:
    """With or without an angle's unit."""
    return not math.isnan(read_angle(word, "deg"))


def _holds_visibilities(word: str) -> bool:
    try:
        open_dataset(word)
    except (ValueError, OSError, ImportError):
        # One that is damaged or locked is still no value.
        return os.path.isfile(os.path.join(word, "table.dat"))
    return True
