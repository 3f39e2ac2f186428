"""Which parameters have maps, how stiff each is, and how close their knots are."""

from collections.abc import Sequence

import numpy as np

from unweave.core.models.model import SpectrumModel
from unweave.core.models.terms.model import as_terms
from unweave.core.separation.fit.confinement import shifts_lines, sky_pixels
from unweave.core.separation.fit.discrepancy import SIMPLICITY
from unweave.core.separation.fit.fields import coarsest_spacing, finest_spacing, wanted_spacing
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.fit.scene import Parameter, Scene, without
from unweave.core.separation.request import free_parameters
from unweave.core.separation.steps import Passing, outcome
from unweave.core.separation.thresholds import noise_limit

# A map that comes back after so many drops stays, so that the choice cannot go round in a circle.
_MOST_DROPS = 2
# The error of a log stiffness.
_SOFTER = 0.5


def _is_uniform(model: SpectrumModel, axis: int) -> bool:
    return (own := as_terms(model)) is not None and own.decoder.free[axis].name in own.terms.uniform


class MapSelection:
    """Chooses which parameters vary over the sky, and how smoothly, by marginal likelihood.

    If `vary` is given, those parameters have maps whatever the evidence. ``stiffness`` holds the log stiffness of each
    map. ``limited`` says that the computing budget allows fewer knots than the data could use.

    ``withheld`` are the parameters that may not have a map, each with the component that its map could imitate: a
    support says that what differs in a region is a component of its own.
    """

    def __init__(self, shape: tuple[int, ...], scene: Scene, vary: Sequence[Parameter] | None) -> None:
        self.stiffness: dict[Parameter, float] = {}
        self.withheld: dict[Parameter, int] = {}
        self.spacing, self.limited = coarsest_spacing(shape), False
        physical = [one for one in scene.parameters if free_parameters(scene.modelled[one[0]].model)]
        usual = [(index, axis) for index, axis in physical if not _is_uniform(scene.modelled[index].model, axis)]
        self.allowed = usual if vary is None else [one for one in vary if one in physical]
        self._shape, self._forced, self._dropped = shape, vary is not None, list[Parameter]()

    def withhold(self, newton: Newton) -> None:
        """Unless they were asked for, allow no new maps that could imitate a component with a support."""
        scene = newton.scene
        for parameter in (one for one in self.allowed if not self._forced and one not in scene.mapped):
            if rivals := imitated(newton, parameter):
                self.withheld |= dict.fromkeys(scene.known.group(parameter), rivals[0])
        self.allowed = [one for one in self.allowed if one not in self.withheld]

    def missed(self, newton: Newton, step: Step) -> list[Parameter]:
        """The ``withheld`` parameters for which the evidence favours a map."""
        leaders = (one for one in self.withheld if one == newton.scene.known.group(one)[0])
        spacing = coarsest_spacing(self._shape)
        return [one for one in leaders if outcome(newton.evidence(one, step, spacing, None)).gain > SIMPLICITY]

    def step(self, newton: Newton) -> Passing[Step]:
        """Set each map's stiffness, drop the maps that the data no longer ask for, add new ones, and solve.

        Where one parameter varies, another is more likely to, and needs less evidence. Tied ones count as one.
        """
        group = newton.scene.known.group
        self.withhold(newton)
        for parameter in (one for one in newton.scene.mapped if one not in self.stiffness):
            self.stiffness[parameter] = newton.loose_stiffness(parameter)
        yield
        step = self._solved(newton)
        yield
        for parameter, start in [(one, value) for one, value in self.stiffness.items() if one == group(one)[0]]:
            found = yield from newton.evidence(parameter, step, self.spacing, start)
            self.stiffness |= dict.fromkeys(group(parameter), found.log_stiffness)
            if not self._forced and found.gain < SIMPLICITY / 5 and self._dropped.count(parameter) < _MOST_DROPS:
                self.stiffness = {one: value for one, value in self.stiffness.items() if one not in group(parameter)}
                self._dropped.append(parameter)
        if step.mapped:
            step = self._solved(newton)
            yield
        while waiting := [one for one in self.allowed if one not in self.stiffness and one == group(one)[0]]:
            tests = {}
            for parameter in waiting:
                tests[parameter] = yield from newton.evidence(parameter, step, coarsest_spacing(self._shape), None)
            best = max(tests, key=lambda parameter: tests[parameter].gain)
            if not self._forced and tests[best].gain < SIMPLICITY / (2 if self.stiffness else 1):
                break
            self.stiffness |= dict.fromkeys(group(best), tests[best].log_stiffness)
            step = self._solved(newton)
            yield
        return step

    def widened(self, newton: Newton) -> Step | None:
        """The step in which every parameter has a map, the new ones as soft as the softest; None if there are none.

        All are a little softer than the marginal likelihood has them, since it knows a stiffness only roughly.
        """
        if self._forced or not self.stiffness or len(self.stiffness) == len(self.allowed):
            return None
        stiffness = dict.fromkeys(self.allowed, min(self.stiffness.values())) | self.stiffness
        stiffness = {parameter: value - _SOFTER for parameter, value in stiffness.items()}
        return newton.solve(stiffness, max(self.spacing, finest_spacing(self._shape, len(stiffness))))

    def _solved(self, newton: Newton) -> Step:
        """Solve for the step, with the knots as close as the roughest map needs and the budget allows."""
        if self.stiffness:
            wanted = min(wanted_spacing(newton.information(one), value) for one, value in self.stiffness.items())
            finest = finest_spacing(self._shape, len(self.stiffness))
            best, self.limited = max(min(wanted, coarsest_spacing(self._shape)), finest), wanted < 0.6 * finest
            if not max(0.95 * finest, 0.6 * best) <= self.spacing <= 1.25 * best:
                self.spacing = best
        return newton.solve(self.stiffness, self.spacing)


def imitated(newton: Newton, parameter: Parameter) -> list[int]:
    """The other components with a support whose spectra a parameter's map could imitate there.

    The model's derivatives explain most of the difference between the two spectra beyond its noise, and this one
    has a part in that.
    """
    scene, dataset, (index, axis) = newton.scene, newton.dataset, parameter
    seen = sky_pixels(dataset, scene)
    if shifts_lines(scene.modelled[index], axis):
        return []
    if not (
        others := [other for other in scene.known.supports if other != index and (seen[other] & seen[index]).any()]
    ):
        return []
    columns, found = scene.mean_columns(), []
    for other in others:
        spectrum, information = columns[other][:1], np.median(newton.curvature.channel_fisher[:, other, other])
        noise = noise_limit(spectrum.size, dataset.between_channels) * newton.correlation / (information + 1e-300)
        apart, by_one, by_all = (
            np.sum(without(spectrum, columns[index][rows]) ** 2) for rows in ([0], [0, 1 + axis], ...)
        )
        if by_all - noise * (other in scene.free) < apart - by_all and apart - by_one > (apart - by_all) / 4:
            found.append(other)
    return found
