"""A writer is given each image when it is finished, and keeps it: in memory, or in FITS cubes."""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._data.selection import WHOLE_BAND, PlaneKey
from wsrs._files.fits.image import ImageFacts
from wsrs._files.fits.pixels import (
    begin_draft,
    is_packed,
    planes_of,
    publish,
    put_plane,
    read_plane,
    redraft,
)
from wsrs._files.output import PathLike
from wsrs._files.png import write_png
from wsrs._files.source_list import SourceList, write_source_list
from wsrs._files.temporary import Pager
from wsrs._run.job import Job
from wsrs._run.journal import Journal, folder_for
from wsrs._run.planes import (
    BEAM,
    CORRECTED,
    PRODUCTS,
    SMOOTHED,
    Plane,
    describe,
    facts_of,
    is_of_beam,
    place_of,
    stored_name,
    unsmoothed_facts,
)
from wsrs._settings.imaging import Settings
from wsrs._settings.solver import SolverSettings
from wsrs._settings.stokes import stokes_axis

_JOURNAL_EXTENSION = "RESUME"
#: The files of those whose names differ.
_FILE_NAMES = {CORRECTED + name: f"{name}-pb" for name in (*PRODUCTS, "sources")}


class Writer(ABC):
    """A plane of `WHOLE_BAND` is the mean over the bands. Lanes may `put` at the same time."""

    #: The products that it takes, and whether a cube must have all its planes to be read.
    products: Sequence[str]
    has_cubes = True
    #: Images that it takes beside those, which are never read back.
    extras: Sequence[str] = ()
    #: For the journal, if it writes files.
    folder: Path | None = None
    #: The columns and rows of cells, if it takes a PSF for each.
    psf_grid = (0, 0)

    def begin(self, job: Job) -> None:
        self._job, self._lock = job, threading.Lock()

    def paths(self, interval: int) -> Iterable[PathLike]:
        return ()

    def wants(self, key: PlaneKey, product: str) -> bool:
        return product.removeprefix(SMOOTHED) in self.products

    @abstractmethod
    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> int:
        """It gives a checksum, which `get` repeats if the pixels have lasted."""

    @abstractmethod
    def get(self, key: PlaneKey, product: str, out: np.ndarray) -> int: ...

    def finish(self, plane: Plane) -> None:  # noqa: B027
        """No more of it will be put."""

    @abstractmethod
    def close(
        self, planes: Sequence[Plane], wholes: Sequence[Plane], journal: Journal | None
    ) -> None:
        """All the planes of one interval. A `journal` is that of a run that has stopped in it."""

    def reopen(self, planes: Sequence[Plane]) -> None:  # noqa: B027
        """Before a resumed run puts more planes beside these."""

    def packed_journal(self, intervals: int) -> bytes | None:
        """One that `close` put into the outputs."""
        return None

    def _facts(self, planes: Sequence[Plane]) -> ImageFacts:
        return describe(self._job.selection, self._job.geometry, planes)

    def _unmade(self, planes: Sequence[Plane], product: str) -> list[tuple[int, int]]:
        """The places in their cube that nothing was put in."""
        made = {place_of(p.key, self._job.settings) for p in planes if product in p.checksums}
        return [place for place in np.ndindex(self._shape(planes[0].key)) if place not in made]

    def _shape(self, key: PlaneKey) -> tuple[int, int]:
        bands = 1 if key.band == WHOLE_BAND else len(self._job.selection.bands)
        return len(stokes_axis(self._job.settings.pols)), bands


