"""The window on data that stay on disk."""

import os
from functools import partial
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest

from support.observations import write_flat_field
from support.on_disk import holed, write_holed
from unweave.app.gui.dialogs.export import ExportDialog
from unweave.app.gui.dialogs.preparation import PreparationDialog
from unweave.core.data import limits
from unweave.core.data.cube import Cube
from unweave.core.io import opened


def test_a_cube_overwritten_while_open_gives_a_message_and_opens_again(user, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "HELD_BYTES", 100)
    user.open(path := write_holed(tmp_path / "cube.fits"))
    viewer, spectrum = user.bench.cube.viewer, user.bench.cube.spectrum
    assert user.session.cube.on_disk
    os.truncate(path, 3000)
    viewer.set_channel(3)
    assert "cube.fits has changed" in user.error()
    spectrum.show_pixel(30, 12)
    assert spectrum.extracted is None
    assert "cube.fits has changed" in spectrum.title.text()
    user.open(write_holed(path))
    spectrum.show_pixel(30, 12)
    shown = spectrum.extracted.values
    assert np.isfinite(shown).sum() > 15
    np.testing.assert_array_equal(shown[np.isfinite(shown)], holed()[0][np.isfinite(shown), 12, 30])


def test_the_dialog_shows_a_sketch_of_a_long_list_and_then_the_cube(user, tmp_path, monkeypatch):
    monkeypatch.setattr(opened, "SKETCH_ABOVE_EVENTS", 100)
    user.open(write_flat_field(tmp_path / "events.fits"))
    user.do("prepare")
    dialog, said = user.dialog(PreparationDialog), []
    monkeypatch.setattr(dialog.facts, "setText", said.append)
    dialog.form.entries["pixel"].line.setText("4")
    user.until(lambda: dialog.preview)
    assert any("16 × 16 pixels, from a sample" in text and text.endswith("%") for text in said)
    assert "20,000 counts" in said[-1]
    dialog.reject()


@pytest.fixture
def gate(separated, monkeypatch):
    """Holds each pass over a cube until ``release`` is set, and lists them in ``passes``."""
    blocks, made = Cube.blocks, SimpleNamespace(release=Event(), passes=[])

    def held(cube, *arguments, **options):
        made.passes.append(cube)
        made.release.wait(30)
        return blocks(cube, *arguments, **options)

    monkeypatch.setattr(Cube, "blocks", held)
    yield made
    made.release.set()


def cancel_at(gate, user, cancel=None):
    user.until(lambda: gate.passes)
    (cancel or partial(user.do, "cancel", wait=False))()
    gate.release.set()
    user.wait()


def test_cancel_stops_the_counting_of_components(separated, gate):
    separated.session.edit("setting", settings=separated.session.plan.settings.changed(noise="gaussian"))
    cancel_at(gate, separated)
    assert len(gate.passes) == 1
    assert separated.session.scree is None
    assert "not been counted" in separated.bench.setup.support.text()


@pytest.mark.parametrize("way", ["cancel", "another run"])
def test_a_verdict_that_is_no_longer_wanted_stops_and_is_made_on_return(separated, gate, way):
    user, words = separated, separated.bench.residuals.words

    def leave():
        user.do("tab_cube", wait=False)
        user.session.show_run(None)
        user.session.show_run(1)

    user.do("tab_residuals", wait=False)
    assert words.text() == "Judging the fit…"
    cancel_at(gate, user, None if way == "cancel" else leave)
    assert len(gate.passes) == 2  # The first tells the noise model from one block.
    assert words.text().startswith("Cancelled") == (way == "cancel")
    user.do("tab_cube")
    user.do("tab_residuals")
    assert "reduced χ²" in words.text()


def test_cancel_stops_the_reading_of_a_runs_cube_and_a_click_starts_it_again(separated, gate):
    session, history = separated.session, separated.bench.history
    session.restore(session.saved(), None)
    cancel_at(gate, separated)
    assert session.cube is None
    history.clicked.emit(history.currentIndex())
    separated.wait()
    assert separated.can("continue")


def test_a_cancelled_export_writes_nothing_and_can_be_started_again(separated, gate, tmp_path):
    separated.do("export")
    dialog = separated.dialog(ExportDialog)
    dialog.folder.setText(str(folder := tmp_path / "products"))
    separated.click("Export", dialog)
    cancel_at(gate, separated, partial(separated.click, "Cancel", dialog))
    assert "cancelled" in dialog.problem.text()
    assert not folder.exists()
    separated.click("Export", dialog)
    separated.wait()
    assert (folder / "components.csv").exists()


def test_counting_judging_and_replaying_show_their_progress(separated):
    separated.bench.setup.quick.click()  # A full fit cannot know how many iterations it has yet to take.
    separated.do("separate")
    session, jobs, furthest = separated.session, separated.window.jobs, {}
    jobs.changed.connect(lambda: furthest.update({job.key: job.fraction or 0 for job in jobs.active}))
    session.restore(session.saved(), None)
    separated.wait()
    session.edit("setting", settings=session.plan.settings.changed(noise="gaussian"))
    separated.do("tab_residuals")
    separated.do("replay")
    assert min(furthest[key] for key in ("scree", "residuals", "replay")) > 0.4
