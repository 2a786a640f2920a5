"""Earth-rotation tracks, whole or with the defects that real ones have."""

from dataclasses import dataclass

import numpy as np

from exact_sum import SPEED_OF_LIGHT, Problem

DEFECTS = [
    "gaps",
    "lost",
    "single",
    "wrong",
    "late",
    "jitter",
    "redundant",
    "twins",
    "autos",
    "reversed",
    "two_nights",
]
ORDERS = ["time", "baseline", "shuffled"]


@dataclass
class Tracks:
    """`reach` is the longest baseline's, as a part of the pixels' limit. `step` is in radians."""

    baselines: int = 5
    dumps: int = 100
    step: float = 6e-4
    reach: float = 0.5
    declination: float = -0.7
    order: str = "time"
    defects: tuple[str, ...] = ()
    seed: int = 0

    def rows(self, geometry, freq):
        """uvw in metres, and a label for each row."""
        rng, has = np.random.default_rng(self.seed), self.defects.__contains__
        xyz = rng.uniform(-0.57, 0.57, (self.baselines, 3))
        xyz[1:] *= 10 ** rng.uniform(-2, 0, (self.baselines - 1, 1))
        pixel = max(abs(geometry.dl), abs(geometry.dm))
        xyz *= self.reach / (2 * pixel) * SPEED_OF_LIGHT / np.max(freq)
        # As LOFAR's pairs of ears: the same length, and almost the same direction.
        nearly = (xyz + 1e-5 * np.cross(xyz, [0.3, 0.5, 0.8]))[: len(xyz) // 3 * has("twins")]
        xyz = np.concatenate(
            [xyz, xyz[: 2 * has("redundant")], nearly, np.zeros((2 * has("autos"), 3))]
        )
        dumps = np.arange(self.dumps, dtype=float)
        if has("gaps"):  # one of whole dumps, and one that starts a new scan
            dumps += 3 * (dumps > self.dumps // 4) + 40.37 * (dumps > self.dumps // 2)
        if has("two_nights"):
            dumps = np.r_[dumps, dumps + 0.4]
        dumps = dumps[::-1] if has("reversed") else dumps
        dumps = np.repeat(dumps[:, None], len(xyz), axis=1)
        if has("late"):  # as the centroid of a dump that was partly flagged
            dumps += (rng.random(dumps.shape) < 0.02) * 10 ** rng.uniform(-5, -0.3, dumps.shape)
        if has("jitter"):  # of the time stamps, as in real sets from the VLA and ALMA
            dumps += rng.normal(0, 3e-3, (len(dumps), 1))
        hour, (x, y, z) = rng.uniform(-3, 3) + self.step * dumps, xyz.T
        meridian = np.cos(hour) * x - np.sin(hour) * y
        cos, sin = np.cos(self.declination), np.sin(self.declination)
        u = np.sin(hour) * x + np.cos(hour) * y
        uvw = np.stack([u, cos * z - sin * meridian, sin * z + cos * meridian], axis=-1)
        labels = np.broadcast_to(np.arange(len(xyz)), hour.shape)
        if self.order == "baseline":
            uvw, labels = uvw.swapaxes(0, 1), labels.T
        uvw, labels = uvw.reshape(-1, 3), labels.ravel()
        if has("wrong"):
            wrong = rng.random(len(uvw)) < 0.02
            uvw[wrong] *= 1 + rng.normal(size=(wrong.sum(), 3)) * 10 ** rng.uniform(
                -9, -1, (wrong.sum(), 1)
            )
        if has("single"):
            uvw = uvw.astype(np.float32).astype(float)
        kept = np.flatnonzero(rng.random(len(uvw)) >= 0.1 * has("lost"))
        kept = rng.permutation(kept) if self.order == "shuffled" else kept
        return uvw[kept], labels[kept]

    def problem(self, geometry, freq):
        uvw, labels = self.rows(geometry, freq)
        return Problem(uvw, freq, geometry, self.seed), labels
