"""Runs a method on what the imager makes of files, and keeps or writes what it finds."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from wsrs._files.column_checks import check_column
from wsrs._files.output import PathLike, check_outputs
from wsrs._files.sky import J2000
from wsrs._imaging.budget import Budget
from wsrs._imaging.executor import Executor
from wsrs._imaging.imager import Imager
from wsrs._imaging.model_column import write_column
from wsrs._imaging.models import ModelFiles
from wsrs._imaging.options import options_among
from wsrs._imaging.products import describe, interval_mark, interval_path
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.selection import as_paths, check_plane_count, select
from wsrs._progress import say, stage
from wsrs.reconstruct._choice import MethodChoice
from wsrs.reconstruct._masks import Masks
from wsrs.reconstruct._reconstruction import PRODUCTS, Reconstruction, product_paths
from wsrs.reconstruct._restore import BeamChoice
from wsrs.reconstruct._solution import Solution

#: Of a size chosen from the data. It is half of `wsrs image`'s, as the transform is run many times.
_LARGEST_SIZE = 2048
_SAVED = "the outputs hold the last finished cycle"


class FileReconstruction:
    """Checks the keywords of `wsrs.imaging.reconstruct` when it is made. It is solved once."""

    def __init__(self, files: PathLike | Iterable[PathLike], keywords: Mapping[str, Any]) -> None:
        options = replace(options_among(keywords), largest_size=_LARGEST_SIZE)
        self._choice = choice = MethodChoice(keywords, options)
        self._beam = BeamChoice(keywords["beam"], bool(keywords["circular_beam"]))
        self._masks = Masks(keywords, options, choice.joins_pols)
        self._start = None
        if keywords["initial_model"] is not None:
            if keywords["method"] != "clean":
                raise ValueError("--initial-model is for --method clean only; leave it out")
            self._start = ModelFiles(keywords["initial_model"], options)
            self._start.check_count()
        self._column, self._overwrite = keywords["model_column"], keywords["overwrite"]
        paths = as_paths(files)
        check_plane_count(paths, options)
        self._outputs = _outputs(keywords["output"], keywords["png"], options.intervals_out or 1)
        self._written = [
            path
            for prefix, png in self._outputs
            for path in (*product_paths(prefix, options.has_whole_band, choice.lists_sources), png)
        ]
        check_outputs(self._written, overwrite=self._overwrite, inputs=[*paths, *self._masks.paths])
        self._selection = select(paths, options)
        frame = self._selection.phase_centre.frame
        if choice.lists_sources and not frame.matches(J2000):
            raise ValueError(
                f"--source-list has J2000 positions, and {self._selection.names} is in {frame}; "
                "leave it out, or convert the data"
            )
        if self._column is not None:
            self._check_column()

    def solve(self, executor: Executor) -> list[Reconstruction]:
        """One for each interval."""
        imager = Imager(self._selection, executor, len(PRODUCTS), self._choice.memory)
        facts = describe(imager, 0, {})
        self._masks.place_on(facts)
        if self._start is not None:
            self._start.check_pixels(facts)
        solution = Solution(imager, self._choice, self._masks, self._start)
        stop = solution.find()
        imager.release()
        with stage("writing"):
            results = solution.finish(self._beam)
            for result, (prefix, png) in zip(results, self._outputs, strict=False):
                result.write(prefix, png=png, overwrite=self._overwrite)
        if stop is not None:
            raise self._restated(stop) from None
        if self._column is not None:
            budget, sky = Budget.of(self._selection.options.memory), solution.sky()
            with naming_files(self._selection.names, "the model's visibilities"):
                reserved = imager.resident_bytes
                write_column(self._selection, executor, budget, self._column, sky, reserved)
            self._written.append(f"{self._column} of {self._selection.names}")
        if self._written:
            say(("wrote", ", ".join(str(path) for path in self._written if path is not None)))
        return results

    def _check_column(self) -> None:
        for each in self._selection.inputs:
            if self._column == each.column:
                raise ValueError(
                    f"--model-column {self._column} is the column of {each.dataset.path} that is "
                    "imaged; give another, such as MODEL_DATA"
                )
            if self._column == self._selection.options.subtract:
                raise ValueError(
                    f"--model-column {self._column} would replace the model that --subtract takes "
                    "away with a model of what is left; give another column"
                )
        datasets = [each.dataset for each in self._selection.inputs]
        check_column(datasets, self._column, "--model-column", overwrite=self._overwrite)

    def _restated(self, stop: BaseException) -> BaseException:
        if not self._outputs:
            return stop
        saved = _SAVED if self._column is None else f"{self._column} is untouched, and {_SAVED}"
        if isinstance(stop, KeyboardInterrupt):
            return KeyboardInterrupt(saved)
        kind = MemoryError if isinstance(stop, MemoryError) else OSError
        return kind(f"{str(stop) or 'out of memory'}; {saved}")


def _outputs(
    prefix: PathLike | None, png: PathLike | None, intervals: int
) -> list[tuple[PathLike, PathLike | None]]:
    """The prefix and the picture of each interval."""
    if prefix is None:
        if png is not None:
            raise ValueError("png is written only with output; give both, or call write")
        return []
    return [
        (f"{prefix}{interval_mark(n, intervals)}", png and interval_path(png, n, intervals))
        for n in range(intervals)
    ]
