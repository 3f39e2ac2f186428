"""Gaussian lines that share a redshift and a velocity dispersion, integrated over the channels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from unweave.core.arrays import Floats
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.families.spectrometer import FWHM, KEV_ANGSTROM, Spectrometer, true_bins
from unweave.core.models.terms.shapes import Patch, Shapes, Values

# A line is computed to this many σ on each side.
REACH = 6.5


class Line(NamedTuple):
    """One line of a ``term``, at a ``rest`` wavelength in Å in vacuum. The term's map holds those ``counted``.

    ``depth`` is the optical depth in front of it, for a unit of the parameter that absorbs.
    """

    term: str
    rest: float
    strength: float = 1.0
    counted: bool = True
    depth: float = 0.0


@dataclass(frozen=True, eq=False)
class Lines(Shapes):
    """Each line is strength × exp(−absorber × depth) × a Gaussian in x = ln λ, at ln(rest (1 + redshift)), whose
    variance is (sigma / c)² + blur².

    ``lines`` (5, lines) holds the fields of a `Line`, with the term as an index. ``bins`` (5, bins) holds, in rising
    order of x: the two edges, the instrument's blur, and the channel that the bin is with the factor on its amount.
    Behind a response, ``fold`` (bins, channels) takes the place of those two. ``redshift``, ``sigma`` and ``absorber``
    name parameters, and ``blur`` may name one that multiplies the instrument's.

    So may ``lsf``: the FWHM in Å of an instrument whose width is not known. It changes each line's variance from that
    of the first line, whose width stays sigma.
    """

    is_line: ClassVar[bool] = True

    lines: Floats
    bins: Floats
    fold: Floats | None = None
    redshift: str = "redshift"
    sigma: str = "sigma"
    absorber: str = ""
    lsf: str = field(default="", kw_only=True)
    blur: str = field(default="", kw_only=True)

    @classmethod
    def on(cls, spectrometer: Spectrometer, lines: Sequence[Line], **parameters: Any) -> Self:
        """The terms of these lines, in the order of their first mention. `parameters` are the names of those."""
        names = tuple(dict.fromkeys(line.term for line in lines))
        table = np.array([(names.index(line.term), *line[1:]) for line in lines], float).T
        response, ends = spectrometer.response, (spectrometer.channel_lo, spectrometer.channel_hi)
        if response is not None:
            ends = spectrometer.lo, spectrometer.hi
        lo, hi = np.sort(np.log(spectrometer.angstrom(np.array(ends))), axis=0)
        order, factors, fold = np.argsort(lo), np.ones(len(lo)), None
        if response is None:
            blur = spectrometer.sigma * (hi - lo) / spectrometer.widths
            factors = 1 / spectrometer.widths if spectrometer.density else factors
        else:  # A line narrower than the response's own bins would move in jumps.
            blue, red = np.sort(np.log(KEV_ANGSTROM / np.array(true_bins(response))), axis=0)
            blur = np.interp((lo + hi) / 2, np.sort(blue + red) / 2, (red - blue)[np.argsort(blue + red)]) / 2
            fold = spectrometer.fold(np.eye(len(lo))[order]).astype(np.float32)
        bins = np.array([lo[order], hi[order], blur[order], order, factors[order]])
        return cls(names, table, bins, fold, **parameters)

    def patches(self, values: Values) -> list[Patch]:
        return self._patches(values, self.lines)

    def fluxes(self, values: Values, widths: Floats) -> Floats:
        """(m, terms): each term's flux. Without a response that is its whole flux, even if a wing leaves the band."""
        counted = self.lines[:, self.lines[3] > 0]
        if self.fold is None:
            return np.asarray(self._strengths(values, counted) @ (counted[0][:, None] == np.arange(len(self.names))))
        fluxes = np.zeros((len(values[self.redshift]), len(self.names)))
        for term, _, part in self._patches(values, counted):
            fluxes[:, term] += part @ widths
        return fluxes

    def natural_ends(self) -> dict[str, tuple[float, float]]:
        """The physical limits of ``lsf``: an instrument is no sharper than half a channel."""
        narrowest = float(f"{np.median(np.exp(self.bins[1]) - np.exp(self.bins[0])) / 2:.2g}")
        return {self.lsf: (narrowest, np.inf)} if self.lsf else {}

    def _strengths(self, values: Values, lines: Floats) -> Floats:
        column = values[self.absorber] if self.absorber else np.zeros(len(values[self.redshift]))
        with np.errstate(under="ignore"):
            return np.asarray(lines[2] * np.exp(-np.outer(column, lines[4])))

    def _patches(self, values: Values, lines: Floats) -> list[Patch]:
        lo, hi, blur, channels, factors = self.bins
        centres = np.log1p(values[self.redshift])[:, None] + np.log(lines[1])
        blur = np.interp(centres, (lo + hi) / 2, blur) * (values[self.blur][:, None] if self.blur else 1)
        sigmas = np.hypot(values[self.sigma][:, None] / LIGHT_SPEED, blur)
        if self.lsf:
            own = np.log1p(values[self.redshift])[:, None] + np.log(self.lines[1, 0])
            more = (values[self.lsf][:, None] / FWHM) ** 2 * (np.exp(-2 * centres) - np.exp(-2 * own))
            sigmas = np.sqrt(np.maximum(sigmas**2 + more, sigmas**2 / 16))
        sigmas = np.maximum(sigmas, 1e-12)
        # Each line gets a run of slots: the bins that it reaches at any of the parameters.
        first = np.searchsorted(hi, (centres - REACH * sigmas).min(axis=0))
        counts = np.maximum(np.searchsorted(lo, (centres + REACH * sigmas).max(axis=0)) - first, 0)
        starts, line = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
        bins = np.arange(counts.sum()) + (first - starts)[line]
        below, above = ((edge[bins] - centres[:, line]) / sigmas[:, line] for edge in (lo, hi))
        near, amounts = (above > -REACH) & (below < REACH), np.zeros(below.shape)
        amounts[near] = ndtr(np.minimum(above[near], REACH)) - ndtr(np.maximum(below[near], -REACH))
        amounts *= self._strengths(values, lines)[:, line] * factors[bins]
        runs = [(int(term), slice(at, at + n)) for term, at, n in zip(lines[0], starts, counts, strict=True) if n]
        if self.fold is None:
            return [Patch(term, channels[bins[run]].astype(int), amounts[:, run]) for term, run in runs]
        folded: dict[int, Floats] = {}
        for term, run in runs:
            folded[term] = folded.get(term, 0.0) + amounts[:, run] @ self.fold[bins[run]]
        return [Patch(term, slice(None), part) for term, part in folded.items()]
