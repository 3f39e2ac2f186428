"""What a mask has cost a run, in words."""

from collections.abc import Iterator

import numpy as np

from unweave.core.arrays import Ints
from unweave.core.data.cube import Cube
from unweave.core.notes import Note, warning
from unweave.core.separation.subspace.signal import Subspace

# The share of the field in which a component may be hidden without a warning.
_MUCH_HIDDEN = 0.05
# The share of it that must cover the whole band.
_FEW_SPANNING = 0.25


def mask_notes(cube: Cube, subspace: Subspace, hidden: int, spanning: int) -> Iterator[Note]:
    """A mask hides a component in `hidden` pixels, and `spanning` ones have data in every eighth of the band."""
    field, pixels = subspace.field, subspace.field.footprint.sum()
    if subspace.unmeasured is not None and subspace.unmeasured.any():
        where = _ranges(cube, np.flatnonzero(field.live)[subspace.unmeasured])
        yield warning(
            f"masked voxels hide most of a source {where}. The spectra are not to be trusted there, nor that "
            "part of the fluxes. Leave those channels out of the band, or the masked pixels out of the region.",
            "masked-source",
        )
    if spanning < _FEW_SPANNING * pixels:
        yield warning(
            f"only {spanning / pixels:.0%} of the pixels cover the whole band. They alone tell which "
            "parts of the spectra belong together, so maps and spectra may be wrong. Use a band that all pixels "
            "cover, or separate each part of the field on its own.",
            "few-whole-spectra",
        )
    if count := hidden:
        yield Note(
            f"In {count} pixel{'s' * (count > 1)}, masked channels hide a component; "
            "its map is near 0 there, and is no measurement.",
            "hidden-component",
            "caution",
        )
    if count > _MUCH_HIDDEN * pixels:
        yield warning(
            "a component is hidden in so much of the field that fluxes and free spectra may be wrong. "
            "Leave those pixels out of the region.",
            "hidden-component",
        )


def _ranges(cube: Cube, channels: Ints) -> str:
    """Ascending channels as a few ranges, on the spectral axis."""
    axis, steps = cube.spectral, np.diff(channels)
    breaks = np.sort([at for at in np.argsort(-steps)[:3] if steps[at] > 1]).astype(int)
    values = np.arange(len(axis)) if axis.kind == "channel" else axis.centers.value
    runs = [dict.fromkeys(f"{values[end]:.6g}" for end in run[[0, -1]]) for run in np.split(channels, breaks + 1)]
    text = ", ".join(" to ".join(ends) for ends in runs)
    return (
        f"in channel{'s' * (len(channels) > 1)} {text}" if axis.kind == "channel" else f"at {text} {axis.unit}".rstrip()
    )
