import time

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QMessageBox

from unweave.app.gui import live
from unweave.app.gui.run_state import reordered
from unweave.core import rerun


@pytest.fixture
def paused(user, galaxy):
    """A user who has paused a blind run after watching its first iterations."""
    user.open(galaxy)
    user.bench.setup.count.setValue(2)
    user.window.commands["slow_motion"].trigger()
    seen = []

    def watch():
        seen.append(user.session.frame.iteration)
        if len(seen) == 2:
            assert not user.bench.components.choosers[0].isEnabled()
            user.do("pause", wait=False)

    user.session.frame_changed.connect(watch)
    user.do("separate", wait=False)
    user.until(lambda: len(seen) >= 2 or user.errors)
    user.qtbot.wait(300)
    assert seen[:2] == [1, 2]
    user.session.frame_changed.disconnect(watch)
    user.window.commands["slow_motion"].trigger()
    return user


def test_a_pause_holds_the_run_and_does_not_change_its_result(paused):
    frame = paused.session.frame
    paused.qtbot.wait(150)
    assert paused.session.frame is frame
    assert not paused.session.runs
    assert not paused.can("export")
    paused.do("continue")
    paused.do("separate")
    first, second = (run.result for run in paused.session.runs.values())
    np.testing.assert_array_equal(first.maps, second.maps)


def test_a_component_fixed_in_a_pause_keeps_the_spectrum_that_was_on_show(paused):
    shown = paused.session.frame.spectra[1]
    paused.assign(1, "Fixed")
    paused.bench.components.gallery.renamed.emit(1, "held")
    paused.do("continue")
    result = paused.session.result
    assert [(c.name, c.fixed) for c in result.components] == [("Component 0", False), ("held", True)]
    np.testing.assert_allclose(result.spectra[1], shown, atol=1e-5 * np.abs(shown).max())
    np.testing.assert_array_equal(rerun(result).maps, result.maps)
    assert list(paused.session.runs) == [1]
    assert not paused.session.pending


def test_escape_cancels_the_run_only_when_it_has_nothing_nearer_to_drop(paused):
    def escape(widget):
        widget.setFocus()
        paused.qtbot.keyClick(widget, Qt.Key.Key_Escape)

    with paused.qtbot.waitActive(paused.window):
        paused.window.activateWindow()
    name = paused.bench.components.gallery.cards[0].name_edit
    paused.qtbot.keyClicks(name, "oops")
    escape(name)
    assert (name.text(), paused.session.live is not None) == ("Component 0", True)
    paused.do("tab_cube", wait=False)
    viewer = paused.bench.cube.viewer
    viewer.region_layer.draw("Circle")
    escape(viewer.focusProxy() or viewer)
    assert (bool(viewer.region_layer.drawing), paused.session.live is not None) == (False, True)
    escape(viewer.focusProxy() or viewer)
    assert paused.session.live is None


def test_cancel_leaves_no_trace_of_the_run(paused):
    paused.assign(0, "Fixed")
    paused.do("cancel")
    session = paused.session
    assert (session.live, session.frame, session.runs, session.snapshots) == (None, None, {}, {})
    assert paused.bench.workspace.page == "cube"
    paused.do("separate")
    assert not session.pending
    assert not any(c.fixed for c in session.result.components)


def test_closing_in_a_pause_ends_the_thread(paused):
    assert paused.window.close()
    assert paused.window.jobs.idle


def test_closing_during_a_second_run_asks_and_ends_the_thread(separated):
    separated.do("separate", wait=False)
    assert not separated.window.close()
    separated.dialog(QMessageBox).button(QMessageBox.StandardButton.Discard).click()
    assert not separated.window.isVisible()
    assert separated.window.jobs.idle


