"""CLEAN's minor cycle, by Radler.

Radler logs to standard output, and a call of it, which may take minutes, cannot be interrupted.
So it has a process of its own, which can be silenced and killed.
"""

import io
import math
import os
import pickle
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np

from wsrs._files.sky import Direction
from wsrs._files.source_list import Components, parse_source_list
from wsrs.reconstruct._clean_options import CleanOptions
from wsrs.reconstruct._equations import Image, JoinedEquations, Place

#: Radler is told of a small field here, and its pixels are placed on the true sky afterwards.
_NOMINAL_CENTRE, _NOMINAL_WIDTH = Direction(math.pi, 0.0), 0.1
#: Radler makes and frees many images. With these, glibc gives each back at once, and huge pages
#: make the next one cheap.
_ENVIRONMENT = {
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=1000000",
    "OPENBLAS_NUM_THREADS": "1",
}


@dataclass(frozen=True)
class Limits:
    """Where a minor cycle stops: at the highest of these."""

    #: The fraction of the peak that may be taken.
    depth: float
    #: In Jy/beam, and in multiples of the residual's robust RMS.
    threshold: float
    sigmas: float | None
    #: Whether only the pixels that have a component may gain any.
    is_masked: bool = False
    #: A new number makes Radler forget its automatic masks.
    attempt: int = 0


@dataclass(frozen=True, eq=False)
class Found:
    #: The models with the new components added.
    models: dict[Place, Image]
    iterations: int
    #: False once the final threshold seems to be reached.
    has_more: bool
    #: All so far, if a source list is wanted and there are any.
    components: Components | None


