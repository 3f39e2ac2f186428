"""Each line's flux in each pixel, by weighted least squares at the fitted velocity, width and other shapes.

The derivatives by a model's weights span its terms. So the last `Curvature` already holds each pixel's normal equations
for the terms, with the components' amplitudes eliminated: steps c = F⁻¹ score along those columns, and amplitudes
a − M c. No prior enters, so the fluxes are unbiased and may be negative.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.models.families.ejecta import IRON_L_ERROR
from unweave.core.models.terms.model import TermModel, as_terms
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.confinement import fitted_pixels
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.scene import ModelledComponent, Parameter, Scene
from unweave.core.separation.fit.term_spectra import group_weights
from unweave.core.separation.fit.uncertainty import shared_changes
from unweave.core.separation.parameter_map import LineMap
from unweave.core.separation.steps import Passing

# The pass sums in single precision. A line with this many times its usual variance is hidden, as by a mask.
_RIDGE, _HIDDEN = 1e-5, 1e4
_PIXELS = 2048


@dataclass(frozen=True, eq=False)
class _Line:
    """Its ``flux`` and ``variance`` (pixels,), and the flux's ``response`` (columns, pixels) to a change of the cube's
    model along each spectral column.
    """

    component: int
    name: str
    flux: Floats
    variance: Floats
    response: Floats


def line_maps(optimiser: Optimiser, map_errors: dict[Parameter, Floats]) -> Passing[tuple[LineMap, ...]]:
    """The flux map of each mapped term of the scene's models, with its errors.

    `map_errors` are those of the parameter maps, in their models' coordinates.
    """
    newton, dataset, lines = optimiser.newton, optimiser.dataset, []
    for line in _lines(optimiser):
        lines.append(line)
        yield
    shared = np.zeros((len(lines), dataset.field.footprint.size))
    for change in shared_changes(optimiser) if lines else ():
        shared += [np.einsum("cp,cp->p", line.response, change) ** 2 for line in lines]
        yield
    maps, inside = [], dataset.field.footprint
    fitted = fitted_pixels(dataset, newton.scene)
    for line, common in zip(lines, shared, strict=True):
        variance = line.variance + common
        for parameter, error in map_errors.items():
            variance += (line.response[newton.parameters.index(parameter)] * newton.guide[parameter[0]] * error) ** 2
        own = fitted[line.component]
        seen = inside.ravel() & (line.variance * own <= _HIDDEN * np.median(line.variance[inside.ravel() & own]))
        images = np.array([line.flux, np.sqrt(variance) * own, np.sqrt(common) * own])
        images = np.where(seen, images, np.nan).reshape(3, *inside.shape)
        maps.append(LineMap(line.component, line.name, *images))
    return tuple(_with_iron_error(maps, newton.scene))


def _with_iron_error(maps: list[LineMap], scene: Scene) -> Iterator[LineMap]:
    """The lines of ejecta that lie under iron's L complex share the error of its shape."""
    iron = {one.component: np.abs(np.nan_to_num(one.values)) for one in maps if one.name == "Fe_L"}
    for one in maps:
        spec = scene.modelled[one.component].model.info.family
        blended = spec is not None and spec.family == "ejecta"
        error = IRON_L_ERROR.get(one.name, 0) * iron.get(one.component, 0.0) * blended
        yield replace(one, error=np.hypot(one.error, error), shared_error=np.hypot(one.shared_error, error))


