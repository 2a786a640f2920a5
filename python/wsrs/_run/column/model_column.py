"""Writes a model's visibilities into a column of each selected Measurement Set."""

import hashlib
import secrets
import warnings
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, product
from pathlib import Path

import numpy as np

from wsrs import ImageGeometry, _core
from wsrs._data.inputs import Channels, Input
from wsrs._data.overlap import batched, overlap_behind
from wsrs._data.samples import fringes
from wsrs._data.selection import PlaneKey, Selection
from wsrs._data.stores import Keys
from wsrs._data.targets import Target, TargetStore
from wsrs._data.weights import spectral_gain
from wsrs._directions.directions import Directions
from wsrs._files.dataset import SPEED_OF_LIGHT, piece_slices
from wsrs._files.ms.column_checks import check_column
from wsrs._files.ms.column_storage import choose_storage
from wsrs._files.ms.column_writer import Cells, ColumnWriter, Destination, writing_column
from wsrs._files.temporary import Pager, page_out
from wsrs._imaging.budget import Budget
from wsrs._imaging.executor import Executor, Model, predicted_bytes
from wsrs._imaging.sharing import GROUPS_IN_HAND, Sharing
from wsrs._imaging.spectral_nodes import Nodes
from wsrs._imaging.sums import Predicted
from wsrs._lanes import Lanes
from wsrs._operator.arrays import flat
from wsrs._operator.threads import threads_for
from wsrs._progress import in_turn, stage, step
from wsrs._run.column.model_frame import check_drift
from wsrs._settings.stokes import coefficient, remainder
from wsrs._settings.units import format_few, format_numbers

#: Bytes of visibilities that are worth opening a table for.
_BATCH = 1 << 24
#: The most bytes of several bands' visibilities that are held, so as to write their rows once.
_MOST_JOINED = 2e9

#: Some rows, and their (pols, rows, channels) visibilities.
_Block = tuple[Target, np.ndarray]
_Blocks = Generator[_Block, None, None]


@dataclass(frozen=True)
class Sky:
    """The models of a prediction: one for each interval, band and polarisation."""

    name: str
    geometry: ImageGeometry
    #: Turns uvw from the axes of the first input's phase centre to those of `geometry`.
    rotation: np.ndarray
    pols: tuple[str, ...]
    #: Fills an image in Jy/pixel. The frequency matters only if there are `nodes`.
    read: Callable[[PlaneKey, float, np.ndarray], None]
    #: Whether they were made from the rows that are predicted; and whether from what the column
    #: leaves of the data, so that they add to it.
    is_imaged: bool = False
    adds: bool = False
    directions: Directions | None = None
    #: If the spectra are smooth. From an interval, a band's channels and the fewest to give.
    nodes: Callable[[int, np.ndarray, int], Nodes] | None = None


@dataclass
class Written:
    #: Of each process that predicted.
    budget: Budget
    layers: int = 0
    is_streamed: bool = False
    #: The samples, and how many of them have no gain in each facet.
    samples: int = 0
    without_gain: np.ndarray | int = 0

    def note(self, predicted: Predicted) -> None:
        self.layers = max(self.layers, predicted.layers)
        self.is_streamed |= predicted.is_streamed
        self.samples += sum(vis[0].size for _, vis in predicted.blocks)
        self.without_gain = self.without_gain + predicted.without_gain


def check_model_column(
    selection: Selection,
    pols: Sequence[str],
    column: str,
    keyword: str,
    *,
    overwrite: bool,
    is_smooth: bool = False,
) -> None:
    """Before the work. `selection` has the hands of any gains, and `keyword` named the column."""
    if not is_smooth:
        check_drift(selection, keyword)
    check_column(
        [each.dataset for each in selection.inputs],
        column,
        keyword,
        overwrite=overwrite,
        planes=selection.hands or pols,
        manager=selection.settings.rules.model_storage_manager,
    )


def write_column(
    selection: Selection,
    executor: Executor,
    budget: Budget,
    column: str,
    sky: Sky,
    reserved: float = 0.0,
) -> Written:
    """Predict in `budget` less `reserved` bytes.

    Rows and channels that are not selected keep their values, or get zero in a new column.
    """
    selection = _without_repeats(selection.as_stored())
    by_path = defaultdict(list)
    for each in selection.inputs:
        by_path[each.dataset.path].append(each)
    job = _Job(selection, executor, budget, sky)
    values = f"the visibilities of {sky.name} for the rows"
    with job.written.budget.gridding(selection.names, values), stage("predicting"):
        room = (budget.bytes - reserved) / 16
        targets = TargetStore(selection, sky.geometry, sky.rotation, room, sky.is_imaged)
        whole = job.joins_all_bands(targets, reserved + targets.bytes)
        destinations = [
            _destination(selection, own, column, sky, whole) for own in by_path.values()
        ]
        with writing_column(destinations, column) as writer:
            paths = list(by_path)
            while paths:
                job.run(targets.only(paths), writer, reserved + targets.bytes)
                paths = writer.commit()
    _warn_of_channels_without_model(selection, column, sky, job.empty, job.bands)
    return job.written


