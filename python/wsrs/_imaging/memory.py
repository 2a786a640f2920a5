"""The memory budget, and how it is shared between images, samples and the gridder."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from wsrs import _core
from wsrs._imaging.quantities import format_bytes, parse_bytes

#: The share of the memory available that is used when no budget is given.
_DEFAULT_SHARE = 0.8
#: The least that is worth giving to batches and tiles, beside the images that they need.
_LEAST_WORKSPACE = 32e6
#: Bytes for each row: its coordinates, the plan's copy of them, and the least that it adds to
#: the index.
ROW_BYTES = 96


@dataclass(frozen=True)
class Budget:
    bytes: float
    #: Whether `--memory` set it, and not the machine.
    is_chosen: bool

    @classmethod
    def of(cls, memory: float | None) -> "Budget":
        available = _core.available_memory()
        if math.isinf(available):  # the system does not say, as on macOS
            available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
        if memory is not None and memory <= available:
            return cls(memory, True)
        return cls(available * (_DEFAULT_SHARE if memory is None else 1), False)

    def require(self, needed: float, what: str, remedy: str) -> None:
        if needed <= self.bytes:
            return
        enough = format_bytes(needed, math.ceil)
        if self.is_chosen:
            raise MemoryError(
                f"--memory {format_bytes(self.bytes)} is too small for {what}; "
                f"give --memory {enough} or more, or {remedy}"
            )
        raise MemoryError(
            f"{what} needs at least {enough} of memory, and {format_bytes(self.bytes)} "
            f"can be used here; {remedy}"
        )

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Restates the gridder's own refusal, which only the coverage can show, as a budget."""
        try:
            yield
        except MemoryError as error:
            sizes = re.match(r"this needs (.+?) of memory, but (.+?) is max_memory", str(error))
            if sizes:
                needed, given = (parse_bytes(size.replace("bytes", "B")) for size in sizes.groups())
                # The gridder gets at least a third of whatever is added.
                enough = self.bytes + 3 * max(needed - given, _LEAST_WORKSPACE / 4)
                self.require(enough, "this uv coverage", "use fewer pixels")
            raise


def least_workspace(image_bytes: float) -> float:
    """One image for partial sums, and the room in which the gridder can make it at all."""
    return 1.5 * image_bytes + _LEAST_WORKSPACE


def batch_samples(room: float, sample_bytes: float, samples: float) -> int:
    """The samples to grid at once, out of `samples`, if two batches are to fit in part of `room`.

    Larger batches cost less for each sample. But reading overlaps gridding only if there are
    several, and the gridder must transform its tiles every 256, of which each may be 3/4 full.
    """
    return int(min(room / 8 / sample_bytes, max(1 << 22, samples / 180)))
