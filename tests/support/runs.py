"""Steers a run from files into the ways that only large files take by themselves."""

import numpy as np

from wsrs._data import stores
from wsrs._data.selection import select
from wsrs._imaging.budget import Budget
from wsrs._imaging.operator import BandOperator
from wsrs._imaging.sums import Kind
from wsrs._run.job import Job, choose_pixels
from wsrs._run.plan import RunPlan
from wsrs._settings.solver import solver_settings


def stream(patch, batch=None):
    """As if the samples did not fit, and perhaps in batches of so many."""
    patch.setattr(RunPlan, "holds_samples", False)
    if batch:
        patch.setattr(stores, "batch_samples", lambda *_: batch)


def operators_of(path, executor, **options):
    """As a solver has them, one for each band; and each plane's dirty image and PSF."""
    settings, solver = solver_settings(options)
    budgets = Budget.of(settings.memory), np.inf, executor.worker_budget(settings)
    selection = select([path], settings)
    plan = RunPlan(selection, settings.size[::-1], 2, 0, solver, *budgets, executor.workers)
    job = Job(plan, choose_pixels(plan, executor)[0], list(Kind), [])
    read, work = job.read(executor, plan.groups), plan.workspace(executor, job.geometry)
    bands = filter(None, (selection.keys(*group) for group in plan.groups))
    operators = [BandOperator(work, selection, read, keys, None) for keys in bands]
    made = (each for operator in operators for each in operator.images(job.kinds))
    return operators, {(each.key, each.kind): each for each in made}
