"""Runs a method on what the imager makes of files, and keeps or writes what it finds."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wsrs._files.column_writer import check_column
from wsrs._files.fits_image import Beam
from wsrs._files.output import PathLike, check_outputs
from wsrs._imaging.budget import Budget
from wsrs._imaging.degridding import BandModel
from wsrs._imaging.executor import Executor
from wsrs._imaging.imager import Imager
from wsrs._imaging.model_column import as_measurement_set, write_column
from wsrs._imaging.options import options_among
from wsrs._imaging.products import Cube, describe, interval_path, warn_of_blanks
from wsrs._imaging.psf import Kind
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.selection import ImageKey, as_paths, select
from wsrs._imaging.summary import describe_peak, summarise_interval, summarise_setup
from wsrs._progress import say, stage
from wsrs.reconstruct._choice import Method, MethodChoice
from wsrs.reconstruct._equations import NormalEquations
from wsrs.reconstruct._reconstruction import PRODUCTS, Reconstruction, product_paths
from wsrs.reconstruct._restore import restore
from wsrs.reconstruct._result import Result

#: Of a size chosen from the data. It is half of `wsrs image`'s, as the transform is run many times.
_LARGEST_SIZE = 2048
_SAVED = "the outputs hold the last finished cycle"


class FileReconstruction:
    """Checks the keywords of `wsrs.imaging.reconstruct` when it is made. It is solved once."""

    def __init__(self, files: PathLike | Iterable[PathLike], keywords: Mapping[str, Any]) -> None:
        options = replace(options_among(keywords), largest_size=_LARGEST_SIZE)
        self._choice = MethodChoice(keywords, options)
        self._column, self._overwrite = keywords["model_column"], keywords["overwrite"]
        paths, mask = as_paths(files), self._choice.mask_file
        self._outputs = _outputs(keywords["output"], keywords["png"], options.intervals_out or 1)
        self._written = [
            path for prefix, png in self._outputs for path in (*product_paths(prefix).values(), png)
        ]
        inputs = paths if mask is None else [*paths, mask.path]
        check_outputs(self._written, overwrite=self._overwrite, inputs=inputs)
        self._selection = select(paths, options)
        if self._column is not None:
            self._check_column()

    def solve(self, executor: Executor) -> list[Reconstruction]:
        """One for each interval."""
        imager = Imager(self._selection, executor, len(PRODUCTS), self._choice.method.memory)
        method = self._choice.for_image(describe(imager, 0, {}))
        solution = _Solution(imager)
        stop = solution.find(method)
        imager.release()
        with stage("writing"):
            results = solution.finish()
            for result, (prefix, png) in zip(results, self._outputs, strict=False):
                result.write(prefix, png=png, overwrite=self._overwrite)
        if stop is not None:
            raise self._restated(stop) from None
        if self._column is not None:
            budget, count = Budget.of(self._selection.options.memory), solution.bands
            reserved = imager.resident_bytes
            with naming_files(self._selection.names, "the model's visibilities"):
                models = solution.models()
                write_column(
                    self._selection, executor, budget, self._column, models, count, reserved
                )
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
            dataset = as_measurement_set(each.dataset)
            check_column(dataset, self._column, "--model-column", overwrite=self._overwrite)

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
        (f"{prefix}{f'-t{n:04d}' * (intervals > 1)}", png and interval_path(png, n, intervals))
        for n in range(intervals)
    ]


class _Solution:
    """The cubes of a reconstruction, as they are filled."""

    def __init__(self, imager: Imager) -> None:
        self._imager, self._options = imager, imager.selection.options
        self._cubes = {name: Cube(imager) for name in PRODUCTS}
        #: Whether each image that has a result converged, and why it ended.
        self._endings: dict[ImageKey, tuple[bool, str]] = {}
        imager.make_images(list(Kind), lambda key, kind, image: self._put(kind.value, key, image))
        warn_of_blanks(imager)
        self._setup = summarise_setup(imager)
        self._intervals = [
            summarise_interval(imager, interval, describe(imager, interval, imager.beams))
            for interval in range(len(imager.selection.intervals))
        ]
        say(*self._setup, *(line for lines in self._intervals for line in lines))

    def find(self, method: Method) -> BaseException | None:
        """Returns what cut the work short, if anything did once there was a result to write."""
        try:
            with stage("cycles"), naming_files(self._imager.selection.names):
                for key in sorted(self._imager.sums):
                    self._find_one(method, key)
        except (KeyboardInterrupt, OSError, MemoryError) as stop:
            if not self._endings:
                raise
            return stop.with_traceback(None)  # whose frames hold the method's working images
        return None

    def _find_one(self, method: Method, key: ImageKey) -> None:
        imager, label, last = self._imager, self._label(key), None
        if label:
            say(("solving", label))
        equations = NormalEquations(
            imager.geometry,
            self._cubes["dirty"][key],
            self._cubes["psf"][key],
            partial(imager.normal, key),
            imager.data_sums(key),
        )
        try:
            with closing(method.cycles(equations)) as cycles:
                for last in cycles:
                    say((f"cycle {last.cycles}", last._summary()))
        finally:
            if last is not None:
                self._keep(key, last)
        assert last is not None
        if last.converged:
            say(("done", last.message))
        else:
            warnings.warn(f"{label}: " * bool(label) + last.message, stacklevel=1)

    def _keep(self, key: ImageKey, result: Result) -> None:
        self._put("model", key, result.model)
        self._put("residual", key, result.residual)
        self._endings[key] = result.converged, result.message

    def _put(self, name: str, key: ImageKey, image: np.ndarray) -> None:
        self._cubes[name][key] = image
        self._imager.pager.page_out()

    def _label(self, key: ImageKey) -> str:
        """Empty if there is only one image."""
        selection = self._imager.selection
        if len(selection.intervals) * len(self._options.pols) * len(selection.bands) == 1:
            return ""
        interval = f", interval {key.interval}" * (len(selection.intervals) > 1)
        return f"{self._options.pols[key.pol]}, plane {key.band}{interval}"

    def finish(self) -> list[Reconstruction]:
        imager, beams = self._imager, self._restoring_beams()
        for key in self._endings:
            model, residual = self._cubes["model"][key], self._cubes["residual"][key]
            self._put("image", key, restore(model, residual, beams[key], imager.geometry))
        pixels, results = {name: cube.finish() for name, cube in self._cubes.items()}, []
        for interval, lines in enumerate(self._intervals):
            endings = [each for key, each in self._endings.items() if key.interval == interval]
            facts = describe(imager, interval, beams)
            history = dict.fromkeys(f"Reconstruction: {message}" for _, message in endings)
            facts = replace(facts, history=[*facts.history, *history])
            peak = [("peak", describe_peak(pixels["image"][interval], facts))] if endings else []
            imager.pager.page_out()
            if peak:
                say(*peak)
            result = Reconstruction(
                **{name: cube[interval] for name, cube in pixels.items()},
                converged=all(converged for converged, _ in endings),
                _facts=facts,
                _inputs=imager.selection.paths,
                _summary=self._setup + lines + peak,
                _pager=imager.pager,
            )
            results.append(result)
        return results

    def _restoring_beams(self) -> dict[ImageKey, Beam]:
        beams, pixel = dict(self._imager.beams), self._imager.geometry.dm
        if missing := self._endings.keys() - beams.keys():
            warnings.warn(
                "the PSF has no closed main lobe, so the restoring beam is one pixel wide",
                stacklevel=2,
            )
            beams |= dict.fromkeys(missing, Beam(pixel, pixel, 0.0))
        return beams

    @property
    def bands(self) -> int:
        """The number of `models`."""
        return len({key.coordinates for key in self._imager.selection.keys})

    def models(self) -> Iterator[BandModel]:
        """Of each interval and band that has any channel. An image with no data counts as zero."""
        imager, pols = self._imager, self._options.pols
        images = np.empty((len(pols), *imager.geometry.shape), self._options.real)
        for interval, band in sorted({key.coordinates for key in imager.selection.keys}):
            for pol, image in enumerate(images):
                image[...] = self._cubes["model"][ImageKey(interval, band, pol)]
                np.nan_to_num(image, copy=False)
            imager.pager.page_out()
            yield BandModel(interval, band, pols, images, imager.geometry, np.eye(3))
