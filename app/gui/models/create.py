"""The dialog that makes a model for the open cube."""

from dataclasses import dataclass

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QDialog, QLineEdit, QProgressBar, QPushButton, QWidget

from unweave.app.gui.banner import explain
from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.models.family_form import FamilyForm
from unweave.app.gui.models.family_plot import FamilyPlot
from unweave.app.gui.models.loss_plot import LossPlot
from unweave.app.gui.models.velocities import in_km_s
from unweave.app.gui.views.controls import LineLabel, label
from unweave.app.gui.views.pacing import single_shot
from unweave.app.gui.widgets import column, row
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models import shelf
from unweave.core.models.building import preview
from unweave.core.models.families.catalogue import default_family
from unweave.core.models.library import offered_families, spec_model
from unweave.core.models.parameter import Parameter
from unweave.core.models.reference import FamilySpec
from unweave.core.models.text import parse_family, short_name

TYPING_PAUSE = 200
SHOWN = 32


@dataclass(frozen=True, eq=False)
class _Look:
    """The form's family: its default ranges, and either a spec that can be trained or a problem."""

    defaults: tuple[Parameter, ...] = ()
    spec: FamilySpec | None = None
    spectra: Floats | None = None
    dim: int = 0
    message: str = ""


class CreateDialog(QDialog):
    """``created`` carries the library's `Entry` for the new model."""

    created = pyqtSignal(object)

    def __init__(self, parent: QWidget, jobs: Jobs, cube: Cube, start: FamilySpec | None = None) -> None:
        super().__init__(parent)
        self._jobs, self._cube = jobs, cube
        self._look = _Look()
        self._job: Job | None = None
        self._keys = f"preview model {id(self)}", f"train model {id(self)}"
        self.anchors: list[int] = []
        self.form = FamilyForm(has_response=cube.response is not None)
        self.form.setFixedWidth(400)
        self.name, self.by_hand = QLineEdit(), QCheckBox("Pick the anchors by hand")
        self.name.setAccessibleName("Name")
        self.spectra, self.loss, self.bar = FamilyPlot(), LossPlot(), QProgressBar()
        self.spectra.set_axis(cube.spectral)
        self.loss.setFixedHeight(150)
        self.hint, self.message = LineLabel(role="muted"), label(role="warning", shrinks=True)
        self.train, self.cancel = QPushButton("Train"), QPushButton("Close")
        self.train.setProperty("primary", True)
        self.train.setDefault(True)
        picking = row(self.by_hand, self.hint)
        picking.setStretch(1, 1)
        right = column(self.spectra, picking, self.loss)
        right.setStretch(0, 1)
        left = column(self.form, row(label("Name"), self.name))
        top = row(left, right, spacing=14)
        top.setStretch(1, 1)
        bottom = row(self.bar, None, self.cancel, self.train)
        bottom.setStretch(0, 4)
        self.setLayout(column(top, self.message, bottom, margin=14, spacing=8))
        self.setWindowTitle("New model")
        self.resize(940, 560)
        self._timer = single_shot(self, self._look_again)
        self.form.changed.connect(self._edited)
        self.by_hand.toggled.connect(self._forget_anchors)
        self.spectra.picked.connect(self.pick)
        self.train.clicked.connect(self._train)
        self.cancel.clicked.connect(self.reject)
        jobs.changed.connect(self._show_progress)
        start = start or next((ref.family for _, ref in offered_families(cube)), None) or FamilySpec(family="line")
        self.form.set_family(start.family, start.options)
        self._edited()

    @property
    def training(self) -> bool:
        return self._jobs.busy(self._keys[1])

    def pick(self, index: int) -> None:
        """Make a shown spectrum an anchor, in place of the oldest if there are enough, or release it."""
        if self.by_hand.isChecked() and not self.training:
            rest = [other for other in self.anchors if other != index]
            self.anchors = rest if index in self.anchors else [*rest, index][-self._look.dim - 1 :]
            self._show()

    def reject(self) -> None:
        """Stop the training if there is one, and else close."""
        if self.training:
            self._jobs.cancel(self._keys[1])
            self._show()
        else:
            super().reject()

    def done(self, result: int) -> None:
        self._timer.stop()
        for key in self._keys:
            self._jobs.cancel(key)
        super().done(result)

    def _edited(self) -> None:
        self._jobs.cancel(self._keys[0])
        self.train.setEnabled(False)
        self._timer.start(TYPING_PAUSE)

    def _look_again(self) -> None:
        cube, family, ranges = self._cube, self.form.family.currentData(), self.form.chosen_ranges()
        shown = tuple(own.default for own in self.form.ranges.values())
        try:
            options = self.form.options()
        except InputError as error:
            self._looked(_Look(message=explain(error)))
            return

        def work(_: Job) -> _Look:
            defaults = shown
            try:
                if family != "library":
                    defaults = default_family(parse_family(family, None, options), cube).parameters
                    defaults = in_km_s(defaults, cube.spectral) if family == "line" else defaults
                kept = {p.name: ranges[p.name] for p in defaults if p.name in ranges and p in shown}
                spec = parse_family(family, kept, options)
                spectra, dim, notes = preview(spec, cube)
            except InputError as error:
                return _Look(defaults, message=explain(error))
            return _Look(defaults, spec, spectra[:SHOWN], dim, " ".join(notes))

        self._jobs.start("", work, done=self._looked, key=self._keys[0])

    def _looked(self, look: _Look) -> None:
        self._look = look
        self.form.set_parameters(look.defaults)
        self.name.setPlaceholderText("" if look.spec is None else shelf.free_name(short_name(look.spec)))
        self._forget_anchors()

    def _forget_anchors(self) -> None:
        self.anchors = []
        self._show()

    def _show(self) -> None:
        look, training = self._look, self.training
        missing = (look.dim + 1 - len(self.anchors)) * (self.by_hand.isChecked() and look.spec is not None)
        self.spectra.set_spectra(look.spectra, [] if look.spectra is None else list(look.spectra[self.anchors]))
        self.hint.setText(f"Click {missing} more, as unlike each other as you can." if missing else "")
        self.message.setText(look.message)
        outdated = self._timer.isActive() or self._jobs.busy(self._keys[0])
        self.train.setEnabled(look.spec is not None and not (missing or training or outdated))
        self.cancel.setText("Cancel" if training else "Close")
        self.bar.setVisible(training)
        for widget in (self.form, self.name, self.by_hand):
            widget.setEnabled(not training)

    def _train(self) -> None:
        spec, cube = self._look.spec, self._cube
        assert spec is not None
        if self.anchors:
            spec = spec.changed(options=spec.options | {"anchors": "+".join(map(str, self.anchors))})
        try:
            name = shelf.checked_name(self.name.text() or self.name.placeholderText())
        except InputError as error:
            self.message.setText(explain(error))
            return

        def work(job: Job) -> shelf.Entry:
            model = spec_model(spec, cube, job.progress, lambda stage, loss: job.send((stage, loss)))
            job.checkpoint()
            return shelf.add(model, name)

        self.loss.reset()
        self.bar.setValue(0)
        self._job = self._jobs.start(
            f"Training {name}", work, done=self._trained, failed=self._failed, update=self._add_loss, key=self._keys[1]
        )
        self._show()

    def _add_loss(self, step: tuple[str, float]) -> None:
        self.loss.add(*step)

    def _show_progress(self) -> None:
        if self._job is not None:
            self.bar.setValue(round(100 * (self._job.fraction or 0)))
            if self._job.cancelled and self.bar.isVisible():
                self._show()

    def _trained(self, entry: shelf.Entry) -> None:
        self.created.emit(entry)
        self.accept()

    def _failed(self, error: Exception) -> None:
        self._show()
        if isinstance(error, InputError):
            self.message.setText(explain(error))
        else:
            self._jobs.report(error)
