"""A problem small enough to differentiate numerically, and its dense matrix."""

import numpy as np

import wsrs
from exact_sum import random_problem

PROBLEM = random_problem(wsrs.ImageGeometry(4, 3, -0.05, 0.07, 0.1, -0.05), rows=5)
FLAGS = np.arange(15).reshape(5, 3) % 7 == 2
#: As (rows, channels, ny, nx).
MATRIX = PROBLEM.matrix.reshape(5, 3, 3, 4) * ~FLAGS[..., None, None]
PLAN = PROBLEM.plan(epsilon=1e-12, flags=FLAGS)
IN_BLOCKS = wsrs.Plan.from_blocks(
    [(PROBLEM.uvw[:2], PROBLEM.freq), (PROBLEM.uvw[2:], PROBLEM.freq)],
    PROBLEM.geometry,
    epsilon=1e-12,
    flags=[FLAGS[:2], FLAGS[2:]],
)
IMAGES = {"real": PROBLEM.image, "complex": PROBLEM.image + 1j * PROBLEM.image[::-1] ** 2}
WEIGHTS = {
    "samples": PROBLEM.weights,
    "rows": PROBLEM.weights[:, :1],
    "channels": PROBLEM.freq / 1e9,
}

#: Each function's arguments, the error, and what its message must say.
MISTAKES = [
    ("predict", (PLAN, PROBLEM.image.T), ValueError, r"must end in \(3, 4\)"),
    ("predict", (PLAN, "sky"), TypeError, "image is a str; give"),
    ("predict", (PROBLEM.image, PLAN), TypeError, "give a wsrs.Plan"),
    ("predict", (PLAN, np.ma.masked_less(PROBLEM.image, 0)), TypeError, "fill it"),
    ("dirty", (PLAN, PROBLEM.vis.T), ValueError, r"must end in \(5, 3\)"),
    ("dirty", (PLAN, PROBLEM.vis, np.ones(5)), ValueError, r"give weights\[:, None\]"),
    ("dirty", (PLAN, PROBLEM.vis, PROBLEM.vis), TypeError, "give real weights"),
    ("dirty", (PLAN, PROBLEM.vis * np.nan), ValueError, r"vis\[0, 0\].*flag the sample"),
    ("dirty", (IN_BLOCKS, PROBLEM.vis), TypeError, "give a list"),
]


def loss(sums, image, vis, weights):
    """Uses both sums, and is linear in none of its arguments. `sums` has `predict` and `dirty`."""
    predict, dirty = sums
    return ((dirty(predict(image) * vis - 1j, weights) - 1) ** 2).sum()


def dense_sums(einsum, matrix):
    def dirty(vis, weights):
        return einsum("rcyx,...rc->...yx", matrix.conj(), vis * weights).real

    return lambda image: einsum("rcyx,...yx->...rc", matrix, image + 0j), dirty


def planned_sums(module):
    return lambda image: module.predict(PLAN, image), lambda *both: module.dirty(PLAN, *both)


def sums_in_blocks(module, concatenate):
    def dirty(vis, weights):
        parts = [weights] * 2 if weights.ndim == 1 else [weights[:2], weights[2:]]
        return module.dirty(IN_BLOCKS, [vis[..., :2, :], vis[..., 2:, :]], parts)

    return lambda image: concatenate(module.predict(IN_BLOCKS, image), -2), dirty
