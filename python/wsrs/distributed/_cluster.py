"""Images files on a cluster: each worker makes every pass over its own rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distributed import Client, Future

from wsrs._imaging import passes
from wsrs._imaging.blocks import Tally
from wsrs._imaging.layout import Coverage, check_request, choose_geometry, density_bytes
from wsrs._imaging.memory import Budget
from wsrs._imaging.observation import (
    Observation,
    Progress,
    loaded_bytes,
    no_progress,
    no_weight_left,
    require_samples,
    warn_of_losses,
)
from wsrs._imaging.passes import Scope
from wsrs._imaging.quantities import format_bytes
from wsrs._imaging.result import Image
from wsrs._imaging.selection import Selection
from wsrs._imaging.streamed import stream_image
from wsrs._imaging.weighting import Density, WeightSums
from wsrs._progress import reporting
from wsrs.distributed._held import RemotePlane, hold, outline
from wsrs.distributed._spans import Rows, divide
from wsrs.distributed._watch import Watch, watched
from wsrs.distributed._workers import Workers, own_threads


class Cluster:
    """`image` and `load` stand in for `make_image` and `load` of `wsrs._imaging`."""

    def __init__(self, client: Client) -> None:
        self._workers, self._watch = Workers.of(client), Watch(client)

    def image(self, selection: Selection, *, psf: bool, progress: Progress = no_progress) -> Image:
        selection = self._with_memory(selection)
        image = stream_image(selection, psf=psf, progress=progress, run=self._run)
        count, memory = len(self._workers.addresses), format_bytes(selection.options.memory or 0)
        where = f"on {count} worker{'s' * (count > 1)} within {memory}{' each' * (count > 1)}"
        return replace(image, _streaming=f"{image._streaming}, {where}")

    def load(self, selection: Selection, progress: Progress = no_progress) -> Observation:
        """The samples, and the plans once they are made, stay on the workers."""
        selection = self._with_memory(selection)
        options = selection.options
        check_request(selection)
        self._check_room(selection)
        scope, coverage = Scope(selection, range(options.channels_out)), Coverage()
        if options.size is None or options.scale is None:
            with reporting(partial(progress, "surveying")):
                found = self._run(passes.survey, scope)
            require_samples(selection, found.tally)
            coverage = sum(found.planes.values(), coverage)
        geometry = choose_geometry(selection, coverage)
        held = options.channels_out * density_bytes(options, geometry.shape)
        scope = replace(scope, geometry=geometry, held=held)
        with reporting(partial(progress, "weighting")):
            densities = self._densities(scope)
        with reporting(partial(progress, "reading")):
            parts = dict(enumerate(self._start(hold, scope, densities)))
            outlines = [self._workers.submit(n, outline, part, n) for n, part in parts.items()]
            found = self._watch.result(self._workers.sum(outlines))

        tally = sum((tally for _, tally, _ in found), Tally())
        require_samples(selection, tally)
        planes = []
        for index in scope.planes:
            holders = {n: sums[index] for n, _, sums in found if index in sums}
            if holders:
                sums = sum(holders.values(), WeightSums.zeros(len(options.pols)))
                total = partial(self._total, {n: parts[n] for n in holders})
                planes.append(RemotePlane(index, (), sums, geometry, options, over_parts=total))
        if not planes:
            raise no_weight_left(selection)
        warn_of_losses(tally)
        return Observation(selection, geometry, planes, tally)

    def _with_memory(self, selection: Selection) -> Selection:
        memory = selection.options.memory or self._workers.budget
        return replace(selection, options=replace(selection.options, memory=memory))

    def _check_room(self, selection: Selection) -> None:
        count, memory = len(self._workers.addresses), selection.options.memory or 0
        if (needed := loaded_bytes(selection) / count) > memory:
            raise MemoryError(
                f"holding {selection.names} needs {format_bytes(needed)} on each of {count} "
                f"workers, which may use {format_bytes(memory)}; use more machines or fewer samples"
            )

    def _densities(self, scope: Scope) -> Mapping[int, Density]:
        options = scope.selection.options
        if options.weight == "natural":
            return {}
        what = f"weighting {len(scope.planes)} planes"
        Budget.of(options.memory).require(2 * scope.held, what, "ask for fewer")
        densities: dict[int, Density] = self._run(passes.count_density, scope, True).planes
        for density in densities.values():
            density.finish(options)
        return densities

    def _run(self, function: Callable[..., Any], scope: Scope, *arguments: Any) -> Any:
        return self._watch.result(self._workers.sum(self._start(function, scope, *arguments)))

    def _start(self, function: Callable[..., Any], scope: Scope, *arguments: Any) -> list[Future]:
        """Starts `function(spans, scope, *arguments)` on each worker, for its share of the rows."""
        workers, selection = self._workers, scope.selection
        wanted = [selection.narrowed(source, scope.planes) for source in selection.sources]
        shares = divide(wanted, len(workers.addresses))
        job = workers.send(_Pass(function, scope, arguments, workers.sharing_cores))
        return [
            workers.submit(number, _Pass.over, job, shares[number], label)
            for number, label in enumerate(self._watch.begin(len(shares)))
        ]

    def _total(self, parts: Mapping[int, Future], function: Callable[[Any], Any]) -> Any:
        """The sum of `function(part)` over parts that workers hold."""
        workers = self._workers
        sent, labels = workers.send(function), self._watch.begin(len(parts))
        return self._watch.result(
            workers.sum(
                [
                    workers.submit(number, _apply, sent, part, label)
                    for (number, part), label in zip(parts.items(), labels, strict=True)
                ]
            )
        )


def _apply(function: Callable[[Any], Any], part: Any, label: str) -> Any:
    with watched(label):
        return function(part)


@dataclass(frozen=True, eq=False)
class _Pass:
    function: Callable[..., Any]
    scope: Scope
    arguments: tuple[Any, ...]
    sharing_cores: int

    def over(self, share: Sequence[Rows], label: str) -> Any:
        """Runs on a worker."""
        selection = self.scope.selection
        spans = [(selection.sources[number], rows) for number, rows in share]
        for path in {source.dataset.path for source, _ in spans}:
            if not path.exists():
                raise FileNotFoundError(
                    f"a Dask worker cannot find {path}; every worker must see it at that path"
                )
        threads = selection.options.threads or own_threads(self.sharing_cores)
        selection = replace(selection, options=replace(selection.options, threads=threads))
        with watched(label):
            return self.function(spans, replace(self.scope, selection=selection), *self.arguments)
