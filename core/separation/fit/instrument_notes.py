"""What the fit found of the instrument, in words."""

from collections.abc import Iterator

import numpy as np

from unweave.core.arrays import Bools
from unweave.core.instrument.instrument import PARTICLES, SKY, Instrument
from unweave.core.notes import Note

# A template is doubted if its level is this far from 1, by more than three times its error.
_UNEXPECTED = 0.3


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