def test_a_fault_in_the_worker_is_a_message_and_the_session_goes_on(separated, monkeypatch):
    def broken(*_):
        raise RuntimeError("<b>singular</b> matrix")

    before = separated.session.run
    with monkeypatch.context() as patch:
        patch.setattr(live, "solve", broken)
        separated.do("separate")
    assert "RuntimeError: <b>singular</b> matrix" in separated.error()
    assert separated.session.run is before
    separated.do("separate")
    assert list(separated.session.runs) == [1, 2]
    assert separated.window.banner.text == ""


def sorted_the_other_way(*arguments, solve=live.solve):
    for snapshot in solve(*arguments):
        early = snapshot.result is None and snapshot.spectra is not None and snapshot.cost is None
        yield reordered(snapshot, [1, 0]) if early else snapshot


def test_iterations_keep_their_colours_when_the_result_sorts_its_components(user, galaxy, monkeypatch):
    user.open(galaxy)
    user.bench.setup.count.setValue(2)
    user.do("separate")
    monkeypatch.setattr(live, "solve", sorted_the_other_way)
    user.do("separate")
    for plain, swapped in zip(*user.session.snapshots.values(), strict=True):
        np.testing.assert_array_equal(plain.spectra, swapped.spectra)
        np.testing.assert_array_equal(plain.preview(), swapped.preview())


def test_scrubbing_shows_that_iteration_and_its_end_is_the_result(separated):
    session, slider = separated.session, separated.bench.iterations.slider
    early = session.snapshots[1][0]
    slider.setValue(early.iteration)
    separated.wait()
    np.testing.assert_array_equal(session.frame.spectra, early.spectra)
    separated.bench.components.gallery.flush()
    np.testing.assert_array_equal(separated.bench.components.gallery.cards[0].map_view.image, early.preview()[0])
    assert not separated.can("continue")
    slider.setValue(slider.maximum())
    assert session.frame is None
    assert separated.can("continue")


def test_replayed_iterations_follow_the_sorted_components_too(separated, monkeypatch):
    first = separated.session.snapshots[1]
    separated.session.restore(separated.session.saved(), None)
    separated.wait()
    monkeypatch.setattr(live, "solve", sorted_the_other_way)
    separated.do("replay")
    for plain, replayed in zip(first, separated.session.snapshots[1], strict=True):
        np.testing.assert_array_equal(plain.spectra, replayed.spectra)
        np.testing.assert_array_equal(plain.preview(), replayed.preview())


@pytest.mark.parametrize("way", ["cancel", "quit"])
def test_a_long_run_is_not_dropped_without_asking(paused, monkeypatch, way):
    monkeypatch.setattr("unweave.app.gui.stopping.LONG_SECONDS", 0)
    paused.do(way, wait=False)
    paused.qtbot.keyClick(paused.dialog(QMessageBox), Qt.Key.Key_Escape)
    assert paused.window.isVisible() and paused.window.jobs.busy("run")
    paused.do(way, wait=False)
    paused.click("Stop", paused.dialog(QMessageBox))
    assert not paused.window.jobs.busy("run")
    assert paused.window.isVisible() == (way == "cancel")


def test_cancel_stops_the_training_of_the_models_page_and_not_the_run(paused, monkeypatch):
    trainings = []

    def endless(ref, _cube, _known, progress):
        trainings.append(ref)
        while True:
            progress(0)
            time.sleep(0.01)

    monkeypatch.setattr("unweave.app.gui.models.manager.resolve", endless)
    manager = paused.bench.models
    paused.do("tab_models", wait=False)
    paused.until(lambda: manager.settled and manager.ranked)
    manager.models.setCurrentRow([row.candidate.model for row in manager.ranked].index(None))
    paused.until(lambda: trainings and trainings[-1] == manager.current.ref)
    paused.do("cancel", wait=False)
    manager.refresh()
    paused.until(lambda: manager.settled)
    assert [job.key for job in paused.window.jobs.active] == ["run"]
    assert "cancelled" in manager.explorer.notes.text()
    count = len(trainings)
    manager.models.itemClicked.emit(manager.models.currentItem())
    paused.until(lambda: len(trainings) == count + 1)
