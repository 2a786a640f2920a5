"""Reads a FITS image that says where a reconstruction may put flux."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._files.fits_image import ImageFacts, image_header
from wsrs._files.output import PathLike


@dataclass(frozen=True, eq=False)
class Mask:
    name: str
    #: (polarisations, bands, ny, nx)
    allowed: np.ndarray
    #: astropy's celestial WCS, or None if the file has none.
    wcs: Any

    @classmethod
    def of(cls, name: str, pixels: Any, wcs: Any = None) -> "Mask":
        """Pixels that are neither zero nor NaN are allowed."""
        allowed = np.nan_to_num(np.ma.filled(pixels, 0)) != 0
        if allowed.ndim < 2 or any(n != 1 for n in allowed.shape[:-4]):
            raise ValueError(f"{name} has shape {allowed.shape}; give a mask of 2 to 4 axes")
        return cls(name, allowed.reshape((1, 1, *allowed.shape)[-4:]), wcs)

    def check_pixels(self, facts: ImageFacts) -> None:
        """It must have the image's size, and its place if it states one."""
        from astropy.wcs import WCS

        ny, nx = facts.geometry.shape
        remedy = "make it with the same --size, --scale and --center"
        if self.allowed.shape[2:] != (ny, nx):
            found = " x ".join(map(str, self.allowed.shape[:1:-1]))
            raise ValueError(f"{self.name} has {found} pixels and the image {nx} x {ny}; {remedy}")
        if self.wcs is not None:
            ours = WCS(image_header(facts), fix=False).celestial
            x, y = np.meshgrid(np.linspace(0, nx - 1, 5), np.linspace(0, ny - 1, 5))
            world = ours.pixel_to_world_values(x, y)
            their_x, their_y = self.wcs.world_to_pixel_values(*world)
            apart = np.hypot(their_x - x, their_y - y)[np.isfinite(world[0])]
            if not (apart < 0.5).all():
                raise ValueError(f"{self.name} covers other sky than the image does; {remedy}")


def read_mask(path: PathLike) -> Mask:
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
            if str(unit.header.get("CTYPE3")).startswith("STOKES") and allowed.ndim in (3, 4):
                # CASA's order of axes
                allowed = allowed.reshape((1, *allowed.shape)[-4:]).swapaxes(0, 1)
    except Exception as error:  # astropy reports a bad file with many types of error
        cause = str(error).partition("\n")[0].partition(". ")[0] or "it holds no image"
        raise ValueError(f"cannot read the mask {path} ({cause}); give a FITS image") from None
    return Mask.of(str(path), allowed, wcs if wcs.has_celestial else None)
