"""The residuals of a result, as χ² and its significance in each pixel and channel.

Each pixel is fitted by weighted least squares, which is unbiased at any number of counts, with the components whose
supports hold it. Its χ² is compared with what the noise would give. For counts that is Σ (1 − leverage) × weight ×
counts: the part of χ² that each photon makes with itself. What remains comes from pairs of photons, and has a mean of
exactly 0 and a known variance and skewness, however empty the voxels are.
"""

from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import FAINT_FRACTION, Block, Cube
from unweave.core.separation.linear import outer_rows
from unweave.core.separation.mapping.fitted import fitted_pixels
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.count import Census
from unweave.core.separation.subspace.noise import NoiseModel
from unweave.core.separation.subspace.passes import Sums, summed

# Three photons meet in an empty channel far more often than χ²'s skewness tells. So one voxel adds at most so many σ.
_ONE_VOXEL = 5.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """``map`` (ny, nx) and ``channels`` are χ² in each pixel and channel, as σ above what noise would give.

    ``spectrum`` is the data less the fit, summed over the field, in σ. ``reduced_chi2`` is the whole χ² over what
    noise would give, and ``sigma`` the significance of its excess.
    """

    map: Floats
    channels: Floats
    spectrum: Floats
    reduced_chi2: float
    sigma: float


def residuals(cube: Cube, result: Result, found: Census) -> Passing[Residuals]:
    """The residuals, from one pass over the cube, under the noise model in `found`."""
    field, scatter = found.fine.field, found.scatter
    tally = _Tally(cube, result, found)
    by_pixel, by_channel, sums = yield from summed(_tally_part, cube, field, tally)

    counts, along = field.kind == "poisson", 1 + 2 * scatter.between_channels**2
    excess, expected, variance, third, coincidence = by_pixel
    image = _as_sigma(excess - coincidence, variance * along, third * along**2, counts=counts)
    # The spectra were fitted too, and so was a flat background, which takes this share of the noise out.
    fitted = sum(not c.fixed and c.model is None for c in result.components) + isinstance(cube.background, str)
    taken = min(fitted * scatter.squared / found.fine.pixels, 0.5)
    spread = np.sqrt(max(variance.sum(), 0) * along * scatter.squared)
    measurable = expected.sum() > 1e-3 * field.footprint.sum() and spread > 0
    channel_excess, channel_expected, channel_variance, channel_third = by_channel
    channels = _as_sigma(
        channel_excess + taken * channel_expected,
        channel_variance * scatter.squared,
        channel_third * scatter.squared**2,
        counts=counts,
    )
    return Residuals(
        map=np.where(field.footprint, image.reshape(field.footprint.shape), np.nan),
        channels=field.on_all_channels(channels, np.nan),
        spectrum=field.on_all_channels(tally.summed_residual(sums), np.nan),
        reduced_chi2=float((1 + excess.sum() / expected.sum()) / (1 - taken)) if measurable else np.nan,
        sigma=float((excess.sum() + taken * expected.sum()) / spread) if measurable else np.nan,
    )


def _tally_part(cube: Cube, rows: slice, field: NoiseModel, tally: "_Tally") -> Passing[Sums]:
    channels = int(field.live.sum())
    by_pixel, by_channel, sums = np.zeros((5, field.footprint.size)), np.zeros((4, channels)), np.zeros((3, channels))
    for block in field.blocks(cube, rows):
        if (inside := np.flatnonzero(field.footprint.ravel()[block.pixels])).size:
            pixel_terms, channel_terms, block_sums = tally.terms(block, inside)
            by_pixel[:, block.pixels.start + inside] = pixel_terms
            by_channel += channel_terms
            sums += block_sums
        yield
    return by_pixel, by_channel, sums


@dataclass(frozen=True, eq=False)
class _PixelFits:
    """Least-squares fits of some pixels. ``weights`` and ``leverage`` broadcast to (channels, pixels).

    ``products`` (channels, rank²) and ``covariance`` (pixels or 1, rank, rank) are those of the spectra's span.
    """

    residual: Floats
    weights: Floats
    leverage: Floats
    products: Floats
    covariance: Floats


