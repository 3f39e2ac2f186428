"""Loading an observation: the way from files to a `Cube`.

- `load` turns its arguments into a `Preparation`.
- `read_contents` reads each file as a `StoredCube` or as `Events`.
- `Opened.prepare` chooses the channels and pixels (`CubeBinning` or `EventBinning`), and folds the response.
- `Telescope.cube` bins the values, and adds the exposure, the background models and the PSF.
- `with_background` measures the background, and masks partly exposed pixels.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from unweave.core.data.bands import span_text
from unweave.core.data.cube import Cube
from unweave.core.data.preparation import Preparation, Source
from unweave.core.errors import InputError
from unweave.core.io import example
from unweave.core.io.objects import ArrayInput, object_input, quantity_axis
from unweave.core.io.opened import Opened
from unweave.core.progress import Progress

__all__ = ["Opened", "as_cube", "example_source", "load", "load_source", "open_files"]

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]


def load(
    files: Paths | Any,
    *,
    band: str | u.Quantity | Sequence[Any] | None = None,
    channel_width: str | float | u.Quantity | None = None,
    spacing: Literal["linear", "log"] | None = None,
    pixel: str | float | u.Quantity | None = None,
    region: PathLike | None = None,
    extension: str | int | None = None,
    arf: Paths | None = None,
    rmf: Paths | None = None,
    exposure_map: Paths | None = None,
    background: PathLike | None = None,
    axes: str | None = None,
    spectral_axis: str | u.Quantity | None = None,
    energy_scale: str | float | tuple[float, float] | None = None,
    common_beam: bool = False,
    medium: Literal["air", "vacuum"] | None = None,
    beam: str | float | u.Quantity | Sequence[Any] | None = None,
    unit: str | u.UnitBase | None = None,
    noise_kind: str | None = None,
    mask_bits: str | int | Sequence[int] | None = None,
    exposure: str | float | u.Quantity | Sequence[Any] | None = None,
    psf: PathLike | None = None,
    background_model: Paths | None = None,
    wcs: WCS | None = None,
    variance: ArrayLike | None = None,
) -> Cube:
    """Read a cube, event lists or band images, and bin them. What is left out is chosen from the data.

    Parameters
    ----------
    files
        One path or several. ``"example:msh1552"`` is the bundled Chandra observation. Or an object: an HDU or
        HDUList, an NDData, a SpectralCube, a specutils Spectrum or an array. Its cube has no ``source``.
    band
        ``"0.5:8keV"``, ``(lo, hi)`` or several of either. Plain numbers are in the unit of the channels.
    channel_width, spacing
        ``"88eV"``, a number or a quantity; ``"5%"`` or ``spacing="log"`` makes logarithmic channels.
    pixel
        The size of a bin, in arcseconds. Without sky coordinates, in the file's pixels.
    region
        A DS9, CIAO, CRTF or FITS region file, or its text: the shapes to include and to exclude.
    extension
        The HDU (name or number) or the array that holds the data.
    arf, rmf, exposure_map
        One file, or one for each event list. ``rmf`` may be an RSP. An exposure map is an image or a cube: in s it
        multiplies the ARF, and in cm² s it replaces it.
    background
        ``"auto"``, ``"none"``, a region or a blank-sky file. The default is auto for events and none for cubes.
    axes, spectral_axis, energy_scale
        What a file may leave open: the order of an array's axes (``"yxc"``), its channels (``"400:900nm"``,
        or a quantity of their centres), and the keV a PI channel (gain, or gain and offset).
    common_beam
        Smooth all channels to one beam.
    medium, unit
        What the wavelengths are in (``"air"`` or ``"vacuum"``), and the values. Like the rest, they overrule the file.
    beam
        A FWHM, or ``(major, minor, angle)``. Plain numbers are arcseconds, and degrees for the angle.
    noise_kind
        ``"variance"``, ``"error"``, ``"inverse-variance"``, ``"inverse-error"`` or ``"none"``. ``"UNC=error"`` also
        names the extension.
    mask_bits
        The values of the flags that mean bad data, or their sum. ``~2`` is all but the flag 2, and 0 is none.
        ``"zero"`` is for a mask that marks the good values, and ``"DQI=4"`` also names the extension.
    exposure
        In seconds, or a quantity; one for each event list.
    psf
        An image or a cube of kernels; ``"gauss:FWHM"``, ``"moffat:FWHM,BETA"`` or ``"king:CORE,SLOPE"`` in arcseconds,
        where ``0.9@480nm:0.7@930nm`` follows the channel; ``"beam"``; ``"fit"``; or ``"none"``.
    background_model
        One or more cubes of expected background counts. Each gets a fitted level.
    wcs, variance
        For an array, or in place of an object's own. The WCS has the sky's two axes, or all three.

    Returns
    -------
    Cube
        Its ``notes`` list every repair and assumption.

    Raises
    ------
    InputError
        With the cause and the way out. An option written ``--channel-width`` there is ``channel_width`` here.
    """
    if not isinstance(spectral_axis, str | u.Quantity | u.UnitBase | None):
        raise InputError('spectral_axis is text such as "400:900nm", or a quantity such as wavelengths * u.nm.')
    channels = spectral_axis if isinstance(spectral_axis, u.Quantity) else None
    given = files if isinstance(files, list | tuple) and not hasattr(files, "writeto") else [files]
    inputs = tuple(object_input(each, wcs, channels, variance) or _name(each, "files") for each in given)
    if not any(isinstance(each, ArrayInput) for each in inputs):
        if wcs is not None or variance is not None:
            raise InputError("wcs and variance go with an array. A file brings its own: leave them out.")
        spectral_axis = spectral_axis if channels is None else _ranges_text(channels)
    elif channels is not None:
        spectral_axis = None
    preparation = Preparation.checked(
        band=_band_text(band),
        channel_width=_text(channel_width),
        spacing=spacing,
        pixel=arcseconds(pixel),
        region=None if region is None else _name(region, "region"),
        extension=_text(extension),
        arf=_names(arf, "arf"),
        rmf=_names(rmf, "rmf"),
        exposure_map=_names(exposure_map, "exposure_map"),
        background=None if background is None else _name(background, "background"),
        axes=axes,
        spectral_axis=str(spectral_axis) if isinstance(spectral_axis, u.UnitBase) else spectral_axis,
        energy_scale=",".join(map(str, energy_scale)) if isinstance(energy_scale, tuple) else _text(energy_scale),
        common_beam=common_beam,
        medium=medium,
        beam=_listed(beam),
        unit=_text(unit),
        noise_kind=noise_kind,
        mask_bits=_listed(mask_bits),
        exposure=_listed(exposure),
        psf=None if psf is None else _name(psf, "psf"),
        background_model=_names(background_model, "background_model"),
    )
    if all(isinstance(each, str) for each in inputs):
        return load_source(Source(files=_names(files, "files"), preparation=preparation))
    return Opened(inputs, preparation, lambda _: None).prepare(preparation)


def as_cube(given: Any) -> Cube:
    """A cube as it is, a plain array wrapped, and any other object loaded, so that it keeps its coordinates."""
    if isinstance(given, Cube):
        return given
    described = any(hasattr(type(given), name) for name in ("writeto", "wcs", "unit", "stokes_data"))
    return load(given) if described else Cube.from_array(given)


def load_source(source: Source, progress: Progress | None = None) -> Cube:
    """`load` from plain data. ``progress`` is told the fraction done, and cancels by raising."""
    parts, cubes = (source, *source.joint), list[Cube]()

    def report(fraction: float) -> None:
        if progress is not None:
            progress((len(cubes) + fraction) / len(parts))

    for part in parts:
        opened = open_files(part.files, part.preparation, lambda fraction: report(fraction / 2))
        cubes.append(opened.prepare(part.preparation, lambda fraction: report((1 + fraction) / 2)))
    report(0.0)
    return together(cubes)


def together(cubes: Sequence[Cube]) -> Cube:
    """The first cube, with the others as its ``joint`` observations. It has a source if all of them have one."""
    if len(cubes) == 1:
        return cubes[0]
    first, *others = (replace(one, joint=()) for cube in cubes for one in (cube, *cube.joint))
    sources = [one.source.changed(joint=()) for one in (first, *others) if one.source is not None]
    source = sources[0].changed(joint=sources[1:]) if len(sources) > len(others) else None
    return replace(first, joint=tuple(others), source=source)


def open_files(files: Paths, preparation: Preparation | None = None, progress: Progress | None = None) -> Opened:
    """Read the files once, to prepare them many times."""
    return Opened(_names(files, "files"), preparation or Preparation(), progress or (lambda _: None))


def example_source() -> Source:
    """The bundled observation of MSH 15-52, with its ARF."""
    return Source(files=(example.EVENTS,), preparation=Preparation(band="0.5:8keV", arf=(example.ARF,)))


def _ranges_text(centers: u.Quantity) -> str:
    axis = quantity_axis(centers, None)
    if np.ptp(axis.widths) < 1e-9 * axis.widths[0]:
        return span_text(axis.centers.value[0], axis.centers.value[-1], axis.unit)
    return ",".join(span_text(lo, hi, axis.unit) for lo, hi in zip(axis.lo.value, axis.hi.value, strict=True))


def _name(path: object, argument: str) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument} must be text or a path, not {type(path).__name__}.")
    return os.fsdecode(path)


def _names(paths: Paths | None, argument: str) -> tuple[str, ...]:
    if paths is None:
        return ()
    return tuple(_name(path, argument) for path in (paths if isinstance(paths, list | tuple) else [paths]))


def _text(value: object) -> str | None:
    if isinstance(value, u.Quantity) and value.isscalar:
        return f"{float(value.value)!r} {value.unit}"
    return None if value is None else str(value)


def _listed(values: Any) -> str | None:
    """One value or several, with commas between."""
    if isinstance(values, str) or not np.iterable(values):
        return _text(values)
    return ",".join(str(_text(value)) for value in values)


def _band_text(band: Any) -> str | None:
    if band is None or isinstance(band, str):
        return band
    parts = list(band) if np.iterable(band) else []
    if parts and all(":" in part if isinstance(part, str) else np.iterable(part) for part in parts):
        return ",".join(str(_band_text(part)) for part in parts)
    if len(parts) != 2:
        raise InputError(f'band must be text such as "0.5:8keV", a pair (lo, hi) or a list of pairs, not {band!r}.')
    return f"{_text(parts[0])}:{_text(parts[1])}"


def arcseconds(pixel: Any) -> float | None:
    if pixel is None:
        return None
    try:
        size = u.Quantity(pixel)
        return float(size.value if size.unit == u.one else size.to_value(u.arcsec))
    except (TypeError, ValueError):
        raise InputError(f"pixel must be a number of arcseconds or an angle, not {pixel!r}.") from None
