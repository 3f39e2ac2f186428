"""Components that are confined to a region, and free spectra that are smooth."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from support.known_skies import line_on_continuum, shell_and_nebula
from unweave.core import InputError, measure, separate, verdict
from unweave.core.data.spectral import SpectralAxis
from unweave.core.instrument.instrument import Instrument
from unweave.core.instrument.profiles import gaussian
from unweave.core.separation.fit.smoothness import Smoother
from unweave.core.separation.knowledge.known import Band

RING, MODELS = "image; annulus(20.5,20.5,8,19)", ["powerlaw:nh=0"] * 2
RADIUS = np.hypot(*np.indices((40, 40)) - 19.5)
OUTSIDE = (RADIUS < 8) | (RADIUS > 19)


def fluxes(result):
    return np.nansum(result.maps, axis=(1, 2))


def miss(spectrum, true):
    return np.abs(spectrum - true).sum()


@pytest.fixture(scope="module")
def ringed():
    sky = shell_and_nebula(0)
    return sky, separate(sky.cube, 2, models=MODELS, support={1: RING})


def test_a_faint_shell_comes_apart_from_a_nebula_of_nearly_its_spectrum(ringed):
    sky, result = ringed
    shell = result.components[1]
    assert fluxes(result)[1] == pytest.approx(sky.fluxes[1], abs=2 * shell.flux_error, rel=0.05)
    assert shell.flux_error < 0.3 * sky.fluxes[1]
    assert shell.parameters[0].value == pytest.approx(2.4, abs=2.5 * shell.parameters[0].error)


def test_everything_is_zero_outside(ringed):
    _, result = ringed
    for images in (result.maps, result.denoised_maps, result.sky_maps, result.sky_maps_error):
        assert not images[1][OUTSIDE].any()
        assert images[0][RADIUS < 5].all()
    middle = measure(result, "image; circle(20.5,20.5,6)")
    assert (middle["flux"][1], middle["flux_error"][1]) == (0, 0)
    assert middle["flux_error"][0] == pytest.approx(np.sqrt(middle["flux"][0]), rel=0.3)


def test_the_support_says_which_component_is_which(ringed):
    sky, result = ringed
    assert fluxes(separate(sky.cube, 2, models=MODELS, support={0: RING})) == pytest.approx(
        fluxes(result)[::-1], rel=0.03
    )
    assert fluxes(separate(sky.cube, 2, support={0: RING}))[0] == pytest.approx(sky.fluxes[1], rel=0.3)


def test_a_support_that_holds_the_empty_sky_does_not_lose_its_light_to_the_background(ringed):
    sky, _ = ringed
    result = separate(sky.cube, 2, models=MODELS, support={1: "image; -circle(20.5,20.5,8)"})
    assert fluxes(result)[1] == pytest.approx(sky.fluxes[1], rel=0.2)


def test_simulated_errors_keep_a_support_in_sky_coordinates(ringed):
    sky, first = ringed
    middle = sky.cube.wcs.pixel_to_world(19.5, 19.5).icrs
    ring = f'icrs; annulus({middle.ra.deg},{middle.dec.deg},32",76")'
    result = separate(sky.cube, start=first, support={1: ring}, errors=10)
    assert not result.maps_error[1][OUTSIDE].any() and result.maps_error[1][~OUTSIDE].all()


def test_it_goes_on_in_other_channels_and_in_a_joint_fit(ringed):
    sky, first = ringed
    axis, other = sky.cube.spectral, shell_and_nebula(0, noise=1).cube
    axis = SpectralAxis.from_edges(axis.lo.value[::2], axis.hi.value[1::2], u.keV, "energy")
    coarse = replace(other, data=other.data[::2] + other.data[1::2], spectral=axis)
    joint = separate([sky.cube, other], 2, support={1: RING}, smooth=[1])
    for result in (separate(coarse, start=first, assign={0: "free", 1: "free"}), joint, *joint.joint):
        assert not result.maps[1][OUTSIDE].any()
        assert fluxes(result)[1] == pytest.approx(sky.fluxes[1], rel=0.3)


def test_with_a_psf_it_holds_on_the_sky():
    sky = shell_and_nebula(0, counts=1e6)
    blurred = np.tensordot(sky.spectra.T, gaussian_filter(sky.maps, (0, 1.5, 1.5)), 1)
    psf = gaussian(np.full(len(blurred), 1.5 * 2.355))
    data = np.random.default_rng(0).poisson(blurred).astype(np.float32)
    cube = replace(sky.cube, data=data, instrument=Instrument(psf=psf), background=None)
    result = separate(cube, 2, models=MODELS, support={1: RING})
    assert not result.sky_maps[1][OUTSIDE].any() and not result.sky_maps_error[1][OUTSIDE].any()
    assert result.denoised_maps[1][OUTSIDE].sum() > 0
    assert result.sky_maps[1].sum() == pytest.approx(sky.fluxes[1], rel=0.15)


def test_the_light_outside_a_support_cleans_the_other_spectrum():
    sky = line_on_continuum(1, radius=7, counts=1e6, background=0.2)
    blind, told = (separate(sky.cube, 2, support=given) for given in ({}, {1: "image; circle(16.5,16.5,9)"}))
    assert miss(told.spectra[0], sky.spectra[0]) < 0.015 < miss(blind.spectra[0], sky.spectra[0])


def test_the_verdict_sees_the_light_that_a_support_cuts_off():
    cube = line_on_continuum(1, radius=7, counts=1e6, alike=0).cube
    wide, tight = (separate(cube, 2, support={1: f"image; circle(16.5,16.5,{radius})"}) for radius in (9, 6))
    assert verdict(cube, wide).good
    cut = verdict(cube, tight)
    assert not cut.good and 6 < np.hypot(*np.array(np.unravel_index(np.argmax(cut.by_pixel), (32, 32))) - 15.5) < 7


def test_a_smooth_spectrum_loses_its_noise_and_the_lines_of_another():
    sky = line_on_continuum(0, counts=4e5)
    blind = separate(sky.cube, 2)
    index = int(np.argmin(blind.spectra[:, 10] / blind.spectra[:, 6]))
    smooth = separate(sky.cube, start=blind, smooth=index)
    assert miss(smooth.spectra[index], sky.spectra[0]) < miss(blind.spectra[index], sky.spectra[0]) / 4


def test_the_data_choose_how_smooth():
    places, noise = np.linspace(0, 1, 300), np.ones(300)
    edge, rng = np.where(places > 0.4, 0.6, 1), np.random.default_rng(0)
    for wiggle, most in ((0, 0.25), (15, 0.65)):
        true = edge * (80 * np.exp(-places) + wiggle * np.sin(50 * places))
        found = Smoother([Band(places, edge)], true + rng.normal(size=300), noise).smoothed()
        assert np.std(found - true) < most


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"support": {1: "image; circle(200,200,3)"}}, "support of Component 1 is empty"),
        ({"support": {1: "image; point(20,20)"}}, "no shape with an area"),
        ({"support": {1: "missing.reg"}}, "no region file"),
        ({"support": {2: RING}}, "no component 2"),
        ({"support": RING}, "by component"),
        ({"support": {1: OUTSIDE}}, "DS9 text"),
        ({"support": {1: RING}, "refine": False}, "full fit"),
        ({"smooth": [0], "models": MODELS[:1]}, "has the model"),
        ({"smooth": True}, "by their numbers"),
        ({"smooth": [1], "method": "paper"}, "full fit"),
    ],
)
def test_what_cannot_hold_is_refused(ringed, options, words):
    with pytest.raises(InputError, match=words):
        separate(ringed[0].cube, 2, **options)
