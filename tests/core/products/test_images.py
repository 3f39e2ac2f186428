import numpy as np
import pytest
from astropy.io import fits

from support.observations import write_cube
from support.products import assert_verified
from unweave.core import export, load, load_result, save_result, separate

VELOCITY = {"CUNIT3": "km/s", "CRVAL3": 9000.0, "CRPIX3": 1.0, "CDELT3": 20.0, "RESTFRQ": 1.42e9, "BUNIT": "K"}


def fitted(folder, cube):
    save_result(separate(cube, 1), folder / "result.fits")
    export(load_result(folder / "result.fits"), folder, products=["fitted"])
    return folder / "fitted_cube.fits"


@pytest.mark.parametrize(
    ("cards", "kind", "frame"),
    [
        ({"CTYPE3": "VOPT", "SPECSYS": "BARYCENT"}, "VOPT", "BARYCENT"),
        ({"CTYPE3": "FELO-HEL"}, "VOPT", "BARYCENT"),
        ({"CTYPE3": "VELO-LSR", "VELREF": 257}, "VRAD", "LSRK"),
        ({"CTYPE3": "VRAD"}, "VRAD", None),
    ],
)
def test_an_exported_cube_keeps_its_doppler_convention_and_standard_of_rest(tmp_path, cards, kind, frame):
    path = fitted(tmp_path, load(write_cube(tmp_path / "cube.fits", **VELOCITY, **cards)))
    header = fits.getheader(path)
    assert (header["CTYPE3"][:4], header.get("SPECSYS")) == (kind, frame)
    assert_verified(path)


def test_an_exported_cube_with_a_skipped_band_reopens_with_its_channels(tmp_path):
    cube = load(write_cube(tmp_path / "cube.fits"), band="4997:5001,5005:5009")
    again = load(fitted(tmp_path, cube))
    held = np.broadcast_to(again.valid, again.shape).any(axis=(1, 2))
    np.testing.assert_allclose(again.spectral.centers.value[held], [4998, 5000, 5006, 5008])
    np.testing.assert_allclose(again.spectral.widths.value, 2)
