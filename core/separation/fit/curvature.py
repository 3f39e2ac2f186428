"""One pass over the cube: the likelihood to second order about a scene.

In each pixel, with weights W, residual r, the components' spectra S and further spectral columns T:

    covariance  Σ = (SᵀWS)⁻¹              amplitudes  a + Σ SᵀW r
    mixing      M = Σ SᵀWT                fisher      TᵀWT − TᵀWS M            score  TᵀW (r − S Σ SᵀW r)

The last two are those of T with the pixel's amplitudes left free. So the maps' prior cannot pull on the spectra, as it
would at a joint maximum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.parallel import current_pool
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.baseline import baseline_columns, without_baseline
from unweave.core.separation.fit.confinement import fitted_pixels, hold_amplitudes
from unweave.core.separation.fit.dataset import Chunk, Dataset
from unweave.core.separation.fit.deconvolution import BlurredFit
from unweave.core.separation.fit.likelihood import Poisson
from unweave.core.separation.fit.points import diffuse_share, without_points
from unweave.core.separation.fit.scene import Scene, mixed
from unweave.core.separation.linear import outer_rows
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.passes import Sums, summed

# Counts are weighed as if each map were this many of its errors brighter, so that no component is ever ruled out.
_BENEFIT_OF_DOUBT = 0.3
# Deconvolution would turn the surface that stands in under a point source into a ring, so those pixels count less.
_WARINESS = 8
# A mask hides a component where it raises its variance this much, or leaves less than this share of its spectrum.
_UNDETERMINED, _LITTLE_SEEN = 1e3, 0.01
# Up to so many columns that vary, finding their zeros costs more than it saves.
_FEW_COLUMNS = 5


@dataclass(frozen=True, eq=False)
class Curvature:
    """The likelihood's local terms, as in the module's equations, for n components and m columns of T.

    T holds the derivatives by ``Scene.parameters``, the crosstalk directions, and the columns of the `Backgrounds`. The
    regression of each channel has the k images of `Scene.multipliers` as its regressors.

      amplitudes      (n, pixels)         the least-squares maps, before denoising
      covariance      (n, n, pixels)      Σ
      mixing          (n, m, pixels)      M: a unit of a column of T changes the amplitudes by −M
      fisher          (m, m, pixels)      the Fisher information of T's coefficients
      score           (m, pixels)         the gradient of log L in them
      channel_score   (channels, k)       the right-hand side of the regression of each channel's residuals
      channel_fisher  (channels, k, k)    its normal matrix
      photons         (n, pixels)         for counts, the amplitudes after an EM step, and then any background
      exposure        (n, pixels)         each component's exposure, averaged over its spectrum
      background      (pixels,)           the background's flux
      blurred                             the likelihood of the maps before the PSF, if there is one
      excess          (pixels,)           χ² less its degrees of freedom; ``channel_excess`` is that by channel
      power           (pixels,)           the χ² of the maps' signal
      base            (n, pixels)         the amplitudes a about which this is expanded; ``cost`` is −log L there
      hidden                              the number of pixels in which a mask hides a component
      spanning                            the number of pixels with data in every eighth of the band
    """

    amplitudes: Floats
    covariance: Floats
    mixing: Floats
    fisher: Floats
    score: Floats
    channel_score: Floats
    channel_fisher: Floats
    photons: Floats
    exposure: Floats
    background: Floats
    blurred: BlurredFit | None
    excess: Floats
    power: Floats
    channel_excess: Floats
    base: Floats
    cost: float
    hidden: int
    spanning: int

    def flux_variance(self, fluxes: Floats) -> Floats:
        """(pixels,): fᵀ Σ f, the variance of the components' summed flux, for the (n,) `fluxes` of unit amplitudes."""
        return np.asarray(np.einsum("i,ijp,j->p", fluxes, self.covariance, fluxes))

    def cost_at(self, maps: Floats) -> float:
        """−log L at other amplitudes (n, pixels), to second order."""
        change = 0.0
        for run in stacks.runs(maps.shape[1], len(maps) ** 2):
            normal, new, old = stacks.inverse(self.covariance[..., run]), maps[:, run], self.base[:, run]
            # (new − a)ᵀ N (new − a) − (old − a)ᵀ N (old − a), factorised
            change += float(np.vdot(new - old, stacks.times(normal, new + old - 2 * self.amplitudes[:, run])))
        return self.cost + change / 2


