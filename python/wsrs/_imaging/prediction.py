"""Degrids a model image into a column of a Measurement Set."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wsrs import Plan
from wsrs._files import open_dataset
from wsrs._files.column_writer import Draft, check_column, drafting
from wsrs._files.dataset import SPEED_OF_LIGHT, Field, Window, piece_slices
from wsrs._files.fits_model import Model, open_model
from wsrs._files.measurement_set import MeasurementSet
from wsrs._files.output import PathLike
from wsrs._imaging.blocks import has_sane_uvw
from wsrs._imaging.observation import Progress, no_progress
from wsrs._imaging.options import check_epsilon, check_threads, dtype_for
from wsrs._imaging.quantities import format_angle
from wsrs._imaging.result import format_lines
from wsrs._imaging.selection import choose_field
from wsrs._imaging.stokes import share_of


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


def predict_column(
    model_path: PathLike,
    path: PathLike,
    *,
    column: str,
    field: int | str | None,
    overwrite: bool,
    epsilon: float,
    threads: int | None,
    progress: Progress = no_progress,
) -> str:
    """Returns a summary."""
    epsilon, threads = check_epsilon(epsilon), check_threads(threads)
    model = open_model(Path(model_path))
    dataset = open_dataset(path)
    if not isinstance(dataset, MeasurementSet):
        raise ValueError(f"{path} is {dataset.format}; convert it to a Measurement Set to predict")
    chosen = choose_field(dataset, field)
    windows = [dataset.windows[key] for number, key in dataset.contents if number == chosen.number]
    _check_fit(model, dataset, chosen, windows)
    check_column(dataset, column, overwrite=overwrite)

    dtype = dtype_for(epsilon)
    planes = np.unique(np.concatenate([model.plane_of(window.freq) for window in windows]))
    layers = samples = 0
    with drafting(dataset, column) as draft:
        for chunk in dataset.chunks_of(draft.table, None, samples=1 << 22):
            if chunk.field != chosen.number or len(planes) > 1:
                draft.keep(chunk)
        for done, plane in enumerate(planes.tolist()):
            progress("predicting", done / len(planes))
            real = np.finfo(dtype).dtype
            images = np.stack([model.read(pol, plane, real) for pol in range(len(model.pols))])
            targets = list(_targets(draft, chosen, model, plane))
            plan = Plan.from_blocks(
                [(target.uvw, target.freq) for target in targets],
                model.geometry,
                epsilon=epsilon,
                dtype=dtype,
                threads=threads,
            )
            for target, vis in zip(targets, plan.predict(images), strict=True):
                _store(draft, target, model.pols, vis)
                samples += vis[0].size
            layers = max(layers, plan.layers)

    geometry = model.geometry
    pixels = f"{geometry.nx} x {geometry.ny} pixels of {format_angle(geometry.dm)}"
    cube = f", {len(planes)} of {len(model.frequencies)} planes" * (len(model.frequencies) > 1)
    return format_lines(
        [
            ("model", f"{model.header.path.name}: {pixels}, {' '.join(model.pols)}{cube}"),
            ("field", f"{chosen.number} ({chosen.name})"),
            ("samples", f"{samples:,} predicted"),
            ("layers", f"{layers}, for epsilon {epsilon:g}"),
        ]
    )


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


def _targets(draft: Draft, field: Field, model: Model, plane: int) -> Iterator[_Target]:
    rotation = model.axes @ field.centre.axes().T
    # The model's centre less the phase centre, worked out so that nothing cancels.
    l, m, n = rotation[2]
    shift = np.array([l, m, -(l * l + m * m) / (1 + n)])
    for chunk in draft.dataset.chunks_of(draft.table, None, samples=1 << 22):
        window = draft.dataset.windows[chunk.window]
        channels = np.flatnonzero(model.plane_of(window.freq) == plane)
        if chunk.field == field.number and channels.size:
            lost = ~has_sane_uvw(chunk.uvw)
            uvw = np.where(lost[:, None], 0.0, chunk.uvw)
            yield _Target(chunk.row_numbers, window, channels, uvw @ rotation.T, lost, uvw @ shift)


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
        if len(target.channels) < len(window.freq):
            whole = draft.get(rows)
            whole[:, target.channels] = values
            values = whole
        draft.put(rows, values)
