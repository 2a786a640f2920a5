"""Where each image of a reconstruction from files may hold flux."""

import math
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from wsrs._files.fits_image import ImageFacts, beyond_horizon
from wsrs._files.fits_mask import Mask, read_mask
from wsrs._imaging.options import Options
from wsrs._imaging.products import place_of
from wsrs._imaging.quantities import parse_angle
from wsrs._imaging.selection import ImageKey
from wsrs._imaging.stokes import stokes_axis
from wsrs._operator.scalars import real_number


class Masks:
    """From a FITS file, or an array with the outputs' axes. An axis of one serves every plane."""

    def __init__(self, keywords: Mapping[str, Any], options: Options, joins_pols: bool) -> None:
        self._options, self._mask, given = options, None, keywords["mask"]
        self._joins_pols = joins_pols
        self._border = real_number("--border", keywords["border"] or 0)
        if not 0 <= self._border < 50:
            raise ValueError(f"--border {self._border:g} leaves no pixel; give 0 to under 50 (%)")
        margin = keywords["horizon_margin"]
        self._margin = None if margin is None else parse_angle(margin, "--horizon-margin")
        #: What those two allow, once the pixels are known.
        self._inside: np.ndarray | None = None
        self.paths = [given] if isinstance(given, str | PathLike) else []
        if given is None:
            return
        mask = read_mask(given) if self.paths else Mask.of("mask", given)
        # A gap in the STOKES axis has no image, so any plane will do for it.
        pols = (
            pol if pol in options.pols else options.pols[0] for pol in stokes_axis(options.pols)
        )
        self._mask = mask.on_pols(tuple(pols))
        if self._mask.frequencies is None:  # otherwise the bands must be known first
            self._check_planes(self._mask)

    def _check_planes(self, mask: Mask) -> None:
        options = self._options
        if not mask.allowed.any() and options.wsclean is None:
            raise ValueError(f"{mask.name} allows no pixel; make it non-zero where flux may lie")
        wanted = len(stokes_axis(options.pols)), options.channels_out
        if any(n not in (1, want) for n, want in zip(mask.allowed.shape, wanted, strict=False)):
            found, image = (
                f"{p} polarisations in {b} bands" for p, b, *_ in (mask.allowed.shape, wanted)
            )
            raise ValueError(
                f"{mask.name} has {found}, and the image {image}; "
                "give a mask of one plane, or one for each"
            )
        joins = {"--join-polarizations": self._joins_pols, "--join-channels": options.join_channels}
        for axis, (flag, is_joined) in enumerate(joins.items()):
            if is_joined and (mask.allowed != mask.allowed.take([0], axis)).any():
                raise ValueError(
                    f"{mask.name} differs between planes that {flag} gives one set of components; "
                    "give them one mask"
                )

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

    def of(self, key: ImageKey) -> np.ndarray | None:
        if self._mask is None:
            return self._inside
        (pol, band), allowed = place_of(key, self._options), self._mask.allowed
        own = np.asarray(allowed[pol % allowed.shape[0], band % allowed.shape[1]])
        return own if self._inside is None else own & self._inside
