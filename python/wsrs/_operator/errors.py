"""Errors with fields, so that a caller can restate one in its own terms.

The extension raises them by name, with the crate's message and then the fields in this order.
"""

from typing import Any


class _WithFields:
    """Pickles an error whose `args` hold only its message."""

    def __reduce__(self) -> tuple[Any, ...]:
        state = vars(self)
        fields = [state[name] for name in type(self).__annotations__]
        return type(self), (str(self), *fields), state


class NoThreads(OSError, RuntimeError):
    """The system will not start the threads. As an OSError, it is one line on the command line."""


class NotFinite(_WithFields, ValueError):
    """A value that would affect the result is NaN or infinite."""

    #: The argument: "uvw", "vis", "weights" or "image".
    name: str
    #: The block that holds the value; 0 for an image.
    block: int
    row: int
    column: int

    def __init__(self, message: str, name: str, block: int, row: int, column: int) -> None:
        super().__init__(message)
        self.name, self.block, self.row, self.column = name, block, row, column


class Overflow(_WithFields, ValueError):
    """Finite values gave a sum too large for the precision."""

    #: The argument that holds them.
    name: str

    def __init__(self, message: str, name: str) -> None:
        super().__init__(message)
        self.name = name


class TooManyLayers(_WithFields, ValueError):
    """The range of w and the field of view need an absurd number of layers."""

    #: How many would be needed. It is not rounded, and may be infinite.
    layers: float
    limit: int
    #: The largest |w|, in wavelengths.
    w_max: float

    def __init__(self, message: str, layers: float, limit: int, w_max: float) -> None:
        super().__init__(message)
        self.layers, self.limit, self.w_max = layers, limit, w_max


class OutOfMemory(_WithFields, MemoryError):
    """The work does not fit in memory."""

    #: In bytes, as `limit` is.
    needed: float
    limit: float
    #: Whether the limit is the caller's `max_memory`, and not the machine's.
    is_max_memory: bool

    def __init__(self, message: str, needed: float, limit: float, is_max_memory: bool) -> None:
        super().__init__(message)
        self.needed, self.limit, self.is_max_memory = needed, limit, is_max_memory