class _Tally:
    """Works out the terms of χ²: its excess over its expectation, that expectation, its variance and third cumulant.

    A pixel has a fifth: the part of its excess that a few photons may have made by meeting in one channel.
    """

    def __init__(self, cube: Cube, result: Result, found: Census) -> None:
        self._subspace, self._scatter, self._field = found.fine, found.scatter, found.fine.field
        self._result, field, n = result, self._field, len(result.spectra)
        self._spectra = result.spectra.T[field.live]
        whitening = found.fine.whitening[:, None]
        white = self._spectra * whitening
        directions, sizes, _ = np.linalg.svd(white / np.maximum(np.linalg.norm(white, axis=0), 1e-300), False)
        self._span = directions[:, sizes > 1e-7] / whitening
        self._maps = np.maximum(np.nan_to_num(result.maps + result.denoised_maps) / 2, 0).reshape(n, -1)
        # Outside its support, a component's amplitude was not fitted, and has no noise.
        self._amplitudes = np.linalg.pinv(white) @ (self._span * whitening)
        model, confined = result.error_model, result.recipe.knowledge.support
        self._held = {} if model is None else {index: model.noise[index].ravel() == 0 for index in confined}
        self._background = np.zeros(len(white)) if field.background is None else field.background
        self._uneven = not result.is_a_product
        self._smoothed = replace(result, maps=self._maps.reshape(result.maps.shape))
        # The error of a background that was found in the data is no misfit of each pixel.
        self._estimated = isinstance(cube.background, str)
        self._offset = found.fine.mean if self._estimated else np.zeros(len(white))
        fitted = bool(result.instrument.backgrounds)
        fitted |= self._estimated and result.background is not None and result.recipe.settings.fits
        if fitted and result.background is not None:
            self._background, self._offset = result.background[field.live], np.zeros(len(white))

    def terms(self, block: Block, inside: Ints) -> Sums:
        """For the pixels `inside`: the terms by pixel and by channel, then by channel the sums of the residuals,
        of their variances and of the valid voxels."""
        scatter, pixels = self._scatter, block.pixels.start + inside
        data = block.data.take(inside, axis=1)
        variance = scatter.channel_variance[:, None] if block.variance is None else block.variance.take(inside, axis=1)
        used = block.valid.take(inside, axis=1) if self._field.gaps else np.ones((1, 1), bool)
        fits = self._fitted(data, pixels, np.divide(used, variance, dtype=float) / scatter.level)
        used = np.broadcast_to(used, data.shape)
        if self._field.kind == "poisson":
            if self._uneven:
                rate = np.maximum(fitted_pixels(self._smoothed, pixels)[self._field.live], 0)
            else:
                rate = np.maximum(np.maximum(self._spectra, 0) @ self._maps[:, pixels] + self._background[:, None], 0)
            terms = _count_terms(fits, data, rate, self._field.weights.ravel()[pixels], scatter.level)
            variance = rate
        else:
            terms = _gaussian_terms(fits, used)
        residuals, variances = (np.sum(part * used, axis=1, dtype=float) for part in (fits.residual, variance))
        return *terms, np.array([residuals, variances * scatter.level, np.count_nonzero(used, axis=1)])

    def _fitted(self, data: Floats, pixels: Ints, weights: Floats) -> _PixelFits:
        span, rank = self._span, self._span.shape[1]
        products = outer_rows(span)
        normal = (weights.T @ products).reshape(-1, rank, rank)
        covariance = np.linalg.inv(normal + 1e-10 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(rank))
        residual = data - (self._background + self._offset)[:, None]
        for index, held in self._held.items():
            pulled = covariance @ self._amplitudes[index]
            variance = (pulled @ self._amplitudes[index])[:, None, None] + 1e-300
            covariance = covariance - held[pixels, None, None] * pulled[:, :, None] * pulled[:, None] / variance
            known = np.nan_to_num(self._result.maps[index].ravel()[pixels]) * held[pixels]
            residual -= np.outer(self._spectra[:, index], known)
        leverage = products @ covariance.reshape(-1, rank * rank).T
        leverage *= weights
        if self._uneven:  # what parameter maps, point sources and the instrument add to the mean spectra
            steady = self._spectra @ np.nan_to_num(self._result.maps.reshape(len(self._maps), -1)[:, pixels])
            flat = 0 if self._result.background is None else self._result.background[self._field.live, None]
            residual -= fitted_pixels(self._result, pixels)[self._field.live] - steady - flat
        residual -= span @ (covariance @ ((weights * residual).T @ span)[..., None])[..., 0].T
        return _PixelFits(residual, weights, np.minimum(leverage, 1, out=leverage), products, covariance)

    def summed_residual(self, totals: Floats) -> Floats:
        """In σ, allowing for the errors of an estimated background and of the spectra that were found beside it."""
        sums, variance, pixels = totals
        if self._estimated:
            whitening, inside = self._subspace.whitening, self._field.footprint.ravel()
            sums = sums + pixels * (self._offset - self._span @ (self._span.T @ (self._offset * whitening**2)))
            faint = np.maximum(self._background, 0) * pixels if self._field.kind == "poisson" else variance
            maps = self._maps[:, inside] / np.maximum(self._maps.max(axis=1, keepdims=True), 1e-300)
            mean = maps.mean(axis=1)
            lever = mean @ np.linalg.pinv(np.atleast_2d(np.cov(maps, bias=True))) @ mean
            variance = variance * (1 + lever) + faint * (1 / FAINT_FRACTION - 2)
        return np.asarray(sums / np.sqrt(np.maximum(variance * self._scatter.summed, 1e-300)))


