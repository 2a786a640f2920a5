"""CLEAN for arrays."""

import inspect
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from wsrs import Plan
from wsrs._flags import spelling
from wsrs._settings.methods import ACROSS_PLANES, CleanSettings
from wsrs._settings.option import COUNT, options_of, read_settings, taking
from wsrs.reconstruct._clean.major_cycles import clean_cycles
from wsrs.reconstruct._equations import JoinedEquations, equations_of
from wsrs.reconstruct._restore import beam_for
from wsrs.reconstruct._result import CleanResult, Cycle, last_cycle

_OPTIONS = [each for each in options_of(CleanSettings) if each.section != ACROSS_PLANES]


@taking({each.keyword: None if each.needs else each.default for each in _OPTIONS})
def clean(
    plan: Plan,
    vis: Any,
    *,
    weights: Any = None,
    mask: ArrayLike | None = None,
    threads: int | None = None,
    on_cycle: Callable[[CleanResult], object] | None = None,
    **options: Any,
) -> CleanResult:
    """Deconvolve `vis` by CLEAN. Fluxes are in Jy/beam, and an option that is None has its default.

    Args:
        plan: The operator, which sets the image's geometry.
        vis: One polarisation's visibilities, as for `plan.dirty`.
        weights: As for `plan.dirty`.
        mask: An image that is true where components may lie.
        threads: For the minor cycles; None for a plan's default. The plan has its own.
        on_cycle: Called with the result so far, at the start and after each major cycle.
    """
    with spelling(str):
        threads = None if threads is None else COUNT.read("threads", threads)
        settings = read_settings(CleanSettings, options, threads=threads)
    plane, beam = equations_of(plan, vis, weights), beam_for(plan, vis, weights)
    cycles = clean_cycles(JoinedEquations({(0, 0): plane}, plane.allowed(mask), beam), settings)

    def result_of(cycle: Cycle) -> CleanResult:
        own = {"iterations": cycle.iterations, "threshold": cycle.threshold}
        return CleanResult._of(cycle, plane, beam, _threads=threads, **own)

    return last_cycle(cycles, result_of, on_cycle)


clean.__doc__ = inspect.cleandoc(clean.__doc__ or "") + "".join(
    f"\n    {each.keyword}: {each.description}" for each in _OPTIONS
)
