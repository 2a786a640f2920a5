"""`wsrs.torch` under autograd, against the dense matrix."""

import numpy as np
import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck

import differentiable as small
import wsrs
from differentiable import PLAN, PROBLEM
from exact_sum import relative_error

DENSE = small.dense_sums(torch.einsum, torch.tensor(small.MATRIX))
SUMS = {
    "whole": small.planned_sums(wsrs.torch),
    "blocks": small.sums_in_blocks(wsrs.torch, torch.cat),
}


def leaves(*arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def two_orders(sums, point):
    first = grad(small.loss(sums, *point), point, create_graph=True)
    second = grad(sum((each * each).real.sum() for each in first), point)
    return [each.numpy(force=True) for each in first + second]


@pytest.mark.parametrize("sums", SUMS)
@pytest.mark.parametrize("image", small.IMAGES)
@pytest.mark.parametrize("weights", small.WEIGHTS)
def test_derivatives_are_the_dense_matrix_s(sums, image, weights):
    cube = np.stack([small.IMAGES[image], small.IMAGES[image] ** 2])
    point = leaves(cube, PROBLEM.vis, small.WEIGHTS[weights])
    assert max(map(relative_error, two_orders(SUMS[sums], point), two_orders(DENSE, point))) < 1e-10


@pytest.mark.parametrize("check", [gradcheck, gradgradcheck])
@pytest.mark.parametrize("image", small.IMAGES)
def test_gradcheck(check, image):
    predict, dirty = SUMS["whole"]
    assert check(predict, leaves(small.IMAGES[image]))
    assert check(dirty, leaves(PROBLEM.vis, small.WEIGHTS["rows"]))


def test_ignored_samples_leave_gradients_finite():
    weights = np.where(small.FLAGS, np.nan, PROBLEM.weights * [1, 0, 1])
    point = leaves(np.where(weights > 0, PROBLEM.vis, np.nan), weights)
    assert all(each.isfinite().all() for each in grad(wsrs.torch.dirty(PLAN, *point).sum(), point))


def test_single_precision_and_lazy_conjugates():
    plan, vis = PROBLEM.plan(dtype=np.complex64), torch.tensor(PROBLEM.vis, dtype=torch.complex64)
    image = wsrs.torch.dirty(plan, vis.conj())
    assert image.dtype == torch.float32
    assert relative_error(image.numpy(), PROBLEM.dirty(PROBLEM.vis.conj())) < 1e-5


@pytest.mark.parametrize(("function", "arguments", "error", "message"), small.MISTAKES)
def test_mistakes_name_the_remedy(function, arguments, error, message):
    with pytest.raises(error, match=message):
        getattr(wsrs.torch, function)(*arguments)


def test_a_tensor_on_another_device_names_the_remedy():
    with pytest.raises(ValueError, match=r"image is on meta.*\.cpu\(\)"):
        wsrs.torch.predict(PLAN, torch.empty(3, 4, device="meta"))
