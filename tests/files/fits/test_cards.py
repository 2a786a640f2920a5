"""The cards that wsrs writes, as astropy reads them."""

import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from strategies import seeded
from wsrs._files.fits.cards import card_text


@seeded
@given(st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats(-1e308, 1e308))
def test_astropy_reads_a_card_s_number_exactly(value):
    header = fits.Header.fromstring(card_text({"KEY": (value, "[deg]")}))
    header.cards[0].verify("exception")
    assert (header["KEY"], type(header["KEY"])) == (value, type(value))


@pytest.mark.parametrize("text", ["", "it's", "a / b", "'" * 34, "'" * 35, "x" * 68, "END " * 60])
def test_text_stays_text_in_a_card(text):
    header = fits.Header.fromstring(card_text({"OBJECT": text, "AFTER": 1}, [text]))
    assert (header["OBJECT"], header["AFTER"]) == (text.rstrip(), 1)
    assert "".join(header["HISTORY"]).replace(" ", "") == text.replace(" ", "")
