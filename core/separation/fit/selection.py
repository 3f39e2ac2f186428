"""Which parameters have maps, how stiff each is, and how close their knots are."""

from collections.abc import Sequence

from unweave.core.separation.fit.discrepancy import SIMPLICITY
from unweave.core.separation.fit.fields import coarsest_spacing, finest_spacing, wanted_spacing
from unweave.core.separation.fit.newton import Newton, Step
from unweave.core.separation.fit.scene import Parameter, Scene
from unweave.core.separation.request import free_parameters
from unweave.core.separation.steps import Passing

# A map that comes back after so many drops stays, so that the choice cannot go round in a circle.
_MOST_DROPS = 2
# The error of a log stiffness.
_SOFTER = 0.5


class MapSelection:
    """`vary` lists the parameters that have maps, or is None for the marginal likelihood to decide.

    ``stiffness`` holds the logarithm of each map's. ``limited`` says that the maps can
    afford fewer knots than the data could use.
    """

    def __init__(self, shape: tuple[int, ...], scene: Scene, vary: Sequence[Parameter] | None) -> None:
        self.stiffness: dict[Parameter, float] = {}
        self.spacing, self.limited = coarsest_spacing(shape), False
        physical = [one for one in scene.parameters if free_parameters(scene.modelled[one[0]].model)]
        self.allowed = physical if vary is None else [one for one in vary if one in physical]
        self._shape, self._forced, self._dropped = shape, vary is not None, list[Parameter]()

    def step(self, newton: Newton) -> Passing[Step]:
        """Set each map's stiffness, drop the maps that the data no longer ask for, add new ones, and solve.

        Where one parameter varies, another is more likely to, and needs less evidence.
        """
        for parameter in (one for one in newton.scene.mapped if one not in self.stiffness):
            self.stiffness[parameter] = newton.loose_stiffness(parameter)
        yield
        step = self._solved(newton)
        yield
        for parameter, start in list(self.stiffness.items()):
            found = yield from newton.evidence(parameter, step, self.spacing, start)
            self.stiffness[parameter] = found.log_stiffness
            if not self._forced and found.gain < SIMPLICITY / 5 and self._dropped.count(parameter) < _MOST_DROPS:
                del self.stiffness[parameter]
                self._dropped.append(parameter)
        if step.mapped:
            step = self._solved(newton)
            yield
        while waiting := [one for one in self.allowed if one not in self.stiffness]:
            tests = {}
            for parameter in waiting:
                tests[parameter] = yield from newton.evidence(parameter, step, coarsest_spacing(self._shape), None)
            best = max(tests, key=lambda parameter: tests[parameter].gain)
            if not self._forced and tests[best].gain < SIMPLICITY / (2 if self.stiffness else 1):
                break
            self.stiffness[best] = tests[best].log_stiffness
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
        """With knots as close as the roughest map needs, and can afford."""
        if self.stiffness:
            wanted = min(wanted_spacing(newton.information(one), value) for one, value in self.stiffness.items())
            finest = finest_spacing(self._shape, len(self.stiffness))
            best, self.limited = max(min(wanted, coarsest_spacing(self._shape)), finest), wanted < 0.6 * finest
            if not max(0.95 * finest, 0.6 * best) <= self.spacing <= 1.25 * best:
                self.spacing = best
        return newton.solve(self.stiffness, self.spacing)
