"""The options that choose and steer the method of `wsrs reconstruct`."""

import argparse
import inspect
import math
import re
from dataclasses import fields, replace
from typing import Any

from wsrs._files.fits_image import ImageFacts
from wsrs._files.fits_mask import read_mask
from wsrs._imaging.layout import cube_bytes
from wsrs._imaging.memory import Budget
from wsrs._imaging.options import Options
from wsrs._imaging.quantities import format_angle, parse_angle
from wsrs.reconstruct._clean import AUTO_THRESHOLD, CleanOptions, clean
from wsrs.reconstruct._maximum_entropy import MaximumEntropyOptions, maximum_entropy
from wsrs.reconstruct._products import PRODUCTS

Method = CleanOptions | MaximumEntropyOptions

_METHODS: dict[str, Any] = {"clean": CleanOptions, "maxent": MaximumEntropyOptions}
#: The command's defaults are those of the functions.
_DEFAULTS = {
    method: {name: given.default for name, given in inspect.signature(function).parameters.items()}
    for method, function in (("clean", clean), ("maxent", maximum_entropy))
}
_POSITIVE_POLS = ("I", "XX", "YY", "RR", "LL")
_FLUX_UNITS = {"": 1.0, "Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6, "µJy": 1e-6, "μJy": 1e-6}


def add_method_options(parser: argparse.ArgumentParser) -> None:
    usual = _DEFAULTS["clean"]
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=_METHODS, default="clean", help="default: %(default)s")
    add("--mask", metavar="FITS", help="an image on the same pixels, non-zero where flux may lie")
    add("--max-cycles", type=int, metavar="N", help=f"default: {usual['max_cycles']}")

    add = parser.add_argument_group("clean").add_argument
    add("--gain", type=float, help=f"share of the peak per iteration (default: {usual['gain']})")
    add(
        "--major-gain",
        type=float,
        metavar="GAIN",
        help=f"share of the peak per major cycle (default: {usual['major_gain']})",
    )
    add("--threshold", metavar="FLUX", help="stop at this residual peak, as in 0.5mJy")
    add(
        "--auto-threshold",
        type=float,
        metavar="SIGMA",
        help=f"stop at this multiple of the RMS (default: {AUTO_THRESHOLD:g}, unless --threshold)",
    )
    add("--multiscale", action="store_true", default=None, help="use extended components too")
    add("--max-iterations", type=int, metavar="N", help=f"default: {usual['max_iterations']}")

    add = parser.add_argument_group("maxent").add_argument
    add(
        "--noise",
        metavar="FLUX",
        help="the standard deviation of a visibility's real part, as in 8Jy, "
        "or 'weights' if those are 1/variance (default: estimated)",
    )
    add("--default", metavar="FLUX", help="the default level per pixel (default: from the data)")
    add("--smoothing", metavar="ANGLE", help="width of the intrinsic correlation function")


class MethodChoice:
    """Checks what it can before the data are read; `for_image` adds what needs the pixels."""

    def __init__(self, arguments: argparse.Namespace, options: Options) -> None:
        method = self._name = arguments.method
        self._options = options
        given = _given_options(arguments)
        if method == "maxent":
            _check_suits_maximum_entropy(options, given.get("noise"))
        mask, smoothing = given.pop("mask", None), given.pop("smoothing", None)
        self._mask = None if mask is None else read_mask(mask)
        self._smoothing = None if smoothing is None else parse_angle(smoothing, "--smoothing")
        for name in given.keys() & {"threshold", "noise", "default"}:
            if (name, given[name]) != ("noise", "weights"):
                given[name] = _parse_flux(given[name], _flag(name))
        settings = _DEFAULTS[method] | given
        try:
            kind = _METHODS[method]
            self._method: Method = kind(**{f.name: settings[f.name] for f in fields(kind)})
        except ValueError as error:  # which begins with the argument's name
            name, _, problem = str(error).partition(" ")
            raise ValueError(f"{_flag(name)} {problem}") from None

    def check_room(self, shape: tuple[int, int]) -> None:
        """The images are in this process, even where the samples are on a cluster."""
        working = self._method.bytes_per_pixel * math.prod(shape)
        results = len(PRODUCTS) * cube_bytes(self._options, shape, psf=False)
        what = f"--method {self._name} on {shape[1]} x {shape[0]} pixels"
        Budget.of(None).require(working + results, what, "give a smaller --size")

    def for_image(self, facts: ImageFacts) -> Method:
        method, geometry = self._method, facts.geometry
        if self._mask is not None:
            method = replace(method, mask=self._mask.on_pixels_of(facts))
        if self._smoothing is not None and isinstance(method, MaximumEntropyOptions):
            if self._smoothing > max(geometry.shape) * geometry.dm:
                raise ValueError(
                    f"--smoothing {format_angle(self._smoothing)} is wider than the image; "
                    "give about the width of the beam"
                )
            method = replace(method, smoothing=self._smoothing / geometry.dm)
        return method


def _given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    own = {field.name for field in fields(_METHODS[arguments.method])}
    given = {}
    for method, kind in _METHODS.items():
        for name in (field.name for field in fields(kind)):
            if (value := getattr(arguments, name)) is None:
                continue
            if name in own:
                given[name] = value
            elif name != "threads":
                raise ValueError(
                    f"{_flag(name)} has no effect on --method {arguments.method}; "
                    f"leave it out, or use --method {method}"
                )
    return given


def _check_suits_maximum_entropy(options: Options, noise: str | None) -> None:
    for pol in options.pols:
        if pol not in _POSITIVE_POLS:
            raise ValueError(
                f"--method maxent makes positive images, but {pol} can be negative; "
                "use --method clean for it"
            )
    is_reweighted = options.weight != "natural" or options.taper or options.spectral_index
    if noise == "weights" and is_reweighted:
        raise ValueError(
            "--noise weights needs natural weights, with no --taper or --spectral-index; "
            "give the noise in Jy, or leave it to be estimated"
        )


def _parse_flux(text: str, flag: str) -> float:
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\w*)\s*", text)
    if match is None or match[2] not in _FLUX_UNITS:
        raise ValueError(f"{flag} {text} is not a flux; use Jy, mJy or uJy, as in 0.5mJy")
    return float(match[1]) * _FLUX_UNITS[match[2]]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
