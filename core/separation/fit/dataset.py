"""An observation as the fit sees it: its noise, likelihood and instrument, and its data in whitened chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Block, Cube
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import Instrument
from unweave.core.instrument.psf import Psf
from unweave.core.separation import starlet
from unweave.core.separation.fit.backgrounds import Backgrounds
from unweave.core.separation.fit.denoising import MOST_SCALES
from unweave.core.separation.fit.likelihood import Gaussian, Likelihood, Poisson
from unweave.core.separation.mapping.fitted import flux_weights
from unweave.core.separation.point_sources import Profile
from unweave.core.separation.subspace.noise import NoiseModel
from unweave.core.separation.subspace.problem import Problem
from unweave.core.separation.subspace.scatter import PLAIN_COUNTS
from unweave.core.separation.thresholds import variance_along

# A voxel is very noisy if it has this many times the variance that is usual around it.
VERY_NOISY = 100
_LEAST_EXPOSURE = 1e-4


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some ``pixels`` in whitened channels, as (channels, pixels); the other arrays broadcast to that.

    ``values`` are the data less the ``known`` background, both over the ``exposure``: the sky, blurred and noisy.
    ``precision`` is their inverse variance under Gaussian noise, or for counts the exposure; and 0 in a voxel that is
    not ``valid``.
    """

    pixels: slice
    values: Floats
    precision: Floats
    valid: Bools
    exposure: Floats
    known: Floats | None

    @property
    def with_known(self) -> Floats:
        """The values with the known background put back, so that they scatter as counts do."""
        return self.values if self.known is None else self.values + self.known


