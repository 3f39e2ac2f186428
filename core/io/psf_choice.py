"""The PSF that the user asks for: a file, a formula, the beam, or one to be fitted."""

import re
from dataclasses import replace

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.bands import split_quantity
from unweave.core.data.beams import covariances, usable
from unweave.core.data.binning import CubeBinning
from unweave.core.data.cube import Cube
from unweave.core.data.regridding import Pixels
from unweave.core.data.sky import pixel_size
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.instrument import profiles
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.psf import Psf
from unweave.core.io.psf_file import psf_from
from unweave.core.io.template import Template, group_means
from unweave.core.notes import Note, typed
from unweave.core.progress import Progress

# The values that each formula takes, a width first, and an example.
_FORMULAS = {
    "gauss": (("fwhm",), "gauss:0.8"),
    "moffat": (("fwhm", "beta"), "moffat:0.8,2.5"),
    "king": (("core", "slope"), "king:5,1.5"),
}
_OTHER_NAMES = {"gaussian": "gauss", "alpha": "slope", "rc": "core", "r0": "core", "β": "beta"}
# A formula must put this share of its light within the largest kernel.
_LEAST_LIGHT = 0.9


def with_psf(cube: Cube, choice: Template | str, pixels: Pixels, notes: list[str], progress: Progress) -> Cube:
    if isinstance(choice, Template):
        psf = psf_from(choice, cube, pixels, notes, progress)
    elif (word := choice.strip().lower()) == "beam":
        return _with_beam(cube, pixels)
    elif word in ("fit", "none"):
        return replace(cube, instrument=replace(cube.instrument, fit_psf=word == "fit"))
    else:
        psf = _from_formula(choice.strip(), cube, pixels, notes)
    return replace(cube, instrument=replace(cube.instrument, psf=psf))


def _from_formula(text: str, cube: Cube, pixels: Pixels, notes: list[str]) -> Psf:
    kind, _, rest = (part.strip() for part in text.partition(":"))
    kind = _OTHER_NAMES.get(kind.lower(), kind.lower())
    names, example = _FORMULAS[kind]
    unreadable = InputError(
        f'Cannot read the PSF (--psf) "{text[:80]}". Write {kind}:{",".join(names).upper()}, such as {example}, with '
        "decimal points. A value follows the channel as in 0.9@480nm:0.7@930nm."
    )
    given = {}
    for name, part in zip((*names, ""), rest.split(","), strict=False):
        key, _, value = (each.strip() for each in part.rpartition("="))
        given[_OTHER_NAMES.get(key.lower(), key.lower()) or name] = value
    if set(given) != set(names) or rest.count(",") != len(names) - 1:
        raise unreadable
    width, *shape = (_along_channels(given[name], name == names[0], cube, pixels, unreadable) for name in names)
    if shape and not (shape[0].min() > 1 and shape[0].max() < 1e3):
        raise InputError(
            f"The {names[1]} of the PSF (--psf) must be above 1, or its light is infinite, and below 1000."
        )
    if kind == "moffat":
        width = width / (2 * np.sqrt(2 ** (1 / shape[0]) - 1))
    if shape:
        lost = float(np.max((1 + (profiles.MOST_REACH / width) ** 2) ** (1 - shape[0])))
    else:
        lost = float(np.exp(-0.5 * (profiles.MOST_REACH * profiles.FWHM / width.max()) ** 2))
    beyond = f"{lost:.0%} of its light more than {profiles.MOST_REACH} pixels from the source"
    if lost > 1 - _LEAST_LIGHT:
        raise InputError(f"The PSF (--psf) {text} puts {beyond}. Check its unit, or use larger pixels (--pixel).")
    if lost > 0.01:
        notes.append(Note(f"The PSF has up to {beyond}. Fluxes leave that light out.", "psf", "caution"))
    if cube.wcs is None:
        notes.append("The data have no sky coordinates, so the PSF's width is in the file's pixels.")
    width = np.maximum(width, 0.05)
    return profiles.king(width, shape[0], text) if shape else profiles.gaussian(width, text)


