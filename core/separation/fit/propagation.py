"""From a result's `ErrorModel` to the covariance of the fluxes and mean parameters of a region."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import brentq

from unweave.core.arrays import Floats, Ints
from unweave.core.separation.error_model import ErrorModel
from unweave.core.separation.fit.fields import factorised
from unweave.core.separation.fit.splines import Splines


class Propagator:
    """Linear propagation of errors. `coordinates` are the (dim, ny, nx) images of the components that vary.

    The splines' normal equations are factorised on first use, and kept.
    """

    def __init__(self, model: ErrorModel, coordinates: Mapping[int, Floats]) -> None:
        self.model, self._coordinates = model, coordinates
        self._owners = np.append(np.arange(len(model.units)), model.parameters[:, 0])
        self._width = model.noise.shape[2]

    def covariance(self, pixels: Ints, fluxes: Floats, weights: Floats) -> Floats:
        """The (n + D, n + D) covariance of a region's n fluxes and D mean coordinates.

        The region is k `pixels` of the flattened image.

        `fluxes` (n,) are those sums, and each component's `weights` (n, k) for its means add up to 1. The pixels' noise
        is left out of the terms between two components.
        """
        model, n, owners = self.model, len(fluxes), self._owners
        rows, columns = np.divmod(pixels, self._width)
        flat = rows // model.side * model.slopes.shape[-1] + columns // model.side
        cells, place = np.unique(flat, return_inverse=True)

        def by_cell(values: Iterable[Floats]) -> Floats:
            sums = [np.bincount(place, row, len(cells)) for row in values]
            return np.reshape(sums, (len(sums), len(cells)))

        def there(images: Floats) -> Floats:
            return images.reshape(*images.shape[:-2], images.shape[-2] * images.shape[-1])[..., cells].astype(float)

        noise = model.noise.reshape(n, -1).take(pixels, axis=1).astype(float)
        by_flux = self._by_flux(pixels, fluxes / model.units, weights, noise)
        light = model.light.ravel()[pixels]
        plain, lit = by_cell(by_flux), by_cell(row * light for row in by_flux)
        for row in np.flatnonzero(by_flux.any(axis=1)):  # in place, since the region may be a whole large field
            by_flux[row] *= noise[owners[row]]
        total = self._products(by_flux, rows, columns) * (owners[:, None] == owners)

        level, overlap = np.sum(there(model.empty_sky)[:, owners] * plain, axis=-1) / model.side**2
        shared_sky = np.outer(level, level - overlap) - np.outer(overlap, level)
        total += shared_sky * (owners[:, None] == owners)

        means = by_cell(weights[owners[n + model.mapped]])
        modes = np.einsum("mrc,rc->mr", there(model.flux_modes)[:, owners], lit)
        modes[:, n:] += model.level_modes
        modes[:, n + model.mapped] += np.einsum("mac,ac->ma", there(model.map_modes), means)
        total += modes.T @ modes

        if len(model.mapped):
            by_maps = there(model.slopes)[owners] * lit[:, None]
            by_maps[n + model.mapped, np.arange(len(means))] += means
            total += self._of_splines(by_maps, cells)
            total[n + model.mapped, n + model.mapped] += self._between_knots(weights[owners[n + model.mapped]])

        sizes = np.append(model.units, np.ones(len(model.parameters)))
        total *= np.outer(sizes, sizes)
        moved = (model.mixture * fluxes) ** 2
        total[:n, :n] += np.diag(moved.sum(axis=0) + moved.sum(axis=1)) - moved - moved.T
        return np.asarray(total)

    def variance_of_sum(self, noise: Floats, pixels: Ints) -> float:
        """The variance of a sum over k `pixels` of the flattened image, with correlated errors of σ `noise` (k,)."""
        return float(self._products(noise[None], *np.divmod(pixels, self._width))[0, 0])

    def _by_flux(self, pixels: Ints, fluxes: Floats, weights: Floats, noise: Floats) -> Floats:
        """(n + D, k): each quantity's derivatives by its own component's flux in the pixels.

        A mean has (θ − mean) / flux, and stays within the range of θ however faint the component is.
        """
        n = len(fluxes)
        slopes = np.zeros((len(self._owners), len(pixels)))
        slopes[:n] = 1
        for row, (index, axis) in enumerate(self.model.parameters.tolist(), n):
            if index in self._coordinates:
                values, used = self._coordinates[index][axis].ravel()[pixels], weights[index] != 0
                least = np.sqrt(noise[index] ** 2 @ used * self.model.correlation)
                slopes[row] = (values - values @ weights[index]) * used / (max(abs(fluxes[index]), least) + 1e-300)
        return slopes

    def _products(self, noises: Floats, rows: Ints, columns: Ints) -> Floats:
        """The covariance of sums over pixels of one correlated noise of variance 1, times each row of `noises`."""
        if len(kernel := self._kernel) == 1:
            return np.asarray(noises @ noises.T)
        rows, columns, spread = rows - rows.min(), columns - columns.min(), np.zeros(noises.shape)
        for place in np.flatnonzero(noises.any(axis=1)):
            image = np.zeros((rows.max() + 1, columns.max() + 1))
            image[rows, columns] = noises[place]
            for axis in range(2):
                image = ndimage.correlate1d(image, kernel, axis, mode="constant")
            spread[place] = image[rows, columns]
        return np.asarray(noises @ spread.T)

    @cached_property
    def _kernel(self) -> Floats:
        """The noise's autocorrelation along one axis: a Gaussian, as under a round beam, with the measured sum."""
        if (total := np.sqrt(self.model.correlation)) < 1.001:
            return np.ones(1)
        lags = np.arange(-int(1.6 * total) - 1, int(1.6 * total) + 2)
        width = brentq(lambda width: np.exp(-0.5 * (lags / width) ** 2).sum() - total, 0.01, total)
        return np.asarray(np.exp(-0.5 * (lags / width) ** 2))

    @cached_property
    def _system(self) -> tuple[Any, Floats]:
        """The sparse (cells, knots) basis B, and the banded Cholesky factor L of BᵀFB + μQ."""
        model = self.model
        splines = Splines(model.slopes.shape[2:], model.spacing / model.side, len(model.mapped))
        normal = splines.normal(model.information.astype(float))
        return splines.matrix(), factorised(splines, normal, model.log_stiffness - 2 * np.log(model.side))

    def _of_splines(self, slopes: Floats, cells: Ints) -> Floats:
        """|L⁻¹ Bᵀ s|², between quantities whose derivatives s by the maps are (quantities, d, cells)."""
        basis, factor = self._system
        targets = (basis[cells].T @ slopes.reshape(-1, len(cells)).T).reshape(-1, *slopes.shape[:2])
        targets = targets.transpose(0, 2, 1).reshape(-1, len(slopes))
        first = int(np.argmax(targets.any(axis=1)))  # the solution is 0 as far as the targets are
        solved = dtbtrs(factor[:, first:], targets[first:], uplo="L")[0]
        return np.asarray(solved.T @ solved)

    def _between_knots(self, weights: Floats) -> Floats:
        """(d,): the variance of each map's weighted mean from structure finer than the knots, under the thin plate."""
        area = self.model.spacing**2
        power = area / (4 * np.pi**3 * np.exp(self.model.log_stiffness))
        return np.asarray(power * np.minimum(area * np.sum(weights**2, axis=1), 1) ** 1.5)
