"""Cubes that the user holds in Python: HDUs, NDData, spectral-cube's and specutils' objects, and arrays.

The last two libraries are never imported: their objects are known by what they offer.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from unweave.core.data.cube import Observation
from unweave.core.data.disk import using_scratch
from unweave.core.data.limits import check_length
from unweave.core.data.preparation import Medium, Preparation
from unweave.core.data.spectral import SpectralAxis, kind_of
from unweave.core.data.stored import StoredCube
from unweave.core.data.units import parse_unit, unit_text
from unweave.core.data.voxels import Flags, StoredArray, Voxels
from unweave.core.errors import InputError
from unweave.core.io.files import InputFile, reading
from unweave.core.io.given_axes import axis_order, given_axis, given_unit
from unweave.core.io.header import Header, observation_of
from unweave.core.io.sky_header import image_wcs
from unweave.core.io.spectral_header import axis_from_centers, doppler_terms

_HDUS = fits.HDUList | fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.BinTableHDU


class HduInput(InputFile):
    """HDUs in a temporary file, so that they are read exactly as their own file would be."""

    def __init__(self, hdus: Any) -> None:
        super(InputFile, self).__init__(f"the {type(hdus).__name__}")
        self.report, self.format = lambda: None, "fits"
        self.move_to_scratch()
        with reading(self.name), using_scratch():
            hdus.writeto(self.path, output_verify="ignore", overwrite=True)
        self.seal()


@dataclass(frozen=True, eq=False)
class ArrayInput:
    """An array in memory with what describes it. ``spectral_index`` is its axis of channels, if the object says."""

    values: Any
    wcs: Any = None
    spectral_axis: u.Quantity | None = None
    variance: Any = None
    mask: Any = None
    unit: u.UnitBase | None = None
    header: Mapping[str, Any] | None = None
    spectral_index: int | None = None

    def stored(self, preparation: Preparation) -> StoredCube:
        values, notes = _real(self.values, "A cube"), list[str]()
        if values.ndim != 3 or not values.size:
            raise InputError(f"A cube has three axes, such as (channels, ny, nx), and this has shape {values.shape}.")
        if self.wcs is not None and getattr(self.wcs, "pixel_n_dim", None) is None:
            raise InputError(f"wcs must be an astropy WCS, not {type(self.wcs).__name__}. WCS(header) makes one.")
        wcs = _fits_wcs(self.wcs)
        order = self._order(wcs, preparation.axes)
        shape = tuple(values.shape[axis] for axis in order)
        check_length("The array", shape[0])

        def arranged(array: Any, name: str) -> Any:
            array = _real(array, name)
            if array.shape not in (values.shape, ()) and array.shape in (shape[:1], shape[1:]):
                return np.broadcast_to(array.reshape(-1, 1, 1) if array.ndim == 1 else array, shape)
            try:
                return np.broadcast_to(array, values.shape).transpose(order)
            except ValueError:
                raise InputError(f"{name} has shape {array.shape}, and the cube {values.shape}.") from None

        masks = [self.mask, getattr(self.values, "mask", None), getattr(self.variance, "mask", None)]
        flags = tuple(Flags(arranged(mask, "The mask")) for mask in masks if mask is not None and np.any(mask))
        voxels = Voxels(StoredArray(values.transpose(order)), flags=() if preparation.mask_bits == "none" else flags)
        unit = "" if self.unit in (None, u.one) else unit_text(self.unit)
        if self.variance is not None and preparation.noise_kind != "none":
            variance = arranged(_in_unit_squared(self.variance, preparation.unit or unit), "The variance")
            voxels = replace(voxels, noise=StoredArray(variance))
        for name, allowed in (("extension", None), ("noise_kind", "none"), ("mask_bits", "none")):
            if getattr(preparation, name) not in (None, allowed):
                raise InputError(f"{name} says how to read a file, and this is an array. Leave it out.")
        spectral = self._spectral(wcs, shape[0], preparation.spectral_axis, notes)
        observation = self._observation(wcs, notes)
        medium: Medium | None = "air" if spectral.kind == "air wavelength" else "vacuum" if _is_wave(wcs) else None
        sky = _sky(wcs or self.wcs, shape, notes)
        return StoredCube(voxels, spectral, sky, unit, observation=observation, notes=tuple(notes), medium=medium)

    def _order(self, wcs: WCS | None, axes: str | None) -> tuple[int, int, int]:
        """The array's axes of the channel, y and x. Longitude is x, as it is in a file."""
        if wcs is not None and wcs.naxis not in (1, 2, 3):
            raise InputError(f"The WCS has {wcs.naxis} axes, and the cube has 3. Drop the others, as wcs.sub(3) does.")
        whole = wcs is not None and wcs.naxis == 3
        if axes is not None:
            channel, y, x = axis_order(axes)
        elif wcs is not None and whole and wcs.has_celestial:
            return 2 - (3 - wcs.wcs.lng - wcs.wcs.lat), 2 - wcs.wcs.lat, 2 - wcs.wcs.lng
        else:
            channel = 2 - wcs.wcs.spec if wcs is not None and whole and wcs.wcs.spec >= 0 else self.spectral_index or 0
            y, x = (axis for axis in range(3) if axis != channel)
        turned = wcs is not None and wcs.has_celestial and wcs.wcs.lng > wcs.wcs.lat and not whole
        return (channel, x, y) if turned else (channel, y, x)

    def _spectral(self, wcs: WCS | None, count: int, text: str | None, notes: list[str]) -> SpectralAxis:
        if (axis := given_axis(text, count)) is not None:
            return axis
        given, stated = self.spectral_axis, wcs is not None and wcs.wcs.spec >= 0
        if given is None and wcs is not None and stated:
            with reading("The WCS"):
                given = wcs.spectral.pixel_to_world_values(np.arange(count)) * u.Unit(wcs.spectral.wcs.cunit[0])
            # wcslib gives SI units.
            usual = {u.J: u.keV, u.m: u.AA if np.median(given.value) < 3e-6 else u.um}
            given = given.to(usual.get(given.unit, given.unit))
        if given is None or given.unit in (u.pix, u.one):
            if given_unit(text) is not None:
                raise InputError("The array has no channels to give a unit to. Give spectral_axis as a quantity.")
            return SpectralAxis.numbered(count)
        axis = quantity_axis(given, count)
        rest = getattr(given, "doppler_rest", None)
        if wcs is not None and stated:
            rest = rest if rest is not None else wcs.wcs.restfrq * u.Hz if wcs.wcs.restfrq else wcs.wcs.restwav * u.m
            if wcs.wcs.ctype[wcs.wcs.spec].startswith("AWAV") and axis.kind == "wavelength":
                axis = replace(axis, kind="air wavelength")
        if rest is not None and rest.value:
            axis = replace(axis, rest_frequency=u.Quantity(rest).to(u.Hz, u.spectral()))
        return axis

    def _observation(self, wcs: WCS | None, notes: list[str]) -> Observation:
        cards = fits.Header()
        for key, value in (self.header or {}).items():
            plain = isinstance(value, str) and value.isascii() and value.isprintable()
            number = isinstance(value, int | float | np.number) and np.isfinite(value)
            if isinstance(key, str) and key.replace("-", "").isalnum() and key.isascii() and len(key) <= 8:
                cards.update({key: value} if plain or number else {})
        found = observation_of(_header(cards))
        if wcs is None or wcs.wcs.spec < 0:
            convention = getattr(self.spectral_axis, "doppler_convention", None)
            return found.changed(velocity_type={"radio": "VRAD", "optical": "VOPT"}.get(convention or "", ""))
        return found.changed(**doppler_terms(_header(wcs.to_header()), wcs.wcs.spec + 1, notes))


