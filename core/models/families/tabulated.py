"""Spectra from the user's own files: a template, or a library."""

from dataclasses import dataclass, replace
from pathlib import Path

import astropy.units as u
import numpy as np
from scipy.ndimage import gaussian_filter1d

from unweave.core.arrays import Floats
from unweave.core.data.spectral import Kind, SpectralAxis, kind_of
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.io.medium import EITHER_MEDIUM
from unweave.core.io.spectra_set import LAYOUT, UNUSED_COLUMNS, SpectraTable
from unweave.core.io.spectra_table import read_spectra
from unweave.core.io.table_columns import UnclearColumnsError
from unweave.core.io.table_headings import FLUX
from unweave.core.models.families.base import Family, Options, Values, option_choice, option_file
from unweave.core.models.families.resampling import LIGHT_SPEED, rebin, to_angstrom
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.parameter import Parameter
from unweave.core.notes import Note, typed

# By default a template may move this many channels each way.
TEMPLATE_REACH = 40
_MEDIA = ("air", "vacuum")
_USUAL_UNITS = ("Angstrom", "nm", "um", "m", "keV", "eV", "MeV", "GHz", "MHz", "Hz")


@dataclass(frozen=True, eq=False)
class Library:
    """Spectra on a cube's channels, or on their own ``axis``, with any parameter values."""

    spectra: Floats
    parameters: dict[str, Floats]
    notes: tuple[str, ...]
    axis: SpectralAxis | None = None


def folds(options: Options) -> bool:
    return option_choice(options, "fold", ("yes", "no"), "no") == "yes"


def read_library(options: Options, spectrometer: Spectrometer | None) -> Library:
    """The spectra of a file, resampled to the instrument's channels with their flux conserved."""
    path = option_file(options, "file", "library")
    channels = None if spectrometer is None else len(spectrometer.widths)
    table = read_spectra(path, channels=channels, columns=options.get("columns"))
    parameters = _chosen_columns(table, options, path)
    notes = kept_notes(table, LAYOUT, UNUSED_COLUMNS)
    if spectrometer is None:
        unit = parse_unit(options.get("unit", table.unit))
        if table.axis is None or unit is None or kind_of(unit) == "channel" or not np.isfinite(table.axis).all():
            return Library(table.spectra, parameters, notes)
        medium = option_choice(options, "medium", _MEDIA, table.medium or "vacuum")
        air = medium == "air" and kind_of(unit) == "wavelength"
        kind = "air wavelength" if air else kind_of(unit)
        return Library(table.spectra, parameters, notes, _axis(table, unit, kind))
    if table.axis is None or (spectrometer.kind == "channel" and table.spectra.shape[1] == len(spectrometer.widths)):
        if table.spectra.shape[1] != len(spectrometer.widths):
            raise InputError(
                f"The spectra in {path.name} have {table.spectra.shape[1]} channels and the cube has "
                f"{len(spectrometer.widths)}. Add the channels' energies or wavelengths to the file."
            )
        if folds(options) or spectrometer.sigma:
            raise InputError(
                f"{path.name} or the cube has no energies or wavelengths, so its spectra cannot be folded. "
                "Add them, or leave out fold and resolution."
            )
        return Library(table.spectra, parameters, (*notes, f"{path.name} was taken to be on the cube's own channels."))
    lo, hi, amounts, assumed = binned(table, options, spectrometer, path)
    slack = max((hi - lo).max(), spectrometer.widths.max()) / 2
    first, last = spectrometer.channel_lo.min(), spectrometer.channel_hi.max()
    if lo.min() > first + slack or hi.max() < last - slack:
        fault = "does not overlap" if lo.min() >= last or hi.max() <= first else "covers only part of"
        raise InputError(
            f"{path.name} runs from {lo.min():.5g} to {hi.max():.5g} {spectrometer.unit_text}, and {fault} the cube's "
            f"band, {first:.5g} to {last:.5g}. Choose a band inside the library's, or check its unit."
        )
    if folds(options) or spectrometer.sigma:
        spectra = spectrometer.fold(rebin(lo, hi, amounts, spectrometer.lo, spectrometer.hi))
        return Library(spectra, parameters, notes + assumed + spectrometer.bias_notes(path.stem))
    if spectrometer.response is not None:
        assumed += (f"{path.name} was taken to include the instrument's response. If it does not, set fold=yes.",)
    spectra = rebin(lo, hi, amounts, spectrometer.channel_lo, spectrometer.channel_hi)
    return Library(spectra / spectrometer.widths if spectrometer.density else spectra, parameters, notes + assumed)


