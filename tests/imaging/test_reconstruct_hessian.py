"""Reconstructions that change from `normal` to a Hessian: when they do, and that it is the same."""

import logging

import numpy as np
import pytest

import runs
import wsrs
from clusters import client, cluster  # noqa: F401
from file_reference import relative_error
from simulated_files import SCALE, simulate, write_measurement_set
from wide_field import observe, points
from wsrs import imaging
from wsrs._cli import main
from wsrs._imaging.executor import Executor
from wsrs._imaging.hessian import HessianOffer
from wsrs._imaging.operator import BandOperator
from wsrs._imaging.sums import BandSums
from wsrs._operator.psf_layers import PsfLayers
from wsrs._run.plan import RunPlan
from wsrs.distributed._executor import DaskExecutor
from wsrs.reconstruct import clean, maximum_entropy

# ruff: noqa: F811
PIXELS = {"size": (45, 38), "scale": SCALE}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    simulation = simulate(bands=((140e6, 146e6, 4), (178e6, 166e6, 7)))
    for window in simulation.windows:  # one worker has no V at all
        window.flags[: len(window.flags) // 2 + 1, :, 1] = True
    return write_measurement_set(tmp_path_factory.mktemp("hessian") / "obs.ms", simulation)


@pytest.fixture(params=[True, False], ids=["held", "streamed"])
def is_held(request, monkeypatch):
    monkeypatch.setattr(RunPlan, "holds_samples", request.param)
    return request.param


def repaid_after(monkeypatch, calls):
    monkeypatch.setattr(PsfLayers, "calls_to_repay", lambda *_: calls)


def counted(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(None) or method(*args))
    return calls


def operators_of(path, executor, **options):
    return runs.operators_of(path, executor, **PIXELS | options)[0]


@pytest.mark.parametrize("is_local", [True, False], ids=["here", "workers"])
@pytest.mark.parametrize(
    "options",
    [
        {"weight": "briggs", "pol": "IV", "channels_out": 2},
        {"center": (60.5, 39.6), "taper": "8amin", "epsilon": 1e-6},
        {"spw": 1, "epsilon": 1e-9},
    ],
)
def test_the_operators_hessian_is_its_normal(client, path, is_held, is_local, options):
    model = np.random.default_rng(0).normal(size=PIXELS["size"][::-1])
    for operator in operators_of(path, Executor() if is_local else DaskExecutor(client), **options):
        own = operator.work.grid.settings
        for key in operator.keys:
            offer, pixels = HessianOffer(operator, key), model.astype(own.real)
            assert offer.calls_to_repay > 0
            found, expected = offer.build_hessian()(pixels), operator.normal(key, pixels)
            assert found.dtype == expected.dtype
            assert relative_error(found, expected) < 2 * own.epsilon


def test_a_hessians_memory_is_given_out_only_once(path):
    (operator,) = operators_of(path, Executor(), memory="200MB")
    before = operator.work.rooms_beside()[0]
    hessian = HessianOffer(operator, *operator.keys).build_hessian()
    assert operator.work.rooms_beside()[0] < before
    del hessian
    assert operator.work.rooms_beside()[0] == before


def test_psfs_share_a_pass_only_if_it_is_streamed_and_there_is_room(path, is_held, monkeypatch):
    (operator,) = operators_of(path, Executor())
    (key,), model = operator.keys, np.eye(*PIXELS["size"][::-1], dtype=np.float32)
    passes = counted(monkeypatch, BandSums, "layer_psfs")
    roomy = HessianOffer(operator, key).build_hessian()(model)
    assert len(passes) > 2 if is_held else len(passes) == 1
    passes.clear()
    monkeypatch.setattr("wsrs._imaging.hessian.psfs_at_once", lambda *_: 2)
    assert relative_error(HessianOffer(operator, key).build_hessian()(model), roomy) < 1e-5
    assert len(passes) > 1


@pytest.mark.parametrize(
    "options",
    [
        {"major_gain": 0.3, "threshold": 0.05},
        {"major_gain": 0.3, "threshold": 0.05, "channels_out": 2, "join_channels": True},
        {"method": "maxent"},
    ],
)
def test_the_samples_are_then_visited_a_fixed_few_times(
    path, is_held, options, monkeypatch, caplog
):
    calls = counted(monkeypatch, BandOperator, "normal")
    repaid_after(monkeypatch, np.inf)
    expected = imaging.reconstruct(path, **PIXELS, **options)
    assert len(calls) > 8
    calls.clear()
    repaid_after(monkeypatch, 2)
    with caplog.at_level(logging.INFO, "wsrs"):
        found = imaging.reconstruct(path, **PIXELS, **options)
    assert len(calls) <= 2
    assert caplog.text.count("hessian  ") == options.get("channels_out", 1)
    assert relative_error(found.image, expected.image) < 0.01


def test_without_the_memory_the_samples_serve(path, monkeypatch):
    repaid_after(monkeypatch, 2)
    calls = counted(monkeypatch, BandOperator, "normal")
    options = {"size": 300, "scale": SCALE, "major_gain": 0.3, "threshold": 0.05}
    assert imaging.reconstruct(path, memory="60MB", **options).converged
    assert len(calls) > 8


def test_the_cost_model_takes_a_hessian_only_where_it_repays(monkeypatch):
    sky = points((16, 16), (3, 11, 1.0), (9, 5, 0.5))
    field = observe(sky, degrees=1, noise=5.0, times=60)
    calls = counted(monkeypatch, wsrs.Plan, "normal")
    result = maximum_entropy(field.plan(), field.vis, noise=5.0)
    assert len(calls) == 1
    exact = field.dirty(field.vis - field.predict(result.model))
    np.testing.assert_allclose(result.residual, exact, atol=2e-5)

    calls.clear()
    assert clean(field.plan(), field.vis).cycles <= len(calls)
    calls.clear()
    maximum_entropy(field.plan(parameters=field.plan().parameters), field.vis, noise=5.0)
    assert len(calls) > 8


def test_the_command_takes_the_evidence(path, tmp_path, capsys):
    command = ["reconstruct", str(path), "-o", str(tmp_path / "sky"), "--size", "40", "--evidence"]
    assert main(command) != 0
    assert "--evidence has no effect on --method clean" in capsys.readouterr().err
    assert main([*command, "--scale", SCALE, "--method", "maxent"]) == 0
    assert "greatest evidence" in capsys.readouterr().out
