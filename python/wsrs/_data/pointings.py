"""Brings fields with different phase centres to that of the first."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from wsrs._data.inputs import Input
from wsrs._files.dataset import SPEED_OF_LIGHT
from wsrs._files.sky import Direction
from wsrs._settings.units import format_angle

#: Radians: the primary beam's width, if the file gives no dish.
_USUAL_BEAM = math.radians(1)
#: Radians: centres closer than this differ only by rounding.
_SAME = 1e-14


def rotation_to(first: Input, of: Input) -> np.ndarray | None:
    """Turns an input's uvw to the axes of the first's phase centre. None if they are the same."""
    common, own = _pointing(first), _pointing(of)
    rotation = common.axes() @ own.axes().T
    return None if np.abs(rotation - np.eye(3)).max() < _SAME else rotation


def extra_paths(uvw: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Metres: how much further the wave from the new centre goes than that from the old."""
    l, m, n = rotation[2]
    # The new centre less the old, worked out so that nothing cancels.
    return np.asarray(np.einsum("ra,a", uvw, [l, m, -(l * l + m * m) / (1 + n)]))


def turned(uvw: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ra,ba->rb", uvw, rotation, order="C"))


def check_pointings(inputs: Sequence[Input], *, for_image: bool) -> None:
    first, *others = inputs
    for other in others:
        both = " and ".join(f"field {i.field.number} of {i.dataset.path}" for i in (first, other))
        frames = first.field.centre.frame, other.field.centre.frame
        if not frames[0].matches(frames[1]):
            raise ValueError(
                f"{both} are in different frames ({frames[0]} and {frames[1]}); "
                "convert one, or take them apart"
            )
        if (first.field.track is None) != (other.field.track is None):
            raise ValueError(f"only one of {both} follows an ephemeris; take them apart")
        apart = _pointing(first).separation(_pointing(other))
        problem = f"the phase centres of {both} are {format_angle(apart)} apart"
        if apart > math.pi / 2:
            raise ValueError(f"{problem}, which is over 90deg; take them apart")
        if for_image and other.windows and apart > _beam_width(other) / 2:
            warnings.warn(
                f"{problem}, so they see different sky; their plain sum is no mosaic",
                stacklevel=2,
            )


def _pointing(of: Input) -> Direction:
    """Fields that follow a target differ only by their offsets from it."""
    return of.field.centre if of.field.track is None else of.field.track.offset


def _beam_width(of: Input) -> float:
    if of.dataset.dish_diameter is None:
        return _USUAL_BEAM
    highest = max(float(channels.freq.max()) for channels in of.windows.values())
    return SPEED_OF_LIGHT / highest / of.dataset.dish_diameter
