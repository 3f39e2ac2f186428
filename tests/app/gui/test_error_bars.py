import numpy as np

from unweave.app.gui.error_bars import DrawsDialog
from unweave.core import rerun


def start(user, draws):
    user.do("errors")
    dialog = user.dialog(DrawsDialog)
    dialog.draws.setValue(draws)
    dialog.go.click()


def test_the_button_gives_the_run_error_bars_that_rerun_repeats(separated):
    user, panel = separated, separated.bench.components
    user.session.rename(0, "Stars")
    user.bench.saver.mark_saved()
    assert not panel.significance.isVisible()
    start(user, 10)
    user.wait()
    result = user.session.result
    assert list(user.session.runs) == [1]
    assert result.components[0].name == "Stars"
    assert user.window.isWindowModified()
    np.testing.assert_allclose(rerun(result).spectra_error, result.spectra_error, rtol=1e-4)
    panel.significance.click()
    panel.gallery.flush()
    card = panel.gallery.cards[0]
    assert "±" in card.details.text()
    np.testing.assert_array_equal(card.map_view.image, result.significance[0])
    np.testing.assert_allclose(card.plot.areas[-1].high, result.spectra[0] + result.spectra_error[0])
    user.bench.notes.fold.click()
    assert "leave out" in user.bench.notes.text()


def test_cancelling_leaves_the_run_as_it_was(separated):
    before = separated.session.run
    start(separated, 100_000)
    assert not separated.can("errors")
    separated.do("cancel")
    assert separated.session.run is before
    assert separated.can("errors")


def test_the_residuals_page_gives_the_verdict(separated):
    separated.bench.setup.count.setValue(1)
    separated.do("separate")
    separated.do("tab_residuals")
    assert "more than noise" in separated.bench.residuals.words.text()
