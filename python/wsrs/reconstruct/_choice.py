"""The method that a user chose for files, with its options in the units that users write."""

import inspect
from collections.abc import Mapping
from dataclasses import fields, replace
from os import PathLike
from typing import Any

from wsrs._files.fits_image import ImageFacts
from wsrs._files.fits_mask import read_mask
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_angle, parse_angle, parse_flux
from wsrs.reconstruct._clean import CleanOptions, clean
from wsrs.reconstruct._maximum_entropy import MaximumEntropyOptions, maximum_entropy

Method = CleanOptions | MaximumEntropyOptions

METHODS: dict[str, Any] = {"clean": CleanOptions, "maxent": MaximumEntropyOptions}
#: Those of the functions on arrays.
DEFAULTS = {
    method: {name: given.default for name, given in inspect.signature(function).parameters.items()}
    for method, function in (("clean", clean), ("maxent", maximum_entropy))
}
_POSITIVE_POLS = ("I", "XX", "YY", "RR", "LL")


class MethodChoice:
    """Checks what it can before the data are read; `for_image` adds what needs the pixels."""

    def __init__(self, keywords: Mapping[str, Any], options: Options) -> None:
        name = keywords["method"]
        if name not in METHODS:
            raise ValueError(f"--method {name} is unknown; use {', '.join(METHODS)}")
        given = _given_options(keywords)
        if name == "maxent":
            _check_suits_maximum_entropy(options, given.get("noise"))
        is_file = isinstance(given.get("mask"), str | PathLike)
        self.mask_file = read_mask(given.pop("mask")) if is_file else None
        smoothing = given.pop("smoothing", None)
        self._smoothing = None if smoothing is None else parse_angle(smoothing, "--smoothing")
        for option in given.keys() & {"threshold", "noise", "default"}:
            if option != "noise" or not _is_weights(given[option]):
                given[option] = parse_flux(given[option], _flag(option))
        settings = DEFAULTS[name] | given
        try:
            kind = METHODS[name]
            self.method: Method = kind(**{f.name: settings[f.name] for f in fields(kind)})
        except ValueError as error:  # which begins with the argument's name
            option, _, problem = str(error).partition(" ")
            raise ValueError(f"{_flag(option)} {problem}") from None

    def for_image(self, facts: ImageFacts) -> Method:
        method, geometry = self.method, facts.geometry
        if self.mask_file is not None:
            method = replace(method, mask=self.mask_file.on_pixels_of(facts))
        if self._smoothing is not None and isinstance(method, MaximumEntropyOptions):
            if self._smoothing > max(geometry.shape) * geometry.dm:
                raise ValueError(
                    f"--smoothing {format_angle(self._smoothing)} is wider than the image; "
                    "give about the width of the beam"
                )
            method = replace(method, smoothing=self._smoothing / geometry.dm)
        return method


def _given_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    chosen = keywords["method"]
    own = {field.name for field in fields(METHODS[chosen])}
    given = {}
    for method, kind in METHODS.items():
        for name in (field.name for field in fields(kind)):
            if (value := keywords[name]) is None or value is False:
                continue
            if name in own:
                given[name] = value
            elif name != "threads":
                raise ValueError(
                    f"{_flag(name)} has no effect on --method {chosen}; "
                    f"leave it out, or use --method {method}"
                )
    return given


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
