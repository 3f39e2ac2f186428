"""From values to colours: smoothing, limits, stretch, contrast and colour map."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from PyQt6.QtGui import QColor

from unweave.core.arrays import Floats

Pixels = NDArray[np.uint32]
Levels = NDArray[np.uint16]

STRETCHES = ("Linear", "Sqrt", "Log", "Asinh")
LIMITS = ("Min–max", "99.9%", "99.5%", "99%", "95%", "ZScale", "Fixed")
COLOUR_MAPS = ("Inferno", "Viridis", "Magma", "Cividis", "Turbo", "Grey", "Blue–red")

# Values are cut into this many levels, enough for the steep start of the log stretch. The next level is "masked".
LEVELS = 2**15
SAMPLE = 50_000


@dataclass(frozen=True)
class Scale:
    """How an image is shown.

    ``colour_map`` is one of `COLOUR_MAPS`, or "#rrggbb" for a ramp through that colour. ``fixed`` holds the limits
    when ``limits`` is "Fixed". ``smoothing`` is a Gaussian's σ in pixels. ``bias`` and ``contrast`` are DS9's.
    """

    stretch: str = "Linear"
    limits: str = "99.5%"
    colour_map: str = "Inferno"
    inverted: bool = False
    smoothing: float = 0.0
    fixed: tuple[float, float] = (0.0, 1.0)
    bias: float = 0.5
    contrast: float = 1.0


def smoothed(image: Floats, sigma: float) -> Floats:
    """`image` under a Gaussian. Masked pixels stay masked, and do not darken their neighbours."""
    if sigma <= 0:
        return image
    from scipy.ndimage import gaussian_filter

    good = np.isfinite(image)
    blurred: Floats = gaussian_filter(np.where(good, image, 0), sigma, truncate=3)
    if good.all():
        return blurred
    weight = gaussian_filter(good.astype(blurred.dtype), sigma, truncate=3)
    return np.asarray(np.divide(blurred, weight, out=np.full_like(blurred, np.nan), where=good))


def find_limits(image: Floats, scale: Scale, *, from_zero: bool = False) -> tuple[float, float]:
    """The values at the two ends of the colour bar; always finite and apart.

    `from_zero` starts the bar at 0 in an image whose negative values are small, as noise is.
    """
    if scale.limits == "Fixed":
        return scale.fixed
    values = image.ravel()
    low = high = 0.0
    if scale.limits != "Min–max":
        from astropy.visualization import PercentileInterval, ZScaleInterval

        sample = values if values.size <= SAMPLE else values[_scatter(values.size)]
        sample = sample[np.isfinite(sample)]
        if sample.size < SAMPLE // 20:
            sample = values[np.isfinite(values)]
        if sample.size:
            interval = ZScaleInterval() if scale.limits == "ZScale" else PercentileInterval(float(scale.limits[:-1]))
            low, high = map(float, interval.get_limits(sample.astype(float)))
    if not low < high:  # Also a sparse image of counts, whose percentiles are all 0.
        values = values[np.isfinite(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    if from_zero and -high < 2 * low < 0 and scale.limits != "Min–max":
        low = 0.0
    if low == high:
        return (min(low, 0.0), max(low, 0.0)) if low else (0.0, 1.0)
    return low, high


def quantise(image: Floats, low: float, high: float) -> Levels:
    """Each pixel's level between the limits, or `LEVELS` where it is masked."""
    with np.errstate(all="ignore"):
        if high - low > 1e-30 and max(abs(low), abs(high)) < 1e30:
            scaled = image - low
            scaled *= (LEVELS - 1) / (high - low)
        else:  # Single precision cannot hold these limits, and even double may not hold their factor.
            scaled = (image.astype(float) - low) / (high - low) * (LEVELS - 1)
        np.clip(scaled, 0, LEVELS - 1, out=scaled)
    scaled[~np.isfinite(image) | np.isnan(scaled)] = LEVELS
    return scaled.astype(np.uint16)


@lru_cache(maxsize=8)
def stretch_curve(stretch: str) -> Floats:
    """The place on the colour bar, from 0 to 1, of each level."""
    levels = np.linspace(0, 1, LEVELS)
    if stretch == "Linear":
        return levels
    from astropy.visualization import AsinhStretch, LogStretch, SqrtStretch

    return np.asarray({"Sqrt": SqrtStretch, "Log": LogStretch, "Asinh": AsinhStretch}[stretch]()(levels))


def value_at(places: Floats, stretch: str, low: float, high: float) -> Floats:
    """The values at `places` on the colour bar."""
    return np.asarray(np.interp(places, stretch_curve(stretch), np.linspace(low, high, LEVELS)))


def colours_at(places: Floats, scale: Scale) -> Pixels:
    """The colours, as 0xAARRGGBB, at `places` on the colour bar."""
    places = np.clip((places - scale.bias) * scale.contrast + 0.5, 0, 1)
    colours = _colour_map(scale.colour_map)[:: -1 if scale.inverted else 1]
    return colours.take(np.rint(places * 255).astype(np.intp))


@lru_cache(maxsize=32)
def colour_table(scale: Scale) -> Pixels:
    """The colour of each level. The last, for masked pixels, is transparent."""
    return np.append(colours_at(stretch_curve(scale.stretch), scale), np.uint32(0))


def pack(rgb: NDArray[Any]) -> Pixels:
    """(..., 3) from 0 to 255 as opaque 0xAARRGGBB."""
    red, green, blue = np.moveaxis(rgb.astype(np.uint32), -1, 0)
    return np.asarray(0xFF000000 | red << 16 | green << 8 | blue, np.uint32)


@lru_cache(maxsize=64)
def _colour_map(name: str) -> Pixels:
    if name.startswith("#"):
        colours = pg.ColorMap([0, 0.6, 1], ["#000000", QColor(name), "#ffffff"])
    elif name == "Grey":
        colours = pg.ColorMap([0, 1], ["#000000", "#ffffff"])
    else:
        colours = pg.colormap.get("CET-D1A" if name == "Blue–red" else name.lower())
    return pack(colours.getLookupTable(nPts=256, alpha=False))


@lru_cache(maxsize=4)
def _scatter(size: int) -> NDArray[np.int64]:
    """The same `SAMPLE` pixels every time. A regular stride could fall in step with the image's rows."""
    return np.sort(np.random.default_rng(0).integers(size, size=SAMPLE))
