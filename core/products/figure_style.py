"""The type and the labels that all figures share."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import RLock
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure

from unweave.core.data.typeset import escaped, power_of_ten, split_scale, unit_label
from unweave.core.products.text import ascii_text, one_line

# A Times, as the journals' text is. matplotlib brings it, so a figure is the same on every machine.
_FONT = "STIXGeneral"
SIZE, SMALL = 9, 8
_STYLE = {
    "font.family": _FONT,
    "mathtext.fontset": "stix",
    "font.size": SIZE,
    "axes.titlesize": SIZE,
    "axes.linewidth": 0.6,
    "xtick.labelsize": SMALL,
    "ytick.labelsize": SMALL,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "legend.fontsize": SMALL,
    "legend.frameon": False,
    "hatch.linewidth": 0.4,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "ps.fonttype": 42,
}
_SETTINGS = RLock()  # matplotlib's are global, so one figure is drawn at a time.


@contextmanager
def journal_style() -> Iterator[None]:
    with _SETTINGS, matplotlib.style.context(["default", _STYLE]):
        yield


class JournalFigure(Figure):
    """Keeps its type when it is saved, and shows itself in a notebook. ``caption`` says what its marks mean."""

    caption = ""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with journal_style():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(drawn := io.BytesIO(), format="png", dpi=220)
        return drawn.getvalue(), {"width": round(110 * self.get_figwidth())}


def literal(text: str, longest: int = 60) -> str:
    """Users' text as matplotlib must be given it: never mathematics, and with no character that the font lacks."""
    font = font_manager.get_font(font_manager.findfont(_FONT))
    line = "".join(c if font.get_char_index(ord(c)) else ascii_text(c) for c in one_line(text))
    return escaped(line if len(line) <= longest else line[: longest - 1] + "…", "mathtext")


def common_power(values: Sequence[float], unit: str) -> int:
    """The power of ten to take out of an axis that reaches these values; 0 if its numbers are short already."""
    largest = max(map(abs, values), default=0.0)
    short = 0.02 <= largest < (100 if split_scale(unit)[0] else 1e4)
    return 0 if short or not 0 < largest < math.inf else max(math.floor(math.log10(largest)), -300)


def tick_texts(values: Sequence[float], power: int, *, even: bool = True) -> list[str]:
    """Labels with a power of ten taken out. Those of `even` steps all have as many decimals."""
    texts = [np.format_float_positional(value / 10.0**power + 0.0, 9, trim="-") for value in values]
    if even:
        places = max((len(text.partition(".")[2]) for text in texts), default=0)
        texts = [f"{float(text) + 0.0:.{places}f}" for text in texts]
    return [text.replace("-", "−") for text in texts]


def scaled_unit(unit: str, power: int = 0) -> str:
    """A unit in mathtext, with a power of ten taken out of the numbers and joined to its own."""
    own, rest = split_scale(unit)
    label = unit_label(rest, "mathtext")
    label = literal(rest) if label == escaped(rest, "mathtext") else label
    return f"{power_of_ten(own + power, 'mathtext') if own + power else ''} {label}".strip()


def axis_title(name: str, unit: str, power: int = 0) -> str:
    """`name` is in mathtext already."""
    inside = scaled_unit(unit, power)
    return f"{name} ({inside})" if name and inside else name or inside
