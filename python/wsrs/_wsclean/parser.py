"""Reads a WSClean command line: options with one dash or two, and then the Measurement Sets."""

import difflib
import textwrap
from collections import deque
from collections.abc import Sequence
from typing import Any

from wsrs._wsclean.options import (
    HONOURED,
    IDLE,
    IDLE_WITH,
    OPPOSITES,
    REFUSED,
    ROBUST,
    SYNONYMS,
    UNUSED_FILES,
    Value,
)

_VALUES = {name: values for group in HONOURED.values() for name, values in group.items()}
_KNOWN = [*_VALUES, *OPPOSITES, *SYNONYMS, *IDLE, *IDLE_WITH, *REFUSED]
_ANY = Value("VALUE", "", str)
#: Of each group, the last that is given holds.
_RIVALS = (
    ("beam-size", "beam-shape"),
    ("fit-spectral-pol", "fit-spectral-log-pol"),
    ("even-timesteps", "odd-timesteps"),
    ("scalar-visibilities", "diagonal-visibilities"),
)
_FIRST_SCREEN = r"""usage: wsrs wsclean [options] A.ms [B.ms ...]
Run a WSClean command line, with WSClean's units, defaults and meaning.

examples:
  # A continuum image
  wsrs wsclean -name sky -size 2048 2048 -scale 2asec -weight briggs 0 \
      -niter 100000 -mgain 0.8 -auto-mask 5 -auto-threshold 1 obs.ms
  # A line cube, in a file for each plane
  wsrs wsclean -name line -size 512 512 -scale 6asec -channel-range 48 80 \
      -channels-out 32 -niter 100000 -mgain 0.8 -auto-threshold 3 hi.ms

common options:
  -name PREFIX           write PREFIX-image.fits and so on (default: wsclean)
  -size WIDTH HEIGHT     in pixels
  -scale ANGLE           pixel size, as in 2asec or 1amin
  -weight SCHEME         natural, uniform (the default), or briggs ROBUSTNESS
  -niter N               the most CLEAN iterations (default: 0, a dirty image)
  -mgain GAIN            fraction of the peak per major cycle; 0.8 is usual
  -auto-threshold SIGMA  stop at this multiple of the RMS
  -auto-mask SIGMA       below this, clean only where there are components
  -multiscale            use extended components too
  -channels-out N        divide the band into N images"""


def parse(words: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The options by name, and the files. A switch is true or false, and several values a tuple."""
    given: dict[str, Any] = {}
    left, files, refused = deque(words), [], []
    while left:
        word = left.popleft()
        if not word.startswith("-"):
            files.append(word)
            continue
        name = word.removeprefix("-").removeprefix("-")
        name = SYNONYMS.get(name, name)
        if name in OPPOSITES:
            given[OPPOSITES[name]] = False
        elif name in _VALUES:
            for rivals in (rivals for rivals in _RIVALS if name in rivals):
                given = {other: value for other, value in given.items() if other not in rivals}
            values = tuple(_take(left, word, value) for value in _VALUES[name])
            given[name] = values[0] if len(values) == 1 else values or True
            if name == "weight":
                is_briggs = values == ("briggs",)
                given["robust"] = _take(left, f"{word} briggs", ROBUST) if is_briggs else None
        elif name in IDLE_WITH:
            if (text := _take(left, word, _ANY)).lower() not in IDLE_WITH[name]:
                refused.append(f"-{name} {text}")
        elif name in IDLE or name in REFUSED:
            for _ in range((IDLE | REFUSED)[name]):
                _take(left, word, _ANY)
            if name in REFUSED:
                refused.append(f"-{name}")
            elif name in UNUSED_FILES or name == "parallel-deconvolution":  # see -dd-psf-grid
                given[name] = True
        else:
            close = difflib.get_close_matches(name, _KNOWN, 1, 0.7)
            remedy = f"is it -{close[0]}?" if close else "-help lists those that are"
            raise ValueError(f"{word} is not an option that wsrs knows; {remedy}")
    if refused:
        raise ValueError(
            f"wsrs cannot yet do {', '.join(dict.fromkeys(refused))}; "
            f"leave {'them' if len(set(refused)) > 1 else 'it'} out, or run this line with WSClean"
        )
    return given, files


def _take(left: deque[str], option: str, value: Value) -> Any:
    if not left or (left[0].startswith("-") and left[0].lstrip("-") in _KNOWN):
        wanted = f", {value.wanted}" * bool(value.wanted)
        raise ValueError(f"{option} lacks a value; give {value.name}{wanted}")
    text = left.popleft()
    try:
        return value.read(text)
    except ValueError:
        raise ValueError(f"{option} cannot take {text!r}; give {value.wanted}") from None


def usage() -> str:
    """By group. Pipelines pass any option that they find here, so none that is refused is."""
    groups = {
        title: [
            "\N{NO-BREAK SPACE}".join([f"-{spelling}", *(value.name for value in values)])
            for name, values in options.items()
            for spelling in (name, *(k for k, v in (OPPOSITES | SYNONYMS).items() if v == name))
        ]
        for title, options in HONOURED.items()
    }
    groups["accepted, with no effect"] = [f"-{name}" for name in IDLE]
    groups["accepted, with no effect"] += (
        f"-{name}\N{NO-BREAK SPACE}{'|'.join(words)}" for name, words in IDLE_WITH.items()
    )
    wrapper = textwrap.TextWrapper(80, "  ", "  ", break_on_hyphens=False)
    lists = (f"{title}:\n{wrapper.fill('  '.join(items))}" for title, items in groups.items())
    return "\n\n".join([_FIRST_SCREEN, *lists]).replace("\N{NO-BREAK SPACE}", " ")
