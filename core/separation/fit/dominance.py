"""The point sources that may have taken a component of the start, which knows nothing of them."""

from collections.abc import Sequence

import numpy as np

from unweave.core.data.cube import Cube
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.photometry import Cutout, measure
from unweave.core.separation.fit.point_search import Peak, shape_of, widest_point
from unweave.core.separation.fit.points import Point
from unweave.core.separation.fit.scene import Scene
from unweave.core.separation.point_sources import stamp_around
from unweave.core.separation.steps import Passing

# A source may have taken a component if it holds this share of the power of that map.
_DOMINANT = 0.4


def dominant_points(cube: Cube, dataset: Dataset, scene: Scene, peaks: Sequence[Peak]) -> Passing[list[Point]]:
    """The compact peaks that a component is mostly made of. Such a component may be that source's spectrum alone."""
    power = scene.maps.reshape(-1, *dataset.shape) ** 2 * dataset.field.weights
    needed = _DOMINANT * power.sum(axis=(1, 2))
    found: list[Point] = []
    for peak in peaks:
        near = power[:, *stamp_around(peak.y, peak.x, int(peak.fwhm) + 2, dataset.shape)].sum(axis=(1, 2))
        if (near > needed).any() and all(
            np.hypot(peak.y - one.y, peak.x - one.x) > 2 * one.profile.fwhm for one in found
        ):
            shape = shape_of(cube, dataset, peak)
            if shape.profile.fwhm <= widest_point(dataset):
                cutout = Cutout.read(cube, dataset, shape.y, shape.x, shape.profile.fwhm)
                found.append(measure(cutout, shape.y, shape.x, shape.profile).point)
            yield
    return found