def frequencies_of(windows: Iterable[Channels]) -> np.ndarray:
    """In the frame of the bands, distinct and rising."""
    return np.unique(np.concatenate([each.freq * each.doppler for each in windows]))


def _without_repeats(selection: Selection) -> Selection:
    """A file that is named twice is written once."""
    inputs: dict[object, Input] = {}
    for each in selection.inputs:
        inputs.setdefault((each.dataset.path.resolve(), each.field.number), each)
    return replace(selection, inputs=list(inputs.values()))


def _destination(
    selection: Selection, inputs: Sequence[Input], column: str, sky: Sky, joins_bands: bool
) -> Destination:
    """Of the inputs that are fields of one file."""
    dataset, bands = inputs[0].dataset, selection.bands
    chosen = {(i.field.number, key): (i, c) for i in inputs for key, c in i.windows.items()}
    is_whole = not sky.adds and all(
        (found := chosen.get((field, key))) is not None
        and found[0].row_counts[key] == rows
        and len(found[1].freq) == len(dataset.windows[key].freq)
        for (field, key), rows in dataset.contents.items()
    )
    is_split = not joins_bands and any(np.ptp(c.among(bands)) for _, c in chosen.values())
    limits = selection.intervals.by_file.get(dataset.path, selection.intervals.limits)
    cells = (
        dataset.path.name,
        [(key, i.row_counts[key[1]], c.numbers.tolist()) for key, (i, c) in chosen.items()],
        None if limits is None else (limits.min(), limits.max()),
        *{selection.settings.rules.time_step_parity} - {None},
    )
    # What is added to a column mends nothing that an earlier run left unfinished.
    word = secrets.token_bytes() if sky.adds else repr(cells).encode()
    manager = selection.settings.rules.model_storage_manager
    stokes_i = choose_storage(dataset, column, selection.hands or sky.pols, manager)
    digest = hashlib.sha256(word).hexdigest()[:8]
    return Destination(dataset, digest, is_whole, is_whole and not is_split, stokes_i)


