"""The observations as one cube and one dataset, with their channels side by side.

A channel then has its own exposure, PSF and backgrounds, as in any cube, and the fit needs to know nothing more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import BLOCK_VOXELS, Cube
from unweave.core.data.disk import room_for
from unweave.core.data.spectral import SpectralAxis
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import MEASURED, SKY, Background, Instrument
from unweave.core.instrument.profiles import MOST_REACH, from_samples, oversampling_for
from unweave.core.instrument.psf import Psf
from unweave.core.separation.fit.backgrounds import Backgrounds
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.likelihood import Gaussian, Likelihood, Poisson
from unweave.core.separation.joint.observations import Observed
from unweave.core.separation.point_sources import Profile
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.noise import NoiseModel


@dataclass(frozen=True, eq=False)
class JointDataset(Dataset):
    """The dataset of all the ``parts``. Fluxes, and the spectra of a result, are those of the first observation."""

    parts: tuple[Observed, ...]

    @cached_property
    def channels(self) -> list[slice]:
        """Each part's place among the live channels."""
        return _spans([len(part.dataset.flux) for part in self.parts])

    @cached_property
    def levels(self) -> list[Ints]:
        """The places of each part's background levels: all templates come first, and then all particles."""
        counts = np.array(
            [(len(one.templates), len(one.particles)) for one in (p.dataset.backgrounds for p in self.parts)]
        )
        spans = _spans(counts.T.ravel().tolist())
        return [np.r_[spans[place], spans[len(counts) + place]] for place in range(len(counts))]

    @cached_property
    def depth(self) -> Floats:
        """(ny, nx): the parts' mean exposure, each weighted by its largest eigenvalue in units of its noise."""
        assert self.exposure is not None
        weights = np.zeros(len(self.flux))
        for part, channels in zip(self.parts, self.channels, strict=True):
            weights[channels] = part.problem.subspace.values[0] / len(part.dataset.flux)
        return np.asarray(np.maximum(self.exposure.over_channels(weights / weights.sum()), 0) * self.field.footprint)

    def in_channels(self, rows: Floats) -> Floats:
        return self.parts[0].dataset.in_channels(rows[:, self.channels[0]])

    def stored_profile(self, profile: Profile) -> Profile:
        own = self.parts[0].dataset
        return own.stored_profile(own.profile or profile)

    def as_fitted(
        self, cube: Cube, levels: Floats, errors: Floats, flat: Floats | None
    ) -> tuple[Instrument, Floats | None]:
        own, first = self.levels[0], self.parts[0]
        flat = first.dataset.measured_flat(cube) if flat is None else flat[self.channels[0]]
        instrument, mean = first.dataset.as_fitted(cube, levels[own], errors[own], flat)
        seen, field = first.dataset.field.footprint, self.field.footprint
        if mean is None or np.array_equal(seen, field):
            return instrument, mean
        # The maps reach as far as any observation does, but the first has a background only in its own field.
        name = SKY if isinstance(cube.background, str) else MEASURED
        parts = instrument.backgrounds or (Background(name, ChannelImages.of_product(mean, seen * 1.0)),)
        within = tuple(replace(one, values=replace(one.values, images=one.values.images * seen)) for one in parts)
        return replace(instrument, backgrounds=within), mean * seen.sum() / field.sum()


def stacked(parts: Sequence[Observed]) -> Passing[tuple[Cube, JointDataset]]:
    """Stack the parts' live channels into one cube on the first one's pixels, and build its dataset.

    A large cube lies in a temporary file.
    """
    datasets, first = [part.dataset for part in parts], parts[0].dataset
    spans = _spans([len(one.flux) for one in datasets])
    shape, counts = (spans[-1].stop, *first.shape), first.likelihood.counts
    dtype = np.result_type(np.float32, *(part.cube.data.dtype for part in parts))
    data, valid = room_for(shape, dtype), room_for(shape, bool)
    variance = None if counts else room_for(shape, np.float32)
    for part, span in zip(parts, spans, strict=True):
        yield from _fill(part, data[span], valid[span], None if variance is None else variance[span])
    covered = np.array([part.overlay.summed(*[part.dataset.field.footprint] * 2) > 0 for part in parts])
    gaps = any(one.field.gaps for one in datasets) or bool((covered != covered[0]).any())
    field = NoiseModel(
        "poisson" if counts else "variance", np.ones(shape[0], bool), np.asarray(covered.any(axis=0)), gaps
    )

    likelihood: Likelihood = Gaussian()
    if counts:
        likelihood = Poisson(
            np.vstack([one.likelihood.photon for one in datasets if isinstance(one.likelihood, Poisson)])
        )
    exposures = [one.exposure or _even(np.ones(len(one.flux)), one.shape) for one in datasets]
    instrument = Instrument(
        exposure=ChannelImages.sum(
            [_placed(one, *where) for one, *where in zip(exposures, parts, _places(spans), strict=True)]
        ),
        psf=_stacked_psf(parts, spans),
    )
    others = np.zeros(shape[0] - len(first.flux))
    dataset = JointDataset(
        field=field,
        likelihood=likelihood,
        whitening=np.concatenate([one.whitening for one in datasets]),
        flux=np.append(first.flux, others),
        widths=np.append(first.widths[first.field.live], others),
        level=np.ones((shape[0], 1)),
        pixel_correlation=max(
            first.pixel_correlation, *(part.dataset.pixel_correlation * min(part.overlay.area, 1) for part in parts)
        ),
        between_channels=max(one.between_channels for one in datasets),
        scale_noise=first.scale_noise,
        instrument=instrument,
        backgrounds=_stacked_backgrounds(parts, spans),
        parts=tuple(parts),
    )
    return Cube(data, valid, SpectralAxis.numbered(shape[0]), variance, instrument=instrument), dataset


