"""Crosstalk, the part of a modelled spectrum that has leaked into a free one: its directions, and its prior.

If a free spectrum gains some of a model's derivative, or of a spectrum that varies, the parameters and maps can nearly
make up for it. The same holds for a component with a support, whose spectrum shows in the others only outside that.
Alternating between them would crawl, so these few directions are solved with the parameters. Their
prior keeps a free spectrum near the one that the maps' sparsity chose, and smooth under a mapped line, as in any line
fit.
"""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.parameter import MAX_FREE
from unweave.core.models.projection import unit_rows
from unweave.core.models.terms.model import as_terms
from unweave.core.separation.fit.scene import FreeComponent, ModelledComponent, Scene, without
from unweave.core.separation.start.blind.patches import LEAK_DOF

# The deviation of the prior, relative to the free spectrum's size.
_SPREAD = 0.1
# No model is exact, so a direction must show by the root of this share of its size for the data to decide it.
_MODEL_ERROR = 1e-3
# The share of that precision which is left where another prior decides.
_LOOSE = 0.02
# A feature that is more than this share of a free spectrum is its own, and no trace of the line.
_LARGEST_TRACE = 0.15


@dataclass(frozen=True, eq=False)
class Directions:
    """The q spectral directions along which `Newton` solves for crosstalk.

    ``means`` (n, channels) are the components' mean spectra. The unit ``spectra`` (q, channels) are, in order: the
    means of the components that are ``varying``; those of the ``others``, if there is a support; and a basis of what
    the models' derivatives add to the span of the means.

    ``lines`` holds the mean spectrum of each moving line, and its mean derivatives by its mapped parameters. A
    continuum may have absorption under the last ``absorbed`` of those rows.
    """

    spectra: Floats
    varying: list[int]
    means: Floats
    lines: Floats
    others: tuple[int, ...] = ()
    absorbed: int = 0

    def besides(self, components: Container[int]) -> list[int]:
        """The places of all the spectra but the means of these components."""
        owners = (*self.varying, *self.others)
        return [at for at in range(len(self.spectra)) if at >= len(owners) or owners[at] not in components]


def crosstalk_directions(scene: Scene) -> Directions:
    """The scene's `Directions`. There are none unless a spectrum or the background is free."""
    columns = scene.mean_columns()
    means = np.array([own[0] for own in columns])
    nothing = means[:0]
    if not scene.free and (scene.background is None or scene.background.fixed):
        return Directions(nothing, [], means, nothing)
    varying = [index for index, one in scene.modelled.items() if one.maps and scene.free]
    # A background alone, which the faintest sky holds, need not double the many unknowns of a model of terms.
    slopes = np.vstack([nothing, *(own[1:] for own in columns if scene.free or len(own) <= 1 + MAX_FREE)])
    _, sizes, basis = np.linalg.svd(without(unit_rows(slopes), means), full_matrices=False)
    found = [_line_rows(scene, index, columns[index]) for index in varying if scene.modelled[index].is_line]
    smooth, absorbed = (np.vstack([nothing, *(rows[kind] for rows in found)]) for kind in (0, 1))
    others = tuple(index for index in range(len(means)) if scene.known.supports and index not in varying)
    spectra = np.vstack([unit_rows(means[[*varying, *others]]), basis[sizes > 1e-4]])
    return Directions(spectra, varying, means, np.vstack([smooth, absorbed]), others, len(absorbed))


def _line_rows(scene: Scene, index: int, columns: Floats) -> tuple[Floats, Floats]:
    """The ``lines`` of one component, from its mean `columns`: those under which a continuum is smooth, and the others.

    Stars absorb under hydrogen's lines. The data tell how much, since the lines' ratios would else follow the stars.
    """
    component, weights = scene.modelled[index], scene.brightness(index)
    model, rows = as_terms(component.model), [0, *(1 + axis for axis in component.maps)]
    if model is None or len(model.terms.absorbed) in (0, len(model.terms.names)):
        return columns[rows], columns[:0]
    rows = [row for row in rows if row - 1 not in model.decoder.linear]
    if model is not component.model:  # the terms of a joint fit cannot be taken apart
        return columns[rows], columns[:0]
    others = component.mean_columns(weights, set(model.terms.names) - set(model.terms.absorbed))
    return others[rows], np.array([component.mean_columns(weights, [name])[0] for name in model.terms.absorbed])


