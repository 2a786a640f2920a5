"""`wsrs demo`."""

import argparse
import math
import time
from pathlib import Path

import numpy as np

from wsrs import Plan, _simulate, direct
from wsrs._cli.commands import Command
from wsrs._cli.flags import add_flags, add_switches
from wsrs._cli.parser import CommandParser
from wsrs._files.fits.image import ImageFacts
from wsrs._files.fits.pixels import write_fits
from wsrs._files.output import check_outputs
from wsrs._files.png import write_png
from wsrs._files.sky import Direction
from wsrs._imaging.beam import Spacings, fit_beam, with_rows
from wsrs._progress import format_lines
from wsrs._run.summary import describe_peak, find_peak
from wsrs._settings.imaging import Settings, imaging_settings
from wsrs._settings.units import format_angle, format_frequency

_TARGET = "wsrs demo"
_BANDWIDTH_HZ = 1e5  # nominal: the simulation has one frequency


def demo(parser: CommandParser) -> Command:
    """Image a simulated sky, and measure the error."""
    where = "where to write demo.fits and demo.png (default: here)"
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="FOLDER", help=where)
    add_switches(parser, "replace them even if no earlier demo wrote them")
    add_flags(parser, Settings, only=["epsilon", "threads"])
    return _run


def _run(arguments: argparse.Namespace) -> None:
    options = imaging_settings(vars(arguments))
    with arguments.console as console:
        uvw, freq = _simulate.paper_uvw(), np.array([_simulate.PAPER_FREQUENCY_HZ])
        geometry, sky = _simulate.paper_geometry(), _simulate.paper_sky()
        plan = Plan(uvw, freq, geometry, epsilon=options.epsilon, threads=options.threads)
        fits, png = _prepare_outputs(arguments.output, arguments.overwrite)

        vis = direct.predict(uvw, freq, sky, geometry)
        start = time.perf_counter()
        dirty = plan.dirty(vis)
        seconds = time.perf_counter() - start
        exact = _simulate.exact_on_lattice(uvw, freq, vis)
        dirty_error = _relative_error(dirty[_simulate.LATTICE], exact)
        predict_error = _relative_error(plan.predict(sky), vis)

        image, facts = dirty / vis.size, _describe(uvw, freq, options.threads)
        write_fits(fits, [image], facts)
        sources = f"{np.count_nonzero(sky)} point sources"
        write_png(png, [image], facts, title=f"Dirty image of {sources}, simulated")

        array = f"{len(_simulate.vla_like_array())} antennas at {format_frequency(freq[0])}"
        pixels = f"{geometry.nx} x {geometry.ny} pixels of {format_angle(geometry.dm)}"
        lines = [
            ("input", f"{sources}, simulated for {array}: {vis.size:,} samples"),
            ("image", f"{pixels}, made in {seconds:.2f} s"),
            ("layers", f"{plan.layers}, for epsilon {plan.epsilon:g}"),
            ("peak", describe_peak(find_peak(image), geometry, facts.phase_centre)),
            ("error", f"{dirty_error:.1e} in dirty, against the exact sum at {exact.size} pixels"),
            ("error", f"{predict_error:.1e} in predict, against the exact sum at every sample"),
        ]
        console.say(format_lines(lines))
        console.say_written(fits, png)


def _prepare_outputs(folder: Path, overwrite: bool) -> tuple[Path, Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"cannot make the folder {folder}: {error.strerror}") from None
    fits, png = folder / "demo.fits", folder / "demo.png"
    check_outputs([fits, png], overwrite=overwrite or _is_earlier_demo(fits))
    return fits, png


def _is_earlier_demo(path: Path) -> bool:
    from astropy.io import fits

    try:
        return path.is_file() and bool(fits.getheader(path).get("OBJECT") == _TARGET)
    except (OSError, fits.VerifyError):
        return False


def _describe(uvw: np.ndarray, freq: np.ndarray, threads: int | None) -> ImageFacts:
    geometry = _simulate.paper_geometry()
    spacings = with_rows(Spacings(), [(uvw, freq, np.ones((len(uvw), 1)))], geometry)
    return ImageFacts(
        geometry,
        Direction(math.pi, math.radians(_simulate.PAPER_DECLINATION_DEG)),
        float(freq[0]),
        _BANDWIDTH_HZ,
        beams={(0, 0): fit_beam(spacings, geometry, threads)},
        telescope="simulated",
        target=_TARGET,
    )


def _relative_error(actual: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(actual - exact) / np.linalg.norm(exact))
