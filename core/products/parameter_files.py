"""Parameter maps as extensions of the result file, and as FITS images of their own."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from unweave.core.data.units import parse_unit, unit_text
from unweave.core.plain import Plain
from unweave.core.products import headers
from unweave.core.products.text import file_stem
from unweave.core.separation.parameter_map import VELOCITY_UNIT, ParameterMap
from unweave.core.separation.result import Result

# Field of ParameterMap: its extension, and what it holds.
_IMAGES = {
    "values": ("PARAMETER_MAP", "{name}"),
    "error": ("PARAMETER_ERROR", "1 sigma on {name}"),
    "velocity": ("VELOCITY", "The velocity relative to {name} = PARMEAN, positive for recession"),
    "velocity_error": ("VELOCITY_ERROR", "1 sigma on the velocity"),
}
# Field of Result: its extension, and what it holds. Only a result that was made in format 1 has corrections.
_DISCREPANCIES = {
    "factors": ("FACTOR", "What multiplies the model of component {index} in each channel."),
    "corrections": ("CORRECTION", "What component {index} has beyond its model, on the scale of SPECTRA."),
}


class MapDetails(Plain):
    component: int
    name: str
    unit: str
    mean: float


def details_of(result: Result) -> tuple[MapDetails, ...]:
    return tuple(MapDetails.model_validate(one, from_attributes=True) for one in result.parameter_maps)


def parameter_extensions(result: Result) -> list[fits.ImageHDU]:
    """EXTVER counts the maps from 1. For a model's coordinates and factors it is the component's index plus 1."""
    hdus = [
        fits.ImageHDU(getattr(one, field), _header(result, one, field), name=name, ver=number)
        for number, one in enumerate(result.parameter_maps, 1)
        for field, (name, _) in _IMAGES.items()
        if getattr(one, field) is not None
    ]
    for index, coordinates in result.coordinates.items():
        header = headers.image_header(result, "", headers.INDEX_AXIS)
        headers.add_comment(
            header, f"The coordinates of component {index}'s model in every pixel, for the fitted cube."
        )
        hdus.append(fits.ImageHDU(coordinates, header, name="COORDINATES", ver=index + 1))
    for field, (name, comment) in _DISCREPANCIES.items():
        for index, values in getattr(result, field).items():
            hdus.append(fits.ImageHDU(values, name=name, ver=index + 1))
            headers.add_comment(hdus[-1].header, comment.format(index=index))
    return hdus


def read_parameter_fields(hdus: fits.HDUList, details: Sequence[MapDetails]) -> dict[str, Any]:
    """The fields of a result that `parameter_extensions` stored."""

    def image(name: str, number: int) -> Any:
        return np.array(hdus[name, number].data, float)

    maps = tuple(
        ParameterMap(
            **dict(one),
            **{field: image(name, number) for field, (name, _) in _IMAGES.items() if (name, number) in hdus},
        )
        for number, one in enumerate(details, 1)
    )
    names = {"coordinates": "COORDINATES"} | {field: name for field, (name, _) in _DISCREPANCIES.items()}
    fields = {
        field: {hdu.ver - 1: image(name, hdu.ver) for hdu in hdus if hdu.name == name} for field, name in names.items()
    }
    if any(one.component not in fields["coordinates"] for one in maps):
        raise ValueError("a parameter map has no coordinates")
    return {"parameter_maps": maps, **fields}


def parameter_stems(result: Result, stems: Sequence[str]) -> list[str]:
    """The part of a file's name that tells each parameter map from the others. `stems` name the components."""
    found: list[str] = []
    for number, one in enumerate(result.parameter_maps):
        stem = f"{stems[one.component]}_{file_stem(one.name)}"
        found.append(f"{stem}_{number}" if stem.lower() in map(str.lower, found) else stem)
    return found


def parameter_writers(result: Result, stems: Sequence[str]) -> dict[str, Callable[[Path], None]]:
    """Each file's name, with the function that writes it. `stems` name the components."""
    writers: dict[str, Callable[[Path], None]] = {}
    for one, stem in zip(result.parameter_maps, parameter_stems(result, stems), strict=True):
        starts = ("parameter", "parameter_error", "velocity", "velocity_error")
        for field, start in zip(_IMAGES, starts, strict=True):
            if getattr(one, field) is not None:
                writers[f"{start}_{stem}.fits"] = partial(_write, result, one, field)
    return writers


def _write(result: Result, one: ParameterMap, field: str, path: Path) -> None:
    header = _header(result, one, field)
    headers.add_provenance(header, result)
    headers.write_fits([fits.PrimaryHDU(getattr(one, field), header)], path)


def _header(result: Result, one: ParameterMap, field: str) -> fits.Header:
    unit = VELOCITY_UNIT if field.startswith("velocity") else one.unit
    known = parse_unit(unit) if unit else None
    header = headers.image_header(result, unit if known is None else unit_text(known))
    headers.describe_component(header, result, one.component)
    headers.set_text(header, "PARNAME", one.name, "the parameter that is mapped")
    header["PARMEAN"] = (one.mean, "its flux-weighted mean")
    meaning = _IMAGES[field][1].format(name=one.name)
    headers.add_comment(header, f"{meaning}. NaN where component {one.component} is too faint.")
    return header
