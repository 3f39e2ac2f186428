"""The point sources that may have taken a component of the start, which knows nothing of them."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from unweave.core.data.cube import Cube
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.peaks import Peak
from unweave.core.separation.fit.photometry import Cutout, measure
from unweave.core.separation.fit.point_shapes import shape_of, widest_point
from unweave.core.separation.fit.points import Point, glare
from unweave.core.separation.fit.scene import Scene
from unweave.core.separation.point_sources import stamp_around
from unweave.core.separation.steps import Passing

# A source may have taken a component if it holds this share of the power of that map.
_DOMINANT = 0.4
# A free spectrum finds about 1 of χ² a channel in noise alone. With this much, its component is real.
_OWN_SIGNAL = 10


def dominant_points(
    cube: Cube, dataset: Dataset, scene: Scene, peaks: Sequence[Peak]
) -> Passing[list[tuple[Point, bool]]]:
    """The compact peaks that a component is mostly made of, each with whether that component is free.

    Such a component may be that source's spectrum alone.
    """
    power = scene.maps.reshape(-1, *dataset.shape) ** 2 * dataset.field.weights
    needed = _DOMINANT * power.sum(axis=(1, 2))
    found: list[tuple[Point, bool]] = []
    for peak in peaks:
        near = power[:, *stamp_around(peak.y, peak.x, int(peak.fwhm) + 2, dataset.shape)].sum(axis=(1, 2))
        if (near > needed).any() and all(
            np.hypot(peak.y - one.y, peak.x - one.x) > 2 * one.profile.fwhm for one, _ in found
        ):
            shape = shape_of(cube, dataset, peak)
            if shape.profile.fwhm <= widest_point(dataset):
                cutout = Cutout.read(cube, dataset, shape.y, shape.x, shape.profile.fwhm)
                free = bool((near > needed)[list(scene.free)].any())
                found.append((measure(cutout, shape.y, shape.x, shape.profile).point, free))
            yield
    return found


def are_apart(optimiser: Optimiser, dominant: Sequence[Point]) -> bool:
    """Whether the fit was right to take these sources from the free components.

    It was if they have proved to be points, and every free component has found signal of its own away from them.
    """
    scene, dataset, curvature = optimiser.scene, optimiser.dataset, optimiser.newton.curvature
    free = list(scene.free)
    if not all(any(point.is_at(one.y, one.x) for point in scene.points) for one in dominant):
        return False
    away = ~ndimage.binary_dilation(glare(dataset, scene.points), iterations=2).ravel()
    signals = (np.sum((scene.maps[index] ** 2 / curvature.covariance[index, index])[away]) for index in free)
    return all(signal > _OWN_SIGNAL * len(dataset.flux) * dataset.pixel_correlation for signal in signals)
