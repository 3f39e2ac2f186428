"""The figure dialog, and the field of the systemic velocity."""

import numpy as np
import pytest
from matplotlib.image import imread
from PyQt6.QtCore import Qt

from unweave.app.gui.dialogs.figure import FigureDialog
from unweave.core.products.session_file import load_session, save_session


def typed(qtbot, edit, text):
    edit.setFocus()
    edit.selectAll()
    qtbot.keyClicks(edit, text)
    qtbot.keyClick(edit, Qt.Key.Key_Return)


def test_a_figure_starts_as_the_view_and_can_be_changed(separated, qtbot, tmp_path):
    user, gallery = separated, separated.bench.components.gallery
    gallery.display.colour_map.setCurrentText("Grey")
    gallery.flush()
    gallery.cards[0].map_view.canvas.zoom_by(4)
    user.do("figure")
    dialog = user.dialog(FigureDialog)
    choices = dialog.form.options()
    for axes, card in zip(user.session.result.figure(**choices).axes, gallery.cards, strict=False):
        assert axes.images[0].get_clim() == pytest.approx(card.map_view.limits, rel=1e-5)
        assert axes.images[0].cmap.name == "gray"
        canvas = card.map_view.canvas
        assert np.ptp(axes.get_xlim()) == pytest.approx(canvas.width() / canvas.magnification(), abs=1.5)

    typed(qtbot, dialog.form.limits, "5:1")
    user.wait()
    assert "lower must come first" in dialog.problem.text() and not dialog.go.isEnabled()
    dialog.defaults.click()
    user.select(dialog.form.column_width, "One column (88 mm)")
    user.select(dialog.form.contours, "The data")
    user.wait()
    assert "Contours show the data" in dialog.caption.text() and not dialog.problem.text()
    dialog.format.setCurrentText("PNG")
    user.click("Save…", dialog)
    user.choose_file(tmp_path / "figure")
    assert imread(tmp_path / "figure.png").shape[1] == pytest.approx(88 / 25.4 * 300, abs=1)


def test_the_systemic_velocity_moves_the_cards_and_is_undone_and_saved(separated, qtbot, tmp_path):
    user, panel = separated, separated.bench.components
    assert not panel.systemic.isVisible()
    index = int(np.argmax(user.session.result.spectra.max(axis=1)))
    user.assign(index, "Hα")
    user.do("continue")
    typed(qtbot, panel.systemic.edit, "z=0.085")
    words = panel.gallery.cards[index].details.text().split()
    assert float(words[words.index("v_sys") + 2]) == pytest.approx(299_792 * 0.001 / 1.085, abs=20)
    typed(qtbot, panel.systemic.edit, "3,500")
    assert panel.systemic.edit.text() == "z=0.085"
    save_session(user.session.saved(), tmp_path / "s.unweave")
    assert load_session(tmp_path / "s.unweave").plan.settings.systemic == "z=0.085"
    user.do("undo")
    assert panel.systemic.edit.text() == "" and "v_sys" not in panel.gallery.cards[index].details.text()
