"""The bundled observation."""

from pathlib import Path

import unweave.resources
from unweave.core.data.preparation import Preparation
from unweave.core.errors import InputError
from unweave.core.notes import Note

PREFIX = "example:"
EVENTS = "example:msh1552"
ARF = "example:msh1552.arf"
NOTE = Note(
    "The example is Chandra's observation 754 of MSH 15-52 (NASA/CXC). "
    "Its ARF is from a later observation, so N_H is approximate.",
    "response",
    "caution",
)
_FILES = {EVENTS: "example_msh1552.fits", ARF: "example_msh1552.arf"}


def located(name: str) -> Path:
    """The path behind a file name, which may be one of the example's."""
    if not name.startswith(PREFIX):
        return Path(name)
    if name not in _FILES:
        raise InputError(f"There is no example named {name}. The bundled one is {EVENTS}.")
    return Path(unweave.resources.__file__).with_name(_FILES[name])


def with_example_arf(files: tuple[str, ...], preparation: Preparation) -> Preparation:
    """The example comes with its ARF, unless another is given."""
    return preparation.changed(arf=(ARF,)) if files == (EVENTS,) and not preparation.arf else preparation
