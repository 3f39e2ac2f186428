"""A PSF from an image or a cube of kernels."""

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.data.binning import CubeBinning
from unweave.core.data.cube import Cube
from unweave.core.data.regridding import Pixels
from unweave.core.data.sky import pixel_size
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.instrument import profiles
from unweave.core.instrument.channel_images import ChannelImages
from unweave.core.instrument.compression import compressed
from unweave.core.instrument.psf import Psf
from unweave.core.io.template import PSF, Template
from unweave.core.notes import Note
from unweave.core.progress import Progress

MOST_SIDE = 2049
# Noise in the wings of a measured PSF may go this far below 0: in a pixel, of the peak, and in all, of the light.
_DEEPEST, _MOST_NEGATIVE = 0.02, 0.05


def read_psf(path: str) -> Template:
    return Template.read(path, PSF)


def psf_from(template: Template, cube: Cube, pixels: Pixels, notes: list[str], progress: Progress) -> Psf:
    if max(template.stored.shape[1:]) > MOST_SIDE:
        raise InputError(f"{template} is over {MOST_SIDE} pixels a side. Cut it around the source, or bin it.")
    weights = template.channel_weights(pixels.binning, cube.response)
    kernels = compressed(_normalised(part, template, notes) for part in template.planes(None, progress, signed=True))
    kernels = ChannelImages(kernels.spectra @ weights.T, kernels.images)
    light = kernels.over_pixels(np.ones(kernels.shape[1:]))
    if (light < 0.5).any():
        raise InputError(f"{template} is empty in {np.count_nonzero(light < 0.5):,} of the {len(light):,} channels.")
    center = _center(kernels.over_channels(1 / light), template)
    matrix = _to_cube_pixels(template, cube, pixels, notes)
    if np.abs(matrix - np.diag(np.diag(matrix))).max() > 0.01 * np.abs(matrix).max():
        kernels, center, matrix = _turned(kernels, center, matrix)
    return profiles.from_images(kernels, center, (matrix[0, 0], matrix[1, 1]), template.name)


def _normalised(planes: Floats, template: Template, notes: list[str]) -> Floats:
    above, below = np.maximum(planes, 0), np.maximum(-planes, 0)
    light = above.sum(axis=(1, 2))
    deep = below.max(axis=(1, 2)) > _DEEPEST * above.max(axis=(1, 2))
    if (deep | (below.sum(axis=(1, 2)) > _MOST_NEGATIVE * light)).any():
        raise InputError(
            f"{template} is negative, down to {planes.min():.3g} beside a peak of {planes.max():.3g}. A PSF is a share "
            "of the light: give one without sidelobes or an over-subtracted sky."
        )
    if below.any():
        notes.append(f"Slightly negative values in {template.name} were set to 0.")
    return np.asarray(above / np.where(light > 0, light, 1)[:, None, None])


def _center(image: Floats, template: Template) -> tuple[float, float]:
    """The y and x of the source: the reference pixel or the middle of the image, whichever the light is about."""
    places = np.indices(image.shape).reshape(2, -1)
    bright = np.sort(image.ravel())[::-1]
    count = int(np.searchsorted(np.cumsum(bright), bright.sum() / 2)) + 1
    core = np.maximum(image.ravel() - bright[min(2 * count + 4, len(bright) - 1)], 0)
    core = core if core.any() else image.ravel()
    found, sides = places @ core / core.sum(), np.array(image.shape)
    candidates = [(sides - 1) / 2, sides // 2]
    if template.stored.wcs is not None:
        candidates.append(template.stored.wcs.wcs.crpix[::-1] - 1)
    y, x = min(candidates, key=lambda at: float(np.hypot(*(at - found))))
    # It may be off by 0.6 pixels, or by 0.3 of the half-light radius.
    if np.hypot(y - found[0], x - found[1]) > max(0.6, 0.3 * np.sqrt(count / np.pi)):
        raise InputError(
            f"{template} is off-centre: its light is about pixel ({found[1] + 1:.1f}, {found[0] + 1:.1f}), and its "
            f"middle is ({x + 1:g}, {y + 1:g}). That would shift the maps. Centre it, or put CRPIX on the source."
        )
    return float(y), float(x)


def _to_cube_pixels(template: Template, cube: Cube, pixels: Pixels, notes: list[str]) -> Floats:
    """(2, 2): from steps in y and x of the PSF's pixels to those of the cube's."""
    own, size = template.stored.wcs, _stated_pixel(template)
    if cube.wcs is not None and own is not None and _same_frame(own, cube.wcs):
        return np.asarray(np.linalg.solve(cube.wcs.pixel_scale_matrix, own.pixel_scale_matrix)[::-1, ::-1])
    if cube.wcs is not None and size is not None:
        return np.diag(size / 3600 / np.hypot(*cube.wcs.pixel_scale_matrix)[::-1])
    if not isinstance(pixels.binning, CubeBinning):
        raise InputError(f"{template} or the events give no pixel size. Put it in the PSF's CDELT1 and CDELT2.")
    words = f"{template.name} or the data give no pixel size, so the PSF was taken to be on the file's own pixels."
    notes.append(Note(words, "psf", "caution"))
    return np.eye(2) / pixels.factor


def _same_frame(one: WCS, other: WCS) -> bool:
    return bool(one.wcs.ctype[0][:4] == other.wcs.ctype[0][:4])


def _stated_pixel(template: Template) -> float | None:
    """In arcseconds."""
    header = template.header
    if template.stored.wcs is not None:
        return pixel_size(template.stored.wcs)
    if size := header.positive("PIXELSCL", "PIXSCALE", "PIXSCAL1", "SECPIX"):
        return size
    step, unit = abs(header.number("CDELT1", 0) or header.number("CD1_1", 0)), parse_unit(header.text("CUNIT1"))
    if step and unit is not None and unit.is_equivalent(u.deg):
        return float(unit.to(u.arcsec, step))
    return 3600 * step if 0 < step < 0.01 else None


def _turned(
    kernels: ChannelImages, center: tuple[float, float], matrix: Floats
) -> tuple[ChannelImages, tuple[float, float], Floats]:
    """The kernels on pixels of the same size, along the cube's axes."""
    step = float(np.sqrt(abs(np.linalg.det(matrix))))
    half = int(np.linalg.norm(kernels.shape[1:]) / 2) + 1
    back = np.linalg.inv(matrix) * step
    offset, shape = np.array(center) - back @ (half, half), (2 * half + 1,) * 2
    images = [ndimage.affine_transform(one, back, offset, shape, mode="grid-constant") for one in kernels.images]
    return ChannelImages(kernels.spectra, np.array(images)), (half, half), np.eye(2) * step
