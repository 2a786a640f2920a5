"""Pins the public names, signatures and command-line flags.

After adding to them, run `make pin`. A line that it removes or changes may break a user's program.
"""

import argparse
import functools
import importlib
import inspect
import pkgutil
import typing
from pathlib import Path

import pytest

import wsrs
from wsrs._cli import build_parser

PINNED = Path(__file__).with_name("public_interface.txt")
PROTOCOLS = {"__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "__array__"}


def spelled_out(parameter):
    """`**options: Unpack[Options]` stands for keywords, which are as public as any."""
    if typing.get_origin(parameter.annotation) is not typing.Unpack:
        return [parameter.replace(annotation=parameter.empty)]
    [options] = typing.get_args(parameter.annotation)
    names = sorted(options.__annotations__)
    return [inspect.Parameter(name, parameter.KEYWORD_ONLY, default=...) for name in names]


def signature(function):
    """Without annotations, whose text differs between versions of Python and NumPy."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([each for given in parameters for each in spelled_out(given)])


def lines_for(path, function):
    """A line for each keyword-only parameter, since their order does not matter."""
    every = signature(function).parameters.values()
    named = [each for each in every if each.kind is each.KEYWORD_ONLY]
    yield f"{path}{inspect.Signature([each for each in every if each not in named])}"
    yield from sorted(f"{path}(*, {each})" for each in named)


def describe_class(path, cls):
    # A result that is made from private parts is not for users to make.
    is_result = any(name.startswith("_") for name in signature(cls).parameters)
    yield from [path] if is_result else lines_for(path, cls)
    declared = {name for base in cls.__mro__ for name in inspect.get_annotations(base)}
    for name in sorted({*dir(cls), *declared}):
        if not name.startswith("_") or name in PROTOCOLS:
            member = getattr(cls, name, None)
            is_method = inspect.isroutine(member) and not isinstance(
                member, functools.cached_property
            )
            yield from lines_for(f"{path}.{name}", member) if is_method else [f"{path}.{name}"]


def describe_module(module):
    for name in sorted(module.__all__):
        member, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.isclass(member):
            yield from describe_class(path, member)
        else:
            yield from lines_for(path, member) if callable(member) else [path]


def describe_command(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for _, command in sorted(action.choices.items()):
                yield from describe_command(command)
        elif not isinstance(action, argparse._HelpAction):
            words = [parser.prog, *(action.option_strings or [action.dest.upper()])]
            facts = {name: getattr(action, name) for name in ("nargs", "choices", "default")}
            words += [
                f"{name}={','.join(map(str, value)) if name == 'choices' else value}"
                for name, value in facts.items()
                if value is not None and value is not argparse.SUPPRESS
            ]
            yield " ".join(words + ["required"] * bool(action.required and action.option_strings))


def public_interface():
    found = pkgutil.walk_packages(wsrs.__path__, "wsrs.")
    names = ["wsrs", *sorted(module.name for module in found if "._" not in module.name)]
    lines = [line for name in names for line in describe_module(importlib.import_module(name))]
    lines = [line.replace("=Ellipsis", "=...") for line in lines]
    return lines + sorted(describe_command(build_parser()))


def test_the_public_interface_is_as_pinned():
    pytest.importorskip("distributed.core", reason="wsrs.distributed needs the extra wsrs[dask]")
    now, pinned = public_interface(), PINNED.read_text("utf-8").splitlines()
    assert [line for line in pinned if line not in now] == [], "these are broken"
    assert [line for line in now if line not in pinned] == [], "these are new; run make pin"


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_interface()) + "\n", "utf-8")
