"""The input and output of a starting method. Spectra are whitened columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.models.model import SpectrumModel
from unweave.core.separation.knowledge.known import Known, Masks
from unweave.core.separation.recipe import Settings
from unweave.core.separation.subspace.problem import Problem

# Beyond this angle from its spectrum, in radians, it matters whether a model would fit another component better.
DOUBTFUL_MODEL = 0.01


@dataclass(frozen=True, eq=False)
class StartTask:
    """A recipe translated for a compressed ``problem``.

    ``start`` (live channels, n) holds the starting spectra, with zeros where there is none, and ``fixed`` (n,) marks
    those that may not change. ``assigned`` are the models given to a component by hand, and ``identify`` those whose
    component is to be found. ``nonnegative`` applies to the spectra.

    ``supports`` are keyed by the result's components. In a run from scratch, ``sought_in`` holds the support of each
    model to identify, and then those of free components.
    """

    problem: Problem
    settings: Settings
    start: Floats
    fixed: Bools
    assigned: dict[int, SpectrumModel]
    identify: tuple[SpectrumModel, ...]
    nonnegative: bool
    supports: Masks = field(default_factory=dict)
    sought_in: tuple[Bools | None, ...] = ()

    @property
    def started(self) -> Bools:
        return np.asarray(self.start.any(axis=0))

    @property
    def models(self) -> tuple[SpectrumModel, ...]:
        return (*self.assigned.values(), *self.identify)

    @property
    def unclaimed(self) -> list[int]:
        """The components that the automatic identification may give a model to."""
        return [index for index, fixed in enumerate(self.fixed) if not fixed and index not in self.assigned]

    @property
    def nonnegative_maps(self) -> bool:
        """Whether the maps are kept non-negative: as the settings say, and by default only for counts."""
        asked = self.settings.nonnegative_maps
        return self.problem.field.kind == "poisson" if asked is None else asked

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.settings.seed)


@dataclass(frozen=True, eq=False)
class Modelled:
    """A component's place on its manifold, and how far (in radians) the data would have it from there.

    ``rival`` is a component that the model would fit much better. Unless it ``follows_data``, the spectrum is the
    model's even when it is allowed to give way.
    """

    model: SpectrumModel
    coordinates: Floats
    distance: float
    rival: int | None = None
    follows_data: bool = True


@dataclass(frozen=True)
class MapPrior:
    """The prior that chose the free spectra's mixture. If the two competed, the log ``evidence`` for least volume."""

    name: Literal["sparse", "min-volume"] = "sparse"
    evidence: float | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a start found: unit ``spectra`` (channels, n), and the components that are ``modelled``.

    ``identified`` gives the component of each model in ``StartTask.identify``. ``maps`` (n, pixels) is set by the
    methods whose maps are not a least-squares fit. The ``spares`` are the components that hold only noise. ``spread``
    is as from `JointDiagonaliser.spread`, if a fit is to follow. ``known`` holds the user's constraints.
    """

    spectra: Floats
    modelled: dict[int, Modelled] = field(default_factory=dict)
    identified: tuple[int, ...] = ()
    converged: bool = True
    maps: Floats | None = None
    spares: tuple[int, ...] = ()
    spread: Floats | None = None
    known: Known = field(default_factory=Known)
    prior: MapPrior = field(default_factory=MapPrior)

    def renumbered(self, places: Sequence[int], spectra: Floats, maps: Floats | None = None) -> "Estimate":
        """The estimate with component i moved to ``places[i]``, where `spectra` and `maps` already have it."""
        modelled = {
            places[index]: replace(one, rival=None if one.rival is None else places[one.rival])
            for index, one in self.modelled.items()
        }
        identified, spares = (tuple(places[index] for index in some) for some in (self.identified, self.spares))
        return Estimate(spectra, modelled, identified, self.converged, maps, spares, prior=self.prior)