def object_input(
    given: object, wcs: Any, spectral_axis: u.Quantity | None, variance: Any
) -> InputFile | ArrayInput | None:
    """An object in memory as an input of `load`, or None if it is no such object.

    `wcs`, `spectral_axis` and `variance` replace the object's own, where they are given.
    """
    if hasattr(type(given), "stokes_data"):
        raise InputError('This cube has several Stokes parameters. Give one of them, such as cube["I"].')
    cube = hasattr(type(given), "unitless_filled_data") and hasattr(type(given), "hdulist")
    if cube or isinstance(given, _HDUS):
        hdus: Any = given
        if wcs is None and variance is None:
            with reading("The cube"):
                return HduInput(hdus.hdulist if cube else hdus)
        if cube:
            found = ArrayInput(
                hdus.unitless_filled_data[:], hdus.wcs, hdus.spectral_axis, None, None, hdus.unit, hdus.header
            )
        elif isinstance(given, fits.HDUList | fits.BinTableHDU):
            raise InputError("wcs and variance go with one cube. Give its HDU alone, or its array.")
        else:
            with reading("The HDU"):
                own = wcs or WCS(hdus.header)
            found = ArrayInput(hdus.data, own, unit=parse_unit(hdus.header.get("BUNIT", "")), header=hdus.header)
    elif all(hasattr(given, name) for name in ("data", "uncertainty", "mask", "wcs", "unit", "meta")):
        found = _from_nddata(given)
    elif hasattr(given, "__array__"):
        found = ArrayInput(given, unit=getattr(given, "unit", None))
    else:
        return None
    stated = {"wcs": wcs, "spectral_axis": spectral_axis, "variance": variance}
    return replace(found, **{key: value for key, value in stated.items() if value is not None})


