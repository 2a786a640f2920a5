"""Restates the gridder's refusals, which speak of arrays, for users who gave files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from wsrs._operator.errors import NotFinite

#: What the gridder says when finite values add up to infinity.
OVERFLOW = "their sum overflows"


@contextmanager
def naming_files(names: str, values: str = "the weighted visibilities") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        # Readers drop what is not finite, so only the weighting can have made a value so.
        if isinstance(error, NotFinite) or re.search(f"{OVERFLOW}|flag the sample", str(error)):
            raise ValueError(
                f"{values} of {names} overflow; remove the absurd values, "
                "or work in double precision with --epsilon 1e-7"
            ) from None
        if layers := re.match(r"this (needs \d+ w layers.*?); check", str(error)):
            raise ValueError(
                f"gridding {names} {layers[1]}; flag any rows whose uvw is wrong, "
                "or use a smaller field"
            ) from None
        raise