def _fill(part: Observed, data: Floats, valid: Bools, variance: Floats | None) -> Passing[None]:
    """Add a part's pixels up on the grid, a few channels at a time. The variance is that of whitened values.

    A voxel is masked if any that go into it is.
    """
    field, cube, (ny, nx) = part.dataset.field, part.weighed, part.dataset.shape
    matrix, live = part.overlay.matrix(field.footprint), np.flatnonzero(field.live)
    covered = matrix.sum(axis=0) > 0
    step = max(BLOCK_VOXELS // (ny * nx), 1)
    for start in range(0, len(live), step):
        chosen, there = live[start : start + step], slice(start, start + step)
        planes = cube.part((slice(chosen[0], chosen[-1] + 1), slice(None), slice(None)))
        values, good, noise = (
            np.broadcast_to(1.0 if one is None else one, planes[0].shape)[chosen - chosen[0]].reshape(len(chosen), -1)
            for one in (*planes[:2], planes[2] if field.kind == "variance" else None)
        )
        good = good & (noise > 0) & np.isfinite(noise)
        data[there] = (np.where(good, values, 0) @ matrix).reshape(data[there].shape)
        valid[there] = ((~good @ matrix == 0) & covered).reshape(data[there].shape)
        if variance is not None:
            variance[there] = (np.where(good, noise * part.dataset.level[there], 0) @ matrix).reshape(data[there].shape)
        yield


def _stacked_psf(parts: Sequence[Observed], spans: Sequence[slice]) -> Psf | None:
    """One PSF for all the stacked channels, on the common grid. Observations with similar PSFs share kernels."""
    psfs = [psf for part in parts if (psf := part.dataset.psf) is not None]
    if not psfs:
        return None
    reach = min(max(part.overlay.reach(psf) for part, psf in zip(parts, psfs, strict=True)), MOST_REACH)
    oversampling = min(psfs[0].oversampling, oversampling_for(0, reach))
    samples = [part.overlay.psf_samples(psf, reach, oversampling) for part, psf in zip(parts, psfs, strict=True)]
    whole = ChannelImages.sum(
        [ChannelImages(one.spectra @ place, one.images) for one, place in zip(samples, _places(spans), strict=True)]
    )
    assert whole is not None
    return from_samples(whole, oversampling)


def _stacked_backgrounds(parts: Sequence[Observed], spans: Sequence[slice]) -> Backgrounds:
    templates, particles, known = list[ChannelImages](), list[ChannelImages](), list[ChannelImages]()
    means: tuple[list[Floats], list[Floats]] = [], []
    for part, place in zip(parts, _places(spans), strict=True):
        own = part.dataset.backgrounds
        templates += [_placed(one, part, place) for one in own.templates]
        particles += [_placed(one, part, place) for one in own.particles]
        known += [] if own.known is None else [_placed(own.known, part, place)]
        if (measured := part.dataset.measured_flat(part.cube)) is not None:
            known.append(_placed(_even(measured, part.dataset.shape), part, place))
        means[0].append(own.means[: len(own.templates)] @ place)
        means[1].append(own.means[len(own.templates) :] @ place)
    nominal = np.concatenate([part.dataset.backgrounds.nominal for part in parts])
    return Backgrounds(
        tuple(templates), nominal, tuple(particles), np.vstack(means[0] + means[1]), ChannelImages.sum(known)
    )


def _even(spectrum: Floats, shape: tuple[int, ...]) -> ChannelImages:
    return ChannelImages.of_product(spectrum, np.ones(shape))


def _placed(values: ChannelImages, part: Observed, place: sparse.csr_array) -> ChannelImages:
    """A part's `values`, summed onto the common grid and padded to all the stacked channels."""
    return ChannelImages(values.spectra @ place, part.overlay.summed(values.images, part.dataset.field.footprint))


def _spans(lengths: Sequence[int]) -> list[slice]:
    ends = np.cumsum(lengths).tolist()
    return [slice(end - length, end) for length, end in zip(lengths, ends, strict=True)]


def _places(spans: Sequence[slice]) -> list[sparse.csr_array]:
    """For each span, the matrix that pads rows on its channels to all."""
    return [sparse.eye_array(span.stop - span.start, spans[-1].stop, k=span.start, format="csr") for span in spans]
