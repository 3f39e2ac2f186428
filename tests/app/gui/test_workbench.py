import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtGui import QImage
from PyQt6.QtWidgets import QDockWidget, QMessageBox

from unweave.app.gui.actions import COMMANDS
from unweave.app.gui.dialogs.export import ExportDialog
from unweave.app.gui.launch import print_qt_message, run_window
from unweave.app.gui.panels.settings import CHOICES
from unweave.app.gui.views.theme import apply_theme, current_theme
from unweave.core import InputError, load_result
from unweave.core.products.session import Plan
from unweave.core.separation.recipe import Settings

REGION = 'icrs\ncircle(63.35,10.46,8")\n'


def test_assignments_names_regions_and_settings_undo_and_redo(separated):
    bench, session = separated.bench, separated.session

    def on_screen():
        card, noise = bench.components.gallery.cards[0], bench.setup.settings.boxes["noise"].currentText()
        model = bench.components.choosers[0].text()
        return model, card.name_edit.text(), "circle" in bench.cube.viewer.regions(), noise

    def draw():
        bench.cube.viewer.set_regions(REGION)
        bench.cube.viewer.regions_changed.emit(REGION)

    states = [on_screen()]
    for change in (
        lambda: separated.assign(0, "Fixed"),
        lambda: bench.components.gallery.renamed.emit(0, "stars"),
        draw,
        lambda: bench.setup.settings.boxes["noise"].setCurrentText("Varies by channel"),
    ):
        change()
        states.append(on_screen())
    assert len(set(states)) == 5
    for command, expected in (("undo", states[-2::-1]), ("redo", states[1:])):
        for state in expected:
            separated.do(command)
            assert on_screen() == state
    separated.do("continue")
    assert (session.result.noise, session.result.components[0].fixed) == ("per-channel", True)


def test_comparison_pairs_the_same_components_and_a_run_can_be_removed(separated):
    separated.bench.setup.count.setValue(3)
    separated.do("separate")
    separated.do("tab_compare")
    titles = [[title.text() for title in row.titles] for row in separated.bench.compare.rows]
    assert [left == "No counterpart" for left, *_ in titles] == [False, False, True]
    assert all(float(apart.split(", ")[1].split("°")[0]) < 10 for *_, apart in titles[:2])
    separated.do("remove_run")
    separated.dialog(QMessageBox).button(QMessageBox.StandardButton.Cancel).click()
    assert len(separated.session.runs) == 2
    separated.do("remove_run")
    separated.click("Remove", separated.dialog(QMessageBox))
    assert (separated.bench.history.count(), separated.session.run.number) == (1, 1)
    assert separated.bench.workspace.page == "components"


def test_export_replaces_nothing_until_asked(separated, tmp_path):
    (old := tmp_path / "spectra.csv").write_text("mine")
    separated.do("export")
    dialog = separated.dialog(ExportDialog)
    dialog.folder.setText(str(tmp_path))
    assert not dialog.go.isEnabled()
    dialog.replace.click()
    assert old.read_text() == "mine"
    separated.click("Export", dialog)
    separated.wait()
    assert len(old.read_text().splitlines()) > 100


def test_the_spectra_of_one_drawn_region_add_up_to_its_data(separated, galaxy, tmp_path):
    drawn = 'icrs\ncircle(63.35,10.46,9.5")\ncircle(63.3455,10.457,2")\n-circle(63.35,10.46,2.5")\n'
    separated.bench.cube.viewer.regions_changed.emit(drawn)
    separated.do("export")
    dialog = separated.dialog(ExportDialog)
    dialog.folder.setText(str(tmp_path / "out"))
    dialog.region.setCurrentIndex(1)
    separated.click("Export", dialog)
    separated.wait()
    y, x = np.mgrid[:36, :40]
    ring = (np.hypot(x - 19, y - 17) > 2.5) & (np.hypot(x - 19, y - 17) < 9.5)
    table = Table.read(tmp_path / "out" / "spectra_region.ecsv")
    summed = sum(table[name].value for name in table.colnames if name.endswith("unconstrained"))
    np.testing.assert_allclose(summed, fits.getdata(galaxy)[:, ring].sum(axis=1), rtol=0.01)


