"""Writes a header's cards. Importing astropy takes longer than a small image's work, and each of
its headers longer than a small plane's.
"""

import math
import unicodedata
from collections.abc import Iterable

CARD, HISTORY_WIDTH = 80, 72
Value = bool | int | float | str
#: Each is a value, or a value and its comment.
Cards = dict[str, Value | tuple[Value, str]]


def card_text(cards: Cards, history: Iterable[str] = ()) -> str:
    """Without the END card."""
    lines = [_card(k, *v) if isinstance(v, tuple) else _card(k, v) for k, v in cards.items()]
    for line in map(_ascii, history):
        starts = range(0, len(line) or 1, HISTORY_WIDTH)
        lines += [f"HISTORY {line[at : at + HISTORY_WIDTH]}".ljust(CARD) for at in starts]
    return "".join(lines)


def _card(key: str, value: Value, comment: str = "") -> str:
    if isinstance(value, bool):
        text = "FT"[value].rjust(20)
    elif isinstance(value, int):
        text = f"{value:20}"
    elif not isinstance(value, str) and math.isfinite(value):
        mantissa, e, exponent = repr(float(value)).upper().partition("E")
        text = (mantissa + ".0" * ("." not in mantissa) + e + exponent).rjust(20)
    else:
        value = _ascii(str(value))
        text = "'{:8}'".format(value.replace("'", "''")).ljust(20)
    if len(line := f"{key:8}= {text}" + f" / {comment}" * bool(comment)) <= CARD:
        return line.ljust(CARD)
    from astropy.io import fits

    return str(fits.Card(key, value, comment).image)  # on CONTINUE cards


def _ascii(text: str) -> str:
    """Headers hold printable ASCII only: drop accents, and escape whatever else is not."""
    if text.isascii() and text.isprintable():
        return text
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in letters)
