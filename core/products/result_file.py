"""The result file: one FITS file from which a result reopens whole.

The images and tables are for other programs. FITS text is ASCII, so names, notes and everything else that is no
array are read back from the JSON in the RECIPE and DETAILS extensions.
"""

import io
import json
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from pydantic import JsonValue

from unweave.core.arrays import Floats
from unweave.core.atomic import replacing
from unweave.core.data.cube import Observation
from unweave.core.data.paths import expanded
from unweave.core.data.response import Response
from unweave.core.data.spectral import Kind, SpectralAxis
from unweave.core.data.units import spectrum_unit
from unweave.core.errors import InputError
from unweave.core.io.files import InputFile
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.notes import WARNING, Note, Severity, component_warning, typed
from unweave.core.plain import Plain
from unweave.core.products import headers
from unweave.core.products.emission_files import emission_extensions, read_emission
from unweave.core.products.error_files import error_extensions, read_error_model
from unweave.core.products.fluxes import corrected_maps, fluxes, map_unit
from unweave.core.products.instrument_files import (
    InstrumentDetails,
    ProfileDetails,
    instrument_details,
    instrument_extensions,
    read_instrument,
    read_profile,
)
from unweave.core.products.line_files import LineDetails, line_details, line_extensions, read_line_maps
from unweave.core.products.locate import is_result, refuse_inputs
from unweave.core.products.parameter_files import MapDetails, details_of, parameter_extensions, read_parameter_fields
from unweave.core.products.point_files import point_extensions, read_point_fields
from unweave.core.products.recipe_file import recipe_from_json
from unweave.core.separation.result import ComponentFit, Result

FORMAT_VERSION = 2

_PRODUCT = "SPECTRA.T @ MAPS + BACKGROUND."
# Extension: the field of Result, and what a reader of the header is told.
_SPECTRAL_IMAGES = {
    "SPECTRA": ("spectra", "A row a component. Without parameter maps and POINTS, the fit is " + _PRODUCT),
    "BACKGROUND": ("background", "Per pixel of the field of view."),
    "UNCONSTRAINED": ("unconstrained_spectra", "The spectra that the data ask for, given the maps, with no model."),
    "CONDITIONAL_ERROR": ("conditional_error", "1 sigma on UNCONSTRAINED, given the maps."),
    "SPECTRA_ERROR": ("spectra_error", "1 sigma on SPECTRA."),
    "SUMMED_ERROR": ("summed_spectra_error", "1 sigma on SPECTRA times FLUX."),
    "BACKGROUND_ERROR": ("background_error", "1 sigma on BACKGROUND."),
    "OBSERVED_SPECTRUM": ("observed_spectrum", "The input cube, summed over the field of view."),
}
_DAMAGE = (OSError, EOFError, zlib.error, ValueError, LookupError, TypeError, AttributeError, fits.VerifyError)


class _ResponseDetails(Plain):
    has_area: bool
    has_redistribution: bool
    description: str


class _NoteDetails(Plain):
    text: str
    code: str
    severity: Severity
    facts: dict[str, JsonValue] = {}  # noqa: RUF012  (pydantic copies defaults)


class _Details(Plain):
    """In version 1, ``notes`` are bare text."""

    components: tuple[ComponentFit, ...]
    unit: str
    density: bool
    noise: str
    iterations: int
    converged: bool
    notes: tuple[_NoteDetails | str, ...]
    observation: Observation
    exposure_unit: str
    spectral_kind: Kind
    spectral_unit: str
    rest_frequency: tuple[float, str] | None
    sky: str | None
    response: _ResponseDetails | None
    mapped: tuple[MapDetails, ...] = ()
    lines: tuple[LineDetails, ...] = ()
    profile: ProfileDetails | None = None
    instrument: InstrumentDetails = InstrumentDetails()


_PLAIN_FIELDS = sorted(
    _Details.model_fields.keys() & Result.__dataclass_fields__.keys() - {"response", "notes", "instrument"}
)


