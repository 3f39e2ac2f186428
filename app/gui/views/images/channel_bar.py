"""The channel slider, with playback."""

from PyQt6.QtCore import Qt, QTimer, pyqtSignal
from PyQt6.QtGui import QHideEvent
from PyQt6.QtWidgets import QSlider, QSpinBox, QWidget

from unweave.app.gui.views.controls import ToolButton, row

FRAMES_A_SECOND = 10


class ChannelBar(QWidget):
    """Asks for channels; `set_band` tells it what is shown."""

    band_picked = pyqtSignal(int, int)
    stepped = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.play = ToolButton("", "Play through the channels (Space)", symbol="play", checkable=True)
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.number = QSpinBox()
        self.number.setKeyboardTracking(False)
        self.number.setSpecialValueText("band")
        for control in (self.slider, self.number):
            control.setAccessibleName("Channel")
            control.setToolTip("The channel, counted from 0 (+ and − step)")
            control.valueChanged.connect(self._pick)
        self.whole = ToolButton("All", "Show all the channels together (A)", checkable=True)
        self._timer = QTimer(self)
        self._timer.setInterval(1000 // FRAMES_A_SECOND)
        self._timer.timeout.connect(self.stepped)
        self.setLayout(row(self.play, self.slider, self.number, self.whole, grow=self.slider))
        self.play.toggled.connect(self._play)
        self.whole.clicked.connect(self._pick_all)

    def set_band(self, first: int, last: int, channels: int) -> None:
        self.blockSignals(True)
        self.slider.setRange(0, channels - 1)
        self.slider.setValue((first + last) // 2 if last - first < channels - 1 else 0)
        self.number.setSpecialValueText("" if first == last else "band")
        self.number.setRange(0 if first == last else -1, channels - 1)
        self.number.setValue(first if first == last else -1)
        self.whole.setChecked(last - first == channels - 1)
        self.blockSignals(False)

    def hideEvent(self, event: QHideEvent | None) -> None:
        self.play.setChecked(False)

    def _pick(self, channel: int) -> None:
        self.band_picked.emit(channel, channel)

    def _pick_all(self) -> None:
        self.play.setChecked(False)
        self.whole.setChecked(True)
        self.band_picked.emit(0, self.slider.maximum())

    def _play(self, playing: bool) -> None:
        self.play.set_symbol("pause" if playing else "play")
        if playing:
            self._timer.start()
        else:
            self._timer.stop()
