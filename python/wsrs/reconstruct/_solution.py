"""The cubes of a reconstruction from files, as a method fills them."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from wsrs._files.fits_image import Beam, ImageFacts
from wsrs._files.source_list import SourceList
from wsrs._imaging.boxed_beam import nominal_beam
from wsrs._imaging.degridding import BandModel
from wsrs._imaging.hessians import HessianOffer
from wsrs._imaging.imager import Imager
from wsrs._imaging.model_column import Sky
from wsrs._imaging.models import ModelFiles
from wsrs._imaging.products import (
    Cube,
    bands_together,
    describe,
    describe_whole_band,
    fitted_beams,
    mean_over_bands,
    place_of,
    share_psfs,
    warn_of_blanks,
)
from wsrs._imaging.psf import Kind
from wsrs._imaging.refusals import naming_files
from wsrs._imaging.selection import ImageKey
from wsrs._imaging.summary import describe_peak, summarise_interval, summarise_setup
from wsrs._progress import FailedFit, say, stage
from wsrs.reconstruct._choice import MethodChoice
from wsrs.reconstruct._components import Components
from wsrs.reconstruct._equations import JoinedEquations, NormalEquations, Place, dot
from wsrs.reconstruct._major_cycles import CleanCycle
from wsrs.reconstruct._masks import Masks
from wsrs.reconstruct._normal import WeightedNormal
from wsrs.reconstruct._reconstruction import PRODUCTS, Reconstruction
from wsrs.reconstruct._restore import BeamChoice, restore
from wsrs.reconstruct._result import Cycle


class Solution:
    def __init__(
        self, imager: Imager, method: MethodChoice, masks: Masks, start: ModelFiles | None
    ) -> None:
        self._imager, self._options = imager, imager.selection.options
        self._method, self._masks, self._start = method, masks, start
        self._cubes = {name: Cube(imager, len(imager.selection.bands)) for name in PRODUCTS}
        #: Whether each image that has a result converged, and why it ended.
        self._endings: dict[ImageKey, tuple[bool, str]] = {}
        #: Each one's major cycles and minor iterations, as WSClean's cards.
        self._counts: dict[ImageKey, dict[str, float]] = {}
        #: By interval.
        self._sources: dict[int, SourceList] = {}
        imager.make_images(list(Kind), lambda key, kind, image: self._put(kind.value, key, image))
        warn_of_blanks(imager)
        for key in imager.selection.keys:
            if start is not None and key not in imager.sums:  # no data can change its model
                start.read(*key, self._cubes["model"][key])
                self._put("model", key, self._cubes["model"][key])
        share_psfs(imager, self._cubes["psf"])
        self._beams = fitted_beams(imager, self._cubes["psf"])
        self._setup = summarise_setup(imager)
        self._intervals = [
            summarise_interval(imager, interval, describe(imager, interval, self._beams))
            for interval in range(len(imager.selection.intervals))
        ]
        say(*self._setup, *(line for lines in self._intervals for line in lines))

    def find(self) -> BaseException | None:
        """Returns what cut the work short, if anything did once there was a result to write."""
        groups = defaultdict(list)
        for key in sorted(self._imager.sums):
            band = None if self._options.join_channels else key.band
            groups[key.interval, band, None if self._method.joins_pols else key.pol].append(key)
        try:
            with stage("cycles"), naming_files(self._imager.selection.names):
                for keys in groups.values():
                    self._find_together(keys)
        except (KeyboardInterrupt, OSError, MemoryError) as stop:
            if not self._endings:
                raise
            return stop.with_traceback(None)  # whose frames hold the method's working images
        return None

    def _find_together(self, keys: Sequence[ImageKey]) -> None:
        label, last, mask = self._label(keys[0]), None, self._masks.of(keys[0])
        planes = {key: self._plane(key) for key in keys}
        if mask is not None and not mask.any():
            for key in keys:
                self._put("model", key, self._cubes["model"][key])
                self._put("residual", key, self._cubes["dirty"][key])
                self._endings[key] = True, "the mask allows no pixel"
            return
        if label:
            say(("solving", label))
        bands, pols = sorted({key.band for key in keys}), sorted({key.pol for key in keys})
        places = {(bands.index(key.band), pols.index(key.pol)): key for key in keys}
        if len(bands) < self._method.spectral_terms:
            problem = f"only {len(bands)} of the bands have data, so no more terms are fitted"
            warnings.warn(f"{label}: " * bool(label) + problem, stacklevel=1)
        try:
            with closing(self._method.cycles(self._equations(places, planes, mask))) as cycles:
                for last in cycles:
                    say((f"cycle {last.number}", last.summary))
        finally:
            if last is not None:
                self._keep(places, last)
        assert last is not None
        say(("done", last.message))
        if not last.converged:
            kind = FailedFit if isinstance(last, CleanCycle) and last.has_failed else UserWarning
            warnings.warn(f"{label}: " * bool(label) + last.message, kind, stacklevel=1)

    def _plane(self, key: ImageKey) -> NormalEquations:
        """Any initial model goes into its cube, and out of the dirty image."""
        imager, (dirty, psf, model) = self._imager, (self._cubes[n][key] for n in PRODUCTS[:3])
        normal = WeightedNormal(partial(imager.normal, key), HessianOffer(imager, key))
        plane = NormalEquations(imager.geometry, dirty, psf, normal, imager.data_sums(key))
        if self._start is None:
            return plane
        self._start.read(*key, model)
        response = plane.normal(model)
        explained = plane.sums.weight * (2 * dot(model, dirty) - dot(model, response))
        dirty -= response
        left = max(plane.sums.power - explained, plane.resolution * plane.sums.weight)
        return replace(plane, sums=replace(plane.sums, power=left))

    def _equations(
        self,
        places: dict[Place, ImageKey],
        by_key: dict[ImageKey, NormalEquations],
        mask: np.ndarray | None,
    ) -> JoinedEquations:
        imager, keys = self._imager, list(places.values())
        planes = {place: by_key[key] for place, key in places.items()}
        is_joined, nominal = self._options.join_channels, 0.0
        if self._options.wsclean is not None:
            nominal = nominal_beam(max(imager.sums[key].longest for key in keys), self._options)
        return JoinedEquations(
            planes,
            next(iter(planes.values())).allowed(mask),
            imager.whole_band_beams.get(keys[0].whole_band)
            if is_joined
            else self._beams.get(keys[0]),
            imager.selection.bands.frequencies[sorted({key.band for key in keys})],
            tuple(self._options.pols[pol] for pol in sorted({key.pol for key in keys})),
            imager.pager,
            nominal / abs(imager.geometry.dm),
        )

    def _keep(self, places: dict[Place, ImageKey], cycle: Cycle) -> None:
        models, components = self._cubes["model"], cycle.components
        if components is not None and self._method.lists_sources:
            if self._start is not None:
                components = components.with_points([models[key] for key in places.values()])
            self._sources[places[0, 0].interval] = components.listed(self._imager.geometry)
        for place, key in places.items():
            found = cycle.models[place]
            self._put("model", key, found if self._start is None else models[key] + found)
            self._put("residual", key, cycle.residuals[place])
            self._endings[key] = cycle.converged, cycle.message
            self._counts[key] = {"WSCMAJOR": cycle.number, "WSCMINOR": cycle.iterations}
        if cycle.components is not None and self._method.spectral_terms:
            self._model_blank_bands(list(places.values()), cycle.components)

    def _model_blank_bands(self, solved: Sequence[ImageKey], components: Components) -> None:
        """The fitted spectra run across the bands that have no data, such as a flagged line's."""
        pols, bands = sorted({key.pol for key in solved}), self._imager.selection.bands
        for key in self._imager.selection.keys:
            if key.interval == solved[0].interval and key.pol in pols and key not in solved:
                model = self._cubes["model"][key]
                components.draw_at(model, bands.frequencies[key.band], pols.index(key.pol))
                self._put("model", key, model)

    def _put(self, name: str, key: ImageKey, image: np.ndarray) -> None:
        self._cubes[name][key] = image
        self._imager.pager.page_out()

    def _label(self, key: ImageKey) -> str:
        """Empty if all is solved at once."""
        options, parts = self._options, []
        if len(options.pols) > 1 and not self._method.joins_pols:
            parts.append(options.pols[key.pol])
        if options.channels_out > 1 and not options.join_channels:
            parts.append(f"plane {key.band}")
        if len(self._imager.selection.intervals) > 1:
            parts.append(f"interval {key.interval}")
        return ", ".join(parts)

    def finish(self, choice: BeamChoice) -> list[Reconstruction]:
        """One for each interval."""
        imager, wholes = self._imager, None
        if self._options.has_whole_band:
            cubes, keys = self._whole_band()
            pixels, beams = self._restored(
                cubes, keys, fitted_beams(imager, cubes["psf"], True), choice
            )
            wholes = [
                self._result(n, pixels, describe_whole_band(imager, n, beams))
                for n in range(len(self._intervals))
            ]
        pixels, beams = self._restored(self._cubes, list(self._endings), self._beams, choice)
        results = []
        for n in range(len(self._intervals)):
            result = self._result(n, pixels, describe(imager, n, beams))
            say(*(line for line in (wholes[n] if wholes else result)._summary if line[0] == "peak"))
            result = replace(result, mfs=wholes[n] if wholes else None)
            if self._method.lists_sources:
                frequency = float(imager.selection.bands.frequencies.mean())
                found = self._sources.get(n) or SourceList.empty(frequency)
                result = replace(result, _sources=found)
            results.append(result)
        return results

    def _whole_band(self) -> tuple[dict[str, Cube], list[ImageKey]]:
        """Each product's mean over the bands, by their weights, and the images that are solved."""
        imager, together = self._imager, bands_together(self._imager)
        solved = [whole for whole, keys in together.items() if self._endings.keys() >= set(keys)]
        wholes = {"dirty": None, "psf": None, "model": solved, "residual": solved, "image": []}
        cubes = {n: mean_over_bands(imager, self._cubes[n], wholes[n]) for n in PRODUCTS}
        return cubes, solved

    def _restored(
        self,
        cubes: dict[str, Cube],
        solved: Sequence[ImageKey],
        fitted: dict[ImageKey, Beam],
        choice: BeamChoice,
    ) -> tuple[dict[str, np.ndarray], dict[ImageKey, Beam]]:
        """Each product's finished pixels, and the restoring beams."""
        geometry = self._imager.geometry
        beams = {key: choice.given(fitted.get(key), geometry) for key in {*fitted, *solved}}
        for key in solved:
            model, residual = cubes["model"][key], cubes["residual"][key]
            cubes["image"][key] = restore(model, residual, beams[key], geometry)
            self._imager.pager.page_out()
        return {name: cube.finish() for name, cube in cubes.items()}, beams

    def _result(
        self, interval: int, pixels: dict[str, np.ndarray], facts: ImageFacts
    ) -> Reconstruction:
        imager = self._imager
        endings = [each for key, each in self._endings.items() if key.interval == interval]
        history = dict.fromkeys(f"Reconstruction: {message}" for _, message in endings)
        counts = {
            place_of(key, self._options): each
            for key, each in self._counts.items()
            if key.interval == interval
        }
        cards = {place: {**own, **counts.get(place, {})} for place, own in facts.cards.items()}
        facts = replace(facts, history=[*facts.history, *history], cards=cards)
        peak = [("peak", describe_peak(pixels["image"][interval], facts))] if endings else []
        imager.pager.page_out()
        return Reconstruction(
            **{name: pixels[name][interval] for name in PRODUCTS},
            mfs=None,
            converged=all(converged for converged, _ in endings),
            _facts=facts,
            _inputs=imager.selection.paths,
            _summary=self._setup + self._intervals[interval] + peak,
            _pager=imager.pager,
            _sources=None,
        )

    def sky(self) -> Sky:
        """An image that has no model counts as zero."""
        imager, pols = self._imager, self._options.combinations
        bands = sorted({key.band for key in imager.selection.keys})

        def models() -> Iterator[BandModel]:
            images = np.empty((len(pols), *imager.geometry.shape), self._options.real)
            for interval, band in product(range(len(self._intervals)), bands):
                for pol, image in enumerate(images):
                    image[...] = self._cubes["model"][ImageKey(interval, band, pol)]
                    np.nan_to_num(image, copy=False)
                imager.pager.page_out()
                yield BandModel(interval, band, pols, images, imager.geometry, np.eye(3))

        return Sky("the model", imager.geometry, pols, bands, models, is_imaged=True)
