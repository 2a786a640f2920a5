"""Predicts a model's visibilities for selected rows: with one plan if they fit, else streamed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wsrs import ImageGeometry, Plan
from wsrs._files.dataset import ROW_SAMPLES
from wsrs._imaging.budget import ROW_BYTES, batch_samples
from wsrs._imaging.coordinates import Coordinates
from wsrs._imaging.options import Options
from wsrs._imaging.overlap import batched
from wsrs._imaging.pointings import extra_paths, rotation_to, turned
from wsrs._imaging.samples import telling_rows
from wsrs._imaging.selection import Channels, Selection, Span, scattered_spans, selected_in
from wsrs._operator.blocks import read_block
from wsrs._operator.chunked import LabelledChunk, Prediction
from wsrs._operator.stream import Stream
from wsrs._progress import report, reporting, within


@dataclass(frozen=True, eq=False)
class BandModel:
    """The sky in one interval and band."""

    interval: int
    band: int
    pols: tuple[str, ...]
    #: (pols, ny, nx), in Jy/pixel.
    images: np.ndarray
    geometry: ImageGeometry
    #: Turns uvw from the axes of the first input's phase centre to those of `geometry`.
    rotation: np.ndarray


@dataclass(frozen=True, eq=False)
class Target:
    """Rows of one window of one input, and those of their channels that lie in the band."""

    input: int
    window: int
    rows: np.ndarray
    channels: Channels
    #: Along the model's axes, and zero in the rows that are `lost`.
    uvw: np.ndarray
    lost: np.ndarray
    #: Metres: how much further the wave from the model's centre goes than the phase centre's.
    delays: np.ndarray

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.channels.freq)


@dataclass(frozen=True, eq=False)
class Predicted:
    targets: list[Target]
    #: (pols, rows, channels) for each target, with phases about the model's centre.
    vis: list[np.ndarray]
    #: Those transformed so far.
    layers: int
    is_streamed: bool


def predicted_bytes(
    selection: Selection, spans: Sequence[Span], band: int, pols: Sequence[str]
) -> float:
    """About how much all the results of `degrid` take, for one model."""
    inputs = [selection.narrowed(each, [band]) for each in selection.inputs]
    rows, samples = selected_in(inputs, spans)
    values = samples * len(pols) * selection.options.dtype.itemsize
    return (values + 1.5 * ROW_BYTES * rows) / len(selection.intervals)


def degrid(
    coordinates: Coordinates, spans: Sequence[Span], model: BandModel, room: float
) -> Iterator[Predicted]:
    """For every selected row and channel of the model's interval and band, flagged or not."""
    job = _Job(coordinates, spans, model)
    if job.bytes > room / 2:  # the other half is for the plan
        return job.streamed(room)
    options = coordinates.selection.options
    return degrid_targets(job.all_targets(), model, options, room - job.bytes)


def read_targets(coordinates: Coordinates, spans: Sequence[Span], model: BandModel) -> list[Target]:
    return _Job(coordinates, spans, model).all_targets()


def degrid_targets(
    targets: Sequence[Target], model: BandModel, options: Options, room: float
) -> Iterator[Predicted]:
    """With one plan, which may take `room`. No file is read."""
    if not targets:
        return
    blocks = [(target.uvw, target.channels.freq) for target in targets]
    plan = Plan.from_blocks(blocks, model.geometry, max_memory=room, **options.for_gridder)
    with reporting(within(0, 0.5)):
        predicted = plan.predict(model.images)
    for done, (target, vis) in enumerate(zip(targets, predicted, strict=True), start=1):
        yield Predicted([target], [vis], plan.layers, is_streamed=False)
        report(0.5 + 0.5 * done / len(targets))


class _Job:
    def __init__(self, coordinates: Coordinates, spans: Sequence[Span], model: BandModel) -> None:
        self._coordinates, self._spans, self._model = coordinates, spans, model
        self._selection = selection = coordinates.selection
        self._inputs = [selection.narrowed(each, [model.band]) for each in selection.inputs]
        self._samples = max(1.0, selected_in(self._inputs, spans)[1] / len(selection.intervals))
        self.bytes = predicted_bytes(selection, spans, model.band, model.pols)

    def all_targets(self) -> list[Target]:
        size = max(each.dataset.chunk_samples for each in self._inputs)
        return list(self._targets(self._spans, size))

    def streamed(self, room: float) -> Iterator[Predicted]:
        each, images = self.bytes / self._samples, self._model.images
        size = batch_samples(room, each, self._samples)
        scattered = self._targets(scattered_spans(self._spans), size // 4)
        stream = Stream(
            self._model.geometry,
            coverage=[(telling_rows(target.uvw), target.channels.freq) for target in scattered],
            samples=self._samples,
            # A stream sets one image aside for sums, which a prediction has none of.
            max_memory=room - 2 * size * each + images[0].nbytes,
            **self._selection.options.for_gridder,
        )
        ahead = (chunk.coordinates for chunk in self._batches(size))
        prediction = Prediction(stream, images)
        for targets, flat in prediction.run_and_report(ahead, self._batches(size), self._samples):
            vis = [v.reshape(len(v), len(t.rows), -1) for t, v in zip(targets, flat, strict=True)]
            yield Predicted(targets, vis, stream.layers, is_streamed=True)
            del flat, vis
        yield Predicted([], [], stream.layers, is_streamed=True)

    def _batches(self, size: int) -> Iterator[LabelledChunk[list[Target]]]:
        targets = self._targets(self._spans, size // 4)
        for batch in batched(targets, lambda target: target.size, size * 3 // 4):
            yield LabelledChunk([read_block(t.uvw, t.channels.freq, None)[1] for t in batch], batch)

    def _targets(self, spans: Sequence[Span], size: int) -> Iterator[Target]:
        for number, among in spans:
            each, rotation = self._inputs[number], self._model.rotation
            if not each.windows:
                continue
            if (own := rotation_to(self._inputs[0], each)) is not None:
                rotation = rotation @ own
            for rows in self._coordinates.rows(number, self._model.interval, among):
                if (channels := each.windows.get(rows.window)) is None:
                    continue
                step = max(1, size // (len(channels.freq) + ROW_SAMPLES))
                for first in range(0, len(rows.numbers), step):
                    some = rows.part(slice(first, first + step))
                    lost = self._coordinates.are_lost(number, some)
                    uvw = np.where(lost[:, None], 0.0, some.uvw)
                    yield Target(
                        input=number,
                        window=rows.window,
                        rows=some.numbers,
                        channels=channels,
                        uvw=turned(uvw, rotation),
                        lost=lost,
                        delays=extra_paths(uvw, rotation),
                    )
