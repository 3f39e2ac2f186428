"""The field in which the systemic velocity is typed."""

from PyQt6.QtWidgets import QLineEdit, QWidget

from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import label, tip
from unweave.app.gui.widgets import row
from unweave.core.analysis.field_units import has_velocities
from unweave.core.data.doppler import Systemic
from unweave.core.errors import InputError


class SystemicField(QWidget):
    """Shown when the run on show has velocities. An edit is one step of undo, and refits nothing."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.edit = QLineEdit()
        self.edit.setPlaceholderText("km/s, or z=…")
        self.edit.setAccessibleName("Systemic velocity")
        self.edit.setFixedWidth(self.fontMetrics().horizontalAdvance("00000.00 km/s") + 16)
        self.setToolTip(tip("What velocities are counted from: km/s, or a redshift as in z=0.0859. It changes no fit."))
        self.setLayout(row(label("Systemic", wrap=False), self.edit))
        self.hide()
        self.edit.editingFinished.connect(self._typed)
        session.changed.connect(self._refresh)

    def _refresh(self) -> None:
        run, given = self._session.run, self._session.plan.settings.systemic
        self.setVisible(given is not None or (run is not None and has_velocities(run.result)))
        if not self.edit.isModified():
            self.edit.setText(given or "")

    def _typed(self) -> None:
        if not self.edit.isModified():
            return
        session, text = self._session, self.edit.text().strip()
        self.edit.setModified(False)
        try:
            systemic = str(Systemic.read(text)) if text.lower() not in ("", "none") else None
        except InputError as error:
            session.told.emit(str(error))
        else:
            session.edit("systemic velocity", settings=session.plan.settings.changed(systemic=systemic))
        self._refresh()