def _lines(optimiser: Optimiser) -> Iterator[_Line]:
    newton, dataset = optimiser.newton, optimiser.dataset
    curvature, parameters = newton.curvature, newton.parameters
    found = {index: as_terms(one.model) for index, one in newton.scene.modelled.items()}
    models = {index: model for index, model in found.items() if model is not None and model.terms.mapped}
    linear = [parameters.index((index, axis)) for index, model in models.items() for axis in model.decoder.linear]
    if not models:
        return
    fisher = curvature.fisher[np.ix_(linear, linear)].astype(float)
    fitted = fitted_pixels(dataset, newton.scene)[[parameters[column][0] for column in linear]]
    usual = np.median(np.abs(stacks.diagonal(fisher)[:, dataset.field.footprint.ravel()]), axis=1, keepdims=True)
    stacks.diagonal(fisher)[:] = np.maximum(stacks.diagonal(fisher), 0) * (1 + _RIDGE) + _RIDGE * usual + 1e-200
    covariance = stacks.inverse(fisher * (fitted[:, None] & fitted | np.eye(len(linear), dtype=bool)[..., None]))
    covariance *= fitted[:, None] & fitted  # outside its support, a component has no terms to fit
    steps = stacks.times(covariance, curvature.score[linear])
    for index, model in models.items():
        own = [parameters.index((index, axis)) for axis in range(model.dim)]
        mixing, amplitude = curvature.mixing[index], curvature.amplitudes[index]
        between_channels = dataset.correlation(newton.directions.means[[index]]) / dataset.pixel_correlation
        per_amplitude = _flux_per_amplitude(dataset, newton.scene.modelled[index], model)
        for name, (share, *slopes) in zip((*model.terms.mapped, *model.terms.totals), per_amplitude, strict=True):
            if not np.any([share, *slopes]):  # it is in another observation's band alone
                continue
            direct = -share * mixing  # what a unit of each column adds to the flux, once the amplitudes have followed
            direct[own] += slopes
            pulled = stacks.times(covariance, direct[linear])
            variance = share**2 * curvature.covariance[index, index] + np.sum(direct[linear] * pulled, axis=0)
            yield _Line(
                index,
                name,
                share * amplitude + np.sum(direct[linear] * steps, axis=0),
                np.maximum(variance, 0) * between_channels,
                direct - np.einsum("ap,acp->cp", pulled, curvature.fisher[linear]),
            )


def _flux_per_amplitude(dataset: Dataset, component: ModelledComponent, model: TermModel) -> Floats:
    """(lines, 1 + dim, pixels): each mapped term's detected flux in a unit amplitude, and the derivatives of that."""
    decoder, terms, double, parts = model.decoder, model.terms, np.dtype(float), []
    shared, groups, count = decoder.shared, decoder.groups, dataset.field.footprint.size
    sums = np.array([np.isin(terms.names, own) for own in (*terms.mapped, *terms.totals.values())], float)
    live, joint = dataset.in_channels(dataset.whitening[None])[0] != 0, model is not component.model
    widths = dataset.in_channels((dataset.widths * dataset.whitening)[None])[0] if joint else dataset.widths
    for pixels in (slice(start, min(start + _PIXELS, count)) for start in range(0, count, _PIXELS)):
        size = pixels.stop - pixels.start
        nodes = component.nodes(np.broadcast_to(component.coordinates(pixels), (size, model.dim)))
        values, (weights, slopes) = decoder.values(nodes.stepped(shared)), group_weights(decoder, nodes.coordinates)
        # What the model's giving way and the exposure make of each channel.
        worth = component.factor[:, None] * (1 if dataset.exposure is None else dataset.exposure.at(pixels))
        worth = dataset.in_channels(worth.T * dataset.whitening).T
        worth[~live] = worth[live].mean(axis=0)
        whole, seen = np.zeros((1 + len(shared), len(groups), size)), np.zeros((2, len(groups), size))
        for term, channels, part in terms.patches(values):
            whole[:, term] += nodes.spread(part @ widths[channels], shared, double)[:, 0]
            light = (np.abs(part[: len(nodes.centres)]) * widths[channels])[nodes.node].T
            seen[:, term] += np.sum(light * worth[channels], axis=0), light.sum(axis=0)
        fluxes = nodes.spread(np.hstack([one.fluxes(values, widths) for one in terms.shapes]), shared, double)
        fluxes *= np.divide(seen[0], seen[1], out=np.ones(seen.shape[1:]), where=seen[1] > 0)
        fluxes *= joint | seen[1].any(axis=1, keepdims=True)
        both = np.zeros((2, 1 + model.dim, len(groups), size))
        for weighted, plain in zip(both, (fluxes, whole), strict=True):
            weighted[[0, *(1 + axis for axis in shared)]] = plain * weights[groups] * decoder.fixed_weights[:, None]
            for group, axis in enumerate(decoder.linear, 1):
                weighted[1 + axis, groups == group] = plain[0, groups == group] * slopes[group]
        fluxes, totals = sums @ both[0], both[1].sum(axis=1)
        total = np.where(totals[0], totals[0], np.inf)
        fluxes[1:] -= fluxes[0] * (totals[1:] / total)[:, None]
        parts.append((fluxes / np.abs(total)).transpose(1, 0, 2))
    return np.asarray(np.concatenate(parts, axis=-1) * np.mean(component.gain / dataset.whitening))
