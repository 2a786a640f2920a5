"""Compares the example's HI cube, its frames and its subtraction with CASA and spectral-cube.

They live in an environment of their own: pip install casatools casatasks casadata six
spectral-cube. The exit status is 1 if any check fails.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from casa_exchange import Checks, in_casa, run_checks
from simulated_ms import WSRS, relative_difference

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
import simulated_galaxy as galaxy
from line_cube import APERTURE_ARCSEC, COMMAND, line, spectrum

LINE = "--rest-frequency HI --channels 1830km/s:2170km/s"

READ_CUBE = """
import astropy.units as u
from astropy.coordinates import SkyCoord
from casatools import image
from spectral_cube import SpectralCube

importfits("galaxy-image.fits", "galaxy.image", overwrite=True)
imhead("galaxy.image")
(tool := image()).open("galaxy.image")
axes, planes = tool.coordsys(), range(tool.shape()[2])
freq = [axes.toworld([0, 0, plane, 0])["numeric"][2] for plane in planes]
circle = f"circle[[{ra}deg, {dec}deg], {radius}arcsec]"
result = {"CASA": [
    imhead("galaxy.image", mode="list")["reffreqtype"],
    axes.frequencytovelocity(freq, doppler="radio", velunit="km/s").tolist(),
    imstat("galaxy.image", region=circle, axes=[0, 1])["flux"].tolist(),
]}

cube = SpectralCube.read("galaxy-image.fits")
cube = cube.with_spectral_unit(u.km / u.s, velocity_convention="radio")
pixels = SkyCoord(*cube.spatial_coordinate_map[::-1])
inside = pixels.separation(SkyCoord(ra, dec, unit="deg")) < radius * u.arcsec
sums = cube.unmasked_data[:].value[:, inside].sum(axis=1, dtype=float)
result["spectral-cube"] = [
    cube.wcs.wcs.specsys, cube.spectral_axis.value.tolist(), (sums / cube.pixels_per_beam).tolist()
]
"""
TCLEAN = """
for name, options in cubes.items():
    tclean(imagename=name, imsize=64, cell="12arcsec", specmode="cube", interpolation="linear",
           restfreq="1420.405752MHz", niter=0, pblimit=-1e-9, datacolumn="data", **options)
    exportfits(name + ".image", name + "-casa.fits")
"""
SUBTRACT = """
for terms in 1, 2, 3:
    for name in tracks:
        uvcontsub(name, f"{terms}-{name}", fitspec="0:0~27;98~127", fitorder=terms - 1)
"""


def given(**values: object) -> str:
    """Code that sets these names."""
    return "".join(f"{name} = {value!r}\n" for name, value in values.items())


def wsrs(command: str) -> None:
    run = subprocess.run([*WSRS, *command.split(), "--overwrite"], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"wsrs {command} failed:\n{run.stderr}")


def dirty(name: str, options: str) -> np.ndarray:
    wsrs(f"image {options} -o {name}.fits --size 64 --scale 12asec")
    return fits.getdata(f"{name}.fits", memmap=False)[0]


def check_readers(casa: str) -> Checks:
    """Each reader finds the velocities and the beams by itself."""
    galaxy.observe(Path())
    for label, common in ("one beam", "--common-beam"), ("a beam for each plane", ""):
        wsrs(COMMAND.replace("--common-beam", common))
        velocities, fluxes = spectrum(Path("galaxy-image.fits"))
        found = in_casa(
            casa, given(ra=galaxy.RA, dec=galaxy.DEC, radius=APERTURE_ARCSEC) + READ_CUBE
        )
        for reader, (frame, *theirs) in found.items():
            moved = np.abs(theirs[0] - velocities).max()
            differs = np.abs(theirs[1] - fluxes).max() / fluxes.max()
            velocity, flux = line(*theirs)
            yield (
                frame == "LSRK"
                and moved < 1e-3
                and differs < 1e-3
                and abs(velocity - galaxy.VELOCITY) < 0.1 * galaxy.CHANNEL_KMS
                and abs(flux / galaxy.LINE_FLUX - 1) < 0.05,
                f"{label}, in {reader}: {velocity:.2f} km/s {frame}, {flux:.2f} Jy km/s; planes "
                f"within {moved:.1g} km/s of astropy's, fluxes within {differs:.1g} of the peak",
            )


def check_frames(casa: str) -> Checks:
    """Dirty cubes of the line alone. One track shows errors that would cancel between the two."""
    Path("line").mkdir()
    may, november = map(str, galaxy.observe(Path("line"), continuum=False, flags=False))
    cases = {
        "LSRK": ("LSRK", [may, november], "--channels-out all"),
        "BARY": ("BARY", [may, november], "--channels-out all"),
        "LSRK-in-May": ("LSRK", [may], "--channels-out all"),
        "BARY-in-November": ("BARY", [november], "--channels-out all"),
        # Just over two channels. Just under, tclean averages nothing, and they differ by 3%.
        "LSRK-wider": ("LSRK", [may, november], "--plane-width 10.4km/s"),
    }
    cubes = {}
    for name, (frame, tracks, planes) in cases.items():
        count = len(dirty(name, f"{' '.join(tracks)} --frame {frame} {LINE} {planes}"))
        header = fits.getheader(f"{name}.fits")
        start = header["CRVAL3"] + (1 - header["CRPIX3"]) * header["CDELT3"]
        axis = {"start": f"{start}Hz", "width": f"{header['CDELT3']}Hz"}
        if "km/s" in planes:
            axis = {"start": "1830km/s", "width": "10.4km/s"}
        cubes[name] = {"vis": tracks, "outframe": frame, "nchan": count} | axis
    in_casa(casa, given(cubes=cubes) + TCLEAN)
    for name in cases:
        (velocities, ours), (axis, theirs) = map(by_velocity, (f"{name}.fits", f"{name}-casa.fits"))
        moved = np.abs(velocities - axis).max()
        worst = np.abs(ours - theirs).max() / theirs.max()
        first, second = (np.average(axis, weights=each.max(axis=(1, 2))) for each in (ours, theirs))
        shift = abs(first - second) / galaxy.CHANNEL_KMS
        yield (
            moved < 1e-3 and worst < 0.003 and shift < 0.003,
            f"tclean, {name}: {len(axis)} planes within {moved:.1g} km/s, pixels within "
            f"{worst:.1g} of the peak, the line's centroid within {shift:.1g} of a channel",
        )


def by_velocity(path: str) -> tuple[np.ndarray, np.ndarray]:
    velocities, _ = spectrum(Path(path))
    return np.sort(velocities), fits.getdata(path)[0, np.argsort(velocities)]


def check_subtraction(casa: str) -> Checks:
    """wsrs images both, in the data's own channels, so that only the subtraction differs."""
    in_casa(casa, given(tracks=list(galaxy.TRACKS)) + SUBTRACT)
    for terms in 1, 2, 3:
        fit = f"--continuum-channels 0:28,98:128 --continuum-terms {terms}"
        ours = dirty("ours", f"may.ms november.ms --channels-out all {fit}")
        theirs = dirty("theirs", f"{terms}-may.ms {terms}-november.ms --channels-out all")
        difference = relative_difference(ours, theirs)
        yield difference < 1e-4, f"uvcontsub, order {terms - 1}: cubes differ by {difference:.1g}"


if __name__ == "__main__":
    run_checks(__doc__, check_readers, check_frames, check_subtraction)
