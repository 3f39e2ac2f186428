"""The range of fluxes that fit equally well: the feasible bands of curve resolution (Gemperline 1999).

For any invertible T, the spectra A T and the maps T⁻¹ S make the same cube as A and S. Only their signs limit T, and a
prior picks one T within those limits. This finds each flux's least and greatest value over all of them.
"""

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.separation.fit import stacks
from unweave.core.separation.fit.optimiser import Optimiser
from unweave.core.separation.fit.spectra import Regression
from unweave.core.separation.linear import bin_images
from unweave.core.separation.steps import Passing
from unweave.core.separation.thresholds import with_bands

# A value may lie this many σ below zero. One that is lower already may fall by one more.
_TOLERANCE = 4.0
# This share of a pixel's χ² beyond noise is taken to disturb each map.
_MISFIT = 0.25
_SIDES = (1, 4, 16)
# With more components, only the mixtures that involve the one in question are searched.
_MOST_IN_FULL = 5
_ROUNDS, _STEPS = 20, 20


def flux_ranges(optimiser: Optimiser, asked: Regression, scales: Floats) -> Passing[dict[int, tuple[float, float]]]:
    """By component, its least and greatest flux less the fitted one. `scales` (n, 1) are the mean spectra's fluxes."""
    dataset, scene, curvature = optimiser.dataset, optimiser.scene, optimiser.newton.curvature
    n, supports = len(scales), scene.known.supports
    # [k, i]: whether spectrum i may take some of spectrum k, and so map k give up some of map i.
    gives = [index in scene.free or _is_steady(optimiser, index) for index in range(n)]
    moving = np.outer(gives, [index in scene.free and index not in scene.known.smooth for index in range(n)])
    moving[list(supports)] = False
    np.fill_diagonal(moving, False)
    if not moving.any() or scales.min() <= 0:
        return {}

    detected = scales * curvature.exposure * dataset.field.footprint.ravel()
    excess = np.maximum(curvature.excess - 3 * np.sqrt(2 * len(dataset.flux)), 0)
    variance = stacks.diagonal(curvature.covariance) * (dataset.pixel_correlation + _MISFIT * excess) * detected**2
    images = np.array([curvature.amplitudes * detected, np.maximum(variance, 0)], float).reshape(2, n, *dataset.shape)
    maps, variance = np.concatenate([bin_images(images, side).reshape(2, n, -1) for side in _SIDES], axis=2)
    spectra = with_bands((optimiser.newton.directions.means / scales).T, dataset.between_channels).T
    noise = np.median(asked.noise[:n] / scales, axis=1, keepdims=True)
    fluxes = images[0].sum(axis=(1, 2))
    mixtures, ranges = Mixtures(spectra, noise, maps, np.sqrt(variance), fluxes), {}
    for index in np.flatnonzero(moving.any(axis=0) | moving.any(axis=1)).tolist():
        own = np.arange(n) == index
        searched = moving if n <= _MOST_IN_FULL else moving & (own | own[:, None])
        low, high = (mixtures.extreme(index, sign, searched) - float(fluxes[index]) for sign in (-1, 1))
        ranges[index] = low, high
        yield
    return ranges


def _is_steady(optimiser: Optimiser, index: int) -> bool:
    """Whether a component is there, with one spectrum all over the sky."""
    scene = optimiser.scene
    return not (index in scene.modelled and scene.modelled[index].maps) and bool(scene.brightness(index).any())