def linearise(cube: Cube, dataset: Dataset, scene: Scene, directions: Floats) -> Passing[Curvature]:
    """Expand the likelihood to second order about the `scene`, in one pass over the cube.

    `directions` (q, channels) are further columns of T, the same in every pixel.
    """
    inside, base = dataset.field.footprint.ravel(), scene.maps
    if dataset.likelihood.counts:
        base = (np.maximum(base, 0) + _BENEFIT_OF_DOUBT * scene.error) * inside
    columns, varying = scene.mean_columns(), {index for index, _ in scene.mapped}
    means = np.array([one[0] for one in columns])
    work = _Pass(
        dataset,
        scene,
        directions,
        base,
        scene.multipliers(dataset.field.footprint),
        means,
        {index: list(one) for index, one in enumerate(columns) if index not in varying},
        diffuse_share(scene.points, dataset.shape).ravel(),
        fitted_pixels(dataset, scene),
        baseline_columns(dataset, scene, means),
    )
    yield
    # A cluster's workers cannot write into this process's arrays, so they send their pieces back.
    images: dict[str, Floats] = {}
    sums: tuple[Any, ...] = yield from summed(_linearise_part, cube, work, images if current_pool() is None else None)
    pieces, channel_score, channel_fisher, channel_excess, (cost, hidden, spanning) = sums
    while pieces:
        pixels, by_pixel = pieces.pop()
        _place(pixels, by_pixel, images, len(inside))
    if not inside.all():
        images["covariance"][..., ~inside] = images["covariance"].mean(axis=-1, where=inside, keepdims=True)
        for name in ("amplitudes", "photons", "excess", "power"):
            images[name] *= inside
    k = channel_score.shape[1]
    blurred = BlurredFit(images.pop("normal"), images.pop("pull"), dataset.shape) if "pull" in images else None
    return Curvature(
        **images,
        blurred=blurred,
        channel_score=channel_score,
        channel_fisher=channel_fisher.reshape(-1, k, k),
        channel_excess=channel_excess,
        base=base,
        cost=float(cost),
        hidden=int(hidden),
        spanning=int(spanning),
    )


def _linearise_part(
    cube: Cube, rows: slice, work: "_Pass", images: dict[str, Floats] | None
) -> Passing[tuple[Any, ...]]:
    """Write each chunk's terms by pixel into the `images`, or else list them; return that list and then the sums."""
    pieces: list[tuple[slice, dict[str, Floats]]] = []
    sums: Sums = ()
    for chunk in work.dataset.chunks(cube, rows):
        by_pixel, more = work.terms(chunk)
        if images is None:
            pieces.append((chunk.pixels, by_pixel))
        else:
            _place(chunk.pixels, by_pixel, images, len(work.diffuse))
        sums = tuple(a + b for a, b in zip(sums, more, strict=True)) if sums else more
        yield
    return pieces, *sums


def _place(pixels: slice, by_pixel: dict[str, Floats], images: dict[str, Floats], count: int) -> None:
    """Write a chunk's terms into the `images` of all `count` pixels, which are made on first use."""
    for name, piece in by_pixel.items():
        if name not in images:  # two threads may get here at once, and `setdefault` keeps the first one's array
            images.setdefault(name, np.empty((*piece.shape[:-1], count), piece.dtype))
        images[name][..., pixels] = piece


