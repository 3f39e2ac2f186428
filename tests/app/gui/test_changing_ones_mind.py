"""Another band, another name, another object."""

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QInputDialog, QMessageBox

from support.views import drag, on_plot
from support.window import WAVES
from unweave.app.gui.dialogs.preparation import PreparationDialog
from unweave.core import load, rerun
from unweave.core.products.session_file import load_session


def drag_over(user, low, high, keys=Qt.KeyboardModifier.NoModifier):
    user.do("tab_cube")
    plot = user.bench.cube.spectrum.plot
    drag(plot.viewport(), on_plot(plot, low), on_plot(plot, high), keys=keys)
    user.wait()


def test_dragging_masks_sky_lines_as_a_band_that_a_flag_can_give(user, galaxy):
    user.open(galaxy)
    panel = user.bench.cube.spectrum
    panel.plot.set_zoom((7010, 7110))
    drag_over(user, 7028.8, 7041.2, Qt.KeyboardModifier.ShiftModifier)
    assert panel.plot.box.viewRange()[0] == pytest.approx([7010, 7110])
    drag_over(user, 7078.8, 7086.2)
    user.click("Mask", panel)
    user.wait()
    kept = WAVES[((WAVES < 7030) | (WAVES > 7040)) & ((WAVES < 7080) | (WAVES > 7085))]
    band = user.session.plan.source.preparation.band
    for cube in (user.session.cube, load(galaxy, band=band)):
        np.testing.assert_allclose(cube.spectral.centers.value, kept)
    assert len(panel.plot.gaps) == 2
    user.do("undo")
    assert user.session.cube.shape[0] == 95
    user.click("Unmask all", panel)
    user.wait()
    np.testing.assert_allclose(user.session.cube.spectral.centers.value, WAVES)


def test_after_a_new_band_and_binning_the_components_go_on_and_can_be_compared(separated, tmp_path):
    user, session = separated, separated.session
    gas = int(np.argmax(session.result.spectra.max(axis=1)))
    user.bench.components.gallery.renamed.emit(gas, "Gas")
    user.assign(gas, "Hα")
    user.do("continue")
    user.do("prepare")
    dialog = user.dialog(PreparationDialog)
    dialog.form.entries["band"].line.setText("7050:7200")
    dialog.form.entries["pixel"].line.setText("2")
    user.click("Use this cube", dialog)
    user.until(lambda: session.run is None)
    user.wait()
    user.bench.components.gallery.renamed.emit(1 - gas, "Stars")
    assert "halpha-nii" in user.bench.components.choosers[gas].text()
    user.bench.saver.write(tmp_path / "work.unweave")
    user.wait()
    assert load_session(tmp_path / "work.unweave").plan.carried == 2

    user.do("continue")
    result = session.result
    assert (session.run.parent, result.spectra.shape, result.maps.shape) == (2, (2, 61), (2, 18, 20))
    assert (result.components[gas].name, result.components[1 - gas].name) == ("Gas", "Stars")
    assert result.components[gas].parameters[0].value == pytest.approx(0.086, abs=2e-5)
    np.testing.assert_array_equal(rerun(result).maps, result.maps)

    user.do("tab_compare")
    page = user.bench.compare
    assert set(page.comparison.settings) == {"band", "pixel"} and "7050:7200" in page.settings.text()
    assert all(text in page.quality.text() for text in page.comparison.quality["Reduced χ²"])
    assert "not judged" not in page.quality.text()
    row = page.rows[gas]
    assert all("0.086" in details.text() or "0.0859" in details.text() for details in row.details)
    left, right = (curve.values for curve in row.plot.curves)
    assert np.isnan(right).sum() == 39 and not np.isnan(left).any()
    np.testing.assert_allclose(right[20:81], left[20:81], atol=0.01 * left.max())


def test_a_run_is_named_saved_and_removed(separated, tmp_path):
    user, history = separated, separated.bench.history
    user.do("name_run")
    dialog = user.dialog(QInputDialog)
    dialog.setTextValue("<b>blind</b> / first try")
    dialog.accept()
    assert history.item(0).text() == "Run 1: <b>blind</b> / first try"
    user.bench.saver.write(tmp_path / "work.unweave")
    user.wait()
    assert load_session(tmp_path / "work.unweave").plan.titles == {1: "<b>blind</b> / first try"}
    user.qtbot.keyClick(history, Qt.Key.Key_Delete)
    user.click("Remove", user.dialog(QMessageBox))
    user.do("separate")
    assert [history.item(0).text(), history.count()] == ["Run 1: 2 components, blind", 1]


def test_a_new_session_offers_to_save_and_goes_back_to_the_first_page(separated, galaxy):
    separated.do("new_session")
    separated.dialog(QMessageBox).button(QMessageBox.StandardButton.Discard).click()
    assert separated.window.welcome.isVisible() and not separated.bench.notes.isVisible()
    assert (separated.session.runs, separated.session.cube, separated.can("undo")) == ({}, None, False)
    separated.open(galaxy)
    assert separated.bench.notes.isVisible() and separated.can("separate") and not separated.can("continue")


@pytest.mark.parametrize(("answer", "runs"), [("Open in a new session", []), ("Add to this session", [1])])
def test_a_second_object_enters_the_first_ones_file_only_by_choice(separated, galaxy, tmp_path, answer, runs):
    separated.bench.saver.write(first := tmp_path / "first.unweave")
    separated.wait()
    separated.open(galaxy)
    (other := tmp_path / "other.fits").write_bytes(galaxy.read_bytes())
    separated.open(other)
    assert separated.session.plan.source.files == (str(galaxy),)
    separated.click(answer, separated.dialog(QMessageBox))
    separated.wait()
    session = separated.session
    assert (session.plan.source.files, list(session.runs)) == ((str(other),), runs)
    assert session.path == (first if runs else None)
    assert session.cube is not None and not separated.can("continue")