def template(spectrometer: Spectrometer, options: Options) -> Family:
    spectrometer.require_physical("template")
    path = option_file(options, "file", "template")
    table = one_spectrum(read_spectra(path, columns=options.get("columns")), path)
    lo, hi, amounts, notes = binned(table, options, spectrometer, path)
    notes += kept_notes(table, UNUSED_COLUMNS)
    # On a logarithmic grid a redshift is a shift, and a velocity dispersion a convolution.
    lo, hi = np.sort(np.log(spectrometer.angstrom(np.array([lo, hi]))), axis=0)
    new_lo, new_hi = np.sort(np.log(spectrometer.angstrom(np.array([spectrometer.lo, spectrometer.hi]))), axis=0)
    blue, red = np.sort(
        np.log(spectrometer.angstrom(np.array([spectrometer.channel_lo.min(), spectrometer.channel_hi.max()])))
    )
    lowest, highest = max(float(np.expm1(red - hi.max())), -0.5), float(np.expm1(blue - lo.min()))
    channel = float(np.median(spectrometer.widths / (spectrometer.channel_lo + spectrometer.channel_hi) * 2))
    if abs(highest - lowest) < channel / 100:  # as for a spectrum that was taken from the same cube
        lowest = highest = round((lowest + highest) / 2, 7) + 0.0
        words = f"{path.name} covers just the cube's band, so its redshift is fixed at {lowest:g}."
        notes += (Note(f"{words} To fit it, choose a narrower band.", "fixed-redshift", "caution"),)
    elif lowest > highest:
        raise InputError(f"At no redshift does {path.name} cover the cube's band. Choose a narrower band.")
    edges = np.linspace(lo.min(), hi.max(), int(np.clip(6 * np.ptp([lo, hi]) / channel, 1000, 200_000)))
    rest = rebin(lo, hi, amounts[0], edges[:-1], edges[1:])

    def spectra(values: Values) -> Floats:
        found = np.empty((len(values["sigma"]), len(new_lo)))
        for sigma in np.unique(values["sigma"]):
            width = sigma / LIGHT_SPEED / (edges[1] - edges[0])
            below = np.cumsum(np.append(0, gaussian_filter1d(rest, max(width, 1e-3), truncate=5)))
            for row in np.flatnonzero(values["sigma"] == sigma):
                moved = edges + np.log1p(values["redshift"][row])
                found[row] = np.interp(new_hi, moved, below) - np.interp(new_lo, moved, below)
        return spectrometer.fold(found)

    reach, speed = min(TEMPLATE_REACH * channel, 0.03), min(LIGHT_SPEED * channel, 2000)
    middle = float(np.clip(0, lowest, highest))
    parameters = (
        Parameter(name="redshift", lo=max(lowest, middle - reach), hi=min(highest, middle + reach)),
        Parameter(name="sigma", lo=float(f"{0.5 * speed:.2g}"), hi=float(f"{8 * speed:.2g}"), unit="km/s", log=True),
    )
    allowed = {"redshift": (lowest, highest), "sigma": (0.0, 1e5)}
    return Family(path.stem, parameters, spectra, allowed, notes + spectrometer.bias_notes(path.stem), bounded=True)


def kept_notes(table: SpectraTable, *codes: str) -> tuple[str, ...]:
    """What a model keeps of the notes on its file: the warnings, and those with these codes."""
    return tuple(note for note in typed(table.notes) if note.severity == "warning" or note.code in codes)


def one_spectrum(table: SpectraTable, path: Path) -> SpectraTable:
    """The only spectrum of a template's file, or else the one that is headed as its flux."""
    fluxes = [i for i, name in enumerate(table.names) if FLUX.fullmatch(name)]
    if len(fluxes) == 1 < len(table.spectra):
        note = f"Not taken as the template: any column of {path.name} but {table.names[fluxes[0]]}."
        table = replace(table, spectra=table.spectra[fluxes], notes=(*table.notes, Note(note, UNUSED_COLUMNS)))
    if len(table.spectra) != 1 or table.axis is None:
        doubt = f"A template is one spectrum with its wavelengths or energies, and {path.name} is not just that."
        raise UnclearColumnsError(doubt, "axis+flux+error")
    return table


def _axis(table: SpectraTable, unit: u.UnitBase, kind: Kind) -> SpectralAxis:
    assert table.axis is not None
    if table.edges is None:
        return SpectralAxis.from_centers(table.axis, unit, kind)
    return SpectralAxis(table.axis * unit, table.edges[0] * unit, table.edges[1] * unit, kind)