@dataclass(frozen=True, eq=False)
class _Pass:
    """The inputs that every chunk of a pass shares.

    ``means`` (n, channels) are the components' mean spectra, and ``steady`` has the columns of those that are the same
    in every pixel. ``diffuse`` (pixels,) is the share of each pixel that the point sources leave to the components.
    Only the ``fitted`` (n, pixels) amplitudes are unknowns, beside those of any ``baseline`` (k, channels).
    """

    dataset: Dataset
    scene: Scene
    directions: Floats
    base: Floats
    multipliers: Floats
    means: Floats
    steady: dict[int, list[Floats]]
    diffuse: Floats
    fitted: Bools
    baseline: Floats

    def terms(self, chunk: Chunk) -> tuple[dict[str, Floats], Sums]:
        """The fields of a `Curvature` that have pixels, by name; and those that are sums over pixels."""
        dataset, scene, low, base = self.dataset, self.scene, chunk.values.dtype, self.base[:, chunk.pixels]
        n, inside = len(base), dataset.field.footprint.ravel()[chunk.pixels]
        found = [self.steady.get(i) or one.columns(chunk.pixels, low) for i, one in enumerate(scene.components)]
        sharp, tangents = [one[0] for one in found], [slope for one in found for slope in one[1:]]
        spectra, exposure = self._as_seen(sharp, chunk)
        flat = None if scene.background is None else scene.background.spectrum
        levelled = dataset.backgrounds.columns(chunk.pixels, chunk.exposure, flat)
        background = np.zeros((1, 1), low) if flat is None else flat[:, None].astype(low)
        for level, column in zip(scene.levels, levelled, strict=True):
            background = background + low.type(level) * column
        expected = mixed(spectra, base.astype(low))
        if background.size > 1:
            expected += background
        values, light = without_points(scene.points, chunk.values, chunk.pixels, dataset.shape)
        if chunk.known is not None:
            light = chunk.known if light is None else light + chunk.known
        seen, whole = (values, expected) if light is None else (values + light, expected + light)
        weights = dataset.likelihood.weights(chunk.precision, whole)
        cost = dataset.likelihood.cost(seen, whole, weights, chunk.precision)
        residual = np.subtract(values, expected, out=expected)

        products = gram([*self.baseline, *spectra, *tangents, *self.directions, *levelled, residual], weights)
        taken: Floats | float = 0.0
        if len(self.baseline):
            products, taken = without_baseline(products, len(self.baseline))
        normal, pull = products[:n, :n], products[:n, n:]
        hold: Floats = np.zeros(base.shape)
        spanning = inside
        if dataset.field.gaps:
            hold = _holds(chunk, spectra, self.means * (dataset.flux != 0), weights) * inside
            eighths = np.array_split(chunk.valid, min(8, len(chunk.valid)))
            spanning = inside & np.all([part.any(axis=0) for part in eighths], axis=0)
        rounding = max(10 * float(np.finfo(low).eps), 1e-10)
        stacks.diagonal(normal)[:] += hold + rounding * stacks.diagonal(normal) + ~inside
        pull[:, -1] -= hold * base
        power = np.sum(base * stacks.times(normal, base), axis=0)
        if scene.known.supports:
            hold_amplitudes(normal, pull, self.fitted[:, chunk.pixels], self.means**2 @ weights + ~inside)
        covariance = stacks.inverse(normal)
        solved = np.einsum("ijp,jap->iap", covariance, pull)
        left = products[n:, n:] - np.einsum("iap,ibp->abp", pull, solved)
        photons: Floats = np.zeros((0, len(inside)))
        detected = background if chunk.known is None else background + chunk.known
        if isinstance(dataset.likelihood, Poisson):
            per_value = (chunk.precision / dataset.likelihood.photon).astype(low)
            rows = [*spectra, *[detected[:, 0] if detected.shape[1] == 1 else detected] * (detected.size > 1)]
            photons = _em_step(rows, base, seen * weights, per_value)
        by_pixel = {
            "amplitudes": base + solved[:, -1],
            "covariance": covariance,
            "mixing": solved[:, :-1].astype(np.float32),
            "fisher": _within_correlation_1(left[:-1, :-1].astype(np.float32)),
            "score": left[:-1, -1].copy(),
            "photons": photons,
            "exposure": exposure,
            "background": np.sum(dataset.flux[:, None] * (detected * chunk.exposure), axis=0) * inside,
            "excess": left[-1, -1] + taken + n - chunk.valid.sum(axis=0) * (len(values) // len(chunk.valid)),
            "power": power,
        }
        if dataset.psf is not None:
            share = (self.diffuse[chunk.pixels] ** _WARINESS / dataset.pixel_correlation).astype(low)
            by_pixel |= _blurred_terms(sharp, dataset.psf.weights, weights * share, values - background)
        residual -= mixed(spectra, solved[:, -1].astype(low))
        totals = np.array([cost, np.count_nonzero(hold.any(axis=0)), np.count_nonzero(spanning)])
        return by_pixel, (*self._by_channel(chunk, residual, weights, inside), totals)

    def _as_seen(self, spectra: list[Floats], chunk: Chunk) -> tuple[list[Floats], Floats]:
        """The spectra as the PSF leaves them in each pixel, and their (n, pixels) mean exposures."""
        dataset, sky, low = self.dataset, self.scene.sky, chunk.values.dtype
        tinted, exposures = list(spectra), np.ones((len(spectra), chunk.values.shape[1]), np.float32)
        for index, spectrum in enumerate(spectra if dataset.instrument.shapes_the_sky else ()):
            local = spectrum.reshape(len(spectrum), -1).astype(low, copy=False)
            emitted = np.abs(local) * (dataset.flux / dataset.flux.max())[:, None].astype(low)
            seen = emitted * chunk.exposure
            exposures[index] = seen.sum(axis=0) / (emitted.sum(axis=0) + 1e-30)
            if sky is not None and dataset.psf is not None and len(dataset.psf.weights) > 1:
                tinted[index] = local * sky.tint(index, chunk.pixels, dataset.psf.weights, seen)
        return tinted, exposures

    def _by_channel(self, chunk: Chunk, residual: Floats, weights: Floats, inside: Bools) -> Sums:
        """This chunk's part of ``channel_score``, ``channel_fisher`` and ``channel_excess``."""
        guide, weighted = self.multipliers[:, chunk.pixels].T, residual * weights
        sizes = np.abs(guide).max(axis=0) + 1e-300  # so that the products fit in single precision
        scaled = (guide / sizes).astype(residual.dtype)
        pairs = outer_rows(scaled)
        fisher = weights @ (pairs if weights.shape[1] == len(pairs) else pairs.sum(axis=0, keepdims=True))
        excess = np.vecdot(residual, weighted) - np.count_nonzero(chunk.valid & inside, axis=1)
        return weighted @ scaled * sizes, fisher * np.outer(sizes, sizes).ravel(), excess


def _within_correlation_1(fisher: Floats) -> Floats:
    """The (m, m, pixels) matrices, clipped in place where rounding has made a correlation exceed 1."""
    sizes = np.sqrt(np.maximum(stacks.diagonal(fisher), 0))
    most = sizes[:, None] * sizes
    return np.asarray(np.minimum(np.maximum(fisher, -most, out=fisher), most, out=fisher))


def gram(columns: Sequence[Floats], weights: Floats) -> Floats:
    """The Gram matrices G[i, j, p] = Σ_c w[c, p] xᵢ[c, p] xⱼ[c, p], as (m, m, pixels).

    Each of the m `columns` x is (channels,) or (channels, pixels). Where many vary and are lines, their products are
    summed only over the channels that they reach.
    """
    if sum(column.ndim == 2 for column in columns) <= _FEW_COLUMNS or len(weights) == 1:
        return _gram(columns, weights)
    reached = [column.any(axis=1) if column.ndim == 2 else np.ones(len(column), bool) for column in columns]
    broad = [index for index, rows in enumerate(reached) if rows.mean() > 0.5]
    if len(broad) in (0, len(columns)):
        return _gram(columns, weights)
    rows = np.any([rows for index, rows in enumerate(reached) if index not in broad], axis=0)
    products = _gram([column[rows] for column in columns], weights[rows])
    products[np.ix_(broad, broad)] = _gram([columns[index] for index in broad], weights)
    return products


def _gram(columns: Sequence[Floats], weights: Floats) -> Floats:
    steady = np.array([index for index, column in enumerate(columns) if column.ndim == 1], int)
    local = [index for index, column in enumerate(columns) if column.ndim == 2]
    matrix = np.reshape([columns[index] for index in steady], (len(steady), len(weights)))
    products = np.empty((len(columns), len(columns), columns[local[0]].shape[1] if local else weights.shape[1]))
    first, second = np.triu_indices(len(steady))
    pairs = (matrix[first] * matrix[second]).astype(weights.dtype if weights.shape[1] > 1 else float) @ weights
    products[steady[first], steady[second]] = products[steady[second], steady[first]] = pairs
    for place, index in enumerate(local):
        weighted = weights * columns[index]
        products[index, steady] = products[steady, index] = matrix.astype(weighted.dtype) @ weighted
        for other in local[place:]:
            products[index, other] = products[other, index] = np.einsum("cp,cp->p", weighted, columns[other])
    return products


def _blurred_terms(spectra: Sequence[Floats], mixture: Floats, weights: Floats, values: Floats) -> dict[str, Floats]:
    """The fields of a `BlurredFit`, for a PSF that is the (r, channels) `mixture` of its kernels."""
    n, r, low = len(spectra), len(mixture), values.dtype
    local = [spectrum.reshape(len(spectrum), -1).astype(low, copy=False) for spectrum in spectra]
    normal, pull = np.empty((n, r, n, r, values.shape[1]), np.float32), np.empty((n, r, values.shape[1]), np.float32)
    pairs = outer_rows(mixture.T).T.astype(low)
    for first in range(n):
        weighted = weights * local[first]
        pull[first] = mixture.astype(low) @ (weighted * values)
        for second in range(first, n):
            normal[first, :, second] = normal[second, :, first] = (pairs @ (weighted * local[second])).reshape(r, r, -1)
    return {"normal": normal.reshape(n * r, n * r, -1), "pull": pull.reshape(n * r, -1)}


def _holds(chunk: Chunk, spectra: Sequence[Floats], means: Floats, weights: Floats) -> Floats:
    """(n, pixels): the precision that holds an amplitude at 0 where the mask hides its component, and else 0."""
    hold = np.zeros((len(spectra), chunk.values.shape[1]))
    valid = np.broadcast_to(chunk.valid, chunk.values.shape)
    holed = np.flatnonzero(~chunk.valid.all(axis=0) & valid.any(axis=0))
    if holed.size:
        there = valid[:, holed].astype(weights.dtype)
        seen = gram([one if one.ndim == 1 else one[:, holed] for one in spectra], there)
        power, full = np.sum(means**2, axis=1)[:, None], np.diag(np.linalg.pinv(means @ means.T))[:, None]
        hidden = stacks.diagonal(seen) < _LITTLE_SEEN * power
        stacks.diagonal(seen)[:] += 1e-6 * power
        hidden |= stacks.diagonal(stacks.inverse(seen)) > _UNDETERMINED * full
        hold[:, holed] = hidden * weights[:, holed].sum(axis=0) / there.sum(axis=0) / np.maximum(full, 1e-300)
    return hold


def _em_step(spectra: Sequence[Floats], base: Floats, ratio: Floats, exposure: Floats) -> Floats:
    """One EM (Richardson-Lucy) update of the amplitudes: a ← a Σ_c s × ratio / Σ_c s × exposure, for each spectrum s.

    `ratio` is the counts times their weights, and `exposure` the number of photons in a unit of each voxel; both are
    (channels, pixels). A last spectrum may be the background, whose amplitude is 1.
    """
    shared = []
    for spectrum, image in zip(spectra, [*base, 1.0], strict=False):
        light = np.maximum(spectrum, 0).astype(ratio.dtype)
        seen, whole = (
            light @ part if light.ndim == 1 else np.einsum("cp,cp->p", light, part) for part in (ratio, exposure)
        )
        shared.append(image * seen / (whole + 1e-30))
    return np.array(shared)
