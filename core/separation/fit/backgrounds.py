"""The backgrounds that are not flat on the sky: the user's templates, and the particles in the detector.

Each has a level, which is solved with the models' parameters. Where a flat sky is fitted too, it holds the mean of them
all, and a level only says how the background is spread over the field. That keeps the two apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.instrument import MEASURED, PARTICLES, SKY, Background
from unweave.core.instrument.particles import live_share
from unweave.core.separation.subspace.noise import NoiseModel

# The particles' share of the background is linear between so many knots along the spectrum.
_KNOTS = 3
# The priors' means and deviations: of a template's level, and of that share.
_LEVEL, _SHARE = (1.0, 1.0), (0.5, 0.3)


@dataclass(frozen=True, eq=False)
class Backgrounds:
    """The structured backgrounds, in whitened live channels, as the detector records them.

    ``known`` is subtracted from the data as they are read: the ``templates`` at their ``nominal`` levels, and a
    measured background. Each of the ``particles`` is yet to be multiplied by the flat spectrum. ``means`` (levels,
    channels) is the part of each template and particle term that the flat spectrum holds.
    """

    templates: tuple[ChannelImages, ...]
    nominal: Floats
    particles: tuple[ChannelImages, ...]
    means: Floats
    known: ChannelImages | None

    @classmethod
    def of(cls, cube: Cube, field: NoiseModel, whitening: Floats) -> Self:
        instrument, live, footprint = cube.instrument, field.live, field.footprint
        templates = tuple(one.values.within(live).scaled(whitening) for one in instrument.backgrounds)
        nominal = np.full(len(templates), field.template_level)
        known = [one.scaled(level) for one, level in zip(templates, nominal, strict=True)]
        particles: tuple[ChannelImages, ...] = ()
        seen = np.full(len(whitening), float(footprint.sum()))
        if instrument.exposure is not None:
            seen = np.maximum(instrument.exposure.over_pixels(footprint)[live], 1e-300)
            if cube.background is not None:
                share = live_share(instrument.exposure.over_channels(live), footprint)
            if isinstance(cube.background, np.ndarray):
                known.append(ChannelImages.of_product(cube.background[live] * whitening, share))
            elif cube.background is not None:
                particles = tuple(ChannelImages.of_product(hat * seen / share.sum(), share) for hat in _hats(len(seen)))
        means = np.reshape([one.over_pixels(footprint) / seen for one in (*templates, *particles)], (-1, len(seen)))
        return cls(templates, nominal, particles, means * isinstance(cube.background, str), ChannelImages.sum(known))

    def __len__(self) -> int:
        return len(self.means)

    @property
    def start(self) -> Floats:
        """The levels to start from. That of a template counts from its nominal one."""
        return np.array([0.0] * len(self.templates) + [_SHARE[0]] * len(self.particles))

    @property
    def prior(self) -> Floats:
        """(4, levels): the mean and deviation of each, and its lowest and highest value."""
        rows = [(_LEVEL[0] - level, _LEVEL[1], -level, np.inf) for level in self.nominal]
        return np.reshape(rows + [(*_SHARE, 0, 1)] * len(self.particles), (-1, 4)).T

    def columns(self, pixels: slice | Ints, exposure: Floats, flat: Floats | None) -> list[Floats]:
        """(channels, pixels) for each level: what a unit of it adds to the data over their `exposure`."""
        low = exposure.dtype
        columns = [
            one.at(pixels).astype(low) / exposure - mean[:, None].astype(low)
            for one, mean in zip((*self.templates, *self.particles), self.means, strict=True)
        ]
        for column in columns[len(self.templates) :]:
            assert flat is not None
            column *= flat[:, None].astype(low)
        return columns

    def sky(self, levels: Floats, flat: Floats) -> Floats:
        """(channels,): what is left of the `flat` spectrum for the part that follows the exposure."""
        count = len(self.templates)
        return np.asarray(flat * (1 - levels[count:] @ self.means[count:]) - levels[:count] @ self.means[:count])

    def levels_of(self, fitted: Sequence[Background], flat: Floats | None, live: Bools, whitening: Floats) -> Floats:
        """Recover the levels from a result's `fitted` backgrounds; the `start` levels if those are not from a fit."""
        levels, count = self.start, len(self.templates)
        if len(fitted) >= count and all(one.error is not None for one in fitted[:count]):
            levels[:count] = np.array([one.level for one in fitted[:count]]) - self.nominal
        if self.particles and flat is not None and fitted and fitted[-1].name == PARTICLES:
            columns = np.array([one.spectra[0] * flat for one in self.particles]).T
            levels[count:] = np.linalg.lstsq(columns, fitted[-1].values.spectra[0, live] * whitening)[0].clip(0, 1)
        return levels

    def fitted(
        self, cube: Cube, levels: Floats, errors: Floats, flat: Floats | None, unwhitened: Callable[[Floats], Floats]
    ) -> tuple[Background, ...]:
        """Every part of the background at these `levels`, in the cube's unit; none if it is flat in the cube.

        `unwhitened` converts (k, live channels) spectra to that unit, on all channels.
        """
        count, exposure = len(self.templates), cube.instrument.exposure
        if exposure is None and not count:
            return ()
        parts = [
            Background(one.name, one.values, float(nominal + level), float(error))
            for one, nominal, level, error in zip(
                cube.instrument.backgrounds, self.nominal, levels, errors, strict=False
            )
        ]
        if flat is not None:
            even = ChannelImages.of_product(np.ones(cube.shape[0]), np.ones(cube.shape[1:]))
            name = SKY if isinstance(cube.background, str) else MEASURED
            parts.append(Background(name, (exposure or even).scaled(unwhitened(self.sky(levels, flat)[None])[0])))
        elif isinstance(cube.background, np.ndarray) and self.known is not None:
            parts.append(Background(MEASURED, ChannelImages.of_product(cube.background, self.known.images[-1])))
        if self.particles:
            spectrum = flat * (levels[count:] @ np.array([one.spectra[0] for one in self.particles]))
            parts.append(Background(PARTICLES, ChannelImages(unwhitened(spectrum[None]), self.particles[0].images)))
        return tuple(parts)


def _hats(channels: int) -> Floats:
    """(knots, channels): triangles that add up to 1. They are closer at the start, where an X-ray sky falls off."""
    knots = min(_KNOTS, channels)
    places = np.sqrt(np.linspace(0, 1, channels)) * (knots - 1)
    return np.asarray(np.maximum(1 - np.abs(places - np.arange(knots)[:, None]), 0))
