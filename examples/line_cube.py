"""An HI cube in one command, from two tracks half a year apart with their continuum still in them.

    python examples/line_cube.py FOLDER

It simulates a galaxy, leaves in FOLDER the data, the cubes and a picture, and measures the line.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import simulated_galaxy as galaxy
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS

COMMAND = """
    reconstruct may.ms november.ms -o galaxy --png galaxy.png --size 64 --scale 12asec
    --frame LSRK --rest-frequency HI --channels 1830km/s:2170km/s --channels-out all
    --continuum-channels 1700km/s:1850km/s,2150km/s:2290km/s
    --auto-mask 4 --common-beam
"""
APERTURE_ARCSEC = 240


def spectrum(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's radio velocity in km/s, and its Jy within a circle about the centre."""
    with fits.open(path, memmap=False) as hdus:
        header, cube = hdus[0].header, hdus[0].data[0]
        if "BMAJ" in header:
            major, minor = 3600 * header["BMAJ"], 3600 * header["BMIN"]
        else:  # without --common-beam, each plane has its own
            major, minor = hdus["BEAMS"].data["BMAJ"], hdus["BEAMS"].data["BMIN"]
    freq = WCS(header, fix=False).spectral.pixel_to_world_values(np.arange(len(cube))) * u.Hz
    velocities = freq.to_value("km/s", u.doppler_radio(header["RESTFRQ"] * u.Hz))
    pixel, (rows, columns) = 3600 * header["CDELT2"], np.indices(cube.shape[1:]) + 1
    radii = pixel * np.hypot(columns - header["CRPIX1"], rows - header["CRPIX2"])
    pixels_in_beam = np.pi / (4 * np.log(2)) * major * minor / pixel**2
    return velocities, cube[:, radii < APERTURE_ARCSEC].sum(axis=1, dtype=float) / pixels_in_beam


def line(velocities: np.ndarray, fluxes: np.ndarray) -> tuple[float, float]:
    """The flux-weighted mean velocity in km/s, and the flux in Jy km/s."""
    width = abs(velocities[1] - velocities[0])
    return float(np.average(velocities, weights=fluxes)), float(width * np.sum(fluxes))


def main(folder: Path) -> None:
    folder.mkdir()
    galaxy.observe(folder)
    subprocess.run([sys.executable, "-m", "wsrs", *COMMAND.split()], cwd=folder, check=True)
    velocity, flux = line(*spectrum(folder / "galaxy-image.fits"))
    print(f"velocity {velocity:.2f} km/s, for a true {galaxy.VELOCITY:g}")
    print(f"flux {flux:.2f} Jy km/s, for a true {galaxy.LINE_FLUX:g}")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
