"""Why a fit leaves more than noise: a gradient, a point source, a wrong model or a missing component."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from unweave.core.analysis.residuals import Residuals
from unweave.core.arrays import Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import doppler_of
from unweave.core.data.typeset import unit_label
from unweave.core.notes import Note
from unweave.core.separation import starlet
from unweave.core.separation.mapping.fitted import background_pixels, component_pixels
from unweave.core.separation.report import WRONG_MODEL
from unweave.core.separation.request import free_parameters
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Passing
from unweave.core.separation.subspace.count import Census
from unweave.core.separation.subspace.problem import image_along

SIGNIFICANT = 3.5
# No noise model is good to better than this share of χ².
_LEAST_EXCESS = 0.01
_FALSE_ALARMS = 1e-3
# A cause is named when it explains this share of what is left.
_MOSTLY = 0.5
# Parameter maps account for the directions in which their spectra have this share of the least detectable power.
_ACCOUNTED = 0.2
_SAMPLED_PIXELS = 1000
_POINTS, _POINT_RADIUS = 3, 2
_FULL_FIT = "Run the full fit, with the method sgmca and without --quick"


def _finding(text: str, code: str, **facts: object) -> Note:
    return Note(text, code, "warning", facts)


def wrong_models(result: Result) -> Iterator[Note]:
    for index, one in enumerate(result.components):
        if one.model is not None and (one.distance or 0) > WRONG_MODEL:
            yield _finding(
                f"The model {one.model.name} is wrong for {one.name}. Try other constraints for it, or none.",
                "wrong-model",
                component=index,
            )


def further_direction(cube: Cube, result: Result, found: Census) -> Passing[Note | None]:
    """Describe the strongest spectral direction that the result leaves out, if one stands above the noise."""
    subspace, field, n = found.sharp, found.fine.field, len(result.spectra)
    if found.scree.detected <= n:
        return None
    span = _fitted_span(result, found)

    def across(columns: Floats) -> Floats:
        return np.asarray(columns - span @ (span.T @ columns))

    rank = min(found.scree.detected, subspace.vectors.shape[1])
    directions, sizes, _ = np.linalg.svd(across(subspace.vectors[:, :rank] * np.sqrt(subspace.values[:rank])), False)
    more = int(np.sum(sizes**2 > found.scree.floor)) if _varies(result) else found.scree.detected - n
    if not more:
        return None
    direction = directions[:, 0]
    image = yield from image_along(cube, found.fine, found.rank, direction)
    significance = image * np.sqrt(field.weights)
    smooth = starlet.smoothed(significance, 2, field.footprint)
    opening = f"{more} more spectral directions stand above the noise. The first"
    if more == 1:
        opening = "One more spectral direction stands above the noise. It"
    channel = np.flatnonzero(field.live)[np.argmax(np.abs(direction))]
    where = f"{opening} is strongest {channel_words(result, channel)}, {place_words(result, np.abs(smooth))}."

    if _is_pointlike(significance):
        settings = result.recipe.settings
        advice = "Fit it (--points auto)" if settings.points == "none" else "List it with any others (--points FILE)"
        advice = advice if settings.fits else _FULL_FIT
        knots = f" If these are knots of one spectrum, try {n + 1} components." * (not _varies(result))
        words = f"{where} It looks like a point source. {advice}, or exclude it with a region.{knots}"
        return _finding(words, "point-source")
    whitening = subspace.whitening[:, None]
    for index, name, slope in _unmapped_slopes(result):
        left = across(slope[field.live, None] * whitening)[:, 0]
        reach = np.abs(np.nan_to_num(result.denoised_maps[index])) * np.linalg.norm(left) * np.sqrt(field.weights)
        within = np.sum(smooth**2 * (np.abs(smooth) < starlet.smoothed(reach, 2, field.footprint))) / np.sum(smooth**2)
        if (direction @ left) ** 2 > _MOSTLY * (left @ left) and within > _MOSTLY:
            maps = [*((one.component, one.name) for one in result.parameter_maps), (index, name)]
            flags = " ".join(f"--vary {component}={parameter}" for component, parameter in maps)
            advice = f"Map it ({flags})" if result.recipe.settings.fits else _FULL_FIT
            return _finding(
                f"{where} It looks like a gradient in {name} of {result.components[index].name}. {advice}.",
                "gradient",
                component=index,
                parameter=name,
            )
    slopes = across(np.gradient(result.spectra.T[field.live] * whitening, axis=0))
    shares = (direction @ slopes) ** 2 / np.maximum(np.sum(slopes**2, axis=0), 1e-300)
    if shares.max() > _MOSTLY and int(shares.argmax()) not in result.coordinates:
        return _finding(
            f"{where} It looks like a shift of the spectrum of {result.components[int(shares.argmax())].name} over "
            "the sky. Give that component a model and map its parameter, or add a component.",
            "gradient",
        )
    if found.scree.suggested > n and not _varies(result):
        return _finding(
            f"{where} A component is probably missing: try {found.scree.suggested} components.",
            "missing-component",
            count=int(found.scree.suggested),
        )
    return _finding(
        f"{where} A component may be missing, or a spectrum may vary in a way that its model cannot. "
        f"Try {n + 1} components, another model, or a smaller region.",
        "missing-component",
        count=n + 1,
    )


def _varies(result: Result) -> bool:
    """Whether the fitted cube has more spectral directions than components, apart from its point sources."""
    return bool(result.coordinates or result.has_fitted_instrument or result.instrument.backgrounds)


def _fitted_span(result: Result, found: Census) -> Floats:
    """(live channels, k): an orthonormal basis, after whitening, of the spectral shapes that the fit can produce.

    It spans the spectra, and the directions in which they vary over the sky by more than the noise.
    """
    subspace, field = found.sharp, found.fine.field
    whitening = subspace.whitening[:, None]
    span = np.linalg.qr(result.spectra.T[field.live] * whitening)[0]
    samples, weights = [], field.weights.ravel() * field.emphasis.ravel()

    def sampled(power: Floats) -> tuple[Ints, float]:
        """Pixels in proportion to their `power`, and the root of the power that each stands for."""
        pixels = np.searchsorted(np.cumsum(power), (np.arange(_SAMPLED_PIXELS) + 0.5) / _SAMPLED_PIXELS * power.sum())
        return np.minimum(pixels, len(power) - 1), float(np.sqrt(power.sum() / _SAMPLED_PIXELS / subspace.pixels))

    best = replace(result, maps=result.denoised_maps)
    for index in range(len(result.maps)) if result.has_fitted_instrument else result.coordinates:
        image = np.nan_to_num(result.denoised_maps[index]).ravel()
        pixels, size = sampled(image**2 * weights)
        local = component_pixels(best, index, pixels) / np.where(image[pixels] != 0, image[pixels], np.inf)
        samples.append(local[field.live] * whitening * size)
    if result.instrument.backgrounds:  # the census took off a first estimate of it
        pixels, size = sampled(weights)
        samples.append((background_pixels(result, pixels)[field.live] - field.background_at(pixels)) * whitening * size)
    if not samples:
        return np.asarray(span)
    varied = np.hstack(samples)
    directions, sizes, _ = np.linalg.svd(varied - span @ (span.T @ varied), full_matrices=False)
    return np.hstack([span, directions[:, sizes**2 > _ACCOUNTED * (found.scree.floor - 1)]])


def _unmapped_slopes(result: Result) -> Iterator[tuple[int, str, Floats]]:
    """For each physical parameter without a map: its component, its name, and the spectrum's derivative by it."""
    mapped = {(one.component, one.name) for one in result.parameter_maps}
    for index, fit in enumerate(result.components):
        if fit.model is None or (model := result.models.get(fit.model.digest or "")) is None or not fit.parameters:
            continue
        physical = free_parameters(model)
        place = np.array(
            [one.coordinate(np.array(found.value)) for one, found in zip(physical, fit.parameters, strict=True)]
        )
        spectrum, slopes = model.tangents(place)
        scale = np.abs(result.spectra[index]).sum() / (np.abs(spectrum).sum() + 1e-300)
        yield from (
            (index, one.name, slope * scale)
            for one, slope in zip(physical, slopes.T, strict=True)
            if (index, one.name) not in mapped
        )


