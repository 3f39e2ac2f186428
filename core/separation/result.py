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
from unweave.core.notes import Note, component_warning, typed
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

# Validation would make a plain `str` of a `Note`, and lose its facts. Stored text gets its code here.
_KEEP_NOTES = WrapValidator(lambda text, check: text if isinstance(text, Note) else component_warning(check(text)))


class ParameterValue(Plain):
    """A physical parameter of a modelled component."""

    name: str
    value: float
    unit: str = ""
    at_edge: bool = False
    error: float | None = None


class ComponentFit(Plain):
    """What the run found for one component.

    Attributes
    ----------
    name
        The component's name.
    model
        A reference to its model, or None if it has none.
    parameters
        The model's physical parameters, each with a ``name``, ``value``, ``error`` and ``unit``. The value of a
        parameter that has a map is its flux-weighted mean.
    flux_error
        The 1σ error of the sum of its map. After a quick run without ``errors=``, this and the parameters' errors
        are None.
    flux_range
        The least and the greatest sum over the mixtures of free spectra that fit as well, and leave no map or spectrum
        clearly negative. None after a quick run, if nothing is free to mix with it, or if signs are not limited.
    distance
        The angle in radians between the spectrum that the data ask for and the nearest spectrum of the model.
    warnings
        Sentences about this component. They are among the result's notes too.
    """

    name: str
    model: ModelRef | None = None
    fixed: bool = False
    parameters: tuple[ParameterValue, ...] = ()
    distance: float | None = None
    warnings: tuple[Annotated[str, _KEEP_NOTES], ...] = ()
    flux_error: float | None = None
    flux_range: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """The maps and spectra of a run, with all that is needed to export it and to repeat it.

    Values are in the cube's own units, and errors are 1σ. If no parameter varies and there is no point source or
    instrument, the fitted cube is ``np.tensordot(spectra.T, maps, 1)`` plus ``background``. Otherwise use `expected`.

    Attributes
    ----------
    spectra
        (n, channels). Each sums to 1. In a cube of densities, such as flux per Å, it integrates to 1 instead. For a
        component with parameter maps, it is the flux-weighted mean over the field.
    maps
        (n, ny, nx): each component's detected flux in the band, without the point sources, and NaN outside the field
        of view. They are not denoised, so measure fluxes on these.
    denoised_maps
        (n, ny, nx): the best estimate of the same flux in each pixel.
    background
        (channels,): the mean background in a pixel of the field of view, or None.
    components
        A `ComponentFit` for each component, with its name, model, parameters and errors.
    parameter_maps
        A `ParameterMap` for each parameter that varies over the sky.
    line_maps
        A `LineMap` for each line of the models that map their lines, such as ``nebular``. A quick run has none.
    point_sources
        None, or an object with the sources' ``spectra`` and ``spectra_error``, (sources, channels), in the cube's unit.
    unconstrained_spectra, conditional_error
        (n, channels): the spectra that fit the cube best given the maps, with no model or constraint on their sign,
        and their error given the maps. They are on the scale of ``spectra``.
    spectra_error, summed_spectra_error, background_error, maps_error
        The errors of ``spectra``, of each spectrum times its flux, of ``background`` and of each pixel of ``maps``.
        They are None unless the run was given ``errors=``.
    significance
        (n, ny, nx): each denoised map divided by its error. It needs ``errors=`` too.
    outliers
        (k, 3): the channel, y and x of each voxel that was given no weight, such as a cosmic ray.
    joint
        After a joint fit, a result for each further observation, with its own maps on its own pixels. All the other
        attributes are as the first observation sees the sky.
    notes
        A `Note` for each thing that was chosen or looks doubtful.
    converged, iterations
        Whether the run settled, and how many iterations it took.
    spectral, wcs, unit
        Those of the `Cube`.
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
    noise: str  # the noise model that was used
    iterations: int
    converged: bool
    notes: tuple[str, ...]
    observation: Observation = field(default_factory=Observation)
    models: Mapping[str, SpectrumModel] = field(default_factory=dict)  # by digest
    response: Response | None = None
    exposure: Floats | None = None
    exposure_unit: str = ""
    # The cube's valid voxels, summed over pixels and over channels.
    observed_spectrum: Floats | None = None
    observed_image: Floats | None = None
    parameter_maps: tuple[ParameterMap, ...] = ()
    # A component with parameter maps has another spectrum in each pixel: its model's at these (dim, ny, nx)
    # coordinates, of unit flux, times its `factors`. Results of format 1 have `corrections` to add instead.
    coordinates: Mapping[int, Floats] = field(default_factory=dict)
    corrections: Mapping[int, Floats] = field(default_factory=dict)
    spectra_error: Floats | None = None
    summed_spectra_error: Floats | None = None
    background_error: Floats | None = None
    maps_error: Floats | None = None
    significance: Floats | None = None
    # (channels,) each, and about 1 unless the model gave way.
    factors: Mapping[int, Floats] = field(default_factory=dict)
    point_sources: PointSources | None = None
    # What a result's file keeps of models that came from other files.
    emission: Mapping[int, Emission] = field(default_factory=dict)
    outliers: Ints = field(default_factory=lambda: np.zeros((0, 3), int))
    # The cube's, with its backgrounds and PSF as fitted.
    instrument: Instrument = field(default_factory=Instrument)
    # The denoised maps without the exposure and the PSF, in their unit where the exposure is 1. A quick run has none.
    deconvolved_maps: Floats | None = None
    deconvolved_error: Floats | None = None
    joint: tuple["Result", ...] = ()
    error_model: ErrorModel | None = None  # gives the errors of any region, after a full fit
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
        """Return the matplotlib figure that `save_figure` would write with the same choices.

        It is made without pyplot. Its ``axes`` are the maps in order and then the spectra, and its ``caption`` holds
        sentences for a caption.
        """
        from unweave.core.products.figure import build_figure

        return build_figure(self, layout, **choices)

    def table(self, kind: str = "components") -> "Table":
        """Return an astropy table of the "components", their "spectra" or the "points".

        The components' fluxes and parameters are in the units that a paper quotes, such as Jy km/s. A parameter that
        is not a measurement has no error. It has a ``_flag`` column instead (``upper limit``, ``lower limit``,
        ``at bound`` or ``approximate``), and may have a ``_limit``.
        """
        from unweave.core.products.tables import result_table

        return result_table(self, kind)

    def with_systemic(self, systemic: "float | str | Quantity | None") -> "Result":
        """Return a copy that shows velocities relative to `systemic`: km/s, or a redshift such as "z=0.0859"."""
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
        """An astropy table of the point sources, brightest first.

        Its columns are ``x`` and ``y`` (pixels from 0), ``ra`` and ``dec`` (ICRS, or NaN without sky coordinates),
        ``flux`` and ``flux_error``. With an effective area it also has ``photon_flux`` and ``photon_flux_error``.
        """
        from unweave.core.separation.physical.sky import with_photon_fluxes

        table = points_table(self.point_sources, self.wcs, flux_unit(self.unit, self.spectral, self.density))
        return with_photon_fluxes(table, self)

    @cached_property
    def sky_maps(self) -> Floats:
        """The denoised maps with the exposure and the PSF taken out, (n, ny, nx).

        For counts with an effective area they are photons / cm² / s in a pixel, in the band, absorbed. Otherwise they
        are in the unit of the maps, with a pixel in place of a deconvolved beam.
        """
        from unweave.core.separation.physical.sky import sky_maps

        return sky_maps(self)

    @cached_property
    def sky_maps_error(self) -> Floats | None:
        """The 1σ error of ``sky_maps`` in each pixel, or None if the run has no errors."""
        from unweave.core.separation.physical.sky import sky_maps_error

        return sky_maps_error(self)
