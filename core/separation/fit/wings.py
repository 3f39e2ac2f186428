"""The start of two components of nebular lines in one galaxy: a narrow core, as of a disc, and broad wings.

The start knows no moving lines, so it gives the two the two sides of the rotation. Here the wings are held still until
the core has followed that.
"""

from collections.abc import Generator
from itertools import combinations

import numpy as np
from scipy.ndimage import median_filter

from unweave.core.arrays import Floats
from unweave.core.models.parameter import Parameter
from unweave.core.separation.fit.optimiser import Iteration, Optimiser
from unweave.core.separation.fit.scene import FreeComponent, ModelledComponent, Scene
from unweave.core.separation.fit.search import find_lines
from unweave.core.separation.request import free_parameters

# The wings start this many times as broad as the lines of the whole field.
_BROADER = 2.0
# The core alone need only come within this many times the fit's tolerance.
_ROUGH = 30
# A line reaches as far as this share of its peak, and the continuum beside it is the median of so many channels.
_UNDER, _BESIDE = 0.1, 9


def core_and_wings(scene: Scene) -> tuple[int, int] | None:
    """Two nebular components without maps or ties, whose redshifts may be the same. The first may be the narrower."""
    gas = [
        index
        for index, one in scene.modelled.items()
        if (spec := one.model.info.family) and spec.family == "nebular" and not (one.maps or index in scene.known.tied)
    ]
    for pair in combinations(gas, 2):
        first, second = (_parameter(scene.modelled[index], "redshift") for index in pair)
        if first.lo <= second.hi and second.lo <= first.hi:
            widths = {index: _parameter(scene.modelled[index], "sigma") for index in pair}
            core, wings = sorted(pair, key=lambda index: (widths[index].lo * widths[index].hi, index))
            return core, wings
    return None


def fit_the_core(optimiser: Optimiser, core: int, wings: int) -> Generator[Iteration | None, None, None]:
    """Put both components at the lines of the whole field, and fit all but the wings' parameters."""
    scene, dataset = optimiser.scene, optimiser.dataset
    pair = scene.modelled[core], scene.modelled[wings]
    summed = np.sum(
        [scene.maps[index].sum() * one.spectra_at(one.levels) for index, one in zip((core, wings), pair, strict=True)],
        0,
    )
    values, weights = dataset.in_channels(np.array([summed, dataset.whitening**2]))
    for one in pair:
        one.levels, one.sparsity = one.model.project(values, weights=weights).coordinates, None
    free = free_parameters(pair[1].model)
    if (width := _parameter(pair[1], "sigma")).free:
        axis = free.index(width)
        pair[1].levels[axis] = np.minimum(width.coordinate(_BROADER * width.value(pair[1].levels[axis])), 0.9)
    scene.maps[core], scene.maps[wings] = scene.maps[core] + scene.maps[wings], 0
    for continuum in scene.free.values():
        _bridge(continuum, pair[1], dataset.whitening)
    scene.components[wings] = FreeComponent(pair[1].spectra_at(pair[1].levels), fixed=True)
    alone = optimiser.anew(optimiser.cube, dataset, scene, None)
    alone.selection.allowed = [one for one in optimiser.selection.allowed if one[0] != wings]
    yield from find_lines(optimiser.cube, dataset, scene, alone.selection.allowed)
    for _ in alone.settle(roughness=_ROUGH):
        yield None
    scene.components[wings], alone.outdated, optimiser.outdated = pair[1], True, True
    # Until the wings have their velocity and width, maps of their ratios would only make up for those.
    motions = [(wings, axis) for axis, one in enumerate(free) if one.name in ("redshift", "sigma")]
    alone.selection.allowed += [one for one in motions if one in optimiser.selection.allowed]
    for _ in alone.settle(roughness=_ROUGH / 10):
        yield None
    optimiser.selection.stiffness, optimiser.selection.spacing = alone.selection.stiffness, alone.selection.spacing


def _bridge(continuum: FreeComponent, lines: ModelledComponent, whitening: Floats) -> None:
    """Draw a free spectrum straight across the `lines`, where the start has left some of the rotation in it."""
    sizes = np.abs(lines.tangents_at(lines.levels))
    under = (sizes > _UNDER * sizes.max(axis=1, keepdims=True)).any(axis=0)
    if (beside := np.flatnonzero(~under)).size:
        level = median_filter((continuum.unclipped / whitening)[beside], _BESIDE, mode="mirror")
        spectrum = np.where(under, np.interp(np.arange(len(under)), beside, level) * whitening, continuum.unclipped)
        continuum.spectrum = continuum.unclipped = continuum.reference = spectrum


def _parameter(component: ModelledComponent, name: str) -> Parameter:
    return next(one for one in component.model.info.parameters if one.name == name)
