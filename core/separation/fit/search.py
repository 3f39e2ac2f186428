"""Starting values for the map of a line that moves by more than its width, from a matched filter in each place."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.models.projection import unit_rows
from unweave.core.models.terms.model import as_terms
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.confinement import shifts_lines, sky_pixels
from unweave.core.separation.fit.curvature import gram
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.points import without_points
from unweave.core.separation.fit.scene import ModelledComponent, Parameter, Scene, without
from unweave.core.separation.fit.tying import lead_with
from unweave.core.separation.linear import add_binned, bin_images
from unweave.core.separation.steps import Passing

# A parameter is searched for if its range turns the spectrum by more than this many radians in all.
_FAR = 4.0
_STEP, _MOST_STEPS = 0.3, 2000
_MOST_VALUES = 2**22
_DETECTION = 5.5
_COARSEST = 16
# Two places agree on a line if they find it within this many trials of each other.
_AGREEING = 3.5
# A map starts from the search if that finds this share of the line's power elsewhere. Less may be other models' errors.
_ELSEWHERE = 0.05
# A spectrum resembles a line if they have this cosine between them.
_ALIKE = 0.6


def moving_axis(component: ModelledComponent) -> int | None:
    """The coordinate that can move the spectrum out of Newton's reach, if there is one."""
    rates = component.rates(component.levels)
    if (terms := as_terms(component.model)) is not None:  # a weight acts linearly, however far
        rates[terms.decoder.linear] = 0
    return int(rates.argmax()) if 2 * rates.max() > _FAR else None


def trial_places(scene: Scene, index: int, axis: int) -> Floats:
    """(trials, dim): a component's typical coordinates, with one of them stepping over its range; last, as they are."""
    component = scene.modelled[index]
    trials = np.linspace(-1, 1, int(np.clip(2 * component.rates(component.levels)[axis] / _STEP, 8, _MOST_STEPS)))
    places = np.tile(component.typical(scene.brightness(index)), (len(trials) + 1, 1))
    places[:-1, axis] = trials
    return places


def possible_copies(scene: Scene, allowed: Sequence[Parameter]) -> list[int]:
    """The free components that resemble a line that may move, somewhere in its range.

    The start knows no moving lines, so it spends any spare component on the same line at another velocity.
    """
    copies = set[int]()
    for index, component in scene.modelled.items():
        if (axis := moving_axis(component)) is not None and (index, axis) in allowed:
            templates = unit_rows(component.spectra_at(trial_places(scene, index, axis)))
            copies |= {
                other
                for other, one in scene.free.items()
                if np.abs(templates @ one.spectrum).max() > _ALIKE * np.linalg.norm(one.spectrum)
            }
    return sorted(copies)


def find_again(cube: Cube, dataset: Dataset, scene: Scene) -> Passing[bool]:
    """Start a lone moving line's map anew if the fitted scene shows the line elsewhere. Returns whether it does.

    The first search has rough ratios, and a continuum that still holds some of the line. So it can mistake one line of
    a group for another, or lose the faint outskirts.
    """
    if scene.moving_lines.sum() != 1:
        return False
    index = int(scene.moving_lines.argmax())
    component = scene.modelled[index]
    if (axis := moving_axis(component)) is None or axis not in component.maps:
        return False
    if (found := (yield from search(cube, dataset, scene, index, axis))) is not None:
        component.maps[axis], level = found, float(component.levels[axis])
        for other in (other for other in component.maps if other != axis):
            component.maps[other] = np.full(len(found), component.typical(scene.brightness(index))[other])
        lead_with(scene, (index, axis), level)
    return found is not None


def find_lines(cube: Cube, dataset: Dataset, scene: Scene, allowed: Sequence[Parameter]) -> Passing[bool]:
    """Give a map to each of the `allowed` parameters that moves a line, if the line is found away from its place.

    Returns whether any was.
    """
    before = scene.mapped
    for index, component in scene.modelled.items():
        if (axis := moving_axis(component)) is None or (index, axis) not in allowed or component.maps:
            continue
        if scene.known.supports and not shifts_lines(component, axis):  # it would find the other component
            continue
        if (found := (yield from search(cube, dataset, scene, index, axis))) is not None:
            component.maps[axis], level = found, float(component.levels[axis])
            component.levels[axis] = component.typical(scene.brightness(index))[axis]
            lead_with(scene, (index, axis), level)
    return scene.mapped != before


