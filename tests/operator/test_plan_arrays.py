"""Every kind of array gives the right values, and none is changed."""

import copy

import astropy.units as units
import numpy as np
import pytest
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked

import wsrs
import wsrs.direct
from exact_sum import PRECISIONS, Problem, relative_error, small_problem

EPSILON = 1e-5


@pytest.fixture(params=[wsrs, wsrs.direct], ids=["gridded", "direct"])
def sums(request):
    """The exact sums take their input as the gridder does."""
    return request.param


@pytest.fixture(scope="module")
def problem():
    return small_problem()


def unaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def record_field(array):
    """Strides that are no multiple of the item size, as in a FITS table."""
    records = np.zeros(array.shape, [("tag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "contiguous": np.copy,
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "Fortran": np.asfortranarray,
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "strided": lambda array: np.stack([array, array], axis=-1)[..., 0],
    "unaligned": unaligned,
    "record field": record_field,
    "read-only": read_only,
    "list": np.ndarray.tolist,
    "masked with no mask": np.ma.array,
}


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(sums, problem, layout, dtype):
    flags = np.random.default_rng(0).random(problem.vis.shape) < 0.2
    originals = (problem.uvw, problem.freq, *problem.data(dtype), flags)
    inputs = [LAYOUTS[layout](array) for array in copy.deepcopy(originals)]
    uvw, freq, vis, weights, image, given_flags = inputs

    dirty = sums.dirty(uvw, freq, vis, problem.geometry, weights=weights, flags=given_flags)
    predicted = sums.predict(uvw, freq, image, problem.geometry, flags=given_flags)

    assert relative_error(dirty, problem.dirty(problem.vis, problem.weights * ~flags)) <= EPSILON
    assert relative_error(predicted, problem.predict(problem.image) * ~flags) <= EPSILON
    result_type = np.dtype(np.complex128 if layout == "list" else dtype)
    assert (predicted.dtype, dirty.dtype) == (result_type, np.finfo(result_type).dtype)
    for given, original in zip(inputs, originals, strict=True):
        np.testing.assert_array_equal(given, original)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(
    "other", [bool, np.uint8, np.int64, np.float16, np.float32, np.float64, np.longdouble]
)
def test_other_types_are_converted(problem, other, dtype):
    vis, weights, image = (abs(array).round().astype(other) for array in problem.data(dtype))
    plan = problem.plan(dtype=dtype)
    dirty, predicted = plan.dirty(vis, weights), plan.predict(image)
    assert (predicted.dtype, dirty.dtype) == (dtype, np.finfo(dtype).dtype)
    assert relative_error(dirty, problem.dirty(vis, weights.astype(float))) <= EPSILON
    assert relative_error(predicted, problem.predict(image.astype(float))) <= EPSILON


@pytest.mark.parametrize("coordinate_type", [np.float32, np.int32])
def test_narrow_coordinates_are_worked_in_double(sums, problem, coordinate_type):
    uvw, freq = problem.uvw.astype(coordinate_type), problem.freq.astype(coordinate_type)
    expected = Problem(uvw, freq, problem.geometry).predict(problem.image)
    predicted = sums.predict(uvw, freq, problem.image, problem.geometry, epsilon=1e-11)
    assert relative_error(predicted, expected) <= 1e-11


@pytest.mark.parametrize("shape", [(), (1,), (3,), (60, 1), (1, 3)])
def test_weights_and_flags_broadcast(sums, problem, shape):
    weights = 2.0 + np.arange(np.prod(shape, dtype=int)).reshape(shape)
    flags = weights % 3 == 0
    image = sums.dirty(
        problem.uvw, problem.freq, problem.vis, problem.geometry, weights=weights, flags=flags
    )
    assert relative_error(image, problem.dirty(problem.vis, weights * ~flags)) <= EPSILON


def test_broadcast_data(sums, problem):
    vis = np.broadcast_to(1 + 2j, problem.vis.shape)
    image = np.broadcast_to(problem.image[0], problem.image.shape)
    dirty = sums.dirty(problem.uvw, problem.freq, vis, problem.geometry)
    predicted = sums.predict(problem.uvw, problem.freq, image, problem.geometry)
    assert relative_error(dirty, problem.dirty(vis)) <= EPSILON
    assert relative_error(predicted, problem.predict(image)) <= EPSILON


def test_negative_weights_subtract(sums, problem):
    weights = problem.weights - 1.5
    image = sums.dirty(problem.uvw, problem.freq, problem.vis, problem.geometry, weights=weights)
    assert relative_error(image, problem.dirty(problem.vis, weights)) <= EPSILON


@pytest.mark.parametrize("weights_shape", [(60, 3), (2, 60, 3), (3, 1, 1, 3), (3, 2, 60, 3)])
def test_leading_axes(sums, problem, weights_shape):
    rng = np.random.default_rng(1)
    vis = rng.normal(size=(3, 2, 60, 3)) + 1j * rng.normal(size=(3, 2, 60, 3))
    images = rng.normal(size=(3, 2, *problem.image.shape))
    weights = rng.integers(0, 9, weights_shape) / 4
    dirty = sums.dirty(problem.uvw, problem.freq, vis, problem.geometry, weights=weights)
    predicted = sums.predict(problem.uvw, problem.freq, images, problem.geometry)
    assert (dirty.shape, predicted.shape) == (images.shape, vis.shape)
    for plane in np.ndindex(3, 2):
        assert relative_error(dirty[plane], problem.dirty((vis * weights)[plane])) <= EPSILON
        assert relative_error(predicted[plane], problem.predict(images[plane])) <= EPSILON


@pytest.mark.parametrize("planes", [0, 1, 60])
def test_leading_axes_without_frequencies(sums, planes):
    problem = small_problem(freq=None)
    scale = np.arange(1.0, planes + 1)
    dirty = sums.dirty(problem.uvw, None, np.multiply.outer(scale, problem.vis), problem.geometry)
    expected = np.multiply.outer(scale, problem.dirty(problem.vis))
    assert dirty.shape == expected.shape
    np.testing.assert_allclose(dirty, expected, atol=EPSILON * abs(expected).max(initial=0))
    assert sums.predict(problem.uvw, None, dirty, problem.geometry).shape == (planes, 60)


def hide(array, mask):
    return np.ma.array(np.where(mask, np.nan, array), mask=mask)


@pytest.mark.parametrize("name", ["vis", "weights", "uvw", "freq"])
def test_masked_samples_are_ignored(sums, problem, name):
    arrays = {key: getattr(problem, key) for key in ("uvw", "freq", "vis", "weights")}
    mask = np.arange(arrays[name].size).reshape(arrays[name].shape) % 7 == 1
    arrays[name] = hide(arrays[name], mask)
    ignored = mask.any(axis=1, keepdims=True) if name == "uvw" else mask
    weights = arrays.pop("weights")
    image = sums.dirty(*arrays.values(), problem.geometry, weights=weights)
    assert type(image) is np.ndarray
    assert relative_error(image, problem.dirty(problem.vis, problem.weights * ~ignored)) <= EPSILON


def test_masked_pixels_are_ignored(sums, problem):
    mask = problem.image > 0.5
    vis = sums.predict(problem.uvw, problem.freq, hide(problem.image, mask), problem.geometry)
    assert relative_error(vis, problem.predict(problem.image * ~mask)) <= EPSILON


def test_a_mask_applies_to_its_own_plane(sums, problem):
    vis = np.stack([problem.vis, problem.vis])
    mask = np.random.default_rng(2).random(vis.shape) < 0.3
    images = sums.dirty(problem.uvw, problem.freq, hide(vis, mask), problem.geometry)
    for image, ignored in zip(images, mask, strict=True):
        assert relative_error(image, problem.dirty(problem.vis, ~ignored)) <= EPSILON


def test_quantities_are_converted(sums, problem):
    uvw, freq = (problem.uvw * units.m).to(units.km), (problem.freq * units.Hz).to(units.MHz)
    image = sums.dirty(uvw, freq, problem.vis * units.Jy, problem.geometry)
    assert relative_error(np.asarray(image), problem.dirty(problem.vis)) <= EPSILON


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        lambda quantity: [list(row) if row.ndim else row for row in quantity],
        Column,
        MaskedColumn,
        np.ma.array,
        Masked,
    ],
)
def test_a_unit_counts_whatever_holds_it(sums, problem, wrap):
    uvw, freq = wrap(problem.uvw / 1e3 * units.km), wrap(problem.freq / 1e6 * units.MHz)
    image = sums.dirty(uvw, freq, problem.vis, problem.geometry)
    assert relative_error(image, problem.dirty(problem.vis)) <= EPSILON


