"""One family's model in several cubes: the same source, seen through other channels and another response."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import astropy.units as u
import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.data.units import flux_unit, is_counts, parse_unit
from unweave.core.errors import InputError
from unweave.core.models.channels import Channels
from unweave.core.models.families.base import Family, Values
from unweave.core.models.families.catalogue import family_kind, spectrometer_for
from unweave.core.models.families.lines import default_preset
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.model import SpectrumModel
from unweave.core.models.network import Network, SplineLayer
from unweave.core.models.projection import angle_between
from unweave.core.models.reference import FamilySpec
from unweave.core.models.tabulation import family_task, grid_points
from unweave.core.models.terms.building import term_model

# Along each axis of the table of detected fluxes, by the number of free parameters.
_FLUX_NODES = {1: 257, 2: 41, 3: 13, 4: 8}


def transferred(model: SpectrumModel, cube: Cube) -> SpectrumModel:
    """The model for another cube, with the same parameters, ranges and coordinates.

    Only the decoder is made anew, which needs no training. Projections start from the nearest sample.
    """
    channels = Channels.of(cube)
    if model.info.channels is not None and model.info.channels.same_as(channels):
        return model
    try:
        family = _family_in(model, cube)
        if family.terms is not None:
            return term_model(family, model.info.changed(channels=channels, family=_pinned_spec(model)))
        task = family_task(family, model.info.changed(channels=channels), lambda _: None, alone=False)
    except InputError as error:
        raise InputError(f"The model {model.name} cannot be carried over to the cube of {channels}. {error}") from None
    decoder, count = task.interpolating(), task.spectra.shape[1]
    assert task.coordinates is not None and task.held_out_coordinates is not None
    median, tail = np.percentile(angle_between(decoder(task.held_out_coordinates), task.held_out), [50, 95])
    info = task.info.changed(channel_count=count, error=median, tail_error=tail, family=_pinned_spec(model))
    encoder = Network((), (), np.zeros((count + 1, model.dim)), np.zeros(model.dim))
    anchors = task.spectra[: model.dim + 1]
    return SpectrumModel(info, encoder, decoder, anchors, model.origin, model.axes, task.coordinates, model.limits)


class DetectedFlux:
    """What one unit of a family's normalisation puts into a cube where the exposure is 1, in the unit of its maps.

    Its ratio between two cubes is that of one source's fluxes in them, if `require_common_scale` passes. It is a cubic
    spline in the logarithm. `weights` (channels,) multiply the channels, so that 0 leaves one out.
    """

    def __init__(self, model: SpectrumModel, cube: Cube, weights: Floats | None = None) -> None:
        family = _family_in(model, cube)
        per_channel = cube.spectral.widths.value if cube.density else np.ones(len(cube.spectral))
        per_channel = per_channel * (1 if weights is None else weights) * _per_unit(cube)
        self._log: Callable[[Floats], Floats]
        if family.terms is not None:
            self._log = partial(_log_flux, transferred(model, cube), family, per_channel)
            return
        nodes = (np.linspace(-1, 1, _FLUX_NODES[model.dim]),) * model.dim
        points = grid_points(nodes)
        flux = np.concatenate([family.spectra(part) @ per_channel for part in np.array_split(points, 8)])
        if flux.min() <= 0:
            raise InputError(f"The model {model.name} has no positive flux in {Channels.of(cube)}. Narrow its ranges.")
        table = np.log(flux) + family.log_scale(family.values(points))
        self._log = SplineLayer.through(nodes, table.reshape(*map(len, nodes), 1))

    def __call__(self, coordinates: Floats) -> Floats:
        """(m,): the detected flux at (m, dim) coordinates."""
        return np.exp(self.log(coordinates))

    def log(self, coordinates: Floats) -> Floats:
        """(m,): the natural logarithm of the flux, whose unit is arbitrary and which may be as far out as 1e±100."""
        return self._log(np.asarray(coordinates, float))[..., 0]


def _log_flux(model: SpectrumModel, family: Family, per_channel: Floats, coordinates: Floats) -> Floats:
    """(..., 1) at (..., dim) coordinates of a model of terms, which has too many for a table."""
    rows = coordinates.reshape(-1, model.dim)
    parts = np.array_split(rows, 1 + len(rows) * model.channels // 2**20)
    flux = np.concatenate([model.decode(part) @ per_channel for part in parts])
    logs = np.log(np.maximum(flux, 1e-300)) + family.log_scale(family.values(rows))
    return np.reshape(logs, (*coordinates.shape[:-1], 1))


def require_common_scale(first: Cube, other: Cube) -> None:
    """Refuse two cubes unless it is known how a source's flux in one compares with that in the other."""
    areas = [cube.response is not None and cube.response.has_area for cube in (first, other)]
    if areas[0] != areas[1]:
        raise InputError("Only one of the observations has an effective area. Give each its ARF (--arf).")
    if all(areas):
        if not all(counting_time(cube) for cube in (first, other)):
            raise InputError("An observation is not in counts with a known exposure. Give it (--unit, --exposure).")
        return
    units = [parse_unit(cube.unit) for cube in (first, other)]
    alike = first.unit == other.unit or (None not in units and u.Unit(units[0]).is_equivalent(units[1]))
    if not alike or (first.density, first.spectral.unit) != (other.density, other.spectral.unit):
        raise InputError(
            f"One observation is in {first.unit or 'no unit'} along {first.spectral.unit}, and another in "
            f"{other.unit or 'no unit'} along {other.spectral.unit}. Convert them to the same units."
        )
    if (counting_time(first) is None) != (counting_time(other) is None):
        raise InputError("Only one of the observations has an exposure time. Give each its own (--exposure).")


