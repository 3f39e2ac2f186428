"""One model: its family and anchors, and a walk along its manifold over a component's spectrum."""

from itertools import combinations

import numpy as np
from PyQt6.QtWidgets import QComboBox, QGridLayout, QPushButton, QWidget

from unweave.app.gui.control_names import with_controls
from unweave.app.gui.jobs import Jobs
from unweave.app.gui.models.family_plot import FamilyPlot
from unweave.app.gui.models.landscape_plot import LandscapePlot, coordinates_of
from unweave.app.gui.models.ranked import percent
from unweave.app.gui.models.ranking import Target
from unweave.app.gui.models.sliders import Sliders
from unweave.app.gui.models.velocities import in_km_s
from unweave.app.gui.views.controls import LineLabel, column, label, row
from unweave.app.gui.views.names import parameter_label, ranges_text
from unweave.app.gui.views.spectra.spectrum_plot import Curve, SpectrumPlot
from unweave.app.gui.views.theme import current_theme
from unweave.core.arrays import Floats
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.landscape import Landscape, landscape
from unweave.core.models.model import ModelInfo, SpectrumModel
from unweave.core.models.projection import angle_between, decibels
from unweave.core.products.palette import component_colour

SHOWN_SPECTRA = 24


def describe(info: ModelInfo, axis: SpectralAxis | None = None) -> str:
    """A model's ranges, channels and error, on two lines."""
    ranges = ranges_text(in_km_s(info.parameters, axis)) or f"{info.dim} coordinates with no physical meaning"
    channels = str(info.channels or f"{info.channel_count} channels")
    if info.channels is not None and info.channels.response:
        channels += ", through a response"
    if not info.error:
        return f"{ranges}\n{channels}. It is computed exactly."
    return f"{ranges}\n{channels}. Error on held-out spectra: {percent(info.error)} ({decibels(info.error):.0f} dB)."


def _zero(like: Floats) -> Curve:
    """Keeps zero in view, so that a nearly flat model looks flat."""
    return Curve(np.zeros_like(like), current_theme().border, width=1)


