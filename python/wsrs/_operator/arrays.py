"""Turns any kind of array into the flat ones that the crate borrows, copying only where it must."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from wsrs._operator.scalars import without_unit

Array = NDArray[Any]
Shape = tuple[int, ...]


class Numbers(NamedTuple):
    """An argument's values, and which of them are masked, if any are."""

    values: Array
    mask: Array | None


def numbers(name: str, value: Any, *, complex_too: bool = False) -> Numbers:
    """A plain view of `value`. Any unit is dropped, so convert those that matter first."""
    if type(value) is np.ndarray and value.dtype.kind in ("biufc" if complex_too else "biuf"):
        return Numbers(value, None)
    mask = getattr(value, "mask", False) if isinstance(value, np.ndarray) else False
    mask = np.broadcast_to(mask, value.shape) if np.any(mask) else None
    try:
        values = np.asarray(getattr(value, "unmasked", value))
        if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
            mask = np.ma.getmaskarray(np.ma.stack(value))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from None
    if values.dtype.kind not in ("biufc" if complex_too else "biuf"):
        wanted = "numbers" if complex_too else "real numbers"
        given = "is None" if value is None else f"has type {values.dtype}"
        raise TypeError(f"{name} {given}; it must be an array of {wanted}")
    return Numbers(values, mask)


def numbers_in(name: str, value: Any, unit: str) -> Numbers:
    """As `numbers`, with whatever has an astropy unit converted to `unit` in double precision."""
    return numbers(name, _converted(name, value, unit))


def _converted(name: str, value: Any, unit: str) -> Any:
    if isinstance(value, list | tuple):
        # NumPy would drop the unit of each row without a word.
        plain = all(type(item) is float for item in value)
        return value if plain else [_converted(name, item, unit) for item in value]
    if isinstance(value, np.ma.MaskedArray):
        inner: Any = value if getattr(value, "unit", None) is not None else value.data
        if getattr(inner, "unit", None) is None:
            return value
        return np.ma.array(_converted(name, np.asarray(inner) * inner.unit, unit), mask=value.mask)
    if getattr(value, "unit", None) is not None:
        value = getattr(value, "quantity", value)  # a table's column
    if hasattr(value, "to_value"):
        return without_unit(name, value.astype(np.promote_types(value.dtype, float)), unit)
    return value


def flat(values: Array, dtype: DTypeLike) -> Array:
    """`values` as one contiguous, aligned run of `dtype`."""
    if type(values) is np.ndarray and values.dtype == dtype and values.flags.carray:
        return values.reshape(-1)
    with np.errstate(over="ignore", invalid="ignore"):  # they are refused later, if they count
        return np.require(values, dtype, ["C", "A"]).reshape(-1)


def flat_flags(flags: Array) -> Array:
    flags = flat(flags, bool)
    # A view of other bytes as booleans may hold any value, which Rust forbids.
    return flags if flags.view(np.uint8).max(initial=0) <= 1 else flags.view(np.uint8) != 0


def broadcast(name: str, values: Array, shape: Shape) -> Array:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        by_row = len(shape) > 1 and values.shape == shape[-2:-1]
        remedy = f"; for a value in each row, give {name}[:, None]" if by_row else ""
        problem = f"{name} has shape {values.shape}; it must broadcast to {shape}"
        raise ValueError(problem + remedy) from None


def either(*masks: Array | None) -> Array | None:
    """True where any of the masks is."""
    union = None
    for mask in masks:
        if mask is not None:
            union = mask if union is None else union | mask
    return union


def leading_shape(name: str, values: Array, trailing: Shape, meaning: str) -> Shape:
    leading = max(values.ndim - len(trailing), 0)
    if values.shape[leading:] != trailing:
        raise ValueError(f"{name} has shape {values.shape}; it must end in {trailing}, {meaning}")
    return values.shape[:leading]


class Output:
    """The caller's `out` or a new array, written a plane at a time."""

    def __init__(
        self, name: str, out: Any, shape: Shape, dtype: np.dtype[Any], inputs: list[Array]
    ) -> None:
        if out is None:
            out = np.empty(shape, dtype)
        elif not isinstance(out, np.ndarray):
            raise TypeError(f"{name} is a {type(out).__name__}; it must be a NumPy array")
        elif out.shape != shape:
            raise ValueError(f"{name} has shape {out.shape}; it must have shape {shape}")
        elif out.dtype.kind != dtype.kind or out.dtype.itemsize < dtype.itemsize:
            raise TypeError(f"{name} has type {out.dtype}; it must have type {dtype}")
        elif not out.flags.writeable:
            raise ValueError(f"{name} is read-only; give an array that can be written")
        elif any(_overlap(out, other) for other in inputs):
            raise ValueError(f"{name} overlaps another argument; give it memory of its own")
        self.result: Array = out
        self._values, self._dtype = np.asarray(out), dtype

    def begin(self, plane: Shape) -> Array:
        """A flat array for the crate to write."""
        target = self._values[plane]
        return target.reshape(-1) if self._suits(target) else np.empty(target.size, self._dtype)

    def finish(self, plane: Shape, written: Array) -> None:
        target = self._values[plane]
        if not self._suits(target):
            target[...] = written.reshape(target.shape)

    def _suits(self, target: Array) -> bool:
        return target.dtype == self._dtype and target.flags.c_contiguous and target.flags.aligned


def _overlap(first: Array, second: Array) -> bool:
    try:
        return np.shares_memory(first, second, max_work=10_000)  # type: ignore[arg-type,unused-ignore]
    except np.exceptions.TooHardError:
        return True
