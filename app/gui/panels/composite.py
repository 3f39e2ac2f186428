"""The page on which the maps are blended into one colour image."""

from unweave.app.gui.panels.lazy_page import LazyPage
from unweave.app.gui.run_state import point_places
from unweave.app.gui.session import Session
from unweave.app.gui.views.images.composite import CompositeView
from unweave.app.gui.widgets import column


class CompositePage(LazyPage):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.view = CompositeView()
        self.setLayout(column(self.view))

    def subject(self) -> object:
        return self.session.run, self.session.components

    def draw(self) -> None:
        result = self.session.result
        self.view.points.set_places(None if result is None else point_places(result))
        if result is None:
            self.view.set_maps(None, [])
        else:
            self.view.set_maps(result.denoised_maps, [component.name for component in result.components], result.wcs)
