"""Uses the wsrs that this Python has installed as a new user would, in an empty folder."""

import importlib.resources
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

ROOT = Path(__file__).resolve().parents[1]
MWA = ROOT.parent / "shared/data/visibilities/mwa_1133866760_unflagged.uvfits"


def wsrs(folder: str, *arguments: str | Path) -> str:
    command = [Path(sysconfig.get_path("scripts"), "wsrs"), *arguments]
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    print(output.stdout)
    return output.stdout


package = Path(str(importlib.resources.files("wsrs")))
assert package.is_relative_to(sys.prefix), f"{package} is not in {sys.prefix}"
for name in ("py.typed", "_core.pyi"):
    assert (package / name).is_file(), f"{name} is not installed"

with tempfile.TemporaryDirectory() as folder:
    errors = re.findall(r"(?m)^error +(\S+)", wsrs(folder, "demo", "--epsilon", "1e-5"))
    assert len(errors) == 2, errors
    assert all(0 < float(error) <= 1e-5 for error in errors), errors
    assert Path(folder, "demo.png").read_bytes().startswith(b"\x89PNG")

    if MWA.exists():
        wsrs(folder, "image", MWA, "-o", "mwa.fits", "--size", "2048", "--scale", "1amin")
        peak = np.nanmax(fits.getdata(Path(folder, "mwa.fits")))
        assert abs(peak - 16.61) < 0.01, f"the MWA image peaks at {peak}"
        assert "\ndone " in wsrs(folder, "reconstruct", MWA, "-o", "mwa", "--size", "512")
    else:
        print(f"No real observation was imaged, as there is no {MWA}.")
