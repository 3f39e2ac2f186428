"""The full fit in the window: its iterations, parameter maps and point sources, and the controls for them."""

from dataclasses import replace
from itertools import count
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest

from support.window import GRADIENT, QUASAR, write_rotating_galaxy
from unweave.app.gui import live
from unweave.app.gui.run_state import Live
from unweave.core.separation.mapping.fitted import fitted_pixels
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.recipe import Recipe, blind_components
from unweave.core.separation.snapshot import Snapshot


@pytest.fixture
def ready(user, tmp_path):
    """A user who is about to fit rotating gas, stars, and a quasar whose place they have listed."""
    write_rotating_galaxy(tmp_path / "galaxy.fits")
    user.open(tmp_path / "galaxy.fits")
    user.bench.setup.count.setValue(2)
    user.pick(user.bench.setup.add_model, "Hα")
    (listed := tmp_path / "quasar.reg").write_text("image\npoint(34,20)\n")
    user.select(user.bench.setup.points, "From a file…")
    user.choose_file(listed)
    return user


def drawn_iterations(monkeypatch, seconds):
    """Of a run of two components whose 40 iterations take so many `seconds` each, on a clock of its own."""
    clock, sent, steps = SimpleNamespace(now=0.0), [], count(1)

    def solve(*_):
        for iteration in steps:
            clock.now += seconds
            last = "result" if iteration > 40 else None
            yield Snapshot("fit", 0, min(iteration, 40), np.eye(2), lambda: np.zeros((2, 3, 3)), result=last)

    monkeypatch.setattr(live, "solve", solve)
    monkeypatch.setattr(live, "perf_counter", lambda: clock.now)
    job = SimpleNamespace(send=sent.append, progress=lambda _: None, paused=False)
    live.drive(None, SimpleNamespace(model_refs=()), {}, Event(), job)
    assert [one.iteration for news in sent for one in news.iterations] == list(range(1, 41))
    return [news.frame.iteration for news in sent if news.frame]


def test_every_iteration_is_drawn_unless_they_come_faster_than_drawing_can_afford(monkeypatch):
    assert drawn_iterations(monkeypatch, 2.2 * live.SECONDS_PER_MAP) == list(range(1, 41))
    assert len(drawn_iterations(monkeypatch, 0.5 * live.SECONDS_PER_MAP)) in (10, 11)


def test_maps_and_points_appear_during_the_fit_and_stay_with_the_result(ready, monkeypatch):
    user, session, gallery = ready, ready.session, ready.bench.components.gallery
    monkeypatch.setattr(live, "SECONDS_PER_MAP", 0)
    monkeypatch.setattr(live, "SHORTEST_FRAME_SECONDS", 0)
    seen = []

    def look():
        gallery.flush()
        if session.frame and session.frame.parameter_maps and session.running:
            card = gallery.cards[0]
            model = user.bench.components.choosers[0].text()
            seen.append((session.frame, card.pane.view.image, card.map_view.points.places, model))

    session.frame_changed.connect(look)
    user.do("separate")
    frame, image, places, model = seen[-1]
    np.testing.assert_array_equal(image, frame.parameter_maps[0].velocity)
    np.testing.assert_allclose(places, [QUASAR[:2]], atol=0.1)
    assert session.result.components[0].model.name in model
    assert user.bench.iterations.plot.shows_cost

    gallery.flush()
    result, (knots, stars), points = session.result, gallery.cards, gallery.points_card
    velocity = knots.pane.view.image
    assert velocity[9, 28] - velocity[31, 14] == pytest.approx(14 * GRADIENT * 299_792 / 1.086, rel=0.1)
    assert "±" in knots.details.text() and stars.pane is None
    stars.map_view.cursor_moved.emit(28, 9)
    assert "±" in knots.pane.value.text()
    table = points.table.model()
    assert (table.rowCount(), table.index(0, 0).data()) == (1, "33.0, 19.0")
    assert float(table.index(0, 1).data().split(" ±")[0].replace(",", "")) == pytest.approx(QUASAR[2], rel=0.05)
    assert result.spectral.centers.value[points.plot.curves[0].values.argmax()] == pytest.approx(7050, abs=8)
    user.bench.components.points.click()
    gallery.flush()
    assert not points.isVisible() and not len(stars.map_view.points.places)

    user.do("tab_cube")
    spectrum, region = user.bench.cube.spectrum, np.zeros((36, 40), bool)
    region[7:20, 26:34] = True  # a knot, and a corner of the quasar
    for pixels, show in (
        (np.array([19 * 40 + 33]), lambda: spectrum.show_pixel(33, 19)),
        (np.flatnonzero(region), lambda: spectrum.show_region(region)),
    ):
        show()
        found = spectrum.extracted
        np.testing.assert_allclose(
            found.parts.sum(axis=0) + found.points, fitted_pixels(result, pixels).sum(axis=1), rtol=1e-5
        )
        assert found.points.max() > 1
        assert spectrum.plot.areas[2].label == "Point sources"

    user.do("tab_components")
    user.bench.iterations.slider.setValue(1)
    user.wait()
    gallery.flush()
    assert not knots.pane.isVisible() and gallery.widths == [1, 1]


