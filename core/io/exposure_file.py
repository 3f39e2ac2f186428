"""Exposure maps: images or cubes on any grid, brought onto a cube's pixels and added up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.event_binning import EventBinning
from unweave.core.data.events import exposures_of, merged_observation
from unweave.core.data.folding import Arf
from unweave.core.data.regridding import Pixels
from unweave.core.data.sensitivity import sensitivities
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.compression import compressed
from unweave.core.io.template import EXPOSURE, Template
from unweave.core.progress import Progress

# A map without a unit that stays below this is relative to the full exposure.
_LARGEST_SHARE = 1.5


@dataclass(frozen=True, eq=False)
class Exposure:
    """The ``values`` of a ``template``'s planes on a cube's pixels, in ``unit``.

    ``exposed`` has a bit for each plane and pixel, packed along the rows, since compressed values are not exactly 0.
    """

    template: Template
    values: ChannelImages
    exposed: np.ndarray
    unit: str

    @property
    def image(self) -> Floats:
        """(ny, nx): the mean of the planes."""
        planes = self.values.shape[0]
        return np.where(self.reaches(np.ones(planes, bool)), self.values.over_channels(np.full(planes, 1 / planes)), 0)

    def reaches(self, planes: Bools) -> Bools:
        """(ny, nx): where any of these planes is above zero."""
        bits = np.bitwise_or.reduce(self.exposed[planes], axis=0)
        return np.unpackbits(bits, axis=-1, count=self.values.shape[2]).astype(bool)

    def size_in(self, unit: u.UnitBase) -> float | None:
        """The factor from the map's unit to this one, or None if they measure different things."""
        return _factor(self.unit, str(unit)) if _measures(self.unit, unit) else None


def read_exposure_map(path: str) -> Template:
    return Template.read(path, EXPOSURE)


def regridded_exposure(template: Template, pixels: Pixels, progress: Progress) -> Exposure:
    """One exposure map, averaged over each of the cube's pixels."""
    exposed = []

    def planes() -> Iterator[Floats]:
        for part in template.planes(template.regridding(pixels), progress):
            exposed.append(np.packbits(part > 0, axis=-1))
            yield part

    values = compressed(planes()) if len(template) > 1 else ChannelImages(np.ones((1, 1)), next(planes()))
    return Exposure(template, values, np.concatenate(exposed), template.stored.unit)


def total_exposure(
    templates: Sequence[Template], pixels: Pixels, arfs: Sequence[Arf], notes: list[str], progress: Progress
) -> Exposure:
    """The sum of the exposure maps on the cube's pixels, in the unit of the first.

    Maps in seconds are weighted by their instruments' sensitivities. Tiles of one exposure count once where they
    overlap.
    """
    binning, first = pixels.binning, templates[0]
    if isinstance(binning, EventBinning):
        groups, whole = exposures_of(binning.lists), merged_observation(binning.lists).exposure
        times = [events.observation.exposure for events in binning.lists]
    else:
        groups, whole = [[0]], binning.stored.observation.exposure
        times = [whole]
    if len(templates) not in (1, len(times)):
        wanted = "one" if len(times) == 1 else f"one for each of the {len(times)} event lists, or one for their sum"
        raise InputError(f"{len(templates)} exposure maps were given (--exposure-map). Give {wanted}.")
    if len(templates) < len(times):
        notes.append(f"The one exposure map was taken to be that of all {len(times)} lists together.")
        times, groups = [whole], [[0]]
    maps = []
    for each, time in zip(templates, times, strict=True):
        if len(each) != len(first) or (len(each) > 1 and not each.axis(binning).matches(first.axis(binning))):
            raise InputError(f"{each} has other planes than {first.name}. Make the maps in the same way.")
        found = regridded_exposure(each, pixels, progress)
        if not found.exposed.any():
            raise InputError(f"{each} is zero over the whole field, or shows another sky. Is it of this observation?")
        maps.append(_with_time(found, time, notes, needed=len(templates) > 1))
    if len(maps) == 1:
        return maps[0]
    scales = np.array([_factor(each.unit, maps[0].unit) for each in maps])
    images = [each.image * scale for each, scale in zip(maps, scales, strict=True)]
    if isinstance(binning, EventBinning) and len(groups) > 1 and _measures(maps[0].unit, u.s):
        scales *= sensitivities(binning, images, arfs, notes)
    spectra, shared = [], []
    for group in groups:
        # Parts of one exposure have the same map where they overlap.
        deepest = np.argmax([images[number] for number in group], axis=0)
        spectra += [maps[number].values.spectra * scales[number] for number in group]
        shared += [maps[number].values.images * (deepest == place) for place, number in enumerate(group)]
    values = ChannelImages(np.concatenate(spectra), np.concatenate(shared))
    return Exposure(first, values, np.bitwise_or.reduce([each.exposed for each in maps]), maps[0].unit)


def _with_time(each: Exposure, seconds: float | None, notes: list[str], *, needed: bool) -> Exposure:
    """The map times the exposure in `seconds`, if it holds only areas, as CIAO's normalised ones do, or fractions."""
    name = each.template.name
    shares = not each.unit and each.image.max() <= _LARGEST_SHARE
    if not shares and not _measures(each.unit, u.cm**2):
        if not each.unit:
            notes.append("The exposure map gives no unit. Seconds were assumed.")
        return replace(each, unit=each.unit or "s")
    kind = "shares of the exposure" if shares else "areas"
    if seconds is None:
        if needed:
            raise InputError(f"{name} holds {kind}, and its list has no exposure time. Give them (--exposure).")
        notes.append(f"Warning: {name} holds {kind}, and the exposure time is not known (--exposure).")
        return each
    notes.append(f"{name} holds {kind}, and was multiplied by the exposure of {seconds:,.0f} s.")
    return replace(each, values=each.values.scaled(seconds), unit=f"{each.unit} s".strip())


def _plain(unit: str) -> u.UnitBase | None:
    """The unit without the counts a photon that CIAO writes into it."""
    parsed = parse_unit(unit)
    if parsed is None:
        return None
    parts = zip(parsed.bases, parsed.powers, strict=True)
    kept = [(base, power) for base, power in parts if base not in (u.count, u.photon)]
    return u.CompositeUnit(parsed.scale, [base for base, _ in kept], [power for _, power in kept])


def _measures(unit: str, wanted: u.UnitBase) -> bool:
    return (plain := _plain(unit)) is not None and bool(plain.is_equivalent(wanted))


def _factor(unit: str, wanted: str) -> float:
    if unit == wanted:
        return 1.0
    own, other = _plain(unit), _plain(wanted)
    if own is None or other is None or not own.is_equivalent(other):
        raise InputError("The exposure maps (--exposure-map) are in different units. Make them in the same way.")
    return float(own.to(other))
