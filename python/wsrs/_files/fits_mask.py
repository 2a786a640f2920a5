"""Reads a FITS image that says where a reconstruction may put flux, and places its planes."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._files import fits_axes
from wsrs._files.dataset import mjd_seconds
from wsrs._files.doppler import doppler_factors
from wsrs._files.fits_hdus import SIGNATURE, Hdu, hdus
from wsrs._files.fits_image import ImageFacts, image_header
from wsrs._files.output import PathLike


@dataclass(frozen=True, eq=False)
class Mask:
    name: str
    #: (polarisations, bands, ny, nx)
    allowed: np.ndarray
    #: astropy's celestial WCS, or None if the file has none.
    wcs: Any
    #: Of the planes, where there are several and the header says. Otherwise they go in order.
    pols: tuple[str, ...] = ()
    frequencies: np.ndarray | None = None
    spectral_frame: str = ""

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

    def on_pols(self, pols: tuple[str, ...]) -> "Mask":
        """With a plane for each of these, found by name."""
        if not self.pols:
            return self
        if missing := [pol for pol in pols if pol not in self.pols]:
            raise ValueError(
                f"{self.name} has planes for {','.join(self.pols)} and none for {missing[0]}; "
                "give a mask of one plane, or one for each polarisation"
            )
        return replace(self, allowed=self.allowed[list(map(self.pols.index, pols))], pols=())

    def on_bands(self, facts: ImageFacts) -> "Mask":
        """With a plane for each of the image's bands: that in which the band's frequency lies."""
        if self.frequencies is None:
            return self
        own = self.frequencies * self._doppler_factor(facts)
        bands, step = np.array(facts.plane_frequencies), abs(facts.frequency_step)
        # Where the band has gaps, a copy of the image's header has only its linear axis.
        linear = facts.frequency + facts.frequency_step * np.arange(len(bands))
        if len(own) == len(bands) and np.abs(np.sort(own) - np.sort(linear)).max() < 0.01 * step:
            bands = linear
        apart = np.abs(np.subtract.outer(bands, own))
        nearest = apart.argmin(axis=1)
        # Planes reach halfway to their neighbours, give or take some rounding.
        is_covered = (apart.min(axis=1) <= 0.501 * np.abs(np.gradient(own))[nearest]).all()
        left_out = np.delete(apart, nearest, axis=1)
        if not is_covered or (left_out < 0.499 * step).any():
            found, wanted = (
                f"{len(hz)} from {hz.min() / 1e6:.9g} to {hz.max() / 1e6:.9g} MHz"
                for hz in (own, bands)
            )
            problem = "are finer than" if is_covered else "do not cover"
            raise ValueError(
                f"the planes of {self.name} ({found}) {problem} the image's bands ({wanted}); "
                "give a mask of one plane, or one for each band"
            )
        return replace(self, allowed=self.allowed[:, nearest], frequencies=None)

    def _doppler_factor(self, facts: ImageFacts) -> float:
        """What takes its frequencies to the image's frame, in the middle of the observation."""
        frames = self.spectral_frame, facts.spectral_frame
        if not all(frames) or frames[0] == frames[1]:
            return 1.0
        times = np.array(
            [mjd_seconds(t) if t else np.nan for t in (facts.start, facts.end or facts.start)]
        )
        factors = doppler_factors(*frames, facts.phase_centre, times.mean(keepdims=True), None)
        if factors is None:
            raise ValueError(
                f"{self.name} has {frames[0]} frequencies and the image {frames[1]}, and wsrs "
                f"cannot convert them; make the mask in {frames[1]}"
            )
        return float(factors[0])


def read_mask(path: PathLike) -> Mask:
    from astropy.io import fits
    from astropy.wcs import WCS

    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; give the mask as a FITS image")
    try:
        listed = _check_sizes(path)
        with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
            unit = next(
                u for u in units if u.is_image and not isinstance(u, fits.GroupsHDU) and u.shape
            )
            allowed, wcs = np.nan_to_num(unit.data) != 0, WCS(unit.header)
            header = Hdu(path, b"", dict(unit.header), 0)
            sky = wcs.sub(["longitude", "latitude"]) if wcs.has_celestial else None
    except Exception as error:  # astropy reports a bad file with many types of error
        if str(error).startswith(str(path)):
            raise
        cause = str(error).partition("\n")[0].partition(". ")[0] or "it holds no image"
        raise ValueError(f"cannot read the mask {path} ({cause}); give a FITS image") from None
    if allowed.ndim < 2:
        return Mask.of(str(path), allowed)
    order = _order_of_axes(header, wcs)
    cube = allowed.T.reshape(header.shape + [1] * (len(order) - allowed.ndim))
    mask = Mask.of(str(path), cube.transpose([axis - 1 for axis in order]).T, sky)
    return _with_planes(mask, header, order, listed)


def _check_sizes(path: Path) -> np.ndarray:
    """Refuses a damaged file before astropy trusts it, and gives any list of its frequencies."""
    from astropy.utils.data import get_readable_fileobj

    with path.open("rb") as file, get_readable_fileobj(file, encoding="binary") as stream:
        if stream.read(len(SIGNATURE)) != SIGNATURE:
            return np.empty(0)  # astropy can unzip it, or say what it is
        return fits_axes.listed_frequencies(hdus(path, stream), stream)


def _order_of_axes(header: Hdu, wcs: Any) -> list[int]:
    """The FITS numbers of x, y, the spectrum, STOKES and the rest. Unnamed axes go in order."""
    axes = range(1, max(len(header.shape), 4) + 1)

    def named(kinds: str | tuple[str, ...]) -> int:
        return next((axis for axis in axes if header.text(f"CTYPE{axis}").startswith(kinds)), 0)

    found = [wcs.wcs.lng + 1, wcs.wcs.lat + 1, named(fits_axes.SPECTRAL_AXES), named("STOKES")]
    others = (axis for axis in axes if axis not in found)
    return [axis if axis in axes else next(others) for axis in found] + list(others)


def _with_planes(mask: Mask, header: Hdu, order: list[int], listed: np.ndarray) -> Mask:
    def is_stated(axis: int, kinds: str | tuple[str, ...]) -> bool:
        return header.text(f"CTYPE{axis}").startswith(kinds) and f"CRVAL{axis}" in header.values

    (pols, bands), (spectral, stokes) = mask.allowed.shape[:2], order[2:4]
    with fits_axes.naming_wcs(header):
        if pols > 1 and is_stated(stokes, "STOKES"):
            wcs = fits_axes.world_coordinates(header)
            mask = replace(mask, pols=fits_axes.polarisations(wcs, stokes, pols))
        if bands > 1 and is_stated(spectral, fits_axes.SPECTRAL_AXES):
            wcs = fits_axes.world_coordinates(header)
            frequencies, _ = fits_axes.spectrum(wcs, spectral, bands, listed)
            frame = fits_axes.frame_of_planes(header, wcs)
            mask = replace(mask, frequencies=frequencies, spectral_frame=frame)
    return mask
