"""Runs one WSClean command line."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from wsrs import imaging
from wsrs._files import open_dataset
from wsrs._files.column_checks import check_column
from wsrs._files.output import check_outputs
from wsrs._imaging.dirty import summarise
from wsrs._imaging.executor import Executor
from wsrs._imaging.options import options_among
from wsrs._imaging.prediction import ModelPrediction
from wsrs._imaging.selection import check_plane_count, default_column
from wsrs._progress import LOGGER, say, stage, step
from wsrs._wsclean.outputs import Outputs
from wsrs._wsclean.translation import Given, completed, for_cleaning, for_imaging, for_predicting


def run_command(given: Given, files: Sequence[str], command: str) -> None:
    """`command` is for the headers."""
    options = completed(given)
    if not files:
        raise ValueError("no Measurement Set is given; name one or more after the options")
    check_plane_count(files, options_among(for_predicting(options)))
    outputs, column = Outputs(options, command), options["model-column"]
    if options.get("predict") or options.get("continue"):
        for path in outputs.model_paths():
            if not os.path.isfile(path):
                raise FileNotFoundError(
                    f"{path}: no such file; give the -name, -channels-out, -intervals-out and "
                    "-pol of the run that made the models"
                )
    # As in WSClean, a run that asks for no major cycles leaves the column alone.
    updates = outputs.is_cleaned and options["update-model-required"] and options["mgain"] < 1
    if updates or options.get("predict"):
        _check_column(options, files)
    if not options.get("predict"):
        check_outputs(outputs.paths(), overwrite=True, inputs=files)
    if options.get("dry-run"):
        return
    if not options.get("predict"):
        _make_images(options, files, outputs)
    if updates or options.get("predict"):
        _predict(options, files, outputs)
        say(("wrote", f"{column} of {', '.join(files)}"))


def _check_column(options: Given, files: Sequence[str]) -> None:
    column = options["model-column"]
    datasets = [open_dataset(path) for path in files]
    for dataset in datasets:
        imaged = options.get("data-column", default_column(dataset))
        if column == "DATA" or (column == imaged and not options.get("predict")):
            raise ValueError(
                f"the model would replace {column} of {dataset.path}, which holds the data; give "
                "another -model-column, or -no-update-model-required"
            )
    check_column(datasets, column, "-model-column", overwrite=True)


def _predict(options: Given, files: Sequence[str], outputs: Outputs) -> None:
    chosen, is_imaged = options_among(for_predicting(options)), not options.get("predict")
    models, column = outputs.model_paths(), options["model-column"]
    prediction = ModelPrediction(models, files, column, True, chosen, is_in_order=True)
    # After -subtract-model, the new model is only of what the column left unexplained.
    adds = is_imaged and "subtract" in for_imaging(options)
    prediction.write(Executor(), is_imaged=is_imaged, adds=adds)


def _make_images(options: Given, files: Sequence[str], outputs: Outputs) -> None:
    if outputs.is_cleaned:
        keywords = for_cleaning(options)
        if options.get("continue"):
            keywords["initial_model"] = outputs.model_paths()
        if not options["niter"]:  # only to restore the earlier model
            keywords |= {"max_iterations": 1, "threshold": 1e38}
        with warnings.catch_warnings():
            # WSClean's users set these limits in order to reach them. The log says which it was.
            warnings.filterwarnings("ignore", ".*stopped above the threshold after")
            results = _call(imaging.reconstruct, files, **keywords)
    else:
        results = _call(imaging.image, files, psf=outputs.has_psf, **for_imaging(options))
        LOGGER.info("%s", summarise(results))
    with stage("writing"):
        for interval, result in enumerate(results):
            with step(interval, len(results)):
                outputs.write(interval, result)
    paths = outputs.paths()
    say(("wrote", paths[-1] + f" and {len(paths) - 1} more" * (len(paths) > 1)))


def _call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    parts = [*map(repr, arguments), *(f"{name}={value!r}" for name, value in keywords.items())]
    LOGGER.debug("wsrs.imaging.%s(%s)", function.__name__, ", ".join(parts))
    return function(*arguments, **keywords)
