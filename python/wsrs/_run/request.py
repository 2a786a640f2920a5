"""What a front asks to have run, and the checks of it that need no sample."""

import hashlib
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import wsrs
from wsrs._data.pixels import check_request
from wsrs._data.selection import Selection, select
from wsrs._directions.directions import DirectionFiles
from wsrs._files.dataset import Dataset
from wsrs._files.fits.cards import HISTORY_WIDTH
from wsrs._files.fits.model import Model
from wsrs._files.fits.pixels import is_packed
from wsrs._files.output import PathLike, check_outputs, stamp_of
from wsrs._files.sky import J2000
from wsrs._files.temporary import scratch_folder
from wsrs._flags import OptionError, flag
from wsrs._run.column.model_column import check_model_column
from wsrs._run.job import Job
from wsrs._run.journal import STAMP
from wsrs._run.planes import PRODUCTS, smoothed_among
from wsrs._run.writers import ArrayWriter, Writer, products_for, reconstruction_writer
from wsrs._settings.conventions import WSCleanConventions
from wsrs._settings.imaging import Settings
from wsrs._settings.option import given_among, options_of
from wsrs._settings.solver import SolverSettings, solver_settings
from wsrs._settings.units import format_bytes, format_runs

#: For fewer planes than this, checking the outputs' names is quicker than reading the times.
_QUICKLY_NAMED = 200
#: It rises whenever what a journal holds changes within one version.
_JOURNAL_REVISION = 2


@dataclass(frozen=True, kw_only=True)
class Run:
    files: Sequence[PathLike | Dataset]
    settings: Settings
    writer: Writer
    solver: SolverSettings | None = None
    #: The options that decide the results, as the user spells them and as text.
    choices: Mapping[str, str] = field(default_factory=dict)
    records_choices: bool = True
    #: For the model's visibilities, and whether they add to what it holds.
    column: str | None = None
    adds_to_column: bool = False
    #: As `Job` has them.
    stored_beams: Mapping[tuple[int, int], Mapping[int, Model]] = field(default_factory=dict)
    overwrite: bool = False
    resume: bool = False
    #: Whether the caller will hold every image in memory.
    returns_arrays: bool = False

    @cached_property
    def outputs(self) -> list[PathLike]:
        intervals = range(self.settings.intervals_out or 1)
        return [path for interval in intervals for path in self.writer.paths(interval)]

    def checked_selection(self, may_replace: bool) -> Selection:
        settings, solver = replace(self.settings, history=self._history), self.solver
        is_many = (settings.intervals_out or 1) * settings.channels_out > _QUICKLY_NAMED
        early = select(self.files, settings) if is_many else None
        inputs = [each.path if isinstance(each, Dataset) else each for each in self.files]
        check_outputs(self.outputs, overwrite=may_replace, inputs=[*inputs, *self._other_inputs])
        selection = early or select(self.files, settings)
        if solver:
            solver.method.check_suits(selection.settings)
        check_request(selection)
        scratch_folder(settings.temp_dir)
        frame = selection.phase_centre.frame
        if solver and solver.method.source_list and not frame.matches(J2000):
            problem = f"has J2000 positions, and {selection.names} is in {frame}"
            raise OptionError("source_list", f"{problem}; leave it out, or convert the data")
        return selection

    def check_facets(self, found: DirectionFiles | None) -> None:
        solver = self.solver
        is_uneven = len(self.settings.pols) > 1 or self.settings.rules.feather != 0
        if found and solver and solver.name != "clean" and is_uneven:
            problem = f"{solver.name} needs an exact misfit, which facets give only"
            raise OptionError("method", f"{problem} for one polarisation and without feathering")
        if found and found.coupling.mixes_pols and solver and not solver.method.joins_pols:
            cause = "solutions" if self.settings.solutions else "facets"
            problem = f"has gains that mix {','.join(self.settings.pols)}, which must be cleaned"
            raise OptionError(cause, f"{problem} together; add {flag.join_polarizations}")

    def check_column(self, selection: Selection, may_replace: bool) -> None:
        if (column := self.column) is None:
            return
        for each in selection.inputs:
            if column == each.column:
                problem = f"{column} is the column of {each.dataset.path} that is imaged"
                raise OptionError("model_column", f"{problem}; give another, such as MODEL_DATA")
        if column == self.settings.subtract and not self.adds_to_column:
            problem = f"{column} would replace the model that {flag.subtract} takes away with"
            raise OptionError("model_column", f"{problem} a model of what is left; give another")
        pols, smooth = self.settings.combinations, bool(self.solver and self.solver.method.spectrum)
        check_model_column(
            selection, pols, column, "model_column", overwrite=may_replace, is_smooth=smooth
        )

    def check_disk(self, job: Job) -> None:
        """Refuse outputs that cannot fit, even in the place of those that they replace."""
        if (folder := self.writer.folder) is None or any(map(is_packed, self.outputs)):
            return
        smoothed = smoothed_among(self.writer.products) * job.settings.common_beam
        kinds = product(job.planes(0, [0]), [*self.writer.products, *smoothed])
        shapes = (job.pixels_of(name)[0].shape for k, name in kinds if self.writer.wants(k, name))
        needed = 4 * sum(map(math.prod, shapes)) * job.selection.sizes[..., 0].size
        size, _, free = shutil.disk_usage(folder)
        old = filter(os.path.exists, (*self.outputs, *folder.iterdir()))
        # Some network file systems give no size.
        if size and needed > free + sum(512 * os.stat(path).st_blocks for path in old):
            problem = f"the images need {format_bytes(needed)} of disk, and {folder.parent} has"
            raise OSError(f"{problem} {format_bytes(free)} free; make room, or write elsewhere")

    def identity(self, selection: Selection) -> dict[str, str]:
        """All that the results depend on, for the journal."""
        names = ", ".join(path.name for path in selection.paths)
        version = f"{wsrs.__version__} with journals of revision {_JOURNAL_REVISION}"
        found = {"wsrs": version, **self.choices, "the list of inputs": names}
        for each in {each.dataset.path: each for each in selection.inputs}.values():
            for name, stamp in each.dataset.stamps([each.column, self.settings.subtract]).items():
                found[name] = found.get(name, STAMP) + stamp
        models = (self.solver.initial_model if self.solver else None) or []
        # A model that is also an output is looked after by the journal.
        own = {Path(path).resolve() for path in self.outputs} if models else set()
        for path in map(Path, (*self._other_inputs, *models)):
            if path.resolve() not in own:
                found[path.name] = STAMP + stamp_of(path.glob("*.f*") if path.is_dir() else [path])
        return found

    @property
    def _history(self) -> tuple[str, ...]:
        """The choices, in lines that each fit a HISTORY card unless one choice is too long."""
        lines = list[str]()
        for name, text in self.choices.items() if self.records_choices else ():
            words = f" {name}" + f" {text}" * (text != as_text(True))
            if name != flag.psf:  # which is only another output
                is_full = not lines or len(lines[-1] + words) > HISTORY_WIDTH
                lines.append(("Settings:" if is_full else lines.pop()) + words)
        return tuple(lines)

    @property
    def _other_inputs(self) -> list[PathLike]:
        mask = self.solver and self.solver.mask
        masks = [mask] if isinstance(mask, str | os.PathLike) else []
        return [*masks, *self.settings.direction_files]


