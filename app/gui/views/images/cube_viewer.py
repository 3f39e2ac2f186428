"""A channel or a band of a cube."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from PyQt6.QtCore import QEvent, QPointF, Qt, pyqtSignal
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.views.controls import LineLabel, ToolButton, column, is_escape, row
from unweave.app.gui.views.header_viewer import HeaderViewer
from unweave.app.gui.views.images.canvas import ARROWS
from unweave.app.gui.views.images.channel_bar import ChannelBar
from unweave.app.gui.views.images.display_bar import DisplayBar
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.images.overlay_menu import OverlayButton
from unweave.app.gui.views.pacing import Stepper
from unweave.app.gui.views.regions.region_layer import RegionLayer
from unweave.app.gui.views.regions.region_menu import RegionButton
from unweave.app.gui.views.regions.region_text import grid_of, to_text
from unweave.app.gui.views.spectra.shown_axis import ShownAxis
from unweave.app.gui.views.sums import band_image, channel_image
from unweave.core.arrays import Floats
from unweave.core.errors import InputError

if TYPE_CHECKING:
    from unweave.core.data.cube import Cube

HINT = "Wheel: zoom · right-drag: contrast · + −: channel · F: freeze"


class CubeViewer(QWidget):
    """``band`` is the first and last channel shown. `set_band` and `set_channel` emit ``band_changed``.

    ``region_selected`` gives an (ny, nx) mask, or None, and a name. ``region_intent`` gives "crop", "exclude" or
    "background", and the selected region as DS9 text.
    """

    cursor_moved = pyqtSignal(int, int)
    cursor_left = pyqtSignal()
    band_changed = pyqtSignal(int, int)
    regions_changed = pyqtSignal(str)
    region_selected = pyqtSignal(object, str)
    region_intent = pyqtSignal(str, str)
    failed = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self.band = (0, 0)
        self._cube: Cube | None = None
        self._axis = ShownAxis.numbered(1)
        self._headers: Mapping[str, str] = {}
        self._pixel: tuple[int, int] | None = None
        self._stepper = Stepper(self)
        self.view, self.display, self.channels = ImageView(), DisplayBar(), ChannelBar()
        self.canvas = self.view.canvas
        self.region_layer = RegionLayer(self.canvas)
        self.region_button, self.overlay_button = RegionButton(self.region_layer), OverlayButton(self.view)
        self.header_button = ToolButton("", "FITS header (H)", symbol="header")
        fit = ToolButton("", "Show the whole image (Home)", symbol="fit")
        self.band_label, self.value, self.position = LineLabel(), LineLabel(role="heading"), LineLabel(role="muted")
        self.value.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.position.setWhatsThis("Pixels are counted from 0, so DS9's image coordinates are larger by 1.")
        tools = row(self.display, None, self.overlay_button, self.region_button, self.header_button, fit)
        tools.setSpacing(1)
        readout = row(self.band_label, self.value)
        readout.setStretch(0, 3)
        readout.setStretch(1, 2)
        self.setLayout(column(tools, self.view, self.channels, readout, self.position, grow=self.view, margin=4))
        self.setFocusProxy(self.canvas)
        self.view.cursor_moved.connect(self._point)
        self.view.cursor_left.connect(self._point)
        self.view.cursor_moved.connect(self.cursor_moved)
        self.view.cursor_left.connect(self.cursor_left)
        self.view.redrawn.connect(self._redrawn)
        self.canvas.right_clicked.connect(self._open_menu)
        self.display.changed.connect(self._rescale)
        self.display.contrast_reset.connect(self.view.set_contrast)
        self.channels.band_picked.connect(self.set_band)
        self.channels.stepped.connect(self._play_step)
        self._stepper.progressed.connect(self._show_progress)
        self._stepper.failed.connect(self._refuse)
        self.region_layer.edited.connect(self.regions_changed)
        self.region_layer.selection_changed.connect(self._tell_selection)
        self.region_layer.drawing_changed.connect(self._read_out)
        self.region_layer.failed.connect(self.failed)
        self.region_button.failed.connect(self.failed)
        self.region_button.intended.connect(self.region_intent)
        self.header_button.clicked.connect(self.show_headers)
        fit.clicked.connect(self.canvas.fit)
        self.set_headers({})
        self.set_cube(None)

    def set_cube(self, cube: Cube | None) -> None:
        """Show all the channels of another cube together. Regions stay where they are on the sky."""
        old, self._cube, self._pixel = self._cube, cube, None
        self._stepper.cancel()
        self.channels.play.setChecked(False)
        self.overlay_button.hold.setChecked(False)
        self.region_layer.deselect()
        self.canvas.frozen = False
        self.canvas.placeholder = "No cube is open." if cube is None else "Adding up the channels…"
        self.view.set_image(None)
        for control in (self.display, self.channels, self.region_button, self.overlay_button):
            control.setEnabled(cube is not None)
        if cube is None:
            self.band_label.setText("")
            return
        if old is None or (old.counts, old.unit) != (cube.counts, cube.unit):
            self.display.restore({"stretch": "Sqrt" if cube.counts else "Linear", "limits": "99.5%", "smoothing": 0})
        self._axis = ShownAxis.of(cube.spectral)
        self._show_band(cube, 0, cube.shape[0] - 1)
        regions = self.regions() if old is None else "" if cube.wcs is None else to_text(self.region_layer.shapes)
        self.region_layer.set_text(regions, grid_of(cube), quiet=True)

    def set_headers(self, headers: Mapping[str, str]) -> None:
        self._headers = headers
        self.header_button.setEnabled(bool(headers))

    def show_headers(self) -> None:
        if self._headers:
            dialog = HeaderViewer(self._headers, self)
            dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
            dialog.show()

    def set_channel(self, channel: int) -> None:
        self.set_band(channel, channel)

    def set_band(self, first: int, last: int) -> None:
        if self._cube is not None:
            first, last = sorted(min(max(end, 0), self._cube.shape[0] - 1) for end in (first, last))
            if (first, last) != self.band:
                self._show_band(self._cube, first, last)
                self.band_changed.emit(first, last)

    def set_regions(self, text: str) -> None:
        if self._cube is None:
            self.region_layer.text = text
        elif text != self.regions():
            self.region_layer.set_text(text, grid_of(self._cube))

    def regions(self) -> str:
        return self.region_layer.text

    def state(self) -> dict[str, Any]:
        return self.display.state() | self.overlay_button.state() | {"band": list(self.band)}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take what is usable from a `state`. Call it after `set_cube`."""
        self.display.restore(state)
        self.overlay_button.restore(state)
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            self.set_band(*map(int, state["band"]))

    def event(self, event: QEvent | None) -> bool:
        """While Esc has a region to drop, it must not reach the window, where it cancels the run."""
        if is_escape(event, QEvent.Type.ShortcutOverride) and (self.region_layer.drawing or self.region_layer.selected):
            assert event is not None
            event.accept()
            return True
        return super().event(event)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is None or self._cube is None:
            return super().keyPressEvent(event)
        key, layer, switches = Qt.Key, self.region_layer, self.overlay_button.switches
        keys: dict[int, Callable[[], object]] = {
            **dict.fromkeys((key.Key_Plus, key.Key_Equal), partial(self._step, 1)),
            **dict.fromkeys((key.Key_Delete, key.Key_Backspace), layer.delete),
            **dict.fromkeys((key.Key_Return, key.Key_Enter), self._place_region),
            key.Key_Minus: partial(self._step, -1),
            key.Key_Space: self.channels.play.toggle,
            key.Key_A: self.channels.whole.click,
            key.Key_F: self._freeze,
            key.Key_G: switches["grid"].toggle,
            key.Key_C: switches["contours"].toggle,
            key.Key_H: self.show_headers,
            key.Key_N: layer.select_next,
            key.Key_Escape: partial(layer.draw, "") if layer.drawing else layer.deselect,
        }
        if event.modifiers() & (Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.AltModifier):
            keys = {arrow: partial(layer.nudge, *way) for arrow, way in ARROWS.items()}
        keys.get(event.key(), event.ignore)()

    def _show_band(self, cube: Cube, first: int, last: int) -> None:
        self.band = (first, last)
        self.channels.set_band(first, last, cube.shape[0])
        show = partial(self._show_image, cube, first, last)
        if first == last:
            self._stepper.cancel()
            try:
                show(channel_image(cube, first))
            except InputError as error:
                self._refuse(str(error))
        else:
            self._stepper.start(band_image(cube, first, last), show)

    def _show_progress(self, fraction: float) -> None:
        if self._cube is not None and self._cube.on_disk:
            self.band_label.setText(f"Adding up the channels… {fraction:.0%}")

    def _refuse(self, message: str) -> None:
        """The cube's file has changed or gone. The old image would pass for that of the new band."""
        self.channels.play.setChecked(False)
        self.band_label.setText("")
        self.canvas.placeholder = "The cube can no longer be read."
        self.view.set_image(None)
        self.failed.emit(message)

    def _show_image(self, cube: Cube, first: int, last: int, image: Floats) -> None:
        what = (
            f"channel {first}" if first == last else f"{'mean' if cube.density else 'sum'} of channels {first}–{last}"
        )
        where = self._axis.describe(first, last)
        self.band_label.setText(f"{where} · {what}" if where else what.capitalize())
        self.view.set_image(image, cube.wcs, cube.unit)

    def _step(self, step: int) -> None:
        """From a band, the first step goes to the channel at which the slider stands."""
        self.set_channel(self.channels.slider.value() + step * (self.band[0] == self.band[1]))

    def _play_step(self) -> None:
        if self.band == (len(self._axis) - 1,) * 2:
            self.set_channel(0)
        else:
            self._step(1)

    def _rescale(self) -> None:
        self.view.set_scale(self.display.scale(self.view.scale))

    def _redrawn(self) -> None:
        self.display.show_limits(self.view.limits)
        self._read_out()

    def _point(self, x: int = -1, y: int = -1) -> None:
        self._pixel = (x, y) if self.view.holds(x, y) else None
        self._read_out()

    def _read_out(self) -> None:
        pixel, kind = self._pixel, self.region_layer.drawing.lower()
        self.value.setText("" if pixel is None else self.view.value_text(*pixel))
        if kind:
            self.position.setText(f"Drag outwards from the centre of the {kind}. Esc cancels.")
        elif pixel is None:
            self.position.setText("" if self._cube is None else HINT)
        else:
            self.position.setText("Frozen (F)   " * self.canvas.frozen + self.view.position_text(*pixel))

    def _freeze(self) -> None:
        self.canvas.frozen = not self.canvas.frozen and self._pixel is not None
        self.canvas.set_marker(self._pixel if self.canvas.frozen else None)
        self._read_out()

    def _place_region(self) -> None:
        if self.region_layer.drawing:
            point = (
                QPointF(*self._pixel) if self._pixel else self.canvas.to_picture(self.canvas.visible_rect().center())
            )
            self.region_layer.press(point)
            self.region_layer.release(point)

    def _tell_selection(self) -> None:
        self.region_selected.emit(*self.region_layer.selection())

    def _open_menu(self, position: QPointF) -> None:
        if (index := self.region_layer.index_at(self.canvas.to_picture(position))) is not None:
            self.region_layer.select(index)
        self.region_button.entries.popup(self.canvas.mapToGlobal(position.toPoint()))
