"""Someone at the window, who works it only through its commands, buttons and dialogs."""

import numpy as np
from astropy.io import fits
from PyQt6 import sip
from PyQt6.QtCore import QCoreApplication, QEvent, Qt
from PyQt6.QtWidgets import QAbstractButton, QFileDialog, QLineEdit

from unweave.app.gui.main_window import FIRST_SIZE, MainWindow
from unweave.app.gui.preferences import Preferences
from unweave.app.gui.startup import load_workbench
from unweave.app.gui.views.theme import apply_theme

PATIENCE = 90_000  # milliseconds: a first use of a model trains it


class User:
    """``errors`` holds what reached the window's error channel and has not been taken with `error`."""

    def __init__(self, qtbot):
        self.qtbot, self.errors = qtbot, []
        preferences, built = Preferences(), []
        apply_theme(preferences.theme)
        self.window = MainWindow(preferences)
        self.window.jobs.failed.connect(self.errors.append)
        self.window.resize(FIRST_SIZE)
        self.window.show()
        load_workbench(self.window, built.append)
        self.until(lambda: bool(built or self.errors))
        assert built, self.errors
        self.bench, self.session = built[0], built[0].session

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)

    def wait(self):
        self.until(lambda: self.window.jobs.idle and (self.window.working or not self.session.plan.source))
        self.until(lambda: not (self.bench.cube.filling or self.bench.compare.filling))

    def can(self, command):
        return self.window.commands[command].isEnabled()

    def do(self, command, *, wait=True):
        assert self.can(command), f"{command} is not available; the banner says {self.window.banner.text!r}"
        self.window.commands[command].trigger()
        if wait:
            self.wait()

    def dialog(self, kind):
        [shown] = [dialog for dialog in self.window.findChildren(kind) if dialog.isVisible()]
        return shown

    def click(self, text, inside):
        buttons = inside.findChildren(QAbstractButton)
        [button] = [b for b in buttons if b.isVisible() and b.text().replace("&", "") == text]
        assert button.isEnabled(), f"{text} is disabled"
        self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton)

    def choose_file(self, path):
        dialog = self.dialog(QFileDialog)
        dialog.findChild(QLineEdit, "fileNameEdit").setText(str(path))
        dialog.accept()
        self.wait()

    def open(self, path):
        self.do("open")
        self.choose_file(path)

    def pick(self, button, title):
        """Choose the first entry of a model button's menu that begins with `title`."""
        assert button.isEnabled()
        button.choices.aboutToShow.emit()
        entries = [action for action in button.choices.actions() if action.text().startswith(title)]
        assert entries, [action.text() for action in button.choices.actions()]
        entries[0].trigger()

    def assign(self, index, title):
        self.pick(self.bench.components.choosers[index], title)

    def select(self, box, text):
        """Choose an entry of a combo box, as a click does."""
        assert box.isEnabled() and box.findText(text) >= 0
        box.setCurrentText(text)
        box.activated.emit(box.currentIndex())

    def error(self):
        """The one error that was reported, as the banner shows it."""
        assert len(self.errors) == 1, self.errors
        assert self.window.banner.is_error
        self.errors.clear()
        return self.window.banner.text

    def leave(self):
        if not sip.isdeleted(self.window):
            self.window.may_close = lambda: True
            self.window.close()
            self.window.deleteLater()
            QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


WAVES = 7000 + 2.5 * np.arange(100)
QUASAR = (33.0, 19.0, 2000.0)  # x, y and flux
GRADIENT = 2e-5  # of the redshift, for each pixel in x


def write_galaxy(path, redshift=0.086, seed=0):
    """A small IFU cube of stars and of knots in Hα + [N II]. Returns the knots' true map of flux."""
    stars = _blobs((12, 20, 2.5, 40), (30, 28, 1.2, 30), (6, 6, 1.0, 25))
    knots = _blobs((28, 9, 1.5, 900), (21, 14, 1.2, 600), (14, 31, 1.3, 700))
    _write(path, _continuum() * stars + _lines(redshift) * knots, 0.05, seed)
    return knots


def write_rotating_galaxy(path):
    """Stars, gas whose redshift has a `GRADIENT`, and the `QUASAR`: a point with a broad line at 7050 Å."""
    stars = _blobs((12, 20, 3.5, 10), (22, 27, 2.5, 6), (6, 6, 2.0, 8))
    gas = _blobs((20, 18, 10, 60), (28, 9, 3, 150), (21, 14, 2.5, 100), (14, 31, 3, 120))
    point, line = _blobs((*QUASAR[:2], 0.8, 1)), np.exp(-0.5 * ((WAVES[:, None, None] - 7050) / 15) ** 2)
    quasar = QUASAR[2] * line / line.sum() / 2.5 * point / point.sum()
    _write(path, _continuum() * stars + _lines(0.086 + GRADIENT * (np.arange(40) - 20)) * gas + quasar, 0.5, 0)
    return gas


def _blobs(*places):
    y, x = np.mgrid[:36, :40]
    return sum(height * np.exp(-((x - u) ** 2 + (y - v) ** 2) / (2 * size**2)) for u, v, size, height in places)


def _continuum():
    return 1 + (WAVES[:, None, None] - 7000) / 1000


def _lines(redshift):
    lines = sum(
        share * np.exp(-0.5 * ((WAVES[:, None, None] - rest * (1 + redshift)) / 4) ** 2)
        for rest, share in ((6562.8, 1), (6583.45, 1), (6548.05, 1 / 3))
    )
    return lines / lines.sum(axis=0) / 2.5


def _write(path, data, noise, seed):
    header = fits.Header(
        {
            **{"CTYPE1": "RA---TAN", "CRVAL1": 63.35, "CRPIX1": 20.0, "CDELT1": -1 / 3600, "CUNIT1": "deg"},
            **{"CTYPE2": "DEC--TAN", "CRVAL2": 10.46, "CRPIX2": 18.0, "CDELT2": 1 / 3600, "CUNIT2": "deg"},
            **{"CTYPE3": "AWAV", "CRVAL3": 7000.0, "CRPIX3": 1.0, "CDELT3": 2.5, "CUNIT3": "Angstrom"},
            **{"BUNIT": "erg/(s cm2 Angstrom)", "RADESYS": "ICRS"},
        }
    )
    fits.writeto(path, (data + np.random.default_rng(seed).normal(0, noise, data.shape)).astype("f4"), header)
