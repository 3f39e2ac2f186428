"""What the fit found of the instrument, in words."""

from collections.abc import Iterator

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.instrument.instrument import PARTICLES, SKY, Instrument
from unweave.core.notes import Note, warning
from unweave.core.separation.fit.curvature import Curvature
from unweave.core.separation.fit.dataset import Dataset
from unweave.core.separation.linear import bin_images

# A template is doubted if its level is this far from 1, by more than three times its error.
_UNEXPECTED = 0.3
# A PSF is contradicted if the sky under it misses this share of the light, beyond so many σ of the noise.
_PSF_ERROR, _SIGMAS = 0.02, 3


def psf_refusal(dataset: Dataset, curvature: Curvature, seen: Floats, fluxes: Floats, trusted: Bools) -> Note | None:
    """Says so if the data are sharper than any positive sky can be under the PSF, which would break it into spikes.

    `seen` (n, pixels) is the best such sky, blurred, and `fluxes` (n,) are those of unit amplitudes. The miss is judged
    in the `trusted` (ny, nx) pixels, joined to half the PSF's width.
    """
    assert dataset.profile is not None
    variance = curvature.flux_variance(fluxes) * dataset.pixel_correlation
    light, miss, noise = (
        bin_images(image.reshape(trusted.shape) * trusted * dataset.depth**power, int(dataset.profile.fwhm / 2) + 1)
        for image, power in ((fluxes @ seen, 1), (fluxes @ (curvature.amplitudes - seen), 1), (variance, 2))
    )
    excess = np.sum(miss**2 - noise) - _SIGMAS * np.sqrt(2 * np.sum(noise**2))
    share = np.sqrt(max(excess, 0) / (np.sum(light**2) + 1e-300))
    if share < _PSF_ERROR:
        return None
    return warning(
        f"the data are sharper than the PSF allows, by {share:.0%} of their light, so the sky maps are not "
        "deconvolved. Check its width and its wings (--psf).",
        "psf-too-wide",
    )


def instrument_notes(instrument: Instrument, footprint: Bools) -> Iterator[Note]:
    for one in (one for one in instrument.backgrounds if one.error is not None):
        assert one.error is not None
        words = f"The background {one.name} was fitted at {one.level:.3g} ± {one.error:.2g} times its given level."
        if abs(one.level - 1) > _UNEXPECTED + 3 * one.error:
            advice = "Check its exposure and unit. If those are right, it has taken up emission that fills the field."
            yield Note(
                f"{words} {advice}" if one.level > 1 else f"{words} Check its exposure and unit.",
                "background-level",
                "caution",
            )
        else:
            yield Note(words, "background-level")
    totals = {one.name: one.values.over_pixels(footprint).sum() for one in instrument.backgrounds if one.error is None}
    if PARTICLES in totals and (whole := totals[PARTICLES] + totals[SKY]) > 0:
        share = np.clip(totals[PARTICLES] / whole, 0, 1)
        yield Note(
            f"{share:.0%} of the background is not vignetted, as particles are not. The rest follows the exposure.",
            "particles",
        )
    if instrument.fit_psf and instrument.psf is not None:
        yield Note(f"The PSF is {instrument.psf.description}.", "fitted-psf")
    taken = ["the exposure"] * (instrument.exposure is not None) + ["the PSF"] * (instrument.psf is not None)
    if taken:
        yield Note(f"The maps are as detected. The sky maps have {' and '.join(taken)} taken out.", "sky-maps")
