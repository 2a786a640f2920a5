"""CLEAN's major cycle: the residuals that the true operator leaves of a model."""

from collections.abc import Mapping
from functools import partial
from itertools import chain, groupby

import numpy as np

from wsrs.reconstruct._clean.components import Models, Sparse, are_points, difference
from wsrs.reconstruct._equations import JoinedEquations, Place
from wsrs.reconstruct._pixels import Pixels, dot, flat, passes, plain, statistics

#: Earlier models, and their residuals.
Before = tuple[Models, Mapping[Place, Pixels]]


class Subtraction:
    """The planes go side by side. A lane holds one dense model, or with facets one band's."""

    def __init__(self, equations: JoinedEquations, threads: int | None) -> None:
        self._equations, self._threads = equations, threads
        #: Images to draw on, which no lane is using.
        self._blanks: list[Pixels] = []

    def of(
        self, models: Models, before: Before | None = None, calls_ahead: float = 0
    ) -> tuple[dict[Place, Pixels], dict[Place, float], dict[Place, float]]:
        """Each plane's residual, its model's flux, and the fall in its misfit since `before`."""

        def work(places: list[Place]) -> list[tuple[Pixels, float, float]]:
            (normal := planes[places[0]].weighted_normal).expect(calls_ahead)
            own = list(map(models.components.in_plane, places))
            images = [self._drawn(models, *pair) for pair in zip(places, own, strict=True)]
            responses = joint[places[0][0]](images) if joint else [normal(images[0])]
            return list(map(partial(self._one, models, before), places, own, images, responses))

        planes, joint = self._equations.planes, self._equations.joint_normals
        parts = [list(own) for _, own in groupby(sorted(models), lambda p: p[0] if joint else p)]
        results = self._equations.lanes.map(work, parts)
        found = dict(zip(chain(*parts), chain(*results), strict=True))
        return (
            {place: residual for place, (residual, _, _) in found.items()},
            {place: flux for place, (_, flux, _) in found.items()},
            {place: gain for place, (_, _, gain) in found.items()},
        )

    def _drawn(self, models: Models, place: Place, own: Sparse) -> Pixels:
        try:
            image = self._blanks.pop()
        except IndexError:
            dirty = self._equations.planes[place].dirty
            image = self._equations.pager.zeros(dirty.shape, dirty.dtype)
        models.draw(image, own, models.is_non_negative)
        return image

    def _one(
        self,
        models: Models,
        before: Before | None,
        place: Place,
        own: Sparse,
        image: Pixels,
        response: Pixels,
    ) -> tuple[Pixels, float, float]:
        plane, pager, gain = self._equations.planes[place], self._equations.pager, 0.0
        if are_points(own):
            flux = sum(float(fluxes.sum()) for _, fluxes in own.values())
        else:  # the image's edge may cut them
            flux = statistics(image, self._threads).total
        residual = np.require(response, image.dtype, ["C", "A", "W"])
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