class _Job:
    def __init__(self, selection: Selection, executor: Executor, budget: Budget, sky: Sky) -> None:
        self._selection, self._executor, self._budget, self._sky = selection, executor, budget, sky
        self._workers = executor.worker_budget(selection.settings)
        self.written = Written(self._workers or budget)
        #: What the planes of a block's visibilities stand for.
        self._predicted = selection.hands or sky.pols
        #: Those that have any channel; and the intervals and bands whose model is zero.
        self.bands = np.flatnonzero(selection.sizes[..., 1].any(axis=0)).tolist()
        self.empty: set[tuple[int, int]] = set()
        places, pols = product(range(len(selection.intervals)), self.bands), range(len(sky.pols))
        self._models = [[PlaneKey(*place, pol) for pol in pols] for place in places]

    def joins_all_bands(self, targets: TargetStore, reserved: float) -> bool:
        return self._division(targets, reserved)[1] >= len(self.bands)

    def run(self, targets: TargetStore, writer: ColumnWriter, reserved: float) -> None:
        """Small models are written together. Without room for lanes, a large one is written before
        the next is begun.
        """
        selection, models = targets.selection, self._models
        if not selection.windows:
            return
        # Each batch of interleaved intervals touches every tile of the column, so they are large.
        are_merged, size = selection.is_interleaved, (self._budget.bytes - reserved) / 32
        size = int(size if are_merged else min(size, _BATCH))
        sharing, joined = self._division(targets, reserved)
        if sharing.most_groups > 1:
            runs = [self._in_lanes(targets, sharing, joined)]
        else:
            count = max(1, int(size / (1 + self._largest(targets))))
            numbers = (range(len(models))[n : n + count] for n in range(0, len(models), count))
            room = self._budget.bytes - reserved - 3 * size
            runs = [self._one_by_one(targets, some, room) for some in numbers]
        store = partial(self._store_all, writer, are_merged)
        for blocks in runs:
            with closing(blocks):
                batches = batched(blocks, lambda block: block[1].nbytes, size)
                if writer.has_only_drafts:
                    overlap_behind(batches, store)
                else:  # Ctrl-C can end a wait for a lock only in this thread
                    for batch in batches:
                        store(batch)

    def _largest(self, targets: TargetStore) -> float:
        return max(predicted_bytes(targets, keys) for keys in self._models)

    def _division(self, targets: TargetStore, reserved: float) -> tuple[Sharing, int]:
        """With how many bands are written together. Lanes must read no table beside the writer."""
        room, each = self._budget.bytes - reserved, self._largest(targets)
        image = self._selection.settings.image_bytes(self._sky.geometry.shape)
        own = GROUPS_IN_HAND * each + len(self._sky.pols) * image
        sharing = Sharing.of_calls(len(self._models), 1, room / 2 - own, own, image, each)
        is_alone = self._workers is not None or self._sky.nodes is not None
        if is_alone or not targets.bytes or sharing.most_groups == 1:
            return Sharing(), 1
        return sharing, max(1, int(min(room / 4, _MOST_JOINED) / (1 + each)))

    def _one_by_one(self, targets: TargetStore, numbers: range, room: float) -> _Blocks:
        for number in numbers:
            with step(number, len(self._models)):
                yield from self._predict(targets, room, self._models[number])

    def _in_lanes(self, targets: TargetStore, sharing: Sharing, joined: int) -> _Blocks:
        """With the blocks of so many `joined` bands as one."""
        threads = threads_for(self._selection.settings.threads)
        lanes = Lanes(sharing.lanes(threads)[0], threads)
        room = sharing.for_a_call + sharing.group_bytes
        counts = [min(left, joined) for left in range(len(self.bands), 0, -joined)]

        def predict(keys: Keys) -> list[_Block]:
            return list(self._predict(targets, room, keys))

        with closing(lanes.each(predict, self._models, GROUPS_IN_HAND * lanes.count)) as results:
            for count in counts * len(targets.selection.intervals):
                alike = _by_rows(chain.from_iterable(islice(results, count)))
                joining = Lanes(min(count, lanes.count), threads, reports=False)
                yield from joining.each(_across_bands, alike, GROUPS_IN_HAND * joining.count)

    def _predict(self, targets: TargetStore, room: float, keys: Keys) -> _Blocks:
        selection, (model, held) = self._selection, self._model(keys, room)
        room = here = room - held
        if (workers := self._workers) is not None:
            room = workers.bytes - model.images.nbytes
        for predicted in self._executor.predictions(targets, keys, model, room, here):
            in_turn(self.written.note, predicted)
            for target, vis in predicted.blocks:
                if selection.settings.spectral_index and model.nodes is None:
                    doppler = selection.inputs[target.input].windows[target.window].doppler
                    vis = vis / spectral_gain(selection, keys[0].band, target.freq * doppler)
                yield target, vis

    def _model(self, keys: Keys, room: float) -> tuple[Model, float]:
        """With the memory that it holds. The nodes' images wait on disk, if they would crowd it."""
        selection, sky, (interval, band) = self._selection, self._sky, keys[0].coordinates
        settings, nodes, is_empty = selection.settings, None, True
        if sky.nodes is not None:
            own = (each.take(each.among(selection.bands) == band) for each in selection.windows)
            nodes = sky.nodes(interval, frequencies_of(own), 1)
        frequencies = nodes.frequencies if nodes else selection.bands.frequencies[[band]]
        each = len(sky.pols) * settings.image_bytes(sky.geometry.shape)
        is_paged = (len(frequencies) - 1) * each > max(0, room / 8)
        shape = len(frequencies), len(sky.pols), *sky.geometry.shape
        images = Pager(is_paged, settings.temp_dir).zeros(shape, settings.real)
        for frequency, planes in zip(frequencies.tolist(), images, strict=True):
            for key in keys:
                sky.read(key, frequency, planes[key.pol])
            peak = _core.peak_pixel(planes.ravel(), threads_for(settings.threads))
            is_empty &= not planes.flat[peak]
            page_out(images)
        if is_empty:
            self.empty.add((interval, band))
        return Model(images, sky.directions, nodes), each if is_paged else images.nbytes

    def _store_all(self, writer: ColumnWriter, are_merged: bool, batch: list[_Block]) -> None:
        batch.sort(key=lambda block: block[0].input)
        for target, vis in _merged(batch) if are_merged else batch:
            path: Path = self._selection.inputs[target.input].dataset.path
            writer.write(path, target.rows, partial(self._store, target, vis))
        writer.pause(keeps_draft=True)

    def _store(self, target: Target, vis: np.ndarray, cells: Cells, places: np.ndarray) -> None:
        """Turn visibilities into correlations about the phase centre, and write some rows."""
        dataset, pols = self._selection.inputs[target.input].dataset, self._predicted
        window, channels = dataset.windows[target.window], target.channels
        names, freq = window.correlations, target.freq
        factors = np.array(
            [[coefficient(p, c, dataset.sums_hands) for c in names] for p in pols], np.complex64
        )
        kept = self._kept(names) * cells.has_old_values
        is_shifted = 2 * np.pi * np.abs(target.delays).max() * freq.max() / SPEED_OF_LIGHT > 1e-8
        is_run = channels[-1] - channels[0] == len(channels) - 1
        run = slice(int(channels[0]), int(channels[-1]) + 1)
        for part in piece_slices(len(places), (run.stop - run.start) * len(names)):
            rows = places[part]
            piece = vis.take(rows, axis=1)
            if is_shifted:
                piece *= fringes(-target.delays[rows], freq, np.empty_like(piece[0]))
            piece[:, target.lost[rows]] = 0
            values = np.empty((*piece.shape[1:], len(names)), np.complex64)
            _core.correlate(flat(piece, values.dtype), list(factors), values.ravel(), 1)
            cut = None if run.stop - run.start == len(window.freq) else run
            if kept.any() or not is_run:
                old, own = cells.get(part, cut), slice(None) if is_run else channels - run.start
                for source, correlation in np.argwhere(kept):
                    values[..., correlation] += kept[source, correlation] * old[:, own, source]
                if not is_run:
                    old[:, own], values = values, old
            cells.put(part, values, cut)

    def _kept(self, correlations: Sequence[str]) -> np.ndarray:
        """The matrix that gives what stays of a row of the column's old correlations."""
        if self._sky.adds:
            return np.eye(len(correlations), dtype=np.complex64)
        keeps_others = self._selection.settings.rules.keeps_other_pols
        return remainder(self._predicted, correlations) * keeps_others