def counting_time(cube: Cube) -> float | None:
    """The seconds that turn a rate of counts into the cube's fluxes: 1 if those are rates, and None if unknown."""
    unit = flux_unit(cube.unit, cube.spectral, cube.density)
    if parse_unit(unit) in (u.count / u.s, u.count / u.s / u.pix):
        return 1.0
    if is_counts(unit) or (not unit and (cube.counts or cube.response is not None)):
        return cube.instrument.seconds or cube.observation.exposure or None
    return None


def family_of(model: SpectrumModel, spectrometer: Spectrometer) -> Family:
    """A model's family with exactly its parameters, whatever the defaults would be for this spectrometer."""
    spec = _pinned_spec(model)
    build = family_kind(spec.family).build
    assert build is not None
    family = build(spectrometer, spec.options)
    mine, theirs = ({p.name: p.unit for p in each} for each in (model.info.parameters, family.parameters))
    if mine.keys() != theirs.keys():
        raise InputError(f"Here its family has the parameters {', '.join(theirs)}, and not {', '.join(mine)}.")
    try:
        factors = {name: 1.0 if unit == theirs[name] else u.Unit(unit).to(theirs[name]) for name, unit in mine.items()}
    except ValueError:
        raise InputError("Its parameters are in the unit of another kind of spectral axis.") from None

    def converted(compute: Callable[[Values], Floats]) -> Callable[[Values], Floats]:
        return lambda values: compute({name: value * factors[name] for name, value in values.items()})

    return replace(
        family,
        parameters=model.info.parameters,
        compute=converted(family.compute),
        unabsorbed=converted(family.unabsorbed or family.compute),
    )


def has_family(model: SpectrumModel) -> bool:
    """Whether a model's coordinates are the parameters of a family that can be computed again."""
    info = model.info
    return info.family is not None and info.family.family != "library" and info.method == "fast"


def _family_in(model: SpectrumModel, cube: Cube) -> Family:
    spec = _pinned_spec(model)
    if cube.response is not None:
        spec = spec.changed(options={key: text for key, text in spec.options.items() if key != "resolution"})
    return family_of(model, spectrometer_for(spec, cube))


def _pinned_spec(model: SpectrumModel) -> FamilySpec:
    """The model's spec, with the lines that its own band chose."""
    spec, channels = model.info.family, model.info.channels
    if spec is None or channels is None or not has_family(model):
        raise InputError(
            f"{model.name} was learnt from spectra, from a function or with method=paper, so it is known only on its "
            "own channels. Use a family, such as powerlaw or table:FILE."
        )
    if spec.family != "lines" or spec.options.get("lines"):
        return spec
    own = Cube(np.zeros((model.channels, 1, 1)), np.ones((1, 1, 1), bool), channels.axis)
    return spec.changed(options=spec.options | {"lines": default_preset(Spectrometer(own))})


def _per_unit(cube: Cube) -> float:
    """From a family's spectrum to the cube's values: the seconds for counts, and else one over the unit's size."""
    if (seconds := counting_time(cube)) is not None:
        return seconds
    unit = parse_unit(cube.unit)
    return 1.0 if unit is None else 1 / float(unit.decompose().scale)