@dataclass(frozen=True, eq=False)
class Prior:
    """−log p = ½ xᵀ ``precision`` x − ``score`` · x for a step x along the directions.

    ``scatter`` (q, q) is the covariance of where the prior is centred.
    """

    score: Floats
    precision: Floats
    scatter: Floats


def mixture_precision(size: float, information: float, spread: float = _SPREAD) -> float:
    """The precision of the prior on how much of a unit spectrum lies in a free spectrum whose norm is `size`."""
    return (spread * size) ** -2 + _MODEL_ERROR * information


def crosstalk_prior(
    component: FreeComponent, directions: Directions, whitening: Floats, information: float, *, confined: bool = False
) -> Prior:
    """The Gaussian prior on a free spectrum's step along the `directions`: near its reference, smooth under lines.

    `information` is the χ² of adding a unit spectrum, if nothing else could make up for it. The mixture of a component
    that is `confined` to a support is left to the prior of `imprint`.
    """
    spectrum, q = component.unclipped, len(directions.spectra)
    size = float(np.linalg.norm(spectrum)) + 1e-150
    steady = np.delete(directions.means, [*directions.varying, *directions.others], axis=0)
    added = np.linalg.lstsq(
        np.vstack([directions.spectra, unit_rows(steady)]).T, spectrum - component.reference, rcond=1e-6
    )[0]
    hold = mixture_precision(size, information)
    holds = np.full(q, hold)
    holds[: len(directions.means) * confined] = _LOOSE * hold
    score, precision, scatter = -holds * added[:q], np.diag(holds), np.zeros((q, q))
    if not len(directions.lines):
        return Prior(score, precision, scatter)
    lines = unit_rows(directions.lines)
    steps = _innovations(np.vstack([spectrum, lines, directions.spectra]), len(lines), whitening)
    filters = np.linalg.pinv(steps[1 : 1 + len(lines)].T, rcond=1e-3)
    trace, slopes = filters @ steps[0], filters @ steps[1 + len(lines) :].T
    held = (np.arange(len(lines)) < len(lines) - directions.absorbed) | (trace > 0)
    if np.linalg.norm(trace[held] @ lines[held]) > _LARGEST_TRACE * size:
        return Prior(score, precision, scatter)
    # Features of its own are as likely under the line as anywhere else in the spectrum.
    left = np.fft.rfft(steps[0] - trace @ steps[1 : 1 + len(lines)])
    elsewhere = 1.48 * np.median(np.abs(np.fft.irfft(left * np.fft.rfft(filters).conj(), steps.shape[1])), axis=1)
    trace, slopes = trace[held], slopes[held]
    back, firm = np.linalg.pinv(slopes, rcond=1e-3) * elsewhere[held], 10 * information + hold
    return Prior(score - firm * slopes.T @ trace, precision + firm * slopes.T @ slopes, back @ back.T)


def _innovations(rows: Floats, lines: int, whitening: Floats) -> Floats:
    """Whiten the rows for the first one's features, which are taken for an autoregression about a parabola.

    The correlation of adjacent channels is measured on what the next so many rows, the `lines`, leave of it.
    """
    values, weights = rows / whitening, np.minimum(whitening[1:], whitening[:-1])
    baseline = np.vander(np.linspace(-1, 1, len(whitening)), 3).T
    left = without(values[:1], np.vstack([baseline, values[1 : 1 + lines]]))[0]
    memory = float(np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0, 1))
    steps, trends = ((part[:, 1:] - memory * part[:, :-1]) * weights for part in (values, baseline))
    return without(steps, trends)


def sparsity_prior(component: ModelledComponent) -> Prior:
    """The prior on a step in a model's coordinates, for Student-t crosstalk with the other components.

    It is the Gaussian of one reweighting step, with weights (ν + 1) / (ν + leak²), plus a unit ridge.
    """
    dim = component.model.dim
    if component.sparsity is None:
        return Prior(np.zeros(dim), np.eye(dim), np.zeros((dim, dim)))
    leaks, *slopes = component.tangents_at(component.levels) @ component.sparsity.T
    weighted = np.array(slopes) * (LEAK_DOF + 1) / (LEAK_DOF + leaks**2)
    return Prior(-weighted @ leaks, weighted @ np.transpose(slopes) + np.eye(dim), np.zeros((dim, dim)))
