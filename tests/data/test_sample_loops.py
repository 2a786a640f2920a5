"""The imager's loops in Rust, against plain sums, at sizes that threads share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from strategies import seeded
from wsrs import _core


@seeded
@given(
    st.integers(1, 150), st.integers(1, 40), st.integers(1, 50), st.floats(0.01, 1), st.randoms()
)
def test_the_rank_filter_caps_by_the_mean_in_a_box(rows, columns, half, filled, random):
    rng = np.random.default_rng(random.getrandbits(32))
    grid = rng.lognormal(0, 3, (rows, columns)) * (rng.random((rows, columns)) < filled)
    cells, factors = _core.occupied_cells(grid.ravel(), 1)
    np.testing.assert_array_equal(cells, np.flatnonzero(grid))
    found = _core.filter_ranks(cells, factors, (columns, half, 1.5), 1)
    for place in rng.integers(len(cells), size=30) if len(cells) else ():
        y, x = divmod(cells[place], columns)
        box = grid[max(0, y - half) : y + half, max(0, x - half) : x + half]
        assert found[place] == pytest.approx(min(grid[y, x], 1.5 * box[box > 0].mean()), rel=1e-6)


@pytest.mark.parametrize("is_centred", [True, False])
def test_densities_and_weights_have_the_same_bits_on_any_threads(is_centred):
    rng = np.random.default_rng(0)
    uvw, freq = rng.uniform(-40, 40, (40_000, 3)), np.linspace(1, 1.2, 16)
    natural = rng.random((len(uvw), len(freq)), np.float32)
    u, v = (np.outer(uvw[:, axis], freq) for axis in (0, 1))
    if is_centred:
        cells = np.abs(np.rint(v) * 101 + np.rint(u)).astype(int)
    else:
        cells = (np.floor(abs(v)) * 101 + np.floor(u * np.sign(v)) + 50).astype(int)
    expected = np.bincount(cells.ravel(), natural.ravel(), 6000)
    expected[0] *= 1 + is_centred
    grid, rows, results = ((1.0, 1.0), 101, 6000, is_centred), [uvw.ravel(), freq], []
    for threads in 1, 4:
        _core.add_to_density(grid, density := np.zeros(6000), rows, natural.ravel(), threads)
        weights = natural.flatten()
        sums = _core.apply_weights((grid, density), -1e-4, freq, rows, weights, threads)
        results.append((density.tobytes(), weights.tobytes(), sums))
    assert results[0] == results[1]
    np.testing.assert_allclose(density, expected, rtol=1e-12)
    factors = expected[cells] * np.exp(-1e-4 * (u * u + v * v))
    own = natural * factors
    np.testing.assert_allclose(weights, own.ravel(), rtol=2e-7)
    totals = [own.sum(), (own * factors * freq**2).sum(), natural.sum(dtype=float), own.max()]
    np.testing.assert_allclose(sums, [*totals, np.linalg.norm(uvw, axis=1).max()], rtol=2e-7)
