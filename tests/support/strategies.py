"""Random problems for the property-based tests."""

import os

import numpy as np
from hypothesis import HealthCheck, assume, settings
from hypothesis import strategies as st

import wsrs
from exact_sum import (
    DRIVERS,
    Problem,
    above_horizon,
    random_problem,
)

# For a longer search, set WSRS_TEST_EXAMPLES.
seeded = settings(
    max_examples=int(os.environ.get("WSRS_TEST_EXAMPLES", 100)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def fields(draw, most_pixels, most_offset):
    """An image with some sky, up to about so many pixels off centre; and its pixel size."""
    nx, ny = draw(st.integers(1, most_pixels)), draw(st.integers(1, most_pixels))
    pixel = draw(powers_of_ten(-7, -2) | powers_of_ten(-2.5, -1))
    dl, dm = (pixel * draw(st.sampled_from([1, -1, 0.37, -0.81])) for _ in "lm")
    l0, m0 = (draw(st.integers(-70, 70)) / 100 * min(1, most_offset * pixel) for _ in "lm")
    geometry = wsrs.ImageGeometry(nx, ny, dl, dm, l0, m0)
    assume(above_horizon(geometry).any())
    return geometry, pixel


@st.composite
def problems(draw):
    nx, ny = draw(st.integers(1, 40)), draw(st.integers(1, 40))
    span = draw(powers_of_ten(-6, 0) | st.floats(0.5, 2.5))
    dl, dm = (min(span / n, 2) * draw(st.sampled_from([1, -1, 0.37, -0.81])) for n in (nx, ny))
    l0, m0 = (draw(st.integers(-80, 80)) / 100 * min(1, 30 * span) for _ in "lm")
    geometry = wsrs.ImageGeometry(nx, ny, dl, dm, l0, m0)
    assume(above_horizon(geometry).any())
    channels = st.lists(st.floats(5e8, 2e9), min_size=1, max_size=9).map(np.array)
    problem = random_problem(
        geometry,
        rows=draw(st.integers(1, 30)),
        freq=draw(st.none() | channels),
        w_turns=draw(st.just(0.0) | powers_of_ten(-3, 1.5)),
        nyquist=draw(powers_of_ten(-2, 1)),
        seed=draw(st.integers(0, 999)),
    )
    w_shift = draw(st.sampled_from([0, 0, 1, -4])) * abs(problem.uvw[:, 2]).max()
    return Problem(problem.uvw + np.array([0, 0, w_shift]), problem.freq, geometry, problem.seed)


accuracies = st.tuples(st.just(np.complex64), powers_of_ten(-6, -1)) | st.tuples(
    st.just(np.complex128), powers_of_ten(-13, -1)
)

drivers = st.sampled_from(DRIVERS)
