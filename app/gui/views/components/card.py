"""One component in the gallery."""

from collections.abc import Sequence
from functools import cached_property

from PyQt6.QtCore import QEvent, QObject, QRectF, Qt, pyqtSignal
from PyQt6.QtGui import (
    QColor,
    QDragEnterEvent,
    QDragLeaveEvent,
    QDropEvent,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
)
from PyQt6.QtWidgets import QFrame, QLineEdit, QSizePolicy, QWidget

from unweave.app.gui.views.components.parameter_pane import ParameterPane
from unweave.app.gui.views.controls import LineLabel, column, is_escape, label, row, tip
from unweave.app.gui.views.images.image_view import ImageView
from unweave.app.gui.views.mime import MODEL_MIME
from unweave.app.gui.views.spectra.spectrum_plot import SpectrumPlot
from unweave.app.gui.views.theme import blend, current_theme, theme_notifier
from unweave.core.products.palette import component_colour

MARGIN = 7
SPECTRUM_TIP = "The spectrum's shape: its flux is in the map.\nIn grey, what the data ask for without any constraint."


class ComponentCard(QFrame):
    """Name, map, parameter maps, spectrum, and room for the component's controls, parameters and warnings."""

    renamed = pyqtSignal(int, str)
    chosen = pyqtSignal(int)
    model_dropped = pyqtSignal(int, str)
    zoomed = pyqtSignal(object)

    def __init__(self, index: int) -> None:
        super().__init__()
        self.index, self.colour, self.name = index, component_colour(index), ""
        self.controls: QWidget | None = None
        self._selected = self._targeted = False
        self.name_edit = QLineEdit()
        self.name_edit.setProperty("inline", True)
        self.name_edit.setMaxLength(200)
        self.name_edit.setAccessibleName("Component name")
        self.name_edit.setToolTip("The component's name: type to change it")
        self.name_edit.setAcceptDrops(False)
        self.value = LineLabel(role="muted")
        self.value.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.map_view = ImageView(from_zero=True)
        self.map_view.canvas.placeholder = "No map yet"
        self.map_view.overlays.compass = self.map_view.overlays.scale_bar = index == 0
        self.details, self.warnings = label(role="muted", shrinks=True), label(role="warning", shrinks=True)
        self.details.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        head = row(self.name_edit, self.value)
        head.setContentsMargins(14, 0, 0, 0)
        head.setStretch(0, 3)
        head.setStretch(1, 2)
        self.footer, self._foot = QWidget(), column(self.details, self.warnings, None)
        self.footer.setLayout(self._foot)
        self.footer.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.map_view.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.map_view.setMinimumHeight(150)
        self.pane: ParameterPane | None = None
        self._images = row(column(head, self.map_view, grow=self.map_view), spacing=2 * MARGIN + 6)
        self._images.setStretch(0, 1)
        self._body = column(self._images, self.footer, margin=MARGIN)
        self._body.setStretch(0, 2)
        self.setLayout(self._body)
        self.setAcceptDrops(True)
        self.set_details("")
        self.name_edit.editingFinished.connect(self._name_typed)
        for child in (self.name_edit, self.map_view.canvas):
            child.installEventFilter(self)
        theme_notifier().changed.connect(self.update)

    @cached_property
    def plot(self) -> SpectrumPlot:
        """Made on first use: a dozen plots made at once would stall the window."""
        plot = SpectrumPlot()
        plot.setAcceptDrops(False)
        plot.setToolTip(SPECTRUM_TIP)
        plot.installEventFilter(self)
        plot.zoomed.connect(self.zoomed)
        plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        plot.setMinimumHeight(100)
        self._body.insertWidget(1, plot, 1)
        self.setTabOrder(self.map_view.canvas, plot)
        return plot

    @property
    def has_plot(self) -> bool:
        return "plot" in vars(self)

    def add_pane(self) -> ParameterPane:
        """Room for parameter maps, beside the map."""
        self.pane = pane = ParameterPane(self.name_edit.sizeHint().height())
        pane.view.canvas.installEventFilter(self)
        self._images.addWidget(pane, 1)
        self.setTabOrder(self.map_view.canvas, pane.chooser)
        self.setTabOrder(pane.chooser, pane.view.canvas)
        return pane

    @property
    def views(self) -> list[ImageView]:
        return [self.map_view, *([] if self.pane is None else [self.pane.view])]

    def set_name(self, name: str) -> None:
        """A name that has not changed leaves alone what the user is typing."""
        if name != self.name:
            self.name = name
            self.name_edit.setText(name)
            self.name_edit.setCursorPosition(0)
            self.setAccessibleName(name)

    def set_details(self, text: str, warnings: Sequence[str] = ()) -> None:
        """Only the gist of the first warning is written out: every line here is taken from all the maps."""
        gist = "".join(f"⚠ {warning.partition('. ')[0].removesuffix('.')}." for warning in warnings[:1])
        gist += f" {len(warnings) - 1} more in Notes." * (len(warnings) > 1)
        for words, content, whole in ((self.details, text, text), (self.warnings, gist, "\n".join(warnings))):
            words.setText(content)
            words.setToolTip(tip(whole))
            words.setVisible(bool(content))

    def set_controls(self, controls: QWidget | None) -> None:
        if controls is not self.controls and self.controls is not None:
            self.controls.hide()
            self.controls.deleteLater()
        self.controls = controls
        if controls is not None and self._foot.indexOf(controls) < 0:
            self._foot.insertWidget(0, controls)

    def footer_height(self) -> int:
        return max(self._foot.heightForWidth(self.footer.width()), self._foot.minimumSize().height())

    def set_selected(self, selected: bool) -> None:
        self._selected = selected
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        theme, lit = current_theme(), self._selected or self._targeted
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            style = Qt.PenStyle.DashLine if self._targeted else Qt.PenStyle.SolidLine
            painter.setPen(QPen(QColor(self.colour if lit else theme.border), 2 if lit else 1, style))
            painter.setBrush(QColor(blend(theme.base, self.colour, 0.15 * self._targeted)))
            inset = 1 if lit else 0.5
            painter.drawRoundedRect(QRectF(self.rect()).adjusted(inset, inset, -inset, -inset), 6, 6)
            painter.setPen(Qt.PenStyle.NoPen)
            painter.setBrush(QColor(self.colour))
            painter.drawEllipse(QRectF(MARGIN + 1, self.name_edit.geometry().center().y() - 4, 10, 10))

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        """Working in any part of the card selects it. Esc in the name drops what was typed, and not the run."""
        if event is not None and watched is self.name_edit and self.name_edit.text() != self.name:
            if is_escape(event, QEvent.Type.KeyPress):
                self.name_edit.setText(self.name)
            elif is_escape(event, QEvent.Type.ShortcutOverride):
                event.accept()
                return True
        if event is not None and event.type() in (QEvent.Type.MouseButtonPress, QEvent.Type.KeyPress):
            self.chosen.emit(self.index)
        return False

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self.chosen.emit(self.index)

    def dragEnterEvent(self, event: QDragEnterEvent | None) -> None:
        if event is not None and (data := event.mimeData()) is not None and data.hasFormat(MODEL_MIME):
            event.acceptProposedAction()
            self._target(True)

    def dragLeaveEvent(self, event: QDragLeaveEvent | None) -> None:
        self._target(False)

    def dropEvent(self, event: QDropEvent | None) -> None:
        self._target(False)
        if event is not None and (data := event.mimeData()) is not None and data.hasFormat(MODEL_MIME):
            event.acceptProposedAction()
            self.model_dropped.emit(self.index, data.data(MODEL_MIME).data().decode(errors="replace"))

    def _target(self, targeted: bool) -> None:
        self._targeted = targeted
        self.update()

    def _name_typed(self) -> None:
        name = self.name_edit.text().strip()
        if name and name != self.name:
            self.set_name(name)
            self.renamed.emit(self.index, name)
        else:
            self.name_edit.setText(self.name)
