"""A smooth background from a noisy measurement of it, such as a blank sky."""

import numpy as np
from scipy import ndimage

from unweave.core.arrays import Floats
from unweave.core.instrument.channel_images import ChannelImages

# Smoothing gathers this many events, which leaves a noise of 3%; a channel gathers fewer, to keep its lines.
_EVENTS, _CHANNEL_EVENTS = 1000, 50
_MOST_BANDS, _EVENTS_A_BAND = 4, 50_000


def band_weights(events: Floats) -> Floats:
    """(bands, channels), summing to 1 in each channel: overlapping triangles that hold about equally many `events`."""
    count = int(np.clip(events.sum() // _EVENTS_A_BAND, 1, min(_MOST_BANDS, len(events))))
    place = (np.cumsum(events) - events / 2) / events.sum() * count - 0.5
    return np.asarray(np.maximum(1 - np.abs(place.clip(0, count - 1) - np.arange(count)[:, None]), 0))


def smooth_spectrum(events: Floats) -> Floats:
    """Each channel's events, or the mean of as many neighbours as hold enough."""
    total, channel = np.r_[0, np.cumsum(events)], np.arange(len(events))
    smooth, done = events.astype(float), events >= _CHANNEL_EVENTS
    for reach in np.unique(np.geomspace(1, len(events), 30).astype(int)):
        lo, hi = np.maximum(channel - reach, 0), np.minimum(channel + reach + 1, len(events))
        smooth = np.where(done, smooth, (total[hi] - total[lo]) / (hi - lo))
        done |= total[hi] - total[lo] >= _CHANNEL_EVENTS
    return np.asarray(smooth * events.sum() / smooth.sum())


def smoothed(spectrum: Floats, weights: Floats, images: Floats, live: Floats, gain: float) -> ChannelImages:
    """From the total `spectrum` and the (bands, ny, nx) `images` of the bands with these `weights`.

    `live` is the share of each pixel that collects background, whose sharp edges are kept. One event is worth `gain`.
    """
    shapes = []
    for image in images:
        sigma = np.sqrt(_EVENTS * gain * live.sum() / max(image.sum(), 1e-300) / (4 * np.pi))
        sigma = min(sigma, max(live.shape) / 2)
        light, area = (ndimage.gaussian_filter(each, sigma, mode="constant", truncate=3) for each in (image, live))
        shape = live * np.divide(light, area, out=np.zeros_like(light), where=area > 0)
        shapes.append(shape / max(shape.sum(), 1e-300))
    return ChannelImages(weights * smooth_spectrum(spectrum / gain) * gain, np.array(shapes))
