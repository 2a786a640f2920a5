"""The layout of UVFITS random groups, and the decoding of their parameters and samples."""

import io
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wsrs._files.dataset import SPEED_OF_LIGHT, Piece, piece_slices
from wsrs._files.fits.hdus import Hdu

MAX_PARAMETERS = 999
MAX_GROUP_BYTES = 64 << 20
MAX_IFS = 4096

#: Seconds of light travel. It is three times the way to the Moon.
_LONGEST_BASELINE = 4.0
_SAMPLE_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")


@dataclass(frozen=True)
class Groups:
    path: Path
    offset: int
    count: int
    dtype: np.dtype
    parameter_count: int
    #: The (position, PSCAL, PZERO) of each part of each parameter.
    parameters: Mapping[str, list[tuple[int, float, float]]]
    #: The FITS number of each named axis.
    axes: Mapping[str, int]
    #: NAXIS1, NAXIS2 and so on.
    shape: list[int]
    scale: float
    zero: float
    blank: int | None
    #: The unit of UU, VV and WW, in metres.
    uvw_unit: float = SPEED_OF_LIGHT

    @property
    def values_per_group(self) -> int:
        return self.parameter_count + math.prod(self.shape[1:])

    def length(self, axis: str) -> int:
        return self.shape[self.axes[axis] - 1] if axis in self.axes else 1

    def read(self, stream: io.BufferedIOBase, rows: range) -> np.ndarray:
        """The stored values of `rows`, with shape (rows, values)."""
        raw = np.empty((len(rows), self.values_per_group), self.dtype)
        stream.seek(self.offset + rows.start * raw.strides[0])
        if stream.readinto(raw.view(np.uint8).data) != raw.nbytes:
            raise ValueError(f"{self.path} is truncated before row {rows.stop}; copy it again")
        return raw

    def parameter(self, raw: np.ndarray, name: str) -> np.ndarray:
        total = np.zeros(len(raw))
        with np.errstate(all="ignore"):
            for position, scale, zero in self.parameters[name]:
                total += raw[:, position].astype(np.float64) * scale + zero
        return total

    def whole_parameter(self, raw: np.ndarray, name: str) -> np.ndarray:
        # Rounds down after a nudge, because BASELINE carries the subarray in its hundredths.
        values = np.nan_to_num(self.parameter(raw, name), nan=-1).clip(-1, 2**31)
        return np.floor(values + 0.005).astype(np.int64)

    def uvw(self, raw: np.ndarray) -> np.ndarray:
        """Metres, with the sign of wsrs's convention."""
        stored = np.stack([self.parameter(raw, name) for name in ("UU", "VV", "WW")], axis=1)
        with np.errstate(over="ignore"):
            return stored * -self.uvw_unit

    def antennas(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if "ANTENNA1" in self.parameters and "ANTENNA2" in self.parameters:
            return self.whole_parameter(raw, "ANTENNA1"), self.whole_parameter(raw, "ANTENNA2")
        baseline = self.whole_parameter(raw, "BASELINE")
        large = baseline > 65536
        return np.divmod(baseline - 65536 * large, np.where(large, 2048, 256))

    def subarrays(self, raw: np.ndarray) -> np.ndarray:
        if "SUBARRAY" in self.parameters:
            return self.whole_parameter(raw, "SUBARRAY")
        if "BASELINE" not in self.parameters:
            return np.ones(len(raw))
        hundredths = self.parameter(raw, "BASELINE") - self.whole_parameter(raw, "BASELINE")
        return np.asarray(1 + np.rint(100 * hundredths.clip(0, 1)))

    def pieces(
        self, raw: np.ndarray, rows: np.ndarray, band: int, with_values: bool, channels: slice
    ) -> Iterator[Piece]:
        """The samples of one IF in the chosen `rows` of `raw`."""
        samples = self._arranged(raw)[:, band, channels]
        real = np.dtype(np.float32 if self.dtype.itemsize <= 4 else np.float64)
        # In AIPS's compressed form, each row has one weight and one scale.
        is_compressed = samples.shape[-1] == 2
        row_weights, scales = (
            self.parameter(raw, name)[rows, None, None]
            if is_compressed and name in self.parameters
            else None
            for name in ("WEIGHT", "SCALE")
        )
        for part in piece_slices(len(rows), math.prod(samples.shape[1:3])):
            stored = samples[part] if len(rows) == len(raw) else samples[rows[part]]
            data = None
            if with_values:
                data = np.empty(stored.shape[:3], np.result_type(real, np.complex64))
                data.real = self._physical(stored[..., 0], real)
                data.imag = self._physical(stored[..., 1], real)
                if scales is not None:
                    with np.errstate(all="ignore"):
                        data *= scales[part]
            if not is_compressed:
                weights = self._physical(stored[..., 2], real).astype(real, copy=False)
            elif row_weights is not None:
                is_blank = np.isnan(self._physical(stored[..., 0], real))
                with np.errstate(all="ignore"):
                    weights = np.where(is_blank, 0, row_weights[part]).astype(real)
            else:
                weights = np.ones((len(stored), 1, stored.shape[2]), real)
            yield Piece(part, data, weights, None)

    def _arranged(self, raw: np.ndarray) -> np.ndarray:
        """A view with axes (row, IF, channel, correlation, real/imaginary/weight)."""
        samples = raw[:, self.parameter_count :].reshape(len(raw), *self.shape[:0:-1], 1)
        spare = samples.ndim - 1  # stands in for a missing IF axis
        order = [
            len(self.shape) + 1 - self.axes[a] if a in self.axes else spare for a in _SAMPLE_AXES
        ]
        return np.moveaxis(samples, order, (1, 2, 3, 4)).reshape(
            len(raw), *(self.length(axis) for axis in _SAMPLE_AXES)
        )

    def _physical(self, stored: np.ndarray, real: np.dtype) -> np.ndarray:
        if self.dtype.kind == "f" and (self.scale, self.zero) == (1, 0):
            return stored
        with np.errstate(all="ignore"):
            values = (stored.astype(np.float64) * self.scale + self.zero).astype(real)
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values


def describe_groups(header: Hdu) -> Groups:
    if not header.has_groups:
        if len(header.shape) >= 2 and all(header.shape):
            sides = " x ".join(map(str, header.shape))
            raise ValueError(
                f"{header.path} is a FITS image ({sides}), not visibilities; "
                "give a UVFITS file or a Measurement Set"
            )
        raise ValueError(
            f"{header.path} is FITS but has no random groups, so it is not UVFITS; "
            "convert FITS-IDI or AIPS table data to UVFITS or a Measurement Set"
        )
    blank = header.values.get("BLANK")
    groups = Groups(
        path=header.path,
        offset=header.data_offset,
        count=header.count("GCOUNT"),
        dtype=header.dtype,
        parameter_count=header.count("PCOUNT", MAX_PARAMETERS),
        parameters=_find_parameters(header),
        axes=_find_axes(header),
        shape=header.shape,
        scale=header.number("BSCALE", 1),
        zero=header.number("BZERO", 0),
        blank=blank if isinstance(blank, int) and header.dtype.kind != "f" else None,
    )
    for axis, least, most in (("COMPLEX", 2, 3), ("STOKES", 1, 4), ("IF", 1, MAX_IFS)):
        if not least <= groups.length(axis) <= most:
            raise header.damaged(f"NAXIS{groups.axes[axis]}", f"{least} to {most} ({axis} axis)")
    size = groups.values_per_group * groups.dtype.itemsize
    if size > MAX_GROUP_BYTES:
        raise ValueError(
            f"{header.path}: the header claims {size:,} bytes a row; "
            f"the limit is {MAX_GROUP_BYTES:,}"
        )
    return groups


def with_uvw_unit(groups: Groups, header: Hdu, stream: io.BufferedIOBase) -> Groups:
    """UVFITS has seconds. `UU-L` is AIPS's label for wavelengths, which writers keep for either."""
    label = header.text(f"PTYPE{groups.parameters['UU'][0][0] + 1}").upper()
    if "L" not in label.split("-"):
        return groups
    rows = min(groups.count, 1 + (1 << 20) // groups.values_per_group)
    metres = np.abs(groups.uvw(groups.read(stream, range(rows))))
    metres = metres[np.isfinite(metres) & (metres > 0)]
    if not metres.size or np.median(metres) < _LONGEST_BASELINE * SPEED_OF_LIGHT:
        return groups
    reference = header.number(f"CRVAL{groups.axes['FREQ']}")
    return replace(groups, uvw_unit=SPEED_OF_LIGHT / max(reference, 1))


def _find_parameters(header: Hdu) -> dict[str, list[tuple[int, float, float]]]:
    parameters: dict[str, list[tuple[int, float, float]]] = {}
    for position in range(header.count("PCOUNT", MAX_PARAMETERS)):
        key = position + 1
        if key == header.count("PCOUNT") and f"PTYPE{key}" not in header.values:
            raise header.damaged("PCOUNT", "the number of PTYPE cards, or the file is damaged")
        label = header.text(f"PTYPE{key}").upper()
        name, _, projection = label.lstrip("_").partition("-")
        if name in ("UU", "VV", "WW") and set(projection.split("-")) - {"", "L", "SIN"}:
            raise ValueError(
                f"{header.path}: the coordinates are {label}, and only the SIN projection is "
                "read; recompute them, for example with AIPS's UVFIX"
            )
        part = (position, header.number(f"PSCAL{key}", 1), header.number(f"PZERO{key}", 0))
        parameters.setdefault(name, []).append(part)
    needed = ["UU", "VV", "WW"]
    if not {"ANTENNA1", "ANTENNA2"} <= parameters.keys():
        needed.append("BASELINE")
    for name in needed:
        if name not in parameters:
            raise ValueError(
                f"{header.path} has no {name} parameter, which UVFITS needs; it may be damaged"
            )
    return parameters


def _find_axes(header: Hdu) -> dict[str, int]:
    axes: dict[str, int] = {}
    for number, length in enumerate(header.shape[1:], start=2):
        name = header.text(f"CTYPE{number}").upper().partition("-")[0]
        if name == "BAND" or (not name and length > 1):
            name = "IF"
        if name in _SAMPLE_AXES and name not in axes:
            if not length:
                raise header.damaged(f"NAXIS{number}", f"at least 1 ({name} axis)")
        elif length != 1:
            raise header.damaged(f"NAXIS{number}", f"1 on an axis of type {name!r}")
        axes.setdefault(name, number)
    for name in _SAMPLE_AXES[1:]:
        if name not in axes:
            raise ValueError(f"{header.path} has no {name} axis, which UVFITS needs")
    return axes
