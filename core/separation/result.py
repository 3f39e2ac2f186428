"""What a run produces."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from astropy.wcs import WCS
from pydantic import WrapValidator

from unweave.core.arrays import Floats, Ints
from unweave.core.data.cube import Observation
from unweave.core.data.response import Response
from unweave.core.data.spectral import SpectralAxis
from unweave.core.data.units import flux_unit
from unweave.core.instrument.instrument import MEASURED, SKY, Instrument
from unweave.core.instrument.psf import Convolution
from unweave.core.models.emission import Emission
from unweave.core.models.model import SpectrumModel
from unweave.core.models.reference import ModelRef
from unweave.core.notes import Note, typed
from unweave.core.plain import Plain
from unweave.core.separation.error_model import ErrorModel
from unweave.core.separation.linear import nearest_known
from unweave.core.separation.parameter_map import LineMap, ParameterMap
from unweave.core.separation.point_sources import PointSources, points_table
from unweave.core.separation.recipe import Recipe

if TYPE_CHECKING:
    from astropy.table import Table
    from astropy.units import Quantity
    from matplotlib.figure import Figure

# Validation would make a plain `str` of a `Note`, and lose its facts.
_KEEP_NOTES = WrapValidator(lambda text, check: text if isinstance(text, Note) else check(text))


class ParameterValue(Plain):
    """A physical parameter of a modelled component."""

    name: str
    value: float
    unit: str = ""
    at_edge: bool = False
    error: float | None = None


class ComponentFit(Plain):
    """What became of one component.

    ``distance`` is the angle in radians between the spectrum that the data ask for and the model's nearest.
    ``warnings`` are sentences, and stand in the result's notes too.
    """

    name: str
    model: ModelRef | None = None
    fixed: bool = False
    parameters: tuple[ParameterValue, ...] = ()
    distance: float | None = None
    warnings: tuple[Annotated[str, _KEEP_NOTES], ...] = ()
    flux_error: float | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """Spectra (n, channels) and maps (n, ny, nx), with all that is needed to read, export and repeat them.

    Where nothing varies and there is no point source, the fitted cube is ``spectra.T @ maps`` plus ``background``.
    A spectrum sums to 1, or integrates to 1 over
    the channel widths when ``density`` is set. Maps are NaN outside the field of view.

    ``unconstrained_spectra`` is the fit of the cube given the maps, with no model or sign constraint, on the
    scale of ``spectra``. ``conditional_error`` is its 1σ error given the maps. ``unit`` is the cube's unit,
    and ``noise`` the noise model that was used. ``models`` holds the models in use, by digest.
    ``observed_spectrum`` and ``observed_image`` are the cube's valid voxels, summed over pixels and over channels.

    A component with ``parameter_maps`` has another spectrum in each pixel: its model's, at its (dim, ny, nx)
    ``coordinates``, of unit flux, times its ``factors`` (channels,). Those are about 1 unless the model gave way.
    Results of format 1 have ``corrections`` to add instead. Its row of ``spectra`` is their flux-weighted mean.
    After a full fit, ``line_maps`` hold the flux of each line of the models that are sums of terms.

    ``point_sources`` are not in the maps. ``outliers`` (k, 3) are the voxels that were given no weight, as channel, y
    and x. ``notes`` are `Note`s. ``emission`` is what a result's file keeps of models that came from other files.

    ``instrument`` is the cube's, with its backgrounds and PSF as fitted. ``deconvolved_maps`` ± ``deconvolved_error``
    are the denoised maps with its exposure and PSF taken out, in the unit of the maps where the exposure is 1. A run
    without the fit has none.

    After a joint fit, all is as the first observation sees it, and ``joint`` holds a result for each of the others:
    its own maps on its own pixels, under the spectra that all gave.

    ``components`` hold the 1σ errors of fluxes and parameters. A run with ``errors=`` replaces those, and fills in
    ``spectra_error``, ``summed_spectra_error`` (of each spectrum times its flux), ``background_error`` and
    ``maps_error``. ``significance`` is each denoised map over its own error. A full fit's ``error_model`` gives
    the errors of any region.
    """

    spectra: Floats
    maps: Floats
    denoised_maps: Floats
    background: Floats | None
    unconstrained_spectra: Floats
    conditional_error: Floats
    components: tuple[ComponentFit, ...]
    recipe: Recipe
    spectral: SpectralAxis
    wcs: WCS | None
    unit: str
    density: bool
    noise: str
    iterations: int
    converged: bool
    notes: tuple[str, ...]
    observation: Observation = field(default_factory=Observation)
    models: Mapping[str, SpectrumModel] = field(default_factory=dict)
    response: Response | None = None
    exposure: Floats | None = None
    exposure_unit: str = ""
    observed_spectrum: Floats | None = None
    observed_image: Floats | None = None
    parameter_maps: tuple[ParameterMap, ...] = ()
    coordinates: Mapping[int, Floats] = field(default_factory=dict)
    corrections: Mapping[int, Floats] = field(default_factory=dict)
    spectra_error: Floats | None = None
    summed_spectra_error: Floats | None = None
    background_error: Floats | None = None
    maps_error: Floats | None = None
    significance: Floats | None = None
    factors: Mapping[int, Floats] = field(default_factory=dict)
    point_sources: PointSources | None = None
    emission: Mapping[int, Emission] = field(default_factory=dict)
    outliers: Ints = field(default_factory=lambda: np.zeros((0, 3), int))
    instrument: Instrument = field(default_factory=Instrument)
    deconvolved_maps: Floats | None = None
    deconvolved_error: Floats | None = None
    joint: tuple["Result", ...] = ()
    error_model: ErrorModel | None = None
    line_maps: tuple[LineMap, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", typed(self.notes))

    def __repr__(self) -> str:
        _, ny, nx = self.maps.shape
        return f"<Result {[one.name for one in self.components]}: {len(self.spectral)} channels, {nx} × {ny} pixels>"

    def _repr_html_(self) -> str:
        from unweave.core.products.notebook import result_html

        return result_html(self)

    def figure(self, layout: Any = "overview", **choices: Any) -> "Figure":
        """The matplotlib figure that `save_figure` would write with these choices. Its ``caption`` explains it."""
        from unweave.core.products.figure import build_figure

        return build_figure(self, layout, **choices)

    def table(self, kind: str = "components") -> "Table":
        """The "components" with their fluxes and parameters in the field's units, their "spectra", or the "points"."""
        from unweave.core.products.tables import result_table

        return result_table(self, kind)

    def with_systemic(self, systemic: "float | str | Quantity | None") -> "Result":
        """The same result, with velocities shown from so many km/s, or from a redshift such as "z=0.0859"."""
        return replace(self, recipe=self.recipe.changed(settings=self.recipe.settings.changed(systemic=systemic)))

    @property
    def is_a_product(self) -> bool:
        """Whether the fitted cube is just ``spectra.T @ maps`` plus a flat ``background``."""
        return not (
            self.coordinates
            or self.point_sources is not None
            or self.has_fitted_instrument
            or self.instrument.backgrounds
        )

    @property
    def has_fitted_instrument(self) -> bool:
        """Whether the fit applied an exposure map or a PSF, which a quick run does not."""
        return self.deconvolved_maps is not None and self.instrument.shapes_the_sky

    @property
    def has_own_background(self) -> bool:
        """Whether it has a background beside the user's templates: a flat one, or one from a region."""
        parts = self.instrument.backgrounds
        own = (one.name in (SKY, MEASURED) and one.error is None for one in parts)
        return self.background is not None and (not parts or any(own))

    @cached_property
    def blurred_maps(self) -> Floats | None:
        """(n, r, pixels): the deconvolved maps under each kernel of a PSF that changes with the channel, else None."""
        psf, maps = self.instrument.psf, self.deconvolved_maps
        if psf is None or maps is None or len(psf.weights) == 1:
            return None
        blurred = Convolution(psf.kernels, maps.shape[1:], continued=True).apply(nearest_known(maps))
        return blurred.reshape(*blurred.shape[:2], -1)

    @property
    def points(self) -> "Table":
        """The point sources: ``x`` and ``y`` from 0, ``ra`` and ``dec`` (ICRS), ``flux`` and ``flux_error``.

        With an effective area there are ``photon_flux`` and ``photon_flux_error`` too, by a model-free conversion.
        """
        from unweave.core.separation.physical.sky import with_photon_fluxes

        table = points_table(self.point_sources, self.wcs, flux_unit(self.unit, self.spectral, self.density))
        return with_photon_fluxes(table, self)

    @cached_property
    def sky_maps(self) -> Floats:
        """(n, ny, nx): the denoised maps with the exposure and the PSF taken out.

        For counts with an effective area they are photons / cm² / s in a pixel, in the band, absorbed. Otherwise they
        are in the unit of the maps, with a pixel in place of a deconvolved beam.
        """
        from unweave.core.separation.physical.sky import sky_maps

        return sky_maps(self)

    @cached_property
    def sky_maps_error(self) -> Floats | None:
        """Their 1σ error in each pixel, if the run has any."""
        from unweave.core.separation.physical.sky import sky_maps_error

        return sky_maps_error(self)
