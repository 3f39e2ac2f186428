import ast
from dataclasses import replace
from pathlib import Path

import pytest

import unweave.core
from support.window import GRADIENT, write_rotating_galaxy
from unweave.app.cli.options import PREPARATION, SETTINGS
from unweave.app.gui.control_names import controls, flags_in, with_controls
from unweave.app.gui.dialogs.preparation import PreparationDialog
from unweave.core.models.library import parse_model
from unweave.core.notes import Note

CORE = Path(unweave.core.__file__).parent
# By file, the flags in texts that the window never shows, or of what only a command can do.
FOR_COMMANDS = {
    "products/scripts.py": None,
    "products/batch_file.py": None,
    "models/process.py": {"--training-process"},
    "models/building.py": {"--like"},
    "io/table_columns.py": {"--columns"},
    "io/contents.py": {"--joint"},
    "analysis/parts.py": {"--of", "--subtract"},
    "atomic.py": {"--overwrite"},
}


def texts_of(path):
    """Every string in a module but its docstrings."""
    tree = ast.parse(path.read_text("utf-8"))
    alone = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    strings = (node for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str))
    return [node.value for node in strings if id(node) not in alone]


def test_every_flag_that_a_message_can_name_has_a_control():
    """If this fails, name the new flag's control in control_names.py."""
    named = {("options", "--" + name.replace("_", "-")) for name in (*PREPARATION, *SETTINGS)}
    for path in CORE.rglob("*.py"):
        if (spared := FOR_COMMANDS.get(name := path.relative_to(CORE).as_posix(), set())) is not None:
            named |= {(name, flag) for text in texts_of(path) for flag in flags_in(text) if flag not in spared}
    assert len(named) > 60
    missing = sorted(f"{flag} in {name}" for name, flag in named if flag not in controls())
    assert not missing, ", ".join(missing)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("There is no RMF (--rmf): so.", "There is no RMF (Prepare ▸ RMF or RSP): so."),
        ("Give --medium air or --medium vacuum.", "Give “Prepare ▸ Medium: air” or “Prepare ▸ Medium: vacuum”."),
        ("Use a larger --channel-width to fit.", "Use a larger “Prepare ▸ Channel width” to fit."),
        (
            "Fit it (--points auto), or --pixel 2.5.",
            "Fit it (Point sources: Find them), or “Prepare ▸ Pixel (arcsec): 2.5”.",
        ),
        ("Map it (--vary 0=kt --vary 1=nh). Fewer (-n).", "Map it (Parameter maps). Fewer (Number of components)."),
        ("a--band.fits and --band.fits are empty", "a--band.fits and --band.fits are empty"),
    ],
)
def test_flags_become_the_names_of_controls(text, shown):
    assert with_controls(text) == shown


def test_the_gravest_notes_come_first_and_routine_ones_are_folded(separated):
    session, panel = separated.session, separated.bench.notes
    notes = (
        "<b>An ARF</b> in bare text.",
        Note("Found.", "point-sources"),
        Note("Hot (--band).", "outliers", "caution"),
        Note("More.", "more-directions", "caution"),
        Note("Adrift.", "other", "warning"),
    )
    components = tuple(each.changed(warnings=("It is faint.",)) for each in session.components)
    stored = (*notes, "Warning: It is faint.", Note("For Python.", "use-expected"))
    session.set_result(1, replace(session.result, notes=stored, components=components))
    grave = ["Warning: It is faint.", "Adrift.", "More.", "Hot (Prepare ▸ Band)."]
    assert panel.text().splitlines() == grave
    assert panel.parentWidget().windowTitle() == "Notes: 2 warnings, 2 cautions"
    panel.fold.click()
    assert panel.text().splitlines()[:6] == [*grave, "Found.", notes[0]]
    assert "&lt;b&gt;" in panel.rows[5].words.text()
    panel.rows[3].words.linkActivated.emit("0")
    dialog = separated.dialog(PreparationDialog)
    assert dialog.focusWidget() is dialog.form.entries["band"].line
    dialog.reject()


def test_buttons_run_the_full_fit_and_take_away_spare_components(user, galaxy):
    def follow(label):
        user.qtbot.wait(10)
        user.click(label, user.bench.notes)
        user.wait()
        return user.session.run

    user.open(galaxy)
    user.bench.setup.quick.click()
    user.bench.setup.count.setValue(1)
    user.do("separate")
    user.bench.components.gallery.renamed.emit(0, "First")
    run = follow("Run the full fit")
    assert (run.parent, [one.name for one in run.result.components]) == (1, ["First"])
    assert run.result.error_model is not None and not user.bench.setup.quick.isChecked()
    user.bench.setup.quick.click()
    user.bench.setup.count.setValue(4)
    user.do("separate")
    run = follow("Separate again with 2 components")
    assert (run.parent, len(run.result.components)) == (None, 2)
    assert "look like noise" in user.bench.notes.text() and user.bench.setup.count.value() == 2


def test_a_button_maps_the_gradient_that_the_verdict_finds(user, tmp_path):
    write_rotating_galaxy(path := tmp_path / "rotating.fits")
    user.open(path)
    user.session.edit("", count=2, vary="none", identify=(parse_model("halpha-nii"),))
    user.do("separate")
    user.qtbot.wait(10)
    user.click("Map redshift of Component 0", user.bench.notes)
    user.wait()
    (found,) = user.session.result.parameter_maps
    assert found.values[18, 25] - found.values[18, 15] == pytest.approx(10 * GRADIENT, rel=0.15)


def test_advice_on_the_data_prepares_them_anew_and_continues(separated):
    session = separated.session
    note = Note("Verdict: no.", "verdict", "warning", {"findings": [{"code": "bad-channel", "channel": 7}]})
    session.set_result(1, replace(session.result, notes=(note,)))
    separated.bench.notes.rows[0].buttons[0].click()
    separated.wait()
    centres = session.result.spectral.centers.value
    assert (session.run.parent, len(centres), centres[7] - centres[6]) == (1, 99, pytest.approx(5))
