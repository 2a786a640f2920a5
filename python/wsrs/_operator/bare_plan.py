"""The measurement operator for fixed coordinates and one image geometry."""

import dataclasses
import time
from collections.abc import Iterable, Sequence
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from wsrs import _core
from wsrs._operator.arrays import Array
from wsrs._operator.blocks import Block, Coordinates, read_block
from wsrs._operator.calls import Call, per_block
from wsrs._operator.driver import engine_for
from wsrs._operator.excess import planned
from wsrs._operator.geometry import ImageGeometry
from wsrs._operator.parameters import Parameters, from_fields
from wsrs._operator.request import Driver, Options, Request, read_request


class BarePlan:
    """All of `Plan` but what is built on it."""

    def __init__(
        self,
        uvw: ArrayLike,
        freq: ArrayLike | None,
        geometry: ImageGeometry,
        *,
        epsilon: float = 1e-5,
        dtype: DTypeLike = np.complex128,
        flags: ArrayLike | None = None,
        baselines: ArrayLike | None = None,
        threads: int | None = None,
        fft: Driver = "fftw",
        parameters: Parameters | None = None,
        max_memory: float | None = None,
    ) -> None:
        request = read_request(
            geometry,
            epsilon=epsilon,
            dtype=dtype,
            threads=threads,
            fft=fft,
            parameters=parameters,
            max_memory=max_memory,
        )
        self._prepare([read_block(uvw, freq, flags, baselines=baselines)], False, request)

    @classmethod
    def from_blocks(
        cls,
        blocks: Iterable[tuple[ArrayLike, ArrayLike | None]],
        geometry: ImageGeometry,
        **options: Unpack[Options],
    ) -> Self:
        """A plan for several `(uvw, freq)` pairs, such as spectral windows of unequal length.

        They share each layer's transform. Visibilities, weights, `flags` and `baselines` are then
        lists, with an item for each block. The other options are those of `Plan`.
        """
        pairs = list(blocks)
        return cls._from_labelled(pairs, [f"[{k}]" for k in range(len(pairs))], geometry, options)

    @classmethod
    def _from_labelled(
        cls, pairs: Sequence[Any], labels: Sequence[str], geometry: ImageGeometry, options: Options
    ) -> Self:
        """In messages, a block's label follows the name of any of its arguments."""
        all_flags = per_block("flags", options.pop("flags", None), len(pairs))
        all_baselines = per_block("baselines", options.pop("baselines", None), len(pairs))
        request, read = read_request(geometry, **options), []  # type: ignore[misc]
        for pair, flags, baselines, label in zip(
            pairs, all_flags, all_baselines, labels, strict=True
        ):
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise TypeError(f"blocks{label} is not a pair; give each block as (uvw, freq)")
            read.append(read_block(pair[0], pair[1], flags, label, baselines))
        plan = cls.__new__(cls)
        plan._prepare(read, True, request)
        return plan

    def _prepare(
        self, read: list[tuple[Block, Coordinates]], listed: bool, request: Request
    ) -> None:
        start = time.perf_counter()
        self._blocks, self._listed, self._request = [block for block, _ in read], listed, request
        coordinates = [each for _, each in read]
        self._core = planned(_core.Plan, coordinates, request)
        self._engine = engine_for(self._core, coordinates, request)
        self._timings = {"planning": time.perf_counter() - start}

    def dirty(self, vis: Any, weights: Any = None, out: Array | None = None) -> Array:
        """The dirty image: Σ weights · Re(vis · exp(+2πi (u l + v m + w (n − 1)))).

        It is not normalised, and is zero beyond the horizon. Leading axes of `vis` become those of
        the image. `weights` broadcasts, and a sample of zero weight has no effect, even if it is
        NaN. Any other non-finite value raises `ValueError`.
        """
        call = self._call()
        return self._timed(call, call.dirty(self._engine, vis, weights, out))

    def adjoint(self, vis: Any, weights: Any = None) -> Array:
        """The complex image Σ weights · vis · exp(+2πi (…)), whose real part is `dirty`.

        It is the adjoint of `predict` on complex images, and takes twice the time of `dirty`.
        """
        call = self._call()
        return self._timed(call, call.adjoint(self._engine, vis, weights))

    def predict(self, image: ArrayLike, out: Any = None) -> Any:
        """The visibilities: Σ image · exp(−2πi (u l + v m + w (n − 1))).

        The image holds flux per pixel, and is ignored beyond the horizon. Its leading axes become
        those of the result. A complex image takes twice the time of a real one.
        """
        call = self._call()
        return self._timed(call, call.predict(self._engine, image, out))

    def normal(self, image: ArrayLike, weights: Any = None) -> Array:
        """`dirty(predict(image), weights)`.

        During the call it holds at most one plane of visibilities, or with averaged tracks only
        their nodes; or, if the plan has no rings and one facet and that is smaller, a second set of
        layers. `max_memory` counts none of these, and they are freed when it returns.
        """
        call = self._call()
        return self._timed(call, call.normal(self._engine, image, weights))

    @property
    def geometry(self) -> ImageGeometry:
        """The image's pixels."""
        return self._request.geometry

    @property
    def dtype(self) -> np.dtype[Any]:
        """The visibilities' type."""
        return self._request.dtype

    @property
    def epsilon(self) -> float:
        """The accuracy that was asked for."""
        return self._request.epsilon

    @property
    def parameters(self) -> Parameters:
        """The kernels and crops in use. A plan that is given them repeats this one."""
        used, given = from_fields(self._core.parameter_fields), self._request.parameters
        if given is None or used._rings is not None:
            return used
        return dataclasses.replace(given, facets=used.facets)

    @property
    def layers(self) -> int:
        """The number of w layers that a call transforms, summed over rings and facets."""
        return self._core.layers

    @property
    def error_bound(self) -> float:
        """A bound on the relative error of any one sample at any one pixel, rounding included.

        It is at most `epsilon`, unless the parameters were given.
        """
        return self._core.error_bound

    @property
    def timings(self) -> dict[str, float]:
        """Seconds spent on planning, and in each stage of the last call.

        Averaging counts as gridding, and the interpolation of pixels as correction.
        """
        return dict(self._timings)

    def __repr__(self) -> str:
        shapes = " + ".join(" × ".join(map(str, block.shape)) for block in self._blocks[:8])
        shapes += " + …" * (len(self._blocks) > 8)
        image = f"{self.geometry.ny} × {self.geometry.nx} pixels"
        accuracy = f"{self.layers} layers, error ≤ {self.error_bound:.1e}"
        return f"<wsrs.Plan: {shapes or 0} {self.dtype} samples, {image}, {accuracy}>"

    def __getstate__(self) -> tuple[Any, ...]:
        read = list(zip(self._blocks, self._coordinates(), strict=True))
        return read, self._listed, self._request

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._prepare(*state)

    def _coordinates(self) -> list[Coordinates]:
        """A copy of each block's."""
        return [Coordinates(*self._core.block_copy(k)) for k in range(len(self._blocks))]

    def _call(self) -> Call:
        return Call(self._blocks, self._listed, self.geometry, self.dtype)

    def _timed(self, call: Call, result: Any) -> Any:
        self._timings = {"planning": self._timings["planning"], **call.seconds}
        return result
