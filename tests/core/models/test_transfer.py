from dataclasses import replace

import numpy as np
import pytest

from support.instruments import blank, gamma_cube, optical_cube, spectrum_of, xray_cube
from unweave.core import InputError, family_model
from unweave.core.data.cube import Observation
from unweave.core.models.projection import angle_between
from unweave.core.models.storage import model_from_bytes, model_to_bytes
from unweave.core.models.transfer import DetectedFlux, require_common_scale, transferred


def timed(cube, seconds):
    return replace(cube, observation=Observation(exposure=seconds))


def test_the_same_coordinates_mean_the_same_source_in_another_cube(powerlaw, ccd, no_training):
    other = timed(xray_cube(25, peak=4), 2e4)
    moved, flux = transferred(powerlaw, other), DetectedFlux(powerlaw, other)
    assert moved.info.parameters == powerlaw.info.parameters and moved.check(other) == ()
    for point in np.random.default_rng(0).uniform(-1, 1, (5, 2)):
        truth = spectrum_of("powerlaw", other, **{one.name: one.value for one in powerlaw.parameters_at(point)})
        assert angle_between(moved.decode(point), truth) < 1e-3
        assert flux(point[None]) == pytest.approx(2e4 * truth.sum(), rel=1e-4)
        assert moved.project(truth).coordinates == pytest.approx(point, abs=0.01)
    assert model_from_bytes(model_to_bytes(moved)).digest == moved.digest
    assert transferred(powerlaw, ccd) is powerlaw


def test_a_parameter_that_the_other_band_cannot_see_is_kept(powerlaw, no_training):
    cube = gamma_cube(1, 10)
    moved, flux = transferred(powerlaw, cube), DetectedFlux(powerlaw, cube)
    index = powerlaw.parameters_at([0.3, 0])[0].value
    exact = 1e13 * np.diff(np.geomspace(1e9, 1e10, 4) ** (1 - index)) / (1 - index)
    assert angle_between(moved.decode([[0.3, -1], [0.3, 1]]), exact / exact.max()).max() < 1e-3
    assert flux(np.array([[0.3, 0.5]])) / exact.sum() == pytest.approx(1, rel=1e-4)


def test_a_continuum_keeps_its_scale_between_bands_and_units():
    first = optical_cube(40)
    other = blank(np.linspace(5000, 6000, 31), "Angstrom", "wavelength", density=True, unit="1e-20 erg/s/cm2/Angstrom")
    model, at = family_model("continuum", first), np.array([[0.5]])
    require_common_scale(first, other)
    ratio = DetectedFlux(model, other)(at) / DetectedFlux(model, first)(at)
    assert ratio == pytest.approx(1e20 * (6000**3 - 5000**3) / (7050**3 - 7000**3), rel=1e-4)


def test_what_cannot_be_compared_is_refused(powerlaw, ccd):
    with pytest.raises(InputError, match="only on its own channels"):
        transferred(replace(powerlaw, info=powerlaw.info.changed(family=None)), xray_cube(25))
    with pytest.raises(InputError, match="cannot be carried over"):
        transferred(powerlaw, optical_cube())
    with pytest.raises(InputError, match="effective area"):
        require_common_scale(ccd, xray_cube(response=False))
    with pytest.raises(InputError, match="known exposure"):
        require_common_scale(ccd, timed(ccd, 1))
