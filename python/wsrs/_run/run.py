"""A run from its files to its outputs: the checks, the groups, and the model's column."""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from wsrs._data.pixels import SMALLEST_SIZE
from wsrs._data.plane_warnings import warn_of_planes
from wsrs._data.selection import Selection
from wsrs._directions.directions import open_directions, place_directions
from wsrs._directions.facets import cell_boxes
from wsrs._flags import flag
from wsrs._imaging.budget import Budget
from wsrs._imaging.executor import Executor
from wsrs._imaging.sums import Kind
from wsrs._progress import Lines, say
from wsrs._run.collector import Collector
from wsrs._run.column.run_column import write_run_column
from wsrs._run.job import Job, choose_pixels
from wsrs._run.journal import can_resume, opened
from wsrs._run.masks import Masks
from wsrs._run.models import ModelFiles
from wsrs._run.plan import RunPlan
from wsrs._run.planes import APPARENT, cell_product
from wsrs._run.request import Run
from wsrs._run.schedule import executor_for, make_groups
from wsrs._run.solving import STOPS
from wsrs._settings.imaging import EVERY_CHANNEL
from wsrs._settings.stokes import stokes_axis
from wsrs._signals import signals_put_off


def execute(run: Run) -> tuple[Collector, Lines]:
    """It gives what is known of the planes, and how the memory was used."""
    settings, writer, solver, packed = run.settings, run.writer, run.solver, None
    if run.resume and not can_resume(writer.folder):
        packed = writer.packed_journal(settings.intervals_out or 1)
    resumes = run.resume and (can_resume(writer.folder) or packed is not None)
    choose, selection = partial(run.checked_selection, run.overwrite or resumes), None
    if settings.channels_out == EVERY_CHANNEL:  # the mask and the model must fit the data's number
        settings = (selection := choose()).settings
    masks = Masks(solver, settings) if solver else None
    start = ModelFiles(solver.initial_model, settings) if solver and solver.initial_model else None
    if start is not None:
        start.check_count()
    selection, beams, files = open_directions(selection or choose(), settings.combinations)
    run = replace(run, settings=selection.settings)
    run.check_facets(files)
    identity = run.identity(selection) if writer.folder else {}

    with opened(writer.folder, packed) as journal, ExitStack() as stack:
        if resumes:
            journal.check_same(identity)
        has_begun_column = resumes and journal.load("column") is not None
        run.check_column(selection, may_replace=run.overwrite or has_begun_column)
        executor = stack.enter_context(executor_for(settings))
        job = _settle(run, selection, executor, journal.load("pixels") if resumes else None)
        axes, feather = selection.phase_centre.axes(), settings.rules.feather
        directions = place_directions(files, job.geometry, axes, feather)
        job = replace(job, masks=masks, start=start, directions=directions)
        job = replace(job, beams=beams, stored_beams=run.stored_beams)
        job.check_images()
        run.check_disk(job)
        warn_of_planes(selection)
        if not resumes:
            journal.begin(identity, job.geometry, was_asked_to_resume=run.resume)
        writer.begin(job)
        collector = Collector(job, writer, journal)
        try:
            with job.plan.gridding_budget.gridding(selection.names):
                say(*(memory := make_groups(job, executor, collector)))
            if run.column is not None:
                write_run_column(run, run.column, executor, collector)
        except STOPS as stop:
            _keep(run, collector, stop)
            raise

    paths = list(map(str, run.outputs))
    written = paths if len(paths) <= 12 else [f"{paths[-1]} and {len(paths) - 1} more"]
    written += [f"{run.column} of {selection.names}"] * bool(run.column)
    say(*[("wrote", ", ".join(written))] * bool(written))
    return collector, memory


def _settle(run: Run, selection: Selection, executor: Executor, pixels: Any) -> Job:
    """`pixels` are those of a run that is resumed."""
    settings, products = run.settings, run.writer.products
    names = {name.removeprefix(APPARENT) for name in products}
    kinds = [kind for kind in Kind if kind.value in names or run.solver]
    apparent = sum(name.startswith(APPARENT) for name in products)
    planes = len(selection.intervals) * (len(selection.bands) + settings.has_whole_band)
    plan = RunPlan(
        selection=selection,
        shape=(settings.size or (SMALLEST_SIZE,) * 2)[::-1],
        kinds=len(kinds),
        kept_images=run.returns_arrays * planes * len(stokes_axis(settings.pols)) * len(products),
        solver=run.solver,
        budget=Budget.of(settings.memory, settings.rules.memory_is_hint),
        free_disk=executor.free_disk(settings),
        worker_budget=executor.worker_budget(settings),
        workers=executor.workers,
        more_means=apparent + any(run.writer.psf_grid),
    )
    plan = plan.check()
    geometry, surveyed = (pixels, []) if pixels else choose_pixels(plan, executor)
    plan = replace(plan, shape=geometry.shape).check().check_disk()
    boxes = enumerate(cell_boxes(geometry.shape, *run.writer.psf_grid))
    cells = {cell_product(number): box.within(geometry) for number, box in boxes}
    return Job(
        plan, geometry, kinds, surveyed, products=products, extras=run.writer.extras, cells=cells
    )


def _keep(run: Run, collector: Collector, stop: BaseException) -> None:
    """Says how to go on, and what the outputs hold."""
    journal, hint = collector.journal, f"the same command with {flag.resume} goes on from here"
    with signals_put_off(unless_repeated=True), suppress(OSError, MemoryError):
        if collector.stop():
            say(("stopped", hint))
            untouched = f"{run.column} is untouched, and " * bool(run.column)
            return stop.add_note(f"{untouched}the outputs hold the last finished cycle")
    if journal.has_work:
        stop.add_note(f"{hint}, with what is kept in {journal.folder}")
