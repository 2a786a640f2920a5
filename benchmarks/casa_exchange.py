"""Checks with CASA itself that cubes, line models and model columns pass between it and wsrs.

CASA lives in an environment of its own: pip install casatools casatasks casadata six.
The exit status is 1 if any check fails.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
from simulated_ms import add_feeds, files

from wsrs import imaging

FLUX, LINE_CHANNEL = 3.0, 40

MEASURE_CUBE = """
importfits("cube-image.fits", "cube.image")
header = imhead("cube.image", mode="list")
result = {
    "frame": header["reffreqtype"],
    "fluxes": [imstat("cube.image", chans=str(plane))["flux"].tolist() for plane in (0, 1, 3, 4)],
}
"""
CLEAN_LINE = f"""
tclean("line.ms", imagename="line", imsize={files.SIZE}, cell="{files.PIXEL}rad", specmode="cube",
       outframe="LSRK", interpolation="nearest", restfreq="1420.4MHz", niter=10**4,
       threshold="1mJy", pblimit=-1e-9, datacolumn="data")
exportfits("line.model", "frequency.fits")
exportfits("line.model", "velocity.fits", velocity=True)
"""
CONCATENATE = 'concat(["first.ms", "second.ms"], "both.ms")'
#: Without it, CASA wants to download its tables.
CONFIGURATION = """
import importlib.util
if importlib.util.find_spec("casadata"):
    from casadata import datapath as measurespath
    measures_auto_update = data_auto_update = False
"""

Checks = Iterator[tuple[bool, str]]


def in_casa(casa: str, code: str) -> Any:
    """Runs `code` beside CASA's tasks, and returns what it calls `result`."""
    start = "import json\nfrom casatasks import *\nresult = None\n"
    end = "\nwith open('result.json', 'w') as file: json.dump(result, file)"
    (site := Path("casasiteconfig.py").absolute()).write_text(CONFIGURATION)
    command, env = [casa, "-c", start + code + end], {"CASASITECONFIG": str(site), **os.environ}
    run = subprocess.run(command, capture_output=True, text=True, env=env)
    if run.returncode:
        sys.exit(f"CASA failed:\n{run.stderr}")
    return json.loads(Path("result.json").read_text())


def observe(**options: Any) -> files.Simulation:
    return files.simulate(sources=[(5, -3, (FLUX, 0, 0, 0))], noise=0, flagged=0, **options)


def write(name: str, simulation: files.Simulation) -> None:
    add_feeds(files.write_measurement_set(Path(name), simulation))


def column(path: str, name: str) -> list[np.ndarray]:
    with files.open_table(path) as table:
        return [table.getcell(name, row) for row in range(table.nrows())]


def check_cube(casa: str) -> Checks:
    """The beam's area changes by 2.6 times across it, and its middle plane is blank."""
    simulation = observe(bands=[(100e6, 160e6, 5)])
    simulation.windows[0].flags[:, 2] = True
    write("cube.ms", simulation)
    imaging.reconstruct("cube.ms", output="cube", channels_out=5, threshold=1e-5, **files.PIXELS)
    found = in_casa(casa, MEASURE_CUBE)
    yield found["frame"] == "TOPO", f"imhead lists the cube's frame as {found['frame']}"
    fluxes = np.ravel(found["fluxes"])
    yield np.allclose(fluxes, FLUX, rtol=0.01), f"imstat finds {fluxes.round(3)} of {FLUX} Jy"


def check_line_model(casa: str) -> Checks:
    """The Earth's motion is worth some tens of these channels. The samples span a few minutes."""
    simulation = observe(bands=[(1420e6, 1420e6 + 63 * 4e3, 64)], arm_length_m=40)
    simulation.mjd = files.START_MJD + (simulation.mjd - files.START_MJD) / 100
    simulation.windows[0].data[:, np.arange(64) != LINE_CHANNEL] = 0
    write("line.ms", simulation)
    in_casa(casa, CLEAN_LINE)
    for model in "line.model", "frequency.fits", "velocity.fits":
        imaging.predict(model, "line.ms", overwrite=True)
        spectrum = np.abs(column("line.ms", "MODEL_DATA"))[..., 0].mean(axis=0)
        yield (
            np.allclose(spectrum, FLUX * (np.arange(64) == LINE_CHANNEL), atol=0.01 * FLUX),
            f"{model} puts {spectrum.max():.3f} Jy in channel {spectrum.argmax()}, "
            f"and the line has {FLUX} Jy in {LINE_CHANNEL}",
        )


def check_concat(casa: str) -> Checks:
    """The two files have different numbers of channels."""
    for day, (name, channels) in enumerate([("first", 4), ("second", 7)]):
        simulation = observe(bands=[(140e6, 146e6, channels)])
        simulation.mjd += day
        write(f"{name}.ms", simulation)
        imaging.reconstruct(f"{name}.ms", model_column="MODEL_DATA", threshold=1e-5, **files.PIXELS)
    in_casa(casa, CONCATENATE)
    pairs = list(zip(column("both.ms", "MODEL_DATA"), column("both.ms", "DATA"), strict=True))
    rows = 2 * len(simulation.uvw)
    whole = sum(a.shape == b.shape and np.allclose(a, b, atol=1e-3) for a, b in pairs)
    yield whole == rows, f"concat keeps MODEL_DATA in {whole} of {rows} rows"


def run_checks(description: str, *checks: Callable[[str], Checks]) -> None:
    """Runs them in order in one temporary folder, and exits."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--casa", default=sys.executable, help="the Python that has CASA")
    casa, has_failed = parser.parse_args().casa, False
    casa = str(Path(casa).absolute()) if Path(casa).exists() else casa
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for check in checks:
            for holds, finding in check(casa):
                print("ok    " if holds else "WRONG ", finding, flush=True)
                has_failed |= not holds
    sys.exit(has_failed)


if __name__ == "__main__":
    run_checks(__doc__, check_cube, check_line_model, check_concat)
