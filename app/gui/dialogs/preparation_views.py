"""What the preparation dialog shows of a cube's instrument: an image and a curve for each part."""

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS

from unweave.app.gui.views.spectra.spectrum_plot import Curve
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube, Totals
from unweave.core.data.sky import pixel_size
from unweave.core.instrument.profiles import half_light_radii
from unweave.core.products.palette import component_colour


@dataclass(frozen=True, eq=False)
class View:
    image: Floats
    wcs: WCS | None
    unit: str
    label: str
    curves: list[Curve]


def instrument_views(cube: Cube, sums: Totals) -> dict[str, View]:
    """By their titles, for the parts that the cube has."""
    instrument, field, views = cube.with_blank_sky_fitted().instrument, cube.footprint, {}
    if cube.exposure_map is not None and instrument.exposure is not None:
        mean = instrument.exposure.over_pixels(field / field.sum())
        image = np.where(field, cube.exposure_map, np.nan)
        views["Exposure"] = View(image, cube.wcs, cube.exposure_unit, "Relative exposure", [Curve(mean, steps=True)])
    if (psf := instrument.psf) is not None:
        radii, light = half_light_radii(psf), np.maximum(np.nan_to_num(sums.spectrum), 0)
        cut = max(psf.reach - int(6 * radii.max()) - 2, 0) * psf.oversampling
        image = np.tensordot(psf.weights @ (light if light.any() else light + 1), psf.samples, 1)
        image = image[cut : -cut or None, cut : -cut or None]
        size, unit = (1.0, "pixels") if cube.wcs is None else (pixel_size(cube.wcs), "″")
        curves = [Curve(radii * size, steps=True)]
        views["PSF"] = View(image / image.max(), None, "of the peak", f"Half-light radius ({unit})", curves)
    if parts := instrument.backgrounds:
        channels = np.full(cube.shape[0], 1 / cube.shape[0] if cube.density else 1.0)
        image = np.where(field, sum(part.values.over_channels(channels) for part in parts), np.nan)
        curves = [
            Curve(part.values.over_pixels(field), component_colour(index), part.name, steps=True)
            for index, part in enumerate(parts)
        ]
        curves.append(Curve(sums.spectrum, label="Data", steps=True))
        views["Background"] = View(image, cube.wcs, cube.unit, "Whole field", curves)
    return views
