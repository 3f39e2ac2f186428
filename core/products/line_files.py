"""Line maps as extensions of the result file, and as FITS images of their own."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from unweave.core.plain import Plain
from unweave.core.products import headers
from unweave.core.products.fluxes import map_unit
from unweave.core.products.text import file_stem
from unweave.core.separation.parameter_map import LineMap
from unweave.core.separation.result import Result

# Field of LineMap: its extension, and what it holds.
_IMAGES = {
    "values": ("LINE_MAP", "The integrated flux of {name}, neither denoised nor held above 0."),
    "error": ("LINE_ERROR", "1 sigma on the flux of {name}."),
    "shared_error": ("LINE_SHARED_ERROR", "The part of LINE_ERROR that all pixels share."),
}


class LineDetails(Plain):
    component: int
    name: str


def line_details(result: Result) -> tuple[LineDetails, ...]:
    return tuple(LineDetails(component=one.component, name=one.name) for one in result.line_maps)


def line_extensions(result: Result) -> list[fits.ImageHDU]:
    """EXTVER counts the maps from 1."""
    return [
        fits.ImageHDU(getattr(one, field), _header(result, one, field), name=name, ver=number)
        for number, one in enumerate(result.line_maps, 1)
        for field, (name, _) in _IMAGES.items()
    ]


def read_line_maps(hdus: fits.HDUList, details: Sequence[LineDetails]) -> tuple[LineMap, ...]:
    return tuple(
        LineMap(one.component, one.name, *(np.array(hdus[name, number].data, float) for name, _ in _IMAGES.values()))
        for number, one in enumerate(details, 1)
    )


def line_writers(result: Result, stems: Sequence[str]) -> dict[str, Callable[[Path], None]]:
    """Each file's name, with the function that writes it. `stems` name the components."""
    return {
        f"{start}_{stems[one.component]}_{file_stem(one.name)}.fits": partial(_write, result, one, field)
        for one in result.line_maps
        for field, start in (("values", "line"), ("error", "line_error"))
    }


def _write(result: Result, one: LineMap, field: str, path: Path) -> None:
    header = _header(result, one, field)
    headers.add_provenance(header, result)
    headers.write_fits([fits.PrimaryHDU(getattr(one, field), header)], path)


def _header(result: Result, one: LineMap, field: str) -> fits.Header:
    header = headers.image_header(result, map_unit(result))
    headers.describe_component(header, result, one.component)
    headers.set_text(header, "LINE", one.name, "the line that is mapped")
    headers.add_comment(header, _IMAGES[field][1].format(name=one.name))
    return header