def image_run(
    files: Sequence[PathLike], keywords: Mapping[str, Any], settings: Settings, writer: Writer
) -> Run:
    """From the keywords of `wsrs.imaging.image`, and the command's own."""
    return Run(
        files=files,
        settings=settings,
        writer=writer,
        choices=_choices_among(keywords, settings, [], ["conventions", "psf"]),
        overwrite=bool(keywords.get("overwrite")),
        resume=bool(keywords.get("resume")),
    )


def reconstruction_run(files: Sequence[PathLike], keywords: Mapping[str, Any]) -> Run:
    """From the keywords of `wsrs.imaging.reconstruct`."""
    settings, solver = solver_settings(keywords)
    writer: Writer = ArrayWriter(products_for(PRODUCTS, settings.primary_beam))
    if (prefix := keywords.get("output")) is not None:
        writer = reconstruction_writer(prefix, keywords.get("png"), settings, solver)
    elif idle := [name for name in ("png", "resume") if keywords.get(name)]:
        raise ValueError(f"{idle[0]} has no effect without output; give both")
    kinds = SolverSettings, type(solver.method)
    return Run(
        files=files,
        settings=settings,
        solver=solver,
        writer=writer,
        choices=_choices_among(keywords, settings, kinds, ["conventions", "model_column"]),
        column=keywords.get("model_column"),
        overwrite=bool(keywords.get("overwrite")),
        resume=bool(keywords.get("resume")),
    )


def _choices_among(
    given: Mapping[str, Any], settings: Settings, others: Sequence[type], more: list[str]
) -> Any:
    """For `Run.choices`: the options of `Settings` and `others`, but for the resources, and `more`
    keywords.
    """
    usual, kinds = {}, (Settings, *others)
    present = {each.name for kind in kinds for each in given_among(kind, given)}
    for each in (each for kind in kinds for each in options_of(kind)):
        if each.section != "resources" and (not each.needs or each.needs in present):
            usual[each.keyword] = each.default
    if "plane_width" in present:  # which settles their number
        del usual["channels_out"]
    values = {k: usual.get(k) if given.get(k) is None else given[k] for k in (*usual, *more)}
    for name in "spw", "scan", "channels", "continuum_channels":  # which may have been generators
        if runs := getattr(chosen := getattr(settings, name), "runs", chosen):
            values[name] = format_runs(runs)
    return {flag[k]: as_text(v) for k, v in values.items() if v is not None and v is not False}


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 4:
        return STAMP + hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return " ".join(map(as_text, value))
    if isinstance(value, WSCleanConventions):
        own = (
            name for name, usual in vars(WSCleanConventions()).items() if vars(value)[name] != usual
        )
        return f"WSClean({', '.join(f'{name}={vars(value)[name]}' for name in own)})"
    return "given" if value is True else f"{value:.15g}" if isinstance(value, float) else str(value)
