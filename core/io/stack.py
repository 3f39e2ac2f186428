"""Images of one band each, stacked into a cube."""

import re
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from unweave.core.data.limits import check_readable
from unweave.core.data.preparation import Preparation
from unweave.core.data.sky import same_grid
from unweave.core.data.spectral import SpectralAxis, kind_of
from unweave.core.data.stored import StoredCube
from unweave.core.data.units import parse_unit
from unweave.core.data.voxels import StoredArray, Voxels
from unweave.core.errors import InputError
from unweave.core.io.cube_file import read_cube
from unweave.core.io.fits_file import Hdu
from unweave.core.io.given_axes import given_axis
from unweave.core.notes import typed

_NUMBER = r"(\d+(?:[.p]\d+)?)"
_RANGE = re.compile(rf"(?<![\d.]){_NUMBER}(?:-|_|to){_NUMBER}[_ ]?([kMGT]?eV|nm|um|[MG]Hz)(?![a-z])", re.I)


@dataclass(frozen=True, eq=False)
class Band:
    """An image as a cube of one channel. ``origin`` says where its band was found, if anywhere."""

    name: str
    cube: StoredCube
    origin: str


def read_band(hdus: list[Hdu], hdu: Hdu, preparation: Preparation) -> Band:
    cube, header = read_cube(hdus, hdu, preparation), hdu.header
    cube = replace(cube, unit=preparation.unit or cube.unit)
    name = f"{hdu.file.name}[{hdu.label}]" if hdu.index else hdu.file.name
    if cube.spectral.kind != "channel":
        return Band(name, cube, "headers")
    lo, hi, unit = header.positive("E_MIN", "EMIN"), header.positive("E_MAX", "EMAX"), header.text("EUNIT", "E_UNIT")
    found = [(str(lo), str(hi), unit, "headers")] if lo and hi and unit else []
    for number in range(1, 10):
        span = re.fullmatch(r"([\d.]+):([\d.]+)", header.text(f"DSVAL{number}"))
        if span and header.text(f"DSTYP{number}").upper() == "ENERGY":
            found.append((span[1], span[2], header.text(f"DSUNI{number}"), "headers"))
    matches = filter(None, map(_RANGE.search, (hdu.name, hdu.file.name)))
    found += [(_decimal(match[1]), _decimal(match[2]), match[3], "names") for match in matches]
    for low, high, text, origin in found:
        parsed = parse_unit(text)
        if parsed is not None and kind_of(parsed) != "channel" and float(low) < float(high):
            axis = SpectralAxis.from_edges(np.array([float(low)]), np.array([float(high)]), parsed, kind_of(parsed))
            return Band(name, replace(cube, spectral=axis), origin)
    return Band(name, cube, "")


def _decimal(text: str) -> str:
    """File names spell 0.5 as 0p5."""
    return text.lower().replace("p", ".")


def stack(bands: list[Band], spectral_axis: str | None) -> StoredCube:
    """The images as channels, in the order given unless their bands are known and out of order."""
    first = bands[0].cube
    if len(bands) == 1:
        raise InputError(
            f"{bands[0].name} is a single image, not a cube: it has no spectral axis. "
            "Open a cube or an event list, or several images of different bands together."
        )
    for band in bands[1:]:
        if band.cube.shape != first.shape or not same_grid(first.wcs, band.cube.wcs, first.shape[1:]):
            raise InputError(
                f"{band.name} and {bands[0].name} are on different pixel grids, so they cannot be stacked. "
                "Reproject the images onto one grid first."
            )
        if (parse_unit(band.cube.unit) or band.cube.unit) != (parse_unit(first.unit) or first.unit):
            raise InputError(
                f'{band.name} is in "{band.cube.unit}" and {bands[0].name} in "{first.unit}". '
                "Convert them to one unit, or if only the label is wrong, give --unit."
            )
    notes: list[str] = []
    axis = given_axis(spectral_axis, len(bands)) or _joined_axis(bands, notes)
    if np.ptp(np.sign(np.diff(axis.centers.value))):
        order = np.argsort(axis.centers.value)
        axis, bands = axis.take(order), [bands[index] for index in order]
    shape = (len(bands), *first.shape[1:])
    noisy = all(band.cube.voxels.noise is not None for band in bands)
    check_readable("The stack of images", 8 * (1 + noisy) * float(np.prod(shape)))
    values, variance = np.empty(shape), np.empty(shape) if noisy else None
    for channel, band in enumerate(bands):
        plane, valid, noise = band.cube.voxels.read((), np.float64)
        values[channel] = np.where(valid, plane, np.nan)[0]
        if variance is not None and noise is not None:
            variance[channel] = noise[0]

    notes += [f"{len(bands)} images were stacked as channels, in this order: {', '.join(band.name for band in bands)}."]
    notes += [note for band in bands for note in typed(band.cube.notes) if note.code != "extension"]
    if not noisy and any(band.cube.voxels.noise is not None for band in bands):
        notes = [note for note in typed(notes) if note.code != "variance"]
        notes.append("Warning: only some of the images have a variance, so none is used.")
    beams = [band.cube.observation.beam for band in bands]
    return replace(
        first,
        voxels=Voxels(StoredArray(values), None if variance is None else StoredArray(variance)),
        spectral=axis,
        beams=np.array(beams) if all(beams) else None,
        notes=tuple(notes),
    )


def _joined_axis(bands: list[Band], notes: list[str]) -> SpectralAxis:
    axes = [band.cube.spectral for band in bands]
    if all(band.origin for band in bands) and len({axis.kind for axis in axes}) == 1:
        centers, lo, hi = (u.Quantity([getattr(axis, part)[0] for axis in axes]) for part in ("centers", "lo", "hi"))
        # In m82_100um and m82_160um, the number that is shared belongs to the target.
        named = [axis.lo.value[0] for axis, band in zip(axes, bands, strict=True) if band.origin == "names"]
        if len(np.unique(centers.value)) == len(bands) and (len(named) < 2 or len(set(named)) > 1):
            origins = " and ".join(sorted({band.origin for band in bands}))
            notes.append(f"The bands were read from the images' {origins} (--spectral-axis).")
            axis = SpectralAxis(centers, lo, hi, axes[0].kind, axes[0].rest_frequency)
            return axis.to(u.keV) if axis.unit == u.eV else axis
    return SpectralAxis.numbered(len(bands))
