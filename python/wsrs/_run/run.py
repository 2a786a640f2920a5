"""A run from its files to its outputs: the checks, the groups in turn, and the model's column."""

import hashlib
import math
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import wsrs
from wsrs._data.pixels import SMALLEST_SIZE, check_planes, check_request
from wsrs._data.samples import Detail
from wsrs._data.selection import PlaneKey, Selection, select
from wsrs._data.stores import Storage
from wsrs._data.weights import Weighting
from wsrs._files.dataset import Dataset
from wsrs._files.fits.pixels import is_packed
from wsrs._files.ms.column_checks import check_column
from wsrs._files.output import PathLike, check_outputs, stamp_of
from wsrs._files.sky import J2000
from wsrs._files.temporary import scratch_folder
from wsrs._flags import OptionError, flag
from wsrs._imaging.budget import Budget
from wsrs._imaging.executor import Executor, Handle
from wsrs._imaging.sums import Kind, counts_of
from wsrs._progress import Lines, reporting, say, stage, step, within
from wsrs._run.collector import Collector
from wsrs._run.group import STOPS, make_group
from wsrs._run.job import Job, choose_pixels
from wsrs._run.journal import Journal, can_resume, opened
from wsrs._run.masks import Masks
from wsrs._run.model_column import Sky, write_column
from wsrs._run.models import ModelFiles
from wsrs._run.plan import Group, RunPlan
from wsrs._run.planes import PRODUCTS, Plane, describe
from wsrs._run.summary import summarise_memory
from wsrs._run.workers import executor_for, make_on_workers, plan_for_whole_groups
from wsrs._run.writers import ArrayWriter, Writer, reconstruction_writer
from wsrs._settings.imaging import Settings
from wsrs._settings.option import options_of
from wsrs._settings.solver import SolverSettings, solver_settings
from wsrs._settings.stokes import stokes_axis
from wsrs._settings.units import format_bytes
from wsrs._signals import signals_put_off

#: For fewer planes than this, checking the outputs' names is quicker than reading the times.
_QUICKLY_NAMED = 200


@dataclass(frozen=True, kw_only=True)
class Run:
    files: Sequence[PathLike | Dataset]
    settings: Settings
    writer: Writer
    solver: SolverSettings | None = None
    #: The options that decide the results, as the user spells them and as text.
    choices: Mapping[str, str] = field(default_factory=dict)
    #: For the model's visibilities, and whether they add to what it holds.
    column: str | None = None
    adds_to_column: bool = False
    overwrite: bool = False
    resume: bool = False
    #: Whether the caller will hold every image in memory, and whether only to check.
    returns_arrays: bool = False
    is_dry: bool = False


def execute(run: Run) -> tuple[Collector, Lines] | None:
    """It gives what is known of the planes, and how the memory was used."""
    settings, writer, solver = run.settings, run.writer, run.solver
    intervals, packed = settings.intervals_out or 1, None
    if run.resume and not can_resume(writer.folder):
        packed = writer.packed_journal(intervals)
    resumes = run.resume and (can_resume(writer.folder) or packed is not None)
    masks = Masks(solver, settings) if solver else None
    start = ModelFiles(solver.initial_model, settings) if solver and solver.initial_model else None
    if start is not None:
        start.check_count()
    # Absurdly many planes are refused before their outputs are named.
    early = (
        select(run.files, settings) if intervals * settings.channels_out > _QUICKLY_NAMED else None
    )
    outputs = [path for interval in range(intervals) for path in writer.paths(interval)]
    inputs: list[Any] = [
        getattr(each, "path", each) for each in (*run.files, *(masks.paths if masks else ()))
    ]
    check_outputs(outputs, overwrite=run.overwrite or resumes, inputs=inputs)
    selection = early or select(run.files, settings)
    _check(run, selection, may_have_column=resumes)
    if run.is_dry:
        return None
    identity = {"wsrs": wsrs.__version__, **run.choices}
    if writer.folder is not None:
        identity |= _stamps(
            run,
            selection,
            [*(masks.paths if masks else ()), *(start.paths if start else ())],
            outputs,
        )
    with (
        opened(writer.folder, identity, resumes, packed) as journal,
        executor_for(settings) as executor,
    ):
        if run.resume and not resumes:
            say(("note", f"there is nothing for {flag.resume} to go on from"))
        job = _settle(run, selection, executor, journal, masks, start)
        _check_room(writer, job, outputs)
        writer.begin(job)
        collector = Collector(job, writer, journal)
        try:
            with job.plan.gridding_budget.gridding(selection.names):
                memory = _make_groups(job, executor, collector)
            say(*memory)
            if run.column is not None:
                _write_column(run, run.column, executor, collector)
        except STOPS as stop:
            _keep(run, collector, stop)
            raise
    if written := _listed(outputs) + [f"{run.column} of {selection.names}"] * bool(run.column):
        say(("wrote", ", ".join(written)))
    return collector, memory


