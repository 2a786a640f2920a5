"""Checks on single numbers, with errors that name the argument."""

import numbers
import operator
from typing import Any

import numpy as np


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}; it must be a whole number") from None
    if not lowest <= number <= highest:
        raise ValueError(f"{name} is {number}; it must be from {lowest} to {highest}")
    return number


def real_number(name: str, value: Any) -> float:
    if type(value) is np.ndarray and value.ndim == 0:
        value = value.item()
    if not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} is {value!r}; it must be a real number")
    return float(value)


def without_unit(name: str, value: Any, unit: str) -> Any:
    """An astropy quantity's value in `unit`; anything else as it is."""
    if not hasattr(value, "to_value"):
        return value
    try:
        return value.to_value(unit)
    except (TypeError, ValueError):
        wanted = f"a unit that converts to {unit}" if unit else "no unit"
        found = f"is in {value.unit}" if str(value.unit) else "is dimensionless"
        raise ValueError(f"{name} {found}; it must have {wanted}") from None
