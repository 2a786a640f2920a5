"""All that the methods know of the data: two images, one operator and three numbers.

With A for `predict` and W for the weights, the misfit of a real image x is

    Σ W |V − A x|² / Σ W  =  power − 2 x·dirty + x·normal(x)

so neither method needs a visibility, and the visibilities may live on other machines.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wsrs import ImageGeometry, Plan
from wsrs._data.weights import DataSums
from wsrs._files.sky import Beam
from wsrs._files.temporary import Pager
from wsrs._lanes import Lanes
from wsrs._operator.arrays import either, numbers
from wsrs._operator.geometry import beyond_horizon
from wsrs._operator.hessian import PlanOffer
from wsrs.reconstruct._pixels import Pixels as Pixels
from wsrs.reconstruct._pixels import dot as dot

Product = Callable[[Pixels], Pixels]
#: A band and a polarisation, counted among those that are solved together.
Place = tuple[int, int]

_SOURCE_FRACTION = 0.01
#: For fewer calls, it is not even worth looking at the samples.
_FEWEST_CALLS = 3


class Offer(Protocol):
    """Of a Hessian."""

    @property
    def calls_to_repay(self) -> float: ...

    def build_hessian(self) -> Product | None:
        """None if there is no memory for it."""


class WeightedNormal:
    """x ↦ Re Aᴴ W A x, for x of the dirty image's type.

    It becomes a Hessian once that would repay its set-up. The choice is the cost model's and never
    a clock's, so that a run repeats.
    """

    def __init__(self, product: Product, offer: Offer | None) -> None:
        self._product, self._offer = product, offer
        self.is_hessian = False

    def __call__(self, image: Pixels) -> Pixels:
        return self._product(image)

    def expect(self, calls: float) -> None:
        """Says about how many more calls there will be."""
        offer = self._offer
        if offer is not None and calls >= _FEWEST_CALLS and calls > offer.calls_to_repay:
            self._offer, hessian = None, offer.build_hessian()
            self._product, self.is_hessian = hessian or self._product, hessian is not None


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The equations normal(model) = dirty of one image plane."""

    geometry: ImageGeometry
    #: In Jy/beam.
    dirty: Pixels
    #: The response to 1 Jy in the middle pixel. Elsewhere the w-term changes it.
    psf: Pixels
    weighted_normal: WeightedNormal
    sums: DataSums
    #: If `normal` is not, as with feathered facets, the misfit is known only roughly.
    is_symmetric: bool = True
    #: The pixels that are imaged, unless all are.
    covered: NDArray[np.bool_] | None = None

    def normal(self, image: Pixels) -> Pixels:
        """The dirty image in Jy/beam of a model in Jy/pixel."""
        response = self.weighted_normal(image.astype(self.dirty.dtype, copy=False))
        response /= self.sums.weight
        return response

    @property
    def power(self) -> float:
        """The misfit of an empty image, in Jy²."""
        return self.sums.power / self.sums.weight

    @property
    def resolution(self) -> float:
        """Of a misfit, which is a difference of sums as large as `power` and has their rounding."""
        return 4 * float(np.finfo(self.dirty.dtype).eps) * self.power

    def image_noise(self, misfit: float) -> float:
        """What the residual's RMS would be if the misfit were all noise."""
        return math.sqrt(max(misfit, self.resolution) / 2 / self.sums.samples)

    def significant_peak(self, misfit: float) -> float:
        """The residual above which one point source would remove a large fraction of the misfit.

        Such a peak is no accident of a rough image. With few baselines, or few beams across the
        image, a source's own sidelobes can make it look like one.
        """
        if not self.is_symmetric:
            return math.inf
        return math.sqrt(_SOURCE_FRACTION * max(misfit, 100 * self.resolution))

    @cached_property
    def sky(self) -> NDArray[np.bool_]:
        """True above the horizon, in the pixels that are imaged."""
        sky = np.broadcast_to(True, self.geometry.shape) if self.covered is None else self.covered
        return sky if (outside := beyond_horizon(self.geometry)) is None else sky & ~outside

    def allowed(self, mask: ArrayLike | None) -> NDArray[np.bool_]:
        """The pixels that may hold flux."""
        if mask is None:
            return self.sky
        mask = np.ma.filled(mask, 0)
        if mask.shape != self.sky.shape:
            raise ValueError(f"mask has shape {mask.shape}; give it the image's, {self.sky.shape}")
        allowed = self.sky & (np.nan_to_num(mask) != 0)
        if not allowed.any():
            raise ValueError("mask allows no pixel of the sky; make it true where flux may lie")
        return allowed


