"""Dask arrays on a real cluster of two processes, against the exact sum."""

import gc
import os
import signal

import dask.array as da
import numpy as np
import pytest

import wsrs
import wsrs.distributed
from clusters import client, cluster, eventually  # noqa: F401
from exact_sum import PRECISIONS, real_type, relative_error, small_problem
from wsrs.distributed._rows import Rows
from wsrs.distributed._workers import in_a_tree

# ruff: noqa: F811
EPSILON = 1e-5


@pytest.fixture(scope="module")
def problem():
    return small_problem()


def chunked(array, rows=13, axis=0):
    return da.from_array(array, chunks={axis: rows}, asarray=False)


def assert_close(lazy, expected, dtype=None):
    assert isinstance(lazy, da.Array)
    result = lazy.compute()
    assert (result.shape, result.dtype) == (lazy.shape, dtype or lazy.dtype)
    assert relative_error(result, expected) <= EPSILON


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_the_functions_give_the_exact_sums(client, problem, dtype):
    vis, weights, image = problem.data(dtype)
    uvw, freq, geometry = chunked(problem.uvw), chunked(problem.freq, 2), problem.geometry
    # Chunks that differ from those of uvw, and that cut the channels.
    lazy_vis, lazy_weights = da.from_array(vis, (7, 2)), chunked(weights, 25)
    dirty = wsrs.distributed.dirty(uvw, freq, lazy_vis, geometry, weights=lazy_weights)
    assert_close(dirty, problem.dirty(vis, weights), real_type(dtype))
    predicted = wsrs.distributed.predict(uvw, freq, image, geometry)
    assert_close(predicted, problem.predict(image), dtype)
    assert predicted.chunks[0] == uvw.chunks[0]
    normal = wsrs.distributed.normal(uvw, freq, chunked(image, 5), geometry, weights=lazy_weights)
    assert_close(normal, problem.dirty(problem.predict(image), weights), real_type(dtype))


@pytest.mark.parametrize("shares", [1, 3, 100])
def test_flags_leading_axes_and_broadcast_weights(client, problem, shares):
    flags = np.random.default_rng(0).random((2, *problem.vis.shape)) < 0.3
    vis, images = np.stack([problem.vis, 1j * problem.vis]), np.stack([problem.image] * 2)
    rows = slice(None) if shares < 100 else slice(4)  # fewer rows than shares
    flags[:, rows.stop or 60 :] = True
    plan = wsrs.distributed.Plan(
        chunked(problem.uvw[rows]),
        problem.freq,
        problem.geometry,
        flags=chunked(flags[:, rows], 11, axis=1),
        shares=shares,
    )
    spoilt = chunked(np.where(flags, np.nan, vis)[:, rows], 20, axis=1)
    for weights, given in [(problem.weights[:, :1], problem.weights[rows, :1]), ([1, 2, 3],) * 2]:
        expected = np.stack([problem.dirty(each, weights) for each in vis * ~flags])
        assert_close(plan.dirty(spoilt, given), expected)
    assert_close(plan.predict(images), (problem.predict(problem.image) * ~flags)[:, rows])


def test_each_partition_gets_its_rows_baselines(client, problem):
    given = chunked(problem.uvw), problem.freq, problem.geometry
    antennas = np.column_stack(np.divmod(np.arange(60), 7))
    plan = wsrs.distributed.Plan(*given, baselines=chunked(antennas, 25), shares=2)
    assert_close(plan.predict(problem.image), problem.predict(problem.image))
    with pytest.raises(ValueError, match=r"baselines has shape \(59,\)"):
        wsrs.distributed.Plan(*given, baselines=np.arange(59))


def test_wavelengths_masks_units_and_no_rows_without_a_client():
    from astropy import units

    problem = small_problem(freq=None)
    masked = np.ma.masked_where(problem.vis.real > 1, problem.vis)
    dirty = wsrs.distributed.dirty(problem.uvw, None, chunked(masked), problem.geometry, shares=2)
    assert_close(dirty, problem.dirty(masked.filled(0)))
    problem = small_problem()
    uvw, freq = problem.uvw / 1e3 * units.km, problem.freq / 1e9 * units.GHz
    plan = wsrs.distributed.Plan(uvw, freq, problem.geometry, shares=2)
    assert_close(plan.predict(problem.image), problem.predict(problem.image))
    plan = wsrs.distributed.Plan(problem.uvw[:0], freq, problem.geometry)
    assert plan.predict(problem.image).compute().shape == (0, 3)
    assert not plan.dirty(problem.vis[:0]).compute().any()


def shares_held(client):
    """For each worker, the identity of each plan that it holds."""

    def plans(dask_worker):
        held = (getattr(value, "__dict__", {}) for value in dask_worker.data.values())
        return sorted(id(each["_plan"]) for each in held if "_plan" in each)

    return client.run(plans)