def _is_pointlike(significance: Floats) -> bool:
    """Whether a few spots of a few pixels hold most of an image's power beyond its noise, which is 1."""
    excess = significance**2 - np.median(significance[significance != 0] ** 2) / 0.455 * (significance != 0)
    total, held = excess.sum(), 0.0
    for _ in range(_POINTS):
        y, x = np.unravel_index(np.argmax(ndimage.uniform_filter(excess, 3)), excess.shape)
        spot = excess[
            max(y - _POINT_RADIUS, 0) : y + _POINT_RADIUS + 1, max(x - _POINT_RADIUS, 0) : x + _POINT_RADIUS + 1
        ]
        # A point falls off within the spot. A wider source would fill it.
        held += spot.sum() * (spot.max() > 3 * spot.mean())
        spot[:] = 0
    return bool(held > (1 + _MOSTLY) / 2 * total > 0)


def misfits(result: Result, left: Residuals) -> Iterator[Note]:
    """Findings from χ² when no component is missing: it is too high overall, or in single channels or pixels."""
    if left.sigma > SIGNIFICANT and left.reduced_chi2 > 1 + _LEAST_EXCESS:
        held = [c.name for c in result.components if c.model is not None or c.fixed]
        advice = f"Try other constraints for {', '.join(held)}, or none." if held else "Try another noise model."
        yield _finding(f"The spectra do not describe the data. {advice}", "wrong-model" if held else "wrong-noise")
    for values, what in ((left.channels, "channel"), (left.map, "pixel")):
        # Counts have longer tails than their skewness tells, hence the margin.
        limit = 1 - ndtri(_FALSE_ALARMS / max(np.isfinite(values).sum(), 1))
        if count := int(np.sum(values > limit)):
            worst = (
                channel_words(result, int(np.nanargmax(values))) if what == "channel" else place_words(result, values)
            )
            advice = "Leave faulty channels out of the band, or else add a component."
            if what == "pixel":
                advice = (
                    "List a point source there (--points), exclude faulty pixels with a region, or add a component."
                )
            where = f"1 {what}," if count == 1 else f"{count} {what}s, most of all"
            words = f"χ² is too high in {where} {worst} ({np.nanmax(values):.1f}σ). {advice}"
            yield _finding(words, f"bad-{what}", **{what: int(np.nanargmax(values))})


def channel_words(result: Result, index: int) -> str:
    axis = result.spectral
    if axis.kind == "channel":
        return f"in channel {index}"
    shown = axis.to("km/s" if doppler_of(axis) else axis.usual_unit)
    return f"at {shown.centers.value[index]:.5g} {unit_label(str(shown.unit))}"


def place_words(result: Result, image: Floats) -> str:
    y, x = np.unravel_index(np.nanargmax(image), image.shape)
    pixel = f"near pixel x = {x}, y = {y}"
    if result.wcs is None or not result.wcs.has_celestial:
        return pixel
    longitude, latitude = (float(value) for value in result.wcs.celestial.wcs_pix2world(x, y, 0))
    return f"{pixel} ({result.wcs.wcs.lngtyp} {longitude:.4f}°, {result.wcs.wcs.lattyp} {latitude:+.4f}°)"
