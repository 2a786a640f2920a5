"""Chunks give the sums that all the rows give, and share their transforms."""

import numpy as np
import pytest

import wsrs
from exact_sum import (
    DRIVERS,
    FREQ,
    directions,
    fringes,
    random_problem,
    relative_error,
    small_problem,
)
from ring_plans import with_core
from wsrs import streaming


def pieces(problem, count):
    return np.array_split(np.arange(len(problem.uvw)), count)


def data_chunks(problem, count, dtype=np.complex128):
    vis, weights, _ = problem.data(dtype)
    return ((problem.uvw[r], problem.freq, vis[r], weights[r]) for r in pieces(problem, count))


def coordinate_chunks(problem, count):
    return [(problem.uvw[rows], problem.freq) for rows in pieces(problem, count)]


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize(
    ("dtype", "epsilon"), [(np.complex64, 1e-3), (np.complex64, 1e-6), (np.complex128, 1e-12)]
)
@pytest.mark.parametrize("once", [iter, list])
def test_both_directions_match_the_exact_sum(once, dtype, epsilon, fft):
    problem, options = small_problem(rows=200), {"epsilon": epsilon, "fft": fft}
    image = streaming.dirty(data_chunks(problem, 7, dtype), problem.geometry, **options)
    assert image.dtype == np.finfo(dtype).dtype
    assert relative_error(image, problem.dirty(problem.vis, problem.weights)) <= epsilon
    chunks, model = once(coordinate_chunks(problem, 7)), problem.data(dtype)[2]
    vis = np.concatenate(list(streaming.predict(chunks, model, problem.geometry, **options)))
    assert vis.dtype == dtype
    assert relative_error(vis, problem.predict(problem.image)) <= epsilon


def test_layers_are_transformed_once_for_all_chunks():
    problem = small_problem(rows=2000, w_turns=10)
    layers = []
    for count in (1, 40):
        accumulator = streaming.Accumulator(problem.geometry)
        for chunk in data_chunks(problem, count):
            accumulator.add(*chunk)
        accumulator.image()
        layers.append(accumulator.layers)
    assert 0 < layers[1] < 2 * layers[0]


def test_w_may_grow_without_warning():
    problem = small_problem(rows=120)
    problem.uvw[:, 2] *= np.r_[np.zeros(20), np.geomspace(1e-6, 30, 100)]
    image = streaming.dirty(data_chunks(problem, 12), problem.geometry)
    assert relative_error(image, problem.dirty(problem.vis, problem.weights)) <= 1e-5
    vis = streaming.predict(coordinate_chunks(problem, 12), problem.image, problem.geometry)
    assert relative_error(np.concatenate(list(vis)), problem.predict(problem.image)) <= 1e-5


@pytest.mark.parametrize("once", [iter, list])
@pytest.mark.parametrize(("count", "megabytes"), [(1, 6), (30, 8), (3, 20)])
def test_tiles_that_outgrow_the_memory(count, megabytes, once):
    problem = random_problem(wsrs.ImageGeometry(256, 200, -2e-3, 2e-3), rows=3000, w_turns=8)
    plan, options = problem.plan(epsilon=1e-8), {"max_memory": megabytes * 2**20}
    image = streaming.dirty(data_chunks(problem, count), problem.geometry, **options)
    assert relative_error(image, plan.dirty(problem.vis, problem.weights)) <= 1e-5
    chunks = once(coordinate_chunks(problem, count))
    vis = streaming.predict(chunks, problem.image, problem.geometry, **options)
    assert relative_error(np.concatenate(list(vis)), plan.predict(problem.image)) <= 1e-5


def test_many_equal_chunks_in_single_precision():
    one = small_problem(rows=300)
    chunks = [(one.uvw, one.freq, one.vis.astype(np.complex64))] * 600
    image = streaming.dirty(chunks, one.geometry, epsilon=2e-5, threads=1)
    assert relative_error(image, 600 * one.dirty(one.vis)) <= 2e-5


def test_leading_axes_flags_and_unlike_chunks():
    windows = [small_problem(freq=freq, seed=k) for k, freq in enumerate([FREQ, None, FREQ[:1]])]
    windows.insert(0, small_problem(rows=0))
    geometry, scale = windows[0].geometry, np.array([1.0, -2.0])
    flags = [np.stack([w.weights > 2, w.weights > 1.5]) for w in windows]
    coverage = [(w.uvw, w.freq) for w in windows]
    pairs = list(zip(windows, flags, strict=True))
    chunks = [(w.uvw, w.freq, np.multiply.outer(scale, w.vis), None, f) for w, f in pairs]
    images = streaming.dirty(chunks, geometry, coverage=coverage, samples=300)
    model = np.multiply.outer(scale, windows[0].image)
    predicted = list(streaming.predict([(w.uvw, w.freq, f) for w, f in pairs], model, geometry))
    for plane in range(2):
        expected = sum(w.dirty(scale[plane] * w.vis, ~f[plane]) for w, f in pairs)
        assert relative_error(images[plane], expected) <= 1e-5
        for (window, flagged), vis in zip(pairs[1:], predicted[1:], strict=True):
            expected = window.predict(model[plane]) * ~flagged[plane]
            assert relative_error(vis[plane], expected) <= 1e-5