class ArrayWriter(Writer):
    def __init__(self, products: Sequence[str]) -> None:
        self.products = products
        self._cubes: dict[tuple[int, bool, str], np.ndarray] = {}

    def begin(self, job: Job) -> None:
        super().begin(job)
        self._pager = Pager(job.plan.pages_images, job.settings.temp_dir)

    def cube(self, key: PlaneKey, product: str) -> np.ndarray:
        """The (polarisations, bands, ny, nx) that a plane lies in. Smoothing is in place."""
        product = product.removeprefix(SMOOTHED)
        with self._lock:
            if (name := (key.interval, key.band == WHOLE_BAND, product)) not in self._cubes:
                shape = self._shape(key) + self._job.geometry.shape
                self._cubes[name] = self._pager.zeros(shape, self._job.settings.real)
        return self._cubes[name]

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> int:
        own = self.cube(plane.key, product)[place_of(plane.key, self._job.settings)]
        np.copyto(own, pixels)
        if self._job.outside is not None:
            np.copyto(own, np.nan, where=self._job.outside)
        self._pager.page_out()
        return 0

    def get(self, key: PlaneKey, product: str, out: np.ndarray) -> int:
        out[...] = self.cube(key, product)[place_of(key, self._job.settings)]
        self._pager.page_out()
        return 0

    def close(
        self, planes: Sequence[Plane], wholes: Sequence[Plane], journal: Journal | None
    ) -> None:
        for some, name in product(filter(None, (planes, wholes)), self.products):
            for place in self._unmade(some, name):
                self.cube(some[0].key, name)[place] = np.nan
                self._pager.page_out()


class CubeWriter(Writer):
    """Cubes grow as drafts in the journal's folder, and each interval's appear when it is whole."""

    def __init__(self, output: PathLike, names: Callable[[int], Mapping[str, PathLike]]) -> None:
        """For an interval, `names` gives the path of each product, of each after "mfs-" if there
        are means, and of any "png" and "sources".
        """
        self._names, self.folder = names, folder_for(output)
        others = "png", "sources", CORRECTED + "sources"
        self.products = [name for name in names(0) if not name.startswith(("mfs-", *others))]

    def paths(self, interval: int) -> Iterable[PathLike]:
        return self._names(interval).values()

    def put(self, plane: Plane, product: str, pixels: np.ndarray) -> int:
        draft, number = self._draft(plane, product), self._number(plane.key)
        return put_plane(draft, number, pixels, self._job.outside)

    def get(self, key: PlaneKey, product: str, out: np.ndarray) -> int:
        draft, path = self._files(key, product)
        return read_plane(draft if draft.exists() else path, self._number(key), out)

    def close(
        self, planes: Sequence[Plane], wholes: Sequence[Plane], journal: Journal | None
    ) -> None:
        job, names, more = self._job, self._names(planes[0].key.interval), []
        blank = np.broadcast_to(np.nan, job.geometry.shape)
        # The cubes of a stopped run carry its journal, and nothing else is left lying about.
        if journal and len({path.name.split("-")[0] for path in journal.files("*.draft")}) < 2:
            from astropy.io import fits

            more = [fits.ImageHDU(np.frombuffer(journal.packed(), "u1"), name=_JOURNAL_EXTENSION)]
        for some in filter(None, (wholes, planes)):
            facts, key = self._facts(some), some[0].key
            others = unsmoothed_facts(facts, some, job.settings, self.products)
            for name in self.products:
                if is_of_beam(name) and name not in some[0].checksums:  # the run has stopped
                    continue
                draft = self._draft(some[0], stored := stored_name(name, some))
                for pol, band in self._unmade(some, stored):
                    put_plane(draft, pol * facts.shape[1] + band, blank, None)
                own = facts_of(name, others.get(name, facts))
                is_holder = name == "model" and some is planes
                publish(draft, self._files(key, name)[1], own, *more * is_holder)
        for flux in (flux for flux in ("", CORRECTED) if f"{flux}sources" in names):
            write_sources(names[f"{flux}sources"], job, planes, flux)
        if "png" in names:
            facts, key = self._facts(wholes or planes), (wholes or planes)[0].key
            shown = self.planes_in(key, "image" if "image" in names else "dirty", facts)
            write_png(names["png"], shown, facts, outlines=job.outlines)
        if journal and more:
            journal.is_needed = False

    def planes_in(self, key: PlaneKey, product: str, facts: ImageFacts) -> Iterator[np.ndarray]:
        """Those of the finished cube that has this plane."""
        return planes_of(self._files(key, product)[1], facts, self._job.settings.real)

    def packed_journal(self, intervals: int) -> bytes | None:
        from astropy.io import fits

        for interval in range(intervals * ("model" in self.products)):
            with suppress(OSError, KeyError), warnings.catch_warnings(action="ignore"):
                path = self._names(interval)["model"]
                return bytes(fits.getdata(path, _JOURNAL_EXTENSION, memmap=False))
        return None

    def reopen(self, planes: Sequence[Plane]) -> None:
        """A stopped run may have published the cubes that hold these planes."""
        for name in self.products:
            draft, path = self._files(planes[0].key, name)
            if not draft.exists() and Path(path).is_file():
                redraft(path, draft)

    def _draft(self, plane: Plane, product: str) -> Path:
        with self._lock:
            if not (draft := self._files(plane.key, product)[0]).exists():
                facts = facts_of(product, self._facts([plane]))
                begin_draft(draft, facts, self._job.settings.real.itemsize)
        return draft

    def _files(self, key: PlaneKey, product: str) -> tuple[Path, PathLike]:
        """The draft, and what it becomes."""
        assert self.folder is not None
        name = "mfs-" * (key.band == WHOLE_BAND) + product
        path = self._names(key.interval)[name.replace(SMOOTHED, "")]
        return self.folder / f"{key.interval}-{name}.draft", path

    def _number(self, key: PlaneKey) -> int:
        pol, band = place_of(key, self._job.settings)
        return pol * self._shape(key)[1] + band


