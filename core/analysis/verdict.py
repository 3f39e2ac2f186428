"""Whether a result fits its cube, in numbers and in words."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from unweave.core.analysis.as_separated import as_separated
from unweave.core.analysis.residuals import Residuals, residuals
from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.progress import Progress
from unweave.core.separation import starlet
from unweave.core.separation.mapping.fitted import check_shape
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Checkpoint, Passing, outcome, paced
from unweave.core.separation.subspace.count import Census, census
from unweave.core.separation.subspace.passes import pass_length
from unweave.core.separation.subspace.problem import image_along

NOTE_START = "Verdict: "
# About how many the verdict on a run takes.
_PASSES = 2
_SIGNIFICANT = 3.5
# No noise model is good to better than this share of χ².
_LEAST_EXCESS = 0.01
_FALSE_ALARMS = 1e-3
# A direction is that of a gradient when the slope of a spectrum explains this much of it.
_SLOPE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Verdict:
    """How well a result fits. ``str(verdict)`` says it in words.

    ``good`` is false when the residuals hold more than noise, and ``findings`` then says what, and what to try.
    ``reduced_chi2`` is χ² over what the noise would give, and ``sigma`` the significance of its excess.
    ``by_pixel`` (ny, nx) and ``by_channel`` are that significance in each. ``summed_residual`` is the data less the
    fit in each channel, in σ. ``supported`` is the number of spectral directions that stand above the noise.
    """

    good: bool
    reduced_chi2: float
    sigma: float
    by_pixel: Floats
    by_channel: Floats
    summed_residual: Floats
    supported: int
    findings: tuple[str, ...]

    def __str__(self) -> str:
        if np.isnan(self.reduced_chi2):
            opening = "With as many components as channels, any cube is fitted, so the fit cannot be judged."
        else:
            words = "The residuals look like noise" if self.good else "The residuals hold more than noise"
            link = ", although" if not self.good and self.sigma < _SIGNIFICANT else ":"
            opening = f"{words}{link} the reduced χ² is {self.reduced_chi2:.3f} ({self.sigma:+.1f}σ)."
        return " ".join((opening, *self.findings))


def verdict(cube: Cube | ArrayLike, result: Result) -> Verdict:
    """Judge a result against the cube that it was made from, under the noise model of its run."""
    if not isinstance(result, Result):
        raise InputError("verdict takes a cube and then its result: verdict(cube, result).")
    return outcome(_judging(cube, result))


def judged(cube: Cube | ArrayLike, result: Result, checkpoint: Checkpoint) -> Verdict:
    """`verdict`, for callers that may cancel it."""
    return outcome(_judging(cube, result), checkpoint)


def with_verdict(cube: Cube, result: Result, progress: Progress) -> Result:
    """The result with its verdict as the last note."""
    words = judged(cube, result, paced(progress, _PASSES * pass_length(cube)))
    return replace(result, notes=(*result.notes, f"{NOTE_START}{words}"))


def _judging(given: Cube | ArrayLike, result: Result) -> Passing[Verdict]:
    cube, n = as_separated(given, result), len(result.spectra)
    check_shape(cube, result)
    found = yield from census(cube, result.recipe.settings.noise, n)
    left, scree = (yield from residuals(cube, result, found)), found.scree
    # A parameter map accounts for further directions, so then χ² alone must tell.
    missing = scree.detected > n and not result.coordinates
    faults = [(yield from _missing(cube, result, found))] if missing else list(_misfits(result, left))
    remarks = []
    if faults and found.fine.kind in ("gaussian", "per-channel") and _uneven(left.map):
        remarks.append(
            "The noise seems to vary over the field, as after a primary-beam correction, in a mosaic or on bright "
            "sources, which misleads the separation and this verdict. Give a variance cube, or use a smaller region."
        )
    if scree.detected < n and np.isfinite(left.reduced_chi2):
        remarks.append(f"The data support only {scree.detected} of the {n} components. Ask for fewer.")
    return Verdict(
        good=not faults,
        reduced_chi2=left.reduced_chi2,
        sigma=left.sigma,
        by_pixel=left.map,
        by_channel=left.channels,
        summed_residual=left.spectrum,
        supported=scree.detected,
        findings=(*faults, *remarks),
    )


def _missing(cube: Cube, result: Result, found: Census) -> Passing[str]:
    """Describe the strongest direction that the spectra leave out."""
    subspace, field, n = found.sharp, found.fine.field, len(result.spectra)
    spectra = result.spectra.T[field.live] * subspace.whitening[:, None]
    span = np.linalg.qr(spectra)[0]

    def across(columns: Floats) -> Floats:
        return np.asarray(columns - span @ (span.T @ columns))

    rank = min(found.scree.detected, subspace.vectors.shape[1])
    signal = subspace.vectors[:, :rank] * np.sqrt(subspace.values[:rank])
    direction = np.linalg.svd(across(signal), full_matrices=False)[0][:, 0]
    image = yield from image_along(cube, found.fine, found.rank, direction)
    image = starlet.smoothed(image * np.sqrt(field.weights), 2, field.footprint)
    channel = np.flatnonzero(field.live)[np.argmax(np.abs(direction))]
    more = found.scree.detected - n
    opening = f"{more} more spectral directions stand above the noise. The first"
    if more == 1:
        opening = "One more spectral direction stands above the noise. It"
    where = f"{opening} is strongest {_channel(result, channel)}, {_place(result, np.abs(image))}."
    slopes = across(np.gradient(spectra, axis=0))
    shares = (direction @ slopes) ** 2 / np.maximum(np.sum(slopes**2, axis=0), 1e-300)
    if shares.max() > _SLOPE_SHARE:
        return (
            f"{where} It looks like a shift of the spectrum of {result.components[int(shares.argmax())].name} over "
            "the sky. Give that component a model and map its parameter, or add a component."
        )
    if found.scree.suggested > n:
        return f"{where} A component is probably missing: try {found.scree.suggested} components."
    return (
        f"{where} Faint directions are usually gradients, such as of velocity or temperature, or instrumental "
        f"effects. Try {n + 1} components, a parameter map, or a smaller region."
    )


def _misfits(result: Result, left: Residuals) -> Iterator[str]:
    """What is wrong although there are enough components."""
    if left.sigma > _SIGNIFICANT and left.reduced_chi2 > 1 + _LEAST_EXCESS:
        held = [c.name for c in result.components if c.model is not None or c.fixed]
        advice = f"Try other constraints for {', '.join(held)}, or none." if held else "Try another noise model."
        yield f"The spectra do not describe the data. {advice}"
    for values, what in ((left.channels, "channel"), (left.map, "pixel")):
        # Counts have longer tails than their skewness tells, hence the margin.
        limit = 1 - ndtri(_FALSE_ALARMS / max(np.isfinite(values).sum(), 1))
        if count := int(np.sum(values > limit)):
            worst = _channel(result, int(np.nanargmax(values))) if what == "channel" else _place(result, values)
            advice = (
                "Leave faulty channels out of the band" if what == "channel" else "Exclude faulty pixels with a region"
            )
            where = f"1 {what}," if count == 1 else f"{count} {what}s, most of all"
            yield f"χ² is too high in {where} {worst} ({np.nanmax(values):.1f}σ). {advice}, or else add a component."


def _uneven(significance: Floats) -> bool:
    """No fault of the fit makes χ² too low. Only a noise level that is the mean of unequal ones does."""
    return bool(np.sum(significance < -_SIGNIFICANT) > 0.1 * np.isfinite(significance).sum())


def _channel(result: Result, index: int) -> str:
    axis = result.spectral
    if axis.kind == "channel":
        return f"in channel {index}"
    return f"at {axis.centers.value[index]:.5g} {axis.unit}".rstrip()


def _place(result: Result, image: Floats) -> str:
    y, x = np.unravel_index(np.nanargmax(image), image.shape)
    pixel = f"near pixel x = {x}, y = {y}"
    if result.wcs is None or not result.wcs.has_celestial:
        return pixel
    longitude, latitude = (float(value) for value in result.wcs.celestial.wcs_pix2world(x, y, 0))
    return f"{pixel} ({result.wcs.wcs.lngtyp} {longitude:.4f}°, {result.wcs.wcs.lattyp} {latitude:+.4f}°)"
