"""CLEAN's options: their checks, the memory that they imply, and their names in Radler."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from wsrs import _core
from wsrs._imaging.budget import SolverMemory
from wsrs.reconstruct._options import OptionError, check_count, check_number

#: In σ: the threshold when none is given, and the same under an automatic mask.
AUTO_THRESHOLD, MASKED_THRESHOLD = 4.0, 1.0
SHAPES = ("tapered-quadratic", "gaussian")
#: Options that mean nothing without another.
_NEEDS = {
    "local_rms_window": "local_rms",
    "log_spectrum": "spectral_terms",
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

    def __post_init__(self) -> None:
        self._check_each()
        self._check_together()
        if find_spec("radler") is None:
            raise ModuleNotFoundError(
                "CLEAN needs the package radler; install it with: pip install 'wsrs[clean]'",
                name="radler",
            )

    def _check_each(self) -> None:
        for name in "gain", "major_gain":
            check_number(name, getattr(self, name), at_most=1)
        check_count("max_iterations", self.max_iterations)
        for name, value in self._given("multiscale_bias", "multiscale_gain"):
            check_number(name, value, at_most=1)
        for name, value in self._given("auto_threshold", "auto_mask", "local_rms_window"):
            check_number(name, value)
        for name, value in self._given("threshold"):
            check_number(name, value, zero=True)
        for name, value in self._given(
            "max_cycles", "threads", "multiscale_max_scales", "spectral_terms"
        ):
            check_count(name, value)
        for name, scales in self._given("multiscale_scales"):
            if isinstance(scales, str) or not isinstance(scales, Iterable) or not len(list(scales)):
                raise OptionError(name, f"is {scales!r}; give widths in pixels, such as 0, 8, 24")
            for scale in scales:
                check_number(name, scale, zero=True)
        if self.multiscale_shape not in (None, *SHAPES):
            problem = f"is {self.multiscale_shape!r}; use {' or '.join(SHAPES)}"
            raise OptionError("multiscale_shape", problem)

    def _check_together(self) -> None:
        for name, _ in self._given(*_NEEDS):
            if not getattr(self, _NEEDS[name]):
                raise OptionError(name, "has no effect alone; add {}", _NEEDS[name])
        for name, other, why in (
            ("multiscale_max_scales", "multiscale_scales", "which lists the scales"),
            ("non_negative", "join_polarizations", "whose peaks have no sign"),
        ):
            if getattr(self, name) and getattr(self, other) not in (None, False):
                raise OptionError(name, f"cannot go with {{}}, {why}; give only one", other)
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
        return AUTO_THRESHOLD if self.auto_mask is None else MASKED_THRESHOLD

    def memory(self, bands: int, pols: int) -> SolverMemory:
        """As measured, with Radler's process."""
        bands, pols = bands if self.join_channels else 1, pols if self.join_polarizations else 1
        # Radler copies each band's PSF, and each image's residual and model.
        copies = 4 * bands * (1 + 2 * pols)
        peak = 34 + copies + 9 * bool(self.local_rms)
        peak += (24 + 26 * bands * pols) * bool(self.multiscale)
        # The file that Radler reads, and the models and residuals before and after a cycle.
        idle = copies + 16 * bands * pols
        return SolverMemory("--method clean", peak=peak, waiting=1, idle=idle)

    def for_radler(self, shape: tuple[int, int], bands: int) -> dict[str, Any]:
        """The settings that stay the same in every cycle."""
        threads, (ny, nx) = self.threads or _core.available_threads(), shape
        settings: dict[str, Any] = {
            "trimmed_image_width": nx,
            "trimmed_image_height": ny,
            "channels_out": bands,
            "thread_count": threads,
            "minor_loop_gain": self.gain,
            "allow_negative_components": not self.non_negative,
            "local_rms.method": "rms_window" if self.local_rms else None,
            "local_rms.window": self.local_rms_window,
            "save_source_list": bool(self.source_list),
        }
        if self.multiscale:
            # A source list can describe only Gaussians.
            form = self.multiscale_shape or SHAPES[bool(self.source_list)]
            scales = self.multiscale_scales
            settings |= {
                "algorithm_type": "multiscale",
                "auto_mask_sigma": self.auto_mask,
                "multiscale.scale_list": None if scales is None else sorted(map(float, scales)),
                "multiscale.max_scales": self.multiscale_max_scales,
                "multiscale.scale_bias": self.multiscale_bias,
                "multiscale.sub_minor_loop_gain": self.multiscale_gain,
                "multiscale.shape": form.replace("-", "_"),
            }
        if self.spectral_terms is not None and bands > 1:
            settings["spectral_fitting.mode"] = "log_" * bool(self.log_spectrum) + "polynomial"
            settings["spectral_fitting.terms"] = min(self.spectral_terms, bands)
        return {name: value for name, value in settings.items() if value is not None}
