"""Point sources and outliers as extensions of the result file."""

from typing import Any

import numpy as np
from astropy.io import fits

from unweave.core.products import headers
from unweave.core.products.fluxes import map_unit
from unweave.core.separation.physical.sky import PHOTON_FLUX_UNIT
from unweave.core.separation.point_sources import PointSources, Profile
from unweave.core.separation.result import Result

# Field of PointSources: its extension, and what it holds.
_SPECTRA = {
    "spectra": ("POINT_SPECTRA", "A row for each row of POINTS: its spectrum, summed over its profile."),
    "spectra_error": ("POINT_SPECTRA_ERROR", "1 sigma on POINT_SPECTRA."),
}
_VOXEL = ("CHANNEL", "Y", "X")


def point_extensions(result: Result) -> list[fits.ImageHDU | fits.BinTableHDU]:
    """POINTS with their spectra, and OUTLIERS, as far as the result has any."""
    hdus: list[fits.ImageHDU | fits.BinTableHDU] = []
    if (sources := result.point_sources) is not None:
        points, flux = result.points, map_unit(result) or None
        units = {"x": "pixel", "y": "pixel", "ra": "deg", "dec": "deg", "flux": flux, "flux_error": flux}
        units |= {name: PHOTON_FLUX_UNIT for name in points.colnames if name.startswith("photon_flux")}
        columns = [fits.Column(name.upper(), "D", unit, array=np.array(points[name])) for name, unit in units.items()]
        hdus.append(fits.BinTableHDU.from_columns(columns, name="POINTS"))
        hdus[-1].header["RADESYS"] = "ICRS"
        hdus[-1].header["FWHM"] = (float(sources.profile.fwhm), "[pixel] of their Moffat profile")
        hdus[-1].header["BETA"] = (float(sources.profile.beta), "its index")
        headers.add_comment(hdus[-1].header, "X and Y count from 0. These sources are not in MAPS.")
        for field, (name, comment) in _SPECTRA.items():
            hdus.append(fits.ImageHDU(getattr(sources, field), name=name))
            if result.unit:
                headers.set_text(hdus[-1].header, "BUNIT", result.unit)
            headers.add_comment(hdus[-1].header, comment)
    if len(result.outliers):
        columns = [fits.Column(name, "J", array=at) for name, at in zip(_VOXEL, result.outliers.T, strict=True)]
        hdus.append(fits.BinTableHDU.from_columns(columns, name="OUTLIERS"))
        headers.add_comment(hdus[-1].header, "The voxels that were given no weight, counted from 0.")
    return hdus


def read_point_fields(hdus: fits.HDUList, profile: Profile | None) -> dict[str, Any]:
    """The fields of a result that `point_extensions` stored. Without a `profile` there are no point sources."""
    fields: dict[str, Any] = {}
    if profile is not None:
        table = hdus["POINTS"].data
        fields["point_sources"] = PointSources(
            **{name: np.array(table[name.upper()], float) for name in ("x", "y", "flux", "flux_error")},
            **{field: np.array(hdus[name].data, float) for field, (name, _) in _SPECTRA.items()},
            profile=profile,
        )
        if fields["point_sources"].spectra.shape != (len(table), len(hdus["CHANNELS"].data)):
            raise ValueError("the point sources and their spectra do not agree")
    if "OUTLIERS" in hdus:
        fields["outliers"] = np.column_stack([hdus["OUTLIERS"].data[name] for name in _VOXEL]).astype(int)
    return fields
