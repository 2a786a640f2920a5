"""Reads a FITS image that says where a reconstruction may put flux."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._files.fits_image import ImageFacts, image_header
from wsrs._files.output import PathLike


@dataclass(frozen=True, eq=False)
class Mask:
    path: Path
    allowed: np.ndarray
    #: astropy's celestial WCS, or None if the file has none.
    wcs: Any

    def on_pixels_of(self, facts: ImageFacts) -> np.ndarray:
        """`allowed`, once it is seen to have the image's size, and its place if it states one."""
        from astropy.wcs import WCS

        ny, nx = facts.geometry.shape
        remedy = "make it with the same --size, --scale and --center"
        if self.allowed.shape != (ny, nx):
            found = " x ".join(map(str, self.allowed.shape[::-1]))
            raise ValueError(f"{self.path} has {found} pixels and the image {nx} x {ny}; {remedy}")
        if self.wcs is not None:
            ours = WCS(image_header(facts), fix=False).celestial
            x, y = np.meshgrid(np.linspace(0, nx - 1, 5), np.linspace(0, ny - 1, 5))
            world = ours.pixel_to_world_values(x, y)
            their_x, their_y = self.wcs.world_to_pixel_values(*world)
            apart = np.hypot(their_x - x, their_y - y)[np.isfinite(world[0])]
            if not (apart < 0.5).all():
                raise ValueError(f"{self.path} covers other sky than the image does; {remedy}")
        return self.allowed


def read_mask(path: PathLike) -> Mask:
    """Pixels that are neither zero nor NaN are allowed."""
    from astropy.io import fits
    from astropy.wcs import WCS

    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; give the mask as a FITS image")
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
            unit = next(
                u for u in units if u.is_image and not isinstance(u, fits.GroupsHDU) and u.shape
            )
            allowed = np.nan_to_num(unit.data) != 0
            wcs = WCS(unit.header).celestial
    except Exception as error:  # astropy reports a bad file with many types of error
        cause = str(error).partition("\n")[0].partition(". ")[0] or "it holds no image"
        raise ValueError(f"cannot read the mask {path} ({cause}); give a FITS image") from None
    if allowed.ndim < 2 or math.prod(allowed.shape[:-2]) != 1:
        raise ValueError(f"{path} has shape {allowed.shape}; give a mask of one plane")
    if not allowed.any():
        raise ValueError(f"{path} allows no pixel; make it non-zero where flux may lie")
    return Mask(path, allowed.reshape(allowed.shape[-2:]), wcs if wcs.has_celestial else None)
