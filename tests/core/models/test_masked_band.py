import numpy as np
import pytest

from support.window import write_galaxy
from unweave.core import load
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.reference import FamilySpec
from unweave.core.models.text import parse_family


@pytest.fixture
def galaxy(tmp_path):
    write_galaxy(path := tmp_path / "galaxy.fits")
    return path


@pytest.mark.parametrize("spec", [FamilySpec(family="line"), parse_family("lines:lines=halpha-nii")])
def test_masked_sky_lines_leave_the_default_ranges_as_they_were(galaxy, spec):
    whole, masked = (build_family(spec, load(galaxy, band=band)) for band in (None, "6998:7080,7101:7160,7170:7250"))
    assert masked.parameters == whole.parameters
    coordinates = np.column_stack([np.linspace(-1, 1, 500), *[np.full(500, -1.0)] * (len(masked.free) - 1)])
    assert (masked.spectra(coordinates).max(axis=1) > 0).all()


def test_a_redshift_can_be_given_in_a_shorter_window(galaxy):
    spec = parse_family("lines:lines=halpha-nii,redshift=0.084:0.088")
    assert build_family(spec, load(galaxy, band="6998:7055,7100:7160,7184:7250")).free[0].lo == 0.084
