"""Restates the gridder's refusals, which speak of arrays, for users who gave files."""

from collections.abc import Iterator
from contextlib import contextmanager

from wsrs._operator.errors import NotFinite, Overflow, TooManyLayers


@contextmanager
def naming_files(names: str, values: str = "the weighted visibilities") -> Iterator[None]:
    try:
        yield
    except (NotFinite, Overflow):
        # Readers drop what is not finite, so only the weighting can have made a value so.
        raise ValueError(
            f"{values} of {names} overflow; remove the absurd values, "
            "or work in double precision with --epsilon 1e-7"
        ) from None
    except TooManyLayers as error:
        raise ValueError(
            f"gridding {names} needs {error.layers:.3g} w layers, for |w| up to {error.w_max:.3g} "
            f"wavelengths, and the limit is {error.limit}; flag any rows whose uvw is wrong, "
            "or use a smaller field"
        ) from None
