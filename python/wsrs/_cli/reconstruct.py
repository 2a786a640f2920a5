"""Reconstruct the sky from Measurement Sets or UVFITS files, by CLEAN or maximum entropy."""

import argparse
import signal
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from wsrs._cli.cluster_options import add_cluster_options, cluster_of
from wsrs._cli.console import Console, add_quiet
from wsrs._cli.imaging_options import add_imaging_options, imaging_options
from wsrs._cli.method_options import Method, MethodChoice, add_method_options
from wsrs._files.output import check_outputs
from wsrs._imaging.observation import Observation, load
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.result import describe_peak, format_lines, summarise_setup
from wsrs._imaging.selection import select
from wsrs._progress import reporting
from wsrs.reconstruct._products import PRODUCTS, Place, Products, equations_of_plane
from wsrs.reconstruct._result import CleanResult, MaximumEntropyResult, Result

#: Of a size chosen from the data. It is half of `wsrs image`'s, as the transform is run many times.
_LARGEST_SIZE = 2048
_SAVED = "the outputs hold the last finished cycle"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = ", ".join(f"-{name}.fits" for name in PRODUCTS)
    add("-o", "--output", required=True, metavar="PREFIX", help=f"write PREFIX{names}")
    add("--png", metavar="PNG", help="draw the restored image too")
    add("--overwrite", action="store_true", help="replace existing outputs")
    add_quiet(parser)
    add_method_options(parser)
    add_imaging_options(parser)
    add_cluster_options(parser)


def run(arguments: argparse.Namespace) -> int:
    paths = {name: f"{arguments.output}-{name}.fits" for name in PRODUCTS}
    outputs = [*paths.values(), arguments.png]
    with Console(arguments.quiet) as console:
        options = replace(imaging_options(arguments), largest_size=_LARGEST_SIZE)
        choice = MethodChoice(arguments, options)
        inputs = [*arguments.files, *filter(None, [arguments.mask])]
        check_outputs(outputs, overwrite=arguments.overwrite, inputs=inputs)
        selection = select(arguments.files, options)
        if options.size is not None:
            choice.check_room(options.size[::-1])
        with cluster_of(arguments) as cluster, naming_files(selection.names):
            observation = (load if cluster is None else cluster.load)(selection, console.progress)
            choice.check_room(observation.geometry.shape)
            products = Products(observation)
            method = choice.for_image(products.facts)
            setup = summarise_setup(observation.selection, products.facts, observation.tally)
            console.say(format_lines(setup))
            stop = _keep_all(_cycles(observation, method, console), products)
            console.progress("writing", 0.0)
            restored = products.write(paths, png=arguments.png)
        console.say(format_lines([("peak", describe_peak(restored, products.facts))]))
        console.say_written(*outputs)
    if isinstance(stop, KeyboardInterrupt):
        warnings.warn(f"interrupted; {_SAVED}", stacklevel=1)
        return 128 + signal.SIGINT
    if stop is not None:
        raise OSError(f"{str(stop) or 'out of memory'}; {_SAVED}")
    return 0


def _keep_all(cycles: Iterator[tuple[Place, Result]], products: Products) -> BaseException | None:
    """What cut the work short, if anything did once there was a result worth writing."""
    try:
        for place, result in cycles:
            products.keep(place, result)
    except (KeyboardInterrupt, OSError, MemoryError) as stop:
        if not products.results:
            raise
        return stop.with_traceback(None)  # whose frames hold the method's working images
    return None


def _cycles(
    observation: Observation, method: Method, console: Console
) -> Iterator[tuple[Place, Result]]:
    """Each cycle of each (polarisation, plane) in turn, with a line of progress for it."""
    options = observation.selection.options
    for plane in observation.planes:
        for pol in np.flatnonzero(plane.sums.weight).tolist():
            label = f"{options.pols[pol]}, plane {plane.index}"
            is_alone = len(options.pols) * options.channels_out == 1
            if not is_alone:
                console.say(format_lines([("solving", label)]))
            with reporting(partial(console.progress, "gridding")):
                equations = equations_of_plane(plane, pol)
                with closing(method.cycles(equations)) as cycles:
                    for result in cycles:
                        yield (pol, plane.index), result
                        console.say(format_lines([(f"cycle {result.cycles}", _describe(result))]))
            if result.converged:
                console.say(format_lines([("done", result.message)]))
            else:
                warnings.warn(("" if is_alone else f"{label}: ") + result.message, stacklevel=1)
        plane.release()


def _describe(result: Result) -> str:
    peak, flux = np.abs(result.residual).max(), result.model.sum(dtype=np.float64)
    text = f"residual peak {peak:.4g} Jy/beam, model {flux:.5g} Jy"
    if isinstance(result, CleanResult):
        return f"{text}, {result.iterations:,} iterations, threshold {result.threshold:.3g}"
    assert isinstance(result, MaximumEntropyResult)
    if result.noise_is_estimated:
        return f"{text}, misfit as for noise of {result.noise:.5g} Jy"
    return f"{text}, chi-squared per datum {result.reduced_chi_squared:.5g}"
