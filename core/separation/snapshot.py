"""The state of a run at one iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from unweave.core.arrays import Floats
from unweave.core.separation.parameter_map import ParameterMap
from unweave.core.separation.result import Result

Stage = Literal["reading", "blind", "semi-blind", "maps", "fit", "errors", "done"]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One step of the solver. Snapshots share their large arrays, so a whole run's worth can be kept.

    ``progress`` rises from 0 to 1. ``spectra`` (n, channels, scaled as in a result) and ``preview`` are None
    until there is a first estimate. ``preview()`` computes that estimate's (n, ny, nx) maps, and may be called
    from any thread. ``change`` is the largest angle, in radians, by which a spectrum just moved; it is None
    on steps that only report progress. The last snapshot alone has a ``result``.

    The iterations of the stage "fit" also have their ``cost``, which is −log likelihood plus the priors on parameter
    maps, and the (k, 2) x and y of their ``points``. ``parameter_maps()`` computes those that they have, without
    errors.
    """

    stage: Stage
    progress: float
    iteration: int = 0
    spectra: Floats | None = None
    preview: Callable[[], Floats] | None = None
    change: float | None = None
    result: Result | None = None
    cost: float | None = None
    points: Floats | None = None
    parameter_maps: Callable[[], tuple[ParameterMap, ...]] | None = None
