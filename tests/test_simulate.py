import numpy as np
import pytest

from wsrs import _simulate


def test_sources_are_those_of_the_paper(shared):
    table = np.loadtxt(shared / "data/paper_sources.csv", delimiter=",", skiprows=1, dtype=int)
    sky = _simulate.paper_sky()
    assert np.count_nonzero(sky) == 34
    np.testing.assert_array_equal(sky[450 + table[:, 1], 450 + table[:, 0]], table[:, 2])


def test_layout_resembles_the_real_b_configuration(shared):
    real = np.loadtxt(shared / "data/arrays/vla_b.csv", delimiter=",", skiprows=1)
    # The real positions are not measured from where the arms meet; the innermost three surround it.
    real -= real[::9].mean(axis=0)
    separations = np.linalg.norm(real[:, None] - _simulate.vla_like_array(), axis=-1)
    assert np.all(separations.min(axis=1) < 0.1 * np.linalg.norm(real, axis=1) + 50)


def test_a_level_array_has_no_w_at_the_zenith():
    antennas = _simulate.vla_like_array()
    uvw = _simulate.earth_rotation_uvw(antennas, [0.0], _simulate.VLA_LATITUDE_DEG)
    assert uvw.shape == (351, 3)
    np.testing.assert_allclose(uvw[:, 2], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("hour_angle", "declination", "expected"),
    [(0, 0, [2, 3, 1]), (6, 0, [1, 3, -2]), (0, 90, [2, -1, 3])],
)
def test_uvw_axes_point_east_north_and_at_the_source(hour_angle, declination, expected):
    antennas = np.array([[0.0, 0, 0], [1, 2, 3]])
    uvw = _simulate.earth_rotation_uvw(antennas, [hour_angle], declination)
    np.testing.assert_allclose(uvw, [expected], atol=1e-14)
