"""FITS headers, read card by card so that a broken card harms nothing else.

astropy parses quoted text here. Its own `Header` is not used, since it raises `VerifyError` on reading a card such as
``OBJECT = M 82``, or one with a tab or without its closing quote, and files with those must open.
"""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress

from astropy.io import fits

from unweave.core.data.cube import Observation
from unweave.core.errors import InputError

_NUMBER = r"\s*([-+]?\d*\.?\d+(?:E[-+]?\d\d?)?)\s*"
_AIPS_BEAM = re.compile(rf"AIPS\s+CLEAN\s+BMAJ={_NUMBER}BMIN={_NUMBER}BPA={_NUMBER}")


class BadCardError(InputError):
    """A card that is needed holds no number."""


class Header:
    """The cards of one HDU. ``fallback`` is consulted for what this header does not have."""

    def __init__(self, raw: bytes, file: str, fallback: "Header | None" = None) -> None:
        text = re.sub(r"[^ -~]", "?", raw.decode("latin-1").replace("\0", " ").replace("\t", " "))
        self.lines = [text[start : start + 80] for start in range(0, len(text), 80)]
        self.file = file
        self.fallback = fallback
        self._cards = {line[:8].strip().upper(): line for line in reversed(self.lines) if line[8:9] == "="}

    def __contains__(self, key: str) -> bool:
        return key in self._cards or (self.fallback is not None and key in self.fallback)

    def __iter__(self) -> Iterator[str]:
        return iter({**dict.fromkeys(self.fallback or ()), **self._cards})

    def __str__(self) -> str:
        return "\n".join(line.rstrip() for line in self.lines)

    def over(self, fallback: "Header") -> "Header":
        """This header, taking the cards that it lacks from `fallback`, as an extension inherits the primary's."""
        return Header("".join(self.lines).encode(), self.file, fallback)

    def text(self, *keys: str) -> str:
        """The first of these cards that has a value, as text."""
        for key in keys:
            if key in self._cards and (value := self._value(key)):
                return value
        return self.fallback.text(*keys) if self.fallback else ""

    def comment(self, key: str) -> str:
        """What follows the value of a card."""
        if key not in self._cards:
            return self.fallback.comment(key) if self.fallback else ""
        return re.sub("'[^']*'", "", self._cards[key][9:], count=1).partition("/")[2].strip()

    def history(self) -> list[str]:
        """The HISTORY cards, oldest first."""
        own = [line[8:].strip() for line in self.lines if line.startswith("HISTORY")]
        return [*(self.fallback.history() if self.fallback else ()), *own]

    def number(self, key: str, default: float) -> float:
        """A card's number, also when it is quoted. One that holds something else is an error, never the default."""
        text = self.text(key)
        if not text:
            return default
        with suppress(ValueError):
            if math.isfinite(value := float(text.upper().replace("D", "E"))):
                return value
        raise BadCardError(f'The header of {self.file} has "{text}" for {key}, which must be a number. Correct it.')

    def positive(self, *keys: str) -> float | None:
        """The first of these cards that holds a number above zero."""
        for key in keys:
            with suppress(BadCardError):
                if (value := self.number(key, 0)) > 0:
                    return value
        return None

    def _value(self, key: str) -> str:
        line = self._cards[key]
        if "'" not in line[9:].partition("/")[0]:
            # Text without its quotes may hold a slash of its own, as Jy/beam does.
            return line[9:].partition(" /" if key.startswith(("BUNIT", "CUNIT", "TUNIT")) else "/")[0].strip()
        with warnings.catch_warnings(), suppress(fits.VerifyError, ValueError):
            warnings.simplefilter("ignore")
            return str(fits.Card.fromstring(line).value).strip()
        return line[9:].split("'")[1].strip()


def _beam(header: Header) -> tuple[float, float, float] | None:
    """From the cards, or else from the last beam that AIPS wrote into the history."""
    if (major := header.positive("BMAJ")) is not None:
        with suppress(BadCardError):
            return major, header.positive("BMIN") or major, header.number("BPA", 0)
    for match in filter(None, map(_AIPS_BEAM.match, reversed(header.history()))):
        major, minor, angle = map(float, match.groups())
        return (major, minor, angle) if major > 0 and minor > 0 else None
    return None


def observation_of(header: Header) -> Observation:
    """The target, the instrument, the exposure and the beam, under the names that missions give their cards."""
    return Observation(
        target=header.text("OBJECT", "TARGNAME"),
        telescope=header.text("TELESCOP", "MISSION"),
        instrument=header.text("INSTRUME"),
        filter=header.text("FILTER"),
        date=header.text("DATE-OBS", "DATE_OBS"),
        exposure=header.positive("EXPOSURE", "LIVETIME", "EXPTIME", "ONTIME"),
        beam=_beam(header),
    )