def _by_rows(blocks: Iterable[_Block]) -> list[list[_Block]]:
    alike = defaultdict(list)
    for target, vis in blocks:
        alike[target.input, target.window, target.rows[0], len(target.rows)].append((target, vis))
    return list(alike.values())


def _across_bands(blocks: list[_Block]) -> _Block:
    """Those of the same rows as one, in order of channel. It empties the list."""
    some, blocks[:] = sorted(blocks, key=lambda block: block[0].channels[0]), []
    channels = np.concatenate([target.channels for target, _ in some])
    freq = np.concatenate([target.freq for target, _ in some])
    vis = np.concatenate([own for _, own in some], axis=2) if len(some) > 1 else some[0][1]
    if (np.diff(order := np.argsort(channels)) != 1).any():
        channels, freq, vis = channels[order], freq[order], vis.take(order, axis=2)
    return replace(some[0][0], channels=channels, freq=freq), vis


def _merged(blocks: Iterable[_Block]) -> Iterator[_Block]:
    """Those with the same channels as one, in order of row."""
    alike = defaultdict(list)
    for target, vis in blocks:
        alike[target.input, target.window, target.channels[0]].append((target, vis))
    for targets, arrays in (zip(*some, strict=True) for some in alike.values()):
        order = np.argsort(np.concatenate([target.rows for target in targets]))
        joined = {
            name: np.concatenate([getattr(target, name) for target in targets])[order]
            for name in ("rows", "uvw", "lost", "delays")
        }
        yield replace(targets[0], **joined), np.concatenate(arrays, axis=1)[:, order]


def _warn_of_channels_without_model(
    selection: Selection, column: str, sky: Sky, empty: set[tuple[int, int]], used: list[int]
) -> None:
    intervals, bands = len(selection.intervals), sorted({band for _, band in empty})
    if len(empty) == intervals * len(used):
        warnings.warn(f"{sky.name} is zero in every plane that is used", stacklevel=2)
        bands = []
    when = ""
    if len(empty) < intervals * len(bands):
        when = f" in interval {format_numbers({interval for interval, _ in empty})}"
    # By the cause and the channels, the files that have them.
    found = defaultdict[tuple[str, str], dict[str, None]](dict)
    for each in selection.inputs:
        lists = defaultdict[tuple[str, str], set[int]](set)
        for key in (key for field, key in each.dataset.contents if field == each.field.number):
            window, own = each.dataset.windows[key], each.windows.get(key)
            chosen = own.numbers if own else np.empty(0, int)
            blank = chosen[np.isin(own.among(selection.bands), bands)] if own else chosen
            for cause, numbers in (
                (f"their plane of the model is empty{when}", blank),
                (
                    "they are not selected, so they keep their values, or are zero in a new column",
                    np.setdiff1d(range(len(window.freq)), chosen),
                ),
            ):
                if numbers.size:
                    lists[cause, format_numbers(numbers.tolist())].add(window.number)
        for (cause, text), windows in lists.items():
            place = f"channels {text} of window {format_numbers(windows)}"
            found[cause, place][each.dataset.path.name] = None
    for (cause, place), names in found.items():
        files = format_few(names)
        warnings.warn(f"{column} gets no model in {place} of {files}: {cause}", stacklevel=2)
