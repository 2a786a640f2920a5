"""The restored image: the model seen through a Gaussian beam, plus the residual."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from wsrs import ImageGeometry, Plan
from wsrs._files.fits_image import Beam
from wsrs._imaging.beam import (
    FWHM_PER_SIGMA,
    Rows,
    Spacings,
    announced,
    fit_beam,
    one_pixel_beam,
    rounded,
    with_rows,
)
from wsrs._imaging.quantities import parse_angle
from wsrs.reconstruct._blur import add_blurred
from wsrs.reconstruct._equations import Image, effective_weights

_REACH = 7  # in σ, where the beam is down to 2e-11


class BeamChoice:
    """The restoring beam that a user asked for."""

    def __init__(self, beam: Any, circular: bool) -> None:
        if beam is not None and circular:
            raise ValueError("--beam sets the beam and --circular-beam fits one; give only one")
        self._fixed, self._is_circular = None if beam is None else _parse_beam(beam), circular

    def given(self, fitted: Beam | None, geometry: ImageGeometry) -> Beam:
        if self._fixed is not None:
            return self._fixed
        fitted = fitted or one_pixel_beam(geometry)
        return announced(rounded(fitted) if self._is_circular else fitted)


def beam_for(plan: Plan, vis: Any, weights: Any) -> Beam:
    """The fit to the main lobe, for arguments that `equations_of` has accepted."""
    spacings = with_rows(Spacings(), _rows(plan, vis, weights), plan.geometry)
    return fit_beam(spacings, plan.geometry, plan._request.threads)


def _rows(plan: Plan, vis: Any, weights: Any) -> Iterator[Rows]:
    if not plan._listed:
        vis, weights = [vis], [weights]
    weights = [None] * len(vis) if weights is None else weights
    blocks = zip(plan._blocks, plan._coordinates(), vis, weights, strict=True)
    for block, (uvw, freq, flags), values, given in blocks:
        kept = np.ones(block.shape, np.finfo(plan.dtype).dtype)
        if flags is not None:
            kept[flags.reshape(block.shape) != 0] = 0
        if kept.size:
            used = effective_weights(kept, values, given)
            yield uvw.reshape(-1, 3), freq, used.reshape(-1, len(freq))


def _parse_beam(beam: Any) -> Beam:
    parts: list[Any] = list(beam) if isinstance(beam, list | tuple) else [beam]
    if len(parts) not in (1, 3):
        raise ValueError(f"--beam takes a width, or MAJOR MINOR ANGLE, not {len(parts)} values")
    major, minor, angle = parts if len(parts) == 3 else (parts[0], parts[0], "0")
    widths = parse_angle(major, "--beam"), parse_angle(minor, "--beam")
    if widths[0] < widths[1]:
        raise ValueError(f"--beam {major} {minor} has its widths swapped; give the larger first")
    try:
        degrees = float(
            angle.to_value("deg") if hasattr(angle, "to_value") else str(angle).removesuffix("deg")
        )
    except ValueError:
        degrees = math.nan
    if not abs(degrees) <= 720:
        raise ValueError(f"--beam ends with {angle}; give the position angle in degrees, as in 30")
    return Beam(*widths, math.radians(degrees))


def restore(model: Image, residual: Image, beam: Beam, geometry: ImageGeometry) -> Image:
    """In Jy/beam: the beam's peak is 1, so a point source's peak is its flux."""
    image, places = residual.copy(), np.flatnonzero(model != 0)
    patch = beam_patch(beam, geometry, (geometry.ny - 1, geometry.nx - 1))
    add_blurred(image, places, model.flat[places], patch)
    return image


def beam_patch(beam: Beam, geometry: ImageGeometry, most: tuple[int, int]) -> Image:
    """The beam about the middle pixel, out to `most` rows and columns on each side at most."""
    reach = _REACH * beam.major / FWHM_PER_SIGMA
    up = min(math.ceil(reach / abs(geometry.dm)), most[0])
    across = min(math.ceil(reach / abs(geometry.dl)), most[1])
    m = np.arange(-up, up + 1)[:, None] * geometry.dm
    l = np.arange(-across, across + 1) * geometry.dl
    sin, cos = math.sin(beam.angle), math.cos(beam.angle)
    radius2 = ((l * sin + m * cos) / beam.major) ** 2 + ((l * cos - m * sin) / beam.minor) ** 2
    return np.exp(-0.5 * FWHM_PER_SIGMA**2 * radius2)
