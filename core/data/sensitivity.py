"""The relative sensitivity of merged event lists: XMM's pn counts about three times as fast as a MOS."""

from collections.abc import Sequence

import numpy as np

from unweave.core.arrays import Floats
from unweave.core.data.event_binning import EventBinning
from unweave.core.data.folding import Arf, averaging
from unweave.core.errors import InputError

# With fewer events of an instrument in the common field, its rate is not known to a tenth.
_FEWEST_EVENTS = 100


def sensitivities(binning: EventBinning, seconds: Sequence[Floats], arfs: Sequence[Arf], notes: list[str]) -> Floats:
    """Each list's count rate from one sky, over the mean rate. ``seconds`` are their exposure maps on the grid.

    The mean is weighted by exposure, as the response is, so the weighted sum of the maps belongs to that response.
    """
    lists = binning.lists
    times = np.array(
        [events.observation.exposure or image.max() for events, image in zip(lists, seconds, strict=True)], float
    )
    kinds = [(each.telescope, each.instrument, each.filter) for each in (events.observation for events in lists)]
    if len(arfs) == len(lists):
        rates, source = _from_areas(binning, arfs, times), "ARFs"
    elif len(set(kinds)) > 1:
        instruments = np.array([list(dict.fromkeys(kinds)).index(kind) for kind in kinds])
        rates, source = _from_overlap(binning, seconds, instruments)[instruments], "count rates where they overlap"
    else:
        return np.ones(len(lists))
    rates = rates / np.average(rates, weights=times)
    if np.ptp(rates) > 0.005:
        listed = ", ".join(f"{rate:.3g}" for rate in rates)
        notes.append(f"The exposure maps are in time alone, so they were weighted by the lists' {source}: {listed}.")
    return rates


def _from_areas(binning: EventBinning, arfs: Sequence[Arf], times: Floats) -> Floats:
    """(lists,): Σ_c counts[c] × A[i, c] / Σⱼ times[j] A[j, c], where A is each ARF's mean in cm² in each channel c."""
    lo, hi = binning.channels.lo, binning.channels.hi
    areas = np.array([averaging(arf.energy_lo, arf.energy_hi, lo, hi) @ arf.area for arf in arfs])
    mean = times @ areas
    return np.asarray(areas @ np.divide(binning.sketch().spectrum, mean, out=np.zeros(len(mean)), where=mean > 0))


def _from_overlap(binning: EventBinning, seconds: Sequence[Floats], instruments: np.ndarray) -> Floats:
    """The most likely rates r in counts[i, pixel] ~ Poisson(r[i] × seconds[i, pixel] × sky[pixel])."""
    counts, exposure = np.zeros((2, instruments.max() + 1, seconds[0].size))
    for events, image, instrument in zip(binning.lists, seconds, instruments, strict=True):
        x, y, energy = events.survey.sample
        pixel = binning.grid.index(x, y)
        pixel = pixel[(pixel >= 0) & (binning.channels.index(energy) >= 0)]
        counts[instrument] += np.bincount(pixel, minlength=image.size) * (len(events) / len(x)) * (image.ravel() > 0)
        exposure[instrument] += image.ravel()
    common = (np.count_nonzero(exposure, axis=0) > 1) & counts.any(axis=0)
    counts, exposure = counts[:, common], exposure[:, common]
    if counts.sum(axis=1).min() < _FEWEST_EVENTS:
        raise InputError(
            "The exposure maps (--exposure-map) are in seconds of different instruments, whose fields share too few "
            "events to compare them. Give each list its ARF (--arf), or maps in cm² s."
        )
    rates, in_pixel, in_list = np.ones(len(counts)), counts.sum(axis=0), counts.sum(axis=1)
    for _ in range(500):
        before, rates = rates, in_list / (exposure @ (in_pixel / (rates @ exposure)))
        if np.allclose(rates, before, rtol=1e-6):
            break
    return rates
