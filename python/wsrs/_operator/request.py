"""A plan's options, checked."""

from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import DTypeLike

from wsrs._operator.geometry import ImageGeometry, check_geometry
from wsrs._operator.parameters import ParameterFields, Parameters, to_fields
from wsrs._operator.scalars import real_number, whole_number
from wsrs._operator.threads import threads_for

Driver = Literal["fftw", "native"]


class Options(TypedDict, total=False):
    """The keyword arguments of `Plan`."""

    epsilon: float
    dtype: DTypeLike
    flags: Any
    baselines: Any
    threads: int | None
    fft: Driver
    parameters: Parameters | None
    max_memory: float | None


@dataclass(frozen=True)
class Request:
    """What a plan is asked for, apart from its samples. The extension reads it by attribute."""

    geometry: ImageGeometry
    epsilon: float
    dtype: np.dtype[Any]
    threads_asked: int | None
    fft: Driver
    parameters: Parameters | None
    max_memory: int | None
    #: l, m and n − 1 of the point at which the visibilities have zero phase. Not for a stream.
    phase_centre: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def double(self) -> bool:
        return self.dtype == np.complex128

    @property
    def threads(self) -> int:
        return threads_for(self.threads_asked)

    @property
    def parameter_fields(self) -> ParameterFields | None:
        return None if self.parameters is None else to_fields(self.parameters)


def read_request(
    geometry: ImageGeometry,
    *,
    epsilon: float = 1e-5,
    dtype: DTypeLike = np.complex128,
    threads: int | None = None,
    fft: Driver = "fftw",
    parameters: Parameters | None = None,
    max_memory: float | None = None,
) -> Request:
    if threads is not None:
        threads = whole_number("threads", threads, 1, 2**20)
    if fft not in ("fftw", "native"):
        raise ValueError(f"fft is {fft!r}; use 'fftw' or 'native'")
    if not isinstance(parameters, Parameters | None):
        raise TypeError(f"parameters is {parameters!r}; give a wsrs.Parameters, or None")
    if max_memory is not None and not real_number("max_memory", max_memory) > 0:
        raise ValueError(f"max_memory is {max_memory}; give a positive number of bytes, or None")
    return Request(
        check_geometry(geometry),
        real_number("epsilon", epsilon),
        _complex_type(dtype),
        threads,
        fft,
        parameters,
        None if max_memory is None else int(min(max_memory, 2**62)),
    )


def _complex_type(dtype: DTypeLike) -> np.dtype[Any]:
    try:
        native = np.dtype(dtype).newbyteorder("=")
    except TypeError:
        native = None
    if native is None or native not in (np.complex64, np.complex128):
        raise ValueError(f"dtype is {dtype!r}; use numpy.complex64 or numpy.complex128")
    return np.dtype(native.type)


def type_for(data: Any) -> type[np.complexfloating[Any, Any]]:
    """The visibilities' type that goes with these visibilities or this image."""
    dtype = getattr(data, "dtype", None)
    single = isinstance(dtype, np.dtype) and dtype.char in "efF"
    return np.complex64 if single else np.complex128
