"""What the user says of a cube's noise (``--noise-kind``) and of its flags (``--mask-bits``)."""

import re
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Self

from unweave.core.data.voxels import Noise
from unweave.core.errors import InputError

_KINDS: dict[str, Noise] = {
    **dict.fromkeys(("variance", "var"), "variance"),
    **dict.fromkeys(("error", "err", "sigma", "std"), "error"),
    **dict.fromkeys(("inverse variance", "ivar"), "inverse variance"),
    "inverse error": "inverse error",
}


def _split(text: str) -> tuple[str | None, str]:
    """The extension and the choice in "UNC=error"."""
    extension, _, choice = text.rpartition("=")
    return extension.strip() or None, choice.strip().lower()


@dataclass(frozen=True)
class NoiseChoice:
    """Which extension holds the noise and of what kind it is, each None if that is left to the file."""

    extension: str | None = None
    kind: Noise | None = None
    ignored: bool = False

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if text is None:
            return cls()
        extension, choice = _split(text)
        if choice == "none":
            return cls(ignored=True)
        if (kind := _KINDS.get(re.sub(r"[-_ ]+", " ", choice))) is None:
            raise InputError(
                "The kind of noise (--noise-kind) is variance, error, inverse-variance, inverse-error or none, "
                f'perhaps after an extension as in UNC=error, not "{text}".'
            )
        return cls(extension, kind)


@dataclass(frozen=True)
class MaskChoice:
    """``bad`` has a bit set for each flag that masks, in two's complement; None leaves them to the file.

    ``marks_good`` turns the mask around: it is zero where values are bad.
    """

    extension: str | None = None
    bad: int | None = None
    marks_good: bool = False

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if text is None:
            return cls()
        extension, choice = _split(text)
        if choice in ("all", "none", "zero"):
            return cls(extension, 0 if choice == "none" else -1, choice == "zero")
        try:
            parts = re.split(r"\s*[,+|]\s*", choice.removeprefix("~"))
            flags = [int(part) if part.isdecimal() else int(part, 0) for part in parts]
        except ValueError:
            flags = []
        # A list such as 0,3,10 holds the places of bits, and would be taken for other flags.
        listed = len(flags) == 1 or all(flag > 0 and flag.bit_count() == 1 for flag in flags)
        if not flags or not listed or max(map(abs, flags)) >= 2**64:
            raise InputError(
                f'Cannot read "{text}" as the flags to mask (--mask-bits). Give their values, such as 1,8,1024 for '
                "bits 0, 3 and 10, or their sum; ~2 for all but the flag 2; or all, none or zero."
            )
        bad = reduce(or_, flags)
        return cls(extension, ~bad if choice.startswith("~") else bad)
