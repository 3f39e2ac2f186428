"""Exposure maps, on any grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from unweave.core.arrays import Floats
from unweave.core.data.binning import CubeBinning
from unweave.core.data.event_binning import EventBinning
from unweave.core.data.events import exposures_of, merged_observation
from unweave.core.data.folding import Arf
from unweave.core.data.preparation import Preparation
from unweave.core.data.sensitivity import sensitivities
from unweave.core.data.sky import resample
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.io.cube_file import read_cube
from unweave.core.io.files import InputFile, reading
from unweave.core.io.fits_file import read_hdus

# A map without a unit that stays below this is relative to the full exposure.
_LARGEST_SHARE = 1.5


@dataclass(frozen=True, eq=False)
class ExposureMap:
    name: str
    image: Floats
    wcs: WCS | None
    unit: str

    def on_grid(self, wcs: WCS | None, shape: tuple[int, int]) -> Floats:
        """The mean over each pixel of another grid."""
        if wcs is not None and self.wcs is not None:
            return resample(self.image, self.wcs, wcs, shape)
        if wcs is None and self.image.shape == shape:
            return self.image
        raise InputError(f"The exposure map {self.name} cannot be placed: it or the data lack sky coordinates.")


def read_exposure_map(path: str) -> ExposureMap:
    file = InputFile(path)
    with reading(file.name):
        hdus = read_hdus(file)
        hdu = next((hdu for hdu in hdus if len(hdu.shape) > 1 and sum(side > 1 for side in hdu.shape) == 2), None)
        if hdu is None:
            raise InputError(f"{file.name} holds no 2-D image, so it is no exposure map. Check --exposure-map.")
        cube = read_cube(hdus, hdu, Preparation())
        image = cube.voxels.values.read(np.s_[:1, :, :], np.float32)[0]
    image = np.where(np.isfinite(image) & (image > 0), image, 0)
    return ExposureMap(file.name, image, cube.wcs, cube.unit)


def total_exposure(
    maps: list[ExposureMap], binning: EventBinning | CubeBinning, arfs: Sequence[Arf], notes: list[str]
) -> tuple[Floats | None, str]:
    """The sum of the maps, each averaged over the binning's pixels, and its unit."""
    if not maps:
        return None, ""
    if isinstance(binning, EventBinning):
        shape, groups = binning.grid.shape, exposures_of(binning.lists)
        times = [events.observation.exposure for events in binning.lists]
        whole = merged_observation(binning.lists).exposure
    else:
        shape, groups, whole = binning.shape[1:], [[0]], binning.stored.observation.exposure
        times = [whole]
    if len(maps) not in (1, len(times)):
        wanted = "one" if len(times) == 1 else f"one for each of the {len(times)} event lists, or one for their sum"
        raise InputError(f"{len(maps)} exposure maps were given (--exposure-map). Give {wanted}.")
    if len(maps) < len(times):
        notes.append(f"The one exposure map was taken to be that of all {len(times)} lists together.")
        times, groups = [whole], [[0]]
    maps = [_with_time(each, time, notes, needed=len(maps) > 1) for each, time in zip(maps, times, strict=True)]
    images = [each.on_grid(binning.wcs, shape) * _factor(each.unit, maps[0].unit) for each in maps]
    for each, image in zip(maps, images, strict=True):
        if not image.any():
            raise InputError(f"The exposure map {each.name} is zero over the whole field. Is it of this observation?")
    if isinstance(binning, EventBinning) and len(groups) > 1 and _measures(maps[0].unit, u.s):
        images = [image * rate for image, rate in zip(images, sensitivities(binning, images, arfs, notes), strict=True)]
    notes.append("The field of view is where the exposure map is above zero. The fit stays on uncorrected values.")
    # Parts of one exposure have the same map where they overlap.
    return np.sum([np.max([images[number] for number in group], axis=0) for group in groups], axis=0), maps[0].unit


def _with_time(each: ExposureMap, seconds: float | None, notes: list[str], *, needed: bool) -> ExposureMap:
    """A map of areas, as CIAO's normalised ones are, or of shares of the whole time, times the exposure."""
    shares = not each.unit and each.image.max() <= _LARGEST_SHARE
    if not shares and not _measures(each.unit, u.cm**2):
        if not each.unit:
            notes.append("The exposure map gives no unit. Seconds were assumed.")
        return replace(each, unit=each.unit or "s")
    kind = "shares of the exposure" if shares else "areas"
    if seconds is None:
        if needed:
            raise InputError(f"{each.name} holds {kind}, and its list has no exposure time. Give them (--exposure).")
        notes.append(f"Warning: {each.name} holds {kind}, and the exposure time is not known (--exposure).")
        return each
    notes.append(f"{each.name} holds {kind}, and was multiplied by the exposure of {seconds:,.0f} s.")
    return replace(each, image=each.image * seconds, unit=f"{each.unit} s".strip())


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
