"""gammapy's own fits of the gamma-ray datasets, as JSON. It needs an environment with gammapy 2.1, and no Unweave:

    pip install "gammapy==2.1.*" "regions<0.12"
    python tests/benchmarks/_gammapy_fits.py "$UNWEAVE_DATA/gamma" > tests/benchmarks/gammapy_fits.json

Sources are points with power laws. Fluxes are photons / cm² / s in the dataset's band, and errors are 1σ.
"""

import json
import sys
import time
from pathlib import Path

import astropy.units as u
import gammapy
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import Datasets, MapDataset
from gammapy.modeling import Fit
from gammapy.modeling.models import FoVBackgroundModel, PointSpatialModel, PowerLaw2SpectralModel, SkyModel

# The brightest unresolved peaks within the Fermi dataset's mask, as x and y. W28 and W30 are extended.
FERMI_PEAKS = ((200, 99), (52, 60), (273, 120), (124, 102), (123, 134), (152, 149))
CRAB = SkyCoord(83.633, 22.014, unit="deg")


def fitted(datasets, place, guess, *, tilt):
    """One source on each dataset's own background, whose level is free, and with `tilt` its slope too."""
    geom = datasets[0].counts.geom
    edges = geom.axes["energy"].edges
    spectrum = PowerLaw2SpectralModel(index=2.5, amplitude=guess * u.Unit("cm-2 s-1"), emin=edges[0], emax=edges[-1])
    point = PointSpatialModel.from_position(place)
    for parameter in (point.lon_0, point.lat_0):
        parameter.min, parameter.max, parameter.error = parameter.value - 0.2, parameter.value + 0.2, 0.01
    backgrounds = [FoVBackgroundModel(dataset_name=dataset.name) for dataset in datasets]
    for background in backgrounds:
        background.spectral_model.reference.quantity = 2 * edges[0]
        background.spectral_model.tilt.frozen = not tilt
    datasets = Datasets(datasets)
    datasets.models = [SkyModel(spectrum, point, name="source"), *backgrounds]
    start = time.perf_counter()
    outcome = Fit().run(datasets)
    seconds = time.perf_counter() - start
    return {
        "ra": point.position.icrs.ra.deg,
        "dec": point.position.icrs.dec.deg,
        "place_error_deg": np.hypot(point.lon_0.error, point.lat_0.error) / np.sqrt(2),
        "band_tev": edges[[0, -1]].to_value("TeV").tolist(),
        "photon_flux": spectrum.amplitude.value,
        "photon_flux_error": spectrum.amplitude.error,
        "index": spectrum.index.value,
        "index_error": spectrum.index.error,
        "counts": sum(float(one.npred_signal().data[one.mask.data].sum()) for one in datasets),
        "background_levels": [background.spectral_model.norm.value for background in backgrounds],
        "converged": bool(outcome.success),
        "fit_seconds": seconds,
    }


def fermi(folder):
    """The dataset's background is the diffuse emission alone, and is not equally good everywhere. So each source is
    fitted in 3° around it, with a level and a slope of its own.
    """
    dataset = MapDataset.read(folder / "fermi-3fhl-gc-dataset.fits.gz")
    image, found = dataset.counts.geom.to_image(), []
    for peak in FERMI_PEAKS:
        place = SkyCoord.from_pixel(*peak, image.wcs)
        source = fitted([dataset.cutout(place, 3 * u.deg)], place, 3e-10, tilt=True)
        x, y = SkyCoord(source["ra"], source["dec"], unit="deg").to_pixel(image.wcs)
        found.append({"x": float(x), "y": float(y), **source})
    return sorted(found, key=lambda source: -source["photon_flux"])


def crab(folder):
    def runs(*numbers):
        return [MapDataset.read(folder / f"hess_crab_{number}_dataset.fits.gz", name=number) for number in numbers]

    choices = {"joint": ("023523", "023526"), "023523": ("023523",), "023526": ("023526",)}
    return {name: fitted(runs(*numbers), CRAB, 3e-11, tilt=False) for name, numbers in choices.items()}


if __name__ == "__main__":
    data = Path(sys.argv[1])
    print(json.dumps({"gammapy": gammapy.__version__, "hess_crab": crab(data), "fermi_gc": fermi(data)}, indent=1))
