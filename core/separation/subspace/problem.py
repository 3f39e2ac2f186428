"""The cube, whitened and compressed to its signal subspace, on which the start works.

Mixing and the starlet commute, so the cube is projected on its few leading spectral directions and only those
images are transformed. After this the cost of an iteration does not depend on the number of channels.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.separation import starlet
from unweave.core.separation.linear import add_binned, outer_rows, unit_columns
from unweave.core.separation.recipe import Settings
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.bulk import NoiseEigenvalues
from unweave.core.separation.subspace.filling import Filling, prepared_blocks
from unweave.core.separation.subspace.noise import NoiseModel
from unweave.core.separation.subspace.passes import Sums, summed
from unweave.core.separation.subspace.rank import estimate_rank
from unweave.core.separation.subspace.scatter import measure_scatter
from unweave.core.separation.subspace.sharpen import sharpen
from unweave.core.separation.subspace.signal import Subspace, shows_noise
from unweave.core.separation.subspace.whitening import find_subspace
from unweave.core.separation.thresholds import variance_along

# Photon noise is strongest just where the signal is, which the factored noise model misses by about this much.
_UNEVEN_COUNTS = 1.7
# Noise whose eigenvalues reach this much further than white noise's is worth a pass to measure its correlations.
_WIDE_BULK = 1.1


@dataclass(frozen=True, eq=False)
class Problem:
    """The cube's principal components: in whitened channels, cube ≈ ``basis @ images``.

      basis               (live channels, m)   orthonormal spectra, with the ``n`` signal directions first
      images              (m, ny, nx)          the cube projected on them
      scales                                   the number of starlet scales to use
      scale_noise         (≥ scales,)          the noise's σ at each scale, over that of independent voxels
      signed                                   whether the signal is clearly negative in some channels
      patch_noise         (n², rows, columns)  the first n images' noise covariance, summed over patches, for counts
      correlation                              the factor by which correlated noise raises a smooth map's variance
      map_correlation     (n,)                 that factor for the image of each signal direction
      smooth_correlation                       that factor for a sum over the whole field
      between_channels                         the noise's correlation between adjacent channels
      misfit              (ny, nx)             each pixel's squared residual from the images, less the noise's share

    ``patch_noise`` is None where the covariance is taken for a multiple of the identity.
    """

    subspace: Subspace
    n: int
    basis: Floats
    images: Floats
    scales: int
    scale_noise: Floats
    signed: bool
    patch_noise: Floats | None
    correlation: float
    map_correlation: Floats
    between_channels: float
    smooth_correlation: float
    misfit: Floats

    @property
    def field(self) -> NoiseModel:
        return self.subspace.field

    @cached_property
    def strengths(self) -> Floats:
        """(n,): the inverse variance of each signal direction's error."""
        uneven = _UNEVEN_COUNTS if self.field.kind == "poisson" else 1
        values, pixels = self.subspace.values[: self.n], self.subspace.pixels
        correlation = self.map_correlation[: self.n]
        # Correlated noise adds more than 1 to an eigenvalue: it gathers in smooth spectra, and in the few maps that a
        # beam leaves room for.
        noise = variance_along(self.basis[:, : self.n], self.between_channels)
        signal = np.maximum(values - noise - (correlation - 1) * len(self.basis) / pixels, 1e-3)
        return np.asarray(pixels * signal**2 / np.maximum(values, 1) / (correlation * uneven))

    @cached_property
    def details(self) -> Floats:
        """(scales, m, ny, nx): the starlet details of the images, each in units of its noise."""
        details, _ = starlet.transform(self.images, self.scales, self.field.footprint)
        noise = self.detail_noise * self.scale_noise[: self.scales, None, None]
        details *= (1 / noise[:, None]).astype(np.float32)
        return details

    @cached_property
    def detail_noise(self) -> Floats:
        """The deviation that the details of independent pixels would have; broadcasts to (scales, ny, nx)."""
        return _detail_noise(self.field, self.scales)

    @cached_property
    def detected(self) -> int:
        """How many of the `n` directions stand above the noise; all of them if there is no telling."""
        if not shows_noise(len(self.basis), self.subspace.pixels, self.n):
            return self.n
        return min(estimate_rank(self.subspace, self.correlation).count, self.n)

    @property
    def all_detected(self) -> bool:
        return self.detected == self.n

    def leading(self, n: int) -> "Problem":
        """The same cube, compressed for fewer components."""
        kept = (self.n * np.arange(n)[:, None] + np.arange(n)).ravel()
        patch_noise = None if self.patch_noise is None else self.patch_noise[kept]
        return replace(self, n=n, basis=self.basis[:, :n], images=self.images[:n], patch_noise=patch_noise)

    def with_background(self, background: Floats) -> "Problem":
        """The same problem for the passes to come, with a better background over the live channels."""
        return replace(self, subspace=replace(self.subspace, field=replace(self.field, background=background)))

    def whiten(self, spectra: Floats) -> Floats:
        """From (all channels, k) in the cube's unit to (live channels, k)."""
        return spectra[self.field.live] * self.subspace.whitening[:, None]

    def unwhiten(self, spectra: Floats) -> Floats:
        """From whitened (live channels, k) to (all channels, k) in the cube's unit. Channels without data get 0."""
        return self.field.on_all_channels(spectra / self.subspace.whitening[:, None])

    def inside(self, spectra: Floats) -> Floats:
        """Project whitened (channels, k) spectra on the signal subspace, and scale them to unit length."""
        basis = self.basis[:, : self.n]
        return unit_columns(basis @ (basis.T @ spectra))

    def spectrum_noise(self, spectra: Floats) -> Floats:
        """The error, in each whitened channel, with which the subspace gives each column of `spectra`."""
        return np.asarray(np.sqrt((1 / self.strengths) @ (self.basis[:, : self.n].T @ spectra) ** 2))


