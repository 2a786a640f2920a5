"""WSClean's files: one for each plane, with its names and its header cards."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from wsrs._files.fits_image import Beam, ImageFacts, image_header, write_plane
from wsrs._files.source_list import write_source_list
from wsrs._imaging.products import interval_mark
from wsrs._wsclean.translation import Given, chosen_beam
from wsrs.imaging import Image, Reconstruction

_IMAGINARY = {"YX": "XYi"}


class Outputs:
    def __init__(self, options: Given, command: str) -> None:
        self._options, self._command = options, command
        self._pols, self._bands = options["pol"], options["channels-out"]
        self._intervals = options["intervals-out"]
        self.is_cleaned = bool(options["niter"] or options.get("continue"))
        self.has_psf = self.is_cleaned or any(map(options.get, ("make-psf", "make-psf-only")))
        self._kinds = ["psf"] * self.has_psf
        if not options.get("make-psf-only"):
            self._kinds += ["dirty"] * (not options.get("no-dirty"))
            self._kinds += ["model", "residual"] * self.is_cleaned + ["image"]

    def paths(self) -> list[str]:
        bands = [*range(self._bands), *[None] * (self._bands > 1)]
        paths = [path for n in range(self._intervals) for b in bands for *_, path in self._of(n, b)]
        if self.is_cleaned and self._options.get("save-source-list"):
            paths += map(self._list_path, range(self._intervals))
        return paths

    def model_paths(self) -> list[str]:
        """In the order that `wsrs.imaging.predict` takes."""
        places = product(range(self._intervals), range(self._bands), self._pols)
        return [self._path(*place, "model") for place in places]

    def write(self, interval: int, result: Image | Reconstruction) -> None:
        planes: list[tuple[Image | Reconstruction, int | None]]
        planes = [(result, band) for band in range(self._bands)]
        if result.mfs is not None:
            planes.append((result.mfs, None))
        for own, band in planes:
            for pol, kind, path in self._of(interval, band):
                place = own._facts.pols.index(pol), band or 0
                is_dirty = isinstance(own, Image) and kind != "psf"
                pixels = getattr(own, "data" if is_dirty else kind)[place]
                if np.isnan(pixels.min()):  # WSClean has zero where there is no sky or no data
                    pixels = np.nan_to_num(pixels)
                write_plane(path, pixels, self._header(own._facts, place, kind))
                if isinstance(own, Reconstruction):
                    own._pager.page_out()
        if isinstance(result, Reconstruction) and result._sources is not None:
            sources, centre = result._sources, result._facts.phase_centre
            write_source_list(self._list_path(interval), sources, centre)

    def _of(self, interval: int, band: int | None) -> Iterator[tuple[str, str, str]]:
        """Each file's polarisation, kind and path. The band None is the whole band."""
        for kind in self._kinds:
            for pol in self._pols[: 1 if kind == "psf" else None]:
                yield pol, kind, self._path(interval, band, pol, kind)

    def _path(self, interval: int, band: int | None, pol: str, kind: str) -> str:
        parts = [self._options["name"] + interval_mark(interval, self._intervals)]
        if self._bands > 1:
            parts.append("MFS" if band is None else f"{band:04d}")
        if len(self._pols) > 1 and kind != "psf":
            parts.append(_IMAGINARY.get(pol, pol))
        return "-".join([*parts, f"{kind}.fits"])

    def _list_path(self, interval: int) -> str:
        return f"{self._options['name']}{interval_mark(interval, self._intervals)}-sources.txt"

    def _header(self, facts: ImageFacts, place: tuple[int, int], kind: str) -> Any:
        (pol, band), beam = place, facts.beams.get(place, Beam(0.0, 0.0, 0.0))
        if (chosen := chosen_beam(self._options)) is not None:
            beam = Beam(*map(math.radians, chosen))
        if facts.plane_widths:
            frequency, width = facts.plane_frequencies[band], facts.plane_widths[band]
            facts = replace(facts, frequency=frequency, frequency_step=width)
        plane = replace(
            facts,
            pols=("XY" if facts.pols[pol] in _IMAGINARY else facts.pols[pol],),
            unit="JY/PIXEL" if kind == "model" else "JY/BEAM",
            beams={(0, 0): beam},
            history=[self._command, *facts.history],
        )
        cards = {"BTYPE": "Intensity", "CDELT4": 1.0, **self._cards(), **facts.cards.get(place, {})}
        header = image_header(plane, cards)
        header.setdefault("SPECSYS", "TOPOCENT")  # as WSClean has, if the data give no frame
        header.setdefault("EQUINOX", 2000.0)
        return header

    def _cards(self) -> Mapping[str, float | str]:
        options = self._options
        numbers = {
            "WSCFIELD": 0 if options["field"] == "all" else options["field"][0],
            "WSCNITER": options["niter"],
            "WSCGAIN": options["gain"],
            "WSCMGAIN": options["mgain"],
            "WSCTHRES": options["abs-threshold"],
            "WSCNEGCM": options["negative"],
            "WSCNEGST": options.get("stop-negative", False),
        }
        for option, stem in ("interval", "WSCTIME"), ("channel-range", "WSCCHAN"):
            numbers |= dict(zip((f"{stem}S", f"{stem}E"), options.get(option, ()), strict=False))
        robust = options.get("robust")
        weight = options["weight"] if robust is None else f"Briggs'({robust:g})"
        return {"WSCWEIGH": weight} | {key: float(value) for key, value in numbers.items()}
