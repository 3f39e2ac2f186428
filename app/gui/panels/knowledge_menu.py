"""A button for what else the user knows of a component: where it is, what it shares, and whether it is smooth."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from PyQt6.QtCore import pyqtSignal
from PyQt6.QtWidgets import QMenu, QPushButton

from unweave.app.gui.preferences import Preferences
from unweave.app.gui.session import Session
from unweave.app.gui.views.controls import add_action, tip
from unweave.app.gui.views.regions.region_text import in_file_pixels
from unweave.app.gui.widgets import ask_to_open, button_text
from unweave.core.data.region_shapes import Term, written
from unweave.core.data.region_syntax import readable_terms
from unweave.core.errors import InputError
from unweave.core.io.region_file import region_text
from unweave.core.models.reference import ModelRef
from unweave.core.models.text import parameter_names
from unweave.core.products.session import constraint_of
from unweave.core.separation.knowledge.known import support_mask
from unweave.core.separation.knowledge.ties import VELOCITIES
from unweave.core.separation.recipe import Tie
from unweave.core.separation.request import free_parameters

_FILES = "Regions (*.reg *.crtf *.fits *.fits.gz)"
_TIP = "Confine this component to a region, tie its parameters to another's, or hold a free spectrum smooth."
_MOST_REGIONS = 20


class KnowledgeButton(QPushButton):
    """Its choices wait in the session for Continue. ``drawing_wanted`` asks for the viewer's region tools."""

    drawing_wanted = pyqtSignal()
    failed = pyqtSignal(object)

    def __init__(self, session: Session, preferences: Preferences, index: int) -> None:
        super().__init__()
        self._session, self._preferences, self._index = session, preferences, index
        self.choices = QMenu(self)
        self.choices.aboutToShow.connect(self._fill)
        self.setMenu(self.choices)
        self.setAccessibleName(f"What is known of component {index}")

    def refresh(self) -> None:
        known, index = self._session.knowledge, self._index
        tied = [tie.name for tie in known.tie if index in self._members(tie)]
        said = ["Support"] * (index in known.support) + ["Tied"] * bool(tied) + ["Smooth"] * (index in known.smooth)
        self.setText(", ".join(said) or "More")
        self.setToolTip(tip(_TIP + f" Tied now: {', '.join(tied)}." * bool(tied)))
        self.setEnabled(self._session.editable and self._session.cube is not None)

    def _fill(self) -> None:
        known, index, menu = self._session.knowledge, self._index, self.choices
        menu.clear()
        areas = [term for term in readable_terms(self._session.plan.regions)[0] if term.has_area]
        holes = [term for term in areas if term.excluded]
        self._add("Draw a support…", self.drawing_wanted.emit)
        for number, term in list(enumerate(areas, 1))[:_MOST_REGIONS]:
            if not term.excluded:
                name = term.name or f"region {number}"
                self._add(f"Support: {name}", partial(self._confine_to, [term, *holes]))
        if len(areas) - len(holes) != 1 and areas:
            self._add("Support: all drawn regions", partial(self._confine_to, areas))
        self._add("Support from a file…", self._ask_for_file)
        if index in known.support:
            self._add("No support", partial(self._set_support, lambda: None))
        menu.addSeparator()
        for title, tie, active in self._ties():
            self._add(title, partial(self._toggle_tie, tie, active), active)
        if self._constraint(index) == "free":
            smooth = sorted({*known.smooth} ^ {index})
            change = partial(self._session.know, "smoothness", known.changed(smooth=smooth))
            self._add("Smooth spectrum", change, index in known.smooth)

    def _add(self, title: str, then: Callable[[], object], checked: bool | None = None) -> None:
        add_action(self.choices, button_text(title), lambda *_: then(), on=checked)

    def _constraint(self, index: int) -> object:
        return self._session.pending.get(index) or constraint_of(self._session.components[index])

    def _parameters(self, index: int) -> list[str]:
        """Those of a model that has not been made yet are its family's, and the run says if one is fixed."""
        if not isinstance(ref := self._constraint(index), ModelRef):
            return []
        if (model := self._session.models.get(ref.digest or "")) is not None:
            return [one.name for one in free_parameters(model)]
        return list(parameter_names(ref.family)) if ref.family else []

    def _members(self, tie: Tie) -> set[int]:
        everyone = range(len(self._session.components))
        return {*tie.components} or {index for index in everyone if tie.name in self._parameters(index)}

    def _ties(self) -> Iterator[tuple[str, Tie, bool]]:
        """The title of each tie that this component can enter, that tie, and whether it holds."""
        components, standing = self._session.components, self._session.knowledge.tie
        for name in self._parameters(self._index):
            others = [at for at in range(len(components)) if at != self._index and name in self._parameters(at)]
            offers = [(f"Same {name} in all", others, False)] * (len(others) > 1)
            offers += [(f"Same {name} as {components[at].name}", [at], False) for at in others]
            offers += [(f"Opposite {name} to {components[at].name}", [at], True) for at in others if name in VELOCITIES]
            for title, partners, opposite in offers:
                tie = Tie(name=name, components=tuple(sorted([self._index, *partners])), opposite=opposite)
                alike = (one for one in standing if (one.name.lower(), one.opposite) == (name.lower(), opposite))
                yield title, tie, any({*tie.components} <= self._members(one) for one in alike)

    def _toggle_tie(self, tie: Tie, active: bool) -> None:
        """Equal parameters join into one tie. An opposite one replaces those that it overlaps."""
        known, members = self._session.knowledge, {*tie.components}
        met = [one for one in known.tie if one.name.lower() == tie.name.lower() and members & self._members(one)]
        if active:
            members = self._members(met[0]) - ({self._index} if len(members) == 2 else members)
        elif not tie.opposite:
            members = members.union(*(self._members(one) for one in met if not one.opposite))
        ties = [one for one in known.tie if one not in met]
        ties += [tie.changed(components=sorted(members))] * (len(members) > 1)
        self._session.know("tie", known.changed(tie=ties))

    def _confine_to(self, terms: list[Term]) -> None:
        cube = self._session.cube
        assert cube is not None
        self._set_support(lambda: written(in_file_pixels(replace(term, properties=()), cube) for term in terms))

    def _ask_for_file(self) -> None:
        ask_to_open(self, "Support", self._preferences.folder, _FILES, self._picked, several=False)

    def _picked(self, paths: list[Path]) -> None:
        self._set_support(partial(region_text, paths[0]))

    def _set_support(self, make: Callable[[], str | None]) -> None:
        session, index = self._session, self._index
        support = {at: text for at, text in session.knowledge.support.items() if at != index}
        try:
            if (text := make()) is not None and session.cube is not None:
                support_mask(text, session.cube, session.components[index].name)
                support[index] = text
        except InputError as error:
            self.failed.emit(error)
        else:
            session.know("support", session.knowledge.changed(support=dict(sorted(support.items()))))
