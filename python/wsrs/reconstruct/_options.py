"""Checks of the options that the methods share."""

import math
from collections.abc import Callable

from wsrs._operator.scalars import real_number, whole_number

_MOST = 2**31 - 1


class OptionError(ValueError):
    """`problem` has a {} for each of the `others` that it mentions."""

    def __init__(self, option: str, problem: str, *others: str) -> None:
        super().__init__(option, problem, *others)

    def __str__(self) -> str:
        return self.spelled(str)

    def spelled(self, name_of: Callable[[str], str]) -> str:
        option, problem, *others = self.args
        return f"{name_of(option)} {problem.format(*map(name_of, others)) if others else problem}"


def check_number(
    name: str, value: object, *, zero: bool = False, least: float = 0, at_most: float = math.inf
) -> None:
    """Insist on a finite number above zero, or from zero. Any but zero must reach `least`."""
    number = real_number(name, value)
    if not (math.isfinite(number) and (number >= 0 if zero else number > 0) and number <= at_most):
        low = "zero or more" if zero else "above zero"
        high = f" and at most {at_most:g}" if at_most < math.inf else ""
        raise OptionError(name, f"is {number:g}; it must be {low}{high}")
    if 0 < number < least:
        raise OptionError(name, f"is {number:g}; it must be {'zero, or ' * zero}{least:g} or more")


def check_count(name: str, value: object) -> None:
    try:
        whole_number(name, value, 1, _MOST)
    except ValueError:
        raise OptionError(name, f"is {value}; it must be from 1 to {_MOST}") from None
