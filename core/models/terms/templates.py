"""Spectra that are shifted and broadened together, as starlight is by the stars' motions."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from unweave.core.arrays import Floats
from unweave.core.data.folding import overlaps
from unweave.core.models.families.resampling import LIGHT_SPEED
from unweave.core.models.terms.shapes import Patch, Shapes, Values

# The spectra are taken this many σ, and this many bins, beyond the band.
_REACH, _MARGIN = 6.0, 16


@dataclass(frozen=True, eq=False)
class Templates(Shapes):
    """Term k is ``factors[k]`` × row ``rows[k]`` of the ``spectra``, convolved with a Gaussian in x = ln λ whose mean
    is ln(1 + redshift) and whose variance is (sigma / c)² + ``blur``², and summed over each channel.

    ``spectra`` holds amounts in bins of x that are ``step`` wide and begin at ``start``; beyond its ends they are
    level. ``edges`` (2, channels) are the channels' in x. The convolution uses the Gaussian's exact Fourier transform
    (Cappellari 2017), so it is smooth in both parameters.
    """

    spectra: Floats
    start: float
    step: float
    edges: Floats
    rows: Floats
    factors: Floats
    blur: float = 0.0

    def patches(self, values: Values) -> list[Patch]:
        shifts = np.log1p(values["redshift"]) / self.step
        sigmas = np.hypot(values["sigma"] / LIGHT_SPEED, self.blur) / self.step
        whole, (lo, hi) = round(shifts.mean()), (self.edges - self.start) / self.step
        margin = int(np.abs(shifts - whole).max() + _REACH * sigmas.max()) + _MARGIN
        bins = np.arange(int(lo.min()) - margin, int(hi.max()) + margin)
        rest = self.spectra.take(bins - whole, axis=1, mode="clip")
        # The transform is periodic, so a ramp leads from the last value back to the first.
        size = fft.next_fast_len(len(bins) + 4 * _MARGIN, real=True)
        transforms = fft.rfft(np.hstack([rest, np.linspace(rest[:, -1], rest[:, 0], size - len(bins), axis=1)]))
        angles = 2 * np.pi * fft.rfftfreq(size)
        kernels = np.exp(-np.minimum(np.outer(sigmas, angles) ** 2 / 2, 200) - 1j * np.outer(shifts - whole, angles))
        into_channels = overlaps(bins + 0.0, bins + 1.0, lo, hi)
        moved = [fft.irfft(kernels * row, size)[:, : len(bins)] @ into_channels for row in transforms]
        pairs = enumerate(zip(self.rows, self.factors, strict=True))
        return [Patch(term, slice(None), moved[int(row)] * factor) for term, (row, factor) in pairs]
