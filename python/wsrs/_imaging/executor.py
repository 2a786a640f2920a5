"""An executor shares rows between processes, and adds up what they find. This one has only one.

`wsrs.distributed` has a subclass. There a *handle* stands for an object on each worker; here it is
the object itself.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from wsrs import ImageGeometry
from wsrs._data.selection import Selection
from wsrs._data.stores import ROW_BYTES, Keys, SampleStore, read_store
from wsrs._data.targets import TargetStore
from wsrs._directions.directions import Directions
from wsrs._files.temporary import free_bytes
from wsrs._imaging.budget import Budget
from wsrs._imaging.direction_sums import DirectionSums
from wsrs._imaging.spectral_nodes import Nodes, Predict, predict_smoothly
from wsrs._imaging.sums import BandSums, Predicted
from wsrs._settings.imaging import Settings

Handle = Any


class Model(NamedTuple):
    #: (nodes, pols, ny, nx) in Jy/pixel. Without `nodes`, one serves for all channels.
    images: np.ndarray
    directions: Directions | None
    nodes: Nodes | None = None

    def predict(
        self, store: SampleStore, geometry: ImageGeometry, keys: Keys, room: float
    ) -> Iterator[Predicted]:
        def predictor(store: SampleStore) -> Predict:
            if self.directions is None:
                return BandSums(store, geometry).predict
            return DirectionSums(store, geometry, self.directions).predict

        if self.nodes is None:
            return predictor(store)(room, keys, self.images[0])
        return predict_smoothly(self.nodes, self.images, store, keys, room, predictor)


class Executor:
    #: The number of processes that grid.
    workers = 1

    def worker_budget(self, settings: Settings) -> Budget | None:
        """None if the gridding is done in this process, and shares its budget."""
        return None

    def free_disk(self, settings: Settings) -> int:
        """The bytes of scratch that every worker could have."""
        return free_bytes(settings.temp_dir)

    def read(self, selection: Selection, keys: Keys, *how: Any) -> Handle:
        """Of stores. `how` is the rest of what `read_store` takes."""
        return read_store(selection, selection.spans({key.interval for key in keys}), keys, *how)

    def derive(self, function: Callable[..., Any], handle: Handle, *arguments: Any) -> Handle:
        """Of what the function makes of each object."""
        return function(handle, *arguments)

    def total(self, function: Callable[..., Any], handle: Handle, *arguments: Any) -> Any:
        """The sum of what it gives for each. It reports to `wsrs._progress`."""
        return function(handle, *arguments)

    def predictions(
        self, targets: TargetStore, keys: Keys, model: Model, room: float, room_here: float
    ) -> Iterator[Predicted]:
        """For one interval and band. `room` is each worker's, and `room_here` this process's."""
        store: SampleStore = targets
        # The other half is for the plan.
        if model.nodes is None and (size := predicted_bytes(targets, keys)) <= room / 2:
            store, room = (
                targets.held(keys, targets.selection.spans([keys[0].interval])),
                room - size,
            )
        return model.predict(store, targets.geometry, keys, room)


def predicted_bytes(targets: TargetStore, keys: Keys) -> float:
    """About how much all of one band's predictions take."""
    rows, samples = targets.size(keys)
    planes = len(targets.selection.hands or keys)
    return samples * planes * targets.selection.settings.dtype.itemsize + 1.5 * ROW_BYTES * rows