def _check(run: Run, selection: Selection, may_have_column: bool) -> None:
    check_request(selection)
    check_planes(selection)
    scratch_folder(run.settings.temp_dir)
    frame, column = selection.phase_centre.frame, run.column
    if run.solver and run.solver.method.source_list and not frame.matches(J2000):
        problem = f"has J2000 positions, and {selection.names} is in {frame}"
        raise OptionError("source_list", f"{problem}; leave it out, or convert the data")
    for each in selection.inputs:
        if column == each.column:
            problem = f"{column} is the column of {each.dataset.path} that is imaged"
            raise OptionError("model_column", f"{problem}; give another, such as MODEL_DATA")
    if column and column == run.settings.subtract and not run.adds_to_column:
        problem = f"{column} would replace the model that {flag.subtract} takes away"
        raise OptionError("model_column", f"{problem} with a model of what is left; give another")
    if column is not None:
        datasets = [each.dataset for each in selection.inputs]
        check_column(datasets, column, "model_column", overwrite=run.overwrite or may_have_column)


def _stamps(
    run: Run, selection: Selection, images: Iterable[PathLike], outputs: Iterable[PathLike]
) -> dict[str, str]:
    """Of the inputs. An initial model that is also an output is looked after by the journal."""
    stamps, own = dict[str, str](), {Path(path).resolve() for path in outputs} if images else set()
    for each in {each.dataset.path: each for each in selection.inputs}.values():
        for name, stamp in each.dataset.stamps([each.column, run.settings.subtract]).items():
            stamps[name] = stamps.get(name, "@") + stamp
    for path in {Path(path).resolve() for path in images} - own:
        stamps[path.name] = "@" + stamp_of(path.glob("table.f*") if path.is_dir() else [path])
    return {"the list of inputs": ", ".join(path.name for path in selection.paths), **stamps}


def _settle(
    run: Run,
    selection: Selection,
    executor: Executor,
    journal: Journal,
    masks: Masks | None,
    start: ModelFiles | None,
) -> Job:
    settings, products = run.settings, run.writer.products
    kinds = [kind for kind in Kind if kind.value in products or run.solver]
    planes = len(selection.intervals) * (len(selection.bands) + settings.has_whole_band)
    plan = RunPlan(
        selection=selection,
        shape=(settings.size or (SMALLEST_SIZE,) * 2)[::-1],
        kinds=len(kinds),
        kept_images=run.returns_arrays * planes * len(stokes_axis(settings.pols)) * len(products),
        solver=run.solver,
        budget=Budget.of(settings.memory),
        free_disk=executor.free_disk(settings),
        worker_budget=executor.worker_budget(settings),
        workers=executor.workers,
    )
    plan.check()
    known = journal.load("pixels")
    geometry, surveyed = (known, []) if known else choose_pixels(plan, executor)
    journal.save("pixels", geometry)
    plan = replace(plan, shape=geometry.shape)
    plan.check()
    plan.check_disk()
    facts = describe(selection, geometry, [Plane(PlaneKey(0, 0, 0))])
    for each in masks, start:
        if each is not None:
            each.place_on(facts)
    return Job(plan, geometry, kinds, masks, start, surveyed)


def _check_room(writer: Writer, job: Job, outputs: Sequence[PathLike]) -> None:
    """Refuse outputs that cannot fit, even in the place of those that they replace."""
    if writer.folder is None or any(map(is_packed, outputs)):
        return
    images = sum(writer.wants(key, name) for key in job.planes(0, [0]) for name in writer.products)
    needed = images * job.selection.sizes[..., 0].size * math.prod(job.geometry.shape) * 4
    old = [path.stat() for path in (*map(Path, outputs), *writer.folder.iterdir()) if path.exists()]
    if needed > (free := shutil.disk_usage(writer.folder).free) + sum(
        512 * s.st_blocks for s in old
    ):
        problem = f"the images need {format_bytes(needed)} of disk, and {writer.folder.parent} has"
        raise OSError(f"{problem} {format_bytes(free)} free; make room, or write them elsewhere")


def _make_groups(job: Job, executor: Executor, collector: Collector) -> Lines:
    groups, plan, count = collector.resume(), job.plan, executor.workers
    workers = f"{count} worker{'s' * (count > 1)}" * (plan.worker_budget is not None)
    if len(groups) < (every := len(plan.groups)):
        say(("resumed", f"{every - len(groups)} of {every} groups are finished"))
    if own := plan_for_whole_groups(job, len(collector.writer.products)):
        plan, workers = own, f"{workers} that took whole groups"
        with stage("imaging"):
            make_on_workers(replace(job, plan=own), executor, groups, collector)
    else:
        _make_in_turn(job, executor, groups, collector)
    collector.check_weight()
    with signals_put_off(unless_repeated=True):
        collector.close_finished()
    return summarise_memory(plan, max(collector.passes.values(), default=0), workers)


