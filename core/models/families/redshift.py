"""The redshift of a cube's emission lines, before anything is fitted."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls
from scipy.special import ndtr

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.models.families import nebular_lines
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.families.spectrometer import Spectrometer

# The field is summed in about this many tiles along its longer side.
_TILES = 16
# The continuum is a running median over this many km/s, and at least so many channels.
_CONTINUUM_SPEED, _CONTINUUM_CHANNELS = 8000.0, 15
# The dispersions that are tried, in km/s, on top of half a channel.
_SIGMAS = (20.0, 60.0, 120.0, 240.0, 480.0)
_DETECTION, _PEAKS = 6.0, 3
# No line is taken to be known better than this share of itself, since profiles are not Gaussian.
_MODEL_ERROR = 0.1
# Fits whose χ² differ by less than this are as good as each other, and the prior decides.
AS_WELL = 16.0


class Solution(NamedTuple):
    """One identification of a spectrum's lines, with their ``fluxes`` by name."""

    neg_log_prior: float
    chi2: float
    redshift: float
    fluxes: dict[str, float]


@dataclass(frozen=True, eq=False)
class LineSpectrum:
    """A cube's emission lines without their continuum: ``values`` ± ``noise`` in the channels that hold data, which
    run from ``lo`` to ``hi`` in the logarithm of the wavelength in Å in vacuum.
    """

    lo: Floats
    hi: Floats
    values: Floats
    noise: Floats

    @classmethod
    def of(cls, cube: Cube, spectrometer: Spectrometer) -> Self:
        """The sum of the tiles that show the same lines.

        What all tiles share may be the sky's, so it is left out unless there is nothing else.
        """
        lo, hi = log_edges(spectrometer)
        tiles, variance, seen = tile_spectra(cube)
        live = np.flatnonzero(seen.any(axis=0))
        order = live[np.argsort(lo[live])]
        lo, hi, tiles, variance, seen = lo[order], hi[order], tiles[:, order], variance[order], seen[:, order]
        if len(order) < 4:
            return cls(lo, hi, np.zeros(len(lo)), np.ones(len(lo)))
        for row, there in zip(tiles, seen, strict=True):
            row[:] = np.interp(lo, lo[there], row[there]) if there.any() else 0
        size = max(int(_CONTINUUM_SPEED / LIGHT_SPEED / np.median(hi - lo)), _CONTINUUM_CHANNELS) | 1
        tiles -= np.array([ndimage.median_filter(row, min(size, len(row) | 1), mode="mirror") for row in tiles])
        noise = np.sqrt(variance / np.median(variance))
        for lines in (tiles - np.median(tiles, axis=0), tiles):
            found = cls(lo, hi, _leading(lines * seen / noise) * noise, noise)
            if found.peaks():
                break
        return found

    def lines_at(self, redshift: float) -> list[str]:
        """The names of the nebular lines that fall in a channel with data, at this `redshift`."""
        places = np.log([nebular_lines.rest(name) * (1 + redshift) for name in nebular_lines.LINES])[:, None]
        held = np.asarray(((self.lo - 1e-9 <= places) & (places <= self.hi + 1e-9)).any(axis=1))
        return [name for name, inside in zip(nebular_lines.LINES, held, strict=True) if inside]

    def peaks(self) -> list[float]:
        """The wavelengths of the clearest lines."""
        if len(self.values) < 4:
            return []
        step, middles, whitened = np.median(self.hi - self.lo), (self.lo + self.hi) / 2, self.values / self.noise
        found: list[float] = []
        for sigma in _SIGMAS[1::2]:
            width = np.hypot(sigma / LIGHT_SPEED / step, 0.6)
            clarity = ndimage.gaussian_filter1d(whitened, width, mode="constant") * np.sqrt(2 * np.sqrt(np.pi) * width)
            tops = np.flatnonzero((clarity == ndimage.maximum_filter1d(clarity, 3)) & (clarity > _DETECTION))
            for top in tops[np.argsort(-clarity[tops])][:_PEAKS]:
                before, at, after = clarity[np.clip([top - 1, top, top + 1], 0, len(clarity) - 1)]
                shift = (after - before) / max(2 * (2 * at - before - after), 1e-300)
                place = middles[top] + shift * (self.hi - self.lo)[top]
                if all(abs(place - np.log(other)) > step / 2 for other in found):
                    found.append(float(np.exp(place)))
        return found

    def solutions(self, lowest: float, highest: float, names: Iterable[str] = nebular_lines.LINES) -> list[Solution]:
        """Candidate redshifts within a range, best first, from trying each clear peak as each of these lines."""
        trials = [peak / nebular_lines.rest(name) - 1 for peak, name in product(self.peaks(), names)]
        found = [self.fit(redshift) for redshift in trials if lowest <= redshift <= highest]
        found = [one for one in found if any(one.fluxes.values())]
        least = min((one.chi2 for one in found), default=0.0) + AS_WELL
        return sorted(found, key=lambda one: one.neg_log_prior + max(one.chi2, least) / 2 + one.chi2 / 100)

    def fit(self, redshift: float) -> Solution:
        """Non-negative least squares for the lines in the band, at the best of a few widths.

        Each flux has an exponential prior whose mean is in proportion to the line's typical flux. Bright lines and
        small redshifts are the likelier ones to be observed.
        """
        names, weights = nebular_lines.independent(self.lines_at(redshift)), self._weights
        target = self.values * weights
        if not names:
            return Solution(np.inf, float(target @ target), redshift, {})
        fits = []
        for sigma in _SIGMAS:
            design = np.column_stack([self._profile(name, redshift, sigma) * weights for name in names])
            used = design.any(axis=1)
            fluxes, misfit = nnls(design[used], target[used])
            fits.append((misfit**2 + target[~used] @ target[~used], fluxes, 1 / np.linalg.norm(design, axis=0)))
        chi2, fluxes, errors = min(fits, key=lambda one: one[0])
        usual = np.array([nebular_lines.typical(name) for name in names])
        errors = np.hypot(errors, _MODEL_ERROR * fluxes.max())
        means = np.geomspace(0.03, 30, 25)[:, None] * usual * fluxes.sum() / usual.sum()
        ratios = np.min(np.sum(fluxes / (means + errors) + np.log1p(means / errors), axis=1))
        rarity = 1.5 * np.log(abs(redshift) + 0.02) - np.log(usual[fluxes.argmax()])
        return Solution(ratios + rarity, chi2, redshift, dict(zip(names, fluxes.tolist(), strict=True)))

    def explained(self, solution: Solution) -> float:
        """The share of the emission's χ² that a solution removes. The negative values show that of the noise."""
        target = self.values * self._weights
        emission = target @ np.abs(target)
        return float((target @ target - solution.chi2) / emission) if emission > 0 else 1.0

    @cached_property
    def _weights(self) -> Floats:
        return np.asarray(1 / np.hypot(self.noise, _MODEL_ERROR * ndimage.maximum_filter1d(np.abs(self.values), 3)))

    def _profile(self, name: str, redshift: float, sigma: float) -> Floats:
        profile, step = np.zeros(len(self.lo)), float(np.median(self.hi - self.lo))
        width = np.hypot(sigma / LIGHT_SPEED, step / 2)
        for line in nebular_lines.members(name):
            centre = np.log(line.rest * (1 + redshift))
            near = slice(np.searchsorted(self.hi, centre - 4 * width), np.searchsorted(self.lo, centre + 4 * width))
            profile[near] += line.strength * (
                ndtr((self.hi[near] - centre) / width) - ndtr((self.lo[near] - centre) / width)
            )
        return profile


