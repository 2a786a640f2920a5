"""A block is rows that share their frequencies. This checks the arguments that go with one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wsrs._operator.arrays import (
    Array,
    Numbers,
    Shape,
    broadcast,
    either,
    flat,
    flat_flags,
    leading_shape,
    numbers,
    numbers_in,
)

SPEED_OF_LIGHT = 299_792_458.0


class Coordinates(NamedTuple):
    """Flat `uvw`, `freq`, `flags` and `baselines`, as the crate takes them."""

    uvw: Array
    freq: Array
    flags: Array | None
    baselines: Array | None = None


class Weights(NamedTuple):
    """One plane's weights, as the crate takes them: flat, and without repeats."""

    values: Array | None = None
    by_row: bool = False
    by_channel: bool = False
    ignored: Array | None = None


@dataclass(frozen=True)
class Block:
    """What a plan remembers of a block, so as to check its calls."""

    # `(rows, channels)`, or `(rows,)` if it has no frequencies.
    shape: Shape
    # Follows an argument's name in messages, where there are several blocks.
    label: str = ""
    # Flags with leading axes. The crate knows only those that all planes share.
    plane_flags: Array | None = None

    def visibilities(self, vis: Any) -> tuple[Numbers, Shape]:
        """The visibilities, and the shape of their leading axes."""
        name = f"vis{self.label}"
        given = numbers(name, vis, complex_too=True)
        meaning = "the rows of uvw" + " and the channels of freq" * (len(self.shape) == 2)
        return given, leading_shape(name, given.values, self.shape, meaning)

    def flags(self, leading: Shape) -> Array | None:
        if self.plane_flags is None:
            return None
        return broadcast(f"flags{self.label}", self.plane_flags, leading + self.shape)

    def weights(self, weights: Any, leading: Shape, mask: Array | None = None) -> "BlockWeights":
        name, shape = f"weights{self.label}", leading + self.shape
        masks, values = [mask, self.flags(leading)], None
        if weights is not None:
            given = numbers(name, weights)
            values = broadcast(name, given.values, shape)
            masks.append(None if given.mask is None else broadcast(name, given.mask, shape))
        return BlockWeights(values, masks)


class BlockWeights(NamedTuple):
    """The weights of all planes, and masks of samples to ignore, all broadcast."""

    values: Array | None
    masks: list[Array | None]

    def plane(self, plane: Shape, dtype: np.dtype[Any]) -> Weights:
        ignored = either(*(mask[plane] for mask in self.masks if mask is not None))
        ignored = None if ignored is None else flat_flags(ignored)
        if self.values is None or self.values.size == 0:
            return Weights(ignored=ignored)
        values = self.values[plane]
        values = values.reshape(len(values), -1)
        by_row = values.strides[0] != 0
        by_channel = values.strides[1] != 0 or not by_row
        distinct = values[: None if by_row else 1, : None if by_channel else 1]
        return Weights(flat(distinct, dtype), by_row, by_channel, ignored)


def read_block(
    uvw: Any, freq: Any, flags: Any, label: str = "", baselines: Any = None
) -> tuple[Block, Coordinates]:
    given = numbers_in(f"uvw{label}", uvw, "" if freq is None else "m")
    if given.values.shape != (0,) and given.values.shape[1:] != (3,):
        raise ValueError(f"uvw{label} has shape {given.values.shape}; it must be (rows, 3)")
    rows = len(given.values)
    frequencies, masked_channels = _read_frequencies(freq, f"freq{label}")
    shape = (rows,) if freq is None else (rows, len(frequencies))

    masked_rows = None
    if given.mask is not None:
        masked_rows = np.asarray(given.mask.any(axis=1))
        masked_rows = masked_rows if freq is None else masked_rows[:, np.newaxis]
    shared_flags, plane_flags = _read_flags(flags, shape, f"flags{label}")
    ignored = either(shared_flags, masked_rows, masked_channels)
    ignored = None if ignored is None else flat_flags(np.broadcast_to(ignored, shape))
    tracks = _read_baselines(baselines, rows, f"baselines{label}")
    coordinates = Coordinates(flat(given.values, np.float64), frequencies, ignored, tracks)
    return Block(shape, label, plane_flags), coordinates


def _read_frequencies(freq: Any, name: str) -> tuple[Array, Array | None]:
    if freq is None:
        return np.array([SPEED_OF_LIGHT]), None
    values, mask = numbers_in(name, freq, "Hz")
    if values.ndim > 1:
        raise ValueError(f"{name} has shape {values.shape}; it must be (channels,)")
    values = flat(values if mask is None else np.where(mask, SPEED_OF_LIGHT, values), np.float64)
    if values.size and not 0 < values.min() <= values.max() < np.inf:
        bad = np.argmin(np.isfinite(values) & (values > 0))
        problem = f"{name}[{bad}] is {values[bad]}"
        raise ValueError(f"{problem}; give a finite, positive frequency in Hz")
    return values, mask


def _read_baselines(baselines: Any, rows: int, name: str) -> Array | None:
    """A number for each row. Baselines that come to share one cost only speed."""
    if baselines is None:
        return None
    values = numbers(name, baselines).values
    check_baselines(name, values, rows)
    return flat(
        values.astype(np.uint32, copy=False) if values.ndim == 1 else baseline_numbers(values),
        np.uint32,
    )


def check_baselines(name: str, values: Any, rows: int) -> None:
    if values.shape not in ((rows,), (rows, 2)) or (rows and values.dtype.kind not in "iu"):
        problem = f"{name} has shape {values.shape} and type {values.dtype}"
        raise ValueError(f"{problem}; give an integer, or two antennas, for each of {rows} rows")


def baseline_numbers(antennas: Array) -> Array:
    """For (rows, 2)."""
    first, second = antennas.astype(np.uint32).T
    return np.asarray(first << 16 ^ second)


def _read_flags(flags: Any, shape: Shape, name: str) -> tuple[Array | None, Array | None]:
    """The flags that all planes share, and each plane's own if there are leading axes."""
    if flags is None:
        return None, None
    values, mask = numbers(name, flags)
    values = values.astype(bool, copy=False)
    values = values if mask is None else values | mask
    leading = values.shape[: max(values.ndim - len(shape), 0)]
    broadcast(name, values, leading + shape)
    if not leading:
        return values, None
    return np.asarray(values.all(axis=tuple(range(len(leading))))), values.copy()
