"""CLEAN's options: their checks, and the memory that they imply."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsrs._imaging.budget import SolverMemory
from wsrs._imaging.stokes import PARALLEL_HANDS
from wsrs.reconstruct._options import OptionError, check_count, check_number

#: In σ: the least threshold when none is given, and the same under an automatic mask.
AUTO_THRESHOLD, MASKED_THRESHOLD = 4.0, 1.0
SHAPES = ("tapered-quadratic", "gaussian")
RMS_METHODS = ("rms", "rms-with-min")
_LEAST_GAIN = 1e-9
#: Beyond these, the work stands still or overflows.
_RANGES = {
    "multiscale_gain": (_LEAST_GAIN, 1),
    "multiscale_bias": (1e-3, 1),
    "local_rms_window": (1e-3, 1e12),
}
#: Options that mean nothing without another.
_NEEDS = {
    "local_rms_window": "local_rms",
    "local_rms_method": "local_rms",
    "log_spectrum": "spectral_terms",
    "deconvolution_channels": "spectral_terms",
    "squared_channel_joining": "join_channels",
    "spectral_terms": "join_channels",
} | {f"multiscale_{n}": "multiscale" for n in ("scales", "max_scales", "bias", "gain", "shape")}


@dataclass(frozen=True, kw_only=True)
class CleanOptions:
    gain: float
    major_gain: float
    threshold: float | None
    auto_threshold: float | None
    auto_mask: float | None
    local_rms: bool
    local_rms_window: float | None
    non_negative: bool
    multiscale: bool
    multiscale_scales: Sequence[float] | None
    multiscale_max_scales: int | None
    multiscale_bias: float | None
    multiscale_gain: float | None
    multiscale_shape: str | None
    max_iterations: int
    max_cycles: int | None
    threads: int | None
    # The rest are for files only.
    join_channels: bool = False
    join_polarizations: bool = False
    spectral_terms: int | None = None
    log_spectrum: bool = False
    source_list: bool = False
    link_polarizations: Sequence[str] | None = None
    squared_channel_joining: bool = False
    deconvolution_channels: int | None = None
    auto_mask_flux: float | None = None
    local_rms_method: str | None = None
    stop_negative: bool = False
    #: Whether the gains and limits are taken as WSClean takes them, whatever the PSF.
    is_literal: bool = False

    def __post_init__(self) -> None:
        self._check_each()
        self._check_together()

    def _check_each(self) -> None:
        for name in "gain", "major_gain":
            check_number(name, getattr(self, name), least=_LEAST_GAIN, at_most=1)
        check_count("max_iterations", self.max_iterations)
        for name, value in self._given(*_RANGES):
            check_number(name, value, least=_RANGES[name][0], at_most=_RANGES[name][1])
        for name, value in self._given("auto_threshold", "auto_mask"):
            check_number(name, value)
        for name, value in self._given("threshold", "auto_mask_flux"):
            check_number(name, value, zero=True)
        for name, value in self._given(
            "max_cycles",
            "threads",
            "multiscale_max_scales",
            "spectral_terms",
            "deconvolution_channels",
        ):
            check_count(name, value)
        for name, scales in self._given("multiscale_scales"):
            if isinstance(scales, str) or not isinstance(scales, Iterable) or not len(list(scales)):
                raise OptionError(name, f"is {scales!r}; give widths in pixels, such as 0, 8, 24")
            for scale in scales:
                check_number(name, scale, zero=True, least=0.01)
        for name, known in ("multiscale_shape", SHAPES), ("local_rms_method", RMS_METHODS):
            if (value := getattr(self, name)) not in (None, *known):
                raise OptionError(name, f"is {value!r}; use {' or '.join(known)}")

    def _check_together(self) -> None:
        for name, _ in self._given(*_NEEDS):
            if not getattr(self, _NEEDS[name]):
                raise OptionError(name, "has no effect alone; add {}", _NEEDS[name])
        for name, other, why in (
            ("multiscale_max_scales", "multiscale_scales", "which lists the scales"),
            ("link_polarizations", "join_polarizations", "which links them all"),
            *(
                (name, other, "whose peaks have no sign")
                for name in ("non_negative", "stop_negative")
                for other in ("join_polarizations", "squared_channel_joining")
            ),
        ):
            if getattr(self, name) and getattr(self, other) not in (None, False):
                raise OptionError(name, f"cannot go with {{}}, {why}; give only one", other)
        for name, _ in self._given("non_negative", "stop_negative"):
            if len(self.link_polarizations or ()) > 1:
                problem = "needs peaks with a sign; give {} only one polarisation"
                raise OptionError(name, problem, "link_polarizations")
        if (self.deconvolution_channels or np.inf) < (self.spectral_terms or 0):
            problem = f"is {self.deconvolution_channels}; give at least as many as {{}}"
            raise OptionError("deconvolution_channels", problem, "spectral_terms")
        if self.auto_mask is not None and self.auto_mask <= (self.sigmas or 0):
            problem = f"is {self.auto_mask:g}; it must be above {{}}, which is {self.sigmas:g}"
            raise OptionError("auto_mask", problem, "auto_threshold")

    def _given(self, *names: str) -> list[tuple[str, Any]]:
        values = ((name, getattr(self, name)) for name in names)
        return [(name, value) for name, value in values if value is not None and value is not False]

    @property
    def sigmas(self) -> float | None:
        """The automatic threshold, unless there is only a fixed one."""
        if self.auto_threshold is not None or self.threshold is not None:
            return self.auto_threshold
        return MASKED_THRESHOLD if self.has_auto_mask else AUTO_THRESHOLD

    @property
    def has_auto_mask(self) -> bool:
        return bool(self.auto_mask or self.auto_mask_flux)

    @property
    def has_default_threshold(self) -> bool:
        return self.threshold is None and self.auto_threshold is None and not self.has_auto_mask

    @property
    def joins_pols(self) -> bool:
        return bool(self.join_polarizations or self.link_polarizations)

    def searched(self, pols: Sequence[str]) -> np.ndarray:
        """The weight of each one's square in a peak. Unpolarised flux counts as itself."""
        weights = np.array([pol in (self.link_polarizations or pols) for pol in pols], float)
        if not weights.any():  # those that were to lead have no data
            weights[:] = 1
        hands = sum(w for w, pol in zip(weights, pols, strict=True) if pol in PARALLEL_HANDS)
        return np.asarray(weights / max(1, hands))

    def memory(self, bands: int, pols: int) -> SolverMemory:
        """These lie a fifth or more above the peaks measured on 4096² pixels."""
        bands, pols = bands if self.join_channels else 1, pols if self.joins_pols else 1
        groups = min(bands, self.deconvolution_channels or bands)
        # A stage reads every plane and PSF, and transforms one at a time.
        peak = 32 + 4 * groups * (1 + pols) + 12 * bool(self.local_rms) + 12 * bool(self.multiscale)
        # The transforms, and the models and residuals before and after a cycle.
        idle = (7 + 3 * bool(self.multiscale)) * groups * (1 + pols) + 16 * bands * pols
        waiting = 1 + 4 * bool(self.local_rms) + 4 * bool(self.multiscale)
        return SolverMemory("--method clean", peak=peak, waiting=waiting, idle=idle)
