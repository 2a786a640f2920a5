"""A finished image, and the summary of how it was made."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.fits_image import ImageFacts, image_header, write_fits
from wsrs._files.output import PathLike, check_outputs
from wsrs._files.png import write_png
from wsrs._imaging.blocks import Tally
from wsrs._imaging.observation import describe_weights, losses, samples_used
from wsrs._imaging.quantities import format_angle, format_frequency
from wsrs._imaging.selection import Selection

if TYPE_CHECKING:
    from astropy.io import fits


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """What `wsrs.imaging.image` returns. `str` gives a summary."""

    #: Jy/beam, with shape (polarisations, planes, ny, nx). NaN where there is no sky or no data.
    data: np.ndarray
    #: Like `data`, if it was asked for.
    psf: np.ndarray | None
    #: The RMS noise that the weights imply, with shape (polarisations, planes).
    noise: np.ndarray
    _facts: ImageFacts
    _selection: Selection
    _tally: Tally
    _layers: int
    #: How the memory was used, unless everything was held in it.
    _streaming: str | None = None

    @property
    def geometry(self) -> ImageGeometry:
        return self._facts.geometry

    @property
    def header(self) -> "fits.Header":
        """The WCS, the beam and the rest of the FITS header."""
        return image_header(self._facts)

    def write(
        self,
        path: PathLike,
        *,
        psf: PathLike | None = None,
        png: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the image as FITS, and optionally its PSF as FITS and a picture as PNG."""
        if psf is not None and self.psf is None:
            raise ValueError("this image has no PSF to write; make it with psf=True")
        inputs = [source.dataset.path for source in self._selection.sources]
        check_outputs([path, psf, png], overwrite=overwrite, inputs=inputs)
        write_fits(path, self.data, self._facts)
        if psf is not None and self.psf is not None:
            write_fits(psf, self.psf, self._facts)
        if png is not None:
            write_png(png, self.data, self._facts)

    def __repr__(self) -> str:
        return f"<wsrs.imaging.Image of {self._selection.names}, shape {self.data.shape}>"

    def __str__(self) -> str:
        lines = summarise_setup(self._selection, self._facts, self._tally)
        lines.append(("layers", f"{self._layers}, for epsilon {self._selection.options.epsilon:g}"))
        if self._streaming:
            lines.append(("memory", self._streaming))
        for pol, cube, noise in zip(self._facts.pols, self.data, self.noise, strict=True):
            if np.isfinite(noise).any():
                lines.append((f"peak {pol}", describe_peak(cube, self._facts)))
                low, high = (f"{limit(noise):.3g}" for limit in (np.nanmin, np.nanmax))
                level = low if low == high else f"{low} to {high}"
                lines.append(
                    (f"noise {pol}", f"{level} Jy/beam expected, if weights are 1/variance")
                )
        return format_lines(lines)


def format_lines(lines: list[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<10} {text}" for label, text in lines)


def summarise_setup(selection: Selection, facts: ImageFacts, tally: Tally) -> list[tuple[str, str]]:
    """What was read and what was chosen, as (label, text)."""
    options, geometry, edges = selection.options, facts.geometry, selection.band.edges
    lines = []
    for source in selection.sources:
        numbers = sorted({source.dataset.windows[key].number for key in source.windows})
        field = f"field {source.field.number} ({source.field.name})"
        windows = f"window{'s' * (len(numbers) > 1)} {','.join(map(str, numbers))}"
        lines.append(("input", f"{source.dataset.path.name}: {source.column}, {field}, {windows}"))
    planes = f" in {options.channels_out} planes" if options.channels_out > 1 else ""
    lines.append(("band", f"{format_frequency(edges[0])} to {format_frequency(edges[-1])}{planes}"))
    chosen = " and ".join(name for name in ("size", "scale") if getattr(options, name) is None)
    pixels = f"{geometry.nx} x {geometry.ny} pixels of {format_angle(geometry.dm)}"
    lines.append(("image", pixels + (f" ({chosen} chosen from the data)" if chosen else "")))
    centre = facts.phase_centre.at_cosines(geometry.l0, geometry.m0)
    lines.append(("centre", f"{centre} ({centre.frame})"))
    lines.append(("weights", describe_weights(options)))
    dropped = losses(tally)
    causes = "; ".join(f"{count:,} {fate.value}" for fate, count in dropped.items())
    counts = f"{samples_used(tally):,} used, {sum(dropped.values()):,} dropped"
    lines.append(("samples", counts + (f" ({causes})" if causes else "")))
    if (beam := facts.beam) is not None:
        widths = f"{format_angle(beam.major)} x {format_angle(beam.minor)}"
        lines.append(("beam", f"{widths} at {math.degrees(beam.angle):.1f} deg"))
    return lines


def describe_peak(cube: np.ndarray, facts: ImageFacts) -> str:
    """The value and the position of the pixel furthest from zero."""
    rows = cube.reshape(-1, cube.shape[-1])
    highs, lows = np.fmax.reduce(rows, axis=1), np.fmin.reduce(rows, axis=1)
    extremes = highs if np.nanmax(highs) >= -np.nanmin(lows) else lows
    line = int(np.nanargmax(np.abs(extremes)))
    peak = extremes[line]
    row, column = line % cube.shape[-2], np.argmax(rows[line] == peak)
    geometry = facts.geometry
    position = facts.phase_centre.at_cosines(
        geometry.l0 + (int(column) - geometry.nx // 2) * geometry.dl,
        geometry.m0 + (int(row) - geometry.ny // 2) * geometry.dm,
    )
    return f"{peak:.5g} {facts.unit} at {position}"