@dataclass(frozen=True, eq=False)
class Dataset:
    """The noise, likelihood and instrument of one cube, whose values it does not hold.

    The fit works on the live channels (those with data) times ``whitening`` (channels,), in which the noise is about 1.

      flux               (channels,)      spectrum @ flux is the flux of a whitened spectrum
      widths             (all channels,)  the same, for a spectrum in the cube's own unit
      level              (channels, 1)    the whitened noise variance, or the factor on a variance cube
      pixel_correlation                   the factor by which correlated noise raises the variance of a sum of pixels
      between_channels                    the noise's correlation between adjacent channels
      scale_noise        (scales,)        the factor by which correlated noise raises the σ of each starlet scale
      instrument                          the cube's, on all its channels
    """

    field: NoiseModel
    likelihood: Likelihood
    whitening: Floats
    flux: Floats
    widths: Floats
    level: Floats
    pixel_correlation: float
    between_channels: float
    scale_noise: Floats
    instrument: Instrument
    backgrounds: Backgrounds

    @classmethod
    def of(cls, cube: Cube, problem: Problem, scales: int | None = None) -> Self:
        """The dataset of a cube, with the noise that `problem` measured. Maps are denoised on `scales` scales."""
        field, subspace = problem.field, problem.subspace
        whitening, excess = subspace.whitening, max(subspace.excess, 1e-12)
        likelihood: Likelihood = Gaussian()
        level = whitening**2 * (excess if field.kind == "variance" else subspace.variance)
        if field.kind == "poisson":
            likelihood = Poisson(whitening[:, None] * (1 if 1 / PLAIN_COUNTS < excess < PLAIN_COUNTS else excess))
            level = np.ones(len(whitening))
        scales = scales or min(MOST_SCALES, starlet.most_scales(field.footprint.shape) + 1)
        measured = problem.scale_noise[:scales]
        return cls(
            field=field,
            likelihood=likelihood,
            whitening=whitening,
            flux=flux_weights(cube.spectral, cube.density)[field.live] / whitening,
            widths=flux_weights(cube.spectral, cube.density),
            level=level[:, None],
            pixel_correlation=problem.smooth_correlation,
            between_channels=problem.between_channels,
            scale_noise=np.pad(measured, (0, scales - len(measured)), "edge"),
            instrument=cube.instrument,
            backgrounds=Backgrounds.of(cube, field, whitening),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """(ny, nx)."""
        return self.field.footprint.shape

    @property
    def voxels(self) -> int:
        return len(self.flux) * int(self.field.footprint.sum())

    @property
    def noise_in_sums(self) -> float:
        """The factor by which the correlation of adjacent channels raises the noise of a sum over a few."""
        return float(np.sqrt(1 + 2 * max(self.between_channels, 0)))

    @cached_property
    def psf(self) -> Psf | None:
        """The instrument's PSF on the live channels, if it has one."""
        return None if self.instrument.psf is None else self.instrument.psf.within(self.field.live)

    @cached_property
    def profile(self) -> Profile | None:
        """The profile of a point source, if the PSF is known."""
        return None if self.psf is None else Profile.of(self.psf)

    @cached_property
    def exposure(self) -> ChannelImages | None:
        """The instrument's exposure on the live channels, if it has one."""
        return None if self.instrument.exposure is None else self.instrument.exposure.within(self.field.live)

    @cached_property
    def depth(self) -> Floats:
        """(ny, nx): the exposure's mean over the channels, and 0 outside the field."""
        if self.exposure is None:
            return self.field.footprint.astype(float)
        return (
            np.maximum(self.exposure.over_channels(np.full(len(self.flux), 1 / len(self.flux))), 0)
            * self.field.footprint
        )

    def mean_exposure(self, image: Floats) -> Floats:
        """(channels,): the exposure's mean over the field, weighted by an (ny, nx) `image`."""
        weights = image * self.field.footprint
        if self.exposure is None or not weights.any():
            return np.ones(len(self.flux))
        return np.maximum(self.exposure.over_pixels(weights / weights.sum()), _LEAST_EXPOSURE)

    def measured_flat(self, cube: Cube) -> Floats | None:
        """The whitened background from a region, unless the ``backgrounds`` hold it because it follows a live time."""
        if isinstance(cube.background, np.ndarray) and self.exposure is None:
            return np.asarray(cube.background[self.field.live] * self.whitening)
        return None

    def as_fitted(
        self, cube: Cube, levels: Floats, errors: Floats, flat: Floats | None
    ) -> tuple[Instrument, Floats | None]:
        """The instrument with its backgrounds at these `levels`, and the mean of all the background in a pixel."""
        parts = self.backgrounds.fitted(cube, levels, errors, flat, self.in_channels)
        if not parts:
            return self.instrument, None if flat is None else self.in_channels(flat[None])[0]
        evenly = self.field.footprint / self.field.footprint.sum()
        mean = np.sum([one.level * one.values.over_pixels(evenly) for one in parts], axis=0)
        return replace(self.instrument, backgrounds=parts), mean * self.field.live

    def stored_profile(self, profile: Profile) -> Profile:
        """The points' profile, on the cube's own channels."""
        return profile.on_all_channels(self.field.live)

    def correlation(self, spectra: Floats) -> float:
        """How much correlated noise raises the variance of a sum over smooth maps times these (k, channels) spectra."""
        along = variance_along(spectra.T, self.between_channels) if len(spectra) else np.ones(1)
        return self.pixel_correlation * max(float(along.mean()), 1)

    def chunks(self, cube: Cube, rows: slice | None = None) -> Iterator[Chunk]:
        """One pass over the cube, or over a range of its rows."""
        return map(self.whitened, self.field.blocks(cube, rows))

    def in_channels(self, rows: Floats) -> Floats:
        """Whitened (k, live channels) spectra in the cube's own unit, on all its channels."""
        return np.ascontiguousarray(self.field.on_all_channels((rows / self.whitening).T).T)

    def whitened(self, block: Block, pixels: Ints | None = None) -> Chunk:
        """Whiten a block of the live channels, subtract the known background, and divide by the exposure.

        `pixels` are the block's indices in the flattened image, needed if it is not whole rows.
        """
        where = block.pixels if pixels is None else pixels
        low, valid = block.data.dtype, np.ones((1, 1), bool) if block.valid.all() else block.valid
        if block.variance is None:
            precision = (1 / self.level).astype(low)
        else:
            precision = 1 / (block.variance * self.level.astype(block.variance.dtype))
        values, exposure, known = block.data * self.whitening[:, None].astype(low), np.ones((1, 1), low), None
        if self.backgrounds.known is not None:
            known = self.backgrounds.known.at(where).astype(low) * valid
            values -= known
        if self.exposure is not None:
            exposure = np.maximum(self.exposure.at(where), _LEAST_EXPOSURE).astype(low)
            values, known = values / exposure, None if known is None else known / exposure
            precision = precision * (exposure if self.likelihood.counts else exposure**2)
        if valid.size > 1 or not valid.all():
            precision = precision * valid
        return Chunk(block.pixels, values, precision.astype(low, copy=False), valid, exposure, known)
