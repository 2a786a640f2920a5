"""Runs one WSClean command line."""

import os
import warnings
from collections.abc import Sequence

from wsrs._data.selection import default_column
from wsrs._directions.directions import open_directions
from wsrs._files import open_dataset
from wsrs._flags import spelling
from wsrs._progress import LOGGER, say
from wsrs._run.column.prediction import predict_models
from wsrs._run.request import Run, as_text
from wsrs._run.run import execute
from wsrs._settings.imaging import NO_BEAM, imaging_settings
from wsrs._settings.solver import solver_settings
from wsrs._wsclean.names import FileNames
from wsrs._wsclean.options import HONOURED
from wsrs._wsclean.translation import Given, completed, for_cleaning, for_data, for_imaging, spelled
from wsrs._wsclean.writer import PlaneWriter

#: They change no result, so a resumed run may have others.
_RESOURCES = HONOURED["resources and messages"].keys() - {"wgridder-accuracy"}


@spelling(spelled)
def run_command(given: Given, files: Sequence[str], command: str) -> None:
    """`command` is for the headers."""
    if given.keys() & {"restore", "restore-list"}:
        from wsrs._wsclean.restoring import restore_image

        return restore_image(given, files, command)
    if "draw-model" in given:
        from wsrs._wsclean.drawing import draw_model

        return draw_model(given, files, command)
    options = completed(given)
    if not files:
        raise ValueError("no Measurement Set is given; name one or more after the options")
    names, column, models = FileNames(options), options["model-column"], []
    for path in names.models() if options.get("predict") or options.get("continue") else ():
        if not os.path.isfile(path):
            raise FileNotFoundError(
                f"{path}: no such file; give the -name, -channels-out, -intervals-out and "
                "-pol of the run that made the models"
            )
        models.append(path)
    # As in WSClean, a run that asks for no major cycles leaves the column alone.
    updates = names.is_cleaned and options["update-model-required"] and options["mgain"] < 1
    datasets = [open_dataset(path) for path in files]
    for dataset in datasets if updates or options.get("predict") else ():
        imaged = options.get("data-column", default_column(dataset))
        if column == "DATA" or (column == imaged and not options.get("predict")):
            raise ValueError(
                f"the model would replace {column} of {dataset.path}, which holds the data; give "
                "another -model-column, or -no-update-model-required"
            )
    is_dry_run = bool(options.get("dry-run"))
    if options.get("predict"):
        settings = imaging_settings(for_data(options))
        with spelling(lambda name: spelled("model_column" if name == "column" else name)):
            is_true_flux = "apply-facet-beam" not in options
            predict_models(models, datasets, column, True, settings, True, is_dry_run, is_true_flux)
        return None if is_dry_run else say(("wrote", f"{column} of {', '.join(files)}"))

    keywords = for_cleaning(options) if names.is_cleaned else for_imaging(options)
    keywords |= {"initial_model": models} if models else {}
    keywords |= {"primary_beam_model": NO_BEAM} if names.stored_beams else {}
    name, shown = "reconstruct" if names.is_cleaned else "image", [repr(files)]
    shown += (f"{keyword}={value!r}" for keyword, value in keywords.items())
    LOGGER.debug("as wsrs.imaging.%s(%s)", name, ", ".join(shown))
    settings, solver = (
        solver_settings(keywords) if names.is_cleaned else (imaging_settings(keywords), None)
    )
    chosen = {name: value for name, value in options.items() if name not in _RESOURCES}
    run = Run(
        files=datasets,
        settings=settings,
        solver=solver,
        writer=PlaneWriter(options, names, command),
        choices={f"-{name}": as_text(value) for name, value in chosen.items() if value is not None},
        records_choices=False,  # as the writer records the line itself
        column=column if updates else None,
        # After -subtract-model, the new model is only of what the column left unexplained.
        adds_to_column="subtract" in keywords,
        stored_beams=names.stored_beams,
        overwrite=True,
        resume=bool(options.get("resume")),
    )
    if is_dry_run:
        selection = run.checked_selection(may_replace=True)
        selection, _, facets = open_directions(selection, settings.combinations)
        run.check_facets(facets)
        return run.check_column(selection, may_replace=True)
    with warnings.catch_warnings():
        # WSClean's users set these limits in order to reach them. The log says which it was.
        warnings.filterwarnings("ignore", ".*stopped above the threshold after")
        execute(run)
