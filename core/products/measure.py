"""The table of a result's fluxes and parameters in regions."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, Table

from unweave.core.analysis.apertures import Aperture, apertures, areas_in, divided, square_pixel
from unweave.core.analysis.field_units import KM_S, flux_conversion, parameter_conversion
from unweave.core.analysis.flux_table import UNITS, band_text, is_extrapolated, read_band
from unweave.core.analysis.measurement import Meter, Reading
from unweave.core.analysis.region_fluxes import Photometer
from unweave.core.arrays import Floats
from unweave.core.data.units import is_surface_brightness, parse_unit
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.products.fluxes import map_unit
from unweave.core.products.headers import creator, quotient_unit
from unweave.core.products.quoted import HELD_SHARE, chosen_components, flux_scale, misfit
from unweave.core.products.text import one_line
from unweave.core.products.totals import totals_of
from unweave.core.separation.physical.conversion import QUANTITIES
from unweave.core.separation.physical.telescope import has_fluxes
from unweave.core.separation.point_sources import stamp_around
from unweave.core.separation.result import Result

# What a word in the column ``flags`` means. The first three are followed by a parameter, as in "constant:nh".
FLAGS = {
    "constant": "The fit has one value for the whole field, so this is no measurement of the region alone.",
    "bound": "At a bound of its model's range: a limit, and no measurement.",
    "faint": "The component is too faint here for this parameter.",
    "misfit": "The model fits poorly, so the errors are too small.",
    "free": "A free spectrum: where maps overlap, its flux is partly a convention, which a model would settle.",
    "point": "A point source was taken out here, with light beyond half the error. The errors leave that step out.",
    "cut": "The region reaches beyond the field of view, and only the part inside is measured.",
    "outside": "The region holds no pixel of the field of view.",
}
_ERRORS = (
    "Errors are 1 sigma. They hold the noise and the error of the separation, which regions share, so do not add them "
    "in quadrature. They leave out calibration, wrong models and point sources that were not found."
)
_SIMULATED = "Errors that regions share with the whole field are scaled to those of the run's simulations."
_NO_ERRORS = (
    "This result does not keep the errors of regions, since it is a quick run or an older Unweave's. Repeat it as a "
    "full fit for those."
)
# Stands in for the relative error of a flux that has none, to judge whether a point source matters.
_NEGLIGIBLE = 0.02
_OWN_NAMES = ("region", "component", "name", "pixels", "area", "flags", "radius", "angle", "position_angle")
_OWN_NAMES_TOO = ("flux", "integrated_flux", "brightness", "photon_brightness", *QUANTITIES)


def measure(
    result: Result,
    regions: str | os.PathLike[str] | None = None,
    *,
    radial: int | None = None,
    azimuthal: int | None = None,
    band: Any = None,
    components: Sequence[int] | None = None,
) -> Table:
    """Measure each component's flux, lines and parameters in regions, with 1σ errors that include the separation's.

    Parameters
    ----------
    result
        The result to measure. Its cube is not needed.
    regions
        A DS9, CIAO or CRTF file, or its text. Image coordinates are the pixels of the maps. The default is the whole
        field.
    radial, azimuthal
        The number of rings, or of sectors, into which to cut each circle, ellipse or annulus.
    band
        The band of the photon and energy fluxes, such as ``"2:10keV"``. The default is that of the data.
    components
        The indices of the components to measure. The default is all.

    Returns
    -------
    astropy.table.Table
        A row for each region and component, with NaN for what is not known. Its ``meta["comments"]`` explain the
        column ``flags``.
    """
    if not isinstance(result, Result):
        raise InputError("measure takes a result and then its regions: measure(result, regions).")
    if not (regions is None or isinstance(regions, str | os.PathLike)):
        raise InputError("Give the regions as a file or as DS9 text. A Regions object has serialize(format='ds9').")
    if radial is not None and azimuthal is not None:
        raise InputError("A profile is radial or azimuthal. Ask for one at a time.")
    maker = TableMaker(result, band, components)
    areas = [] if regions is None else areas_in(region_text(os.fspath(regions)), result.wcs)
    found = apertures(areas, maker.meter.field, whole=radial is not None or azimuthal is not None)
    if not any(len(one.pixels) for one in found):
        raise InputError("No region holds a pixel of the field of view. Check their positions, sizes and coordinates.")
    if radial is not None:
        found = divided(found, "radial", radial, result.maps.shape[2])
    if azimuthal is not None:
        found = divided(found, "azimuthal", azimuthal, result.maps.shape[2])
    return maker.table([row for aperture in found for row in maker.rows(aperture)])


Row = dict[str, Any]


class TableMaker:
    """Makes the rows of one result. What they share is worked out once, so keep it for further regions.

    A column's ``meta`` holds its ``label``, a name for `typeset.symbol`, if a printed table shows it, and the
    ``parameter`` whose flags it takes.
    """

    def __init__(self, result: Result, band: Any = None, components: Sequence[int] | None = None) -> None:
        self.result, self.meter, self._components = result, Meter(result), chosen_components(result, components)
        self._columns: dict[str, dict[str, Any]] = {}
        self._notes = (
            [_NO_ERRORS] if result.error_model is None else [_ERRORS, *[_SIMULATED] * (result.recipe.errors > 0)]
        )
        self._photometers: dict[int, Photometer] = {}
        if band is not None or has_fluxes(result):
            chosen = read_band(result, band)
            found = {index: Photometer(result, index, chosen) for index in self._components}
            beyond = is_extrapolated(result, chosen)
            self._photometers = {index: one for index, one in found.items() if one.modelled or not beyond}
            reach = ", which only the models reach" * beyond
            self._notes.append(f"Photon and energy fluxes are for {band_text(result, chosen)}{reach}.")
            if band is not None:
                self._notes.append(f"Detected counts are for {band_text(result, read_band(result, None))}.")
        self._title = "Detected" if self._photometers else "Flux"
        if is_surface_brightness(result.unit) and not totals_of(result).integrated:
            self._title = "Sum"
            self._notes.append(
                "Fluxes are sums of a surface brightness, since the beam or the pixels' size is unknown."
            )
        self._side, self._unit = square_pixel(result.wcs), map_unit(result)
        self._quoted, self._per_pixel = flux_scale(result), flux_conversion(result)
        self._shown = {
            (index, one.name): parameter_conversion(result, index, one.name)
            for index, fit in enumerate(result.components)
            for one in fit.parameters
        }
        self._point_light = _point_light(result)

    def rows(self, aperture: Aperture) -> list[Row]:
        """One for each component."""
        pixels, rows = aperture.pixels, []
        readings = self.meter.read(pixels) if len(pixels) else None
        points = self._point_light[pixels].sum()
        for index in self._components:
            fit = self.result.components[index]
            row: Row = {"region": one_line(aperture.name), "component": index, "name": one_line(fit.name).strip()}
            for name, (value, unit) in aperture.place.items():
                self._put(row, name, value, None, unit, "Where the ring or the sector lies")
            row["pixels"] = len(pixels)
            if self._side is not None:
                self._put(row, "area", len(pixels) * self._side**2, None, "arcsec2", "Of the pixels that were measured")
            if readings is None:
                rows.append(row | {"flags": "outside"})
                continue
            self._add_fluxes(row, index, aperture, readings[index])
            self._add_lines(row, index, aperture)
            own = ["misfit"] * bool(misfit(self.result, index)) + ["free"] * (fit.model is None and not fit.fixed)
            least = np.nan_to_num(readings[index].errors[0], nan=_NEGLIGIBLE * abs(readings[index].values[0]))
            own += ["point"] * bool(points > least / 2) + ["cut"] * aperture.cut
            row["flags"] = " ".join([*self._add_parameters(row, index, aperture, readings[index]), *own])
            rows.append(row)
        return rows

    def table(self, rows: Sequence[Row]) -> Table:
        present = {name for row in rows for name in row}
        names = [name for name in self._columns if name in present]
        names.sort(key=lambda name: "parameter" in self._columns[name]["meta"])
        first = [Column([row[name] for row in rows], name) for name in ("region", "component", "name", "pixels")]
        numbers = [
            Column([row.get(name, np.nan) for row in rows], name, float, **self._columns[name]) for name in names
        ]
        used = {flag.partition(":")[0] for row in rows for flag in row["flags"].split()}
        comments = [*self._notes, *(f"{flag}: {meaning}" for flag, meaning in FLAGS.items() if flag in used)]
        meta = {"comments": comments, "target": one_line(self.result.observation.target), "creator": creator()}
        return Table([*first, *numbers, Column([row["flags"] for row in rows], "flags")], meta=meta)

    def _put(
        self, row: Row, name: str, value: float, error: float | None, unit: str, meaning: str, **meta: str
    ) -> None:
        for title, number in ((name, value), (f"{name}_error", error)):
            if number is not None:
                row[title] = float(number)
                if title not in self._columns:
                    own = {"description": meaning, "meta": meta}
                    if title != name:
                        own = {"description": "1 sigma", "meta": {k: v for k, v in meta.items() if k != "label"}}
                    self._columns[title] = {"unit": parse_unit(unit) if unit else None, **own}

    def _add_fluxes(self, row: Row, index: int, aperture: Aperture, reading: Reading) -> None:
        flux, (scale, unit) = np.array([reading.values[0], reading.errors[0]]), self._quoted
        converted = scale != 1 or parse_unit(unit) != parse_unit(self._unit)
        put: Callable[..., None] = self._put
        put(row, "flux", *flux, self._unit, "The sum of the map", **({} if converted else {"label": self._title}))
        if converted:
            put(row, "integrated_flux", *flux * scale, unit, "The flux in the field's unit", label=self._title)
        area, per = (1.0, "pix") if self._side is None else (self._side**2, "arcsec2")
        if aperture.place:
            mean, unit = flux * self._per_pixel.scale / len(aperture.pixels), self._per_pixel.unit
            if not is_surface_brightness(self.result.unit):
                mean, unit = mean / area, quotient_unit(unit, per)
            put(row, "brightness", *mean, unit, "The mean surface brightness, as detected", label="Brightness")
        if index not in self._photometers:
            return
        found = np.transpose(self._photometers[index].fluxes(aperture.pixels, reading))
        for name, pair in zip(QUANTITIES, found, strict=True):
            if np.isfinite(pair[0]):
                words = name.replace("_", " ").capitalize()
                shown = {"label": words} if name.endswith("energy_flux") else {}
                put(row, name, *pair, UNITS.get(name, ""), "XSPEC's norm" if name == "norm" else words, **shown)
        if aperture.place:
            mean, unit = found[0] / (area * len(aperture.pixels)), quotient_unit(UNITS[QUANTITIES[0]], per)
            put(row, "photon_brightness", *mean, unit, "With the exposure taken out", label="Photon brightness")

    def _add_lines(self, row: Row, index: int, aperture: Aperture) -> None:
        scale, unit = self._quoted
        converted = scale != 1 or parse_unit(unit) != parse_unit(self._unit)
        for line in (one for one in self.result.line_maps if one.component == index):
            flux, error = self.meter.line_flux(line, aperture.pixels)
            name, label = "_".join(one_line(line.name).split()), {"label": line.name, "line": line.name}
            self._put(
                row,
                f"{name}_flux",
                flux,
                error,
                self._unit,
                "The sum of the line's map",
                **({} if converted else label),
            )
            if converted:
                meaning = "The line's flux in the field's unit"
                self._put(row, f"{name}_integrated_flux", flux * scale, error * scale, unit, meaning, **label)

    def _add_parameters(self, row: Row, index: int, aperture: Aperture, reading: Reading) -> list[str]:
        """Returns their flags."""
        flags = []
        for axis, parameter in enumerate(self.result.components[index].parameters):
            value, error = float(reading.values[1 + axis]), float(reading.errors[1 + axis])
            if self.meter.is_faint(index, parameter.name, aperture.pixels):
                value = error = np.nan
            name, shown = self._name(parameter.name, parameter.unit), self._shown[index, parameter.name]
            if (shown.scale, shown.zero) == (1, 0) or shown.unit != KM_S:
                self._put(
                    row, name, value, error, parameter.unit, "Flux-weighted mean", parameter=name, label=shown.name
                )
            else:
                self._put(row, name, value, error, parameter.unit, "Flux-weighted mean", parameter=name)
                other = "velocity" if shown.is_velocity else f"{name}_km_s"
                converted = shown.value(value), shown.error(error, value)
                self._put(row, other, *converted, KM_S, f"{name} in km/s", parameter=name, label=shown.name)
            varies, held = self.meter.varies(index, parameter.name), parameter.at_edge
            if varies:
                ends = np.abs(self.result.coordinates[index][axis].ravel()[aperture.pixels]) > 1 - 1e-5
                held = bool(reading.weights @ ends > HELD_SHARE)
            found = ["faint"] if np.isnan(value) else ["constant"] * (not varies) + ["bound"] * held
            flags += [f"{flag}:{name}" for flag in found]
        return flags

    def _name(self, parameter: str, unit: str) -> str:
        """The column of a parameter: its name, unless the table has another use for that, or another unit."""
        name = "_".join(one_line(parameter).split())
        if name in (*_OWN_NAMES, *_OWN_NAMES_TOO) or name.endswith(("_error", "_lo", "_hi", "_km_s")):
            name = f"model_{name}_"[: None if "_" in name else -1]
        while name in self._columns and (
            self._columns[name]["unit"] != (parse_unit(unit) if unit else None)
            or self._columns[name]["meta"].get("parameter") != name
        ):
            name += "_2"
        return name


def _point_light(result: Result) -> Floats:
    """The flux that was given to point sources, in each pixel of the flattened image."""
    light = np.zeros(result.maps.shape[1:])
    if (points := result.point_sources) is not None:
        for y, x, flux in zip(points.y, points.x, points.flux, strict=True):
            stamp = stamp_around(y, x, points.profile.reach, light.shape)
            light[stamp] += abs(flux) * points.profile.image(y, x, stamp)
    return light.ravel()
