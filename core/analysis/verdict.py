"""Whether a result fits its cube, in numbers and in words."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from unweave.core.analysis.as_separated import as_separated
from unweave.core.analysis.diagnosis import SIGNIFICANT, further_direction, misfits, wrong_models
from unweave.core.analysis.residuals import residuals
from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.notes import Note, Severity
from unweave.core.progress import Progress
from unweave.core.separation.cleaned import Cleaned
from unweave.core.separation.knowledge.ties import VELOCITIES
from unweave.core.separation.mapping.fitted import check_shape, part_for
from unweave.core.separation.point_sources import stamp_around
from unweave.core.separation.result import Result
from unweave.core.separation.steps import Checkpoint, Passing, outcome, paced
from unweave.core.separation.subspace.count import census
from unweave.core.separation.subspace.passes import pass_length

NOTE_START = "Verdict: "
# About how many passes over the cube a verdict takes, for its progress.
_PASSES = 2
_OUTSHINING = 0.05
_MOST_DIRECTIONS = 12


@dataclass(frozen=True, eq=False)
class Verdict:
    """How well a result fits its cube. ``print`` says it in words.

    Attributes
    ----------
    good
        False when the residuals hold more than noise.
    findings
        A `Note` for each thing that is left, which says where it is and what to try. Its ``code`` is "gradient",
        "point-source", "missing-component", "wrong-model", "bad-channel" or "bad-pixel", among others.
    reduced_chi2, sigma
        χ² divided by what noise alone would give, and the significance of the excess.
    by_pixel, by_channel
        That significance in each pixel, (ny, nx), and in each channel.
    summed_residual
        The data minus the fit in each channel, summed over the field, in σ.
    supported
        The number of independent spectral shapes that stand above the noise.
    """

    good: bool
    reduced_chi2: float
    sigma: float
    by_pixel: Floats
    by_channel: Floats
    summed_residual: Floats
    supported: int
    findings: tuple[Note, ...]

    def __str__(self) -> str:
        if np.isnan(self.reduced_chi2):
            opening = "With as many components as channels, any cube is fitted, so the fit cannot be judged."
        else:
            words = "The residuals look like noise" if self.good else "The residuals hold more than noise"
            link = ", although" if not self.good and self.sigma < SIGNIFICANT else ":"
            opening = f"{words}{link} the reduced χ² is {self.reduced_chi2:.3f} ({self.sigma:+.1f}σ)."
        return " ".join((opening, *self.findings))


def verdict(cube: Cube | ArrayLike, result: Result) -> Verdict:
    """Test whether the residuals of a result are consistent with noise, and say what is left if they are not.

    Parameters
    ----------
    cube
        The cube that the result was made from. After a joint fit, it may be any of the observations.
    result
        The result to judge, under the noise model of its run.

    Returns
    -------
    Verdict
        Outliers, and pixels that a point source lights up, are left out of it.
    """
    if not isinstance(result, Result):
        raise InputError("verdict takes a cube and then its result: verdict(cube, result).")
    return outcome(_judging(cube, result))


def judged(cube: Cube | ArrayLike, result: Result, checkpoint: Checkpoint) -> Verdict:
    """`verdict`, for callers that may cancel it."""
    return outcome(_judging(cube, result), checkpoint)


def with_verdict(cube: Cube, result: Result, progress: Progress) -> Result:
    """The result with its verdict as the last note. After a joint fit, each observation is judged."""
    cubes, parts = (cube, *cube.joint), (result, *result.joint)
    step = paced(progress, _PASSES * sum(map(pass_length, cubes)))
    first, *others = (_as_note(judged(one, part, step)) for one, part in zip(cubes, parts, strict=False))
    more = [
        Note(f"Observation {number}: {note.removeprefix(NOTE_START)}", "joint-verdict", note.severity)
        for number, note in enumerate(others, 2)
    ]
    joint = tuple(replace(part, notes=(*part.notes, note)) for part, note in zip(result.joint, others, strict=False))
    return replace(result, notes=(*result.notes, *more, first), joint=joint or result.joint)


def _as_note(found: Verdict) -> Note:
    facts: dict[str, object] = {"findings": [{"code": one.code, **one.facts} for one in found.findings]}
    if np.isfinite([found.reduced_chi2, found.sigma]).all():
        facts |= {"good": found.good, "reduced_chi2": float(found.reduced_chi2), "sigma": float(found.sigma)}
    severity: Severity = "warning" if not found.good else "caution" if found.findings else "info"
    return Note(f"{NOTE_START}{found}", "verdict", severity, facts)


def _judging(given: Cube | ArrayLike, result: Result) -> Passing[Verdict]:
    result = part_for(given, result) if isinstance(given, Cube) else result
    cube, n = as_separated(given, result), len(result.spectra)
    check_shape(cube, result)
    cube = Cleaned.of(cube, result.outliers, hidden=_under_points(result))
    # A line that moves has many directions. Where the noise is measured on the data, they must not pass for it.
    moving = any(one.name in VELOCITIES for one in result.parameter_maps) and not cube.counts and cube.variance is None
    rank = max(n, min(cube.shape[0] // 5, int(cube.footprint.sum()) // 5, _MOST_DIRECTIONS) * moving)
    found = yield from census(cube, result.recipe.settings.noise, rank)
    left, scree = (yield from residuals(cube, result, found)), found.scree
    further = yield from further_direction(cube, result, found)
    faults = [further] if further else [*wrong_models(result)] or [*misfits(result, left)]
    remarks = []
    if faults and found.fine.kind in ("gaussian", "per-channel") and _uneven(left.map):
        remarks.append(
            Note(
                "The noise seems to vary over the field, as after a primary-beam correction, in a mosaic or on "
                "bright sources, which misleads the separation and this verdict. Give a variance cube, or use a "
                "smaller region.",
                "uneven-noise",
                "warning",
            )
        )
    if scree.detected < n and not result.coordinates and np.isfinite(left.reduced_chi2):
        remarks.append(
            Note(
                f"The data support only {scree.detected} of the {n} components. Ask for fewer.",
                "too-many-components",
                "caution",
                {"count": int(scree.detected)},
            )
        )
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


def _uneven(significance: Floats) -> bool:
    """Whether χ² is far too low in over a tenth of the pixels, as only noise that varies over the field makes it."""
    return bool(np.sum(significance < -SIGNIFICANT) > 0.1 * np.isfinite(significance).sum())


def _under_points(result: Result) -> Bools | None:
    """(ny, nx): the pixels that point sources light up, where χ² would test their profile and not the fit.

    None if there are no point sources, or if that is half of the field or more.
    """
    if (sources := result.point_sources) is None:
        return None
    light, shape = np.zeros(result.maps.shape[1:]), result.maps.shape[1:]
    for y, x, flux in zip(sources.y, sources.x, sources.flux, strict=True):
        stamp = stamp_around(y, x, int(3 * sources.profile.fwhm) + 1, shape)
        light[stamp] += abs(flux) * sources.profile.image(y, x, stamp)
    hidden = light > _OUTSHINING * np.abs(np.nansum(result.denoised_maps, axis=0))
    return hidden if hidden.sum() < np.isfinite(result.maps[0]).sum() / 2 else None
