"""Checks of the options that the methods share."""

import math

from wsrs._operator.scalars import real_number, whole_number


def check_number(
    name: str, value: object, *, zero: bool = False, at_most: float = math.inf
) -> None:
    """Insist on a finite number above zero, or from zero."""
    number = real_number(name, value)
    if not (math.isfinite(number) and (number >= 0 if zero else number > 0) and number <= at_most):
        low = "zero or more" if zero else "above zero"
        high = f" and at most {at_most:g}" if at_most < math.inf else ""
        raise ValueError(f"{name} is {number:g}; it must be {low}{high}")


def check_count(name: str, value: object) -> None:
    whole_number(name, value, 1, 2**31 - 1)