def test_a_model_is_assigned_from_the_ranking_and_by_a_drop(separated, qtbot):
    panel, session = separated.bench.components, separated.session
    lines = int(session.result.spectra.max(axis=1).argmax())
    qtbot.mouseClick(panel.gallery.cards[lines], Qt.MouseButton.LeftButton, pos=QPoint(3, 3))
    separated.until(lambda: panel.strip.settled and panel.strip.target)
    ranked = panel.strip.models
    qtbot.mouseClick(ranked.viewport(), Qt.MouseButton.LeftButton, pos=ranked.visualItemRect(ranked.item(0)).center())
    best = session.pending[lines]
    assert best.family.family == "nebular"
    panel.gallery.model_dropped.emit(1 - lines, best.model_dump_json())
    assert session.pending == {0: best, 1: best}


def test_a_failed_export_says_why_and_keeps_the_dialog(separated, galaxy):
    separated.do("export")
    dialog = separated.dialog(ExportDialog)
    dialog.folder.setText(str(galaxy))
    separated.click("Export", dialog)
    separated.wait()
    assert "is a file" in separated.dialog(ExportDialog).problem.text()


def test_a_job_by_keyboard_alone(user, galaxy, qtbot):
    user.window.activateWindow()
    user.until(user.window.isActiveWindow)
    control = Qt.KeyboardModifier.ControlModifier
    user.open(galaxy)
    user.window.activateWindow()
    user.until(user.window.isActiveWindow)
    for key in (Qt.Key.Key_R, Qt.Key.Key_Return, Qt.Key.Key_5, Qt.Key.Key_E):
        qtbot.keyClick(user.window, key, control)
        user.wait()
    assert (len(user.session.runs), user.bench.workspace.page) == (2, "compare")
    qtbot.keyClick(user.dialog(ExportDialog), Qt.Key.Key_Return)
    user.wait()
    assert (galaxy.parent / "galaxy_run2" / "spectra.csv").is_file()


def test_layout_theme_and_recent_files_are_remembered(separated, new_user, galaxy):
    window = separated.window
    window.findChild(QDockWidget, "History").close()
    window.commands.submenus["Theme"].actions()[2].trigger()
    separated.leave()
    apply_theme("light")
    other = new_user()
    assert current_theme().dark
    other.click("galaxy.fits", other.window.welcome)
    other.wait()
    assert not other.window.findChild(QDockWidget, "History").isVisible()
    other.do("reset_layout")
    assert other.window.findChild(QDockWidget, "History").isVisible()
    apply_theme("light")


@pytest.mark.parametrize("text", ["{", "[]", '{"version": 1, "recent": 3, "theme": 4, "geometry": "é"}'])
def test_damaged_preferences_mean_defaults(new_user, tmp_path, text):
    (tmp_path / "home/settings").mkdir(parents=True)
    (tmp_path / "home/settings/window.json").write_text(text)
    assert new_user().window.preferences.recent == []


def test_every_setting_is_offered_and_no_shortcut_is_taken_twice():
    assert {*CHOICES, "seed", "points", "refine", "systemic"} == {*Settings.model_fields, "vary"}
    for name, choice in CHOICES.items():
        for value in choice.values.values():
            (Plan if name == "vary" else Settings).checked(**{name: value})
    assert max(Counter(key for command in COMMANDS.values() for key in command.keys).values()) == 1


def test_the_frame_needs_none_of_the_science_stack():
    check = "import sys, unweave.app.gui.launch; print({'astropy', 'scipy', 'matplotlib', 'torch'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True).stdout == "set()\n"


def test_the_demo_saves_its_result_and_its_picture(tmp_path):
    assert run_window(demo=True, screenshot=tmp_path / "demo.png", output=tmp_path / "demo.fits") == 0
    assert [c.model is not None for c in load_result(tmp_path / "demo.fits").components] == [True, False]
    assert QImage(str(tmp_path / "demo.png")).width() == 1366


def test_with_a_screenshot_an_error_ends_the_window(tmp_path):
    with pytest.raises(InputError, match=r"absent\.fits"):
        run_window(tmp_path / "absent.fits", screenshot=tmp_path / "none.png")
    assert not list(tmp_path.iterdir())


def test_runs_of_another_file_say_so(separated, galaxy, tmp_path):
    history = separated.bench.history
    assert history.item(0).text() == "Run 1: 2 components, blind"
    (other := tmp_path / "other.fits").write_bytes(galaxy.read_bytes())
    separated.open(other)
    assert history.item(0).text() == "Run 1: galaxy.fits, 2 components, blind"


def test_qt_is_heard_except_on_having_no_window_manager(capsys):
    for message in ("This plugin does not support propagateSizeHints()", "Could not load the platform plugin"):
        print_qt_message(None, None, message)
    assert capsys.readouterr().err == "Could not load the platform plugin\n"
