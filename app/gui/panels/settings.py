"""The solver's settings, in the astronomer's words."""

from dataclasses import dataclass
from functools import partial

from PyQt6.QtCore import QSignalBlocker, Qt, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QFormLayout, QSpinBox, QWidget

from unweave.app.gui.views.controls import label, tip
from unweave.core.products.session import Plan


@dataclass(frozen=True)
class Choice:
    title: str
    tip: str
    values: dict[str, object]


_SIGNS: dict[str, object] = {"Automatic": None, "Never negative": True, "Any sign": False}
CHOICES = {
    "vary": Choice(
        "Parameter maps",
        "Whether a model's parameters may vary over the sky. The data ask for a map only where it fits clearly "
        "better. To name the parameters yourself, use the page Parameter maps.",
        {"The data decide": "auto", "None": "none"},
    ),
    "noise": Choice(
        "Noise",
        "What the noise of the cube is. Automatic takes photon noise for counts, the file's variance if it has "
        "one, and otherwise measures it.",
        {
            "Automatic": "auto",
            "Photon counts": "poisson",
            "The file's variance": "variance",
            "Same everywhere": "gaussian",
            "Varies by channel": "per-channel",
        },
    ),
    "method": Choice(
        "Method",
        "sGMCA is the one to use. The others are there for comparison: the algorithm exactly as published, blind "
        "GMCA, GMCA with the nearest training spectra, and two non-negative factorisations.",
        {
            "sGMCA": "sgmca",
            "sGMCA as published": "paper",
            "Blind GMCA": "gmca",
            "Nearest spectrum": "nearest",
            "NMF (HALS)": "hals",
            "Sparse NMF": "snmf",
        },
    ),
    "initial": Choice(
        "Start from",
        "Where the search for the spectra begins. Pure pixels imply the prior of minimum volume.",
        {"Structure": "sparse", "Pure pixels": "pure-pixel"},
    ),
    "prior": Choice(
        "Prior",
        "What settles the mixture of free spectra. Sparse maps suit knots, filaments and unrelated clouds. Minimum "
        "volume suits maps that fill the field and share its light, as dust and PAH bands do.",
        {"Automatic": "auto", "Sparse maps": "sparse", "Minimum volume": "min-volume"},
    ),
    "scales": Choice(
        "Scales",
        "How many wavelet scales tell the components apart. Each doubles the size of the largest structure "
        "used. Use more when counts are few.",
        {"Automatic": None, **{f"{n} (to {2**n} pixels)": n for n in range(1, 9)}},
    ),
    "nonnegative_maps": Choice("Maps", "Whether a map may go below zero, as after subtracting the sky.", _SIGNS),
    "nonnegative_spectra": Choice("Spectra", "Whether a free spectrum may go below zero, as absorption does.", _SIGNS),
    "give_way": Choice(
        "Models",
        "No model is exact. One that gives way lets a spectrum depart from it where the data clearly demand that.",
        {"Give way to the data": True, "Hold strictly": False},
    ),
}


class SettingsForm(QWidget):
    edited = pyqtSignal(str, object)  # "vary" or a field of Settings, its new value

    def __init__(self) -> None:
        super().__init__()
        form = QFormLayout(self)
        form.setContentsMargins(0, 0, 0, 0)
        self.boxes = {name: QComboBox() for name in CHOICES}
        for name, choice in CHOICES.items():
            box = self.boxes[name]
            box.addItems(choice.values)
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            box.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            box.currentTextChanged.connect(partial(self._chosen, name))
            _add(form, choice.title, box, choice.tip)
        self.seed = QSpinBox()
        self.seed.setRange(0, 2**31 - 1)
        self.seed.setKeyboardTracking(False)
        self.seed.valueChanged.connect(partial(self.edited.emit, "seed"))
        _add(form, "Seed", self.seed, "The same seed gives the same result. Try another to see how stable it is.")

    def show_plan(self, plan: Plan) -> None:
        settings = plan.settings
        with QSignalBlocker(self):
            self.seed.setValue(min(settings.seed, self.seed.maximum()))
            for name, choice in CHOICES.items():
                value = plan.vary if name == "vary" else getattr(settings, name)
                self.boxes[name].setCurrentIndex(list(choice.values.values()).index(value))

    def _chosen(self, name: str, text: str) -> None:
        self.edited.emit(name, CHOICES[name].values[text])


def _add(form: QFormLayout, title: str, field: QWidget, words: str) -> None:
    name = label(title, wrap=False)
    name.setBuddy(field)
    for widget in (name, field):
        widget.setToolTip(tip(words))
    form.addRow(name, field)
