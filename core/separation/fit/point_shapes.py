"""The places and widths of point sources, and the profile that they share."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.knot_test import local_columns
from unweave.core.separation.fit.peaks import EXTENDED, SIGNIFICANT, WIDTHS, Peak, seen_width
from unweave.core.separation.fit.photometry import (
    WINGS_SCATTER,
    Cutout,
    Shape,
    broadly,
    fit_shape,
    leaves_a_hole,
    measure,
)
from unweave.core.separation.fit.points import Point
from unweave.core.separation.fit.scene import Scene, without
from unweave.core.separation.fit.seeing import seeing
from unweave.core.separation.point_sources import Profile
from unweave.core.separation.steps import Passing

# The widest source that counts as a point, in pixels, and the Moffat index of one whose wings are not measured.
WIDEST, USUAL_BETA = 7.0, 4.0
# The share by which structure under a source can move its width, however bright it is.
_WIDTH_SCATTER = 0.02
# The signal-to-noise ratios at which a source shows its shape, and how that changes with the channel.
_STRONG, _BRILLIANT = 15, 200


def widest_point(dataset: Dataset) -> float:
    return min(WIDEST, min(dataset.shape) / 4) if dataset.profile is None else 2 * seen_width(dataset.profile.fwhm)


def shape_of(
    cube: Cube, dataset: Dataset, peak: Peak, scene: Scene | None = None, others: Sequence[Point] = ()
) -> Shape:
    """Fit a peak's position and profile, enlarging the stamp while it proves too small.

    Given a `scene`, a strong source is fitted again on the part of its spectrum that the components cannot make.
    """
    shape = Shape(peak.y, peak.x, Profile(peak.fwhm, USUAL_BETA), 0.0, 0.0)
    for _ in range(3):
        before = shape.profile.fwhm
        cutout = Cutout.read(cube, dataset, shape.y, shape.x, before, others)
        point = measure(cutout, shape.y, shape.x, shape.profile).point
        shape = fit_shape(cutout, point, broadly(point.spectrum))
        if scene is not None and shape.significance > _STRONG:
            shape = _trusted(shape, fit_shape(cutout, point, _own_part(cutout, point, scene)))
        if shape.profile.fwhm < max(1.3 * before, 1.5) or shape.profile.fwhm > 1.5 * WIDEST:
            break
    # A source on a cusp can pass for a wider one, which would take the cusp's light too.
    while (
        not shape.extent
        and WIDTHS[0] / 2 < shape.profile.fwhm <= WIDEST
        and leaves_a_hole(cube, dataset, shape, others)
    ):
        shape = replace(shape, profile=Profile(0.75 * shape.profile.fwhm, max(shape.profile.beta, USUAL_BETA)))
    return shape


def centred(cutout: Cutout, y: float, x: float, profile: Profile, scene: Scene | None = None) -> tuple[float, float]:
    """The place of a source of this profile near (y, x), which stays if none shows.

    Given a `scene`, a knot beside the source cannot draw it away.
    """
    point = measure(cutout, y, x, profile).point
    shape = fit_shape(cutout, point, broadly(point.spectrum), profile=profile)
    if scene is not None and math.dist((y, x), (shape.y, shape.x)) > 0.5:
        shape = _trusted(shape, fit_shape(cutout, point, _own_part(cutout, point, scene), profile=profile))
    return (shape.y, shape.x) if shape.significance > SIGNIFICANT else (y, x)


def _own_part(cutout: Cutout, point: Point, scene: Scene) -> Floats:
    """(channels,): the smooth part of a source's spectrum that no mixture of the components has, as a filter."""
    scale = np.sqrt(cutout.weights(np.zeros(cutout.terms.shape[1])).mean(axis=1)) + 1e-150
    known = np.vstack(local_columns(scene, cutout.dataset, point)[:2]) * scale
    left = without((point.spectrum * scale)[None], known)[0]
    return np.asarray(without(broadly(left)[None], known)[0] / scale)


def _trusted(whole: Shape, own: Shape) -> Shape:
    """The shape of a source's `whole` light, unless that of its `own` part is clear and disagrees (Hausman's test).

    The second is noisier, but owes nothing to a cusp or a knot.
    """
    stretch, shift = abs(np.log(whole.profile.fwhm / own.profile.fwhm)), math.dist((whole.y, whole.x), (own.y, own.x))
    wings = abs(1 / whole.profile.beta - 1 / own.profile.beta)
    if own.significance < 2 * SIGNIFICANT:
        return whole
    agrees = stretch <= 2 * own.width_error and shift < 1 and wings < WINGS_SCATTER
    return replace(whole if agrees else own, extent=whole.profile.fwhm)


def shared_profile(cube: Cube, dataset: Dataset, shapes: Sequence[Shape]) -> Passing[Profile]:
    """The profile for all sources: the common one, or the brightest source's if that shows the seeing by channel."""
    profile, asked = _common_profile(shapes), dataset.instrument.fit_psf
    points = (one for one in shapes if not is_wider(one, profile.fwhm))
    brightest = max(points, key=lambda one: one.significance, default=None)
    if brightest is None or not (asked or (brightest.significance > _BRILLIANT and not dataset.likelihood.counts)):
        return profile
    return (yield from seeing(cube, dataset, brightest, always=asked)) or profile


def _common_profile(shapes: Sequence[Shape]) -> Profile:
    """The clipped mean profile of the strong sources that are as narrow as the narrowest of them.

    Structure under a source can distort its width, so a lone width does not overrule one that stronger sources share.
    """
    strong = [one for one in shapes if one.significance >= min(_STRONG, max(other.significance for other in shapes))]
    shared = [one for one in strong if sum(_are_alike(one, other) for other in strong) > 1]
    best = max((one.significance for one in shared), default=0)
    strong = [one for one in strong if one in shared or one.significance > best]
    narrowest = min(one.profile.fwhm * np.exp(min(2 * one.width_error, 1)) for one in strong)
    alike = [one for one in strong if not is_wider(one, narrowest / 1.15)] or strong
    widths, errors = (
        np.log([one.profile.fwhm for one in alike]),
        np.hypot([one.width_error for one in alike], _WIDTH_SCATTER),
    )
    usual = np.abs(widths - np.quantile(widths, 0.5, weights=errors**-2, method="inverted_cdf")) < 3 * errors
    weights = usual * np.array([one.significance**2 for one in alike])
    fwhm, wings = np.average([(one.profile.fwhm, 1 / one.profile.beta) for one in alike], axis=0, weights=weights)
    return Profile(float(fwhm), float(1 / wings))


def _are_alike(first: Shape, second: Shape) -> bool:
    return not (is_wider(first, second.profile.fwhm / 1.15) or is_wider(second, first.profile.fwhm / 1.15))


def is_wider(shape: Shape, fwhm: float) -> bool:
    return seen_width(shape.profile.fwhm * np.exp(-2 * shape.width_error)) > EXTENDED * seen_width(fwhm)
