import astropy.units as u
import numpy as np
import pytest
from PyQt6.QtCore import QPointF, Qt
from PyQt6.QtWidgets import QInputDialog, QMessageBox

from support.instruments import spectrum_of, xray_cube
from support.products import axis
from support.radio import REST
from unweave.app.gui.models.create import CreateDialog
from unweave.app.gui.models.manager import ModelManager
from unweave.app.gui.models.strip import RankedStrip
from unweave.app.gui.views.mime import MODEL_MIME
from unweave.core import family_model, load_model
from unweave.core.data.cube import Cube
from unweave.core.models import shelf
from unweave.core.models.families.catalogue import build_family
from unweave.core.models.library import parse_model, resolve
from unweave.core.models.projection import angle_between
from unweave.core.models.reference import ModelRef

CUBE = xray_cube()
SPECTRA = np.array(
    [spectrum_of("powerlaw", CUBE, photon_index=2.2, nh=0.8), spectrum_of("line", CUBE, centre=6.4, width=0.1)]
)
PATIENCE = 120_000


@pytest.fixture(scope="module")
def powerlaw():
    return family_model("powerlaw", CUBE)


@pytest.fixture
def shown(qtbot, jobs, powerlaw, tmp_path, monkeypatch):
    """Shows a panel on two components, with a library that holds one saved power law."""
    key = next(entry.path.stem for entry in shelf.entries() if entry.cached and entry.digest == powerlaw.digest)
    monkeypatch.setenv("UNWEAVE_HOME", str(tmp_path / "home"))
    shelf.to_cache(key, powerlaw)
    shelf.add(powerlaw, "<b>Nebula")

    def show(kind):
        qtbot.addWidget(panel := kind(jobs))
        panel.errors = []
        jobs.failed.connect(panel.errors.append)
        panel.settle = lambda: qtbot.waitUntil(lambda: jobs.idle and panel.settled, timeout=PATIENCE)
        panel.set_cube(CUBE)
        panel.set_components(["Wind", "Iron"], SPECTRA)
        panel.resize(1080, 600)
        panel.show()
        panel.settle()
        return panel

    return show


@pytest.fixture
def manager(shown):
    made = shown(ModelManager)
    choose(made, "<b>Nebula")
    return made


def titles(panel):
    return [row.candidate.title for row in panel.models.rows]


def choose(manager, title):
    manager.models.setCurrentRow(titles(manager).index(title))
    manager.settle()


def click(qtbot, plot, x, y):
    qtbot.mouseClick(
        plot.viewport(), Qt.MouseButton.LeftButton, pos=plot.mapFromScene(plot.box.mapViewToScene(QPointF(x, y)))
    )


def test_the_strip_ranks_and_a_click_or_a_drag_assigns(shown, qtbot):
    strip = shown(RankedStrip)
    assert set(titles(strip)[:3]) == {"Absorbed power law", "<b>Nebula", "Cut-off power law"}
    strip.set_selected(1)
    strip.settle()
    assert titles(strip)[0] == "Gaussian line"
    item = strip.models.item(0)
    with qtbot.waitSignal(strip.assigned) as signal:
        qtbot.mouseClick(
            strip.models.viewport(), Qt.MouseButton.LeftButton, pos=strip.models.visualItemRect(item).center()
        )
    assert signal.args == [1, parse_model("line")]
    assert ModelRef.model_validate_json(bytes(strip.models.mimeData([item]).data(MODEL_MIME))) == parse_model("line")
    assert len(shelf.entries()) == 2


