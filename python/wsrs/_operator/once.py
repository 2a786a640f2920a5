"""Plan and run once."""

from typing import Unpack

from numpy.typing import ArrayLike

from wsrs._operator.arrays import Array, either, numbers
from wsrs._operator.geometry import ImageGeometry
from wsrs._operator.plan import Plan
from wsrs._operator.request import Options, type_for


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
    """The dirty image; see `Plan.dirty`. The options are `Plan`'s, and `dtype` follows `vis`."""
    options.setdefault("dtype", type_for(vis))
    try:
        plan = Plan(uvw, freq, geometry, **options)
    except (ValueError, MemoryError):
        # Ignored rows may hold any uvw. Finding them costs a pass, so it waits until now.
        flags = _with_ignored_flagged(options.get("flags"), vis, weights)
        if flags is None:
            raise
        plan = Plan(uvw, freq, geometry, **(options | Options(flags=flags)))
    return plan.dirty(vis, weights, out)


def predict(
    uvw: ArrayLike,
    freq: ArrayLike | None,
    image: ArrayLike,
    geometry: ImageGeometry,
    *,
    out: Array | None = None,
    **options: Unpack[Options],
) -> Array:
    """The visibilities; see `Plan.predict`. The options are `Plan`'s; `dtype` follows `image`."""
    options.setdefault("dtype", type_for(image))
    return Plan(uvw, freq, geometry, **options).predict(image, out)


def _with_ignored_flagged(
    flags: ArrayLike | None, vis: ArrayLike, weights: ArrayLike | None
) -> Array | None:
    """None if no sample is masked or without weight."""
    values, mask = numbers("weights", 1 if weights is None else weights)
    ignored = either(values == 0, mask, numbers("vis", vis, complex_too=True).mask)
    if ignored is None or not ignored.any():
        return None
    given = numbers("flags", False if flags is None else flags)
    return either(ignored, given.values != 0, given.mask)