class Explorer(QWidget):
    def __init__(self, jobs: Jobs) -> None:
        super().__init__()
        self._jobs, self._key = jobs, f"landscape {id(self)}"
        self.model: SpectrumModel | None = None
        self._target: Target | None = None
        self.title, self.facts, self.notes = (
            LineLabel(role="heading"),
            label(role="muted", shrinks=True),
            label(role="warning", shrinks=True),
        )
        self.spectrum, self.family, self.landscape = SpectrumPlot(), FamilyPlot(), LandscapePlot()
        self.sliders, self.misfit, self.best = Sliders(), LineLabel(role="muted"), QPushButton("Best fit")
        self.best.setToolTip("Go back to the exact projection of the component's spectrum.")
        self.plane, self.marks = QComboBox(), LineLabel(role="muted")
        self.plane.setAccessibleName("Coordinates of the landscape")
        side = QWidget()
        side.setLayout(column(self.sliders, row(self.best, self.misfit, grow=self.misfit), grow=self.sliders))
        side.setFixedWidth(230)
        self._body, grid = QWidget(), QGridLayout()
        grid.setContentsMargins(0, 0, 0, 0)
        grid.addLayout(row(self.spectrum, side, grow=self.spectrum), 0, 0, 1, 2)
        heading = LineLabel("Landscape", "heading")
        grid.addWidget(LineLabel("Family and anchors", "heading"), 1, 0)
        grid.addLayout(row(heading, self.plane, grow=heading), 1, 1)
        grid.addWidget(self.family, 2, 0)
        grid.addLayout(column(self.landscape, self.marks, grow=self.landscape), 2, 1)
        for index in (0, 1):
            grid.setRowStretch(2 * index, 1)
            grid.setColumnStretch(index, 1)
        self._body.setLayout(grid)
        keep = self._body.sizePolicy()
        keep.setRetainSizeWhenHidden(True)
        self._body.setSizePolicy(keep)
        self.setLayout(column(self.title, self.facts, self.notes, self._body, grow=self._body))
        self.sliders.moved.connect(self.go_to)
        self.landscape.moved.connect(self.go_to)
        self.best.clicked.connect(self._go_to_best)
        self.plane.activated.connect(self._survey)
        self.show_message("", "")

    def show_message(self, title: str, text: str, warning: str = "") -> None:
        """Words in place of a model."""
        self._jobs.cancel(self._key)
        self.model = None
        self._say(title, text, warning)
        self._body.hide()

    def show_model(
        self, title: str, model: SpectrumModel, axis: SpectralAxis | None, target: Target | None, notes: tuple[str, ...]
    ) -> None:
        self._say(title, describe(model.info, axis), " ".join(notes))
        if model is self.model and target is self._target:
            return
        if model is not self.model:
            self.plane.clear()
            names = [parameter_label(parameter.name) for parameter in coordinates_of(model)]
            for axes in combinations(range(model.dim), min(model.dim, 2)):
                self.plane.addItem(", ".join(names[index] for index in axes), axes)
            self.plane.setVisible(model.dim > 2)
            axis = model.info.channels.axis if axis is None and model.info.channels is not None else axis
            self.family.set_axis(axis)
            self.spectrum.set_axis(axis)
            self.family.set_spectra(model.decode(model.samples[:SHOWN_SPECTRA]), list(model.anchors))
        self.model, self._target = model, target
        self.sliders.set_model(model, axis)
        self.landscape.spectral = axis
        self.best.setEnabled(target is not None)
        self._body.show()
        self._survey()
        self._go_to_best()

    def go_to(self, point: Floats) -> None:
        """Draw the model at these coordinates, scaled to the component."""
        if (model := self.model) is None:
            return
        shape, target = model.decode(point), self._target
        self.sliders.set_point(point)
        if target is None:
            self.spectrum.set_curves([Curve(shape / np.abs(shape).max(), label="Model"), _zero(shape)])
            self.misfit.setText("")
            return
        fitted, wanted = target.weights * shape, target.weights * target.spectrum
        # Away from the component the best scale is nearly zero, which would hide the model: match sizes there.
        angle = float(angle_between(fitted, wanted))
        scale = max(np.cos(angle), 0.5) * np.linalg.norm(wanted) / max(float(np.linalg.norm(fitted)), 1e-300)
        shown = np.where(target.weights > 0, target.spectrum, np.nan)
        curves = [
            Curve(shown, component_colour(target.index), target.name, steps=True),
            Curve(scale * shape, label="Model"),
        ]
        self.spectrum.set_curves(curves)
        self.misfit.setText(f"misfit {percent(angle)}")
        self.landscape.set_point(point, angle)

    def _say(self, title: str, text: str, warning: str) -> None:
        self.title.setText(title)
        self.facts.setText(text)
        self.notes.setText(with_controls(warning))
        self.notes.setVisible(bool(warning))

    def _go_to_best(self) -> None:
        model, target = self.model, self._target
        if model is not None and target is not None:
            self.go_to(model.project(target.spectrum, weights=target.weights).coordinates)
        elif model is not None:
            self.go_to(model.samples[0])

    def _survey(self) -> None:
        model, target, axes = self.model, self._target, tuple(self.plane.currentData() or ())
        self._jobs.cancel(self._key)
        self.landscape.set_landscape(None, None)
        self.marks.setText("Separate the cube to see a component's landscape." if target is None else "")
        if model is None or target is None:
            return

        def done(found: Landscape) -> None:
            self.landscape.set_landscape(model, found)
            self.marks.setText(f"○ exact {percent(found.exact.angle)}   ✕ fast {percent(found.fast.angle)}   □ sliders")
            self.go_to(self.sliders.point)

        self._jobs.start(
            "", lambda _: landscape(model, target.spectrum, target.weights, axes), done=done, key=self._key
        )
