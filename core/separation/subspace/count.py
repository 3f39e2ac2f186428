"""The number of components that a cube supports."""

from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.progress import Progress
from unweave.core.separation.recipe import MAX_COMPONENTS, NoiseChoice
from unweave.core.separation.steps import Checkpoint, Passing, carry_on, outcome, paced
from unweave.core.separation.subspace.line_peaks import has_line_peaks
from unweave.core.separation.subspace.passes import pass_length
from unweave.core.separation.subspace.rank import RankEstimate, estimate_rank
from unweave.core.separation.subspace.scatter import NoiseCovariance, measure_scatter
from unweave.core.separation.subspace.sharpen import sharpen
from unweave.core.separation.subspace.signal import Subspace
from unweave.core.separation.subspace.whitening import find_subspace

# Beyond a few, directions that fade into the noise without a gap are variations, not sources.
_FEW, _MOST_SUGGESTED = 6, 8
_GAP = 10
# The share of a channel's noise that the signal missing from its gaps may reach.
_UNFILLED = 0.1
# About how many a census takes.
_PASSES = 5


@dataclass(frozen=True, eq=False)
class Scree:
    """Eigenvalues in units of the noise's, and the largest that noise would give.

    ``detected`` of them are above that ``floor``, and ``suggested`` of those are worth separating. A
    ``moving_line`` shows in single voxels although it spreads over too many directions to lift any.
    """

    eigenvalues: Floats
    floor: float
    suggested: int
    detected: int = 0
    moving_line: bool = False

    @property
    def summary(self) -> str:
        """What the numbers mean, in a sentence or two."""
        if self.moving_line:
            return (
                "A line stands above the noise, but in other channels in each place. "
                "Separate 1 component with a model of a line, which maps its velocity."
            )
        if not self.detected:
            return (
                "Nothing in this cube stands above the noise. "
                "Use larger pixels or wider channels, or another band or region."
            )
        if self.suggested == self.detected:
            return f"The data support {self.detected} component{'s' * (self.detected > 1)}."
        return (
            f"{self.detected} spectral directions stand above the noise, and the first {self.suggested} stand out "
            "from the rest. The fainter ones are usually gradients, such as of velocity or temperature, or "
            "instrumental effects. Ask for more components to see them."
        )


@dataclass(frozen=True, eq=False)
class Census:
    """A cube's noise, its subspace in single pixels (``fine``) and binned as suits it (``sharp``), and its scree.

    Masked voxels were filled from ``rank`` directions.
    """

    rank: int
    scatter: NoiseCovariance
    fine: Subspace
    sharp: Subspace
    scree: Scree


def census(cube: Cube, noise: NoiseChoice, n: int) -> Passing[Census]:
    """Measure the noise and count the significant eigenvalues, binning the pixels while that reveals more.

    Masked voxels are filled from at least `n` directions.
    """
    fine = yield from find_subspace(cube, n, noise)
    if (rank := _filling_rank(fine, n)) > n:
        n, fine = rank, (yield from find_subspace(cube, rank, noise))
    scatter = yield from measure_scatter(cube, fine, n)
    sharp, found = fine, estimate_rank(fine, scatter.squared, scatter.between_channels)
    while scatter.squared == 1 and found.count < min(len(fine.values), _MOST_SUGGESTED):
        binned = yield from sharpen(cube, fine, found.count + 1)
        more = estimate_rank(binned, 1, scatter.between_channels)
        if more.count <= found.count:
            break
        sharp, found = binned, more
    values = sharp.values[: max(MAX_COMPONENTS, found.count) + 10]
    return Census(n, scatter, fine, sharp, Scree(values, found.floor, _useful(values, found), found.count))


def _filling_rank(fine: Subspace, n: int) -> int:
    """The number of directions to fill gaps from: above `n` if the signal left out would pass for noise or sources."""
    if not fine.field.gaps:
        return n
    found = estimate_rank(fine)
    most = min(found.count, MAX_COMPONENTS, len(fine.values) // 3)
    for rank in range(n, most):
        unfilled = fine.lacking * (fine.vectors[:, rank:most] ** 2 @ (fine.values[rank:most] - 1))
        if unfilled.max() < min(_UNFILLED, (found.floor - 1) / 2):
            return rank
    return max(most, n)


def scree(cube: Cube, noise: NoiseChoice = "auto", checkpoint: Checkpoint = carry_on) -> Scree:
    """How many components the cube supports. A level that is the same everywhere is, on its own, none."""
    n = int(np.clip(min(cube.shape[0] // 4, cube.footprint.sum()), 1, 6))
    counted = outcome(census(cube, noise, n), checkpoint)
    found = counted.scree
    if not found.detected and outcome(has_line_peaks(cube, counted.fine), checkpoint):
        return replace(found, suggested=1, moving_line=True)
    if found.detected == 1 and not isinstance(cube.background, str):
        varying = outcome(census(replace(cube, background="flat"), noise, n), checkpoint).scree
        return found if varying.detected else varying
    return found


def auto_count(
    cube: Cube, noise: NoiseChoice, least: int, progress: Progress = lambda _: None
) -> tuple[int, tuple[str]]:
    """The number of components for ``n="auto"``, and a note. Models or an earlier run need at `least` some."""
    found = scree(cube, noise, paced(progress, _PASSES * pass_length(cube)))
    if not found.suggested:
        raise InputError(f"{found.summary} To separate it all the same, give the number of components (-n).")
    needed = f" The run has {least}, for its models and earlier components." * (least > found.suggested)
    note = f"The number of components was chosen from the data. {found.summary}{needed}"
    return max(found.suggested, least), (note,)


def _useful(values: Floats, found: RankEstimate) -> int:
    """How many components to suggest: all detected, if few or ending in a gap; else those before the steepest drop."""
    if found.count <= _FEW or (found.count <= MAX_COMPONENTS and values[found.count - 1] > _GAP * found.floor):
        return found.count
    last = min(found.count, _MOST_SUGGESTED, len(values) - 1)
    drops = values[2:last] / np.maximum(values[3 : last + 1], 1e-300)
    return 3 + int(np.argmax(drops))
