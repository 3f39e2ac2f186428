"""Messages name an option by its flag. In the window they name its control instead.

The names come from the tables that the controls are built from, so a new field needs no entry here. A test reads every
text in `core`, and fails on a flag that has no control.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

Place = Literal["prepare", "settings", "parameters", "models", ""]
_FLAG = re.compile(r"(?<![^\s(])(--[a-z]+(?:-[a-z]+)*|-n)(?![^\s),;:.]|\.\w)")
# What may follow a flag as its value, and not as the sentence's next word: FILE, LO:HI, 0=kt or 88eV.
_VALUE = re.compile(r" ((?:[A-Z]{2,}|[-~]?\d|\w+=)[^\s)]*?|\w+)(?=[.,;]?(?:[\s)]|$))")


@dataclass(frozen=True)
class Control:
    """``key`` finds it in its ``place``. ``choices`` are the words that it shows for the flag's values."""

    title: str
    place: Place = ""
    key: str = ""
    choices: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"Prepare ▸ {self.title}" if self.place == "prepare" else self.title


@cache
def controls() -> dict[str, Control]:
    """By flag."""
    from unweave.app.gui.dialogs.preparation_form import FIELDS
    from unweave.app.gui.panels.settings import CHOICES

    named = {
        name: Control(
            f"More settings ▸ {one.title}", "settings", name, {str(v): text for text, v in one.values.items()}
        )
        for name, one in CHOICES.items()
    }
    named |= {name: Control(one.title, "prepare", name, {v: v for v in one.choices}) for name, one in FIELDS.items()}
    named |= {
        "common_beam": Control("Smooth to a common beam", "prepare", "common_beam"),
        "points": Control(
            "Point sources", "settings", "points", {"auto": "Find them", "none": "None", "FILE": "From a file"}
        ),
        "quick": Control("Quick run", "settings", "quick"),
        "seed": Control("More settings ▸ Seed", "settings", "seed"),
        "model": Control("Models to find", "settings", "model"),
        "line": Control("Line at rest"),
        "regular": Control("Even channels, for spectral-cube"),
        "systemic": Control("Systemic"),
        "vary": Control("Parameter maps", "parameters"),
        "tie": Control("More, on its card"),
        "smooth": Control("More, on its card", choices={"none": "None"}),
        "range": Control("Models ▸ New…", "models"),
        "dim": Control("Models ▸ New…", "models"),
        "errors": Control("Run ▸ Error bars"),
    }
    flags = {"--" + name.replace("_", "-"): control for name, control in named.items()}
    return flags | {"-n": Control("Number of components", "settings", "count")}


def flags_in(text: str) -> list[str]:
    return _FLAG.findall(text)


def pieces(text: str) -> Iterator[tuple[str, Control | None]]:
    """The text, cut at its flags: plain words with None, and each control's name, with any value, with the control."""
    done, last = 0, None
    for flag in _FLAG.finditer(text):
        if (control := controls().get(flag[1])) is None:
            continue
        words, end, value = str(control), flag.end(), _VALUE.match(text, flag.end())
        if value and (value[1] in control.choices or not value[1].isalpha() or value[1].isupper()):
            end = value.end()
            if control.place in ("prepare", "settings") and (value[1] in control.choices or not value[1].isupper()):
                words += f": {control.choices.get(value[1], value[1])}"
        between = text[done : flag.start()]
        if between != " " or words != last:  # A repeated flag is one control.
            yield between, None
            yield words, control
        done, last = end, words
    yield text[done:], None


def with_controls(text: str) -> str:
    """`text` with the window's names for its flags, in quotes unless they stand in brackets."""
    said, text = "", text.replace("`unweave measure`", "the Measure tab").replace("`unweave models`", "The Models tab")
    for words, control in pieces(text):
        said += words if control is None or said.count("(") > said.count(")") else f"“{words}”"
    return said
