"""--help. Its first screen has examples and the options that most people need."""

import argparse
import shutil
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

#: Where descriptions begin, and the widest lines.
_COLUMN, _WIDEST = 23, 110


class Guide(NamedTuple):
    """`examples` has a shell's syntax. The `common` options are shown first, by their keywords."""

    examples: str = ""
    common: str = ""


_GUIDES = {
    "wsrs": Guide(
        """
        wsrs info obs.ms                                  # what is in it?
        wsrs image obs.ms -o dirty.fits --png dirty.png   # a first look
        wsrs reconstruct obs.ms -o sky --png sky.png      # a cleaned image
        wsrs reconstruct --help                           # more, and line cubes
        """
    ),
    "wsrs demo": Guide("wsrs demo -o demo   # writes demo/demo.fits and demo/demo.png", "output"),
    "wsrs info": Guide("wsrs info obs.ms"),
    "wsrs image": Guide(
        r"""
        # A continuum image
        wsrs image obs.ms -o sky.fits --size 2048 --scale 2asec --png sky.png
        # A line cube, less the continuum of its line-free channels
        wsrs image hi.ms -o cube.fits --channels-out all --frame BARY \
            --rest-frequency HI --continuum-channels 0:20,100:128
        """,
        "output size scale weight robust pol channels_out png overwrite",
    ),
    "wsrs reconstruct": Guide(
        r"""
        # A continuum image
        wsrs reconstruct obs.ms -o sky --size 2048 --scale 2asec --auto-mask 5
        # A line cube, less the continuum of its line-free channels
        wsrs reconstruct hi.ms -o cube --channels-out all --frame BARY --common-beam \
            --rest-frequency HI --continuum-channels 0:20,100:128 --png cube.png
        """,
        "output size scale weight robust multiscale auto_mask channels_out png",
    ),
    "wsrs predict": Guide(
        """
        # A continuum model, into MODEL_DATA
        wsrs predict sky-model.fits obs.ms
        # A cube's planes, into a column of their own
        wsrs predict cube-model.fits hi.ms --column LINE_MODEL
        """,
        "column overwrite field",
    ),
    "wsrs link-wsclean": Guide(
        """
        wsrs link-wsclean            # pipelines that call wsclean now run wsrs
        wsrs link-wsclean --remove
        """,
        "remove",
    ),
}
#: These headings come next, since the examples use their options.
_EARLY = ("cubes",)


def format_help(parser: argparse.ArgumentParser) -> str:
    guide = _GUIDES.get(parser.prog, Guide())
    width = max(60, min(_WIDEST, shutil.get_terminal_size().columns))
    named = {action.dest: action for action in parser._actions}
    files = [action for action in parser._actions if not action.option_strings]
    first = [*files, *(named[keyword] for keyword in guide.common.split())]
    sections = {"commands" if "command" in named else "common options": first}
    for group in sorted(parser._action_groups, key=lambda group: group.title not in _EARLY):
        title = "general" if group is parser._optionals else str(group.title)
        sections[title] = [action for action in group._group_actions if action not in first]

    needed = [*files, *(each for each in parser._actions if each.required and each not in files)]
    usage = [parser.prog, *(" ".join([*a.option_strings[:1], _values(a)]).strip() for a in needed)]
    examples = textwrap.indent(textwrap.dedent(guide.examples).strip(), "  ")
    parts = [
        f"usage: {' '.join(usage)} [options]\n{textwrap.fill(parser.description or '', width)}"
    ]
    parts.append(f"examples:\n{examples}")
    parts += (
        "\n".join([f"{title}:", *_entries(actions, width)])
        for title, actions in sections.items()
        if actions
    )
    return "\n\n".join(filter(None, [*parts, textwrap.fill(parser.epilog or "", width)])) + "\n"


def _entries(actions: Iterable[argparse.Action], width: int) -> Iterable[str]:
    """A long name pushes its description along, where argparse would spend a line on it."""
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            rows = [(name, each.description) for name, each in action.choices.items()]
        else:
            name = f"{', '.join(action.option_strings)} {_values(action)}".strip()
            rows = [(name, (action.help or "") % vars(action))]
        for name, text in rows:
            line, indent = f"  {name}  ".ljust(_COLUMN) + text, " " * _COLUMN
            yield textwrap.fill(line, width, subsequent_indent=indent, break_on_hyphens=False)


def _values(action: argparse.Action) -> str:
    if action.nargs == 0:
        return ""
    names = action.metavar or "|".join(action.choices or [action.dest.upper()])
    text = names if isinstance(names, str) else " ".join(names)
    return {"+": f"{text}...", "?": f"[{text}]"}.get(str(action.nargs), text)
