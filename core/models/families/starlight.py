"""The user's stellar templates, and the mixture of them that fits a cube's summed light."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, signal
from scipy.optimize import nnls

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.errors import InputError
from unweave.core.models.families import nebular_lines
from unweave.core.models.families.base import Options
from unweave.core.models.families.redshift import log_edges, tile_spectra
from unweave.core.models.families.resampling import LIGHT_SPEED, rebin
from unweave.core.models.families.spectrometer import Spectrometer
from unweave.core.models.families.star_files import read_templates

# Features are what differs from a spectrum's Gaussian mean over this many km/s.
_CONTINUUM = 4000.0
# The gas may fill the stars' lines within this many km/s of its own.
_MASK = 450.0
_SIGMAS = (30.0, 70.0, 120.0, 190.0, 300.0)
# The correction to the mixture's shape has one order for each such span of ln λ, within these limits.
_SPAN_OF_AN_ORDER, _ORDERS = 0.06, (1, 10)
_MOST_BINS = 2**18


@dataclass(frozen=True, eq=False)
class StellarLibrary:
    """(templates, bins) ``amounts`` at rest, each of mean 1, in bins of ln λ that are ``step`` wide from ``start``."""

    name: str
    amounts: Floats
    start: float
    step: float
    notes: tuple[str, ...]

    @classmethod
    def read(cls, options: Options, spectrometer: Spectrometer) -> Self:
        """Read the templates, and resample them to bins of half a channel, as far as the band can reach them."""
        spectrometer.require_physical("stars")
        if spectrometer.xray:
            raise InputError("The family stars is for optical and infrared cubes. For X-rays use template or table.")
        name, files, notes = read_templates(options, spectrometer)
        edges = log_edges(spectrometer)
        bluest, reddest = max(files, key=lambda one: one.lo.min()), min(files, key=lambda one: one.hi.max())
        start, stop = float(bluest.lo.min()), float(min(reddest.hi.max(), edges.max() + 0.05))
        step = max(float(np.min(edges[1] - edges[0])) / 2, (stop - start) / _MOST_BINS)
        if stop - start < np.ptp(edges):
            first, last, blue, red = np.exp([start, reddest.hi.max(), edges.min(), edges.max()])
            span = f"It runs from {first:.5g} to {last:.5g} Å. Choose a narrower band, or other templates."
            if len(files) > 1:
                span = (
                    f"{bluest.name} starts at {first:.5g} Å and {reddest.name} ends at {last:.5g} Å. "
                    "Choose a narrower band, or leave out the files that fall short."
                )
            raise InputError(f"At no redshift does {name} cover the cube's band, {blue:.5g} to {red:.5g} Å. {span}")
        grid, parts = start + step * np.arange(int((stop - start) / step) + 1), []
        for file in files:
            amounts = rebin(file.lo, file.hi, file.amounts, grid[:-1], grid[1:])
            if (means := amounts.mean(axis=1, keepdims=True)).min() <= 0:
                raise InputError(f"Spectrum {means.argmin() + 1} of {file.name} has no positive flux. Remove it.")
            parts.append(amounts / means)
        return cls(name, np.vstack(parts), start, step, notes)

    def redshifts(self, edges: Floats) -> tuple[float, float]:
        """The lowest and highest redshift at which the templates cover a band with these `edges` in ln λ."""
        stop = self.start + self.step * self.amounts.shape[1]
        return float(np.expm1(edges.max() - stop)), float(np.expm1(edges.min() - self.start))

    def in_channels(self, amounts: Floats, edges: Floats, redshift: float) -> Floats:
        """Redshift (..., bins) `amounts`, and rebin them to channels with these (2, channels) `edges` in ln λ."""
        grid = self.start + np.log1p(redshift) + self.step * np.arange(amounts.shape[-1] + 1)
        return rebin(grid[:-1], grid[1:], amounts, edges[0], edges[1])

    def broadened(self, amounts: Floats, sigma: float) -> Floats:
        """The (..., bins) `amounts`, convolved with a Gaussian of `sigma` km/s."""
        width = sigma / LIGHT_SPEED / self.step
        kernel = np.exp(-0.5 * (np.arange(-int(4 * width) - 1, int(4 * width) + 2) / width) ** 2)
        padded = np.pad(np.atleast_2d(amounts), ((0, 0), (len(kernel) // 2,) * 2), "edge")
        return np.reshape(signal.fftconvolve(padded, kernel[None] / kernel.sum(), "valid", axes=1), amounts.shape)

    def continuum(self, amounts: Floats) -> Floats:
        smooth = self.broadened(amounts, _CONTINUUM)
        return np.asarray(np.maximum(smooth, 1e-3 * smooth.max(axis=-1, keepdims=True)))


class Mixture(NamedTuple):
    """The templates' ``weights``, and the Legendre coefficients of the ``shape`` that multiplies their sum."""

    weights: Floats
    shape: Floats