def search(cube: Cube, dataset: Dataset, scene: Scene, index: int, axis: int) -> Passing[Floats | None]:
    """(pixels,): the matched filter's best value of one coordinate, each place at the finest binning that detects it.

    None if the line is nowhere clearly better off than where it is, be that one place or a map.
    """
    component, (ny, nx) = scene.modelled[index], dataset.shape
    places = trial_places(scene, index, axis)
    trials = places[:, axis]
    others = np.delete([columns[0] for columns in scene.mean_columns()], index, axis=0)
    templates = component.spectra_at(places)
    templates = unit_rows(without(templates, others) if len(others) else templates)

    side = int(np.ceil(np.sqrt(len(trials) * ny * nx / _MOST_VALUES)))
    sums = np.zeros((2, len(trials), -(-ny // side), -(-nx // side)), np.float32)
    lives = sky_pixels(dataset, scene)[index].ravel()
    for chunk in dataset.chunks(cube):
        values, _ = without_points(scene.points, chunk.values, chunk.pixels, dataset.shape)
        weights = chunk.precision * (dataset.field.weights.ravel()[chunk.pixels] if dataset.likelihood.counts else 1)
        weights = np.broadcast_to(weights, values.shape).astype(values.dtype)
        if scene.background is not None:
            values = values - scene.background.spectrum[:, None].astype(values.dtype)
        if len(others):
            products = gram([*others, values], weights)
            values = values - others.T @ stacks.times(stacks.inverse(products[:-1, :-1]), products[:-1, -1])
        weights = weights * lives[chunk.pixels]
        add_binned(sums[0], templates @ (values * weights), chunk.pixels, nx, side)
        add_binned(sums[1], templates**2 @ weights, chunk.pixels, nx, side)
        yield

    best = _best_trials(sums, dataset, side, trials)
    if best is None:
        return None
    nearest = ndimage.distance_transform_edt(np.isnan(best), return_distances=False, return_indices=True)
    best = ndimage.median_filter(best[tuple(nearest)], 3, mode="nearest")
    if axis in component.maps:
        present = component.maps[axis].reshape(ny, nx)[::side, ::side]
        if _lead(sums, trials[:-1], best, present) < _DETECTION * np.sqrt(dataset.correlation(templates[:1])):
            return None
    return _spread(best, side, (ny, nx)).ravel()


def _lead(sums: Floats, trials: Floats, found: Floats, present: Floats) -> float:
    """In σ: how much more of the line there is at the `found` places than at the `present` ones, where they differ."""
    step = trials[1] - trials[0]
    apart, signals = np.abs(found - present) > 2 * _AGREEING * step, []
    for image in (found, present):
        trial = np.clip(np.rint((image - trials[0]) / step).astype(int), 0, len(trials) - 1)
        match, variance = np.take_along_axis(sums, trial[None, None], 1)[:, 0, apart].sum(axis=1)
        signals.append(match / np.sqrt(variance + 1e-30))
    return float(signals[0] - signals[1])


def _best_trials(sums: Floats, dataset: Dataset, cell: int, trials: Floats) -> Floats | None:
    """From each trial's (2, trials, rows, columns) match and its variance; NaN where nothing is detected.

    The last trial is the line's present place.
    """
    best, side, elsewhere = np.full(sums.shape[2:], np.nan), 1, False
    while side <= _COARSEST:
        area = (side * cell) ** 2
        correlation = area / (1 + (area - 1) / dataset.pixel_correlation) * (1 + 2 * dataset.between_channels)
        significance = sums[0] / np.sqrt(np.maximum(sums[1] * correlation, 1e-30))
        found = np.where(significance.max(axis=0) > _DETECTION, trials[significance.argmax(axis=0)], np.nan)
        if dataset.likelihood.counts:  # a few photons pass for a line far more often than Gaussian noise does
            found = _confirmed(found, _AGREEING * (trials[1] - trials[0]))
        present = np.maximum(significance[-1], 0) ** 2
        gains = np.maximum(significance, 0).max(axis=0) ** 2 - present
        elsewhere |= bool(gains[gains > _DETECTION**2].sum() > _ELSEWHERE * present.sum())
        best = np.where(np.isnan(best), _spread(found, side, best.shape), best)
        sums, side = bin_images(sums, 2), 2 * side
    return best if elsewhere and np.isfinite(best).any() else None


def _confirmed(found: Floats, tolerance: float) -> Floats:
    """The values with which an adjacent one agrees, and NaN elsewhere. A grid under four bins wide keeps all."""
    if min(found.shape) < 4:
        return found
    padded = np.pad(found, 1, constant_values=np.nan)
    adjacent = np.array([padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]])
    return np.where((np.abs(adjacent - found) <= tolerance).any(axis=0), found, np.nan)


def _spread(image: Floats, side: int, shape: tuple[int, ...]) -> Floats:
    return image[np.arange(shape[0])[:, None] // side, np.arange(shape[1]) // side]