def test_sliders_and_landscape_walk_the_manifold_over_the_component(manager, qtbot):
    explorer = manager.explorer
    assert manager.minimumSizeHint().width() < 900 and manager.minimumSizeHint().height() < 560
    assert explorer.sliders.labels[0].text() == "Photon index = 2.2"
    assert explorer.spectrum.curves[1].values == pytest.approx(SPECTRA[0], abs=1e-3 * SPECTRA[0].max())
    found = explorer.landscape.landscape
    lowest = [
        places[i]
        for places, i in zip(found.places, np.unravel_index(found.angles.argmin(), found.angles.shape), strict=True)
    ]
    assert lowest == pytest.approx(found.exact.coordinates, abs=0.1)
    explorer.sliders.bars[0].setValue(explorer.sliders.bars[0].maximum() // 2)
    wanted = spectrum_of("powerlaw", CUBE, photon_index=2.25, nh=0.8)
    assert angle_between(explorer.spectrum.curves[1].values, wanted) < 1e-3
    click(qtbot, explorer.landscape, 1.0, 0.5)
    readings = explorer.model.parameters_at(explorer.sliders.point)
    assert [reading.value for reading in readings] == pytest.approx([1, 10**0.5], rel=0.05)
    explorer.best.click()
    assert explorer.sliders.labels[0].text() == "Photon index = 2.2"


def test_assigning_names_the_very_model(manager, qtbot, powerlaw):
    with qtbot.waitSignal(manager.selected):
        manager.components.activated.emit(1)
    with qtbot.waitSignal(manager.assigned) as signal:
        manager.give.click()
    assert signal.args[0] == 1 and resolve(signal.args[1], CUBE).digest == powerlaw.digest


def test_rename_duplicate_export_import_and_delete(manager, powerlaw, tmp_path):
    manager.commands["rename"].trigger()
    dialog = manager.findChild(QInputDialog)
    dialog.setTextValue("Crab")
    dialog.accept()
    manager.settle()
    manager.commands["duplicate"].trigger()
    manager.settle()
    assert manager.current.title == "Crab 2"
    manager.export(path := tmp_path / "crab.model")
    manager.settle()
    assert load_model(path).digest == powerlaw.digest
    (bad := tmp_path / "bad.model").write_text("no")
    manager.import_files([path, bad])
    manager.settle()
    assert ["bad.model is not an Unweave model" in str(error) for error in manager.errors] == [True]
    choose(manager, "Crab")
    for answer, left in (("Cancel", 3), ("Delete", 2)):
        manager.commands["delete"].trigger()
        box = manager.findChildren(QMessageBox)[-1]
        next(button for button in box.buttons() if answer in button.text()).click()
        manager.settle()
        assert len([entry for entry in shelf.entries() if not entry.cached]) == left
    assert "Crab" not in titles(manager)


def test_a_model_for_other_channels_is_not_drawn_over_the_component(manager):
    manager.set_cube(xray_cube(50))
    manager.settle()
    assert manager.explorer.model is None and "rebuilt" in manager.explorer.notes.text()


def test_create_with_ranges_and_anchors_after_a_refusal_and_a_cancel(manager, qtbot):
    manager.new.click()
    dialog = manager.findChild(CreateDialog)
    dialog.form.set_family("thermal")
    qtbot.waitUntil(dialog.train.isEnabled, timeout=PATIENCE)
    ranges = dialog.form.ranges
    ranges["kt"].lo.setText("0.2")
    qtbot.waitUntil(lambda: "within 1.3 to 20" in dialog.message.text(), timeout=PATIENCE)
    assert not dialog.train.isEnabled()
    ranges["kt"].lo.setText("2")
    for name in ("abundance", "nh"):
        ranges[name].free.setChecked(False)
        ranges[name].lo.setText("1")
    qtbot.waitUntil(dialog.train.isEnabled, timeout=PATIENCE)
    dialog.by_hand.setChecked(True)
    assert not dialog.train.isEnabled()
    for height in (0, 0.9):
        click(qtbot, dialog.spectra, 3, height)
    picked = [dialog.spectra.curves[row].values for row in dialog.anchors]
    dialog.name.setText("Shell")
    dialog.train.click()
    dialog.cancel.click()
    manager.settle()
    assert dialog.isVisible() and shelf.saved("Shell") is None
    with qtbot.waitSignal(dialog.created, timeout=PATIENCE):
        losses = []
        dialog.created.connect(lambda _: losses.extend(dialog.loss.losses))
        dialog.train.click()
    manager.settle()
    model = manager.explorer.model
    assert len(losses) > 10 and losses[-1] < losses[0]
    assert (manager.current.title, [str(p) for p in model.info.parameters if p.free]) == ("Shell", ["kt 2 to 15 keV"])
    assert angle_between(model.anchors, np.array(picked)).max() < 1e-9
    assert not manager.errors


def test_misfits_to_another_component_are_not_left_on_show(shown):
    strip = shown(RankedStrip)
    strip.set_selected(1)
    assert strip.heading.text() == "Ranking the models…"
    assert not any("misfit" in strip.models.item(row).text() for row in range(strip.models.count()))
    strip.settle()
    assert strip.heading.text() == "Best fits to Iron"


def test_a_model_with_its_own_ranges_is_listed_in_words(shown):
    family_model("powerlaw", CUBE, ranges={"photon_index": (1, 3), "nh": 0.8})
    models = shown(RankedStrip).models
    listed = [models.item(row).text().split("\n")[:2] for row in range(models.count())]
    assert ["Absorbed power law", "Photon index 1 to 3, N_H = 0.8 × 10²² cm⁻²"] in listed


def test_ranges_that_were_typed_over_cannot_be_trained(manager, qtbot):
    manager.new.click()
    dialog = manager.findChild(CreateDialog)
    qtbot.waitUntil(dialog.train.isEnabled, timeout=PATIENCE)
    dialog.form.ranges["nh"].hi.setText("2")
    dialog._timer.stop()
    dialog._timer.timeout.emit()  # The pause in typing is over, and the new ranges are being looked at.
    for _ in range(2):
        dialog.by_hand.toggle()
    assert not dialog.train.isEnabled()
    qtbot.waitUntil(dialog.train.isEnabled, timeout=PATIENCE)


def test_a_radio_line_is_given_its_ranges_in_km_s(shown, qtbot):
    spectral = axis(np.linspace(1.4088e9, 1.4056e9, 81), u.Hz, "frequency", rest_frequency=REST)
    manager = shown(ModelManager)
    manager.set_components([], None)
    manager.set_cube(Cube(np.ones((80, 2, 2)), np.ones((1, 1, 1), bool), spectral, unit="Jy/beam", density=True))
    manager.settle()
    assert not [row for row in manager.ranked if "[" in row.candidate.title]
    manager.new.click()
    dialog = manager.findChild(CreateDialog)
    dialog.form.set_family("line")
    qtbot.waitUntil(dialog.train.isEnabled, timeout=PATIENCE)
    centre = dialog.form.ranges["centre"]
    assert float(centre.lo.text()) == pytest.approx(299_792.458 * (1 - 1.4088e9 / REST.value), abs=10)
    centre.lo.setText("2700")
    centre.hi.setText("2900")
    qtbot.waitUntil(dialog.train.isEnabled, timeout=PATIENCE)
    built = build_family(dialog._look.spec, manager.cube).parameters[0]
    assert [built.hi, built.lo] == pytest.approx(REST.value * (1 - np.array([2700, 2900]) / 299_792.458), rel=1e-9)
