from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from support.products import assert_same, assert_verified, sky
from support.shells import shell_models, small_shell
from unweave.core import InputError, export, load_result, save_figure, save_result, separate
from unweave.core.products.figure import build_figure
from unweave.core.separation.mapping.fitted import fitted_pixels


@pytest.fixture(scope="module")
def scene():
    made = small_shell(shift=0.15)
    return replace(made, cube=replace(made.cube, wcs=sky()))


@pytest.fixture(scope="module")
def result(scene):
    return separate(scene.cube, 2, models=shell_models(scene.cube), vary={0: "centre", 1: "photon_index"})


def test_a_result_reopens_with_its_maps(result, tmp_path):
    save_result(result, path := tmp_path / "r.fits")
    again = load_result(path)
    for found, expected in zip(again.parameter_maps, result.parameter_maps, strict=True):
        assert_same(found, expected)
    np.testing.assert_array_equal(fitted_pixels(again, slice(None)), fitted_pixels(result, slice(None)))
    assert_same(again, result)
    assert fits.getheader(path, "PARAMETER_MAP", 2)["PARNAME"] == "photon_index"
    assert_verified(path)


def test_each_map_is_exported_with_its_coordinates_and_unit(result, scene, tmp_path):
    paths = export(result, tmp_path, products=["maps", "fitted", "residual"], cube=scene.cube)
    centre, index = result.parameter_maps
    expected = {
        "parameter_0_Component_0_centre": (centre.values, u.keV),
        "parameter_error_0_Component_0_centre": (centre.error, u.keV),
        "velocity_0_Component_0_centre": (centre.velocity, u.km / u.s),
        "velocity_error_0_Component_0_centre": (centre.velocity_error, u.km / u.s),
        "parameter_1_Component_1_photon_index": (index.values, u.one),
        "parameter_error_1_Component_1_photon_index": (index.error, u.one),
    }
    assert {path.stem for path in paths if path.stem.startswith(("parameter", "velocity"))} == set(expected)
    for stem, (values, unit) in expected.items():
        image, header = fits.getdata(tmp_path / f"{stem}.fits", header=True)
        np.testing.assert_array_equal(image, values)
        assert u.Unit(header.get("BUNIT", ""), format="fits") == unit
        assert WCS(header, fix=False).pixel_to_world(3, 40).separation(sky().pixel_to_world(3, 40)).arcsec < 1e-6
    fitted, residual = (fits.getdata(tmp_path / f"{name}_cube.fits") for name in ("fitted", "residual"))
    assert np.linalg.norm(fitted - scene.clean) < 0.15 * np.linalg.norm(scene.clean)
    np.testing.assert_allclose(fitted + residual, scene.cube.data, atol=1e-4)
    for stem in expected:
        assert_verified(tmp_path / f"{stem}.fits")


def test_the_spectrum_of_a_region_has_the_line_where_that_region_has_it(result, scene, tmp_path):
    # The bright place that lies furthest from the mean velocity.
    offset = scene.centre - np.average(scene.centre, weights=scene.line)
    y, x = np.unravel_index(np.argmax(np.abs(offset) * scene.line), offset.shape)
    export(result, tmp_path, products=["spectra"], region=f"image\ncircle({x + 1},{y + 1},3)", cube=scene.cube)
    table = Table.read(tmp_path / "spectra_region.ecsv")
    assert abs(offset[y, x]) > 0.08
    assert np.average(table["center"], weights=table["0 Component 0"]) == pytest.approx(scene.centre[y, x], abs=0.025)


def test_figures_show_velocities_about_zero_beside_their_uncertainty(result):
    def images(layout, components=None):
        return [image for axes in build_figure(result, layout, components, True, "asinh").axes for image in axes.images]

    velocity, error = images("parameters", [0])
    assert velocity.norm.vmin == -velocity.norm.vmax
    np.testing.assert_array_equal(velocity.get_array().filled(np.nan), result.parameter_maps[0].velocity)
    np.testing.assert_array_equal(error.get_array().filled(np.nan), result.parameter_maps[0].velocity_error)
    assert len(images("overview")) == len(images("maps")) + 2


def test_any_number_of_maps_is_stored_and_drawn(result, tmp_path):
    many = replace(result, parameter_maps=tuple(replace(result.parameter_maps[0], name=f"p{k}") for k in range(7)))
    save_result(many, tmp_path / "r.fits")
    assert [one.name for one in load_result(tmp_path / "r.fits").parameter_maps] == [f"p{k}" for k in range(7)]
    figure = build_figure(many, "parameters", None, True, "asinh")
    assert sum(len(axes.images) for axes in figure.axes) == 14
    assert figure.get_figheight() < 11


def test_a_result_without_maps_has_no_such_figure(result, tmp_path):
    with pytest.raises(InputError, match="no parameter maps"):
        save_figure(replace(result, parameter_maps=()), tmp_path / "f.png", layout="parameters")
