"""The family `stars`: a continuum from the user's templates, with its own velocity and dispersion.

Its first term is the mixture of templates that fits the cube's summed light, times a polynomial. The others let that
change over the sky: low-order polynomials for the colour, and the principal components of the templates' features.
"""

import numpy as np
from numpy.polynomial import legendre

from unweave.core.arrays import Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.families.base import Family, Options
from unweave.core.models.families.redshift import LineSpectrum, log_edges
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.starlight import Starlight, StellarLibrary
from unweave.core.models.parameter import Parameter
from unweave.core.models.reference import FamilySpec
from unweave.core.models.terms.sums import Terms
from unweave.core.models.terms.templates import Templates

_COLOURS, _POPULATIONS = ("tilt", "curvature", "twist"), ("population_1", "population_2")
PARAMETERS = ("redshift", "sigma", *_COLOURS, *_POPULATIONS)
# The colour has one order, and one more for each such span of ln λ.
_SPAN_OF_A_COLOUR = 0.25
# A principal component is kept if its spread is this share of the first one's.
_MATTERS = 0.1
# Stars may move by this many km/s, or channels, from the redshift that is found. A range that is given is searched if
# it is more than `_WIDE` times as wide as that.
_REACH, _REACH_IN_CHANNELS, _WIDE = 700.0, 3, 2.5
# The gain in χ² at which the stars' features settle their redshift by themselves.
_CLEAR = 40.0


def stars(spectrometer: Spectrometer, options: Options) -> Family:
    """Build the family. `settled` fills in the option `mixture`; without it, all templates count alike."""
    library, edges = StellarLibrary.read(options, spectrometer), log_edges(spectrometer)
    lowest, highest = library.redshifts(edges)
    redshift, weights, shape = _mixture(options, library, edges)
    mixed = weights @ library.amounts
    modes = _populations(library, mixed, edges, redshift)
    colours = _COLOURS[: 1 + int(np.ptp(edges) / _SPAN_OF_A_COLOUR)]
    names = (*colours, *_POPULATIONS[: len(modes)])
    polynomials = legendre.legvander(2 * (edges.mean(axis=0) - edges.min()) / np.ptp(edges) - 1, len(colours)).T
    factors = np.vstack([polynomials, np.ones((len(modes), len(shape)))]) * shape
    shapes = Templates(
        ("mixture", *names),
        np.vstack([mixed, modes]),
        library.start,
        library.step,
        edges,
        np.array([0.0] * len(polynomials) + list(range(1, 1 + len(modes)))),
        factors / spectrometer.widths if spectrometer.density else factors,
        float(np.median(spectrometer.sigma * (edges[1] - edges[0]) / spectrometer.widths)),
    )
    speed = LIGHT_SPEED * library.step
    parameters = (
        Parameter(name="redshift", lo=max(lowest, min(-0.01, highest - 0.01)), hi=highest),
        Parameter(
            name="sigma", lo=float(f"{speed:.2g}"), hi=float(f"{max(500, 6 * speed):.2g}"), unit="km/s", log=True
        ),
        *(Parameter(name=name, lo=-0.9, hi=0.9) for name in colours),
        *(Parameter(name=name, lo=-2, hi=2) for name in names[len(colours) :]),
    )
    terms = Terms((shapes,), len(shape), {name: name for name in names}, typical=dict.fromkeys(names, 0.0))
    allowed = {"redshift": (lowest, highest), "sigma": (0.0, 1e4)}
    return Family("stars", parameters, terms.spectra, allowed, library.notes, steady=True, terms=terms)