def compress(cube: Cube, n: int, settings: Settings) -> Passing[Problem]:
    """Whiten the cube and project it on its leading principal components, for `n` sources, in a few passes."""
    fine = yield from find_subspace(cube, n, settings.noise)
    subspace = yield from sharpen(cube, fine, n)
    field, channels = subspace.field, len(subspace.values)
    rank = min(n if settings.method == "sgmca" else n + 2, channels)
    directions = subspace.vectors[:, :rank]
    probing = shows_noise(channels, fine.pixels, n)
    if probing:
        directions = np.column_stack([directions, _noise_direction(fine, n)])
    projector = (directions * subspace.whitening[:, None]).T
    counted = field.kind == "poisson" and settings.method == "sgmca"
    products = outer_rows(projector[: n * counted].T).T * fine.excess
    images, patch_noise = yield from summed(
        _project_part, cube, field, fine.filler(n), projector, products, subspace.whitening
    )
    stack, power = images[:-1].reshape(-1, *field.footprint.shape), images[-1].reshape(field.footprint.shape)
    scales = _scales(fine, int(np.sum(subspace.values[:n] > subspace.edge)), settings)
    probed = max(scales, min(3, starlet.most_scales(stack.shape)))
    scale_noise = _scale_noise(stack[-1], field, probed) if probing else np.ones(probed)
    correlation = float(max(scale_noise.max() ** 2, 1))
    map_correlation, between_channels, smooth_correlation = np.ones(n), 0.0, correlation
    if probing and (correlation > 1 or _wide_bulk(fine)):
        scatter = yield from measure_scatter(cube, fine, n)
        map_correlation = np.array([scatter.under(image * np.sqrt(field.weights)) for image in stack[:n]])
        between_channels, smooth_correlation = scatter.between_channels, scatter.summed
        # Spectra are smooth, so their images gather the noise that channels share.
        scale_noise = scale_noise * np.sqrt(max(variance_along(directions[:, :n], between_channels).mean(), 1))
    mean = subspace.mean * subspace.whitening
    signed = bool(mean.min() < -max(10 * scale_noise.max() / np.sqrt(field.weights.sum()), 0.1 * mean.max()))
    signed &= field.kind != "poisson"  # in counts, that is the error of the background
    return Problem(
        subspace=subspace,
        n=n,
        basis=directions[:, :rank],
        images=stack[:rank],
        scales=scales,
        scale_noise=scale_noise,
        signed=signed,
        patch_noise=patch_noise if counted else None,
        correlation=correlation,
        map_correlation=map_correlation,
        between_channels=between_channels,
        smooth_correlation=smooth_correlation,
        misfit=_misfit(power, stack[:rank], subspace),
    )


def _misfit(power: Floats, images: Floats, subspace: Subspace) -> Floats:
    """The `power` (ny, nx) of the whitened pixels, less that of the `images` and what noise adds on average."""
    field, free = subspace.field, len(subspace.values) - len(images)
    noise = free * (1.0 if field.pixel_variance is None else field.pixel_variance)
    return np.where(field.footprint, power - np.einsum("iyx,iyx->yx", images, images) - noise, 0)


def _wide_bulk(subspace: Subspace) -> bool:
    """Whether the noise's eigenvalues spread further than those of independent voxels. Photons are independent."""
    if subspace.kind == "poisson" or subspace.noiseless:
        return False
    count = estimate_rank(subspace).count
    return NoiseEigenvalues(subspace.values, subspace.pixels, subspace.tail).edge(count) > _WIDE_BULK * subspace.edge


