"""From a spectrum in the sky to values in a cube's channels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from scipy import sparse
from scipy.special import ndtr

from unweave.core.arrays import Floats, Ints
from unweave.core.data.cube import Cube
from unweave.core.data.doppler import convention_of
from unweave.core.data.missions import mission_of
from unweave.core.data.response import Response
from unweave.core.errors import InputError
from unweave.core.models.families.brightness import NAMED, brightness_of
from unweave.core.models.families.resampling import from_angstrom, to_angstrom

KEV_ANGSTROM = 12.398419843
FWHM = 2.354820045
# Without a response, the band is cut into about this many bins.
FINE_BINS = 2000
# In channels. The narrowest default σ is 0.7 of one, and a line is computed to 7σ on each side.
BRIDGED = 8.5
# A response's bins are cut until none is wider than this in ln E. Two Gauss points then integrate E⁻⁵ to 3e-5.
WIDEST_BIN = 0.1
# In keV: a band that starts here or above is one of gamma rays.
GAMMA_RAYS = 1e3


class Spectrometer:
    """A cube's channels, seen through its response or a Gaussian `resolution` (a FWHM, such as "2.5Angstrom").

    Families give amounts in the fine bins ``lo`` to ``hi``, which are in the unit of the cube's axis. ``rest`` is the
    axis's rest frequency in MHz, and ``convention`` that of its velocities.
    """

    def __init__(self, cube: Cube, resolution: str = "") -> None:
        axis = cube.spectral
        self.unit, self.kind, self.density = axis.unit, axis.kind, cube.density
        self.response, self.convention = cube.response, convention_of(cube.observation.velocity_type)
        self.mission = mission_of(cube.observation)
        self.rest = None if axis.rest_frequency is None else float(axis.rest_frequency.to_value(u.MHz))
        self.brightness = NAMED["photons"] if cube.response is not None or cube.counts else brightness_of(cube.unit)
        self.channel_lo: Floats = np.asarray(axis.lo.to_value(self.unit), float)
        self.channel_hi: Floats = np.asarray(axis.hi.to_value(self.unit), float)
        self.widths = self.channel_hi - self.channel_lo
        self.sigma = self._sigma(resolution)
        if self.response is not None and not self.physical:
            raise InputError("A response needs channels with energies, and this cube has none. Leave it out.")

    @property
    def unit_text(self) -> str:
        return "channel" if self.kind == "channel" else str(self.unit.to_string())

    @property
    def physical(self) -> bool:
        """Whether channels have a wavelength."""
        return self.kind not in ("channel", "velocity") and bool(self.channel_hi.min() > 0)

    @property
    def on_wavelengths(self) -> bool:
        return "wavelength" in self.kind

    @property
    def xray(self) -> bool:
        return self.physical and bool(self.band_kev[1] > 0.1)

    @property
    def gamma(self) -> bool:
        return self.physical and bool(self.band_kev[0] > 0.999 * GAMMA_RAYS)

    @property
    def band(self) -> tuple[float, float]:
        """The first and last centres of the longest run of channels with no gap that the response reaches.

        A masked sky line is no gap, if the wings of the narrowest default line reach across it.
        """
        order = np.argsort(self.channel_lo)
        lo, hi = self.channel_lo[order], self.channel_hi[order]
        gap = (hi - lo)[1:] / 2
        if self.response is None and not self.sigma:  # A width in km/s spans fewer channels at the low end.
            gap = np.maximum(gap, BRIDGED * np.median(hi - lo) * (hi[:-1] / hi[-1] if self.physical else 1))
        runs = np.split((lo + hi) / 2, np.flatnonzero(lo[1:] - hi[:-1] > gap) + 1)
        run = max(runs, key=len)
        return max(float(run[0]), float(self.lo.min())), min(float(run[-1]), float(self.hi.max()))

    @property
    def band_kev(self) -> tuple[float, float]:
        ends = KEV_ANGSTROM / self.angstrom(np.array([self.channel_lo.min(), self.channel_hi.max()]))
        return float(ends.min()), float(ends.max())

    @property
    def lo(self) -> Floats:
        return self._bins[0]

    @property
    def hi(self) -> Floats:
        return self._bins[1]

    @cached_property
    def kev(self) -> tuple[Floats, Floats]:
        """The fine bins' lower and upper energies."""
        ends = np.maximum(KEV_ANGSTROM / self.angstrom(np.array([self.lo, self.hi])), 1e-12)
        return ends.min(axis=0), ends.max(axis=0)

    def angstrom(self, values: Floats) -> Floats:
        """Vacuum wavelengths of values on the axis. Velocities need a rest frequency."""
        if self.kind == "velocity":
            return np.asarray((values * self.unit).to_value(u.AA, self._doppler))
        return to_angstrom(values, self.unit, air=self.kind == "air wavelength")

    def on_axis(self, angstrom: Floats) -> Floats:
        if self.kind == "velocity":
            return np.asarray((angstrom * u.AA).to_value(self.unit, self._doppler))
        return from_angstrom(angstrom, self.unit, air=self.kind == "air wavelength")

    @cached_property
    def _doppler(self) -> Any:
        if self.rest is None:
            raise InputError(
                "The cube's channels are velocities with no rest frequency, so lines cannot be placed on them. Put "
                "RESTFRQ in its header, or list offsets in km/s, as in 'hyperfine:0 km/s 5; 4.85 km/s 3'."
            )
        return getattr(u, f"doppler_{self.convention}")(self.rest * u.MHz)

    def require_physical(self, family: str) -> None:
        if not self.physical:
            raise InputError(
                f"The family {family} needs channels with an energy, wavelength or frequency, and this cube's have "
                "none. Use the family line, or a library of spectra."
            )

    def fold(self, amounts: Floats) -> Floats:
        """(m, channels) in the cube's convention, from (m, fine bins) amounts."""
        folded = np.asarray(amounts @ self._bins[2])
        return folded / self.widths if self.density else folded

    def integrate(self, density: Callable[[Floats], Floats]) -> Floats:
        """Fold a density per unit of the axis, given as a function from (points,) to (m, points)."""
        middle, half = (self.hi + self.lo) / 2, (self.hi - self.lo) / 2
        return self.fold((density(middle - half / np.sqrt(3)) + density(middle + half / np.sqrt(3))) * half)

    def lines(self, centres: Floats, sigmas: Floats, fluxes: Floats) -> Floats:
        """Fold sums of Gaussians. Each argument is (m, lines), on the axis."""
        if self.response is None:
            amounts = _gaussians(self.channel_lo, self.channel_hi, centres, np.hypot(sigmas, self.sigma), fluxes)
            return amounts / self.widths if self.density else amounts
        # A line narrower than the response's own bins would move in jumps.
        lo, hi = np.sort(self.on_axis(KEV_ANGSTROM / np.array(true_bins(self.response))), axis=0)
        floor = np.interp(centres, np.sort(lo), (hi - lo)[np.argsort(lo)]) / 2
        return self.fold(_gaussians(self.lo, self.hi, centres, np.hypot(sigmas, floor), fluxes))

    def bias_notes(self, family: str) -> tuple[str, ...]:
        """What a missing response does to a model of X-ray counts."""
        if self.response is not None and self.response.has_area:
            return ()
        if self.response is None and not (self.xray and self.band_kev[0] < 100 and not self.density):
            return ()
        missing = "an ARF" if self.response is not None else "an instrument response"
        return (f"The {family} model was made without {missing}, so its parameters are biased. Give an ARF and RMF.",)

    def _sigma(self, resolution: str) -> float:
        if not resolution:
            return 0.0
        if self.response is not None:
            raise InputError("The cube's response already sets the resolution. Leave the resolution out.")
        try:
            given = u.Quantity(resolution)
            width = float(given.value if given.unit == u.one else given.to_value(self.unit))
        except (TypeError, ValueError):
            width = np.nan
        if not 0 < width < self.channel_hi.max() - self.channel_lo.min():
            raise InputError(f"The resolution is a FWHM in {self.unit_text}, narrower than the band, not {resolution}.")
        return width / FWHM

    @cached_property
    def _bins(self) -> tuple[Floats, Floats, Any]:
        """The fine bins, and the matrix from them to the channels."""
        if self.response is not None:
            response = self.response
            used = (response.matrix.max(axis=1) > 1e-9 * response.matrix.max()) & (response.energy_hi > 0)
            if not used.any():
                raise InputError("The response is zero in the cube's band. Check that it belongs to this observation.")
            lo, hi = true_bins(response)
            lo, hi, owners = subdivided(lo[used], hi[used], WIDEST_BIN)
            ends = self.on_axis(KEV_ANGSTROM / np.array([lo, hi]))
            return ends.min(axis=0), ends.max(axis=0), np.asarray(response.matrix[used][owners], float)
        count = len(self.widths)
        parts = max(FINE_BINS // count, 2)
        if not self.sigma:
            edges = np.linspace(self.channel_lo, self.channel_hi, parts + 1, axis=1)
            matrix = sparse.kron(sparse.eye_array(count), np.ones((parts, 1)), format="csr")
            return edges[:, :-1].ravel(), edges[:, 1:].ravel(), matrix
        start, stop = self.channel_lo.min() - 5 * self.sigma, self.channel_hi.max() + 5 * self.sigma
        edges = np.linspace(max(start, self.channel_hi.min() / 10) if self.physical else start, stop, 2 * parts * count)
        middles = ((edges[1:] + edges[:-1]) / 2)[:, None]
        rows = [
            sparse.csr_array(_gaussians(self.channel_lo, self.channel_hi, m, m * 0 + self.sigma, np.ones_like(m)))
            for m in np.array_split(middles, len(middles) // 256 + 1)
        ]
        return edges[:-1], edges[1:], sparse.vstack(rows, format="csr")


class PhotonCounter(Spectrometer):
    """A cube's spectrometer without its telescope: families give photons in the bins between `edges`, in keV."""

    def __init__(self, cube: Cube, edges: Floats) -> None:
        super().__init__(cube)
        self._edges = edges

    def fold(self, amounts: Floats) -> Floats:
        return amounts

    @cached_property
    def _bins(self) -> tuple[Floats, Floats, Any]:
        ends = self.on_axis(KEV_ANGSTROM / np.array([self._edges[:-1], self._edges[1:]]))
        return ends.min(axis=0), ends.max(axis=0), None


def true_bins(response: Response) -> tuple[Floats, Floats]:
    """A response's lower and upper energies. A bin that starts near 0, where a power law diverges, starts halfway."""
    lo, hi = np.asarray(response.energy_lo, float), np.maximum(np.asarray(response.energy_hi, float), 1e-12)
    return np.where(lo < hi / 20, hi / 2, lo), hi


def subdivided(lo: Floats, hi: Floats, widest: float) -> tuple[Floats, Floats, Ints]:
    """Bins cut evenly in the logarithm until none is wider than `widest` in it, and the bin that each part is of."""
    spans = np.log(hi / lo)
    parts = np.maximum(np.ceil(spans / widest), 1).astype(int)
    rows = np.repeat(np.arange(len(lo)), parts)
    places, steps = np.arange(len(rows)) - (np.cumsum(parts) - parts)[rows], (spans / parts)[rows]
    return lo[rows] * np.exp(places * steps), lo[rows] * np.exp((places + 1) * steps), rows


def _gaussians(lo: Floats, hi: Floats, centres: Floats, sigmas: Floats, fluxes: Floats) -> Floats:
    """(m, bins): the integrals over the bins, computed only within 7σ of each line."""
    amounts = np.zeros((len(centres), len(lo)))
    for centre, sigma, flux in zip(centres.T, np.maximum(sigmas.T, 1e-6 * (hi - lo).min()), fluxes.T, strict=True):
        rows, bins = np.nonzero((hi > (centre - 7 * sigma)[:, None]) & (lo < (centre + 7 * sigma)[:, None]))
        at, spread = centre[rows], sigma[rows]
        amounts[rows, bins] += flux[rows] * (ndtr((hi[bins] - at) / spread) - ndtr((lo[bins] - at) / spread))
    return amounts