def _gaussian_terms(fits: _PixelFits, used: Bools) -> Sums:
    """The terms of χ² by pixel (5, pixels) and by channel (4, channels), for Gaussian noise.

    Each valid voxel has 1 − leverage degrees of freedom. With ν their sum, a pixel's are χ² − ν, ν, 2ν and 8ν.
    """
    free, chi2 = used - fits.leverage, np.square(fits.residual)
    chi2 *= fits.weights
    dof = free.sum(axis=0)
    by_pixel = chi2.sum(axis=0) - dof, dof, 2 * dof, 8 * dof, 0 * dof
    dof, squares = free.sum(axis=1), np.square(free)
    by_channel = chi2.sum(axis=1) - dof, dof, 2 * squares.sum(axis=1), 8 * np.vecdot(squares, free)
    return np.array(by_pixel), np.array(by_channel)


def _count_terms(fits: _PixelFits, counts: Floats, rate: Floats, emphasis: Floats, level: float) -> Sums:
    """The same for Poisson noise. `rate` (channels, pixels) is the expected counts, and `emphasis` a pixel's weight."""
    weights, leverage, covariance = fits.weights, fits.leverage, fits.covariance
    photon = weights * level * emphasis  # what one photon adds to χ²
    noise, expected = photon * rate, photon * counts * (1 - leverage)
    excess = weights * emphasis * fits.residual**2 - expected
    mixed = covariance @ ((weights * noise).T @ fits.products).reshape(-1, *covariance.shape[1:])
    spread = 2 * (np.sum(noise**2 * (1 - 2 * leverage), axis=0) + np.einsum("pik,pki->p", mixed, mixed))
    third = noise**2 * (8 * noise + 4 * photon * level) * (1 - leverage)
    coincidence = np.maximum(excess.max(axis=0) - _ONE_VOXEL * np.sqrt(np.maximum(spread, 0)), 0)
    by_pixel = excess.sum(axis=0), expected.sum(axis=0), spread, third.sum(axis=0), coincidence
    # A pixel's fit carries a part of each photon's χ² into other channels, above all into those of a narrow line.
    own, typical = (photon * _residual_variance(fits, variance) for variance in (counts, rate))
    third = typical**2 * (8 * typical + 4 * photon * level * (1 - leverage))
    by_channel = [part.sum(axis=1) for part in (excess + expected - own, own, 2 * typical**2, third)]
    return np.array(by_pixel), np.array(by_channel)


def _residual_variance(fits: _PixelFits, variance: Floats) -> Floats:
    """(channels, pixels): the diagonal of (I − H) V (I − H)ᵀ, where H is a pixel's hat matrix and V the `variance`.

    V need not be the inverse of the fit's weights.
    """
    covariance = fits.covariance
    scores = ((fits.weights**2 * variance).T @ fits.products).reshape(-1, *covariance.shape[1:])
    of_fit = fits.products @ (covariance @ scores @ covariance).reshape(len(scores), -1).T
    return np.asarray(variance * (1 - 2 * fits.leverage) + of_fit)


def _as_sigma(excess: Floats, variance: Floats, third: Floats, *, counts: bool) -> Floats:
    """The Gaussian deviate that is as unlikely as this excess, given its variance and third cumulant."""
    known = variance > (1e-6 if counts else 0.2)
    variance = np.where(known, variance, 1)
    plain, skew = excess / np.sqrt(variance), np.maximum(third / variance**1.5, 1e-3)
    if counts:  # the signed root of the deviance, for a Poisson variable of the same skewness
        ratio = np.maximum(plain * skew, 0)
        root = np.sqrt(2 * np.maximum((1 + ratio) * np.log1p(ratio) - ratio, 0)) / skew
        return np.where(known, np.where(plain > 0, root, plain), 0.0)
    return np.where(known, (np.cbrt(1 + plain * skew / 2) - 1) * 6 / skew + skew / 6, np.nan)  # Wilson and Hilferty
