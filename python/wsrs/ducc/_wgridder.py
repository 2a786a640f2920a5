"""The functions of `wsrs.ducc`, which translate ducc0's arguments for a plan."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wsrs import _core
from wsrs._operator.arrays import Array, Output, broadcast, either, flat, numbers, numbers_in
from wsrs._operator.geometry import ImageGeometry
from wsrs._operator.plan import Plan
from wsrs._operator.request import type_for
from wsrs._operator.scalars import real_number, whole_number, without_unit

# ducc0's positional arguments have required ones after optional ones, which Python cannot spell.
_REQUIRED: Any = None
_LOOSEST_EPSILON = 0.1


def vis2dirty(
    *,
    uvw: ArrayLike,
    freq: ArrayLike,
    vis: ArrayLike,
    wgt: ArrayLike | None = None,
    npix_x: int = 0,
    npix_y: int = 0,
    pixsize_x: float,
    pixsize_y: float,
    epsilon: float,
    do_wgridding: bool = False,
    nthreads: int = 1,
    verbosity: int = 0,
    mask: ArrayLike | None = None,
    flip_u: bool = False,
    flip_v: bool = False,
    flip_w: bool = False,
    divide_by_n: bool = True,
    dirty: Array | None = None,
    sigma_min: float = 1.1,
    sigma_max: float = 2.6,
    center_x: float = 0.0,
    center_y: float = 0.0,
    allow_nshift: bool = True,
    double_precision_accumulation: bool = False,
) -> Array:
    """The dirty image, in the precision of `vis`. It is written to `dirty` if that is given.

    Samples count where `mask` is not zero. `nthreads=0` takes a plan's default.
    """
    dtype = np.dtype(type_for(vis))
    if len(shape := getattr(vis, "shape", ())) > 2:
        raise ValueError(f"vis has shape {shape}; give one correlation, (rows, channels)")
    if dirty is not None and (npix_x, npix_y) == (0, 0):
        npix_x, npix_y = _image_shape(dirty)
    x = _Axis.read("x", npix_x, pixsize_x, center_x, flip_u)
    y = _Axis.read("y", npix_y, pixsize_y, center_y, flip_v)
    image = Output("dirty", dirty, (x.pixels, y.pixels), np.finfo(dtype).dtype, []).result
    baselines, geometry = _translate(uvw, x, y, do_wgridding, flip_w)
    plan, _ = _plan(baselines, freq, geometry, wgt, mask, dtype, epsilon, nthreads)
    plan.dirty(vis, wgt, out=image)
    if do_wgridding and divide_by_n:
        _divide_by_n(image, geometry)
    _report(plan, verbosity)
    return image


def dirty2vis(
    *,
    uvw: ArrayLike,
    freq: ArrayLike,
    dirty: ArrayLike,
    wgt: ArrayLike | None = None,
    pixsize_x: float,
    pixsize_y: float,
    epsilon: float,
    do_wgridding: bool = False,
    nthreads: int = 1,
    verbosity: int = 0,
    mask: ArrayLike | None = None,
    flip_u: bool = False,
    flip_v: bool = False,
    flip_w: bool = False,
    divide_by_n: bool = True,
    vis: Array | None = None,
    sigma_min: float = 1.1,
    sigma_max: float = 2.6,
    center_x: float = 0.0,
    center_y: float = 0.0,
    allow_nshift: bool = True,
) -> Array:
    """The adjoint of `vis2dirty`, in the precision of `dirty`. It is written to `vis` if given.

    The result is multiplied by `wgt`, and is zero where `mask` is.
    """
    dtype, (npix_x, npix_y) = np.dtype(type_for(dirty)), _image_shape(dirty)
    x = _Axis.read("x", npix_x, pixsize_x, center_x, flip_u)
    y = _Axis.read("y", npix_y, pixsize_y, center_y, flip_v)
    baselines, geometry = _translate(uvw, x, y, do_wgridding, flip_w)
    plan, flags = _plan(baselines, freq, geometry, wgt, mask, dtype, epsilon, nthreads)
    weights = [] if wgt is None else [numbers("wgt", wgt).values]
    result = Output("vis", vis, plan._blocks[0].shape, dtype, weights).result
    if do_wgridding and divide_by_n:
        values, masked = numbers("dirty", dirty)
        dirty = values.astype(np.finfo(dtype).dtype, order="C")
        if masked is not None:
            dirty[masked] = 0
        _divide_by_n(dirty, geometry)
    plan.predict(dirty, out=result)
    if weights:
        np.multiply(result, weights[0], out=result, where=True if flags is None else ~flags)
    _report(plan, verbosity)
    return result


def ms2dirty(
    uvw: ArrayLike,
    freq: ArrayLike,
    ms: ArrayLike,
    wgt: ArrayLike | None = None,
    npix_x: int = _REQUIRED,
    npix_y: int = _REQUIRED,
    pixsize_x: float = _REQUIRED,
    pixsize_y: float = _REQUIRED,
    nu: int = 0,
    nv: int = 0,
    epsilon: float = _REQUIRED,
    do_wstacking: bool = False,
    nthreads: int = 1,
    verbosity: int = 0,
    mask: ArrayLike | None = None,
    double_precision_accumulation: bool = False,
) -> Array:
    """The older spelling of `vis2dirty`. The sizes and `epsilon` must be given."""
    return vis2dirty(
        uvw=uvw,
        freq=freq,
        vis=ms,
        wgt=wgt,
        npix_x=npix_x,
        npix_y=npix_y,
        pixsize_x=pixsize_x,
        pixsize_y=pixsize_y,
        epsilon=epsilon,
        do_wgridding=do_wstacking,
        nthreads=nthreads,
        verbosity=verbosity,
        mask=mask,
    )


def dirty2ms(
    uvw: ArrayLike,
    freq: ArrayLike,
    dirty: ArrayLike,
    wgt: ArrayLike | None = None,
    pixsize_x: float = _REQUIRED,
    pixsize_y: float = _REQUIRED,
    nu: int = 0,
    nv: int = 0,
    epsilon: float = _REQUIRED,
    do_wstacking: bool = False,
    nthreads: int = 1,
    verbosity: int = 0,
    mask: ArrayLike | None = None,
) -> Array:
    """The older spelling of `dirty2vis`. The pixel sizes and `epsilon` must be given."""
    return dirty2vis(
        uvw=uvw,
        freq=freq,
        dirty=dirty,
        wgt=wgt,
        pixsize_x=pixsize_x,
        pixsize_y=pixsize_y,
        epsilon=epsilon,
        do_wgridding=do_wstacking,
        nthreads=nthreads,
        verbosity=verbosity,
        mask=mask,
    )


@dataclass(frozen=True)
class _Axis:
    pixels: int
    # Negative if the axis is flipped.
    step: float
    center: float

    @classmethod
    def read(cls, name: str, npix: Any, pixsize: Any, center: Any, flip: bool) -> "_Axis":
        pixels = whole_number(f"npix_{name}", npix, 1, 2**31)
        step = _finite_angle(f"pixsize_{name}", pixsize)
        if step <= 0:
            raise ValueError(f"pixsize_{name} is {step}; give a positive size in radians")
        return cls(pixels, -step if flip else step, _finite_angle(f"center_{name}", center))

    @property
    def reach(self) -> float:
        return abs(self.center) + self.pixels * abs(self.step)


class _Baselines(NamedTuple):
    uvw: Array
    is_finite: bool


def _finite_angle(name: str, value: Any) -> float:
    angle = real_number(name, without_unit(name, value, "rad"))
    if not math.isfinite(angle):
        raise ValueError(f"{name} is {angle}; it must be finite")
    return angle


def _image_shape(dirty: ArrayLike) -> tuple[int, int]:
    shape = numbers("dirty", dirty).values.shape
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"dirty has shape {shape}; it must be (npix_x, npix_y)")
    return shape[0], shape[1]


def _translate(
    uvw: ArrayLike, x: _Axis, y: _Axis, do_wgridding: bool, flip_w: bool
) -> tuple[_Baselines, ImageGeometry]:
    """Our baselines and geometry. Swapping u with v transposes the image for free."""
    values, masked = numbers_in("uvw", uvw, "m")
    if values.ndim != 2 or values.shape[1] != 3:
        raise ValueError(f"uvw has shape {values.shape}; it must be (rows, 3)")
    # A flat sky has no horizon, so it is shrunk to fit within ours: by a power of two, exactly.
    zoom = 1.0 if do_wgridding else 2.0 ** max(0, math.frexp(math.hypot(x.reach, y.reach))[1])
    factors = zoom, zoom, (1.0 if flip_w else -1.0) if do_wgridding else 0.0
    swapped = np.empty(values.shape)
    is_finite = _core.swap_u_and_v(flat(values, np.float64), factors, swapped.reshape(-1))
    angles = (angle / zoom for angle in (y.step, x.step, y.center, x.center))
    baselines = swapped if masked is None else np.ma.array(swapped, mask=masked)
    return _Baselines(baselines, is_finite), ImageGeometry(y.pixels, x.pixels, *angles)


def _plan(
    baselines: _Baselines,
    freq: ArrayLike,
    geometry: ImageGeometry,
    wgt: ArrayLike | None,
    mask: ArrayLike | None,
    dtype: np.dtype[Any],
    epsilon: float,
    nthreads: int,
) -> tuple[Plan, Array | None]:
    """A plan, and its flags. As in ducc0, samples without weight cost nothing."""
    shape = len(baselines.uvw), numbers("freq", freq).values.size
    flags = either(_where_zero("mask", mask, shape), _where_zero("wgt", wgt, shape))
    # The plan would check these too, but in terms of its own arguments.
    if wgt is not None:
        _refuse("wgt", ~np.isfinite(numbers("wgt", wgt).values), flags, shape)
    if not baselines.is_finite:
        finite = np.isfinite(np.ma.filled(baselines.uvw, 0))
        _refuse("uvw", ~(finite[:, :1] & finite[:, 1:2] & finite[:, 2:]), flags, shape)
    plan = Plan(
        baselines.uvw,
        freq,
        geometry,
        epsilon=min(real_number("epsilon", epsilon), _LOOSEST_EPSILON),
        dtype=dtype,
        flags=flags,
        threads=whole_number("nthreads", nthreads, 0, 2**20) or None,
    )
    return plan, flags


def _where_zero(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if value is None:
        return None
    values, masked = numbers(name, value)
    broadcast(name, values, shape)
    zero = values == 0 if masked is None else (values == 0) | masked
    return zero if zero.any() else None


def _refuse(name: str, not_finite: Array, flags: Array | None, shape: tuple[int, ...]) -> None:
    if not not_finite.any():
        return
    faults = np.broadcast_to(not_finite if flags is None else not_finite & ~flags, shape)
    if faults.any():
        row, channel = divmod(int(faults.argmax()), shape[-1])
        raise ValueError(f"{name} is not finite for row {row}, channel {channel}; mask the sample")


def _divide_by_n(image: Array, geometry: ImageGeometry) -> None:
    """In place."""
    usable = np.require(image, np.float32 if image.itemsize == 4 else np.float64, "A")
    _core.divide_by_n(usable, geometry)
    if usable is not image:
        image[...] = usable


def _report(plan: Plan, verbosity: int) -> None:
    if verbosity:
        stages = (f"  {stage:<11}{seconds:.3f} s" for stage, seconds in plan.timings.items())
        print(plan, f"  {plan.parameters}", *stages, sep="\n")
