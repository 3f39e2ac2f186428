import numpy as np
import pytest
from PyQt6.QtCore import QMimeData, QPoint, QPointF, Qt
from PyQt6.QtGui import QDragEnterEvent, QDropEvent
from PyQt6.QtWidgets import QApplication, QComboBox

from support.views import LEFT, colour_at, drag_pixels, heard, hover, make_axis, make_wcs, on_plot, place, show, wheel
from unweave.app.gui.views.components.card import ComponentCard
from unweave.app.gui.views.components.gallery import ComponentGallery, packed
from unweave.app.gui.views.images.composite import PRIMARIES, CompositeView
from unweave.app.gui.views.mime import MODEL_MIME
from unweave.core.products.palette import component_colour

RNG = np.random.default_rng(0)
SPECTRA, MAPS = RNG.random((3, 6)), RNG.random((3, 30, 40))


@pytest.fixture
def gallery(qtbot):
    gallery = show(qtbot, ComponentGallery(), (1000, 600))
    gallery.set_axes(make_axis(np.arange(1, 7)), make_wcs(), "count")
    gallery.set_components(["a", "b", "c"])
    gallery.set_spectra(SPECTRA)
    gallery.set_maps(MAPS)
    gallery.flush()
    QApplication.processEvents()
    return gallery


def test_wide_cards_take_two_columns_in_as_few_rows_as_fit():
    assert packed([2, 1, 1], 5) == (4, [(0, 0, 2), (0, 2, 1), (0, 3, 1)])
    assert packed([1, 2, 2], 4) == (3, [(0, 0, 1), (0, 1, 2), (1, 0, 2)])
    assert packed([2, 1], 1) == (1, [(0, 0, 1), (1, 0, 1)])


def test_each_card_ends_on_the_last_of_a_stream_of_updates(gallery, qtbot):
    for factor in range(1, 6):
        gallery.set_spectra(SPECTRA * factor)
        gallery.set_maps(MAPS * factor)
        QApplication.processEvents()
    qtbot.waitUntil(lambda: all(np.array_equal(c.map_view.image, 5 * MAPS[c.index]) for c in gallery.cards))
    for index, card in enumerate(gallery.cards):
        np.testing.assert_allclose(card.plot.lines[0].getData()[1], 5 * SPECTRA[index])
        assert card.plot.curves[0].colour == card.map_view.scale.colour_map == component_colour(index)


def test_a_hidden_gallery_catches_up_when_shown(gallery, qtbot):
    gallery.hide()
    gallery.set_maps(-MAPS)
    gallery.show()
    qtbot.waitUntil(lambda: np.array_equal(gallery.cards[2].map_view.image, -MAPS[2]))


def test_zoom_and_cursor_are_linked(gallery):
    canvas = gallery.cards[1].map_view.canvas
    hover(canvas, 8, 21)
    assert gallery.readout.text().endswith("x 8  y 21")
    assert gallery.cards[2].map_view.canvas.marker == (8, 21)
    assert [card.value.text() for card in gallery.cards] == [f"{value:.5g}" for value in MAPS[:, 21, 8]]
    wheel(canvas, place(canvas, 8, 21), 2)
    assert {card.map_view.canvas.view for card in gallery.cards} == {canvas.view}
    assert canvas.view.zoom > 1
    plot = gallery.cards[0].plot
    gallery.grab()
    wheel(plot.viewport(), on_plot(plot, 2), 1)
    assert gallery.cards[2].plot.box.viewRange()[0] == pytest.approx(plot.box.viewRange()[0])
    assert plot.box.viewRange()[0][1] < 6.5


def test_renaming_and_selecting(gallery, qtbot):
    renames, selections, edit = heard(gallery.renamed), heard(gallery.selection_changed), gallery.cards[1].name_edit
    for typed in (" <i>Jet</i> ", "  "):
        edit.selectAll()
        qtbot.keyClicks(edit, typed)
        gallery.set_components([card.name for card in gallery.cards])  # A live update, in mid-word.
        qtbot.keyClick(edit, Qt.Key.Key_Return)
    assert (renames, edit.text()) == ([(1, "<i>Jet</i>")], "<i>Jet</i>")
    drag_pixels(gallery.cards[2].map_view.canvas, (3, 3), (3, 3))
    gallery.set_components(["a", "b"])
    assert selections == [(1,), (2,), (-1,)]


@pytest.mark.parametrize(("form", "expected"), [(MODEL_MIME, [(2, "Hα")]), ("text/uri-list", [])])
def test_a_model_can_be_dropped_on_a_card(gallery, form, expected):
    drops, data = heard(gallery.model_dropped), QMimeData()
    data.setData(form, "Hα".encode())
    rest = (Qt.DropAction.CopyAction, data, LEFT, Qt.KeyboardModifier.NoModifier)
    target = gallery.cards[2].plot.viewport()
    for event in (QDragEnterEvent(QPoint(50, 30), *rest), QDropEvent(QPointF(50, 30), *rest)):
        QApplication.sendEvent(target, event)
    assert drops == expected


def test_maps_keep_one_size_whatever_stands_below_them(gallery, qtbot):
    gallery.set_controls(0, box := QComboBox())
    gallery.set_details(0, "Γ = 2", ["A long warning that has to wrap. " * 4])
    gallery.set_components(["a", "b", "c"])
    qtbot.wait(30)
    assert box.isVisible()
    assert len({card.map_view.height() for card in gallery.cards}) == 1
    warning = gallery.cards[0].warnings
    assert warning.height() >= warning.heightForWidth(warning.width())


def test_the_composite_gives_each_ticked_map_a_primary(qtbot):
    view, maps = show(qtbot, CompositeView()), np.zeros((4, 30, 40))
    for index in range(4):
        maps[index, 5, 10 * index] = 10.0 ** (-5 * index)
    maps[:, 9, 9] = np.nan
    view.set_maps(maps, list("abcd"))
    view.display.colour_map.setCurrentText(PRIMARIES)
    view.components.item(1).setCheckState(Qt.CheckState.Unchecked)
    assert [colour_at(view.canvas, 10 * index, 5) for index in range(4)] == ["#ff0000", "#000000", "#00ff00", "#0000ff"]
    assert view.canvas.pixels[9, 9] == 0


def test_warnings_take_few_lines_from_the_maps(qtbot):
    qtbot.addWidget(card := ComponentCard(0))
    card.set_details("", ["It is 6.5% away. Try another model.", "kt is at the edge.", "So is nh."])
    assert card.warnings.text() == "⚠ It is 6.5% away. 2 more in Notes."
    assert "Try another model.\nkt is at the edge." in card.warnings.toolTip()


def test_the_values_under_a_resting_pointer_follow_the_maps(gallery):
    hover(gallery.cards[1].map_view.canvas, 8, 21)
    gallery.set_maps(7 * MAPS)
    gallery.flush()
    assert [card.value.text() for card in gallery.cards] == [f"{7 * value:.5g}" for value in MAPS[:, 21, 8]]
