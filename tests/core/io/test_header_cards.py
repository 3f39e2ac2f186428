"""Cards as programs really write them."""

import pytest

from unweave.core.io.header import Header


@pytest.mark.parametrize(
    ("card", "value"),
    [("BUNIT   = Jy/beam / brightness", "Jy/beam"), ("CUNIT3  = km/s", "km/s"), ("EXPOSURE= 100/seconds", "100")],
)
def test_a_unit_without_quotes_keeps_its_slash(card, value):
    assert Header(card.ljust(80).encode(), "a.fits").text(card[:8].strip()) == value
