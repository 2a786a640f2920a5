"""Command-line flags, made from the settings' declarations."""

import argparse
from collections.abc import Collection
from typing import Any

from wsrs._cli.parser import CommandParser
from wsrs._flags import long_flag
from wsrs._settings.option import SWITCH, options_of

_ALIASES = {"join_polarizations": ["--join-polarisations"]}


def add_flags(parser: CommandParser, *kinds: type, only: Collection[str] = ()) -> None:
    """One for each option of `kinds`, under its heading."""
    sections: dict[str, Any] = {}
    for each in {each.keyword: each for kind in kinds for each in options_of(kind)}.values():
        if only and each.keyword not in only:
            continue
        if each.section not in sections:
            sections[each.section] = parser.add_argument_group(each.section)
        how = {k: value for k, value in each.value._asdict().items() if value and k != "read"}
        sections[each.section].add_argument(
            long_flag(each.keyword),
            *_ALIASES.get(each.keyword, ()),
            help=each.description.replace("%", "%%"),
            **({"action": "store_true"} if each.value is SWITCH else how),
        )
        if each.value.nargs == "+":
            parser.varying[long_flag(each.keyword)] = each


def add_switches(parser: argparse.ArgumentParser, overwrite: str, resumes: bool = False) -> None:
    parser.add_argument("--overwrite", action="store_true", help=overwrite)
    if resumes:
        parser.add_argument("--resume", action="store_true", help="go on from a run that stopped")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument("--log-time", action="store_true", help="put the time before each line")


def given_in(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if value is not None}
