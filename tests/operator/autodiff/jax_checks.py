"""`wsrs.jax` under JAX's transformations, against the dense matrix."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import differentiable as small
import wsrs
from differentiable import PLAN, PROBLEM
from exact_sum import relative_error

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Compiling takes far longer than these few sums do. XLA still rewrites the graph as usual.
jax.config.update("jax_disable_most_optimizations", True)

DENSE = small.dense_sums(jnp.einsum, small.MATRIX)
SUMS = {
    "whole": small.planned_sums(wsrs.jax),
    "blocks": small.sums_in_blocks(wsrs.jax, jnp.concatenate),
}
gradient = partial(jax.grad, argnums=(0, 1, 2))


def along_itself(function):
    return lambda *point: jax.jvp(function, point, point)


def stacked(function, axes):
    def mapped(*point):
        pairs = zip(point, axes, strict=True)
        point = [x if axis is None else jnp.stack([x, x * x], axis) for x, axis in pairs]
        return jax.vmap(function, axes)(*point)

    return mapped


TRANSFORMATIONS = {
    "grad": gradient,
    "jit-grad": lambda f: jax.jit(gradient(f)),
    "grad-jit": lambda f: gradient(jax.jit(f)),
    "jvp-grad": lambda f: jax.jit(along_itself(gradient(f))),
    "vmap-grad": lambda f: jax.jit(stacked(gradient(f), (1, None, None))),
    "grad-vmap": lambda f: jax.jit(gradient(lambda *x: stacked(f, (None, None, 0))(*x).prod())),
    "hessian": lambda f: jax.jit(jax.hessian(f, 2)),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.parametrize(
    ("sums", "image", "weights"),
    [("whole", "real", "samples"), ("whole", "complex", "channels"), ("blocks", "real", "rows")],
)
def test_derivatives_are_the_dense_matrix_s(name, sums, image, weights):
    point = tuple(map(jnp.asarray, (small.IMAGES[image], PROBLEM.vis, small.WEIGHTS[weights])))
    ours, exact = (
        jax.tree.leaves(TRANSFORMATIONS[name](partial(small.loss, each))(*point))
        for each in (SUMS[sums], DENSE)
    )
    assert max(map(relative_error, ours, exact)) < 1e-10


@pytest.mark.parametrize("image", small.IMAGES)
def test_check_grads(image):
    predict, dirty = SUMS["whole"]
    check_grads(predict, (small.IMAGES[image],), order=2)
    check_grads(dirty, (PROBLEM.vis, small.WEIGHTS["rows"]), order=2)


PLACED_CALLS = {
    "predict": lambda sums: lambda image, _vis, _weights: sums[0](image),
    "dirty": lambda sums: lambda _image, vis, weights: sums[1](vis, weights),
    "jit": lambda sums: jax.jit(partial(small.loss, sums)),
    "grad": lambda sums: gradient(partial(small.loss, sums)),
    "linear grad": lambda sums: jax.grad(lambda image, *_: sums[0](image).real.sum()),
    "jvp": lambda sums: along_itself(partial(small.loss, sums)),
    "vmap": lambda sums: stacked(partial(small.loss, sums), (0, None, None)),
}


@pytest.mark.parametrize(
    ("name", "place"),
    [(name, "second") for name in PLACED_CALLS]
    + [("dirty", "weights only"), ("dirty", "default"), ("predict", "both"), ("jit", "both")],
)
def test_results_lie_where_the_dense_matrix_s_do(name, place):
    devices = jax.devices("cpu")
    both = jax.NamedSharding(jax.sharding.Mesh(devices, "x"), jax.P(None, "x"))
    places = {"second": [devices[1]] * 3, "weights only": [None, None, devices[1]]}
    places |= {"default": [None] * 3, "both": [both, None, None]}
    with jax.default_device(devices[place == "default"]):
        point = small.IMAGES["real"], PROBLEM.vis, small.WEIGHTS["samples"]
        point = list(map(jax.device_put, point, places[place]))
        ours, exact = (
            jax.tree.leaves(PLACED_CALLS[name](s)(*point)) for s in (SUMS["whole"], DENSE)
        )
    assert [(x.devices(), x.committed) for x in ours] == [(x.devices(), x.committed) for x in exact]
    assert max(map(relative_error, ours, exact)) < 1e-10


def test_ignored_samples_leave_gradients_finite():
    weights = np.where(small.FLAGS, np.nan, PROBLEM.weights * [1, 0, 1])
    vis = np.where(weights > 0, PROBLEM.vis, np.nan)
    total = jax.grad(lambda *both: wsrs.jax.dirty(PLAN, *both).sum(), (0, 1))
    assert all(np.isfinite(each).all() for each in total(vis, weights))


def test_single_precision():
    plan = PROBLEM.plan(dtype=np.complex64)
    with jax.enable_x64(False):
        image = jax.jit(lambda x: wsrs.jax.dirty(plan, wsrs.jax.predict(plan, x)))(PROBLEM.image)
        with pytest.raises(TypeError, match="jax_enable_x64"):
            wsrs.jax.predict(PLAN, PROBLEM.image)
    assert image.dtype == np.float32
    assert relative_error(image, PROBLEM.dirty(PROBLEM.predict(PROBLEM.image))) < 2e-5


@pytest.mark.parametrize(("function", "arguments", "error", "message"), small.MISTAKES)
def test_mistakes_name_the_remedy(function, arguments, error, message):
    with pytest.raises(error, match=message):
        getattr(wsrs.jax, function)(*arguments)


def test_compiling_for_a_gpu_names_the_remedy():
    traced = jax.jit(partial(wsrs.jax.predict, PLAN)).trace(PROBLEM.image)
    with pytest.raises(ValueError, match=r"jax\.device_put"):
        traced.lower(lowering_platforms=("cuda",))
