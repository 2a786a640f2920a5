"""Reads a model of the sky from a FITS image, and places its pixels by the image's own WCS."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from wsrs import ImageGeometry
from wsrs._files.dataset import piece_slices
from wsrs._files.doppler import spectral_frame
from wsrs._files.fits import axes as fits_axes
from wsrs._files.fits.hdus import Hdu, hdus, open_bytes
from wsrs._files.ms.tables import export_image, reading
from wsrs._files.sky import Direction
from wsrs._operator.geometry import beyond_horizon

if TYPE_CHECKING:
    from astropy.wcs import WCS

_UNITS = {"JY": 1.0, "MJY": 1e-3, "UJY": 1e-6}


@dataclass(frozen=True, eq=False)
class Model:
    """A description of the file. Pixels are read one plane at a time."""

    header: Hdu
    #: About `centre`, with l and m along the pixel axes, which need not be east and north.
    geometry: ImageGeometry
    centre: Direction
    #: Unit vectors in the directions of l, m and n, as rows.
    axes: np.ndarray
    pols: tuple[str, ...]
    #: Hz, for each plane. One plane stands for all frequencies.
    frequencies: np.ndarray
    #: The number of images in the file from one polarisation, and from one plane, to the next.
    strides: tuple[int, int]
    jansky_per_unit: float
    #: Hz: from the lower edge of its planes to the upper, if it says.
    band: tuple[float, float] | None
    #: FITS's name for their frame, or empty if they are in that of the data.
    spectral_frame: str
    #: What holds the pixels, which is `header.path` unless that is a CASA image.
    file: Path
    scratch: TemporaryDirectory[str] | None = None

    def read(self, pol: int, plane: int, out: np.ndarray) -> None:
        """Fill `out` in Jy/pixel, with zero for blank pixels. It needs no other large array."""
        outside = beyond_horizon(self.geometry)
        for rows in self._filled(pol * self.strides[0] + plane * self.strides[1], out):
            pixels = out[rows]
            if outside is not None:
                pixels[outside[rows]] = 0
            if not np.isfinite(pixels).all():
                self._zero_blanks(pixels, rows.start)

    def read_as_stored(self, out: np.ndarray) -> None:
        """Fill `out` with the first plane, whose blank pixels are NaN."""
        list(self._filled(0, out))

    def _filled(self, number: int, out: np.ndarray) -> Iterator[slice]:
        """Each piece of rows, once it has been read from the file's image of this number."""
        header = self.header
        with open_bytes(self.file) as stream:
            stream.seek(header.data_offset + number * out.size * header.dtype.itemsize)
            for rows in piece_slices(*out.shape):
                stored = np.empty(out[rows].shape, header.dtype)
                stream.readinto(stored.view(np.uint8).data)
                self._convert(stored, out[rows])
                yield rows

    def has_pixels(self, geometry: ImageGeometry, axes: np.ndarray) -> bool:
        """Whether its pixels are those of `geometry`, whose l, m and n lie along `axes`."""

        def corners(of: ImageGeometry, axes: np.ndarray) -> np.ndarray:
            places = np.array([[0, 0], [of.nx, 0], [0, of.ny]]) - [of.nx // 2, of.ny // 2]
            return np.asarray((places * [of.dl, of.dm] + [of.l0, of.m0]) @ axes[:2] + axes[2])

        apart = np.abs(corners(self.geometry, self.axes) - corners(geometry, axes)).max()
        return geometry.shape == self.geometry.shape and bool(apart < 0.01 * self.geometry.dm)

    @np.errstate(all="ignore")
    def _convert(self, stored: np.ndarray, pixels: np.ndarray) -> None:
        header = self.header
        pixels[...] = stored
        pixels *= header.number("BSCALE", 1) * self.jansky_per_unit
        pixels += header.number("BZERO", 0) * self.jansky_per_unit
        if stored.dtype.kind != "f" and "BLANK" in header.values:
            pixels[stored == header.number("BLANK")] = np.nan

    def _zero_blanks(self, pixels: np.ndarray, first_row: int) -> None:
        path = self.header.path
        if np.isinf(pixels).any():
            y, x = np.argwhere(np.isinf(pixels))[0] + [first_row + 1, 1]
            raise ValueError(f"{path}: pixel ({x}, {y}) is infinite; blank or zero it")
        warnings.warn(f"blank (NaN) pixels of {path.name} count as zero", stacklevel=2)
        np.nan_to_num(pixels, copy=False)


def open_model(path: Path, *, any_unit: bool = False) -> Model:
    """With `any_unit`, a unit that is not a model's gets a warning, and counts as Jy/pixel."""
    model = open_image(path)
    if _is_mislabelled(model):
        return model
    return replace(model, jansky_per_unit=_unit(model.header, any_unit))


def open_image(path: Path) -> Model:
    """Any image of the sky, in its own unit."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if not path.is_dir():
        return _open(path, path)
    scratch = TemporaryDirectory(prefix="wsrs-")
    export_image(path, file := Path(scratch.name, "model.fits"))
    model = _open(path, file)
    return replace(model, scratch=scratch, spectral_frame=model.spectral_frame or _frame_in(path))


def _frame_in(casa_image: Path) -> str:
    """casacore exports no SPECSYS unless the image has a rest frequency."""
    with reading(casa_image) as table:
        axes = table.getkeyword("coords")
    own = axes.get(next((name for name in axes if re.fullmatch(r"spectral\d+", name)), ""), {})
    # The frequencies are exported in the frame that the image is set to be shown in.
    return spectral_frame(own.get("conversion", own).get("system", ""))


def _open(path: Path, file: Path) -> Model:
    with open_bytes(file) as stream:
        units = hdus(file, stream)
        header = replace(next(units), path=path)
        listed = fits_axes.listed_frequencies(units, stream)
    if header.has_groups or len(header.shape) < 2 or not all(header.shape):
        holds = "visibilities" if header.has_groups else "no image in its first HDU"
        raise ValueError(f"{path} holds {holds}; give a FITS image of the sky")
    _check_projection(header)
    with fits_axes.naming_wcs(header):
        _check_reference(header)
        wcs = fits_axes.world_coordinates(header)
        pols, frequencies, band, strides = _planes(header, wcs, listed)
    geometry, centre, axes = _place_pixels(header, wcs)
    frame = fits_axes.frame_of_planes(header, wcs)
    return Model(header, geometry, centre, axes, pols, frequencies, strides, 1, band, frame, file)


def _is_mislabelled(model: Model) -> bool:
    """WSClean 3.1 says JY/BEAM of some models. Its other images have few zeros on the sky."""
    header = model.header
    if not fits_axes.is_wscleans(header) or header.text("BUNIT") != "JY/BEAM":
        return False
    if re.search(r"-model(-pb)?\.fits", header.path.name):
        return True
    model.read(0, 0, pixels := np.empty(model.geometry.shape, np.float32))
    outside = beyond_horizon(model.geometry)
    on_sky = pixels.size if outside is None else np.count_nonzero(~outside)
    return bool(np.count_nonzero(pixels) < 0.1 * on_sky)


def _unit(header: Hdu, any_unit: bool) -> float:
    text = header.text("BUNIT")
    if not text:
        warnings.warn(f"{header.path.name} has no BUNIT; Jy/pixel is assumed", stacklevel=2)
        return 1.0
    match = re.fullmatch(r"(JY|MJY|UJY)(\s*/\s*PIX(EL)?|[ .]PIX(EL)?-1)?", text.upper())
    if not match or text.startswith("M"):  # in capitals, milli and mega look the same
        if any_unit:
            warnings.warn(
                f"{header.path.name} is in {text}, and is taken as Jy/pixel", stacklevel=2
            )
            return 1.0
        raise ValueError(
            f"{header.path} is in {text}, and a model must be in Jy/pixel; "
            "give the model image, not the dirty or the restored one"
        )
    return _UNITS[match[1]]


def _check_projection(header: Hdu) -> None:
    kinds = [header.text("CTYPE1"), header.text("CTYPE2")]
    problem = None
    if sorted(kinds) != ["DEC--SIN", "RA---SIN"]:
        problem = f"has the axes {kinds[0]!r} and {kinds[1]!r}"
    for key, value in header.values.items():
        # PV1_3 and PV1_4 are other names for LONPOLE and LATPOLE; PV1_2 is 90 by default.
        longitude = kinds.index("RA---SIN") + 1 if "RA---SIN" in kinds else 1
        harmless = key in (f"PV{longitude}_3", f"PV{longitude}_4")
        default = 90 if key == f"PV{longitude}_2" else 0
        is_term = re.fullmatch(r"PV[12]_\d+|PROJP\d|[AB]_ORDER|(CPDIS|CQDIS|D2IMDIS)[12]", key)
        if is_term and not harmless and value != default:
            problem = problem or f"is slanted or distorted ({key} = {value})"
    if problem:
        raise ValueError(
            f"{header.path} {problem}; reproject it onto plain RA---SIN and DEC--SIN axes"
        )


def _check_reference(header: Hdu) -> None:
    for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"):
        header.number(key)
    if not any(re.fullmatch(r"CD[12]_[12]", key) for key in header.values):
        header.number("CDELT1"), header.number("CDELT2")


def _planes(
    header: Hdu, wcs: "WCS", listed: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray, tuple[float, float] | None, tuple[int, int]]:
    pols: tuple[str, ...] = ("I",)
    frequencies, band, strides = np.zeros(1), None, [0, 0]
    for axis, length in enumerate(header.shape[2:], start=3):
        kind, stride = header.text(f"CTYPE{axis}"), math.prod(header.shape[2 : axis - 1])
        if kind == "STOKES":
            pols, strides[0] = fits_axes.polarisations(wcs, axis, length), stride
        elif kind.startswith(fits_axes.SPECTRAL_AXES if length > 1 else "FREQ"):
            (frequencies, band), strides[1] = fits_axes.spectrum(wcs, axis, length, listed), stride
        elif length > 1:
            raise ValueError(
                f"axis {axis} is {kind!r}, and only a spectrum and STOKES may have planes"
            )
    return pols, frequencies, band, (strides[0], strides[1])


def _place_pixels(header: Hdu, wcs: "WCS") -> tuple[ImageGeometry, Direction, np.ndarray]:
    order = [wcs.wcs.lng, wcs.wcs.lat]
    ra, dec = np.radians(wcs.wcs.crval[order]).tolist()
    centre = Direction(ra, dec, header.frame())
    # The columns of `steps` are one pixel along x and along y, as (east, north).
    turn = math.radians(wcs.wcs.lonpole - 180)
    cos, sin = math.cos(turn), math.sin(turn)
    steps = np.array([[cos, sin], [-sin, cos]]) @ np.radians(wcs.pixel_scale_matrix[order, :2])
    dl, dm = np.hypot(*steps).tolist()
    nx, ny = header.shape[:2]
    if not (dl > 0 and dm > 0) or abs(steps[:, 0] @ steps[:, 1]) > 1e-9 * dl * dm:
        raise ValueError(
            f"{header.path}: its pixels are skewed or have no size; "
            "reproject it onto rectangular pixels"
        )
    dl = math.copysign(dl, np.linalg.det(steps))  # so that the usual image needs no turning
    x, y = wcs.wcs.crpix[:2].tolist()
    l0, m0 = (nx // 2 + 1 - x) * dl, (ny // 2 + 1 - y) * dm
    sky = centre.axes()
    axes = np.vstack([(steps / [dl, dm]).T @ sky[:2], sky[2]])
    return ImageGeometry(nx=nx, ny=ny, dl=dl, dm=dm, l0=l0, m0=m0), centre, axes
