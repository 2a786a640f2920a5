"""CLEAN's major cycle: the residuals that the true operator leaves of a model."""

from collections.abc import Mapping

import numpy as np

from wsrs.reconstruct._clean.components import Models, Sparse, are_points, difference
from wsrs.reconstruct._equations import JoinedEquations, Place
from wsrs.reconstruct._pixels import Pixels, dot, flat, passes, plain, statistics

#: Earlier models, and their residuals.
Before = tuple[Models, Mapping[Place, Pixels]]


class Subtraction:
    """The planes go side by side, and each lane holds one dense model."""

    def __init__(self, equations: JoinedEquations, threads: int | None) -> None:
        self._equations, self._threads = equations, threads
        #: Images to draw on, which no lane is using.
        self._blanks: list[Pixels] = []

    def of(
        self, models: Models, before: Before | None = None, calls_ahead: float = 0
    ) -> tuple[dict[Place, Pixels], dict[Place, float], dict[Place, float]]:
        """Each plane's residual, its model's flux, and the fall in its misfit since `before`."""

        def work(place: Place) -> tuple[Pixels, float, float]:
            self._equations.planes[place].weighted_normal.expect(calls_ahead)
            return self._one(place, models, before)

        found = dict(zip(models, self._equations.lanes.map(work, models), strict=True))
        return (
            {place: residual for place, (residual, _, _) in found.items()},
            {place: flux for place, (_, flux, _) in found.items()},
            {place: gain for place, (_, _, gain) in found.items()},
        )

    def _one(
        self, place: Place, models: Models, before: Before | None
    ) -> tuple[Pixels, float, float]:
        plane, pager, gain = self._equations.planes[place], self._equations.pager, 0.0
        try:
            image = self._blanks.pop()
        except IndexError:
            image = pager.zeros(plane.dirty.shape, plane.dirty.dtype)
        own = models.components.in_plane(place)
        models.draw(image, own, models.is_non_negative)
        if are_points(own):
            flux = sum(float(fluxes.sum()) for _, fluxes in own.values())
        else:  # the image's edge may cut them
            flux = statistics(image, self._threads).total
        residual = np.require(plane.weighted_normal(image), image.dtype, ["C", "A", "W"])
        passes(self._threads).mix(flat(residual), -1 / plane.sums.weight, plain(plane.dirty), 1)
        models.erase(image, own)
        if before is not None:
            step = difference(own, before[0].components.in_plane(place))
            gain = self._gain(models, step, image, before[1][place], residual)
        self._blanks.append(image)
        return pager.kept(residual), flux, gain

    def _gain(self, models: Models, step: Sparse, blank: Pixels, *residuals: Pixels) -> float:
        """For a step s, the misfit falls by s · (residual before + residual after)."""
        if are_points(step):
            pairs = [
                (fluxes, x.flat[places]) for places, fluxes in step.values() for x in residuals
            ]
            return sum(dot(*pair) for pair in pairs)
        models.draw(blank, step, is_non_negative=False)
        gain = sum(dot(blank, residual, self._threads) for residual in residuals)
        models.erase(blank, step)
        return gain