@dataclass(frozen=True, eq=False)
class Starlight:
    """A cube's light-weighted ``amounts`` in the channels that hold data, whose ``edges`` rise in ln λ.

    ``weights`` are inverse errors up to a factor, and 0 on emission lines. ``places`` run from −1 to 1 over the band.
    """

    edges: Floats
    amounts: Floats
    weights: Floats
    places: Floats

    @classmethod
    def of(cls, cube: Cube, spectrometer: Spectrometer, gas: float | None) -> Self:
        """`gas` is the redshift of the emission lines, if it is known."""
        edges, (tiles, variance, seen) = log_edges(spectrometer), tile_spectra(cube)
        places = 2 * (edges.mean(axis=0) - edges.min()) / np.ptp(edges) - 1
        light = np.array([max(np.median(row[there]), 0) for row, there in zip(tiles, seen, strict=True)])
        live = np.flatnonzero(light**2 @ seen > 0.5 * light @ light)
        if len(live) < 16:
            raise InputError("The cube shows no continuum for the family stars to fit. Leave that model out.")
        live = live[np.argsort(edges[0, live])]
        edges, values = edges[:, live], (light @ tiles)[live] / (light**2 @ seen)[live]
        size = min(int(4 * _CONTINUUM / LIGHT_SPEED / np.median(edges[1] - edges[0])), len(live)) | 1
        above = (values - ndimage.median_filter(values, size, mode="mirror")) / np.sqrt(variance[live])
        masked: Bools = ndimage.binary_dilation(above > 4 * 1.48 * np.median(np.abs(above)), iterations=2)
        if gas is not None:
            lines = np.log([nebular_lines.rest(name) * (1 + gas) for name in nebular_lines.LINES])
            masked |= np.abs(edges.mean(axis=0) - lines[:, None]).min(axis=0) < _MASK / LIGHT_SPEED
        widths = spectrometer.widths[live] if spectrometer.density else np.ones(len(live))
        weights = (~masked | (masked.mean() > 0.8)) / np.sqrt(variance[live]) / widths
        return cls(edges, values * widths, weights / weights.max(), places[live])

    def matches(self, library: StellarLibrary) -> tuple[Floats, Floats]:
        """Redshifts a bin apart, and at each the gain in χ² from the templates' mean features, by cross-correlation."""
        grid = np.arange(self.edges.min(), self.edges.max(), library.step) + library.step / 2
        nearest = np.minimum(np.searchsorted(self.edges[1], grid), len(self.amounts) - 1)
        widths = self.edges[1] - self.edges[0]
        values, weights = (self.amounts / widths)[nearest], ((self.weights * widths) ** 2)[nearest]
        weights = weights * (grid >= self.edges[0, nearest])
        smooth = library.broadened(values * weights, _CONTINUUM) / (
            library.broadened(weights, _CONTINUUM) + 1e-9 * weights.max()
        )
        mean = library.broadened(library.amounts.mean(axis=0), _SIGMAS[2])
        features = np.pad(mean / library.continuum(mean) - 1, (0, max(len(grid) - len(mean), 0)))
        pull, power = (
            signal.correlate(row, weights * smooth * other, "valid")
            for row, other in ((features, values - smooth), (features**2, smooth))
        )
        variance = weights @ (values - smooth) ** 2 / max(np.count_nonzero(self.weights), 1) + 1e-300
        redshifts = np.expm1(self.edges.min() - library.start - library.step * np.arange(len(pull)))
        return redshifts, np.maximum(pull, 0) ** 2 / np.maximum(power, 1e-9 * power.max() + 1e-300) / variance

    def mixture(self, library: StellarLibrary, redshift: float) -> Mixture:
        """Non-negative least squares in turn with the polynomial, at the best of a few dispersions."""
        order = int(np.clip(np.ptp(self.edges) / _SPAN_OF_AN_ORDER, *_ORDERS))
        # Gaps in the band must not leave the polynomial free to swing.
        basis = legendre.legvander(self.places, min(order, len(self.places) // 60 + 1))
        target, fits = self.amounts * self.weights / np.linalg.norm(self.amounts * self.weights), []
        for sigma in _SIGMAS:
            design = library.in_channels(library.broadened(library.amounts, sigma), self.edges, redshift) * self.weights
            weights = np.full(len(design), 1 / len(design))
            for _ in range(6):
                mixed = weights @ design
                shape = np.linalg.lstsq(basis * mixed[:, None], target, rcond=1e-3)[0]
                # The polynomial's own changes are projected out, or the turns would crawl.
                others = np.linalg.qr(basis[:, 1:] * mixed[:, None])[0]
                both = np.column_stack([(design * (basis @ shape)).T, target])
                both = np.linalg.qr(both - others @ (others.T @ both))[1]
                found, misfit = nnls(both[:, :-1], both[:, -1], maxiter=50 * len(design))
                weights = found / found.sum() if found.any() else weights
            shape = np.linalg.lstsq(basis * (weights @ design)[:, None], target, rcond=1e-3)[0]
            fits.append((misfit, Mixture(weights, shape / np.abs(basis @ shape).mean())))
        return min(fits, key=lambda one: one[0])[1]