class MinorCycle:
    """Finds components in residual images, taking each band's PSF to be the same everywhere.

    One Radler object serves while the limits stay the same, as it holds each scale's automatic
    mask and components.
    """

    def __init__(self, equations: JoinedEquations, options: CleanOptions) -> None:
        self._equations, self._options = equations, options
        # Radler's convolutions go wrong at odd sizes. One more row or column in front keeps the
        # PSF's peak at n // 2.
        ny, nx = equations.geometry.shape
        self._shape, self._inner = (ny + ny % 2, nx + nx % 2), np.s_[ny % 2 :, nx % 2 :]
        self._pixel = _NOMINAL_WIDTH / max(self._shape)
        # Radler squares single-precision values; this keeps any unit of flux in range.
        self._unit = max(_size(plane.dirty) for plane in equations.planes.values()) or 1.0
        self._limits: Limits | None = None
        self._iterations = 0
        self._earlier: Components | None = None
        self._images, self._mask, self._list, self._errors = (
            equations.pager.file() for _ in range(4)
        )
        self._worker = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("_radler_worker.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors.descriptor,
            pass_fds=[file.descriptor for file in (self._images, self._mask, self._list)],
            env=_ENVIRONMENT | os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,  # what Ctrl-C means is for the caller to decide
        )
        try:
            self._settings = self._set_up()
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._worker.kill()
        with suppress(BrokenPipeError), self._worker:  # closes the pipes and waits
            pass

    def run(
        self,
        residuals: Mapping[Place, Image],
        models: Mapping[Place, Image],
        components: Components | None,
        limits: Limits,
        max_iterations: int,
    ) -> Found:
        """`components` are those of `models`. No argument is changed."""
        equations, options, settings = self._equations, self._options, None
        # Radler takes its list of points from the model. Otherwise it starts from zero,
        # so that single precision does not limit the dynamic range.
        is_whole = not options.multiscale and bool(options.source_list)
        for place in np.ndindex(len(equations.frequencies), len(equations.pols)):
            slots = self._slots(place)
            self._put(slots[0], self._scaled(residuals[place]) if place in residuals else 0)
            self._put(slots[1], self._scaled(models[place]) if is_whole and place in models else 0)
            equations.pager.page_out()
        if limits != self._limits:
            self._limits, self._iterations = limits, 0
            self._earlier = None if is_whole else components
            settings = self._settings | {
                "major_loop_gain": limits.depth,
                "absolute_threshold": limits.threshold / self._unit,
                "auto_threshold_sigma": limits.sigmas,
                "minor_iteration_count": max_iterations,
            }
            allowed = equations.allowed
            if limits.is_masked:
                allowed = reduce(np.logical_or, (model != 0 for model in models.values()))
            if allowed.shape != self._shape or not allowed.all():
                settings["fits_mask"] = self._write_mask(allowed)
        equations.pager.make_room()
        self._send(settings)
        has_more, iterations, listed = self._receive()
        spent, self._iterations = iterations - self._iterations, iterations

        found = {}
        for place, model in models.items():
            pixels = self._get(self._slots(place)[1])
            found[place] = new = equations.pager.zeros(model.shape, model.dtype)
            np.multiply(pixels, model.dtype.type(self._unit), out=new)
            if not is_whole:
                new += model
            equations.pager.page_out()
        return Found(found, spent, has_more, self._components(listed))

    def _set_up(self) -> dict[str, Any]:
        equations, options = self._equations, self._options
        bands, slots = len(equations.frequencies), 1 + 2 * len(equations.pols)
        self._images.reserve(bands * slots * math.prod(self._shape) * 4)
        for band in range(bands):
            self._put(band * slots, equations.first_in(band).psf)
            equations.pager.page_out()
        settings = options.for_radler(self._shape, bands)
        settings |= {"pixel_scale.x": self._pixel, "pixel_scale.y": self._pixel}
        # Radler picks its scales from the beam: here, the PSF's width at half maximum.
        area = np.count_nonzero(equations.first_in(0).psf > 0.5)
        setup = {
            "parent": os.getpid(),
            "images": self._images.descriptor,
            "shape": (bands, slots, *self._shape),
            "pols": equations.pols,
            "frequencies": equations.frequencies.tolist(),
            "weights": equations.weights.tolist(),
            "beam": 2 * math.sqrt(area / math.pi) * self._pixel,
            "list": self._list.descriptor if options.source_list else None,
            "pixel": self._pixel,
            "ra": _NOMINAL_CENTRE.ra,
        }
        self._send(setup)
        return settings

    def _write_mask(self, allowed: np.ndarray) -> str:
        """Radler takes no array, and reads a file only if it has sky axes."""
        from astropy.io import fits

        mask = np.zeros(self._shape, np.uint8)
        mask[self._inner] = allowed
        header = fits.Header({"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN"})
        for axis, step in (1, -1e-4), (2, 1e-4):
            values = {"CRVAL": 0.0, "CRPIX": 1.0, "CDELT": step, "CUNIT": "deg"}
            header.update({f"{key}{axis}": value for key, value in values.items()})
        fits.writeto(file := io.BytesIO(), mask, header)
        self._mask.write(0, np.frombuffer(file.getbuffer(), np.uint8))
        return f"/dev/fd/{self._mask.descriptor}"

    def _slots(self, place: tuple[int, ...]) -> tuple[int, int]:
        """Of a residual and its model, in the file of images."""
        (band, pol), pols = place, len(self._equations.pols)
        residual = band * (1 + 2 * pols) + 1 + pol
        return residual, residual + pols

    def _scaled(self, image: Image) -> Image:
        return (image / self._unit).astype(np.float32, copy=False)

    def _put(self, slot: int, image: Image | int) -> None:
        padded = np.zeros(self._shape, np.float32)
        padded[self._inner] = image
        self._images.write(slot * padded.nbytes, padded)

    def _get(self, slot: int) -> Image:
        padded = np.empty(self._shape, np.float32)
        self._images.read(slot * padded.nbytes, padded)
        return padded[self._inner]

    def _components(self, listed: str) -> Components | None:
        terms = self._settings.get("spectral_fitting.terms", 1)
        if (found := parse_source_list(listed, _NOMINAL_CENTRE, terms)) is None:
            return self._earlier
        equations, geometry = self._equations, self._equations.geometry
        # The padding moves the middle pixel as much as all the others.
        found.terms[:, : 1 if found.is_logarithmic else None] *= self._unit
        found = replace(
            found,
            l=geometry.l0 - np.rint(found.l / self._pixel) * geometry.dl,
            m=geometry.m0 + np.rint(found.m / self._pixel) * geometry.dm,
            widths=found.widths / self._pixel * abs(geometry.dm),
            reference_hz=equations.mean_frequency,
        )
        return found if self._earlier is None else self._earlier + found

    def _send(self, message: object) -> None:
        assert self._worker.stdin is not None
        try:
            pickle.dump(message, self._worker.stdin)
            self._worker.stdin.flush()
        except BrokenPipeError:
            raise self._failure() from None

    def _receive(self) -> Any:
        assert self._worker.stdout is not None
        try:
            return pickle.load(self._worker.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise self._failure() from None

    def _failure(self) -> ChildProcessError:
        status = self._worker.wait()
        said = os.pread(self._errors.descriptor, 1 << 20, 0).decode(errors="replace")
        last_words = said.strip().rpartition("\n")[2]
        return ChildProcessError(f"Radler ended with status {status}: {last_words or 'no message'}")


def _size(image: Image) -> float:
    return float(max(image.max(), -image.min()))