def test_a_column_keeps_its_mask_and_needs_no_unit(sums, problem):
    mask = np.array([False, True, False])
    freq = MaskedColumn(np.where(mask, np.nan, problem.freq / 1e6), mask=mask, unit="MHz")
    image = sums.dirty(Column(problem.uvw), freq, problem.vis, problem.geometry)
    assert relative_error(image, problem.dirty(problem.vis, ~mask)) <= EPSILON


@pytest.mark.parametrize("name", ["vis", "weights"])
def test_a_masked_row_may_have_any_uvw(sums, problem, name):
    mask, uvw = np.zeros(problem.vis.shape, bool), problem.uvw.copy()
    mask[7], uvw[7] = True, 1e30
    arrays = {"vis": problem.vis, "weights": problem.weights}
    arrays[name] = hide(arrays[name], mask)
    image = sums.dirty(uvw, problem.freq, geometry=problem.geometry, **arrays)
    assert relative_error(image, problem.dirty(problem.vis, problem.weights * ~mask)) <= EPSILON


def test_quantities_of_the_wrong_kind_are_refused(sums, problem):
    with pytest.raises((ValueError, TypeError), match="uvw"):
        sums.dirty(problem.uvw * units.kg, problem.freq, problem.vis, problem.geometry)
    with pytest.raises((ValueError, TypeError), match="freq"):
        sums.dirty(problem.uvw, problem.freq * units.K, problem.vis, problem.geometry)
    with pytest.raises((ValueError, TypeError), match="uvw"):  # metres are not wavelengths
        sums.dirty(problem.uvw * units.m, None, problem.vis[:, 0], problem.geometry)


@pytest.mark.parametrize(("rows", "channels"), [(0, 3), (60, 0), (0, 0)])
def test_no_samples(sums, problem, rows, channels):
    uvw, freq = problem.uvw[:rows], problem.freq[:channels]
    image = sums.dirty(uvw, freq, problem.vis[:rows, :channels], problem.geometry)
    np.testing.assert_array_equal(image, np.zeros(problem.image.shape), strict=True)
    assert sums.predict(uvw, freq, problem.image, problem.geometry).shape == (rows, channels)


def test_an_image_wholly_below_the_horizon(sums, problem):
    geometry = wsrs.ImageGeometry(21, 16, 0.001, 0.001, 0.9, 0.9)
    assert not sums.dirty(problem.uvw, problem.freq, problem.vis, geometry).any()
    assert not sums.predict(problem.uvw, problem.freq, problem.image, geometry).any()
