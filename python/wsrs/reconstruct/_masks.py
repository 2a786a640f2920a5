"""Where each image of a reconstruction from files may hold flux."""

from os import PathLike
from typing import Any

import numpy as np

from wsrs._files.fits_image import ImageFacts
from wsrs._files.fits_mask import Mask, read_mask
from wsrs._imaging.options import Options
from wsrs._imaging.products import place_of
from wsrs._imaging.selection import ImageKey
from wsrs._imaging.stokes import stokes_axis


class Masks:
    """From a FITS file or an array with the outputs' axes. An axis of one serves every plane."""

    def __init__(self, given: Any, options: Options, joins_pols: bool) -> None:
        self._options, self._mask = options, None
        self.paths = [given] if isinstance(given, str | PathLike) else []
        if given is None:
            return
        self._mask = mask = read_mask(given) if self.paths else Mask.of("mask", given)
        wanted = len(stokes_axis(options.pols)), options.channels_out
        if any(n not in (1, want) for n, want in zip(mask.allowed.shape, wanted, strict=False)):
            found, image = (
                f"{p} polarisations in {b} bands" for p, b, *_ in (mask.allowed.shape, wanted)
            )
            raise ValueError(
                f"{mask.name} has {found}, and the image {image}; "
                "give a mask of one plane, or one for each"
            )
        joins = ("--join-polarizations", joins_pols), ("--join-channels", options.join_channels)
        for axis, (flag, is_joined) in enumerate(joins):
            if is_joined and (mask.allowed != mask.allowed.take([0], axis)).any():
                raise ValueError(
                    f"{mask.name} differs between planes that {flag} gives one set of components; "
                    "give them one mask"
                )

    def check_pixels(self, facts: ImageFacts) -> None:
        if self._mask is not None:
            self._mask.check_pixels(facts)

    def of(self, key: ImageKey) -> np.ndarray | None:
        if self._mask is None:
            return None
        (pol, band), allowed = place_of(key, self._options), self._mask.allowed
        return np.asarray(allowed[pol % allowed.shape[0], band % allowed.shape[1]])
