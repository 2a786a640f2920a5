"""Makes an image's Hessian from the partitions' PSFs, if the budget has room for it."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from wsrs import ImageGeometry
from wsrs._imaging.imager import Imager
from wsrs._imaging.layer_psfs import NormalCost, PsfRequest, psfs_at_once
from wsrs._imaging.quantities import format_bytes
from wsrs._imaging.selection import ImageKey
from wsrs._operator.psf_layers import Convolution, PsfLayers
from wsrs._operator.request import read_request
from wsrs._progress import report, say


class HessianOffer:
    """Nothing is worked out until it is asked for."""

    def __init__(self, imager: Imager, key: ImageKey) -> None:
        self._imager, self._key, self._options = imager, key, imager.selection.options

    @cached_property
    def _cost(self) -> NormalCost:
        return self._imager.normal_cost(self._key)

    @cached_property
    def _layers(self) -> PsfLayers:
        options, w_range = self._options, (self._cost.lowest, self._cost.highest)
        double = options.dtype == np.complex128
        return PsfLayers(self._imager.geometry, w_range, options.epsilon, double)

    @property
    def calls_to_repay(self) -> float:
        cost, workers = self._cost, self._imager.workers
        return self._layers.calls_to_repay(cost.seconds / workers, cost.samples / workers)

    def take(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """What serves for `Imager.normal`, or None if it does not fit."""
        imager, layers = self._imager, self._layers
        here, for_gridding = imager.rooms_beside(layers.bytes + layers.set_up_bytes)
        # The sum of the workers' PSFs takes twice its size while it arrives.
        at_once = min(psfs_at_once(layers, for_gridding), math.floor(here / 2 / layers.psf_bytes))
        if at_once < 1:
            return None
        if imager.holds_samples:  # a pass then reads nothing, so more would only take memory
            at_once = 1
        psfs: list[np.ndarray] = []
        samples = self._cost.samples / imager.workers
        threads = read_request(imager.geometry, threads=self._options.threads).threads

        def psf_of(layer: int) -> np.ndarray:
            if not psfs:
                numbers = range(layer, min(layer + at_once, int(layers.count)))
                request = PsfRequest(layers, numbers, for_gridding, samples)
                psfs.extend(imager.layer_psfs(self._key, request))
            return np.require(psfs.pop(0), requirements="A")  # as it may not be, off the network

        try:
            convolution = layers.convolution(psf_of, threads)
        except MemoryError:  # which only the coverage can show
            return None
        imager.set_aside(convolution)
        say(("hessian", f"{layers.count} layers, {format_bytes(layers.bytes)}"))
        return lambda model: _applied(convolution, model, imager.geometry)


def _applied(convolution: Convolution, model: np.ndarray, geometry: ImageGeometry) -> np.ndarray:
    report(0.0)
    image = np.empty(geometry.shape, model.dtype)
    convolution.normal(model.ravel(), [], image.reshape(-1), report)
    return image