def _unit_note(centres: Floats, spectrometer: Spectrometer, path: Path) -> str:
    """The note that a file's axis without a unit is taken to be in the cube's.

    The file is refused if it meets the band only in another unit, since a redshift would hide that mistake.
    """
    first, last = spectrometer.channel_lo.min(), spectrometer.channel_hi.max()
    units = [unit for unit in map(u.Unit, _USUAL_UNITS) if unit.is_equivalent(spectrometer.unit)]
    meeting = [
        unit
        for unit in (spectrometer.unit, *units)
        if unit.to(spectrometer.unit, centres.min()) < last and unit.to(spectrometer.unit, centres.max()) > first
    ]
    if meeting and meeting[0] != spectrometer.unit:
        raise InputError(
            f"The axis of {path.name} has no unit. In {meeting[0]} it meets the cube's band, and in the cube's "
            f"{spectrometer.unit_text} it does not. Say which it is, as in unit={meeting[0]}."
        )
    start = "The" if meeting else "Warning: the"
    return f"{start} axis of {path.name} has no unit, and was taken to be in {spectrometer.unit_text}."


def binned(
    table: SpectraTable, options: Options, spectrometer: Spectrometer, path: Path
) -> tuple[Floats, Floats, Floats, tuple[str, ...]]:
    """The file's bins on the cube's axis, the amounts in them, and what had to be assumed."""
    assert table.axis is not None
    text, notes = options.get("unit", table.unit), []
    unit = parse_unit(text) if text else spectrometer.unit
    if not np.isfinite(table.axis).all() or len(np.unique(table.axis)) < len(table.axis):
        raise InputError(f"The axis of {path.name} has missing or repeated values. Correct them.")
    if not text:
        notes.append(_unit_note(table.axis, spectrometer, path))
    own = _axis(table, u.one, "channel")
    if not (own.hi > own.lo).all():
        raise InputError(f"Some bins of {path.name} have no width. Correct their edges.")
    ends = np.array([own.lo.value, own.hi.value])
    widths = ends[1] - ends[0]
    usual = "density" if spectrometer.density or folds(options) else "amount"
    values = option_choice(options, "values", ("density", "amount"), usual)
    if "values" not in options and np.ptp(widths) > 0.01 * widths.mean():
        meaning = "densities" if usual == "density" else "amounts per bin"
        notes.append(f"The bins of {path.name} are uneven, and were taken to hold {meaning}. If not, set values.")
    if (
        unit is not None
        and spectrometer.physical
        and kind_of(unit) in ("energy", "wavelength", "wavenumber", "frequency")
    ):
        # Unless told otherwise, wavelengths are in the same medium as the cube's.
        in_air = table.medium == "air" if table.medium else spectrometer.kind == "air wavelength"
        usual = "air" if in_air and kind_of(unit) == "wavelength" else "vacuum"
        air = option_choice(options, "medium", _MEDIA, usual) == "air"
        vacuum = to_angstrom(ends, unit, air=air)
        stated = "medium" in options or table.medium
        if not stated and kind_of(unit) == "wavelength" and EITHER_MEDIUM[0] < np.median(vacuum) < EITHER_MEDIUM[1]:
            notes.append(
                f"The wavelengths of {path.name} were taken to be in {usual}. "
                "If not, set medium: air and vacuum differ by 83 km/s."
            )
        ends = spectrometer.on_axis(vacuum)
    elif unit is not None and unit.is_equivalent(spectrometer.unit):
        ends = ends * unit.to(spectrometer.unit)
    else:
        raise InputError(f"The axis of {path.name} is in {text}, and the cube's in {spectrometer.unit_text}. Set unit.")
    lo, hi = np.sort(ends, axis=0)
    if values == "amount":
        return lo, hi, table.spectra, tuple(notes)
    # A cube of densities shares its flux unit with the file (both in Jy, say), whatever their axes.
    return lo, hi, table.spectra * (hi - lo if spectrometer.density else widths), tuple(notes)


def _chosen_columns(table: SpectraTable, options: Options, path: Path) -> dict[str, Floats]:
    if "parameters" not in options:
        return table.parameters
    names = [name for name in options["parameters"].split("+") if name != "none"]
    for name in set(names) - set(table.parameters):
        raise InputError(f"{path.name} has no parameter {name}. It has: {', '.join(table.parameters) or 'none'}.")
    return {name: table.parameters[name] for name in names}