def _make_in_turn(job: Job, executor: Executor, groups: list[Group], collector: Collector) -> None:
    settings, is_kept, done = job.settings, job.plan.storage is not Storage.FILES, 0
    shares_weights, weighted = settings.bands_share_weights and not settings.joins_bands, None
    weighting = None
    for some in job.plan.passes(groups):
        with stage("reading"):
            if (stores := job.read(executor, some)) is not None and is_kept:
                collector.passes.update({group.interval for group in some})
                collector.losses.note(executor.total(counts_of, stores).counts)
        if is_kept and some[-1] == groups[-1]:
            collector.losses.conclude()
        with stage("gridding"):
            for group in some:
                with step(done, len(groups)):
                    if shares_weights and weighted != group.interval:
                        own = (
                            stores
                            if is_kept
                            and sum(g[0] == group[0] for g in some) == settings.channels_out
                            else None
                        )
                        weighting, weighted = (
                            _shared_weighting(job, executor, group[0], own),
                            group[0],
                        )
                    make_group(job, group, executor, stores, weighting, collector)
                done += 1
        del stores


def _shared_weighting(job: Job, executor: Executor, interval: int, stores: Handle) -> Weighting:
    """Of all the bands of an interval. Unless `stores` has them all, the files are read for it."""
    selection, work = job.selection, job.plan.workspace(executor, job.geometry)
    keys = selection.keys(interval, range(len(selection.bands)))
    stores = stores or executor.read(selection, keys, job.geometry, Storage.FILES, work.room)
    with reporting(within(0, 0)):
        return work.weighting(selection, stores, keys, Detail.VALUES)[0]


def _write_column(run: Run, column: str, executor: Executor, collector: Collector) -> None:
    job = collector.job

    def read(key: PlaneKey, out: np.ndarray) -> None:
        plane = collector.planes[key]
        if "model" not in plane.checksums:
            out[...] = 0
        elif collector.read(key, "model", out) != plane.checksums["model"]:
            raise OSError("a model's file has changed since it was written")

    # What was added once must not be added again, so then a change of the column is refused.
    collector.journal.save("column", not run.adds_to_column)
    pols = job.settings.combinations
    sky = Sky("the model", job.geometry, np.eye(3), pols, read, True, run.adds_to_column)
    kept = job.plan.kept_images * job.plan.image_bytes * (not job.plan.pages_images)
    write_column(job.selection, executor, job.plan.budget, column, sky, kept)


def _keep(run: Run, collector: Collector, stop: BaseException) -> None:
    """Says in the log how to go on, and on the error what the outputs hold."""
    journal, hint = collector.journal, f"the same command with {flag.resume} goes on from here"
    with signals_put_off(unless_repeated=True), suppress(OSError, MemoryError):
        if collector.stop():
            say(("stopped", hint))
            untouched = f"{run.column} is untouched, and " * bool(run.column)
            return stop.add_note(f"{untouched}the outputs hold the last finished cycle")
    if journal.has_work:
        stop.add_note(f"{hint}, with what is kept in {journal.folder}")


def _listed(paths: Sequence[PathLike]) -> list[str]:
    return list(map(str, paths)) if len(paths) <= 12 else [f"{paths[-1]} and {len(paths) - 1} more"]


def choices_among(
    keywords: Mapping[str, Any], *kinds: type, others: Iterable[str] = ()
) -> dict[str, str]:
    """For `Run.choices`: the options of `kinds`, but for the resources, and some other keywords."""
    usual = {o.keyword: o.default for k in kinds for o in options_of(k) if o.section != "resources"}
    given = {k: usual.get(k) if keywords.get(k) is None else keywords[k] for k in (*usual, *others)}
    return {
        flag[name]: as_text(value)
        for name, value in given.items()
        if value is not None and value is not False
    }


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 4:
        return "@" + hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if isinstance(value, list | tuple):
        return " ".join(map(as_text, value))
    return "given" if value is True else f"{value:.15g}" if isinstance(value, float) else str(value)


def reconstruction_run(files: Sequence[PathLike], keywords: Mapping[str, Any]) -> Run:
    """From the keywords of `wsrs.imaging.reconstruct`."""
    (settings, solver), prefix, png = (
        solver_settings(keywords),
        keywords.get("output"),
        keywords.get("png"),
    )
    for name in ("png", "resume") if prefix is None else ():
        if keywords.get(name):
            raise ValueError(f"{name} has no effect without output; give both")
    writer: Writer = ArrayWriter(PRODUCTS)
    if prefix is not None:
        writer = reconstruction_writer(prefix, png, settings, solver.method.source_list)
    kinds = Settings, SolverSettings, type(solver.method)
    return Run(
        files=files,
        settings=settings,
        solver=solver,
        writer=writer,
        choices=choices_among(keywords, *kinds, others=["conventions", "model_column"]),
        column=keywords.get("model_column"),
        overwrite=bool(keywords.get("overwrite")),
        resume=bool(keywords.get("resume")),
    )
