"""The options of the methods of reconstruction, and the memory that they imply."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wsrs._flags import OptionError, flag
from wsrs._settings.conventions import Rules
from wsrs._settings.imaging import ANGLE, POLS, Settings
from wsrs._settings.option import COUNT, SWITCH, Value, one_of, option, positive
from wsrs._settings.prediction import PredictionSettings
from wsrs._settings.stokes import PARALLEL_HANDS
from wsrs._settings.units import format_angle, parse_flux

#: In σ: the least threshold when none is given, and the same under an automatic mask.
AUTO_THRESHOLD, MASKED_THRESHOLD = 4.0, 1.0
#: The most cycles, unless the PSF's sidelobes keep CLEAN's short.
MAX_CYCLES = 30
#: A Gaussian component's σ over its scale, which makes it as wide as the tapered quadratic.
SIGMA_PER_SCALE = 3 / 16
#: The PSFs that multiscale CLEAN has smoothed may take this many images for each group of bands.
KEPT_PSFS = 6
#: What a stage keeps of its components' responses may take an image for each group, up to so many.
KEPT_RESPONSES = 4
#: The heading of the options that `clean` lacks, as it has one plane.
ACROSS_PLANES = "clean, across bands and polarisations"


class SolverMemory(NamedTuple):
    """Bytes for each pixel that a method holds."""

    #: At its peak, and at least while it awaits the gridder, with its idle images paged out.
    peak: float
    waiting: float
    #: Besides, in images that can be paged out.
    idle: float = 0.0


def _flux(least: float = 0, most: float = math.inf, zero: bool = False) -> Value:
    check = positive("", least, most, zero).read
    return Value(lambda name, given: check(name, parse_flux(name, given)), "FLUX")


def _read_scales(name: str, scales: Any) -> tuple[float, ...]:
    if isinstance(scales, str) or not isinstance(scales, Iterable) or not (given := list(scales)):
        raise OptionError(name, f"is {scales!r}; give widths in pixels, such as 0, 8, 24")
    return tuple(positive("", 0.01, zero=True).read(name, scale) for scale in given)


def widths(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


#: Beyond these limits, the work stands still, or squares underflow or overflow.
_GAIN, _LEVEL = positive("GAIN", 1e-9, 1), _flux(1e-60, 1e18)
_SIGMAS, _THRESHOLD = positive("SIGMA"), _flux(zero=True)


@dataclass(frozen=True, kw_only=True)
class _Cycles:
    max_cycles: int | None = option(
        None,
        COUNT,
        f"the most cycles (default: {MAX_CYCLES}, or more if sidelobes keep CLEAN's short)",
        section="method",
    )


@dataclass(frozen=True, kw_only=True)
class CleanSettings(_Cycles):
    gain: float = option(0.1, _GAIN, "fraction of the peak per iteration", section="clean")
    major_gain: float = option(
        0.8, _GAIN, "fraction of the peak per major cycle, or less if the PSF has high sidelobes"
    )
    threshold: float | None = option(None, _THRESHOLD, "stop at this residual peak, as in 0.5mJy")
    auto_threshold: float | None = option(
        None,
        _SIGMAS,
        f"stop at this multiple of the RMS (default: none beside a threshold, else "
        f"{AUTO_THRESHOLD:g} or a little more, or {MASKED_THRESHOLD:g} with an automatic mask)",
    )
    auto_mask: float | None = option(
        None, _SIGMAS, "below this multiple of the RMS, clean only where there are components"
    )
    auto_mask_flux: float | None = option(None, _THRESHOLD, "the same, below this flux")
    local_rms: bool = option(False, SWITCH, "judge each peak by the RMS around it")
    local_rms_window: float = option(
        25, positive("BEAMS", 1e-3, 1e12), "its width in beams", needs="local_rms"
    )
    local_rms_method: str = option(
        "rms", one_of("rms", "rms-with-min"), "whether deep holes raise it", needs="local_rms"
    )
    stop_negative: bool = option(False, SWITCH, "stop at the first negative peak")
    non_negative: bool = option(False, SWITCH, "take only positive components")
    max_iterations: int = option(1_000_000, COUNT, "the most minor iterations in all")

    multiscale: bool = option(
        False, SWITCH, "use extended components too", section="clean, on several scales"
    )
    multiscale_scales: Sequence[float] | None = option(
        None,
        Value(_read_scales, "LIST", widths),
        "widths in pixels, as in 0,8,24 (default: doubling from the beam's)",
        needs="multiscale",
    )
    multiscale_max_scales: int | None = option(
        None, COUNT, "the most such widths (default: up to half the image)", needs="multiscale"
    )
    multiscale_bias: float = option(
        0.6, positive("BIAS", 1e-3, 10), "lower favours wider components", needs="multiscale"
    )
    multiscale_gain: float = option(
        0.2, _GAIN, "fraction of the peak taken before the scale may change", needs="multiscale"
    )
    multiscale_shape: str | None = option(
        None,
        one_of("tapered-quadratic", "gaussian"),
        "of the components (default: tapered-quadratic, or gaussian for a source list)",
        needs="multiscale",
    )

    join_channels: bool = option(
        False, SWITCH, "one set of components for all bands, and their mean", section=ACROSS_PLANES
    )
    spectral_terms: int | None = option(
        None, COUNT, "fit a polynomial of N terms to each component", needs="join_channels"
    )
    log_spectrum: bool = option(
        False, SWITCH, "make that a power law, curved from 3 terms", needs="spectral_terms"
    )
    smooth_spectrum: bool = option(
        False,
        SWITCH,
        "give --model-column that spectrum at every channel, and not a step for each band",
        needs="spectral_terms",
    )
    deconvolution_channels: int | None = option(
        None, COUNT, "average the bands into N for the minor cycles", needs="spectral_terms"
    )
    squared_channel_joining: bool = option(
        False, SWITCH, "seek peaks in the bands' squares, for Q and U", needs="join_channels"
    )
    join_polarizations: bool = option(False, SWITCH, "one set of components for all polarisations")
    link_polarizations: Sequence[str] | None = option(
        None, POLS, "the same, with peaks sought only in these"
    )
    source_list: bool = option(False, SWITCH, "write the components to PREFIX-sources.txt")

    rules: Rules = field(default_factory=Rules)
    threads: int | None = None

    def __post_init__(self) -> None:
        signed = [name for name in ("non_negative", "stop_negative") if getattr(self, name)]
        # By WSClean's rules, a peak of several polarisations has the sign of their sum.
        has_sum = self.rules.any_pol_may_be_positive
        unsigned = ["join_polarizations"] * (not has_sum) + ["squared_channel_joining"]
        for name, other, why in (
            ("multiscale_max_scales", "multiscale_scales", "which lists the scales"),
            ("link_polarizations", "join_polarizations", "which links them all"),
            *product(signed, unsigned, [_NO_SIGN]),
        ):
            if getattr(self, name) and getattr(self, other):
                raise OptionError(name, f"cannot go with {flag[other]}, {why}; give only one")
        if signed and not has_sum and len(self.link_polarizations or ()) > 1:
            remedy = f"give {flag.link_polarizations} only one polarisation"
            raise OptionError(signed[0], f"needs peaks with a sign; {remedy}")
        if (groups := self.deconvolution_channels or math.inf) < (self.spectral_terms or 0):
            problem = f"is {groups}; give at least as many as {flag.spectral_terms}"
            raise OptionError("deconvolution_channels", problem)
        if self.auto_mask is not None and self.auto_mask <= (self.sigmas or 0):
            remedy = f"it must be above {flag.auto_threshold}, which is {self.sigmas:g}"
            raise OptionError("auto_mask", f"is {self.auto_mask:g}; {remedy}")

    def check_suits(self, settings: Settings) -> None:
        bands, pols = settings.channels_out, settings.pols
        if self.join_channels and bands == 1:
            remedy = f"add {flag.channels_out}, as in 4"
            raise OptionError("join_channels", f"has only one band to join; {remedy}")
        if (self.spectral_terms or 0) > bands:
            problem = f"{self.spectral_terms} cannot be fitted to {flag.channels_out} {bands}"
            raise OptionError("spectral_terms", f"{problem}; give no more terms than bands")
        if self.join_polarizations and len(pols) == 1:
            remedy = f"add {flag.pol}, as in IQUV"
            raise OptionError("join_polarizations", f"has only one to join; {remedy}")
        if absent := [pol for pol in self.link_polarizations or () if pol not in pols]:
            problem = f"names {absent[0]}, which is not imaged; add it to {flag.pol}"
            raise OptionError("link_polarizations", problem)
        signed = _signed_pols(settings)
        for name in () if self.rules.any_pol_may_be_positive else ("non_negative", "log_spectrum"):
            if signed and getattr(self, name):
                problem = f"does not suit {signed[0]}, which can have either sign"
                raise OptionError(name, f"{problem}; leave one of them out")
        if self.source_list and (signed or len(pols) > 1):
            problem = f"holds only total flux, not {','.join(pols)}; use {flag.pol} I"
            raise OptionError("source_list", problem)
        if self.source_list and bands > 1 and self.spectral_terms is None:
            remedy = f"give {flag.join_channels} and {flag.spectral_terms}"
            raise OptionError("source_list", f"needs one spectrum for all {bands} bands; {remedy}")

    @property
    def sigmas(self) -> float | None:
        """The automatic threshold, unless there is only a fixed one."""
        if self.auto_threshold is not None or self.threshold is not None:
            return self.auto_threshold
        return MASKED_THRESHOLD if self.has_auto_mask else AUTO_THRESHOLD

    @property
    def spectrum(self) -> PredictionSettings | None:
        """For the model's column, unless that gets the planes as they are."""
        own = PredictionSettings(spectral_terms=self.spectral_terms, log_spectrum=self.log_spectrum)
        return own if self.smooth_spectrum else None

    @property
    def has_auto_mask(self) -> bool:
        return bool(self.auto_mask or self.auto_mask_flux)

    @property
    def has_local_rms(self) -> bool:
        return self.local_rms and self.rules.local_rms_strength > 0

    @property
    def has_default_threshold(self) -> bool:
        return self.threshold is None and self.auto_threshold is None and not self.has_auto_mask

    @property
    def joins_pols(self) -> bool:
        return bool(self.join_polarizations or self.link_polarizations)

    @property
    def has_gaussians(self) -> bool:
        """A source list can describe no other shape."""
        return self.multiscale_shape == "gaussian" if self.multiscale_shape else self.source_list

    def memory(self, bands: int, pols: int, side: int) -> SolverMemory:
        """These lie a fifth or more above the peaks measured on 4096² pixels."""
        bands, pols = bands if self.join_channels else 1, pols if self.joins_pols else 1
        groups = min(bands, self.deconvolution_channels or bands)
        # The scales' kernels, over the image's side. A wide one pads every transform.
        shown = 10 * SIGMA_PER_SCALE if self.has_gaussians else 1
        kernels = [shown * w / side for w in self.multiscale_scales or [side / 2] if w <= side]
        widest = max(kernels, default=0) * self.multiscale
        padding = max(1.25, 1 + widest / 2, widest) ** 2 / 1.25**2
        held = 4 * sum(width**2 for width in kernels) * self.multiscale
        # Transforms and major cycles take one plane at a time; a search reads every plane, and a
        # stage every PSF.
        searching = 5 * groups * max(pols, 1.25**2 * padding if self.multiscale else 1)
        searching += 8 + 4 * min(groups, KEPT_RESPONSES)
        peak = max(40 * padding, searching) + held + 5 * self.local_rms + 8 * self.multiscale
        peak += 100 * groups * bands / side**2  # the matrices that fit spectra
        # A minor cycle's copy of the residuals, and each scale's, make way for the new residuals.
        widths = [w for w in self.multiscale_scales or (8, 16, 32) if w and self.multiscale]
        copies = groups * pols * (1 + sum(min(1, 12 / width) ** 2 for width in widths))
        psfs = groups * ((groups < bands) + KEPT_PSFS * self.multiscale)
        idle = 4 * (bands * pols + max(bands * pols, copies) + psfs + 1)  # the last is a model
        return SolverMemory(peak, 1 + held + 4 * self.multiscale, idle)


