"""Plans with chosen rings, and the promises that they must keep."""

import numpy as np
from hypothesis import strategies as st

import wsrs
from exact_sum import (
    ROUNDING,
    Problem,
    assert_accurate,
    assert_adjoint,
    directions,
    fringes,
    norm,
    random_problem,
    relative_error,
)
from peak_memory import peak_growth
from strategies import powers_of_ten
from wsrs import _core
from wsrs._operator.blocks import read_block
from wsrs._operator.parameters import from_fields, to_fields
from wsrs._operator.request import read_request

FIELD = wsrs.ImageGeometry(nx=45, ny=34, dl=-0.002, dm=0.0017, l0=0.03, m0=-0.01)
FINE = np.linspace(1.0e9, 1.1e9, 50)


def in_rings(
    blocks, geometry, rings, facets=None, flat=False, tracks=False, baselines=None, **options
):
    """The planner's parameters for these (step, averaged) pairs; perhaps with other facets."""
    coordinates = [read_block(uvw, freq, None, "", baselines)[1] for uvw, freq in blocks]
    found = _core.Plan.in_rings(coordinates, read_request(geometry, **options), rings, flat, tracks)
    if found is None:
        return None
    *plain, (chosen, tolerance, double) = found[0]
    if facets is not None:
        chosen = [(*ring[:-1], facets) for ring in chosen]
    return from_fields((*plain, (chosen, tolerance, double)))


def rings_of(parameters):
    rings = to_fields(parameters)[-1]
    return [] if rings is None else [ring[:2] for ring in rings[0]]


def with_core(geometry=FIELD, rows=60, freq=FINE, seed=0, **options):
    """Baselines of every length over two and a half decades."""
    problem = random_problem(geometry, rows=rows, freq=freq, seed=seed, **options)
    lengths = 10 ** np.random.default_rng(seed).uniform(-2.5, 0, (rows, 1))
    return Problem(problem.uvw * lengths, freq, geometry, seed)


@st.composite
def bands(draw):
    """Even, uneven, repeated or gapped, in any order."""
    count = draw(st.sampled_from([1, 2, 17, 40, 70, 300]))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    even = np.linspace(0, 1, count)
    shapes = [even, even[::-1], rng.permutation(even), rng.random(count), even.round(1), 0 * even]
    shape = draw(st.sampled_from([*shapes, 0.1 * even + 0.9 * (even > 0.3)]))
    return 1e9 * (1 + draw(powers_of_ten(-5, 0.3)) * shape)


accuracies = st.tuples(st.just(np.complex64), powers_of_ten(-5.5, -1)) | st.tuples(
    st.just(np.complex128), powers_of_ten(-11.5, -1)
)


def assert_promises_kept(problem, parameters, accuracy, fft, flagged_fraction, baselines=None):
    dtype, epsilon = accuracy
    options = {"parameters": parameters, "dtype": dtype, "fft": fft, "baselines": baselines}
    plan = problem.plan(**options)
    assert plan.error_bound <= epsilon
    assert_accurate(problem, plan, epsilon)
    assert_adjoint(problem, plan)

    vis, weights, image = problem.data(dtype)
    flags = np.random.default_rng(problem.seed).random(vis.shape) < flagged_fraction
    flagged, kept = problem.plan(flags=flags, **options), vis * weights * ~flags
    tolerance = max(epsilon, problem.phase_rounding)
    dirty = flagged.dirty(np.where(flags, np.nan, vis), np.where(flags, np.inf, weights))
    assert norm(dirty - problem.dirty(kept)) <= tolerance * norm(kept) * np.sqrt(image.size)
    predicted = flagged.predict(image, out=np.full_like(vis, np.nan))
    assert not predicted[flags].any()
    error = norm(predicted - problem.predict(image) * ~flags)
    assert error <= tolerance * norm(image) * np.sqrt(vis.size)
    apart, typical = flagged.dirty(predicted, weights), norm(image) * norm(weights)
    error = norm(flagged.normal(image, weights) - apart)
    assert error <= ROUNDING[dtype] * max(norm(apart), typical)


class Large:
    """A dense core, fine channels and a wide field: the planner takes both shortcuts unasked."""

    geometry = wsrs.ImageGeometry(1200, 1000, -1e-4, 1e-4)
    freq = np.linspace(1.0e9, 1.05e9, 128)

    def __init__(self):
        rng = np.random.default_rng(0)
        self.uvw = rng.uniform(-1, 1, (20_000, 3)) * 1200 * rng.random((20_000, 1)) ** 8
        self.vis = rng.standard_normal((20_000, 256), np.float32).view(np.complex64)
        self.image = rng.standard_normal(self.geometry.shape, np.float32)

    def plan(self, **options):
        return wsrs.Plan(self.uvw, self.freq, self.geometry, dtype=np.complex64, **options)

    def plan_within(self, megabytes):
        """A plan that has been seen to keep within so much, and to be accurate."""
        plans, image = [], np.ones_like(self.image)

        def plan_and_run():
            plans.append(self.plan(epsilon=1e-4, threads=2, max_memory=megabytes * 1e6))
            plans[0].dirty(self.vis, out=image)

        assert peak_growth(plan_and_run) < megabytes * 1e6
        self.assert_accurate(plans[0], 1e-4)
        return plans[0]

    def assert_accurate(self, plan, epsilon):
        (l, m), pixels = directions(self.geometry), ([0, 999, 500, 3], [0, 1199, 601, 1100])
        exact = fringes(self.uvw[::20], self.freq, l[pixels], m[pixels])
        image, vis = np.zeros_like(self.image), np.zeros_like(self.vis)
        image[pixels], vis[::20] = self.image[pixels], exact.sum(axis=1).reshape(-1, 128)
        assert relative_error(plan.predict(image)[::20].ravel(), exact @ image[pixels]) < epsilon
        expected = (vis[::20].conj().ravel() @ exact).real
        assert relative_error(plan.dirty(vis)[pixels], expected) < epsilon
