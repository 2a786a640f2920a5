"""Where each image of a reconstruction from files may hold flux."""

import math
from os import PathLike

import numpy as np

from wsrs._data.selection import PlaneKey
from wsrs._files.fits.image import ImageFacts
from wsrs._files.fits.mask import Mask, read_mask
from wsrs._flags import flag
from wsrs._operator.geometry import beyond_horizon
from wsrs._run.planes import place_of
from wsrs._settings.imaging import Settings
from wsrs._settings.solver import SolverSettings
from wsrs._settings.stokes import stokes_axis


class Masks:
    """From a FITS file, or an array with the outputs' axes. An axis of one serves every plane."""

    def __init__(self, solver: SolverSettings, settings: Settings) -> None:
        self._settings, self._mask, given = settings, None, solver.mask
        self._joins = {
            "join_polarizations": solver.method.joins_pols,
            "join_channels": settings.joins_bands,
        }
        self._border, self._margin = solver.border or 0, solver.horizon_margin
        #: What those two allow, once the pixels are known.
        self._inside: np.ndarray | None = None
        if given is None:
            return
        mask = read_mask(given) if isinstance(given, str | PathLike) else Mask.of("mask", given)
        # A gap in the STOKES axis has no image, so any plane will do for it.
        pols = (
            pol if pol in settings.pols else settings.pols[0] for pol in stokes_axis(settings.pols)
        )
        self._mask = mask.on_pols(tuple(pols))
        if self._mask.frequencies is None:  # otherwise the bands must be known first
            self._check_planes(self._mask)

    def _check_planes(self, mask: Mask) -> None:
        settings = self._settings
        if mask.is_empty and not settings.rules.allows_empty:
            raise ValueError(f"{mask.name} allows no pixel; make it non-zero where flux may lie")
        wanted = len(stokes_axis(settings.pols)), settings.channels_out
        if any(n not in (1, want) for n, want in zip(mask.planes.shape, wanted, strict=True)):
            found, image = (
                f"{p} polarisations in {b} bands" for p, b in (mask.planes.shape, wanted)
            )
            raise ValueError(
                f"{mask.name} has {found}, and the image {image}; "
                "give a mask of one plane, or one for each"
            )
        for axis, (option, is_joined) in enumerate(self._joins.items()):
            if is_joined and (mask.planes != mask.planes.take([0], axis)).any():
                problem = f"differs between planes that {flag[option]} gives one set of components"
                raise ValueError(f"{mask.name} {problem}; give them one mask")

    def place_on(self, facts: ImageFacts) -> None:
        if self._mask is not None:
            self._mask.check_pixels(facts)
            self._mask = self._mask.on_bands(facts)
            self._check_planes(self._mask)
        if self._border or self._margin is not None:
            geometry, margin = facts.geometry, min(self._margin or 0, math.pi / 2)
            outside = beyond_horizon(geometry, math.cos(margin))
            self._inside = np.ones(geometry.shape, bool) if outside is None else ~outside
            for axis, length in enumerate(geometry.shape):
                width, lines = round(length * self._border / 100), self._inside.swapaxes(0, axis)
                lines[:width] = lines[length - width :] = False

    def of(self, key: PlaneKey) -> np.ndarray | None:
        if self._mask is None:
            return self._inside
        own = self._mask.plane(*place_of(key, self._settings))
        return own if self._inside is None else own & self._inside