def test_plans_stay_on_their_workers_until_they_are_dropped(client, problem):
    gc.collect()
    eventually(lambda: not any(shares_held(client).values()))
    plan = wsrs.distributed.Plan(chunked(problem.uvw), problem.freq, problem.geometry)
    before = shares_held(client)
    assert [len(plans) for plans in before.values()] == [1, 1]
    weights = chunked(problem.weights).persist()
    for factor in (1, 2, 3):
        expected = problem.dirty(problem.predict(factor * problem.image), problem.weights)
        assert_close(plan.normal(factor * problem.image, weights), expected)
        assert_close(plan.dirty(chunked(factor * problem.vis)), factor * problem.dirty(problem.vis))
    assert shares_held(client) == before

    lazy = plan.predict(problem.image)
    del plan
    assert_close(lazy, problem.predict(problem.image))
    del lazy
    gc.collect()
    eventually(lambda: not any(shares_held(client).values()))


def test_visibilities_never_reach_the_client(client):
    problem, here = small_problem(rows=2000, freq=np.linspace(1e9, 1.1e9, 256)), os.getpid()

    def ones(uvw):
        assert os.getpid() != here
        return np.ones((len(uvw), 256), complex)

    uvw = chunked(problem.uvw, 500)
    vis = uvw.map_blocks(ones, chunks=(500, 256), meta=np.empty((0, 0), complex))
    scheduler = client.cluster.scheduler
    gather, gathered = scheduler.handlers["gather"], []

    async def counting(keys, **options):
        gathered.extend(scheduler.tasks[key].nbytes for key in keys)
        return await gather(keys, **options)

    scheduler.handlers["gather"] = counting
    try:
        plan = wsrs.distributed.Plan(uvw, problem.freq, problem.geometry, epsilon=1e-2)
        plan.dirty(vis - plan.predict(problem.image)).compute()
    finally:
        scheduler.handlers["gather"] = gather
    assert gathered == [problem.image.nbytes]


def test_a_worker_killed_part_way_changes_nothing(client, problem, tmp_path):
    plan = wsrs.distributed.Plan(chunked(problem.uvw), problem.freq, problem.geometry)
    whole, mark = plan.dirty(chunked(problem.vis)).compute(), tmp_path / "killed"

    def read_or_die(vis, block_id=None):
        if block_id[0] == 3 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return vis

    pids = set(client.run(os.getpid).values())
    vis = chunked(problem.vis).map_blocks(read_or_die, meta=problem.vis[:0])
    np.testing.assert_array_equal(plan.dirty(vis).compute(), whole)
    assert len(pids & set(client.run(os.getpid).values())) == 1
    assert relative_error(whole, problem.dirty(problem.vis)) <= EPSILON
    assert_close(plan.normal(problem.image), problem.dirty(problem.predict(problem.image)))


def test_a_bad_value_is_named_by_its_rows(client, problem):
    vis = problem.vis.copy()
    vis[41, 2] = np.inf
    lazy = wsrs.distributed.dirty(chunked(problem.uvw, 10), problem.freq, vis, problem.geometry)
    with pytest.raises(ValueError, match=r"vis\[40:50\]\[1, 2\] is \(inf"):
        lazy.compute()


def test_a_plan_that_cannot_be_made_is_refused_at_once(client, problem):
    with pytest.raises(ValueError, match="epsilon"):
        wsrs.distributed.Plan(chunked(problem.uvw), problem.freq, problem.geometry, epsilon=1e-20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"uvw": da.zeros((60, 2))}, r"uvw has shape \(60, 2\)"),
        ({"uvw": da.zeros((60, 3))[da.ones(60, dtype=bool)]}, "uvw.compute_chunk_sizes"),
        ({"vis": da.zeros((60, 3, 4))}, r"vis has shape \(60, 3, 4\); it must end in \(60, 3\)"),
        ({"weights": da.ones(60)}, r"give weights\[:, None\]"),
        ({"flags": da.ones((59, 3))}, r"flags has shape \(59, 3\)"),
        ({"freq": [1e9, -1, 2e9]}, r"freq\[1\] is -1"),
        ({"shares": 0}, "shares is 0"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(problem, changes, message):
    given = {name: getattr(problem, name) for name in ("uvw", "freq", "vis", "geometry")}
    with pytest.raises(ValueError, match=message):
        wsrs.distributed.dirty(**(given | changes))


@pytest.mark.parametrize(
    ("chunks", "shares", "expected"),
    [
        ((10, 10, 10, 12), 2, [[0, 10, 20], [20, 30, 42]]),
        ((90, 0, 10), 2, [[0, 50], [50, 90, 100]]),
        ((2,), 5, [[0, 1], [1, 2]]),
    ],
)
def test_shares_are_even_and_end_with_a_chunk_if_they_can(chunks, shares, expected):
    assert Rows(chunks, shares).shares == expected


def test_images_are_summed_in_a_balanced_tree():
    assert in_a_tree("abcde", lambda first, second: f"({first}{second})") == "(((ab)c)(de))"
