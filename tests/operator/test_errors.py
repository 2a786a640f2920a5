"""The operator's errors carry their values as fields, and keep them when they are pickled."""

import pickle

import numpy as np
import pytest

import wsrs
from wsrs._operator.errors import NotFinite, OutOfMemory, Overflow, TooManyLayers

GEOMETRY = wsrs.ImageGeometry(64, 48, 1e-3, 1e-3)
UVW = np.random.default_rng(0).uniform(-50, 50, (20, 3))
FREQ = np.array([3e8, 4e8, 5e8])
VIS = np.ones((20, 3), np.complex64)


def raised(kind, base, call):
    """The error, after a round trip that must change nothing."""
    with pytest.raises(kind) as caught:
        call()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert type(copy) is kind
    assert isinstance(copy, base)
    assert copy.args == caught.value.args == (str(caught.value),)
    assert vars(copy) == vars(caught.value)
    return copy


@pytest.mark.parametrize("fft", ["fftw", "native"])
def test_a_value_that_is_not_finite(fft):
    plan = wsrs.Plan.from_blocks([(UVW, FREQ)] * 2, GEOMETRY, fft=fft)
    bad = VIS.copy()
    bad[7, 2] = np.nan
    error = raised(NotFinite, ValueError, lambda: plan.dirty([VIS, bad]))
    assert (error.name, error.block, error.row, error.column) == ("vis", 1, 7, 2)
    assert str(error).startswith("vis[1][7, 2] is (nan")


def test_a_sum_that_overflows():
    error = raised(Overflow, ValueError, lambda: wsrs.dirty(UVW, FREQ, 3e38 * VIS, GEOMETRY))
    assert error.name == "vis"


def test_too_many_layers():
    uvw = np.array([[0, 0, 1.0], [0, 0, -3e9]])
    error = raised(TooManyLayers, ValueError, lambda: wsrs.Plan(uvw, None, GEOMETRY))
    assert error.layers > error.limit == 20_000
    assert error.w_max == pytest.approx(3e9)


@pytest.mark.parametrize(
    "dirty", [wsrs.dirty, lambda *a, **k: wsrs.streaming.dirty([a[:3]], a[3], **k)]
)
def test_max_memory_that_is_too_low(dirty):
    error = raised(
        OutOfMemory, MemoryError, lambda: dirty(UVW, FREQ, VIS, GEOMETRY, max_memory=1e3)
    )
    assert error.needed > error.limit == 1000
    assert error.is_max_memory


def test_an_image_too_large_for_the_machine():
    if np.isinf(wsrs._core.available_memory()):
        pytest.skip("the system does not say how much memory it has")
    geometry = wsrs.ImageGeometry(2**24, 2**24, 1e-9, 1e-9)
    error = raised(OutOfMemory, MemoryError, lambda: wsrs.Plan(UVW, FREQ, geometry))
    assert error.needed == 8 * 2**48
    assert not error.is_max_memory
