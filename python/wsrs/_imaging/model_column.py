"""Writes a model's visibilities into a column of each selected Measurement Set."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from wsrs._files.column_writer import Draft, drafting
from wsrs._files.dataset import SPEED_OF_LIGHT, Dataset, piece_slices
from wsrs._files.measurement_set import MeasurementSet
from wsrs._imaging.budget import Budget
from wsrs._imaging.degridding import BandModel, Predicted, Target
from wsrs._imaging.executor import Executor
from wsrs._imaging.overlap import overlap_behind
from wsrs._imaging.samples import fringes
from wsrs._imaging.selection import Input, Selection
from wsrs._imaging.stokes import coefficient, remainder
from wsrs._imaging.weights import spectral_gain
from wsrs._progress import stage, step


@dataclass
class Written:
    #: Of each process that predicted.
    budget: Budget
    layers: int = 0
    is_streamed: bool = False


def as_measurement_set(dataset: Dataset) -> MeasurementSet:
    if not isinstance(dataset, MeasurementSet):
        raise ValueError(
            f"{dataset.path} is {dataset.format}, which has no column for a model; "
            "convert it to a Measurement Set"
        )
    return dataset


def write_column(
    selection: Selection,
    executor: Executor,
    budget: Budget,
    column: str,
    models: Iterable[BandModel],
    count: int,
    reserved: float = 0.0,
) -> Written:
    """Predict `count` models, of different intervals or bands, in `budget` less `reserved` bytes.

    Rows and channels that are not selected keep their values, or get zero in a new column.
    """
    workers = executor.worker_budget(selection.options)
    written = Written(workers or budget)
    with ExitStack() as stack, written.budget.explaining(), stage("predicting"):
        drafts = {}
        for each in selection.inputs:
            if (path := each.dataset.path.resolve()) not in drafts:
                dataset = as_measurement_set(each.dataset)
                drafts[path] = stack.enter_context(drafting(dataset, column))
                _keep_others(drafts[path], selection, each)
        by_input = {n: drafts[path.resolve()] for n, path in enumerate(selection.paths)}
        for done, model in enumerate(models):
            here = budget.bytes - reserved - model.images.nbytes
            room = here if workers is None else workers.bytes - model.images.nbytes
            store = partial(_store_all, by_input, selection, model, written)
            with step(done, count):
                overlap_behind(executor.predictions(selection, model, room, here), store)
    return written


def _keep_others(draft: Draft, selection: Selection, of: Input) -> None:
    """Fill every row that the prediction will not write whole."""
    dataset, band_of = draft.dataset, selection.bands.band_of
    whole = {
        (of.field.number, key)
        for key, channels in of.windows.items()
        if len(channels.freq) == len(dataset.windows[key].freq)
        and np.ptp(band_of(channels.freq)) == 0
        and of.row_counts[key] == dataset.contents[of.field.number, key]
    }
    if whole != dataset.contents.keys():
        for chunk in dataset.chunks(samples=1 << 20):
            if (chunk.field, chunk.window) not in whole:
                draft.keep(chunk)


def _store_all(
    drafts: Mapping[int, Draft],
    selection: Selection,
    model: BandModel,
    written: Written,
    predicted: Predicted,
) -> None:
    written.layers = max(written.layers, predicted.layers)
    written.is_streamed |= predicted.is_streamed
    for target, vis in zip(predicted.targets, predicted.vis, strict=True):
        if selection.options.spectral_index:
            vis = vis / spectral_gain(selection, model.band, target.channels.freq)
        _store(drafts[target.input], target, model.pols, vis, selection.options.wsclean is not None)


def _store(
    draft: Draft, target: Target, pols: tuple[str, ...], vis: np.ndarray, keeps_rest: bool
) -> None:
    """Turn (pols, rows, channels) into correlations about the phase centre, and write them.

    With `keeps_rest`, other polarisations keep the values that the column had.
    """
    window, channels = draft.dataset.windows[target.window], target.channels.numbers
    sums = draft.dataset.sums_hands
    factors = np.array([[coefficient(p, c, sums) for c in window.correlations] for p in pols], "c8")
    rest = remainder(pols, window.correlations) * bool(keeps_rest and draft.previous)
    freq = target.channels.freq
    is_shifted = 2 * np.pi * np.abs(target.delays).max() * freq.max() / SPEED_OF_LIGHT > 1e-8
    for part in piece_slices(len(target.rows), len(window.freq) * len(window.correlations)):
        piece, rows = vis[:, part], target.rows[part]
        if is_shifted:
            piece = piece * fringes(-target.delays[part], freq, np.empty_like(piece[0]))
        values = np.zeros((*piece.shape[1:], factors.shape[1]), np.complex64)
        for pol, correlation in np.argwhere(factors):
            values[..., correlation] += factors[pol, correlation] * piece[pol]
        values[target.lost[part]] = 0
        if rest.any():
            old = draft.get(rows, window, draft.previous)[:, channels]
            for source, correlation in np.argwhere(rest):
                values[..., correlation] += rest[source, correlation] * old[..., source]
        if len(channels) == len(window.freq):
            draft.put(rows, values)
        elif channels[-1] - channels[0] == len(channels) - 1:
            draft.put(rows, values, int(channels[0]))
        else:
            whole = draft.get(rows, window)
            whole[:, channels] = values
            draft.put(rows, whole)
