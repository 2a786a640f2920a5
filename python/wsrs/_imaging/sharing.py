"""How many groups, and how many images of each, are made at once.

The memory is divided as if there were threads for every lane that it has room for. So a lane's
room, and with it every plan and result, is the same on any number of threads.
"""

from contextlib import AbstractContextManager, closing
from dataclasses import dataclass

from wsrs import _core
from wsrs._imaging.budget import ROOMY_TILES, least_workspace

#: For each lane: the group that it is making, and one that is made and waits for its turn.
GROUPS_IN_HAND = 2
#: What a call usually takes with its result: so many times an image's size, and so many bytes.
_USUAL_IMAGES, _USUAL_BYTES = 4, 8e6
#: Beyond this, each lane has more threads.
_MOST_LANES = 32
#: What further lanes may add to a run's memory, even where much more is free: so many bytes, and
#: so many for each thread. A lane of one thread is the most efficient, but nodes are shared.
_MODEST_BYTES = 96e6, 46e6


@dataclass(frozen=True)
class Sharing:
    groups: int = 1
    #: In a group.
    images: int = 1
    #: Bytes: for one group and one call of the gridder; those that a group holds itself; those that
    #: leave a call's plan unhampered; and those that a call is likely to take.
    room: float = 0
    group_bytes: float = 0
    roomy_call: float = 1
    usual_call: float = 1
    #: Whether several of a group's planes may each want one.
    has_hessians: bool = False

    @classmethod
    def of_calls(
        cls,
        groups: int,
        images: int,
        room: float,
        group_bytes: float,
        image: float,
        samples: float,
        more: float = 0,
    ) -> "Sharing":
        """From the bytes of a call's image and samples, and any more that it needs."""
        usual = _USUAL_IMAGES * image + _USUAL_BYTES + more
        roomy = least_workspace(image) + ROOMY_TILES * image + samples + more + usual / 2
        return cls(groups, images, room, group_bytes, roomy, usual)

    @property
    def most_groups(self) -> int:
        fitting = (self.room + self.group_bytes) / (self.roomy_call + self.group_bytes)
        return max(1, int(min(fitting, self.groups, _MOST_LANES)))

    @property
    def most_images(self) -> int:
        fitting = self.of_a_group(self.room) / (1 + self.has_hessians) / self.roomy_call
        return max(1, int(min(fitting, self.images, _MOST_LANES)))

    @property
    def has_lanes(self) -> bool:
        return self.most_groups * self.most_images > 1

    @property
    def for_hessians(self) -> float:
        """Set aside in each group whose images may run at once. A lone call shares its room."""
        return self.of_a_group(self.room) / 2 * (self.has_hessians and self.most_images > 1)

    @property
    def for_a_call(self) -> float:
        own = (self.of_a_group(self.room) - self.for_hessians) / self.most_images
        return own - self._recycled

    @property
    def _recycled(self) -> float:
        return self.usual_call / 2

    def of_a_group(self, room: float) -> float:
        """Each group's part of what one alone would have to spare."""
        return (room + self.group_bytes) / self.most_groups - self.group_bytes

    def recycling(self, lanes: int) -> AbstractContextManager[object]:
        """Meanwhile a plan's buffers serve the next plan, as fresh memory is slow to touch."""
        return closing(_core.Recycling(int(lanes * self._recycled) * self.has_lanes))

    def lanes(self, threads: int) -> tuple[int, int]:
        """For groups, and for the images of each."""
        spare, each = (
            _MODEST_BYTES[0] + threads * _MODEST_BYTES[1],
            self.group_bytes + self.usual_call,
        )
        groups = _even_lanes(min(self.most_groups, 1 + int(spare / each)), self.groups, threads)
        further = (spare - (groups - 1) * each) / groups / self.usual_call
        return groups, _even_lanes(
            min(self.most_images, 1 + int(further)), self.images, threads // groups
        )


def _even_lanes(most: int, items: int, threads: int) -> int:
    """Up to `most`: the number that leaves the fewest threads idle, in the last round too."""

    def time(lanes: int) -> float:
        # A call's second thread gains less than a lane's first, and so on.
        return float(-(-items // lanes) / (threads // lanes) ** 0.8)

    return min(range(1, min(most, threads) + 1), key=time)