def log_edges(spectrometer: Spectrometer) -> Floats:
    """(2, channels): the lower and the upper edges, in the logarithm of the wavelength in Å in vacuum."""
    ends = np.array([spectrometer.channel_lo, spectrometer.channel_hi])
    return np.sort(np.log(spectrometer.angstrom(ends)), axis=0)


def tile_spectra(cube: Cube) -> tuple[Floats, Floats, Bools]:
    """The (tiles, channels) mean spectra, each channel's typical variance, and where the means are of any data."""
    channels, ny, nx = cube.shape
    side = -(-max(ny, nx) // _TILES)
    starts = np.arange(0, nx, side)
    sums = np.zeros((2, channels, -(-ny // side), len(starts)))
    precision = np.zeros(channels)
    for block in cube.blocks():
        shape = (channels, block.data.shape[1] // nx, nx)
        valid = np.broadcast_to(block.valid, block.data.shape)
        rows = (block.pixels.start // nx + np.arange(shape[1])) // side
        for total, values in zip(sums, (np.where(valid, block.data, 0), valid), strict=True):
            across = np.add.reduceat(values.reshape(shape), starts, axis=2, dtype=float)
            for row in np.unique(rows):
                total[:, row] += across[:, rows == row].sum(axis=1)
        if block.variance is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                precision += np.sum(np.where(valid, 1 / block.variance.astype(float), 0), axis=1)
    totals, counts = sums.reshape(2, channels, -1).transpose(0, 2, 1)
    used = counts.any(axis=1)
    variance = counts.sum(axis=0) / np.where(precision > 0, precision, np.inf) if precision.any() else np.ones(channels)
    return (totals / np.maximum(counts, 1))[used], variance, counts[used] > 0


def _leading(tiles: Floats) -> Floats:
    """The sum of (tiles, channels) spectra, in units of its scatter, with the weights of the lines that most share.

    Peaks count by their logarithm, so that one cosmic ray does not decide.
    """
    tiles = _standardised(tiles)
    peaks = np.log1p(np.maximum(ndimage.uniform_filter1d(tiles, 3) * np.sqrt(3) - 2, 0))
    weights = np.abs(np.linalg.eigh(peaks @ peaks.T)[1][:, -1]) if peaks.any() else np.ones(len(tiles))
    return _standardised(weights @ tiles)


def _standardised(spectra: Floats) -> Floats:
    scatter = 1.48 * np.median(np.abs(spectra), axis=-1, keepdims=True)
    return np.asarray(spectra / np.maximum(scatter, 1e-3 * np.abs(spectra).max(axis=-1, keepdims=True) + 1e-300))
