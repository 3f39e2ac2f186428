"""The page that judges the fit."""

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QShowEvent

from unweave.app.gui.control_names import with_controls
from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.panels.lazy_page import LazyPage
from unweave.app.gui.session import Session
from unweave.app.gui.survey import surveying
from unweave.app.gui.views.controls import label
from unweave.app.gui.views.quality.residual_view import ResidualView
from unweave.app.gui.widgets import column
from unweave.core.analysis.verdict import Verdict, judged
from unweave.core.products.joint_exports import own_result


class ResidualsPage(LazyPage):
    def __init__(self, session: Session, jobs: Jobs) -> None:
        super().__init__(session)
        self._jobs, self._judged = jobs, False
        self.view = ResidualView()
        self.words = label()
        self.words.setContentsMargins(8, 6, 8, 0)
        self.words.setAccessibleName("Verdict on the fit")
        self.words.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setLayout(layout := column(self.words, self.view))
        layout.setStretch(1, 1)

    def subject(self) -> object:
        return self.session.run, self.session.shown_cube, [component.name for component in self.session.components]

    def refresh(self) -> None:
        if self.subject() != self._drawn:
            self._jobs.cancel("residuals")
        super().refresh()

    def showEvent(self, event: QShowEvent | None) -> None:
        if not (self._judged or self._jobs.busy("residuals")):
            self._drawn = None
        super().showEvent(event)

    def stop(self) -> None:
        self._jobs.cancel("residuals")
        self.words.setText("Cancelled. The fit is judged when you next come to this page.")

    def draw(self) -> None:
        session, self._judged = self.session, False
        whole, cube = session.result, session.shown_cube
        result = own_result(whole, session.observation) if whole and session.shown_result else None
        self.words.setText("Judging the fit…" if cube else "Residuals need the data, which are not loaded.")
        self.view.set_residuals(None, None, None)
        if result is None or cube is None:
            return

        def work(job: Job) -> Verdict:
            return judged(cube, result, surveying(job, cube))

        def failed(error: Exception) -> None:
            self.words.setText("The fit could not be judged.")
            self._jobs.report(error)

        def show(found: Verdict) -> None:
            self._judged = True
            self.words.setText(with_controls(str(found)))
            self.view.set_residuals(found.by_pixel, found.summed_residual, result.spectral, result.wcs)

        self._jobs.start("Judging the fit", work, done=show, failed=failed, key="residuals")
