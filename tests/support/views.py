"""Small cubes for the views, and a user's mouse and eyes."""

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from PyQt6.QtCore import QEvent, QPoint, QPointF, Qt
from PyQt6.QtGui import QMouseEvent, QWheelEvent
from PyQt6.QtWidgets import QApplication

from unweave.core.data.cube import Cube
from unweave.core.data.spectral import SpectralAxis

LEFT, RIGHT, NO_BUTTON = Qt.MouseButton.LeftButton, Qt.MouseButton.RightButton, Qt.MouseButton.NoButton


def make_wcs(centre=(228.48, -59.14), turn=0.0, size=2.0, axes=("RA---TAN", "DEC--TAN")):
    """Pixels of `size` arcseconds, with (20, 15) at `centre`."""
    wcs, cos, sin = WCS(naxis=2), np.cos(np.radians(turn)), np.sin(np.radians(turn))
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = list(axes), list(centre), [21, 16]
    wcs.wcs.cd = np.array([[-cos, sin], [sin, cos]]) * size / 3600
    wcs.wcs.set()
    return wcs


def make_axis(centers, width=1.0, unit=u.keV, kind="energy", **more):
    centers, half = np.asarray(centers, float) * unit, np.asarray(width) / 2 * unit
    return SpectralAxis(centers, centers - half, centers + half, kind, **more)


def make_cube(data=None, **fields):
    """By default, 6 channels of 30 × 40 pixels."""
    data = np.random.default_rng(0).uniform(1, 2, (6, 30, 40)) if data is None else data
    usual = {"valid": np.ones((1, *data.shape[1:]), bool), "spectral": make_axis(np.arange(len(data)) + 1)}
    return Cube(data=data, **(usual | {"wcs": make_wcs(), "unit": "count"} | fields))


def show(qtbot, widget, size=(620, 560)):
    qtbot.addWidget(widget)
    widget.resize(*size)
    widget.show()
    QApplication.processEvents()
    return widget


def finish(steps):
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def heard(signal):
    """A list that fills with the arguments of each emission."""
    calls = []
    signal.connect(lambda *arguments: calls.append(arguments))
    return calls


def place(canvas, x, y):
    """Where pixel (x, y) of a fitted picture should be on screen, worked out apart from the canvas's transform."""
    ny, nx = canvas.shape
    size = min(canvas.width() / nx, canvas.height() / ny)
    return QPointF(canvas.width() / 2 + (x + 0.5 - nx / 2) * size, canvas.height() / 2 - (y + 0.5 - ny / 2) * size)


def colour_at(canvas, x, y):
    return canvas.grab().toImage().pixelColor((place(canvas, x, y) * canvas.devicePixelRatioF()).toPoint()).name()


def mouse(widget, kind, position, button=NO_BUTTON, held=NO_BUTTON, keys=Qt.KeyboardModifier.NoModifier):
    event = QMouseEvent(kind, position, widget.mapToGlobal(position), button, held, keys)
    QApplication.sendEvent(widget, event)


def hover(canvas, x, y):
    mouse(canvas, QEvent.Type.MouseMove, place(canvas, x, y))


def drag(widget, start, end, button=LEFT, keys=Qt.KeyboardModifier.NoModifier):
    """Between two places on the widget; a click if they are the same."""
    mouse(widget, QEvent.Type.MouseButtonPress, start, button, button, keys)
    for share in (0.5, 1) if start != end else ():
        mouse(widget, QEvent.Type.MouseMove, start + (end - start) * share, held=button, keys=keys)
    mouse(widget, QEvent.Type.MouseButtonRelease, end, button, keys=keys)


def drag_pixels(canvas, start, end, button=LEFT):
    drag(canvas, place(canvas, *start), place(canvas, *end), button)


def wheel(widget, position, notches):
    turn, still = QPoint(0, 120 * notches), Qt.ScrollPhase.NoScrollPhase
    event = QWheelEvent(
        position, widget.mapToGlobal(position), QPoint(), turn, NO_BUTTON, Qt.KeyboardModifier.NoModifier, still, False
    )
    QApplication.sendEvent(widget, event)


def on_plot(plot, x):
    """The place at `x`, halfway up a plot."""
    return plot.box.mapViewToScene(QPointF(x, np.mean(plot.box.viewRange()[1])))
