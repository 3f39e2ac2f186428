"""A result's response on a fine grid of energies, for converting between photons and counts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.data.cube import Cube
from unweave.core.data.folding import overlaps
from unweave.core.data.response import Response
from unweave.core.models.families.spectrometer import subdivided, true_bins
from unweave.core.models.transfer import counting_time
from unweave.core.separation.mapping.fitted import flux_weights, live_channels
from unweave.core.separation.result import Result

Band = tuple[float, float]
"""In keV."""

ERG_PER_KEV = float(u.keV.to(u.erg))
# The grid reaches this factor beyond the response at either end, and no bin is wider than this in ln E.
_BEYOND, _WIDEST = 1e3, 0.025


def why_no_fluxes(result: Result) -> str | None:
    """The reason why the result's counts cannot be converted to photons / cm² / s, or None if they can."""
    if result.response is None or not result.response.has_area or result.spectral.kind != "energy":
        return (
            "Photon and energy fluxes are for counts with an effective area, and this run had none. Give the ARF and "
            "RMF (--arf, --rmf). If the cube is calibrated already, `unweave measure` gives its fluxes."
        )
    if counting_time(blank_cube(result)) is None:
        return "Photon and energy fluxes need counts and the exposure time, or a count rate (--exposure, --unit)."
    return None


def has_fluxes(result: Result) -> bool:
    """Whether the result's counts can be turned into photons / cm² / s."""
    return why_no_fluxes(result) is None


def blank_cube(result: Result) -> Cube:
    """One empty pixel with the result's channels, unit and response."""
    return Cube(
        np.zeros((len(result.spectral), 1, 1)),
        np.ones((1, 1, 1), bool),
        result.spectral,
        unit=result.unit,
        density=result.density,
        response=result.response,
        observation=result.observation,
        instrument=result.instrument,
    )


@dataclass(frozen=True, eq=False)
class Telescope:
    """counts (channels,) = photons / cm² / s (bins,) @ ``matrix``, where the exposure is 1.

    The bins lie between ``edges``, in keV. The channels are the ``live`` ones of the result, which held data, and
    ``lo`` and ``hi`` are their energies. ``weights`` turn a spectrum's values in them into counts.
    """

    edges: Floats
    matrix: Floats
    live: Bools
    lo: Floats
    hi: Floats
    weights: Floats

    @classmethod
    def of(cls, result: Result) -> "Telescope":
        response, seconds = result.response, counting_time(blank_cube(result))
        assert response is not None and seconds is not None
        live = live_channels(result) & (response.matrix.max(axis=0) > 1e-9 * response.matrix.max())
        lo, hi = (np.asarray(ends.to_value(u.keV), float)[live] for ends in (result.spectral.lo, result.spectral.hi))
        edges = _fine_edges(response)
        matrix = _onto(response, edges) @ response.matrix[:, live].astype(float) * seconds
        return cls(edges, matrix, live, lo, hi, flux_weights(result.spectral, result.density)[live])

    @cached_property
    def band(self) -> Band:
        """From the lowest live channel to the highest, as far as the response has energies."""
        first, last = np.flatnonzero(self.area)[[0, -1]]
        return float(max(self.lo.min(), self.edges[first])), float(min(self.hi.max(), self.edges[last + 1]))

    @cached_property
    def energies(self) -> Floats:
        return np.sqrt(self.edges[:-1] * self.edges[1:])

    @cached_property
    def area(self) -> Floats:
        """(bins,): the counts in all channels for one photon / cm² / s, in cm² s."""
        return np.asarray(self.matrix.sum(axis=1))

    def counts(self, spectrum: Floats) -> Floats:
        """The counts in the live channels, from (..., channels) values in the cube's convention."""
        return np.asarray(spectrum[..., self.live] * self.weights)

    def within(self, band: Band) -> Floats:
        """(2, bins): rows that turn a photon spectrum into its photon flux and its energy flux (erg) in a `band`."""
        ends = np.clip(self.edges, *band)
        shares = np.diff(np.log(ends)) / np.diff(np.log(self.edges))
        return np.array([shares, shares * np.sqrt(ends[:-1] * ends[1:]) * ERG_PER_KEV])

    def correction(self, photons: Floats, counts: Floats) -> Floats:
        """(bins,): what multiplies a model's `photons` where the data's `counts` depart from it.

        It is one step of Richardson-Lucy deconvolution, 1 + Σ_c R(E, c) (data / model − 1) / Σ_c R(E, c), and so is
        linear in the counts. Outside the band it is 1.
        """
        return np.asarray(1 + self.spreading(photons) @ (counts - photons @ self.matrix))

    def spreading(self, photons: Floats) -> Floats:
        """(bins, channels): the derivative of `correction` by the counts."""
        model, inside = photons @ self.matrix, (self.within(self.band)[0] > 0) & (self.area > 0)
        known = model > 1e-9 * model.max()
        return np.asarray(
            self.matrix * np.outer(inside / np.where(inside, self.area, 1), known / np.where(known, model, 1))
        )


def _fine_edges(response: Response) -> Floats:
    lo, hi = true_bins(response)
    edges = np.unique(np.r_[lo.min() / _BEYOND, lo, hi, hi.max() * _BEYOND])
    edges = edges[np.r_[True, np.diff(edges) > 1e-6 * edges[1:]]]
    return np.append(subdivided(edges[:-1], edges[1:], _WIDEST)[0], edges[-1])


def _onto(response: Response, edges: Floats) -> Any:
    """Sparse (bins, the response's bins): the share of each fine bin that lies in each of the response's."""
    return overlaps(edges[:-1], edges[1:], *true_bins(response))
