"""A cube as a run saw it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.data.cube import Cube
from unweave.core.data.partly_exposed import masked, untrimmed
from unweave.core.io.load import as_cube
from unweave.core.separation.result import Result


def as_separated(given: Cube | ArrayLike, result: Result) -> Cube:
    """The cube with the background and the pixels of the run that gave `result`.

    `separate` may have been told another background than the cube's. The partly exposed pixels are read from the
    maps, so that a result finds its cube however the search for them has changed.
    """
    cube = as_cube(given)
    if not result.has_own_background:
        cube = cube.with_blank_sky_fitted()
    if (cube.background is not None) != result.has_own_background:
        cube = replace(cube, background="flat" if result.has_own_background else None)
    kept = np.isfinite(result.maps[0])
    if result.joint:  # Its maps cover the fields of all the observations.
        return cube
    if not cube.counts or kept.shape != cube.footprint.shape or np.array_equal(kept, cube.footprint):
        return cube
    cube = untrimmed(cube)
    return cube if result.background is None else masked(cube, ~kept)