def test_the_choice_of_maps_holds_for_the_next_runs(ready):
    user, page, box = ready, ready.bench.parameter_maps, ready.bench.setup.settings.boxes["vary"]
    user.select(box, "None")
    user.do("separate")
    assert not user.session.result.parameter_maps
    user.do("tab_parameters")
    assert page.rule.currentText() == "None"
    user.select(page.rule, "The data decide")
    user.click("Refit", page)
    user.wait()
    assert user.session.result.recipe.vary is None and box.currentText() == "The data decide"
    assert [one.name for one in user.session.result.parameter_maps] == ["redshift"]
    assert page.boxes[0].isChecked()


def test_quick_runs_and_lists_of_points_are_run_undone_and_saved(ready, new_user, tmp_path):
    user, setup, session = ready, ready.bench.setup, ready.session
    user.select(setup.points, "Find them")
    setup.quick.click()
    user.do("separate")
    assert session.result.point_sources is None and all(one.cost is None for one in session.snapshots[1])
    assert user.bench.history.item(0).text().endswith("quick")
    user.do("undo")
    assert session.plan.settings.refine and not setup.quick.isChecked()

    (listed := tmp_path / "stars.reg").write_text("image\npoint(34,20)\npoint(7,7)\n")
    user.select(setup.points, "From a file…")
    assert setup.points.currentText() == "Find them"
    user.choose_file(listed)
    user.do("separate")
    gallery = user.bench.components.gallery
    gallery.flush()
    view = gallery.cards[0].map_view
    (star,) = np.flatnonzero(np.hypot(*(view.points.places - 6).T) < 0.5)
    for (x, y), index in (((6, 6), star), ((33, 19), 1 - star)):
        view.cursor_moved.emit(x, y)
        view.canvas.clicked.emit()
        assert gallery.points_card.current == gallery.cards[1].map_view.points.chosen == index
        np.testing.assert_allclose(
            gallery.points_card.plot.curves[0].values, session.result.point_sources.spectra[index]
        )

    user.select(setup.points, "None")
    assert session.plan.settings.points == "none"
    user.do("undo")
    setup.quick.click()
    user.do("save_session")
    user.choose_file(tmp_path / "work.unweave")
    other = new_user()
    other.open(tmp_path / "work.unweave")
    assert (other.bench.setup.points.currentText(), other.bench.setup.quick.isChecked()) == ("stars.reg", True)
    other.bench.components.gallery.flush()
    assert other.bench.components.gallery.points_card.table.model().rowCount() == 2


def test_a_change_in_a_pause_of_the_fit_leaves_the_found_model_in_its_place(ready, monkeypatch):
    user, session, held = ready, ready.session, Event()

    def slowly(*arguments, solve=live.solve):
        for snapshot in solve(*arguments):
            yield snapshot
            if snapshot.cost is not None:
                held.wait(30)

    def pause():
        if session.snapshots[1][-1].cost is not None and not held.is_set():
            user.do("pause", wait=False)
            held.set()

    monkeypatch.setattr(live, "solve", slowly)
    monkeypatch.setattr(live, "SECONDS_PER_MAP", 0)
    monkeypatch.setattr(live, "SHORTEST_FRAME_SECONDS", 0)
    session.frame_changed.connect(pause)
    user.do("separate", wait=False)
    user.until(held.is_set)
    user.assign(1, "Fixed")
    user.do("continue")
    assert [(c.model is not None, c.fixed) for c in session.result.components] == [(True, False), (False, True)]
    assert not session.result.recipe.identify and not session.unsought


def test_older_runs_give_up_their_iterations_to_stay_within_memory(separated, monkeypatch):
    monkeypatch.setattr("unweave.app.gui.session.SNAPSHOT_BYTES", 1)
    separated.do("separate")
    assert list(separated.session.snapshots) == [2]


def test_parameter_maps_follow_their_component_into_another_order():
    one = SimpleNamespace(spectra=np.eye(3), preview=lambda: np.eye(3))
    mapped = ParameterMap(0, "kt", "keV", 1.0, np.ones((1, 1)), np.ones((1, 1)))
    kept = [replace(Snapshot("fit", 0.5), **vars(one), parameter_maps=lambda: (mapped,))]
    run, order = Live(1, Recipe(components=blind_components(3)), iterations=kept).sorted_like(np.eye(3)[[1, 2, 0]])
    kept = run.iterations
    assert order == [1, 2, 0]
    assert kept[0].parameter_maps()[0].component == 2
    np.testing.assert_array_equal(kept[0].preview()[2], [1, 0, 0])
