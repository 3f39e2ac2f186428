"""A set of example spectra, as read from a file."""

from dataclasses import dataclass, field

from unweave.core.arrays import Floats
from unweave.core.data.preparation import Medium

# The codes of the notes on what a file's rows and columns were taken for, and on those that were not used.
LAYOUT, UNUSED_COLUMNS = "table-layout", "unused-columns"


@dataclass(frozen=True, eq=False)
class SpectraTable:
    """``spectra`` is (samples, channels).

    ``axis`` holds the channels' centres in ``unit`` ("" if unknown), and ``parameters`` a value a sample for each name.
    ``edges`` is (2, channels), if the file gives them. ``medium`` is the one that it declares for its wavelengths.
    ``names`` are the headings of spectra that stood in columns.
    """

    spectra: Floats
    axis: Floats | None = None
    unit: str = ""
    parameters: dict[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    edges: Floats | None = None
    medium: Medium | None = None
    names: tuple[str, ...] = ()
