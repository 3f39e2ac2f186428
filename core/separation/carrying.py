"""Taking a result's components over to a cube with other channels: another band, or another channel width."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.regridding import resample
from unweave.core.data.sky import same_grid
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.reference import ModelRef
from unweave.core.progress import Progress
from unweave.core.separation.mapping.fitted import flux_weights
from unweave.core.separation.recipe import Recipe
from unweave.core.separation.request import free_parameters
from unweave.core.separation.result import Result

# The share of each new channel that the old ones must cover, for a spectrum to be a start, and to be held fixed.
_FOR_A_START, _TO_BE_FIXED = 0.5, 0.99
# A range that has to be set reaches this far beyond the fitted values, in coordinates that span 2 over the old one.
_MARGIN = 0.15


def rebinned(amounts: Floats, old: SpectralAxis, new: SpectralAxis) -> tuple[Floats, Floats]:
    """(n, channels) amounts a channel on the channels of `new`, and the share of each of those that `old` covers.

    The cumulative spectrum is interpolated, monotonically, so that flux is conserved. What is not covered counts as 0.
    """
    if old.kind != new.kind or not old.unit.is_equivalent(new.unit):
        return np.zeros((len(amounts), len(new))), np.zeros(len(new))
    order = np.argsort(old.lo)
    lo, hi = (edges.to_value(new.unit)[order] for edges in (old.lo, old.hi))
    summed = np.cumsum(np.vstack([amounts[:, order], hi - lo]), axis=1)
    before = np.hstack([np.zeros((len(summed), 1)), summed[:, :-1]])
    # A channel's lower edge is a node only after a gap. Otherwise it is its neighbour's upper edge.
    apart = np.r_[True, lo[1:] - hi[:-1] > 1e-3 * (hi - lo)[1:]]
    edges, nodes = np.unique(np.r_[hi, lo[apart]], return_index=True)
    values = np.hstack([summed, before[:, apart]])[:, nodes]
    ends = np.clip([new.lo.value, new.hi.value], edges[0], edges[-1])
    inside = np.diff(PchipInterpolator(edges, values[:-1], axis=1)(ends), axis=1)[:, 0]
    return inside, np.diff(np.interp(ends, edges, values[-1]), axis=0)[0] / new.widths.value


def same_channels(cube: Cube, result: Result) -> bool:
    """An array knows only how many channels it has."""
    bare = (cube.spectral.kind == "channel") != (result.spectral.kind == "channel")
    return len(cube.spectral) == len(result.spectral) and (bare or cube.spectral.matches(result.spectral))


def carried(recipe: Recipe, start: Result, cube: Cube, progress: Progress | None = None) -> Recipe:
    """`recipe`, which continues `start`, with its starting spectra on the channels of `cube`.

    Within the earlier band they are rebinned. If the band has grown or moved, a component is known by its map, and
    starts from the spectrum that this has in the cube. Models are made again for the cube when they are resolved,
    with ranges that still hold their fitted parameters.
    """
    if same_channels(cube, start):
        return recipe
    old = start.spectra * flux_weights(start.spectral, start.density)
    amounts, covered = rebinned(old, start.spectral, cube.spectral)
    # Those that the caller has given a spectrum of their own stay as they are.
    kept = [at for at, row in enumerate(start.spectra) if recipe.components[at].start == tuple(row.tolist())]
    spanned = rebinned(np.ones((1, len(start.spectral))), start.spectral, cube.spectral)[0][0]
    for index in kept:
        if recipe.components[index].fixed and min(covered.min(), spanned.min()) < _TO_BE_FIXED:
            raise InputError(
                f"{recipe.components[index].name} is fixed at a spectrum that does not cover the new channels, or is "
                "coarser than they are. Make it free, or use the band and channel width of the earlier run."
            )
    if covered.min() < _FOR_A_START:
        spectra = _spectra_of_maps(start, cube, progress)
    else:
        spectra = amounts / covered / flux_weights(cube.spectral, cube.density)
    components = [c.changed(start=spectra[at].tolist()) if at in kept else c for at, c in enumerate(recipe.components)]
    for index, fit in enumerate(start.components):
        if fit.model is not None and components[index].model == fit.model:
            components[index] = components[index].changed(model=_still_holding(fit.model, start, index, cube))
    return recipe.changed(components=components)


def _still_holding(ref: ModelRef, start: Result, index: int, cube: Cube) -> ModelRef:
    """A component's model, with a range set for each parameter that the family's default would now shut out.

    Defaults follow the band: a line's are those of its longest window, which may not be the one that the line is in.
    """
    model = start.models.get(ref.digest or "")
    if model is None or (spec := model.info.family) is None or spec.family == "library":
        return ref
    try:
        defaults = {one.name: one for one in build_family(spec, cube).parameters}
    except InputError:  # Resolving the model says why.
        return ref
    ranges = {}
    for old, reading in zip(free_parameters(model), start.components[index].parameters, strict=False):
        new, values = defaults.get(old.name, old), np.array([reading.value])
        for one in start.parameter_maps:
            if (one.component, one.name) == (index, old.name):
                values = np.append(values, one.values[np.isfinite(one.values)])
        if new.unit == old.unit and not new.lo <= values.min() <= values.max() <= new.hi and new != old:
            ends = old.coordinate(np.array([values.min(), values.max()])) + np.array([-_MARGIN, _MARGIN])
            lo, hi = old.value(np.clip(ends, -1, 1)).tolist()
            apart = lo > new.hi or hi < new.lo
            ranges[old.name] = (lo, hi) if apart else (min(lo, new.lo), max(hi, new.hi))
    if not ranges:
        return ref
    held = spec.changed(ranges=spec.ranges | ranges)
    try:
        build_family(held, cube)
    except InputError as error:
        raise InputError(
            f"The new band leaves out where {start.components[index].name} was fitted. Make it free, or give it "
            f"another model. {error}"
        ) from None
    return ModelRef(name=ref.name, family=held)


def _spectra_of_maps(start: Result, cube: Cube, progress: Progress | None) -> Floats:
    """(n, channels): each channel of the cube, fitted by least squares with the earlier maps and any background."""
    maps = _maps_on(start, cube).reshape(len(start.maps), -1)
    terms: Floats = np.vstack([maps, np.ones((int(start.background is not None), maps.shape[1]))])
    terms /= np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)
    count = len(terms)
    normal, projected = np.zeros((cube.shape[0], count * count)), np.zeros((cube.shape[0], count))
    for block in cube.blocks():
        here = terms[:, block.pixels]
        normal += block.valid @ (here[:, None] * here).reshape(count * count, -1).T
        projected += block.data @ here.T
        if progress is not None:
            progress(block.pixels.stop / maps.shape[1])
    inverse = np.linalg.pinv(normal.reshape(-1, count, count), 1e-8, hermitian=True)
    return np.asarray(np.einsum("cij,cj->ic", inverse, projected)[: len(maps)])


def _maps_on(start: Result, cube: Cube) -> Floats:
    maps, shape = np.nan_to_num(start.denoised_maps).astype(float), cube.shape[1:]
    if start.wcs is not None and cube.wcs is not None:
        if maps.shape[1:] != shape or not same_grid(start.wcs, cube.wcs, shape):
            maps = resample(maps, start.wcs, cube.wcs, shape)
        if not maps.any():
            raise InputError("The cube has neither the channels nor the sky of the result to continue. Start afresh.")
    elif maps.shape[1:] != shape:
        raise InputError(
            "Without sky coordinates, a result cannot be continued on both a wider band and other pixels at once. "
            "Change one, continue, and then change the other."
        )
    return maps
