"""Several observations as one sky."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from support.skies import remnant
from support.skies.telescopes import on_another_grid, through_telescope
from support.skies.truth import sky_wcs
from unweave.core import Cube, InputError, expected, fluxes, load, load_result, save_result, separate, verdict
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.instrument.instrument import Instrument
from unweave.core.instrument.profiles import gaussian
from unweave.core.separation.joint.overlay import Overlay


def in_fewer_channels(cube, area=1.0):
    """With pairs of channels joined, as another instrument would have them."""
    axis, response, instrument = cube.spectral, cube.response, cube.instrument
    matrix = response.matrix.reshape(len(response.matrix), -1, 2).sum(axis=2)
    return replace(
        cube,
        data=cube.data[::2] + cube.data[1::2],
        spectral=SpectralAxis.from_edges(axis.lo.value[::2], axis.hi.value[1::2], axis.unit, "energy"),
        response=Response(response.energy_lo, response.energy_hi, matrix * area, True, True, "another CCD"),
        instrument=Instrument(
            instrument.exposure.within(slice(0, None, 2)),
            instrument.seconds / area,
            instrument.psf.within(slice(0, None, 2)),
        ),
    )


def distance(found, true, blur=1.5):
    return np.linalg.norm(gaussian_filter(found - true, (0, blur, blur))) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def pair():
    sky = remnant(0, side=40, gradients=False, points=False)
    sharp = through_telescope(sky, 0, fwhm=1.0, depth=0.1)
    deep = through_telescope(sky, 1, fwhm=3.0, depth=2.0, binning=2)
    other = in_fewer_channels(deep.cube, area=5.0)
    return sharp, deep, other, separate([sharp.cube, other], sky.n, models=sky.models)


def test_the_joint_sky_is_better_than_that_of_either_telescope(pair):
    sharp, deep, _, both = pair
    first, second = (separate(one.cube, 2, models=one.models).deconvolved_maps for one in (sharp, deep))
    second = np.kron(second, np.full((2, 2), 0.25)) * 0.1 / 2.0
    assert distance(both.deconvolved_maps, sharp.sharp) < 0.9 * min(
        distance(one, sharp.sharp) for one in (first, second)
    )
    assert both.components[0].parameters[0].value == pytest.approx(sharp.mean(0, "photon_index"), abs=0.1)


def test_each_observation_has_its_own_maps_fit_and_verdict(pair):
    sharp, deep, other, both = pair
    assert np.nansum(both.maps, axis=(1, 2)) == pytest.approx(sharp.maps.sum(axis=(1, 2)), rel=0.06)
    assert np.nansum(both.joint[0].maps, axis=(1, 2)) == pytest.approx(deep.maps.sum(axis=(1, 2)), rel=0.06)
    assert both.joint[0].components[1].parameters == both.components[1].parameters
    np.testing.assert_allclose(expected(other, both).sum(axis=0), deep.clean.sum(axis=0), rtol=0.2)
    assert verdict(other, both).good
    assert verdict(sharp.cube, both).good


def test_a_saved_result_keeps_every_observation(pair, tmp_path):
    _, _, other, both = pair
    save_result(both, tmp_path / "both.fits")
    np.testing.assert_allclose(expected(other, load_result(tmp_path / "both.fits")), expected(other, both), rtol=1e-5)


def test_a_free_component_shares_its_map_and_has_a_spectrum_in_each_observation():
    rng, (y, x) = np.random.default_rng(0), np.indices((30, 30))
    image = np.exp(-((y - 14) ** 2 + (x - 10) ** 2) / 30) + np.exp(-((y - 20) ** 2 + (x - 22) ** 2) / 8)
    spectra, noise = (np.linspace(1, 2, 12), np.sin(np.linspace(0.3, 3, 20))), (1.0, 0.03)
    cubes = [
        Cube.from_array(np.multiply.outer(spectrum, image) + sigma * rng.standard_normal((len(spectrum), 30, 30)))
        for spectrum, sigma in zip(spectra, noise, strict=True)
    ]
    alone, both = (separate(given, 1, points="none") for given in (cubes[0], cubes))
    true = image[None] * spectra[0].sum()
    assert distance(both.denoised_maps, true, 0) < 0.5 * distance(alone.denoised_maps, true, 0)
    np.testing.assert_allclose(both.joint[0].spectra[0], spectra[1] / spectra[1].sum(), atol=1e-3)


def total(maps):
    return np.nansum(maps, axis=0, keepdims=True)


@pytest.mark.parametrize("grid", [{"degrees": 30}, {"arcsec": 1.3}])
def test_a_deep_observation_on_another_grid_improves_the_sky(grid):
    cube, sharp, seen = on_another_grid(1)
    deep = on_another_grid(1, depth=100, fwhm=3, **grid)[0]
    alone, both = (separate(given, 2, points="none") for given in (cube, [cube, deep]))
    for name, true in (("deconvolved_maps", sharp), ("denoised_maps", seen)):
        before, after = (distance(total(getattr(one, name)), total(true), 0) for one in (alone, both))
        assert after < before
    assert np.nansum(both.maps) == pytest.approx(cube.data.sum(), rel=0.01)


def test_an_observation_that_shows_no_component_changes_nothing():
    rng, corner = np.random.default_rng(0), np.pad(np.ones((1, 6, 6), bool), [(0, 0), (0, 34), (0, 34)])
    first, second = (
        replace(cube, data=cube.data + rng.poisson(0.3, cube.shape), background="flat")
        for cube in (on_another_grid(0)[0], on_another_grid(0, depth=10)[0])
    )
    alone, both = (separate(given, 2, points="none") for given in (first, [first, replace(second, valid=corner)]))
    assert distance(both.denoised_maps, alone.denoised_maps, 0) < 0.05


@pytest.mark.parametrize(("arcsec", "degrees"), [(2.0, 0), (0.6, 30), (1.0, 90)])
def test_an_overlay_keeps_the_counts_and_gives_the_psf_of_what_it_sums(arcsec, degrees):
    first = replace(Cube.from_array(np.ones((1, 41, 41))), wcs=sky_wcs(41, 1.0))
    side, turn = 2 * round(12 / arcsec) + 1, np.radians(degrees)
    wcs = sky_wcs(side, arcsec)
    wcs.wcs.pc = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    other = replace(Cube.from_array(np.ones((1, side, side))), wcs=wcs)
    overlay, psf = Overlay.of(other, first, "It"), gaussian([7 / arcsec])
    assert overlay.area == pytest.approx(arcsec**2, rel=1e-3)
    offsets = np.arange(side) - side // 2
    star = np.tensordot(psf.weights[:, 0], psf.around(offsets, offsets), 1)
    summed, members = overlay.summed(np.array([star, np.ones(star.shape)]), other.footprint)
    assert summed.sum() == pytest.approx(star.sum(), rel=0.005)  # the exposure takes the same shares
    predicted = overlay.psf_samples(psf, 20, 1).at().reshape(41, 41) * members * overlay.area
    assert np.abs(predicted - summed).sum() < 0.08


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"wcs": None}, {}, "no sky coordinates"),
        ({"background": None}, {}, "--background auto to all"),
        ({"instrument": Instrument(seconds=1.0)}, {}, "--psf"),
        ({"response": None}, {}, "--arf"),
        ({}, {"refine": False}, "--quick"),
        ({}, {"errors": 10}, "--errors"),
    ],
)
def test_what_cannot_be_one_sky_is_refused(pair, change, options, words):
    sharp, _, other, _ = pair
    with pytest.raises(InputError, match=words):
        separate([sharp.cube, replace(other, **change)], 2, models=sharp.models, **options)


def test_observations_of_other_skies_are_refused(pair):
    sharp, _, other, _ = pair
    elsewhere = other.wcs.deepcopy()
    elsewhere.wcs.crval += 1
    with pytest.raises(InputError, match="Observation 2 does not overlap"):
        separate([sharp.cube, replace(other, wcs=elsewhere)], 2)


@pytest.mark.skipif("UNWEAVE_DATA" not in os.environ, reason="UNWEAVE_DATA is not set")
def test_two_runs_on_the_crab_agree_with_gammapy():
    folder = Path(os.environ["UNWEAVE_DATA"]) / "gamma"
    peer = json.loads((Path(__file__).parents[3] / "benchmarks/gammapy_fits.json").read_text())["hess_crab"]["joint"]
    result = separate(
        [load(folder / f"hess_crab_{run}_dataset.fits.gz") for run in ("023523", "023526")], 1, models=["powerlaw"]
    )
    assert result.components[0].parameters[0].value == pytest.approx(peer["index"], abs=peer["index_error"])
    assert fluxes(result)["photon_flux"][0] == pytest.approx(peer["photon_flux"], rel=0.1)
    levels = [part.instrument.backgrounds[0].level for part in (result, *result.joint)]
    assert levels == pytest.approx(peer["background_levels"], abs=0.03)
