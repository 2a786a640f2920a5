"""The exact sums, for checking. Their time grows as samples × pixels.

They take the arguments of `wsrs.dirty` and `wsrs.predict`, work in double precision, and make no
use of the options that steer the approximation.
"""

from collections.abc import Iterator
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from wsrs._operator.arrays import Array
from wsrs._operator.blocks import SPEED_OF_LIGHT, Coordinates, Weights, read_block
from wsrs._operator.calls import Call, Observer, Seconds
from wsrs._operator.errors import NotFinite
from wsrs._operator.geometry import ImageGeometry, direction_cosines
from wsrs._operator.request import Options, read_request, type_for

__all__ = ["dirty", "predict"]

# Fringes that are held at once.
_BATCH = 1 << 18


def dirty(
    uvw: ArrayLike,
    freq: ArrayLike | None,
    vis: ArrayLike,
    geometry: ImageGeometry,
    *,
    weights: ArrayLike | None = None,
    out: Array | None = None,
    **options: Unpack[Options],
) -> Array:
    """Σ weights · Re(vis · exp(+2πi (u l + v m + w (n − 1)))), term by term."""
    options.setdefault("dtype", type_for(vis))
    call, sums = _prepare(uvw, freq, geometry, options)
    return call.dirty(sums, vis, weights, out)


def predict(
    uvw: ArrayLike,
    freq: ArrayLike | None,
    image: ArrayLike,
    geometry: ImageGeometry,
    *,
    out: Array | None = None,
    **options: Unpack[Options],
) -> Array:
    """Σ image · exp(−2πi (u l + v m + w (n − 1))), term by term. Empty pixels cost nothing."""
    options.setdefault("dtype", type_for(image))
    call, sums = _prepare(uvw, freq, geometry, options)
    return call.predict(sums, image, out)


def _prepare(
    uvw: ArrayLike, freq: ArrayLike | None, geometry: ImageGeometry, options: Options
) -> tuple[Call, "_Sums"]:
    flags, baselines = options.pop("flags", None), options.pop("baselines", None)
    block, coordinates = read_block(uvw, freq, flags, baselines=baselines)
    request = read_request(geometry, **options)  # type: ignore[misc]
    return Call([block], False, geometry, request.dtype), _Sums(coordinates, geometry)


class _Sums:
    def __init__(self, coordinates: Coordinates, geometry: ImageGeometry) -> None:
        self._uvw, self._scales = coordinates.uvw.reshape(-1, 3), coordinates.freq / SPEED_OF_LIGHT
        self._shape = len(self._uvw), len(self._scales)
        self._unflagged = np.ones(self._shape, bool)
        if coordinates.flags is not None:
            self._unflagged = ~coordinates.flags.reshape(self._shape)
        self._l, self._m = np.meshgrid(*direction_cosines(geometry))
        self._sky = self._l**2 + self._m**2 < 1

    def dirty(
        self, vis: list[Array], weights: list[Weights], image: Array, observer: Observer
    ) -> Seconds:
        values, by_row, by_channel, ignored = weights[0]
        factors = np.ones(self._shape)
        if values is not None:
            factors *= values.reshape(self._shape[0] if by_row else 1, -1 if by_channel else 1)
        counts = self._unflagged & (factors != 0)
        if ignored is not None:
            counts &= ~ignored.reshape(self._shape)
        data = vis[0].reshape(self._shape)
        _require_finite("weights", factors, counts)
        _require_finite("vis", data, counts)
        weighted = data[counts] * factors[counts]
        total = np.zeros(np.count_nonzero(self._sky))
        for samples, phases in self._phases(counts, self._sky, observer):
            total += weighted[samples].real @ np.cos(phases)
            total -= weighted[samples].imag @ np.sin(phases)
        image[:] = 0
        image[self._sky.ravel()] = total
        return ()

    def predict(self, image: Array, vis: list[Array], observer: Observer) -> Seconds:
        image = image.reshape(self._sky.shape)
        _require_finite("image", image, self._sky)
        sources = self._sky & (image != 0)
        fluxes = image[sources].astype(float)
        total = np.zeros(np.count_nonzero(self._unflagged), complex)
        for samples, phases in self._phases(self._unflagged, sources, observer):
            total[samples] = np.cos(phases) @ fluxes - 1j * (np.sin(phases) @ fluxes)
        vis[0][:] = 0
        vis[0][self._unflagged.ravel()] = total
        return ()

    def _phases(
        self, samples: Array, pixels: Array, observer: Observer
    ) -> Iterator[tuple[slice, Array]]:
        """2π (u l + v m + w (n − 1)) for these samples and pixels, a few samples at a time."""
        _require_finite("uvw", self._uvw, np.any(samples, axis=1)[:, None])
        l, m = self._l[pixels], self._m[pixels]
        r2 = l**2 + m**2
        directions = np.stack([l, m, -r2 / (1 + np.sqrt(1 - r2))])
        rows, channels = np.nonzero(samples)
        step = max(1, _BATCH // max(1, len(l)))
        for start in range(0, len(rows), step):
            observer(start / len(rows))
            batch = slice(start, start + step)
            turns = (self._uvw[rows[batch]] * self._scales[channels[batch], None]) @ directions
            yield batch, 2 * np.pi * (turns - np.rint(turns))


def _require_finite(name: str, values: Array, counts: Array) -> None:
    faults = np.argwhere(counts & ~np.isfinite(values))
    if len(faults):
        row, column = faults[0].tolist()
        raise NotFinite(f"{name}[{row}, {column}] is not finite", name, 0, row, column)
