"""The band that keeps some of a cube's channels, as text for a `Preparation`."""

import numpy as np

from unweave.core.arrays import Bools
from unweave.core.data.bands import span_text, unit_suffix
from unweave.core.data.spectral import SpectralAxis
from unweave.core.errors import InputError

# Edges are written, and taken to touch, to this share of the narrowest channel.
_PRECISION = 1e-3


def band_of(axis: SpectralAxis, kept: Bools) -> str:
    """Such as "6800:7200,7300:7500Angstrom": a range for each run of `kept` channels."""
    if not kept.any():
        raise InputError("That would leave no channel. Choose a part of the spectrum.")
    order = np.argsort(axis.lo.value[kept])
    lo, hi = axis.lo.value[kept][order], axis.hi.value[kept][order]
    slack = _PRECISION * float((hi - lo).min())
    gaps = lo[1:] - hi[:-1] > slack
    decimals = max(int(np.ceil(-np.log10(slack))), 0)
    ranges = zip(lo[np.r_[True, gaps]], hi[np.r_[gaps, True]], strict=True)
    texts = (":".join(np.format_float_positional(end, decimals, trim="-") for end in ends) for ends in ranges)
    return ",".join(texts) + unit_suffix(axis.unit)


def band_without(axis: SpectralAxis, first: int, last: int) -> str:
    """The band of all channels but those from `first` to `last`."""
    channels = np.arange(len(axis))
    return band_of(axis, (channels < first) | (channels > last))


def band_within(axis: SpectralAxis, first: int, last: int) -> str:
    """The band of the channels from `first` to `last`. Gaps between them stay."""
    channels = np.arange(len(axis))
    return band_of(axis, (channels >= first) & (channels <= last))


def band_unmasked(axis: SpectralAxis) -> str:
    """The band from the lowest edge to the highest, with the gaps filled."""
    return span_text(axis.lo.value.min(), axis.hi.value.max(), axis.unit)
