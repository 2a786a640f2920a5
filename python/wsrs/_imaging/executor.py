"""An executor sums a method over partitions. This one has a single partition, in this process."""

from collections.abc import Iterator
from typing import Any

from wsrs._files.temporary import free_bytes
from wsrs._imaging.budget import Budget
from wsrs._imaging.coordinates import Coordinates
from wsrs._imaging.degridding import BandModel, Predicted, degrid
from wsrs._imaging.options import Options
from wsrs._imaging.partition import Partition
from wsrs._imaging.selection import Selection, all_rows


class Executor:
    """`wsrs.distributed` has a subclass, with a partition on each worker."""

    #: The number of processes that grid.
    workers = 1

    def worker_budget(self, options: Options) -> Budget | None:
        """None if the gridding is done in this process, and shares its budget."""
        return None

    def free_disk(self, options: Options) -> int:
        """The bytes of scratch that every worker could have."""
        return free_bytes(options.temp_dir)

    def start(self, kind: type[Partition], selection: Selection) -> None:
        """Divide all the rows into new partitions, and drop any earlier ones."""
        self._partition = kind(selection, all_rows(selection))

    def stop(self) -> None:
        """Drop the partitions."""
        del self._partition

    def share(self, value: Any) -> Any:
        """What to give in place of a large argument that is used again and again."""
        return value

    def total(self, method: str, *arguments: Any) -> Any:
        """The sum of what a method gives over the partitions. It reports to `wsrs._progress`."""
        return getattr(self._partition, method)(*arguments)

    def predictions(
        self, coordinates: Coordinates, model: BandModel, room: float, room_here: float
    ) -> Iterator[Predicted]:
        """For all the rows. `room` is each worker's, and `room_here` limits what is fetched."""
        return degrid(coordinates, all_rows(coordinates.selection), model, room)
