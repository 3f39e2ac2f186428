"""Spectra fitted to the cube with the maps given, under no constraint of model or sign."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.linear import outer_rows
from unweave.core.separation.mapping.maps import inverse_variance
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.passes import Sums, summed
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.subspace.signal import Subspace


@dataclass(frozen=True, eq=False)
class FreeSpectra:
    """(live channels, n) spectra and their 1σ errors, and all the cube's valid voxels summed each way."""

    spectra: Floats
    errors: Floats
    observed_spectrum: Floats
    observed_image: Floats


def free_spectra(
    cube: Cube, problem: Problem, spectra: Floats, maps: Floats, guide: Floats, region: Bools | None = None
) -> Passing[FreeSpectra]:
    """Fit each channel to the least-squares `maps` M by instrumental variables: s = (G W Mᵀ)⁻¹ G W x.

    The instruments G are the denoised maps, `guide`. Plain regression on noisy maps would pull the answer towards the
    `spectra` that made them. Maps are (n, ny, nx), and a `region` limits the pixels.
    """
    field, n = problem.field, problem.n
    weights = (field.weights if region is None else field.weights * region).ravel()
    maps, guide = maps.reshape(n, -1), guide.reshape(n, -1)
    sizes = np.sqrt(np.maximum(np.einsum("ip,ip,p->i", maps, maps, weights), 1e-300))[:, None]
    cross, normal, noise, sums, image = yield from summed(
        _regression_part, cube, problem.subspace, spectra * sizes.T, maps, guide, sizes, weights
    )
    inverse = np.linalg.pinv(normal.reshape(-1, n, n), rcond=1e-12)
    spread = np.einsum("jia,jab,jib->ji", inverse, noise.reshape(-1, n, n), inverse) * problem.correlation
    fitted = np.einsum("jia,ja->ji", inverse, cross)
    return FreeSpectra(
        spectra + fitted / sizes.T, np.sqrt(np.abs(spread)) / sizes.T, sums, image.reshape(field.footprint.shape)
    )


def _regression_part(
    cube: Cube,
    rows: slice,
    subspace: Subspace,
    spectra: Floats,
    maps: Floats,
    guide: Floats,
    sizes: Floats,
    weights: Floats,
) -> Passing[Sums]:
    field, (channels, n) = subspace.field, spectra.shape
    normal, noise = np.zeros((2, channels, n * n))
    cross, sums, image = np.zeros((channels, n)), np.zeros(cube.shape[0]), np.zeros(weights.size)
    for given in cube.blocks(rows):
        block = field.usable(given)
        data, weight, low = block.data, weights[block.pixels], block.data.dtype
        background = field.background_at(block.pixels)
        part, lead = maps[:, block.pixels] / sizes, guide[:, block.pixels] / sizes
        tool = lead * weight
        image[block.pixels] = np.ones(len(sums), low) @ given.data
        sums += given.data @ np.ones(data.shape[1], low)
        # Fitting only what the spectra leave over keeps the sums precise.
        residual = spectra.astype(low) @ part.astype(low)
        np.subtract(data, residual, out=residual)
        if field.background is not None:
            residual -= background.astype(low)
        if block.variance is None and not field.gaps:
            precision = np.ones((1, len(weight)), low)
            normal += (tool @ part.T).ravel()
        else:
            precision = inverse_variance(block, subspace).astype(low, copy=False)
            residual *= precision
            normal += precision @ (tool[:, None] * part).reshape(n * n, -1).T.astype(low)
        cross += residual @ tool.T.astype(low)
        if field.kind == "poisson":  # the variance is taken halfway between the fit and the counts
            expected = np.maximum(spectra, 0).astype(low) @ np.maximum(lead, 0).astype(low)
            expected += data + (background + 2e-3 / len(weights)).astype(low)
            noise += subspace.excess / 2 * ((expected * precision) @ outer_rows(tool.T.astype(low)))
        elif len(precision) == 1:
            noise += np.outer(subspace.variance, tool @ lead.T)
        else:
            products = (tool[:, None] * lead).reshape(n * n, -1).T
            unit = subspace.variance if block.variance is None else subspace.whitening**-2
            noise += unit[:, None] * (precision @ products.astype(low))
        yield
    return cross, normal, noise, sums, image