def save_result(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result as one FITS file, together with its recipe, models and response.

    A name that ends in ``.gz`` is compressed. An existing file is replaced only with `overwrite`.
    """
    path = expanded(path)
    refuse_inputs([path], result.recipe)
    with replacing(path, overwrite=overwrite) as scratch:
        headers.write_fits(_extensions(result), scratch)


def _extensions(result: Result) -> list[Any]:
    primary = fits.PrimaryHDU(header=headers.observation_header(result))
    primary.header["UWRESULT"] = (FORMAT_VERSION, "version of Unweave's result format")
    headers.add_provenance(primary.header, result)
    return [
        primary,
        *_images(result),
        *_tables(result),
        *point_extensions(result),
        *instrument_extensions(result),
        *emission_extensions(result),
        *_records(result),
    ]


def _embedded(content: bytes, name: str, number: int) -> fits.BinTableHDU:
    """A whole file as one extension."""
    column = fits.Column("BYTE", "B", array=np.frombuffer(content, np.uint8))
    return fits.BinTableHDU.from_columns([column], name=name, ver=number)


def _images(result: Result) -> list[fits.ImageHDU]:
    def on_sky(name: str, values: Floats, unit: str) -> fits.ImageHDU:
        header = headers.image_header(result, unit, headers.INDEX_AXIS if values.ndim == 3 else None)
        return fits.ImageHDU(values, header, name=name)

    unit = map_unit(result)
    hdus = [on_sky("MAPS", result.maps, unit), on_sky("DENOISED", result.denoised_maps, unit)]
    if result.maps_error is not None and result.significance is not None:
        hdus += [on_sky("MAPS_ERROR", result.maps_error, unit), on_sky("SIGNIFICANCE", result.significance, "")]
    if result.deconvolved_maps is not None and result.deconvolved_error is not None:
        hdus.append(on_sky("DECONVOLVED", result.deconvolved_maps, unit))
        hdus.append(on_sky("DECONVOLVED_ERROR", result.deconvolved_error, unit))
    if result.exposure is not None:
        hdus.append(on_sky("CORRECTED", *corrected_maps(result, result.exposure)))
        hdus.append(on_sky("EXPOSURE", result.exposure, result.exposure_unit))
    if result.observed_image is not None:
        hdus.append(on_sky("OBSERVED_IMAGE", result.observed_image, result.unit))
    shape_unit = spectrum_unit(result.unit, result.spectral, result.density)
    for name, (field, comment) in _SPECTRAL_IMAGES.items():
        if (values := getattr(result, field)) is not None:
            hdus.append(fits.ImageHDU(values, name=name))
            if unit := shape_unit if values.ndim == 2 and name != "SUMMED_ERROR" else result.unit:
                headers.set_text(hdus[-1].header, "BUNIT", unit)
            headers.add_comment(hdus[-1].header, comment)
    return hdus + parameter_extensions(result) + line_extensions(result) + error_extensions(result)


def _tables(result: Result) -> list[fits.BinTableHDU]:
    components = [
        headers.text_column("NAME", [c.name for c in result.components]),
        headers.text_column("MODEL", [c.model.name if c.model else "" for c in result.components]),
        fits.Column("FLUX", "D", array=fluxes(result)),
    ]
    if any(c.flux_error is not None for c in result.components):
        components.append(
            fits.Column("FLUX_ERROR", "D", array=np.array([c.flux_error for c in result.components], float))
        )
    if any(c.flux_range for c in result.components):
        ranges = np.array([c.flux_range or (np.nan, np.nan) for c in result.components])
        components += [
            fits.Column(name, "D", array=ends) for name, ends in zip(("FLUX_MIN", "FLUX_MAX"), ranges.T, strict=True)
        ]
    hdus = [headers.channels_table(result.spectral), fits.BinTableHDU.from_columns(components, name="COMPONENTS")]
    if rows := [(index, p) for index, c in enumerate(result.components) for p in c.parameters]:
        parameters = [
            fits.Column("COMPONENT", "J", array=[index for index, _ in rows]),
            headers.text_column("NAME", [p.name for _, p in rows]),
            fits.Column("VALUE", "D", array=[p.value for _, p in rows]),
            headers.text_column("UNIT", [p.unit for _, p in rows]),
            fits.Column("AT_EDGE", "L", array=[p.at_edge for _, p in rows]),
        ]
        if any(p.error is not None for _, p in rows):
            parameters.append(fits.Column("ERROR", "D", array=np.array([p.error for _, p in rows], float)))
        hdus.append(fits.BinTableHDU.from_columns(parameters, name="PARAMETERS"))
    if response := result.response:
        columns = [
            fits.Column("ENERG_LO", "D", "keV", array=response.energy_lo),
            fits.Column("ENERG_HI", "D", "keV", array=response.energy_hi),
            fits.Column("MATRIX", f"{response.matrix.shape[1]}D", "cm2", array=response.matrix),
        ]
        hdus.append(fits.BinTableHDU.from_columns(columns, name="RESPONSE"))
    return hdus


def _records(result: Result) -> list[fits.BinTableHDU]:
    rest, response, sources = result.spectral.rest_frequency, result.response, result.point_sources
    details = _Details(
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        notes=tuple(_NoteDetails(text=note, **vars(note)) for note in typed(result.notes)),
        mapped=details_of(result),
        lines=line_details(result),
        profile=None if sources is None else ProfileDetails.model_validate(sources.profile, from_attributes=True),
        instrument=instrument_details(result.instrument),
        spectral_kind=result.spectral.kind,
        spectral_unit=str(result.spectral.unit),
        rest_frequency=None if rest is None else (float(rest.value), str(rest.unit)),
        sky=None if result.wcs is None else headers.sky_cards(result.wcs).tostring(padding=False),
        response=None if response is None else _ResponseDetails.model_validate(response, from_attributes=True),
    )
    hdus = [_embedded(model_to_bytes(one), "MODEL", number) for number, one in enumerate(result.models.values(), 1)]
    for number, other in enumerate(result.joint, 2):
        fits.HDUList(_extensions(other)).writeto(content := io.BytesIO())
        hdus.append(_embedded(content.getvalue(), "OBSERVATION", number))
    # DETAILS comes last, so that a file cut short between two extensions cannot pass for a whole one.
    for name, record in (("RECIPE", result.recipe), ("DETAILS", details)):
        hdus.append(fits.BinTableHDU.from_columns([headers.text_column("JSON", _json_rows(record))], name=name))
    return hdus


def _json_rows(record: Plain) -> list[str]:
    """JSON in pieces that CFITSIO can read. None ends in a space, which FITS would drop."""
    text = json.dumps(record.model_dump()).replace("  ", r" \u0020")
    return re.findall(r".{0,3999}[^ ]", text)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result file, without needing its input. A damaged file, or a newer format, is refused."""
    path = expanded(path)
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        raise InputError(f"There is no file {path}. Give the result file that `unweave separate` wrote.")
    if not is_result(path):
        raise InputError(f"{path} is not an Unweave result. Give the file that `unweave separate` wrote.")
    plain = InputFile(path)
    try:
        with warnings.catch_warnings(), plain.path.open("rb") as file:
            warnings.simplefilter("ignore")
            with fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
                if hdus[0].header["UWRESULT"] > FORMAT_VERSION:
                    raise InputError(f"{path} was written by a newer Unweave. Update Unweave to open it.")
                return _read(hdus, path)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or incomplete. Copy it again, or repeat the run.") from error


def _read(hdus: fits.HDUList, path: Path) -> Result:
    def image(name: str) -> Any:
        return _native(hdus[name].data) if name in hdus else None

    if any(hdu.verify_datasum() == 0 for hdu in hdus):
        raise ValueError("a checksum does not match")
    details = _Details.model_validate(json.loads("".join(hdus["DETAILS"].data["JSON"])))
    recipe = recipe_from_json("".join(hdus["RECIPE"].data["JSON"]), path)
    centers, lo, hi = (
        _native(hdus["CHANNELS"].data[n]) * u.Unit(details.spectral_unit) for n in ("CENTER", "LO", "HI")
    )
    rest = details.rest_frequency and u.Quantity(*details.rest_frequency)
    models = [model_from_bytes(hdu.data["BYTE"].tobytes()) for hdu in hdus if hdu.name == "MODEL"]
    response = None
    if details.response:
        energy_lo, energy_hi, matrix = (_native(hdus["RESPONSE"].data[n]) for n in ("ENERG_LO", "ENERG_HI", "MATRIX"))
        response = Response(energy_lo, energy_hi, matrix.reshape(len(energy_lo), -1), **dict(details.response))
    result = Result(
        **{name: getattr(details, name) for name in _PLAIN_FIELDS},
        **{field: image(name) for name, (field, _) in _SPECTRAL_IMAGES.items()},
        **read_parameter_fields(hdus, details.mapped),
        **read_point_fields(hdus, read_profile(hdus, details.profile)),
        instrument=read_instrument(hdus, details.instrument),
        deconvolved_maps=image("DECONVOLVED"),
        deconvolved_error=image("DECONVOLVED_ERROR"),
        error_model=read_error_model(hdus),
        line_maps=read_line_maps(hdus, details.lines),
        emission=read_emission(hdus),
        joint=tuple(
            _read(fits.HDUList.fromstring(hdu.data["BYTE"].tobytes()), path)
            for hdu in hdus
            if hdu.name == "OBSERVATION"
        ),
        notes=_notes(details),
        maps=image("MAPS"),
        denoised_maps=image("DENOISED"),
        maps_error=image("MAPS_ERROR"),
        significance=image("SIGNIFICANCE"),
        exposure=image("EXPOSURE"),
        observed_image=image("OBSERVED_IMAGE"),
        recipe=recipe,
        spectral=SpectralAxis(centers, lo, hi, details.spectral_kind, rest),
        wcs=None if details.sky is None else WCS(fits.Header.fromstring(details.sky)),
        models={model.digest: model for model in models},
        response=response,
    )
    count = len(result.components)
    if len(result.maps) != count or result.spectra.shape != (count, len(centers)):
        raise ValueError("the extensions do not agree")
    return result


def _notes(details: _Details) -> tuple[Note, ...]:
    own = {WARNING + text for component in details.components for text in component.warnings}

    def coded(note: _NoteDetails | str) -> str:
        if isinstance(note, str):
            return component_warning(note) if note in own else note
        if note.code == "component":  # the first files of version 2 have this one code for all of a component's
            return component_warning(note.text, note.facts)
        return Note(note.text, note.code, note.severity, note.facts)

    return typed(map(coded, details.notes))


def _native(values: Any) -> Floats:
    return np.array(values, dtype=values.dtype.newbyteorder("="))
