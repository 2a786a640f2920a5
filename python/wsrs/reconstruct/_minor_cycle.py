"""CLEAN's minor cycle, by Radler.

Radler logs to standard output, and a call of it, which may take minutes, cannot be interrupted.
So it has a process of its own, which can be silenced and killed.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from wsrs.reconstruct._equations import Image


def require_radler() -> None:
    if find_spec("radler") is None:
        raise ModuleNotFoundError(
            "CLEAN needs the package radler; install it with: pip install 'wsrs[clean]'",
            name="radler",
        )


class MinorCycle:
    """Finds components in a residual image, taking the PSF to be the same everywhere."""

    def __init__(
        self,
        psf: Image,
        allowed: NDArray[np.bool_],
        *,
        beam_pixels: float,
        gain: float,
        multiscale: bool,
        threads: int | None,
    ) -> None:
        # Radler's convolutions go wrong at odd sizes. One more row or column in front keeps the
        # PSF's peak at n // 2.
        self._padding = [(n % 2, 0) for n in psf.shape]
        settings: dict[str, Any] = {"minor_loop_gain": gain, "multiscale": multiscale}
        if threads is not None:
            settings["thread_count"] = threads
        with ExitStack() as cleanup:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="wsrs-")))
            mask = self._padded(allowed)
            if not mask.all():
                from astropy.io import fits

                settings["fits_mask"] = str(folder / "mask.fits")  # Radler takes no array
                fits.writeto(settings["fits_mask"], mask, fits.Header(_MASK_HEADER))
            self._errors = cleanup.enter_context((folder / "errors").open("w+", errors="replace"))
            self._worker = subprocess.Popen(
                [sys.executable, "-P", Path(__file__).with_name("_radler_worker.py")],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                start_new_session=True,  # what Ctrl-C means is for the caller to decide
            )
            cleanup.callback(self._end_worker)
            self._send((self._padded(psf), beam_pixels, settings))
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def run(
        self, residual: Image, *, threshold: float, major_gain: float, max_iterations: int
    ) -> tuple[Image, Image, int]:
        """The new components, the residual that they seem to leave, and the iterations spent."""
        # Radler squares single-precision values; this keeps any unit of flux in range.
        unit = float(np.abs(residual).max())
        limits = {
            "absolute_threshold": threshold / unit,
            "major_loop_gain": major_gain,
            "minor_iteration_count": max_iterations,
        }
        self._send((self._padded(residual / unit), limits))
        assert self._worker.stdout is not None
        try:
            *images, iterations = pickle.load(self._worker.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise self._failure() from None
        (rows, _), (columns, _) = self._padding
        components, left = (each[rows:, columns:].astype(residual.dtype) * unit for each in images)
        return components, left, iterations

    def _padded(self, image: NDArray[Any]) -> NDArray[np.float32]:
        return np.pad(np.ascontiguousarray(image, np.float32), self._padding)

    def _send(self, message: object) -> None:
        assert self._worker.stdin is not None
        try:
            pickle.dump(message, self._worker.stdin, pickle.HIGHEST_PROTOCOL)
            self._worker.stdin.flush()
        except BrokenPipeError:
            raise self._failure() from None

    def _failure(self) -> ChildProcessError:
        status = self._worker.wait()
        self._errors.seek(0)
        last_words = self._errors.read().strip().rpartition("\n")[2]
        return ChildProcessError(f"Radler ended with status {status}: {last_words or 'no message'}")

    def _end_worker(self) -> None:
        self._worker.kill()
        with suppress(BrokenPipeError), self._worker:  # closes the pipes and waits
            pass


# Radler reads a mask only if it has sky axes, though it makes no use of them.
_MASK_HEADER = {
    "CTYPE1": "RA---SIN",
    "CTYPE2": "DEC--SIN",
    "CRVAL1": 0.0,
    "CRVAL2": 0.0,
    "CRPIX1": 1.0,
    "CRPIX2": 1.0,
    "CDELT1": -1e-4,
    "CDELT2": 1e-4,
    "CUNIT1": "deg",
    "CUNIT2": "deg",
}