class Mixtures:
    """The T that keep `spectra` (n, channels) of unit flux, and `maps` (n, cells), above zero within their noise.

    T's columns sum to 1, so that the fluxes become T⁻¹ `fluxes`. Few of the limits ever bind, so they are gathered as
    they are broken.
    """

    def __init__(self, spectra: Floats, spectra_noise: Floats, maps: Floats, noise: Floats, fluxes: Floats) -> None:
        lit = np.any(np.abs(maps) > _TOLERANCE * noise, axis=0)
        self._fluxes, self._values, self._room = fluxes, (spectra, maps[:, lit]), []
        for values, sigma in zip(self._values, (spectra_noise, noise[:, lit]), strict=True):
            self._room.append(np.maximum(_TOLERANCE * sigma, sigma - values) + 1e-9 * np.abs(values).max(initial=0))
        self._sizes = [
            np.linalg.norm(values, axis=0) + room for values, room in zip(self._values, self._room, strict=True)
        ]
        self._watched = [np.zeros(values.shape, bool) for values in self._values]

    def extreme(self, index: int, sign: int, moving: Bools) -> float:
        """The greatest flux of a component, or with a `sign` of −1 the least, if only the entries `moving` change."""
        best: Floats = np.zeros(int(moving.sum()))
        flux = sign * float(self._fluxes[index])
        for watched in self._watched:
            watched[:] = False
        for _ in range(_ROUNDS):
            found = self._optimum(index, sign, moving, best)
            if allowed := self._is_allowed(_matrix(found, moving)):
                best = found
            else:
                self._watch(_matrix(found, moving))
                for _ in range(6):  # back along the way, to the last point that breaks no limit
                    middle = (best + found) / 2
                    best, found = (middle, found) if self._is_allowed(_matrix(middle, moving)) else (best, middle)
            before, flux = flux, max(flux, sign * float(np.linalg.solve(_matrix(best, moving), self._fluxes)[index]))
            if allowed and flux - before <= 1e-3 * abs(self._fluxes[index]):
                break
        return sign * flux

    def _optimum(self, index: int, sign: int, moving: Bools, start: Floats) -> Floats:
        """The `moving` entries of T at the extreme flux, under the watched limits alone, by SLSQP."""
        from scipy.optimize import minimize

        giver, taker = np.nonzero(moving)
        (spectrum, spectra, *of_spectra), (image, maps, *of_maps) = (
            (np.nonzero(watched)[0], values[:, np.nonzero(watched)[1]], room[watched], sizes[watched])
            for watched, values, room, sizes in zip(self._watched, self._values, self._room, self._sizes, strict=True)
        )
        room, sizes = (np.concatenate(pair) for pair in zip(of_spectra, of_maps, strict=True))
        of_mixed = ((spectra[giver] - spectra[taker]) * (taker[:, None] == spectrum)).T
        unit = sign / max(abs(self._fluxes[index]), 1e-3 * np.abs(self._fluxes).max())

        def cost(entries: Floats) -> tuple[float, Floats]:
            back = _inverse(_matrix(entries, moving))
            fluxes = back @ self._fluxes
            return -unit * fluxes[index], unit * (back[index, giver] - back[index, taker]) * fluxes[taker]

        def margins(entries: Floats) -> Floats:
            mix = _matrix(entries, moving)
            values = np.sum(mix[:, spectrum] * spectra, axis=0), np.sum(_inverse(mix)[image].T * maps, axis=0)
            return np.asarray((np.concatenate(values) + room) / sizes)

        def slopes(entries: Floats) -> Floats:
            back = _inverse(_matrix(entries, moving))
            of_unmixed = (back[:, taker] - back[:, giver])[image] * (back @ maps)[taker].T
            return np.asarray(np.vstack([of_mixed, of_unmixed]) / sizes[:, None])

        limits, options = {"type": "ineq", "fun": margins, "jac": slopes}, {"maxiter": _STEPS, "ftol": 1e-5}
        # A bounded stride keeps clear of the matrices that have no inverse.
        stride = 0.3 * (1 + np.abs(start))
        bounds = np.column_stack([start - stride, start + stride])
        found = minimize(cost, start, jac=True, method="SLSQP", bounds=bounds, constraints=limits, options=options).x
        return np.asarray(found if np.isfinite(found).all() else start)

    def _margins(self, mix: Floats) -> list[Floats]:
        parts = zip((mix.T, _inverse(mix)), self._values, self._room, self._sizes, strict=True)
        return [(matrix @ values + room) / sizes for matrix, values, room, sizes in parts]

    def _is_allowed(self, mix: Floats) -> bool:
        return np.linalg.det(mix) > 1e-9 and all(part.min(initial=0) > -1e-4 for part in self._margins(mix))

    def _watch(self, mix: Floats) -> None:
        """Add the limits that `mix` breaks most, for each spectrum and map."""
        for watched, margins in zip(self._watched, self._margins(mix), strict=True):
            if count := min(3, margins.shape[1]):
                worst = np.arange(len(margins))[:, None], np.argpartition(margins, count - 1, axis=1)[:, :count]
                watched[worst] |= margins[worst] < 0


def _matrix(entries: Floats, moving: Bools) -> Floats:
    mix = np.zeros(moving.shape)
    mix[moving] = entries
    return np.asarray(mix + np.diag(1 - mix.sum(axis=0)))


def _inverse(mix: Floats) -> Floats:
    try:
        return np.linalg.inv(mix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(mix)
