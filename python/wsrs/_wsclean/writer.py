"""WSClean's files: one for each plane, with its names and its header cards."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from wsrs._data.selection import WHOLE_BAND, PlaneKey
from wsrs._files.fits.cards import Cards, card_text
from wsrs._files.fits.image import image_cards
from wsrs._files.fits.pixels import read_plane, write_plane
from wsrs._files.output import PathLike
from wsrs._files.sky import Beam
from wsrs._run.journal import Journal, folder_for
from wsrs._run.planes import PRODUCTS, Plane
from wsrs._run.writers import Writer, interval_mark, write_sources
from wsrs._wsclean.translation import Given, chosen_beam

_IMAGINARY = {"YX": "XYi"}


class PlaneWriter(Writer):
    """Each file appears as soon as its image is made."""

    has_cubes = False

    def __init__(self, options: Given, command: str) -> None:
        self._options, self._command = options, command
        self._pols, self._bands = options["pol"], options["channels-out"]
        self.is_cleaned = bool(options["niter"] or options.get("continue"))
        self.folder = folder_for(options["name"])
        #: For each product, the kinds of file that hold it.
        self._kinds: dict[str, list[str]] = {}
        if self.is_cleaned or options.get("make-psf") or options.get("make-psf-only"):
            self._kinds["psf"] = ["psf"]
        if not options.get("make-psf-only"):
            self._kinds["dirty"] = ["dirty"] * (not options.get("no-dirty"))
            self._kinds["dirty"] += ["image"] * (not self.is_cleaned)
            self._kinds |= {name: [name] for name in PRODUCTS[2:] if self.is_cleaned}
        self.products = [name for name, kinds in self._kinds.items() if kinds]

    def paths(self, interval: int) -> Iterator[PathLike]:
        bands = [*range(self._bands), *[WHOLE_BAND] * (self._bands > 1)]
        for band, name, pol in product(bands, self.products, range(len(self._pols))):
            if self.wants(key := PlaneKey(interval, band, pol), name):
                yield from (self._path(key, kind) for kind in self._kinds[name])
        if self.is_cleaned and self._options.get("save-source-list"):
            yield f"{self._stem(interval)}-sources.txt"

    def model_paths(self) -> Iterator[str]:
        """In the order that `wsrs.imaging.predict` takes."""
        counts = self._options["intervals-out"], self._bands, len(self._pols)
        return (self._path(PlaneKey(*place), "model") for place in product(*map(range, counts)))

    def wants(self, key: PlaneKey, product: str) -> bool:
        return product in self.products and not (product == "psf" and key.pol)

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> int:
        """WSClean has zero where there is no sky or no data."""
        header, outside = self._header(plane, product), self._job.outside
        for path in (self._path(plane.key, kind) for kind in self._kinds[product]):
            checksum = write_plane(path, pixels, header, outside, self.folder)
        return checksum

    def get(self, key: PlaneKey, product: str, out: np.ndarray) -> int:
        return read_plane(self._path(key, self._kinds[product][0]), 0, out)

    def finish(self, plane: Plane) -> None:
        for name in self.products:
            if self.wants(plane.key, name) and name not in plane.checksums:
                self.put(plane, name, np.broadcast_to(np.float32(0), self._job.geometry.shape))

    def close(
        self, planes: Sequence[Plane], wholes: Sequence[Plane], journal: Journal | None
    ) -> None:
        if self.is_cleaned and self._options.get("save-source-list"):
            write_sources(f"{self._stem(planes[0].key.interval)}-sources.txt", self._job, planes)

    def _stem(self, interval: int) -> str:
        return str(self._options["name"]) + interval_mark(interval, self._options["intervals-out"])

    def _path(self, key: PlaneKey, kind: str) -> str:
        parts, pol = [self._stem(key.interval)], self._pols[key.pol]
        if self._bands > 1:
            parts.append("MFS" if key.band == WHOLE_BAND else f"{key.band:04d}")
        if len(self._pols) > 1 and kind != "psf":
            parts.append(_IMAGINARY.get(pol, pol))
        return "-".join([*parts, f"{kind}.fits"])

    def _header(self, plane: Plane, product: str) -> str:
        facts, pol, sums = self._facts([plane]), self._pols[plane.key.pol], plane.sums
        beam, selection = plane.beam or Beam(0.0, 0.0, 0.0), self._job.selection
        if (chosen := chosen_beam(self._options)) is not None:
            beam = Beam(*map(math.radians, chosen))
        if (band := plane.key.band) != WHOLE_BAND:
            frequency, width = selection.bands.frequencies[band], selection.bands.widths[band]
            facts = replace(facts, frequency=frequency, frequency_step=width)
        facts = replace(
            facts,
            pols=("XY" if pol in _IMAGINARY else pol,),
            plane_frequencies=(),
            unit="JY/PIXEL" if product == "model" else "JY/BEAM",
            beams={(0, 0): beam},
            history=[self._command, *facts.history],
        )
        cards: Cards = {
            **{"BTYPE": "Intensity", "CDELT4": 1.0, **self._cards()},
            "WSCDATAC": selection.inputs[0].column,
            "WSCNWLAY": float(plane.layers),
            "WSCNVIS": float(plane.counts.used),
            "WSCENVIS": sums.weight / (sums.heaviest or 1),
            "WSCVWSUM": sums.natural,
            "WSCIMGWG": sums.weight,
            "WSCNORMF": sums.weight,
        }
        if plane.ending:
            cards |= {"WSCMAJOR": plane.cycles, "WSCMINOR": plane.iterations}
        header = image_cards(facts) | cards
        header.setdefault("SPECSYS", "TOPOCENT")  # as WSClean has, if the data give no frame
        header.setdefault("EQUINOX", 2000.0)
        return card_text(header, facts.history)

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
