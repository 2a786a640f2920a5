"""The choices that fix the approximation."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, astuple, dataclass
from typing import Any, Literal, Self

from wsrs._operator.scalars import real_number, whole_number

# Width, crop, z offset, kernel crop, facets, whether stacking is "nearest", layers, whether tracks
# are averaged, the taps of a flat array's warp, rings.
ParameterFields = tuple[Any, Any, bool, Any, Any, bool, int | None, bool, int, Any]


@dataclass(frozen=True)
class Parameters:
    """Kernels, crops and layers. A plan chooses them from `epsilon` unless it is given them.

    The attributes describe the paper's plain method. Those that a plan chose may also carry,
    unseen, the rings that it uses in its place; `dataclasses.replace` discards them.

    Attributes:
        width: The kernel's width in cells, 1 to 16: the paper's W. One value, or `(x, y, z)`.
        crop: Half the fraction of each transform that is kept, at most 0.45: the paper's x0. One
            value, or `(x, y, z)`.
        z_offset: Whether z = 0 lies midway through the range of n, which halves the layers.
        kernel_crop: The crop that the kernels are designed for, if wider than `crop`. A slightly
            wider design lowers the error at the image's edge.
        facets: Into how many pieces the image is cut along x and y. Each grids every visibility,
            but needs far fewer layers and less memory than the whole image.
        stacking: `"improved"` for a kernel in w, or `"nearest"` for none; see `original`.
        layers: The number of layers in `"nearest"` stacking.
    """

    width: int | tuple[int, int, int] = 7
    crop: float | tuple[float, float, float] = 0.25
    z_offset: bool = True
    _: KW_ONLY
    kernel_crop: float | tuple[float, float, float] | None = None
    facets: tuple[int, int] = (1, 1)
    stacking: Literal["improved", "nearest"] = "improved"
    layers: int | None = None

    # Not fields, so that `dataclasses.asdict` and `replace` give the plain method.
    _warp_taps = 0
    _tracks = False
    _rings = None

    def __post_init__(self) -> None:
        checked = {
            "width": _each("width", self.width, 3, check_width),
            "crop": _each("crop", self.crop, 3, check_crop),
            "z_offset": bool(self.z_offset),
            "facets": _spread(_each("facets", self.facets, 2, _check_facets), 2),
        }
        if self.kernel_crop is not None:
            checked["kernel_crop"] = _each("kernel_crop", self.kernel_crop, 3, _check_kernel_crop)
        if self.stacking not in ("improved", "nearest"):
            raise ValueError(f"stacking is {self.stacking!r}; use 'improved' or 'nearest'")
        if self.layers is not None:
            checked["layers"] = whole_number("layers", self.layers, 1, 100_000)
            if self.stacking == "improved":
                remedy = "here it follows from the crop in z; use Parameters.original to set it"
                raise ValueError(f"layers is {self.layers}; {remedy}")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Parameters):
            return NotImplemented
        return astuple(self) == astuple(other) and _unseen(self) == _unseen(other)

    def __hash__(self) -> int:
        return hash(astuple(self))

    @classmethod
    def original(
        cls,
        width: int | tuple[int, int, int] = 7,
        crop: float | tuple[float, float, float] = 0.25,
        layers: int | None = None,
    ) -> Self:
        """The original W-stacking, which puts each visibility in its nearest layer.

        These are the paper's Algorithms 3 and 4. `layers=None` follows its rule, 2π Δn Δw.
        """
        return cls(width, crop, z_offset=False, stacking="nearest", layers=layers)


def check_width(value: Any) -> int:
    return whole_number("width", value, 1, 16)


def check_crop(value: Any) -> float:
    crop = real_number("crop", value)
    if not 0 < crop <= 0.45:
        raise ValueError(f"crop is {crop}; it must be above 0 and at most 0.45")
    return crop


def _check_kernel_crop(value: Any) -> float:
    return real_number("kernel_crop", value)


def _check_facets(value: Any) -> int:
    return whole_number("facets", value, 1, 256)


def _each(name: str, value: Any, axes: int, check: Callable[[Any], Any]) -> Any:
    if not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return check(value)
    values = tuple(map(check, value))
    if len(values) != axes:
        raise ValueError(f"{name} is {value!r}; give one value, or one for each of {axes} axes")
    return values


def _spread(value: Any, axes: int) -> Any:
    return value if value is None or isinstance(value, tuple) else (value,) * axes


def _unseen(parameters: Parameters) -> tuple[bool, int, Any]:
    return parameters._tracks, parameters._warp_taps, parameters._rings


def to_fields(parameters: Parameters) -> ParameterFields:
    width, crop = _spread(parameters.width, 3), _spread(parameters.crop, 3)
    kernel_crop, nearest = _spread(parameters.kernel_crop, 3), parameters.stacking == "nearest"
    if nearest:
        width = (*width[:2], 1)
    z_offset, facets, layers = parameters.z_offset, parameters.facets, parameters.layers
    return width, crop, z_offset, kernel_crop, facets, nearest, layers, *_unseen(parameters)


def from_fields(fields: ParameterFields) -> Parameters:
    width, crop, z_offset, kernel_crop, facets, nearest, layers, tracks, warp_taps, rings = fields
    parameters = Parameters(
        width,
        crop,
        z_offset,
        kernel_crop=kernel_crop,
        facets=facets,
        stacking="nearest" if nearest else "improved",
        layers=layers,
    )
    if rings is not None:
        object.__setattr__(parameters, "_warp_taps", warp_taps)
        object.__setattr__(parameters, "_tracks", tracks)
        object.__setattr__(parameters, "_rings", rings)
    return parameters