def _from_nddata(given: Any) -> ArrayInput:
    from astropy.nddata import VarianceUncertainty

    variance = None
    if given.uncertainty is not None:
        try:
            with np.errstate(divide="ignore"):
                noise = given.uncertainty.represent_as(VarianceUncertainty)
        except (TypeError, AttributeError):
            raise InputError(
                "The uncertainty is of no known kind. Make it a StdDevUncertainty or a VarianceUncertainty."
            ) from None
        variance = noise.array if noise.unit is None or given.unit is None else noise.array << noise.unit
    meta = given.meta if isinstance(given.meta, Mapping | fits.Header) else {}
    header = meta["header"] if isinstance(meta.get("header"), Mapping | fits.Header) else meta
    axis = getattr(given, "spectral_axis", None)
    # The first specutils always has the channels last.
    index = None if axis is None else getattr(given, "spectral_axis_index", -1) % max(np.ndim(given.data), 1)
    return ArrayInput(given.data, given.wcs, axis, variance, given.mask, given.unit, header, index)


def quantity_axis(given: u.Quantity, count: int | None) -> SpectralAxis:
    """From the centres of `count` channels, or from their edges."""
    values, kind = np.asarray(given.value, float), kind_of(given.unit)
    if kind == "channel" or values.ndim != 1:
        raise InputError(
            "spectral_axis must be a row of energies, wavelengths, frequencies or velocities, with a unit."
        )
    if count is not None and len(values) not in (count, count + 1):
        raise InputError(
            f"spectral_axis has {len(values)} values, and the cube {count} channels. Give their centres or their "
            "edges; if the channels are not the array's first axis, give axes too."
        )
    steps = np.diff(values)
    if not np.isfinite(values).all() or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError("spectral_axis must be finite, and rise or fall all the way.")
    if len(values) == count or count is None:
        return axis_from_centers(values, given.unit, kind)
    log = values.min() > 0 and len(steps) > 1 and np.ptp(np.diff(np.log(values))) < 1e-6
    return SpectralAxis.from_edges(values[:-1], values[1:], given.unit, kind, log=bool(log))


def _real(values: Any, name: str) -> Any:
    array = np.asarray(getattr(values, "unmasked", values))
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} is an array of real numbers, not of {array.dtype}.")
    return array


def _in_unit_squared(variance: Any, unit: str) -> Any:
    wanted = parse_unit(unit)
    if not isinstance(variance, u.Quantity) or wanted is None:
        return variance
    if not variance.unit.is_equivalent(wanted**2):
        raise InputError(f'The variance is in "{variance.unit}", which is not the square of the values\' "{unit}".')
    return variance.to_value(wanted**2)


def _fits_wcs(wcs: Any) -> WCS | None:
    """The FITS WCS, if it is one. Cutting an NDData wraps its WCS, and astropy has no public way back."""
    low = getattr(wcs, "low_level_wcs", wcs)
    whole, cuts = getattr(low, "_wcs", None), getattr(low, "_slices_array", None)
    if isinstance(low, WCS) or not isinstance(whole, WCS) or cuts is None:
        return low if isinstance(low, WCS) else None
    cut = whole.slice([each if isinstance(each, slice) else slice(each, each + 1) for each in cuts])
    kept = [number for number, each in enumerate(reversed(cuts), 1) if isinstance(each, slice)]
    return cut.sub(kept)


def _header(cards: fits.Header) -> Header:
    return Header(cards.tostring(endcard=False, padding=False).encode(), "the WCS")


def _is_wave(wcs: WCS | None) -> bool:
    return wcs is not None and wcs.wcs.spec >= 0 and bool(wcs.wcs.ctype[wcs.wcs.spec].startswith("WAVE"))


def _sky(wcs: Any, shape: tuple[int, ...], notes: list[str]) -> WCS | None:
    if not isinstance(wcs, WCS) or not wcs.has_celestial:
        lost = wcs is not None and any(str(kind).startswith("pos.") for kind in wcs.world_axis_physical_types)
        notes.append(
            "Warning: the sky coordinates are not a FITS WCS, and were left out. Give one as wcs."
            if lost
            else "There are no sky coordinates: positions are in pixels."
        )
        return None
    sky = wcs.celestial
    if sky.pixel_shape is not None and all(sky.pixel_shape) and sorted(sky.pixel_shape) != sorted(shape[1:]):
        notes.append(
            f"Warning: the WCS is that of {' × '.join(map(str, sky.pixel_shape))} pixels, and the cube has "
            f"{shape[2]} × {shape[1]}. If the array was cut, cut the WCS in the same way."
        )
    return image_wcs(_header(sky.to_header(relax=True)), (sky.wcs.lng + 1, sky.wcs.lat + 1), notes)
