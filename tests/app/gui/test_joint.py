"""Several observations in the window, and the fit as it is drawn through an instrument."""

import numpy as np
import pytest
from astropy.io import fits
from PyQt6.QtWidgets import QApplication

from support.two_observations import FAR, GAP, write_first, write_second
from support.views import finish
from unweave.app.gui.dialogs.preparation import PreparationDialog
from unweave.app.gui.views.spectra.fit_sums import Fit
from unweave.app.gui.views.sums import pixel_spectrum, region_spectrum
from unweave.core import load, rerun, separate
from unweave.core.separation.mapping.fitted import fitted_pixels


def added(user, path):
    user.do("add_observation")
    user.choose_file(path)
    return previewed(user, user.dialog(PreparationDialog))


def previewed(user, dialog, **fields):
    for name, text in fields.items():
        dialog.form.entries[name].line.setText(text)
    user.until(lambda: dialog.preview)
    return dialog


def use(user, dialog):
    user.click("Use these cubes", dialog)
    user.wait()


def shapes(user):
    return [cube.shape for cube in (user.session.cube, *user.session.cube.joint)]


def show(user, place):
    user.select(user.bench.observation, f"Observation {place + 1}")
    user.wait()


@pytest.fixture
def both(user, tmp_path):
    """A user who has opened two observations, and given each a background in one dialog."""
    user.open(write_first(tmp_path, even=True)[0])
    dialog = previewed(user, added(user, write_second(tmp_path)[0]), background="auto")
    assert "differ in having a fitted background" in dialog.problem.text()
    dialog.accept()
    assert dialog.isVisible() and not user.session.cube.joint
    dialog.tabs.setCurrentIndex(0)
    use(user, previewed(user, dialog, background="auto"))
    user.bench.setup.count.setValue(1)
    return user


def test_each_observation_shows_its_own_data_fit_and_residuals(both):
    both.do("separate")
    both.session.rename(0, "gas")
    panel = both.bench.cube.spectrum
    for place, name in enumerate(("first.fits", "second.fits")):
        both.do("tab_cube")
        show(both, place)
        both.until(lambda: panel.extracted is not None and panel.extracted.parts is not None)
        data = fits.getdata(name)
        np.testing.assert_allclose(both.bench.cube.viewer.view.image, data.sum(axis=0))
        np.testing.assert_allclose(panel.extracted.parts[0] + panel.extracted.background, data.sum((1, 2)), rtol=0.03)
        assert "gas" in [area.label for area in panel.plot.areas]
        both.do("tab_residuals")
        assert both.bench.residuals.view.map_view.image.shape == data.shape[1:]
        assert "look like noise" in both.bench.residuals.words.text()
    both.do("errors")
    assert "joint fit" in both.error()


def test_observations_are_edited_one_by_one_and_keep_the_components(both):
    both.do("separate")
    both.session.rename(0, "gas")
    second = both.session.cube.joint[0]
    both.bench.opener.use_band("keep", 0, 5)
    both.wait()
    assert shapes(both) == [(6, 40, 40), (8, 30, 30)] and both.session.cube.joint[0] is second
    both.bench.setup.observations.list.setCurrentRow(1)
    both.bench.opener.use_band("keep", 1, 7)
    both.wait()
    assert shapes(both) == [(6, 40, 40), (7, 30, 30)] and both.session.observation == 1
    both.do("first_observation")
    both.do("continue")
    result = both.session.result
    assert (result.maps.shape, result.joint[0].maps.shape) == ((1, 30, 30), (1, 40, 40))
    assert result.components[0].name == "gas"
    both.do("remove_observation")
    assert shapes(both) == [(6, 40, 40)] and not both.bench.observation.isVisible()
    both.do("undo")
    assert shapes(both) == [(7, 30, 30), (6, 40, 40)] and both.session.run.number == 2


def test_what_cannot_be_fitted_together_is_refused_as_it_is_added(both, tmp_path):
    elsewhere, _ = write_second(tmp_path, "elsewhere.fits", CRVAL2=5.0)
    for path, words in ((elsewhere, "does not overlap"), (tmp_path / "second.fits", "would count twice")):
        dialog = previewed(both, added(both, path), background="auto")
        assert "Observation 3" in dialog.problem.text() and words in dialog.problem.text()
        dialog.reject()
    assert len(shapes(both)) == 2


def test_a_mistake_in_a_tab_that_was_left_is_not_used(both):
    both.do("prepare")
    dialog = both.dialog(PreparationDialog)
    dialog.form.entries["band"].line.setText("20:30keV")
    dialog.tabs.setCurrentIndex(1)
    assert previewed(both, dialog).problem.text().startswith("Observation 1: ")
    dialog.tabs.setCurrentIndex(0)
    dialog.form.entries["band"].line.setText("1:3keV")
    dialog.tabs.setCurrentIndex(1)
    use(both, dialog)
    assert shapes(both) == [(4, 40, 40), (8, 30, 30)]


def test_sessions_results_and_scripts_keep_every_observation(both, new_user, tmp_path):
    both.do("separate")
    both.do("tab_cube")
    show(both, 1)
    for command, name in (("save_session", "a.unweave"), ("save_result", "a.fits"), ("copy_python", "a.json")):
        both.do(command)
        both.choose_file(tmp_path / name)
    assert "a.json" in QApplication.clipboard().text()
    np.testing.assert_allclose(rerun("a.json").joint[0].maps, both.session.result.joint[0].maps)
    other = new_user()
    for name, place in (("a.fits", 0), ("a.unweave", 1)):
        other.open(tmp_path / name)
        assert shapes(other) == [(8, 40, 40), (8, 30, 30)] and other.session.observation == place
    with fits.open("second.fits", "update") as hdus:
        hdus[0].data[0] += 1
    other.open(tmp_path / "a.unweave")
    assert "in observation 2, its values have changed" in other.error()


@pytest.mark.parametrize("psf", [None, "gauss:1@1keV:2@5keV"])
def test_the_drawn_fit_follows_the_data_in_a_gap_and_far_off_axis(tmp_path, psf):
    counts, exposure, light, background = write_first(tmp_path)
    cube = load(counts, exposure_map=exposure, background="auto", psf=psf)
    result = separate(cube, 1, points="none")
    fit = Fit(result.spectra, result.maps, result.background, result)
    for mask in (GAP, FAR):
        found, truth = finish(region_spectrum(cube, mask, fit)), background[:, mask].sum(axis=1)
        assert result.background.sum() * mask.sum() > 1.15 * truth.sum()  # A flat one would not do.
        np.testing.assert_allclose(found.background, truth, rtol=0.1)
        np.testing.assert_allclose(found.parts[0] + found.background, truth + light[:, mask].sum(axis=1), rtol=0.1)
    pixel = pixel_spectrum(cube, 24, 20, fit)
    np.testing.assert_allclose(pixel.parts[0] + pixel.background, fitted_pixels(result, np.array([824]))[:, 0])
