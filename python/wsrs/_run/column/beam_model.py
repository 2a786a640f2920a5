"""A model in true flux, as the primary beam of one input lets it be seen."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from wsrs._beams.observed import Beams
from wsrs._data.bands import Bands, nearest_bands
from wsrs._data.selection import PlaneKey, Selection
from wsrs._imaging.spectral_nodes import Nodes
from wsrs._mean_beam.exposure import even_exposure
from wsrs._mean_beam.lattice import Lattice
from wsrs._mean_beam.mean import among, mean_beam, response_of
from wsrs._mean_beam.response import Response
from wsrs._run.column.model_column import Sky, frequencies_of
from wsrs._settings.stokes import coefficient

#: In ln ν. Channels this close share an image, which at half power errs by 1.4% at most.
_BAND_STEP = 0.02
#: A smooth spectrum follows the beam too, over bands this wide with at least so many nodes.
_SMOOTH_STEP, _BEAM_NODES = 0.15, 5


def through_beam(
    sky: Sky, selection: Selection, beams: Beams, axes: np.ndarray
) -> tuple[Selection, Sky]:
    """`axes` are the unit vectors of the model's l, m and n.

    The bands are cut finer, and a beam that polarises gives every Stokes parameter. If it is among
    the facets' gains, the model gets only what those leave of it.
    """
    facets = sky.directions.facets if sky.directions and selection.settings.has_gains else None
    lattice, pols = Lattice.over(sky.geometry, axes, selection, beams), sky.pols
    bands, planes = _finer(selection, _SMOOTH_STEP if sky.nodes else _BAND_STEP)
    selection, (of,) = replace(selection, bands=bands), selection.inputs
    if sky.directions is None and beams.entries > 1 and set(pols) <= set("IQUV"):
        present = {name for key in of.windows for name in of.dataset.windows[key].correlations}
        pols = tuple(pol for pol in "IQUV" if any(coefficient(pol, name) for name in present))

    @lru_cache(4)
    def response(interval: int, band: int, frequency: float) -> Response:
        own = _at(selection, frequency) if sky.nodes else selection
        exposure = even_exposure(own, beams, interval, 0 if sky.nodes else band)
        mean = mean_beam(selection, beams, interval, exposure, lattice, facets)
        if mean.facets:
            return Response(lattice, mean.left_in_facets(selection, pols), facets)
        if pols == sky.pols:
            return Response(lattice, response_of(mean.mueller, selection, pols)[None])
        return Response(lattice, among(mean.mueller, selection, pols, sky.pols)[None])

    def each_pol(key: PlaneKey, frequency: float, pixels: np.ndarray) -> Iterator[np.ndarray]:
        for pol in range(len(sky.pols)):
            sky.read(key._replace(pol=pol), frequency, pixels)
            yield pixels

    def read(key: PlaneKey, frequency: float, out: np.ndarray) -> None:
        own, key = response(*key.coordinates, frequency), key._replace(band=int(planes[key.band]))
        if pols == sky.pols and not own.mixes:
            sky.read(key, frequency, out)
            out *= own.painted(own.own(key.pol), np.empty_like(out))
        else:
            own.mixed(key.pol, each_pol(key, frequency, np.empty_like(out)), out)

    def nodes(interval: int, freq: np.ndarray, least: int) -> Nodes:
        assert sky.nodes is not None
        return sky.nodes(interval, freq, max(least, _BEAM_NODES))

    return selection, replace(sky, pols=pols, read=read, nodes=sky.nodes and nodes)


def _at(selection: Selection, frequency: float) -> Selection:
    """With one channel, at this frequency in the frame of the bands."""
    (of,) = selection.inputs
    key, own = next(iter(of.windows.items()))
    channel = replace(own.take(np.arange(1)), freq=np.array([frequency / own.doppler]))
    inputs = [replace(of, windows={key: channel})]
    return replace(selection, inputs=inputs, bands=nearest_bands(np.array([frequency])))


def _finer(selection: Selection, step: float) -> tuple[Bands, np.ndarray]:
    """With the present band that each lies in."""
    freq = frequencies_of(selection.windows)
    whole, steps = selection.bands.band_of(freq), np.log(freq / freq[0]) // step
    firsts = np.flatnonzero(np.r_[True, (np.diff(whole) != 0) | (np.diff(steps) != 0)])
    centres = np.add.reduceat(freq, firsts) / np.diff(firsts, append=len(freq))
    return Bands(np.r_[freq[firsts], np.inf], centres, (centres[0], np.nan)), whole[firsts]