def image_writer(output: PathLike, psf: Any, png: Any, settings: Settings) -> CubeWriter:
    given = {name: path for name, path in (("dirty", output), ("psf", psf), ("png", png)) if path}
    count = settings.intervals_out or 1
    given |= beam_paths(output) if settings.primary_beam else {}
    return CubeWriter(output, lambda n: {k: interval_path(p, n, count) for k, p in given.items()})


def reconstruction_writer(
    prefix: PathLike, png: Any, settings: Settings, solver: SolverSettings
) -> CubeWriter:
    def names(interval: int) -> dict[str, PathLike]:
        count = settings.intervals_out or 1
        marked = f"{prefix}{interval_mark(interval, count)}"
        products = products_for(PRODUCTS, settings.primary_beam)
        own = product_paths(marked, products, settings.has_whole_band, solver.method.source_list)
        return own | ({"png": interval_path(png, interval, count)} if png else {})

    return CubeWriter(prefix, names)


def products_for(plain: Sequence[str], has_beam: bool) -> list[str]:
    """With those that a primary beam adds."""
    corrected = ["image", "model"] if "image" in plain else ["dirty"]
    return [*plain, *[*(CORRECTED + name for name in corrected), BEAM] * has_beam]


def beam_paths(image: PathLike) -> dict[str, PathLike]:
    """Beside a dirty image."""
    return {CORRECTED + "dirty": _marked(image, "-pb"), BEAM: _marked(image, "-beam")}


def product_paths(
    prefix: PathLike, products: Sequence[str], has_mfs: bool, has_sources: bool
) -> dict[str, PathLike]:
    lists = ["sources", CORRECTED + "sources"][: has_sources * (1 + (BEAM in products))]
    paths: dict[str, PathLike] = {
        part + name: f"{prefix}-{part}{_FILE_NAMES.get(name, name)}.fits"
        for part, name in product(("", "mfs-")[: 1 + has_mfs], products)
    }
    return paths | {name: f"{prefix}-{_FILE_NAMES.get(name, name)}.txt" for name in lists}


def sources_of(job: Job, planes: Sequence[Plane], flux: str = "") -> SourceList:
    """`flux` is what stands before a product's name."""
    lists = (getattr(plane, f"{flux}sources".replace(" ", "_")) for plane in planes)
    return next(
        filter(None, lists), SourceList.empty(float(job.selection.bands.frequencies.mean()))
    )


def write_sources(path: PathLike, job: Job, planes: Sequence[Plane], flux: str = "") -> None:
    """A run that has stopped has corrected nothing."""
    if flux != CORRECTED or any(map(is_of_beam, planes[0].checksums)):
        write_source_list(path, sources_of(job, planes, flux), job.selection.phase_centre)


def interval_mark(interval: int, intervals: int) -> str:
    """As WSClean marks its files: -t0001, or nothing if there is one interval."""
    return f"-t{interval:04d}" if intervals > 1 else ""


def interval_path(path: PathLike, interval: int, intervals: int) -> PathLike:
    """sky.fits becomes sky-t0001.fits."""
    return path if intervals == 1 else _marked(path, interval_mark(interval, intervals))


def _marked(path: PathLike, mark: str) -> Path:
    name, suffix = Path(path).name, "".join(Path(path).suffixes[-1 - is_packed(path) :])
    return Path(path).with_name(name.removesuffix(suffix) + mark + suffix)
