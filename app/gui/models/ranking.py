"""The base of the panels that rank models against the selected component."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from PyQt6.QtCore import pyqtSignal
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QWidget

from unweave.app.gui.jobs import Job, Jobs
from unweave.app.gui.models.velocities import in_km_s
from unweave.app.gui.views.names import ranges_text
from unweave.app.gui.views.pacing import single_shot
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.spectral import SpectralAxis
from unweave.core.models.candidates import Candidate, candidates
from unweave.core.models.families.catalogue import FAMILIES
from unweave.core.models.families.lines import PRESETS
from unweave.core.models.model import SpectrumModel

# Ranking waits until the spectra have been still for this many milliseconds, so that it never slows a run.
SETTLE = 250
# A model with one more free parameter must fit this much better to rank higher.
PER_PARAMETER = 1.02


@dataclass(frozen=True, eq=False)
class Target:
    """A component's spectrum, and the weights of its channels."""

    index: int
    name: str
    spectrum: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Ranked:
    """``fitted`` and ``angle`` are None without a target, or when the model does not fit the cube."""

    candidate: Candidate
    fitted: Floats | None = None
    angle: float | None = None


def own_ranges(candidate: Candidate, axis: SpectralAxis | None = None) -> str:
    """What tells a model that was trained for an earlier run from its family as built in."""
    entry = candidate.entry
    if entry is None or not entry.cached or entry.info.family is None:
        return ""
    chosen = {name.lower() for name in entry.info.family.ranges}
    lines = entry.info.family.options.get("lines", "")
    ranges = ranges_text(one for one in in_km_s(entry.info.parameters, axis) if one.name.lower() in chosen)
    return ", ".join(filter(None, ("" if lines.lower() in PRESETS else lines, ranges)))


def _titled(candidate: Candidate) -> Candidate:
    """A model that the user has not named goes by its family's title."""
    spec = candidate.ref.family
    if spec is None or not own_ranges(candidate) or "file" in spec.options or spec.family not in FAMILIES:
        return candidate
    preset = PRESETS.get(spec.options.get("lines", "").lower())
    return replace(candidate, title=preset[0] if preset else FAMILIES[spec.family].title)


class RankingPanel(QWidget):
    """Ranks in a job, and only while visible. ``assigned`` carries a component's index and a `ModelRef`."""

    assigned = pyqtSignal(int, object)

    def __init__(self, jobs: Jobs) -> None:
        super().__init__()
        self.jobs = jobs
        self.cube: Cube | None = None
        self.names: tuple[str, ...] = ()
        self.index: int | None = None
        self.target: Target | None = None
        self.ranked: list[Ranked] = []
        self._spectra: Floats | None = None
        self._errors: Floats | None = None
        self._known: Mapping[str, SpectrumModel] = {}
        self._earlier: list[Candidate] = []
        self._key = f"rank models {id(self)}"
        self._timer = single_shot(self, self._rank)

    def set_cube(self, cube: Cube | None) -> None:
        if cube is not self.cube:
            self.cube, self._earlier, self.target, self.ranked = cube, [], None, []
            self.show_ranking()
            self.refresh()

    def set_components(self, names: Sequence[str], spectra: Floats | None, errors: Floats | None = None) -> None:
        """`spectra` and their 1σ `errors` are (components, channels)."""
        if tuple(names) != self.names or spectra is not self._spectra or errors is not self._errors:
            self.names, self._spectra, self._errors = tuple(names), spectra, errors
            self.refresh(SETTLE)

    def set_selected(self, index: int | None) -> None:
        index = None if index is None or index < 0 else index
        if index != self.index:
            self.index = index
            self.refresh()

    def set_known(self, models: Mapping[str, SpectrumModel]) -> None:
        """Models to offer besides those of the library, by digest."""
        if models.keys() != self._known.keys():
            self._known = dict(models)
            self.refresh()

    @property
    def settled(self) -> bool:
        """Whether the ranking shown is that of the latest inputs."""
        return not self._timer.isActive() and not self.jobs.busy(self._key)

    @property
    def component(self) -> int | None:
        """The selected component, or the first when none is."""
        return None if not self.names else self.index if self.index in range(len(self.names)) else 0

    def refresh(self, delay: int = 0) -> None:
        self.jobs.cancel(self._key)
        self._timer.start(delay)
        if self.target is not None and not self._is_current(self.target):
            self.target, self.ranked = None, [Ranked(row.candidate) for row in self.ranked]
            self.show_ranking()

    def assign(self, candidate: Candidate) -> None:
        if self.component is not None:
            self.assigned.emit(self.component, candidate.ref)

    def show_ranking(self) -> None:
        """Draw ``ranked`` and ``target``."""
        raise NotImplementedError

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self.refresh()

    def _rank(self) -> None:
        if not self.isVisible():
            return
        cube, known, earlier, target = self.cube, self._known, self._earlier, self._current_target()

        def work(job: Job) -> list[Ranked]:
            rows = []
            for candidate in map(_titled, candidates(cube, known, earlier)):
                job.checkpoint()
                fit = None if target is None else candidate.fit(target.spectrum, target.weights)
                rows.append(Ranked(candidate, *fit) if fit else Ranked(candidate))
            return sorted(
                rows, key=lambda row: np.inf if row.angle is None else row.angle * PER_PARAMETER**row.candidate.dim
            )

        def done(rows: list[Ranked]) -> None:
            self.target, self.ranked, self._earlier = target, rows, [row.candidate for row in rows]
            self.show_ranking()

        self.jobs.start("", work, done=done, key=self._key)

    def _is_current(self, target: Target) -> bool:
        """Ranking takes a moment, in which the misfits to another spectrum must not stay on show."""
        now = self._current_target()
        return now is not None and now.index == target.index and np.array_equal(now.spectrum, target.spectrum)

    def _current_target(self) -> Target | None:
        index, spectra = self.component, self._spectra
        if (
            index is None
            or spectra is None
            or self.cube is None
            or spectra.shape != (len(self.names), self.cube.shape[0])
        ):
            return None
        spectrum = np.asarray(spectra[index], float)
        errors = np.ones_like(spectrum) if self._errors is None else np.asarray(self._errors[index], float)
        good = np.isfinite(spectrum) & np.isfinite(errors) & (errors > 0)
        if not spectrum[good].any():
            return None
        weights = np.divide(errors[good].min(), errors, out=np.zeros_like(errors), where=good)
        return Target(index, self.names[index], np.where(good, spectrum, 0), weights)
