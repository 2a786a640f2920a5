"""Degrids a model image into a column of a Measurement Set."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wsrs import Plan
from wsrs._files import open_dataset
from wsrs._files.column_writer import Draft, check_column, drafting
from wsrs._files.dataset import SPEED_OF_LIGHT, Field, Window, piece_slices, scattered_runs
from wsrs._files.fits_model import Model, open_model
from wsrs._files.measurement_set import MeasurementSet
from wsrs._files.output import PathLike
from wsrs._imaging.blocks import has_sane_uvw, telling_rows
from wsrs._imaging.memory import ROW_BYTES, Budget, batch_samples, least_workspace
from wsrs._imaging.observation import Progress, no_progress
from wsrs._imaging.options import check_epsilon, check_memory, check_threads, dtype_for
from wsrs._imaging.pipeline import batched, overlap_behind
from wsrs._imaging.quantities import format_angle, format_bytes
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.result import format_lines
from wsrs._imaging.selection import choose_field
from wsrs._imaging.stokes import share_of
from wsrs._operator.blocks import Coordinates, read_block
from wsrs._operator.chunked import LabelledChunk, Prediction
from wsrs._operator.stream import Stream
from wsrs._progress import report, reporting, within


@dataclass(frozen=True, eq=False)
class _Target:
    """Rows of one window, and those of their channels that take one plane of the model."""

    rows: np.ndarray
    window: Window
    channels: np.ndarray
    #: Along the model's axes, and zero in the rows that are `lost`.
    uvw: np.ndarray
    lost: np.ndarray
    #: Metres: how much further the wave from the model's centre goes than the phase centre's.
    delays: np.ndarray

    @property
    def freq(self) -> np.ndarray:
        return self.window.freq[self.channels]

    @property
    def samples(self) -> int:
        return len(self.rows) * len(self.channels)


def predict_column(
    model_path: PathLike,
    path: PathLike,
    *,
    column: str,
    field: int | str | None,
    overwrite: bool,
    epsilon: float,
    threads: int | None,
    memory: Any,
    progress: Progress = no_progress,
) -> str:
    """Returns a summary."""
    epsilon, threads = check_epsilon(epsilon), check_threads(threads)
    budget, dtype = Budget.of(check_memory(memory)), dtype_for(epsilon)
    model = open_model(Path(model_path))
    dataset = open_dataset(path)
    if not isinstance(dataset, MeasurementSet):
        raise ValueError(f"{path} is {dataset.format}; convert it to a Measurement Set to predict")
    chosen = choose_field(dataset, field)
    windows = [dataset.windows[key] for number, key in dataset.contents if number == chosen.number]
    _check_fit(model, dataset, chosen, windows)
    check_column(dataset, column, overwrite=overwrite)
    geometry = model.geometry
    pixels = f"{geometry.nx} x {geometry.ny} pixels"
    image = geometry.nx * geometry.ny * dtype.itemsize // 2
    held = len(model.pols) * image
    budget.require(held + least_workspace(image), f"a model of {pixels}", "use a smaller model")

    planes = np.unique(np.concatenate([model.plane_of(window.freq) for window in windows]))
    options = {"epsilon": epsilon, "dtype": dtype, "threads": threads}
    layers = samples = 0
    is_streamed = False

    def report_plane(done: int, fraction: float) -> None:
        progress("predicting", (done + fraction) / len(planes))

    naming = naming_files(f"{model.header.path.name} for {dataset.path.name}", "the visibilities")
    with drafting(dataset, column) as draft, budget.explaining(), naming:
        if len(dataset.observed_fields) > 1 or len(planes) > 1:
            for chunk in draft.chunks(None, 1 << 20):
                if chunk.field != chosen.number or len(planes) > 1:
                    draft.keep(chunk)
        for done, plane in enumerate(planes.tolist()):
            job = _PlaneJob(draft, chosen, model, plane, budget.bytes - held, options)
            with reporting(partial(report_plane, done)):
                report(0.0)
                layers = max(layers, job.in_memory() if job.fits else job.streamed())
            samples, is_streamed = samples + job.samples, is_streamed or not job.fits

    cube = f", {len(planes)} of {len(model.frequencies)} planes" * (len(model.frequencies) > 1)
    contents = f"{pixels} of {format_angle(geometry.dm)}, {' '.join(model.pols)}{cube}"
    lines = [
        ("model", f"{model.header.path.name}: {contents}"),
        ("field", f"{chosen.number} ({chosen.name})"),
        ("samples", f"{samples:,} predicted"),
        ("layers", f"{layers}, for epsilon {epsilon:g}"),
    ]
    if is_streamed:
        lines.append(("memory", f"streamed within {format_bytes(budget.bytes)}"))
    return format_lines(lines)


def _check_fit(model: Model, dataset: MeasurementSet, field: Field, windows: list[Window]) -> None:
    name = model.header.path
    if not model.centre.frame.matches(field.centre.frame):
        raise ValueError(
            f"{name} is in the frame {model.centre.frame} and {dataset.path} in "
            f"{field.centre.frame}; reproject the model into the data's frame"
        )
    if (apart := model.centre.separation(field.centre)) > np.pi / 2:
        raise ValueError(
            f"{name} is {format_angle(apart)} from the phase centre of {dataset.path}; "
            "it must be less than 90deg away"
        )
    present = list(dict.fromkeys(c for window in windows for c in window.correlations))
    if not any(share_of(pol, correlation) for pol in model.pols for correlation in present):
        raise ValueError(
            f"{name} has {' '.join(model.pols)}, which adds nothing to the {' '.join(present)} of "
            f"{dataset.path}; give a model of those correlations or of Stokes parameters"
        )


class _PlaneJob:
    """Predicts one plane of the model within `room` bytes. Both ways return the layers used."""

    def __init__(
        self,
        draft: Draft,
        field: Field,
        model: Model,
        plane: int,
        room: float,
        options: dict[str, Any],
    ) -> None:
        self._draft, self._field, self._model, self._plane = draft, field, model, plane
        self._room, self._options = room, options
        dataset = draft.dataset
        counts = {key: rows for (n, key), rows in dataset.contents.items() if n == field.number}
        self._channels = {
            key: np.flatnonzero(model.plane_of(dataset.windows[key].freq) == plane)
            for key in counts
        }
        self.samples = sum(rows * len(self._channels[key]) for key, rows in counts.items())
        row_bytes = 1.5 * ROW_BYTES * sum(counts.values())
        self._sample_bytes = len(model.pols) * options["dtype"].itemsize + row_bytes / self.samples
        self._batch = batch_samples(room, self._sample_bytes, self.samples)
        # The other half is for the plan.
        self.fits = self.samples * self._sample_bytes <= room / 2

    def in_memory(self) -> int:
        targets = list(self._targets(None, self._draft.dataset.chunk_samples))
        plan = Plan.from_blocks(
            [(target.uvw, target.freq) for target in targets],
            self._model.geometry,
            max_memory=self._room - self.samples * self._sample_bytes,
            **self._options,
        )
        with reporting(within(0, 0.5)):
            predicted = plan.predict(self._images())
        for done, (target, vis) in enumerate(zip(targets, predicted, strict=True), start=1):
            _store(self._draft, target, self._model.pols, vis)
            report(0.5 + 0.5 * done / len(targets))
        return plan.layers

    def streamed(self) -> int:
        rows = range(self._draft.dataset.rows)
        runs = scattered_runs(rows, len(rows))
        glimpsed = (target for run in runs for target in self._targets(run, self._batch // 4))
        images = self._images()
        stream = Stream(
            self._model.geometry,
            coverage=[(telling_rows(target.uvw), target.freq) for target in glimpsed],
            samples=self.samples,
            # A stream sets one image aside for sums, which a prediction has none of.
            max_memory=self._room - 2 * self._batch * self._sample_bytes + images[0].nbytes,
            **self._options,
        )
        ahead = (wanted.coordinates for wanted in self._batches())
        predicted = Prediction(stream, images).run(ahead, self._batches())

        def reported() -> Iterator[tuple[list[_Target], list[np.ndarray]]]:
            done = 0.0
            while True:
                with reporting(within(done, done)):  # transforms report fractions of their own
                    result = next(predicted, None)
                if result is None:
                    return
                done += sum(target.samples for target in result[0]) / self.samples
                report(done)
                yield result
                del result

        def store(result: tuple[list[_Target], list[np.ndarray]]) -> None:
            for target, vis in zip(*result, strict=True):
                vis = vis.reshape(len(vis), len(target.rows), -1)
                _store(self._draft, target, self._model.pols, vis)

        overlap_behind(reported(), store)
        return stream.layers

    def _images(self) -> np.ndarray:
        model = self._model
        real = np.finfo(self._options["dtype"]).dtype
        images = np.empty((len(model.pols), *model.geometry.shape), real)
        for pol, image in enumerate(images):
            model.read(pol, self._plane, image)
        return images

    def _batches(self) -> Iterator[LabelledChunk[list[_Target]]]:
        targets = self._targets(None, self._batch // 4)
        for batch in batched(targets, lambda target: target.samples, self._batch * 3 // 4):
            coordinates: list[Coordinates] = [read_block(t.uvw, t.freq, None)[1] for t in batch]
            yield LabelledChunk(coordinates, batch)

    def _targets(self, rows: range | None, samples: int) -> Iterator[_Target]:
        rotation = self._model.axes @ self._field.centre.axes().T
        # The model's centre less the phase centre, worked out so that nothing cancels.
        l, m, n = rotation[2]
        shift = np.array([l, m, -(l * l + m * m) / (1 + n)])
        for chunk in self._draft.chunks(rows, samples):
            if chunk.field == self._field.number and self._channels[chunk.window].size:
                lost = ~has_sane_uvw(chunk.uvw)
                uvw = np.where(lost[:, None], 0.0, chunk.uvw)
                yield _Target(
                    rows=chunk.row_numbers,
                    window=self._draft.dataset.windows[chunk.window],
                    channels=self._channels[chunk.window],
                    uvw=np.einsum("ra,ba->rb", uvw, rotation, order="C"),
                    lost=lost,
                    delays=np.einsum("ra,a", uvw, shift),
                )


def _store(draft: Draft, target: _Target, pols: tuple[str, ...], vis: np.ndarray) -> None:
    """Turn (pols, rows, channels) into correlations about the phase centre, and write them."""
    window = target.window
    shares = np.array([[share_of(p, c) for c in window.correlations] for p in pols], np.complex64)
    phase_per_metre = -2 * np.pi * target.freq / SPEED_OF_LIGHT
    is_shifted = np.abs(target.delays).max() * np.abs(phase_per_metre).max() > 1e-8
    for part in piece_slices(len(target.rows), len(window.freq) * len(window.correlations)):
        piece, rows = vis[:, part], target.rows[part]
        if is_shifted:
            piece = piece * np.exp(1j * np.outer(target.delays[part], phase_per_metre))
        values = np.zeros((*piece.shape[1:], shares.shape[1]), np.complex64)
        for pol, correlation in np.argwhere(shares):
            values[..., correlation] += shares[pol, correlation] * piece[pol]
        values[target.lost[part]] = 0
        channels = target.channels
        if len(channels) == len(window.freq):
            draft.put(rows, values)
        elif channels[-1] - channels[0] == len(channels) - 1:
            draft.put(rows, values, int(channels[0]))
        else:
            whole = draft.get(rows)
            whole[:, channels] = values
            draft.put(rows, whole)
