"""A smooth background from a noisy measurement of it, such as a blank sky."""

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats

# Smoothing gathers this many events, which leaves a noise of 3%; a channel gathers fewer, to keep its lines.
_EVENTS, _CHANNEL_EVENTS = 1000, 50
_MOST_BANDS, _EVENTS_A_BAND = 4, 50_000


def band_weights(events: Floats) -> Floats:
    """(bands, channels), summing to 1 in each channel: overlapping triangles that hold about equally many `events`."""
    count = int(np.clip(events.sum() // _EVENTS_A_BAND, 1, min(_MOST_BANDS, len(events))))
    place = (np.cumsum(events) - events / 2) / events.sum() * count - 0.5
    return np.asarray(np.maximum(1 - np.abs(place.clip(0, count - 1) - np.arange(count)[:, None]), 0))


def smooth_spectrum(events: Floats) -> Floats:
    """(channels,): `events` under a boxcar that widens at each channel until it holds enough. The total is kept."""
    total, channel = np.r_[0, np.cumsum(events)], np.arange(len(events))
    smooth, done = events.astype(float), events >= _CHANNEL_EVENTS
    for reach in np.unique(np.geomspace(1, len(events), 30).astype(int)):
        lo, hi = np.maximum(channel - reach, 0), np.minimum(channel + reach + 1, len(events))
        smooth = np.where(done, smooth, (total[hi] - total[lo]) / (hi - lo))
        done |= total[hi] - total[lo] >= _CHANNEL_EVENTS
    return np.asarray(smooth * events.sum() / smooth.sum())


def smoothed_images(images: Floats, measured: Floats, gain: float, live: Floats) -> Floats:
    """Smooth (bands, ny, nx) `images`, in which an event is worth `gain`, by normalised convolution:

      live × (G ∗ image) / (G ∗ measured) / Σ image

    G is a Gaussian wide enough to gather `_EVENTS`. `measured` and `live` are (ny, nx): the fraction of each pixel that
    collected the events, and the fraction that the result is for. So chip gaps and edges stay sharp.
    """
    shapes = []
    for image in images:
        total = max(image.sum(), 1e-300)
        sigma = min(np.sqrt(_EVENTS * gain * measured.sum() / total / (4 * np.pi)), max(live.shape) / 2)
        light, area = (ndimage.gaussian_filter(each, sigma, mode="constant", truncate=3) for each in (image, measured))
        shapes.append(
            live * np.divide(light, area, out=np.full_like(light, total / measured.sum()), where=area > 1e-3) / total
        )
    return np.array(shapes)