_NO_SIGN = "whose peaks have no sign"


def _read_noise(name: str, given: Any) -> float | str:
    if isinstance(given, str) and given.isalpha() and given != "inf":
        if given != "weights":
            raise OptionError(name, f"is {given!r}; give a flux such as 8Jy, or 'weights'")
        return given
    return float(_LEVEL.read(name, given))


@dataclass(frozen=True, kw_only=True)
class EntropySettings(_Cycles):
    #: Jy, or "weights".
    noise: Any = option(
        None,
        Value(_read_noise, "FLUX"),
        "the standard deviation of a visibility's real part, as in 8Jy, "
        "or 'weights' if those are 1/variance (default: estimated)",
        section="maxent",
    )
    default: ArrayLike | None = option(
        None,
        Value(lambda name, given: given if np.ndim(given) else _LEVEL.read(name, given), "FLUX"),
        "the default level per pixel (default: from the data)",
    )
    smoothing: float | None = option(None, ANGLE, "width of the intrinsic correlation function")
    evidence: bool = option(
        False, SWITCH, "choose the entropy's weight by the evidence, which fits more closely"
    )

    joins_pols = source_list = False
    spectral_terms = spectrum = None

    def check_suits(self, settings: Settings) -> None:
        if signed := _signed_pols(settings):
            problem = f"maxent makes positive images, but {signed[0]} can be negative"
            raise OptionError("method", f"{problem}; use {flag.method} clean for it")
        is_reweighted = settings.weight != "natural" or settings.taper or settings.spectral_index
        if self.noise == "weights" and is_reweighted:
            raise OptionError(
                "noise",
                f"weights needs natural weights, with no {flag.taper} or {flag.spectral_index}; "
                "give the noise in Jy, or leave it to be estimated",
            )
        if settings.size and (self.smoothing or 0) > max(settings.size) * (settings.scale or 4):
            problem = f"{format_angle(self.smoothing or 0)} is wider than the image"
            raise OptionError("smoothing", f"{problem}; give about the width of the beam")

    def memory(self, bands: int, pols: int, side: int) -> SolverMemory:
        """As measured. Half is the optimiser's, and none can be paged out."""
        return SolverMemory(peak=270, waiting=270)


def _signed_pols(settings: Settings) -> list[str]:
    return [pol for pol in settings.pols if pol not in ("I", *PARALLEL_HANDS)]
