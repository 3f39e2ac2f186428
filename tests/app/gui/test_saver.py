import shutil
import threading
import time

import numpy as np
import pytest
from PyQt6.QtWidgets import QMessageBox

from unweave.app.gui import saver
from unweave.app.gui.recovery import abandoned
from unweave.core.products.session_file import load_session, save_session

REGION = 'icrs\ncircle(63.35,10.46,8")\n'
Button = QMessageBox.StandardButton


def test_a_session_reopens_whole_after_moving_with_its_data(new_user, galaxy, tmp_path):
    (old := tmp_path / "nébuleuse").mkdir()
    first = new_user()
    first.open(shutil.move(galaxy, old))
    first.bench.setup.count.setValue(2)
    first.do("separate")
    first.bench.setup.settings.seed.setValue(7)
    first.do("separate")
    first.assign(0, "Fixed")
    first.bench.components.gallery.renamed.emit(1, "Hα <i>knots</i>")
    first.bench.cube.viewer.regions_changed.emit(REGION)
    first.bench.cube.viewer.set_band(10, 20)
    first.do("tab_rgb")
    assert first.window.isWindowModified()
    first.do("save_session")
    first.choose_file(old / "work")
    assert not first.window.isWindowModified()
    assert first.window.close()

    new = old.rename(tmp_path / "elsewhere")
    second = new_user()
    second.open(new / "work.unweave")
    assert second.session.plan.source.files == (str(new / "galaxy.fits"),)
    assert second.session.plan.changed(source=None) == first.session.plan.changed(source=None)
    for number in (1, 2):
        np.testing.assert_array_equal(second.session.runs[number].result.maps, first.session.runs[number].result.maps)
    assert second.bench.workspace.page == "rgb"
    assert second.bench.cube.state() == first.bench.cube.state()
    assert not second.window.isWindowModified()
    second.do("replay")
    assert len(second.session.snapshots[2]) == len(first.session.snapshots[2])
    second.do("continue")
    assert [(c.name, c.fixed) for c in second.session.result.components][1] == ("Hα <i>knots</i>", False)
    assert second.session.result.components[0].fixed


def test_a_session_whose_data_are_gone_still_shows_and_exports_its_runs(separated, new_user, galaxy, tmp_path):
    separated.do("save_session")
    separated.choose_file(tmp_path / "work.unweave")
    galaxy.unlink()
    other = new_user()
    other.open(tmp_path / "work.unweave")
    assert "galaxy.fits" in other.error()
    assert other.can("export")
    assert not other.can("continue")


def test_closing_asks_about_unsaved_work(separated, tmp_path):
    window = separated.window
    assert not window.close()
    separated.dialog(QMessageBox).button(Button.Cancel).click()
    assert window.isVisible()
    window.close()
    separated.dialog(QMessageBox).button(Button.Save).click()
    separated.choose_file(tmp_path / "kept.unweave")
    assert not window.isVisible()
    assert (tmp_path / "kept.unweave").is_file()


def test_a_failed_save_keeps_the_window_open(separated, tmp_path):
    separated.session.set_path(tmp_path / "gone" / "work.unweave")
    separated.window.close()
    separated.dialog(QMessageBox).button(Button.Save).click()
    separated.wait()
    assert "does not exist" in separated.error()
    assert separated.window.isVisible()


def test_work_is_recovered_after_a_crash_but_not_taken_from_a_living_window(separated, new_user):
    separated.bench.saver.autosave()
    separated.wait()
    assert abandoned() is None
    separated.bench.saver._recovery.release()  # as when its process has died

    other = new_user()
    other.bench.saver.offer_recovery()
    other.click("Recover", other.window.banner)
    other.wait()
    np.testing.assert_array_equal(other.session.result.maps, separated.session.result.maps)
    assert other.window.isWindowModified()
    other.leave()
    assert abandoned() is None


def test_a_slow_save_does_not_undo_the_next(separated, tmp_path, monkeypatch):
    began, overtaken = threading.Event(), threading.Event()

    def slow_at_first(*arguments, **options):
        if not began.is_set():
            began.set()
            overtaken.wait(2)
        revision = save_session(*arguments, **options)
        overtaken.set()
        return revision

    monkeypatch.setattr(saver, "save_session", slow_at_first)
    separated.bench.saver.write(path := tmp_path / "work.unweave")
    assert began.wait(60)
    separated.session.rename(0, "Stars")
    separated.bench.saver.write(path)
    separated.until(lambda: separated.window.jobs.idle)
    assert load_session(path).plan.names[1][0] == "Stars"


def test_work_is_copied_against_a_crash_while_the_next_run_goes_on(separated, monkeypatch):
    def endless(*arguments):
        while True:
            arguments[-1].checkpoint()
            time.sleep(0.01)

    monkeypatch.setattr("unweave.app.gui.runner.drive", endless)
    separated.do("separate", wait=False)
    separated.bench.saver.autosave()
    separated.until(lambda: not separated.window.jobs.busy("autosave"))
    assert separated.session.running
    assert [run.number for run in load_session(separated.bench.saver._recovery.path).runs] == [1]


def runs_in(path):
    return [run.number for run in load_session(path).runs]


@pytest.fixture
def work(separated, tmp_path):
    """The file to which `separated` has saved one run."""
    separated.do("save_session")
    separated.choose_file(path := tmp_path / "work.unweave")
    return path


@pytest.mark.parametrize(("answer", "runs"), [(Button.Save, [1, 2, 3]), (Button.Discard, [1])])
def test_opening_the_sessions_own_file_shows_what_it_holds_after_the_answer(separated, work, answer, runs):
    separated.do("separate")
    separated.do("separate")
    separated.open(work)
    separated.dialog(QMessageBox).button(answer).click()
    separated.wait()
    assert list(separated.session.runs) == runs
    assert not separated.window.isWindowModified()
    separated.do("save_session")
    assert runs_in(work) == runs


def test_a_change_made_while_the_answer_is_being_saved_is_asked_about_too(separated, work):
    separated.session.rename(0, "Stars")
    separated.window.close()
    separated.dialog(QMessageBox).button(Button.Save).click()
    separated.session.rename(1, "Knots")
    separated.wait()
    separated.dialog(QMessageBox).button(Button.Save).click()
    separated.wait()
    assert load_session(work).plan.names[1] == {0: "Stars", 1: "Knots"}
    assert not separated.window.isVisible()


def test_a_window_asks_before_it_saves_over_the_work_of_another(separated, work, new_user, tmp_path):
    other = new_user()
    other.open(work)
    separated.do("separate")
    separated.do("save_session")
    other.session.rename(0, "Stars")

    other.window.close()
    other.dialog(QMessageBox).button(Button.Save).click()
    other.wait()
    other.click("Cancel", other.dialog(QMessageBox))
    assert other.window.isVisible()
    assert other.window.isWindowModified()
    assert runs_in(work) == [1, 2]

    other.do("save_session")
    other.click("Replace", other.dialog(QMessageBox))
    other.wait()
    assert runs_in(work) == [1]

    separated.do("save_session")
    separated.click("Save under another name", separated.dialog(QMessageBox))
    separated.choose_file(mine := tmp_path / "mine.unweave")
    assert (runs_in(mine), load_session(work).plan.names[1]) == ([1, 2], {0: "Stars"})


def test_a_file_that_was_only_touched_or_removed_is_saved_without_a_question(separated, work):
    for name, disturb in (("Stars", work.touch), ("Old stars", work.unlink)):
        disturb()
        separated.session.rename(0, name)
        separated.do("save_session")
        assert load_session(work).plan.names[1] == {0: name}