def settled(spec: FamilySpec, cube: Cube) -> tuple[FamilySpec, tuple[str, ...]]:
    """The spec with a narrow range of redshifts and the mixture that fits the summed light, and a note on those."""
    if "mixture" in spec.options:
        return spec, ()
    spectrometer = Spectrometer(cube)
    library, edges = StellarLibrary.read(spec.options, spectrometer), log_edges(spectrometer)
    least, most = library.redshifts(edges)
    lowest, highest = spec.ranges.get("redshift", (-0.01, 12.0))
    lines = LineSpectrum.of(cube, spectrometer).solutions(lowest - 0.003, highest + 0.003)
    gas = lines[0].redshift if lines else None
    light = Starlight.of(cube, spectrometer, gas)
    reach = max(_REACH / LIGHT_SPEED, _REACH_IN_CHANNELS * 2 * library.step)
    redshifts, gains = light.matches(library)
    gains = np.where((lowest <= redshifts) & (redshifts <= highest), gains, 0)
    found = float(redshifts[gains.argmax()]) if gains.max() > _CLEAR else None
    if gas is not None:
        near = np.where(np.abs(redshifts - gas) < reach * (1 + gas) / 2, gains, 0)
        if gains.max() < near.max() + _CLEAR:
            found = float(redshifts[near.argmax()]) if near.max() > _CLEAR else gas
    if highest - lowest <= 2 * _WIDE * reach * (1 + lowest):
        found = (lowest + highest) / 2 if found is None else float(np.clip(found, lowest, highest))
    elif found is None:
        raise InputError(
            f"The lines of {library.name} do not stand out in the cube at any redshift at which it covers the band, "
            f"{least:.4g} to {most:.4g}. Give a narrow range, as in redshift=0.08:0.09, or a narrower band."
        )
    else:
        lowest, highest = (float(round((1 + found) * np.exp(side * reach) - 1, 5)) for side in (-1, 1))
    if not least <= found <= most:
        raise InputError(
            f"At the redshift {found:.4f}, {library.name} does not cover the cube's band. Choose a band within "
            f"{_covered(library, spectrometer, found)}."
        )
    weights, shape = light.mixture(library, found)
    parts = (
        [f"{found:.6f}", f"{edges.min():.6f}", f"{edges.max():.6f}"],
        [f"{value:.4g}" for value in shape],
        [f"{index}:{weight:.3g}" for index, weight in enumerate(weights) if weight > 1e-4],
    )
    note = f"The model stars found the redshift {found:.4f}, and mixes {len(parts[2])} of the {len(weights)} templates."
    ranges = spec.ranges | {"redshift": (max(lowest, least), min(highest, most))}
    return spec.changed(ranges=ranges, options=spec.options | {"mixture": ";".join(map(" ".join, parts))}), (note,)


def _mixture(options: Options, library: StellarLibrary, edges: Floats) -> tuple[float, Floats, Floats]:
    """The redshift, the templates' weights, and the polynomial in each channel.

    The option reads "z first last;coefficients;index:weight ...", where the polynomial runs from first to last in ln λ.
    """
    count = len(library.amounts)
    if "mixture" not in options:
        return float(np.clip(0, *library.redshifts(edges))), np.full(count, 1 / count), np.ones(edges.shape[1])
    try:
        head, coefficients, shares = (part.split() for part in options["mixture"].split(";"))
        (redshift, first, last), weights = map(float, head), np.zeros(count)
        for index, share in (entry.split(":") for entry in shares):
            weights[int(index)] = float(share)
        if not (redshift > -1 and first < last and 0 < weights.sum() < np.inf):
            raise ValueError(head)
        places = np.clip(2 * (edges.mean(axis=0) - first) / (last - first) - 1, -1, 1)
        shape = np.asarray_chkfinite(legendre.legval(places, [float(value) for value in coefficients]))
    except (ValueError, IndexError):
        raise InputError(f"The option mixture does not fit {library.name}. Leave it out, and it is found.") from None
    return redshift, weights, np.maximum(shape, 0.02)


def _populations(library: StellarLibrary, mixed: Floats, edges: Floats, redshift: float) -> Floats:
    """(modes, bins): the ways in which the templates' features in the band differ most, on the mixture's continuum.

    A weight of ±1 goes as far as the farthest template. Positive is towards deeper features.
    """
    continuum = library.continuum(mixed)
    features = library.amounts / library.continuum(library.amounts) - mixed / continuum
    widths = (edges[1] - edges[0]) / library.step
    seen, own = (library.in_channels(one, edges, redshift) / widths for one in (features, mixed / continuum - 1))
    left, sizes, right = np.linalg.svd(seen, full_matrices=False)
    count = min(int(np.sum(sizes > max(_MATTERS * sizes[0], 1e-4))), len(_POPULATIONS), len(features) - 1)
    scales = np.abs(left[:, :count]).max(axis=0) * np.where(right[:count] @ own < 0, -1, 1)
    return np.asarray((left[:, :count] * scales).T @ features * continuum)


def _covered(library: StellarLibrary, spectrometer: Spectrometer, redshift: float) -> str:
    ends = np.exp(library.start + library.step * np.array([0, library.amounts.shape[1]])) * (1 + redshift)
    first, last = np.sort(spectrometer.on_axis(ends))
    return f"{first:.5g} to {last:.5g} {spectrometer.unit_text}"
