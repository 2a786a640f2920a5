"""An option is a field of a frozen class, declared once with its default, check and help.

That gives its command-line flag, its keyword in Python, and its line in a docstring.
"""

import inspect
import math
import operator
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import field, fields
from functools import partial, wraps
from typing import Any, NamedTuple, TypeVar

from wsrs._flags import OptionError, flag
from wsrs._operator.scalars import real_number, whole_number

T = TypeVar("T")
_MOST = 2**31 - 1


class Value(NamedTuple):
    """What an option takes."""

    #: From the option's keyword and what the user gave, to the setting. It raises `OptionError`.
    read: Callable[[str, Any], Any]
    metavar: str | tuple[str, ...] | None = None
    #: These are argparse's.
    type: Callable[[str], Any] | None = None
    nargs: int | str | None = None
    choices: Collection[str] | None = None


class Option(NamedTuple):
    default: Any
    value: Value
    help: str
    #: The heading that it and the following options stand under.
    section: str = ""
    #: An option without which it has no effect.
    needs: str = ""
    keyword: str = ""
    name: str = ""

    @property
    def description(self) -> str:
        shown = f"{self.default:g}" if type(self.default) is float else self.default
        return self.help + f" (default: {shown})" * bool(self.default)


def option(default: Any, value: Value, help: str, **more: str) -> Any:
    """A field. `default` is as a user would give it, and None leaves the choice open."""
    setting = None if default is None else value.read("", default)
    return field(default=setting, metadata={"option": Option(default, value, help, **more)})


def options_of(kind: type) -> tuple[Option, ...]:
    found, section = [], ""
    for each in fields(kind):
        if own := each.metadata.get("option"):
            section, keyword = own.section or section, own.keyword or each.name
            found.append(own._replace(section=section, keyword=keyword, name=each.name))
    return tuple(found)


def given_among(kind: type, keywords: Mapping[str, Any]) -> list[Option]:
    """Its options that `keywords` set. None and False are the same as nothing."""
    values = ((each, keywords.get(each.keyword)) for each in options_of(kind))
    return [o for o, value in values if value is not None and (o.value is not SWITCH or value)]


def read_settings(kind: type[T], keywords: Mapping[str, Any], **plain: Any) -> T:
    """From those of the `keywords` that are its options."""
    given = given_among(kind, keywords)
    values = {each.name: each.value.read(each.keyword, keywords[each.keyword]) for each in given}
    for each in given:
        if each.needs and each.needs not in values:
            raise OptionError(each.keyword, f"has no effect alone; add {flag[each.needs]}")
    return kind(**values | plain)


def taking(defaults: Mapping[str, Any]) -> Callable[[T], T]:
    """Gives a function these keywords in place of its `**options`, and refuses any others."""

    def decorate(function: Any) -> Any:
        *own, _ = inspect.signature(function).parameters.values()
        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        names = {each.name for each in own}
        own += [keyword(k, default=value) for k, value in defaults.items() if k not in names]

        @wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - names - defaults.keys():
                problem = f"got an unexpected keyword argument {name!r}"
                raise TypeError(f"{function.__name__}() {problem}")
            return function(*arguments, **keywords)

        signature = inspect.signature(function).replace(parameters=own)
        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked

    return decorate


SWITCH = Value(lambda _, given: bool(given))


def text(metavar: str, nargs: str | None = None) -> Value:
    """It is checked where it is used."""
    return Value(lambda _, given: given, metavar, nargs=nargs)


def one_of(*choices: str) -> Value:
    def read(name: str, given: Any) -> Any:
        if given not in choices:
            raise OptionError(name, f"{given} is unknown; use {', '.join(choices)}")
        return given

    return Value(read, choices=choices)


def between(metavar: str, low: float, high: float) -> Value:
    def read(name: str, given: Any) -> float:
        with suppress(TypeError, ValueError, OverflowError):
            if low <= float(given) <= high:
                return float(given)
        raise OptionError(name, f"{given} is out of range; give a number from {low:g} to {high:g}")

    return Value(read, metavar, float)


def up_to(metavar: str, most: int) -> Value:
    def read(name: str, given: Any) -> int:
        if not hasattr(given, "__index__") or not 1 <= given <= most:
            raise OptionError(name, f"{given} is impossible; give a whole number from 1 to {most}")
        return operator.index(given)

    return Value(read, metavar, int)


def positive(metavar: str, least: float = 0, most: float = math.inf, zero: bool = False) -> Value:
    """A finite number above zero, or from `zero`. Any but zero must reach `least`."""

    def read(name: str, given: Any) -> float:
        number = real_number(flag[name], given)
        if not (math.isfinite(number) and (number >= 0 if zero else number > 0) and number <= most):
            wanted = "zero or more" if zero else "above zero"
            wanted += f" and at most {most:g}" * (most < math.inf)
        elif 0 < number < least:
            wanted = f"{'zero, or ' * zero}{least:g} or more"
        else:
            return number
        raise OptionError(name, f"is {number:g}; it must be {wanted}")

    return Value(read, metavar, float)


def _read_count(name: str, given: Any) -> int:
    try:
        return whole_number(flag[name], given, 1, _MOST)
    except ValueError:
        raise OptionError(name, f"is {given}; it must be from 1 to {_MOST}") from None


COUNT = Value(_read_count, "N", int)
