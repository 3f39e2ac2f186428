"""The convergence plot, and the slider that scrubs through a run."""

from PyQt6.QtCore import QSignalBlocker, Qt, pyqtSignal
from PyQt6.QtWidgets import QSlider, QWidget

from unweave.app.gui.actions import Actions
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.views.quality.convergence import ConvergencePlot
from unweave.app.gui.widgets import column, row
from unweave.core.separation.snapshot import Snapshot


class IterationsPanel(QWidget):
    scrubbed = pyqtSignal(int)

    def __init__(self, session: Session, actions: Actions) -> None:
        super().__init__()
        self._session = session
        self._drawn: tuple[Snapshot, ...] | None = None
        self.plot, self.slider = ConvergencePlot(), QSlider(Qt.Orientation.Horizontal)
        self.position, self._replay = label(role="muted", wrap=False), actions.button("replay")
        self.position.setMinimumWidth(self.fontMetrics().horizontalAdvance("Iteration 000 of 000"))
        self.slider.setAccessibleName("Iteration")
        self.slider.setToolTip(tip("Step through the run to see how the components came apart."))
        self.slider.valueChanged.connect(self.scrubbed)
        self.plot.picked.connect(self.scrubbed)
        self.plot.setMinimumHeight(70)
        self.setLayout(column(self.plot, row(self.slider, self._replay, self.position, margin=2), spacing=0))
        session.changed.connect(self._refresh)
        session.frame_changed.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        session = self._session
        kept, frame = session.snapshots.get(session.plan.run or 0), session.frame
        if kept is not self._drawn:
            self._drawn = kept
            self.plot.set_snapshots(kept or ())
        self.plot.set_marker(frame.iteration if frame and not session.running else None)
        replayable = kept is None and session.run is not None
        self._replay.setVisible(replayable)
        self.slider.setVisible(not replayable)
        self.slider.setEnabled(bool(kept) and not session.running)
        first, last = (kept[0].iteration, kept[-1].iteration) if kept else (0, 0)
        now = last if frame is None else frame.iteration
        self.position.setText(f"Iteration {now} of {last}" if kept else "")
        with QSignalBlocker(self.slider):
            self.slider.setRange(first, last)
            if not self.slider.isSliderDown():
                self.slider.setValue(now)
