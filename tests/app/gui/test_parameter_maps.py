import numpy as np
import pytest
from astropy.io import fits

from support import galaxy as simulated
from unweave.app.gui.panels.figure_view import figure_view
from unweave.core.separation.mapping.fitted import fitted_pixels


@pytest.fixture
def modelled(separated):
    """A user on the page of parameter maps, who has given the knots their lines."""
    spectra = separated.session.result.spectra
    separated.assign(int(np.argmax(spectra.max(axis=1))), "Hα")
    separated.do("continue")
    separated.do("tab_parameters")
    return separated


def test_without_a_model_the_page_says_what_to_do(separated):
    separated.do("tab_parameters")
    page = separated.bench.parameter_maps
    assert "Give one a model" in page.problem.text()
    assert not page.go.isEnabled()


def test_a_velocity_map_is_made_shown_and_dropped(modelled):
    user, page = modelled, modelled.bench.parameter_maps
    assert page.rule.currentText() == "The data decide" and not user.session.result.parameter_maps
    assert "no map" in page.view.map_view.canvas.placeholder
    user.select(page.rule, "Exactly these")
    assert not page.go.isEnabled()
    page.boxes[0].click()
    user.click("Refit", page)
    user.wait()
    result = user.session.result
    (found,) = result.parameter_maps
    assert user.bench.workspace.page == "parameters"
    assert found.mean == pytest.approx(0.086, abs=2e-4)
    np.testing.assert_array_equal(page.view.map_view.image, found.velocity)
    np.testing.assert_array_equal(page.view.error_view.image, found.velocity_error)
    assert page.view.map_view.limits[0] == -page.view.map_view.limits[1]
    page.view.map_view.cursor_moved.emit(28, 9)
    assert "±" in page.view.readout.text()
    page.view.map_view.cursor_moved.emit(0, 18)
    assert "Too faint" in page.view.readout.text()
    page.shown.setCurrentIndex(1)
    np.testing.assert_array_equal(page.view.map_view.image, found.values)

    user.do("tab_cube")
    spectrum = user.bench.cube.spectrum
    spectrum.show_pixel(28, 9)
    np.testing.assert_allclose(
        spectrum.extracted.parts.sum(axis=0), fitted_pixels(result, np.array([9 * 40 + 28]))[:, 0]
    )

    user.do("tab_parameters")
    page.boxes[0].click()
    assert page.rule.currentText() == "None"
    user.click("Refit", page)
    user.wait()
    assert user.session.result.recipe.vary == ()
    assert not user.session.result.parameter_maps
    assert page.view.map_view.image is None


def test_a_quick_run_is_not_asked_for_maps(modelled):
    page = modelled.bench.parameter_maps
    modelled.bench.setup.quick.click()
    assert "Quick run" in page.problem.text() and not page.go.isEnabled()


def test_cancelling_leaves_the_run_that_was_on_show(modelled):
    user, page, before = modelled, modelled.bench.parameter_maps, modelled.session.run
    page.boxes[0].click()
    user.click("Refit", page)
    user.do("cancel")
    assert user.session.run is before
    assert user.bench.workspace.page == "parameters"
    assert page.boxes[0].isChecked()


def test_a_map_has_limits_a_cut_and_the_fit_under_the_cursor(modelled):
    user, page, view = modelled, modelled.bench.parameter_maps, modelled.bench.parameter_maps.view
    page.boxes[0].click()
    user.click("Refit", page)
    user.wait()
    result, whole = user.session.result, view.map_view.image
    view.map_view.cursor_moved.emit(28, 9)
    shown = page.spectrum.extracted
    np.testing.assert_array_equal(shown.values, user.session.cube.data[:, 9, 28])
    np.testing.assert_allclose(shown.parts.sum(axis=0), fitted_pixels(result, np.array([9 * 40 + 28]))[:, 0], rtol=1e-5)

    for typed in ("−30", "nonsense", "1e9"):
        view.low.setText(typed)
        view.low.editingFinished.emit()
        assert (view.map_view.limits[0], view.low.text()) == (-30, "-30")

    # The flux of a line of known shape s, beside a flat continuum and in white noise, has an error of σ / |s − mean|.
    gas = result.parameter_maps[0].component
    ratio = result.denoised_maps[gas] * np.linalg.norm(result.spectra[gas] - result.spectra[gas].mean()) / 0.05
    view.min_snr.setValue(100)
    kept = np.isfinite(view.map_view.image)
    assert kept[ratio > 110].all() and not kept[ratio < 90].any() and 0 < kept.sum() < np.isfinite(whole).sum()
    np.testing.assert_array_equal(view.map_view.image[kept], whole[kept])
    assert view.map_view.limits[0] == -30


def test_line_maps_are_shown_and_every_ratio_can_be_ticked(user, tmp_path):
    truth = simulated.galaxy(0, 12, ((6660, 6900),), stars=0)
    header = {"CTYPE3": "WAVE", "CUNIT3": "Angstrom", "CRVAL3": 6660.625, "CRPIX3": 1, "CDELT3": 1.25}
    fits.writeto(path := tmp_path / "gas.fits", truth.cube.data, fits.Header(header))
    user.open(path)
    user.bench.setup.count.setValue(1)
    user.do("separate")
    user.assign(0, "Nebular")
    user.do("continue")
    user.do("tab_parameters")
    page, result = user.bench.parameter_maps, user.session.result
    assert page.more.isVisible() and page.boxes[4].text() == "[S II] 6731 / Hα"
    page.shown.setCurrentIndex(page.shown.findText("Component 0: [N II] 6583 flux"))
    np.testing.assert_array_equal(page.view.map_view.image, result.line_maps[1].values)
    np.testing.assert_array_equal(page.view.error_view.image, result.line_maps[1].error)
    assert figure_view(result, user.bench.components, page).layout == "lines"
