"""Gaussian beams that change with the channel, and smoothing them to one.

The kernel that takes a beam of covariance C to the common one is the Gaussian of covariance C_common − C. It is applied
in Fourier space, because it is usually narrower than a pixel. radio_beam samples it on the pixels: for a beam of 4
pixels that grows by 0.5 to 5%, that puts a point source's image 1 to 3% of its peak off, against 0.02% here.
"""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats, Ints
from unweave.core.data.stored import StoredCube
from unweave.core.data.units import parse_unit
from unweave.core.errors import InputError
from unweave.core.instrument.profiles import FWHM
from unweave.core.notes import warning

# Beams that differ by less than this fraction in every direction count as one.
TOLERANCE = 0.01


def covariances(beams: Floats) -> Floats:
    """(..., 2, 2) covariances in degrees², towards east and north, from (..., 3) BMAJ, BMIN and BPA in degrees.

    C = σ_major² a aᵀ + σ_minor² b bᵀ, with σ = FWHM / √(8 ln 2), a = (sin BPA, cos BPA) and b at right angles to a.
    """
    major, minor, angle = beams[..., 0] / FWHM, beams[..., 1] / FWHM, np.radians(beams[..., 2])
    along, across = np.stack([np.sin(angle), np.cos(angle)], -1), np.stack([np.cos(angle), -np.sin(angle)], -1)
    axes = np.stack([along * major[..., None], across * minor[..., None]], -1)
    return np.asarray(axes @ np.swapaxes(axes, -1, -2))


def usable(beams: Floats) -> Bools:
    """Which of (k, 3) beams are finite and have a positive size."""
    return np.asarray(np.isfinite(beams).all(axis=1) & (beams[:, :2] > 0).all(axis=1))


def _known(stored: StoredCube, channels: Ints) -> Floats:
    beams = np.empty((0, 3)) if stored.beams is None else stored.beams[channels]
    return np.asarray(beams[usable(beams)])


def median_beam(stored: StoredCube, channels: Ints) -> tuple[float, float, float] | None:
    """The median BMAJ, BMIN and BPA of these channels, or None if the file has no beam for each channel."""
    beams = _known(stored, channels)
    return tuple(np.median(beams, axis=0).tolist()) if len(beams) else None


def _widths_against_largest(beams: Floats) -> tuple[Floats, Floats]:
    """The beam of largest area, and (k, 2): the two extremes, over directions, of each beam's width over its width.

    They are the square roots of the eigenvalues of C_largest⁻¹ C.
    """
    largest = beams[np.argmax(beams[:, 0] * beams[:, 1])]
    return largest, np.sqrt(np.abs(np.linalg.eigvals(np.linalg.solve(covariances(largest), covariances(beams)))))


@dataclass(frozen=True, eq=False)
class Smoother:
    """Convolves each channel to the common ``beam`` (BMAJ, BMIN, BPA in degrees).

    ``kernels`` (channels, 2, 2) are covariances in pixels², along x and y. ``gains`` multiply the values: for Jy/beam
    by the new beam's area over the old, and otherwise by 1. ``noise_gains`` multiply the variance.
    """

    beam: tuple[float, float, float]
    kernels: Floats
    gains: Floats
    noise_gains: Floats

    @classmethod
    def choose(cls, stored: StoredCube, channels: Ints) -> "Smoother":
        """The common beam is the largest of these channels' beams, scaled up until it encloses all the others."""
        known = _known(stored, channels)
        if stored.beams is None or not len(known) or stored.wcs is None:
            raise InputError(
                "Smoothing to a common beam (--common-beam) needs sky coordinates and a beam for each channel: "
                "a BEAMS table, or BMAJ and BMIN in each image."
            )
        largest, ratios = _widths_against_largest(known)
        beam = largest * (ratios.max(), ratios.max(), 1)
        own, common = covariances(stored.beams), covariances(beam)
        to_pixels = np.linalg.inv(stored.wcs.pixel_scale_matrix)
        areas = stored.beams[:, 0] * stored.beams[:, 1] / (beam[0] * beam[1])
        areas = np.where(usable(stored.beams), areas, np.nan)
        unit = parse_unit(stored.unit)
        per_beam = "beam" in (stored.unit.lower() if unit is None else unit.to_string())
        gains = 1 / areas if per_beam else areas / areas
        # Noise correlated like the beam keeps the share of its variance that the beam has of the new area.
        return cls(tuple(beam.tolist()), to_pixels @ (common - own) @ to_pixels.T, gains, gains**2 * areas)

    def reach(self, channels: slice) -> int:
        """The pixels beyond which the kernels of these channels are negligible."""
        spreads = np.nan_to_num(np.trace(self.kernels[channels], axis1=1, axis2=2), posinf=0)
        return int(5 * np.sqrt(spreads.max(initial=0))) + 8

    def apply(self, channels: slice, values: Floats, valid: Bools, variance: Floats | None) -> None:
        """Smooth these channels in place. A channel without a beam is masked."""
        from scipy import fft

        for plane, channel in enumerate(range(channels.start, channels.stop)):
            kernel, good = self.kernels[channel], valid[plane]
            if not np.isfinite(self.gains[channel]):
                good[:] = False
                continue
            # In Fourier space, because most kernels are narrower than a pixel and cannot be sampled.
            pad = min(self.reach(slice(channel, channel + 1)), 4 * max(good.shape))
            shape = [fft.next_fast_len(side + pad, real=True) for side in good.shape]
            fy, fx = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
            exponent = kernel[0, 0] * fx**2 + 2 * kernel[0, 1] * fx * fy + kernel[1, 1] * fy**2
            spectra = fft.rfft2(np.array([np.where(good, values[plane], 0), good], float), shape)
            total, weight = fft.irfft2(spectra * np.exp(-2 * np.pi**2 * exponent), shape)[
                :, : len(good), : good.shape[1]
            ]
            values[plane][good] = self.gains[channel] * total[good] / weight[good]
            if variance is not None:
                variance[plane] *= self.noise_gains[channel]


def beam_notes(stored: StoredCube, channels: Ints, smoother: Smoother | None) -> list[str]:
    if smoother is not None:
        major, minor, _ = smoother.beam
        return [f"Every channel was smoothed to a beam of {3600 * major:.4g}″ × {3600 * minor:.4g}″."]
    beams = _known(stored, channels)
    if len(beams) < 2 or (change := float(np.abs(_widths_against_largest(beams)[1] - 1).max())) < TOLERANCE:
        return []
    words = (
        f"the beam changes with the channel, by up to {change:.0%}, which makes false components. "
        "Smooth to a common resolution (--common-beam)."
    )
    return [warning(words, "changing-beam")]
