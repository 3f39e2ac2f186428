"""What the window remembers of a piece of work."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from unweave.core.data.preparation import Source
from unweave.core.models.model import SpectrumModel
from unweave.core.models.reference import ModelRef
from unweave.core.notes import Note, component_warning, typed
from unweave.core.plain import Plain
from unweave.core.separation.recipe import MAX_COMPONENTS, Knowledge, Recipe, Settings
from unweave.core.separation.result import ComponentFit, Result

Constraint = ModelRef | Literal["free", "fixed"]


class Plan(Plain):
    """The user's choices: everything that undo restores.

    ``run`` is the number of the run on show. ``count`` is None until the user overrides the suggested number
    of components. ``names`` and ``assignments`` are by run, then by component; an assignment waits there for
    the run that continues that one, as does a change of its ``knowledge``.
    ``regions`` is DS9 text. ``vary`` says whether, in a run from the start, the data
    decide which parameters have maps, or none has. ``titles`` are the names given to runs. With no run on show,
    ``carried`` is the one whose components are to be continued on a new preparation of its data.
    """

    source: Source | None = None
    run: int | None = None
    count: Annotated[int, Field(ge=1, le=MAX_COMPONENTS)] | None = None
    settings: Settings = Settings()
    identify: tuple[ModelRef, ...] = ()
    vary: Literal["auto", "none"] = "auto"
    regions: str = ""
    carried: int | None = None
    titles: dict[int, str] = {}  # noqa: RUF012
    names: dict[int, dict[int, str]] = {}  # noqa: RUF012  (pydantic copies defaults)
    assignments: dict[int, dict[int, Constraint]] = {}  # noqa: RUF012
    knowledge: dict[int, Knowledge] = {}  # noqa: RUF012

    def of_runs(self, kept: Container[int]) -> Self:
        """The plan without what it says of any other run."""
        return self.changed(
            run=self.run if self.run in kept else None,
            carried=self.carried if self.carried in kept else None,
            titles={run: title for run, title in self.titles.items() if run in kept},
            names={run: names for run, names in self.names.items() if run in kept},
            assignments={run: pending for run, pending in self.assignments.items() if run in kept},
            knowledge={run: pending for run, pending in self.knowledge.items() if run in kept},
        )


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run. ``parent`` is the run it continued; ``sought`` lists the models that the automatic
    identification was given, in this run or in those it continues."""

    number: int
    result: Result
    parent: int | None = None
    sought: tuple[ModelRef, ...] = ()


@dataclass(frozen=True, eq=False)
class SavedSession:
    """A whole session. ``view`` is how the panels were set, as JSON-ready data; ``notes`` is what was
    found or assumed while reading it, and ``revision`` stands for the content of the file that it was read from."""

    plan: Plan
    runs: tuple[Run, ...] = ()
    models: Mapping[str, SpectrumModel] = field(default_factory=dict)
    view: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    revision: str | None = None


def constraint_of(component: ComponentFit) -> Constraint:
    return component.model or ("fixed" if component.fixed else "free")


def renamed_recipe(recipe: Recipe, names: Mapping[int, str]) -> Recipe:
    """The recipe with some of its components renamed."""
    components = (c.changed(name=names.get(index, c.name)) for index, c in enumerate(recipe.components))
    return recipe.changed(components=tuple(components))


def renamed(result: Result, names: Mapping[int, str]) -> Result:
    """The result with some of its components renamed, in its recipe too, so that a rerun keeps the names."""
    if not names:
        return result
    # Sentences follow only the default names: a user's own, such as "line", may stand there as a plain word.
    new = {c.name: names[index] for index, c in enumerate(result.components) if index in names}

    def reworded(note: Note) -> Note:
        return note.reworded(re.sub(r"Component \d+", lambda found: new.get(found[0], found[0]), note))

    components = tuple(
        c.changed(name=names.get(index, c.name), warnings=tuple(reworded(component_warning(one)) for one in c.warnings))
        for index, c in enumerate(result.components)
    )
    recipe = renamed_recipe(result.recipe, names)
    notes = tuple(map(reworded, typed(result.notes)))
    joint = tuple(renamed(part, names) for part in result.joint)
    return replace(result, components=components, recipe=recipe, notes=notes, joint=joint)