def image_along(cube: Cube, subspace: Subspace, n: int, direction: Floats) -> Passing[Floats]:
    """(ny, nx): the cube projected on a whitened direction, with its gaps filled from `n` components."""
    projector = (direction * subspace.whitening)[None]
    image, _ = yield from summed(
        _project_part, cube, subspace.field, subspace.filler(n), projector, projector[:0], None
    )
    return np.asarray(image[0], float).reshape(subspace.field.footprint.shape)


def _project_part(
    cube: Cube,
    rows: slice,
    field: NoiseModel,
    fill: Filling,
    projector: Floats,
    products: Floats,
    whitening: Floats | None,
) -> Passing[Sums]:
    """The projected images and then, given a `whitening`, the pixels' squared lengths; and `products` in patches."""
    side, (ny, nx) = patch_side(field), field.footprint.shape
    images = np.zeros((len(projector) + 1, ny * nx), np.float32)
    patch_noise = np.zeros((len(products), -(-ny // side), -(-nx // side)))
    for block, values, _ in prepared_blocks(cube, rows, field, fill):
        images[:-1, block.pixels] = projector.astype(values.dtype) @ values
        if whitening is not None:
            whitened = values * whitening.astype(values.dtype)[:, None]
            images[-1, block.pixels] = np.einsum("jp,jp->p", whitened, whitened)
        if len(products):
            add_binned(patch_noise, products.astype(values.dtype) @ block.data, block.pixels, nx, side)
        yield
    return images, patch_noise


def _noise_direction(subspace: Subspace, n: int) -> Floats:
    """A spectral direction far below the signal, whose image shows the noise alone."""
    vectors = subspace.vectors
    if vectors.shape[1] == len(vectors):
        count = int(min(len(vectors), subspace.pixels))
        return vectors[:, (min(n, count - 1) + count) // 2]
    direction = np.random.default_rng(0).standard_normal(len(vectors))
    direction -= vectors @ (direction @ vectors)
    return np.asarray(direction / np.linalg.norm(direction))


def patch_side(field: NoiseModel) -> int:
    """The side, in pixels, of the squares in which maps are compared."""
    return int(np.clip(np.sqrt(field.footprint.sum()) / 12, 2, 8))


def _detail_noise(field: NoiseModel, scales: int) -> Floats:
    norms = starlet.filter_norms(scales)[:, None, None]
    if field.pixel_variance is None:
        return norms
    inside = field.footprint
    if field.counts is None:
        variance = np.where(inside, field.pixel_variance, np.median(field.pixel_variance[inside]))
        return np.sqrt(starlet.coefficient_variance(variance, scales))
    # The counts themselves give the variance, except where chance left a place empty.
    observed = starlet.coefficient_variance(field.counts / field.counts[inside].mean(), scales)
    return np.sqrt(np.maximum(observed, field.pixel_variance * norms**2))


def _scales(subspace: Subspace, detected: int, settings: Settings) -> int:
    """The number of starlet scales to use: more if the weakest detected component is faint in a single pixel."""
    if settings.scales is not None:
        return settings.scales
    most = starlet.most_scales(subspace.field.footprint.shape)
    if settings.method == "paper":
        return min(2, most)
    signal = max(subspace.values[max(detected, 1) - 1], subspace.edge) - 1
    return int(min(2 + np.sum(signal < np.array([30, 2, 0.1])), max(most, 2)))


def _scale_noise(image: Floats, field: NoiseModel, scales: int) -> Floats:
    """(scales,): the σ of a noise `image` at each starlet scale, over that of white noise; all 1 if it is white."""
    if field.footprint.sum() < 400 or not image.any():
        return np.ones(scales)
    step = max(1, round(np.sqrt(image.size / 2**15)))  # a part of a large image is enough
    rows = int(np.argmax(np.convolve(field.footprint.sum(axis=1), np.ones(max(len(image) // step**2, 1)), "valid")))
    part = slice(rows, rows + max(len(image) // step**2, 64))
    white, inside = image[part] * np.sqrt(field.weights[part]), field.footprint[part]
    details, _ = starlet.transform(white, scales, inside)
    deviation = np.sqrt(np.mean(white[inside] ** 2))
    ratio = np.sqrt(np.mean(details[:, inside] ** 2, axis=1)) / starlet.filter_norms(scales) / max(deviation, 1e-300)
    if scales < 2 or ratio[1] < ratio[0] * (1.15 + 6 / np.sqrt(inside.sum())):
        return np.ones(scales)
    return np.asarray(np.maximum.accumulate(np.maximum(ratio, 1e-3)))