@dataclass(frozen=True, eq=False)
class JoinedEquations:
    """The planes that share one set of components. Every band has at least one."""

    planes: Mapping[Place, NormalEquations]
    allowed: NDArray[np.bool_]
    #: Of the bands' mean PSF.
    beam: Beam | None
    frequencies: np.ndarray = field(default_factory=lambda: np.ones(1))
    pols: tuple[str, ...] = ("I",)
    #: Makes the images that a method keeps.
    pager: Pager = field(default_factory=Pager)
    #: In pixels, if CLEAN's scales and windows are not to be measured by the PSF's own width.
    nominal_beam: float = 0.0
    #: For work on several planes. It has as many lanes as planes may be gridded at once.
    lanes: Lanes = field(default_factory=Lanes)
    #: By band: `weighted_normal` for all its polarisations at once, if they must go together.
    joint_normals: Mapping[int, Callable[[Sequence[Pixels]], Sequence[Pixels]]] | None = None

    def first_in(self, band: int) -> NormalEquations:
        return self.planes[min(place for place in self.planes if place[0] == band)]

    @property
    def geometry(self) -> ImageGeometry:
        return self.first_in(0).geometry

    @property
    def sky(self) -> NDArray[np.bool_]:
        return self.first_in(0).sky

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each band. They add up to 1."""
        sums = np.array([self.first_in(b).sums.weight for b in range(len(self.frequencies))])
        return np.asarray(sums / sums.sum())

    def mean(self, values: Mapping[Place, float]) -> float:
        total = sum(self.weights[band] * value for (band, _), value in values.items())
        return float(total) / len(self.pols)


def equations_of(plan: Plan, vis: Any, weights: Any = None) -> NormalEquations:
    """The equations of visibilities that are in this process's memory."""
    dirty = plan.dirty(vis, weights)  # checks shapes and values for all that follows
    if dirty.ndim != 2:
        raise ValueError(
            f"vis has leading axes {dirty.shape[:-2]}; reconstruct one polarisation at a time"
        )
    response: Any = plan.predict(_central_source(plan.geometry, dirty.dtype))
    if isinstance(response, list):
        given = [None] * len(vis) if weights is None else weights
        weights = [effective_weights(*block) for block in zip(response, vis, given, strict=True)]
        sums = sum(map(DataSums.of, map(np.asarray, vis), weights), DataSums())
    else:
        weights = effective_weights(response, vis, weights)
        sums = DataSums.of(np.asarray(vis), weights)
    if sums.samples == 0:
        raise ValueError("nothing to reconstruct: every sample is flagged or has no weight")
    offer = PlanOffer(plan, weights) if isinstance(plan, Plan) else None
    return NormalEquations(
        plan.geometry,
        dirty / sums.weight,
        plan.dirty(response, weights) / sums.weight,
        WeightedNormal(lambda image: plan.normal(image, weights), offer),
        sums,
    )


def effective_weights(response: np.ndarray, vis: Any, weights: Any) -> np.ndarray:
    """A weight for each sample, and zero where the plan, `vis` or `weights` says to ignore it."""
    # A point source is predicted to be zero only where the plan has a flag.
    given, given_mask = numbers("weights", 1 if weights is None else weights)
    ignored = either(response == 0, numbers("vis", vis, complex_too=True).mask, given_mask)
    assert ignored is not None
    effective = np.where(ignored, 0, given).astype(response.real.dtype, copy=False)
    if (effective < 0).any():
        raise ValueError(f"weights holds {effective.min():g}; use zero for samples to be ignored")
    return effective


def _central_source(geometry: ImageGeometry, dtype: np.dtype) -> Pixels:
    if geometry.l0**2 + geometry.m0**2 >= 1:
        raise ValueError(
            f"the image's middle, l0={geometry.l0:g} and m0={geometry.m0:g}, is below the horizon; "
            "centre the image on the sky"
        )
    image = np.zeros(geometry.shape, dtype)
    image[geometry.ny // 2, geometry.nx // 2] = 1
    return image
