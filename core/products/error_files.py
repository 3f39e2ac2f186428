"""A result's `ErrorModel` as extensions of the result file. They are for Unweave alone."""

from dataclasses import fields
from typing import Any

import numpy as np
from astropy.io import fits

from unweave.core.separation.error_model import ErrorModel
from unweave.core.separation.result import Result

_START = "ERRORS_"


def error_extensions(result: Result) -> list[fits.ImageHDU]:
    """An image for each field. A number is an image of one pixel."""
    if (model := result.error_model) is None:
        return []
    return [
        fits.ImageHDU(np.atleast_1d(getattr(model, field.name)), name=_START + field.name.upper())
        for field in fields(model)
    ]


def read_error_model(hdus: fits.HDUList) -> ErrorModel | None:
    if _START + "NOISE" not in hdus:
        return None
    found: dict[str, Any] = {}
    for field in fields(ErrorModel):
        hdu = hdus[_START + field.name.upper()]
        kind = {-64: np.float64, -32: np.float32}.get(hdu.header["BITPIX"], np.int64)
        values = np.array(hdu.data, kind) if all(hdu.shape) else np.zeros(hdu.shape, kind)
        found[field.name] = values.item() if field.type in (int, float) else values
    if found["noise"].shape != hdus["MAPS"].shape:
        raise ValueError("the errors are not those of the maps")
    return ErrorModel(**found)
