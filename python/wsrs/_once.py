"""Plan and run once."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from wsrs._arrays import Array, numbers
from wsrs._geometry import ImageGeometry
from wsrs._plan import Plan
from wsrs._request import Options, type_for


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
        # Rows without weight may hold any uvw. Finding them costs a pass, so it waits until now.
        flags = _with_weightless_flagged(options.get("flags"), weights)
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


def _with_weightless_flagged(flags: ArrayLike | None, weights: ArrayLike | None) -> Array | None:
    if weights is None or (values := numbers("weights", weights).values).all():
        return None
    return np.logical_or(values == 0, False if flags is None else flags)