def test_a_source_may_reuse_its_buffers():
    problem = small_problem()

    def chunks():
        uvw = np.empty((20, 3))
        for rows in pieces(problem, 3):
            uvw[:] = problem.uvw[rows]
            yield uvw, problem.freq

    vis = np.concatenate(list(streaming.predict(chunks(), problem.image, problem.geometry)))
    assert relative_error(vis, problem.predict(problem.image)) <= 1e-5


def test_no_chunks():
    problem = small_problem()
    np.testing.assert_array_equal(streaming.dirty([], problem.geometry), 0 * problem.image)
    assert list(streaming.predict([], problem.image, problem.geometry)) == []


def test_a_bad_value_is_named_and_no_partial_image_is_given():
    problem = small_problem()
    problem.vis[41, 2] = np.nan
    accumulator = streaming.Accumulator(problem.geometry)
    with pytest.raises(ValueError, match=r"vis\[41, 2\]"):
        accumulator.add(problem.uvw, problem.freq, problem.vis)
    with pytest.raises(RuntimeError, match="part-way"):
        accumulator.image()


def test_chunks_that_change_between_readings_are_refused():
    problem = small_problem()

    class Fickle:
        sign = 1

        def __iter__(self):
            self.sign = -self.sign
            yield problem.uvw[:1] * [self.sign, 1, 1], problem.freq

    with pytest.raises(ValueError, match="chunk"):
        list(streaming.predict(Fickle(), problem.image, problem.geometry))


def test_too_little_memory_is_refused_with_the_figure():
    with pytest.raises(MemoryError, match=r"134\.2 MB"):
        streaming.Accumulator(wsrs.ImageGeometry(4096, 4096, 1e-5, 1e-5), max_memory=1e8)


def rings_in(accumulator):
    rings = accumulator._stream._core.parameter_fields[-1]
    return [] if rings is None else [ring[:2] for ring in rings[0]]


def ringed_problem(**options):
    geometry = wsrs.ImageGeometry(nx=700, ny=600, dl=-1e-4, dm=1e-4, l0=0.002)
    return with_core(geometry, rows=48000, freq=np.linspace(1.0e9, 1.2e9, 64), **options)


#: A hint of so many samples makes rings worth having.
VAST = {"samples": 3e7}


@pytest.fixture(scope="module")
def ringed_sums():
    """A problem, its flags, a few pixels, and the exact sums to and from those."""
    problem = ringed_problem()
    # Later chunks reach further in w than their rings were made for, and one has no long rows.
    problem.uvw[32000:40000] *= [1e-2, 1e-2, 1]
    problem.uvw[40000:] *= 1e-2
    flags, pixels = problem.weights > 2, np.s_[::599, ::233]
    l, m = (each[pixels].ravel() for each in directions(problem.geometry))
    parts = np.array_split(problem.uvw, 100)
    matrix = np.concatenate([fringes(uvw, problem.freq, l, m) for uvw in parts])
    dirty = ((problem.vis * problem.weights * ~flags).conj().ravel() @ matrix).real
    predicted = (matrix @ problem.image[pixels].ravel()).reshape(flags.shape) * ~flags
    return problem, flags, pixels, dirty, predicted


@pytest.mark.parametrize("fft", DRIVERS)
@pytest.mark.parametrize(("dtype", "epsilon"), [(np.complex64, 1e-4), (np.complex128, 1e-9)])
def test_rings_match_the_exact_sum(ringed_sums, dtype, epsilon, fft):
    problem, flags, pixels, exact_dirty, exact_vis = ringed_sums
    vis, weights, model = problem.data(dtype)
    options = {"dtype": dtype, "epsilon": epsilon, "fft": fft, **VAST}
    accumulator, kinds = streaming.Accumulator(problem.geometry, **options), set()
    for rows in pieces(problem, 6):
        accumulator.add(problem.uvw[rows], problem.freq, vis[rows], weights[rows], flags[rows])
        kinds |= {(step > 0, averaged) for step, averaged in rings_in(accumulator)}
    assert (True, True) in kinds
    assert len(kinds) > 1
    assert relative_error(accumulator.image()[pixels].ravel(), exact_dirty) <= epsilon

    sparse = np.zeros_like(model)
    sparse[pixels] = model[pixels]
    chunks = [(problem.uvw[rows], problem.freq, flags[rows]) for rows in pieces(problem, 6)]
    predicted = np.concatenate(list(streaming.predict(chunks, sparse, problem.geometry, **options)))
    assert relative_error(predicted, exact_vis) <= epsilon


def test_rings_give_the_same_bits_on_any_threads_and_name_a_bad_value():
    problem = ringed_problem()
    images = [
        streaming.dirty(data_chunks(problem, 3), problem.geometry, threads=threads, **VAST)
        for threads in (1, 3)
    ]
    np.testing.assert_array_equal(*images)
    row = np.abs(problem.uvw).max(axis=1).argmin()
    problem.vis[row, 2] = np.nan
    with pytest.raises(ValueError, match=rf"vis\[{row}, 2\]"):
        streaming.dirty(data_chunks(problem, 1), problem.geometry, **VAST)
