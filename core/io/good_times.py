"""The good time intervals (GTIs) of an event list, and whether its exposure and its events agree with them."""

from dataclasses import dataclass

import numpy as np

from unweave.core.arrays import Bools, Floats
from unweave.core.io.fits_file import Hdu
from unweave.core.io.header import Header
from unweave.core.notes import Note, warning

# The code of a note that the exposure was taken from the good times.
EXPOSURE_OF_GOOD_TIMES = "exposure-of-good-times"
# Dead time only shortens an exposure, so one that is longer than its good times by this factor is not theirs.
_TOO_LONG = 1.02


@dataclass(frozen=True, eq=False)
class GoodTimes:
    """Ascending intervals in which any chip was on. ``seconds`` is the total of the chip that was on longest."""

    start: Floats
    stop: Floats
    seconds: float

    def contains(self, times: Floats) -> Bools:
        """Which `times` lie in an interval. An event without a time is taken to be good."""
        last = np.searchsorted(self.start, times, side="right") - 1
        return np.asarray(((last >= 0) & (times <= self.stop[last])) | np.isnan(times))


def checked_times(
    hdus: list[Hdu], hdu: Hdu, header: Header, exposure: float | None, notes: list[str]
) -> tuple[float | None, GoodTimes | None]:
    """The list's exposure, and its good times if they have yet to be applied to its events."""
    good = _good_times(hdus, header)
    if good is None or "TIME" not in hdu.columns or hdu.columns["TIME"].repeat != 1 or not hdu.columns["TIME"].dtype:
        return exposure, None
    within = good.contains(hdu.sample("TIME")).mean()
    if not within:
        return exposure, None  # They are on another clock, or of another list.
    if exposure is None:
        exposure = good.seconds * _live_share(header, exposure)
        words = f"The header gives no exposure. The good times (GTI) give {exposure:,.0f} s."
        notes.append(Note(words, EXPOSURE_OF_GOOD_TIMES))
    elif exposure > _TOO_LONG * good.seconds:
        if within < 0.99:
            # The header and the events agree, and both are from before the good times were chosen.
            notes.append(
                f"Warning: about {1 - within:.0%} of the events lie outside the good times (GTI), which hold "
                f"{good.seconds:,.0f} s. They were kept, since the exposure of {exposure:,.0f} s includes them."
            )
            return exposure, None
        stated, exposure = exposure, good.seconds * _live_share(header, exposure)
        words = (
            f"the header's exposure is {stated:,.0f} s, but the good times (GTI) hold {good.seconds:,.0f} s, "
            f"and all the events. After dead time that is {exposure:,.0f} s, which stands unless --exposure is given."
        )
        notes.append(warning(words, EXPOSURE_OF_GOOD_TIMES))
    # A few events always straddle an edge, by the length of a frame.
    return exposure, good if within < 0.99 else None


def _live_share(header: Header, exposure: float | None) -> float:
    """The live time over the time on source: DTCOR or DEADC, or else exposure / ONTIME."""
    on_time = header.positive("ONTIME")
    return min(1.0, header.positive("DTCOR", "DEADC") or (exposure / on_time if exposure and on_time else 1.0))


def _good_times(hdus: list[Hdu], header: Header) -> GoodTimes | None:
    """From the tables that the list's filter names, as the SAS keeps those of earlier filters too; or else from all."""
    tables = [hdu for hdu in hdus if "GTI" in hdu.name and {"START", "STOP"} <= set(hdu.columns) and hdu.rows]
    named = {header.text(key).lstrip(":").upper() for key in header if "DSREF" in key}
    tables = [hdu for hdu in tables if hdu.name in named] or tables
    each = [_merged(np.column_stack([hdu.column("START"), hdu.column("STOP")])) for hdu in tables]
    seconds = max((float(np.diff(intervals).sum()) for intervals in each), default=0)
    if not seconds > 0:
        return None
    start, stop = _merged(np.vstack(each)).T
    return GoodTimes(start, stop, seconds)


def _merged(intervals: Floats) -> Floats:
    """(n, 2) intervals in order, with those that overlap joined."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    start, stop = intervals[np.argsort(intervals[:, 0])].T
    reached = np.maximum.accumulate(stop)
    first = start > np.r_[-np.inf, reached[:-1]]
    return np.column_stack([start[first], reached[np.roll(first, -1)]])
