"""The method that a user chose for files, with its options in the units that users write."""

import inspect
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import fields, replace
from typing import Any

from wsrs._imaging.budget import SolverMemory
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_angle, parse_angle, parse_flux
from wsrs._imaging.stokes import PARALLEL_HANDS, parse_pols
from wsrs.reconstruct._clean import clean
from wsrs.reconstruct._clean_options import CleanOptions
from wsrs.reconstruct._equations import JoinedEquations
from wsrs.reconstruct._major_cycles import clean_cycles
from wsrs.reconstruct._maximum_entropy import MaximumEntropyOptions, maximum_entropy
from wsrs.reconstruct._options import OptionError
from wsrs.reconstruct._result import Cycle

METHODS: dict[str, Any] = {"clean": CleanOptions, "maxent": MaximumEntropyOptions}
#: Those of the functions on arrays.
DEFAULTS = {
    method: {name: given.default for name, given in inspect.signature(function).parameters.items()}
    for method, function in (("clean", clean), ("maxent", maximum_entropy))
}
_POSITIVE_POLS = ("I", *PARALLEL_HANDS)


class MethodChoice:
    """Checks what it can before the data are read."""

    def __init__(self, keywords: Mapping[str, Any], options: Options) -> None:
        name = keywords["method"]
        if name not in METHODS:
            raise ValueError(f"--method {name} is unknown; use {', '.join(METHODS)}")
        given = _given_options(keywords)
        if name == "maxent":
            _check_suits_maximum_entropy(options, given.get("noise"))
        smoothing = given.pop("smoothing", None)
        self._smoothing = None if smoothing is None else parse_angle(smoothing, "--smoothing")
        if options.size and options.scale:
            self._check_smoothing(max(options.size) * options.scale)
        for option in given.keys() & {"threshold", "auto_mask_flux", "noise", "default"}:
            if option != "noise" or not _is_weights(given[option]):
                given[option] = parse_flux(given[option], _flag(option))
        if linked := given.get("link_polarizations"):
            given["link_polarizations"] = parse_pols(linked, "--link-polarizations")
        if name == "clean" and options.wsclean is not None:
            given["is_literal"] = True
            given["threads"] = options.wsclean.deconvolution_threads or options.threads
        names = {field.name for field in fields(METHODS[name])}
        usual = {key: value for key, value in DEFAULTS[name].items() if key in names}
        try:
            self._method: CleanOptions | MaximumEntropyOptions = METHODS[name](**usual | given)
        except OptionError as error:
            raise ValueError(error.spelled(_flag)) from None
        self._options = options
        self.joins_pols = bool(given.get("join_polarizations") or linked)
        self.lists_sources = bool(given.get("source_list"))
        self.spectral_terms: int = given.get("spectral_terms", 0)
        if isinstance(self._method, CleanOptions):
            _check_suits_clean(options, self._method)

    @property
    def memory(self) -> SolverMemory:
        if isinstance(self._method, CleanOptions):
            return self._method.memory(self._options.channels_out, len(self._options.pols))
        return self._method.memory

    def cycles(self, equations: JoinedEquations) -> Generator[Cycle, None, None]:
        if isinstance(self._method, CleanOptions):
            return clean_cycles(equations, self._method)
        return self._entropy_cycles(equations, self._method)

    def _check_smoothing(self, image_width: float) -> None:
        if self._smoothing is not None and self._smoothing > image_width:
            raise ValueError(
                f"--smoothing {format_angle(self._smoothing)} is wider than the image; "
                "give about the width of the beam"
            )

    def _entropy_cycles(
        self, equations: JoinedEquations, method: MaximumEntropyOptions
    ) -> Generator[Cycle, None, None]:
        geometry = equations.geometry
        if self._smoothing is not None:
            self._check_smoothing(max(geometry.shape) * geometry.dm)
            method = replace(method, smoothing=self._smoothing / geometry.dm)
        results = method.cycles(equations.planes[0, 0], equations.allowed, equations.beam)
        with closing(results):
            for result in results:
                yield Cycle(
                    number=result.cycles,
                    models={(0, 0): result.model},
                    residuals={(0, 0): result.residual},
                    converged=result.converged,
                    message=result.message,
                    summary=result._summary(),
                )


def _given_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    chosen = keywords["method"]
    own = {field.name for field in fields(METHODS[chosen])}
    given = {}
    for method, kind in METHODS.items():
        for name in (field.name for field in fields(kind)):
            if (value := keywords.get(name)) is None or value is False:
                continue
            if name in own:
                given[name] = value
            elif name != "threads":
                raise ValueError(
                    f"{_flag(name)} has no effect on --method {chosen}; "
                    f"leave it out, or use --method {method}"
                )
    return given


def _check_suits_clean(options: Options, method: CleanOptions) -> None:
    bands, pols = options.channels_out, options.pols
    if method.join_channels and bands == 1:
        raise ValueError("--join-channels has only one band to join; add --channels-out, as in 4")
    if (method.spectral_terms or 0) > bands:
        raise ValueError(
            f"--spectral-terms {method.spectral_terms} cannot be fitted to --channels-out {bands}; "
            "give no more terms than bands"
        )
    if method.join_polarizations and len(pols) == 1:
        raise ValueError("--join-polarizations has only one to join; add --pol, as in IQUV")
    if absent := [pol for pol in method.link_polarizations or () if pol not in pols]:
        raise ValueError(
            f"--link-polarizations names {absent[0]}, which is not imaged; add it to --pol"
        )
    signed = [pol for pol in pols if pol not in _POSITIVE_POLS]
    if signed and not method.is_literal:
        for name in "non_negative", "log_spectrum":
            if getattr(method, name):
                raise ValueError(
                    f"{_flag(name)} does not suit {signed[0]}, which can have either sign; "
                    "leave one of them out"
                )
    if method.source_list and (signed or len(pols) > 1):
        raise ValueError(f"--source-list holds only total flux, not {','.join(pols)}; use --pol I")
    if method.source_list and bands > 1 and method.spectral_terms is None:
        raise ValueError(
            f"--source-list needs one spectrum for all {bands} bands; "
            "give --join-channels and --spectral-terms"
        )


def _check_suits_maximum_entropy(options: Options, noise: Any) -> None:
    for pol in options.pols:
        if pol not in _POSITIVE_POLS:
            raise ValueError(
                f"--method maxent makes positive images, but {pol} can be negative; "
                "use --method clean for it"
            )
    is_reweighted = options.weight != "natural" or options.taper or options.spectral_index
    if _is_weights(noise) and is_reweighted:
        raise ValueError(
            "--noise weights needs natural weights, with no --taper or --spectral-index; "
            "give the noise in Jy, or leave it to be estimated"
        )


def _is_weights(noise: Any) -> bool:
    return isinstance(noise, str) and noise == "weights"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