def _along_channels(text: str, is_width: bool, cube: Cube, pixels: Pixels, unreadable: InputError) -> Floats:
    """(channels,) from "VALUE", or from "VALUE@PLACE:VALUE@PLACE…" with power laws between and beyond the places.

    A number without a unit takes the last one given. Widths come out in the cube's pixels.
    """
    nodes = [[split_quantity(part) for part in node.split("@")] for node in text.split(":")]
    if {len(node) for node in nodes} != {min(len(nodes), 2)}:
        raise unreadable
    columns = []
    for column in zip(*nodes, strict=True):
        found = [each for each in column if each is not None]
        last = next((name for _, name in reversed(found) if name), "")
        units = [
            parse_unit({'"': "arcsec", "″": "arcsec", "'": "arcmin", "′": "arcmin"}.get(name or last, name or last))
            for _, name in found
        ]
        if len(found) < len(column) or any(unit is None for unit in units):
            raise unreadable
        columns.append([value * unit for (value, _), unit in zip(found, units, strict=True)])
    if not is_width and any(value.unit != u.one for value in columns[0]):
        raise unreadable
    values = np.array([_in_pixels(value, cube, pixels) if is_width else value.value for value in columns[0]])
    if values.min() <= 0:
        raise InputError(f"The values of the PSF (--psf) must be positive, not {text}.")
    axis = cube.spectral
    if len(values) == 1:
        return np.full(len(axis), values[0])
    try:
        places = np.array([(at if at.unit == u.one else axis.convert(at, axis.unit)).value for at in columns[1]])
    except InputError as error:
        raise InputError(f"{error} Give the places in the PSF (--psf) without a unit to use theirs.") from None
    centers, order = axis.centers.value, np.argsort(places)
    by_ratio = min(places.min(), centers.min()) > 0 and axis.kind not in ("velocity", "channel")
    far = by_ratio and (places.min() > 4 * centers.max() or 4 * places.max() < centers.min())
    if far or not np.diff(places[order]).all():
        raise InputError(
            f"The places in the PSF (--psf) {text} must differ, and lie near the band of {centers.min():.5g} to "
            f"{centers.max():.5g} {axis.unit}. Check their unit."
        )
    if by_ratio:
        places, centers = np.log(places), np.log(centers)
    places, logs = places[order], np.log(values[order])
    below = np.clip(np.searchsorted(places, centers) - 1, 0, len(places) - 2)
    found_logs = logs[below] + (centers - places[below]) * (np.diff(logs) / np.diff(places))[below]
    return np.asarray(np.exp(found_logs.clip(-50, 50)))


def _in_pixels(width: u.Quantity, cube: Cube, pixels: Pixels) -> float:
    if width.unit == u.pix or (width.unit == u.one and cube.wcs is None):
        return float(width.value / pixels.factor)
    if width.unit != u.one and not width.unit.is_equivalent(u.deg):
        raise InputError(f"The width of the PSF (--psf) is an angle, or in pix, and not in {width.unit}.")
    if cube.wcs is None:
        raise InputError("The data have no sky coordinates. Give the width of the PSF (--psf) in pixels, such as 3pix.")
    return float((width.value if width.unit == u.one else width.to_value(u.arcsec)) / pixel_size(cube.wcs))


def _with_beam(cube: Cube, pixels: Pixels) -> Cube:
    """The cube with each channel's beam as its PSF.

    Values per beam grow with the beam's area. That factor goes into the exposure, so the sky is per median beam.
    """
    binning, usual = pixels.binning, cube.observation.beam
    if usual is None or cube.wcs is None or not isinstance(binning, CubeBinning):
        raise InputError("--psf beam needs a cube with sky coordinates and a beam. Give one with --beam.")
    stored, beams, weights = binning.stored, np.array([usual]), np.ones((cube.shape[0], 1), np.float32)
    if stored.beams is not None and binning.smoother is None:
        known = usable(stored.beams)
        weights = group_means(binning.groups, len(known))
        used = weights.any(axis=0)
        beams, weights = np.where(known[:, None], stored.beams, usual)[used], weights[:, used]
    if 3600 * beams[:, 0].max() / pixel_size(cube.wcs) > profiles.MOST_REACH / 2:
        raise InputError("The beam is too many pixels wide for --psf beam. Check it (--beam), or bin (--pixel).")
    if 3600 * beams[:, 1].min() / pixel_size(cube.wcs) * binning.factor < 0.5:
        raise InputError("The beam is under half a pixel wide, so --psf beam has nothing to undo. Check it (--beam).")
    to_pixels = np.linalg.inv(cube.wcs.pixel_scale_matrix)
    samples, oversampling = profiles.beams(to_pixels @ covariances(beams) @ to_pixels.T, binning.factor)
    areas = beams[:, 0] * beams[:, 1] / (usual[0] * usual[1])
    per_beam = bool(re.search("beam", str(parse_unit(cube.unit) or cube.unit), re.I))
    gains = areas if per_beam else np.ones(len(areas))
    mixed = ChannelImages((samples.spectra * gains) @ weights.T, samples.images)
    instrument = replace(cube.instrument, psf=profiles.from_samples(mixed, oversampling, "beam"))
    if np.abs(gains - 1).max() > 1e-4:
        even = ChannelImages.of_product(np.ones(cube.shape[0]), np.ones(cube.shape[1:]))
        instrument = replace(instrument, exposure=(instrument.exposure or even).scaled(weights @ gains))
    told = Note("The beam changes with the channel, and the fit follows it.", "changing-beam")
    notes = tuple(told if note.code == "changing-beam" else note for note in typed(cube.notes))
    return replace(cube, instrument=instrument, notes=notes)
